//! Noticing that a scope's names or functions have come to mean something else.
//!
//! A cursor keeps its scope from one fetch to the next. The server lets its connection rename a column or replace a
//! function meanwhile, and rows that were judged before and after that would not be of one repair.

use std::cell::Cell;

use super::{Ranking, Read, Scope};
use crate::pg::base::cache;
use crate::pg::schema::lookup::{self, Edition};
use crate::pg::{Code, Error, Oid, Relation};

/// What the statements of a scope take for granted.
#[derive(Default)]
pub(super) struct Meaning {
    /// Each relation, with the names of its columns.
    relations: Vec<(Oid, Vec<String>)>,
    /// The users' functions that conditions and ranks call.
    functions: Vec<(Oid, Option<Edition>)>,
    has_expressions: bool,
    /// The generation of the catalogs in which all that was last found to be so.
    confirmed: Cell<Option<u64>>,
}

fn names(relation: &Relation) -> Vec<String> {
    relation.columns().map(|column| column.name.clone()).collect()
}

impl Meaning {
    pub fn of<'a>(scope: &Scope, reads: impl Iterator<Item = &'a Read>) -> Self {
        let mut relations: Vec<_> = reads.map(|read| (read.relation.oid, names(&read.relation))).collect();
        relations.sort_by_key(|(oid, _)| oid.to_u32());
        relations.dedup();
        let conditions = scope.constraints.iter().filter_map(|bound| bound.form.condition.as_ref());
        let ranks = scope.clusters.iter().flat_map(|cluster| &cluster.rankings).flat_map(Ranking::ranks);
        let terms: Vec<_> = conditions.chain(ranks.flat_map(|rank| &rank.terms)).collect();
        let functions =
            terms.iter().flat_map(|term| &term.functions).filter(|&&oid| !lookup::is_built_in(oid));
        Self {
            relations,
            functions: functions.map(|&oid| (oid, lookup::function_edition(oid))).collect(),
            has_expressions: terms.iter().any(|stored| stored.term.as_column().is_none()),
            confirmed: Cell::new(None),
        }
    }
}

/// How far a scope's conflicts and ranks can depend on the connection's settings.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sensitivity {
    /// It only compares columns.
    None,
    /// It calls the server's own functions, some of which follow a setting though they are called immutable.
    KnownSettings,
    /// It calls a user's function, which may read any.
    AnySetting,
}

impl Scope {
    pub fn sensitivity(&self) -> Sensitivity {
        if !self.meaning.functions.is_empty() {
            Sensitivity::AnySetting
        } else if self.meaning.has_expressions {
            Sensitivity::KnownSettings
        } else {
            Sensitivity::None
        }
    }

    /// Raises `40001` unless its columns and functions are what they were when it was made.
    pub fn require_same_meaning(&self) {
        let Meaning { relations, functions, confirmed, .. } = &self.meaning;
        let generation = Some(cache::generation());
        if confirmed.get() == generation {
            return;
        }
        for (oid, known) in relations {
            let relation = Relation::open(*oid);
            if names(&relation) != *known {
                changed(format!(
                    "The columns of \"{}\" have changed since the statement started.",
                    relation.name
                ));
            }
        }
        if functions.iter().any(|&(oid, edition)| lookup::function_edition(oid) != edition) {
            changed(
                "A function of a constraint or a preference has changed since the statement started.".into(),
            );
        }
        confirmed.set(generation);
    }
}

fn changed(detail: String) -> ! {
    Error::new(
        Code::ERRCODE_T_R_SERIALIZATION_FAILURE,
        "could not serialize access due to a change of the catalogs",
    )
    .detail(detail)
    .hint("Run the statement again.")
    .raise()
}
