//! A circuit's operators as a tree for people. Each slot is shown as a parameter: `$1`, `$2`, ….

use super::rel::{Leaf, SlotQuery, SlotRel, Subquery};
use crate::pg::Relation;
use crate::pg::base::text;
use crate::pg::schema::lookup::Function;
use crate::pg::schema::relation;
use crate::pg::tree::node::slots::Slot;
use crate::pg::tree::node::{Node, NodeKind};
use crate::query::algebra::outline::{Lines, set_operation};

/// The tree of `rel`, and then those of its subqueries and of the queries that it uses several times.
pub fn outline(query: &SlotQuery, rel: &SlotRel, columns: &[Slot]) -> Vec<String> {
    let mut lines = Lines::default();
    let mut tree = |heading: String, rel: &SlotRel| {
        lines.open(heading);
        draw(query, rel, &mut lines);
        lines.close();
    };
    tree(format!("Return {}", list(columns.iter().copied())), rel);
    for (&slot, (subquery, _)) in &query.subqueries {
        match subquery {
            Subquery::Exists(rel) => tree(format!("{} = whether there is a row", name(slot)), rel),
            Subquery::Scalar(rel, value) => tree(format!("{} = the one {}", name(slot), name(*value)), rel),
            Subquery::Array(rel, value) => {
                tree(format!("{} = the array of {}", name(slot), name(*value)), rel)
            }
        }
    }
    for (number, (rel, columns)) in query.shared.iter().enumerate() {
        tree(format!("Shared query {} returns {}", number + 1, list(columns.iter().copied())), rel);
    }
    lines.finish()
}

fn name(slot: Slot) -> String {
    format!("${}", slot.0 + 1)
}

fn list(slots: impl Iterator<Item = Slot>) -> String {
    Vec::from_iter(slots.map(name)).join(", ")
}

fn expression(node: Node) -> String {
    match node.kind() {
        NodeKind::Window(function) => {
            format!("{}({})", Function::get(function).name, list(node.slots().into_keys()))
        }
        _ => node.sql().unwrap_or_else(|| format!("an expression over ({})", list(node.slots().into_keys()))),
    }
}

fn assignments(items: &[(Slot, Node)]) -> String {
    Vec::from_iter(items.iter().map(|&(slot, node)| format!("{} = {}", name(slot), expression(node))))
        .join(", ")
}

fn leaf(leaf: &Leaf) -> String {
    match leaf {
        Leaf::Table(table, slots) => {
            let column = |(&attribute, &slot): (&i16, &Slot)| match attribute {
                0 => format!("{} = the row", name(slot)),
                _ => format!(
                    "{} = {}",
                    name(slot),
                    text::identifier(&relation::attribute_name(table.oid, attribute))
                ),
            };
            let kind = if table.tracked { "Repaired table" } else { "Table" };
            let columns = Vec::from_iter(slots.iter().map(column)).join(", ");
            format!("{kind} {} ({columns})", text::identifier(&Relation::open(table.oid).name))
        }
        Leaf::Query(_, slots) => {
            format!("Query that is the same in every repair ({})", list(slots.iter().copied()))
        }
    }
}

fn draw(query: &SlotQuery, rel: &SlotRel, lines: &mut Lines) {
    use std::slice::from_ref as one;
    let (line, inputs): (String, &[SlotRel]) = match rel {
        SlotRel::Leaf(number) => (leaf(&query.leaves[*number]), &[]),
        SlotRel::Join(inputs, conditions) if conditions.is_empty() => match &inputs[..] {
            [] => ("One row".into(), &[]),
            [only] => return draw(query, only, lines),
            _ => ("Product".into(), inputs),
        },
        SlotRel::Join(inputs, conditions) => {
            let condition = Vec::from_iter(conditions.iter().copied().map(expression)).join(" AND ");
            (format!("{} {condition}", if inputs.len() > 1 { "Join" } else { "Filter" }), inputs)
        }
        SlotRel::Padded(input, false) => ("These rows, or else a row of NULLs".into(), one(input)),
        SlotRel::Padded(input, true) => ("A row of NULLs, unless there is a row".into(), one(input)),
        SlotRel::Concat(inputs) => ("Union all".into(), inputs),
        SlotRel::Project(input, items) => (format!("Compute {}", assignments(items)), one(input)),
        SlotRel::Group(input, step) => {
            let sets = if step.sets.is_some() { "sets of " } else { "" };
            let keys = list(step.keys.iter().map(|&(key, _)| key));
            (format!("Group by {sets}({keys}): {}", assignments(&step.aggregates)), one(input))
        }
        SlotRel::Window(input, step) => {
            let partition = list(step.partition.iter().copied());
            let order = list(step.order.iter().map(|&(slot, _)| slot));
            let call = assignments(&[(step.slot, step.call)]);
            (format!("Window {call} within ({partition}) in the order of ({order})"), one(input))
        }
        SlotRel::Top(input, step) => {
            let order = list(step.order.iter().map(|&(slot, _)| slot));
            let within =
                step.partition.as_ref().map(|keys| format!(" within ({})", list(keys.iter().copied())));
            (format!("First rows{} in the order of ({order})", within.unwrap_or_default()), one(input))
        }
        SlotRel::Merge(input, step) => {
            let operation =
                step.sides.map_or("Distinct".into(), |(operator, all, _)| set_operation(operator, all));
            (format!("{operation} {}", list(step.columns.iter().copied())), one(input))
        }
        SlotRel::Shared(number, slots) => {
            (format!("Shared query {} ({})", number + 1, list(slots.iter().copied())), &[])
        }
        SlotRel::Recursion(terms, step) => {
            (format!("Recursion ({})", list(step.columns.iter().copied())), &terms[..])
        }
        SlotRel::LastRound(_, slots) => (format!("The last round ({})", list(slots.iter().copied())), &[]),
        SlotRel::Barrier(input) => ("Security barrier".into(), one(input)),
    };
    lines.open(line);
    inputs.iter().for_each(|input| draw(query, input, lines));
    lines.close();
}
