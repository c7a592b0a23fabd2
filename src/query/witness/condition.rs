//! Conditions with subqueries, as formulas.

use std::collections::BTreeSet;

use super::{Block, Factor, MAX_INLINED, Style, Writer, named};
use crate::pg::Test;
use crate::pg::base::watch;
use crate::query::algebra::{ColId, Comparison, Cond, Expr, Obstacle, Rel};

/// The longest outer block that a subquery repeats to learn which values it is asked about.
const MAX_REPEATED: usize = 8 << 10;

/// The most columns that a hashed subquery is looked up by.
const MAX_KEYS: usize = 32;

/// Takes out of `rel` the equalities that compare one of its own values with one from outside, as
/// pairs of these two. It looks only where all of `rel`'s columns are still visible at its top.
fn take_equalities(rel: &mut Rel, free: &BTreeSet<ColId>, pairs: &mut Vec<[Expr; 2]>) {
    watch::check_depth();
    let pair = |comparison: &Comparison| {
        let is_inner = |expr: &Expr| expr.columns().all(|column| !free.contains(column));
        let is_outer = |expr: &Expr| !is_inner(expr) && expr.columns().all(|column| free.contains(column));
        let [left, right] = comparison.operands.clone();
        let usable = comparison.test == Test::Equal && comparison.ty.is_deterministic();
        [[left.clone(), right.clone()], [right, left]]
            .into_iter()
            .find(|[inner, outer]| usable && is_inner(inner) && is_outer(outer))
    };
    match rel {
        Rel::Filter(input, cond) => {
            let mut rest = cond.conjuncts().to_vec();
            rest.retain(|part| {
                let Cond::Compare(comparison) = part else { return true };
                pair(comparison).filter(|_| pairs.len() < MAX_KEYS).map(|pair| pairs.push(pair)).is_none()
            });
            *cond = Cond::And(rest);
            take_equalities(input, free, pairs);
        }
        Rel::Project(input, _) | Rel::Mark(input, _) => take_equalities(input, free, pairs),
        Rel::Product(inputs) => inputs.iter_mut().for_each(|input| take_equalities(input, free, pairs)),
        Rel::LeftJoin(inputs, _) => take_equalities(&mut inputs[0], free, pairs),
        _ => {}
    }
}

/// The test that a formula is true, in a form that the planner expects nearly all rows to pass.
fn is_clean(formula: &str) -> String {
    format!("NULLIF({formula} = 1, false) IS NOT NULL")
}

impl Writer<'_> {
    /// Restricts `block`, which is that of `input`.
    pub(super) fn filter(&mut self, block: &mut Block, input: &Rel, conds: &[Cond]) -> Result<(), Obstacle> {
        let (plain, tracked): (Vec<Cond>, Vec<Cond>) =
            conds.iter().cloned().partition(|cond| cond.as_expr().is_some());
        let outer = (!tracked.is_empty()).then(|| self.narrowed(block, input, &plain));
        block
            .conditions
            .extend(plain.iter().filter_map(Cond::as_expr).map(|expr| format!("({})", self.render(&expr))));
        if let Some(outer) = outer {
            let before = self.repeated;
            let mut formula = self.lineage(&Cond::and(tracked), &outer, input)?;
            // Look-ups are quicker done twice than joined. OFFSET has anything else computed once.
            if self.repeated > before || formula.len() > MAX_INLINED {
                let (item, mut names) = self.item(&format!("SELECT {formula} OFFSET 0"), 1);
                block.from.push(item);
                formula = names.swap_remove(0);
            }
            block.conditions.push(format!("({formula}) <> 0"));
            block.factors.push(Factor::Formula(format!("({formula})")));
        }
        Ok(())
    }

    /// The block of `input`, with those of `conds` that use no other columns: a subquery may repeat it
    /// where no outer row is in sight.
    fn narrowed(&self, block: &Block, input: &Rel, conds: &[Cond]) -> Block {
        let visible = input.visible();
        let mut narrowed = block.clone();
        let own = conds
            .iter()
            .filter_map(Cond::as_expr)
            .filter(|expr| expr.columns().all(|column| visible.contains(column)));
        narrowed.conditions.extend(own.map(|expr| format!("({})", self.render(&expr))));
        narrowed
    }

    /// The formula under which `cond` holds of a row of `outer`, which is the block of `input`.
    pub(super) fn lineage(&mut self, cond: &Cond, outer: &Block, input: &Rel) -> Result<String, Obstacle> {
        watch::check_depth();
        let (parts, function, decisive) = match cond {
            Cond::Exists(rel) => return self.exists(rel, outer, input),
            Cond::Not(inner) => {
                let inner = self.lineage(inner, outer, input)?;
                return Ok(self.call("not", &inner));
            }
            Cond::Or(parts) => (&parts[..], "or", 1),
            _ => (cond.conjuncts(), "and", 0),
        };
        let narrowed = (decisive == 0 && parts.len() > 1).then(|| self.narrowed(outer, input, parts));
        let outer = narrowed.as_ref().unwrap_or(outer);
        let mut shortcuts = String::new();
        let mut formulas = Vec::new();
        for part in parts {
            if let Some(expr) = part.as_expr() {
                let test = if decisive == 1 { "IS TRUE" } else { "IS NOT TRUE" };
                shortcuts += &format!(" WHEN ({}) {test} THEN {decisive}", self.render(&expr));
                continue;
            }
            let formula = self.lineage(part, outer, input)?;
            // A simple subquery that runs once may spare those that run for each row.
            if matches!(part, Cond::Exists(rel) if decisive == 0 && parts.len() > 1 && rel.subqueries() == 0 && rel.free().is_empty())
            {
                shortcuts += &format!(" WHEN {formula} = 0 THEN 0");
            }
            formulas.push(formula);
        }
        let formula = self.combine(function, formulas);
        Ok(if shortcuts.is_empty() { formula } else { format!("CASE{shortcuts} ELSE {formula} END") })
    }

    /// The formula under which `rel` has a row, for a row of `outer`, which is the block of `input`.
    pub(super) fn exists(&mut self, rel: &Rel, outer: &Block, input: &Rel) -> Result<String, Obstacle> {
        let free = rel.free();
        let mut rest = rel.clone();
        let mut pairs = Vec::new();
        if self.style != Style::Correlated {
            take_equalities(&mut rest, &free, &mut pairs);
        }
        let screens = self.style == Style::Screened && !free.is_empty() && rel.subqueries() == 0;
        if pairs.is_empty() && !screens {
            return self.correlated(rel, !free.is_empty());
        }
        if rest.free().is_empty() {
            let probe: Vec<String> = pairs.iter().map(|[_, outer]| self.render(outer)).collect();
            let mut block = self.block(&rest)?;
            let keys: Vec<String> = pairs.iter().map(|[inner, _]| self.render(inner)).collect();
            block.conditions.extend(keys.iter().map(|key| format!("({key}) IS NOT NULL")));
            return Ok(self.hashed(&block, false, keys, &probe));
        }
        let visible = input.visible();
        let can_repeat = outer.length() <= MAX_REPEATED && input.free().is_empty();
        if can_repeat && free.len() <= MAX_KEYS && free.iter().all(|column| visible.contains(column)) {
            return self.joined(rel, &Vec::from_iter(free), outer, screens);
        }
        self.correlated(rel, true)
    }

    fn correlated(&mut self, rel: &Rel, for_each_row: bool) -> Result<String, Obstacle> {
        let block = self.block(rel)?;
        let (item, names) = self.item(&block.select(&[self.formula(&block)]), 1);
        let any = format!("SELECT {} FROM {item}", self.call("any", &names[0]));
        if !for_each_row {
            return Ok(self.hoist(&any));
        }
        self.repeated += 1;
        let any = format!("({any})");
        // A clean row settles it, and EXISTS stops at the first. That keeps a subquery with many
        // rows for each outer one, such as `b.x > a.x`, from being quadratic.
        Ok(match rel.subqueries() == 0 {
            true => {
                format!(
                    "CASE WHEN EXISTS (SELECT FROM {item} WHERE {}) THEN 1 ELSE {any} END",
                    is_clean(&names[0])
                )
            }
            false => any,
        })
    }

    /// Joins the subquery with the values that the outer rows have in its `free` columns, and looks
    /// each outer row up by those values. If it `screens`, values with a clean match stop at the first.
    fn joined(
        &mut self,
        rel: &Rel,
        free: &[ColId],
        outer: &Block,
        screens: bool,
    ) -> Result<String, Obstacle> {
        let probe: Vec<String> = free.iter().map(|column| self.sql[column].clone()).collect();
        let can_merge = free.iter().all(|&column| self.algebra.type_of(column).has_one_spelling());
        let values = if can_merge { outer.select_distinct(&probe) } else { outer.select(&probe) };
        let alias = self.alias();
        let (item, keys) = named(&values, &alias, free.len());
        self.sql.extend(free.iter().copied().zip(keys.clone()));
        let mut block = Block::of(item, Vec::new());
        let matches = self.block(rel)?;
        self.sql.extend(free.iter().copied().zip(probe.clone()));
        if !screens {
            block.append(matches);
            return Ok(self.hashed(&block, true, keys, &probe));
        }
        let mut clean = matches.clone();
        clean.conditions.push(is_clean(&self.formula(&matches)));
        let [settled, open] = ["", "NOT "].map(|not| Block {
            conditions: vec![format!("{not}EXISTS ({})", clean.select(&[]))],
            ..block.clone()
        });
        // Under the same alias, and behind a fence, so that the values are screened before they are joined.
        let fenced = Block { is_barrier: true, ..open };
        let mut block = Block::of(named(&fenced.select(&keys), &alias, keys.len()).0, Vec::new());
        block.append(matches);
        let (item, keys, formula) = self.union(vec![(settled, keys.clone()), (block, keys)]);
        Ok(self.hashed(&Block::of(item, vec![Factor::Formula(formula)]), true, keys, &probe))
    }

    /// Collects the block's formulas by `keys`, once, and looks `probe` up among them: by equality,
    /// or for `identical` values.
    fn hashed(&mut self, block: &Block, identical: bool, mut keys: Vec<String>, probe: &[String]) -> String {
        keys.insert(0, self.formula(block));
        let (item, names) = self.item(&block.select(&keys), keys.len());
        let index = self.call("index", &format!("{identical}, {}", names.join(", ")));
        let index = self.hoist(&format!("SELECT {index} FROM {item}"));
        self.call("find", &format!("{index}, {}", probe.join(", ")))
    }
}
