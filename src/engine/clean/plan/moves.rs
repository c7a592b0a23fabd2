//! What the children of departing values get instead, and which of them nothing fits.

use hashbrown::HashSet;

use super::children::Departure;
use super::rows::{Cause, Cell, Parentage, PlannedRow, RowRef, TablePlan};
use super::trials::{Trial, misfits};
use super::{Finding, Plan};
use crate::engine::clean::schema::foreign_keys::{Action, ColumnLink, ForeignKey};
use crate::engine::clean::{Outcome, quoted};
use crate::pg::base::watch;
use crate::pg::datum::keys::Keys;
use crate::pg::run::evaluator::Cast;
use crate::pg::{Code, Context, Error, Oid, OwnedValue, Value};

/// A row whose parents give it other cells more often than this is taken to be in a circle.
const MAX_REVISIONS: u8 = 100;

/// Where the children of a departing value go.
pub(super) enum Destination {
    /// To this row. They get these values, by the key's columns; `None` where theirs stays.
    Row(RowRef, Vec<Option<OwnedValue>>),
    /// No row takes them.
    Nowhere,
    /// A row would, but their columns cannot name just that one.
    Unfit,
}

/// Why a child cannot stay as the plan would leave it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Problem {
    Orphan,
    /// Its parent stays, but with another key.
    ParentChanges,
    Unfit,
    /// The server would take it for the child of a deleted row all the same.
    StillFound,
    /// It would have another parent under a key that had no reason to change.
    Stranger,
}

impl Plan<'_> {
    /// Gives the rows of a table the values that their parents' fates call for.
    pub(super) fn follow_parents(&mut self, table: usize) {
        let linked = self.tables[table].rows_where(|row| !row.parents.is_empty() && !row.is_busy);
        let mut cleared = Vec::from_iter(self.links.iter().map(|_| Vec::new()));
        for link in self.tables[table].outgoing.clone().into_iter().filter(|_| !linked.is_empty()) {
            self.find_destinations(link);
            cleared[link] = self.values_on_delete(link, table);
        }
        let mut scratch = Context::default();
        for row in linked.into_iter().map(|row| RowRef { table: table as u32, row }) {
            watch::check();
            let cells = scratch.scratch(|| self.cells_from_parents(row, &cleared));
            let cascades = |parent: &Parentage| self.action_for(parent) == Some(Action::Cascade);
            if !self.get(row).is_deleted && self.get(row).parents.iter().any(cascades) {
                self.delete(row, None, false);
            }
            self.replace_cells(row, cells);
        }
        self.derive_keys(table);
    }

    pub(super) fn departure_of(&self, parent: &Parentage) -> &Departure {
        &self.links[parent.link as usize].departures[parent.departure as usize]
    }

    /// What `cascade` does with a child whose parent is deleted and has no heir.
    fn action_for(&self, parent: &Parentage) -> Option<Action> {
        let departure = self.departure_of(parent);
        let is_orphan = matches!(departure.destination, Destination::Nowhere)
            && departure.rows.iter().all(|&row| self.get(row).is_deleted);
        let enforcement = self.links[parent.link as usize].key.enforcement.as_ref()?;
        (self.manner.cascade && is_orphan && !parent.is_stranger).then_some(enforcement.on_delete)
    }

    /// The cells that `ON DELETE SET …` gives the orphans under a link, if there are any.
    fn values_on_delete(&mut self, link: usize, table: usize) -> Vec<(usize, OwnedValue)> {
        let (key, trusted) = (self.links[link].key.clone(), self.manner.trusted.clone());
        let is_orphan =
            |parent: &Parentage| parent.link as usize == link && self.action_for(parent).is_some();
        let orphan = self.tables[table].rows.iter().position(|row| row.parents.iter().any(is_orphan));
        let (Some(enforcement), Some(orphan)) = (&key.enforcement, orphan) else { return Vec::new() };
        let plan = &mut self.tables[table];
        let cell = |name: &String| {
            let (column, mut value) = (plan.position_of(name), Value::NULL);
            if let Some(sql) =
                key.child.default_of(name).filter(|_| enforcement.on_delete == Action::SetDefault)
            {
                let (term, ty) = (key.child.term(&sql).term, plan.columns[column].ty);
                let list = |column: &dyn Fn(&str) -> String| {
                    vec![ty.cast_sql(&term.render(|(_, name)| column(name)))]
                };
                trusted.run(&key.child.relation, || {
                    plan.evaluate(&[orphan as u32], list, |_, row| value = row[0].owned())
                });
            }
            (column, value)
        };
        let sets = matches!(enforcement.on_delete, Action::SetNull | Action::SetDefault);
        enforcement.cleared.iter().filter(|_| sets).map(cell).collect()
    }

    /// The row that takes the children of a departure, and its values, if all rows that have one agree on those.
    fn heir_with_values(
        &self,
        key: &ForeignKey,
        leaves: &HashSet<Oid>,
        departure: &Departure,
    ) -> Option<(RowRef, Vec<OwnedValue>)> {
        let with_values = |heir: RowRef| {
            let plan = &self.tables[heir.table as usize];
            let columns = self.referenced_columns(key, heir.table as usize);
            let values =
                Vec::from_iter(columns.into_iter().map(|at| plan.planned(self.get(heir), at).clone()));
            values.iter().all(|value| !value.is_null()).then_some((heir, values))
        };
        let heirs = departure.rows.iter().filter_map(|&row| self.heir_of(row));
        let mut heirs =
            heirs.filter(|&heir| leaves.contains(&self.get(heir).address.0)).filter_map(with_values);
        let (first, others) = (heirs.next()?, Vec::from_iter(heirs));
        if others.is_empty() {
            return Some(first);
        }
        let mut seen = Keys::by_equality(&key.parent_types());
        seen.intern(&first.1);
        others.iter().all(|(_, values)| seen.find(values).is_some()).then_some(first)
    }

    fn find_destinations(&mut self, link: usize) {
        let key = self.links[link].key.clone();
        let followed = Vec::from_iter(
            (0..self.links[link].departures.len()).filter(|&at| self.links[link].departures[at].has_children),
        );
        if followed.is_empty() {
            return;
        }
        let (leaves, trusted) = (key.parent.leaves.iter().copied().collect(), self.manner.trusted.clone());
        let converts = key.columns.iter().any(|pair| pair.held_type() != pair.parent.ty);
        let (mut trials, mut scratch) = (Vec::new(), Context::default());
        // A cast can run the checks of the child's domain.
        trusted.run(&key.child.relation, || {
            let casts = casts_of(&key);
            for at in followed {
                watch::check();
                let heir = self.heir_with_values(&key, &leaves, &self.links[link].departures[at]);
                let (values, departure) = self.links[link].values_and(at);
                departure.destination = Destination::Nowhere;
                let Some((heir, new)) = heir else { continue };
                let is_same = values.intern(&departure.old).0 == values.intern(&new).0;
                let cast = |(cast, value): (&Cast, &OwnedValue)| cast.apply(value).owned();
                let held: Vec<OwnedValue> = scratch.scratch(|| casts.iter().zip(&new).map(cast).collect());
                let changed = |at: usize| {
                    (!is_same && !new[at].is_identical(&departure.old[at])).then(|| held[at].clone())
                };
                departure.destination = Destination::Row(heir, (0..new.len()).map(changed).collect());
                if converts && !is_same {
                    trials.push(Trial { departure: at, new, held });
                }
            }
        });
        for at in misfits(&key, &self.links[link].departures, &trials) {
            self.links[link].departures[at].destination = Destination::Unfit;
        }
    }

    /// The cells that a row's parents call for. Where two disagree, `find_stranded` will tell.
    fn cells_from_parents(&self, row: RowRef, cleared: &[Vec<(usize, OwnedValue)>]) -> Vec<Cell> {
        let (plan, planned) = (&self.tables[row.table as usize], self.get(row));
        let mut cells: Vec<Cell> = Vec::new();
        let mut set = |column: usize, cause: Cause, value: OwnedValue| {
            let is_assigned =
                planned.cells.iter().any(|cell| cell.column == column && cell.cause == Cause::Assigned);
            let is_free = !is_assigned && !plan.whole.is_generated(&plan.columns[column].name);
            if is_free
                && cells.iter().all(|cell| cell.column != column)
                && !value.is_identical(plan.stored(planned, column))
            {
                cells.push(Cell { column, cause, value });
            }
        };
        for parent in planned.parents.iter().filter(|parent| self.action_for(parent).is_some()) {
            cleared[parent.link as usize]
                .iter()
                .for_each(|(column, value)| set(*column, Cause::Cleared, value.clone()));
        }
        for parent in &planned.parents {
            let Destination::Row(_, values) = &self.departure_of(parent).destination else { continue };
            for (at, (pair, value)) in
                self.links[parent.link as usize].key.columns.iter().zip(values).enumerate()
            {
                let (column, Some(value)) = (plan.position_of(&pair.child.name), value) else { continue };
                let value = match pair.is_array {
                    true => self.merged_array(planned, (parent.link, at), plan.stored(planned, column)),
                    false => value.clone(),
                };
                set(column, Cause::Followed, value);
            }
        }
        cells
    }

    /// An array of keys with each that departs replaced, and none twice. `at` is its position among the key's columns.
    fn merged_array(&self, row: &PlannedRow, (link, at): (u32, usize), array: &OwnedValue) -> OwnedValue {
        let (ty, mut elements) = (self.links[link as usize].key.columns[at].held_type(), array.elements());
        for parent in row.parents.iter().filter(|parent| parent.link == link) {
            if let Destination::Row(_, values) = &self.departure_of(parent).destination
                && let Some(value) = &values[at]
            {
                elements[parent.element as usize] = value.clone();
            }
        }
        let mut seen = Keys::by_equality(&[ty]);
        elements.retain(|element| element.is_null() || seen.intern(std::slice::from_ref(element)).1);
        Value::array(ty, elements)
    }

    fn replace_cells(&mut self, row: RowRef, cells: Vec<Cell>) {
        let planned = self.get_mut(row);
        let from_parents = |cell: &Cell| matches!(cell.cause, Cause::Followed | Cause::Cleared);
        let same =
            |(one, other): (&Cell, &Cell)| one.column == other.column && one.value.is_identical(&other.value);
        let before = || planned.cells.iter().filter(|cell| from_parents(cell));
        if before().count() == cells.len() && before().zip(&cells).all(same) {
            return;
        }
        if planned.revisions == MAX_REVISIONS {
            self.circling(row).raise();
        }
        planned.revisions += 1;
        planned.cells.retain(|cell| cell.cause == Cause::Assigned);
        let is_assigned = !planned.cells.is_empty() && planned.outcome.is_some();
        planned.cells.extend(cells);
        planned.cells.shrink_to_fit();
        if !planned.is_deleted && !is_assigned {
            let outcome =
                if planned.has_cells_of(Cause::Followed) { Outcome::Repointed } else { Outcome::Amended };
            planned.outcome = (!planned.cells.is_empty()).then_some(outcome);
        }
        self.tell(row.table as usize);
    }

    /// The error for rows that would take each other's values for ever.
    fn circling(&self, row: RowRef) -> Error {
        let plan = &self.tables[row.table as usize];
        Error::unsupported(format!(
            "rows of {} would follow each other in a circle",
            quoted(&plan.whole.relation)
        ))
        .detail(format!(
            "Row {} takes a value from its new parent, whose own keeps changing as that follows its parent.",
            plan.shown(row.row)
        ))
        .hint("Point the row at another parent, and call again.")
    }

    /// Works out what the generated ones among a table's key columns will hold.
    fn derive_keys(&mut self, table: usize) {
        let plan = &mut self.tables[table];
        let updated = plan.rows_where(PlannedRow::is_updated);
        let columns = if updated.is_empty() { Vec::new() } else { plan.generated_keys() };
        if columns.is_empty() {
            return;
        }
        let names = Vec::from_iter(columns.iter().map(|&at| plan.columns[at].name.clone()));
        let (relation, mut derived) = (plan.whole.relation.clone(), Vec::new());
        self.manner.trusted.run(&relation, || {
            let list = |column: &dyn Fn(&str) -> String| names.iter().map(|name| column(name)).collect();
            plan.evaluate(&updated, list, |row, values| {
                derived.push((row, Vec::from_iter(values.iter().map(Value::owned))))
            });
        });
        for (row, values) in derived {
            let is_new = |(column, value): &(usize, OwnedValue)| {
                !value.is_identical(plan.stored(&plan.rows[row as usize], *column))
            };
            let new = Vec::from_iter(columns.iter().copied().zip(values).filter(is_new));
            let cells = &mut plan.rows[row as usize].cells;
            cells.retain(|cell| cell.cause != Cause::Derived);
            cells.extend(new.into_iter().map(|(column, value)| Cell {
                column,
                cause: Cause::Derived,
                value,
            }));
        }
    }

    /// Notes the rows of a table that stay, but would not have the parents that they should.
    pub(super) fn find_stranded(&mut self, table: usize) {
        for link in self.tables[table].outgoing.clone() {
            let (plan, key) = (&self.tables[table], &self.links[link].key);
            let leaves: HashSet<&Oid> = key.child.leaves.iter().collect();
            let columns = Vec::from_iter(key.columns.iter().map(|pair| plan.position_of(&pair.child.name)));
            let staying = plan.rows.iter().zip(0..).filter(|(row, _)| !row.is_deleted && !row.is_busy);
            let stranded =
                staying.filter(|(row, _)| leaves.contains(&row.address.0)).filter_map(|(row, at)| {
                    watch::check();
                    Some((self.problem_of(plan, row, link, &columns)?, at))
                });
            let is_mild =
                |&(problem, _): &(Problem, u32)| problem == Problem::Orphan && key.enforcement.is_none();
            let (mild, grave): (Vec<_>, Vec<_>) = stranded.partition(is_mild);
            let finding = |count, words| Finding {
                relation: key.child.relation.oid,
                subject: key.name.clone(),
                count,
                words,
            };
            let obstacle = grave
                .first()
                .map(|&(problem, row)| finding(grave.len(), self.refusal(key, problem, &plan.shown(row))));
            let warning = (!mild.is_empty()).then(|| finding(mild.len(), orphan_warning(key, mild.len())));
            self.tables[table].obstacles.extend(obstacle);
            self.tables[table].warnings.extend(warning);
        }
    }

    /// Whether following its parents gives a row values that are not its own to have.
    pub(super) fn goes_astray(&self, table: usize, row: &PlannedRow) -> bool {
        let plan = &self.tables[table];
        plan.outgoing.iter().any(|&link| {
            let key = &self.links[link].key;
            let columns = Vec::from_iter(key.columns.iter().map(|pair| plan.position_of(&pair.child.name)));
            key.child.leaves.contains(&row.address.0)
                && self.problem_of(plan, row, link, &columns) == Some(Problem::Stranger)
        })
    }

    /// What is wrong with a row under one link, whose `columns` these are.
    fn problem_of(
        &self,
        plan: &TablePlan,
        row: &PlannedRow,
        link: usize,
        columns: &[usize],
    ) -> Option<Problem> {
        let key = &self.links[link].key;
        let changed = || row.cells.iter().filter(|cell| columns.contains(&cell.column));
        if changed().any(|cell| matches!(cell.cause, Cause::Assigned | Cause::Cleared)) {
            return None;
        }
        let mut parents = row.parents.iter().filter(|parent| parent.link as usize == link).peekable();
        if parents.peek().is_none() {
            let has_parent = columns.iter().all(|&at| !plan.planned(row, at).is_null());
            let is_moved = changed().next().is_some() && row.has_cells_of(Cause::Followed);
            return (is_moved && has_parent && key.condition.is_none()).then_some(Problem::Stranger);
        }
        parents.find_map(|parent| {
            let departure = self.departure_of(parent);
            let is_displaced =
                departure.rows.iter().any(|&row| self.get(row).is_deleted || self.get(row).hands_over);
            let (heir, values) = match &departure.destination {
                _ if parent.is_stranger => return Some(Problem::StillFound),
                Destination::Nowhere if !is_displaced => return Some(Problem::ParentChanges),
                Destination::Nowhere => return Some(Problem::Orphan),
                Destination::Unfit => return Some(Problem::Unfit),
                Destination::Row(heir, values) => (*heir, values),
            };
            if values.iter().all(Option::is_none) && self.is_held_twice(key, departure, heir) {
                return Some(Problem::StillFound);
            }
            if values.iter().any(Option::is_some) && !is_displaced && !self.manner.cascade {
                return Some(Problem::ParentChanges);
            }
            let is_met = |((pair, &at), value): ((&ColumnLink, &usize), &Option<OwnedValue>)| {
                pair.is_array
                    || plan.planned(row, at).is_identical(value.as_ref().unwrap_or(plan.stored(row, at)))
            };
            (!key.columns.iter().zip(columns).zip(values).all(is_met)).then_some(Problem::Stranger)
        })
    }

    /// Whether a deleted row's heir has its very value already, as under a corrupt index, and the server would act.
    fn is_held_twice(&self, key: &ForeignKey, departure: &Departure, heir: RowRef) -> bool {
        key.enforcement.as_ref().is_some_and(|enforcement| enforcement.on_delete != Action::Nothing)
            && departure.rows.iter().any(|&row| self.get(row).is_deleted)
            && !self.changes_its_key(key, heir)
    }

    /// Whether the plan changes what a row has in the columns that a key refers to.
    pub(super) fn changes_its_key(&self, key: &ForeignKey, row: RowRef) -> bool {
        let (plan, planned) = (&self.tables[row.table as usize], self.get(row));
        let changes = |at: usize| !plan.planned(planned, at).is_identical(plan.stored(planned, at));
        planned.is_updated() && self.referenced_columns(key, row.table as usize).into_iter().any(changes)
    }

    fn refusal(&self, key: &ForeignKey, problem: Problem, row: &str) -> Error {
        let acts = key.enforcement.as_ref().is_some_and(|enforcement| enforcement.on_delete.writes());
        let (reason, hint) = match problem {
            Problem::Orphan => (
                "that is to be deleted, and no row with the same key takes its place",
                match acts && !self.manner.cascade {
                    true => {
                        "Point the row at another parent or delete it, and call again. With cascade => true, it is treated as ON DELETE says."
                    }
                    false => "Point the row at another parent or delete it, and call again.",
                },
            ),
            Problem::ParentChanges => (
                "in which those values are to change",
                match self.manner.cascade {
                    true => "Point the row at another parent or delete it, and call again.",
                    false => "To have the row follow its parent, call again with cascade => true.",
                },
            ),
            Problem::Unfit => (
                "whose successor has a key that those columns cannot tell from another",
                "Give the columns the type and the collation of the parent's, and call again.",
            ),
            Problem::StillFound => (
                "that is to be deleted, as PostgreSQL compares them, and no repointing changes that",
                "Drop the foreign key while you clean, and call again. Its columns differ in collation from the parent's, or the parent's unique index is corrupt.",
            ),
            Problem::Stranger => (
                "and would refer to a stranger once it is repointed, as the key shares a column with another",
                "Repoint the row yourself, and call again.",
            ),
        };
        let (child, parent) = (quoted(&key.child.relation), quoted(&key.parent.relation));
        let message = format!("a row of {child} would lose its parent under {}", key.title());
        Error::new(Code::ERRCODE_FOREIGN_KEY_VIOLATION, message)
            .detail(format!("Row {row} refers by ({}) to a row of {parent} {reason}.", key.column_list()))
            .hint(hint)
    }
}

/// For each of a key's columns, the cast from the parent's type to the child's.
pub(super) fn casts_of(key: &ForeignKey) -> Vec<Cast> {
    let cast = |pair: &ColumnLink| {
        Cast::assignment(pair.parent.ty, pair.held_type()).unwrap_or_else(|| {
            let message = format!(
                "column \"{}\" cannot take a value of type {}",
                pair.child.name,
                pair.parent.ty.name()
            );
            Error::new(Code::ERRCODE_DATATYPE_MISMATCH, message).raise()
        })
    };
    key.columns.iter().map(cast).collect()
}

fn orphan_warning(key: &ForeignKey, count: usize) -> Error {
    Error::new(
        Code::ERRCODE_WARNING,
        format!("rows of {} are left without a parent", quoted(&key.child.relation)),
    )
    .detail(format!(
        "No row with the same key takes the place of their parent under {}: {count} in all.",
        key.title()
    ))
    .hint("Clean that table too, or point them at other parents.")
}
