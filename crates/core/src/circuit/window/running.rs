//! Exact sums over a range of rows that moves.

use std::ops::Range;

use hashbrown::HashMap;

use crate::circuit::Host;
use crate::circuit::terms::Sum;
use crate::circuit::terms::table::{self, CaseTable, Variable};
use crate::number::Amount;

/// The most cells of a table for all addends that share variables.
const MAX_BLOCK_CELLS: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Enters,
    Leaves,
}

impl Change {
    #[inline]
    fn apply(self, total: &mut Amount, amount: &Amount) {
        if self == Self::Enters { total.add(amount) } else { total.add(&amount.negated()) }
    }
}

/// Moves `range` to `target`, and tells of each row that enters or leaves it.
#[inline]
pub fn slide(range: &mut Range<usize>, target: Range<usize>, mut tell: impl FnMut(usize, Change)) {
    let old = std::mem::replace(range, target.clone());
    for (from, to, change) in [(&target, &old, Change::Enters), (&old, &target, Change::Leaves)] {
        let outside = (from.start..from.end.min(to.start)).chain(from.start.max(to.end)..from.end);
        outside.for_each(|row| tell(row, change));
    }
}

/// A sum of known amounts. As in the server, it has the decimal places of those that are in it now.
pub struct KnownSum {
    total: Amount,
    /// How many of them have each number of places, ascending.
    scales: Vec<(u16, usize)>,
}

impl KnownSum {
    pub const EMPTY: Self = Self { total: Amount::ZERO, scales: Vec::new() };

    #[inline]
    pub fn change(&mut self, amount: &Amount, change: Change) {
        change.apply(&mut self.total, amount);
        let scale = amount.places();
        match self.scales.binary_search_by_key(&scale, |entry| entry.0) {
            Err(place) => self.scales.insert(place, (scale, 1)),
            Ok(place) if change == Change::Enters => self.scales[place].1 += 1,
            Ok(place) if self.scales[place].1 > 1 => self.scales[place].1 -= 1,
            Ok(place) => _ = self.scales.remove(place),
        }
    }

    #[inline]
    pub fn total(&self) -> Amount {
        self.total.rescaled(self.scales.last().map_or(0, |entry| entry.0))
    }
}

struct OpenRow {
    constant: Amount,
    /// Each with the number of its block.
    tables: Vec<(usize, Vec<Amount>)>,
}

/// The least and the greatest sum of some rows' tables.
///
/// The tables are added up by *blocks* of variables. The sum's extremes are at most those of its blocks, added. Where no two
/// blocks share a variable, each can take its own extreme, so they are attained.
pub struct OpenSum {
    rows: Vec<OpenRow>,
    /// For each block, the sum of its tables, and the least and the greatest of those cells.
    blocks: Vec<(Vec<Amount>, [Amount; 2])>,
    pub ends: [Amount; 2],
    pub are_attained: bool,
    /// The most decimal places of any row.
    pub scale: u16,
}

impl OpenSum {
    /// An empty sum, which these `rows` may enter without their parts. `world` is written in.
    pub fn new<H: Host>(rows: &[Sum<H>], world: &mut [u32]) -> Self {
        let addends = || rows.iter().flat_map(|row| &row.addends);
        let components = table::components(addends().map(|addend| &addend.variables[..]), H::WATCH);
        let amounts = addends().flat_map(|addend| &addend.cells).chain(rows.iter().map(|row| &row.constant));
        let mut sum = Self {
            rows: Vec::new(),
            blocks: Vec::new(),
            ends: [Amount::ZERO; 2],
            are_attained: true,
            scale: amounts.map(Amount::places).max().unwrap_or(0),
        };
        let mut numbers: HashMap<&[Variable], usize> = HashMap::new();
        for row in rows {
            H::WATCH.check();
            let mut tables = Vec::new();
            for addend in &row.addends {
                let mut variables = components.of(addend.variables[0]);
                if variables.len() > 1 && table::combinations(variables) > MAX_BLOCK_CELLS {
                    variables = &addend.variables;
                    sum.are_attained = false;
                }
                let block = *numbers.entry(variables).or_insert_with(|| {
                    sum.blocks.push((vec![Amount::ZERO; table::combinations(variables)], [Amount::ZERO; 2]));
                    sum.blocks.len() - 1
                });
                let widened = CaseTable::new(variables.to_vec(), world, |world| addend.get(world).clone());
                tables.push((block, widened.cells));
            }
            sum.rows.push(OpenRow { constant: row.constant.clone(), tables });
        }
        sum
    }

    pub fn change(&mut self, row: usize, change: Change) {
        let OpenRow { constant, tables } = &self.rows[row];
        self.ends.iter_mut().for_each(|end| change.apply(end, constant));
        for (block, cells) in tables {
            let (totals, ends) = &mut self.blocks[*block];
            totals.iter_mut().zip(cells).for_each(|(total, cell)| change.apply(total, cell));
            let least = totals.iter().min_by(|one, other| one.compare(other));
            let most = totals.iter().max_by(|one, other| one.compare(other));
            for ((all, own), new) in self.ends.iter_mut().zip(ends).zip(least.into_iter().chain(most)) {
                all.add(&own.negated());
                all.add(new);
                *own = new.clone();
            }
        }
    }
}
