//! For each key: the referenced values that are to go, and the rows that refer to them.

use std::rc::Rc;

use hashbrown::HashSet;

use super::moves::Destination;
use super::rows::{Parentage, RowRef};
use super::{Finding, Plan};
use crate::engine::clean::queries::{
    NUMBER, address_in, filled, joined, number_in, number_value, read, store,
};
use crate::engine::clean::quoted;
use crate::engine::clean::rules::as_owner;
use crate::engine::clean::schema::foreign_keys::{Comparison, ForeignKey};
use crate::pg::base::watch;
use crate::pg::datum::keys::Keys;
use crate::pg::datum::store::Stores;
use crate::pg::{Code, Error, Oid, OwnedValue};
use crate::query::Source;

/// Without an index, the server reads a child table once for each deleted row. So many rows are worth a warning.
const MANY_READS: f64 = 1e8;

/// A key, and what the plan has found out about it.
pub(super) struct Link {
    pub key: Rc<ForeignKey>,
    pub departures: Vec<Departure>,
    /// The rows whose values are among the departures.
    departed: HashSet<RowRef>,
    /// Numbers the parent's values, so that equal ones have one number.
    values: Keys,
    /// The position of the child table, once it has been searched.
    child: Option<usize>,
    pub warnings: Vec<Finding>,
}

/// A referenced value that no row will hold for its children any more.
pub(super) struct Departure {
    /// The rows that hold it now. Only a key that the server does not enforce can have several.
    pub rows: Vec<RowRef>,
    pub old: Vec<OwnedValue>,
    pub has_children: bool,
    /// Where those go, as of the last visit of their table.
    pub destination: Destination,
}

impl Link {
    pub fn new(key: ForeignKey) -> Self {
        Self {
            values: Keys::by_equality(&key.parent_types()),
            key: Rc::new(key),
            departures: Vec::new(),
            departed: HashSet::new(),
            child: None,
            warnings: Vec::new(),
        }
    }

    /// The numbering of values, and one departure.
    pub fn values_and(&mut self, departure: usize) -> (&mut Keys, &mut Departure) {
        (&mut self.values, &mut self.departures[departure])
    }

    pub fn forget_rows(&mut self) {
        (self.departures, self.departed, self.child) = Default::default();
        self.values = Keys::by_equality(&self.key.parent_types());
    }
}

/// The store `cqa_departures`, with each one's position and its values `old0`, `old1`, ….
pub(super) fn stores_of(key: &ForeignKey, departures: &[Departure]) -> Stores {
    let empty = store("cqa_departures", &[NUMBER], &[("old", &key.parent_types())]);
    filled(empty, departures.iter().enumerate(), |(at, departure)| {
        [&[number_value(at)], &departure.old[..]].concat()
    })
}

impl Plan<'_> {
    /// Finds the children, under one link, of the rows that have come to depart, and has their table visited.
    pub(super) fn reach_children(&mut self, link: usize, parent: usize) {
        let key = self.links[link].key.clone();
        let mut departures = self.new_departures(link);
        if !departures.is_empty() {
            let child = self.table(&key.child);
            self.checking(child, &key.name, |this| {
                if key.enforcement.is_none() {
                    this.drop_values_that_stay(&key, parent, &mut departures);
                }
                let rows = departures.iter().flat_map(|departure| &departure.rows);
                this.links[link].departed.extend(rows);
                if !departures.is_empty() && this.may_search(link) {
                    this.find_children(link, child, departures);
                }
            });
        }
        let Link { child, departures, .. } = &self.links[link];
        if let Some(child) = child.filter(|_| departures.iter().any(|departure| departure.has_children)) {
            self.schedule(child);
        }
    }

    /// The positions of the referenced columns in one of the tables that hold parents.
    pub(super) fn referenced_columns(&self, key: &ForeignKey, table: usize) -> Vec<usize> {
        key.columns.iter().map(|pair| self.tables[table].position_of(&pair.parent.name)).collect()
    }

    fn new_departures(&self, link: usize) -> Vec<Departure> {
        let Link { key, departed, .. } = &self.links[link];
        let (leaves, mut values): (HashSet<&Oid>, _) =
            (key.parent.leaves.iter().collect(), Keys::by_equality(&key.parent_types()));
        let mut departures: Vec<Departure> = Vec::new();
        for (table, plan) in self.tables.iter().enumerate().filter(|(_, plan)| plan.incoming.contains(&link))
        {
            let columns = self.referenced_columns(key, table);
            for (planned, row) in plan.rows.iter().zip(0..) {
                watch::check();
                let changes = |&at: &usize| !plan.planned(planned, at).is_identical(plan.stored(planned, at));
                let row = RowRef { table: table as u32, row };
                let departs = planned.is_deleted
                    || planned.hands_over
                    || (!planned.cells.is_empty() && columns.iter().any(changes));
                if !departs || !leaves.contains(&planned.address.0) || departed.contains(&row) {
                    continue;
                }
                let old = Vec::from_iter(columns.iter().map(|&at| plan.stored(planned, at).clone()));
                if old.iter().any(|value| value.is_null()) {
                    continue;
                }
                match values.intern(&old) {
                    (known, false) => departures[known as usize].rows.push(row),
                    (_, true) => departures.push(Departure {
                        rows: vec![row],
                        old,
                        has_children: false,
                        destination: Destination::Nowhere,
                    }),
                }
            }
        }
        departures
    }

    /// Where nothing makes the referenced values unique, one goes only with the last row that holds it.
    fn drop_values_that_stay(&self, key: &ForeignKey, parent: usize, departures: &mut Vec<Departure>) {
        let (read_of, primary_key) = (&key.parent, key.parent.relation.primary_key());
        let is_referenced = |name: &String| key.columns.iter().any(|pair| pair.parent.name == *name);
        if read_of.leaves.len() == 1 && !primary_key.is_empty() && primary_key.iter().all(is_referenced) {
            return;
        }
        self.manner.trusted.require_safe_to_read(&read_of.relation);
        let equal = key.columns.iter().enumerate().map(|(at, pair)| {
            let (held, old) = (Source::column("p", &pair.parent.name), format!("d.old{at}"));
            pair.parent
                .ty
                .equal_sql(&held, &old)
                .unwrap_or(format!("record_image_eq(ROW({held}), ROW({old}))"))
        });
        let query = format!(
            "SELECT p.tableoid, p.ctid, d.number FROM {} p JOIN cqa_departures d ON {}",
            Source::direct(&read_of.relation, read_of.only, None, false).from,
            joined(equal, " AND ")
        );
        let leaving: HashSet<_> = departures
            .iter()
            .flat_map(|departure| &departure.rows)
            .map(|&row| self.get(row).address)
            .collect();
        let mut stays = vec![false; departures.len()];
        read(self.reading(parent), query, &stores_of(key, departures), |row| {
            stays[number_in(&row[2])] |= !leaving.contains(&address_in(row));
        });
        let mut stays = stays.into_iter();
        departures.retain(|_| stays.next() == Some(false));
    }

    /// Whether the child table has rows that could be repointed. If so, they are held still, and safe to read.
    fn may_search(&mut self, link: usize) -> bool {
        let Link { key, child, warnings, .. } = &mut self.links[link];
        let relation = &key.child.relation;
        if key.child.unchangeable_leaf().is_some() {
            let words =
                Error::new(Code::ERRCODE_WARNING, format!("rows of {} are not repointed", quoted(relation)))
                    .detail(format!("It is no ordinary table, and may lose parents under {}.", key.title()));
            warnings.push(Finding { relation: relation.oid, subject: key.name.clone(), count: 1, words });
            return false;
        }
        if child.is_none() {
            self.manner.trusted.require_safe_to_read(relation);
            self.manner.locking.hold(relation, key.child.only());
        }
        true
    }

    fn find_children(&mut self, link: usize, child: usize, mut departures: Vec<Departure>) {
        let (key, first) = (self.links[link].key.clone(), self.links[link].departures.len());
        let array = key.columns.iter().find(|pair| pair.is_array);
        let held = |at: usize| match &key.columns[at] {
            pair if pair.is_array => "e.held".to_owned(),
            pair => Source::column("c", &pair.child.name),
        };
        let refers = |comparison| key.refers(comparison, held, |at| format!("d.old{at}"));
        let elements = array.map(|pair| {
            let list = Source::column("c", &pair.child.name);
            format!("CROSS JOIN LATERAL unnest({list}) WITH ORDINALITY e (held, position)")
        });
        let query = format!(
            "SELECT c.tableoid, c.ctid, d.number, {}, {} FROM {} c {} JOIN cqa_departures d ON {} WHERE {}",
            if array.is_some() { "e.position - 1" } else { "0::int8" },
            if key.finds_strangers() { refers(Comparison::FromChild) } else { "true".into() },
            key.child.from(),
            elements.unwrap_or_default(),
            refers(Comparison::FromParent),
            key.condition.as_ref().map_or("true".into(), ToString::to_string),
        );
        let (stores, reading) = (stores_of(&key, &departures), self.reading(child));
        let search = || {
            read(reading, query, &stores, |found| {
                let at = number_in(&found[2]);
                departures[at].has_children = true;
                let row = self.row(address_in(found), self.get(departures[at].rows[0]).seed);
                self.get_mut(row).parents.push(Parentage {
                    link: link as u32,
                    departure: (first + at) as u32,
                    element: number_in(&found[3]) as u32,
                    is_stranger: !found[4].is_true(),
                });
            })
        };
        if key.condition.is_some() {
            as_owner(&key.child.relation, search)
        } else {
            search()
        }
        if self.links[link].child.replace(child).is_none() {
            self.warn_of_missing_index(link, departures.len());
        }
        self.links[link].departures.append(&mut departures);
    }

    fn warn_of_missing_index(&mut self, link: usize, departures: usize) {
        let is_preview = self.is_preview();
        let Link { key, warnings, .. } = &mut self.links[link];
        let Some(rows) = key.unindexed_rows().filter(|_| key.enforcement.is_some()) else { return };
        if is_preview || rows * departures as f64 > MANY_READS {
            let (child, start) =
                (&key.child.relation, if is_preview { "First run" } else { "Cancel, and run" });
            let words = Error::new(Code::ERRCODE_WARNING, format!("{} has no index", key.title()))
                .detail(format!(
                    "PostgreSQL will read {} once for each of {departures} deleted rows.",
                    quoted(child)
                ))
                .hint(format!("{start} CREATE INDEX ON {} ({}).", child.sql, key.column_list()));
            warnings.push(Finding {
                relation: child.oid,
                subject: key.name.clone(),
                count: departures,
                words,
            });
        }
    }
}
