//! Queries that only pass on the columns of one subquery, as `SELECT * FROM (…) q`, a `WITH` or a view do.

use pgrx::pg_sys::{self, SortGroupClause, TargetEntry};

use super::{EntryKind, FromKind, Node, NodeKind, Query};
use crate::base::list;
use crate::tree::{Tree, copy};

impl<'a> Query<'a> {
    /// Its one subquery, the position there of each entry of its select list, and its `WHERE`, if it does no more
    /// than filter, sort and page some columns of that.
    pub fn wrapped(self) -> Option<(Self, Vec<usize>, Option<Node<'a>>)> {
        let FromKind::List(items, filter) = self.from().kind() else { return None };
        let [only] = items[..] else { return None };
        let FromKind::Entry(number) = only.kind() else { return None };
        let EntryKind::Subquery(inner) = self.entry(number).kind() else { return None };
        let position = |target: &super::Target| match target.node.kind() {
            NodeKind::Column(0, entry, attribute @ 1..) if entry == number => Some(attribute as usize - 1),
            _ => None,
        };
        let positions = self.targets().iter().map(position).collect::<Option<_>>()?;
        (!self.is_grouped() && !self.is_distinct()).then_some((inner, positions, filter))
    }

    /// Whether it only picks columns of a grouping, which can then take its place.
    fn is_wrapper(self) -> bool {
        self.wrapped().is_some_and(|(inner, positions, filter)| {
            let keeps_rows = !inner.is_distinct()
                || (0..inner.columns().len())
                    .all(|column| positions[..self.columns().len()].contains(&column));
            let is_plain = filter.is_none()
                && !self.get().hasSubLinks
                && self.entries().iter().all(|entry| !entry.is_barrier());
            let can_stand = inner.limit().or(inner.offset()).is_none()
                && !inner.returns_sets()
                && !inner.is_distinct_on();
            is_plain && keeps_rows && can_stand && (inner.is_grouped() || inner.is_wrapper())
        })
    }
}

impl Tree {
    /// Puts a query with aggregates in the place of those that only pick, sort and page its columns.
    pub fn unwrap_grouping(&mut self) {
        let has_with = |query: Query| !query.get().cteList.is_null();
        let is_candidate =
            |root: Query| !root.is_grouped() && root.levels().into_iter().any(Query::is_grouped);
        if !is_candidate(self.root()) {
            return;
        }
        let mut tree = self.clone();
        if tree.root().levels().into_iter().any(has_with) && !tree.inline_with() || !tree.root().is_wrapper()
        {
            return;
        }
        while let Some((inner, positions, _)) = tree.root().wrapped() {
            let (outer, inner) = (tree.query, inner.raw);
            // SAFETY: both levels are ours, and the inner one uses nothing of the outer one.
            tree.query = tree.context.run(|| unsafe { promote(&*outer, &mut *inner, &positions) });
        }
        *self = tree;
    }
}

/// Gives `inner` the select list, the order and the page of `outer`, whose entries are those at `positions`.
///
/// # Safety
/// Both are levels of one tree, and the `positions` are in the inner one's select list.
unsafe fn promote(
    outer: &pg_sys::Query,
    inner: &mut pg_sys::Query,
    positions: &[usize],
) -> *mut pg_sys::Query {
    // SAFETY: these are lists of those nodes, and each clause keeps the entry that it refers to.
    unsafe {
        let mut old = list::pointers::<TargetEntry>(inner.targetList);
        let mut next_reference = old.iter().map(|&entry| (*entry).ressortgroupref).max().unwrap_or(0);
        let (mut new, order) = (Vec::new(), list::pointers::<SortGroupClause>(outer.sortClause));
        let references: Vec<u32> = order.iter().map(|&key| (*key).tleSortGroupRef).collect();
        for (shown, &position) in list::pointers::<TargetEntry>(outer.targetList).into_iter().zip(positions) {
            let entry = copy(old[position]);
            (*old[position]).ressortgroupref = 0;
            ((*entry).resname, (*entry).resjunk) = ((*shown).resname, (*shown).resjunk);
            for (&key, _) in order.iter().zip(&references).filter(|key| *key.1 == (*shown).ressortgroupref) {
                if (*entry).ressortgroupref == 0 {
                    next_reference += 1;
                    (*entry).ressortgroupref = next_reference;
                }
                (*key).tleSortGroupRef = (*entry).ressortgroupref;
            }
            new.push(entry);
        }
        for entry in old.into_iter().filter(|&entry| (*entry).ressortgroupref != 0) {
            (*entry).resjunk = true;
            new.push(entry);
        }
        (1..).zip(&new).for_each(|(number, &entry)| (*entry).resno = number);
        inner.targetList = list::of(new);
        inner.sortClause = if order.is_empty() { inner.sortClause } else { outer.sortClause };
        (inner.limitCount, inner.limitOffset, inner.limitOption) =
            (outer.limitCount, outer.limitOffset, outer.limitOption);
        inner.canSetTag = true;
        inner
    }
}
