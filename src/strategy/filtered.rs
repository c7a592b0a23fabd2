//! The user's own query, run on one repair: it asks `_cqa_kept` about each constrained row that gets past
//! its joins and filters.

use std::cell::RefCell;
use std::ops::ControlFlow;
use std::rc::Rc;

use crate::conflicts::Demand;
use crate::exec::{ExecContext, Job};
use crate::pg::base::cache::{Cache, Identity};
use crate::pg::base::watch;
use crate::pg::datum::store::Stores;
use crate::pg::run::statement::{Plan, Statement};
use crate::pg::schema::lookup;
use crate::pg::tree::edit::Replacement;
use crate::pg::tree::node::{NodeKind, Query};
use crate::pg::{Relation, Row, Sql, Tree};
use crate::query::{Source, lower};
use crate::scope::Read;

/// The ways in which the query itself is run.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Variant {
    /// As it was written, on the stored rows.
    Stored,
    /// As it was written, on a repair.
    Whole,
    /// On a repair, without its outermost paging, and with the columns that it sorts by.
    Unpaged,
    /// The same with all its hidden columns, which tell its groups apart.
    Grouped,
}

impl Variant {
    /// The one whose rows are a job's answers.
    pub fn for_answers(job: &Job) -> Self {
        if job.form == lower::Form::Truth { Self::Whole } else { Self::Unpaged }
    }

    /// Whether `Grouped` has one more column, for the grouping set of each row.
    pub fn marks_sets(query: Query) -> bool {
        query.has_grouping_sets() && query.has_group_by()
    }
}

/// The query as it is run on a repair, with the state that it runs in.
pub struct Filtered {
    plan: Rc<Plan>,
    stores: Rc<Stores>,
    pub context: Rc<RefCell<ExecContext>>,
}

impl Filtered {
    /// Plans the query, and gets ready to find the conflicts of its rows.
    pub fn new(job: &mut Job, variant: Variant) -> Self {
        let plan = Self::plan(job, variant);
        let context = job.context();
        context.borrow_mut().detector.expect(Demand::EachRow(&plan));
        let stores = context.borrow().detector.stores.clone();
        Self { plan, stores, context }
    }

    pub fn plan(job: &mut Job, variant: Variant) -> Rc<Plan> {
        thread_local! {
            static KNOWN: Cache<(Identity, Variant), Rc<Statement>> = Cache::default();
        }
        let analysis = job.analysis;
        let context = job.context();
        let stores = context.borrow().detector.stores.clone();
        let build = || {
            let mut tree = analysis.expanded.clone();
            match variant {
                Variant::Unpaged => tree.unpage(lower::width(tree.root())),
                Variant::Grouped => {
                    if Variant::marks_sets(tree.root()) {
                        tree.add_grouping_set_column();
                    }
                    tree.unpage(usize::MAX);
                }
                Variant::Stored | Variant::Whole => {}
            }
            if !matches!(variant, Variant::Stored) {
                filter(job, &mut tree, &stores);
            }
            Rc::new(Statement::new(tree, &analysis.text))
        };
        let statement = if stores.is_empty() {
            KNOWN.with(|known| known.get((analysis.id, variant), build))
        } else {
            build()
        };
        statement.lock();
        statement.plan(job.arguments)
    }

    pub fn run(&self, job: &Job, receive: impl FnMut(Row) -> ControlFlow<()>) {
        watch::enter_phase("query");
        self.plan.run(job.arguments, &self.stores, receive);
    }
}

fn filter(job: &Job, tree: &mut Tree, stores: &Stores) {
    let scope = &job.analysis.scope;
    let has_whole_row =
        tree.root().node().contains(|node, _| matches!(node.kind(), NodeKind::Column(_, _, 0)));
    tree.replace_relations(|oid, only| {
        let read = scope.is_tracked(oid, only).then(|| Read::new(Relation::open(oid), only, Vec::new()))?;
        if !scope.copies.replaces(&read) {
            return Some(Replacement::Filter(lookup::own_function("_cqa_kept", 2)));
        }
        let source = scope.source_for(&read, None);
        let columns =
            read.relation.attributes.iter().map(|column| {
                column.as_ref().map_or("NULL::integer".into(), |c| Source::column("t", &c.name))
            });
        let list = columns.collect::<Vec<_>>().join(", ");
        let kept = source.address_of("t").arguments();
        // Merged into the query above, a whole row would show its dropped columns to `IS NOT NULL`.
        let fence = if has_whole_row && read.relation.attributes.contains(&None) { " OFFSET 0" } else { "" };
        let text = format!("SELECT {list} FROM {} t WHERE _cqa_kept({kept}) IS NOT NULL{fence}", source.from);
        Some(Replacement::Query(Sql::new(text).analyse(stores)))
    });
}
