//! Expressions that are evaluated on values in hand, many times over, and comparisons of such values.

use std::cell::{OnceCell, RefCell};
use std::cmp::Ordering;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::store::Stores;
use crate::pg::base::memory::{self, Context};
use crate::pg::datum::rows::Rows;
use crate::pg::tree::{self, tag};
use crate::pg::{RowBuffer, Sql, Type, Value};

/// An expression over the parameters of a query, and over some inputs.
pub struct Scalar {
    evaluation: Evaluation,
    arguments: Vec<Value>,
}

enum Evaluation {
    Compiled {
        _context: Context,
        state: *mut pg_sys::ExprState,
        inputs: *mut pg_sys::ExprContext,
    },
    /// It has a subquery, so it takes a statement. Without inputs, that is run only once.
    Statement {
        sql: Sql,
        ty: Type,
        once: OnceCell<Rows>,
    },
}

impl Scalar {
    /// The text of `sql` is an expression, in which `alias.c1`, `alias.c2`, … are the `inputs`.
    pub fn new(mut sql: Sql, arguments: &[Value], (alias, inputs): (&str, &[Type])) -> Self {
        let given = sql.parameters.len();
        let input = |(number, ty): (usize, &Type)| {
            format!("${}{} AS c{number}", given + number, ty.collation_suffix())
        };
        let list: Vec<String> = (1..).zip(inputs).map(input).collect();
        sql.text = format!("SELECT {} FROM (SELECT {}) {alias}", sql.text, list.join(", "));
        sql.parameters.extend(inputs);
        let tree = sql.analyse(Stores::NONE);
        let node = tree.root().targets()[0].node;
        if !node.queries().is_empty() {
            let evaluation = Evaluation::Statement { ty: node.ty(), sql, once: OnceCell::new() };
            return Self { evaluation, arguments: arguments.to_vec() };
        }
        let context = Context::default();
        // SAFETY: all is made in the new context, and each column becomes the parameter that it stands for.
        let (state, inputs) = context.run(|| unsafe {
            let expression = tree::rewrite(node.raw, 0, &mut |node, _| {
                let column = (tag(node) == Some(NodeTag::T_Var)).then(|| &*node.cast::<pg_sys::Var>())?;
                let parameter = &mut *tree::make::<pg_sys::Param>(NodeTag::T_Param);
                (parameter.paramkind, parameter.paramid) =
                    (pg_sys::ParamKind::PARAM_EXTERN, given as i32 + i32::from(column.varattno));
                (parameter.paramtype, parameter.paramtypmod, parameter.paramcollid) =
                    (column.vartype, column.vartypmod, column.varcollid);
                Some(std::ptr::from_mut(parameter).cast())
            });
            let (inputs, list) =
                (pg_sys::CreateStandaloneExprContext(), pg_sys::makeParamList(sql.parameters.len() as i32));
            for (entry, ty) in
                (*list).params.as_mut_slice(sql.parameters.len()).iter_mut().zip(&sql.parameters)
            {
                (entry.ptype, entry.pflags) = (ty.oid, 0);
            }
            (*inputs).ecxt_param_list_info = list;
            (
                pg_sys::ExecInitExpr(pg_sys::expression_planner(tree::copy(expression).cast()), null_mut()),
                inputs,
            )
        });
        Self {
            evaluation: Evaluation::Compiled { _context: context, state, inputs },
            arguments: arguments.to_vec(),
        }
    }

    /// Its value for these inputs, in the current memory context.
    pub fn evaluate(&self, inputs: impl Iterator<Item = Value>) -> Value {
        let values = self.arguments.iter().copied().chain(inputs);
        match &self.evaluation {
            // SAFETY: the list has an entry of the right type for each value.
            &Evaluation::Compiled { state, inputs, .. } => unsafe {
                let list = &mut *(*inputs).ecxt_param_list_info;
                for (entry, value) in list.params.as_mut_slice(list.numParams as usize).iter_mut().zip(values)
                {
                    (entry.value, entry.isnull) = (value.datum, value.null);
                }
                let (evaluate, mut null) =
                    ((*state).evalfunc.expect("a compiled expression has an evaluator"), false);
                let datum = pg_sys::ffi::pg_guard_ffi_boundary(|| evaluate(state, inputs, &mut null));
                Value { datum, null }
            },
            Evaluation::Statement { sql, ty, once } => {
                let values: Vec<Value> = values.collect();
                let run = || {
                    let mut result = Rows::new(&[*ty]);
                    sql.run(&values, Stores::NONE, |row| _ = result.push(row));
                    result
                };
                let first = |rows: &Rows| rows.get(0, &mut RowBuffer::default()).get(0);
                if values.len() == self.arguments.len() {
                    first(once.get_or_init(run))
                } else {
                    first(&run())
                }
            }
        }
    }
}

/// The order of one type's values.
pub struct Order {
    _context: Context,
    support: *mut pg_sys::SortSupportData,
}

impl Order {
    /// The order in which `operator`, a `<` or a `>`, holds of a value and a later one.
    pub fn new(operator: Oid, collation: Oid) -> Self {
        let context = Context::default();
        // SAFETY: the state lives in the context that it names.
        let support = context.run(|| unsafe {
            let support = memory::zeroed::<pg_sys::SortSupportData>();
            ((*support).ssup_cxt, (*support).ssup_collation) = (pg_sys::CurrentMemoryContext, collation);
            pg_sys::PrepareSortSupportFromOrderingOp(operator, support);
            support
        });
        Self { _context: context, support }
    }

    /// The type's own order, if it has one.
    pub fn of(ty: Type) -> Option<Self> {
        let has_collation = ty.collation != Oid::INVALID || !ty.is_collatable();
        Some(Self::new(ty.ordering().filter(|_| has_collation)?, ty.collation))
    }

    /// The opposite order.
    pub fn reversed(self) -> Self {
        // SAFETY: the state is ours.
        unsafe { (*self.support).ssup_reverse ^= true };
        self
    }

    /// Which value comes first, unless one is NULL.
    #[inline]
    pub fn compare(&self, left: Value, right: Value) -> Option<Ordering> {
        if left.null || right.null {
            return None;
        }
        // SAFETY: the values are of the operator's type.
        unsafe {
            let compare = (*self.support).comparator.expect("a prepared order has a comparator");
            let order =
                pg_sys::ffi::pg_guard_ffi_boundary(|| compare(left.datum, right.datum, self.support)).cmp(&0);
            Some(if (*self.support).ssup_reverse { order.reverse() } else { order })
        }
    }
}

/// For each of some numbers, the value that comes first in an order among those that were offered.
pub struct Firsts {
    /// The order.
    pub order: Order,
    codec: crate::pg::datum::rows::Codec,
    values: Vec<Vec<u8>>,
    buffer: RefCell<RowBuffer>,
}

impl Firsts {
    /// None so far, of type `ty`.
    pub fn new(order: Order, ty: Type) -> Self {
        Self {
            order,
            codec: crate::pg::datum::rows::Codec::new(&[ty]),
            values: Vec::new(),
            buffer: RefCell::default(),
        }
    }

    /// The first value for a number, or NULL, in the current memory context.
    pub fn get(&self, number: usize) -> Value {
        let bytes = self.values.get(number).filter(|bytes| !bytes.is_empty());
        bytes.map_or(Value::NULL, |bytes| self.codec.read(bytes, &mut self.buffer.borrow_mut()).get(0))
    }

    /// Keeps a copy of `value` if it comes first. NULL never does.
    pub fn offer(&mut self, number: usize, value: Value) {
        if !value.null && self.order.compare(self.get(number), value).is_none_or(Ordering::is_gt) {
            self.values.resize(self.values.len().max(number + 1), Vec::new());
            self.values[number].clear();
            self.codec.write(self.buffer.get_mut().set([value]), &mut self.values[number]);
        }
    }
}
