//! Running an expression over slots, an aggregate or a window function, many times over, on values in hand.

use std::cell::Cell;
use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys;

use crate::pg::base::{list, memory, text, watch};
use crate::pg::datum::types;
use crate::pg::tree::node::slots::{self, NodeMaker, Slot};
use crate::pg::tree::node::{Node, Query};
use crate::pg::{Column, Context, Row, Type, Value, mode, tree};

/// An expression over slots, ready to be evaluated.
pub struct SlotFunction {
    _context: Context,
    state: *mut pg_sys::ExprState,
    inputs: *mut pg_sys::ExprContext,
}

impl SlotFunction {
    /// `node` has no subquery, and no slots but the `inputs`.
    pub fn new(node: Node, inputs: &[(Slot, Type)]) -> Self {
        let (context, mut parameters) = (Context::default(), inputs.to_vec());
        // SAFETY: all is made in the new context, and the list has an entry for each parameter.
        let (state, values) = context.run(|| unsafe {
            let expression = slots::number_slots(node, &mut parameters);
            assert_eq!(parameters.len(), inputs.len());
            let (values, list) =
                (pg_sys::CreateStandaloneExprContext(), pg_sys::makeParamList(inputs.len() as c_int));
            for (entry, (_, ty)) in (*list).params.as_mut_slice(inputs.len()).iter_mut().zip(inputs) {
                (entry.ptype, entry.pflags) = (ty.oid, 0);
            }
            (*values).ecxt_param_list_info = list;
            (pg_sys::ExecInitExpr(pg_sys::expression_planner(expression.cast()), null_mut()), values)
        });
        Self { _context: context, state, inputs: values }
    }

    /// For the `RANGE` frame of a window function of `level`: whether a key of type `ty` is within the offset that
    /// reaches `back`, or else forward, from a second key. Neither may be NULL.
    pub fn in_range(call: Node, level: Query, ty: Type, back: bool) -> Self {
        let (nodes, inputs) = (Context::default(), [(Slot(0), ty), (Slot(1), ty)]);
        // SAFETY: the parser has found the function for the key's type and the offset. The flags are the executor's.
        let test = nodes.run(|| unsafe {
            let (clause, maker) = (&*level.window_clause(call), NodeMaker(&nodes));
            let (function, offset) = match back {
                true => (clause.startInRangeFunc, clause.startOffset),
                false => (clause.endInRangeFunc, clause.endOffset),
            };
            let subtracts = back == clause.inRangeAsc;
            let [key, base] = inputs.map(|(slot, ty)| maker.slot(slot, ty).raw);
            let arguments =
                list::of([key, base, offset, maker.boolean(subtracts).raw, maker.boolean(!subtracts).raw]);
            let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
            pg_sys::makeFuncExpr(
                function,
                pg_sys::BOOLOID,
                arguments,
                pg_sys::InvalidOid,
                clause.inRangeColl,
                form,
            )
        });
        Self::new(Node::new(test), &inputs)
    }

    /// Its value for these inputs, in the current memory context.
    #[inline]
    pub fn evaluate(&self, values: impl Iterator<Item = Value>) -> Value {
        // SAFETY: the list has an entry of the right type for each value.
        unsafe {
            let list = &mut *(*self.inputs).ecxt_param_list_info;
            for (entry, value) in list.params.as_mut_slice(list.numParams as usize).iter_mut().zip(values) {
                (entry.value, entry.isnull) = (value.datum, value.null);
            }
            let (evaluate, mut null) = ((*self.state).evalfunc.expect("it is compiled"), false);
            let datum = pg_sys::ffi::pg_guard_ffi_boundary(|| evaluate(self.state, self.inputs, &mut null));
            if null { Value::NULL } else { Value::new(datum) }
        }
    }
}

/// One aggregate or window function in a statement of its own, which stays open and is run again for each
/// set of rows. So any such function gives just what the server would.
pub struct Routine {
    context: Context,
    query: *mut pg_sys::QueryDesc,
    store: *mut pg_sys::Tuplestorestate,
    descriptor: pg_sys::TupleDesc,
    is_filled: Cell<bool>,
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
        let (query, store, descriptor) = context.run(|| unsafe {
            let rows = &mut *memory::zeroed::<pg_sys::EphemeralNamedRelationData>();
            let store = pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem);
            (rows.md.name, rows.md.tupdesc) = (text::to_server("bucket"), types::descriptor(&columns));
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
            let query = slots::select(vec![target], vec![entry], Vec::new());
            complete(query);
            let text = text::to_server("cqa_ext: a function over one bucket of rows");
            let planned = pg_sys::pg_plan_query(query, text, mode::OWN_STATEMENT, null_mut());
            (*planned).jitFlags = 0;
            let snapshot = pg_sys::GetActiveSnapshot();
            let receiver = pg_sys::None_Receiver;
            let query = pg_sys::CreateQueryDesc(
                planned,
                text,
                snapshot,
                null_mut(),
                receiver,
                null_mut(),
                environment,
                0,
            );
            pg_sys::ExecutorStart(query, 0);
            (query, store, rows.md.tupdesc)
        });
        Self { context, query, store, descriptor, is_filled: Cell::new(false) }
    }

    /// Adds a row for the next `run`.
    #[inline]
    pub fn push(&self, row: Row) {
        // SAFETY: the row is as wide as the descriptor, and the store copies it.
        unsafe {
            assert_eq!(row.width(), (*self.descriptor).natts as usize);
            let (datums, nulls) = (row.datums.as_ptr().cast_mut(), row.nulls.as_ptr().cast_mut());
            pg_sys::tuplestore_putvalues(self.store, self.descriptor, datums, nulls);
        }
        self.is_filled.set(true);
    }

    /// Runs the function on the rows that were pushed, and forgets those. A result is valid until `receive` returns.
    pub fn run(&self, mut receive: impl FnMut(Row)) {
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
                pg_sys::slot_getallattrs(slot);
                receive(Row::new((*slot).tts_values, (*slot).tts_isnull, (*slot).tts_nvalid as usize));
            }
            if self.is_filled.replace(false) {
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
                pg_sys::ExecutorFinish(self.query);
                pg_sys::ExecutorEnd(self.query);
                pg_sys::FreeQueryDesc(self.query);
                pg_sys::tuplestore_end(self.store);
            });
        }
    }
}
