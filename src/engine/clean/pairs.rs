//! `cqa_merge`: the losers and winners that a query names by their primary keys.

use std::ops::ControlFlow;

use hashbrown::HashMap;

use super::losers::Displaced;
use super::queries::{
    NUMBER, Reading, RowAddress, address_in, alone, first_text, joined, number_in, number_value, read, store,
};
use super::quoted;
use super::schema::table::ChangedTable;
use crate::pg::base::watch;
use crate::pg::datum::store::Stores;
use crate::pg::run::statement::Statement;
use crate::pg::run::write;
use crate::pg::{Column, Error, Tree, Type};
use crate::query::Source;

/// Runs the query, and follows each chain of pairs to its end.
pub fn of_query(table: &ChangedTable, query: &str) -> Vec<Displaced> {
    let relation = &table.relation;
    let key =
        Vec::from_iter(relation.primary_key().iter().map(|name| relation.require_column(name).1.clone()));
    if key.is_empty() {
        Error::argument(format!("{} has no primary key", quoted(relation)))
            .detail("The query names each loser and its winner by their primary keys.")
            .raise();
    }
    let tree = Tree::analyse(query, Some(&[]), Stores::NONE);
    let types = Vec::from_iter(tree.root().columns().iter().map(|column| column.ty));
    if types.len() != 2 * key.len() {
        Error::argument(format!(
            "the query of pairs must return {} columns, not {}",
            2 * key.len(),
            types.len()
        ))
        .detail(format!(
            "Those are the loser's primary key, and then the winner's: ({}).",
            relation.primary_key().join(", ")
        ))
        .raise();
    }
    let (mut pairs, mut count) = (store("cqa_pairs", &[NUMBER], &[("key", &types)]), 0);
    write::with_latest_snapshot(|| {
        Statement::new(tree, query).plan(&[]).run(&[], Stores::NONE, |row| {
            pairs.push(&[&[number_value(count)], row].concat());
            count += 1;
            ControlFlow::Continue(())
        })
    });
    let stores = alone(pairs);
    let shown = |pair: usize, side: usize| {
        let fields = joined((0..key.len()).map(|at| format!("key{}", side * key.len() + at)), ", ");
        let query = format!("SELECT ROW({fields})::text FROM cqa_pairs WHERE number = {pair}");
        first_text(Reading::Tables, query, &stores).unwrap_or_default()
    };
    let [losers, winners] = [0, 1].map(|side| {
        let found = addresses(table, &key, (&stores, count), &types, side * key.len());
        let missing = |pair: usize| {
            Error::argument(format!("{} has no row with the key {}", quoted(relation), shown(pair, side)))
        };
        Vec::from_iter(
            found.into_iter().enumerate().map(|(pair, row)| row.unwrap_or_else(|| missing(pair).raise())),
        )
    });
    let mut next: HashMap<RowAddress, RowAddress> = HashMap::new();
    for (pair, (&loser, &winner)) in losers.iter().zip(&winners).enumerate() {
        if next.insert(loser, winner).is_some_and(|other| other != winner) {
            Error::argument(format!("the row with the key {} has two winners", shown(pair, 0)))
                .hint("Name one winner for each loser, such as the least key of its cluster.")
                .raise();
        }
    }
    let mut displaced = Vec::new();
    for (pair, &loser) in losers.iter().enumerate() {
        let mut chain = vec![loser];
        while let Some(&later) = next.get(&chain[chain.len() - 1]) {
            watch::check();
            if chain.len() > next.len() {
                Error::argument(format!("the pairs lead from the key {} into a cycle", shown(pair, 0)))
                    .raise();
            }
            chain.push(later);
        }
        let winner = chain.pop().expect("a chain starts with its loser");
        chain.into_iter().for_each(|row| _ = next.insert(row, winner));
        displaced.push(Displaced {
            row: loser,
            winner: Some(winner),
            is_duplicate: true,
            seed: 0,
            conflict: None,
        });
    }
    displaced
}

/// For each pair, the row whose key it has in its columns from `first` on.
fn addresses(
    table: &ChangedTable,
    key: &[Column],
    (stores, count): (&Stores, usize),
    types: &[Type],
    first: usize,
) -> Vec<Option<RowAddress>> {
    let equal = |(at, column): (usize, &Column)| {
        let given = types[first + at];
        // A text is read as a key is. Anything else is compared as it is, so that no cast rounds it to another key.
        let common = if given.is_string() {
            Some(Type::of(column.ty.base()))
        } else {
            Type::common(&[column.ty, given])
        };
        let compare = |ty: Type| {
            let named = ty.cast_sql(&format!("p.key{}", first + at))
                + &Type { collation: column.ty.collation, ..ty }.collation_suffix();
            Type::of(ty.oid).equal_sql(&ty.cast_sql(&Source::column("t", &column.name)), &named)
        };
        common.map(|ty| Type::of(ty.base())).and_then(compare).unwrap_or_else(|| {
            Error::argument(format!(
                "the query of pairs gives type {} for column \"{}\"",
                given.name(),
                column.name
            ))
            .raise()
        })
    };
    let query = format!(
        "SELECT t.tableoid, t.ctid, p.number FROM cqa_pairs p JOIN {} t ON {}",
        table.from(),
        joined(key.iter().enumerate().map(equal), " AND ")
    );
    let mut found = vec![None; count];
    read(Reading::Indexes, query, stores, |row| {
        if found[number_in(&row[2])].replace(address_in(row)).is_some() {
            Error::argument(format!(
                "a key in the query of pairs names two rows of {}",
                quoted(&table.relation)
            ))
            .raise();
        }
    });
    found
}
