//! The keys by which rows refer to others: PostgreSQL's foreign keys, the registered ones, and references.

use super::table::{ChangedTable, partition_root};
use crate::catalog::rules::{self, Fragment};
use crate::catalog::{Catalog, Constraint, Declaration, Modifier, Rule};
use crate::engine::clean::queries::{joined, look_up, owned};
use crate::pg::base::text;
use crate::pg::schema::relation;
use crate::pg::tree::generated::operator_sql;
use crate::pg::{Column, Oid, Relation, RelationKind, Row, Type, Value};
use crate::query::rule::ConstraintForm;
use crate::query::shape::{ReferringColumn, Shape};
use crate::scope::Read;

/// What the server does about the children of a row that goes, or whose key changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// It looks for another parent, and raises an error if there is none.
    Nothing,
    Restrict,
    Cascade,
    SetNull,
    SetDefault,
}

impl Action {
    fn of(letter: &Value) -> Self {
        match letter.text().as_deref() {
            Some("r") => Self::Restrict,
            Some("c") => Self::Cascade,
            Some("n") => Self::SetNull,
            Some("d") => Self::SetDefault,
            _ => Self::Nothing,
        }
    }

    /// Whether it runs a statement that changes the child table.
    pub fn writes(self) -> bool {
        !matches!(self, Self::Nothing | Self::Restrict)
    }
}

pub struct Enforcement {
    pub on_delete: Action,
    pub on_update: Action,
    pub is_deferred: bool,
    /// The columns that `ON DELETE SET …` sets.
    pub cleared: Vec<String>,
}

pub struct ColumnLink {
    pub child: Column,
    pub parent: Column,
    /// Whether the child's column holds an array of keys.
    pub is_array: bool,
    /// Compares the parent's value with the child's, once they have been cast to the `operands`.
    pub operator: Oid,
    /// The first has the collation under which a child finds its parent.
    pub operands: [Type; 2],
    /// The collation under which a parent finds its children.
    pub search_collation: Oid,
}

impl ColumnLink {
    /// The type in which the child holds one key.
    pub fn held_type(&self) -> Type {
        self.child.ty.element().filter(|_| self.is_array).unwrap_or(self.child.ty)
    }

    /// One that is compared in a single type.
    fn in_type(child: Column, parent: Column, ty: Type, is_array: bool) -> Self {
        let operator = ty.equality().expect("a foreign key's columns have equality");
        let operands = [Type { collation: ty.collation, ..Type::of(ty.base()) }; 2];
        Self { child, parent, is_array, operator, operands, search_collation: ty.collation }
    }
}

/// Which of the server's two comparisons is meant. They differ where the columns' collations do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    /// That by which a child's parent is found.
    FromChild,
    /// That by which the children of a deleted row are found.
    FromParent,
}

pub struct ForeignKey {
    pub name: String,
    pub child: ChangedTable,
    pub parent: Read,
    pub columns: Vec<ColumnLink>,
    /// `None` where the server does nothing about it.
    pub enforcement: Option<Enforcement>,
    /// Which rows `c` refer, if not all do.
    pub condition: Option<Fragment>,
    /// Where it comes from. With its name and its child table, this tells it from all others.
    pub origin: Origin,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Declared,
    Registered,
    Reference,
}

/// A partition's copy of a key has a `conparentid`. A key with `PERIOD` has no one parent, and never acts.
const DECLARED: &str = "SELECT conname::text, conrelid, confrelid, conkey::int4[], confkey::int4[], conpfeqop, \
     to_jsonb(k) @> '{\"conenforced\": false}', confdeltype::text, confupdtype::text, \
     coalesce(confdelsetcols, conkey)::int4[], condeferred FROM pg_constraint k \
     WHERE contype = 'f' AND conparentid = 0 AND (confrelid = ANY ($1) OR conrelid = ANY ($1)) \
     AND NOT to_jsonb(k) @> '{\"conperiod\": true}' ORDER BY conname, conrelid";

impl ForeignKey {
    /// The keys from rows of a table and to them.
    pub fn touching(table: &ChangedTable) -> Vec<Self> {
        let mut kin: Vec<Oid> = table.family().into_iter().flat_map(relation::ancestors).collect();
        kin.sort_unstable_by_key(|oid| oid.to_u32());
        kin.dedup();
        let mut rows = Vec::new();
        look_up(DECLARED, &kin, |row| rows.push(owned(row)));
        let mut keys = Vec::from_iter(rows.iter().filter_map(|row| Self::declared(row)));
        let catalog = Catalog::current();
        let touches = |relations: &[Oid]| relations.iter().any(|relation| kin.contains(relation));
        let registered = catalog.constraints.iter().filter(|constraint| touches(&constraint.relations));
        keys.extend(registered.flat_map(|constraint| Self::registered(constraint)));
        let references = referring_entries(&catalog).filter(|ends| touches(ends));
        let mut parents = Vec::from_iter(references.map(|ends| ends[1]));
        parents.sort_unstable_by_key(|oid| oid.to_u32());
        parents.dedup();
        keys.extend(parents.into_iter().flat_map(rules::references).flat_map(Self::of_reference));
        keys.retain(|key| key.parent.overlaps(&table.leaves) || key.binds_any(&table.leaves));
        keys
    }

    /// From a row of `DECLARED`, unless one of its tables has been dropped since.
    fn declared(row: Row) -> Option<Self> {
        let (child, parent) = (Relation::try_open(row[1].oid()?)?, Relation::try_open(row[2].oid()?)?);
        let columns = |relation: &Relation, numbers: &Value| -> Option<Vec<Column>> {
            let column = |number: &Value| relation.attributes.get(number.int4()? as usize - 1)?.clone();
            numbers.elements().iter().map(column).collect()
        };
        let link = |((child, parent), operator): ((Column, Column), Value)| {
            let operands =
                [parent.ty, child.ty].map(|ty| Type { collation: ty.collation, ..Type::of(ty.base()) });
            // As in ri_triggers.c: the child's collation, unless the parent's is not deterministic.
            let is_childs =
                parent.ty.is_collatable() && child.ty.is_collatable() && parent.ty.is_deterministic();
            let search_collation = if is_childs { child.ty.collation } else { parent.ty.collation };
            Some(ColumnLink {
                child,
                parent,
                is_array: false,
                operator: operator.oid()?,
                operands,
                search_collation,
            })
        };
        let sides = columns(&child, &row[3])?.into_iter().zip(columns(&parent, &row[4])?);
        let enforcement = Enforcement {
            on_delete: Action::of(&row[7]),
            on_update: Action::of(&row[8]),
            is_deferred: row[10].is_true(),
            cleared: columns(&child, &row[9])?.into_iter().map(|column| column.name).collect(),
        };
        let only = parent.kind != RelationKind::Partitioned;
        Some(Self {
            name: row[0].text()?,
            columns: sides.zip(row[5].elements()).map(link).collect::<Option<_>>()?,
            child: ChangedTable::new(child),
            parent: Read::new(parent, only, Vec::new()),
            enforcement: (!row[6].is_true()).then_some(enforcement),
            condition: None,
            origin: Origin::Declared,
        })
    }

    /// One for each table that holds children of a registered constraint.
    fn registered(constraint: &Constraint) -> Vec<Self> {
        let Rule::ForeignKey(own, referenced) = &constraint.rule else { return Vec::new() };
        let ConstraintForm { relations, shape: Shape::ForeignKey(key), .. } =
            ConstraintForm::of(constraint, false)
        else {
            return Vec::new();
        };
        let link = |((own, referenced), pair): ((&String, &String), &ReferringColumn)| {
            let [child, parent] = [(own, 0), (referenced, 1)]
                .map(|(name, side)| Column { name: name.clone(), ty: pair.columns[side].1 });
            ColumnLink::in_type(child, parent, pair.ty, false)
        };
        let mut children = ChangedTable::parts_of(&relations[0]);
        children.truncate(if binds_only(constraint, &relations[0]) { 1 } else { usize::MAX });
        let of_child = |child| Self {
            name: constraint.name.clone(),
            child,
            parent: Read::new(relations[1].clone(), binds_only(constraint, &relations[1]), Vec::new()),
            columns: own.iter().zip(referenced).zip(&key.pairs).map(link).collect(),
            enforcement: None,
            condition: None,
            origin: Origin::Registered,
        };
        children.into_iter().map(of_child).collect()
    }

    /// One for each table that holds children of a reference.
    fn of_reference(reference: rules::Reference) -> Vec<Self> {
        let (child, parent) = (Relation::open(reference.child), Relation::open(reference.parent));
        let link = |((own, referenced), form): ((&String, &String), &rules::Form)| {
            let (own, key) =
                (child.require_column(own).1.clone(), parent.require_column(referenced).1.clone());
            let held =
                Column { ty: own.ty.element().filter(|_| form.is_array).unwrap_or(own.ty), ..own.clone() };
            let ty = match form.is_text {
                true => Type { collation: held.ty.collation, ..Type::TEXT },
                false => held.compared_with_key(&key).unwrap_or_else(|error| error.raise()).0,
            };
            ColumnLink::in_type(own, key, ty, form.is_array)
        };
        let sides = || reference.columns.iter().zip(&reference.parent_columns).zip(&reference.forms);
        let of_child = |child| Self {
            name: reference.name.clone(),
            child,
            parent: Read::new(parent.clone(), false, Vec::new()),
            columns: sides().map(link).collect(),
            enforcement: None,
            condition: reference.condition.clone(),
            origin: Origin::Reference,
        };
        ChangedTable::parts_of(&child).into_iter().map(of_child).collect()
    }

    pub fn is(&self, other: &Self) -> bool {
        (&self.name, self.child.relation.oid, self.origin)
            == (&other.name, other.child.relation.oid, other.origin)
    }

    /// Whether both lead from the same columns of the same rows to the same.
    pub fn links_as(&self, other: &Self) -> bool {
        let ends = |link: &ColumnLink| (link.child.name.clone(), link.parent.name.clone());
        (&self.child.leaves, &self.parent.leaves) == (&other.child.leaves, &other.parent.leaves)
            && self.columns.iter().map(ends).eq(other.columns.iter().map(ends))
    }

    /// Whether any of its children are in these tables.
    pub fn binds_any(&self, leaves: &[Oid]) -> bool {
        self.child.leaves.iter().any(|leaf| leaves.contains(leaf))
    }

    /// SQL for whether a child's values refer to a parent's. Both are given by position; of an array, one element is.
    pub fn refers(
        &self,
        comparison: Comparison,
        child: impl Fn(usize) -> String,
        parent: impl Fn(usize) -> String,
    ) -> String {
        let equal = |(position, link): (usize, &ColumnLink)| {
            let cast =
                |own: Type, to: Type, sql: String| if own.oid == to.oid { sql } else { to.cast_sql(&sql) };
            let [mut left, right] = link.operands;
            if comparison == Comparison::FromParent {
                left.collation = link.search_collation;
            }
            let parent = cast(link.parent.ty, left, parent(position)) + &left.collation_suffix();
            operator_sql(link.operator, &parent, &cast(link.held_type(), right, child(position)))
        };
        joined(self.columns.iter().enumerate().map(equal), " AND ")
    }

    /// Whether the server can find children for a row that is not their parent.
    pub fn finds_strangers(&self) -> bool {
        let differs = |link: &ColumnLink| link.search_collation != link.operands[0].collation;
        self.columns.iter().any(|link| differs(link) && !link.child.ty.is_deterministic())
    }

    pub fn parent_types(&self) -> Vec<Type> {
        self.columns.iter().map(|link| link.parent.ty).collect()
    }

    /// What messages call it.
    pub fn title(&self) -> String {
        let kind = if self.origin == Origin::Reference { "reference" } else { "foreign key constraint" };
        format!("{kind} \"{}\"", self.name)
    }

    /// The child's columns, as SQL.
    pub fn column_list(&self) -> String {
        joined(self.columns.iter().map(|link| text::identifier(&link.child.name)), ", ")
    }

    /// How many of the child table's rows no index finds by this key.
    pub fn unindexed_rows(&self) -> Option<f64> {
        let serves = |index: &relation::Index| {
            self.columns.iter().any(|link| index.columns[0].as_ref() == Some(&link.child.name))
        };
        let unindexed =
            self.child.leaves.iter().filter(|&&leaf| !Relation::open(leaf).indexes().iter().any(serves));
        unindexed.map(|&leaf| relation::estimated_rows(leaf)).reduce(|one, other| one + other)
    }
}

/// Whether a constraint leaves out the tables that inherit from one of its relations.
pub fn binds_only(constraint: &Constraint, relation: &Relation) -> bool {
    constraint.has(Modifier::Only) && relation.kind == RelationKind::Stored
}

/// The child and the parent of each reference.
fn referring_entries(catalog: &Catalog) -> impl Iterator<Item = [Oid; 2]> {
    let references = catalog.rules.iter().filter(|entry| entry.kind == Declaration::Reference);
    references.map(|entry| [entry.oids()[0], entry.oids()[1]])
}

/// The child and the parent of each key in the database, with partitions counted as their tables.
pub fn all_edges() -> Vec<[Oid; 2]> {
    let catalog = Catalog::current();
    let mut edges = Vec::from_iter(referring_entries(&catalog));
    let registered =
        catalog.constraints.iter().filter(|constraint| constraint.kind == Declaration::ForeignKey);
    edges.extend(registered.map(|constraint| [constraint.relations[0], constraint.relations[1]]));
    let query =
        "SELECT DISTINCT conrelid, confrelid FROM pg_constraint WHERE contype = 'f' AND conparentid = 0";
    look_up(query, &[], |row| edges.extend(row[0].oid().zip(row[1].oid()).map(<[Oid; 2]>::from)));
    edges.into_iter().map(|edge| edge.map(partition_root)).collect()
}
