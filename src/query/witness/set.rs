//! Operators that put rows side by side, or merge equal ones.

use super::{Block, Factor, Writer};
use crate::pg::tree::node::SetOperator;
use crate::query::algebra::{ColId, Cond, Obstacle, Rel, Set};

/// One side of a `UNION ALL`: rows, and the SQL for each of the result's columns.
type Branch = (Block, Vec<String>);

impl Writer<'_> {
    fn branch(&mut self, rel: &Rel, columns: &[ColId]) -> Result<Branch, Obstacle> {
        Ok((self.block(rel)?, columns.iter().map(|column| self.sql[column].clone()).collect()))
    }

    /// The branches as one `FROM` item, the SQL for its columns, and for each row's formula.
    pub(super) fn union(&mut self, branches: Vec<Branch>) -> (String, Vec<String>, String) {
        let width = branches[0].1.len();
        let select = |(block, mut list): Branch| {
            list.push(self.formula(&block));
            block.select(&list)
        };
        let query = branches.into_iter().map(select).collect::<Vec<_>>().join(" UNION ALL ");
        let (item, mut names) = self.item(&query, width + 1);
        let formula = names.remove(width);
        (item, names, formula)
    }

    fn union_as(&mut self, branches: Vec<Branch>, columns: &[ColId]) -> Block {
        let (item, names, formula) = self.union(branches);
        self.sql.extend(columns.iter().copied().zip(names));
        Block::of(item, vec![Factor::Formula(formula)])
    }

    /// The left join, and the right rows that have no partner.
    pub(super) fn full_join(&mut self, inputs: &[Rel; 2], cond: &Cond) -> Result<Block, Obstacle> {
        let [left, right] = inputs;
        let padded = left.visible();
        let kept = right.visible();
        let columns = [&padded[..], &kept].concat();
        let joined = self.branch(&Rel::LeftJoin(Box::new(inputs.clone()), cond.clone()), &columns)?;
        let alone = right.clone().filter(Cond::Exists(Box::new(left.clone().filter(cond.clone()))).negated());
        let (block, list) = self.branch(&alone, &kept)?;
        let list = padded.iter().map(|&column| self.algebra.type_of(column).null_sql()).chain(list).collect();
        Ok(self.union_as(vec![joined, (block, list)], &columns))
    }

    pub(super) fn distinct(&mut self, input: &Rel, columns: &[ColId]) -> Result<Block, Obstacle> {
        let branch = self.branch(input, columns)?;
        let (item, names, formula) = self.union(vec![branch]);
        let merged = self.call("any", &formula);
        Ok(self.merge(&item, (columns, &names), &formula, merged.clone(), &merged))
    }

    pub(super) fn set(&mut self, set: &Set) -> Result<Block, Obstacle> {
        let branches = set.inputs.iter().map(|input| self.branch(&input.rel, &input.columns));
        let mut branches = branches.collect::<Result<Vec<_>, _>>()?;
        if set.operator == SetOperator::Union {
            return Ok(self.union_as(branches, &set.columns));
        }
        branches[0].1.push("true".into());
        branches[1].1.push("false".into());
        let (item, mut names, formula) = self.union(branches);
        let is_left = names.remove(set.columns.len());
        let sides = |aggregate: &str| {
            [
                format!("{aggregate} FILTER (WHERE {is_left})"),
                format!("{aggregate} FILTER (WHERE NOT {is_left})"),
            ]
        };
        let [left, right] = sides(&self.call("any", &formula));
        let intersects = set.operator == SetOperator::Intersect;
        let (merged, present) = if set.all {
            let [lefts, rights] = sides(&format!("array_agg({formula})"));
            (format!("unnest({})", self.call("copies", &format!("{lefts}, {rights}, {intersects}"))), left)
        } else {
            let right = if intersects { right } else { self.call("not", &right) };
            let merged = self.combine("and", vec![left, right]);
            (merged.clone(), merged)
        };
        Ok(self.merge(&item, (&set.columns, &names), &formula, merged, &present))
    }

    /// Groups the rows of `item`, whose own formula is `formula`, by the columns. A group gets the
    /// formula `merged`, and is left out where the formula `present` is false.
    fn merge(
        &mut self,
        item: &str,
        (columns, names): (&[ColId], &[String]),
        formula: &str,
        merged: String,
        present: &str,
    ) -> Block {
        let is_fragile = |column: &ColId| {
            self.inspected.contains(column) && !self.algebra.type_of(*column).has_one_spelling()
        };
        let fragile: Vec<&str> = columns
            .iter()
            .zip(names)
            .filter(|(column, _)| is_fragile(column))
            .map(|(_, name)| name.as_str())
            .collect();
        let mut having = format!("{present} <> 0");
        // A group takes the spelling of any of its rows. If that row may be dropped, and the rest of
        // the query can see the difference, then one witness cannot stand for the group.
        if !fragile.is_empty() {
            let spelling = format!("ROW({})::text COLLATE \"C\"", fragile.join(", "));
            let is_sure = format!("bool_and({formula} = 1) OR min({spelling}) = max({spelling})");
            having += &format!(" AND {}", self.call("spelled", &is_sure));
        }
        let grouping = if names.is_empty() { "()".to_owned() } else { names.join(", ") };
        let list = [names, &[merged]].concat();
        let query = format!("SELECT {} FROM {item} GROUP BY {grouping} HAVING {having}", list.join(", "));
        let (item, mut names) = self.item(&query, list.len());
        let factor = Factor::Formula(names.remove(columns.len()));
        self.sql.extend(columns.iter().copied().zip(names));
        Block::of(item, vec![factor])
    }
}
