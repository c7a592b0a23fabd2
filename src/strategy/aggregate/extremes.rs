//! The bounds of each group's aggregates, without visiting the repairs.

use super::group::Grouped;
use super::{LineageDecider, Zero};
use crate::exec::Job;
use crate::exec::bounds::Bounds;
use crate::pg::OwnedValue;
use crate::query::algebra::measure::Role;
use crate::query::algebra::{Body, Obstacle};
use crate::repair::Formula;

/// The bounds, unless the query has a construct that lineage cannot follow.
pub fn find(job: &mut Job) -> Result<Bounds, Obstacle> {
    let mut bounds = Bounds::new(job.analysis);
    let algebra = job.analysis.lowered(job.form)?;
    let Body::Groups(grouping) = &algebra.body else { return Err(Obstacle::new("this grouping")) };
    let mut grouped = Grouped::new(job, &algebra, grouping)?;
    let roles = bounds.roles.clone();
    job.decide(|context| {
        let (decider, lineage) = context.decider();
        let repairs = &mut LineageDecider { decider, lineage };
        (0..grouped.count()).try_for_each(|number| {
            grouped.visit(number, repairs, |group, repairs| {
                if !repairs.allow(&[group.returned]) {
                    return Ok(());
                }
                let mut columns = Vec::<Vec<OwnedValue>>::new();
                let certain = !repairs.allow(&[!group.returned]);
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
    })?;
    Ok(bounds)
}
