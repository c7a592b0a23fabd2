//! The plan node that returns certain answers: the whole plan in mode `certain`, or the scan of a view.

use std::ffi::{CStr, c_int};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CustomScan, CustomScanState, List, Node, NodeTag, Oid, PlannedStmt, TargetEntry};

use super::parts::{self, Parts};
use super::{Meaning, Question, RowSink, explain, portal, view};
use crate::exec::notices;
use crate::pg::base::{list, session, text, version};
use crate::pg::datum::tag::Tag;
use crate::pg::tree::node::Query;
use crate::pg::tree::{self, Tree, as_node, tag, written};
use crate::pg::{Context, Error, OwnedValue, Type, Value, boundary};

pub(super) const NAME: &CStr = c"cqa_ext";

pub(super) struct Methods<T>(pub T);

// SAFETY: the tables are never changed.
unsafe impl<T> Sync for Methods<T> {}

static PLAN_METHODS: Methods<pg_sys::CustomScanMethods> =
    Methods(pg_sys::CustomScanMethods { CustomName: NAME.as_ptr(), CreateCustomScanState: Some(create) });

static STATE_METHODS: Methods<pg_sys::CustomExecMethods> = Methods(pg_sys::CustomExecMethods {
    CustomName: NAME.as_ptr(),
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(next),
    EndCustomScan: Some(end),
    ReScanCustomScan: Some(rewind),
    ExplainCustomScan: Some(describe),
    // SAFETY: the other methods are optional.
    ..unsafe { std::mem::zeroed() }
});

pub(super) fn register() {
    // SAFETY: the table is static.
    unsafe { pg_sys::RegisterCustomScanMethods(&PLAN_METHODS.0) }
}

/// What the node does.
pub(super) struct ScanSpec {
    pub meaning: Meaning,
    /// The queries, as they were written, whose rows it returns one after the other.
    pub queries: Vec<*mut pg_sys::Query>,
    /// What stands for their text in a view.
    pub label: String,
    /// In the mode, the plan that reads the stored rows. NULL in a view.
    pub ordinary: *mut PlannedStmt,
    /// The expressions for the queries' parameters. The sum of any `counts` is one more parameter.
    pub arguments: Vec<*mut Node>,
    pub counts: Vec<*mut Node>,
    /// For `EXPLAIN`: the conditions and the page that were moved into a view.
    pub moved: Vec<*mut Node>,
    pub page: String,
    /// Whether the query around the view may stop reading it early.
    pub may_stop: bool,
}

impl ScanSpec {
    /// The node, whose rows have these `columns`. The planner must see the expressions, and not the rest.
    ///
    /// # Safety
    /// Its queries and expressions are live trees, and `columns` is a select list for their rows.
    pub unsafe fn node(&self, columns: *mut List) -> *mut CustomScan {
        // SAFETY: the nodes are made here.
        unsafe {
            let scan = tree::make::<CustomScan>();
            let numbers =
                [self.meaning as usize, self.arguments.len(), self.counts.len(), self.may_stop.into()];
            let private: [*mut List; 4] = [
                list::of(self.queries.iter().copied()),
                list::of([self.ordinary].into_iter().filter(|plan| !plan.is_null())),
                list::of(numbers.map(|number| pg_sys::makeInteger(number as c_int))),
                list::of([&self.label, &self.page].map(|words| pg_sys::makeString(text::to_server(words)))),
            ];
            (*scan).custom_private = list::of(private);
            (*scan).custom_exprs = list::of([&self.arguments[..], &self.counts, &self.moved].concat());
            ((*scan).custom_scan_tlist, (*scan).methods) = (columns, &PLAN_METHODS.0);
            scan
        }
    }

    /// What `node` has put into `scan`.
    ///
    /// # Safety
    /// `scan` is a node that `node` has made, or a copy of one.
    unsafe fn of(scan: *mut CustomScan) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            let private = list::pointers::<List>((*scan).custom_private);
            let number =
                |position: usize| (*list::pointers::<pg_sys::Integer>(private[2])[position]).ival as usize;
            let words = |position: usize| {
                text::from_server((*list::pointers::<pg_sys::String>(private[3])[position]).sval)
            };
            let mut arguments = list::pointers((*scan).custom_exprs);
            let mut counts = arguments.split_off(number(1));
            Self {
                meaning: Meaning::of_number(number(0)),
                queries: list::pointers(private[0]),
                label: words(0),
                ordinary: list::pointers(private[1]).pop().unwrap_or(null_mut()),
                moved: counts.split_off(number(2)),
                arguments,
                counts,
                page: words(1),
                may_stop: number(3) != 0,
            }
        }
    }

    /// # Safety
    /// Its arguments are live expressions.
    unsafe fn parameter_types(&self) -> Vec<Type> {
        // SAFETY: the arguments are expressions.
        let types = self.arguments.iter().map(|&argument| Type::of(unsafe { pg_sys::exprType(argument) }));
        types.chain((!self.counts.is_empty()).then_some(Type::INT8)).collect()
    }

    /// # Safety
    /// `query` is one of its queries.
    unsafe fn tree(&self, query: *mut pg_sys::Query) -> Tree {
        // SAFETY: the query is as it was written, and has these parameters.
        unsafe { Tree::adopt(query, self.parameter_types()) }
    }
}

/// The plan for a query as it was `written`. It takes over from the `ordinary` plan all that the server
/// goes by: the locks, privileges and dependencies, the costs, the columns, and whether it can scroll.
///
/// # Safety
/// Both are of the same `SELECT`, and `written` may be changed.
pub(super) unsafe fn plan(written: *mut pg_sys::Query, ordinary: *mut PlannedStmt) -> *mut PlannedStmt {
    // SAFETY: the caller's promise; the nodes are made here.
    unsafe {
        let statement = tree::make::<PlannedStmt>();
        *statement = *ordinary;
        let top = &*(*ordinary).planTree;
        let columns = Query::new(written).columns();
        // EXPLAIN VERBOSE takes the names of a scan's columns from an entry of the range table.
        let entry = tree::make::<pg_sys::RangeTblEntry>();
        let names = columns.iter().map(|column| pg_sys::makeString(text::to_server(&column.name)));
        (*entry).rtekind = pg_sys::RTEKind::RTE_RESULT;
        (*entry).eref = pg_sys::makeAlias(c"certain".as_ptr(), list::of(names));
        (*statement).rtable = pg_sys::lappend(pg_sys::list_copy((*ordinary).rtable), entry.cast());
        let source = (*(*statement).rtable).length;
        let targets = |source: c_int| {
            let originals = list::pointers::<TargetEntry>((*written).targetList);
            list::of(originals.into_iter().zip(&columns).map(|(original, column)| {
                let target = pg_sys::flatCopyTargetEntry(original);
                (*target).expr = tree::variable(source, (*target).resno, column.ty).cast();
                target
            }))
        };

        let spec = ScanSpec {
            meaning: Meaning::Certain,
            arguments: list::pointers(written::take_parameters(written)),
            queries: vec![written],
            ordinary,
            label: String::new(),
            counts: Vec::new(),
            moved: Vec::new(),
            page: String::new(),
            may_stop: false,
        };
        let scan = spec.node(targets(source));
        let plan = &mut (*scan).scan.plan;
        (plan.startup_cost, plan.total_cost) = (top.total_cost, top.total_cost);
        (plan.plan_rows, plan.plan_width) = (top.plan_rows, top.plan_width);
        plan.targetlist = targets(pg_sys::INDEX_VAR);
        (*scan).custom_relids = pg_sys::bms_make_singleton(source);
        if pg_sys::ExecSupportsBackwardScan((*ordinary).planTree) {
            (*scan).flags = pg_sys::CUSTOMPATH_SUPPORT_BACKWARD_SCAN;
        }
        (*statement).planTree = scan.cast();
        ((*statement).subplans, (*statement).rewindPlanIDs) = (null_mut(), null_mut());
        ((*statement).parallelModeNeeded, (*statement).jitFlags) = (false, 0);
        (*statement).rowMarks = null_mut();
        version::forget_pruning(statement);
        statement
    }
}

/// A node that `plan` has made.
#[derive(Clone, Copy)]
pub(super) struct CertainPlan(*mut CustomScan);

impl CertainPlan {
    /// # Safety
    /// `statement` is a plan that outlives the result.
    #[inline]
    pub(super) unsafe fn of(statement: *mut PlannedStmt) -> Option<Self> {
        // SAFETY: the cast follows the node's tag.
        unsafe {
            let top = (*statement).planTree.cast::<CustomScan>();
            (tag(top.cast()) == Some(NodeTag::T_CustomScan)
                && std::ptr::eq((*top).methods, &PLAN_METHODS.0)
                && !list::cells((*top).custom_private)[1].ptr_value.is_null())
            .then_some(Self(top))
        }
    }

    /// The plan that reads the stored rows.
    pub(super) fn ordinary(self) -> *mut PlannedStmt {
        // SAFETY: the node is ours.
        unsafe { ScanSpec::of(self.0).ordinary }
    }

    pub(super) fn tree(self) -> Tree {
        // SAFETY: the node is ours.
        unsafe {
            let spec = ScanSpec::of(self.0);
            spec.tree(spec.queries[0])
        }
    }
}

#[repr(C)]
struct State {
    base: CustomScanState,
    /// For the arguments, and then the counts.
    expressions: *mut List,
    rows: Parts,
    slot: *mut pg_sys::TupleTableSlot,
    /// The strategy that found them, and under `EXPLAIN ANALYZE` the plans that it ran, as C strings.
    strategy: Option<&'static str>,
    plans: *mut List,
    scrolls: bool,
    has_noticed: bool,
    /// The role that started the statement.
    user: Oid,
}

impl State {
    fn spec(&self) -> ScanSpec {
        // SAFETY: the executor has given the state our node.
        unsafe { ScanSpec::of(self.base.ss.ps.plan.cast()) }
    }

    /// # Safety
    /// The executor has set the node up, and `spec` is its own.
    unsafe fn arguments(&self, spec: &ScanSpec) -> Vec<OwnedValue> {
        let evaluate = |argument: *mut pg_sys::ExprState| {
            let mut null = false;
            // SAFETY: the executor has set the expression up.
            unsafe {
                let datum =
                    pg_sys::ExecEvalExprSwitchContext(argument, self.base.ss.ps.ps_ExprContext, &mut null);
                Value::copied(Tag::of(Type::of(pg_sys::exprType((*argument).expr.cast()))), datum, null)
            }
        };
        // SAFETY: `begin` has made the list.
        let mut values: Vec<OwnedValue> =
            unsafe { list::pointers(self.expressions) }.into_iter().map(evaluate).collect();
        if let [limit, offset @ ..] = &values.split_off(spec.arguments.len())[..] {
            let skipped = offset.first().and_then(|offset| offset.int8()).unwrap_or(0);
            values.push(limit.int8().map(|limit| limit.saturating_add(skipped)).into());
        }
        values
    }

    /// Finds all rows, or with `in_parts` perhaps only the next of them.
    fn answer(&mut self, in_parts: bool) {
        let spec = self.spec();
        if session::user() != self.user && !spec.ordinary.is_null() && !self.rows.is_started() {
            Error::unsupported("a cursor for certain answers must first be read by the role that opened it")
                .detail("The repairs are those of the rows that this role can see.")
                .hint("Fetch from the cursor before changing roles.")
                .raise();
        }
        // SAFETY: the executor has set the node up, and the query's memory is current.
        unsafe {
            let executor = &*self.base.ss.ps.state;
            let arguments = &self.arguments(&spec);
            let mut strategy = None;
            let query = Query::new(spec.queries[0]);
            let is_sorted = !(*query.raw()).sortClause.is_null();
            let first = self
                .rows
                .next_size(is_sorted)
                .filter(|_| (in_parts || spec.may_stop) && spec.queries.len() == 1);
            let mut find = |emit: RowSink| {
                let mut is_whole = true;
                for (number, &query) in spec.queries.iter().enumerate() {
                    let text = &match spec.ordinary.is_null() {
                        true => format!("{} {number}", spec.label),
                        false => text::from_server(executor.es_sourceText),
                    };
                    let meaning = spec.meaning;
                    let tree = spec.tree(query);
                    let reply = super::answer(Question { meaning, text, tree, arguments, first }, emit);
                    (strategy, is_whole) = (Some(reply.strategy), reply.is_whole);
                }
                is_whole
            };
            let columns = (self.slot, || query.columns().iter().map(|column| column.ty).collect());
            let order = (self.scrolls, is_sorted);
            // A scan may start again for each outer row of a join, so it must leave nothing behind.
            let mut add = || self.rows.add(columns, order, |emit| Context::default().run(|| find(emit)));
            let mut add = || notices::within_scan(&mut self.has_noticed, &mut add);
            pg_sys::PushActiveSnapshot(executor.es_snapshot);
            if executor.es_instrument != 0 && self.strategy.is_none() {
                let mut plans = Vec::new();
                explain::record(&mut plans, add);
                self.plans = list::of(plans.iter().map(|plan| text::to_server(plan)));
            } else {
                add();
            }
            pg_sys::PopActiveSnapshot();
            self.strategy = strategy;
        }
    }

    /// The next row in the executor's direction, or an empty slot.
    fn next(&mut self) -> *mut pg_sys::TupleTableSlot {
        // SAFETY: the executor has set the node up.
        unsafe {
            let executor = self.base.ss.ps.state;
            let forward = (*executor).es_direction != pg_sys::ScanDirection::BackwardScanDirection;
            while !self.rows.is_started() || (forward && self.rows.is_used_up()) {
                self.answer(parts::is_fetching(executor));
            }
            self.rows.read(self.slot, forward);
        }
        self.slot
    }

    /// The plan of each query on the stored rows. It knows the arguments that are constants.
    ///
    /// # Safety
    /// The executor has set the node up, and `spec` is its own.
    unsafe fn plain_plans(&self, spec: &ScanSpec, costs: bool) -> Vec<String> {
        // SAFETY: the queries have these parameters, and the list has room for them.
        unsafe {
            let outer = &*self.base.ss.ps.state;
            if !spec.ordinary.is_null() {
                return vec![explain::plan_text(spec.ordinary, outer.es_param_list_info, outer, costs)];
            }
            let types = spec.parameter_types();
            let parameters = pg_sys::makeParamList(types.len() as c_int);
            let expressions = spec.arguments.iter().chain(spec.counts.first());
            for ((value, ty), &node) in
                (*parameters).params.as_mut_slice(types.len()).iter_mut().zip(&types).zip(expressions)
            {
                *value = pg_sys::ParamExternData { isnull: true, ptype: ty.oid, ..Default::default() };
                if let Some(constant) = as_node::<pg_sys::Const>(node) {
                    (value.value, value.isnull) = (constant.constvalue, constant.constisnull);
                    value.pflags = pg_sys::PARAM_FLAG_CONST as u16;
                }
            }
            let plan = |&query| {
                explain::plan_text(view::plan_plain(tree::copy(query), parameters), parameters, outer, costs)
            };
            spec.queries.iter().map(plan).collect()
        }
    }
}

impl tree::Tagged for State {
    const TAG: NodeTag = NodeTag::T_CustomScanState;
}

unsafe extern "C-unwind" fn create(_: *mut CustomScan) -> *mut Node {
    boundary(|| {
        let state = tree::make::<State>();
        // SAFETY: the node was just made.
        unsafe { (*state).base.methods = &STATE_METHODS.0 };
        state.cast()
    })
}

unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, executor: *mut pg_sys::EState, flags: c_int) {
    // SAFETY: the executor passes what `create` has made.
    boundary(|| unsafe {
        let state = &mut *node.cast::<State>();
        let spec = state.spec();
        state.expressions =
            pg_sys::ExecInitExprList(list::of([&spec.arguments[..], &spec.counts].concat()), node.cast());
        let descriptor = (*state.base.ss.ss_ScanTupleSlot).tts_tupleDescriptor;
        state.slot =
            pg_sys::ExecInitExtraTupleSlot(executor, descriptor, &raw const pg_sys::TTSOpsMinimalTuple);
        (state.base.ss.ps.resultopsset, state.base.ss.ps.resultopsfixed) = (true, false);
        state.scrolls = flags & pg_sys::EXEC_FLAG_BACKWARD as c_int != 0;
        state.user = session::user();
        portal::hold(
            executor,
            Query::new(spec.queries[0]).node().relations().into_iter().map(|(oid, _)| oid),
        );
        // A security definer may hand a cursor to its caller, who could not answer the query.
        if !spec.ordinary.is_null()
            && pg_sys::InLocalUserIdChange()
            && flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0
        {
            state.answer(false);
        }
    });
}

unsafe extern "C-unwind" fn next(node: *mut CustomScanState) -> *mut pg_sys::TupleTableSlot {
    unsafe extern "C-unwind" {
        /// It only passes errors on, so it needs no guard.
        fn ExecScan(
            node: *mut pg_sys::ScanState,
            fetch: pg_sys::ExecScanAccessMtd,
            recheck: pg_sys::ExecScanRecheckMtd,
        ) -> *mut pg_sys::TupleTableSlot;
    }
    /// Conditions and projections are compiled for the scan's own kind of slot.
    unsafe extern "C-unwind" fn fetch(node: *mut pg_sys::ScanState) -> *mut pg_sys::TupleTableSlot {
        // SAFETY: both slots have the same columns, and the first keeps its row until the next fetch.
        boundary(|| unsafe {
            let from = &mut *(*node.cast::<State>()).next();
            let to = &mut *(*node).ss_ScanTupleSlot;
            to.tts_flags |= pg_sys::TTS_FLAG_EMPTY as u16;
            if from.tts_flags & pg_sys::TTS_FLAG_EMPTY as u16 == 0 {
                let width = (*from.tts_tupleDescriptor).natts;
                pg_sys::ExecClearTuple(to);
                pg_sys::slot_getallattrs(from);
                to.tts_values.copy_from_nonoverlapping(from.tts_values, width as usize);
                to.tts_isnull.copy_from_nonoverlapping(from.tts_isnull, width as usize);
                pg_sys::ExecStoreVirtualTuple(to);
            }
            std::ptr::from_mut(to)
        })
    }
    unsafe extern "C-unwind" fn recheck(_: *mut pg_sys::ScanState, _: *mut pg_sys::TupleTableSlot) -> bool {
        true
    }
    // SAFETY: the executor passes what `begin` has set up.
    unsafe {
        match (*node).ss.ps.qual.is_null() && (*node).ss.ps.ps_ProjInfo.is_null() {
            true => boundary(|| (*node.cast::<State>()).next()),
            false => ExecScan(node.cast(), Some(fetch), Some(recheck)),
        }
    }
}

/// Starts again with the same answers, unless a parameter has changed.
unsafe extern "C-unwind" fn rewind(node: *mut CustomScanState) {
    // SAFETY: the executor passes what `begin` has set up.
    boundary(|| unsafe {
        let state = &mut *node.cast::<State>();
        state.rows.rewind(state.slot, !state.base.ss.ps.chgParam.is_null() && !state.expressions.is_null());
    });
}

unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: the executor passes what `begin` has set up.
    boundary(|| unsafe {
        let state = &mut *node.cast::<State>();
        state.rows.rewind(state.slot, true);
    });
}

unsafe extern "C-unwind" fn describe(
    node: *mut CustomScanState,
    ancestors: *mut List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: the executor passes what `begin` has set up, and the labels and values are C strings.
    boundary(|| unsafe {
        let state = &*node.cast::<State>();
        let spec = state.spec();
        let show = |label: &CStr, value: &str| {
            pg_sys::ExplainPropertyText(label.as_ptr(), text::to_server(value), output)
        };
        let print = |expression: *mut Node| {
            let context =
                pg_sys::set_deparse_context_plan((*output).deparse_cxt, state.base.ss.ps.plan, ancestors);
            text::from_server(pg_sys::deparse_expression(expression, context, (*output).verbose, false))
        };
        show(c"Answers", if spec.meaning == Meaning::Repaired { "repaired" } else { "certain" });
        if !spec.moved.is_empty() {
            show(c"Pushed Filter", &print(pg_sys::make_ands_explicit(list::of(spec.moved.clone())).cast()));
        }
        if !spec.page.is_empty() {
            show(c"Pushed Page", &spec.page);
        }
        if !spec.counts.is_empty() {
            let counts: Vec<String> = spec.counts.iter().map(|&count| print(count)).collect();
            show(c"Pushed Limit", &counts.join(" + "));
        }
        match state.strategy {
            Some(strategy) => {
                show(c"Found By", strategy);
                let plans: Vec<String> =
                    list::pointers(state.plans).into_iter().map(|plan| text::from_server(plan)).collect();
                explain::show(c"Statement", &plans, output);
            }
            None => {
                // auto_explain asks when the statement ends, and no snapshot need be active then.
                pg_sys::PushActiveSnapshot((*state.base.ss.ps.state).es_snapshot);
                explain::show(c"Plain Plan", &state.plain_plans(&spec, (*output).costs), output);
                pg_sys::PopActiveSnapshot();
            }
        }
    });
}
