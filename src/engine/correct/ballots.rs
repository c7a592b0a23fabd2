//! The columns of a vote, with a small number for each value, and the way back to the rows.

use hashbrown::{HashMap, HashSet};

use crate::catalog::rules::Fragment;
use crate::pg::base::{bytes, watch};
use crate::pg::datum::keys::{Keys, Spellings};
use crate::pg::datum::rows::Rows;
use crate::pg::datum::store::Stores;
use crate::pg::run::snapshot;
use crate::pg::run::trust::Trust;
use crate::pg::schema::relation;
use crate::pg::{Column, Error, Oid, OwnedValue, Relation, RelationKind, Row, RowBuffer, Sql, Type, Value};
use crate::query::Source;

/// The number that stands for NULL, or for no group.
pub const NONE: u32 = u32::MAX;

/// How many rows are numbered at a time.
const BATCH: usize = 512;

/// Up to this share of a table's rows, fetching them one by one is quicker than a scan.
const FEW: f64 = 0.05;

/// Adds to a list with an item for each row. Doubling would count it at up to twice its size against the memory limit.
#[inline]
fn append<T>(list: &mut Vec<T>, item: T) {
    if list.len() == list.capacity() {
        list.reserve_exact(list.len() / 8 + 1024);
    }
    list.push(item);
}

/// One column. Identical values have one *spelling*, and equal ones one *value*: 1.0 and 1.00 are two spellings of a value.
pub struct Coded {
    pub column: Column,
    /// By row.
    pub spellings: Vec<u32>,
    dictionary: Spellings,
    /// The values, and that of each spelling, unless the type has only one spelling for each.
    values: Option<(Keys, Vec<u32>)>,
}

impl Coded {
    fn new(column: Column) -> Self {
        let types = [column.ty];
        let values = (!column.ty.has_one_spelling()).then(|| (Keys::by_equality(&types), Vec::new()));
        Self { column, spellings: Vec::new(), dictionary: Spellings::new(types[0]), values }
    }

    /// Adds the next row's cell, the first of `cells`. It has its spelling after the next `flush`.
    #[inline]
    fn push(&mut self, cells: Row) {
        if cells[0].is_null() {
            return append(&mut self.spellings, NONE);
        }
        self.dictionary.push(cells);
        append(&mut self.spellings, 0);
    }

    /// Gives the cells that were added since the last call their spellings.
    fn flush(&mut self) {
        let waiting = self.spellings.iter_mut().rev().filter(|spelling| **spelling != NONE);
        self.dictionary
            .flush()
            .into_iter()
            .rev()
            .zip(waiting)
            .for_each(|(number, spelling)| *spelling = number);
        if let Some((keys, values)) = &mut self.values {
            let mut buffer = RowBuffer::default();
            for spelling in values.len()..self.dictionary.count() {
                values.push(keys.intern(self.dictionary.get(spelling as u32, &mut buffer)).0);
            }
        }
    }

    /// The value in a row.
    #[inline]
    pub fn value(&self, row: usize) -> u32 {
        match (self.spellings[row], &self.values) {
            (NONE, _) => NONE,
            (spelling, None) => spelling,
            (spelling, Some((_, values))) => values[spelling as usize],
        }
    }

    pub fn value_count(&self) -> usize {
        self.values.as_ref().map_or(self.dictionary.count(), |(keys, _)| keys.count())
    }

    /// Whether some value has several spellings. If none has, a value's number is its spelling's.
    pub fn has_variants(&self) -> bool {
        self.value_count() < self.dictionary.count()
    }

    pub fn get(&self, spelling: u32) -> OwnedValue {
        if spelling == NONE {
            Value::NULL
        } else {
            self.dictionary.get(spelling, &mut RowBuffer::default())[0].owned()
        }
    }

    pub fn print(&self, spelling: u32) -> Option<String> {
        self.get(spelling).print(self.column.ty)
    }
}

/// Where the rows are found again.
enum Places {
    /// Each row's `tid`; and the table of each run of rows, with the number of its first.
    Stored { tids: Vec<u64>, tables: Vec<(u32, Oid)> },
    /// The rows of a view or a foreign table have no address, so they are kept.
    Kept(Rows),
}

/// What to read of a relation.
pub struct Request {
    /// The columns that vote, or are voted on.
    pub columns: Vec<Column>,
    /// Those that `Ballots::visit` hands over.
    pub shown: Vec<Column>,
    /// Over the alias `t`, as `only_where` is.
    pub weight: Option<Fragment>,
    pub only_where: Option<Fragment>,
    /// The tables whose rows may be corrected.
    pub focus: Vec<Oid>,
}

/// The rows of a relation, numbered as they were read.
pub struct Ballots {
    pub relation: Relation,
    pub shown: Vec<Column>,
    pub columns: Vec<Coded>,
    /// By row, whether it may be corrected.
    pub is_open: Vec<bool>,
    /// By row; none where each is 1.
    weights: Vec<f64>,
    places: Places,
    leaves: Vec<Oid>,
}

fn names(columns: &[Column]) -> impl Iterator<Item = String> {
    columns.iter().map(|column| Source::column("t", &column.name))
}

fn checked_weight(weight: &Value) -> f64 {
    weight.float8().filter(|weight| (0.0..f64::INFINITY).contains(weight)).unwrap_or_else(|| {
        Error::argument("a weight must be a finite number that is not negative")
            .detail(format!(
                "A row has the weight {}.",
                weight.float8().map_or("NULL".into(), |bad| bad.to_string())
            ))
            .hint("A row with the weight 0 does not vote.")
            .raise()
    })
}

impl Ballots {
    /// Reads a relation as the caller.
    pub fn read(relation: Relation, request: Request) -> Self {
        let Request { columns, shown, weight, only_where, focus } = request;
        let mut leaves = relation::descendants(relation.oid);
        leaves.retain(|&leaf| relation::kind(leaf) != RelationKind::Partitioned);
        let are_stored = leaves.iter().all(|&leaf| relation::kind(leaf) == RelationKind::Stored);
        leaves.iter().copied().filter(|_| are_stored).for_each(snapshot::require_rows);
        let mut list: Vec<String> = names(&columns).collect();
        let mut select = |sql: String| {
            list.push(sql);
            list.len() - 1
        };
        let weight_at = weight.as_ref().map(|weight| select(weight.to_string()));
        let condition_at = only_where.as_ref().map(|condition| select(condition.to_string()));
        let table_at = (leaves != [relation.oid]).then(|| select("t.tableoid".into()));
        let place_at = list.len();
        let places = if are_stored {
            list.push("t.ctid".into());
            Places::Stored { tids: Vec::new(), tables: Vec::new() }
        } else {
            list.extend(names(&shown));
            Places::Kept(Rows::new(&shown.iter().map(|column| column.ty).collect::<Vec<_>>()))
        };
        let columns = columns.into_iter().map(Coded::new).collect();
        let mut ballots =
            Self { relation, shown, columns, is_open: Vec::new(), weights: Vec::new(), places, leaves };
        let (focus, own) = (HashSet::<Oid>::from_iter(focus), ballots.relation.oid);
        let _trust = Trust::Tables.enter();
        Sql::new(ballots.select(&list)).run(&[], Stores::NONE, |row| {
            let table = table_at.and_then(|at| row[at].oid()).unwrap_or(own);
            let is_open = focus.contains(&table) && condition_at.is_none_or(|at| row[at].is_true());
            ballots.push(row, table, &row[place_at..], is_open);
            if let Some(at) = weight_at {
                append(&mut ballots.weights, checked_weight(&row[at]));
            }
        });
        ballots.columns.iter_mut().for_each(Coded::flush);
        ballots
    }

    fn select(&self, list: &[String]) -> String {
        format!(
            "SELECT {} FROM {} t",
            list.join(", "),
            Source::direct(&self.relation, false, None, false).from
        )
    }

    #[inline]
    fn push(&mut self, cells: Row, table: Oid, place: Row, is_open: bool) {
        bytes::require_room(self.rows());
        self.columns.iter_mut().enumerate().for_each(|(at, column)| column.push(&cells[at..]));
        match &mut self.places {
            Places::Stored { tids, tables } => {
                if tables.last().is_none_or(|&(_, last)| last != table) {
                    tables.push((tids.len() as u32, table));
                }
                append(tids, place[0].tid().expect("a stored row has a tid"));
            }
            Places::Kept(rows) => _ = rows.push(place),
        }
        append(&mut self.is_open, is_open);
        if self.rows().is_multiple_of(BATCH) {
            self.columns.iter_mut().for_each(Coded::flush);
        }
    }

    pub fn rows(&self) -> usize {
        self.is_open.len()
    }

    #[inline]
    pub fn weight(&self, row: usize) -> f64 {
        self.weights.get(row).copied().unwrap_or(1.0)
    }

    /// A row's table and its `tid` there, if it is stored.
    pub fn address(&self, row: u32) -> Option<(Oid, u64)> {
        let Places::Stored { tids, tables } = &self.places else { return None };
        Some((tables[tables.partition_point(|&(first, _)| first <= row) - 1].1, tids[row as usize]))
    }

    /// Hands over the shown columns of each of `rows`, with its position in that list.
    pub fn visit(&self, rows: &[u32], mut visit: impl FnMut(usize, Row)) {
        if let Places::Kept(kept) = &self.places {
            let mut buffer = RowBuffer::default();
            for (position, &row) in rows.iter().enumerate() {
                watch::check();
                visit(position, kept.get(row, &mut buffer));
            }
            return;
        }
        let wanted: HashMap<(Oid, u64), usize> =
            rows.iter().filter_map(|&row| self.address(row)).zip(0..).collect();
        let list: Vec<String> =
            ["t.tableoid".into(), "t.ctid".into()].into_iter().chain(names(&self.shown)).collect();
        let (mut sql, mut arguments) = (Sql::new(self.select(&list)), Vec::new());
        // Each partition is asked for each `tid`.
        if ((rows.len() * self.leaves.len()) as f64) < FEW * self.rows() as f64 {
            sql =
                Sql { parameters: vec![Type::TID_ARRAY], ..Sql::new(sql.text + " WHERE t.ctid = ANY ($1)") };
            arguments.push(Value::array(Type::TID, wanted.keys().map(|&(_, tid)| Value::from_tid(tid))));
        }
        let _trust = Trust::Tables.enter();
        sql.run(&arguments, Stores::NONE, |row| {
            if let Some(&position) = row[0].oid().zip(row[1].tid()).and_then(|address| wanted.get(&address)) {
                visit(position, &row[2..]);
            }
        });
    }
}
