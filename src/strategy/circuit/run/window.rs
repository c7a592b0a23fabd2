//! Window functions, `LIMIT`, `OFFSET` and `DISTINCT ON`, partition by partition.

use super::{Emit, Executor, Flow, Stop, each, finished, obstacle};
use crate::pg::Test;
use crate::strategy::circuit::plan::{
    AggregatePlan, Operator, Partitioning, SlotExpr, TopPlan, WindowMethod, WindowPlan, WindowShortcut,
};
use crate::strategy::circuit::rows::{Counted, SlotRows};
use crate::strategy::circuit::terms::{Condition, RankedRows, Term, Ties};

impl Partitioning {
    fn ranking(&self, rows: &SlotRows, members: &[Counted], ties: Ties) -> RankedRows {
        let keys = self.width..self.width + self.order.len();
        let cells = members.iter().flat_map(|member| &rows.row(member.0)[keys.clone()]).cloned().collect();
        RankedRows {
            order: self.order.clone(),
            ties,
            conditions: members.iter().map(|member| member.1).collect(),
            cells,
        }
    }
}

impl Executor {
    fn partitions(
        &mut self,
        plan: &Partitioning,
        rows: &SlotRows,
        mut visit: impl FnMut(&mut Self, &[Counted]) -> Flow,
    ) -> Flow {
        let classes = self.classes(rows, &Vec::from_iter(0..plan.width))?;
        each(
            0..classes.len(),
            |class| if classes[class].is_empty() { Ok(()) } else { visit(self, &classes[class]) },
        )
    }

    pub(super) fn window(
        &mut self,
        input: &Operator,
        WindowPlan { slot, rows: plan, method }: &WindowPlan,
        emit: Emit,
    ) -> Flow {
        let function =
            if let WindowMethod::Function(function, _) = method { Some(&**function) } else { None };
        let storages = plan
            .carried
            .iter()
            .map(|column| column.1)
            .chain(function.into_iter().flat_map(AggregatePlan::cells));
        let (mut rows, mut cells) = (SlotRows::new(storages), Vec::new());
        self.run(input, &mut |this, condition| {
            cells.clear();
            function.map_or(Ok(()), |function| this.aggregate_cells(function, condition, &mut cells))?;
            rows.push(condition, plan.carried.iter().map(|column| this.get(column.0)).chain(&cells));
            Ok(())
        })?;
        if self.is_unsorted && plan.order.is_empty() && function.is_none_or(|function| function.follows_order)
        {
            return obstacle("a window over rows whose order differs between repairs");
        }
        self.partitions(plan, &rows, |this, members| {
            let results = match method {
                WindowMethod::Rank(ties) | WindowMethod::Formula(ties, ..) => {
                    this.circuit.ranks(plan.ranking(&rows, members, *ties), f64::INFINITY)
                }
                WindowMethod::Function(function, shortcut) => {
                    this.over(function, *shortcut, plan, &rows, members)
                }
            };
            let mut size = None;
            each(results.into_iter(), |(member, mut term)| {
                if let WindowMethod::Formula(_, slots, formula) = method {
                    let size =
                        size.get_or_insert_with(|| this.circuit.count(members.iter().map(|member| member.1)));
                    this.fill(*slots, &[term, size.clone()]);
                    term = this.value(formula, members[member].1)?;
                }
                this.restore(&plan.carried, rows.row(members[member].0));
                this.slots[slot.index()] = term;
                emit(this, members[member].1)
            })
        })
    }

    /// A function's result for each of the `members` of one partition, by their positions.
    fn over(
        &mut self,
        function: &AggregatePlan,
        shortcut: WindowShortcut,
        plan: &Partitioning,
        rows: &SlotRows,
        members: &[Counted],
    ) -> Vec<(usize, Term)> {
        let first = plan.carried.len();
        if shortcut == WindowShortcut::Whole
            && let Some(term) = self.summarise(function, rows, first, members)
        {
            return members.iter().map(|member| self.circuit.given(&term, member.1)).enumerate().collect();
        }
        let ranking = plan.ranking(rows, members, Ties::Split);
        let is_sorted = ranking.cells.iter().all(|term| term.known().is_some());
        if is_sorted && shortcut == WindowShortcut::DenseRank {
            return self.circuit.dense_ranks(&RankedRows { ties: Ties::Share, ..ranking });
        }
        let order = if is_sorted { ranking.sorted() } else { Vec::from_iter(0..members.len()) };
        let sorted: Vec<Counted> = order.iter().map(|&member| members[member]).collect();
        order.into_iter().zip(self.apply(function, rows, first, &sorted, is_sorted)).collect()
    }

    fn count(&mut self, count: Option<&SlotExpr>) -> Flow<Option<i64>> {
        let Some(count) = count else { return Ok(None) };
        match self.value(count, Condition::TRUE)?.known().map(|value| value.int8()) {
            Some(count @ (None | Some(0..))) => Ok(count),
            _ => obstacle("a LIMIT or OFFSET that is negative or differs between repairs"),
        }
    }

    pub(super) fn top(&mut self, input: &Operator, top: &TopPlan, emit: Emit) -> Flow {
        let (plan, offset) = (&top.rows, self.count(top.offset.as_ref())?.unwrap_or(0));
        let limit = if top.is_distinct_on { Some(1) } else { self.count(top.limit.as_ref())? };
        let (last, is_cut) = (limit.map(|limit| limit.saturating_add(offset)), limit.is_some() || offset > 0);
        if limit == Some(0) {
            return Ok(());
        }
        let (mut rows, mut sure) = (SlotRows::new(plan.carried.iter().map(|column| column.1)), 0);
        finished(self.run(input, &mut |this, condition| {
            rows.push(condition, plan.carried.iter().map(|column| this.get(column.0)));
            sure += i64::from(condition == Condition::TRUE && plan.order.is_empty() && !top.is_distinct_on);
            if Some(sure) == last { Err(Stop::Enough) } else { Ok(()) }
        }))?;
        if self.is_unsorted && plan.order.is_empty() && is_cut {
            return obstacle("a LIMIT on rows whose order differs between repairs");
        }
        let (by, beyond) =
            (self.circuit.summaries.count.clone(), last.map_or(f64::INFINITY, |last| last as f64));
        self.partitions(plan, &rows, |this, members| {
            let ranking = plan.ranking(&rows, members, if top.with_ties { Ties::Share } else { Ties::Split });
            let is_sorted = ranking.cells.iter().all(|term| term.known().is_some());
            this.is_unsorted |= !is_sorted && limit != Some(1);
            let places = match () {
                () if is_cut => this.circuit.ranks(ranking, beyond),
                () if is_sorted => ranking.sorted().into_iter().map(|member| (member, Term::NULL)).collect(),
                () => (0..members.len()).map(|member| (member, Term::NULL)).collect(),
            };
            // Ties are kept at the end of the page, but split at its start.
            let mut numbers = hashbrown::HashMap::new();
            if top.with_ties && offset > 0 {
                numbers.extend(this.circuit.ranks(plan.ranking(&rows, members, Ties::Split), f64::INFINITY));
            }
            each(places.into_iter(), |(member, place)| {
                let (position, mut condition) = members[member];
                let ends = [
                    (Test::AtMost, &place, last),
                    (
                        Test::Greater,
                        numbers.get(&member).unwrap_or(&place),
                        Some(offset).filter(|&offset| offset > 0),
                    ),
                ];
                for (test, term, end) in ends {
                    let passes = end.map_or(Condition::TRUE, |end| {
                        this.circuit.compare(&by, test, [term, &Term::Known(end.into())])
                    });
                    condition = this.circuit.and(condition, passes);
                }
                this.restore(&plan.carried, rows.row(position));
                this.pass(condition, emit)
            })
        })
    }
}
