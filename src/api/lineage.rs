//! The functions through which our own statements build lineage. Formulas travel as `bigint`s.

use std::cell::RefCell;

use crate::engine::Run;
use crate::pg::{Call, Oid, Row, RowBuffer, Type, Value};
use crate::repair::Formula;

crate::sql_functions! {
    cqa_lineage_row => row,
    cqa_lineage_and => |call| combine(call, |run, parts| run.lineage.and(parts)),
    cqa_lineage_or => |call| combine(call, |run, parts| run.lineage.or(parts)),
    cqa_lineage_not => |call| Run::with_current(|run| value(!formula(run, call.argument(0)))),
    cqa_lineage_cases => cases,
    cqa_lineage_copies => copies,
    cqa_lineage_index => index,
    cqa_lineage_find => find,
    cqa_lineage_spelled => spelled,
    cqa_lineage_kept => kept,
}

fn value(formula: Formula) -> Value {
    i64::from(formula.bits()).into()
}

fn formula(run: &Run, value: Value) -> Formula {
    value.int8().map_or(Formula::TRUE, |number| run.formula(number))
}

/// A row that an outer join padded has no address, and asks for nothing.
fn row(call: &Call) -> Value {
    let address = call.argument(0).oid().zip(call.argument(1).tid());
    Run::with_current(|run| value(address.map_or(Formula::TRUE, |(table, tid)| run.row(table, tid))))
}

fn combine(call: &Call, operator: impl FnOnce(&mut Run, &[Formula]) -> Formula) -> Value {
    Run::with_current(|run| {
        let part = |index| formula(run, call.argument(index));
        value(match call.count() {
            2 => {
                let parts = [part(0), part(1)];
                operator(run, &parts)
            }
            count => {
                let parts: Vec<Formula> = (0..count).map(part).collect();
                operator(run, &parts)
            }
        })
    })
}

/// For each of one or two exclusive formulas, and then for neither, unless it is false: the formula
/// times four, plus its position.
fn cases(call: &Call) -> Value {
    call.each_of(|| {
        Run::with_current(|run| {
            let mut cases = [Formula::FALSE; 3];
            (0..call.count()).for_each(|index| cases[index] = formula(run, call.argument(index)));
            cases[call.count()] = !run.lineage.or(&cases[..call.count()]);
            std::array::from_fn(|case| {
                (cases[case] != Formula::FALSE).then(|| i64::from(cases[case].bits()) << 2 | case as i64)
            })
        })
    })
}

fn copies(call: &Call) -> Value {
    Run::with_current(|run| {
        let [left, right] = [0, 1].map(|side| {
            call.argument(side)
                .elements()
                .into_iter()
                .flatten()
                .map(|part| formula(run, part))
                .collect::<Vec<_>>()
        });
        Value::array(Type::INT8, run.copies(&left, &right, call.argument(2).is_true()).into_iter().map(value))
    })
}

/// Hands `body` the arguments from `first` on, and their types.
fn with_key<T>(call: &Call, first: usize, body: impl FnOnce(&mut Run, (Row, &[Oid])) -> T) -> T {
    thread_local! {
        static KEY: RefCell<RowBuffer> = RefCell::default();
    }
    let mut key = KEY.take();
    let row = key.set((first..call.count()).map(|index| call.argument(index)));
    let result = Run::with_current(|run| body(run, (row, &call.base_types()[first..])));
    KEY.set(key);
    result
}

/// The step of the aggregate `_cqa_index(identical, formula, key…)`, whose state is an index's number.
fn index(call: &Call) -> Value {
    with_key(call, 3, |run, key| {
        let number =
            call.argument(0).int8().unwrap_or_else(|| run.new_index(key.1, call.argument(1).is_true()));
        run.index_add(number, key, formula(run, call.argument(2)));
        number.into()
    })
}

/// An aggregate of no rows gives no index.
fn find(call: &Call) -> Value {
    with_key(call, 1, |run, key| {
        value(call.argument(0).int8().map_or(Formula::FALSE, |number| run.index_find(number, key)))
    })
}

fn spelled(call: &Call) -> Value {
    Run::with_current(|run| run.misspelled |= !call.argument(0).is_true());
    true.into()
}

/// True, or NULL for a row that the repair drops.
fn kept(call: &Call) -> Value {
    let address = call.argument(0).oid().zip(call.argument(1).tid());
    Run::with_current(|run| address.is_some_and(|(table, tid)| run.keeps(table, tid))).then_some(true).into()
}
