//! The quick way to the greatest sum, or ratio of two sums, whose tables fall into small blocks that share no variable. Each
//! block then takes its own best cell.

use std::convert::Infallible;

use hashbrown::HashMap;
use num_bigint::BigInt;
use num_traits::ToPrimitive;

use crate::circuit::terms::table::{self, Assignment, CaseTable, Components, Variable};
use crate::number::{Fraction, fraction};
use crate::repair::Watch;

const MAX_BLOCK_CELLS: usize = 64;

/// While all weights together stay below this, no product of two sums overflows.
const MAX_SIZE: u64 = 1 << 62;

/// Two sums, a top and a bottom.
pub struct Separate {
    components: Components,
    /// Each block's first variable, and what each of its cells adds to both sums.
    blocks: Vec<(Variable, Vec<[i64; 2]>)>,
    constant: [i64; 2],
}

impl Separate {
    /// `world` is written in.
    pub fn new(sums: [&[CaseTable<BigInt>]; 2], world: &mut [u32], watch: Watch) -> Option<Self> {
        let components =
            table::components(sums.into_iter().flatten().map(|table| &table.variables[..]), watch);
        let mut places: HashMap<Variable, usize> = HashMap::new();
        let mut blocks: Vec<(Variable, Vec<[i64; 2]>)> = Vec::new();
        let (mut constant, mut size) = ([0; 2], 0u64);
        let mut small = |weight: &BigInt| {
            let weight = weight.to_i64()?;
            size = size.checked_add(weight.unsigned_abs()).filter(|&size| size < MAX_SIZE)?;
            Some(weight)
        };
        for (side, tables) in sums.into_iter().enumerate() {
            for table in tables {
                let Some(&first) = table.variables.first() else {
                    constant[side] += small(&table.cells[0])?;
                    continue;
                };
                let variables = components.of(first);
                let cells = table::combinations(variables);
                (variables.len() == 1 || cells <= MAX_BLOCK_CELLS).then_some(())?;
                let place = *places.entry(variables[0]).or_insert_with(|| {
                    blocks.push((first, vec![[0; 2]; cells]));
                    blocks.len() - 1
                });
                for (number, cell) in blocks[place].1.iter_mut().enumerate() {
                    table::assign(world, table::combination(variables, number));
                    cell[side] += small(table.get(world))?;
                }
            }
        }
        Some(Self { components, blocks, constant })
    }

    /// Both sums where the top times one factor plus the bottom times another is greatest, and each block's cell there.
    fn best(&self, factors: [i64; 2]) -> ([i64; 2], Vec<usize>) {
        let worth = |cell: &[i64; 2]| {
            i128::from(cell[0]) * i128::from(factors[0]) + i128::from(cell[1]) * i128::from(factors[1])
        };
        let mut sums = self.constant;
        let mut chosen = Vec::with_capacity(self.blocks.len());
        for (_, cells) in &self.blocks {
            let (number, cell) =
                cells.iter().enumerate().rev().max_by_key(|cell| worth(cell.1)).expect("a block has a cell");
            sums = [sums[0] + cell[0], sums[1] + cell[1]];
            chosen.push(number);
        }
        (sums, chosen)
    }

    fn values(&self, chosen: Vec<usize>) -> Assignment {
        let blocks = self.blocks.iter().zip(chosen);
        blocks.flat_map(|(block, number)| table::combination(self.components.of(block.0), number)).collect()
    }

    pub fn greatest_top(&self) -> (BigInt, Assignment) {
        let (sums, chosen) = self.best([1, 0]);
        (sums[0].into(), self.values(chosen))
    }

    /// `None` unless the bottom is positive in every repair.
    pub fn greatest_ratio(&self) -> Option<(Fraction, Assignment)> {
        let ratio =
            |(sums, chosen): ([i64; 2], _)| (Fraction::new_raw(sums[0].into(), sums[1].into()), chosen);
        let first = Some(self.best([0, -1])).filter(|least| least.0[1] > 0)?;
        let Ok((best, chosen)) = fraction::greatest_ratio::<_, Infallible>(ratio(first), |best| {
            let [top, bottom] =
                [best.numer(), best.denom()].map(|sum| sum.to_i64().expect("it is one of the sums"));
            Ok(Some(ratio(self.best([bottom, -top]))))
        });
        Some((best, self.values(chosen)))
    }
}
