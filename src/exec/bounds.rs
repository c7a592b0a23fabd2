//! What a strategy finds out for `cqa_ranges`: each group's least and greatest values.

use std::cmp::Ordering;

use super::Analysis;
use crate::pg::datum::rows::Rows;
use crate::pg::datum::sort::Order;
use crate::pg::{Error, OwnedValue, Type, Value};
use crate::query::algebra::measure::Role;

/// The rows of the result as they are found. Each has whether the group is certain, then the bounds
/// of each of the query's columns, or its one value.
pub struct Bounds {
    /// The role of each of the query's columns, the hidden ones too.
    pub roles: Vec<Role>,
    /// The query's columns, with the order of those that have bounds.
    pub columns: Vec<(Type, Option<Order>)>,
    pub types: Vec<Type>,
    pub rows: Rows,
}

impl Bounds {
    pub fn new(analysis: &Analysis) -> Self {
        let targets = analysis.expanded.root().targets();
        let mut roles = Vec::new();
        let mut columns = Vec::new();
        let mut types = vec![Type::BOOL];
        for ((target, &ty), role) in
            targets.iter().zip(&analysis.types).zip(Role::all(analysis.expanded.root()))
        {
            let order = (role != Role::Group).then(|| {
                Order::of(ty).unwrap_or_else(|| {
                    Error::unsupported(format!(
                        "column \"{}\" has no least or greatest value",
                        target.column.name
                    ))
                    .detail(format!("Values of type {} cannot be sorted.", ty.name()))
                    .hint("Cast the column, or use cqa_possible() to list its values.")
                    .raise()
                })
            });
            types.extend(std::iter::repeat_n(ty, width(role)));
            roles.push(role);
            columns.push((ty, order));
        }
        Self { roles, columns, rows: Rows::new(&types), types }
    }

    /// Adds a group. Each column comes with values that it has in repairs that return the group: among
    /// them the least, the greatest, and NULL if there is one.
    pub fn push(&mut self, columns: &[Vec<OwnedValue>], certain: bool) {
        let mut row = vec![certain.into()];
        for ((values, &role), (ty, order)) in columns.iter().zip(&self.roles).zip(&self.columns) {
            let Some(order) = order else {
                row.push(values[0].clone());
                continue;
            };
            let nulls = values.iter().filter(|value| value.is_null()).count();
            let has_zero = role == Role::Total && nulls < values.len() && (nulls > 0 || !certain);
            let zero = has_zero.then(|| Value::parse(Type::of(ty.base()), "0"));
            row.extend([Ordering::Less, Ordering::Greater].map(|end| {
                let mut best = Value::NULL;
                values.iter().chain(&zero).for_each(|value| order.offer(value, end, &mut best));
                best
            }));
        }
        self.rows.push(&row);
    }

    /// Where the values for one of the query's columns start.
    pub fn position(&self, column: usize) -> usize {
        1 + self.roles[..column].iter().copied().map(width).sum::<usize>()
    }
}

fn width(role: Role) -> usize {
    if role == Role::Group { 1 } else { 2 }
}
