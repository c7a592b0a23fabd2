//! The shapes of constraint whose conflicts can be found without a join, and how a denial is recognised as one.

use super::algebra::Expr;
use super::guards::{self, Conjunct, aliases_of};
use super::lower::comparison;
use super::rule::{RuleTerm, Typed, term};
use crate::pg::heap::path::{KeyTest, Lookup};
use crate::pg::schema::lookup::{self, Function};
use crate::pg::schema::operators::{self, Overlap};
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::tree::template::Piece;
use crate::pg::{Kind, Oid, Relation, Test, Type};

/// How a constraint's conflicts can be found.
#[derive(Clone)]
pub enum Shape {
    /// By grouping.
    Dependency(Dependency),
    /// By sorting.
    Inequalities(Inequalities),
    /// By matching children with parents.
    ForeignKey(ForeignKey),
    /// By a join on the condition, and on these terms, which follow from it and can be hashed.
    General(Vec<RuleTerm>),
}

/// Rows that agree on `left` conflict unless they agree on `right` too. All terms use alias zero.
#[derive(Clone, Default)]
pub struct Dependency {
    /// The conditions that a row must meet to take part, in forms that may be evaluated in any order.
    pub filters: Vec<RuleTerm>,
    /// The same as they were written, to be evaluated in their order.
    pub predicate: Vec<RuleTerm>,
    /// Whether the planner might compare the left sides of rows that fail the filters, and raise an error.
    pub left_needs_guard: bool,
    /// A row with a NULL here takes no part, but see `nulls_agree` and `primary`.
    pub left: Vec<Typed>,
    /// The positions in `left` at which NULL is a value like any other.
    pub nulls_agree: Vec<usize>,
    /// Whether a row with a NULL on the left violates it alone.
    pub primary: bool,
    /// `None` for a key, under which no two rows agree. NULL is a value like any other, unless `ignore_nulls`.
    pub right: Option<Vec<Typed>>,
    /// Whether a NULL on the right disagrees with nothing in its column.
    pub ignore_nulls: bool,
}

impl Dependency {
    /// The search for the rows with one left side. `left` and `predicate` are its terms, as expressions over `relation`.
    pub fn lookup<'a>(
        &self,
        relation: &'a Relation,
        left: &[Node<'a>],
        predicate: &[Node<'a>],
    ) -> Option<Lookup<'a>> {
        let test = |(at, (&node, (_, ty))): (usize, (&Node<'a>, &Typed))| {
            Some(KeyTest {
                indexed: node,
                given: node,
                operator: ty.equality()?,
                collation: ty.collation,
                nulls_agree: self.nulls_agree.contains(&at),
            })
        };
        let tests = left.iter().zip(&self.left).enumerate().map(test).collect::<Option<_>>()?;
        Some(Lookup { relation, tests, differences: Vec::new(), filters: predicate.to_vec() })
    }
}

/// A denial over two aliases that compares the values of one with those of the other.
#[derive(Clone, Default)]
pub struct Inequalities {
    /// For each alias, the conditions that its rows must meet, in forms that may be evaluated in any order.
    pub filters: [Vec<RuleTerm>; 2],
    /// The tests, each of the first alias's terms against the second one's.
    pub tests: Vec<PairTest>,
    /// Whether the condition says more, so that it must be checked on the pairs that pass the tests.
    pub has_more: bool,
}

/// One comparison of two rows.
#[derive(Clone)]
pub struct PairTest {
    pub kind: PairTestKind,
    /// The type that gives the order or the equality.
    pub ty: Type,
    /// For each alias its operands, over alias zero.
    pub terms: [Vec<RuleTerm>; 2],
    /// Whether evaluating them may raise an error.
    may_fail: bool,
}

/// The comparisons that can be made by hashing or sorting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PairTestKind {
    /// An operator, which is true of no NULL.
    Strict(Test),
    /// `IS NOT DISTINCT FROM`.
    Same,
    /// `IS DISTINCT FROM`.
    Different,
    /// `&&` of two ranges. `ty` is that of their bounds.
    Ranges,
    /// `OVERLAPS` of two pairs of times.
    Periods,
}

/// A foreign key. The terms of either side use alias zero.
#[derive(Clone)]
pub struct ForeignKey {
    pub pairs: Vec<ReferringColumn>,
    /// Whether a row with some NULLs, but not all, violates it.
    pub match_full: bool,
}

/// A column that refers, and the one that it refers to.
#[derive(Clone)]
pub struct ReferringColumn {
    /// The child's column, then the parent's, each with its own type.
    pub columns: [Typed; 2],
    /// The type in which their values are equal.
    pub ty: Type,
    /// An `=` that takes the parent's and the child's value as they are, and that the parent's index knows.
    pub operator: Option<Oid>,
    /// Whether parents that are equal by their column's own type have the same children.
    pub is_by_own_equality: bool,
}

impl ReferringColumn {
    /// The child's column (0) or the parent's (1), as a value of `ty`.
    pub fn compared(&self, side: usize) -> RuleTerm {
        let (column, own) = &self.columns[side];
        if own.oid == self.ty.oid { column.clone() } else { column.clone().cast(self.ty) }
    }
}

impl Inequalities {
    /// Whether both aliases have the same filters and operands.
    pub fn is_symmetric(&self) -> bool {
        let covers =
            |one: usize| self.filters[one].iter().all(|filter| self.filters[1 - one].contains(filter));
        covers(0) && covers(1) && self.tests.iter().all(|test| test.terms[0] == test.terms[1])
    }

    /// The groups that these tests stand for, if they are a key or a dependency of one relation's rows.
    fn as_dependency(&self, predicate: Vec<RuleTerm>, distinct_rows: bool) -> Option<Dependency> {
        use PairTestKind::{Different, Same, Strict};
        let (equal, other): (Vec<&PairTest>, Vec<_>) = self.tests.iter().partition(|test| test.is_equality());
        let typed = |test: &PairTest| (test.terms[0][0].clone(), test.ty);
        let mut dependency = Dependency {
            filters: self.filters[0].clone(),
            predicate,
            left: equal.iter().copied().map(typed).collect(),
            nulls_agree: (0..equal.len()).filter(|&at| equal[at].kind == Same).collect(),
            right: other.first().map(|test| vec![typed(test)]),
            ..Dependency::default()
        };
        match other.iter().map(|test| test.kind).collect::<Vec<_>>()[..] {
            [] if distinct_rows => {}
            [Different] => {}
            // An edge is a set of rows, so < and > give the same edges as <>. None is true of a NULL.
            [Strict(Test::Unequal | Test::Less | Test::Greater)] => {
                let value = typed(other[0]).0;
                let has_value = value.between("(", " IS NOT NULL)");
                dependency.filters.push(match other[0].may_fail && !dependency.predicate.is_empty() {
                    true => guards::behind(dependency.predicate.iter(), has_value.clone()),
                    false => has_value.clone(),
                });
                dependency.predicate.push(has_value);
            }
            _ => return None,
        }
        (self.is_symmetric() && !self.has_more).then_some(dependency)
    }
}

impl PairTest {
    /// Whether it splits the rows into classes.
    pub fn is_equality(&self) -> bool {
        matches!(self.kind, PairTestKind::Strict(Test::Equal) | PairTestKind::Same)
    }
}

/// The same term over alias zero.
fn over_first(term: &RuleTerm) -> RuleTerm {
    let piece = |piece: &Piece<(usize, String)>| match piece {
        Piece::Gap((_, name)) => Piece::Gap((0, name.clone())),
        text => text.clone(),
    };
    Expr(term.0.iter().map(piece).collect())
}

/// A conjunct as a test of two lists of operands, and whether the test is all that it says.
fn test_of(node: Node, relations: &[Relation]) -> Option<(PairTest, bool)> {
    let term = |node| term(node, relations);
    let compared = |operator, nodes: [Node; 2], collation| {
        let (test, ty) = comparison(operator, nodes, collation)?;
        Some((test, ty, nodes.map(|node| vec![self::term(node, relations).cast(ty)])))
    };
    let (negated, inner) = if let NodeKind::Not(inner) = node.kind() { (true, inner) } else { (false, node) };
    let mut is_all = true;
    let (kind, ty, terms) = match inner.kind() {
        NodeKind::Distinct(operator, nodes, collation) => {
            let (_, ty, terms) =
                compared(operator, nodes, collation).filter(|found| found.0 == Test::Equal)?;
            (if negated { PairTestKind::Same } else { PairTestKind::Different }, ty, terms)
        }
        _ if negated => return None,
        NodeKind::Operator(operator, nodes, collation) => match operators::overlap(operator, nodes[0].ty()) {
            Some(Overlap::Ranges(ty)) => (PairTestKind::Ranges, ty, nodes.map(|node| vec![term(node)])),
            Some(Overlap::Multiranges(ty)) => {
                is_all = false;
                (PairTestKind::Ranges, ty, nodes.map(|node| vec![term(node).between("range_merge(", ")")]))
            }
            None => {
                let (test, ty, terms) = compared(operator, nodes, collation)?;
                (PairTestKind::Strict(test), ty, terms)
            }
        },
        NodeKind::Function(function, nodes) => {
            let is_overlaps = lookup::is_built_in(function) && Function::get(function).name == "overlaps";
            let ty = Type::of(nodes.first().filter(|_| is_overlaps)?.ty().base());
            let period = |at: usize| {
                let start = term(nodes[at]);
                let end = term(nodes[at + 1]);
                let is_length = nodes[at + 1].ty().kind() == Kind::Interval;
                vec![start.clone(), if is_length { RuleTerm::joined([start, end], " + ") } else { end }]
            };
            (PairTestKind::Periods, Some(ty).filter(|ty| ty.is_counted())?, [period(0), period(2)])
        }
        _ => return None,
    };
    Some((PairTest { kind, ty, terms, may_fail: guards::may_fail(node) }, is_all))
}

/// The test with the first alias's operands first, if each list of operands uses one alias.
fn oriented(PairTest { kind, ty, terms, may_fail }: PairTest) -> Option<PairTest> {
    let [first, second] = terms.each_ref().map(|terms| aliases_of(&RuleTerm::joined(terms.clone(), "")));
    let [one, other] = terms.map(|terms| terms.iter().map(over_first).collect());
    match (&first[..], &second[..], kind) {
        ([0], [1], _) => Some(PairTest { kind, ty, terms: [one, other], may_fail }),
        ([1], [0], PairTestKind::Strict(test)) => {
            Some(PairTest { kind: PairTestKind::Strict(test.flipped()), ty, terms: [other, one], may_fail })
        }
        ([1], [0], _) => Some(PairTest { kind, ty, terms: [other, one], may_fail }),
        _ => None,
    }
}

/// The planner hashes no `IS NOT DISTINCT FROM`, but arrays are equal where their NULLs are.
fn hashable(conjunct: Node, relations: &[Relation]) -> Option<RuleTerm> {
    let (test, _) = test_of(conjunct, relations).filter(|(test, _)| test.kind == PairTestKind::Same)?;
    let array = |terms: Vec<RuleTerm>| {
        terms[0].clone().between("ARRAY[", &format!("{}]", test.ty.collation_suffix()))
    };
    test.ty.has_array().then(|| RuleTerm::joined(test.terms.clone().map(array), " = "))
}

impl Shape {
    /// The shape of a denial whose condition has these conjuncts.
    pub(super) fn of_denial(
        nodes: &[Node],
        conjuncts: &[Conjunct],
        relations: &[Relation],
        distinct_rows: bool,
    ) -> Self {
        let general = || Self::General(nodes.iter().filter_map(|&node| hashable(node, relations)).collect());
        let [first, second] = relations else { return general() };
        let mut found = Inequalities::default();
        let mut predicate = Vec::new();
        let mut left_needs_guard = false;
        for (&node, Conjunct { written, guarded, .. }) in nodes.iter().zip(conjuncts) {
            let aliases = aliases_of(written);
            if aliases.iter().all(|&alias| alias == 0) {
                predicate.push(written.clone());
            }
            match aliases[..] {
                [] => found.filters.iter_mut().for_each(|filters| filters.push(guarded.clone())),
                [alias] => found.filters[alias].push(over_first(guarded)),
                _ => {
                    left_needs_guard |= guarded != written;
                    let test =
                        test_of(node, relations).and_then(|(test, is_all)| Some((oriented(test)?, is_all)));
                    found.has_more |= test.as_ref().is_none_or(|&(_, is_all)| !is_all);
                    found.tests.extend(test.map(|(test, _)| test));
                }
            }
        }
        if let Some(dependency) =
            found.as_dependency(predicate, distinct_rows).filter(|_| first.oid == second.oid)
        {
            return Self::Dependency(Dependency { left_needs_guard, ..dependency });
        }
        let beats_a_join = |test: &PairTest| match test.kind {
            PairTestKind::Ranges | PairTestKind::Periods => true,
            PairTestKind::Strict(Test::Equal) | PairTestKind::Same => false,
            PairTestKind::Strict(_) | PairTestKind::Different => !found.has_more,
        };
        if found.tests.iter().any(beats_a_join) { Self::Inequalities(found) } else { general() }
    }
}
