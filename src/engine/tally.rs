//! From the conditions of witnesses to the answers that are certain, or possible.

use num_bigint::BigInt;

use super::buckets::Buckets;
use super::findings::{Findings, Occurrences};
use super::job::Wanted;
use super::run::Run;
use crate::pg::watch;
use crate::repair::{Decider, Formula, Goal, Lineage};

/// The witnesses of each occurrence.
pub struct Tally {
    /// How many it has in every repair.
    clean: Vec<u32>,
    /// The conditions of the others.
    open: Vec<(u32, Formula)>,
    /// Whether their number matters, or only whether there is one.
    counts: bool,
}

impl Tally {
    /// No witnesses yet. `counts` says whether their number matters.
    pub fn new(counts: bool) -> Self {
        Self { clean: Vec::new(), open: Vec::new(), counts }
    }

    /// Adds a witness of an occurrence, which may be new. Returns whether further ones no longer matter.
    #[inline]
    pub fn add(&mut self, (occurrence, new): (u32, bool), condition: impl FnOnce() -> Formula) -> bool {
        self.clean.extend(new.then_some(0));
        let sure = &mut self.clean[occurrence as usize];
        if self.counts || *sure == 0 {
            match condition() {
                Formula::TRUE => *sure = sure.saturating_add(1),
                Formula::FALSE => {}
                formula => self.open.push((occurrence, formula)),
            }
        }
        !self.counts && *sure > 0
    }

    /// Works out how often each answer comes in the repairs.
    pub fn decide(self, occurrences: Occurrences, wanted: Wanted, run: &mut Run) -> Findings {
        let Self { clean, mut open, counts } = self;
        open.retain(|&(occurrence, _)| counts || clean[occurrence as usize] == 0);
        let (decider, lineage) = run.decider();
        let by_answer = Buckets::new(
            occurrences.answers(),
            open.iter().map(|&(of, formula)| (occurrences.answer_of(of), formula)),
        );
        let mut least = vec![0u32; occurrences.answers()];
        if wanted != Wanted::Possible {
            for (occurrence, &count) in (0..).zip(&clean) {
                let sure = &mut least[occurrences.answer_of(occurrence) as usize];
                *sure = if counts { sure.saturating_add(count) } else { count.max(*sure) };
            }
            raise(&mut least, |answer| by_answer.get(answer), (Goal::Least, counts), decider, lineage);
        }

        let only_certain = matches!(wanted, Wanted::Certain | Wanted::Copies);
        let mut most = clean;
        if only_certain && occurrences.count() == occurrences.answers() {
            most.clone_from(&least);
        } else {
            let matters =
                |&(of, _): &(u32, Formula)| !only_certain || least[occurrences.answer_of(of) as usize] > 0;
            let by_occurrence = Buckets::new(occurrences.count(), open.iter().copied().filter(matters));
            raise(
                &mut most,
                |occurrence| by_occurrence.get(occurrence),
                (Goal::Greatest, counts),
                decider,
                lineage,
            );
        }
        Findings {
            occurrences,
            least,
            most,
            absence: Some(Box::new(move |answer, lineage| !lineage.or(by_answer.get(answer)))),
        }
    }
}

/// Adds to each total the least or greatest number of its `open` witnesses that hold in one repair.
/// Without `counts`, it only finds out whether a total is above zero.
fn raise<'a>(
    totals: &mut [u32],
    open: impl Fn(u32) -> &'a [Formula],
    (goal, counts): (Goal, bool),
    decider: &mut Decider,
    lineage: &mut Lineage,
) {
    let is_least = matches!(goal, Goal::Least);
    let (mut asked, mut formulas) = (Vec::new(), Vec::new());
    for (number, &total) in (0..).zip(&*totals) {
        if !open(number).is_empty() && (counts || total == 0) {
            watch::check();
            let any = lineage.or(open(number));
            asked.push(number);
            formulas.push(if is_least { !any } else { any });
        }
    }
    for (number, satisfiable) in asked.into_iter().zip(decider.satisfiable(lineage, &formulas)) {
        let count = match open(number) {
            _ if satisfiable == is_least => 0,
            several @ [_, _, ..] if counts => {
                let terms: Vec<_> = several.iter().map(|&formula| (formula, BigInt::from(1))).collect();
                let chosen = decider.extreme_sum(lineage, &terms, Formula::TRUE, goal);
                chosen.into_iter().flatten().filter(|&holds| holds).count() as u32
            }
            _ => 1,
        };
        totals[number as usize] = totals[number as usize].saturating_add(count);
    }
}
