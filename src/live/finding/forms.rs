//! The searches that each form of constraint needs.

use super::pattern::{Conjunct, Equality, Pattern, is_null, render};
use super::search::Search;
use crate::catalog::{Constraint, Declaration, Modifier};
use crate::pg::tree::generated::operator_sql;
use crate::query::rule::ConstraintForm;
use crate::query::shape::{Dependency, ForeignKey, ReferringColumn, Shape};

/// One way in which rows can violate a constraint.
pub struct Denial {
    /// From each row of the pattern to the others. One search serves if the rows can swap places.
    pub searches: Vec<Search>,
    pub test: Search,
}

impl Denial {
    fn new(pattern: Pattern, starts: usize) -> Self {
        let searches = (0..starts).map(|row| Search::new(pattern.clone(), &[row])).collect();
        Self { searches, test: Search::test(pattern) }
    }

    pub fn pattern(&self) -> &Pattern {
        &self.test.pattern
    }
}

/// For a key or a dependency.
pub struct Groups {
    /// The rows that agree with a given one on the left.
    pub members: Search,
    /// Whether two versions of a row agree on both sides, and so have the same conflicts.
    pub are_alike: Search,
    /// The other rows that are alike to a given one, where just those do not conflict with it in its group.
    pub classmates: Option<Search>,
    /// The columns on the left.
    pub columns: Vec<String>,
}

/// For a foreign key.
pub struct References {
    /// Whether a child has the values that take a parent.
    pub needs_parent: Search,
    pub parents: Search,
    pub children: Search,
    /// The children with the same values as a given one.
    pub siblings: Search,
}

pub enum Form {
    Groups(Box<Groups>),
    /// A condition on one row, and the search for all rows that meet it.
    Check(Box<Search>),
    /// Any other condition.
    Denial,
    References(Box<References>),
}

/// A constraint's form, and its denials. A foreign key has none.
pub fn of(constraint: &Constraint, form: &ConstraintForm) -> (Form, Vec<Denial>) {
    match &form.shape {
        Shape::Dependency(dependency) => groups(dependency),
        Shape::ForeignKey(key) => (Form::References(Box::new(references(key))), Vec::new()),
        Shape::Inequalities(_) | Shape::General(_) => {
            let pattern = as_written(constraint, form).expect("a denial has a condition");
            let count = pattern.rows.len();
            let is_symmetric = matches!(constraint.kind, Declaration::Key | Declaration::Exclusion);
            let form = if count == 1 {
                Form::Check(Box::new(Search::new(pattern.clone(), &[])))
            } else {
                Form::Denial
            };
            (form, vec![Denial::new(pattern, if is_symmetric { 1 } else { count })])
        }
    }
}

/// A constraint's own condition, if it has one.
pub fn as_written(constraint: &Constraint, form: &ConstraintForm) -> Option<Pattern> {
    Some(Pattern {
        rows: (0..form.relations.len()).collect(),
        conjuncts: vec![Conjunct::Condition(render(&form.condition.as_ref()?.term, 0))],
        is_distinct: constraint.has(Modifier::DistinctRows),
    })
}

fn groups(dependency: &Dependency) -> (Form, Vec<Denial>) {
    let pair = |parts: &[&[Conjunct]], is_distinct| Pattern {
        rows: vec![0, 0],
        conjuncts: parts.concat(),
        is_distinct,
    };
    let filters = |row: usize| -> Vec<Conjunct> {
        dependency.predicate.iter().map(|filter| Conjunct::Condition(render(filter, row))).collect()
    };
    let left = |nulls_agree: &dyn Fn(usize) -> bool| -> Vec<Conjunct> {
        let conjunct = |(at, pair): (usize, Equality)| {
            if nulls_agree(at) { Conjunct::Same(pair) } else { Conjunct::Condition(pair.sql) }
        };
        dependency.left.iter().map(Equality::of).enumerate().map(conjunct).collect()
    };
    let agree = [filters(0), filters(1), left(&|at| dependency.nulls_agree.contains(&at))].concat();
    let right: Vec<Equality> = dependency.right.iter().flatten().map(Equality::of).collect();
    let same: Vec<Conjunct> = right.iter().cloned().map(Conjunct::Same).collect();
    let disagree = match (&dependency.right, dependency.ignore_nulls) {
        (None, _) => Vec::new(),
        (Some(_), false) => vec![Conjunct::Differs(right)],
        (Some(_), true) => vec![Conjunct::Unequal(right)],
    };

    let mut denials = Vec::new();
    if dependency.primary {
        let nulls: Vec<String> = dependency.left.iter().map(|(term, _)| is_null(&render(term, 0))).collect();
        let conjuncts = vec![Conjunct::Condition(nulls.join(" OR "))];
        denials.push(Denial::new(Pattern { rows: vec![0], conjuncts, is_distinct: false }, 1));
    }
    denials.push(Denial::new(pair(&[&agree, &disagree], true), 1));

    // Under a primary key the rows with a NULL are in conflicts too, so they have groups.
    let in_group = left(&|at| dependency.primary || dependency.nulls_agree.contains(&at));
    let has_classes = dependency.right.is_some() && !dependency.ignore_nulls;
    let groups = Groups {
        members: Search::new(pair(&[&filters(1), &in_group], false), &[0]),
        are_alike: Search::test(pair(&[&agree, &same], false)),
        classmates: has_classes.then(|| Search::new(pair(&[&agree, &same], true), &[0])),
        columns: dependency
            .left
            .iter()
            .flat_map(|(term, _)| term.columns())
            .map(|(_, name)| name.clone())
            .collect(),
    };
    (Form::Groups(Box::new(groups)), denials)
}

/// The child `t0` against the parent `t1`.
fn refers(pair: &ReferringColumn) -> Conjunct {
    let collation = pair.ty.collation_suffix();
    Conjunct::Condition(match pair.operator {
        Some(operator) => {
            let [own, referenced] = [0, 1].map(|side| render(&pair.columns[side].0, side));
            operator_sql(operator, &referenced, &(own + &collation))
        }
        None => {
            let [own, referenced] = [0, 1].map(|side| render(&pair.compared(side), side));
            pair.ty.equal_sql(&referenced, &(own + &collation)).expect("the columns can be compared")
        }
    })
}

fn references(key: &ForeignKey) -> References {
    let pattern = |rows: &[usize], conjuncts| Pattern { rows: rows.to_vec(), conjuncts, is_distinct: false };
    let own = || key.pairs.iter().map(|pair| &pair.columns[0]);
    let present: Vec<String> = own().map(|(term, _)| format!("NOT {}", is_null(&render(term, 0)))).collect();
    let needed = Conjunct::Condition(present.join(if key.match_full { " OR " } else { " AND " }));
    let reference = pattern(&[0, 1], key.pairs.iter().map(refers).collect());
    References {
        needs_parent: Search::test(pattern(&[0], vec![needed])),
        parents: Search::new(reference.clone(), &[0]),
        children: Search::new(reference, &[1]),
        siblings: Search::new(
            pattern(&[0, 0], own().map(|own| Conjunct::Same(Equality::of(own))).collect()),
            &[0],
        ),
    }
}
