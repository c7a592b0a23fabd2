//! From the conditions of witnesses to the answers that are certain, or possible.

use num_bigint::BigInt;

use super::ExecContext;
use super::Wanted;
use super::findings::{Findings, OccurrenceId, Occurrences, Omissions};
use crate::conflicts::WATCH;
use crate::pg::base::watch;
use crate::repair::Lists;
use crate::repair::{Decider, Formula, Goal, Lineage};

/// The witnesses of each occurrence.
pub struct Tally {
    /// How many it has in every repair.
    clean: Vec<u32>,
    /// The conditions of the others.
    open: Vec<(OccurrenceId, Formula)>,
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
    pub fn add(
        &mut self,
        (occurrence, new): (OccurrenceId, bool),
        condition: impl FnOnce() -> Formula,
    ) -> bool {
        self.clean.extend(new.then_some(0));
        let sure = &mut self.clean[occurrence.index()];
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
    pub fn decide(self, occurrences: Occurrences, wanted: Wanted, context: &mut ExecContext) -> Findings {
        let Self { clean, mut open, counts } = self;
        open.retain(|&(occurrence, _)| counts || clean[occurrence.index()] == 0);
        let (decider, lineage) = context.decider();
        let by_answer = Lists::bucket(
            occurrences.answers(),
            open.iter().map(|&(of, formula)| (occurrences.answer_of(of).index(), formula)),
            WATCH,
        );
        let mut least = vec![0u32; occurrences.answers()];
        if wanted != Wanted::Possible {
            for (occurrence, &count) in (0..).map(OccurrenceId).zip(&clean) {
                let sure = &mut least[occurrences.answer_of(occurrence).index()];
                *sure = if counts { sure.saturating_add(count) } else { count.max(*sure) };
            }
        }
        let sure = if wanted.reports_omissions() { least.clone() } else { Vec::new() };
        if wanted != Wanted::Possible {
            raise(&mut least, &by_answer, (Goal::Least, counts), decider, lineage);
        }
        let surplus = surplus((&sure, &least), &by_answer, counts, decider, lineage);

        let only_certain = matches!(wanted, Wanted::Certain | Wanted::Copies);
        let mut most = clean;
        if only_certain && occurrences.count() == occurrences.answers() {
            most.clone_from(&least);
            most.iter_mut().zip(&surplus).for_each(|(most, &more)| *most = most.saturating_add(more.into()));
        } else {
            let mut raise_where = |matters: &dyn Fn(usize) -> bool, counts| {
                let open = open.iter().filter(|&&(of, _)| matters(occurrences.answer_of(of).index()));
                let open = open.map(|&(of, formula)| (of.index(), formula));
                let by_occurrence = Lists::bucket(occurrences.count(), open, WATCH);
                raise(&mut most, &by_occurrence, (Goal::Greatest, counts), decider, lineage);
            };
            raise_where(&|answer| !only_certain || least[answer] > 0, counts);
            if !surplus.is_empty() {
                raise_where(&|answer| least[answer] == 0, false);
            }
        }
        Findings {
            occurrences,
            least,
            most,
            absence: Some(Box::new(move |answer, lineage| !lineage.or(&by_answer[answer.index()]))),
            omissions: Omissions { surplus, ..Omissions::default() },
        }
    }
}

/// For each answer that has a number of `clean` witnesses, whether some repair has more copies than `least`.
fn surplus(
    (clean, least): (&[u32], &[u32]),
    open: &Lists<Formula>,
    counts: bool,
    decider: &mut Decider,
    lineage: &mut Lineage,
) -> Vec<bool> {
    // Where a repair lacks all open witnesses, any one of them is a copy more, and none need be counted.
    let mut surplus = vec![false; clean.len()];
    for must_count in [false, true] {
        let is_asked =
            |&answer: &usize| (least[answer] > clean[answer]) == must_count && (counts || least[answer] == 0);
        let asked = (0..clean.len()).filter(is_asked);
        let witnesses = asked.flat_map(|answer| open[answer].iter().map(move |&formula| (answer, formula)));
        let mut more = vec![0; clean.len()];
        let witnesses = Lists::bucket(clean.len(), witnesses, WATCH);
        raise(&mut more, &witnesses, (Goal::Greatest, must_count), decider, lineage);
        for (answer, more) in more.into_iter().enumerate() {
            surplus[answer] |= more > least[answer] - clean[answer];
        }
    }
    surplus
}

/// Adds to each total the least or greatest number of its `open` witnesses that hold in one repair.
/// Without `counts`, it only finds out whether a total is above zero.
fn raise(
    totals: &mut [u32],
    open: &Lists<Formula>,
    (goal, counts): (Goal, bool),
    decider: &mut Decider,
    lineage: &mut Lineage,
) {
    let is_least = matches!(goal, Goal::Least);
    let mut asked = Vec::new();
    let mut formulas = Vec::new();
    for (number, &total) in totals.iter().enumerate() {
        if !open[number].is_empty() && (counts || total == 0) {
            watch::check();
            let any = lineage.or(&open[number]);
            asked.push(number);
            formulas.push(if is_least { !any } else { any });
        }
    }
    for (number, satisfiable) in asked.into_iter().zip(decider.satisfiable(lineage, &formulas)) {
        let count = match &open[number] {
            _ if satisfiable == is_least => 0,
            several @ [_, _, ..] if counts => {
                let terms: Vec<_> = several.iter().map(|&formula| (formula, BigInt::from(1))).collect();
                let chosen = decider.extreme_sum(lineage, &terms, Formula::TRUE, goal);
                chosen.into_iter().flatten().filter(|&holds| holds).count() as u32
            }
            _ => 1,
        };
        totals[number] = totals[number].saturating_add(count);
    }
}
