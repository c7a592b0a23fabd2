//! The functions through which our own statements build lineage. Formulas travel as `bigint`s.

use std::cell::RefCell;

use crate::exec::ExecContext;
use crate::pg::{Call, Oid, OwnedValue, Row, RowBuffer, Type, Value};
use crate::repair::Formula;

crate::sql_functions! {
    cqa_lineage_row => row,
    cqa_lineage_and => |call| combine(call, |context, parts| context.lineage.and(parts)),
    cqa_lineage_or => |call| combine(call, |context, parts| context.lineage.or(parts)),
    cqa_lineage_not => |call| ExecContext::with_current(|context| value(!formula(context, call.argument(0)))),
    cqa_lineage_cases => cases,
    cqa_lineage_copies => copies,
    cqa_lineage_index => index,
    cqa_lineage_find => find,
    cqa_lineage_spelled => spelled,
    cqa_lineage_kept => kept,
}

fn value(formula: Formula) -> OwnedValue {
    i64::from(formula.bits()).into()
}

fn formula(context: &ExecContext, value: Value) -> Formula {
    value.int8().map_or(Formula::TRUE, |number| context.formula(number))
}

/// A row that an outer join padded has no address, and asks for nothing.
fn row(call: &Call) -> OwnedValue {
    let address = call.argument(0).oid().zip(call.argument(1).tid());
    ExecContext::with_current(|context| {
        value(address.map_or(Formula::TRUE, |(table, tid)| context.row(table, tid)))
    })
}

fn combine(call: &Call, operator: impl FnOnce(&mut ExecContext, &[Formula]) -> Formula) -> OwnedValue {
    ExecContext::with_current(|context| {
        context.require_formulas(call.base_types());
        let part = |index| formula(context, call.argument(index));
        value(match call.count() {
            2 => {
                let parts = [part(0), part(1)];
                operator(context, &parts)
            }
            count => {
                let parts: Vec<Formula> = (0..count).map(part).collect();
                operator(context, &parts)
            }
        })
    })
}

/// For each of one or two exclusive formulas, and then for neither, unless it is false: the formula
/// times four, plus its position.
fn cases(call: &Call) -> OwnedValue {
    call.each_of(|| {
        ExecContext::with_current(|context| {
            let mut cases = [Formula::FALSE; 3];
            (0..call.count()).for_each(|index| cases[index] = formula(context, call.argument(index)));
            cases[call.count()] = !context.lineage.or(&cases[..call.count()]);
            std::array::from_fn(|case| {
                (cases[case] != Formula::FALSE).then(|| i64::from(cases[case].bits()) << 2 | case as i64)
            })
        })
    })
}

fn copies(call: &Call) -> OwnedValue {
    ExecContext::with_current(|context| {
        let [left, right] = [0, 1].map(|side| {
            call.argument(side).elements().into_iter().map(|part| formula(context, part)).collect::<Vec<_>>()
        });
        Value::array(
            Type::INT8,
            context.copies(&left, &right, call.argument(2).is_true()).into_iter().map(value),
        )
    })
}

/// Hands `body` the arguments from `first` on, and their types.
fn with_key<T>(call: &Call, first: usize, body: impl FnOnce(&mut ExecContext, (Row, &[Oid])) -> T) -> T {
    thread_local! {
        static KEY: RefCell<RowBuffer> = RefCell::default();
    }
    let mut key = KEY.take();
    let row = key.set((first..call.count()).map(|index| call.argument(index)));
    let result = ExecContext::with_current(|context| body(context, (row, &call.base_types()[first..])));
    KEY.set(key);
    result
}

/// The step of the aggregate `_cqa_index(identical, formula, key…)`, whose state is an index's number.
fn index(call: &Call) -> OwnedValue {
    with_key(call, 3, |context, key| {
        let number =
            call.argument(0).int8().unwrap_or_else(|| context.new_index(key.1, call.argument(1).is_true()));
        context.index_add(number, key, formula(context, call.argument(2)));
        number.into()
    })
}

/// An aggregate of no rows gives no index.
fn find(call: &Call) -> OwnedValue {
    with_key(call, 1, |context, key| {
        value(call.argument(0).int8().map_or(Formula::FALSE, |number| context.index_find(number, key)))
    })
}

fn spelled(call: &Call) -> OwnedValue {
    ExecContext::with_current(|context| context.has_merged_spellings |= !call.argument(0).is_true());
    true.into()
}

/// True, or NULL for a row that the repair drops.
fn kept(call: &Call) -> OwnedValue {
    let address = call.argument(0).oid().zip(call.argument(1).tid());
    ExecContext::with_current(|context| address.is_some_and(|(table, tid)| context.keeps(table, tid)))
        .then_some(true)
        .into()
}
