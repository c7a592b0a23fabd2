//! What is known of a query before it runs, and kept between calls.

use std::cell::OnceCell;
use std::rc::Rc;

use super::findings::Occurrences;
use super::paging::Paging;
use crate::pg::base::cache::Identity;
use crate::pg::schema::relation;
use crate::pg::tree::node::{EntryKind, Query};
use crate::pg::{Column, Oid, Relation, Sql, Tree, Type};
use crate::query::algebra::{Algebra, Obstacle};
use crate::query::lower::{self, Form};
use crate::query::{checks, expand_views, is_constrained};
use crate::scope::{Purpose, Read, Scope};

/// All that follows from a query and the catalogs, for one role. It holds no data.
pub struct Analysis {
    /// The query as it was written.
    pub text: String,
    /// Its tree, with the views over constrained tables expanded.
    pub expanded: Tree,
    /// The constraints that bear on it.
    pub scope: Rc<Scope>,
    pub columns: Vec<Column>,
    /// Their types, and then those of the hidden columns that it sorts by.
    pub types: Vec<Type>,
    /// How it sorts and pages.
    pub paging: Paging,
    /// Whether it calls a function that may read a constrained table.
    pub needs_watching: bool,
    /// The key under which strategies keep what they have made of it.
    pub id: Identity,
    /// Its tree as it was written.
    pub original: Tree,
    relations: Vec<Oid>,
    /// By `Form`.
    lowered: [OnceCell<Result<Rc<Algebra>, Obstacle>>; 2],
    needs_real_repairs: OnceCell<bool>,
}

impl Analysis {
    /// Analyses a query whose privileges have been checked.
    pub fn new(text: &str, original: Tree, purpose: Purpose) -> Self {
        let needs_watching = checks::check(original.root());
        let mut expanded = original.clone();
        expand_views(&mut expanded, purpose == Purpose::Rows);
        expanded.unwrap_grouping();
        let root = expanded.root();
        let types = root.targets().iter().take(lower::width(root)).map(|target| target.column.ty).collect();
        let scope = Rc::new(Scope::of_query(reads(root), purpose));
        Self {
            needs_watching: needs_watching || scope.needs_watching,
            text: text.to_owned(),
            scope,
            columns: root.columns(),
            types,
            paging: Paging::of(&expanded),

            relations: root.node().relations().into_iter().map(|(oid, _)| oid).collect(),
            id: Identity::fresh(),
            lowered: Default::default(),
            needs_real_repairs: OnceCell::new(),
            expanded,
            original,
        }
    }

    /// Whether it is also the analysis of `tree` now. Takes the locks that making it took.
    pub fn revive(&self, tree: &Tree) -> bool {
        self.original.same_as(tree) && {
            self.relations.iter().copied().for_each(relation::lock);
            self.scope.revive()
        }
    }

    /// A statement with the query's parameters.
    pub fn sql(&self, text: String) -> Sql {
        Sql { parameters: self.original.parameters.clone(), ..Sql::new(text) }
    }

    /// What it reads of constrained relations.
    pub fn reads(&self) -> Vec<Read> {
        reads(self.expanded.root())
    }

    pub fn lowered(&self, form: Form) -> Result<Rc<Algebra>, Obstacle> {
        let lower = || lower::lower(&self.expanded, form, &|oid, only| self.scope.is_tracked(oid, only));
        self.lowered[form as usize].get_or_init(|| lower().map(Rc::new)).clone()
    }

    /// `checks::needs_real_repairs` of the query.
    pub fn needs_real_repairs(&self) -> bool {
        *self.needs_real_repairs.get_or_init(|| checks::needs_real_repairs(self.expanded.root()))
    }

    /// An empty collection for the rows of a form.
    pub fn occurrences(&self, form: Form) -> Occurrences {
        match form {
            Form::Rows => Occurrences::new(&self.types, self.columns.len()),
            Form::Truth => Occurrences::new(&[], 0),
        }
    }
}

/// What a query reads of constrained relations.
fn reads(root: Query) -> Vec<Read> {
    let mut reads = Vec::new();
    for (level, entry) in root
        .levels()
        .into_iter()
        .flat_map(|level| level.entries().into_iter().map(move |entry| (level, entry)))
    {
        if let EntryKind::Relation { oid, only, .. } = entry.kind()
            && is_constrained(oid)
        {
            let relation = Relation::open(oid);
            let names = |attribute| match attribute {
                0 => relation.columns().map(|column| column.name.clone()).collect(),
                _ => vec![relation::attribute_name(oid, attribute)],
            };
            let columns = level.columns_read(entry).into_iter().flat_map(names).collect();
            reads.push(Read { reader: level.reader(entry), ..Read::new(relation, only, columns) });
        }
    }
    reads
}
