//! Many small sets, written as a few products.
//!
//! Joins and denials give conflicts and witnesses in blocks: each of these rows with each of those. Pair
//! by pair, the solver would have to learn everything about one row anew for the next. As a product, a
//! block is one clause over "one of these" and "one of those".

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::solver::{Lit, Solver};
use crate::repair::Watch;
use crate::repair::collections::Lists;

/// Longer sets are left as they are.
const WIDTH: usize = 4;

/// A product of up to [`WIDTH`] factors, ascending and padded with `NONE`.
type ShortProduct = [u32; WIDTH];
const NONE: u32 = u32::MAX;

/// Forbids each set of literals to be true together. Tells `excluded` of literals that this rules out,
/// each time with others that do so when they are all true.
pub fn forbid(
    solver: &mut Solver,
    sets: &Lists<Lit>,
    mut excluded: impl FnMut(&[Lit], &mut dyn Iterator<Item = Lit>),
) {
    let Products { factors, products, .. } = Products::new(sets, solver.watch);
    let mut nones = vec![None; factors.len()];
    let mut clause = Vec::new();
    for product in products.iter() {
        clause.clear();
        for &factor in product {
            let dropped = || factors[factor as usize].iter().map(|&lit| !lit).collect::<Vec<_>>();
            clause.push(*nones[factor as usize].get_or_insert_with(|| solver.and(&dropped())));
        }
        solver.add(&clause);
        for (at, &factor) in product.iter().enumerate() {
            let mut rest = clause[..at].iter().chain(&clause[at + 1..]).map(|&none| !none);
            excluded(&factors[factor as usize], &mut rest);
        }
    }
}

/// A product stands for all the sets that take one literal from each of its factors.
#[derive(Default)]
struct Products {
    /// Distinct, each in ascending order.
    factors: Lists<Lit>,
    /// Positions in `factors`.
    products: Lists<u32>,
    /// Each factor's hash and position.
    known: HashTable<(u64, u32)>,
    hasher: RandomState,
}

impl Products {
    /// Products that stand for exactly these sets.
    fn new(sets: &Lists<Lit>, watch: Watch) -> Self {
        let mut this = Self::default();
        let mut shorts = Vec::new();
        let mut set = Vec::new();
        for lits in sets.iter() {
            set.clear();
            set.extend(lits.iter().inspect(|_| watch.check()).map(|&lit| this.factor(&[lit])));
            watch.sort_by_key(&mut set, |&factor| factor);
            set.dedup();
            if (2..=WIDTH).contains(&set.len()) {
                shorts.push(std::array::from_fn(|at| set.get(at).copied().unwrap_or(NONE)));
            } else {
                this.products.push(set.iter().copied());
            }
        }
        for _ in 0..WIDTH {
            let before = shorts.len();
            shorts = this.merge(&shorts, watch);
            if shorts.len() == before {
                break;
            }
        }
        for short in shorts {
            this.products.push(short.into_iter().filter(|&factor| factor != NONE));
        }
        this
    }

    fn factor(&mut self, lits: &[Lit]) -> u32 {
        let hash = self.hasher.hash_one(lits);
        let entry = self.known.entry(hash, |known| self.factors[known.1 as usize] == *lits, |known| known.0);
        let entry = entry.or_insert_with(|| {
            self.factors.push(lits.iter().copied());
            (hash, self.factors.len() as u32 - 1)
        });
        entry.get().1
    }

    /// Unites products that differ in one factor only, the largest such family first.
    fn merge(&mut self, shorts: &[ShortProduct], watch: Watch) -> Vec<ShortProduct> {
        let replaced = |mut short: ShortProduct, slot: usize, factor: u32| {
            short[slot] = factor;
            short.sort_unstable();
            short
        };
        let mut members = Vec::new();
        for (at, &short) in shorts.iter().enumerate() {
            watch.check();
            let slots = (0..WIDTH).filter(|&slot| short[slot] != NONE);
            members.extend(slots.map(|slot| (replaced(short, slot, NONE), at, short[slot])));
        }
        watch.sort_by_key(&mut members, |member| member.0);
        let families: Vec<_> =
            members.chunk_by(|a, b| a.0 == b.0).filter(|family| family.len() > 1).collect();
        let mut queue: BinaryHeap<_> =
            families.iter().enumerate().map(|(at, f)| (f.len(), Reverse(at))).collect();
        let mut taken = vec![false; shorts.len()];
        let mut merged = Vec::new();
        while let Some((size, Reverse(family))) = queue.pop() {
            watch.check();
            let free: Vec<_> = families[family].iter().filter(|member| !taken[member.1]).collect();
            if free.len() < size {
                queue.extend(Some((free.len(), Reverse(family))).filter(|entry| entry.0 > 1));
                continue;
            }
            let mut lits = Vec::new();
            for &&(_, at, factor) in &free {
                taken[at] = true;
                lits.extend(&self.factors[factor as usize]);
            }
            watch.sort_by_key(&mut lits, |&lit| lit);
            lits.dedup();
            merged.push(replaced(free[0].0, WIDTH - 1, self.factor(&lits)));
        }
        merged.extend(shorts.iter().zip(taken).filter(|short| !short.1).map(|short| *short.0));
        merged
    }
}
