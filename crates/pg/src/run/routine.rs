//! Running an aggregate or a window function, many times over, on values in hand.

use std::ptr::null_mut;

use pgrx::pg_sys;

use super::executor;
use crate::base::{list, memory, text, watch};
use crate::datum::descriptor::Descriptor;
use crate::tree::node::slots::{self, Slot};
use crate::tree::node::{Node, Query};
use crate::{Column, Context, Row, RowBuffer, Type, tree};

/// One aggregate or window function in a statement of its own, which stays open and is run again for each
/// set of rows. So any such function gives just what the server would.
pub struct Routine {
    context: Context,
    query: *mut pg_sys::QueryDesc,
    store: *mut pg_sys::Tuplestorestate,
    inputs: Descriptor,
    results: Descriptor,
    buffer: RowBuffer,
    is_filled: bool,
}

impl Routine {
    /// For rows of the `inputs`, among which are all slots of the aggregate `call`. It returns one row.
    pub fn aggregate(call: Node, inputs: &[(Slot, Type)]) -> Self {
        // SAFETY: the query has just the aggregate.
        Self::start(call, inputs, |query| unsafe { (*query).hasAggs = true })
    }

    /// For the rows of one partition of `call`, which was cut from a window function of `level`. The first
    /// `inputs` are those of its `ORDER BY`. It returns the function's value and the last input, for each row.
    pub fn window(call: Node, level: Query, inputs: &[(Slot, Type)]) -> Self {
        // SAFETY: the clause and the call are copies, and each of its sort keys gets an entry in the select list.
        Self::start(call, inputs, |query| unsafe {
            let clause = tree::copy(level.window_clause(call));
            ((*clause).partitionClause, (*clause).refname) = (null_mut(), null_mut());
            // A window is known by its position among those of its query.
            let function = (*list::pointers::<pg_sys::TargetEntry>((*query).targetList)[0]).expr;
            ((*clause).winref, (*function.cast::<pg_sys::WindowFunc>()).winref) = (1, 1);
            let references = list::pointers::<pg_sys::SortGroupClause>((*clause).orderClause);
            let keys = references.into_iter().map(|key| (*key).tleSortGroupRef).enumerate();
            for (number, (input, reference)) in (2..).zip([(inputs.len() - 1, 0)].into_iter().chain(keys)) {
                let column = slots::column(0, input, inputs[input].1);
                let target = pg_sys::makeTargetEntry(column.cast(), number, null_mut(), reference != 0);
                (*target).ressortgroupref = reference;
                (*query).targetList = pg_sys::lappend((*query).targetList, target.cast());
            }
            ((*query).windowClause, (*query).hasWindowFuncs) = (list::of([clause]), true);
        })
    }

    fn start(call: Node, inputs: &[(Slot, Type)], complete: impl FnOnce(*mut pg_sys::Query)) -> Self {
        let context = Context::default();
        let columns: Vec<Column> =
            inputs.iter().map(|&(_, ty)| Column { name: "value".into(), ty }).collect();
        // SAFETY: all is made in the routine's own memory, and the query reads only the store.
        let (query, store, inputs, results) = context.run(|| unsafe {
            let rows = &mut *memory::zeroed::<pg_sys::EphemeralNamedRelationData>();
            let store = pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem);
            let descriptor = Descriptor::new(&columns);
            (rows.md.name, rows.md.tupdesc) = (text::to_server("bucket"), descriptor.raw);
            (rows.md.enrtype, rows.md.enrtuples) =
                (pg_sys::EphemeralNameRelationType::ENR_NAMED_TUPLESTORE, 10.0);
            rows.reldata = store.cast();
            let (state, environment) = (pg_sys::make_parsestate(null_mut()), pg_sys::create_queryEnv());
            pg_sys::register_ENR(environment, rows);
            (*state).p_queryEnv = environment;
            let name = pg_sys::makeRangeVar(null_mut(), rows.md.name, -1);
            let entry = (*pg_sys::addRangeTableEntryForENR(state, name, true)).p_rte;
            let position =
                |slot| inputs.iter().position(|&(own, _)| own == slot).expect("each slot is an input");
            let target = slots::fill_slots(call, |slot, ty| slots::column(0, position(slot), ty));
            let query = tree::select(vec![target], vec![entry], Vec::new());
            complete(query);
            let text = text::to_server("cqa_ext: a function over one bucket of rows");
            let planned = pg_sys::pg_plan_query(query, text, super::statement::OWN_STATEMENT, null_mut());
            (*planned).jitFlags = 0;
            let query = executor::describe(planned, text, null_mut(), environment);
            pg_sys::ExecutorStart(query, 0);
            (query, store, descriptor, Descriptor::of((*query).tupDesc))
        });
        Self { context, query, store, inputs, results, buffer: RowBuffer::default(), is_filled: false }
    }

    /// Adds a row for the next `run`.
    #[inline]
    pub fn push(&mut self, row: Row) {
        // SAFETY: the store is ours.
        unsafe { self.inputs.store(self.store, row) };
        self.is_filled = true;
    }

    /// Runs the function on the rows that were pushed, and forgets those.
    pub fn run(&mut self, mut receive: impl FnMut(Row)) {
        // SAFETY: the executor is open. No node of such a plan keeps its result across a rescan.
        unsafe {
            let (plan, memory) = ((*self.query).planstate, (*(*self.query).estate).es_query_cxt);
            memory::within(memory, || pg_sys::ExecReScan(plan));
            loop {
                watch::check();
                let next = (*plan).ExecProcNode.expect("a plan node can be run");
                let slot = memory::within(memory, || pg_sys::ffi::pg_guard_ffi_boundary(|| next(plan)));
                if slot.is_null() || u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0 {
                    break;
                }
                receive(self.results.read(slot, &mut self.buffer));
            }
            if std::mem::take(&mut self.is_filled) {
                pg_sys::tuplestore_clear(self.store);
            }
        }
    }
}

impl Drop for Routine {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the executor's last steps run in order. After an error, the abort releases what it holds.
            self.context.run(|| unsafe {
                executor::end(self.query);
                pg_sys::tuplestore_end(self.store);
            });
        }
    }
}
