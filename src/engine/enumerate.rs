//! Strategy `enumerate`: run the query itself on each repair.
//!
//! The query asks `_cqa_kept` about each constrained row that gets past its joins and filters. Only
//! the rows that it asks about are decided, so conflicts that it cannot reach cost no runs.

use std::cell::RefCell;
use std::ops::ControlFlow;
use std::rc::Rc;

use super::findings::{Absence, Findings};
use super::job::{Job, Wanted};
use super::report::Strategy;
use super::run::Run;
use super::scope::Read;
use crate::pg::edit::{self, Replacement};
use crate::pg::node::{NodeKind, Query};
use crate::pg::rows::Rows;
use crate::pg::statement::{Plan, Statement};
use crate::pg::store::Stores;
use crate::pg::{Context, Error, Oid, Relation, Row, RowBuffer, Sql, Tree, settings, watch};
use crate::query::Source;
use crate::query::algebra::Obstacle;
use crate::query::lower::{self, Form};
use crate::repair::{Formula, RowId, TooMany, Tour};

/// After so many deciders for ever more probed conflicts, all conflicts are found at once.
const MAX_DECIDERS: u32 = 16;

/// What `_cqa_kept` answers for a row in a conflict.
pub enum Keeper {
    /// Nothing: such a row must not come up.
    Unasked,
    /// Such a row has come up, so the result is void.
    Disturbed,
    /// What one repair does, by row.
    Fixed(Vec<bool>),
    /// What the current repair of a tour does.
    Touring(Box<Touring>),
}

/// A tour, and the error for when it is too long.
pub struct Touring {
    tour: Tour,
    refusal: Error,
    deciders: u32,
    /// Whether the query has met a row on which the repairs may differ.
    has_choice: bool,
}

impl Run {
    /// Whether the repair that is being tried keeps a row.
    #[inline]
    pub fn keeps(&mut self, table: Oid, tid: u64) -> bool {
        if matches!(self.keeper, Keeper::Disturbed) {
            return false;
        }
        let Some(row) = self.loader.scope.place(table, tid).and_then(|place| self.loader.lookup(place))
        else {
            return true;
        };
        match &self.keeper {
            Keeper::Fixed(kept) => kept[row.index()],
            Keeper::Touring(_) => self.tour(|touring, decider| {
                touring.has_choice |= decider.settled(row).is_none();
                touring.tour.keeps(decider, row)
            }),
            Keeper::Unasked | Keeper::Disturbed => {
                self.keeper = Keeper::Disturbed;
                false
            }
        }
    }

    fn tour(
        &mut self,
        step: impl FnOnce(&mut Touring, &mut crate::repair::Decider) -> Result<bool, TooMany>,
    ) -> bool {
        let Keeper::Touring(mut touring) = std::mem::replace(&mut self.keeper, Keeper::Unasked) else {
            return false;
        };
        touring.deciders += u32::from(self.has_grown());
        if touring.deciders > MAX_DECIDERS {
            self.loader.scan_all();
        }
        let result =
            step(&mut touring, self.decider().0).unwrap_or_else(|TooMany| touring.refusal.clone().raise());
        self.keeper = Keeper::Touring(touring);
        result
    }

    fn touring(&self) -> Option<&Touring> {
        match &self.keeper {
            Keeper::Touring(touring) => Some(touring),
            _ => None,
        }
    }
}

/// The ways in which the query itself is run.
#[derive(Clone, Copy)]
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
    /// Whether `Grouped` has one more column, for the grouping set of each row.
    pub fn marks_sets(query: Query) -> bool {
        query.has_grouping_sets() && query.has_group_by()
    }
}

/// The query as it is run on a repair, with the state that it runs in.
pub struct Filtered {
    plan: Rc<Plan>,
    stores: Rc<Stores>,
    /// The state.
    pub run: Rc<RefCell<Run>>,
}

impl Filtered {
    /// Plans the query, and gets ready to find the conflicts of its rows.
    pub fn new(job: &mut Job, variant: Variant) -> Self {
        let (analysis, run) = (job.analysis, job.run());
        let stores = run.borrow().loader.stores.clone();
        let statement = analysis.statement(variant, stores.is_empty(), || {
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
            Statement::new(tree, &analysis.text)
        });
        let plan = statement.plan(job.arguments);
        run.borrow_mut().loader.expect(&plan);
        Self { plan, stores, run }
    }

    /// Runs it once.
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
            return Some(Replacement::Filter(edit::row_function(scope.schema, "_cqa_kept")));
        }
        let source = scope.source_for(&read, None);
        let columns =
            read.relation.attributes.iter().map(|column| {
                column.as_ref().map_or("NULL::integer".into(), |c| Source::column("t", &c.name))
            });
        let (list, kept) = (columns.collect::<Vec<_>>().join(", "), source.address_of("t").arguments());
        // Merged into the query above, a whole row would show its dropped columns to `IS NOT NULL`.
        let fence = if has_whole_row && read.relation.attributes.contains(&None) { " OFFSET 0" } else { "" };
        let text = format!(
            "SELECT {list} FROM {} t WHERE {}._cqa_kept({kept}) IS NOT NULL{fence}",
            source.from,
            scope.schema_sql()
        );
        Some(Replacement::Query(Sql::new(text).analyse(stores)))
    });
}

/// Returns the query's own rows, in its own order, if it reads no row that is in a conflict. All
/// repairs then give those rows. Otherwise it emits nothing, and returns false.
pub fn undisturbed(job: &mut Job, emit: &mut dyn FnMut(Row)) -> bool {
    let filtered = Filtered::new(job, Variant::Whole);
    let (complete, clean) =
        (filtered.run.borrow().loader.is_complete(), filtered.run.borrow().loader.rows() == 0);
    if complete && clean {
        Filtered::new(job, Variant::Stored).run(job, |row| {
            emit(row);
            ControlFlow::Continue(())
        });
        return true;
    }
    if complete && job.page.end().is_none() {
        return false;
    }
    let is_disturbed = || matches!(filtered.run.borrow().keeper, Keeper::Disturbed);
    let mut rows = Rows::new(&job.analysis.types[..job.analysis.columns.len()]);
    filtered.run(job, |row| {
        rows.push(row);
        if is_disturbed() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    if is_disturbed() {
        return false;
    }
    let (mut buffer, mut scratch) = (RowBuffer::default(), Context::default());
    for number in 0..rows.count() as u32 {
        watch::check();
        scratch.scratch(|| emit(rows.get(number, &mut buffer)));
    }
    true
}

/// Answers a query on which no constraint bears: there is one repair.
pub fn plain(job: &mut Job) -> Findings {
    let findings = each_repair(job, &Obstacle::new("the query"));
    job.report.details.repairs = None;
    let reason = match job.analysis.scope.enforced.is_empty() {
        true => "No constraint bears on the query, so it was run as it is.",
        false => "Unique indexes enforce every constraint that bears on the query, so it was run as it is.",
    };
    job.answered_by(Strategy::Plain, reason);
    findings
}

/// Answers any query, unless it reaches too many repairs. `obstacle` is why it has come to this.
pub fn find(job: &mut Job, obstacle: &Obstacle) -> Findings {
    let findings = each_repair(job, obstacle);
    job.answered_by(
        Strategy::Enumerate,
        format!("The query was run on each repair that it can tell apart, because of {}.", obstacle.0),
    );
    findings
}

/// The repairs that a query can tell apart, one after the other.
pub struct Repairs {
    filtered: Filtered,
    /// How many have been run.
    pub count: u64,
}

impl Repairs {
    /// Starts a tour. `obstacle` is why it has come to this.
    pub fn new(job: &mut Job, variant: Variant, obstacle: &Obstacle) -> Self {
        let filtered = Filtered::new(job, variant);
        let limit = settings::max_repairs();
        let refusal = Error::limit(format!("the query reaches more than {limit} repairs, and {} needs it to run on each", obstacle.0))
            .detail("Strategy enumerate runs a query on at most cqa.max_repairs repairs.")
            .hint("Filter the rows that the query reads, state a preference, avoid that construct, or raise cqa.max_repairs.");
        filtered.run.borrow_mut().keeper = Keeper::Touring(Box::new(Touring {
            tour: Tour::new(limit),
            refusal,
            deciders: 0,
            has_choice: false,
        }));
        Self { filtered, count: 0 }
    }

    /// Runs the query on the next repair, if there is one. `receive` is also told whether the rows so
    /// far are the first ones in every repair.
    pub fn next(&mut self, job: &mut Job, mut receive: impl FnMut(Row, bool) -> ControlFlow<()>) -> bool {
        let run = &self.filtered.run;
        let has_choice = || run.borrow().touring().is_some_and(|touring| touring.has_choice);
        if self.count > 0
            && !(has_choice() && run.borrow_mut().tour(|touring, decider| touring.tour.advance(decider)))
        {
            return false;
        }
        self.filtered.run(job, |row| receive(row, !has_choice()));
        self.count += 1;
        job.report.details.repairs = Some(self.count);
        true
    }

    /// What the last repair did with the rows that the query asked about.
    fn decisions(&self) -> Vec<(RowId, bool)> {
        self.filtered.run.borrow().touring().map(|touring| touring.tour.decisions()).unwrap_or_default()
    }
}

/// How often each of some things comes in one run.
#[derive(Default)]
struct Counter {
    counts: Vec<u32>,
    seen: Vec<u32>,
}

impl Counter {
    fn add(&mut self, number: u32) {
        self.counts.resize(self.counts.len().max(number as usize + 1), 0);
        let count = &mut self.counts[number as usize];
        self.seen.extend((*count == 0).then_some(number));
        *count = count.saturating_add(1);
    }

    fn drain(&mut self) -> impl Iterator<Item = (usize, u32)> {
        self.seen.drain(..).map(|number| (number as usize, std::mem::take(&mut self.counts[number as usize])))
    }
}

fn each_repair(job: &mut Job, obstacle: &Obstacle) -> Findings {
    let (asks_truth, counts, end) = (job.form == Form::Truth, job.wanted == Wanted::Copies, job.page.end());
    let tests_value = asks_truth && lower::is_boolean(job.analysis.expanded.root());
    let mut repairs = Repairs::new(job, if asks_truth { Variant::Whole } else { Variant::Unpaged }, obstacle);
    let mut occurrences = job.analysis.occurrences(job.form);
    let (mut by_occurrence, mut by_answer) = (Counter::default(), Counter::default());
    let (mut least, mut most) = (Vec::<u32>::new(), Vec::<u32>::new());
    // For each answer, the number of repairs before the first that lacks it.
    let (mut streaks, mut trails) = (Vec::<u64>::new(), Vec::new());
    let mut rows = 0;
    while repairs.next(job, |row, in_every_repair| {
        if tests_value && !row.get(0).is_true() {
            return ControlFlow::Continue(());
        }
        let occurrence = occurrences.intern(row).0;
        by_occurrence.add(occurrence);
        by_answer.add(occurrences.answer_of(occurrence));
        rows += 1;
        let so_far = if counts { rows } else { occurrences.answers() as u64 };
        let is_page_full = in_every_repair && end.is_some_and(|end| so_far >= end);
        if asks_truth || is_page_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }) {
        most.resize(occurrences.count(), 0);
        least.resize(occurrences.answers(), u32::MAX);
        streaks.resize(occurrences.answers(), 0);
        by_occurrence.drain().for_each(|(occurrence, count)| most[occurrence] = most[occurrence].max(count));
        for (answer, count) in by_answer.drain() {
            least[answer] = least[answer].min(count);
            streaks[answer] += u64::from(streaks[answer] + 1 == repairs.count);
        }
        trails.extend((job.wanted == Wanted::Explained).then(|| repairs.decisions()));
    }
    least
        .iter_mut()
        .zip(&streaks)
        .filter(|(_, streak)| **streak < repairs.count)
        .for_each(|(count, _)| *count = 0);
    let absence: Absence = Box::new(move |answer, lineage| {
        let literal =
            |&(row, kept): &(RowId, bool)| if kept { Formula::row(row) } else { !Formula::row(row) };
        lineage.and(&trails[streaks[answer as usize] as usize].iter().map(literal).collect::<Vec<_>>())
    });
    Findings { occurrences, least, most, absence: (job.wanted == Wanted::Explained).then_some(absence) }
}
