//! Whether a row is the winner of its group, for a cluster that is one key.
//!
//! The one repair keeps the row that comes first: by rank, then as `exec/one_repair.rs` breaks ties. A row has lost as
//! soon as a better one is met, and no group is held in memory, however large it is.

use std::cell::OnceCell;
use std::cmp::Ordering;
use std::ops::{ControlFlow, Range};
use std::rc::Rc;

use super::search::{GroupSearch, Searcher};
use crate::conflicts::cost;
use crate::conflicts::direct::{DirectRead, Reader};
use crate::pg::datum::keys::Keys;
use crate::pg::datum::rows::Rows;
use crate::pg::datum::sort::{Direction, Order};
use crate::pg::heap::row::StoredRow;
use crate::pg::{OwnedValue, Type};
use crate::query::rule::RuleTerm;
use crate::query::shape::{Dependency, Shape};
use crate::scope::{Place, Ranking, Scope};

/// The best row of a group is remembered once so many have been read. The statement may meet them all.
const LARGE_GROUP: usize = 16;

/// How the rows of a key's groups are found and compared.
pub(super) struct Contest {
    /// Its terms are the left side, and then the criteria.
    pub search: Rc<GroupSearch>,
    constraint: usize,
    left: Vec<Type>,
    is_primary: bool,
    /// The rank, and then the primary key.
    criteria: Vec<(Type, Direction)>,
    /// All columns that the caller may read, whose bytes decide last.
    contents: (Rc<DirectRead>, Vec<Type>),
}

impl Contest {
    pub fn of(scope: &Scope, cluster: usize) -> Option<Rc<Self>> {
        let cluster = &scope.clusters[cluster];
        let [constraint] = cluster.constraints[..] else { return None };
        let bound = &scope.constraints[constraint];
        let Shape::Dependency(key @ Dependency { right: None, .. }) = &bound.form.shape else { return None };
        let read = &bound.reads[0];
        let (mut terms, left): (Vec<RuleTerm>, Vec<Type>) = key.left.iter().cloned().unzip();
        let mut criteria = Vec::new();
        match &cluster.rankings[..] {
            // All rows of a group are in as many violations.
            [] | [Ranking::Majority(_)] => {}
            [Ranking::By(keys, ranks)] => {
                let [rank] = &ranks[..] else { return None };
                if rank.runner.is_some()
                    || (rank.read.relation.oid, rank.read.reader) != (read.relation.oid, read.reader)
                {
                    return None;
                }
                terms.extend(
                    rank.terms.iter().zip(keys).map(|(stored, &(ty, _))| stored.term.clone().cast(ty)),
                );
                criteria.extend(keys);
            }
            _ => return None,
        }
        for column in read.deciding_key() {
            terms.push(RuleTerm::column((0, column.name)));
            criteria.push((column.ty, Direction::LOWEST_FIRST));
        }
        if criteria.iter().any(|&(ty, _)| Order::of(ty).is_none()) {
            return None;
        }
        let names = read.readable_columns();
        let types = names.iter().map(|name| read.relation.require_column(name).1.ty).collect();
        let columns: Vec<RuleTerm> = names.into_iter().map(|name| RuleTerm::column((0, name))).collect();
        Some(Rc::new(Self {
            search: GroupSearch::new(scope, read, key, &terms)?,
            contents: (DirectRead::of(scope, read, &columns)?, types),
            is_primary: key.primary,
            constraint,
            left,
            criteria,
        }))
    }
}

/// A row, with what it is compared by.
struct Contestant {
    place: Place,
    criteria: Vec<OwnedValue>,
    bytes: OnceCell<Vec<u8>>,
}

/// The best row that has been seen of a large group.
struct Leader {
    contestant: Contestant,
    has_met_all: bool,
}

/// Compares rows. What only a conflict or a tie needs is made when the first is met.
struct Comparer {
    contest: Rc<Contest>,
    orders: OnceCell<Vec<Order>>,
    contents: OnceCell<(Reader, Rows)>,
}

impl Comparer {
    fn contestant(&self, scope: &Scope, reader: &Reader, row: &StoredRow) -> Contestant {
        let first = self.contest.left.len();
        let terms: Range<usize> = first..first + self.contest.criteria.len();
        Contestant {
            place: scope.place(row.table, row.tid).expect("the key binds the row"),
            criteria: reader.values(row, terms),
            bytes: OnceCell::new(),
        }
    }

    fn bytes<'c>(&self, scope: &Scope, contestant: &'c Contestant) -> &'c [u8] {
        let (read, types) = &self.contest.contents;
        contestant.bytes.get_or_init(|| {
            let (reader, codec) = self.contents.get_or_init(|| (read.start(), Rows::new(types)));
            let row = reader.fetch(scope.table_of(contestant.place), contestant.place.position());
            let mut bytes = Vec::new();
            codec.encode(&reader.values(&row.expect("the snapshot has the row"), 0..types.len()), &mut bytes);
            bytes
        })
    }

    fn beats(&self, scope: &Scope, one: &Contestant, other: &Contestant) -> bool {
        let criteria = &self.contest.criteria;
        let orders =
            self.orders.get_or_init(|| criteria.iter().filter_map(|&(ty, _)| Order::of(ty)).collect());
        let by_criterion =
            |at: usize| criteria[at].1.compare(&orders[at], &one.criteria[at], &other.criteria[at]);
        let order =
            (0..criteria.len()).map(by_criterion).find(|order| order.is_ne()).unwrap_or(Ordering::Equal);
        order
            .then_with(|| self.bytes(scope, one).cmp(self.bytes(scope, other)))
            .then(one.place.cmp(&other.place))
            .is_lt()
    }
}

/// A `Contest` for one statement. It keeps nothing open.
pub(super) struct Judge {
    searcher: Searcher,
    comparer: Comparer,
    /// The left sides of the large groups, which number the `leaders`.
    groups: Option<Keys>,
    leaders: Vec<Leader>,
}

impl Judge {
    pub fn new(scope: &Scope, contest: Rc<Contest>) -> Self {
        Self {
            searcher: scope.constraints[contest.constraint].evaluate(|| contest.search.start()),
            comparer: Comparer { contest, orders: OnceCell::new(), contents: OnceCell::new() },
            groups: None,
            leaders: Vec::new(),
        }
    }

    /// Whether the repair keeps a row, and what it cost to find that out.
    pub fn is_kept(&mut self, scope: &Scope, place: Place) -> (bool, f64) {
        let contest = self.comparer.contest.clone();
        let table = scope.table_of(place);
        let (is_kept, rows) = scope.constraints[contest.constraint].evaluate(|| self.judge(scope, place));
        (is_kept, contest.search.cost_from(table) + cost::PASSED_ROW * rows as f64)
    }

    /// The same, with the number of rows that are to be paid for.
    fn judge(&mut self, scope: &Scope, place: Place) -> (bool, usize) {
        let Self { searcher, comparer, groups, leaders } = self;
        let Some(member) = searcher.member(scope.table_of(place), place.position()) else { return (true, 0) };
        if searcher.is_keyless(&member) {
            return (!comparer.contest.is_primary, 0);
        }
        let known =
            groups.as_mut().and_then(|groups| groups.find(&member.left)).map(|number| number as usize);
        // The rank of a row that is in no conflict is never evaluated.
        let mut best = None;
        if let Some(Leader { contestant: leader, has_met_all }) = known.map(|number| &leaders[number]) {
            if *has_met_all {
                return (leader.place == place, 0);
            }
            let own = best.insert(comparer.contestant(scope, &searcher.reader, &member.row));
            if leader.place != place && comparer.beats(scope, leader, own) {
                return (false, 0);
            }
        }
        // A group that is searched again is read to its end, so that this is the last time.
        let stops_early = known.is_none();
        let mut has_met_all = true;
        let mut rivals = 0;
        let rows = searcher.others(&member, |reader, row| {
            rivals += 1;
            let best = best.get_or_insert_with(|| comparer.contestant(scope, reader, &member.row));
            let rival = comparer.contestant(scope, reader, &row);
            if comparer.beats(scope, &rival, best) {
                *best = rival;
                has_met_all = !stops_early;
            }
            if has_met_all { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        let Some(contestant) = best else { return (true, rows) };
        let is_kept = contestant.place == place;
        let leader = Leader { contestant, has_met_all };
        match known {
            Some(number) => leaders[number] = leader,
            None if rivals >= LARGE_GROUP => {
                groups.get_or_insert_with(|| Keys::by_equality(&comparer.contest.left)).intern(&member.left);
                leaders.push(leader);
            }
            None => {}
        }
        // A large group is read twice at most, and a scan would pay far more for its rows.
        (is_kept, if rivals >= LARGE_GROUP { rows - rivals } else { rows })
    }
}
