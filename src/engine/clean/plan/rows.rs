//! The rows of one table that a plan knows, each with its fate.

use std::rc::Rc;

use hashbrown::{HashMap, HashSet};

use super::Finding;
use crate::engine::clean::Outcome;
use crate::engine::clean::change::NewValues;
use crate::engine::clean::queries::{
    Reading, RowAddress, first_text, is_at, number_in, numbered, owned, printed, read,
};
use crate::engine::clean::schema::limits::{Limit, columns_of};
use crate::engine::clean::schema::table::ChangedTable;
use crate::pg::base::text;
use crate::pg::{Column, Oid, OwnedValue, Row, Value};
use crate::query::Source;
use crate::query::rule::RuleTerm;

/// The most bytes of a row that a message shows.
pub const MAX_SHOWN_ROW: usize = 500;

/// A row of a plan: the position of its table, and its own in that.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct RowRef {
    pub table: u32,
    pub row: u32,
}

/// Why a column gets a new value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// A rule or the caller says so.
    Assigned,
    /// The row follows its parent.
    Followed,
    /// `ON DELETE SET …` says so.
    Cleared,
    /// The column is generated from others that change.
    Derived,
    /// It gets its own value back after a detour.
    Returned,
}

pub struct Cell {
    pub column: usize,
    pub cause: Cause,
    pub value: OwnedValue,
}

/// That a row refers to a value which is to go.
#[derive(Clone, Copy)]
pub struct Parentage {
    pub link: u32,
    pub departure: u32,
    /// Where it stands in an array of keys, from zero.
    pub element: u32,
    /// Whether only the server's search takes it for a child.
    pub is_stranger: bool,
}

#[derive(Default)]
pub struct PlannedRow {
    pub address: RowAddress,
    /// Which of the caller's items has first led to it.
    pub seed: u32,
    /// What happens to it in this stage.
    pub outcome: Option<Outcome>,
    pub is_deleted: bool,
    /// The row that has displaced it.
    pub winner: Option<RowRef>,
    /// Whether its children go to its winner.
    pub hands_over: bool,
    /// Whether it could not be locked.
    pub is_busy: bool,
    /// The number that its conflict has in the log, once it has one.
    pub conflict: Option<i64>,
    pub cells: Vec<Cell>,
    pub parents: Vec<Parentage>,
    /// How often its parents have given it other cells.
    pub(super) revisions: u8,
    /// What it has now in the table's `key_columns`.
    stored: Box<[OwnedValue]>,
}

impl PlannedRow {
    /// Whether it stays, with other values.
    pub fn is_updated(&self) -> bool {
        !self.is_deleted && !self.is_busy && !self.cells.is_empty()
    }

    pub fn has_cells_of(&self, cause: Cause) -> bool {
        self.cells.iter().any(|cell| cell.cause == cause)
    }

    /// The cells that a statement sets.
    pub fn given(&self) -> Vec<(usize, &OwnedValue)> {
        let given = self.cells.iter().filter(|cell| cell.cause != Cause::Derived);
        given.map(|cell| (cell.column, &cell.value)).collect()
    }
}

pub struct TablePlan {
    /// The table that was first asked for, and the one that it is a partition of, or itself again.
    asked: ChangedTable,
    pub whole: ChangedTable,
    asked_leaves: HashSet<Oid>,
    /// What a cell's `column` is a position in.
    pub columns: Vec<Column>,
    /// The columns that refer to rows, or that rows refer to.
    key_columns: Vec<usize>,
    /// The positions of the links to it, and from it.
    pub(super) incoming: Vec<usize>,
    pub(super) outgoing: Vec<usize>,
    pub rows: Vec<PlannedRow>,
    by_address: HashMap<RowAddress, u32>,
    /// How many of the rows have their stored values.
    loaded: usize,
    /// Whether some row is in a partition outside the table that was asked for.
    has_outsiders: bool,
    /// The expression of each generated column.
    generated: Option<Rc<Vec<(String, RuleTerm)>>>,
    pub(super) limits: Option<Rc<Vec<Limit>>>,
    /// Whether rows have a new fate since its children were last reached.
    pub(super) has_news: bool,
    pub(super) visits: usize,
    /// Whether an updated row may take values that a deleted one holds.
    pub(super) deletes_first: bool,
    /// What its last visit has found.
    pub(super) obstacles: Vec<Finding>,
    pub(super) warnings: Vec<Finding>,
    /// The errors that a preview has caught.
    pub(super) refusals: Vec<Finding>,
}

impl TablePlan {
    pub(super) fn new(
        asked: ChangedTable,
        whole: ChangedTable,
        key_columns: &[&str],
        incoming: Vec<usize>,
        outgoing: Vec<usize>,
    ) -> Self {
        let columns: Vec<Column> = whole.relation.columns().cloned().collect();
        Self {
            key_columns: (0..columns.len()).filter(|&at| key_columns.contains(&&*columns[at].name)).collect(),
            asked_leaves: asked.leaves.iter().copied().collect(),
            asked,
            whole,
            columns,
            incoming,
            outgoing,
            rows: Vec::new(),
            by_address: HashMap::new(),
            loaded: 0,
            has_outsiders: false,
            generated: None,
            limits: None,
            has_news: false,
            visits: 0,
            deletes_first: false,
            obstacles: Vec::new(),
            warnings: Vec::new(),
            refusals: Vec::new(),
        }
    }

    pub(super) fn forget_rows(&mut self) {
        (self.rows, self.by_address) = Default::default();
        (self.loaded, self.visits, self.has_outsiders, self.deletes_first) = (0, 0, false, false);
        self.has_news = false;
        [&mut self.obstacles, &mut self.warnings].into_iter().for_each(Vec::clear);
    }

    pub(super) fn add(&mut self, address: RowAddress, seed: u32) -> u32 {
        *self.by_address.entry(address).or_insert_with(|| {
            self.has_outsiders |= !self.asked_leaves.contains(&address.0);
            self.rows.push(PlannedRow { address, seed, ..PlannedRow::default() });
            self.rows.len() as u32 - 1
        })
    }

    pub fn find(&self, address: RowAddress) -> Option<&PlannedRow> {
        self.by_address.get(&address).map(|&row| &self.rows[row as usize])
    }

    /// The table that the statements name.
    pub fn target(&self) -> &ChangedTable {
        let is_outside =
            |row: &PlannedRow| row.outcome.is_some() && !self.asked_leaves.contains(&row.address.0);
        if self.has_outsiders && self.rows.iter().any(is_outside) { &self.whole } else { &self.asked }
    }

    /// The table through which all of the rows can be read.
    pub fn source(&self) -> &ChangedTable {
        if self.has_outsiders { &self.whole } else { &self.asked }
    }

    pub fn position_of(&self, name: &str) -> usize {
        self.columns.iter().position(|column| column.name == name).expect("the column is the table's")
    }

    /// What a row has now in one of the key columns.
    pub fn stored<'a>(&self, row: &'a PlannedRow, column: usize) -> &'a OwnedValue {
        &row.stored[self.key_columns.iter().position(|&key| key == column).expect("it is a key column")]
    }

    /// What it will have.
    pub fn planned<'a>(&self, row: &'a PlannedRow, column: usize) -> &'a OwnedValue {
        let cell = row.cells.iter().find(|cell| cell.column == column);
        cell.map_or_else(|| self.stored(row, column), |cell| &cell.value)
    }

    pub(super) fn load(&mut self, locks: bool) {
        let new = std::mem::replace(&mut self.loaded, self.rows.len())..self.rows.len();
        if new.is_empty() || (self.key_columns.is_empty() && !locks) {
            return;
        }
        for row in &mut self.rows[new.clone()] {
            (row.stored, row.is_busy) = (vec![Value::NULL; self.key_columns.len()].into(), true);
        }
        let list: String = self
            .key_columns
            .iter()
            .map(|&at| format!(", {}", Source::column("t", &self.columns[at].name)))
            .collect();
        let query = format!(
            "SELECT r.number, t.ctid{list} FROM cqa_rows r JOIN {} t ON {}{}",
            self.source().from(),
            is_at("t", "r"),
            if locks { " FOR UPDATE OF t SKIP LOCKED" } else { "" }
        );
        read(Reading::Addresses, query, &numbered(new.map(|at| (at, self.rows[at].address))), |found| {
            let row = &mut self.rows[number_in(&found[0])];
            // A lock follows an update, to a version of which nothing has been decided.
            if found[1].tid() == Some(row.address.1) {
                (row.stored, row.is_busy) = (owned(&found[2..]).into(), false);
            }
        });
    }

    /// The expression of each generated column.
    pub fn generated(&mut self) -> Rc<Vec<(String, RuleTerm)>> {
        let term = |(name, sql): &(String, String)| (name.clone(), self.whole.term(sql).term);
        self.generated
            .get_or_insert_with(|| Rc::new(self.whole.generated().iter().map(term).collect()))
            .clone()
    }

    /// These columns, and those from which they are generated.
    pub fn with_sources(&mut self, names: Vec<String>) -> HashSet<usize> {
        let generated = self.generated();
        let sources =
            generated.iter().filter(|(name, _)| names.contains(name)).flat_map(|(_, term)| columns_of(term));
        let all = Vec::from_iter(sources).into_iter().chain(names);
        all.filter_map(|name| self.columns.iter().position(|column| column.name == name)).collect()
    }

    /// The generated columns among the key columns.
    pub(super) fn generated_keys(&self) -> Vec<usize> {
        self.key_columns
            .iter()
            .copied()
            .filter(|&at| self.whole.is_generated(&self.columns[at].name))
            .collect()
    }

    /// Evaluates a list of expressions on some rows as they will be. `list` is given the SQL for a column's value.
    /// `receive` gets a row's position, and the values.
    pub fn evaluate(
        &mut self,
        rows: &[u32],
        list: impl FnOnce(&dyn Fn(&str) -> String) -> Vec<String>,
        receive: impl FnMut(u32, Row),
    ) {
        self.evaluate_with(|_, _| true, rows, list, receive);
    }

    /// The same, with only those of a row's cells that `count`.
    pub fn evaluate_with(
        &mut self,
        count: impl Fn(&PlannedRow, &Cell) -> bool,
        rows: &[u32],
        list: impl FnOnce(&dyn Fn(&str) -> String) -> Vec<String>,
        mut receive: impl FnMut(u32, Row),
    ) {
        if rows.is_empty() {
            return;
        }
        let generated = self.generated();
        let change = |&at: &u32| {
            let row = &self.rows[at as usize];
            let cells = row.cells.iter().filter(|cell| cell.cause != Cause::Derived && count(row, cell));
            (at as usize, row.address, cells.map(|cell| (cell.column, &cell.value)).collect())
        };
        let values = NewValues::new(&self.columns, rows.iter().map(change));
        let column = |name: &str| match generated.iter().find(|(generated, _)| generated == name) {
            Some((_, term)) if columns_of(term).iter().any(|source| values.sets(source)) => {
                let ty = self.columns[self.position_of(name)].ty;
                let sql = ty.cast_sql(&term.render(|(_, source)| values.value_of(source, "t")));
                format!("({sql}{})", ty.collation_suffix())
            }
            _ => values.value_of(name, "t"),
        };
        let list: String = list(&column).iter().map(|item| format!(", {item}")).collect();
        let query = format!(
            "SELECT v.number{list} FROM cqa_values v JOIN {} t ON {}",
            self.source().from(),
            is_at("t", "v")
        );
        read(Reading::Addresses, query, &values.stores, |row| receive(number_in(&row[0]) as u32, &row[1..]));
    }

    /// A row as it is stored, for a message.
    pub fn shown(&self, row: u32) -> String {
        let table = self.source();
        let query = format!(
            "SELECT {} FROM cqa_rows r JOIN {} t ON {}",
            printed(&table.record("t")),
            table.from(),
            is_at("t", "r")
        );
        let found = first_text(Reading::Addresses, query, &numbered([(0, self.rows[row as usize].address)]));
        text::clip(&found.unwrap_or_default(), MAX_SHOWN_ROW)
    }

    /// The positions of the rows that meet a condition.
    pub fn rows_where(&self, condition: impl Fn(&PlannedRow) -> bool) -> Vec<u32> {
        self.rows.iter().zip(0..).filter(|(row, _)| condition(row)).map(|(_, at)| at).collect()
    }
}
