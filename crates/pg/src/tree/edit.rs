//! Changes to analysed trees.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, Oid, RTEKind, RangeTblEntry};

use super::inspect::View;
use super::node::{Entry, EntryKind, Query};
use super::{self as tree, Tree, tag};
use crate::base::{list, text, version};
use crate::datum::tag::Tag;
use crate::{Row, Type};

/// The most copies of `WITH` queries that `inline_with` makes. Each may use the one before it twice.
const MAX_INLINED: usize = 1000;

/// What to put in the place of a relation.
pub enum Replacement {
    /// A query with the same columns, dropped ones included.
    Query(Tree),
    /// The view's definition.
    View(View),
    /// The rows for which this function of `tableoid` and `ctid` is not NULL.
    Filter(Oid),
}

impl Tree {
    /// Puts constants in the place of the parameters.
    pub fn bind(&mut self, arguments: Row) {
        assert_eq!(self.parameters.len(), arguments.len());

        // SAFETY: the new nodes, and the plain copies of the values, go into the tree's own memory.
        self.query = self.context.run(|| unsafe {
            let mut constant = |node: *mut pg_sys::Node, _| {
                let parameter = tree::as_parameter(node)?;
                let ty = Type::of(parameter.paramtype);
                let (datum, null) = arguments[parameter.paramid as usize - 1].hand_over(Tag::of(ty));
                let (length, by_value) = (ty.entry(0).typlen.into(), ty.entry(0).typbyval);
                let collation = parameter.paramcollid;
                Some(pg_sys::makeConst(ty.oid, -1, collation, length, datum, null, by_value).cast())
            };
            tree::rewrite(self.query.cast(), 0, &mut constant).cast()
        });
        self.parameters.clear();
    }

    /// Adds a last, hidden column that says which grouping set a row is of: `GROUPING` of all that
    /// `GROUP BY` names, which must be between 1 and 31 expressions.
    pub fn add_grouping_set_column(&mut self) {
        // SAFETY: the new nodes go into the tree's own memory. The planner goes by `refs` alone.
        self.context.run(|| unsafe {
            let query = &mut *self.query;
            let marker = tree::make::<pg_sys::GroupingFunc>();
            for group in list::pointers::<pg_sys::SortGroupClause>(query.groupClause) {
                (*marker).refs = pg_sys::lappend_int((*marker).refs, (*group).tleSortGroupRef as i32);
            }
            (*marker).location = -1;
            let number = list::cells(query.targetList).len() as i16 + 1;
            let target = pg_sys::makeTargetEntry(marker.cast(), number, std::ptr::null_mut(), true);
            (query.targetList, query.hasAggs) = (pg_sys::lappend(query.targetList, target.cast()), true);
        });
    }

    /// Replaces the relations for which `replace` has something, at every level. It is given the
    /// relation, and whether that is read without its children.
    pub fn replace_relations(&mut self, mut replace: impl FnMut(Oid, bool) -> Option<Replacement>) {
        for level in self.root().levels() {
            let mut filters = Vec::new();
            for (number, entry) in (1..).zip(level.entries()) {
                let EntryKind::Relation { oid, only, .. } = entry.kind() else { continue };
                let Some(replacement) = replace(oid, only) else { continue };
                // SAFETY: the new nodes go into the tree's own memory.
                self.context.run(|| unsafe {
                    match replacement {
                        Replacement::Query(query) => substitute(entry.raw, tree::copy(query.query)),
                        Replacement::View(view) => {
                            substitute(entry.raw, tree::copy(view.tree.query));
                            (*entry.raw).security_barrier = view.barrier;
                        }
                        Replacement::Filter(function) => filters.push((number, function)),
                    }
                });
            }
            if !filters.is_empty() {
                // SAFETY: the new nodes go into the tree's own memory.
                self.context.run(|| unsafe {
                    let from = &raw mut (*level.raw).jointree;
                    let tests = filter(from.cast(), &filters);
                    if !tests.is_empty() {
                        (**from).quals = pg_sys::make_and_qual((**from).quals, all_of(tests));
                    }
                });
            }
        }
    }

    /// Replaces each reference to a `WITH` query by a subquery; a recursive one takes its `WITH`
    /// along. Returns false, leaving the tree half done, if that takes too many copies.
    pub fn inline_with(&mut self) -> bool {
        let mut copies = 0;
        // SAFETY: the new nodes go into the tree's own memory. Levels are taken innermost first, so a
        // query is finished before it is copied.
        self.context.run(|| unsafe {
            for (query, _) in tree::queries(self.query.cast()).into_iter().rev() {
                while let Some(cte) = list::pointers::<pg_sys::CommonTableExpr>((*query).cteList).pop() {
                    (*query).cteList = pg_sys::list_delete_last((*query).cteList);
                    for (entry, depth) in references(query, CStr::from_ptr((*cte).ctename)) {
                        let subquery = if (*cte).cterecursive {
                            with_own_clause(cte, entry)
                        } else {
                            tree::copy((*cte).ctequery).cast()
                        };
                        copies += tree::queries(subquery.cast()).len();
                        if copies > MAX_INLINED {
                            return false;
                        }
                        pg_sys::IncrementVarSublevelsUp(subquery.cast(), depth as i32, 1);
                        substitute(entry, subquery);
                    }
                }
                (*query).hasRecursive = false;
            }
            true
        })
    }

    /// Makes the outermost level, and those that `is_wanted`, refer to their grouping expressions directly.
    /// They are then fit to be read, but not to be planned.
    pub fn inline_grouping(&mut self, is_wanted: impl Fn(Query) -> bool) {
        // SAFETY: the new nodes go into the tree's own memory. A level is changed before the walk goes below it.
        self.context.run(|| unsafe {
            tree::walk(self.query.cast(), |node, depth| {
                let is_level = tag(node) == Some(NodeTag::T_Query);
                if is_level && (depth == 0 || is_wanted(Query::new(node))) {
                    version::inline_grouping(node.cast());
                }
                true
            });
        });
    }

    /// Drops the outermost `LIMIT` and `OFFSET`, and returns the first `width` columns, hidden or not.
    pub fn unpage(&mut self, width: usize) {
        // SAFETY: the tree is ours.
        unsafe {
            let query = &mut *self.query;
            (query.limitCount, query.limitOffset) = (null_mut(), null_mut());
            query.limitOption = pg_sys::LimitOption::LIMIT_OPTION_COUNT;
            for target in list::pointers::<pg_sys::TargetEntry>(query.targetList).into_iter().take(width) {
                (*target).resjunk = false;
            }
        }
    }

    /// Makes a view's query read its relations as the caller, not as the view's owner.
    pub fn read_as_caller(&mut self) {
        // SAFETY: each level is part of the tree, which is ours.
        self.root().levels().into_iter().for_each(|level| unsafe { version::read_as_caller(level.raw) });
    }

    /// Stops the tree from needing privileges on `ctid` and `tableoid`, which a role that may read
    /// only some columns lacks. Their values must not reach the caller.
    pub(crate) fn waive_row_addresses(&mut self) {
        for level in self.root().levels() {
            for entry in
                level.entries().into_iter().filter(|entry| matches!(entry.kind(), EntryKind::Relation { .. }))
            {
                // SAFETY: the entry belongs to that level.
                unsafe {
                    let Some(set) = version::selected_columns(level.raw, entry.raw) else { continue };
                    for column in [pg_sys::SelfItemPointerAttributeNumber, pg_sys::TableOidAttributeNumber] {
                        *set =
                            pg_sys::bms_del_member(*set, column - pg_sys::FirstLowInvalidHeapAttributeNumber);
                    }
                }
            }
        }
    }
}

/// The entries in and below `query` that name its `WITH` query `name`, with how far below they are.
///
/// # Safety
/// `query` is an analysed query.
unsafe fn references(query: *mut pg_sys::Query, name: &CStr) -> Vec<(*mut RangeTblEntry, u32)> {
    // SAFETY: the query is part of a live tree.
    unsafe {
        let entries = tree::queries(query.cast()).into_iter().flat_map(|(level, depth)| {
            Query::new(level).entries().into_iter().map(move |entry: Entry| (entry.raw, depth))
        });
        let names_it = |&(entry, depth): &(*mut RangeTblEntry, u32)| {
            (*entry).rtekind == RTEKind::RTE_CTE
                && (*entry).ctelevelsup == depth
                && CStr::from_ptr((*entry).ctename) == name
        };
        entries.filter(names_it).collect()
    }
}

/// `WITH RECURSIVE cte SELECT * FROM cte`, to stand where the query of `cte` stood.
///
/// # Safety
/// Both are parts of a tree that may be changed, and `reference` names `cte`.
unsafe fn with_own_clause(
    cte: *mut pg_sys::CommonTableExpr,
    reference: *mut RangeTblEntry,
) -> *mut pg_sys::Query {
    // SAFETY: the nodes are copies. The query moves one level down, and its references to itself with it.
    unsafe {
        let (cte, reference) = (tree::copy(cte), tree::copy(reference));
        (*reference).ctelevelsup = 0;
        let query = tree::select_all(reference);
        pg_sys::IncrementVarSublevelsUp((*cte).ctequery, 1, 1);
        for (level, depth) in tree::queries((*cte).ctequery) {
            for entry in list::pointers::<RangeTblEntry>((*level).rtable) {
                let is_it = (*entry).rtekind == RTEKind::RTE_CTE
                    && CStr::from_ptr((*entry).ctename) == CStr::from_ptr((*cte).ctename);
                if is_it && (*entry).ctelevelsup == depth + 2 {
                    (*entry).ctelevelsup -= 1;
                }
            }
        }
        (*query).cteList = list::of([cte]);
        (*query).hasRecursive = true;
        query
    }
}

/// Makes `entry` stand for `subquery`, under the names that it had.
///
/// # Safety
/// `entry` may be changed, and `subquery` returns its columns.
unsafe fn substitute(entry: *mut RangeTblEntry, subquery: *mut pg_sys::Query) {
    // SAFETY: the entry is ours to change.
    unsafe {
        // A view may have gained columns since a view that uses it was made.
        let known = list::cells((*(*entry).eref).colnames).len();
        for column in Query::new(subquery).columns().iter().skip(known) {
            let name = pg_sys::makeString(text::to_server(&column.name));
            (*(*entry).eref).colnames = pg_sys::lappend((*(*entry).eref).colnames, name.cast());
        }
        (*entry).alias = tree::copy((*entry).eref);
        ((*entry).ctename, (*entry).ctelevelsup, (*entry).self_reference) = (null_mut(), 0, false);
        ((*entry).coltypes, (*entry).coltypmods, (*entry).colcollations) =
            (null_mut(), null_mut(), null_mut());
        version::become_subquery(entry, subquery);
    }
}

/// Filters the entries of the join tree at `place` that have a function in `filters`, each as late as
/// it can be: the tests of rows that no outer join pads are returned, for the caller to apply. So a
/// row is asked about only once it has passed the joins.
///
/// # Safety
/// `place` holds a part of a join tree that may be changed, and each filter has the number of a stored table.
unsafe fn filter(place: *mut *mut pg_sys::Node, filters: &[(i32, Oid)]) -> Vec<*mut pg_sys::Node> {
    crate::base::watch::check_depth();
    // SAFETY: a join tree is made of these three nodes.
    unsafe {
        let node = *place;
        match tag(node) {
            Some(NodeTag::T_FromExpr) => {
                let items = list::cells((*node.cast::<pg_sys::FromExpr>()).fromlist);
                items.iter_mut().flat_map(|cell| filter((&raw mut cell.ptr_value).cast(), filters)).collect()
            }
            Some(NodeTag::T_JoinExpr) => {
                use pg_sys::JoinType::{JOIN_FULL, JOIN_LEFT, JOIN_RIGHT};
                let join = node.cast::<pg_sys::JoinExpr>();
                let mut tests = Vec::new();
                for (side, padded_by) in
                    [(&raw mut (*join).larg, JOIN_RIGHT), (&raw mut (*join).rarg, JOIN_LEFT)]
                {
                    let found = filter(side, filters);
                    if ![padded_by, JOIN_FULL].contains(&(*join).jointype) {
                        tests.extend(found);
                    } else if !found.is_empty() {
                        *side = pg_sys::makeFromExpr(list::of([*side]), all_of(found)).cast();
                    }
                }
                tests
            }
            _ => {
                let entry = (*node.cast::<pg_sys::RangeTblRef>()).rtindex;
                filters
                    .iter()
                    .filter(|(number, _)| *number == entry)
                    .map(|&(_, function)| row_test(entry, function))
                    .collect()
            }
        }
    }
}

/// `function(tableoid, ctid) IS NOT NULL`. The planner expects such a test to pass nearly all rows,
/// so it keeps the plain query's plan.
fn row_test(entry: i32, function: Oid) -> *mut pg_sys::Node {
    tree::is_not_null(tree::call(function, pg_sys::BOOLOID, &tree::row_address(entry)).cast())
}

/// `(a AND b …) IS TRUE`, which the planner does not take apart.
///
/// # Safety
/// The `tests` are conditions.
unsafe fn all_of(tests: Vec<*mut pg_sys::Node>) -> *mut pg_sys::Node {
    // SAFETY: the tests are boolean expressions.
    tree::boolean_test(
        unsafe { pg_sys::make_ands_explicit(list::of(tests)) }.cast(),
        pg_sys::BoolTestType::IS_TRUE,
    )
}
