//! The vote, as docs/corrections.md defines it.
//!
//! A cell's tally is a sum over groups. A value with more than half of the sum has more than half in one of the groups,
//! so only the groups' leaders are candidates.

use std::collections::BTreeMap;

use hashbrown::HashMap;

use super::ballots::{Ballots, Coded, NONE};
use crate::conflicts::WATCH;
use crate::pg::base::bytes::Interner;
use crate::pg::base::watch;

/// The fewest votes with which a value wins.
const MIN_VOTES: f64 = 2.0;

/// A left side. Columns go by their positions in `Ballots::columns`.
pub struct LeftSide {
    /// Ascending.
    pub columns: Vec<usize>,
    /// Each column on its right, with the names of the constraints that put it there.
    pub right: BTreeMap<usize, Vec<String>>,
}

/// A cell that is outvoted.
#[derive(Clone, Copy)]
pub struct Cell {
    pub row: u32,
    pub column: usize,
    /// How the winner is to be written.
    pub spelling: u32,
    pub votes: f64,
    pub total: f64,
    /// A position in the lists of constraints' names.
    pub constraints: usize,
}

/// The rows in turn, with a look for cancels now and then.
fn each_row(ballots: &Ballots) -> impl Iterator<Item = usize> {
    (0..ballots.rows()).inspect(|row| {
        if row % 1024 == 0 {
            watch::check();
        }
    })
}

/// The rows that share a left side, with no NULL in it.
struct Groups<'a> {
    side: &'a LeftSide,
    numbers: Numbers<'a>,
    count: usize,
    /// By row, whether its left side is the likelier error; empty where none can be.
    is_stray: Vec<bool>,
}

enum Numbers<'a> {
    /// The values of the only column.
    Values(&'a Coded),
    Listed(Vec<u32>),
}

impl<'a> Groups<'a> {
    fn new(ballots: &'a Ballots, side: &'a LeftSide) -> Self {
        let columns: Vec<&Coded> = side.columns.iter().map(|&column| &ballots.columns[column]).collect();
        if let [only] = columns[..] {
            return Self {
                side,
                numbers: Numbers::Values(only),
                count: only.value_count(),
                is_stray: Vec::new(),
            };
        }
        let (mut known, mut bytes) = (Interner::default(), Vec::new());
        let number = |row| {
            if columns.iter().any(|column| column.spellings[row] == NONE) {
                return NONE;
            }
            bytes.clear();
            bytes.extend(columns.iter().flat_map(|column| column.value(row).to_le_bytes()));
            known.intern(&bytes).0
        };
        let mut numbers = Vec::with_capacity(ballots.rows());
        numbers.extend(each_row(ballots).map(number));
        Self { side, numbers: Numbers::Listed(numbers), count: known.blobs().count(), is_stray: Vec::new() }
    }

    /// A row's group, if it has one.
    #[inline]
    fn of(&self, row: usize) -> Option<u32> {
        let number = match &self.numbers {
            Numbers::Values(column) => column.value(row),
            Numbers::Listed(numbers) => numbers[row],
        };
        (number != NONE).then_some(number)
    }

    /// The same, unless the row is a stray.
    #[inline]
    fn correcting(&self, row: usize) -> Option<u32> {
        self.of(row).filter(|_| self.is_stray.get(row) != Some(&true))
    }

    fn find_strays(&mut self, ballots: &Ballots, min_share: f64) {
        let width = self.side.right.len();
        if width < 2 {
            return;
        }
        let mut outvoted = vec![0u16; ballots.rows()];
        for column in self.side.right.keys().map(|&column| &ballots.columns[column]) {
            let tally = Tally::new(ballots, self, column);
            for row in each_row(ballots) {
                let (Some(group), value) = (self.of(row), column.value(row)) else { continue };
                let Standing { leader, votes, total } = tally.standings[group as usize];
                outvoted[row] += u16::from(value != leader && value != NONE && wins(votes, total, min_share));
            }
        }
        self.is_stray = outvoted.iter().map(|&count| 2 * usize::from(count) > width).collect();
    }
}

/// The quotient is rounded as `min_share` was, so 7 of 10 is not more than 0.7.
#[inline]
fn wins(votes: f64, total: f64, min_share: f64) -> bool {
    votes >= MIN_VOTES && votes / total > min_share
}

/// How one group votes on one column.
#[derive(Clone, Copy)]
struct Standing {
    /// A value with the most votes.
    leader: u32,
    votes: f64,
    total: f64,
}

/// How all groups of a left side vote on one column.
struct Tally<'a> {
    groups: &'a Groups<'a>,
    standings: Vec<Standing>,
    /// The votes of the values that do not lead, by group and value.
    others: HashMap<(u32, u32), f64>,
}

impl<'a> Tally<'a> {
    fn new(ballots: &Ballots, groups: &'a Groups<'a>, column: &Coded) -> Self {
        let mut standings = vec![Standing { leader: NONE, votes: 0.0, total: 0.0 }; groups.count];
        let mut others: HashMap<(u32, u32), f64> = HashMap::new();
        for row in each_row(ballots) {
            let (Some(group), value) = (groups.of(row), column.value(row)) else { continue };
            if value == NONE {
                continue;
            }
            let (standing, weight) = (&mut standings[group as usize], ballots.weight(row));
            standing.total += weight;
            if standing.leader == value || standing.leader == NONE {
                standing.leader = value;
                standing.votes += weight;
                continue;
            }
            let votes = others.remove(&(group, value)).unwrap_or(0.0) + weight;
            if votes > standing.votes {
                others.insert((group, standing.leader), standing.votes);
                standing.leader = value;
                standing.votes = votes;
            } else {
                others.insert((group, value), votes);
            }
        }
        Self { groups, standings, others }
    }

    fn votes_for(&self, group: u32, value: u32) -> f64 {
        let standing = &self.standings[group as usize];
        if standing.leader == value {
            standing.votes
        } else {
            self.others.get(&(group, value)).copied().unwrap_or(0.0)
        }
    }
}

/// The cells of the `settable` columns that are outvoted, by row and column; and the lists of names that they refer to.
pub fn count(
    ballots: &Ballots,
    sides: &[LeftSide],
    settable: impl Iterator<Item = usize>,
    min_share: f64,
) -> (Vec<Cell>, Vec<Vec<String>>) {
    let mut all_groups: Vec<Groups> = sides.iter().map(|side| Groups::new(ballots, side)).collect();
    all_groups.iter_mut().for_each(|groups| groups.find_strays(ballots, min_share));
    let (mut cells, mut names) = (Vec::new(), Vec::new());
    for column in settable {
        let deciding: Vec<&Groups> =
            all_groups.iter().filter(|groups| groups.side.right.contains_key(&column)).collect();
        if deciding.is_empty() {
            continue;
        }
        let mut found = outvoted(ballots, &deciding, column, min_share);
        name_constraints(&mut found, &deciding, &mut names);
        if ballots.columns[column].has_variants() {
            choose_spellings(&mut found, ballots, &deciding, &ballots.columns[column]);
        }
        cells.append(&mut found);
    }
    WATCH.sort_by_key(&mut cells, |cell| (cell.row, cell.column));
    (cells, names)
}

/// The outvoted cells of one column, each with the winning value for a spelling.
fn outvoted(ballots: &Ballots, deciding: &[&Groups], position: usize, min_share: f64) -> Vec<Cell> {
    let column = &ballots.columns[position];
    let tallies: Vec<Tally> = deciding.iter().map(|groups| Tally::new(ballots, groups, column)).collect();
    let mut cells = Vec::new();
    for row in each_row(ballots).filter(|&row| ballots.is_open[row]) {
        let own = column.value(row);
        let parts = || tallies.iter().filter_map(|tally| Some((tally, tally.groups.correcting(row)?)));
        let standings = || parts().map(|(tally, group)| &tally.standings[group as usize]);
        let winner = |rival: u32| {
            let votes: f64 = parts().map(|(tally, group)| tally.votes_for(group, rival)).sum();
            let total: f64 = standings().map(|standing| standing.total).sum();
            let cell =
                Cell { row: row as u32, column: position, spelling: rival, votes, total, constraints: 0 };
            wins(votes, total, min_share).then_some(cell)
        };
        let mut rivals =
            standings().map(|standing| standing.leader).filter(|&leader| leader != own && leader != NONE);
        if let Some(cell) = rivals.find_map(winner) {
            cells.push(cell);
        }
    }
    cells
}

/// Gives each cell the constraints whose groups made its tally.
fn name_constraints(cells: &mut [Cell], deciding: &[&Groups], names: &mut Vec<Vec<String>>) {
    let mut known: HashMap<Vec<bool>, usize> = HashMap::new();
    for cell in cells {
        watch::check();
        let has_part = deciding.iter().map(|groups| groups.correcting(cell.row as usize).is_some()).collect();
        cell.constraints = *known.entry(has_part).or_insert_with_key(|has_part| {
            let sides = deciding.iter().zip(has_part).filter(|(_, has_part)| **has_part);
            let mut list: Vec<String> =
                sides.flat_map(|(groups, _)| groups.side.right[&cell.column].clone()).collect();
            list.sort_unstable();
            names.push(list);
            names.len() - 1
        });
    }
}

/// Turns each cell's winning value into the spelling that most of its voters have, or of several the first in print.
fn choose_spellings(cells: &mut [Cell], ballots: &Ballots, deciding: &[&Groups], column: &Coded) {
    // A left side, a group and a value.
    let voters = |row: u32, value: u32| {
        (0..deciding.len())
            .filter_map(move |side| Some((side, deciding[side].correcting(row as usize)?, value)))
    };
    let needed = cells.iter().flat_map(|cell| voters(cell.row, cell.spelling));
    let mut counts: HashMap<(usize, u32, u32), HashMap<u32, usize>> =
        needed.map(|key| (key, HashMap::new())).collect();
    for row in each_row(ballots) {
        for (side, groups) in deciding.iter().enumerate() {
            if let Some(counts) =
                groups.of(row).and_then(|group| counts.get_mut(&(side, group, column.value(row))))
            {
                *counts.entry(column.spellings[row]).or_default() += 1;
            }
        }
    }
    let mut chosen: HashMap<Vec<(usize, u32, u32)>, u32> = HashMap::new();
    for cell in cells {
        watch::check();
        cell.spelling = *chosen.entry(voters(cell.row, cell.spelling).collect()).or_insert_with_key(|keys| {
            let mut sums: HashMap<u32, usize> = HashMap::new();
            for (&spelling, count) in keys.iter().flat_map(|key| &counts[key]) {
                *sums.entry(spelling).or_default() += count;
            }
            let most = sums.values().max().copied();
            let commonest =
                sums.into_iter().filter(|&(_, count)| Some(count) == most).map(|(spelling, _)| spelling);
            commonest.min_by_key(|&spelling| (column.print(spelling), spelling)).expect("a winner has voters")
        });
    }
}
