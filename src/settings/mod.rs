//! The `cqa.*` settings.

pub mod patterns;

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::time::Duration;

use pgrx::guc::{GucContext, GucFlags, GucRegistry, GucSetting, PostgresGucEnum};
use pgrx::pg_sys;

use crate::pg::base::watch::{Budget, Limits};
use crate::pg::base::{cache, text};
use crate::pg::{Error, boundary};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PostgresGucEnum)]
pub enum Mode {
    /// An ordinary `SELECT` reads the stored rows.
    #[name = c"off"]
    Off,
    /// An ordinary `SELECT` returns certain answers.
    #[name = c"certain"]
    Certain,
    /// An ordinary `SELECT` reads one repair.
    #[name = c"repaired"]
    Repaired,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PostgresGucEnum)]
pub enum OnUncertain {
    /// The client is told that rows were left out.
    #[name = c"notice"]
    Notice,
    /// The statement fails.
    #[name = c"error"]
    Error,
    /// They are left out in silence.
    #[name = c"omit"]
    Omit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PostgresGucEnum)]
pub enum Forced {
    /// The cheapest strategy that applies.
    #[name = c"auto"]
    Auto,
    /// One SQL statement.
    #[name = c"rewrite"]
    Rewrite,
    /// Lineage and the conflict hypergraph.
    #[name = c"hypergraph"]
    Hypergraph,
    /// The query on each repair.
    #[name = c"enumerate"]
    Enumerate,
}

/// A choice that `cqa.debug_paths` takes away from the engine, so that tests reach every path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Path {
    /// Scan for conflicts.
    Scan,
    /// Fetch each row's neighbours.
    Probe,
    /// Use tracking wherever it holds, whatever it costs.
    Tracked,
    /// Run a subquery once, into a hash table.
    Hashed,
    /// The same, after setting aside the outer rows that have a clean match.
    Screened,
    /// Run a subquery for each outer row.
    Correlated,
    /// Skip the closed forms when deciding.
    Search,
    /// Decide with the solver alone.
    Solver,
    /// Find every denial's edges by a join.
    Pairs,
    /// Read tables as views must be read.
    Copy,
    /// Read keys and dependencies by statements, never directly.
    Statements,
    /// Build a circuit, also for a query that has lineage or only one repair.
    Circuit,
    /// Build a circuit, and enumerate in it only what depends on a single conflict.
    Bounds,
}

const PATHS: [(&str, Path); 13] = [
    ("scan", Path::Scan),
    ("probe", Path::Probe),
    ("tracked", Path::Tracked),
    ("hashed", Path::Hashed),
    ("screened", Path::Screened),
    ("correlated", Path::Correlated),
    ("search", Path::Search),
    ("solver", Path::Solver),
    ("pairs", Path::Pairs),
    ("copy", Path::Copy),
    ("statements", Path::Statements),
    ("circuit", Path::Circuit),
    ("bounds", Path::Bounds),
];

type Text = GucSetting<Option<CString>>;

static MODE: GucSetting<Mode> = GucSetting::<Mode>::new(Mode::Off);
static ON_UNCERTAIN: GucSetting<OnUncertain> = GucSetting::<OnUncertain>::new(OnUncertain::Notice);
static STRATEGY: GucSetting<Forced> = GucSetting::<Forced>::new(Forced::Auto);
static TRUST_INDEXES: GucSetting<bool> = GucSetting::<bool>::new(true);
static MAX_MEMORY: GucSetting<i32> = GucSetting::<i32>::new(1 << 20);
static MAX_REPAIRS: GucSetting<i32> = GucSetting::<i32>::new(10_000);
static PROGRESS_INTERVAL: GucSetting<i32> = GucSetting::<i32>::new(0);
static TRUSTED_FUNCTIONS: Text = Text::new(Some(c""));
static DEBUG_PATHS: Text = Text::new(Some(c""));

pub fn define() {
    // SAFETY: the hook has the signature that the server expects.
    unsafe {
        GucRegistry::define_enum_guc_with_hooks(
            c"cqa.mode",
            c"Whether an ordinary SELECT reads the stored rows, returns certain answers, or reads one repair.",
            c"Use cqa_set_mode(), which also makes sure that the library is loaded.",
            &MODE,
            GucContext::Userset,
            GucFlags::default(),
            None,
            Some(assign_mode),
            None,
        );
    }
    GucRegistry::define_enum_guc(
        c"cqa.on_uncertain",
        c"What mode certain does when it leaves out a row that some repair returns.",
        c"It sends a notice, raises an error, or omits the row in silence.",
        &ON_UNCERTAIN,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_enum_guc(
        c"cqa.strategy",
        c"Forces one way of finding certain answers.",
        c"A query to which the forced strategy does not apply is an error.",
        &STRATEGY,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_bool_guc(
        c"cqa.trust_indexes",
        c"Whether calls rely on indexes to find conflicts, and on unique ones to rule them out.",
        c"Turn it off where an index may be corrupt, as after a change of collation library.",
        &TRUST_INDEXES,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"cqa.max_memory",
        c"The most memory that one call may hold, the solver's included.",
        c"The statements that a call runs are bound by work_mem, as any others.",
        &MAX_MEMORY,
        64,
        i32::MAX,
        GucContext::Userset,
        GucFlags::UNIT_KB,
    );
    GucRegistry::define_int_guc(
        c"cqa.max_repairs",
        c"The most repairs that strategy enumerate tries before it refuses.",
        c"Only the conflicts that the query reaches count.",
        &MAX_REPAIRS,
        1,
        i32::MAX,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"cqa.progress_interval",
        c"The time between notices that report a long call's progress.",
        c"Zero turns the reports off.",
        &PROGRESS_INTERVAL,
        0,
        i32::MAX,
        GucContext::Userset,
        GucFlags::UNIT_MS,
    );
    // SAFETY: the hooks have the signature that the server expects, and the prefix is a C string.
    unsafe {
        GucRegistry::define_string_guc_with_hooks(
            c"cqa.trusted_functions",
            c"Functions whose results are vouched to be the same in every repair.",
            c"A list of name, schema.name, schema.* or *.",
            &TRUSTED_FUNCTIONS,
            GucContext::Userset,
            GucFlags::from_bits_retain(pg_sys::GUC_LIST_INPUT as c_int),
            Some(check_functions),
            None,
            None,
        );
        GucRegistry::define_string_guc_with_hooks(
            c"cqa.debug_paths",
            c"Forces internal paths, for tests. Never changes an answer.",
            c"A list of scan, probe, hashed, screened, correlated, search, solver, pairs, copy, statements, circuit and bounds.",
            &DEBUG_PATHS,
            GucContext::Userset,
            GucFlags::NO_SHOW_ALL,
            Some(check_paths),
            None,
            None,
        );
        pg_sys::MarkGUCPrefixReserved(c"cqa".as_ptr());
    }
}

unsafe extern "C-unwind" fn assign_mode(new: c_int, _: *mut c_void) {
    if new != MODE.get() as c_int {
        // The cached plans were made for the other mode.
        boundary(cache::discard_plans);
    }
}

fn parse_paths(list: &CStr) -> Option<Vec<Path>> {
    let words = list.to_str().ok()?.split(',').map(str::trim).filter(|word| !word.is_empty());
    words.map(|word| PATHS.iter().find(|(name, _)| *name == word).map(|&(_, path)| path)).collect()
}

unsafe extern "C-unwind" fn check_paths(
    value: *mut *mut c_char,
    _: *mut *mut c_void,
    _: pg_sys::GucSource::Type,
) -> bool {
    // SAFETY: the server passes the proposed value, and the default is not NULL.
    boundary(|| parse_paths(unsafe { CStr::from_ptr(*value) }).is_some())
}

unsafe extern "C-unwind" fn check_functions(
    value: *mut *mut c_char,
    _: *mut *mut c_void,
    _: pg_sys::GucSource::Type,
) -> bool {
    // SAFETY: the server passes the proposed value, and the default is not NULL. It only reads the hint.
    boundary(|| unsafe {
        let is_list = patterns::parse(&CStr::from_ptr(*value).to_string_lossy()).is_some();
        if !is_list {
            pg_sys::GUC_check_errhint_string =
                c"List name, schema.name, schema.* or *, without arguments.".as_ptr().cast_mut();
        }
        is_list
    })
}

pub fn mode() -> Mode {
    MODE.get()
}

pub fn on_uncertain() -> OnUncertain {
    ON_UNCERTAIN.get()
}

pub fn strategy() -> Forced {
    STRATEGY.get()
}

pub fn trusts_indexes() -> bool {
    TRUST_INDEXES.get()
}

/// Holds the call to `cqa.max_memory` while the result lives, and reports its progress.
pub fn budget() -> Budget {
    Budget::new(Limits {
        memory: max_memory(),
        exceeded: too_much_memory,
        progress_interval: progress_interval(),
    })
}

fn too_much_memory() -> Error {
    Error::limit("the call needs more memory than cqa.max_memory allows")
        .detail(format!("cqa.max_memory is {} kB.", max_memory() >> 10))
        .hint("Raise cqa.max_memory, or narrow the query or the constraints.")
}

/// `cqa.max_memory`, in bytes.
pub fn max_memory() -> isize {
    (MAX_MEMORY.get() as isize).saturating_mul(1024)
}

pub fn max_repairs() -> u64 {
    MAX_REPAIRS.get() as u64
}

/// `cqa.progress_interval`, unless it is off.
pub fn progress_interval() -> Option<Duration> {
    Some(Duration::from_millis(PROGRESS_INTERVAL.get() as u64)).filter(|interval| !interval.is_zero())
}

/// `cqa.trusted_functions`, as it was written.
pub fn trusted_functions() -> String {
    TRUSTED_FUNCTIONS.get().map(|list| text::from_bytes(list.as_bytes())).unwrap_or_default()
}

pub fn paths() -> Vec<Path> {
    DEBUG_PATHS.get().and_then(|list| parse_paths(&list)).unwrap_or_default()
}

pub fn forces(path: Path) -> bool {
    paths().contains(&path)
}
