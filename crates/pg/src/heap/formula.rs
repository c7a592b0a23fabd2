//! Expressions over stored rows.

use std::cell::RefCell;

use pgrx::pg_sys;

use super::row::StoredRow;
use crate::datum::tag::Tag;
use crate::run::evaluator::Evaluator;
use crate::tree::node::{Node, NodeKind};
use crate::{OwnedValue, RowBuffer, Type, Value};

/// Where a column's value is: in which of some rows, and at which place among its values.
pub type Cell = (usize, usize);

/// A compiled expression over the values of some rows.
pub struct Formula {
    cells: Vec<Cell>,
    /// `None` if the expression is its one column.
    evaluator: Option<Evaluator>,
    inputs: RefCell<RowBuffer>,
}

impl Formula {
    /// `locate` is given each column's range table entry and attribute.
    pub fn new(node: Node, locate: impl Fn(usize, i16) -> Cell) -> Self {
        let mut columns: Vec<(usize, i16, Type)> = Vec::new();
        node.contains(|part, _| {
            if let NodeKind::Column(_, entry, attribute) = part.kind()
                && !columns.iter().any(|known| (known.0, known.1) == (entry, attribute))
            {
                columns.push((entry, attribute, part.ty()));
            }
            false
        });
        let is_column = matches!(node.kind(), NodeKind::Column(..));
        Self {
            cells: columns.iter().map(|&(entry, attribute, _)| locate(entry, attribute)).collect(),
            evaluator: (!is_column).then(|| Evaluator::over_columns(node, &columns)),
            inputs: RefCell::default(),
        }
    }

    /// What it allocates on the way stays in the current memory context.
    #[inline]
    pub fn value(&self, rows: &[&StoredRow]) -> OwnedValue {
        let read = |&(row, at): &Cell| -> OwnedValue { rows[row].values[at].clone() };
        match &self.evaluator {
            Some(evaluator) => evaluator
                .evaluate(self.inputs.borrow_mut().set(self.cells.iter().map(|cell| read(cell) as Value))),
            None => read(&self.cells[0]),
        }
    }

    #[inline]
    pub fn is_true(&self, rows: &[&StoredRow]) -> bool {
        self.value(rows).is_true()
    }
}

/// A type's own hash, which is the same for equal values and does not change between the server's versions.
pub struct EqualityHash {
    function: *mut pg_sys::FmgrInfo,
    ty: Type,
    tag: Tag,
}

impl EqualityHash {
    /// `None` if there is none, or if it would rest on a collation's library.
    pub fn of(ty: Type) -> Option<Self> {
        let entry = ty.entry(pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_HASH_EXTENDED_PROC_FINFO);
        let is_usable =
            entry.hash_extended_proc != pg_sys::Oid::INVALID && ty.is_deterministic() && !ty.is_row();
        is_usable.then(|| Self { function: &raw mut entry.hash_extended_proc_finfo, ty, tag: Tag::of(ty) })
    }

    pub fn of_value(&self, value: &Value, seed: i64) -> i64 {
        if value.is_null() {
            return seed.wrapping_add(1);
        }
        // SAFETY: the function takes a value of the type and a seed. The type's entry is never freed.
        unsafe {
            pg_sys::FunctionCall2Coll(
                self.function,
                self.ty.collation,
                value.nullable(self.tag).0,
                seed.into(),
            )
            .value() as i64
        }
    }
}
