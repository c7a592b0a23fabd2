//! Analysed expressions and subqueries inside the text of our own statements.
//!
//! Printing an expression and reading it again would resolve its names a second time, perhaps to other
//! objects. So it is kept as a *template*: its tree, with gaps where our statement supplies the columns. In
//! the text it stands as `_cqa_tree(number, gap, …)`, which `generated` turns back into that tree.

use std::cell::RefCell;
use std::ffi::{CStr, CString};
use std::mem::ManuallyDrop;
use std::rc::{Rc, Weak};

use hashbrown::HashMap;
use pgrx::pg_sys::{self, NodeTag};

use super::node::{Entry, Node, Query};
use super::{self as tree, resolve, tag};
use crate::Type;
use crate::base::{bytes, list};
use crate::tree::as_node;

/// A gap is a parameter from this number on. The protocol allows a statement 65,535.
const FIRST_GAP: usize = 1_000_000;

/// How a use of a template starts.
const OPENING: &str = "_cqa_tree(";

/// The `subLinkId` of the `EXISTS` that carries a subquery to its place in `FROM`.
const CARRIER: i32 = -1;

/// A piece of a statement.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece<T> {
    Sql(String),
    /// The start of a use of a template. Its gaps follow, each after a comma, and then a parenthesis.
    Tree(Rc<Template>),
    /// A gap, with what the caller wants in it.
    Gap(T),
}

/// A tree with gaps. Equal trees are one template, which keeps its number for as long as it is held.
#[derive(Debug)]
pub struct Template {
    number: u32,
    /// In the form in which the server stores a view.
    tree: CString,
    /// Whether it has a `COLLATE` clause.
    pub has_collation: bool,
}

thread_local! {
    /// Never dropped, so that templates can leave it while the backend exits.
    static LIVE: ManuallyDrop<RefCell<HashMap<u32, Weak<Template>>>> = ManuallyDrop::default();
}

impl PartialEq for Template {
    fn eq(&self, other: &Self) -> bool {
        self.number == other.number
    }
}

impl Eq for Template {}

impl std::hash::Hash for Template {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.number.hash(state);
    }
}

impl Drop for Template {
    fn drop(&mut self) {
        LIVE.with(|live| live.borrow_mut().remove(&self.number));
    }
}

impl Template {
    /// # Safety
    /// `node` is an analysed expression.
    unsafe fn of(node: *mut pg_sys::Node) -> Rc<Self> {
        // SAFETY: the caller's promise; the function returns a C string.
        let tree = without_locations(unsafe { CStr::from_ptr(pg_sys::nodeToString(node.cast())) }.to_bytes());
        let mut number = (bytes::hash(&tree) >> 34) as u32;
        while let Some(other) = Self::get(number) {
            if other.tree.as_bytes() == tree {
                return other;
            }
            number += 1;
        }
        let has_collation = tree.windows(8).any(|part| part == b"{COLLATE");
        let template = Rc::new(Self { number, tree: CString::new(tree).unwrap_or_default(), has_collation });
        LIVE.with(|live| live.borrow_mut().insert(number, Rc::downgrade(&template)));
        template
    }

    pub(super) fn get(number: u32) -> Option<Rc<Self>> {
        LIVE.with(|live| live.borrow().get(&number)?.upgrade())
    }

    /// The templates that a text uses.
    pub(crate) fn used_in(text: &str) -> Vec<Rc<Self>> {
        let template = |rest: &str| Self::get(rest.split([',', ')']).next()?.parse().ok()?);
        text.split(OPENING).skip(1).filter_map(template).collect()
    }

    /// The text of `Piece::Tree`.
    pub fn opening(&self) -> String {
        format!("{OPENING}{}", self.number)
    }

    /// The tree with `arguments` in its gaps.
    ///
    /// # Safety
    /// The arguments are analysed expressions of the level at which the tree is used.
    pub(super) unsafe fn fill(&self, arguments: &[*mut pg_sys::Node]) -> *mut pg_sys::Node {
        // SAFETY: each cast follows the node's tag, and an argument gets the type of its gap.
        unsafe {
            let mut has_moved_subquery = false;
            let template = pg_sys::stringToNode(self.tree.as_ptr()).cast();
            let filled = tree::rewrite(template, 0, &mut |node, depth| {
                let gap = as_node::<pg_sys::Param>(node)?;
                let argument = arguments[(gap.paramid as usize).checked_sub(FIRST_GAP)?];
                if depth > 0 {
                    pg_sys::IncrementVarSublevelsUp(argument, depth as i32, 0);
                    has_moved_subquery |= pg_sys::checkExprHasSubLink(argument);
                }
                Some(resolve::relabel(argument, Node::new(node).ty()))
            });
            if has_moved_subquery {
                tree::queries(filled).into_iter().for_each(|(level, _)| (*level).hasSubLinks = true);
            }
            filled
        }
    }
}

/// Before version 17, a stored tree has the positions of its parts in the query's text.
fn without_locations(tree: &[u8]) -> Vec<u8> {
    let mut kept = Vec::with_capacity(tree.len());
    let mut previous: &[u8] = b"";
    for word in tree.split_inclusive(|&byte| byte == b' ') {
        let digits = word.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let is_location = previous == b":location " && digits > 0;
        kept.extend(if is_location { &b"-1"[..] } else { b"" });
        kept.extend(&word[if is_location { digits } else { 0 }..]);
        previous = word;
    }
    kept
}

/// Decides whether a node, so many subqueries deep, becomes a gap.
pub type Gaps<'f, 'a, T> = &'f mut dyn FnMut(Node<'a>, u32) -> Option<T>;

/// # Safety
/// `node` is part of a live tree.
unsafe fn cut_out<T>(node: *mut pg_sys::Node, gaps: Gaps<T>) -> (*mut pg_sys::Node, Vec<T>) {
    let mut fillings = Vec::new();
    // SAFETY: a gap has the type of the expression that it replaces.
    let node = unsafe {
        tree::rewrite(node, 0, &mut |node, depth| {
            if matches!(tag(node), Some(NodeTag::T_Query | NodeTag::T_List)) {
                return None;
            }
            let filling = gaps(Node::new(node), depth)?;
            fillings.push(filling);
            Some(super::parameter(FIRST_GAP + fillings.len() - 1, Node::new(node).ty()))
        })
    };
    (node, fillings)
}

/// # Safety
/// `node` is an analysed expression with a gap for each of the `fillings`.
unsafe fn pieces<T>(node: *mut pg_sys::Node, fillings: Vec<T>) -> Vec<Piece<T>> {
    let gaps = fillings.into_iter().flat_map(|filling| [Piece::Sql(", ".into()), Piece::Gap(filling)]);
    // SAFETY: the caller's promise.
    [Piece::Tree(unsafe { Template::of(node) })]
        .into_iter()
        .chain(gaps)
        .chain([Piece::Sql(")".into())])
        .collect()
}

/// An expression. Every column from outside it must become a gap.
pub fn expression<'a, T>(node: Node<'a>, gaps: Gaps<'_, 'a, T>) -> Vec<Piece<T>> {
    // SAFETY: the node is part of a live tree.
    unsafe {
        let (node, fillings) = cut_out(node.raw, gaps);
        match tag(node) == Some(NodeTag::T_Param) && fillings.len() == 1 {
            true => fillings.into_iter().map(Piece::Gap).collect(),
            false => pieces(node, fillings),
        }
    }
}

/// A query for `FROM`, whose own level is at depth one. Every column from outside it must become a gap.
pub fn query<'a, T>(query: Query<'a>, gaps: Gaps<'_, 'a, T>) -> Vec<Piece<T>> {
    // SAFETY: the query is part of a live tree.
    unsafe {
        let (query, fillings) = cut_out(query.raw.cast(), gaps);
        carried(query.cast(), fillings)
    }
}

/// A query for all columns of a function, `VALUES` or table function in `FROM`, and their types. Its
/// expressions are at depth zero, and every column in them must become a gap.
pub fn computed<'a, T>(entry: Entry<'a>, gaps: Gaps<'_, 'a, T>) -> (Vec<Piece<T>>, Vec<Type>) {
    // SAFETY: the three fields are expressions, and are put back in the order they were taken.
    unsafe {
        let entry = tree::copy(entry.raw);
        let parts = list::of([(*entry).functions, (*entry).values_lists, (*entry).tablefunc.cast()]);
        let (parts, fillings) = cut_out(parts.cast(), gaps);
        let has_subquery = pg_sys::checkExprHasSubLink(parts);
        let parts = list::pointers::<pg_sys::List>(parts.cast());
        ((*entry).functions, (*entry).values_lists, (*entry).tablefunc) =
            (parts[0], parts[1], parts[2].cast());
        (*entry).lateral = false;
        let query = tree::select_all(entry);
        (*query).hasSubLinks = has_subquery;
        let types = Query::new(query).columns().into_iter().map(|column| column.ty).collect();
        (carried(query, fillings), types)
    }
}

/// The analyser has no hook for a subquery in `FROM`. So the text has one with the same columns, all NULL,
/// which carries the real one in `WHERE EXISTS` until `unload` puts that in its place.
///
/// # Safety
/// `query` is an analysed query with a gap for each of the `fillings`.
unsafe fn carried<T>(query: *mut pg_sys::Query, fillings: Vec<T>) -> Vec<Piece<T>> {
    let link = tree::make::<pg_sys::SubLink>();
    // SAFETY: the caller's promise; the node was just made.
    unsafe {
        (*link).subLinkType = pg_sys::SubLinkType::EXISTS_SUBLINK;
        ((*link).subLinkId, (*link).subselect, (*link).location) = (CARRIER, query.cast(), -1);
        // An operand of a set operation may leave a literal without a type, which a subquery in FROM may not.
        for target in list::pointers::<pg_sys::TargetEntry>((*query).targetList) {
            if pg_sys::exprType((*target).expr.cast()) == pg_sys::UNKNOWNOID {
                (*target).expr =
                    resolve::cast(std::ptr::null_mut(), (*target).expr.cast(), Type::TEXT).cast();
            }
        }
        let columns: Vec<String> =
            Query::new(query).columns().iter().map(|column| column.ty.null_sql()).collect();
        let start = Piece::Sql(format!("SELECT {} WHERE ", columns.join(", ")));
        [start].into_iter().chain(pieces(link.cast(), fillings)).collect()
    }
}

/// If the entry's subquery only carries another, puts that in its place.
///
/// # Safety
/// `entry` is part of an analysed tree that may be changed.
pub(super) unsafe fn unload(entry: *mut pg_sys::RangeTblEntry) {
    // SAFETY: the cast follows the node's tag. The query moves one level up.
    unsafe {
        let Some(carrier) = (*entry).subquery.as_ref() else { return };
        let link = (*carrier.jointree).quals.cast::<pg_sys::SubLink>();
        if tag(link.cast()) == Some(NodeTag::T_SubLink) && (*link).subLinkId == CARRIER {
            let types = |query: Query| query.columns().iter().map(|column| column.ty.oid).collect::<Vec<_>>();
            assert_eq!(types(Query::new((*entry).subquery)), types(Query::new((*link).subselect)));
            pg_sys::IncrementVarSublevelsUp((*link).subselect, -1, 1);
            (*entry).subquery = (*link).subselect.cast();
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_locations_are_taken_out() {
        let tree = br"{CONST :location 17 :constvalue 4 [ 7 ]} {X :name a\ :location :n 5 :location 204}";
        let expected = br"{CONST :location -1 :constvalue 4 [ 7 ]} {X :name a\ :location :n 5 :location -1}";
        assert_eq!(super::without_locations(tree), expected);
    }
}
