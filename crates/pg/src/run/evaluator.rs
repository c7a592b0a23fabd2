//! Expressions that are evaluated on values in hand, many times over.

use std::cell::OnceCell;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CoercionContext};

use crate::datum::store::Stores;
use crate::datum::tag::Tag;
use crate::tree::node::slots::{self, NodeMaker, Slot};
use crate::tree::node::{Node, Query};
use crate::tree::{self, as_node};
use crate::{Context, OwnedValue, Row, Sql, Type, Value};

/// A compiled expression without a subquery.
pub struct Evaluator {
    state: *mut pg_sys::ExprState,
    frame: *mut pg_sys::ExprContext,
    inputs: Vec<Tag>,
    result: Tag,
    _context: Context,
}

/// Without a plan, the executor would look for a column or a subquery's result where there is none.
///
/// # Safety
/// `expression` is an analysed expression.
unsafe fn needs_only_parameters(expression: *mut pg_sys::Node) -> bool {
    use pg_sys::NodeTag::{T_Aggref, T_GroupingFunc, T_Param, T_SubLink, T_Var, T_WindowFunc};
    let mut is_closed = true;
    // SAFETY: the caller's promise.
    unsafe {
        tree::walk(expression, |node, _| {
            is_closed &= match tree::tag(node) {
                Some(T_Var | T_SubLink | T_Aggref | T_WindowFunc | T_GroupingFunc) => false,
                Some(T_Param) => tree::as_parameter(node).is_some(),
                _ => true,
            };
            is_closed
        });
    }
    is_closed
}

impl Evaluator {
    /// # Safety
    /// The expression is in `context`, and its parameters have these `types`.
    unsafe fn compile(context: Context, expression: *mut pg_sys::Node, types: &[Type]) -> Self {
        // SAFETY: the caller's promise.
        assert!(unsafe { needs_only_parameters(expression) }, "the expression needs no query around it");
        // SAFETY: the caller's promise. The list has an entry for each parameter.
        let (result, state, frame) = context.run(|| unsafe {
            let (frame, list) =
                (pg_sys::CreateStandaloneExprContext(), pg_sys::makeParamList(types.len() as _));
            for (entry, ty) in (*list).params.as_mut_slice(types.len()).iter_mut().zip(types) {
                (entry.ptype, entry.pflags) = (ty.oid, 0);
            }
            (*frame).ecxt_param_list_info = list;
            let result = Tag::of(Node::new(expression).ty());
            (result, pg_sys::ExecInitExpr(pg_sys::expression_planner(expression.cast()), null_mut()), frame)
        });
        Self { state, frame, inputs: types.iter().copied().map(Tag::of).collect(), result, _context: context }
    }

    /// For `node`, which has no slots but the `inputs`.
    pub fn over_slots(node: Node, inputs: &[(Slot, Type)]) -> Self {
        let (context, mut parameters) = (Context::default(), inputs.to_vec());
        let expression = context.run(|| slots::number_slots(node, &mut parameters));
        assert_eq!(parameters.len(), inputs.len());
        // SAFETY: the server checks each parameter's type against the list.
        unsafe { Self::compile(context, expression, &Vec::from_iter(inputs.iter().map(|input| input.1))) }
    }

    /// For `node`, which has no columns but the `inputs`: each is a range table entry, an attribute and its type.
    pub fn over_columns(node: Node, inputs: &[(usize, i16, Type)]) -> Self {
        let context = Context::default();
        // SAFETY: the copy is made in the new context, and each column becomes a parameter of its type.
        unsafe {
            let mut parameter = |part: *mut pg_sys::Node, _| {
                let column = as_node::<pg_sys::Var>(part)?;
                let is_it = |input: &(usize, i16, Type)| {
                    (input.0, input.1) == (column.varno as usize, column.varattno)
                };
                let at = inputs.iter().position(is_it).expect("each column is an input");
                Some(tree::parameter(at + 1, Node::new(part).ty()))
            };
            let expression = context.run(|| tree::copy(tree::rewrite(node.raw, 0, &mut parameter)));
            Self::compile(context, expression, &Vec::from_iter(inputs.iter().map(|input| input.2)))
        }
    }

    /// For the `RANGE` frame of a window function of `level`: whether a key of type `ty` is on the frame's side of
    /// its start, or else of its end, for a current row with a second key. Neither may be NULL.
    pub fn in_range(call: Node, level: Query, ty: Type, is_start: bool) -> Self {
        let (nodes, inputs) = (Context::default(), [(Slot(0), ty), (Slot(1), ty)]);
        // SAFETY: the parser has found the function for the key's type and the offset. The flags are the executor's.
        let test = nodes.run(|| unsafe {
            let (clause, maker) = (&*level.window_clause(call), NodeMaker(&nodes));
            let (function, offset) = match is_start {
                true => (clause.startInRangeFunc, clause.startOffset),
                false => (clause.endInRangeFunc, clause.endOffset),
            };
            let preceding = if is_start {
                pg_sys::FRAMEOPTION_START_OFFSET_PRECEDING
            } else {
                pg_sys::FRAMEOPTION_END_OFFSET_PRECEDING
            };
            let subtracts = (clause.frameOptions as u32 & preceding != 0) == clause.inRangeAsc;
            let is_at_most = is_start != clause.inRangeAsc;
            let [key, base] = inputs.map(|(slot, ty)| maker.slot(slot, ty).raw);
            let arguments = [key, base, offset, maker.boolean(subtracts).raw, maker.boolean(is_at_most).raw];
            let (mut declared, mut count) = (std::ptr::null_mut(), 0);
            pg_sys::get_func_signature(function, &mut declared, &mut count);
            assert!(pg_sys::IsBinaryCoercible(ty.oid, *declared), "the key is the frame's");
            let test = tree::call(function, pg_sys::BOOLOID, &arguments);
            (*test).inputcollid = clause.inRangeColl;
            test
        });
        // SAFETY: that is a part of a live tree.
        Self::over_slots(unsafe { Node::new(test) }, &inputs)
    }

    #[inline]
    pub fn evaluate(&self, inputs: Row) -> OwnedValue {
        assert_eq!(inputs.len(), self.inputs.len());
        // SAFETY: the list has an entry of the right type for each value, and the result is of the expression's.
        unsafe {
            let entries = (*(*self.frame).ecxt_param_list_info).params.as_mut_slice(inputs.len());
            for ((entry, value), &tag) in entries.iter_mut().zip(inputs).zip(&self.inputs) {
                (entry.value, entry.isnull) = value.nullable(tag);
            }
            let (evaluate, mut null) = ((*self.state).evalfunc.expect("it is compiled"), false);
            let datum = pg_sys::ffi::pg_guard_ffi_boundary(|| evaluate(self.state, self.frame, &mut null));
            Value::copied(self.result, datum, null)
        }
    }
}

pub struct Cast(Option<Evaluator>);

impl Cast {
    /// The explicit cast from `from` to `to`, if there is one. Where an assignment cast exists it is used, so
    /// that a string which is too long is an error and is not cut.
    pub fn find(from: Type, to: Type) -> Option<Self> {
        Self::assignment(from, to).or_else(|| Self::new(from, to, CoercionContext::COERCION_EXPLICIT))
    }

    /// The cast that storing a value of type `from` in a column of type `to` would make.
    pub fn assignment(from: Type, to: Type) -> Option<Self> {
        Self::new(from, to, CoercionContext::COERCION_ASSIGNMENT)
    }

    fn new(from: Type, to: Type, strength: CoercionContext::Type) -> Option<Self> {
        if from.oid == to.oid && (to.modifier == -1 || to.modifier == from.modifier) {
            return Some(Self(None));
        }
        let context = (from.oid != pg_sys::RECORDOID).then(Context::default)?;
        let (form, state) = (pg_sys::CoercionForm::COERCE_IMPLICIT_CAST, null_mut());
        // SAFETY: the expression is made in the new context, over one parameter.
        unsafe {
            let cast = context.run(|| {
                let input = tree::parameter(1, from);
                let cast = pg_sys::coerce_to_target_type(
                    state,
                    input,
                    from.oid,
                    to.oid,
                    to.modifier,
                    strength,
                    form,
                    -1,
                );
                pg_sys::assign_expr_collations(state, cast);
                cast
            });
            (!cast.is_null()).then(|| Self(Some(Evaluator::compile(context, cast, &[from]))))
        }
    }

    pub fn is_identity(&self) -> bool {
        self.0.is_none()
    }

    pub fn apply<'a>(&self, value: &Value<'a>) -> Value<'a> {
        self.0.as_ref().map_or_else(|| value.clone(), |cast| cast.evaluate(std::slice::from_ref(value)))
    }
}

/// An expression over the parameters of a query, and over some inputs.
pub struct Scalar {
    arguments: Vec<OwnedValue>,
    /// With a subquery it takes a statement. Without inputs, that is run only once.
    evaluation: Result<Evaluator, (Sql, OnceCell<OwnedValue>)>,
}

impl Scalar {
    /// The text of `sql` is an expression, in which `alias.c1`, `alias.c2`, … are the `inputs`.
    pub fn new(mut sql: Sql, arguments: Row, (alias, inputs): (&str, &[Type])) -> Self {
        let (given, arguments) = (sql.parameters.len(), arguments.iter().map(Value::owned).collect());
        let input = |(number, ty): (usize, &Type)| {
            format!("${}{} AS c{number}", given + number, ty.collation_suffix())
        };
        let list: Vec<String> = (1..).zip(inputs).map(input).collect();
        sql.text = format!("SELECT {} FROM (SELECT {}) {alias}", sql.text, list.join(", "));
        sql.parameters.extend(inputs);
        let (tree, context) = (sql.analyse(Stores::NONE), Context::default());
        let node = tree.root().targets()[0].node;
        if !node.queries().is_empty() {
            return Self { arguments, evaluation: Err((sql, OnceCell::new())) };
        }
        // SAFETY: the copy is made in the new context, and each column becomes the parameter that it stands for.
        unsafe {
            let mut parameter = |node: *mut pg_sys::Node, _| {
                let column = as_node::<pg_sys::Var>(node)?;
                Some(tree::parameter(given + column.varattno as usize, Node::new(node).ty()))
            };
            let expression = context.run(|| tree::copy(tree::rewrite(node.raw, 0, &mut parameter)));
            Self { arguments, evaluation: Ok(Evaluator::compile(context, expression, &sql.parameters)) }
        }
    }

    pub fn evaluate<'a>(&self, inputs: impl Iterator<Item = Value<'a>>) -> OwnedValue {
        let values: Vec<Value> =
            self.arguments.iter().map(|value| value.clone() as Value).chain(inputs).collect();
        let run = |sql: &Sql| {
            let mut result = None;
            sql.run(&values, Stores::NONE, |row| _ = result.get_or_insert_with(|| row[0].owned()));
            result.expect("a scalar has a value")
        };
        match &self.evaluation {
            Ok(compiled) => compiled.evaluate(&values),
            Err((sql, once)) if values.len() == self.arguments.len() => once.get_or_init(|| run(sql)).clone(),
            Err((sql, _)) => run(sql),
        }
    }
}
