//! What a complete plan must pass: the caller may make its changes, and the log can take them back.

use super::Plan;
use super::rows::{Cause, Cell, PlannedRow};
use crate::engine::clean::guard;
use crate::engine::clean::log::row_format::require_readable_back;
use crate::engine::clean::queries::{joined, look_up_texts};
use crate::engine::clean::schema::foreign_keys::{Action, Comparison};
use crate::engine::clean::{Outcome, quoted};
use crate::pg::{Code, Error};
use crate::query::Source;

impl Plan<'_> {
    pub(super) fn check_rights_and_values(&mut self, table: usize) {
        let plan = &self.tables[table];
        let deletes = plan.rows.iter().any(|row| row.outcome == Some(Outcome::Deleted));
        let updates = plan.rows.iter().any(|row| row.outcome.is_some() && row.is_updated());
        if !deletes && !updates {
            return;
        }
        let (target, trusted) = (plan.target().clone(), self.manner.trusted.clone());
        self.checking(table, "ownership", |this| {
            guard::require_changeable(&target);
            this.manner.locking.hold(&target.relation, target.only());
            trusted.require_safe_to_change(&target);
        });
        self.checking(table, "rules", |_| {
            let events = [(updates, "'2'"), (deletes, "'4'")].into_iter().filter_map(|(happens, event)| happens.then_some(event));
            let query = format!(
                "SELECT rulename::text FROM pg_rewrite WHERE ev_class = ANY ($1) AND ev_enabled <> 'D' AND ev_type IN ({})",
                Vec::from_iter(events).join(", ")
            );
            if let Some(rule) = look_up_texts(&query, &[target.relation.oid]).first() {
                Error::unsupported(format!("rule \"{rule}\" of {} would rewrite the change", quoted(&target.relation)))
                    .hint("Disable the rule for this transaction, with ALTER TABLE ... DISABLE RULE.")
                    .raise();
            }
        });
        for link in self.tables[table].incoming.clone() {
            self.checking(table, "triggers", |this| this.check_actions(link));
        }
        // The server will tell a clean of these, but not a preview.
        for link in self.tables[table].outgoing.clone().into_iter().filter(|_| updates) {
            let name = self.links[link].key.name.clone();
            if self.is_preview() {
                self.checking(table, &name, |this| this.check_given_parents(table, link));
            }
        }
        self.checking(table, "values", |this| this.check_old_values(table));
    }

    /// The server runs the action of a key for each departure, even where it finds no child.
    fn check_actions(&self, link: usize) {
        let (key, departures) = (&self.links[link].key, &self.links[link].departures);
        let Some(enforcement) = &key.enforcement else { return };
        let rows = || departures.iter().flat_map(|departure| &departure.rows);
        let deletes = rows().any(|&row| self.get(row).is_deleted) && enforcement.on_delete.writes();
        let cascades = enforcement.on_delete == Action::Cascade;
        if deletes {
            self.manner.trusted.require_safe_to_act_on(&key.child.relation, cascades);
        }
        if enforcement.on_update.writes() && rows().any(|&row| self.changes_its_key(key, row)) {
            self.manner.trusted.require_safe_to_act_on(&key.child.relation, false);
        }
    }

    /// A row that a rule gives values for an enforced key must find a parent with them.
    fn check_given_parents(&mut self, table: usize, link: usize) {
        let (key, plan) = (self.links[link].key.clone(), &mut self.tables[table]);
        let columns = Vec::from_iter(key.columns.iter().map(|pair| plan.position_of(&pair.child.name)));
        let is_given = |cell: &Cell| cell.cause == Cause::Assigned && columns.contains(&cell.column);
        let is_bound = |row: &PlannedRow| row.is_updated() && key.child.leaves.contains(&row.address.0);
        let rows = plan.rows_where(|row| row.cells.iter().any(is_given) && is_bound(row));
        if key.enforcement.is_none()
            || !key.parent.relation.is_readable(None)
            || key.parent.relation.row_security
        {
            return;
        }
        let has_parent = |column: &dyn Fn(&str) -> String| {
            let held = |at: usize| column(&key.columns[at].child.name);
            let refers = key
                .refers(Comparison::FromChild, held, |at| Source::column("p", &key.columns[at].parent.name));
            let parent = Source::direct(&key.parent.relation, key.parent.only, None, false).from;
            vec![format!(
                "num_nulls({}) > 0 OR EXISTS (SELECT FROM {parent} p WHERE {refers})",
                joined((0..columns.len()).map(held), ", ")
            )]
        };
        let mut orphan = None;
        if !rows.is_empty() {
            self.manner.trusted.require_safe_to_read(&key.parent.relation);
            plan.evaluate(&rows, has_parent, |row, found| {
                orphan = orphan.or((!found[0].is_true()).then_some(row))
            });
        }
        if let Some(row) = orphan {
            let message =
                format!("a changed row of {} would violate {}", quoted(&key.child.relation), key.title());
            Error::new(Code::ERRCODE_FOREIGN_KEY_VIOLATION, message)
                .detail(format!(
                    "Row {} would get values that no row of {} has.",
                    plan.shown(row),
                    quoted(&key.parent.relation)
                ))
                .hint("Change the rule, or add that parent.")
                .raise();
        }
    }

    /// Every value that is to be lost must come back from its text.
    fn check_old_values(&self, table: usize) {
        let plan = &self.tables[table];
        let loses = |row: &PlannedRow, column: usize| {
            row.outcome.is_some()
                && (row.is_deleted
                    || row.cells.iter().any(|cell| cell.column == column && cell.cause != Cause::Derived))
        };
        for (at, column) in
            plan.columns.iter().enumerate().filter(|(_, column)| !plan.whole.is_generated(&column.name))
        {
            let rows = plan.rows.iter().filter(|row| loses(row, at)).map(|row| row.address);
            require_readable_back(plan.target(), column, rows, &self.manner.trusted);
        }
    }
}
