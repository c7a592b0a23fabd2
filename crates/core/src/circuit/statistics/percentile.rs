//! `percentile_disc` and `percentile_cont` over many rows.
//!
//! The values are sorted once, and known by their *ranks*. Each block of variables has a few *options*, the ranks of the rows
//! that it then adds. Among repairs with the same number of rows, the result is monotone in each sorted value. So for each
//! number of rows only the choices that no other is below at every position can give the least result, and those are built
//! up block by block. Mostly there is one.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use hashbrown::HashMap;

use crate::circuit::terms::table::{self, Assignment, CaseTable, Variable};
use crate::circuit::terms::{Condition, Gate, SortOrder, Term, Valuation};
use crate::circuit::{Circuit, Host, Test, TypeOf, ValueOf};
use crate::number::Interval;

/// The most options of one block.
const MAX_BLOCK_CELLS: usize = 1 << 12;

/// How a percentile that falls between two rows is found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interpolation {
    /// It is the later one.
    None,
    /// It is `low + part * (high - low)` in `double precision`, with each step rounded.
    Stepwise,
    /// The same with the product not rounded, as compilers make it for some processors.
    Fused,
}

impl Interpolation {
    pub fn between(self, low: f64, high: f64, part: f64) -> f64 {
        if self == Self::Fused { part.mul_add(high - low, low) } else { low + part * (high - low) }
    }
}

/// Which percentile is wanted.
pub struct Quantile<H: Host> {
    /// From 0 to 1.
    pub fraction: f64,
    pub interpolation: Interpolation,
    pub order: SortOrder<H>,
}

impl<H: Host> Quantile<H> {
    /// Among so many rows, at least one: the two between which it lies, counted from zero, and how far it is from the
    /// first. Both ascend with the number of rows.
    fn positions(&self, rows: usize) -> ([usize; 2], f64) {
        if self.interpolation == Interpolation::None {
            return ([((self.fraction * rows as f64).ceil() as usize).max(1) - 1; 2], 0.0);
        }
        let last = (rows - 1) as f64;
        let first = (self.fraction * last).floor();
        let is_fused = self.interpolation == Interpolation::Fused;
        let part = if is_fused { self.fraction.mul_add(last, -first) } else { self.fraction * last - first };
        ([first as usize, (self.fraction * last).ceil() as usize], part)
    }

    /// Bounds on a result between values within `bounds`. Rounding may take it a few units beyond them.
    fn results(&self, bounds: Interval) -> Interval {
        let may_round = self.interpolation != Interpolation::None && bounds.low != bounds.high;
        if may_round {
            bounds.widened(bounds.size() * 8.0 * f64::EPSILON + f64::MIN_POSITIVE)
        } else {
            bounds
        }
    }
}

pub struct Percentile<H: Host> {
    pub quantile: Rc<Quantile<H>>,
    /// By rank.
    values: Rc<[H::Value]>,
    /// The ranks of the rows that are always there, ascending.
    sure: Rc<[u32]>,
    /// Each option is ascending. No two blocks share a variable, and one may have none.
    pub blocks: Vec<CaseTable<Vec<u32>>>,
    /// The ranks between which the rows that it is taken from lie.
    pub band: [u32; 2],
    /// Its least and its greatest value, once a search has found them.
    pub ends: OnceCell<[H::Value; 2]>,
}

/// The rank at a position among two ascending lists together.
fn select(one: &[u32], other: &[u32], position: usize) -> Option<u32> {
    let mut taken = 0;
    let mut most = other.len().min(position + 1);
    while taken < most {
        let middle = taken.midpoint(most);
        let is_taken = one.get(position - middle).is_none_or(|&rival| other[middle] < rival);
        if is_taken { taken = middle + 1 } else { most = middle }
    }
    let from_one = (position + 1 - taken).checked_sub(1).map(|last| one.get(last).copied());
    let from_other = taken.checked_sub(1).map(|last| other[last]);
    match from_one {
        Some(rank) => Some(rank?.max(from_other.unwrap_or(0))),
        None => from_other,
    }
}

/// What some blocks have added. Only the number of the rows before and after the band matters.
#[derive(Clone, Default)]
struct Choice {
    before: usize,
    within: Vec<u32>,
    /// Where the trail has its last option.
    last_step: Option<usize>,
}

/// The option that one bundle of blocks took, after an earlier step.
struct Step {
    earlier: Option<usize>,
    bundle: usize,
    option: usize,
}

impl Choice {
    /// Whether each of its sorted rows is at most that of `other`, which has as many.
    fn is_below(&self, other: &Self) -> bool {
        self.before.checked_sub(other.before).is_some_and(|lead| {
            let mut pairs = other.within.iter().skip(lead).enumerate();
            pairs.all(|(position, rank)| self.within.get(position).is_some_and(|own| own <= rank))
        })
    }
}

impl<H: Host> Percentile<H> {
    fn ty(&self) -> H::Type {
        self.quantile.order.comparator.storage
    }

    fn result(&self, ranks: [u32; 2], positions: [usize; 2], part: f64) -> H::Value {
        let [low, high] = ranks.map(|rank| &self.values[rank as usize]);
        if positions[0] == positions[1] {
            return low.clone();
        }
        self.quantile
            .interpolation
            .between(self.ty().enclose(low).low, self.ty().enclose(high).low, part)
            .into()
    }

    pub(in crate::circuit) fn compute(&self, repair: &mut Valuation<H>) -> H::Value {
        let mut added: Vec<u32> =
            self.blocks.iter().flat_map(|block| block.get(&repair.world)).copied().collect();
        added.sort();
        repair.work += (self.blocks.len() + added.len() / 16) as u64;
        if self.sure.is_empty() && added.is_empty() {
            return H::Value::NULL;
        }
        let (positions, part) = self.quantile.positions(self.sure.len() + added.len());
        let ranks =
            positions.map(|position| select(&self.sure, &added, position).expect("it is among the rows"));
        self.result(ranks, positions, part)
    }

    /// The blocks in bundles whose members all take the same option, in the order that keeps the choices few and short for
    /// longest. Blocks with the same two options go in bundles of 1, 2, 4 and so on, which can make up any number of them.
    fn bundles(&self) -> Vec<Vec<usize>> {
        let band = self.band[0]..=self.band[1];
        let options = |block: usize| &self.blocks[block].cells;
        let mut order = Vec::from_iter(0..self.blocks.len());
        order.sort_by_cached_key(|&block| {
            let own = options(block);
            let meets_band = own.iter().flatten().any(|rank| band.contains(rank));
            (meets_band, own.iter().any(|option| option.len() != own[0].len()), own)
        });
        let mut bundles = Vec::new();
        for mut alike in
            order.chunk_by(|&one, &other| options(one).len() == 2 && options(one) == options(other))
        {
            let mut size = 1;
            while let Some(bundle) =
                alike.split_off(..size.min(alike.len())).filter(|bundle| !bundle.is_empty())
            {
                bundles.push(bundle.to_vec());
                size *= 2;
            }
        }
        bundles
    }

    /// The choices, by their number of rows, that no other one `beats`. Their steps are added to `trail`.
    fn best_choices(
        &self,
        bundles: &[Vec<usize>],
        trail: &mut Vec<Step>,
        beats: impl Fn(&Choice, &Choice) -> bool,
        mut spend: impl FnMut(usize) -> bool,
    ) -> Option<BTreeMap<usize, Vec<Choice>>> {
        let band = self.band[0]..=self.band[1];
        let mut choices = BTreeMap::from([(0, vec![Choice::default()])]);
        for (bundle, members) in bundles.iter().enumerate() {
            let mut next: BTreeMap<usize, Vec<Choice>> = BTreeMap::new();
            for (option, ranks) in self.blocks[members[0]].cells.iter().enumerate() {
                let before = members.len() * ranks.partition_point(|rank| rank < band.start());
                let within = Vec::from_iter(ranks.iter().copied().filter(|rank| band.contains(rank)))
                    .repeat(members.len());
                for (rows, earlier) in
                    choices.iter().flat_map(|(rows, all)| all.iter().map(move |one| (rows, one)))
                {
                    let rivals = next.entry(rows + members.len() * ranks.len()).or_default();
                    spend((1 + earlier.within.len() / 16) * (1 + rivals.len())).then_some(())?;
                    let mut choice = earlier.clone();
                    choice.before += before;
                    choice.within.extend(&within);
                    choice.within.sort();
                    if !rivals.iter().any(|rival| beats(rival, &choice)) {
                        rivals.retain(|rival| !beats(&choice, rival));
                        trail.push(Step { earlier: choice.last_step.replace(trail.len()), bundle, option });
                        rivals.push(choice);
                    }
                }
            }
            choices = next;
        }
        Some(choices)
    }

    /// Its least value for `Test::Less`, or its greatest, and a repair that has it. `spend` is told of the work, and says
    /// whether to go on.
    pub(in crate::circuit) fn extreme(
        &self,
        beats: Test,
        spend: impl FnMut(usize) -> bool,
    ) -> Option<(H::Value, Assignment)> {
        let wants_early = beats == self.quantile.order.test;
        let (bundles, mut trail) = (self.bundles(), Vec::new());
        let is_ahead = |one: &Choice, other: &Choice| {
            if wants_early { one.is_below(other) } else { other.is_below(one) }
        };
        let choices = self.best_choices(&bundles, &mut trail, is_ahead, spend)?;
        let mut found = Vec::new();
        for (added, choices) in choices.iter().filter(|(added, _)| self.sure.len() + **added > 0) {
            let (positions, part) = self.quantile.positions(self.sure.len() + added);
            for choice in choices {
                let rank = |position: usize| select(&self.sure, &choice.within, position - choice.before);
                found.push(([rank(positions[0])?, rank(positions[1])?], positions, part, choice.last_step));
            }
        }
        let by = &self.quantile.order.comparator;
        let is_better = |one: &H::Value, other: &H::Value| {
            by.compare(one, other).is_some_and(|order| beats.accepts(order))
        };
        let results =
            found.iter().map(|&(ranks, positions, part, step)| (self.result(ranks, positions, part), step));
        let (best, mut step) =
            results.reduce(|best, next| if is_better(&next.0, &best.0) { next } else { best })?;
        // In floats an interpolation is monotone in its second value, but in its first only up to rounding. So wherever
        // rounding could matter, each first value that a beaten choice may have is tried.
        for &([low, high], positions, part, _) in found.iter().filter(|found| found.1[0] != found.1[1]) {
            let own = self.ty().enclose(&self.result([low, high], positions, part));
            let error = self.bounds().size() * 32.0 * f64::EPSILON + f64::MIN_POSITIVE;
            let mut firsts = if wants_early { low..=high } else { self.band[0]..=low };
            if beats.outcome(self.ty().enclose(&best), own.widened(error)) != Some(true)
                && firsts.any(|first| is_better(&self.result([first, high], positions, part), &best))
            {
                return None;
            }
        }
        let mut values = Assignment::new();
        while let Some(&Step { earlier, bundle, option }) = step.map(|step| &trail[step]) {
            let members = bundles[bundle].iter().map(|&block| &self.blocks[block].variables);
            values.extend(members.flat_map(|variables| table::combination(variables, option)));
            step = earlier;
        }
        Some((best, values))
    }

    fn bounds(&self) -> Interval {
        let [low, high] = self.band.map(|rank| self.ty().enclose(&self.values[rank as usize]));
        self.quantile.results(low.hull(high))
    }

    /// Two values between which all of its own lie.
    pub(in crate::circuit) fn outer_ends(&self) -> Option<[H::Value; 2]> {
        let mut ends = self.band.map(|rank| self.values[rank as usize].clone());
        if self.quantile.order.test == Test::Greater {
            ends.reverse();
        }
        self.ends.get().cloned().or((self.quantile.interpolation == Interpolation::None).then_some(ends))
    }

    /// What is left of it when some variables are `fixed`.
    pub(in crate::circuit) fn restricted(&self, circuit: &mut Circuit<H>, fixed: &Assignment) -> Term<H> {
        let blocks = self.blocks.iter().map(|block| block.restricted(fixed, circuit.spare_world())).collect();
        circuit.add_percentile(&self.quantile, &self.values, self.sure.clone(), blocks)
    }
}

impl<H: Host> Circuit<H> {
    /// The percentile of the `arms` that count, unless they are too entangled.
    pub fn percentile(
        &mut self,
        quantile: &Rc<Quantile<H>>,
        arms: &[(Condition, Term<H>)],
    ) -> Option<Term<H>> {
        let mut values: Vec<H::Value> = Vec::new();
        let mut sure = Vec::new();
        let mut open = Vec::new();
        for (condition, term) in arms {
            let mut number = |value: H::Value| {
                (!value.is_null()).then(|| values.push(value))?;
                Some(values.len() as u32 - 1)
            };
            if let (Condition::TRUE, Term::Known(value)) = (*condition, term) {
                sure.extend(number(value.clone()));
            } else {
                open.push(
                    self.where_counted(*condition, term, MAX_BLOCK_CELLS)?.0.map(|cell| number(cell.clone())),
                );
            }
        }
        let ty = quantile.order.comparator.storage;
        if quantile.interpolation != Interpolation::None
            && !values.iter().all(|value| ty.enclose(value).size() < 1e300)
        {
            return None;
        }
        let (values, ranks) = ranked(&quantile.order, values);
        sure.iter_mut().for_each(|number| *number = ranks[*number as usize]);
        sure.extend(
            open.extract_if(.., |row| row.variables.is_empty())
                .filter_map(|row| Some(ranks[row.cells[0]? as usize])),
        );

        let components = table::components(open.iter().map(|row| &row.variables[..]), H::WATCH);
        let mut places: HashMap<Variable, usize> = HashMap::new();
        let mut blocks: Vec<CaseTable<Vec<u32>>> = Vec::new();
        for row in &open {
            let variables = components.of(row.variables[0]);
            let cells = Some(table::combinations(variables)).filter(|&cells| cells <= MAX_BLOCK_CELLS)?;
            let place = *places.entry(variables[0]).or_insert_with(|| {
                blocks.push(CaseTable { variables: variables.to_vec(), cells: vec![Vec::new(); cells] });
                blocks.len() - 1
            });
            let widened = CaseTable::new(variables.to_vec(), self.spare_world(), |world| *row.get(world));
            for (option, number) in blocks[place].cells.iter_mut().zip(widened.cells) {
                option.extend(number.map(|number| ranks[number as usize]));
            }
        }
        blocks.iter_mut().flat_map(|block| &mut block.cells).for_each(|option| option.sort_unstable());
        sure.sort_unstable();
        Some(self.add_percentile(quantile, &values, sure.into(), blocks))
    }

    /// A result is no earlier than with the fewest rows and each block's earliest ranks, position by position. It is no later
    /// than with the most rows, and the latest ranks at the positions that all of a block's options have.
    fn add_percentile(
        &mut self,
        quantile: &Rc<Quantile<H>>,
        values: &Rc<[H::Value]>,
        sure: Rc<[u32]>,
        blocks: Vec<CaseTable<Vec<u32>>>,
    ) -> Term<H> {
        let (mut earliest, mut latest) = (Vec::new(), Vec::new());
        for block in &blocks {
            for position in 0..block.cells.iter().map(Vec::len).max().unwrap_or(0) {
                let ranks = || block.cells.iter().filter_map(|option| option.get(position).copied());
                earliest.extend(ranks().min());
                latest.extend(ranks().max().filter(|_| ranks().count() == block.cells.len()));
            }
        }
        earliest.sort_unstable();
        latest.sort_unstable();
        let (fewest, most) = (sure.len() + latest.len(), sure.len() + earliest.len());
        if most == 0 {
            return Term::NULL;
        }
        let band = [
            select(&sure, &earliest, quantile.positions(fewest.max(1)).0[0]).unwrap_or(0),
            select(&sure, &latest, quantile.positions(most).0[1]).unwrap_or(values.len() as u32 - 1),
        ];
        let blocks = clamped(blocks, band);
        let mut variables: Vec<Variable> =
            blocks.iter().flat_map(|block| &block.variables).copied().collect();
        variables.sort_unstable();
        let percentile = Percentile {
            quantile: quantile.clone(),
            values: values.clone(),
            sure,
            blocks,
            band,
            ends: OnceCell::new(),
        };
        let (ty, bounds) = (percentile.ty(), percentile.bounds().or_null(fewest == 0));
        // Interpolating between two negative zeros gives a positive one.
        if band[0] == band[1]
            && fewest > 0
            && (quantile.interpolation == Interpolation::None || !bounds.has_zero())
        {
            return Term::Known(values[band[0] as usize].clone());
        }
        let gate = Gate::Percentile(Rc::new(percentile));
        if variables.len() <= 1 || table::combinations(&variables) <= self.max_cells() {
            return self.fill(&gate, variables, ty, Condition::TRUE);
        }
        self.push_value(gate, ty, bounds)
    }

    /// Bounds on the percentile of any `arms`, from their own bounds.
    pub fn percentile_bounds(&self, quantile: &Quantile<H>, arms: &[(Condition, Term<H>)]) -> Interval {
        let order = &quantile.order;
        let (mut earliest, mut latest, mut last) = (Vec::new(), Vec::new(), f64::NEG_INFINITY);
        for (condition, term) in arms {
            let bounds = self.bounds(term, order.comparator.storage);
            if bounds.is_empty() {
                continue;
            }
            if !bounds.is_finite() {
                return Interval::UNKNOWN;
            }
            let (start, end) = order.places(bounds.not_null());
            earliest.push(start);
            latest.extend((*condition == Condition::TRUE && !bounds.nullable).then_some(end));
            last = last.max(end);
        }
        if earliest.is_empty() {
            return Interval::NULL;
        }
        earliest.sort_unstable_by(f64::total_cmp);
        latest.sort_unstable_by(f64::total_cmp);
        let start = earliest[quantile.positions(latest.len().max(1)).0[0]];
        let end = latest.get(quantile.positions(earliest.len()).0[1]).copied().unwrap_or(last);
        let bounds = Interval::between(start, end).or_null(latest.is_empty());
        quantile.results(if order.test == Test::Less { bounds } else { -bounds })
    }
}

/// The blocks with one rank for all that lie before the band, and one for all after it. Most then depend on no variable, and
/// those become one.
fn clamped(blocks: Vec<CaseTable<Vec<u32>>>, [first, last]: [u32; 2]) -> Vec<CaseTable<Vec<u32>>> {
    let clamp = |option: &Vec<u32>| {
        Some(option.iter().map(|&rank| rank.clamp(first.saturating_sub(1), last + 1)).collect())
    };
    let mut blocks: Vec<_> =
        blocks.into_iter().filter_map(|block| block.map(clamp).reduced(Vec::eq)).collect();
    let mut fixed: Vec<u32> = blocks
        .extract_if(.., |block| block.variables.is_empty())
        .flat_map(|block| block.cells)
        .flatten()
        .collect();
    fixed.sort_unstable();
    blocks.push(CaseTable { variables: Vec::new(), cells: vec![fixed] });
    blocks
}

/// The values in order, each spelling once, and the rank of each of those given.
fn ranked<H: Host>(order: &SortOrder<H>, values: Vec<H::Value>) -> (Rc<[H::Value]>, Vec<u32>) {
    let mut numbers = Vec::from_iter(0..values.len());
    numbers.sort_unstable_by(|&one, &other| {
        H::WATCH.check();
        order.compare(&values[one], &values[other])
    });
    let mut sorted: Vec<H::Value> = Vec::new();
    let mut ranks = vec![0; values.len()];
    for number in numbers {
        if !sorted.last().is_some_and(|last| last.is_identical(&values[number])) {
            sorted.push(values[number].clone());
        }
        ranks[number] = sorted.len() as u32 - 1;
    }
    (sorted.into(), ranks)
}
