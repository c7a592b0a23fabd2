//! Certain views.

use crate::catalog::Catalog;
use crate::engine::Prepared;
use crate::exec::Wanted;
use crate::pg::base::text;
use crate::pg::entry::certain_view;
use crate::pg::run::command::{self, RelationName};
use crate::pg::run::store::Stores;
use crate::pg::schema::lookup;
use crate::pg::{Call, Column, Error, Tree, Value};
use crate::query::checks;

crate::sql_functions! {
    cqa_create_view => create_view,
    _cqa_view => |_| certain_view::misuse().raise(),
    _cqa_view_support => certain_view::simplify,
    _cqa_view_rows => rows,
}

fn create_view(call: &Call) -> Value {
    let (name, query) = (RelationName::parse(&call.text(0, "name")), call.text(1, "query"));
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
        "CREATE VIEW {} WITH (security_invoker = true) AS SELECT * FROM {}.{}(EXISTS ({}\n)) AS answers({})",
        name.sql(),
        text::identifier(&schema),
        certain_view::FUNCTION,
        tree.statement_in(&query),
        columns.join(", "),
    ));
    let relations = tree.root().node().relations();
    let temporary =
        relations.into_iter().filter_map(|(oid, _)| lookup::relation_class(oid)).any(|c| c.temporary);
    name.created(temporary).into()
}

fn rows(call: &Call) -> Value {
    let tree = certain_view::query(call);
    let prepared = Prepared::new(&tree.sql(), tree);
    let mut output = call.records(prepared.columns());
    prepared.answers(&[], Wanted::Certain, &mut |row, _| output.push(row));
    Value::NULL
}
