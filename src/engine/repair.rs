//! `cqa_repair`: one relation's rows in one repair.

use std::ops::ControlFlow;

use super::prepared::Prepared;
use crate::exec::filter::RepairFilter;
use crate::exec::one_repair::kept_rows;
use crate::exec::{Job, Wanted};
use crate::pg::datum::store::Stores;
use crate::pg::{Relation, Row, Sql};
use crate::query::Source;
use crate::query::lower::Form;
use crate::scope::Purpose;
use crate::strategy::filtered::{Filtered, Variant};

impl Prepared {
    /// The query for all rows of a relation.
    pub(super) fn of_table(relation: &Relation) -> Self {
        let sql = Sql::new(format!("SELECT * FROM {} t", Source::direct(relation, false, None, false).from));
        Self::for_purpose(&sql.text, sql.analyse(Stores::NONE), Purpose::Rows)
    }
}

/// Hands over the relation's rows in the repair that `kept_rows` chooses.
pub fn one_repair(relation: &Relation, mut emit: impl FnMut(Row)) {
    let prepared = Prepared::of_table(relation);
    let mut job = Job::new(&prepared.analysis, &[], Form::Rows, Wanted::Certain);
    {
        let context = job.context();
        let context = &mut *context.borrow_mut();
        context.detector.scan_all();
        let decider = context.detector.decider();
        context.filter = RepairFilter::Fixed(kept_rows(&context.detector, &decider));
    }
    Filtered::new(&mut job, Variant::Whole).run(&job, |row| {
        emit(row);
        ControlFlow::Continue(())
    });
}
