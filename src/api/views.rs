//! Certain views.

use crate::catalog::Catalog;
use crate::hooks;
use crate::hooks::view::definition;
use crate::pg::base::text;
use crate::pg::datum::store::Stores;
use crate::pg::run::command::{self, RelationName};
use crate::pg::schema::lookup;
use crate::pg::{Call, Column, Error, OwnedValue, Tree, Type, Value};
use crate::query::certain_view::{self, Meaning};
use crate::query::checks;

crate::sql_functions! {
    cqa_create_view => create_view,
    _cqa_view => |_| definition::misuse().raise(),
    _cqa_view_support => definition::simplify,
    _cqa_view_rows => rows,
}

fn create_view(call: &Call) -> OwnedValue {
    let (name, query) = (RelationName::parse(&call.text(0, "name")), call.text(1, "query"));
    // The overloads take a mode, whether to replace, both or neither.
    let is_flag = |&position: &usize| call.argument_type(position).oid == Type::BOOL.oid;
    let mode = (2..call.count()).find(|it| !is_flag(it)).and_then(|position| call.argument(position).text());
    let replace =
        (2..call.count()).find(is_flag).is_some_and(|position| call.required(position, "replace").is_true());
    if let Some(mode) = mode.as_ref().filter(|mode| Meaning::of_mode(mode).is_none()) {
        Error::argument(format!("unknown mode \"{mode}\" for a view"))
            .hint("Use 'certain' or 'repaired', or NULL for the certain answers as a set.")
            .raise();
    }
    let tree = Tree::analyse(&query, None, Stores::NONE);
    checks::check(tree.root());
    if !tree.parameters.is_empty() {
        Error::argument("the query of a view cannot have parameters")
            .hint("Return the column, and filter the view by it.")
            .raise();
    }
    let declare =
        |Column { name, ty }| format!("{} {}{}", text::identifier(&name), ty.sql(), ty.collate_sql());
    let columns: Vec<String> = tree.root().columns().into_iter().map(declare).collect();
    if columns.is_empty() {
        Error::argument("the query of a certain view must return a column")
            .hint("Use cqa_holds() to ask whether a query returns a row.")
            .raise();
    }
    let schema = Catalog::current().schema.map(lookup::schema_name).unwrap_or_default();
    // The query may end in a comment, hence the new line.
    command::execute(&format!(
        "CREATE {}VIEW {} WITH (security_invoker = true) AS SELECT * FROM {}.{}(EXISTS ({}\n){}) AS answers({})",
        if replace { "OR REPLACE " } else { "" },
        name.sql(),
        text::identifier(&schema),
        certain_view::FUNCTION,
        tree.statement_in(&query),
        mode.map_or(String::new(), |mode| format!(
            ", {}::pg_catalog.text",
            text::literal(&mode.to_ascii_lowercase())
        )),
        columns.join(", "),
    ));
    let relations = tree.root().node().relations();
    let temporary =
        relations.into_iter().filter_map(|(oid, _)| lookup::relation_class(oid)).any(|c| c.temporary);
    name.created(temporary).into()
}

/// Reads a view whose rows the query needs whole. Otherwise the planner has put a scan of ours in its place.
fn rows(call: &Call) -> OwnedValue {
    let (meaning, tree) = definition::query(call);
    let mut output = call.records(&tree.root().columns());
    let question = hooks::Question { meaning, text: &tree.sql(), tree, arguments: &[], first: None };
    hooks::answer(question, &mut |row| output.push(row));
    Value::NULL
}
