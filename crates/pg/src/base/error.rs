//! Errors, and the boundary at which unwinding turns back into PostgreSQL's `ereport`.
//!
//! Inside the extension every error unwinds, so that guards run and Rust's heap is freed.

use std::any::Any;
use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::null_mut;

pub use pgrx::PgSqlErrorCode as Code;
use pgrx::pg_sys::{self, panic::CaughtError};

use super::text;

/// An error of our own, in PostgreSQL's style.
#[derive(Clone, Debug)]
#[must_use = "an error does nothing until it is raised"]
pub struct Error {
    code: Code,
    message: String,
    detail: Option<String>,
    hint: Option<String>,
    subject: Option<Box<Subject>>,
}

/// The fields of an error by which a program tells what was violated.
#[derive(Clone, Debug)]
struct Subject {
    schema: String,
    table: String,
    column: Option<String>,
    constraint: Option<String>,
}

impl Subject {
    fn of(table: pg_sys::Oid) -> Option<Self> {
        let class = super::syscache::relation_class(table)?;
        Some(Self {
            schema: super::syscache::schema_name(class.schema),
            table: class.name,
            column: None,
            constraint: None,
        })
    }
}

impl Error {
    /// Its message, detail and hint, as sentences on one line.
    pub fn in_words(&self) -> String {
        let mut letters = self.message.chars();
        let message: String =
            letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect();
        [Some(message + "."), self.detail.clone(), self.hint.clone()]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(" ")
    }

    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), detail: None, hint: None, subject: None }
    }

    /// `0A000`: a construct that cannot be answered exactly.
    pub fn unsupported(message: impl Into<String>) -> Self {
        Self::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message)
    }

    /// `54000`: a limit.
    pub fn limit(message: impl Into<String>) -> Self {
        Self::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message)
    }

    /// `22023`: a bad argument.
    pub fn argument(message: impl Into<String>) -> Self {
        Self::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message)
    }

    /// `42501`: the caller lacks a right.
    pub fn denied(message: impl Into<String>) -> Self {
        Self::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message)
    }

    /// `55000`: the database has an earlier version's objects, which do not suffice.
    pub fn outdated() -> Self {
        Self::new(
            Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            "this needs a newer version of extension cqa_ext",
        )
        .hint("Run ALTER EXTENSION cqa_ext UPDATE.")
    }

    /// Adds the sentence that names the table, column or construct.
    /// Whether it is of class 22: a function was given a value that it does not take.
    pub fn is_about_data(&self) -> bool {
        const CLASS_BITS: isize = (1 << 12) - 1;
        self.code as isize & CLASS_BITS == Code::ERRCODE_DATA_EXCEPTION as isize
    }

    pub fn detail(self, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    /// Adds the sentence that says what to do.
    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    /// Adds the fields that name a table and its constraint.
    pub fn about_constraint(self, table: pg_sys::Oid, name: &str) -> Self {
        let subject =
            Subject::of(table).map(|subject| Subject { constraint: Some(name.to_owned()), ..subject });
        Self { subject: subject.map(Box::new), ..self }
    }

    /// Adds the fields that name a table and its column.
    pub fn about_column(self, table: pg_sys::Oid, name: &str) -> Self {
        let subject = Subject::of(table).map(|subject| Subject { column: Some(name.to_owned()), ..subject });
        Self { subject: subject.map(Box::new), ..self }
    }

    /// Puts `what` before the message.
    pub fn within(self, what: &str) -> Self {
        Self { message: format!("{what}: {}", self.message), ..self }
    }

    pub fn raise(self) -> ! {
        resume_unwind(Box::new(self))
    }

    /// Sends this as a notice, and carries on.
    pub fn notice(self) {
        self.send(pg_sys::NOTICE);
    }

    /// Sends this as a warning, and carries on.
    pub fn warning(self) {
        self.send(pg_sys::WARNING);
    }

    fn send(self, level: u32) {
        // SAFETY: the report is filled in, and below the level of an error the server returns.
        crate::Context::default().run(|| unsafe { pg_sys::ThrowErrorData(self.report(level)) })
    }

    fn report(&self, level: u32) -> *mut pg_sys::ErrorData {
        let optional = |part: &Option<String>| part.as_deref().map_or(null_mut(), text::to_server);
        // SAFETY: all zeroes is an empty report, and the strings outlive it.
        unsafe {
            let report = super::memory::zeroed::<pg_sys::ErrorData>();
            (*report).elevel = level as c_int;
            (*report).sqlerrcode = self.code as c_int;
            (*report).message = text::to_server(&self.message);
            (*report).detail = optional(&self.detail);
            (*report).hint = optional(&self.hint);
            if let Some(subject) = &self.subject {
                (*report).schema_name = text::to_server(&subject.schema);
                (*report).table_name = text::to_server(&subject.table);
                (*report).column_name = optional(&subject.column);
                (*report).constraint_name = optional(&subject.constraint);
            }
            (*report).filename = c"cqa_ext".as_ptr();
            report
        }
    }
}

/// Raises the error for a call of one of our internal functions that none of our statements would make.
pub fn misuse() -> ! {
    let message = "this function is only for cqa_ext's own statements";
    Error::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message).raise()
}

// These run while the server is raising an error, or raise one, so pgrx must not intercept them.
unsafe extern "C-unwind" {
    fn CopyErrorData() -> *mut pg_sys::ErrorData;
    fn FreeErrorData(report: *mut pg_sys::ErrorData);
    fn ThrowErrorData(report: *mut pg_sys::ErrorData);
    fn set_errcontext_domain(domain: *const c_char) -> c_int;
    fn errcontext_msg(format: *const c_char, ...) -> c_int;
    fn geterrcode() -> c_int;
    fn errhint(format: *const c_char, ...) -> c_int;
    fn geterrposition() -> c_int;
    fn errposition(position: c_int) -> c_int;
    fn internalerrposition(position: c_int) -> c_int;
    fn internalerrquery(query: *const c_char) -> c_int;
}

/// The server's latest error, whole. pgrx keeps only its message, detail and hint, as UTF-8, and
/// forgets its position, its context and any SQLSTATE that it does not know.
struct Original {
    context: pg_sys::MemoryContext,
    report: Cell<*mut pg_sys::ErrorData>,
}

unsafe extern "C-unwind" fn remember(original: *mut c_void) {
    // SAFETY: `boundary` registers this with an `Original` that outlives the registration.
    unsafe {
        let original = &*original.cast::<Original>();
        let previous = pg_sys::MemoryContextSwitchTo(original.context);
        let mut spare = CopyErrorData();
        if (*spare).elevel == pg_sys::PGERROR as c_int {
            spare = original.report.replace(spare);
        }
        if !spare.is_null() {
            FreeErrorData(spare);
        }
        pg_sys::MemoryContextSwitchTo(previous);
    }
}

/// Runs `body` with `callback` among the server's error context callbacks.
#[inline(always)]
fn with_callback<T>(
    callback: unsafe extern "C-unwind" fn(*mut c_void),
    arg: *mut c_void,
    body: impl FnOnce() -> T,
) -> Result<T, Box<dyn Any + Send>> {
    // SAFETY: the entry is unlinked before this frame ends, on either path.
    unsafe {
        let previous = pg_sys::error_context_stack;
        let mut entry = pg_sys::ErrorContextCallback { previous, callback: Some(callback), arg };
        pg_sys::error_context_stack = &raw mut entry;
        let outcome = catch_unwind(AssertUnwindSafe(body));
        pg_sys::error_context_stack = previous;
        outcome
    }
}

/// Runs Rust code that the server has called. Every function that the server can call must be
/// just a call to this, as the frames above it are left by `longjmp`.
#[inline(always)]
pub fn boundary<T>(body: impl FnOnce() -> T) -> T {
    // SAFETY: a backend has one thread.
    let original =
        Original { context: unsafe { pg_sys::CurrentMemoryContext }, report: Cell::new(null_mut()) };
    match with_callback(remember, (&raw const original).cast_mut().cast(), body) {
        Ok(value) => value,
        Err(payload) => throw(payload, &original),
    }
}

#[cold]
fn throw(payload: Box<dyn Any + Send>, original: &Original) -> ! {
    // SAFETY: `describe` consumes the payload, so no destructor is left to skip.
    unsafe {
        pg_sys::MemoryContextSwitchTo(original.context);
        ThrowErrorData(describe(payload, original.report.get()));
    }
    std::process::abort()
}

fn describe(payload: Box<dyn Any + Send>, original: *mut pg_sys::ErrorData) -> *mut pg_sys::ErrorData {
    if let Some(error) = payload.downcast_ref::<Error>() {
        return error.report(pg_sys::PGERROR);
    }
    if let Some(CaughtError::PostgresError(error)) = payload.downcast_ref::<CaughtError>() {
        if !original.is_null() {
            return original;
        }
        return Error::new(error.sql_error_code(), error.message()).report(pg_sys::PGERROR);
    }
    let report = Error::new(Code::ERRCODE_SYSTEM_ERROR, "cqa_ext met a state that it did not expect")
        .hint("No answer was given and no data was changed. Please report this with the server log.")
        .report(pg_sys::PGERROR);
    let cause = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref().copied());
    // SAFETY: the report was just allocated.
    unsafe { (*report).detail_log = text::to_server(&format!("{}: {cause:?}", PANICKED_AT.take())) };
    report
}

/// Ends this connection, without allocating and without unwinding.
#[cold]
#[cfg(not(test))]
pub(crate) fn out_of_memory() -> ! {
    let mut report = pg_sys::ErrorData {
        elevel: pg_sys::FATAL as c_int,
        sqlerrcode: Code::ERRCODE_OUT_OF_MEMORY as c_int,
        message: c"terminating connection because cqa_ext is out of memory".as_ptr().cast_mut(),
        hint: c"Lower cqa.max_memory to what the system can give.".as_ptr().cast_mut(),
        filename: c"cqa_ext".as_ptr(),
        ..Default::default()
    };
    // SAFETY: the server copies the report into memory that it has set aside, and then exits.
    unsafe {
        pg_sys::error_context_stack = null_mut();
        ThrowErrorData(&raw mut report);
    }
    std::process::abort()
}

thread_local! {
    static PANICKED_AT: Cell<String> = const { Cell::new(String::new()) };
}

/// Replaces pgrx's panic hook, which captures a backtrace for every error of the server's.
pub(crate) fn install_panic_hook() {
    std::panic::set_hook(Box::new(|info| {
        PANICKED_AT.set(info.location().map(ToString::to_string).unwrap_or_default())
    }));
}

unsafe extern "C-unwind" fn point_into(sql: *mut c_void) {
    // SAFETY: called while an error is being raised, with the string that `in_query` registered.
    unsafe {
        let position = geterrposition();
        if position > 0 {
            errposition(0);
            internalerrposition(position);
            internalerrquery(sql.cast());
        }
    }
}

/// Makes the positions of errors in `body` point into `sql`, not into the client's statement.
///
/// # Safety
/// `sql` is a C string that lasts for as long as `body` runs.
pub unsafe fn in_query<T>(sql: *const c_char, body: impl FnOnce() -> T) -> T {
    with_callback(point_into, sql.cast_mut().cast(), body).unwrap_or_else(|payload| resume_unwind(payload))
}

unsafe extern "C-unwind" fn add_context(line: *mut c_void) {
    // SAFETY: called while an error is being raised, with the string that `in_context` registered.
    unsafe {
        set_errcontext_domain(std::ptr::null());
        errcontext_msg(c"%s".as_ptr(), line);
    }
}

/// Adds a line to the context of the server's errors in `body`.
pub fn in_context<T>(line: &str, body: impl FnOnce() -> T) -> T {
    with_callback(add_context, text::to_server(line).cast(), body)
        .unwrap_or_else(|payload| resume_unwind(payload))
}

unsafe extern "C-unwind" fn add_hint(hint: *mut c_void) {
    /// The bits of a packed SQLSTATE that hold its first two characters.
    const CLASS: c_int = 0xFFF;
    // SAFETY: called while an error is being raised, with the string that `with_hint` registered.
    unsafe {
        if geterrcode() & CLASS == Code::ERRCODE_INTEGRITY_CONSTRAINT_VIOLATION as c_int {
            errhint(c"%s".as_ptr(), hint);
        }
    }
}

/// Runs `body`, and tells whether a lock has timed out in it, although some code of the user's caught that error.
pub fn noticing_lock_timeouts<T>(body: impl FnOnce() -> T) -> (T, bool) {
    unsafe extern "C-unwind" fn notice(seen: *mut c_void) {
        // SAFETY: called while an error is being raised, with the flag below.
        unsafe {
            if geterrcode() == Code::ERRCODE_LOCK_NOT_AVAILABLE as c_int {
                (*seen.cast::<Cell<bool>>()).set(true);
            }
        }
    }
    let seen = Cell::new(false);
    let outcome = with_callback(notice, (&raw const seen).cast_mut().cast(), body);
    (outcome.unwrap_or_else(|payload| resume_unwind(payload)), seen.get())
}

/// Gives a hint to the server's errors in `body` that report a violated constraint.
pub fn with_hint<T>(hint: &str, body: impl FnOnce() -> T) -> T {
    with_callback(add_hint, text::to_server(hint).cast(), body)
        .unwrap_or_else(|payload| resume_unwind(payload))
}

unsafe extern "C-unwind" fn add_syntax_hint(hint: *mut c_void) {
    // SAFETY: called while an error is being raised, with the string that `with_syntax_hint` registered.
    unsafe {
        if geterrcode() == Code::ERRCODE_SYNTAX_ERROR as c_int {
            errhint(c"%s".as_ptr(), hint);
        }
    }
}

/// The same for its syntax errors.
pub fn with_syntax_hint<T>(hint: &str, body: impl FnOnce() -> T) -> T {
    with_callback(add_syntax_hint, text::to_server(hint).cast(), body)
        .unwrap_or_else(|payload| resume_unwind(payload))
}

/// Runs `body` in a subtransaction, and returns `None` if it fails for a reason of its own. An error
/// that the moment causes, such as a cancel, a timeout or a deadlock, passes through.
pub fn attempt<T>(body: impl FnOnce() -> T) -> Option<T> {
    in_subtransaction(body).ok()
}

/// The same, with the error's code and words. An internal error passes through too, as every error does where no
/// subtransaction can start.
pub fn catching<T>(body: impl FnOnce() -> T) -> Result<T, Error> {
    // SAFETY: no preconditions.
    if unsafe { pg_sys::IsInParallelMode() } {
        return Ok(body());
    }
    in_subtransaction(body).map_err(|payload| match payload.downcast_ref() {
        Some(CaughtError::PostgresError(error)) if error.sql_error_code() != Code::ERRCODE_INTERNAL_ERROR => {
            Error {
                detail: error.detail().map(str::to_owned),
                hint: error.hint().map(str::to_owned),
                ..Error::new(error.sql_error_code(), error.message())
            }
        }
        _ => *payload.downcast().unwrap_or_else(|other| resume_unwind(other)),
    })
}

/// Runs `body` in a subtransaction, and returns `None` if it fails with a code that `is_expected`.
pub fn unless<T>(is_expected: impl FnOnce(Code) -> bool, body: impl FnOnce() -> T) -> Option<T> {
    let payload = match subtransaction(true, body) {
        Ok(result) => return Some(result),
        Err(payload) => payload,
    };
    let code = match payload.downcast_ref() {
        Some(CaughtError::PostgresError(error)) => Some(error.sql_error_code()),
        _ => payload.downcast_ref::<Error>().map(|error| error.code),
    };
    if code.is_some_and(is_expected) { None } else { resume_unwind(payload) }
}

/// Runs `body`, and raises another error in place of one that is about a value or that PL/pgSQL code has raised.
pub fn rewording<T>(reword: impl FnOnce(Code) -> Error, body: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|payload| {
        if let Some(CaughtError::PostgresError(error)) = payload.downcast_ref() {
            let other = reword(error.sql_error_code());
            if other.is_about_data() || other.code == Code::ERRCODE_RAISE_EXCEPTION {
                other.raise();
            }
        }
        resume_unwind(payload)
    })
}

/// Runs `body` in a subtransaction that is rolled back in any case. Its error passes through.
pub fn rolled_back(body: impl FnOnce()) {
    subtransaction(false, body).unwrap_or_else(|payload| resume_unwind(payload));
}

fn subtransaction<T>(commits: bool, body: impl FnOnce() -> T) -> Result<T, Box<dyn Any + Send>> {
    // SAFETY: as PL/pgSQL runs a block with an exception handler. pgrx has flushed the error's state.
    unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::MemoryContextSwitchTo(context);
        let outcome = catch_unwind(AssertUnwindSafe(body));
        match outcome {
            Ok(_) if commits => pg_sys::ReleaseCurrentSubTransaction(),
            _ => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
        }
        pg_sys::MemoryContextSwitchTo(context);
        pg_sys::CurrentResourceOwner = owner;
        outcome
    }
}

fn in_subtransaction<T>(body: impl FnOnce() -> T) -> Result<T, Box<dyn Any + Send>> {
    let is_passing = |payload: &(dyn Any + Send)| match payload.downcast_ref() {
        Some(CaughtError::PostgresError(error)) => matches!(
            error.sql_error_code(),
            Code::ERRCODE_QUERY_CANCELED
                | Code::ERRCODE_LOCK_NOT_AVAILABLE
                | Code::ERRCODE_T_R_DEADLOCK_DETECTED
                | Code::ERRCODE_OUT_OF_MEMORY
        ),
        _ => !payload.is::<Error>(),
    };
    subtransaction(true, body)
        .map_err(|payload| if is_passing(&*payload) { resume_unwind(payload) } else { payload })
}
