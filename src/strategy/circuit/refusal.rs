//! The error for a question that a circuit could not settle.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashSet;

use crate::exec::Job;
use crate::pg::{Error, Relation};
use crate::repair::{ConstraintId, RowId};

const MAX_NAMED: usize = 4;

/// The conflicts of one table that bear on a question.
#[derive(Default)]
struct Bearing {
    components: HashSet<usize>,
    constraints: BTreeSet<ConstraintId>,
}

/// `rows` has a row of each component of the conflicts that `what` depends on.
pub fn refusal(job: &mut Job, what: &str, rows: &[RowId]) -> Error {
    let context = job.context();
    let context = &mut *context.borrow_mut();
    let count = context.detector.rows() as u32;
    let decider = context.decider().0;
    let component_of = |row: RowId| decider.settled(row).is_none().then(|| decider.component_of(row).0);
    let bearing: HashSet<usize> = rows.iter().filter_map(|&row| component_of(row)).collect();
    let components: Vec<Option<usize>> = (0..count)
        .map(|row| component_of(RowId(row)).filter(|component| bearing.contains(component)))
        .collect();

    let (detector, scope) = (&context.detector, &context.detector.scope);
    let mut tables: BTreeMap<u32, Bearing> = BTreeMap::new();
    for conflicts in detector.conflicts() {
        let members = conflicts
            .iter()
            .flat_map(|conflict| conflict.rows.iter().map(move |&row| (conflict.constraint, row)));
        let children = conflicts.references().iter().map(|reference| (reference.constraint, reference.child));
        for (constraint, row) in members.chain(children) {
            let Some(component) = components[row.index()] else { continue };
            let table = tables.entry(scope.table_of(detector.place_of(row)).to_u32()).or_default();
            table.components.insert(component);
            table.constraints.insert(constraint);
        }
    }
    let mut tables = Vec::from_iter(tables);
    tables.sort_by_key(|(_, table)| std::cmp::Reverse(table.components.len()));
    let describe = |(oid, table): &(u32, Bearing)| {
        let name = |id: &ConstraintId| format!("\"{}\"", scope.constraints[id.0 as usize].constraint.name);
        let names: Vec<String> = table.constraints.iter().take(MAX_NAMED).map(name).collect();
        format!(
            "{} in \"{}\" under {}",
            table.components.len(),
            Relation::open((*oid).into()).name,
            names.join(", ")
        )
    };
    let named: Vec<String> = tables.iter().take(MAX_NAMED).map(describe).collect();
    let more = if tables.len() > MAX_NAMED { "; and more" } else { "" };
    crate::strategy::enumerate::too_many_repairs(&job.obstacle).detail(format!(
        "Samples, bounds and a search did not settle {what}. The conflicts that bear on it: {}{more}.",
        named.join("; ")
    ))
}
