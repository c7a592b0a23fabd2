//! Reading single rows without a statement, which costs more to start than they take to read, and far more over many
//! partitions. It is done only where a statement would see the same rows, and after the executor's check of privileges.

use std::ops::Range;
use std::rc::Rc;

use hashbrown::HashMap;

use super::{render, select};
use crate::pg::base::cache::Cache;
use crate::pg::datum::store::Stores;
use crate::pg::heap::formula::Formula;
use crate::pg::heap::row::{Projection, StoredRow};
use crate::pg::run::probe::is_plain_heap;
use crate::pg::tree::node::Node;
use crate::pg::{Oid, OwnedValue, Relation, Sql, Tree};
use crate::query::rule::RuleTerm;
use crate::scope::{Read, Scope, ScopeId};
use crate::settings::{self, Path};

/// Some terms over the rows of a relation.
pub(super) struct DirectRead {
    /// The query of those terms, whose privileges are the ones needed.
    tree: Tree,
    /// The numbers of the columns in them, in the order of a `StoredRow`'s values.
    attributes: Vec<i16>,
    projections: HashMap<Oid, Projection>,
}

impl DirectRead {
    /// `None` unless the caller can read all of the relation's rows from the heap.
    pub fn of(scope: &Scope, read: &Read, terms: &[RuleTerm]) -> Option<Rc<Self>> {
        thread_local! {
            static KNOWN: Cache<(ScopeId, Sql), Option<Rc<DirectRead>>> = Cache::default();
        }
        if read.relation.row_security || scope.copies.replaces(read) || settings::forces(Path::Statements) {
            return None;
        }
        let list: Vec<String> = terms.iter().map(|term| render(term, 0)).collect();
        let sql = Sql::new(select(&list, &[format!("{} t0", scope.source_for(read, None).from)], &[]));
        KNOWN.with(|known| known.get((scope.id, sql.clone()), || Self::new(read, terms, &sql).map(Rc::new)))
    }

    fn new(read: &Read, terms: &[RuleTerm], sql: &Sql) -> Option<Self> {
        let mut names: Vec<&str> =
            terms.iter().flat_map(RuleTerm::columns).map(|(_, name)| name.as_str()).collect();
        names.sort_unstable();
        names.dedup();
        let attributes = names
            .iter()
            .map(|&name| read.relation.column(name).map(|_| read.relation.require_column(name).0));
        let attributes = attributes.collect::<Option<Vec<i16>>>()?;
        let names: Vec<Option<&str>> = names.into_iter().map(Some).collect();
        let mut projections = HashMap::new();
        for &leaf in &read.leaves {
            if !is_plain_heap(&Relation::open(leaf)) {
                return None;
            }
            projections.insert(leaf, Projection::new(leaf, &names).ok()?);
        }
        Some(Self { tree: sql.analyse(Stores::NONE), attributes, projections })
    }

    pub fn nodes(&self) -> Vec<Node<'_>> {
        self.tree.root().targets().into_iter().map(|target| target.node).collect()
    }

    /// Checks the privileges, and compiles the terms.
    pub fn start(self: &Rc<Self>) -> Reader {
        self.tree.check_privileges();
        let locate = |_, attribute: i16| {
            (0, self.attributes.iter().position(|&own| own == attribute).expect("each column is read"))
        };
        let formulas = self.nodes().into_iter().map(|node| Formula::new(node, locate)).collect();
        Reader { read: self.clone(), formulas }
    }
}

/// A `DirectRead` for one call. It keeps nothing open.
pub(super) struct Reader {
    read: Rc<DirectRead>,
    formulas: Vec<Formula>,
}

impl Reader {
    /// The number of terms.
    pub fn width(&self) -> usize {
        self.formulas.len()
    }

    pub fn projection(&self, table: Oid) -> &Projection {
        &self.read.projections[&table]
    }

    /// The row at an address, if the snapshot has one there.
    pub fn fetch(&self, table: Oid, tid: u64) -> Option<StoredRow> {
        self.projection(table).fetch(tid)
    }

    /// A row's values of the terms at these positions.
    pub fn values(&self, row: &StoredRow, terms: Range<usize>) -> Vec<OwnedValue> {
        self.formulas[terms].iter().map(|formula| formula.value(&[row])).collect()
    }

    /// Whether the terms at these positions are all true of a row. They are evaluated in order.
    pub fn passes(&self, row: &StoredRow, terms: Range<usize>) -> bool {
        self.formulas[terms].iter().all(|formula| formula.is_true(&[row]))
    }
}
