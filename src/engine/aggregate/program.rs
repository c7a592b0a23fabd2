//! What a query computes from each group, ready to be evaluated.

use std::collections::BTreeSet;

use crate::engine::job::Job;
use crate::pg::scalar::{Order, Scalar};
use crate::pg::{Kind, Type, Value, watch};
use crate::query::algebra::{Algebra, ColId, Expr, Obstacle};
use crate::query::groups::{Grouping, Measure, Output, Verdict};
use crate::query::measure::Dependence;

/// An expression over a group's keys and at most one aggregate.
pub(super) struct Recipe {
    /// Each input's position among the keys; `None` for the aggregate.
    inputs: Vec<Option<usize>>,
    /// `None` if the expression is just its one input.
    scalar: Option<Scalar>,
}

impl Recipe {
    /// Its value, in the current memory context.
    pub fn evaluate(&self, key: &[Value], aggregate: Value) -> Value {
        let mut inputs = self.inputs.iter().map(|input| input.map_or(aggregate, |position| key[position]));
        match &self.scalar {
            Some(scalar) => scalar.evaluate(inputs),
            None => inputs.next().unwrap_or(Value::NULL),
        }
    }

    /// The position of the key that it is, if it is no more.
    pub fn as_key(&self) -> Option<usize> {
        self.inputs.first().copied().flatten().filter(|_| self.scalar.is_none())
    }
}

/// A `Measure`.
pub(super) struct Gauge {
    pub aggregate: usize,
    pub recipe: Recipe,
    pub order: Order,
    pub kind: Kind,
    pub dependence: Dependence,
}

pub(super) type Condition = Verdict<Gauge, Recipe>;
pub(super) type Column = Output<Gauge, Recipe>;

/// See the module.
pub(super) struct Program {
    pub having: Condition,
    pub columns: Vec<Column>,
    /// Whether an expression can tell equal keys apart.
    pub reads_spelling: bool,
}

struct Compiler<'a> {
    job: &'a Job<'a>,
    algebra: &'a Algebra,
    keys: &'a [ColId],
    reads_spelling: bool,
}

impl Program {
    pub fn new(job: &Job, algebra: &Algebra, grouping: &Grouping) -> Result<Self, Obstacle> {
        let mut compiler = Compiler { job, algebra, keys: &grouping.keys, reads_spelling: false };
        let having = compiler.condition(&grouping.having)?;
        let column = |output: &Output| {
            Ok(match output {
                Output::Key(expr) => Column::Key(compiler.recipe(expr)),
                Output::Measure(measure) => Column::Measure(compiler.gauge(measure)?),
                Output::Test([yes, no]) => Column::Test([compiler.condition(yes)?, compiler.condition(no)?]),
            })
        };
        let columns = grouping.outputs.iter().map(column).collect::<Result<_, _>>()?;
        Ok(Self { having, columns, reads_spelling: compiler.reads_spelling })
    }
}

impl Compiler<'_> {
    fn recipe(&mut self, expr: &Expr) -> Recipe {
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
        Recipe { inputs, scalar }
    }

    fn gauge(
        &mut self,
        &Measure { aggregate, ref expr, ty, dependence }: &Measure,
    ) -> Result<Gauge, Obstacle> {
        let order =
            Order::of(ty).ok_or_else(|| Obstacle::new(format!("an aggregate of type {}", ty.name())))?;
        Ok(Gauge { aggregate, recipe: self.recipe(expr), order, kind: ty.kind(), dependence })
    }

    fn condition(&mut self, verdict: &Verdict) -> Result<Condition, Obstacle> {
        watch::check_depth();
        let mut all =
            |parts: &[Verdict]| parts.iter().map(|part| self.condition(part)).collect::<Result<_, _>>();
        Ok(match verdict {
            Verdict::All(parts) => Condition::All(all(parts)?),
            Verdict::Any(parts) => Condition::Any(all(parts)?),
            Verdict::Key(expr) => Condition::Key(self.recipe(expr)),
            Verdict::Compare(measure, test, operand) => {
                Condition::Compare(self.gauge(measure)?, *test, self.recipe(operand))
            }
            Verdict::IsNull(measure, is_null) => Condition::IsNull(self.gauge(measure)?, *is_null),
        })
    }
}
