//! Deciding whether a written row adds a violation.
//!
//! The row and its index entries are in place before it looks for the rest of a violation, among all versions,
//! committed or not. So of the writers of a violation's rows, the last to write sees all the others. It waits for those
//! that are still open, and looks again.
//!
//! Two writers may see each other. A writer therefore flags its row while it waits, and nobody waits for a flagged row:
//! its writer is about to look again, and so takes the part of the later one. A flag holds for one constraint,
//! since the writer does not look again under those that it has passed.

use std::ops::ControlFlow;

use crate::live::forms::{Denial, Form};
use crate::live::search::{Search, Walk};
use crate::live::watched::Watched;
use crate::live::{journal, triggers};
use crate::pg::Oid;
use crate::pg::base::watch;
use crate::pg::heap::Sight;
use crate::pg::heap::row::{Standing, StoredRow};
use crate::pg::run::write::with_latest_snapshot;

/// An insert or an update of one row.
pub struct Write {
    pub old: Option<StoredRow>,
    pub new: StoredRow,
    /// The command that has since moved the row to another partition, where it has an address that is not known.
    pub moved_by: Option<u32>,
}

pub enum Verdict {
    /// No version of any row is in a violation with it.
    Alone,
    /// It adds no violation, but may be in one.
    Tolerated,
    /// The rows of a violation that it adds, itself first.
    Violation(Vec<StoredRow>),
}

/// The outcome of looking once.
enum Look {
    Decided(Verdict),
    /// It depends on this row's writer.
    Wait(StoredRow),
    /// A row has changed under the search.
    Again,
}

pub fn check(watched: &Watched, write: &Write) -> Verdict {
    let mut look = Check { watched, write }.look(Sight::SinceTransaction);
    let mut is_first = true;
    loop {
        match look {
            Look::Decided(Verdict::Alone) if !is_first => return Verdict::Tolerated,
            Look::Decided(verdict) => return verdict,
            Look::Wait(other) => write.new.with_flag(flag(watched, &write.new), || {
                if let Standing::Unsettled(open) = other.standing
                    && !other.is_flagged(flag(watched, &other))
                {
                    open.wait();
                }
            }),
            Look::Again => {}
        }
        watch::check();
        is_first = false;
        look = with_latest_snapshot(|| Check { watched, write }.look(Sight::SinceSnapshot));
    }
}

/// What a row is flagged under: the constraint's trigger on its table. Without one, nobody flags it.
fn flag(watched: &Watched, row: &StoredRow) -> Oid {
    let covering = triggers::covering(&watched.constraint, row.table, watched.aliases_of(row));
    covering.map_or(row.table, |triggers| triggers[0].oid)
}

struct Check<'a> {
    watched: &'a Watched,
    write: &'a Write,
}

impl Check<'_> {
    fn look(&self, sight: Sight) -> Look {
        let (watched, new) = (self.watched, &self.write.new);
        let walk = Walk::new(&watched.tables, sight);
        let mut look = Look::Decided(Verdict::Alone);
        if let Some((classmates, old)) = self.class_that_it_leaves(&walk) {
            journal::excuse(watched.id, new);
            look = Look::Decided(Verdict::Tolerated);
            _ = classmates.run(&walk, &[old], &mut |rows| judge(watched, &[new, rows[1]], &mut look));
            return look;
        }
        for (denial, search) in watched.searches(watched.aliases_of(new)) {
            let outcome = search.run(&walk, &[new], &mut |rows| {
                if matches!(look, Look::Decided(Verdict::Alone)) {
                    look = Look::Decided(Verdict::Tolerated);
                }
                if denial.pattern().is_distinct && rows[1..].iter().any(|row| self.is_written(row)) {
                    return ControlFlow::Continue(());
                }
                if self.is_old(&walk, denial, rows) {
                    journal::excuse(watched.id, new);
                    return ControlFlow::Continue(());
                }
                judge(watched, rows, &mut look)
            });
            if outcome.is_break() {
                break;
            }
        }
        look
    }

    /// A row that stays in its group of a dependency, with other values on the right, is newly in conflict with its
    /// former classmates alone. That spares a look at each row of a large conflict. It fails if a classmate has left too.
    fn class_that_it_leaves(&self, walk: &Walk) -> Option<(&Search, &StoredRow)> {
        let (Form::Groups(groups), Some(old)) = (&self.watched.form, &self.write.old) else { return None };
        let (classmates, new) = (groups.classmates.as_ref()?, &self.write.new);
        let conflict = &self.watched.denials.last()?.test;
        (!journal::has_excused_since(new) && conflict.finds_any(walk, &[old, new]))
            .then_some((classmates, old))
    }

    fn is_written(&self, row: &StoredRow) -> bool {
        let Write { new, moved_by, .. } = self.write;
        row.address() == new.address()
            || (moved_by.is_some() && row.command >= *moved_by && row.has_values_of(new))
    }

    /// Whether these rows violated the constraint before the write, in any of their roles. That is known only if the
    /// others are as they were then.
    fn is_old(&self, walk: &Walk, denial: &Denial, rows: &[&StoredRow]) -> bool {
        let Some(old) = &self.write.old else { return false };
        let mut before = vec![old];
        for &row in rows.iter().filter(|row| !self.is_written(row)) {
            if journal::is_excused_since(self.watched.id, row, &self.write.new) {
                return false;
            }
            if !before.iter().any(|known| known.address() == row.address()) {
                before.push(row);
            }
        }
        self.fill_roles(walk, denial, &before, &mut Vec::new())
    }

    /// Whether the roles after those that are `filled` can be given to `rows`, so that each has one and the denial holds.
    fn fill_roles<'r>(
        &self,
        walk: &Walk,
        denial: &Denial,
        rows: &[&'r StoredRow],
        filled: &mut Vec<&'r StoredRow>,
    ) -> bool {
        watch::check();
        let roles = &denial.pattern().rows;
        let idle = rows.iter().filter(|row| !filled.iter().any(|own| own.address() == row.address())).count();
        if idle > roles.len() - filled.len() {
            return false;
        }
        let Some(&alias) = roles.get(filled.len()) else { return denial.test.finds_any(walk, filled) };
        rows.iter().filter(|row| self.watched.aliases_of(row).has(alias)).any(|row| {
            filled.push(row);
            let holds = self.fill_roles(walk, denial, rows, filled);
            filled.pop();
            holds
        })
    }
}

/// Takes in a violation that would be new. The search goes on unless it is certain, since a certain one spares the wait.
fn judge(watched: &Watched, rows: &[&StoredRow], look: &mut Look) -> ControlFlow<()> {
    let unsettled = || rows.iter().copied().filter(|row| matches!(row.standing, Standing::Unsettled(_)));
    if rows.iter().any(|row| row.standing == Standing::Replaced) {
        if !matches!(look, Look::Wait(_)) {
            *look = Look::Again;
        }
    } else if let Some(open) = unsettled().next() {
        if !matches!(look, Look::Wait(_)) && !unsettled().any(|row| row.is_flagged(flag(watched, row))) {
            *look = Look::Wait(open.clone());
        }
    } else {
        *look = Look::Decided(Verdict::Violation(rows.iter().copied().cloned().collect()));
        return ControlFlow::Break(());
    }
    ControlFlow::Continue(())
}
