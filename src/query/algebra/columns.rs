//! Which columns a part of the algebra defines, and which it uses.

use std::collections::BTreeSet;

use super::{ColId, Cond, Expr, Rel, Table};
use crate::pg::base::watch;

/// What a walk meets. It meets each use of a column before that column's definition.
#[derive(Clone, Copy)]
enum Event<'a> {
    Table(&'a Table),
    Subquery,
    Define(ColId),
    /// The first column takes the second one's value.
    Copy(ColId, ColId),
    /// A use that cannot tell equal values apart.
    Compare(ColId),
    /// Any other use.
    Inspect(ColId),
}

type Visit<'f, 'a> = &'f mut dyn FnMut(Event<'a>);

fn inspect(expr: &Expr, visit: Visit) {
    expr.columns().for_each(|&column| visit(Event::Inspect(column)));
}

impl Cond {
    fn walk<'a>(&'a self, visit: Visit<'_, 'a>) {
        watch::check_depth();
        match self {
            Self::Sql(expr) => inspect(expr, visit),
            Self::Compare(comparison) => {
                for (operand, column) in comparison.operands.iter().zip(comparison.columns) {
                    match column.filter(|_| comparison.ty.is_deterministic()) {
                        Some(column) => visit(Event::Compare(column)),
                        None => inspect(operand, visit),
                    }
                }
            }
            Self::And(parts) | Self::Or(parts) => parts.iter().for_each(|part| part.walk(visit)),
            Self::Not(inner) => inner.walk(visit),
            Self::Exists(rel) => {
                visit(Event::Subquery);
                rel.walk(visit);
            }
        }
    }
}

impl Rel {
    fn walk<'a>(&'a self, visit: Visit<'_, 'a>) {
        watch::check_depth();
        match self {
            Self::Table(table) => {
                visit(Event::Table(table));
                table.columns.iter().for_each(|&(column, _)| visit(Event::Define(column)));
            }
            Self::Opaque(sql, columns) => {
                columns.iter().for_each(|&column| visit(Event::Define(column)));
                inspect(sql, visit);
            }
            Self::Product(inputs) => inputs.iter().rev().for_each(|input| input.walk(visit)),
            Self::LeftJoin(inputs, cond) | Self::FullJoin(inputs, cond) => {
                visit(Event::Subquery);
                cond.walk(visit);
                inputs.iter().rev().for_each(|input| input.walk(visit));
            }
            Self::Filter(input, cond) => {
                cond.walk(visit);
                input.walk(visit);
            }
            Self::Project(input, columns) => {
                for (column, expr) in columns {
                    visit(Event::Define(*column));
                    match expr.as_column() {
                        Some(&from) => visit(Event::Copy(*column, from)),
                        None => inspect(expr, visit),
                    }
                }
                input.walk(visit);
            }
            Self::Mark(input, mark) => {
                visit(Event::Define(mark.column));
                [&mark.yes].into_iter().chain(&mark.no).for_each(|cond| cond.walk(visit));
                input.walk(visit);
            }
            Self::Distinct(input, columns) => {
                columns.iter().for_each(|&column| visit(Event::Compare(column)));
                input.walk(visit);
            }
            Self::Barrier(input, _) => input.walk(visit),
            Self::Set(set) => {
                set.columns.iter().for_each(|&column| visit(Event::Define(column)));
                for input in &set.inputs {
                    set.columns
                        .iter()
                        .zip(&input.columns)
                        .for_each(|(&to, &from)| visit(Event::Copy(to, from)));
                    input.rel.walk(visit);
                }
            }
        }
    }

    /// The columns that it takes from outside.
    pub fn free(&self) -> BTreeSet<ColId> {
        let mut used = BTreeSet::new();
        let mut defined = BTreeSet::new();
        self.walk(&mut |event| match event {
            Event::Define(column) => _ = defined.insert(column),
            Event::Copy(_, column) | Event::Compare(column) | Event::Inspect(column) => {
                used.insert(column);
            }
            Event::Table(_) | Event::Subquery => {}
        });
        &used - &defined
    }

    /// The columns whose spelling may matter to the result: with 1.0 or 1.00, it may differ.
    pub fn inspected(&self) -> BTreeSet<ColId> {
        let mut inspected = BTreeSet::new();
        self.walk(&mut |event| match event {
            Event::Inspect(column) => _ = inspected.insert(column),
            Event::Copy(to, from) if inspected.contains(&to) => _ = inspected.insert(from),
            _ => {}
        });
        inspected
    }

    /// The table and the name of the stored column whose value `column` has, if it has one's.
    pub fn origin(&self, mut column: ColId) -> Option<(&Table, &str)> {
        self.walk(&mut |event| match event {
            Event::Copy(to, from) if to == column => column = from,
            _ => {}
        });
        self.tables().into_iter().find_map(|table| {
            table.columns.iter().find(|(id, _)| *id == column).map(|(_, name)| (table, name.as_str()))
        })
    }

    /// Every table in it, subqueries included.
    pub fn tables(&self) -> Vec<&Table> {
        let mut tables = Vec::new();
        self.walk(&mut |event| {
            if let Event::Table(table) = event {
                tables.push(table);
            }
        });
        tables
    }

    /// Whether its rows may differ between repairs.
    pub fn is_tracked(&self) -> bool {
        self.tables().iter().any(|table| table.tracked)
    }

    /// How many subqueries and outer joins it has.
    pub fn subqueries(&self) -> usize {
        let mut count = 0;
        self.walk(&mut |event| count += usize::from(matches!(event, Event::Subquery)));
        count
    }

    /// The columns that an operator above it can use.
    pub fn visible(&self) -> Vec<ColId> {
        watch::check_depth();
        match self {
            Self::Table(table) => table.columns.iter().map(|&(column, _)| column).collect(),
            Self::Opaque(_, columns) | Self::Distinct(_, columns) | Self::Barrier(_, columns) => {
                columns.clone()
            }
            Self::Product(inputs) => inputs.iter().flat_map(Self::visible).collect(),
            Self::LeftJoin(inputs, _) | Self::FullJoin(inputs, _) => {
                inputs.iter().flat_map(Self::visible).collect()
            }
            Self::Filter(input, _) => input.visible(),
            Self::Project(input, columns) => {
                input.visible().into_iter().chain(columns.iter().map(|&(id, _)| id)).collect()
            }
            Self::Mark(input, mark) => input.visible().into_iter().chain([mark.column]).collect(),
            Self::Set(set) => set.columns.clone(),
        }
    }
}
