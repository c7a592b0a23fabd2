//! The values of a plan's filters while it runs, and the functions that take them.

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};
use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, Datum, NodeTag, Oid, QueryDesc};

use super::filters::Filter;
use super::plan;
use crate::conflicts::cost;
use crate::exec::repaired::{self, Kept, LazyRepair, Repairing, TableRead, WholeRows};
use crate::hooks::{caller, portal};
use crate::pg::base::{cache, memory, session};
use crate::pg::datum::row_addresses::{self, RowAddresses};
use crate::pg::schema::other_role;
use crate::pg::tree::tag;
use crate::pg::{Call, Code, Error, OwnedValue, Relation, Value, boundary};
use crate::settings::{self, Mode};

/// A `RowAddresses` without rows: its length, which is filled in, and zeroes.
const EMPTY_WORDS: usize = 3;

/// The value of a filter's parameter, unless that is a `RowAddresses`. It is valid in this process only.
#[repr(C)]
struct Source {
    /// The header of a `bytea`, which ends after the next word.
    length: u32,
    /// One, where a `RowAddresses` has zero.
    is_source: u32,
    /// The words of `dropped`, once there are any.
    words: Cell<*const u32>,
    dropped: Cell<Option<RowAddresses>>,
    /// `None` for a relation that is read whole.
    lookup: RefCell<Option<LazyRepair>>,
    /// Only for such a relation.
    rows: Option<WholeRows>,
    read: TableRead,
    /// The role that started the statement, and its snapshot.
    user: Oid,
    snapshot: pg_sys::Snapshot,
}

impl Source {
    /// Runs `body` as at the start of the statement. A cursor may be read later, and by another role.
    fn as_at_start<T>(&self, body: impl FnOnce() -> T) -> T {
        // SAFETY: the executor keeps its snapshot registered. After an error, the abort pops it.
        unsafe { pg_sys::PushActiveSnapshot(self.snapshot) };
        let result = if session::user() == self.user { body() } else { other_role::as_role(self.user, body) };
        // SAFETY: it was pushed above.
        unsafe { pg_sys::PopActiveSnapshot() };
        result
    }

    fn settle(&self, dropped: RowAddresses) {
        self.words.set(dropped.words());
        self.dropped.set(Some(dropped));
    }

    /// Whether the repair keeps a row, or `None` once `words` says that.
    #[cold]
    fn ask(&self, table: Oid, tid: u64) -> Option<bool> {
        let mut lookup = self.lookup.borrow_mut();
        match self.as_at_start(|| lookup.as_mut().expect("a filter has a lookup").ask(table, tid)) {
            Kept::Row(kept) => return Some(kept),
            Kept::AllBut(dropped) => self.settle(dropped),
        }
        None
    }
}

/// The filters of a statement that is starting.
#[repr(C)]
pub struct Execution {
    /// Drops this when `context` goes, be it after an error.
    callback: pg_sys::MemoryContextCallback,
    context: pg_sys::MemoryContext,
    filters: Vec<(Filter, f64)>,
    /// Their parameters.
    values: *mut pg_sys::ParamExternData,
    #[expect(clippy::vec_box, reason = "parameters point to them")]
    sources: Vec<Box<Source>>,
}

impl Execution {
    /// Gives the statement one more parameter for each filter, with which it reads the stored rows.
    ///
    /// # Safety
    /// `query` has not been started, and `is_planned_in` holds for its plan.
    pub unsafe fn prepare(query: *mut QueryDesc) -> *mut Self {
        unsafe extern "C-unwind" fn release(execution: *mut c_void) {
            // SAFETY: registered below, and called once.
            drop(unsafe { Box::from_raw(execution.cast::<Execution>()) });
        }
        // SAFETY: the caller's promise. The new list has room for all, and the old one's values outlive it.
        unsafe {
            let (own, filters) = plan::filters_of((*query).plannedstmt);
            let context = pg_sys::AllocSetContextCreateInternal(
                pg_sys::CurrentMemoryContext,
                c"cqa_ext".as_ptr(),
                0,
                1 << 10,
                8 << 10,
            );
            let (list, empty) = memory::within(context, || {
                (pg_sys::makeParamList((own + filters.len()) as c_int), memory::array(&[0u32; EMPTY_WORDS]))
            });
            pgrx::set_varsize_4b(empty.cast(), 4 * EMPTY_WORDS as i32);
            let (given, added) = (*list).params.as_mut_slice(own + filters.len()).split_at_mut(own);
            (0..).zip(given).for_each(|(position, value)| *value = parameter((*query).params, position));
            added.fill(pg_sys::ParamExternData {
                value: empty.into(),
                isnull: false,
                pflags: 0,
                ptype: pg_sys::BYTEAOID,
            });
            (*query).params = list;

            let callback =
                pg_sys::MemoryContextCallback { func: Some(release), arg: null_mut(), next: null_mut() };
            let values = added.as_mut_ptr();
            let execution =
                Box::into_raw(Box::new(Self { callback, context, filters, values, sources: Vec::new() }));
            (*execution).callback.arg = execution.cast();
            pg_sys::MemoryContextRegisterResetCallback(context, &raw mut (*execution).callback);
            execution
        }
    }

    /// Closes the filters that apply, now that the server has checked the statement's privileges.
    ///
    /// # Safety
    /// `query` has just been started, with these `flags`.
    pub unsafe fn start(&mut self, query: *mut QueryDesc, flags: c_int) {
        // SAFETY: the caller's promise. The parameters now last as long as the executor.
        unsafe {
            let executor = (*query).estate;
            pg_sys::MemoryContextSetParent(self.context, (*executor).es_query_cxt);
            let is_in_the_mode = settings::mode() == Mode::Repaired && !caller::reads_stored_rows();
            let applies = |filter: &Filter| filter.always || is_in_the_mode;
            if flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int != 0 {
                return;
            }
            let filters = std::mem::take(&mut self.filters);
            portal::hold(
                executor,
                filters.iter().filter(|(filter, _)| applies(filter)).map(|(filter, _)| filter.read.oid),
            );
            pg_sys::PushActiveSnapshot((*executor).es_snapshot);
            let open = |(filter, rows): &(Filter, f64)| match (filter.way, applies(filter)) {
                (Some(Repairing::Whole), is_closed) => (None, Some(repaired::rows(filter.read, is_closed))),
                (_, false) => (None, None),
                (None, true) => refuse(filter.read),
                (Some(Repairing::ByAddress), true) => (repaired::lookup(filter.read, *rows), None),
            };
            for (position, opened) in of_one_catalog(&filters, open).into_iter().enumerate() {
                let read = filters[position].0.read;
                (*self.values.add(position)).value = match opened {
                    (Some(lookup), _) => self.by_address(read, lookup, query),
                    (None, None) => continue,
                    (None, rows) => std::ptr::from_ref(self.add_source(read, (None, rows), query)).into(),
                };
            }
            if (*(*query).plannedstmt).parallelModeNeeded {
                self.prepare_for_workers(query, filters.len());
            }
            pg_sys::PopActiveSnapshot();
        }
    }

    /// Workers cannot ask about single rows. Either they are sent all dropped rows, or the plan runs without them.
    ///
    /// # Safety
    /// `query` has been started and not run, with `count` filters.
    unsafe fn prepare_for_workers(&mut self, query: *mut QueryDesc, count: usize) {
        let saving = |source: &Source| source.lookup.borrow_mut().as_mut().map(LazyRepair::saving);
        let savings: Vec<f64> = self.sources.iter().filter_map(|source| saving(source)).collect();
        // SAFETY: the caller's promise. A plan may be cached, so the statement gets a copy of its head.
        unsafe {
            let plan = *(*query).plannedstmt;
            if !savings.is_empty()
                && cost::is_quicker_alone((*plan.planTree).total_cost, savings.iter().sum())
            {
                let alone = pg_sys::PlannedStmt { parallelModeNeeded: false, ..plan };
                (*query).plannedstmt = memory::within(self.context, || memory::array(&[alone]));
                return;
            }
            for source in &self.sources {
                let Some(dropped) = source.lookup.borrow_mut().as_mut().map(LazyRepair::dropped) else {
                    continue;
                };
                source.settle(dropped);
                let own = Datum::from(std::ptr::from_ref::<Source>(source));
                for parameter in std::slice::from_raw_parts_mut(self.values, count) {
                    if parameter.value == own {
                        parameter.value = source.words.get().into();
                    }
                }
            }
        }
    }

    /// # Safety
    /// `query` has been started.
    unsafe fn add_source(
        &mut self,
        read: TableRead,
        (lookup, rows): (Option<LazyRepair>, Option<WholeRows>),
        query: *mut QueryDesc,
    ) -> &Source {
        let mut source = Box::new(Source {
            length: 0,
            is_source: 1,
            words: Cell::new(null()),
            dropped: Cell::new(None),
            lookup: RefCell::new(lookup),
            rows,
            read,
            user: session::user(),
            // SAFETY: the statement has been started.
            snapshot: unsafe { (*(*query).estate).es_snapshot },
        });
        // SAFETY: the first word is the value's header.
        unsafe { pgrx::set_varsize_4b((&raw mut source.length).cast(), 8) };
        self.sources.push(source);
        &self.sources[self.sources.len() - 1]
    }

    /// Tables that the same constraints link share a lookup.
    ///
    /// # Safety
    /// `query` has been started.
    unsafe fn by_address(&mut self, read: TableRead, lookup: LazyRepair, query: *mut QueryDesc) -> Datum {
        let is_same = |source: &Source| {
            source.read.role == read.role
                && source
                    .lookup
                    .borrow()
                    .as_ref()
                    .is_some_and(|other| other.constraints() == lookup.constraints())
        };
        let source = match self.sources.iter().position(|source| is_same(source)) {
            Some(position) => {
                self.sources[position]
                    .lookup
                    .borrow_mut()
                    .iter_mut()
                    .for_each(|shared| shared.share_with(&lookup));
                &self.sources[position]
            }
            // SAFETY: the statement has been started.
            None => unsafe { self.add_source(read, (Some(lookup), None), query) },
        };
        std::ptr::from_ref::<Source>(source).into()
    }
}

/// What `open` makes of each filter, with no change to the catalogs in between. Tables that went by different
/// constraints or preferences would not be of one repair.
fn of_one_catalog<F, T>(filters: &[F], open: impl Fn(&F) -> T) -> Vec<T> {
    const TRIES: usize = 100;
    for _ in 0..TRIES {
        let generation = cache::generation();
        let opened = filters.iter().map(&open).collect();
        if filters.len() < 2 || generation == cache::generation() {
            return opened;
        }
    }
    Error::new(
        Code::ERRCODE_T_R_SERIALIZATION_FAILURE,
        "could not serialize access due to concurrent changes of the catalogs",
    )
    .hint("Run the statement again.")
    .raise()
}

/// A parameter of the statement's own, counted from zero, or one without a type if it has none such.
///
/// # Safety
/// `list` is NULL, or a statement's parameters.
unsafe fn parameter(list: pg_sys::ParamListInfo, position: c_int) -> pg_sys::ParamExternData {
    let mut value = pg_sys::ParamExternData { isnull: true, ..Default::default() };
    // SAFETY: a list has so many values, or a function that fetches them.
    unsafe {
        match list.as_ref().filter(|list| position < list.numParams) {
            None => value,
            Some(pg_sys::ParamListInfoData { paramFetch: Some(fetch), .. }) => {
                *pg_sys::ffi::pg_guard_ffi_boundary(|| fetch(list, position + 1, false, &raw mut value))
            }
            Some(list) => *list.params.as_ptr().add(position as usize),
        }
    }
}

fn refuse(read: TableRead) -> ! {
    let name = Relation::open(read.oid).name;
    Error::unsupported(format!(
        "row locks and system columns of \"{name}\" are not supported in mode repaired"
    ))
    .detail("The relation is constrained, and some of its rows are those of a view or a foreign table.")
    .hint("Run this statement in mode off.")
    .raise()
}

#[unsafe(export_name = "pg_finfo__cqa_in_repair")]
extern "C" fn in_repair_info() -> &'static pg_sys::Pg_finfo_record {
    &pg_sys::Pg_finfo_record { api_version: 1 }
}

/// `_cqa_in_repair(internal, oid, tid)`. Every row of a scan pays for it, so it goes without a `Call`.
#[unsafe(export_name = "_cqa_in_repair")]
unsafe extern "C-unwind" fn in_repair(call: pg_sys::FunctionCallInfo) -> Datum {
    // SAFETY: SQL cannot pass an `internal`, so `Filters` has made the call and `Execution` its first argument.
    unsafe {
        let [value, table, tid] = (*call).args.as_ptr().cast::<[pg_sys::NullableDatum; 3]>().read();
        let mut words = value.value.cast_mut_ptr::<u32>().cast_const();
        let table = Oid::from(table.value.value() as u32);
        let [high, low, offset] = tid.value.cast_mut_ptr::<[u16; 3]>().read_unaligned();
        let block = u32::from(high) << 16 | u32::from(low);
        if *words.add(1) != 0 {
            let source = &*words.cast::<Source>();
            if source.words.get().is_null()
                && let Some(kept) = boundary(|| source.ask(table, u64::from(block) << 16 | u64::from(offset)))
            {
                return kept.into();
            }
            words = source.words.get();
        }
        (!row_addresses::contains(words, table, block, offset)).into()
    }
}

/// The planner's support function for `_cqa_in_repair`. All rows pass, so the plain query's estimates hold.
pub fn estimate(call: &Call) -> OwnedValue {
    // SAFETY: the planner passes a request, and the cast follows its tag.
    unsafe {
        let request = call.pointer::<pg_sys::SupportRequestSelectivity>();
        if tag(request.cast()) != Some(NodeTag::T_SupportRequestSelectivity) {
            return Value::VOID;
        }
        (*request).selectivity = 1.0;
        call.argument(0).owned()
    }
}

/// `_cqa_repaired_rows(internal, anyelement)`.
pub fn rows(call: &Call) -> OwnedValue {
    call.required(0, "state");
    // SAFETY: as for `in_repair`. The function is parallel restricted, so this is the process that started.
    let source = unsafe { &*call.pointer::<Source>() };
    let mut output = call.table();
    let rows = source.rows.as_ref().expect("the relation is read whole");
    source.as_at_start(|| rows(&mut |row| output.push(row)));
    Value::NULL
}
