//! With whose rights a call reads the tables of its constraints, and whose rights stored code runs with.
//!
//! A query drags in constraints that its author never saw. So the functions in those, and in the views and
//! policies of their tables, must not run with more privileges than their owners have.

use std::rc::Rc;

use once_cell::unsync::OnceCell;

use super::{BoundConstraint, Ranking, Read};
use crate::catalog::Constraint;
use crate::pg::base::session;
use crate::pg::run::json::JsonRows;
use crate::pg::schema::lookup::{self, Function};
use crate::pg::schema::relation;
use crate::pg::tree::inspect;
use crate::pg::{Column, Error, Oid, Relation};
use crate::query::checks;
use crate::query::rule::ConstraintForm;

/// What a query itself reads, which decides how the tables of its constraints may be read.
pub struct Access<'a> {
    named: &'a [Read],
    /// The roles with which it reads the tables of one cluster. `None` is the caller.
    readers: Vec<Option<Oid>>,
    /// The functions that reading the named relations runs, which the caller has thereby chosen.
    chosen: OnceCell<Vec<Oid>>,
}

/// Whether the caller may name a relation and read some of it.
fn is_open(oid: Oid) -> bool {
    lookup::relation_class(oid).is_some_and(|class| session::may_use_schema(class.schema))
        && session::may_read_some(oid)
}

impl<'a> Access<'a> {
    /// For the cluster of these `constraints`, in a query that makes the `named` reads.
    pub fn new(named: &'a [Read], constraints: &[Rc<Constraint>]) -> Self {
        let relations = constraints.iter().flat_map(|constraint| &constraint.relations);
        let lends = named.iter().any(|read| read.reader.is_some());
        let tables: Vec<Oid> = relations.filter(|_| lends).copied().flat_map(relation::descendants).collect();
        let mut readers: Vec<_> =
            named.iter().filter(|read| read.overlaps(&tables)).map(|read| read.reader).collect();
        readers.sort_unstable_by_key(|reader| reader.map(Oid::to_u32));
        readers.dedup();
        readers.extend(readers.is_empty().then_some(None));
        Self { named, readers, chosen: OnceCell::new() }
    }

    /// The read of these columns that `who` needs. Raises `42501` unless one of the query's roles may make it.
    pub fn read(&self, relation: Relation, columns: Vec<String>, who: &str) -> Read {
        let mut read = Read::new(relation, false, columns);
        let is_filtered =
            |reader: &Option<Oid>| read.relation.is_filtered_for(reader.unwrap_or_else(session::user));
        let is_secured = read.relation.row_security && self.readers.iter().chain(&[None]).any(is_filtered);
        if is_secured && self.readers.len() > 1 && self.readers.iter().any(is_filtered) {
            Error::unsupported(format!(
                "the query reads \"{}\" as two roles, under row-level security",
                read.relation.name
            ))
            .detail("A view reads its tables as its owner, and the two roles may see different conflicts.")
            .hint("Set security_invoker on the view, or query its tables.")
            .raise();
        }
        let is_named = self.named.iter().any(|named| named.relation.oid == read.relation.oid);
        // Without row security all roles see the same rows, so the caller's own rights will do too.
        let candidates = self.readers.iter().copied().chain((!is_secured).then_some(None));
        let mut refusals = Vec::new();
        for reader in candidates {
            read.reader = reader;
            match refusal(&read, is_named, who) {
                Some(error) => refusals.push(error),
                None if is_named => return read,
                None => return self.without_foreign_code(read),
            }
        }
        refusals.swap_remove(0).raise()
    }

    /// Checks what the code of conditions and ranks will see, and if rows are `shown`, that of casts to `json`.
    pub fn check_runners(&self, constraints: &[BoundConstraint], rankings: &[Ranking], shown: bool) {
        for BoundConstraint { form, reads, .. } in constraints {
            for read in reads {
                let columns: Vec<Column> = read.relation.columns().filter(|_| shown).cloned().collect();
                let condition =
                    form.condition.iter().flat_map(|condition| condition.functions.iter().copied());
                self.refuse_to_hand_over(
                    read,
                    &Vec::from_iter(condition.chain(inspect::json_casts(&columns))),
                );
            }
        }
        for rank in rankings.iter().flat_map(Ranking::ranks) {
            let functions = rank.terms.iter().flat_map(|term| term.functions.iter().copied());
            self.refuse_to_hand_over(&rank.read, &Vec::from_iter(functions));
        }
    }

    /// Refuses to hand the rows of a relation that only a constraint brought into the call to `functions` of
    /// another role, if that role can have made them show what only the caller may read.
    fn refuse_to_hand_over(&self, read: &Read, functions: &[Oid]) {
        let Read { relation, reader, .. } = read;
        let is_named = self.named.iter().any(|named| named.relation.oid == relation.oid);
        if is_named || !is_foreign(relation.owner) {
            return;
        }
        let is_unvouched = |function: &Function| !checks::is_vouched_for(function);
        if let Some(function) = untrusted(functions, relation).into_iter().find(is_unvouched)
            && inspect::reveals_callers_data(relation, *reader)
        {
            let message = format!("the rows of \"{}\" would go to a function of another role", relation.name);
            let setting = "A constraint reads them with your privileges";
            checks::refuse_untrusted(&function, message, setting, "see them");
        }
    }

    /// Refuses a relation that only a constraint brought into the call, if reading it runs another role's code.
    fn without_foreign_code(&self, read: Read) -> Read {
        let named = || {
            self.named
                .iter()
                .flat_map(|named| inspect::functions_run(&named.relation, named.reader))
                .collect()
        };
        let is_new = |function: &Function| !self.chosen.get_or_init(named).contains(&function.oid);
        if let Some(function) = unvouched_code(&read.relation, read.reader).into_iter().find(is_new) {
            let message = format!("reading \"{}\" calls a function of another role", read.relation.name);
            checks::refuse_untrusted(&function, message, "A constraint reads it", "run with your privileges");
        }
        read
    }
}

/// Why the role of a read may not make it. A schema needs `USAGE` only where the query did not come by the table.
fn refusal(read: &Read, is_named: bool, who: &str) -> Option<Error> {
    let denied = || Error::denied(format!("permission denied for table {}", read.relation.name));
    if read.reader.is_none() && !is_named && !is_open(read.relation.oid) {
        let detail = format!("{who} that bears on the result reads it.");
        return Some(
            denied()
                .detail(detail)
                .hint("Ask for the SELECT privilege on the table, and for USAGE on its schema."),
        );
    }
    let column =
        read.columns.iter().find(|column| !read.relation.is_readable_by(read.role(), Some(column)))?;
    let detail = format!("{who} that bears on the result reads its column \"{column}\".");
    Some(denied().detail(detail).hint("Ask for the SELECT privilege on that column."))
}

/// Those of a relation's functions that are other roles', or do what another role tells them.
fn untrusted(all: &[Oid], relation: &Relation) -> Vec<Function> {
    let mut functions = foreign(all);
    if is_foreign(relation.owner) {
        functions.extend(all.iter().copied().map(Function::get).filter(Function::acts_on_orders));
    }
    functions
}

/// The `untrusted` that reading a relation runs, unless the user has vouched for them.
fn unvouched_code(relation: &Relation, reader: Option<Oid>) -> Vec<Function> {
    let mut functions = untrusted(&inspect::functions_run(relation, reader), relation);
    functions.retain(|function| !checks::is_vouched_for(function));
    functions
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

/// Whether a role is neither the caller nor a superuser.
fn is_foreign(role: Oid) -> bool {
    role != session::user() && !session::is_superuser(role)
}

/// Those of `functions` that belong to such a role.
fn foreign(functions: &[Oid]) -> Vec<Function> {
    let added = functions.iter().copied().filter(|&oid| !lookup::is_built_in(oid)).map(Function::get);
    added.filter(|function| is_foreign(function.owner)).collect()
}

/// The role that must call these `functions`, if the caller must not: the owner of `relation`, as for an
/// index expression. A superuser's table never lends its owner, so there it is the functions' owner.
pub fn runner(functions: &[Oid], relation: &Relation) -> Option<Oid> {
    let foreign = foreign(functions);
    // An immutable expression can still have such a function in a domain's check.
    let acting = functions.iter().copied().map(Function::get).find(Function::acts_on_orders);
    if !session::is_superuser(relation.owner) {
        let is_needed = acting.is_some() || !foreign.is_empty();
        return Some(relation.owner).filter(|&owner| is_needed && owner != session::user());
    }
    if let Some(function) = acting.filter(|function| !checks::is_vouched_for(function)) {
        Error::denied(format!(
            "a condition or rank of \"{}\" calls function {}",
            relation.name, function.name
        ))
        .detail("A domain's check calls it, and it would run with your privileges.")
        .hint(format!("If you trust the domain, add {} to cqa.trusted_functions.", function.sql()))
        .raise();
    }
    let first = foreign.first()?;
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
