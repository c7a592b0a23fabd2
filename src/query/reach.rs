//! Which constraints bind a relation, and which views hide constrained tables.

use std::rc::Rc;

use crate::catalog::{Catalog, Constraint, Rule};
use crate::pg::base::cache::Cache;
use crate::pg::base::{session, watch};
use crate::pg::schema::relation;
use crate::pg::tree::edit::Replacement;
use crate::pg::tree::inspect::View;
use crate::pg::{Error, Oid, Relation, Tree};

/// The relations that share rows with this one: itself, its partitions or children, and all that
/// any of those is a partition or child of.
pub fn kin(oid: Oid, only: bool) -> Vec<Oid> {
    let family = if only { vec![oid] } else { relation::descendants(oid) };
    let mut kin: Vec<Oid> = family.into_iter().flat_map(relation::ancestors).collect();
    kin.sort_unstable_by_key(|oid| oid.to_u32());
    kin.dedup();
    kin
}

/// The constraints that bind any of the relation's own rows. A view's are only those on the view.
pub fn constraints_on(catalog: &Catalog, oid: Oid, only: bool) -> Vec<Rc<Constraint>> {
    let kin = kin(oid, only);
    let binds = |constraint: &&Rc<Constraint>| {
        constraint.bound_relations().iter().any(|relation| kin.contains(relation))
    };
    catalog.constraints.iter().filter(binds).cloned().collect()
}

/// The columns of each key that is declared on the table itself.
pub fn keys_of(table: Oid) -> Vec<Vec<String>> {
    let key = |constraint: &Rc<Constraint>| match &constraint.rule {
        Rule::Key(columns) if constraint.relations[0] == table => Some(columns.clone()),
        _ => None,
    };
    Catalog::current().constraints.iter().filter_map(key).collect()
}

/// Whether a constraint binds the relation or, if it is a view, any relation under it.
pub fn is_constrained(oid: Oid) -> bool {
    thread_local! {
        static KNOWN: Cache<Oid, bool> = Cache::default();
    }
    let catalog = Catalog::current();
    let find = || {
        !constraints_on(&catalog, oid, false).is_empty()
            || View::get(oid).is_some_and(|view| {
                constrained_under(&view).is_some() && !super::certain_view::is_certain(&view)
            })
    };
    !catalog.constraints.is_empty() && KNOWN.with(|known| known.fetch(oid, |_| true, find))
}

fn constrained_under(view: &View) -> Option<Oid> {
    watch::check_depth();
    view.tree.root().node().relations().into_iter().map(|(oid, _)| oid).find(|&oid| is_constrained(oid))
}

/// Refuses a view that has constraints of its own, if its tables have some too.
pub fn refuse_double_constraints(definition: &View, view: &Relation) {
    if let Some(table) = constrained_under(definition) {
        Error::unsupported(format!("view \"{}\" and its tables both have constraints", view.name))
            .detail(format!("The view reads \"{}\", which is constrained too.", Relation::open(table).name))
            .hint("Drop the constraints of the view, or those of its tables.")
            .raise();
    }
}

/// Replaces each view over constrained tables by its definition. Its tables are read with the rights that the
/// server would use, or `as_caller`, with the caller's too. Other views stay as they are.
pub fn expand_views(tree: &mut Tree, as_caller: bool) {
    watch::check_depth();
    let catalog = Catalog::current();
    tree.replace_relations(|oid, _| {
        let mut view = is_constrained(oid).then(|| View::get(oid))??;
        if !constraints_on(&catalog, oid, false).is_empty() {
            return None;
        }
        let relation = Relation::open(oid);
        let lends_rights = !view.invoker && relation.owner != session::user();
        view.tree.check_privileges();
        if as_caller && lends_rights {
            refuse_other_visibility(&view.tree, &relation);
            view.tree.read_as_caller();
            view.tree.check_privileges();
        }
        // A barrier hides nothing from a caller who may read its tables.
        view.barrier &= lends_rights && !as_caller;
        expand_views(&mut view.tree, as_caller);
        Some(Replacement::View(view))
    });
}

/// Under row-level security, reading a view's tables as the caller could give other rows than the view shows.
fn refuse_other_visibility(tree: &Tree, view: &Relation) {
    for (oid, _) in tree.root().node().relations() {
        let table = Relation::open(oid);
        if table.row_security && (table.is_filtered_for(session::user()) || table.is_filtered_for(view.owner))
        {
            Error::unsupported(format!(
                "view \"{}\" reads a table with row-level security as its owner",
                view.name
            ))
            .detail(format!(
                "The rows of \"{}\" that you can see may not be those that the view shows.",
                table.name
            ))
            .hint("Set security_invoker on the view, or query its tables.")
            .raise();
        }
    }
}
