//! Expressions, ready to be evaluated whole on known values, or part by part on open ones.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use super::compile::{Compiler, Operator};
use super::rel::{Slots, Subquery};
use crate::pg::base::watch;
use crate::pg::datum::keys::Keys;
use crate::pg::run::evaluator::Evaluator;
use crate::pg::schema::lookup;
use crate::pg::tree::node::slots::Slot;
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::{Kind, Storage, Test, Type, Value};
use crate::query::algebra::Obstacle;
use crate::query::algebra::measure::built_in_name;
use crate::query::lower::comparison;
use crate::strategy::circuit::terms::{
    self, Arithmetic, BucketFunction, Comparator, Condition, Operation, Rounding, Term, test_of,
};

/// A node over some slots, which is compiled when it is first needed.
pub struct LazyOperation<'a> {
    node: Node<'a>,
    shape: Arithmetic,
    pub inputs: Vec<(Slot, Type)>,
    /// Whether it is a literal, which cannot fail.
    pub is_constant: bool,
    compiled: OnceCell<Rc<Operation>>,
}

impl LazyOperation<'_> {
    #[inline]
    pub fn get(&self) -> &Rc<Operation> {
        self.compiled.get_or_init(|| {
            let function = Evaluator::over_slots(self.node, &self.inputs);
            let inputs = self.inputs.iter().map(|input| Storage::of(input.1)).collect();
            Operation::new(self.shape, inputs, Storage::of(self.node.ty()), move |values| {
                function.evaluate(values)
            })
        })
    }
}

pub struct SlotExpr<'a> {
    pub storage: Storage,
    /// All of it as one function, unless it has a subquery.
    pub whole: Option<LazyOperation<'a>>,
    pub form: ExprForm<'a>,
}

/// What an expression is, as far as bounds can follow it.
pub enum ExprForm<'a> {
    Slot(Slot),
    Subquery(Rc<SubqueryPlan<'a>>),
    /// `AND` if true, else `OR`.
    Logic(bool, Vec<SlotExpr<'a>>),
    Not(Box<SlotExpr<'a>>),
    IsNotFalse(Box<SlotExpr<'a>>),
    /// `IS NULL` if true, else `IS NOT NULL`.
    NullTest(Box<SlotExpr<'a>>, bool),
    Compare(Rc<Comparator>, terms::Test, Box<[SlotExpr<'a>; 2]>),
    /// Each result with its test; the last has none.
    Case(Vec<(Option<SlotExpr<'a>>, SlotExpr<'a>)>),
    Coalesce(Vec<SlotExpr<'a>>),
    /// `NULLIF`: its test, and its value where that does not hold.
    NullIf(Box<[SlotExpr<'a>; 2]>),
    /// `LEAST` for `Less`, or `GREATEST`.
    Extreme(Rc<Comparator>, terms::Test, Vec<SlotExpr<'a>>),
    Call(LazyOperation<'a>, Vec<SlotExpr<'a>>),
}

#[derive(Clone)]
pub enum SubqueryResult {
    Exists(Condition),
    /// A value, and when the subquery has too many rows for one.
    Value(Term, Condition),
}

/// What is made of a subquery's rows.
pub enum SubqueryUse {
    Exists,
    Scalar(Slot, Storage),
    Array(Slot, Rc<BucketFunction>),
}

/// A subquery, with what it gave for each row of known values of the slots that it uses.
pub struct SubqueryPlan<'a> {
    pub operator: Operator<'a>,
    pub usage: SubqueryUse,
    pub free: Vec<Slot>,
    pub results: RefCell<(Keys, Vec<SubqueryResult>)>,
}

/// Whether it is a constant, perhaps cast to another number.
fn is_literal(node: Node) -> bool {
    match node.kind() {
        NodeKind::Constant => true,
        _ => shape_of(node)
            .is_some_and(|(shape, arguments)| shape == Arithmetic::Convert && is_literal(arguments[0])),
    }
}

fn is_number(ty: Type) -> bool {
    ty.is_integer() || matches!(ty.kind(), Kind::Numeric | Kind::Float4 | Kind::Float8)
}

/// What a call of one of the server's functions on numbers does, and its arguments that may vary.
fn shape_of(node: Node) -> Option<(Arithmetic, Vec<Node>)> {
    let (name, mut arguments) = match node.kind() {
        NodeKind::Operator(operator, operands, _) => {
            (lookup::built_in_operator(operator)?, operands.to_vec())
        }
        NodeKind::Prefix(operator, operand) => (lookup::built_in_operator(operator)?, vec![operand]),
        NodeKind::Function(function, arguments) => (built_in_name(function)?, arguments),
        _ => return None,
    };
    (is_number(node.ty()) && arguments.iter().all(|argument| is_number(argument.ty()))).then_some(())?;
    let from = arguments.first()?.ty();
    let second = || Some(arguments[1]).filter(|places| places.ty().kind() == Kind::Int4)?.constant()?.int4();
    let to_places =
        |places: i32, rounding| (-15..=15).contains(&places).then_some(Arithmetic::Round(places, rounding));
    let shape = match (&*name, arguments.len()) {
        ("+", 2) => return Some((Arithmetic::Add, arguments)),
        ("-", 2) => return Some((Arithmetic::Subtract, arguments)),
        ("*", 2) => return Some((Arithmetic::Multiply, arguments)),
        ("/", 2) => return Some((Arithmetic::Divide, arguments)),
        ("-", 1) => Arithmetic::Negate,
        ("abs" | "@", 1) => Arithmetic::Absolute,
        ("int2" | "int4" | "int8", 1) if !from.is_integer() => Arithmetic::Round(0, Rounding::Nearest),
        ("int2" | "int4" | "int8" | "numeric" | "float4" | "float8", 1) => Arithmetic::Convert,
        // The scale is in the low eleven bits of the modifier, with a sign.
        ("numeric", 2) => to_places(
            (((second().filter(|&modifier| modifier >= 4)? - 4) & 0x7FF) ^ 1024) - 1024,
            Rounding::Nearest,
        )?,
        ("round", 1) => Arithmetic::Round(0, Rounding::Nearest),
        ("round", 2) => to_places(second()?, Rounding::Nearest)?,
        ("trunc", 1) => Arithmetic::Round(0, Rounding::TowardZero),
        ("trunc", 2) => to_places(second()?, Rounding::TowardZero)?,
        ("floor", 1) => Arithmetic::Round(0, Rounding::Down),
        ("ceil" | "ceiling", 1) => Arithmetic::Round(0, Rounding::Up),
        _ => return None,
    };
    arguments.truncate(1);
    Some((shape, arguments))
}

impl<'a> Compiler<'a, '_> {
    /// What a comparison tests, in which type, and its operands as values of that type.
    pub fn comparison(&self, node: Node<'a>) -> Option<(Test, Type, [Node<'a>; 2])> {
        let NodeKind::Operator(operator, operands, collation) = node.kind() else { return None };
        let (test, ty) = comparison(operator, operands, collation).or_else(|| {
            let are_floats =
                operands.iter().all(|operand| matches!(operand.ty().kind(), Kind::Float4 | Kind::Float8));
            Some((Type::FLOAT8.test_of(operator).filter(|_| are_floats)?, Type::FLOAT8))
        })?;
        Some((
            test,
            ty,
            operands.map(|node| if node.ty().base() == ty.oid { node } else { self.maker.cast(node, ty) }),
        ))
    }

    pub fn exprs(
        &mut self,
        nodes: impl IntoIterator<Item = Node<'a>>,
    ) -> Result<Vec<SlotExpr<'a>>, Obstacle> {
        nodes.into_iter().map(|node| self.expr(node)).collect()
    }

    /// The values of some slots, which may be those of subqueries.
    pub fn slot_exprs(&mut self, slots: &[(Slot, Type)]) -> Result<Vec<SlotExpr<'a>>, Obstacle> {
        let maker = self.maker;
        self.exprs(slots.iter().map(|&(slot, ty)| maker.slot(slot, ty)))
    }

    pub fn expr(&mut self, node: Node<'a>) -> Result<SlotExpr<'a>, Obstacle> {
        watch::check_depth();
        let inputs = Vec::from_iter(node.slots());
        let is_constant = is_literal(node);
        let whole = |inputs| LazyOperation {
            node,
            shape: Arithmetic::Opaque,
            inputs,
            is_constant,
            compiled: OnceCell::new(),
        };
        let form = match if inputs.is_empty() { None } else { self.form(node)? } {
            Some(form) => form,
            None => ExprForm::Call(whole(inputs.clone()), self.slot_exprs(&inputs)?),
        };
        let is_whole = !matches!(form, ExprForm::Slot(_)) && !self.lowered.has_subquery(node);
        Ok(SlotExpr { storage: Storage::of(node.ty()), whole: is_whole.then(|| whole(inputs)), form })
    }

    fn form(&mut self, node: Node<'a>) -> Result<Option<ExprForm<'a>>, Obstacle> {
        if let Some(slot) = node.slot() {
            let is_lazy = self.lowered.subqueries.contains_key(&slot);
            return Ok(Some(if is_lazy {
                ExprForm::Subquery(self.subquery(slot)?)
            } else {
                ExprForm::Slot(slot)
            }));
        }
        if let Some(inner) = node.unless_false() {
            return Ok(Some(ExprForm::IsNotFalse(Box::new(self.expr(inner)?))));
        }
        if let Some((test, ty, [left, right])) = self.comparison(node)
            && let Some(comparator) = Comparator::of(Storage::of(ty))
        {
            return Ok(Some(ExprForm::Compare(
                comparator,
                test_of(test),
                Box::new([self.expr(left)?, self.expr(right)?]),
            )));
        }
        if let Some([test, value]) =
            self.maker.null_if(node).filter(|[test, _]| self.comparison(*test).is_some())
        {
            return Ok(Some(ExprForm::NullIf(Box::new([self.expr(test)?, self.expr(value)?]))));
        }
        if let Some((test, parts)) =
            node.extreme_of().filter(|_| !node.ty().is_collatable() && !node.ty().is_row())
            && let Some(comparator) = Comparator::of(Storage::of(node.ty()))
        {
            return Ok(Some(ExprForm::Extreme(comparator, test_of(test), self.exprs(parts)?)));
        }
        Ok(Some(match node.kind() {
            NodeKind::And(parts) => ExprForm::Logic(true, self.exprs(parts)?),
            NodeKind::Or(parts) => ExprForm::Logic(false, self.exprs(parts)?),
            NodeKind::Not(inner) => ExprForm::Not(Box::new(self.expr(inner)?)),
            NodeKind::NullTest(inner, is_null) if !inner.ty().is_row() => {
                ExprForm::NullTest(Box::new(self.expr(inner)?), is_null)
            }
            NodeKind::Coalesce(parts) => ExprForm::Coalesce(self.exprs(parts)?),
            NodeKind::Case => {
                let arm = |(test, result): (Option<Node<'a>>, _)| {
                    Ok((test.map(|test| self.expr(test)).transpose()?, self.expr(result)?))
                };
                ExprForm::Case(node.arms().into_iter().map(arm).collect::<Result<_, _>>()?)
            }
            _ => {
                let Some((shape, arguments)) = shape_of(node) else { return Ok(None) };
                let (maker, inputs) = (
                    self.maker,
                    Vec::from_iter((0..).map(Slot).zip(arguments.iter().map(|argument| argument.ty()))),
                );
                let call = maker.cut(node, &mut |part, _| {
                    let (slot, ty) = inputs[arguments.iter().position(|argument| argument.same_as(part))?];
                    Some(maker.slot(slot, ty))
                });
                ExprForm::Call(
                    LazyOperation {
                        node: call,
                        shape,
                        inputs,
                        is_constant: false,
                        compiled: OnceCell::new(),
                    },
                    self.exprs(arguments)?,
                )
            }
        }))
    }

    fn subquery(&mut self, slot: Slot) -> Result<Rc<SubqueryPlan<'a>>, Obstacle> {
        if let Some(known) = self.subqueries.get(&slot) {
            return Ok(known.clone());
        }
        let (subquery, free) = self.lowered.subqueries[&slot].clone();
        let (rel, column, usage) = match subquery {
            Subquery::Exists(rel) => (rel, None, SubqueryUse::Exists),
            Subquery::Scalar(rel, column) => {
                (rel, Some(column), SubqueryUse::Scalar(column, self.storage(slot)))
            }
            Subquery::Array(rel, column) => {
                let element = self.storage(column).ty;
                let function = BucketFunction {
                    run: Box::new(move |_, values| vec![Value::array(element, values.iter().cloned())]),
                    inputs: vec![self.storage(column)],
                    result: self.storage(slot),
                };
                (rel, Some(column), SubqueryUse::Array(column, Rc::new(function)))
            }
        };
        let types: Vec<Type> = free.iter().map(|slot| self.lowered.types[slot.index()]).collect();
        let (operator, results) =
            (self.compile(rel, &Slots::from_iter(column))?, (Keys::by_identity(&types), Vec::new()));
        let plan = Rc::new(SubqueryPlan {
            operator,
            usage,
            free: Vec::from_iter(free),
            results: RefCell::new(results),
        });
        self.subqueries.insert(slot, plan.clone());
        Ok(plan)
    }
}
