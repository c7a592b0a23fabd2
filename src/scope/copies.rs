//! Relations that a call reads once into stores of its own, and then reads from there.
//!
//! The rows of a view or a foreign table have no address that two statements could agree on, so they
//! are numbered as they are copied. And an expression that runs as another role is given a copy of
//! the rows that the caller can see, not the table.

use std::ops::ControlFlow;

use super::Read;
use crate::pg::base::text;
use crate::pg::datum::store::{Store, Stores};
use crate::pg::schema::relation;
use crate::pg::{Column, Error, Oid, RelationKind, RowBuffer, Sql, Type, Value};
use crate::query::{Address, Source, TableOf};
use crate::settings::{self, Path};

struct Copy {
    /// What is copied. The columns that nobody reads are there too, as NULLs.
    read: Read,
    /// Whether the rows get new addresses. If so, every statement must use the copy.
    numbered: bool,
}

#[derive(Default)]
pub struct Copies(Vec<Copy>);

fn covers(outer: &Read, inner: &Read) -> bool {
    outer.relation.oid == inner.relation.oid && outer.only == inner.only
        || (inner.leaves.iter().all(|leaf| outer.leaves.contains(leaf))
            && inner.relation.columns().all(|column| outer.relation.column(&column.name) == Some(column)))
}

impl Copies {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The copies for the caller's `reads` and for other roles' `private` ones.
    pub fn plan(reads: Vec<Read>, private: Vec<Read>, is_tracked: impl Fn(Oid) -> bool) -> Self {
        let forced = settings::forces(Path::Copy);
        let mut all: Vec<(Read, bool)> = reads
            .into_iter()
            .map(|read| (read, false))
            .chain(private.into_iter().map(|read| (read, true)))
            .collect();
        all.sort_by_key(|(read, _)| std::cmp::Reverse(read.leaves.len()));
        let lacks_address =
            |&leaf: &Oid| is_tracked(leaf) && (forced || relation::kind(leaf) != RelationKind::Stored);
        let mut copies: Vec<Copy> = Vec::new();
        for (read, is_private) in all {
            let overlapping =
                copies.iter().position(|copy| copy.numbered && read.overlaps(&copy.read.leaves));
            let numbered = overlapping.is_some() || read.leaves.iter().any(lacks_address);
            let shared = overlapping.or_else(|| {
                copies.iter().position(|copy| copy.read.relation.oid == read.relation.oid && !numbered)
            });
            match shared.map(|index| &mut copies[index]) {
                _ if !numbered && !is_private => {}
                Some(copy) if covers(&copy.read, &read) => {
                    copy.read.reader = copy.read.reader.or(read.reader);
                    copy.read.columns.extend(read.columns);
                }
                Some(copy) => {
                    let first = &copy.read.relation.name;
                    let second = &read.relation.name;
                    Error::unsupported(format!(
                        "\"{first}\" and \"{second}\" share foreign rows, but neither contains the other"
                    ))
                    .hint("Register the constraints on the table that queries name.")
                    .raise()
                }
                None => copies.push(Copy { read, numbered }),
            }
        }
        for Copy { read, .. } in &copies {
            if let Some(name) =
                read.columns.iter().find(|&name| read.relation.column(name).is_none() && name != "tableoid")
            {
                Error::unsupported(format!(
                    "system column \"{name}\" of \"{}\" is not supported here",
                    read.relation.name
                ))
                .detail("The relation is constrained, and some of its rows are not stored in this database.")
                .raise();
            }
        }
        Self(copies)
    }

    /// Whether all statements read the relation from a copy.
    pub fn replaces(&self, read: &Read) -> bool {
        self.source(read, false).is_some()
    }

    /// The copy that a statement makes a `read` from, if any.
    pub(super) fn source(&self, read: &Read, private: bool) -> Option<Source> {
        let serves = |copy: &Copy| match copy.numbered {
            true => read.overlaps(&copy.read.leaves) && covers(&copy.read, read),
            false => private && copy.read.relation.oid == read.relation.oid,
        };
        let number = self.0.iter().position(serves)?;
        let [table, tid] = self.0[number].address().map(|name| text::identifier(&name));
        let mut from = format!("cqa_copy_{number}");
        if read.leaves.len() < self.0[number].read.leaves.len() {
            let leaves: Vec<String> = read.leaves.iter().map(|leaf| leaf.to_u32().to_string()).collect();
            from = format!("(SELECT * FROM {from} WHERE {table} = ANY ('{{{}}}'::oid[]))", leaves.join(","));
        }
        Some(Source { from, address: Address { table: TableOf::Given(table), tid } })
    }

    /// Reads the relations.
    pub fn make(&self) -> Stores {
        let mut stores = Stores::default();
        for (number, copy) in self.0.iter().enumerate() {
            stores.add(copy.make(&format!("cqa_copy_{number}")));
        }
        stores
    }
}

impl Copy {
    /// The names of the two columns that hold each row's address. Only a view can have taken them.
    fn address(&self) -> [String; 2] {
        ["tableoid", "ctid"].map(|stem| {
            let names = std::iter::once(stem.to_owned()).chain((1..).map(|count| format!("{stem}{count}")));
            names.into_iter().find(|name| self.read.relation.column(name).is_none()).unwrap_or_default()
        })
    }

    fn make(&self, name: &str) -> Store {
        let Read { relation, only, reader, columns, leaves } = &self.read;
        let direct = Source::direct(relation, *only, *reader, *leaves == [relation.oid]);
        let address = direct.address_of("t");
        let mut list = vec![address.table_sql(), if self.numbered { "NULL".into() } else { address.tid }];
        list.extend(
            relation.columns().map(|c| {
                if columns.contains(&c.name) { Source::column("t", &c.name) } else { "NULL".into() }
            }),
        );
        let address =
            self.address().into_iter().zip([Type::OID, Type::TID]).map(|(name, ty)| Column { name, ty });
        let mut store = Store::new(name, &address.chain(relation.columns().cloned()).collect::<Vec<_>>());
        let mut buffer = RowBuffer::default();
        let mut count = 0u64;
        let sql = Sql::new(format!("SELECT {} FROM {} t", list.join(", "), direct.from));
        // Such a plan excludes no child by its `CHECK` constraints, which would call their functions.
        sql.prepare(Stores::NONE).general_plan().run(&[], Stores::NONE, |row| {
            count += 1;
            // The offset of a valid tid is never zero.
            let tid = if self.numbered { Value::from_tid(count << 1 | 1) } else { row[1].clone() };
            store.push(buffer.set([row[0].clone(), tid].into_iter().chain(row[2..].iter().cloned())));
            ControlFlow::Continue(())
        });
        store
    }
}
