//! Reading the rows that are in conflicts.

use std::cell::Cell;

use hashbrown::HashSet;

use super::direct::{DirectRead, Reader};
use super::{ConflictDetector, render, run_as, select};
use crate::pg::base::watch;
use crate::pg::schema::relation;
use crate::pg::{Column, Context, Oid, Row, Sql, Type, Value};
use crate::query::rule::RuleTerm;
use crate::repair::RowId;
use crate::scope::{Place, Read};

/// So many rows are fetched one by one sooner than a statement is planned.
const HANDFUL: usize = 32;

impl ConflictDetector {
    /// Evaluates `terms` on those rows of `read` that are `wanted`, as `runner` if there is one.
    pub fn visit(
        &self,
        (read, runner): (&Read, Option<Oid>),
        terms: &[RuleTerm],
        wanted: impl Fn(RowId) -> bool,
        mut visit: impl FnMut(RowId, Row),
    ) {
        let leaves: HashSet<&Oid> = read.leaves.iter().collect();
        let is_here = |&(number, &place): &(u32, &Place)| {
            wanted(RowId(number)) && leaves.contains(&self.scope.table_of(place))
        };
        let places: Vec<Place> =
            (0..).zip(&self.ids.places).filter(is_here).map(|(_, &place)| place).collect();
        if places.is_empty() {
            return;
        }
        let stored = || read.leaves.iter().map(|&leaf| relation::estimated_rows(leaf)).sum::<f64>();
        let are_few = places.len() <= HANDFUL || (places.len() as f64) * 20.0 < stored();
        // A statement would look for each `tid` in each partition.
        let is_direct = runner.is_none() && (places.len() <= HANDFUL || are_few && read.leaves.len() > 1);
        if is_direct && let Some(direct) = DirectRead::of(&self.scope, read, terms) {
            return self.fetch_each(&direct.start(), places, visit);
        }
        let source = self.scope.source_for(read, runner);
        let mut list: Vec<String> = terms.iter().map(|term| render(term, 0)).collect();
        let address = source.address_of("t0");
        let positions = address.select(&mut list);
        let mut conditions = Vec::new();
        let mut parameters = Vec::new();
        let mut arguments = Vec::new();
        if are_few {
            conditions.push(format!("{} = ANY ($1)", address.tid));
            parameters.push(Type::TID_ARRAY);
            arguments.push(Value::array(Type::TID, places.iter().map(|place| place.tid())));
        }
        let text = select(&list, &[format!("{} t0", source.from)], &conditions);
        run_as(runner, || {
            Sql { parameters, ..Sql::new(text) }.scan(&arguments, &self.stores, |row| {
                let id = self.scope.place_in(row, &positions).and_then(|place| self.ids.get(place));
                if let Some(id) = id.filter(|&id| wanted(id)) {
                    visit(id, &row[0..terms.len()]);
                }
            });
        });
        self.scope.families.confirm();
    }

    fn fetch_each(&self, reader: &Reader, mut places: Vec<Place>, mut visit: impl FnMut(RowId, Row)) {
        places.sort_unstable();
        let mut scratch = Context::default();
        for place in places {
            watch::check_row();
            scratch.scratch(|| {
                let row = reader.fetch(self.scope.table_of(place), place.position());
                if let Some((id, row)) = self.ids.get(place).zip(row) {
                    visit(id, &reader.values(&row, 0..reader.width()));
                }
            });
        }
    }

    /// The constrained relations. A row counts as one of the first that has it.
    fn relations(&self) -> Vec<&Read> {
        let mut reads: Vec<&Read> = self.scope.constraints.iter().flat_map(|bound| &bound.reads).collect();
        reads.sort_by_key(|read| (std::cmp::Reverse(read.leaves.len()), &read.relation.sql));
        reads.dedup_by_key(|read| read.relation.oid);
        reads
    }

    /// The `wanted` rows, each under one of the constrained relations, as `visit_rows` chooses it.
    pub fn by_relation(&self, wanted: impl Fn(RowId) -> bool) -> Vec<(&Read, Vec<RowId>)> {
        let mut left: Vec<RowId> = (0..self.rows() as u32).map(RowId).filter(|&row| wanted(row)).collect();
        let mut found = Vec::new();
        for read in self.relations() {
            let leaves: HashSet<&Oid> = read.leaves.iter().collect();
            let is_here = |row: &mut RowId| leaves.contains(&self.scope.table_of(self.place_of(*row)));
            let rows: Vec<RowId> = left.extract_if(.., is_here).collect();
            if !rows.is_empty() {
                found.push((read, rows));
            }
        }
        found
    }

    /// Hands over each `wanted` row once, with the columns that the caller may read, as a row of the
    /// constrained relation that comes first by name. `prepare` is told of each relation first.
    pub fn visit_rows<S>(
        &self,
        wanted: impl Fn(RowId) -> bool,
        mut prepare: impl FnMut(&Read, &[Column]) -> S,
        mut visit: impl FnMut(&S, RowId, Row),
    ) {
        let done = vec![Cell::new(false); self.rows()];
        for read in self.relations() {
            let names = read.readable_columns();
            let columns: Vec<_> =
                read.relation.columns().filter(|column| names.contains(&column.name)).cloned().collect();
            let terms: Vec<RuleTerm> = names.into_iter().map(|name| RuleTerm::column((0, name))).collect();
            let state = prepare(read, &columns);
            self.visit(
                (read, None),
                &terms,
                |id| !done[id.index()].get() && wanted(id),
                |id, row| {
                    done[id.index()].set(true);
                    visit(&state, id, row);
                },
            );
        }
    }
}
