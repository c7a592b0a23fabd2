//! Evaluating expressions. A *guard* is what holds wherever the query would evaluate one.

use super::{Executor, Flow, Stop, finished, obstacle};
use crate::pg::OwnedValue;
use crate::pg::base::watch;
use crate::strategy::circuit::plan::{ExprForm, SlotExpr, SubqueryPlan, SubqueryResult, SubqueryUse};
use crate::strategy::circuit::rows::SlotRows;
use crate::strategy::circuit::terms::{
    Arithmetic, Bucket, Comparator, Condition, Guarding, Operation, Term, Test,
};

impl Executor {
    pub(super) fn terms(&mut self, exprs: &[SlotExpr], guard: Condition) -> Flow<Vec<Term>> {
        exprs.iter().map(|expr| self.value(expr, guard)).collect()
    }

    /// The expression as one function, where all that it reads is known.
    #[inline]
    fn whole(&mut self, expr: &SlotExpr, guard: Condition) -> Option<OwnedValue> {
        let may_run = guard == Condition::TRUE || self.circuit.guarding == Guarding::Quick;
        let whole = expr.whole.as_ref().filter(|whole| may_run || whole.is_constant)?;
        self.inputs.clear();
        self.inputs
            .extend(whole.inputs.iter().map_while(|input| self.slots[input.0.index()].known().cloned()));
        let value = (self.inputs.len() == whole.inputs.len()).then(|| whole.get().apply(&self.inputs));
        self.inputs.clear();
        value
    }

    #[inline]
    pub(super) fn value(&mut self, expr: &SlotExpr, guard: Condition) -> Flow<Term> {
        match expr.form {
            ExprForm::Slot(slot) => Ok(self.get(slot).clone()),
            _ => self
                .whole(expr, guard)
                .map_or_else(|| self.open_value(expr, guard), |value| Ok(Term::Known(value))),
        }
    }

    fn open_value(&mut self, expr: &SlotExpr, guard: Condition) -> Flow<Term> {
        watch::check_depth();
        let (mut arms, mut untaken) = (Vec::new(), guard);
        match &expr.form {
            _ if guard == Condition::FALSE => {}
            ExprForm::Call(operation, arguments) => {
                let (operation, arguments) = (operation.get(), self.terms(arguments, guard)?);
                if operation.shape == Arithmetic::Divide {
                    self.require_divisor(operation, &arguments, guard);
                }
                return Ok(self.circuit.call(operation, arguments, guard));
            }
            ExprForm::Subquery(subquery) if !matches!(subquery.usage, SubqueryUse::Exists) => {
                let SubqueryResult::Value(term, fails) = self.subquery(subquery)? else {
                    unreachable!("it has a value")
                };
                self.require_not(fails, guard);
                return Ok(term);
            }
            ExprForm::Case(cases) => {
                for (test, result) in cases {
                    let passes =
                        test.as_ref().map_or(Ok(Condition::TRUE), |test| self.holds(test, true, untaken))?;
                    let taken = self.circuit.and(untaken, passes);
                    if taken != Condition::FALSE {
                        arms.push((passes, self.value(result, taken)?));
                    }
                    untaken = self.circuit.and(untaken, !passes);
                    if untaken == Condition::FALSE {
                        // Where the guard holds, this arm or an earlier one is taken.
                        arms.last_mut().into_iter().for_each(|last| last.0 = Condition::TRUE);
                        break;
                    }
                }
            }
            ExprForm::NullIf(parts) => {
                let is_equal = self.holds(&parts[0], true, guard)?;
                arms.push((!is_equal, self.value(&parts[1], guard)?));
            }
            ExprForm::Extreme(comparator, beats, parts) => {
                // Of equal values it takes the first, where `min` and `max` take the last.
                let arms = self.terms(parts, guard)?.into_iter().rev().map(|term| (Condition::TRUE, term));
                return Ok(self.circuit.extreme(comparator, *beats, arms.collect()));
            }
            ExprForm::Coalesce(parts) => {
                for part in parts {
                    let term = self.value(part, untaken)?;
                    let is_null = self.circuit.is_null(&term);
                    untaken = self.circuit.and(untaken, is_null);
                    arms.push((
                        if untaken == Condition::FALSE { Condition::TRUE } else { !is_null },
                        self.circuit.given(&term, !is_null),
                    ));
                    if untaken == Condition::FALSE {
                        break;
                    }
                }
            }
            _ => {
                let is_true = self.holds(expr, true, guard)?;
                let is_false = if is_true == Condition::TRUE {
                    Condition::FALSE
                } else {
                    self.holds(expr, false, guard)?
                };
                let is_false = if is_false == !is_true { Condition::TRUE } else { is_false };
                arms = vec![(is_true, Term::Known(true.into())), (is_false, Term::Known(false.into()))];
            }
        }
        Ok(self.circuit.first(arms, expr.storage))
    }

    fn require_not(&mut self, fails: Condition, guard: Condition) {
        if fails != Condition::FALSE {
            let fails = self.circuit.and(guard, fails);
            self.failures.extend((fails != Condition::FALSE).then_some(fails));
        }
    }

    fn require_divisor(&mut self, division: &Operation, arguments: &[Term], guard: Condition) {
        let (storage, divisor) = (division.inputs[1], &arguments[1]);
        let bounds = self.circuit.bounds(divisor, storage);
        if bounds.low <= 0.0
            && bounds.high >= 0.0
            && let Some(comparator) = Comparator::of(storage)
        {
            let is_zero =
                self.circuit.compare(&comparator, Test::Equal, [divisor, &Term::Known(storage.whole(0))]);
            let is_null = self.circuit.is_null(&arguments[0]);
            let fails = self.circuit.and(is_zero, !is_null);
            self.require_not(fails, guard);
        }
    }

    /// The condition that a `boolean` has the value `wanted`, and so is not NULL.
    #[inline]
    pub(super) fn holds(&mut self, expr: &SlotExpr, wanted: bool, guard: Condition) -> Flow<Condition> {
        match self.whole(expr, guard) {
            Some(value) => Ok(self.circuit.is(&Term::Known(value), wanted)),
            None => self.open_holds(expr, wanted, guard),
        }
    }

    fn open_holds(&mut self, expr: &SlotExpr, wanted: bool, guard: Condition) -> Flow<Condition> {
        Ok(match &expr.form {
            ExprForm::Logic(is_and, parts) => {
                watch::check_depth();
                // As in SQL, a part that settles the result spares those after it.
                let (needs_all, mut unsettled, mut guard) = (*is_and == wanted, Condition::TRUE, guard);
                for part in parts {
                    let goes_on = self.holds(part, wanted, guard)?.negated_if(!needs_all);
                    unsettled = self.circuit.and(unsettled, goes_on);
                    guard = self.circuit.and(guard, goes_on);
                    if guard == Condition::FALSE {
                        return Ok(Condition::constant(!needs_all));
                    }
                }
                unsettled.negated_if(!needs_all)
            }
            ExprForm::Not(inner) => self.holds(inner, !wanted, guard)?,
            ExprForm::IsNotFalse(inner) => self.holds(inner, false, guard)?.negated_if(wanted),
            ExprForm::NullTest(inner, is_null) => {
                let term = self.value(inner, guard)?;
                self.circuit.is_null(&term).negated_if(*is_null != wanted)
            }
            ExprForm::Compare(comparator, test, sides) => {
                let sides = [self.value(&sides[0], guard)?, self.value(&sides[1], guard)?];
                self.circuit.compare(
                    comparator,
                    if wanted { *test } else { test.negated() },
                    sides.each_ref(),
                )
            }
            ExprForm::Subquery(subquery) if matches!(subquery.usage, SubqueryUse::Exists) => {
                let SubqueryResult::Exists(exists) = self.subquery(subquery)? else {
                    unreachable!("it is a test")
                };
                exists.negated_if(!wanted)
            }
            _ => {
                let term = self.value(expr, guard)?;
                self.circuit.is(&term, wanted)
            }
        })
    }

    #[inline]
    fn subquery(&mut self, subquery: &SubqueryPlan) -> Flow<SubqueryResult> {
        if let (true, Some(only)) = (subquery.free.is_empty(), subquery.results.borrow().1.first()) {
            return Ok(only.clone());
        }
        let key =
            self.buffer.set(subquery.free.iter().map_while(|slot| self.slots[slot.index()].known().cloned()));
        let are_known = key.len() == subquery.free.len();
        if are_known {
            let (keys, results) = &mut *subquery.results.borrow_mut();
            if let (known, false) = keys.intern(key) {
                return Ok(results[known as usize].clone());
            }
        }
        let result = self.run_subquery(subquery)?;
        subquery.results.borrow_mut().1.extend(are_known.then(|| result.clone()));
        Ok(result)
    }

    fn run_subquery(&mut self, SubqueryPlan { operator, usage, .. }: &SubqueryPlan) -> Flow<SubqueryResult> {
        let (slot, storage) = match usage {
            SubqueryUse::Exists => {
                let mut rows = Vec::new();
                finished(self.run(operator, &mut |_, condition| {
                    rows.push(condition);
                    if condition == Condition::TRUE { Err(Stop::Enough) } else { Ok(()) }
                }))?;
                return Ok(SubqueryResult::Exists(self.circuit.any(rows.into_iter().rev())));
            }
            SubqueryUse::Scalar(slot, storage) => (*slot, *storage),
            SubqueryUse::Array(slot, function) => (*slot, function.inputs[0]),
        };
        let mut rows = SlotRows::new([storage]);
        self.run(operator, &mut |this, condition| Ok(_ = rows.push(condition, [this.get(slot)])))?;
        let terms = (0..rows.count() as u32).map(|position| rows.row(position)[0].clone());
        let (term, fails) = match usage {
            SubqueryUse::Array(..) if self.is_unsorted => {
                return obstacle("ARRAY of rows whose order differs between repairs");
            }
            SubqueryUse::Array(_, function) => {
                let bucket = Bucket {
                    function: function.clone(),
                    conditions: rows.conditions.clone(),
                    cells: terms.collect(),
                    frames: None,
                    rereads_frames: false,
                };
                (self.circuit.bucket(bucket).swap_remove(0), Condition::FALSE)
            }
            _ => {
                let mut fails = Condition::FALSE;
                if rows.count() > 1 {
                    let (count, by) = (
                        self.circuit.count(rows.conditions.iter().copied()),
                        self.circuit.summaries.count.clone(),
                    );
                    fails = self.circuit.compare(&by, Test::Greater, [&count, &Term::Known(1i64.into())]);
                }
                (self.circuit.first(rows.conditions.iter().copied().zip(terms), storage), fails)
            }
        };
        Ok(SubqueryResult::Value(term.kept(), fails))
    }
}
