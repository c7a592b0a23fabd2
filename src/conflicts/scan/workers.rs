//! Scans for keys and dependencies that PostgreSQL's parallel workers share.
//!
//! The scan is the aggregate `_cqa_group`, whose state is only a token. The leader's step hands each row to its
//! groupers, as a serial scan does. A worker's step fills groupers of its own, which the server carries over when it
//! serialises the state, and which the leader appends to its own when it reads that. The aggregate's result is sent in
//! the same way, since one worker may run the whole plan.

use std::cell::RefCell;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use crate::conflicts::groups::{Grouper, SideColumns};
use crate::pg::base::watch::{self, Budget};
use crate::pg::base::{session, text};
use crate::pg::datum::store::Stores;
use crate::pg::{Call, Oid, OwnedValue, RowBuffer, Sql, Type, Value, misuse};
use crate::query::Address;
use crate::scope::{Place, Read, Scope};
use crate::settings;

/// Below so many rows, starting a worker takes longer than it saves.
const MIN_ROWS: f64 = 200_000.0;
/// The most arguments of a function, less the step's state, the layout and the address.
const MAX_COLUMNS: usize = 96;
/// A little less than a `bytea` can hold.
const MAX_BYTES: usize = 1000 << 20;

/// What a worker must know, apart from the types of its arguments. It travels as JSON.
#[derive(Serialize, Deserialize)]
struct ScanLayout {
    sides: Vec<SideColumns>,
    /// Each table's OID, and its number in a `Place`.
    leaves: Vec<(u32, u16)>,
}

/// One process's part in a scan.
struct Share {
    layout: String,
    /// The base types of the columns.
    types: Vec<Oid>,
    leaves: HashMap<u32, u16>,
    groupers: Vec<Grouper>,
    buffer: RowBuffer,
    user: Oid,
    /// Whether a worker had more than it could send.
    has_overflowed: bool,
    /// A worker's own limit.
    _budget: Option<Budget>,
}

thread_local! {
    static SHARE: RefCell<Option<Box<Share>>> = const { RefCell::new(None) };
}

/// Whether the database has the aggregate, which it lacks until the extension is updated.
fn has_aggregate() -> bool {
    let query = "SELECT FROM pg_extension WHERE extname = 'cqa_ext' AND extversion <> '0.1.0'";
    let mut found = false;
    Sql::new(query).run(&[], Stores::NONE, |_| found = true);
    found
}

/// A scan that only fills groupers.
pub(in crate::conflicts) struct GroupScan<'a> {
    pub sides: &'a [SideColumns],
    /// The SQL for the columns that the sides speak of.
    pub columns: &'a [String],
    pub address: &'a Address,
    /// Makes the statement from its select list.
    pub statement: &'a dyn Fn(&[String]) -> String,
}

impl GroupScan<'_> {
    /// Fills the groupers that `empty` makes, unless workers cannot help with about so many `rows`.
    pub fn run(
        &self,
        scope: &Scope,
        read: &Read,
        rows: f64,
        empty: impl Fn() -> Vec<Grouper>,
    ) -> Option<Vec<Grouper>> {
        let pays =
            session::may_start_workers() && (rows >= MIN_ROWS || session::starts_workers_for_any_table());
        if !pays || !(1..=MAX_COLUMNS).contains(&self.columns.len()) || !has_aggregate() {
            return None;
        }
        let mut groupers = empty();
        if !groupers.iter_mut().all(Grouper::is_portable) {
            return None;
        }
        let number = |&leaf: &Oid| Some((leaf.to_u32(), scope.place(leaf, 0)?.leaf() as u16));
        let layout = ScanLayout {
            sides: self.sides.to_vec(),
            leaves: read.leaves.iter().filter_map(number).collect(),
        };
        let types: Vec<Oid> = self.sides.iter().flat_map(SideColumns::types).map(Type::base).collect();
        let columns: Vec<String> =
            types.iter().zip(self.columns).map(|(&ty, sql)| Type::of(ty).cast_sql(sql)).collect();
        let share = Share::new(
            serde_json::to_string(&layout).expect("a layout is plain data"),
            &layout,
            types,
            groupers,
        );

        let arguments =
            [&[text::literal(&share.layout) + "::text", self.address.arguments()], &columns[..]].concat();
        let sql = Sql::new((self.statement)(&[format!("_cqa_group({})", arguments.join(", "))]));
        let outer = SHARE.replace(Some(Box::new(share)));
        scopeguard::defer!(SHARE.set(outer));
        sql.scan(&[], Stores::NONE, |row| row.iter().filter(|sent| !sent.is_null()).for_each(receive_share));
        SHARE.take().filter(|share| !share.has_overflowed).map(|share| share.groupers)
    }
}

impl Share {
    fn new(text: String, layout: &ScanLayout, types: Vec<Oid>, groupers: Vec<Grouper>) -> Self {
        Self {
            layout: text,
            types,
            leaves: layout.leaves.iter().copied().collect(),
            groupers,
            buffer: RowBuffer::default(),
            user: session::user(),
            has_overflowed: false,
            _budget: None,
        }
    }

    /// A worker's share, from the arguments of its first step.
    #[cold]
    fn of_worker(call: &Call) -> Box<Self> {
        let text =
            call.argument(1).text().filter(|_| session::is_parallel_worker()).unwrap_or_else(|| misuse());
        let mut layout: ScanLayout = serde_json::from_str(&text).unwrap_or_else(|_| misuse());
        let types = &call.base_types()[FIRST_COLUMN..];
        let full: Vec<Type> = types.iter().map(|&oid| Type::with_default_collation(oid)).collect();
        let budget = settings::budget();
        let grouper =
            |side: &mut SideColumns| Grouper::new(side.with_types(&full).unwrap_or_else(|| misuse()), 0);
        let groupers = layout.sides.iter_mut().map(grouper).collect();
        Box::new(Self { _budget: Some(budget), ..Self::new(text, &layout, types.to_vec(), groupers) })
    }
}

/// The step's arguments are the state, the layout, the table, the `tid`, and then the columns.
const FIRST_COLUMN: usize = 4;

/// The aggregate's step. Anyone can call the aggregate, so what it is given is checked.
#[inline]
pub fn add_row(call: &Call) {
    SHARE.with(|share| {
        let mut share = share.try_borrow_mut().unwrap_or_else(|_| misuse());
        let share = share.get_or_insert_with(|| Share::of_worker(call));
        if call.base_types()[FIRST_COLUMN..] != share.types || share.user != session::user() {
            misuse();
        }
        watch::check_row();
        let leaf = call.argument(2).oid().and_then(|table| share.leaves.get(&table.to_u32()));
        if let Some((&leaf, tid)) = leaf.zip(call.argument(3).tid()) {
            let row = share.buffer.set((FIRST_COLUMN..call.count()).map(|index| call.argument(index)));
            share.groupers.iter_mut().for_each(|grouper| grouper.push(Place::new(leaf, tid), row));
        }
    });
}

/// What a worker has collected since it last sent any, as a `bytea`: nothing, only its layout if the rest is too
/// large, or its layout and its groupers. The leader has nothing to send.
pub fn send_share() -> OwnedValue {
    let mut bytes = Vec::new();
    if let Some(share) = session::is_parallel_worker().then(|| SHARE.take()).flatten() {
        bytes.extend(share.layout.bytes());
        share.groupers.into_iter().for_each(|grouper| grouper.write(&mut bytes));
        bytes.truncate(if bytes.len() > MAX_BYTES { share.layout.len() } else { MAX_BYTES });
    }
    Value::from_bytea(&bytes)
}

/// Takes what `send_share` made into the leader's groupers.
pub fn receive_share(sent: &Value) {
    let bytes = sent.bytea().unwrap_or_default();
    SHARE.with(|share| {
        let mut share = share.try_borrow_mut().unwrap_or_else(|_| misuse());
        let share = share.as_mut().unwrap_or_else(|| misuse());
        match bytes.strip_prefix(share.layout.as_bytes()) {
            None if bytes.is_empty() => {}
            None => misuse(),
            Some([]) => share.has_overflowed = true,
            Some(mut rest) => share.groupers.iter_mut().for_each(|grouper| grouper.append(&mut rest)),
        }
    });
}
