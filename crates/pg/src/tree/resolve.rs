//! Analysed nodes for functions, operators and casts that are known by OID, not by name.

use std::ffi::{CStr, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, Oid, ParseState, SysCacheIdentifier as Id};

use super::{self as tree, as_node};
use crate::base::{list, watch};
use crate::schema::lookup;
use crate::{Code, Error, Type, boundary};

unsafe extern "C-unwind" {
    fn transformAggregateCall(
        state: *mut ParseState,
        call: *mut pg_sys::Aggref,
        arguments: *mut pg_sys::List,
        order: *mut pg_sys::List,
        distinct: bool,
    );
}

/// Makes a node while the statement around it is analysed.
pub type Build = Box<dyn Fn(*mut ParseState) -> *mut Node>;

/// The parts of a parsed statement that we analyse ourselves. Each is made a parameter with a negative
/// number, for which the analyser calls back.
#[derive(Default)]
pub struct Deferred {
    /// The types of the real parameters.
    pub parameters: Vec<Type>,
    builds: Vec<Build>,
}

impl Deferred {
    /// Has `build` make the node for `raw`.
    ///
    /// # Safety
    /// `raw` is a parsed expression, at least as large as a parameter, that `build` no longer needs.
    pub unsafe fn replace(&mut self, raw: *mut Node, build: Build) {
        self.builds.push(build);
        let number = -(self.builds.len() as i32);
        // SAFETY: the caller's promise.
        unsafe { *raw.cast() = pg_sys::ParamRef { type_: NodeTag::T_ParamRef, number, location: -1 } };
    }

    /// # Safety
    /// `deferred` is a `Deferred` that outlives the analysis.
    pub unsafe extern "C-unwind" fn install(state: *mut ParseState, deferred: *mut c_void) {
        // SAFETY: the analyser passes its own state.
        unsafe {
            (*state).p_paramref_hook = Some(Self::build);
            (*state).p_ref_hook_state = deferred;
        }
    }

    unsafe extern "C-unwind" fn build(state: *mut ParseState, reference: *mut pg_sys::ParamRef) -> *mut Node {
        // SAFETY: `install` has left the state. For NULL, the analyser raises its own error.
        boundary(|| unsafe {
            let (this, number) = (&*(*state).p_ref_hook_state.cast::<Self>(), (*reference).number);
            let known = this.parameters.get((number as usize).wrapping_sub(1));
            match known {
                Some(ty) => tree::parameter(number as usize, Type::with_default_collation(ty.oid)),
                None if number < 0 => this.builds[number.unsigned_abs() as usize - 1](state),
                None => null_mut(),
            }
        })
    }
}

/// Visits the nodes of a parsed statement, children first.
///
/// # Safety
/// `node` is part of a parsed statement, or NULL.
pub unsafe fn walk_parsed(node: *mut Node, mut visit: &mut dyn FnMut(*mut Node)) {
    unsafe extern "C-unwind" fn step(node: *mut Node, visit: *mut c_void) -> bool {
        // SAFETY: the state is the closure that was passed below.
        boundary(|| unsafe {
            if !node.is_null() {
                watch::check_depth();
                pg_sys::raw_expression_tree_walker(node, Some(step), visit);
                (*visit.cast::<&mut dyn FnMut(*mut Node)>())(node);
            }
            false
        })
    }
    // SAFETY: the caller's promise.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| step(node, (&raw mut visit).cast())) };
}

/// Analyses parsed expressions, as parts of the one that is being analysed.
///
/// # Safety
/// They are parsed expressions, and `state` is the analyser's.
pub unsafe fn analysed(state: *mut ParseState, parsed: &[*mut Node]) -> Vec<*mut Node> {
    // SAFETY: the caller's promise.
    parsed.iter().map(|&node| unsafe { pg_sys::transformExpr(state, node, (*state).p_expr_kind) }).collect()
}

/// `node` as a value of `ty`, which has the same base type. A domain's checks are not made again.
///
/// # Safety
/// `node` is an analysed expression.
pub unsafe fn relabel(node: *mut Node, ty: Type) -> *mut Node {
    // SAFETY: the caller's promise. Types with one base have one representation.
    unsafe {
        let own = Type::of(pg_sys::exprType(node));
        if own.oid == ty.oid {
            return node;
        }
        assert_eq!(own.base(), ty.base(), "an expression has the type that it was written for");
        let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CAST;
        pg_sys::makeRelabelType(node.cast(), ty.oid, ty.modifier, ty.collation, form).cast()
    }
}

/// `node` cast to the base type of `ty`, and then taken for a value of `ty`.
///
/// # Safety
/// `node` is an analysed expression, and `state` is the analyser's or NULL.
pub unsafe fn cast(state: *mut ParseState, node: *mut Node, ty: Type) -> *mut Node {
    // SAFETY: the caller's promise.
    unsafe {
        let (from, modifier) = (pg_sys::exprType(node), if ty.base() == ty.oid { ty.modifier } else { -1 });
        if from == ty.oid && modifier == -1 {
            return node;
        }
        let (context, form) =
            (pg_sys::CoercionContext::COERCION_EXPLICIT, pg_sys::CoercionForm::COERCE_EXPLICIT_CAST);
        let cast = pg_sys::coerce_to_target_type(state, node, from, ty.base(), modifier, context, form, -1);
        if cast.is_null() {
            let message = format!("cannot cast type {} to {}", Type::of(from).name(), ty.name());
            Error::new(Code::ERRCODE_CANNOT_COERCE, message).raise();
        }
        relabel(cast, ty)
    }
}

/// A function, and how it is called.
#[derive(Clone, Copy)]
pub struct Callee {
    pub function: Oid,
    /// The operator that stands for it, if any.
    pub operator: Option<Oid>,
    /// Whether its variadic arguments come as one array.
    pub takes_array: bool,
}

impl Callee {
    pub fn of_operator(operator: Oid) -> Self {
        // SAFETY: returns zero for an unknown operator, which `signature` then refuses.
        Self {
            function: unsafe { pg_sys::get_opcode(operator) },
            operator: Some(operator),
            takes_array: false,
        }
    }

    /// The parameter that each argument is for, unless one has a name that no parameter has.
    ///
    /// # Safety
    /// The arguments are nodes.
    unsafe fn positions(self, arguments: &[*mut Node]) -> Option<Vec<usize>> {
        // SAFETY: the caller's promise; each array has an entry for each parameter, or is NULL.
        unsafe {
            let named = |name| {
                lookup::find(Id::PROCOID, self.function, |row| {
                    let (mut types, mut names, mut modes) = (null_mut(), null_mut(), null_mut());
                    let count = pg_sys::get_func_arg_info(row, &mut types, &mut names, &mut modes) as usize;
                    let is_input = |&at: &usize| modes.is_null() || !b"ot".contains(&(*modes.add(at) as u8));
                    (0..count).filter(is_input).position(|at| {
                        !names.is_null() && CStr::from_ptr(*names.add(at)) == CStr::from_ptr(name)
                    })
                })?
            };
            let position = |(at, &argument)| match as_node::<pg_sys::NamedArgExpr>(argument) {
                Some(argument) => named(argument.name),
                None => Some(at),
            };
            arguments.iter().enumerate().map(position).collect()
        }
    }

    /// Its result type, and the types that it declares for these arguments, if it can take them.
    ///
    /// # Safety
    /// The arguments are analysed expressions.
    pub unsafe fn signature(self, arguments: &[*mut Node]) -> Option<(Oid, Vec<Oid>)> {
        let form = lookup::row::<pg_sys::FormData_pg_proc>(Id::PROCOID, self.function);
        let (mut types, mut count) = (null_mut(), 0);
        // SAFETY: the caller's promise; both arrays have an entry for each argument.
        unsafe {
            pg_sys::get_func_signature(self.function, &mut types, &mut count);
            let mut declared = std::slice::from_raw_parts(types, count as usize).to_vec();
            if form.provariadic == pg_sys::ANYOID {
                declared.resize(arguments.len(), pg_sys::ANYOID);
            }
            let positions = self.positions(arguments)?;
            let required = (count - i32::from(form.pronargdefaults)) as usize;
            let declared: Vec<Oid> =
                positions.iter().map(|&at| declared.get(at).copied()).collect::<Option<_>>()?;
            let actual: Vec<Oid> = arguments.iter().map(|&argument| pg_sys::exprType(argument)).collect();
            let (count, implicit) = (actual.len() as i32, pg_sys::CoercionContext::COERCION_IMPLICIT);
            ((0..required).all(|at| positions.contains(&at))
                && pg_sys::can_coerce_type(count, actual.as_ptr(), declared.as_ptr(), implicit))
            .then_some((form.prorettype, declared))
        }
    }

    /// The call with these arguments, and with `filter` if it is an aggregate.
    ///
    /// # Safety
    /// The arguments are analysed expressions that fit `signature`, and `state` is the analyser's.
    pub unsafe fn call(
        self,
        state: *mut ParseState,
        arguments: &[*mut Node],
        filter: *mut Node,
    ) -> *mut Node {
        // SAFETY: the caller's promise; these are the analyser's own steps once it has chosen a function.
        unsafe {
            let (result, mut declared) = self.signature(arguments).expect("the function takes its arguments");
            for (&argument, at) in arguments.iter().zip(self.positions(arguments).into_iter().flatten()) {
                if let Some(named) = as_node::<pg_sys::NamedArgExpr>(argument) {
                    named.argnumber = at as i32;
                }
            }
            let mut actual: Vec<Oid> = arguments.iter().map(|&argument| pg_sys::exprType(argument)).collect();
            let (actual, declared, count) =
                (actual.as_mut_ptr(), declared.as_mut_ptr(), arguments.len() as i32);
            let result = pg_sys::enforce_generic_type_consistency(actual, declared, count, result, false);
            let arguments = list::of(arguments.iter().copied());
            pg_sys::make_fn_arguments(state, arguments, actual, declared);
            if let Some(opno) = self.operator {
                let call = tree::make::<pg_sys::OpExpr>();
                ((*call).opno, (*call).opfuncid, (*call).opresulttype) = (opno, self.function, result);
                ((*call).args, (*call).location) = (arguments, -1);
                return call.cast();
            }
            if pg_sys::get_func_prokind(self.function) as u8 == b'a' {
                let call = tree::make::<pg_sys::Aggref>();
                ((*call).aggfnoid, (*call).aggtype, (*call).aggkind) = (self.function, result, b'n' as _);
                ((*call).aggfilter, (*call).aggno, (*call).aggtransno, (*call).location) =
                    (filter.cast(), -1, -1, -1);
                pg_sys::ffi::pg_guard_ffi_boundary(|| {
                    transformAggregateCall(state, call, arguments, null_mut(), false)
                });
                return call.cast();
            }
            let call = tree::call(self.function, result, &list::pointers(arguments));
            ((*call).funcretset, (*call).funcvariadic) =
                (pg_sys::get_func_retset(self.function), self.takes_array);
            (*state).p_hasTargetSRFs |= (*call).funcretset;
            call.cast()
        }
    }
}

/// The parts of a parsed name.
///
/// # Safety
/// `name` is a list of nodes.
pub unsafe fn name_parts(name: *mut pg_sys::List) -> Vec<String> {
    // SAFETY: the caller's promise.
    unsafe { list::pointers(name).into_iter().filter_map(|part| super::string(part)).collect() }
}
