//! What an open portal needs: a plan that knows of every committed constraint, and a hold on its tables.

use pgrx::pg_sys::{self, Datum, Oid, QueryDesc};

use super::{caller, planner, repaired, scan};
use crate::pg::base::list;
use crate::pg::schema::relation::SHARE;
use crate::pg::{Code, Error, boundary, tree};
use crate::scope::tables_behind;

unsafe extern "C-unwind" {
    /// As `pg_sys` has it, but without the price of catching errors for each statement.
    pub(super) fn AcceptInvalidationMessages();
}

/// Brings the client's statement up to date with the constraints.
///
/// The server hears of a commit when it takes a new lock. Registering a constraint does not wait for
/// readers, so a transaction that holds all its locks already would go on with its cached plans.
///
/// # Safety
/// `query` is what the server has passed to `ExecutorStart`. An error leaves by `longjmp`.
#[inline]
pub(super) unsafe fn catch_up(query: *mut QueryDesc) {
    // SAFETY: the caller's promise; the active portal keeps its plans.
    unsafe {
        let Some(portal) = pg_sys::ActivePortal.as_ref() else { return };
        let statement = (*query).plannedstmt;
        if list::cells(portal.stmts).first().is_none_or(|first| first.ptr_value != statement.cast()) {
            return;
        }
        AcceptInvalidationMessages();
        if portal.cplan.as_ref().is_some_and(|plan| !plan.is_valid)
            && (super::is_on() || repaired::is_planned_in(statement))
            && scan::CertainPlan::of(statement).is_none()
        {
            boundary(|| plan_again(portal, query));
        }
    }
}

/// The extended protocol has chosen the portal's plan before any hook could run.
///
/// # Safety
/// `query` is about to be started for this active portal.
unsafe fn plan_again(portal: &pg_sys::PortalData, query: *mut QueryDesc) {
    // SAFETY: the copy lives in the portal's memory, and planning has locked all that it reads.
    unsafe {
        let stale = (*query).plannedstmt;
        if !list::oids((*stale).relationOids).into_iter().any(planner::is_constrained) {
            return;
        }
        let prepared = (!portal.prepStmtName.is_null())
            .then(|| pg_sys::FetchPreparedStatement(portal.prepStmtName, false));
        if let Some(prepared) = prepared.and_then(|prepared| prepared.as_ref()) {
            let owner = pg_sys::CurrentResourceOwner;
            let plan =
                pg_sys::GetCachedPlan(prepared.plansource, portal.portalParams, owner, portal.queryEnv);
            if let [statement] = list::pointers::<pg_sys::PlannedStmt>((*plan).stmt_list)[..] {
                (*query).plannedstmt = tree::copy(statement);
            }
            pg_sys::ReleaseCachedPlan(plan, owner);
        } else if !repaired::is_planned_in(stale)
            && !caller::wants_stored_rows(stale)
            && !caller::reads_stored_rows()
        {
            let message = "could not serialize access due to a concurrent change of constraints";
            Error::new(Code::ERRCODE_T_R_SERIALIZATION_FAILURE, message)
                .detail("The statement was planned before its table had a constraint.")
                .hint("Run the transaction again.")
                .raise();
        }
    }
}

/// Keeps the `relations`, and all that may be read to answer for them, open until the executor ends. So
/// this connection cannot truncate or retype them under a cursor, and others wait for the lock.
///
/// # Safety
/// `executor` is starting.
pub(super) unsafe fn hold(executor: *mut pg_sys::EState, relations: impl IntoIterator<Item = Oid>) {
    unsafe extern "C-unwind" fn close(relation: Datum) {
        // SAFETY: `hold` has opened it. After an error this is not called, and the abort closes it.
        boundary(|| unsafe { pg_sys::relation_close(relation.cast_mut_ptr(), pg_sys::NoLock as i32) });
    }
    // SAFETY: the caller's promise. The executor shuts its expression contexts down when it ends.
    unsafe {
        let context = pg_sys::CreateExprContext(executor);
        for behind in relations.into_iter().map(tables_behind) {
            for relation in behind.iter().map(|&oid| pg_sys::try_relation_open(oid, SHARE)) {
                if !relation.is_null() {
                    pg_sys::RegisterExprContextCallback(context, Some(close), relation.into());
                }
            }
        }
    }
}
