//! Window functions, `LIMIT`, `OFFSET` and `DISTINCT ON`, partition by partition.

use std::rc::Rc;

use cqa_core::circuit::window::{Arguments, Framed, Function, Layout};

use super::{Emit, Executor, Flow, Stop, each, finished, obstacle};
use crate::pg::Storage;
use crate::repair::Lists;
use crate::strategy::circuit::plan::{
    AggregatePlan, FramePlan, Operator, Partitioning, SlotExpr, TopPlan, WindowMethod, WindowPlan,
};
use crate::strategy::circuit::rows::{Counted, SlotRows};
use crate::strategy::circuit::terms::{Arms, Circuit, Condition, RankedRows, Server, Term, Test, Ties};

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

/// Puts together the results of a row whose partition differs between repairs, so that it stays one row.
struct Results {
    /// For each row, the partitions that it is in and that are still to come.
    missing: Vec<u32>,
    earlier: hashbrown::HashMap<u32, Arms>,
}

impl Results {
    fn new(rows: usize, partitions: &Lists<Counted>) -> Self {
        let mut missing = vec![0; rows];
        partitions.iter().flatten().for_each(|member| missing[member.0 as usize] += 1);
        Self { missing, earlier: hashbrown::HashMap::new() }
    }

    /// Takes a row's result in one partition, and after the last returns the whole.
    #[inline]
    fn take(
        &mut self,
        circuit: &mut Circuit,
        row: u32,
        condition: Condition,
        term: Term,
        storage: Storage,
    ) -> Option<Term> {
        self.missing[row as usize] -= 1;
        if self.missing[row as usize] > 0 {
            self.earlier.entry(row).or_default().push((condition, term));
            return None;
        }
        Some(match self.earlier.remove(&row) {
            Some(arms) => circuit.first(arms.into_iter().chain([(Condition::TRUE, term)]), storage),
            None => term,
        })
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
        WindowPlan { slot, result, rows: plan, method }: &WindowPlan,
        emit: Emit,
    ) -> Flow {
        let function = match method {
            WindowMethod::Whole(call) => Some(&**call),
            WindowMethod::Framed(framed) => Some(&framed.call),
            WindowMethod::Rank(_) | WindowMethod::Formula(..) => None,
        };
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
        // Without an order of its own, a window takes the rows as they come.
        if self.is_unsorted && plan.order.is_empty() && !matches!(method, WindowMethod::Whole(_)) {
            return obstacle("a window over rows whose order differs between repairs");
        }
        let partitions = self.classes(&rows, &Vec::from_iter(0..plan.width))?;
        let mut results = Results::new(rows.count(), &partitions);
        each(0..partitions.len(), |partition| {
            let members = &partitions[partition];
            if members.is_empty() {
                return Ok(());
            }
            let terms = match method {
                WindowMethod::Rank(ties) | WindowMethod::Formula(ties, ..) => {
                    self.circuit.ranks(plan.ranking(&rows, members, *ties), f64::INFINITY)
                }
                WindowMethod::Whole(call) => {
                    let term = self.aggregate(call, &rows, plan.carried.len(), members)?;
                    members.iter().map(|member| self.circuit.given(&term, member.1)).enumerate().collect()
                }
                WindowMethod::Framed(framed) => self.over(framed, plan, &rows, members),
            };
            let mut size = None;
            each(terms.into_iter(), |(member, mut term)| {
                if let WindowMethod::Formula(_, slots, formula) = method {
                    let size =
                        size.get_or_insert_with(|| self.circuit.count(members.iter().map(|member| member.1)));
                    self.fill(*slots, &[term, size.clone()]);
                    term = self.value(formula, members[member].1)?;
                }
                let (position, condition) = members[member];
                let Some(term) = results.take(&mut self.circuit, position, condition, term, *result) else {
                    return Ok(());
                };
                self.restore(&plan.carried, rows.row(position));
                self.slots[slot.index()] = term;
                emit(self, rows.conditions[position as usize])
            })
        })
    }

    /// A function's result for each of the `members` of one partition, by their positions.
    fn over(
        &mut self,
        function: &FramePlan,
        plan: &Partitioning,
        rows: &SlotRows,
        members: &[Counted],
    ) -> Vec<(usize, Term)> {
        let (call, first) = (&function.call, plan.carried.len());
        let ranking = plan.ranking(rows, members, Ties::Share);
        if function.is_dense_rank && Term::are_known(&ranking.cells) {
            return self.circuit.dense_ranks(&ranking);
        }
        let layout = Rc::new(Layout::new(&mut self.circuit, ranking));
        let framed = function.frame.clone().and_then(|frame| Framed::new(layout.clone(), frame)).map(Rc::new);
        let positions = || layout.origins.iter().map(|&member| members[member].0);
        let own = function.function.as_ref().zip(framed.as_ref()).and_then(|(function, framed)| {
            let arguments = self.arguments(call, positions().map(|position| &rows.row(position)[first..]));
            let is_sum = matches!(function, Function::Sum | Function::Mean | Function::Spread(_));
            let is_finite = |value| self.circuit.is_finite(value, arguments.ty);
            (!is_sum || arguments.values.iter().all(is_finite)).then_some(())?;
            self.circuit.window(framed, function, &arguments, call.result)
        });
        let results = own.unwrap_or_else(|| {
            let inputs = Self::inputs(call, rows, first, positions());
            self.circuit.host_window(
                &layout,
                framed.as_deref(),
                call.function(),
                inputs,
                function.rereads_frames,
            )
        });
        layout.gather(&mut self.circuit, results, call.result)
    }

    /// From the `cells` of a call in each row. A row that fails its filter has NULL.
    fn arguments<'r>(
        &mut self,
        call: &AggregatePlan,
        cells: impl Iterator<Item = &'r [Term]>,
    ) -> Arguments<Server> {
        let ty =
            call.arguments.first().map_or(self.circuit.summaries.truth.storage, |argument| argument.storage);
        let mut arguments = Arguments { values: Vec::new(), ty, defaults: Vec::new() };
        for cells in cells {
            let own = &cells[usize::from(call.filter.is_some())..][..call.arguments.len()];
            let mut value = own.first().cloned().unwrap_or(Term::Known(true.into()));
            if call.filter.is_some() {
                let passes = !self.circuit.is_null(&cells[0]);
                value = self.circuit.first([(passes, value)], ty);
            }
            arguments.values.push(value);
            arguments.defaults.extend(own.get(1).cloned());
        }
        arguments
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
