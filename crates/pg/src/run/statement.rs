//! Planning our own statements, and streaming their rows.
//!
//! A strategy chooses among plans by their estimates, which SPI does not show, so these go straight to the
//! planner and the executor. Each runs in the calling statement's snapshot, with the current privileges.

use std::cell::{Cell, RefCell};
use std::ffi::{c_char, c_int};
use std::ops::ControlFlow;
use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use super::executor;
use super::snapshot;
use super::trust::Trust;
use crate::base::cache::{self, Cache};
use crate::base::memory::Context;
use crate::base::{list, session, text};
use crate::datum::store::Stores;
use crate::datum::tag::Tag;
use crate::schema::relation;
use crate::tree::template::Template;
use crate::tree::{self, Tree};
use crate::{Row, Type, Value};

/// A plan is kept only below this cost. Above it planning is a small part of the work, and a new
/// plan follows the session's settings.
const KEPT_PLAN_COST: f64 = 2000.0;

/// Among the planner's options, marks a statement of ours, which must read the stored rows.
/// The statements of the functions that it calls do not carry the mark.
pub const OWN_STATEMENT: c_int = 1 << 30;

thread_local! {
    static CALLS_ARE_WATCHED: Cell<bool> = const { Cell::new(false) };
}

/// While this lives, a hook must see the calls of functions. So plans have no workers, and those that were kept from
/// another time, which may have functions inlined, are not used.
pub struct WatchedCalls {
    was_on: bool,
}

impl WatchedCalls {
    pub fn start() -> Self {
        Self { was_on: CALLS_ARE_WATCHED.replace(true) }
    }

    fn is_on() -> bool {
        CALLS_ARE_WATCHED.get()
    }
}

impl Drop for WatchedCalls {
    fn drop(&mut self) {
        CALLS_ARE_WATCHED.set(self.was_on);
    }
}

/// SQL text that we wrote, with what it takes to read it back.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Sql {
    /// One `SELECT`.
    pub text: String,
    pub parameters: Vec<Type>,
    /// The templates in the text, which `new` finds.
    pub templates: Vec<Rc<Template>>,
    /// The types as which its first columns will be read.
    pub columns: Vec<Type>,
}

impl Sql {
    /// A statement without parameters that is written as `generated` describes.
    pub fn new(text: impl Into<String>) -> Self {
        let text = text.into();
        Self { templates: Template::used_in(&text), text, ..Self::default() }
    }

    /// The same statement, which must have these types in its first columns.
    pub fn returning(self, columns: &[Type]) -> Self {
        Self { columns: columns.to_vec(), ..self }
    }

    pub fn analyse(&self, stores: &Stores) -> Tree {
        let tree = Tree::generated(&self.text, &self.parameters, stores);
        let received = tree.root().columns();
        for (number, wanted) in self.columns.iter().enumerate() {
            let found = received[number].ty;
            assert!(
                found.is_stored_like(*wanted),
                "column {number} is of type {found:?}, and would be read as {wanted:?}"
            );
        }
        tree
    }

    /// The statement, from this connection's cache if it is there.
    pub fn prepare(&self, stores: &Stores) -> Rc<Statement> {
        thread_local! {
            static STATEMENTS: Cache<(Sql, Oid, bool), Rc<Statement>> = Cache::default();
        }
        let build = || {
            let mut tree = self.analyse(stores);
            tree.waive_row_addresses();
            Rc::new(Statement::new(tree, &self.text))
        };
        if !stores.is_empty() {
            return build();
        }
        let key = (self.clone(), session::user(), session::row_security());
        STATEMENTS.with(|cache| cache.fetch(key, |statement| statement.lock(), build))
    }

    /// Runs the statement, and hands each row to `receive`.
    pub fn run(&self, arguments: &[Value], stores: &Stores, mut receive: impl FnMut(Row)) {
        self.prepare(stores).plan(arguments).run(arguments, stores, |row| {
            receive(row);
            ControlFlow::Continue(())
        });
    }
}

/// A rewritten query, for the role that prepared it.
pub struct Statement {
    tree: Tree,
    text: Rc<str>,
    relations: Vec<Oid>,
    kept: RefCell<Kept>,
}

enum Kept {
    Nothing,
    /// A plan that suits any arguments, the generation of the catalogs that it was made in, and what else it rests on.
    Plan(Rc<Plan>, u64, Conditions),
    /// The arguments matter to the plan, or planning is not worth saving.
    Never,
}

/// What a plan rests on besides the catalogs. The planner inlines functions, whose bodies it reads under the
/// search path, and evaluates immutable ones, as the current role.
#[derive(PartialEq)]
struct Conditions {
    search_path: Vec<Oid>,
    user: Oid,
    trust: Trust,
    is_watched: bool,
}

impl Conditions {
    fn current() -> Self {
        // SAFETY: the function fills at most as many entries as it is told, and says how many there are.
        let search_path = unsafe {
            let mut schemas = vec![Oid::INVALID; pg_sys::fetch_search_path_array(null_mut(), 0) as usize];
            pg_sys::fetch_search_path_array(schemas.as_mut_ptr(), schemas.len() as c_int);
            schemas
        };
        Self {
            search_path,
            user: session::user(),
            trust: Trust::current(),
            is_watched: WatchedCalls::is_on(),
        }
    }
}

impl Statement {
    /// Applies views and row-level security to a tree. `text` is what monitoring shows for it.
    pub fn new(mut tree: Tree, text: &str) -> Self {
        // SAFETY: a SELECT is rewritten to exactly one query, here in the tree's own memory.
        tree.query = tree.context.run(|| unsafe { list::pointers(pg_sys::QueryRewrite(tree.query))[0] });
        let entries = tree.root().levels().into_iter().flat_map(|level| level.entries());
        // SAFETY: the entries are part of the tree.
        let relations =
            entries.map(|entry| unsafe { (*entry.raw).relid }).filter(|&oid| oid != Oid::INVALID).collect();
        Self { tree, text: text.into(), relations, kept: RefCell::new(Kept::Nothing) }
    }

    /// Takes the locks that analysis took, for a statement from an earlier transaction.
    pub fn lock(&self) -> bool {
        self.relations.iter().copied().for_each(relation::lock);
        true
    }

    pub fn plan(&self, arguments: &[Value]) -> Rc<Plan> {
        if let Some(plan) = self.kept_plan() {
            return plan;
        }
        let may_keep = !matches!(*self.kept.borrow(), Kept::Never);
        let generation = cache::generation();
        let plan = Rc::new(self.make_plan(Some(arguments)));
        if may_keep {
            let general = if plan.cost() > KEPT_PLAN_COST {
                None
            } else if arguments.is_empty() {
                Some(plan.clone())
            } else {
                Some(Rc::new(self.make_plan(None)))
                    .filter(|general| general.cost() <= 1.5 * plan.cost() + 50.0)
            };
            self.keep(general, generation);
        }
        plan
    }

    /// A plan for any arguments.
    pub fn general_plan(&self) -> Rc<Plan> {
        self.kept_plan().unwrap_or_else(|| {
            let generation = cache::generation();
            let plan = Rc::new(super::spi::with_plain_planning(|| self.make_plan(None)));
            self.keep(Some(plan.clone()), generation);
            plan
        })
    }

    fn kept_plan(&self) -> Option<Rc<Plan>> {
        match &*self.kept.borrow() {
            Kept::Plan(plan, generation, conditions)
                if plan.lock()
                    && *generation == cache::generation()
                    && *conditions == Conditions::current() =>
            {
                Some(plan.clone())
            }
            _ => None,
        }
    }

    fn keep(&self, plan: Option<Rc<Plan>>, generation: u64) {
        let plan = plan.filter(|plan| !plan.get().transientPlan);
        self.kept
            .replace(plan.map_or(Kept::Never, |plan| Kept::Plan(plan, generation, Conditions::current())));
    }

    fn make_plan(&self, arguments: Option<&[Value]>) -> Plan {
        let context = Context::default();
        // SAFETY: the planner scribbles on its input, so it gets a copy, in the plan's own memory.
        let (planned, text) = context.run(|| unsafe {
            let text = text::to_server(&self.text);
            let parameters =
                arguments.map_or(null_mut(), |arguments| parameter_list(&self.tree.parameters, arguments));
            let parallel = if WatchedCalls::is_on() { 0 } else { pg_sys::CURSOR_OPT_PARALLEL_OK as c_int };
            let query = tree::copy(self.tree.query);
            Trust::current().mark(query);
            let planned = pg_sys::pg_plan_query(query, text, parallel | OWN_STATEMENT, parameters);
            // Our functions' costs and estimates mislead the choice to compile, and compiling cannot be cancelled.
            (*planned).jitFlags = 0;
            (planned, text)
        });
        Plan { context, planned, text, parameters: self.tree.parameters.clone() }
    }
}

pub(super) fn parameter_list(types: &[Type], arguments: &[Value]) -> pg_sys::ParamListInfo {
    assert_eq!(types.len(), arguments.len());
    // SAFETY: the list has room for one entry for each argument.
    unsafe {
        let list = pg_sys::makeParamList(types.len() as c_int);
        for (entry, (ty, value)) in
            (*list).params.as_mut_slice(types.len()).iter_mut().zip(types.iter().zip(arguments))
        {
            let ((value, isnull), pflags) = (value.nullable(Tag::of(*ty)), pg_sys::PARAM_FLAG_CONST as u16);
            *entry = pg_sys::ParamExternData { value, isnull, pflags, ptype: ty.oid };
        }
        list
    }
}

pub struct Plan {
    context: Context,
    planned: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    parameters: Vec<Type>,
}

impl Plan {
    fn get(&self) -> &pg_sys::PlannedStmt {
        // SAFETY: the plan lives in our own context.
        unsafe { &*self.planned }
    }

    fn relations(&self) -> Vec<Oid> {
        // SAFETY: the list holds every relation in the plan, partitions included.
        unsafe { list::oids(self.get().relationOids) }
    }

    fn lock(&self) -> bool {
        self.relations().into_iter().for_each(relation::lock);
        true
    }

    /// The memory that it holds, with what the planner has left there.
    pub fn bytes(&self) -> usize {
        self.context.bytes()
    }

    /// The planner's estimate of the total cost.
    pub fn cost(&self) -> f64 {
        // SAFETY: a SELECT has a plan tree.
        unsafe { (*self.get().planTree).total_cost }
    }

    /// The planner's estimate of the number of rows.
    pub fn rows(&self) -> f64 {
        // SAFETY: a SELECT has a plan tree.
        unsafe { (*self.get().planTree).plan_rows }
    }

    /// Runs the plan, and hands each row to `receive` until that breaks. What `receive` allocates in
    /// the current memory context is freed after each row.
    pub fn run<F: FnMut(Row) -> ControlFlow<()>>(&self, arguments: &[Value], stores: &Stores, receive: F) {
        self.relations().into_iter().for_each(snapshot::require_rows);
        let parameters = || parameter_list(&self.parameters, arguments);
        // SAFETY: the plan is ours, and the arguments have been checked against its parameters.
        unsafe {
            executor::run(
                || executor::describe(self.planned, self.text, parameters(), stores.environment()),
                receive,
            )
        };
    }
}
