//! The preferences of one cluster.

use std::rc::Rc;

use super::{BoundConstraint, Read, trust};
use crate::catalog::{Catalog, Preference};
use crate::pg::schema::relation;
use crate::pg::{Error, Oid, Relation, Type};
use crate::query::rule::StoredTerm;

/// How the rows of a cluster are ranked.
pub enum Ranking {
    /// Not at all.
    None,
    /// By their numbers of violations.
    Majority,
    /// By expressions, compared in this type.
    By(Type, Vec<Rank>),
}

/// One relation's rank.
pub struct Rank {
    /// What it reads.
    pub read: Read,
    /// The expression.
    pub stored: StoredTerm,
    /// The tables whose rows it ranks: a partition with a preference of its own is not among them.
    pub tables: Vec<Oid>,
    /// The role that must evaluate it, if the caller must not.
    pub runner: Option<Oid>,
}

fn misfit(table: Oid, problem: &str, other: Oid) -> ! {
    let (table, other) = (Relation::open(table).name, Relation::open(other).name);
    Error::unsupported(format!("table \"{table}\" {problem} \"{other}\""))
        .detail("Tables that constraints link must all be ranked, comparably, or none of them.")
        .hint("Set or remove the preferences with cqa_prefer() or cqa_prefer_majority().")
        .raise()
}

impl Ranking {
    /// The ranking of the tables of linked constraints. Each follows its own preference, or else
    /// that of its nearest ancestor.
    pub fn of(catalog: &Catalog, constraints: &[BoundConstraint]) -> Self {
        if catalog.preferences.is_empty() {
            return Self::None;
        }
        let (mut ranked, mut unranked): (Vec<(&Rc<Preference>, Vec<Oid>)>, _) = (Vec::new(), None);
        let mut seen = hashbrown::HashSet::new();
        let tables = constraints.iter().flat_map(|bound| &bound.reads).flat_map(|read| &read.leaves);
        for &table in tables.filter(|&&table| seen.insert(table)) {
            let own = |oid| catalog.preferences.iter().find(|preference| preference.relation == oid);
            match relation::ancestors(table).into_iter().find_map(own) {
                None => unranked = unranked.or(Some(table)),
                Some(preference) => {
                    match ranked.iter_mut().find(|(other, _)| other.relation == preference.relation) {
                        Some((_, tables)) => tables.push(table),
                        None => ranked.push((preference, vec![table])),
                    }
                }
            }
        }
        let Some(&(first, _)) = ranked.first() else { return Self::None };
        if let Some(table) = unranked {
            misfit(table, "has no preference, but is linked to the ranked table", first.relation);
        }
        let incomparable =
            |table| misfit(table, "has a rank that cannot be compared with that of", first.relation);
        if let Some((other, _)) =
            ranked.iter().find(|(other, _)| other.rank.is_some() != first.rank.is_some())
        {
            incomparable(other.relation);
        }
        let rank = |(preference, tables): (&Rc<Preference>, Vec<Oid>)| {
            let relation = Relation::open(preference.relation);
            let stored = StoredTerm::of(preference.rank.as_ref()?, &relation);
            let runner = trust::runner(&stored.functions, &relation);
            let read =
                Read::new(relation, false, stored.term.columns().map(|(_, name)| name.clone()).collect());
            trust::require_privileges(&read, "A rank");
            Some(Rank { read, stored, tables, runner })
        };
        let Some(ranks) = ranked.into_iter().map(rank).collect::<Option<Vec<Rank>>>() else {
            return Self::Majority;
        };
        let types: Vec<Type> = ranks.iter().map(|rank| rank.stored.ty).collect();
        let common = |count: usize| Type::common(&types[..count]).filter(|ty| ty.ordering().is_some());
        match common(types.len()) {
            Some(ty) => Self::By(ty, ranks),
            None => incomparable(
                ranks[(1..types.len()).take_while(|&count| common(count).is_some()).count()]
                    .read
                    .relation
                    .oid,
            ),
        }
    }

    /// The expressions, if it has any.
    pub fn ranks(&self) -> &[Rank] {
        match self {
            Self::By(_, ranks) => ranks,
            _ => &[],
        }
    }
}
