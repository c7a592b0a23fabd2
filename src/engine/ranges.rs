//! `cqa_ranges`: for each group, the least and the greatest value of each aggregate over the repairs.

use super::Prepared;
use crate::exec::paging::Listing;
use crate::exec::{Job, Wanted};
use crate::pg::base::{text, watch};
use crate::pg::datum::sort::SortKey;
use crate::pg::tree::node::{Node, NodeKind, Query, Target};
use crate::pg::{Column, Error, Row, RowBuffer, Type, Value};
use crate::query::algebra::measure::{self, Role};
use crate::query::is_constrained;
use crate::query::lower::Form;
use crate::strategy::choose;

/// The most expressions that `GROUPING` takes.
const MAX_GROUPED: usize = 31;

/// The longest name of a column.
const MAX_NAME: usize = 63;

/// Refuses a query that does not return one row for each group.
fn require_groups(root: Query) {
    let (query, shown) = measure::grouping_level(root).unwrap_or((root, Vec::new()));
    let refuse = |construct: &str| -> ! {
        Error::unsupported(format!("{construct} is not supported by cqa_ranges"))
            .detail("A range is that of one group, so each group must give one row.")
            .hint("Apply it to the result of cqa_ranges().")
            .raise()
    };
    let targets = query.targets();
    let grouped = || targets.iter().filter(|target| target.grouped);
    let varies_within_group = |target: &Target| {
        let reads_conflicts = |part: Node, depth| {
            depth == 0
                && matches!(part.kind(), NodeKind::Subquery(..))
                && part.relations().iter().any(|&(oid, _)| is_constrained(oid))
                && !grouped().any(|key| key.node.contains(|known, _| known.same_as(part)))
        };
        Role::of(target.node) == Role::Group && target.node.contains(reads_conflicts)
    };
    match () {
        () if !query.is_grouped() && query.levels().into_iter().any(Query::has_aggregates) => {
            Error::unsupported("an aggregate below the outermost SELECT is not supported by cqa_ranges")
                .detail("A query around it may only pick its columns, and filter, sort and page its rows.")
                .hint("Move the rest into the query that has the aggregate, or apply it to the result of cqa_ranges().")
                .raise()
        }
        () if !query.is_grouped() => Error::argument("the query has no aggregate")
            .hint("Use cqa_classify() for the possible answers of such a query, and which are certain.")
            .raise(),
        () if targets.iter().any(varies_within_group) => refuse("a subquery on constrained tables beside the aggregates"),
        () if !root.is_grouped() && (query.has_grouping_sets() || (0..targets.len()).any(|at| targets[at].grouped && !shown[..root.columns().len()].contains(&at))) => {
            refuse("a filter or page around groups that its columns do not tell apart")
        }
        () if query.is_distinct_on() => refuse("DISTINCT ON"),
        () if query.is_distinct() && (query.has_grouping_sets() || grouped().any(|target| target.hidden)) => {
            refuse("DISTINCT across groups")
        }
        () if query.returns_sets() => refuse("a set-returning function in the select list"),
        () if query.has_grouping_sets() && grouped().count() > MAX_GROUPED => refuse("so wide a grouping set"),
        () => {}
    }
}

impl Prepared {
    pub fn range_columns(&self) -> Vec<Column> {
        let root = self.analysis.expanded.root();
        require_groups(root);
        let mut columns = Vec::new();
        for (role, Column { name, ty }) in Role::all(root).into_iter().zip(self.columns()) {
            let suffixes: &[&str] = if role == Role::Group { &[""] } else { &["_min", "_max"] };
            let named =
                |suffix: &&str| Column { name: text::clip(name, MAX_NAME - suffix.len()) + suffix, ty: *ty };
            columns.extend(suffixes.iter().map(named));
        }
        columns.push(Column { name: "certain".into(), ty: Type::BOOL });
        columns
    }

    /// Hands over the bounds of each group that some repair returns, sorted and paged.
    pub fn ranges(&self, arguments: &[Value], emit: &mut dyn FnMut(Row)) {
        let (analysis, mut buffer) = (&*self.analysis, RowBuffer::default());
        let root = analysis.expanded.root();
        require_groups(root);
        if !root.has_aggregates() && Role::all(root).into_iter().all(|role| role == Role::Group) {
            self.answers(arguments, Wanted::Classified, &mut |row, certain| {
                emit(buffer.set(row.iter().cloned().chain([certain.into()])));
            });
            return;
        }
        let page = analysis.paging.page(arguments);
        let bounds = choose::bounds(&mut Job::new(analysis, arguments, Form::Rows, Wanted::Classified));
        watch::enter_phase("output");
        let both_bounds = |key: &SortKey| {
            (bounds.position(key.column)..bounds.position(key.column + 1))
                .map(|column| SortKey { column, ..*key })
                .collect::<Vec<_>>()
        };
        let keys: Vec<SortKey> = analysis.paging.keys.iter().flat_map(both_bounds).collect();
        let listing =
            Listing::new(&bounds.types, &keys, |item, buffer: &mut RowBuffer| bounds.rows.get(item, buffer));
        let shown = 1..bounds.position(analysis.columns.len());
        listing.emit(
            (0..bounds.rows.count() as u32).collect(),
            page,
            |_| 1,
            |_, row| {
                emit(buffer.set(row[shown.clone()].iter().chain(&row[..1]).cloned()));
            },
        );
    }
}
