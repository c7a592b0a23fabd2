//! Keeping a stored expression to the functions that it was registered with, and its literals from others' code.
//!
//! Its text must name them, to survive a dump. Beside it stand their signatures, which decide among the
//! overloads that a name has gained since.

use std::ptr::null_mut;

use pgrx::pg_sys::A_Expr_Kind::{AEXPR_OP, AEXPR_OP_ALL, AEXPR_OP_ANY};
use pgrx::pg_sys::{self, Node as RawNode, NodeTag, Oid};

use super::expression::with_stored_syntax;
use crate::pg::base::{list, session, text};
use crate::pg::schema::lookup;
use crate::pg::schema::other_role;
use crate::pg::tree::node::Node;
use crate::pg::tree::resolve::{self, Build, Callee, Deferred};
use crate::pg::tree::{self, as_node, inspect, tag};
use crate::pg::{Error, Type};

fn signature(function: Oid) -> String {
    // SAFETY: returns a C string for any OID.
    unsafe { text::from_server(pg_sys::format_procedure_qualified(function)) }
}

/// The signatures of `added_callees`, sorted.
pub fn signatures(node: Node) -> Vec<String> {
    let callees = node.added_callees();
    let mut signatures: Vec<String> = match callees.is_empty() {
        true => Vec::new(),
        false => with_stored_syntax(&[], || callees.into_iter().map(signature).collect()),
    };
    signatures.sort_unstable();
    signatures
}

/// All that a parsed call or operator may stand for, and its parsed arguments.
///
/// # Safety
/// `node` is part of a parsed expression.
unsafe fn candidates(node: *mut RawNode) -> Option<(Vec<Callee>, Vec<*mut RawNode>)> {
    // SAFETY: each cast follows the node's tag, and the operators are a linked list.
    unsafe {
        if let Some(call) = as_node::<pg_sys::FuncCall>(node) {
            // `Callee` cannot write these clauses. Such a call is read by its name, and its function is checked.
            let has_clause = !(call.agg_order.is_null() && call.agg_filter.is_null() && call.over.is_null());
            if has_clause || call.agg_distinct || call.agg_star {
                return None;
            }
            let callee = |function| Callee { function, operator: None, takes_array: call.func_variadic };
            return Some((
                lookup::functions_named(call.funcname).into_iter().map(callee).collect(),
                list::pointers(call.args),
            ));
        }
        let operator = as_node::<pg_sys::A_Expr>(node)?;
        let is_plain = [AEXPR_OP, AEXPR_OP_ANY, AEXPR_OP_ALL].contains(&operator.kind)
            && tag(operator.rexpr) != Some(NodeTag::T_RowExpr);
        let kind = if operator.lexpr.is_null() { b'l' } else { b'b' };
        let first = is_plain.then(|| pg_sys::OpernameGetCandidates(operator.name, kind as _, true))?;
        let found = std::iter::successors(first.as_ref(), |candidate| candidate.next.as_ref());
        let operands = [operator.lexpr, operator.rexpr].into_iter().filter(|operand| !operand.is_null());
        Some((found.map(|found| Callee::of_operator(found.oid)).collect(), operands.collect()))
    }
}

/// `call` with `ANY` or `ALL` of `array` for its right operand, unless it has had to cast that.
///
/// # Safety
/// Both are analysed, and `call` has two operands.
unsafe fn over_array(call: *mut pg_sys::OpExpr, array: *mut RawNode, is_any: bool) -> Option<*mut RawNode> {
    // SAFETY: the caller's promise; the node is made here.
    unsafe {
        let operands = list::pointers::<RawNode>((*call).args);
        (pg_sys::exprType(operands[1]) == pg_sys::get_base_element_type(pg_sys::exprType(array))).then(|| {
            let test = tree::make::<pg_sys::ScalarArrayOpExpr>();
            ((*test).opno, (*test).opfuncid, (*test).useOr) = ((*call).opno, (*call).opfuncid, is_any);
            ((*test).args, (*test).location) = (list::of([operands[0], array]), -1);
            test.cast()
        })
    }
}

/// Has a superuser read each literal of a parsed expression as the role whose domain checks it, if there is one.
/// That role can add a check at any time.
///
/// # Safety
/// `expression` is a parsed expression, which is then analysed with `deferred`.
pub(super) unsafe fn guard_literals(expression: *mut RawNode, deferred: &mut Deferred) {
    if !session::is_superuser(session::user()) {
        return;
    }
    // SAFETY: the caller's promise. Each closure runs during that analysis.
    unsafe {
        resolve::walk_parsed(expression, &mut |node| {
            let cast = as_node::<pg_sys::TypeCast>(node);
            let Some(&mut pg_sys::TypeCast { arg, typeName: name, .. }) =
                cast.filter(|cast| tag(cast.arg) == Some(NodeTag::T_A_Const))
            else {
                return;
            };
            let ty = pg_sys::LookupTypeNameOid(null_mut(), name, true);
            let mut roles =
                inspect::checking_roles(ty).into_iter().filter(|&role| !session::is_superuser(role));
            let Some(role) = roles.next() else { return };
            if roles.any(|other| other != role) {
                Error::denied(format!("type {} has domains of several roles", Type::of(ty).name()))
                    .detail("A literal of it would run the checks of each, and none may run as another.")
                    .hint("Give the domains the same owner.")
                    .raise();
            }
            let build: Build = Box::new(move |state| {
                let literal = resolve::analysed(state, &[arg])[0];
                let (context, form) =
                    (pg_sys::CoercionContext::COERCION_EXPLICIT, pg_sys::CoercionForm::COERCE_EXPLICIT_CAST);
                let from = pg_sys::exprType(literal);
                let cast = other_role::as_role(role, || {
                    pg_sys::coerce_to_target_type(state, literal, from, ty, -1, context, form, -1)
                });
                // Where there is no such cast, this raises the error.
                if cast.is_null() { resolve::cast(state, literal, Type::of(ty)) } else { cast }
            });
            deferred.replace(node, build);
        });
    }
}

/// Has each overloaded name in a parsed expression stand for one of `signatures`, where one fits.
///
/// # Safety
/// `expression` is a parsed expression, which is then analysed with `deferred`, under the stored syntax.
pub(super) unsafe fn pin(expression: *mut RawNode, signatures: &[String], deferred: &mut Deferred) {
    // SAFETY: the caller's promise. Each closure runs during that analysis.
    unsafe {
        resolve::walk_parsed(expression, &mut |node| {
            let Some((mut callees, parsed)) = candidates(node).filter(|(all, _)| all.len() > 1) else {
                return;
            };
            callees.retain(|callee| {
                !lookup::is_built_in(callee.function) && signatures.contains(&signature(callee.function))
            });
            if callees.is_empty() {
                return;
            }
            let as_written = tree::copy(node);
            let kind = as_node::<pg_sys::A_Expr>(node).map(|operator| operator.kind);
            let build: Build = Box::new(move |state| {
                let mut arguments = resolve::analysed(state, &parsed);
                // With ANY or ALL, the operator is chosen for an element of the array.
                let array = kind.filter(|&kind| kind != AEXPR_OP).map(|_| {
                    let element = pg_sys::get_base_element_type(pg_sys::exprType(arguments[1]));
                    std::mem::replace(
                        &mut arguments[1],
                        pg_sys::makeNullConst(element, -1, Oid::INVALID).cast(),
                    )
                });
                let types: Vec<Oid> = arguments.iter().map(|&argument| pg_sys::exprType(argument)).collect();
                let fitting =
                    callees.iter().filter_map(|&callee| Some((callee, callee.signature(&arguments)?.1)));
                let exact = |declared: &[Oid]| {
                    declared.iter().zip(&types).filter(|(one, other)| one == other).count()
                };
                let chosen = fitting.max_by_key(|(_, declared)| exact(declared));
                let call = chosen.map(|(callee, _)| callee.call(state, &arguments, null_mut()));
                match array {
                    Some(array) => {
                        call.and_then(|call| over_array(call.cast(), array, kind == Some(AEXPR_OP_ANY)))
                    }
                    None => call,
                }
                .unwrap_or_else(|| resolve::analysed(state, &[as_written])[0])
            });
            deferred.replace(node, build);
        });
    }
}
