//! `cqa_rewrite`: the first-order rewriting as SQL for a server without the extension.

use super::Prepared;
use crate::exec::Analysis;
use crate::pg::base::text;
use crate::pg::{Column, Error, Test, Value};
use crate::query::algebra::Obstacle;
use crate::query::lower::Form;
use crate::scope::Purpose;
use crate::strategy::rewrite::Rewritten;

impl Prepared {
    /// SQL for the certain answers with these arguments, which needs neither them nor the extension.
    pub fn rewriting(&self, arguments: &[Value]) -> String {
        let mut tree = self.analysis.expanded.clone();
        tree.bind(arguments);
        let analysis = Analysis::new(&self.analysis.text, tree, Purpose::Rewriting);
        if analysis.scope.constraints.is_empty() {
            return unconstrained(&analysis);
        }
        let hidden = Obstacle::new("ORDER BY a value that is not in the select list");
        let rewritten = Rewritten::new(&analysis, Form::Rows).and_then(|found| {
            if analysis.types.len() > analysis.columns.len() { Err(hidden) } else { Ok(found) }
        });
        let rewritten = rewritten.unwrap_or_else(|obstacle| no_rewriting(&obstacle));
        answers_of(&analysis, &rewritten.plan(&[]).0.text)
    }
}

fn no_rewriting(Obstacle(construct): &Obstacle) -> ! {
    Error::unsupported(format!("the query has no SQL rewriting, because of {construct}"))
        .detail("A rewriting exists for one table under one key or dependency, and for some joins of distinct tables under keys.")
        .hint("Use cqa_answers(), which has other strategies.")
        .raise()
}

/// A query on which no constraint bears only has to lose its repeated rows before it is paged.
fn unconstrained(analysis: &Analysis) -> String {
    let mut tree = analysis.expanded.clone();
    tree.unpage(0);
    let sorts = |column: &Column| column.ty.ordering().is_some();
    if analysis.types.len() > analysis.columns.len() || !analysis.columns.iter().all(sorts) {
        no_rewriting(&Obstacle::new("a column that DISTINCT cannot compare or sort by"));
    }
    answers_of(analysis, tree.sql().trim())
}

/// The rows of `statement` as answers: each once, under the query's names, sorted and paged.
fn answers_of(analysis: &Analysis, statement: &str) -> String {
    let names: Vec<String> = (1..=analysis.columns.len()).map(|number| format!("c{number}")).collect();
    let list: Vec<String> = (names.iter().zip(&analysis.columns))
        .map(|(own, column)| format!("{own} AS {}", text::identifier(&column.name)))
        .collect();
    let mut sql = match list.is_empty() {
        true => format!("SELECT WHERE EXISTS ({statement})"),
        false => format!(
            "SELECT DISTINCT {} FROM (\n{statement}\n) answers({})",
            list.join(", "),
            names.join(", ")
        ),
    };
    for (position, key) in analysis.paging.keys.iter().enumerate() {
        let direction = match analysis.types[key.column].test_of(key.operator) {
            Some(Test::Less) => "",
            Some(Test::Greater) => " DESC",
            _ => no_rewriting(&Obstacle::new("ORDER BY with USING")),
        };
        let nulls = match (key.nulls_first, direction.is_empty()) {
            (true, true) => " NULLS FIRST",
            (false, false) => " NULLS LAST",
            _ => "",
        };
        sql += &format!(
            "{} {}{direction}{nulls}",
            if position == 0 { "\nORDER BY" } else { "," },
            key.column + 1
        );
    }
    sql + &analysis.paging.sql()
}
