//! Choosing the index through which to look for rows. The choice goes by the indexes' definitions alone, so it is
//! as good for a table that is being loaded as for one with statistics.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, Oid};

use crate::base::list;
use crate::schema::relation::with_open;
use crate::tree::node::Node;
use crate::tree::{self, as_node, tag};
use crate::{Relation, Type};

/// `indexed operator given`, where `given` is known before the search starts.
#[derive(Clone, Copy)]
pub struct KeyTest<'a> {
    /// An expression over the rows that are looked for.
    pub indexed: Node<'a>,
    pub operator: Oid,
    pub collation: Oid,
    pub given: Node<'a>,
    /// Whether NULL matches NULL. The operator is then an equality.
    pub nulls_agree: bool,
}

impl KeyTest<'_> {
    pub fn is_equality(&self) -> bool {
        // SAFETY: both look the operator up.
        unsafe {
            !pg_sys::get_mergejoin_opfamilies(self.operator).is_null()
                || pg_sys::op_hashjoinable(self.operator, self.indexed.ty().oid)
        }
    }

    /// Whether an index under this collation finds what the test does.
    pub(super) fn suits(&self, collation: Oid) -> bool {
        let is_bytewise = |collation| Type { collation, ..Type::TEXT }.is_deterministic();
        collation == Oid::INVALID
            || collation == self.collation
            || (self.collation != Oid::INVALID
                && self.is_equality()
                && is_bytewise(collation)
                && is_bytewise(self.collation))
    }
}

/// What is known of the rows that are looked for.
pub struct Lookup<'a> {
    /// The relation whose columns the expressions name.
    pub relation: &'a Relation,
    /// They pass all of these.
    pub tests: Vec<KeyTest<'a>>,
    /// Unless there are none, they fail one of these equalities.
    pub differences: Vec<KeyTest<'a>>,
    /// They meet all of these conditions.
    pub filters: Vec<Node<'a>>,
}

/// A test of one column of an index.
#[derive(Clone, Copy)]
pub(super) struct Key {
    /// Counted from one.
    pub column: i16,
    pub strategy: u16,
    pub subtype: Oid,
    pub collation: Oid,
    pub function: Oid,
    /// The test's place in `Lookup::tests`, which `differences` follow.
    pub test: usize,
    pub nulls_agree: bool,
}

/// A way to find, in one table, all rows of a `Lookup` and perhaps more.
#[derive(Clone, Default)]
pub struct AccessPath {
    /// Without one, the whole table is read.
    pub(super) index: Option<Oid>,
    pub(super) keys: Vec<Key>,
    /// For each of the `differences`, in the index's order: its `<`, its `=` and its `>`.
    pub(super) differences: Vec<[Key; 3]>,
    /// Whether the keys leave one live row at most.
    is_unique: bool,
    is_partial: bool,
    /// Set if the index lacks versions that only snapshots from before this transaction can see.
    complete_after: Option<pg_sys::TransactionId>,
}

impl Lookup<'_> {
    /// An index of `table` that rejects, at once, a second row that passes the tests and the filters.
    pub fn unique_index(&self, table: &Relation) -> Option<Oid> {
        let wanted = Translated::new(table, self);
        let enforces = |index: &mut pg_sys::RelationData| {
            // SAFETY: an open index has its catalog row.
            let form = unsafe { &*index.rd_index };
            if !form.indisunique || !form.indimmediate {
                return false;
            }
            let is_tested = |column: &IndexColumn| {
                let mut keys = (0..self.tests.len()).filter_map(|test| wanted.key(column, test));
                keys.any(|key| {
                    u32::from(key.strategy) == pg_sys::BTEqualStrategyNumber
                        && (!key.nulls_agree || form.indnullsnotdistinct)
                })
            };
            wanted.through(index).is_some() && index_columns(index).iter().all(is_tested)
        };
        // SAFETY: the table is open, and the list is a copy.
        let indexes = with_open(table.oid, |open| unsafe { list::oids(pg_sys::RelationGetIndexList(open)) });
        indexes.into_iter().flatten().find(|&index| with_open(index, enforces) == Some(true))
    }
}

impl AccessPath {
    /// The best way in `table`, which is the lookup's relation or a descendant.
    pub fn choose(table: &Relation, lookup: &Lookup) -> Self {
        let wanted = Translated::new(table, lookup);
        // SAFETY: the table is open, and the list is a copy.
        let indexes = with_open(table.oid, |open| unsafe { list::oids(pg_sys::RelationGetIndexList(open)) });
        let paths =
            indexes.into_iter().flatten().filter_map(|oid| with_open(oid, |index| wanted.through(index))?);
        let merit = |path: &Self| {
            let equalities = path.keys.iter().filter(|key| lookup.tests[key.test].is_equality()).count();
            // A difference alone narrows a search less than any key does.
            let has_key = !path.keys.is_empty();
            (path.is_unique, equalities, has_key, path.differences.len(), path.keys.len(), path.is_partial)
        };
        paths.max_by_key(merit).unwrap_or_default()
    }

    /// Whether the index answers the test at this place in `Lookup::tests`.
    pub fn uses(&self, test: usize) -> bool {
        self.keys.iter().any(|key| key.test == test)
    }

    /// Whether the index has all rows that this transaction's snapshots see. This is the planner's own test.
    pub fn suits_snapshot(&self) -> bool {
        // SAFETY: a backend has one thread.
        self.complete_after
            .is_none_or(|built| unsafe { pg_sys::TransactionIdPrecedes(built, pg_sys::TransactionXmin) })
    }

    pub fn is_unique(&self) -> bool {
        self.is_unique
    }

    pub fn has_differences(&self) -> bool {
        !self.differences.is_empty()
    }

    pub fn is_partial(&self) -> bool {
        self.is_partial
    }
}

/// An expression without the casts and collations at its top, which an index keeps apart.
pub(super) fn bare(mut node: Node<'_>) -> Node<'_> {
    // SAFETY: both kinds of node have one child.
    unsafe {
        while matches!(tag(node.raw), Some(NodeTag::T_CollateExpr | NodeTag::T_RelabelType)) {
            node = Node::new(tree::children(node.raw)[0]);
        }
    }
    node
}

/// A copy of an expression over the columns of `from`, over those of `to` as the first range table entry.
pub(super) fn translate(node: Node, from: &Relation, to: &Relation) -> *mut pg_sys::Node {
    // SAFETY: a descendant's column has the type of the ancestor's.
    unsafe {
        tree::copy(tree::rewrite(node.raw, 0, &mut |part, _| {
            let attribute = as_node::<pg_sys::Var>(part)?.varattno as usize;
            let name = &from.attributes[attribute - 1].as_ref()?.name;
            Some(tree::variable(1, to.require_column(name).0, Node::new(part).ty()))
        }))
    }
}

/// A lookup in the terms in which the server describes one table's indexes.
struct Translated<'a> {
    /// The tests and then the differences, each with its indexed expression.
    tests: Vec<(KeyTest<'a>, Node<'a>)>,
    first_difference: usize,
    filters: *mut pg_sys::List,
}

impl<'a> Translated<'a> {
    fn new(table: &Relation, lookup: &Lookup<'a>) -> Self {
        // SAFETY: the copies are expressions, in the current memory context.
        unsafe {
            let simplify =
                |node| pg_sys::eval_const_expressions(null_mut(), translate(node, lookup.relation, table));
            let tests = lookup.tests.iter().chain(&lookup.differences);
            let filter = |&node| pg_sys::canonicalize_qual(simplify(node).cast(), false);
            Self {
                tests: tests.map(|test| (*test, bare(Node::new(simplify(test.indexed))))).collect(),
                first_difference: lookup.tests.len(),
                filters: list::of(lookup.filters.iter().map(filter)),
            }
        }
    }

    fn through(&self, index: &mut pg_sys::RelationData) -> Option<AccessPath> {
        // SAFETY: an open index has its catalog rows. That of a partitioned table has no method.
        let (form, predicate, method) = unsafe {
            let method = index.rd_indam.as_ref();
            (&*index.rd_index, pg_sys::RelationGetIndexPredicate(index), method)
        };
        // SAFETY: both are lists of conditions over the first range table entry.
        let has_all =
            predicate.is_null() || unsafe { pg_sys::predicate_implied_by(predicate, self.filters, false) };
        if !form.indisvalid || !has_all || method.is_some_and(|method| method.amgettuple.is_none()) {
            return None;
        }
        let finds_nulls = method.is_none_or(|method| method.amsearchnulls);
        let columns = index_columns(index);
        let keys_of = |column: &IndexColumn| -> Vec<Key> {
            let keys = (0..self.first_difference).filter_map(|test| self.key(column, test));
            keys.filter(|key| finds_nulls || !key.nulls_agree).collect()
        };
        let mut path =
            AccessPath { index: Some(index.rd_id), is_partial: !predicate.is_null(), ..Default::default() };
        // SAFETY: an open index has a copy of its catalog row.
        let built = || unsafe { pg_sys::htup::HeapTupleHeaderGetXmin((*index.rd_indextuple).t_data) };
        path.complete_after = form.indcheckxmin.then(built);
        // SAFETY: an open index has its catalog row.
        if unsafe { (*index.rd_rel).relam } == pg_sys::BTREE_AM_OID {
            let is_equality = |key: &Key| u32::from(key.strategy) == pg_sys::BTEqualStrategyNumber;
            let fixed = columns.iter().take_while(|column| keys_of(column).iter().any(is_equality)).count();
            if columns.get(fixed).is_some_and(|column| keys_of(column).is_empty()) {
                path.differences = self.differences(&columns[fixed..]).unwrap_or_default();
            }
            let searched = if path.differences.is_empty() { columns.len().min(fixed + 1) } else { fixed };
            path.keys = columns[..searched].iter().flat_map(keys_of).collect();
            let is_strict = !path.keys.iter().any(|key| key.nulls_agree);
            path.is_unique = form.indisunique && fixed == columns.len() && is_strict;
        } else {
            path.keys = columns.iter().flat_map(keys_of).collect();
        }
        let needs_first = method.is_some_and(|method| !method.amoptionalkey);
        let is_useful = !path.keys.is_empty() || !path.differences.is_empty() || path.is_partial;
        (is_useful && (!needs_first || path.keys.first().is_some_and(|key| key.column == 1))).then_some(path)
    }

    fn key(&self, column: &IndexColumn, test: usize) -> Option<Key> {
        let (wanted, indexed) = self.tests[test];
        let is_it = match column.expression {
            Some(expression) => indexed.same_as(expression),
            // SAFETY: the node is an expression.
            None => unsafe { as_node::<pg_sys::Var>(indexed.raw) }
                .is_some_and(|var| var.varattno == column.attribute),
        };
        // SAFETY: the properties are asked for only of a member of the family.
        unsafe {
            if !is_it
                || !wanted.suits(column.collation)
                || !pg_sys::op_in_opfamily(wanted.operator, column.family)
            {
                return None;
            }
            let (mut strategy, mut own, mut subtype) = (0, Oid::INVALID, Oid::INVALID);
            pg_sys::get_op_opfamily_properties(
                wanted.operator,
                column.family,
                false,
                &mut strategy,
                &mut own,
                &mut subtype,
            );
            (own == column.input).then(|| Key {
                column: column.number,
                strategy: strategy as u16,
                subtype,
                collation: if column.collation == Oid::INVALID { wanted.collation } else { column.collation },
                function: pg_sys::get_opcode(wanted.operator),
                test,
                nulls_agree: wanted.nulls_agree,
            })
        }
    }

    /// `AccessPath::differences`, if these columns of a B-tree start with all of them.
    fn differences(&self, columns: &[IndexColumn]) -> Option<Vec<[Key; 3]>> {
        let mut pending: Vec<usize> = (self.first_difference..self.tests.len()).collect();
        let keys = |column: &IndexColumn| {
            let equal = pending.iter().find_map(|&test| self.key(column, test))?;
            pending.retain(|&test| test != equal.test);
            let with = |strategy: u32| {
                // SAFETY: both look-ups return zero for what they do not find.
                let function = unsafe {
                    pg_sys::get_opcode(pg_sys::get_opfamily_member(
                        column.family,
                        column.input,
                        equal.subtype,
                        strategy as i16,
                    ))
                };
                (function != Oid::INVALID).then_some(Key { strategy: strategy as u16, function, ..equal })
            };
            Some([with(pg_sys::BTLessStrategyNumber)?, equal, with(pg_sys::BTGreaterStrategyNumber)?])
        };
        columns.get(..self.tests.len() - self.first_difference)?.iter().map(keys).collect()
    }
}

/// A key column of an index.
struct IndexColumn<'a> {
    number: i16,
    /// The table's column, unless there is an `expression`.
    attribute: i16,
    expression: Option<Node<'a>>,
    family: Oid,
    input: Oid,
    collation: Oid,
}

fn index_columns<'a>(index: &mut pg_sys::RelationData) -> Vec<IndexColumn<'a>> {
    // SAFETY: an open index has a family, a type and a collation for each key. The expressions are copies.
    unsafe {
        let mut expressions =
            list::pointers::<pg_sys::Node>(pg_sys::RelationGetIndexExpressions(index)).into_iter();
        let attributes = (*index.rd_index).indkey.values.as_slice((*index.rd_index).indnkeyatts as usize);
        let column = |(at, &attribute): (usize, &i16)| IndexColumn {
            number: at as i16 + 1,
            attribute,
            expression: (attribute == 0)
                .then(|| expressions.next())
                .flatten()
                .map(|raw| bare(Node::new(raw))),
            family: *index.rd_opfamily.add(at),
            input: *index.rd_opcintype.add(at),
            collation: *index.rd_indcollation.add(at),
        };
        attributes.iter().enumerate().map(column).collect()
    }
}
