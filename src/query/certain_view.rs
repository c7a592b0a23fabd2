//! Recognising a certain view: `SELECT * FROM _cqa_view(EXISTS (query)) AS answers(…)`.

use crate::pg::Oid;
use crate::pg::schema::lookup::{self, Function};
use crate::pg::tree::inspect::View;
use crate::pg::tree::node::{FromKind, Link, Node, NodeKind, Query};

/// The function that a certain view reads from.
pub const FUNCTION: &str = "_cqa_view";

/// Which rows a query stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Meaning {
    /// Its certain answers, as a set.
    Answers,
    /// What it returns in mode `certain`.
    Certain,
    /// What it returns in mode `repaired`.
    Repaired,
}

impl Meaning {
    const ALL: [Self; 3] = [Self::Answers, Self::Certain, Self::Repaired];

    /// The meaning of a view that was made with this mode.
    pub fn of_mode(mode: &str) -> Option<Self> {
        [("certain", Self::Certain), ("repaired", Self::Repaired)]
            .into_iter()
            .find_map(|(name, meaning)| name.eq_ignore_ascii_case(mode).then_some(meaning))
    }

    pub fn of_number(number: usize) -> Self {
        Self::ALL[number]
    }
}

/// Only a superuser can make a function in C, so the name suffices.
pub fn is_ours(function: Oid, name: &str) -> bool {
    lookup::is_written_in_c(function) && Function::get(function).name == name
}

/// A call of `FUNCTION`.
pub struct ViewCall<'a> {
    pub query: Query<'a>,
    pub meaning: Meaning,
}

impl<'a> ViewCall<'a> {
    pub fn of(node: Node<'a>) -> Option<Self> {
        let NodeKind::Function(function, arguments) = node.kind() else { return None };
        let NodeKind::Subquery(Link::Exists, query) = arguments.first()?.kind() else { return None };
        if !is_ours(function, FUNCTION) {
            return None;
        }
        let meaning = match arguments.get(1) {
            None => Meaning::Answers,
            Some(mode) => Meaning::of_mode(&mode.constant()?.text()?)?,
        };
        Some(Self { query, meaning })
    }
}

/// Whether it is a certain view, of any mode. Its rows are the same in every repair.
pub fn is_certain(view: &View) -> bool {
    let root = view.tree.root();
    let FromKind::List(items, None) = root.from().kind() else { return false };
    let [item] = items[..] else { return false };
    let FromKind::Entry(number) = item.kind() else { return false };
    let Some(call) = root.entry(number).only_call().and_then(ViewCall::of) else { return false };
    root.levels().len() == call.query.levels().len() + 1
        && root.targets().iter().all(|target| matches!(target.node.kind(), NodeKind::Column(..)))
        && root.limit().or(root.offset()).or(root.having()).is_none()
}
