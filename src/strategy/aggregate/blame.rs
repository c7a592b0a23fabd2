//! The groups that differ between repairs, and the rows on which they depend.

use super::LineageDecider;
use super::group::Grouped;
use crate::exec::Job;
use crate::query::algebra::groups::Grouping;
use crate::query::algebra::{Algebra, Obstacle};
use crate::repair::{Lists, RowId};

/// For each group that only some repairs return, or with other values, the rows that decide it.
pub fn find(job: &mut Job, algebra: &Algebra, grouping: &Grouping) -> Result<Lists<RowId>, Obstacle> {
    let mut grouped = Grouped::new(job, algebra, grouping)?;
    let visible = job.analysis.columns.len();
    job.decide(|context| {
        let (decider, lineage) = context.decider();
        let repairs = &mut LineageDecider { decider, lineage };
        let mut found = Lists::default();
        for number in 0..grouped.count() {
            let mut varies = false;
            grouped.visit(number, repairs, |group, repairs| {
                varies = group.is_in_doubt(visible, repairs)?;
                Ok(())
            })?;
            if varies {
                let functions = grouped.functions(number, repairs.lineage)?;
                found.push(repairs.decider.deciding_rows(repairs.lineage, functions));
            }
        }
        Ok(found)
    })
}
