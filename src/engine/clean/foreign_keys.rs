//! The foreign keys that refer to a table: those of PostgreSQL's catalog, and the registered ones.

use super::quoted;
use super::table::ChangedTable;
use crate::catalog::{Catalog, Rule};
use crate::pg::base::text;
use crate::pg::run::store::Stores;
use crate::pg::run::write;
use crate::pg::schema::relation;
use crate::pg::tree::generated::operator_sql;
use crate::pg::{Code, Column, Error, Oid, Relation, RelationKind, Row, Sql, Type, Value};
use crate::query::Source;
use crate::query::rule::ConstraintForm;
use crate::query::shape::{ReferringColumn, Shape};
use crate::scope::Read;

/// What the server does about a row that loses its parent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Enforcement {
    /// Nothing: the key is only registered or declared.
    None,
    /// It looks for another parent, and raises an error if there is none.
    Checks,
    /// It deletes or changes the row, or raises an error without looking.
    Acts,
}

pub struct ColumnLink {
    pub child: Column,
    pub parent: Column,
    /// Compares the parent's value with the child's, once they have been cast to the `operands`.
    operator: Oid,
    /// The first has the collation of the comparison.
    operands: [Type; 2],
}

/// A foreign key, without its child table.
pub struct IncomingKey {
    pub name: String,
    pub parent: Read,
    pub columns: Vec<ColumnLink>,
    pub enforcement: Enforcement,
}

impl IncomingKey {
    /// SQL for whether the row of the alias `child` refers to the values that `parent` gives by position.
    pub fn refers(&self, child: &str, parent: impl Fn(usize) -> String) -> String {
        let equal = |(position, link): (usize, &ColumnLink)| {
            let cast =
                |own: Type, to: Type, sql: String| if own.oid == to.oid { sql } else { to.cast_sql(&sql) };
            let [left, right] = link.operands;
            let parent = cast(link.parent.ty, left, parent(position)) + &left.collation_suffix();
            operator_sql(
                link.operator,
                &parent,
                &cast(link.child.ty, right, Source::column(child, &link.child.name)),
            )
        };
        self.columns.iter().enumerate().map(equal).collect::<Vec<_>>().join(" AND ")
    }

    /// SQL for whether two lists of the parent's values, given by position, are equal.
    pub fn are_equal(&self, one: impl Fn(usize) -> String, other: impl Fn(usize) -> String) -> String {
        let equal = |(position, link): (usize, &ColumnLink)| {
            let (one, other) = (one(position), other(position));
            link.parent
                .ty
                .equal_sql(&one, &other)
                .unwrap_or_else(|| format!("record_image_eq(ROW({one}), ROW({other}))"))
        };
        self.columns.iter().enumerate().map(equal).collect::<Vec<_>>().join(" AND ")
    }

    /// SQL for one of the parent's columns under an alias.
    pub fn parent_column(&self, alias: &str, position: usize) -> String {
        Source::column(alias, &self.columns[position].parent.name)
    }

    /// The error for a `row` of `child` that would lose its parent.
    pub fn orphan_error(&self, child: &Relation, row: &str, reason: &str) -> Error {
        let columns: Vec<String> =
            self.columns.iter().map(|link| text::identifier(&link.child.name)).collect();
        let message = format!(
            "a row of {} would lose its parent under foreign key constraint \"{}\"",
            quoted(child),
            self.name
        );
        Error::new(Code::ERRCODE_FOREIGN_KEY_VIOLATION, message).detail(format!(
            "Row {} refers by ({}) to a row of {} {reason}.",
            text::clip(row, MAX_SHOWN_ROW),
            columns.join(", "),
            quoted(&self.parent.relation)
        ))
    }
}

/// The most bytes of a row that a message shows.
pub const MAX_SHOWN_ROW: usize = 500;

/// A table, and its foreign keys to some of the rows in question.
pub struct Referrer {
    pub table: ChangedTable,
    pub keys: Vec<IncomingKey>,
}

/// A partition's copy of a key has a `conparentid`. A key with `PERIOD` has no one parent, and never acts.
const DECLARED_KEYS: &str = "SELECT conname::text, conrelid, confrelid, conkey::int4[], confkey::int4[], conpfeqop, \
     to_jsonb(k) @> '{\"conenforced\": false}', confdeltype = 'a' FROM pg_constraint k \
     WHERE contype = 'f' AND conparentid = 0 AND confrelid = ANY ($1) AND NOT to_jsonb(k) @> '{\"conperiod\": true}' \
     ORDER BY conname, conrelid";

impl Referrer {
    /// The tables that refer to rows of `relation`, with their writers kept out.
    pub fn all(relation: &Relation) -> Vec<Self> {
        let read = Read::new(relation.clone(), false, Vec::new());
        let mut referrers = Self::declared(&read);
        for (child, key) in registered(&read) {
            Self::add(&mut referrers, child, key);
        }
        referrers.iter().for_each(|referrer| write::keep_writers_out(referrer.table.relation.oid));
        referrers
    }

    /// The tables that refer to rows of `read` by a key in PostgreSQL's catalog.
    pub fn declared(read: &Read) -> Vec<Self> {
        let family = Value::array(Type::OID, read.leaves.iter().copied().flat_map(relation::ancestors));
        let (sql, mut referrers) =
            (Sql { parameters: vec![Type::OID_ARRAY], ..Sql::new(DECLARED_KEYS) }, Vec::new());
        write::with_latest_snapshot(|| {
            sql.run(&[family], Stores::NONE, |row| {
                if let Some((child, key)) =
                    declared_key(row).filter(|(_, key)| key.parent.overlaps(&read.leaves))
                {
                    Self::add(&mut referrers, child, key);
                }
            })
        });
        referrers
    }

    fn add(referrers: &mut Vec<Self>, table: ChangedTable, key: IncomingKey) {
        match referrers.iter_mut().find(|known| known.table.relation.oid == table.relation.oid) {
            Some(known) => known.keys.push(key),
            None => referrers.push(Self { table, keys: vec![key] }),
        }
    }
}

/// A row of `DECLARED_KEYS`, unless its child table has been dropped since.
fn declared_key(row: Row) -> Option<(ChangedTable, IncomingKey)> {
    let (child, parent) = (Relation::try_open(row[1].oid()?)?, Relation::try_open(row[2].oid()?)?);
    let columns = |relation: &Relation, numbers: &Value| -> Option<Vec<Column>> {
        let column = |number: &Value| relation.attributes.get(number.int4()? as usize - 1)?.clone();
        numbers.elements().iter().map(column).collect()
    };
    let sides = columns(&child, &row[3])?.into_iter().zip(columns(&parent, &row[4])?);
    let link = |((child, parent), operator): ((Column, Column), Value)| {
        let operands =
            [parent.ty, child.ty].map(|ty| Type { collation: ty.collation, ..Type::of(ty.base()) });
        Some(ColumnLink { child, parent, operator: operator.oid()?, operands })
    };
    let columns = sides.zip(row[5].elements()).map(link).collect::<Option<_>>()?;
    let enforcement = match (row[6].is_true(), row[7].is_true()) {
        (true, _) => Enforcement::None,
        (_, true) => Enforcement::Checks,
        _ => Enforcement::Acts,
    };
    let only = relation::kind(parent.oid) != RelationKind::Partitioned;
    let parent = Read::new(parent, only, Vec::new());
    Some((ChangedTable::new(child), IncomingKey { name: row[0].text()?, parent, columns, enforcement }))
}

/// The registered keys to rows of `read`, each with each table that holds its children.
fn registered(read: &Read) -> Vec<(ChangedTable, IncomingKey)> {
    let family: Vec<Oid> = read.leaves.iter().copied().flat_map(relation::ancestors).collect();
    let mut found = Vec::new();
    for constraint in &Catalog::current().constraints {
        let Rule::ForeignKey(own, referenced) = &constraint.rule else { continue };
        if !family.contains(&constraint.relations[1]) {
            continue;
        }
        let ConstraintForm { relations, shape: Shape::ForeignKey(key), .. } =
            ConstraintForm::of(constraint, false)
        else {
            continue;
        };
        let link = |((own, referenced), pair): ((&String, &String), &ReferringColumn)| ColumnLink {
            child: Column { name: own.clone(), ty: pair.columns[0].1 },
            parent: Column { name: referenced.clone(), ty: pair.columns[1].1 },
            operator: pair.ty.equality().expect("a foreign key's columns have equality"),
            operands: [Type { collation: pair.ty.collation, ..Type::of(pair.ty.base()) }; 2],
        };
        for child in ChangedTable::parts_of(&relations[0]) {
            let key = IncomingKey {
                name: constraint.name.clone(),
                parent: Read::new(relations[1].clone(), false, Vec::new()),
                columns: own.iter().zip(referenced).zip(&key.pairs).map(link).collect(),
                enforcement: Enforcement::None,
            };
            found.push((child, key));
        }
    }
    found
}
