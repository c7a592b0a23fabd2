//! The tables that a migration may have to change, and whether set-based statements can do to them what a plan would.

use std::rc::Rc;

use super::writer::{self, refuse};
use crate::catalog::Catalog;
use crate::catalog::rules::{self, Winners};
use crate::engine::clean::plan::Plan;
use crate::engine::clean::quoted;
use crate::engine::clean::schema::foreign_keys::{Action, ForeignKey};
use crate::engine::clean::schema::limits::{Limit, LimitForm, columns_of};
use crate::engine::clean::schema::table::{ChangedTable, partition_root};
use crate::live;
use crate::pg::Relation;
use crate::pg::base::text;
use crate::pg::schema::{lookup, relation};
use crate::query::constraints_on;

/// A table in one role: as the one that is cleaned, or as a child. One that refers to itself has both.
pub struct Member {
    pub table: ChangedTable,
    /// The keys that it follows, each with the position of its parent.
    pub parents: Vec<(Rc<ForeignKey>, usize)>,
    /// The keys to it.
    pub children: Vec<Rc<ForeignKey>>,
    /// Its own constraints that following a parent can break.
    pub limits: Vec<Limit>,
    /// The columns that following a parent can change, generated ones too.
    pub moving: Vec<String>,
    /// Whether some of its rows may leave their children to others, or to nobody.
    pub loses_rows: bool,
    /// Whether some of those may have no winner.
    pub has_orphans: bool,
    /// The temporary table with the rows that may change, and the lasting one with what they were.
    pub work: String,
    pub backup: String,
}

impl Member {
    fn new(table: ChangedTable, children: Vec<Rc<ForeignKey>>) -> Self {
        let (parents, limits, moving, work, backup) = Default::default();
        Self { table, parents, children, limits, moving, loses_rows: false, has_orphans: false, work, backup }
    }

    /// The table in a `FROM` clause.
    pub fn from(&self) -> String {
        let has_heirs = self.table.only() && relation::may_have_children(self.table.relation.oid);
        format!("{}{}", if has_heirs { "ONLY " } else { "" }, self.table.relation.sql)
    }

    /// Whether following a parent can change what a key refers to.
    pub fn is_rekeyed_under(&self, key: &ForeignKey) -> bool {
        key.columns.iter().any(|pair| self.moving.contains(&pair.parent.name))
    }

    /// Prints expressions over its row `t`.
    pub fn printed(&self, expressions: &[String]) -> Vec<String> {
        writer::printed_over(expressions, &format!("{} t", self.table.from()), &["t"])
    }

    /// The rule for its winners.
    pub fn winners_rule(&self) -> Option<Winners> {
        let own = self.table.relation.oid;
        if self.table.family().into_iter().any(|part| part != own && rules::winners(part).is_some()) {
            refuse(format!("A partition of {} has a rule of its own.", quoted(&self.table.relation)));
        }
        relation::ancestors(own).into_iter().find_map(rules::winners)
    }

    pub fn merges(&self) -> bool {
        self.loses_rows && self.limits.iter().any(|limit| matches!(limit.form, LimitForm::Key(_)))
    }
}

/// The cleaned table, and then each table after all that it follows.
pub fn members(plan: &mut Plan, root: ChangedTable, hands_over: bool, key_name: &str) -> Vec<Member> {
    let cascade = plan.manner.cascade;
    let children = if hands_over { plan.keys_to(&root) } else { Vec::new() };
    let mut members = vec![Member { loses_rows: true, ..Member::new(root, children) }];
    let mut next = 0;
    // A table is looked at again whenever it has gained a parent, or a parent of it has gained a fate.
    let mut pending = vec![0];
    while let Some(&parent) = pending.get(next) {
        next += 1;
        let reaches = |key: &&Rc<ForeignKey>| {
            members[parent].loses_rows || (cascade && members[parent].is_rekeyed_under(key))
        };
        for key in Vec::from_iter(members[parent].children.iter().filter(reaches).cloned()) {
            if key.child.unchangeable_leaf().is_some() {
                continue;
            }
            let root_of = |member: &Member| partition_root(member.table.relation.oid);
            let known = members
                .iter()
                .skip(1)
                .position(|member| root_of(member) == partition_root(key.child.relation.oid));
            let child = known.map(|at| at + 1).unwrap_or_else(|| {
                members.push(Member::new(key.child.clone(), plan.keys_to(&key.child)));
                members.len() - 1
            });
            if members[child].table.relation.oid != key.child.relation.oid {
                refuse(format!(
                    "Partitions of {} have foreign keys of their own.",
                    quoted(&members[child].table.relation)
                ));
            }
            let is_new =
                members[child].parents.iter().all(|(known, from)| !known.is(&key) || *from != parent);
            members[child].parents.extend(is_new.then_some((key, parent)));
            if learn_fates(&mut members, child, cascade) || is_new {
                pending.push(child);
            }
        }
    }
    let mut members = in_order(members);
    require_plain(&members, cascade);
    name_tables(&mut members, key_name);
    members
}

/// Works out what can happen to the rows of a child. Returns whether that is more than was known.
fn learn_fates(members: &mut [Member], child: usize, cascade: bool) -> bool {
    let member = &members[child];
    let mut moving = Vec::from_iter(
        member.parents.iter().flat_map(|(key, _)| &key.columns).map(|pair| pair.child.name.clone()),
    );
    let is_derived = |(_, sql): &&(String, String)| {
        columns_of(&member.table.term(sql).term).iter().any(|name| moving.contains(name))
    };
    let derived =
        Vec::from_iter(member.table.generated().iter().filter(is_derived).map(|(name, _)| name.clone()));
    moving.extend(derived);
    let (mut seen, reads_moving) =
        (Vec::new(), |limit: &Limit| limit.columns().iter().any(|name| moving.contains(name)));
    let whole = ChangedTable::new(Relation::open(partition_root(member.table.relation.oid)));
    let limits = Vec::from_iter(Limit::declared(&whole).into_iter().filter(reads_moving));
    let enforced = constraints_on(&Catalog::current(), member.table.relation.oid, member.table.only());
    if let Some(constraint) = enforced.iter().find(|constraint| {
        live::is_enforced(constraint)
            && Limit::registered(constraint).is_none_or(|limit| reads_moving(&limit))
            && member.table.relation.oid != members[0].table.relation.oid
    }) {
        refuse(format!(
            "Constraint \"{}\" is enforced by the extension, which the other server lacks.",
            constraint.name
        ));
    }
    let is_deleted_as_orphan = |(key, parent): &(Rc<ForeignKey>, usize)| {
        key.enforcement.as_ref().is_some_and(|enforcement| enforcement.on_delete == Action::Cascade)
            && may_orphan(&members[*parent], key)
    };
    let has_orphans = cascade
        && (member.parents.iter().any(is_deleted_as_orphan)
            || limits.iter().any(|limit| matches!(limit.form, LimitForm::Check(..))));
    let loses_rows = has_orphans || (cascade && !limits.is_empty());
    let before = (member.loses_rows, member.has_orphans);
    moving.retain(|name| {
        !seen.contains(name) && {
            seen.push(name.clone());
            true
        }
    });
    let member = &mut members[child];
    (member.moving, member.limits, member.loses_rows, member.has_orphans) =
        (moving, limits, loses_rows, has_orphans);
    before != (loses_rows, has_orphans)
}

/// Whether a row of the parent may leave its children under a key to nobody.
pub fn may_orphan(parent: &Member, key: &ForeignKey) -> bool {
    let may_be_null =
        key.columns.iter().any(|pair| !parent.table.relation.not_null.contains(&pair.parent.name));
    let is_partial = parent.table.leaves.iter().any(|leaf| !key.parent.leaves.contains(leaf));
    parent.has_orphans || may_be_null || is_partial || key.enforcement.is_none()
}

fn in_order(members: Vec<Member>) -> Vec<Member> {
    let (mut left, mut order) = (Vec::from_iter(members.into_iter().map(Some)), Vec::new());
    let mut sorted: Vec<Member> = Vec::new();
    while let Some(first) = left.iter().flatten().next() {
        let is_due = |member: &Option<Member>| {
            member
                .as_ref()
                .is_some_and(|member| member.parents.iter().all(|(_, parent)| order.contains(parent)))
        };
        let Some(due) = left.iter().position(is_due) else {
            refuse(format!(
                "Rows of {} may be merged, and its foreign keys lead back to it. No fixed number of statements follows them.",
                quoted(&first.table.relation)
            ))
        };
        let mut member = left[due].take().expect("it is due");
        member
            .parents
            .iter_mut()
            .for_each(|(_, parent)| *parent = order.iter().take_while(|&at| at != parent).count());
        order.push(due);
        sorted.push(member);
    }
    sorted
}

/// Raises `0A000` for what the statements would do otherwise than a plan.
fn require_plain(members: &[Member], cascade: bool) {
    for member in &members[1..] {
        let name = quoted(&member.table.relation);
        if let Some((key, _)) = member.parents.iter().find(|(key, _)| key.finds_strangers()) {
            refuse(format!(
                "The columns of {} have another collation than those of its parent.",
                key.title()
            ));
        }
        let is_root =
            partition_root(member.table.relation.oid) == partition_root(members[0].table.relation.oid);
        if is_root && (member.loses_rows || member.parents.iter().any(|&(_, parent)| parent > 0)) {
            refuse(format!(
                "Rows of {name} may be merged or moved again by what follows from their own merge."
            ));
        }
        let keys = member
            .limits
            .iter()
            .filter(|limit| matches!(&limit.form, LimitForm::Key(key) if key.operators.is_none()));
        if cascade && keys.count() > 1 {
            refuse(format!("Repointed rows of {name} may collide under more than one unique index."));
        }
        if cascade
            && member
                .limits
                .iter()
                .any(|limit| member.table.leaves.iter().any(|leaf| !limit.leaves.contains(leaf)))
        {
            refuse(format!("A partition of {name} has a constraint of its own."));
        }
    }
}

fn name_tables(members: &mut [Member], key_name: &str) {
    let mut taken: Vec<String> = Vec::new();
    for member in members {
        let stem = text::clip(&member.table.relation.name, 25);
        let free = (1..)
            .map(|number| if number == 1 { stem.clone() } else { format!("{stem}_{number}") })
            .find(|name| !taken.contains(name));
        let stem = free.expect("there are numbers enough");
        let schema =
            lookup::relation_class(member.table.relation.oid).map(|class| lookup::schema_name(class.schema));
        member.work = text::identifier(&format!("merging_{stem}"));
        member.backup = format!(
            "{}.{}",
            text::identifier(&schema.unwrap_or_default()),
            text::identifier(&format!("{stem}_before_{}", text::clip(key_name, 27)))
        );
        taken.push(stem);
    }
}
