//! `cqa_suggest`: the keys and dependencies that hold, or nearly hold.
//!
//! The table is read once and `encoded` as integers. The `search` takes a `sample` of each left side, and
//! counts on its whole `partition` only what the sample leaves open.

mod encoded;
mod partition;
mod sample;
mod score;
mod search;

use encoded::{ColumnEncoder, EncodedColumn, Nulls};

use super::survey::open_readable;
use crate::pg::base::text;
use crate::pg::base::watch;
use crate::pg::datum::keys::Normaliser;
use crate::pg::datum::store::Stores;
use crate::pg::run::trust::Trust;
use crate::pg::schema::lookup;
use crate::pg::{Column, Oid, Relation, Sql, Type, Value};
use crate::query::Source;
use crate::settings;

/// One line of `cqa_suggest`.
pub struct Suggestion {
    pub left: Vec<String>,
    /// The column on the right; none for a key.
    pub right: Option<String>,
    /// From 0 to 1.
    pub score: f64,
    /// What `cqa_summary` would show.
    pub rows_in_conflict: i64,
    /// The SQL that registers it.
    pub statement: String,
}

/// The suggestions for the columns of a relation that the caller may read, likeliest first.
pub fn suggest(relation: Oid, max_columns: usize) -> Vec<Suggestion> {
    let (_budget, relation) = (settings::budget(), open_readable(relation));
    let is_usable =
        |column: &&Column| column.ty.equality().is_some() && relation.is_readable(Some(&column.name));
    let columns: Vec<&Column> = relation.columns().filter(is_usable).collect();
    watch::enter_phase("read");
    let _trust = Trust::Tables.enter();
    let table = encode(&relation, &columns);
    watch::enter_phase("search");
    let (schema, name) =
        (schema_prefix(), Value::from(relation.oid).print(Type::REGCLASS).unwrap_or_default());
    let describe = |found: search::Candidate| {
        let left: Vec<String> = found.left.iter().map(|&column| columns[column].name.clone()).collect();
        let right = found.right.map(|column| columns[column].name.clone());
        let mut arguments = vec![text::literal(&name), array_literal(&left)];
        arguments.extend(right.iter().map(|right| array_literal(std::slice::from_ref(right))));
        arguments.extend((found.nulls == Nulls::Ignored).then(|| "ignore_nulls => true".to_owned()));
        let function = if right.is_some() { "cqa_add_fd" } else { "cqa_add_key" };
        let statement = format!("SELECT {schema}{function}({})", arguments.join(", "));
        Suggestion {
            left,
            right,
            score: found.score,
            rows_in_conflict: found.rows_in_conflict as i64,
            statement,
        }
    };
    search::search(&table, max_columns).into_iter().map(describe).collect()
}

fn encode(relation: &Relation, columns: &[&Column]) -> Vec<EncodedColumn> {
    let list: Vec<String> = columns.iter().map(|column| Source::column("t", &column.name)).collect();
    let from = Source::direct(relation, false, None, false).from;
    let mut encoders: Vec<_> =
        columns.iter().map(|column| (Normaliser::new(&[column.ty]), ColumnEncoder::default())).collect();
    let mut bytes = Vec::new();
    Sql::new(format!("SELECT {} FROM {from} t", list.join(", "))).run(&[], Stores::NONE, |row| {
        for (column, (normaliser, encoder)) in encoders.iter_mut().enumerate() {
            bytes.clear();
            normaliser.write(&row[column..column + 1], &mut bytes);
            encoder.push((!row[column].is_null()).then_some(&bytes));
        }
    });
    encoders.into_iter().map(|(_, encoder)| encoder.finish()).collect()
}

/// What the caller must write before the name of one of the extension's functions.
fn schema_prefix() -> String {
    let schema = lookup::extension_schema().map(lookup::schema_name).unwrap_or_default();
    let mut is_on_path = false;
    let sql =
        Sql { parameters: vec![Type::TEXT], ..Sql::new("SELECT $1::name = ANY (current_schemas(true))") };
    sql.run(&[schema.as_str().into()], Stores::NONE, |row| is_on_path = row[0].is_true());
    if is_on_path { String::new() } else { format!("{}.", text::identifier(&schema)) }
}

fn array_literal(names: &[String]) -> String {
    let element = |name: &String| match text::identifier(name) == *name {
        true => name.clone(),
        false => format!("\"{}\"", name.replace('\\', "\\\\").replace('"', "\\\"")),
    };
    text::literal(&format!("{{{}}}", names.iter().map(element).collect::<Vec<_>>().join(",")))
}
