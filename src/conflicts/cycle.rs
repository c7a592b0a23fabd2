//! The refusal of references that lead from a conflict back into it.

use super::ConflictDetector;
use crate::pg::{Column, Error, Type};
use crate::query::rule::RuleTerm;
use crate::repair::ReferenceCycle;
use crate::scope::{Read, readable_columns, shown_rows};

impl ConflictDetector {
    pub(super) fn refuse(&self, cycle: ReferenceCycle) -> ! {
        let bound = &self.scope.constraints[cycle.constraint.0 as usize];
        let name = &bound.constraint.name;
        let table = &bound.reads[0].relation.name;
        let row = self.shown(&bound.reads[0], cycle).unwrap_or_else(|| "that you cannot read".to_owned());
        let problem = match cycle.ranked {
            true => {
                "outranks a parent that depends on it through conflicts, so there may be no preferred repair"
            }
            false => "is in a conflict, and its parents refer back to it",
        };
        Error::unsupported(format!(
            "foreign key \"{name}\" leads from a conflict back into the same conflict"
        ))
        .detail(format!("The row {row} of \"{table}\" {problem}."))
        .hint("Settle that row's conflict, which cqa_conflicts() shows, or drop the foreign key.")
        .raise()
    }

    /// The row as `jsonb`, with the columns that the caller may read and that the call has at hand.
    fn shown(&self, read: &Read, cycle: ReferenceCycle) -> Option<String> {
        let mut names = readable_columns(&read.relation);
        names.retain(|name| !self.scope.copies.replaces(read) || read.columns.contains(name));
        // A view's owner may see rows that the caller must not.
        if names.is_empty() || read.reader.is_some() {
            return None;
        }
        let columns: Vec<Column> =
            names.iter().filter_map(|name| read.relation.column(name)).cloned().collect();
        let terms: Vec<RuleTerm> = names.into_iter().map(|name| RuleTerm::column((0, name))).collect();
        let json = shown_rows(&read.relation, &columns);
        let mut shown = None;
        let wanted = |row| row == cycle.row;
        self.visit((read, None), &terms, wanted, |_, row| shown = json.convert(row).print(Type::JSONB));
        shown
    }
}
