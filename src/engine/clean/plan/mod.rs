//! A plan: which rows go, which get which values, and what stands in the way. Making one changes nothing.
//!
//! It starts from some losers with their winners, or from new values for some rows. Each table that this reaches is
//! then visited, until nothing is added: its rows follow their parents (`moves`), are tested against its constraints,
//! and with `cascade` are merged where they collide (`collisions`). Then the `children` are found of those that go
//! or whose keys change. A row that is to go is never taken back, so the visits end.

mod checks;
mod children;
mod collisions;
mod detours;
mod moves;
pub mod rows;
pub mod steps;
mod trials;
pub mod winner_order;

use std::rc::Rc;

use children::Link;
use hashbrown::{HashMap, HashSet};
use rows::{Cause, Cell, PlannedRow, RowRef, TablePlan};
use winner_order::Standings;

use super::Outcome;
use super::guard::{Locking, Trusted};
use super::queries::{Reading, RowAddress};
use super::schema::foreign_keys::{self, ForeignKey};
use super::schema::table::{ChangedTable, partition_root};
use crate::catalog::Constraint;
use crate::pg::base::watch;
use crate::pg::{Error, Oid, OwnedValue, Relation, catching};

/// A table's first visits read it whole. Later ones come from a few rows each, deep in a tree.
const VISITS_WITHOUT_INDEXES: usize = 3;

/// How a call is to work.
#[derive(Clone)]
pub struct Manner<'a> {
    pub locking: Locking<'a>,
    pub cascade: bool,
    pub trusted: Trusted,
}

/// Something that stops a plan, or that the caller should know.
pub struct Finding {
    pub relation: Oid,
    /// The constraint or right that it is about.
    pub subject: String,
    /// How many rows it concerns.
    pub count: usize,
    pub words: Error,
}

impl Finding {
    /// Adds it to a list, in place of any about the same thing.
    pub fn add_to(self, known: &mut Vec<Self>) {
        match known
            .iter_mut()
            .find(|other| (other.relation, &other.subject) == (self.relation, &self.subject))
        {
            Some(other) => *other = self,
            None => known.push(self),
        }
    }
}

pub struct Plan<'a> {
    pub manner: Manner<'a>,
    pub tables: Vec<TablePlan>,
    /// The constraint that the amended rows must come to satisfy.
    pub settling: Option<Rc<Constraint>>,
    /// The standing of colliding rows, if it is to be noted, or was in an earlier plan.
    pub standings: Option<Standings>,
    /// Whether other batches may yet merge further parents of its rows. A row whose check is open until then counts as busy.
    pub is_partial: bool,
    /// Whether there was such a row.
    pub has_open_checks: bool,
    links: Vec<Link>,
    table_of_leaf: HashMap<Oid, usize>,
    /// The tables that are still to be visited.
    pending: Vec<usize>,
    edges: Option<Vec<[Oid; 2]>>,
}

impl<'a> Plan<'a> {
    pub fn new(manner: Manner<'a>) -> Self {
        Self {
            manner,
            tables: Vec::new(),
            settling: None,
            standings: None,
            is_partial: false,
            has_open_checks: false,
            links: Vec::new(),
            table_of_leaf: HashMap::new(),
            pending: Vec::new(),
            edges: None,
        }
    }

    pub fn is_preview(&self) -> bool {
        matches!(self.manner.locking, Locking::None)
    }

    /// The position of the plan for a table's rows, which all partitions of one table share.
    pub fn table(&mut self, table: &ChangedTable) -> usize {
        let root = partition_root(table.relation.oid);
        if let Some(known) = self.tables.iter().position(|known| known.whole.relation.oid == root) {
            return known;
        }
        let is_root = root == table.relation.oid;
        let whole = if is_root { table.clone() } else { ChangedTable::new(Relation::open(root)) };
        let position = self.tables.len();
        let (mut incoming, mut outgoing) = (Vec::new(), Vec::new());
        for key in ForeignKey::touching(&whole) {
            let number = self.links.iter().position(|link| link.key.is(&key)).unwrap_or_else(|| {
                self.links.push(Link::new(key));
                self.links.len() - 1
            });
            let key = &self.links[number].key;
            incoming.extend(key.parent.overlaps(&whole.leaves).then_some(number));
            outgoing.extend(key.binds_any(&whole.leaves).then_some(number));
        }
        let referenced =
            incoming.iter().flat_map(|&link| &self.links[link].key.columns).map(|pair| &pair.parent);
        let referring =
            outgoing.iter().flat_map(|&link| &self.links[link].key.columns).map(|pair| &pair.child);
        let key_columns = Vec::from_iter(referenced.chain(referring).map(|column| column.name.as_str()));
        self.table_of_leaf.extend(whole.leaves.iter().map(|&leaf| (leaf, position)));
        self.tables.push(TablePlan::new(table.clone(), whole, &key_columns, incoming, outgoing));
        position
    }

    /// The keys that refer to rows of a table.
    pub fn keys_to(&mut self, table: &ChangedTable) -> Vec<Rc<ForeignKey>> {
        let position = self.table(table);
        let keys = self.tables[position].incoming.iter().map(|&link| self.links[link].key.clone());
        keys.filter(|key| key.parent.overlaps(&table.leaves)).collect()
    }

    /// The row at an address. `seed` says which of the caller's items has led to it.
    pub fn row(&mut self, address: RowAddress, seed: u32) -> RowRef {
        let table = match self.table_of_leaf.get(&address.0) {
            Some(&table) => table,
            None => self.table(&ChangedTable::new(Relation::open(address.0))),
        };
        RowRef { table: table as u32, row: self.tables[table].add(address, seed) }
    }

    pub fn get(&self, row: RowRef) -> &PlannedRow {
        &self.tables[row.table as usize].rows[row.row as usize]
    }

    pub fn get_mut(&mut self, row: RowRef) -> &mut PlannedRow {
        &mut self.tables[row.table as usize].rows[row.row as usize]
    }

    /// Every row that the plan knows.
    pub fn all_rows(&self) -> impl Iterator<Item = (RowRef, &PlannedRow)> {
        self.tables.iter().zip(0..).flat_map(|(plan, table)| {
            plan.rows.iter().zip(0..).map(move |(planned, row)| (RowRef { table, row }, planned))
        })
    }

    /// Has a row deleted. Its children go to its winner if it `hands_over`.
    pub fn delete(&mut self, row: RowRef, winner: Option<RowRef>, hands_over: bool) {
        let planned = self.get_mut(row);
        (planned.is_deleted, planned.outcome) = (true, Some(Outcome::Deleted));
        self.displace(row, winner, hands_over);
    }

    /// Notes the winner of a row, and whether that gets its children.
    pub fn displace(&mut self, row: RowRef, winner: Option<RowRef>, hands_over: bool) {
        let planned = self.get_mut(row);
        (planned.winner, planned.hands_over) = (winner, hands_over && winner.is_some());
        self.tell(row.table as usize);
    }

    /// Gives a row a value for the column with this name.
    pub fn assign(&mut self, row: RowRef, column: &str, value: OwnedValue, outcome: Outcome) {
        let column = self.tables[row.table as usize].position_of(column);
        let planned = self.get_mut(row);
        planned.cells.retain(|cell| cell.column != column);
        planned.cells.push(Cell { column, cause: Cause::Assigned, value });
        planned.outcome = Some(outcome);
        self.tell(row.table as usize);
    }

    /// The row that ends up with the children of this one: itself if it keeps them, and `None` if nobody gets them.
    pub fn heir_of(&self, mut row: RowRef) -> Option<RowRef> {
        loop {
            watch::check();
            let planned = self.get(row);
            match planned.winner.filter(|_| planned.hands_over) {
                Some(winner) => row = winner,
                None => return (!planned.is_deleted).then_some(row),
            }
        }
    }

    /// Notes that a table's rows have a new fate.
    fn tell(&mut self, table: usize) {
        self.tables[table].has_news = true;
        self.schedule(table);
    }

    fn schedule(&mut self, table: usize) {
        if !self.pending.contains(&table) {
            self.pending.push(table);
        }
    }

    /// Adds all that follows from the fates that rows have been given.
    pub fn complete(&mut self) {
        watch::enter_phase("plan");
        while let Some(table) = self.next_table() {
            watch::check();
            let plan = &mut self.tables[table];
            plan.obstacles.clear();
            plan.warnings.clear();
            plan.visits += 1;
            self.checking(table, "its rows", |this| this.settle_rows(table));
            self.pending.retain(|&other| other != table);
            if std::mem::take(&mut self.tables[table].has_news) {
                for link in self.tables[table].incoming.clone() {
                    self.reach_children(link, table);
                }
            }
        }
        if self.busy_seeds().is_empty() {
            (0..self.tables.len()).for_each(|table| self.check_rights_and_values(table));
        }
    }

    fn settle_rows(&mut self, table: usize) {
        self.load();
        self.follow_parents(table);
        self.meet_limits(table);
        self.find_stranded(table);
    }

    /// Reads the key columns of the rows that have become known, and where rows are locked, locks them.
    fn load(&mut self) {
        let locks = matches!(self.manner.locking, Locking::Rows);
        self.tables.iter_mut().for_each(|table| table.load(locks));
    }

    /// A pending table that no other pending one leads to, so that without a cycle each is visited once.
    fn next_table(&mut self) -> Option<usize> {
        if self.pending.len() < 2 || !self.manner.cascade {
            return self.pending.first().copied();
        }
        let edges = self.edges.get_or_insert_with(foreign_keys::all_edges);
        let oid = |table: usize| self.tables[table].whole.relation.oid;
        let reached = Vec::from_iter(self.pending.iter().map(|&table| descendants(edges, oid(table))));
        let leads_to = |from: usize, to: usize| reached[from].contains(&oid(self.pending[to]));
        let all = 0..self.pending.len();
        let is_first = |&at: &usize| all.clone().all(|other| !leads_to(other, at) || leads_to(at, other));
        Some(self.pending[all.clone().find(is_first).unwrap_or(0)])
    }

    /// How the rows of a table are to be searched.
    fn reading(&self, table: usize) -> Reading {
        let is_whole = !matches!(self.manner.locking, Locking::Rows)
            && self.tables[table].visits <= VISITS_WITHOUT_INDEXES;
        if is_whole { Reading::Tables } else { Reading::Indexes }
    }

    /// Runs a part of the planning. In a preview, its error becomes an obstacle, and the rest goes on.
    pub fn checking(&mut self, table: usize, subject: &str, body: impl FnOnce(&mut Self)) {
        if !self.is_preview() {
            return body(self);
        }
        if let Err(words) = catching(|| body(self)) {
            let plan = &mut self.tables[table];
            let count = plan.rows.iter().filter(|row| row.outcome.is_some()).count().max(1);
            let relation = plan.target().relation.oid;
            plan.refusals.push(Finding { relation, subject: subject.into(), count, words });
        }
    }

    /// The seeds that have led to a row which another transaction holds or has changed.
    pub fn busy_seeds(&self) -> HashSet<u32> {
        self.all_rows().filter(|(_, row)| row.is_busy).map(|(_, row)| row.seed).collect()
    }

    pub fn take_obstacles(&mut self) -> Vec<Finding> {
        let of_table =
            |table: &mut TablePlan| Vec::from_iter(table.refusals.drain(..).chain(table.obstacles.drain(..)));
        self.tables.iter_mut().flat_map(of_table).collect()
    }

    pub fn take_warnings(&mut self) -> Vec<Finding> {
        let mut warnings = Vec::from_iter(self.links.iter_mut().flat_map(|link| link.warnings.drain(..)));
        warnings.extend(self.tables.iter_mut().flat_map(|table| table.warnings.drain(..)));
        warnings
    }

    /// Gets ready for what is decided once this much is done. A preview, which does nothing, builds on its plan.
    pub fn next_stage(&mut self) {
        self.settling = None;
        if self.is_preview() {
            for row in self.tables.iter_mut().flat_map(|table| &mut table.rows) {
                row.outcome = None;
                row.cells.retain(|cell| cell.cause != Cause::Returned);
            }
        } else {
            self.tables.iter_mut().for_each(TablePlan::forget_rows);
            self.links.iter_mut().for_each(Link::forget_rows);
            self.pending.clear();
        }
    }
}

/// The tables that refer to one, at any distance.
fn descendants(edges: &[[Oid; 2]], table: Oid) -> HashSet<Oid> {
    let (mut found, mut pending) = (HashSet::new(), vec![table]);
    while let Some(next) = pending.pop() {
        let children = edges.iter().filter(|[_, parent]| *parent == next).map(|&[child, _]| child);
        pending.extend(children.filter(|&child| found.insert(child)));
    }
    found
}
