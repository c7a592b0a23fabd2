//! The one repair that `cqa_repair`, `cqa_dropped` and mode `repaired` all speak of.
//!
//! It is built greedily: by rank, and among equal ranks by the relation's name, its primary key and the
//! row's own bytes. So it depends neither on where rows are stored, nor on which relation is asked for,
//! nor on which other conflicts are known.

use std::ops::Range;

use crate::conflicts::{ConflictDetector, WATCH};
use crate::pg::base::bytes::Blobs;
use crate::pg::base::watch;
use crate::pg::datum::keys::RowSet;
use crate::pg::datum::rows::Rows;
use crate::pg::datum::sort::{self, Direction};
use crate::pg::{Column, Type};
use crate::query::rule::RuleTerm;
use crate::repair::{Decider, RowId};
use crate::scope::Read;

/// How many of a row's bytes are held at first. Few rows that differ agree so far.
const FIRST_BYTES: usize = 256;

/// For each row that `detector` has numbered, whether the repair keeps it. `decider` is the detector's,
/// and the scope is one for whole rows.
pub fn kept_rows(detector: &ConflictDetector, decider: &Decider) -> Vec<bool> {
    let mut relations = detector.by_relation(|row| decider.settled(row).is_none());
    relations.sort_by_key(|(read, _)| &read.relation.sql);
    let mut order = Vec::new();
    for (read, rows) in relations {
        let mut ordering = Ordering { detector, read, ties: vec![0..rows.len(); 1], rows };
        ordering.by_primary_key();
        ordering.by_contents();
        order.extend(ordering.by_places());
    }
    decider.repair(&order)
}

/// One relation's rows that some repairs keep and others drop, on their way to the order in which they win. Each
/// step reads only the rows that the steps before it have left tied.
struct Ordering<'a> {
    detector: &'a ConflictDetector,
    read: &'a Read,
    rows: Vec<RowId>,
    /// The stretches of `rows` whose order is still open.
    ties: Vec<Range<usize>>,
}

impl Ordering<'_> {
    /// For each tied row, by its number, what `keep` makes of these columns of it.
    fn read_tied(&self, columns: &[Column], mut keep: impl FnMut(crate::pg::Row) -> u32) -> Vec<u32> {
        let mut is_tied = vec![false; self.detector.rows()];
        for row in self.ties.iter().flat_map(|tie| &self.rows[tie.clone()]) {
            is_tied[row.index()] = true;
        }
        let terms: Vec<RuleTerm> =
            columns.iter().map(|column| RuleTerm::column((0, column.name.clone()))).collect();
        let mut kept = vec![0; is_tied.len()];
        self.detector.visit(
            (self.read, None),
            &terms,
            |id| is_tied[id.index()],
            |id, row| kept[id.index()] = keep(row),
        );
        kept
    }

    /// Sorts each tie by `key`, and leaves the rows with equal keys tied.
    fn refine<K: Ord>(&mut self, key: impl Fn(RowId) -> K) {
        for tie in std::mem::take(&mut self.ties) {
            WATCH.sort_by_key(&mut self.rows[tie.clone()], |&row| key(row));
            let mut start = tie.start;
            for equal in self.rows[tie].chunk_by(|&one, &other| key(one) == key(other)) {
                if equal.len() > 1 {
                    self.ties.push(start..start + equal.len());
                }
                start += equal.len();
            }
        }
    }

    fn by_primary_key(&mut self) {
        let columns = self.read.deciding_key();
        if columns.is_empty() {
            return;
        }
        let types: Vec<Type> = columns.iter().map(|column| column.ty).collect();
        let mut keys = RowSet::by_equality(&types);
        let numbers = self.read_tied(&columns, |row| keys.intern(row).0);
        let places =
            sort::places(&keys, &Vec::from_iter(types.iter().map(|&ty| (ty, Direction::LOWEST_FIRST))));
        self.refine(|row| places[numbers[row.index()] as usize]);
    }

    /// Compares the rows' bytes a window at a time, so that wide rows need not fit into memory together.
    fn by_contents(&mut self) {
        if self.ties.is_empty() {
            return;
        }
        let names = self.read.readable_columns();
        let columns: Vec<Column> =
            self.read.relation.columns().filter(|column| names.contains(&column.name)).cloned().collect();
        let codec = Rows::new(&Vec::from_iter(columns.iter().map(|column| column.ty)));
        let mut window = 0..FIRST_BYTES;
        while !self.ties.is_empty() {
            let mut parts = Blobs::default();
            let mut bytes = Vec::new();
            let mut is_cut = false;
            let positions = self.read_tied(&columns, |row| {
                bytes.clear();
                codec.encode(row, &mut bytes);
                is_cut |= bytes.len() > window.end;
                parts.push_with(|out| {
                    out.extend(&bytes[window.start.min(bytes.len())..window.end.min(bytes.len())])
                })
            });
            self.refine(|row| parts.get(positions[row.index()]));
            if !is_cut {
                return;
            }
            drop(parts);
            let tied: usize = self.ties.iter().map(Range::len).sum();
            let width = (watch::headroom() / 8 / tied.max(1)).max(FIRST_BYTES);
            window = window.end..window.end.saturating_add(width);
        }
    }

    /// The rows, winners first. Identical ones go by their places, so that every statement picks the same.
    fn by_places(mut self) -> Vec<RowId> {
        let detector = self.detector;
        self.refine(|row| detector.place_of(row));
        self.rows
    }
}
