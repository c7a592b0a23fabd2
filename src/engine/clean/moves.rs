//! For one foreign key: the referenced values that are to go, and those that take their place.

use super::foreign_keys::{Enforcement, IncomingKey};
use super::table::{is_at, read_latest};
use crate::pg::base::watch;
use crate::pg::datum::keys::Keys;
use crate::pg::datum::rows::Rows;
use crate::pg::run::store::{Store, Stores};
use crate::pg::{Column, Row, RowBuffer, Type};
use crate::query::Source;

/// A store with the values that are to go, as `old0`, `old1`, …; whether others are `found` to take their place;
/// and those, as `new0`, `new1`, …. `deletions` has the store `cqa_deletions`.
pub fn moves_of(key: &IncomingKey, name: &str, deletions: &Stores) -> Store {
    let (parent, positions) =
        (Source::direct(&key.parent.relation, key.parent.only, None, false).from, 0..key.columns.len());
    let of = |alias: &'static str| move |position| key.parent_column(alias, position);
    let list = |alias| positions.clone().map(of(alias)).collect::<Vec<_>>().join(", ");
    let is_found = positions
        .clone()
        .map(|position| of("w")(position) + " IS DISTINCT FROM NULL")
        .collect::<Vec<_>>()
        .join(" AND ");
    let query = format!(
        "SELECT {}, {is_found}, {} FROM cqa_deletions d \
         CROSS JOIN LATERAL (SELECT {} FROM {parent} p WHERE {} OFFSET 0) l \
         LEFT JOIN LATERAL (SELECT {} FROM {parent} p WHERE p.tableoid = d.winner_leaf AND p.ctid = d.winner_tid OFFSET 0) w ON true",
        list("l"),
        list("w"),
        list("p"),
        is_at("p", "d"),
        list("p"),
    );
    let query = query
        + &match key.enforcement {
            Enforcement::Acts => String::new(),
            Enforcement::Checks => format!(" WHERE ({}) IS NOT TRUE", key.are_equal(of("l"), of("w"))),
            // Here a value can have several parents, and goes only with the last of them.
            Enforcement::None => format!(
                " WHERE NOT EXISTS (SELECT FROM (SELECT {} FROM {parent} p WHERE NOT EXISTS (SELECT FROM cqa_deletions x WHERE {}) OFFSET 0) s WHERE {})",
                list("p"),
                is_at("p", "x"),
                key.are_equal(of("l"), of("s"))
            ),
        };
    let named = |prefix: &'static str| {
        key.columns
            .iter()
            .enumerate()
            .map(move |(at, link)| Column { name: format!("{prefix}{at}"), ty: link.parent.ty })
    };
    let columns: Vec<Column> =
        named("old").chain([Column { name: "found".into(), ty: Type::BOOL }]).chain(named("new")).collect();
    let (mut store, mut moves) = (Store::new(name, &columns), DistinctMoves::new(key));
    read_latest(query, deletions, |row| moves.add(row));
    moves.each(|row| store.push(row));
    store
}

/// One move for each value that is to go. A value that several rows have gets a winner only if theirs agree.
struct DistinctMoves {
    width: usize,
    old: Keys,
    new: Keys,
    rows: Rows,
    /// By old value: its row and the number of its new value, and whether another row has another.
    chosen: Vec<(u32, Option<u32>, bool)>,
}

impl DistinctMoves {
    fn new(key: &IncomingKey) -> Self {
        let types: Vec<Type> = key.columns.iter().map(|link| link.parent.ty).collect();
        Self {
            width: types.len(),
            old: Keys::by_equality(&types),
            new: Keys::by_equality(&types),
            rows: Rows::new(&[&types[..], &[Type::BOOL], &types].concat()),
            chosen: Vec::new(),
        }
    }

    fn add(&mut self, row: Row) {
        let new = row[self.width].is_true().then(|| self.new.intern(&row[self.width + 1..row.len()]).0);
        match self.old.intern(row) {
            (_, true) => self.chosen.push((self.rows.push(row), new, false)),
            (old, false) => match &mut self.chosen[old as usize] {
                unfound @ (_, None, _) => *unfound = (self.rows.push(row), new, false),
                (_, known, is_disputed) => *is_disputed |= new.is_some() && new != *known,
            },
        }
    }

    fn each(&self, mut receive: impl FnMut(Row)) {
        let mut buffer = RowBuffer::default();
        for &(position, _, is_disputed) in &self.chosen {
            watch::check();
            let mut row = self.rows.get(position, &mut buffer).to_vec();
            row[self.width] = (row[self.width].is_true() && !is_disputed).into();
            receive(&row);
        }
    }
}
