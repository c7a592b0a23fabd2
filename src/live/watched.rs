//! A constraint, ready to have written rows checked against it.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use super::forms::{self, Denial, Form};
use super::refusal::Element;
use super::search::{Search, Walk};
use super::sides::Sides;
use super::tables::{Aliases, Tables};
use crate::catalog::{Catalog, Constraint};
use crate::pg::base::cache::{self, Cache};
use crate::pg::base::session;
use crate::pg::heap::firing::Firing;
use crate::pg::heap::row::StoredRow;
use crate::pg::heap::triggers::{has_joined_just_now, writing_transaction};
use crate::pg::run::write::locks;
use crate::pg::schema::lookup::{self, Function};
use crate::pg::schema::{other_role, relation};
use crate::pg::{Error, Oid};
use crate::query::rule::ConstraintForm;
use crate::query::shape::Shape;

/// It lasts until the catalogs change.
pub struct Watched {
    pub constraint: Rc<Constraint>,
    /// What its suspects and its seal are kept under.
    pub id: i64,
    pub tables: Tables,
    pub form: Form,
    pub denials: Vec<Denial>,
    /// This holds the templates that the searches use.
    pub source: ConstraintForm,
    /// The columns of its index, for messages.
    pub(super) elements: OnceCell<Vec<Element>>,
    /// The digest of the seal that was last found to match the catalogs.
    pub(super) good_seal: Cell<Option<i64>>,
    /// How many rows were in conflicts when that was made.
    pub(super) sealed_rows: Cell<f64>,
    /// How many scans and rows it last took to find all conflicts.
    pub(super) last_work: Cell<Option<f64>>,
    sides: OnceCell<Sides>,
    /// The leaves that had joined in the transaction that first asked.
    newcomers: OnceCell<Vec<Oid>>,
    /// The transaction or subtransaction that has last seen to them.
    guarded_in: Cell<Option<u32>>,
    /// The role that runs its functions, unless all are written in C.
    runner: Option<Oid>,
    generation: u64,
    /// Set while its expressions run, and for good after an error in them. Neither state can be shared.
    is_busy: Cell<bool>,
}

/// A number that is the same for the same bytes, in every version. This is FNV-1a.
pub fn digest(bytes: impl IntoIterator<Item = u8>) -> i64 {
    let mix = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    bytes.into_iter().fold(0xcbf2_9ce4_8422_2325, mix) as i64
}

/// The id of the constraint with this name and first relation.
pub fn id(name: &str, relation: Oid) -> i64 {
    digest(relation.to_u32().to_le_bytes().into_iter().chain(name.bytes()))
}

pub fn id_of(constraint: &Constraint) -> i64 {
    id(&constraint.name, constraint.relations[0])
}

/// The table's owner, as for an index. A superuser's rights are not lent to another role's function.
fn runner(form: &ConstraintForm) -> Option<Oid> {
    let functions = form.condition.iter().flat_map(|condition| condition.functions.iter().copied());
    let is_interpreted = |&oid: &Oid| !lookup::is_built_in(oid) && !lookup::is_written_in_c(oid);
    let authors: Vec<Oid> = functions.filter(is_interpreted).map(|oid| Function::get(oid).owner).collect();
    let owner = form.relations[0].owner;
    let mut candidates = [owner].into_iter().chain(authors.iter().copied());
    (!authors.is_empty()).then(|| candidates.find(|&role| !session::is_superuser(role)).unwrap_or(owner))
}

impl Watched {
    /// Fails unless all its tables are ordinary or partitioned ones.
    pub fn new(constraint: &Rc<Constraint>) -> Result<Self, Error> {
        let generation = cache::generation();
        let source = ConstraintForm::of(constraint, true);
        let tables = Tables::of(constraint, &source).map_err(|error| {
            let error =
                error.within(&format!("constraint \"{}\" cannot be enforced or tracked", constraint.name));
            error.hint("That takes ordinary or partitioned tables, and stored columns.")
        })?;
        let (form, denials) = forms::of(constraint, &source);
        Ok(Self {
            constraint: constraint.clone(),
            id: id_of(constraint),
            tables,
            form,
            denials,
            runner: runner(&source),
            source,
            elements: OnceCell::new(),
            good_seal: Cell::new(None),
            sealed_rows: Cell::new(0.0),
            last_work: Cell::new(None),
            sides: OnceCell::new(),
            newcomers: OnceCell::new(),
            guarded_in: Cell::new(None),
            generation,
            is_busy: Cell::new(false),
        })
    }

    /// The constraint of this name, if it is enforced or tracked.
    pub fn named(name: &str) -> Option<Rc<Self>> {
        thread_local! {
            static KNOWN: Cache<String, Option<Rc<Watched>>> = Cache::default();
        }
        let build = || {
            let catalog = Catalog::current();
            let constraint =
                catalog.constraints.iter().find(|own| own.name == name && super::is_watched(own))?;
            Some(Rc::new(Self::new(constraint).unwrap_or_else(|error| error.raise())))
        };
        KNOWN.with(|known| known.fetch(name.to_owned(), is_free, build))
    }

    /// That which a trigger names. A dump of the schema alone has the trigger without it.
    pub fn of_trigger(firing: &Firing) -> Option<Rc<Self>> {
        thread_local! {
            static KNOWN: Cache<Oid, Option<Rc<Watched>>> = Cache::default();
        }
        KNOWN.with(|known| known.fetch(firing.trigger(), is_free, || Self::named(&firing.argument()?)))
    }

    /// Locks all its tables, and says whether they and their indexes are still as it knows them.
    pub fn lock(&self) -> bool {
        self.tables.leaves.iter().for_each(|leaf| relation::lock(leaf.relation.oid));
        self.is_current()
    }

    /// Keeps other writers out of all its tables, until the transaction ends.
    pub fn keep_writers_out(&self) {
        locks::giving_way(|locks| {
            self.constraint.relations.iter().for_each(|&table| locks.keep_writers_out(table))
        });
    }

    /// Other writers cannot see into a table that has joined in this transaction, so a write there keeps them out. Says
    /// whether this call has taken the locks.
    pub fn guard_newcomer(&self, table: Oid) -> bool {
        let leaves = self.tables.leaves.iter().map(|leaf| leaf.relation.oid);
        let newcomers =
            self.newcomers.get_or_init(|| leaves.filter(|&leaf| has_joined_just_now(leaf)).collect());
        if !newcomers.contains(&table) || self.guarded_in.get() == Some(writing_transaction()) {
            return false;
        }
        let is_needed = has_joined_just_now(table) && !self.stays_in_place();
        if is_needed {
            self.keep_writers_out();
        }
        self.guarded_in.set(Some(writing_transaction()));
        is_needed
    }

    /// Whether all rows of a violation lie in one table.
    pub fn stays_in_place(&self) -> bool {
        let mut searches = self.denials.iter().flat_map(|denial| &denial.searches);
        !self.denials.is_empty()
            && self.evaluate(|| searches.all(|search| search.stays_in_place(&self.tables)))
    }

    /// Whether it calls a function that is neither built in nor written in C.
    pub fn calls_interpreted_code(&self) -> bool {
        self.runner.is_some()
    }

    pub fn is_current(&self) -> bool {
        self.generation == cache::generation()
    }

    /// Runs searches, or anything else that evaluates the constraint's expressions.
    pub fn evaluate<T>(&self, body: impl FnOnce() -> T) -> T {
        let was_busy = self.is_busy.replace(true);
        let result = match self.runner.filter(|_| !was_busy) {
            Some(role) => other_role::as_role(role, body),
            None => body(),
        };
        self.is_busy.set(was_busy);
        result
    }

    /// A partial index finds the rows that violate a check.
    pub fn needs_suspects(&self) -> bool {
        !matches!(self.form, Form::Check(_))
    }

    /// The searches for the violations that a row of these aliases is in.
    pub fn searches(&self, aliases: Aliases) -> impl Iterator<Item = (&Denial, &Search)> {
        let all =
            self.denials.iter().flat_map(|denial| denial.searches.iter().map(move |search| (denial, search)));
        all.filter(move |(_, search)| aliases.has(search.pattern.rows[search.given[0]]))
    }

    /// The searches that lead from suspects to conflicts.
    pub fn reading_searches(&self) -> impl Iterator<Item = &Search> {
        let all: Vec<&Search> = match &self.form {
            Form::Groups(groups) => vec![&groups.members],
            Form::Check(violators) => vec![violators],
            Form::Denial => self.denials.iter().flat_map(|denial| &denial.searches).collect(),
            Form::References(references) => {
                vec![&references.parents, &references.children, &references.siblings]
            }
        };
        all.into_iter()
    }

    /// For `Form::Groups`.
    pub fn sides(&self) -> &Sides {
        let Shape::Dependency(dependency) = &self.source.shape else {
            unreachable!("only a dependency has sides")
        };
        self.sides.get_or_init(|| Sides::new(&self.tables, dependency))
    }

    /// The aliases that a stored row may stand for.
    pub fn aliases_of(&self, row: &StoredRow) -> Aliases {
        self.tables.leaf(row.table).map_or(Aliases::default(), |leaf| leaf.aliases)
    }

    pub fn is_in_violation(&self, walk: &Walk, row: &StoredRow) -> bool {
        self.searches(self.aliases_of(row)).any(|(_, search)| search.finds_any(walk, &[row]))
    }
}

fn is_free(watched: &Option<Rc<Watched>>) -> bool {
    watched.as_ref().is_none_or(|watched| !watched.is_busy.get())
}
