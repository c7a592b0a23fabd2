//! A query that is ready to be asked questions, and what is kept of it between calls.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Instant;

use once_cell::unsync::OnceCell;

use super::enumerate::{self, Variant};
use super::findings::{Findings, Occurrences};
use super::hypergraph::Statements;
use super::job::{Job, Wanted};
use super::paging::{Listing, Paging};
use super::report::{Report, Strategy, Times, milliseconds};
use super::rewrite::Rewritten;
use super::scope::{Purpose, Ranking, Read, Scope};
use crate::pg::cache::Cache;
use crate::pg::node::{EntryKind, Query};
use crate::pg::settings::{self, Forced, Path};
use crate::pg::statement::Statement;
use crate::pg::store::Stores;
use crate::pg::watch::{self, Budget};
use crate::pg::{Column, Error, Oid, Relation, Row, RowBuffer, Sql, Tree, Type, Value, relation, session};
use crate::query::algebra::{Algebra, Obstacle};
use crate::query::lower::{self, Form};
use crate::query::{checks, expand_views, is_constrained, returns_one_row};

/// Above this cost of a scan for conflicts, a missing index is worth a mention.
const NOTABLE_SCAN: f64 = 100.0;

/// A query in the algebra, and the statements that strategies have written from it.
pub struct Lowered {
    /// The query.
    pub algebra: Algebra,
    /// The statements that list its witnesses.
    pub statements: OnceCell<Result<Statements, Obstacle>>,
}

/// All that follows from a query and the catalogs, for one role. It holds no data.
pub struct Analysis {
    /// The query as it was written.
    pub text: String,
    /// Its tree, with the views over constrained tables expanded.
    pub expanded: Tree,
    /// The constraints that bear on it.
    pub scope: Rc<Scope>,
    /// The columns that it returns.
    pub columns: Vec<Column>,
    /// Their types, and then those of the hidden columns that it sorts by.
    pub types: Vec<Type>,
    /// How it sorts and pages.
    pub paging: Paging,
    original: Tree,
    schemas: Vec<String>,
    relations: Vec<Oid>,
    lowered: [OnceCell<Result<Rc<Lowered>, Obstacle>>; 2],
    rewritten: [OnceCell<Result<Rewritten, Obstacle>>; 2],
    statements: RefCell<[Option<Rc<Statement>>; 4]>,
}

impl Analysis {
    /// Analyses a query whose privileges have been checked.
    pub fn new(text: &str, original: Tree, purpose: Purpose) -> Self {
        checks::check(original.root());
        let mut expanded = original.clone();
        expand_views(&mut expanded);
        let root = expanded.root();
        let types = root.targets().iter().take(lower::width(root)).map(|target| target.column.ty).collect();
        Self {
            text: text.to_owned(),
            scope: Rc::new(Scope::of_query(reads(root), purpose)),
            columns: root.columns(),
            types,
            paging: Paging::of(&expanded),
            schemas: root.node().schemas(),
            relations: root.node().relations().into_iter().map(|(oid, _)| oid).collect(),
            lowered: Default::default(),
            rewritten: Default::default(),
            statements: RefCell::default(),
            expanded,
            original,
        }
    }

    /// A statement with the query's parameters.
    pub fn sql(&self, text: String) -> Sql {
        Sql { text, parameters: self.original.parameters.clone(), schemas: self.schemas.clone() }
    }

    /// The query in the algebra.
    pub fn lowered(&self, form: Form) -> Result<Rc<Lowered>, Obstacle> {
        let lower = || lower::lower(&self.expanded, form, &|oid, only| self.scope.is_tracked(oid, only));
        self.lowered[form as usize]
            .get_or_init(|| Ok(Rc::new(Lowered { algebra: lower()?, statements: OnceCell::new() })))
            .clone()
    }

    /// The query's first-order rewriting.
    pub fn rewritten(&self, form: Form) -> Result<&Rewritten, Obstacle> {
        self.rewritten[form as usize]
            .get_or_init(|| Rewritten::new(self, form))
            .as_ref()
            .map_err(Clone::clone)
    }

    /// The statement for a variant of the query itself, which `build` makes. It is kept if `keep`.
    pub fn statement(
        &self,
        variant: Variant,
        keep: bool,
        build: impl FnOnce() -> Statement,
    ) -> Rc<Statement> {
        let kept = self.statements.borrow()[variant as usize].clone().filter(|statement| statement.lock());
        let statement = kept.unwrap_or_else(|| Rc::new(build()));
        self.statements.borrow_mut()[variant as usize] = keep.then(|| statement.clone());
        statement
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
            reads.push(Read::new(relation, only, columns));
        }
    }
    reads
}

/// One call's handle on a query. While it lives, the call is held to `cqa.max_memory`.
pub struct Prepared {
    pub(super) analysis: Rc<Analysis>,
    budget: Budget,
    started: Instant,
}

impl Prepared {
    /// Analyses the text of a query, as the caller's own statement would be.
    pub fn parse(text: &str) -> Self {
        Self::new(text, Tree::analyse(text, None, Stores::NONE))
    }

    /// Takes the analysed, but not rewritten, `tree` of `text`. The text is analysed anew for each call,
    /// since its meaning depends on the session and, with a literal like `'now'`, on the moment.
    pub fn new(text: &str, tree: Tree) -> Self {
        let purpose =
            if settings::strategy() == Forced::Auto { Purpose::Answers } else { Purpose::Rewriting };
        Self::for_purpose(text, tree, purpose)
    }

    pub(super) fn for_purpose(text: &str, tree: Tree, purpose: Purpose) -> Self {
        type Key = (String, Purpose, Oid, bool, String, Vec<Path>);
        thread_local! {
            static ANALYSES: Cache<Key, Rc<Analysis>> = Cache::default();
        }
        let (budget, started) = (Budget::start(), Instant::now());
        tree.check_privileges();
        let key = (
            text.to_owned(),
            purpose,
            session::user(),
            session::row_security(),
            settings::trusted_functions(),
            settings::paths(),
        );
        let revive = |known: &Rc<Analysis>| {
            known.original.same_as(&tree) && {
                known.relations.iter().copied().for_each(relation::lock);
                known.scope.revive()
            }
        };
        let analysis = ANALYSES
            .with(|cache| cache.fetch(key, revive, || Rc::new(Analysis::new(text, tree.clone(), purpose))));
        Self { analysis, budget, started }
    }

    /// The columns that the query returns.
    pub fn columns(&self) -> &[Column] {
        &self.analysis.columns
    }

    /// The types of its parameters.
    pub fn parameters(&self) -> &[Type] {
        &self.analysis.original.parameters
    }

    /// Whether the query is true in every repair.
    pub fn holds(&self, arguments: &[Value]) -> bool {
        Job::new(&self.analysis, arguments, Form::Truth, Wanted::Certain).find().certain() > 0
    }

    /// Whether the query is true in every repair, or false in every repair, or neither.
    pub fn truth(&self, arguments: &[Value]) -> Option<bool> {
        Job::new(&self.analysis, arguments, Form::Truth, Wanted::Classified).find().truth()
    }

    /// Hands over the answers, sorted and paged, each with whether it is known to be certain.
    /// Returns the strategy that found them.
    pub fn answers(&self, arguments: &[Value], wanted: Wanted, emit: &mut dyn FnMut(Row, bool)) -> Strategy {
        let analysis = &*self.analysis;
        let mut job = Job::new(analysis, arguments, Form::Rows, wanted);
        job.page = analysis.paging.page(arguments);
        let counts = wanted == Wanted::Copies;
        if counts && enumerate::undisturbed(&mut job, &mut |row| emit(row, true)) {
            return Strategy::Plain;
        }
        let Findings { occurrences, least, most, .. } = job.find();
        let (page, strategy) = (job.page, job.report.strategy);
        drop(job);
        if counts && least.iter().all(|&count| count == 0) && returns_one_row(&analysis.expanded) {
            Error::unsupported("the query's one row differs between repairs")
                .detail("It has no certain answer, and an application expects it to return a row.")
                .hint("Use cqa_ranges() for the bounds of an aggregate, or cqa_truth() for a condition.")
                .raise();
        }

        watch::enter_phase("output");
        let only_certain = counts || wanted == Wanted::Certain;
        let mut left: Vec<u32> = least
            .iter()
            .map(|&count| if counts { count } else { u32::from(count > 0 || !only_certain) })
            .collect();
        let is_listed = |&occurrence: &u32| {
            most[occurrence as usize] > 0 && left[occurrences.answer_of(occurrence) as usize] > 0
        };
        let items = (0..occurrences.count() as u32).filter(is_listed).collect();
        let copies = |occurrence: u32| {
            let left = &mut left[occurrences.answer_of(occurrence) as usize];
            let copies = most[occurrence as usize].min(*left);
            *left -= copies;
            copies
        };
        let listing = Listing::new(&analysis.types, &analysis.paging.keys, |item, buffer: &mut RowBuffer| {
            occurrences.row(item, buffer)
        });
        listing.emit(items, page, copies, |item, row| {
            emit(row.slice(0..analysis.columns.len()), least[occurrences.answer_of(item) as usize] > 0);
        });
        strategy
    }

    /// Finds the certain answers, and tells how.
    pub fn explain(&self, arguments: &[Value]) -> Report {
        let (scope, analysed) = (&self.analysis.scope, self.started.elapsed());
        let mut job = Job::new(&self.analysis, arguments, Form::Rows, Wanted::Certain);
        let findings = job.find();
        let mut report = std::mem::take(&mut job.report);
        let details = &mut report.details;
        (details.certain, details.candidates) = (findings.certain(), findings.least.len());
        let mut loading = std::time::Duration::ZERO;
        if let Some(run) = job.started_run().map(RefCell::borrow) {
            (details.decided, details.rows_in_conflict, details.probes) =
                (run.stats(), run.loader.rows(), run.loader.probes);
            (details.scanned, loading) =
                (run.loader.is_complete() && !scope.clusters.is_empty(), run.loader.time);
        }
        details.constraints = scope.constraints.iter().map(|bound| bound.constraint.name.clone()).collect();
        details.enforced_by_index.clone_from(&scope.enforced);
        details.missing_indexes = scope.missing_indexes();
        for cluster in &scope.clusters {
            let first = &scope.constraints[cluster.constraints[0]].reads[0].relation.name;
            details
                .preferences
                .extend(matches!(cluster.ranking, Ranking::Majority).then(|| format!("{first} by majority")));
            details.preferences.extend(cluster.ranking.ranks().iter().map(|rank| {
                format!(
                    "{} by {}",
                    rank.read.relation.name,
                    rank.program.term.render(|(_, name)| crate::pg::text::identifier(name))
                )
            }));
        }
        if !details.preferences.is_empty() {
            report.reason += &format!(
                " Only preferred repairs count, under the preference of {}.",
                details.preferences.join(" and ")
            );
        }
        if !details.missing_indexes.is_empty()
            && scope.clusters.iter().any(|cluster| cluster.scan_cost > NOTABLE_SCAN)
        {
            report.reason += &format!(
                " A selective query would avoid a scan with an index: {}.",
                details.missing_indexes.join("; ")
            );
        }
        let total = self.started.elapsed();
        details.peak_memory_bytes = self.budget.peak();
        details.time_ms = Times {
            analyse: milliseconds(analysed),
            conflicts: milliseconds(loading),
            query: milliseconds(total.saturating_sub(analysed + loading + job.deciding)),
            decide: milliseconds(job.deciding),
            total: milliseconds(total),
        };
        report
    }
}
