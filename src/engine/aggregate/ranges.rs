//! The bounds of each group's aggregates, without visiting the repairs.

use super::group::Grouped;
use super::{Repairs, Zero};
use crate::engine::job::Job;
use crate::engine::ranges::Bounds;
use crate::pg::Value;
use crate::query::algebra::{Body, Obstacle};
use crate::query::measure::Role;
use crate::repair::Formula;

/// Fills `bounds`, unless the query has a construct that lineage cannot follow.
pub fn find(job: &mut Job, bounds: &mut Bounds) -> Result<(), Obstacle> {
    let lowered = job.analysis.lowered(job.form)?;
    let Body::Groups(grouping) = &lowered.algebra.body else { return Err(Obstacle::new("this grouping")) };
    let mut grouped = Grouped::new(job, &lowered, grouping)?;
    let roles = bounds.roles().to_vec();
    job.decide(|run| {
        let (decider, lineage) = run.decider();
        let repairs = &mut Repairs { decider, lineage };
        (0..grouped.count()).try_for_each(|number| {
            grouped.visit(number, repairs, |group, repairs| {
                if !repairs.allow(&[group.returned]) {
                    return Ok(());
                }
                let (mut columns, certain) = (Vec::<Vec<Value>>::new(), !repairs.allow(&[!group.returned]));
                for (column, &role) in group.columns.iter().zip(&roles) {
                    // A repair without the group's rows sums to zero by itself.
                    let is_free = role == Role::Total && group.passes == Formula::TRUE;
                    let given = if is_free { Formula::TRUE } else { group.returned };
                    let zero = match role {
                        Role::Total if certain => Zero::Null,
                        Role::Total => Zero::Included,
                        _ => Zero::Ordinary,
                    };
                    let readings = group.extremes(column, (given, zero), repairs)?;
                    columns.push(readings.into_iter().map(|reading| reading.value).collect());
                }
                bounds.push(&columns, certain);
                Ok(())
            })
        })
    })
}
