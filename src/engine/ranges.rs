//! `cqa_ranges`: for each group, the least and the greatest value of each aggregate over the repairs.

use std::cmp::Ordering;
use std::ops::ControlFlow;

use super::aggregate;
use super::enumerate::{Repairs, Variant};
use super::job::{Job, Wanted, refuse_if_forced};
use super::paging::Listing;
use super::prepared::{Analysis, Prepared};
use crate::pg::keys::RowSet;
use crate::pg::node::{Node, NodeKind, Query, Target};
use crate::pg::rows::Rows;
use crate::pg::scalar::{Firsts, Order};
use crate::pg::settings::{self, Forced};
use crate::pg::sort::SortKey;
use crate::pg::{Column, Context, Error, Row, RowBuffer, Type, Value, text, watch};
use crate::query::algebra::Obstacle;
use crate::query::is_constrained;
use crate::query::lower::Form;
use crate::query::measure::Role;

/// The most expressions that `GROUPING` takes.
const MAX_GROUPED: usize = 31;

/// The longest name of a column.
const MAX_NAME: usize = 63;

/// The rows of the result as they are found. Each has whether the group is certain, then the bounds
/// of each of the query's columns, or its one value.
pub struct Bounds {
    roles: Vec<Role>,
    /// The query's columns, with the order of those that have bounds.
    columns: Vec<(Type, Option<Order>)>,
    types: Vec<Type>,
    rows: Rows,
    buffer: RowBuffer,
}

impl Bounds {
    fn new(analysis: &Analysis) -> Self {
        let targets = analysis.expanded.root().targets();
        let (mut roles, mut columns, mut types) = (Vec::new(), Vec::new(), vec![Type::BOOL]);
        for (target, &ty) in targets.iter().zip(&analysis.types) {
            let role = Role::of(target.node);
            let order = (role != Role::Group).then(|| {
                Order::of(ty).unwrap_or_else(|| {
                    Error::unsupported(format!(
                        "column \"{}\" has no least or greatest value",
                        target.column.name
                    ))
                    .detail(format!("Values of type {} cannot be sorted.", ty.name()))
                    .hint("Cast the column, or use cqa_possible() to list its values.")
                    .raise()
                })
            });
            types.extend(std::iter::repeat_n(ty, width(role)));
            roles.push(role);
            columns.push((ty, order));
        }
        Self { roles, columns, rows: Rows::new(&types), types, buffer: RowBuffer::default() }
    }

    /// The role of each of the query's columns, the hidden ones too.
    pub fn roles(&self) -> &[Role] {
        &self.roles
    }

    /// Adds a group. Each column comes with values that it has in repairs that return the group: among
    /// them the least, the greatest, and NULL if there is one.
    pub fn push(&mut self, columns: &[Vec<Value>], certain: bool) {
        self.buffer.set([certain.into()]);
        for ((values, &role), (ty, order)) in columns.iter().zip(&self.roles).zip(&self.columns) {
            let Some(order) = order else {
                self.buffer.push(values[0]);
                continue;
            };
            let mut given: Vec<Value> = values.iter().copied().filter(|value| !value.is_null()).collect();
            if role == Role::Total && !given.is_empty() && (given.len() < values.len() || !certain) {
                given.push(Value::parse(Type::of(ty.base()), "0"));
            }
            for end in [Ordering::Less, Ordering::Greater] {
                let further =
                    |best, value| if order.compare(value, best) == Some(end) { value } else { best };
                self.buffer.push(given.iter().copied().reduce(further).unwrap_or(Value::NULL));
            }
        }
        self.rows.push(self.buffer.row());
    }

    /// Where the values for one of the query's columns start.
    fn position(&self, column: usize) -> usize {
        1 + self.roles[..column].iter().copied().map(width).sum::<usize>()
    }
}

fn width(role: Role) -> usize {
    if role == Role::Group { 1 } else { 2 }
}

/// Refuses a query that does not return one row for each group.
fn require_groups(query: Query) {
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
                .hint("Pass the query that has the aggregate itself, not a view, subquery or set operation around it.")
                .raise()
        }
        () if !query.is_grouped() => Error::argument("the query has no aggregate")
            .hint("Use cqa_classify() for the possible answers of such a query, and which are certain.")
            .raise(),
        () if targets.iter().any(varies_within_group) => refuse("a subquery on constrained tables beside the aggregates"),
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
    /// The columns of `ranges`.
    pub fn range_columns(&self) -> Vec<Column> {
        let root = self.analysis.expanded.root();
        require_groups(root);
        let mut columns = Vec::new();
        for (target, Column { name, ty }) in root.targets().iter().zip(self.columns()) {
            let suffixes: &[&str] =
                if Role::of(target.node) == Role::Group { &[""] } else { &["_min", "_max"] };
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
        if !root.has_aggregates() && root.targets().iter().all(|target| Role::of(target.node) == Role::Group)
        {
            self.answers(arguments, Wanted::Classified, &mut |row, certain| {
                emit(buffer.set(row.values().chain([certain.into()])));
            });
            return;
        }
        let (page, bounds) = (analysis.paging.page(arguments), find(analysis, arguments));
        watch::enter_phase("output");
        let both_bounds = |key: &SortKey| {
            let start = bounds.position(key.column);
            (start..start + width(bounds.roles[key.column]))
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
                emit(buffer.set(row.slice(shown.clone()).values().chain([row.get(0)])));
            },
        );
    }
}

fn find(analysis: &Analysis, arguments: &[Value]) -> Bounds {
    let (mut job, forced) =
        (Job::new(analysis, arguments, Form::Rows, Wanted::Classified), settings::strategy());
    let (mut bounds, is_constrained) = (Bounds::new(analysis), !analysis.scope.constraints.is_empty());
    let outcome = match forced {
        Forced::Auto | Forced::Hypergraph if is_constrained => aggregate::ranges::find(&mut job, &mut bounds),
        Forced::Rewrite => Err(Obstacle::new("an aggregate")),
        _ => Err(Obstacle::new("the setting cqa.strategy")),
    };
    let Err(obstacle) = outcome else { return bounds };
    if is_constrained {
        refuse_if_forced(forced, &obstacle);
    }
    enumerate(&mut job, &obstacle)
}

/// What the repairs so far have given for one column with bounds, by group.
struct Seen {
    ends: [Firsts; 2],
    nulls: hashbrown::HashSet<u32>,
}

/// Runs the query on each repair.
fn enumerate(job: &mut Job, obstacle: &Obstacle) -> Bounds {
    let (root, mut bounds) = (job.analysis.expanded.root(), Bounds::new(job.analysis));
    let targets = root.targets();
    let identifies =
        |&column: &usize| targets[column].grouped || bounds.roles.get(column) == Some(&Role::Group);
    let mut identity: Vec<(usize, Type)> =
        (0..targets.len()).filter(identifies).map(|column| (column, targets[column].column.ty)).collect();
    identity.extend(Variant::marks_sets(root).then_some((targets.len(), Type::INT4)));
    let mut groups = RowSet::by_equality(&identity.iter().map(|&(_, ty)| ty).collect::<Vec<_>>());
    let seen = |&(ty, ref order): &(Type, Option<Order>)| {
        let ascending = || order.as_ref().and_then(|_| Order::of(ty));
        let ends = [ascending()?, ascending()?.reversed()].map(|order| Firsts::new(order, ty));
        Some(Seen { ends, nulls: hashbrown::HashSet::new() })
    };
    let mut columns: Vec<Option<Seen>> = bounds.columns.iter().map(seen).collect();
    // For each group, the number of repairs before the first that lacks it.
    let (mut streaks, mut buffer) = (Vec::<u64>::new(), RowBuffer::default());
    let (mut repairs, mut done) = (Repairs::new(job, Variant::Grouped, obstacle), 0);
    while repairs.next(job, |row, _| {
        let (group, new) = groups.intern(buffer.set(identity.iter().map(|&(column, _)| row.get(column))));
        streaks.extend(new.then_some(0));
        streaks[group as usize] += u64::from(streaks[group as usize] == done);
        for (seen, value) in
            columns.iter_mut().zip(row.values()).filter_map(|(seen, value)| Some((seen.as_mut()?, value)))
        {
            seen.ends.iter_mut().for_each(|end| end.offer(group as usize, value));
            seen.nulls.extend(value.is_null().then_some(group));
        }
        ControlFlow::Continue(())
    }) {
        done += 1;
    }
    let mut scratch = Context::default();
    for (group, &streak) in (0..).zip(&streaks) {
        watch::check();
        scratch.scratch(|| {
            let key = groups.get(group, &mut buffer);
            let values = |(column, seen): (usize, &Option<Seen>)| match seen {
                None => vec![key.get(identity.partition_point(|&(other, _)| other < column))],
                Some(Seen { ends, nulls }) => {
                    let null = nulls.contains(&group).then_some(Value::NULL);
                    ends.iter().map(|end| end.get(group as usize)).chain(null).collect()
                }
            };
            bounds.push(&columns.iter().enumerate().map(values).collect::<Vec<_>>(), streak == done);
        });
    }
    bounds
}
