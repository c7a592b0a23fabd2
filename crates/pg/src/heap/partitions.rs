//! Which partitions a lookup must search.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier as Id};

use super::path::{KeyTest, bare};
use crate::base::syscache;
use crate::schema::{lookup, relation};
use crate::tree::node::{Node, NodeKind};
use crate::{Relation, Type};

impl KeyTest<'_> {
    /// Whether this compares a column with the same column of another row, as a part of a partition key does.
    fn fixes(&self, relation: &Relation, table: &Relation, part: &PartitionPart) -> bool {
        let name = |node: Node| match bare(node).kind() {
            NodeKind::Column(_, _, attribute) => Some(relation::attribute_name(relation.oid, attribute)),
            _ => None,
        };
        name(self.indexed).is_some_and(|name| table.require_column(&name).0 == part.attribute)
            && name(self.indexed) == name(self.given)
            && self.is_equality()
            && self.suits(part.collation)
            // SAFETY: the class exists while its table does.
            && unsafe { pg_sys::op_in_opfamily(self.operator, pg_sys::get_opclass_family(part.class)) }
    }
}

/// A column of a partition key.
struct PartitionPart {
    /// Zero for an expression.
    attribute: i16,
    class: Oid,
    collation: Oid,
}

fn partition_key(table: Oid) -> Option<Vec<PartitionPart>> {
    const PG_PARTITIONED_TABLE: Oid = Oid::from_u32(3350);
    syscache::find(Id::PARTRELID, table, |row| {
        let numbers = |name: &CStr, ty: Oid| -> Vec<u32> {
            // SAFETY: the row is one of that catalog, and the name is a C string.
            let list = unsafe {
                lookup::attribute(
                    PG_PARTITIONED_TABLE,
                    row,
                    pg_sys::get_attnum(PG_PARTITIONED_TABLE, name.as_ptr()),
                )
            };
            list.print(Type::of(ty))
                .unwrap_or_default()
                .split(' ')
                .filter_map(|word| word.parse().ok())
                .collect()
        };
        let classes = numbers(c"partclass", pg_sys::OIDVECTOROID);
        let collations = numbers(c"partcollation", pg_sys::OIDVECTOROID);
        let part = |(at, attribute): (usize, u32)| PartitionPart {
            attribute: attribute as i16,
            class: classes[at].into(),
            collation: collations[at].into(),
        };
        numbers(c"partattrs", pg_sys::INT2VECTOROID).into_iter().enumerate().map(part).collect()
    })
}

/// Whether two rows of `relation` that pass these tests against each other lie in one partition of `table`.
pub fn share_a_partition(relation: &Relation, table: &Relation, tests: &[KeyTest]) -> bool {
    let is_fixed = |part: &PartitionPart| tests.iter().any(|test| test.fixes(relation, table, part));
    partition_key(table.oid).is_some_and(|key| key.iter().all(is_fixed))
}

/// Whether the tests rule out some partitions of `table`, as they do if they fix the first part of its key.
pub fn may_prune(relation: &Relation, table: &Relation, tests: &[KeyTest]) -> bool {
    let is_fixed = |part: &PartitionPart| tests.iter().any(|test| test.fixes(relation, table, part));
    partition_key(table.oid).is_some_and(|key| key.first().is_some_and(is_fixed))
}
