//! The preferences of one cluster.

use std::rc::Rc;

use super::{Access, BoundConstraint, Read, clusters, rights};
use crate::catalog::{Catalog, Declaration, Expression, Preference};
use crate::pg::datum::sort::Direction;
use crate::pg::schema::relation;
use crate::pg::tree::inspect;
use crate::pg::{Error, Oid, Relation, Type};
use crate::query::rule::StoredTerm;

/// How the rows of tables that conflicts link are ranked.
pub enum Ranking {
    /// The rows of these tables, by their numbers of violations.
    Majority(Vec<Oid>),
    /// By lists of expressions, each compared in its type. The row that sorts first wins.
    By(Vec<(Type, Direction)>, Vec<Rank>),
}

pub struct Rank {
    pub read: Read,
    pub terms: Vec<StoredTerm>,
    /// The preference as it is shown.
    pub text: String,
    /// The tables whose rows it ranks: a partition with a preference of its own is not among them.
    pub tables: Vec<Oid>,
    /// The role that must evaluate it, if the caller must not.
    pub runner: Option<Oid>,
}

fn misfit(table: Oid, problem: &str, other: Oid) -> ! {
    let table = Relation::open(table).name;
    let other = Relation::open(other).name;
    Error::unsupported(format!("table \"{table}\" {problem} \"{other}\""))
        .detail("Tables that constraints link must all be ranked, comparably, or none of them.")
        .hint("Set or remove the preferences with cqa_prefer(), cqa_prefer_first() or cqa_prefer_majority().")
        .raise()
}

impl Ranking {
    /// The rankings of a cluster. A foreign key asks for no ranks, and links none.
    pub fn all(catalog: &Catalog, cluster: &[BoundConstraint], access: &Access) -> Vec<Self> {
        if catalog.preferences.is_empty() {
            return Vec::new();
        }
        let bounds =
            Vec::from_iter(cluster.iter().filter(|bound| bound.constraint.kind != Declaration::ForeignKey));
        let sets = clusters::linked(catalog, &Vec::from_iter(bounds.iter().map(|bound| &bound.constraint)));
        let ranking = |set: Vec<usize>| {
            Self::of(catalog, &Vec::from_iter(set.into_iter().map(|at| bounds[at])), access)
        };
        sets.into_iter().filter_map(ranking).collect()
    }

    /// The ranking of the tables of linked constraints. Each follows its own preference, or else
    /// that of its nearest ancestor.
    fn of(catalog: &Catalog, constraints: &[&BoundConstraint], access: &Access) -> Option<Self> {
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
        let &(first, _) = ranked.first()?;
        let all_tables = ranked.iter().flat_map(|(_, tables)| tables).copied().collect();
        if let Some(table) = unranked {
            misfit(table, "has no preference, but is linked to the ranked table", first.relation);
        }
        let incomparable =
            |table| misfit(table, "has a rank that cannot be compared with that of", first.relation);
        let directions = |preference: &Preference| preference.rank.as_ref().map(Expression::directions);
        if let Some((other, _)) = ranked.iter().find(|(other, _)| directions(other) != directions(first)) {
            incomparable(other.relation);
        }
        let rank = |(preference, tables): (&Rc<Preference>, Vec<Oid>)| {
            let relation = Relation::open(preference.relation);
            let expression = preference.rank.as_ref()?;
            let terms = StoredTerm::of(expression, &relation);
            let columns = terms.iter().flat_map(|stored| stored.term.columns()).map(|(_, name)| name.clone());
            let read = access.read(relation, columns.collect(), "A rank");
            Some(Rank { read, terms, text: expression.text().to_owned(), tables, runner: None })
        };
        let Some(mut ranks) = ranked.into_iter().map(rank).collect::<Option<Vec<Rank>>>() else {
            return Some(Self::Majority(all_tables));
        };
        let common_type = |position: usize| {
            let types: Vec<Type> = ranks.iter().map(|rank| rank.terms[position].ty).collect();
            let common = |count: usize| Type::common(&types[..count]).filter(|ty| ty.ordering().is_some());
            common(types.len()).unwrap_or_else(|| {
                let comparable = (1..types.len()).take_while(|&count| common(count).is_some()).count();
                incomparable(ranks[comparable].read.relation.oid)
            })
        };
        let directions = directions(first).flatten().unwrap_or(vec![Direction::HIGHEST_FIRST]);
        let keys: Vec<(Type, Direction)> =
            (0..).map(common_type).take(directions.len()).zip(directions).collect();
        for Rank { read, terms, runner, .. } in &mut ranks {
            let casts = terms
                .iter()
                .zip(&keys)
                .filter_map(|(stored, (ty, _))| inspect::cast_function(stored.ty, *ty));
            let functions: Vec<Oid> =
                terms.iter().flat_map(|stored| stored.functions.clone()).chain(casts).collect();
            *runner = rights::runner(&functions, &read.relation);
        }
        Some(Self::By(keys, ranks))
    }

    /// The expressions, if it has any.
    pub fn ranks(&self) -> &[Rank] {
        match self {
            Self::By(_, ranks) => ranks,
            _ => &[],
        }
    }
}
