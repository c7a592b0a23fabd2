//! The one repair that `cqa_repair`, `cqa_dropped` and mode `repaired` all speak of.
//!
//! It is built greedily: by rank, and among equal ranks by the relation's name, its primary key and the
//! row's own bytes. So it depends neither on where rows are stored, nor on which relation is asked for,
//! nor on which other conflicts are known.

use std::cell::RefCell;

use crate::conflicts::ConflictDetector;
use crate::pg::base::watch;
use crate::pg::datum::rows::Rows;
use crate::pg::datum::sort::{self, SortKey};
use crate::pg::{Column, Relation, RowBuffer, Type};
use crate::repair::{Decider, RowId};

/// For each row that `detector` has numbered, whether the repair keeps it. `decider` is the detector's,
/// and the scope is one for whole rows.
pub fn kept_rows(detector: &ConflictDetector, decider: &Decider) -> Vec<bool> {
    let relations: RefCell<Vec<Tied>> = RefCell::default();
    detector.visit_rows(
        |row| decider.settled(row).is_none(),
        |read, columns| {
            relations.borrow_mut().push(Tied::new(&read.relation, columns));
            relations.borrow().len() - 1
        },
        |&number, id, row| {
            let Tied { contents, rows, .. } = &mut relations.borrow_mut()[number];
            rows.push((contents.push(row), id));
        },
    );
    let mut relations = relations.into_inner();
    relations.sort_by(|a, b| a.name.cmp(&b.name));
    decider.repair(&relations.into_iter().flat_map(|tied| tied.in_order(detector)).collect::<Vec<_>>())
}

/// One relation's rows that some repairs keep and others drop.
struct Tied {
    name: String,
    types: Vec<Type>,
    primary_key: Vec<SortKey>,
    contents: Rows,
    /// Each with its position in `contents`.
    rows: Vec<(u32, RowId)>,
}

impl Tied {
    /// `columns` are those that the caller may read. The order of a key that it may not read is secret too.
    fn new(relation: &Relation, columns: &[Column]) -> Self {
        let key = |name: String| {
            let position = columns.iter().position(|column| column.name == name)?;
            SortKey::ascending(position, columns[position].ty)
        };
        let types: Vec<Type> = columns.iter().map(|column| column.ty).collect();
        Self {
            name: relation.sql.clone(),
            primary_key: relation.primary_key().into_iter().map_while(key).collect(),
            contents: Rows::new(&types),
            types,
            rows: Vec::new(),
        }
    }

    /// The rows, winners first. Identical ones go by their places, so that every statement picks the same.
    fn in_order(mut self, detector: &ConflictDetector) -> Vec<RowId> {
        self.rows.sort_unstable_by_key(|&(position, id)| {
            watch::check();
            (self.contents.bytes(position), detector.place_of(id))
        });
        let (mut order, mut buffer): (Vec<u32>, _) =
            ((0..self.rows.len() as u32).collect(), RowBuffer::default());
        sort::sort(&mut order, &self.types, &self.primary_key, |item, put| {
            put(self.contents.get(self.rows[item as usize].0, &mut buffer))
        });
        order.into_iter().map(|item| self.rows[item as usize].1).collect()
    }
}
