//! A call from SQL: its arguments, and the ways to return a result.

use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, FunctionCallInfo};

use crate::base::error::Code;
use crate::base::{memory, text};
use crate::datum::descriptor::Descriptor;
use crate::datum::tag::Tag;
use crate::datum::types;
use crate::run::evaluator::Cast;
use crate::{Column, Error, OwnedValue, Row, RowBuffer, Type, Value, boundary};

/// Makes Rust functions of the type `fn(&Call) -> OwnedValue` callable from SQL, each under a symbol.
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
                let function: fn(&$crate::Call) -> $crate::OwnedValue = $function;
                // SAFETY: only the server's function manager calls this.
                unsafe { $crate::Call::dispatch(call, function) }
            }
        };
    )*};
}

pub struct Call(pub(crate) FunctionCallInfo, *mut CallSite);

/// What is known of one place where a function is called. It lives there, as `fn_extra`.
#[derive(Clone, Copy)]
struct CallSite {
    /// For each argument.
    tags: *const Tag,
    base_types: *const pg_sys::Oid,
    result: Tag,
    /// For `each_of`.
    pending: Pending,
}

type Pending = Option<[Option<i64>; 3]>;

impl CallSite {
    /// # Safety
    /// The call is in progress.
    #[cold]
    unsafe fn of(call: &pg_sys::FunctionCallInfoBaseData) -> *mut Self {
        // SAFETY: the caller's promise. Where no expression shows the arguments, the server passes what the declaration says, and
        // to an input function some more.
        unsafe {
            let (site, mut declared, mut count) = (call.flinfo, null_mut(), 0);
            let result = match pg_sys::get_fn_expr_argtype(site, 0) == pg_sys::Oid::INVALID {
                true => pg_sys::get_func_signature((*site).fn_oid, &mut declared, &mut count),
                false => pg_sys::get_fn_expr_rettype(site),
            };
            let ty = |at: i32| match pg_sys::get_fn_expr_argtype(site, at) {
                _ if at < count => Type::of(*declared.add(at as usize)).base(),
                pg_sys::Oid::INVALID => pg_sys::VOIDOID,
                actual => Type::of(actual).base(),
            };
            let types: Vec<pg_sys::Oid> = (0..call.nargs.into()).map(ty).collect();
            let tags: Vec<Tag> = types.iter().map(|&oid| Tag::of(Type::of(oid))).collect();
            memory::within((*site).fn_mcxt, || {
                let (tags, base_types) = (memory::array(&tags), memory::array(&types));
                memory::array(&[Self { tags, base_types, result: Tag::of(Type::of(result)), pending: None }])
            })
        }
    }
}

impl Call {
    /// Whether this is the `CALL` of a procedure that may end transactions.
    pub fn may_commit(&self) -> bool {
        // SAFETY: a call's context is a node or NULL.
        unsafe { crate::tree::as_node::<pg_sys::CallContext>((*self.0).context) }
            .is_some_and(|call| !call.atomic)
    }

    /// # Safety
    /// `info` comes from the server's function manager.
    #[inline(always)]
    pub unsafe fn dispatch(info: FunctionCallInfo, function: impl FnOnce(&Self) -> OwnedValue) -> Datum {
        // SAFETY: the caller's promise. `fn_extra` is ours, and a call site's arguments never change.
        boundary(|| unsafe {
            let extra = &raw mut (*(*info).flinfo).fn_extra;
            if (*extra).is_null() {
                *extra = CallSite::of(&*info).cast();
            }
            let call = Self(info, (*extra).cast());
            let (datum, null) = function(&call).hand_over((*call.1).result);
            (*info).isnull = null;
            datum
        })
    }

    #[inline]
    pub fn count(&self) -> usize {
        // SAFETY: the call is in progress.
        unsafe { (*self.0).nargs as usize }
    }

    /// An argument, counted from zero.
    #[inline]
    pub fn argument(&self, index: usize) -> Value<'_> {
        // SAFETY: the call has that many arguments, which last as long as it does.
        unsafe {
            let argument = (*self.0).args.as_slice(self.count())[index];
            Value::lent(*(*self.1).tags.add(index), argument.value, argument.isnull)
        }
    }

    /// The first argument, which is declared as `internal`.
    pub fn pointer<T>(&self) -> *mut T {
        let argument = self.argument(0);
        argument.nullable(argument.tag()).0.cast_mut_ptr()
    }

    pub fn required(&self, index: usize, name: &str) -> Value<'_> {
        let value = self.argument(index);
        if value.is_null() {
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

    #[inline]
    pub fn base_types(&self) -> &[pg_sys::Oid] {
        // SAFETY: the call site has one for each.
        unsafe { std::slice::from_raw_parts((*self.1).base_types, self.count()) }
    }

    /// The arguments from `first` on, with their types. An array passed as `VARIADIC` is unpacked.
    /// An argument that was written without a type comes as `text`.
    pub fn rest(&self, first: usize) -> Vec<(Value<'_>, Type)> {
        if first >= self.count() {
            return Vec::new();
        }
        // SAFETY: the call is in progress.
        unsafe {
            if pg_sys::get_fn_expr_variadic((*self.0).flinfo) {
                let element = Type::of(pg_sys::get_base_element_type(self.argument_type(first).oid));
                let elements = self.required(first, "VARIADIC").elements();
                return elements.into_iter().map(|value| (value, element)).collect();
            }
            let typed = |index| match (self.argument(index), self.argument_type(index)) {
                (value, ty) if ty.oid != pg_sys::UNKNOWNOID => (value, ty),
                (value, ty) => (value.print(ty).as_deref().into(), Type::TEXT),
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
    pub fn table(&self) -> ResultSet<'_> {
        let mut descriptor = null_mut();
        // SAFETY: the declaration gives a row type, so a descriptor comes back.
        unsafe { pg_sys::get_call_result_type(self.0, null_mut(), &mut descriptor) };
        if descriptor.is_null() {
            Error::argument("the function's result must be a row type").raise();
        }
        self.output(descriptor, Vec::new())
    }

    /// Starts the result of a function that returns a set of single values.
    pub fn values(&self, ty: Type) -> ResultSet<'_> {
        self.output(types::descriptor(&[Column { name: "value".into(), ty }]), Vec::new())
    }

    /// Starts a `SETOF record` result with these columns, or with the caller's column list, to which
    /// each row is then cast.
    pub fn records(&self, columns: &[Column]) -> ResultSet<'_> {
        // SAFETY: the result info belongs to this call.
        let expected = unsafe { (*self.result_info()).expectedDesc };
        if expected.is_null() {
            return self.output(types::descriptor(columns), Vec::new());
        }
        // SAFETY: the executor's descriptor outlives the call.
        let wanted: Vec<Column> = unsafe { types::columns_of(expected) }.into_iter().flatten().collect();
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
        self.output(expected, casts)
    }

    fn output(&self, descriptor: pg_sys::TupleDesc, casts: Vec<Cast>) -> ResultSet<'_> {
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
            let (store, descriptor) = (info.setResult, Descriptor::of(info.setDesc));
            ResultSet { store, descriptor, casts, buffer: RowBuffer::default(), call: PhantomData }
        }
    }

    /// Returns a few `bigint`s, one for each call that the executor makes. `first` makes them.
    #[inline]
    pub fn each_of(&self, first: impl FnOnce() -> [Option<i64>; 3]) -> OwnedValue {
        unsafe extern "C-unwind" fn forget(pending: Datum) {
            // SAFETY: registered below with the state, which outlives the expression context.
            unsafe { *pending.cast_mut_ptr::<Pending>() = None };
        }
        // SAFETY: while values are pending, `forget` is registered, so that a rescan starts afresh.
        unsafe {
            let (pending, info) = (&raw mut (*self.1).pending, &mut *self.result_info());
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
pub struct ResultSet<'a> {
    store: *mut pg_sys::Tuplestorestate,
    descriptor: Descriptor,
    /// One for each column, or none.
    casts: Vec<Cast>,
    buffer: RowBuffer,
    call: PhantomData<&'a Call>,
}

impl ResultSet<'_> {
    /// Adds a row, which has a value for each column that has not been dropped.
    pub fn push(&mut self, row: Row) {
        let cast = self.casts.iter().zip(row).map(|(cast, value)| cast.apply(value));
        let row = if self.casts.is_empty() { row } else { self.buffer.set(cast) };
        // SAFETY: the store is open until the call returns.
        unsafe { self.descriptor.store(self.store, row) }
    }
}
