//! Casts of single values.

use std::ptr::null_mut;

use pgrx::pg_sys;

use crate::pg::base::memory;
use crate::pg::{Type, Value};

/// An explicit cast between two types. It lives in the memory context in which it was found.
pub struct Cast(Option<(*mut pg_sys::ExprState, *mut pg_sys::ExprContext)>);

impl Cast {
    /// The cast from `from` to `to`, if there is one. Where an assignment cast exists it is used, so
    /// that a string which is too long is an error and is not cut.
    pub fn find(from: Type, to: Type) -> Option<Self> {
        Self::assignment(from, to).or_else(|| Self::new(from, to, pg_sys::CoercionContext::COERCION_EXPLICIT))
    }

    /// The cast that storing a value of type `from` in a column of type `to` would make.
    pub fn assignment(from: Type, to: Type) -> Option<Self> {
        Self::new(from, to, pg_sys::CoercionContext::COERCION_ASSIGNMENT)
    }

    fn new(from: Type, to: Type, context: pg_sys::CoercionContext::Type) -> Option<Self> {
        if from.oid == to.oid && (to.modifier == -1 || to.modifier == from.modifier) {
            return Some(Self(None));
        }
        if from.oid == pg_sys::RECORDOID {
            return None;
        }
        // SAFETY: the expression's only input is the placeholder, which `apply` fills.
        unsafe {
            let input = memory::zeroed::<pg_sys::CaseTestExpr>();
            (*input).xpr.type_ = pg_sys::NodeTag::T_CaseTestExpr;
            ((*input).typeId, (*input).typeMod, (*input).collation) =
                (from.oid, from.modifier, from.collation);
            let form = pg_sys::CoercionForm::COERCE_IMPLICIT_CAST;
            let cast = pg_sys::coerce_to_target_type(
                null_mut(),
                input.cast(),
                from.oid,
                to.oid,
                to.modifier,
                context,
                form,
                -1,
            );
            if cast.is_null() {
                return None;
            }
            pg_sys::assign_expr_collations(null_mut(), cast);
            let state = pg_sys::ExecInitExpr(pg_sys::expression_planner(cast.cast()), null_mut());
            Some(Self(Some((state, pg_sys::CreateStandaloneExprContext()))))
        }
    }

    /// Whether the cast changes nothing.
    pub fn is_identity(&self) -> bool {
        self.0.is_none()
    }

    /// Casts a value, into the current memory context.
    pub fn apply(&self, value: Value) -> Value {
        let Some((state, context)) = self.0 else { return value };
        let mut null = false;
        // SAFETY: the state and the context were made together, and the value is of the source type.
        unsafe {
            ((*context).caseValue_datum, (*context).caseValue_isNull) = (value.datum, value.null);
            let evaluate = (*state).evalfunc.expect("a compiled expression has an evaluator");
            let datum = pg_sys::ffi::pg_guard_ffi_boundary(|| evaluate(state, context, &mut null));
            Value { datum, null }
        }
    }
}
