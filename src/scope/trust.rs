//! Whose privileges stored expressions run with.
//!
//! A query drags in constraints that its author never saw. So the functions in those must not run
//! with more privileges than their owners have.

use super::Read;
use crate::catalog::Constraint;
use crate::pg::base::{session, watch};
use crate::pg::datum::json::JsonRows;
use crate::pg::schema::lookup::{self, Function};
use crate::pg::tree::inspect::{self, View};
use crate::pg::{Column, Error, Oid, Relation};
use crate::query::checks;
use crate::query::rule::ConstraintForm;

/// Whether the caller may name a relation and read some of it.
fn is_open(oid: Oid) -> bool {
    lookup::relation_class(oid).is_some_and(|class| session::may_use_schema(class.schema))
        && session::may_read_some(oid)
}

/// Raises `42501` unless the caller may make the `read`, which `who` needs.
pub fn require_privileges(read: &Read, who: &str) {
    if !is_open(read.relation.oid) {
        Error::denied(format!("permission denied for table {}", read.relation.name))
            .detail(format!("{who} that bears on the result reads it."))
            .hint("Ask for the SELECT privilege on the table, and for USAGE on its schema.")
            .raise();
    }
    if let Some(column) = read.columns.iter().find(|column| !read.relation.is_readable(Some(column))) {
        Error::denied(format!("permission denied for table {}", read.relation.name))
            .detail(format!("{who} that bears on the result reads its column \"{column}\"."))
            .hint("Ask for the SELECT privilege on that column.")
            .raise();
    }
}

/// Whether the caller may read all that a constraint needs.
pub fn is_readable(constraint: &Constraint) -> bool {
    constraint.relations.iter().copied().all(is_open) && {
        let form = ConstraintForm::of(constraint, false);
        form.columns().iter().all(|(alias, name)| form.relations[*alias].is_readable(Some(name)))
    }
}

/// How to show these columns of a constrained relation as `jsonb`, which can run a type's own cast.
pub fn shown_rows(relation: &Relation, columns: &[Column]) -> JsonRows {
    let mut json = JsonRows::new(columns);
    json.runner = runner(&inspect::json_casts(columns), relation);
    json
}

/// Those of `functions` that belong neither to the caller nor to a superuser.
fn foreign(functions: &[Oid]) -> Vec<Function> {
    let added = functions.iter().copied().filter(|&oid| !lookup::is_built_in(oid)).map(Function::get);
    added
        .filter(|function| function.owner != session::user() && !session::is_superuser(function.owner))
        .collect()
}

/// The role that must call these `functions`, if the caller must not: the owner of `relation`, as for an
/// index expression. A superuser's table never lends its owner, so there it is the functions' owner.
pub fn runner(functions: &[Oid], relation: &Relation) -> Option<Oid> {
    let foreign = foreign(functions);
    let first = foreign.first()?;
    if !session::is_superuser(relation.owner) {
        return Some(relation.owner).filter(|&owner| owner != session::user());
    }
    if let Some(other) = foreign.iter().find(|function| function.owner != first.owner) {
        Error::denied(format!(
            "a condition, rank or column type of \"{}\" calls functions of several roles",
            relation.name
        ))
        .detail(format!(
            "Functions {} and {} have different owners, and neither may run as the other's.",
            first.name, other.name
        ))
        .hint("Give both functions the same owner.")
        .raise();
    }
    Some(first.owner)
}

/// Refuses a view that only a constraint brought into the call, if it would run another role's code.
pub fn refuse_foreign_code(view: &View, relation: &Relation) {
    watch::check_depth();
    let root = view.tree.root().node();
    if let Some(function) =
        foreign(&root.functions()).iter().find(|function| !checks::is_vouched_for(function))
    {
        Error::denied(format!("view \"{}\" calls a function of another role", relation.name))
            .detail(format!(
                "A constraint reads the view, and function {} would run with your privileges.",
                function.name
            ))
            .hint(format!("If you trust it, add {} to cqa.trusted_functions.", function.sql()))
            .raise();
    }
    root.relations()
        .into_iter()
        .filter_map(|(oid, _)| View::get(oid))
        .for_each(|inner| refuse_foreign_code(&inner, relation));
}
