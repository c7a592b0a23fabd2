//! `cqa_rewrite`: the first-order rewriting as SQL for a server without the extension.

use super::Prepared;
use crate::exec::{Analysis, Wanted};
use crate::pg::base::{session, text};
use crate::pg::datum::store::Stores;
use crate::pg::run::trust::Trust;
use crate::pg::{Column, Error, Test, Tree, Value};
use crate::query::algebra::Obstacle;
use crate::query::expand_views;
use crate::query::lower::Form;
use crate::scope::Purpose;
use crate::strategy::rewrite::Rewritten;

impl Prepared {
    /// SQL for the certain answers with these arguments, which needs neither them nor the extension.
    pub fn rewriting(&self, arguments: &[Value]) -> String {
        if self.analysis.needs_watching {
            // Only running the query shows whether its functions read a constrained table.
            self.answers(arguments, Wanted::Classified, &mut |_, _| {});
        }
        // The SQL is for later snapshots, and for the caller to run.
        let _trust = Trust::Declarations.enter();
        let mut tree = self.analysis.original.clone();
        expand_views(&mut tree, true);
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
        printed(&analysis, &rewritten.plan(&[]).0.analyse(Stores::NONE))
    }
}

fn no_rewriting(obstacle: &Obstacle) -> ! {
    Error::unsupported(format!("the query has no SQL rewriting, because of {obstacle}"))
        .detail("A rewriting exists for one table under checks and one key or dependency, and for some joins of distinct tables under keys.")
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
    printed(analysis, &tree)
}

/// The answers that `tree` gives, as SQL. That will be read by name, so it is tried here: an overload may
/// have taken the place of a function since a view named it.
fn printed(analysis: &Analysis, tree: &Tree) -> String {
    let sql = answers_of(analysis, tree.sql().trim());
    let named = |tree: &Tree| tree.root().node().added_callees();
    let schemas = tree.root().node().schemas();
    if !named(tree).is_empty()
        && named(&session::with_fixed_syntax(&schemas, || Tree::analyse(&tree.sql(), None, Stores::NONE)))
            != named(tree)
    {
        no_rewriting(&Obstacle::new("a function or operator whose name now stands for another"));
    }
    sql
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
