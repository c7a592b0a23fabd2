//! A call from SQL: its arguments, and the ways to return a result.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, FunctionCallInfo};

use crate::pg::base::error::Code;
use crate::pg::base::{memory, text};
use crate::pg::datum::cast::Cast;
use crate::pg::datum::types;
use crate::pg::{Column, Error, Row, RowBuffer, Type, Value, boundary};

/// Makes Rust functions of the type `fn(&Call) -> Value` callable from SQL, each under a symbol.
#[macro_export]
macro_rules! sql_functions {
    ($($symbol:ident => $function:expr),* $(,)?) => {$(
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($symbol)))]
            extern "C" fn info() -> &'static ::pgrx::pg_sys::Pg_finfo_record {
                &::pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = stringify!($symbol))]
            unsafe extern "C-unwind" fn entry(call: ::pgrx::pg_sys::FunctionCallInfo) -> ::pgrx::pg_sys::Datum {
                let function: fn(&$crate::pg::Call) -> $crate::pg::Value = $function;
                // SAFETY: only the server's function manager calls this.
                unsafe { $crate::pg::Call::dispatch(call, function) }
            }
        };
    )*};
}

/// A call of one of our functions.
pub struct Call(pub(in crate::pg) FunctionCallInfo);

impl Call {
    /// # Safety
    /// `info` comes from the server's function manager.
    #[inline(always)]
    pub unsafe fn dispatch(info: FunctionCallInfo, function: impl FnOnce(&Self) -> Value) -> Datum {
        let result = boundary(|| function(&Self(info)));
        // SAFETY: the caller's promise.
        unsafe { (*info).isnull = result.null };
        result.datum
    }

    /// The number of arguments.
    #[inline]
    pub fn count(&self) -> usize {
        // SAFETY: the call is in progress.
        unsafe { (*self.0).nargs as usize }
    }

    /// An argument, counted from zero.
    #[inline]
    pub fn argument(&self, index: usize) -> Value {
        // SAFETY: the call has that many arguments.
        let argument = unsafe { (*self.0).args.as_slice(self.count()) }[index];
        Value { datum: argument.value, null: argument.isnull }
    }

    /// An argument that must not be NULL.
    pub fn required(&self, index: usize, name: &str) -> Value {
        let value = self.argument(index);
        if value.null {
            Error::argument(format!("argument \"{name}\" must not be NULL")).raise();
        }
        value
    }

    /// A `text` argument that must not be NULL.
    pub fn text(&self, index: usize, name: &str) -> String {
        self.required(index, name).text().unwrap_or_default()
    }

    /// The actual type of an argument.
    pub fn argument_type(&self, index: usize) -> Type {
        // SAFETY: the call is in progress.
        Type::with_default_collation(unsafe { pg_sys::get_fn_expr_argtype((*self.0).flinfo, index as i32) })
    }

    /// The base types of all arguments, looked up once for each call site. Not for use with `each_of`.
    #[inline]
    pub fn base_types(&self) -> &[pg_sys::Oid] {
        // SAFETY: `fn_extra` is ours, and lives as long as the call site, whose arguments never change.
        unsafe {
            let site = &mut *(*self.0).flinfo;
            if site.fn_extra.is_null() {
                let types: Vec<_> = (0..self.count()).map(|index| self.argument_type(index).base()).collect();
                site.fn_extra = memory::within(site.fn_mcxt, || memory::array(&types)).cast();
            }
            std::slice::from_raw_parts(site.fn_extra.cast(), self.count())
        }
    }

    /// The arguments from `first` on, with their types. An array passed as `VARIADIC` is unpacked.
    /// An argument that was written without a type comes as `text`.
    pub fn rest(&self, first: usize) -> Vec<(Value, Type)> {
        if first >= self.count() {
            return Vec::new();
        }
        // SAFETY: the call is in progress, and a value of type `unknown` is a C string.
        unsafe {
            if pg_sys::get_fn_expr_variadic((*self.0).flinfo) {
                let element = Type::of(pg_sys::get_base_element_type(self.argument_type(first).oid));
                let elements = self.required(first, "VARIADIC").elements().unwrap_or_default();
                return elements.into_iter().map(|value| (value, element)).collect();
            }
            let typed = |index| match (self.argument(index), self.argument_type(index)) {
                (value, ty) if ty.oid != pg_sys::UNKNOWNOID => (value, ty),
                (value, _) if value.null => (value, Type::TEXT),
                (value, _) => (text::from_server(value.datum.cast_mut_ptr()).as_str().into(), Type::TEXT),
            };
            (first..self.count()).map(typed).collect()
        }
    }

    fn result_info(&self) -> *mut pg_sys::ReturnSetInfo {
        // SAFETY: the call is in progress, and every node starts with its tag.
        unsafe {
            let info = (*self.0).resultinfo;
            if info.is_null() || (*info).type_ != pg_sys::NodeTag::T_ReturnSetInfo {
                Error::unsupported("set-valued function called in context that cannot accept a set").raise();
            }
            info.cast()
        }
    }

    /// Starts the result of a function whose declaration names its columns.
    pub fn table(&self) -> ResultSet {
        let mut descriptor = null_mut();
        // SAFETY: the declaration gives a row type, so a descriptor comes back.
        let columns = unsafe {
            pg_sys::get_call_result_type(self.0, null_mut(), &mut descriptor);
            if descriptor.is_null() {
                Error::argument("the function's result must be a row type").raise();
            }
            types::columns_of(descriptor)
        };
        self.output(descriptor, columns.iter().map(Option::is_some).collect(), Vec::new())
    }

    /// Starts the result of a function that returns a set of single values.
    pub fn values(&self, ty: Type) -> ResultSet {
        self.output(types::descriptor(&[Column { name: "value".into(), ty }]), vec![true], Vec::new())
    }

    /// Starts a `SETOF record` result with these columns, or with the caller's column list, to which
    /// each row is then cast.
    pub fn records(&self, columns: &[Column]) -> ResultSet {
        // SAFETY: the result info belongs to this call.
        let expected = unsafe { (*self.result_info()).expectedDesc };
        if expected.is_null() {
            return self.output(types::descriptor(columns), vec![true; columns.len()], Vec::new());
        }
        // SAFETY: the executor's descriptor outlives the call.
        let wanted = unsafe { types::columns_of(expected) };
        let present = wanted.iter().map(Option::is_some).collect();
        let wanted: Vec<Column> = wanted.into_iter().flatten().collect();
        let misfit = |detail: String| -> ! {
            let list: Vec<_> =
                columns.iter().map(|c| format!("{} {}", text::identifier(&c.name), c.ty.name())).collect();
            Error::new(Code::ERRCODE_DATATYPE_MISMATCH, "the column list does not fit the query")
                .detail(detail)
                .hint(format!("Use AS t({}).", list.join(", ")))
                .raise()
        };
        if wanted.len() != columns.len() {
            misfit(format!("The list has {} columns, but the result has {}.", wanted.len(), columns.len()));
        }
        let cast = |(from, to): (&Column, &Column)| {
            Cast::find(from.ty, to.ty).unwrap_or_else(|| {
                let (from_type, to_type) = (from.ty.name(), to.ty.name());
                misfit(format!(
                    "Column \"{}\" is of type {from_type}, which has no cast to {to_type}.",
                    from.name
                ))
            })
        };
        let mut casts: Vec<Cast> = columns.iter().zip(&wanted).map(cast).collect();
        if casts.iter().all(Cast::is_identity) {
            casts.clear();
        }
        self.output(expected, present, casts)
    }

    fn output(&self, descriptor: pg_sys::TupleDesc, present: Vec<bool>, casts: Vec<Cast>) -> ResultSet {
        // SAFETY: this is the protocol for returning a set at once: the store and a copy of the
        // descriptor must live in the query's memory.
        unsafe {
            let info = &mut *self.result_info();
            let allows = |mode: pg_sys::SetFunctionReturnMode::Type| info.allowedModes & mode as i32 != 0;
            if !allows(pg_sys::SetFunctionReturnMode::SFRM_Materialize) {
                Error::unsupported("materialize mode required, but it is not allowed in this context")
                    .raise();
            }
            let random = allows(pg_sys::SetFunctionReturnMode::SFRM_Materialize_Random);
            memory::within((*info.econtext).ecxt_per_query_memory, || {
                info.returnMode = pg_sys::SetFunctionReturnMode::SFRM_Materialize;
                info.setDesc = pg_sys::BlessTupleDesc(pg_sys::CreateTupleDescCopy(descriptor));
                info.setResult = pg_sys::tuplestore_begin_heap(random, false, pg_sys::work_mem);
            });
            let direct = casts.is_empty() && present.iter().all(|&present| present);
            let (store, descriptor) = (info.setResult, info.setDesc);
            ResultSet { store, descriptor, present, casts, direct, buffer: RowBuffer::default() }
        }
    }

    /// Returns a few `bigint`s, one for each call that the executor makes. `first` makes them.
    #[inline]
    pub fn each_of(&self, first: impl FnOnce() -> [Option<i64>; 3]) -> Value {
        type Pending = Option<[Option<i64>; 3]>;
        unsafe extern "C-unwind" fn forget(pending: Datum) {
            // SAFETY: registered below with the state, which outlives the expression context.
            unsafe { *pending.cast_mut_ptr::<Pending>() = None };
        }
        // SAFETY: `fn_extra` is ours, and lives as long as the call site. While values are pending,
        // `forget` is registered, so that a rescan starts afresh.
        unsafe {
            let (site, info) = (&mut *(*self.0).flinfo, &mut *self.result_info());
            if site.fn_extra.is_null() {
                site.fn_extra = memory::within(site.fn_mcxt, || memory::array::<Pending>(&[None])).cast();
            }
            let pending = site.fn_extra.cast::<Pending>();
            let resumed = (*pending).is_some();
            let mut values = (*pending).take().unwrap_or_else(first);
            let next = values.iter_mut().find_map(Option::take);
            let more = values.iter().any(Option::is_some);
            *pending = more.then_some(values);
            match (resumed, more) {
                (false, true) => {
                    pg_sys::RegisterExprContextCallback(info.econtext, Some(forget), pending.into())
                }
                (true, false) => {
                    pg_sys::UnregisterExprContextCallback(info.econtext, Some(forget), pending.into())
                }
                _ => {}
            }
            info.isDone = match (next, more) {
                (None, _) => pg_sys::ExprDoneCond::ExprEndResult,
                (_, true) => pg_sys::ExprDoneCond::ExprMultipleResult,
                (_, false) => pg_sys::ExprDoneCond::ExprSingleResult,
            };
            next.into()
        }
    }
}

/// The rows that a set-returning function returns. The function itself then returns `Value::NULL`.
pub struct ResultSet {
    store: *mut pg_sys::Tuplestorestate,
    descriptor: pg_sys::TupleDesc,
    /// For each column of the descriptor, whether it has not been dropped.
    present: Vec<bool>,
    casts: Vec<Cast>,
    direct: bool,
    buffer: RowBuffer,
}

impl ResultSet {
    /// Adds a row, which has a value for each column that has not been dropped.
    pub fn push(&mut self, row: Row) {
        let mut row = row;
        if !self.direct {
            let mut values = row
                .values()
                .enumerate()
                .map(|(i, value)| self.casts.get(i).map_or(value, |c| c.apply(value)));
            row = self.buffer.set(self.present.iter().map(|&present| present.then(|| values.next()).into()));
        }
        assert_eq!(row.width(), self.present.len());
        // SAFETY: the row is as wide as the descriptor, and the store copies it.
        unsafe {
            pg_sys::tuplestore_putvalues(
                self.store,
                self.descriptor,
                row.datums.as_ptr().cast_mut(),
                row.nulls.as_ptr().cast_mut(),
            )
        }
    }

    /// Adds a row of these values.
    pub fn push_values(&mut self, values: impl IntoIterator<Item = Value>) {
        self.push(values.into_iter().collect::<RowBuffer>().row());
    }
}
