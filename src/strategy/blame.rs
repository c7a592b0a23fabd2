//! The results that differ between repairs, and the rows on which each depends: what `cqa_blame` starts from.
//!
//! A result is an answer, or for an aggregate, a group.

use std::ops::ControlFlow;

use hashbrown::HashMap;

use super::enumerate::{RepairRuns, group_identity};
use super::filtered::Variant;
use super::{aggregate, lineage};
use crate::exec::Job;
use crate::exec::findings::{AnswerId, OccurrenceId};
use crate::pg::RowBuffer;
use crate::pg::base::watch;
use crate::pg::datum::keys::Keys;
use crate::query::algebra::{Body, Obstacle};
use crate::repair::{Lists, RowId, Terms};

/// Reads the rows off the lineage, unless the query has a construct that it cannot follow.
pub fn by_lineage(job: &mut Job) -> Result<Lists<RowId>, Obstacle> {
    let algebra = job.analysis.lowered(job.form)?;
    if let Body::Groups(grouping) = &algebra.body {
        return aggregate::blame::find(job, &algebra, grouping);
    }
    let findings = lineage::find(job)?;
    let mut is_uncertain = vec![false; findings.least.len()];
    for (occurrence, _) in (0..).zip(&findings.most).filter(|&(_, &most)| most > 0) {
        let answer = findings.occurrences.answer_of(OccurrenceId(occurrence)).index();
        is_uncertain[answer] = findings.least[answer] == 0;
    }
    let absence = findings.absence.expect("a strategy that is asked to explain does so");
    Ok(job.decide(|context| {
        let ((decider, lineage), mut found) = (context.decider(), Lists::default());
        for (answer, _) in (0..).zip(is_uncertain).filter(|&(_, is_uncertain)| is_uncertain) {
            let absent = absence(AnswerId(answer), lineage);
            found.push(decider.deciding_rows(lineage, vec![Terms::any(&[absent])]));
        }
        found
    }))
}

/// Runs the query on each repair.
///
/// The runs are the leaves of a tree of decisions. A result depends on a decision if its two branches differ.
pub fn by_enumeration(job: &mut Job) -> Result<Lists<RowId>, Obstacle> {
    let root = job.analysis.expanded.root();
    let types = &job.analysis.types[..job.analysis.columns.len()];
    let is_by_group = root.has_aggregates();
    let (identity, identity_types) =
        if is_by_group { group_identity(job.analysis) } else { types.iter().copied().enumerate().unzip() };
    let mut results = Keys::by_equality(&identity_types);
    let mut answers = Keys::by_equality(types);
    let mut buffer = RowBuffer::default();
    let mut repairs = RepairRuns::new(job, if is_by_group { Variant::Grouped } else { Variant::Unpaged });
    let mut tree = DecisionTree::default();
    let mut outcome = Vec::new();
    while repairs.next(job, |row, _| {
        let result = results.intern(buffer.pick(row, &identity)).0;
        outcome.push((result, answers.intern(row).0));
        ControlFlow::Continue(())
    }) {
        tree.add(job.context().borrow().decisions(), std::mem::take(&mut outcome));
    }
    Ok(tree.deciding_rows(results.count()))
}

/// For each result that a subtree returns, ascending, a number for how it depends on the decisions there.
type Behaviours = Vec<(u32, u32)>;

/// How a result depends on the decisions in a subtree.
#[derive(PartialEq, Eq, Hash)]
enum Behaviour {
    /// It comes as these answers.
    Fixed(Vec<u32>),
    /// It behaves in one way if the row is kept, and in another if not. `None` is absence.
    Split(RowId, Option<u32>, Option<u32>),
}

/// Takes the leaves in depth-first order, and holds only the branch to the last one.
#[derive(Default)]
struct DecisionTree {
    /// Each decision, with what the other choice gave if that has been tried.
    branch: Vec<(RowId, Option<Behaviours>)>,
    choices: Vec<(RowId, bool)>,
    /// Of the finished subtree at the end of the branch.
    last: Behaviours,
    numbers: HashMap<Behaviour, u32>,
    /// Results, and rows on which they depend.
    found: hashbrown::HashSet<(usize, RowId)>,
}

impl DecisionTree {
    fn number(&mut self, behaviour: Behaviour) -> u32 {
        let next = self.numbers.len() as u32;
        *self.numbers.entry(behaviour).or_insert(next)
    }

    /// Adds a run, whose `outcome` has pairs of a result and an answer.
    fn add(&mut self, choices: Vec<(RowId, bool)>, mut outcome: Vec<(u32, u32)>) {
        let shared = self.choices.iter().zip(&choices).take_while(|(old, new)| old == new).count();
        if shared < self.branch.len() {
            self.fold(shared + 1);
            self.branch[shared].1 = Some(std::mem::take(&mut self.last));
        }
        self.branch.extend(choices[self.branch.len()..].iter().map(|&(row, _)| (row, None)));
        self.choices = choices;
        outcome.sort_unstable();
        outcome.dedup();
        let fixed = |pairs: &[(u32, u32)]| Behaviour::Fixed(pairs.iter().map(|pair| pair.1).collect());
        self.last = outcome
            .chunk_by(|a, b| a.0 == b.0)
            .map(|pairs| (pairs[0].0, self.number(fixed(pairs))))
            .collect();
    }

    /// Finishes the subtrees below the first `depth` decisions.
    fn fold(&mut self, depth: usize) {
        for (row, first) in self.branch.split_off(depth).into_iter().rev() {
            let Some(first) = first else { continue };
            let mut first = first.into_iter().peekable();
            let mut second = std::mem::take(&mut self.last).into_iter().peekable();
            while let Some(result) = first.peek().into_iter().chain(second.peek()).map(|next| next.0).min() {
                watch::check();
                let [kept, dropped] = [&mut first, &mut second]
                    .map(|side| side.next_if(|next| next.0 == result).map(|next| next.1));
                let behaviour = kept.filter(|_| kept == dropped).unwrap_or_else(|| {
                    self.found.insert((result as usize, row));
                    self.number(Behaviour::Split(row, kept, dropped))
                });
                self.last.push((result, behaviour));
            }
        }
    }

    fn deciding_rows(mut self, results: usize) -> Lists<RowId> {
        self.fold(0);
        Lists::bucket(results, self.found.iter().copied(), crate::conflicts::WATCH)
    }
}
