//! What a query computes from each group, ready to be evaluated.

use std::collections::BTreeSet;

use crate::exec::Job;
use crate::pg::base::watch;
use crate::pg::datum::sort::Order;
use crate::pg::run::evaluator::Scalar;
use crate::pg::{Kind, OwnedValue, Type, Value};
use crate::query::algebra::groups::{GroupCondition, Grouping, Measure, Output};
use crate::query::algebra::measure::Dependence;
use crate::query::algebra::{Algebra, ColId, Expr, Obstacle};

/// An expression over a group's keys and at most one aggregate.
pub(super) struct CompiledExpr {
    /// Each input's position among the keys; `None` for the aggregate.
    inputs: Vec<Option<usize>>,
    /// `None` if the expression is just its one input.
    scalar: Option<Scalar>,
}

impl CompiledExpr {
    pub fn evaluate(&self, key: &[OwnedValue], aggregate: &OwnedValue) -> OwnedValue {
        let mut inputs =
            self.inputs.iter().map(|input| input.map_or(aggregate, |position| &key[position]).clone());
        match &self.scalar {
            Some(scalar) => scalar.evaluate(inputs),
            None => inputs.next().unwrap_or(Value::NULL),
        }
    }

    /// Whether it is just its one input.
    pub fn is_bare(&self) -> bool {
        self.scalar.is_none()
    }

    /// The position of the key that it is, if it is no more.
    pub fn as_key(&self) -> Option<usize> {
        self.inputs.first().copied().flatten().filter(|_| self.scalar.is_none())
    }
}

/// An expression over one aggregate, with the order of its values.
pub(super) struct CompiledMeasure {
    pub aggregate: usize,
    pub expr: CompiledExpr,
    pub order: Order,
    pub kind: Kind,
    pub dependence: Dependence,
}

pub(super) type CompiledCondition = GroupCondition<CompiledMeasure, CompiledExpr>;
pub(super) type OutputColumn = Output<CompiledMeasure, CompiledExpr>;

/// `HAVING` and the select list.
pub(super) struct CompiledGrouping {
    pub having: CompiledCondition,
    pub columns: Vec<OutputColumn>,
    /// Whether an expression can tell equal keys apart.
    pub reads_spelling: bool,
}

struct Compiler<'a> {
    job: &'a Job<'a>,
    algebra: &'a Algebra,
    keys: &'a [ColId],
    reads_spelling: bool,
}

impl CompiledGrouping {
    pub fn new(job: &Job, algebra: &Algebra, grouping: &Grouping) -> Result<Self, Obstacle> {
        let mut compiler = Compiler { job, algebra, keys: &grouping.keys, reads_spelling: false };
        let having = compiler.condition(&grouping.having)?;
        let column = |output: &Output| {
            Ok(match output {
                Output::Key(expr) => OutputColumn::Key(compiler.expr(expr)),
                Output::Measure(measure) => OutputColumn::Measure(compiler.measure(measure)?),
                Output::Test([yes, no]) => {
                    OutputColumn::Test([compiler.condition(yes)?, compiler.condition(no)?])
                }
            })
        };
        let columns = grouping.outputs.iter().map(column).collect::<Result<_, _>>()?;
        Ok(Self { having, columns, reads_spelling: compiler.reads_spelling })
    }
}

impl Compiler<'_> {
    fn expr(&mut self, expr: &Expr) -> CompiledExpr {
        let columns = Vec::from_iter(expr.columns().copied().collect::<BTreeSet<ColId>>());
        let inputs: Vec<_> =
            columns.iter().map(|column| self.keys.iter().position(|key| key == column)).collect();
        let scalar = expr.as_column().is_none().then(|| {
            let types: Vec<Type> = columns.iter().map(|&column| self.algebra.type_of(column)).collect();
            self.reads_spelling |=
                inputs.iter().zip(&types).any(|(key, ty)| key.is_some() && !ty.has_one_spelling());
            let alias = self.algebra.aliases().next().expect("aliases never run out");
            let text = expr
                .render(|column| format!("{alias}.c{}", columns.partition_point(|other| other <= column)));
            Scalar::new(self.job.analysis.sql(text), self.job.arguments, (&alias, &types))
        });
        CompiledExpr { inputs, scalar }
    }

    fn measure(
        &mut self,
        &Measure { aggregate, ref expr, ty, dependence }: &Measure,
    ) -> Result<CompiledMeasure, Obstacle> {
        let order =
            Order::of(ty).ok_or_else(|| Obstacle::new(format!("an aggregate of type {}", ty.name())))?;
        Ok(CompiledMeasure { aggregate, expr: self.expr(expr), order, kind: ty.kind(), dependence })
    }

    fn condition(&mut self, group_condition: &GroupCondition) -> Result<CompiledCondition, Obstacle> {
        watch::check_depth();
        let mut all = |parts: &[GroupCondition]| {
            parts.iter().map(|part| self.condition(part)).collect::<Result<_, _>>()
        };
        Ok(match group_condition {
            GroupCondition::All(parts) => CompiledCondition::All(all(parts)?),
            GroupCondition::Any(parts) => CompiledCondition::Any(all(parts)?),
            GroupCondition::Key(expr) => CompiledCondition::Key(self.expr(expr)),
            GroupCondition::Compare(measure, test, operand) => {
                CompiledCondition::Compare(self.measure(measure)?, *test, self.expr(operand))
            }
            GroupCondition::IsNull(measure, is_null) => {
                CompiledCondition::IsNull(self.measure(measure)?, *is_null)
            }
        })
    }
}
