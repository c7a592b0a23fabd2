//! Parts of an analysed query, cut loose from its levels. What a part uses from around it is a *slot*: a
//! numbered parameter, which whoever evaluates the part fills. No name is resolved again.

use std::collections::BTreeMap;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};

use super::{Entry, Node, NodeKind, Query};
use crate::base::{list, text};
use crate::datum::store::Stores;
use crate::tree::{self, Tree, as_node, copy, make, rewrite, select, select_all, tag};
use crate::{Context, Type};

/// The place of one value while a query is evaluated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Slot(pub u32);

impl Slot {
    /// Its position in a list of all slots.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Says what takes the place of a node that is so many subqueries deep, if anything does.
pub type Cut<'f, 'a> = &'f mut dyn FnMut(Node<'a>, u32) -> Option<Node<'a>>;

/// Makes new nodes, which live as long as the memory context does.
#[derive(Clone, Copy)]
pub struct NodeMaker<'a>(pub &'a Context);

fn parameter(number: u32, ty: Type) -> *mut pg_sys::Node {
    tree::parameter(number as usize + 1, ty)
}

/// The server would read a value of one type as one of the other.
fn require_same_type(wanted: Type, given: Type) {
    assert!(
        wanted.oid == given.oid || wanted.is_stored_like(given),
        "a value of type {} would stand for one of type {}",
        given.name(),
        wanted.name()
    );
}

/// A column of a query's own level; both numbers are counted from zero.
pub(crate) fn column(entry: usize, position: usize, ty: Type) -> *mut pg_sys::Node {
    tree::variable(entry as i32 + 1, position as i16 + 1, ty)
}

/// A copy of `node` in which each slot is what `fill` makes of it and of its type there.
pub(crate) fn fill_slots(
    node: Node,
    mut fill: impl FnMut(Slot, Type) -> *mut pg_sys::Node,
) -> *mut pg_sys::Node {
    assert!(!node.reaches_out(), "a part that is cut loose reads nothing but slots");
    // SAFETY: the node is part of a live tree, and each filling has the type that it was asked for.
    unsafe {
        let mut replace = |raw, _| Node::new(raw).slot().map(|slot| fill(slot, Node::new(raw).ty()));
        copy(rewrite(node.raw, 0, &mut replace))
    }
}

/// A copy of `node` whose parameters are the positions of its slots in `parameters`, which gains the new ones.
pub(crate) fn number_slots(node: Node, parameters: &mut Vec<(Slot, Type)>) -> *mut pg_sys::Node {
    fill_slots(node, |slot, ty| numbered(slot, ty, parameters))
}

fn numbered(slot: Slot, ty: Type, parameters: &mut Vec<(Slot, Type)>) -> *mut pg_sys::Node {
    let position = parameters.iter().position(|&(known, _)| known == slot).unwrap_or(parameters.len());
    parameters.extend((position == parameters.len()).then_some((slot, ty)));
    parameter(position as u32, ty)
}

impl<'a> Node<'a> {
    /// The slot that it is, if it is no more.
    pub fn slot(self) -> Option<Slot> {
        // SAFETY: the node is part of a live tree.
        unsafe { tree::as_parameter(self.raw) }.map(|found| Slot(found.paramid as u32 - 1))
    }

    /// Whether it reads a column from outside itself.
    pub(crate) fn reaches_out(self) -> bool {
        let mut found = false;
        // SAFETY: the node is part of a live tree, and the cast follows a node's tag.
        unsafe {
            tree::walk(self.raw, |part, depth| {
                found |= as_node::<pg_sys::Var>(part).is_some_and(|column| column.varlevelsup >= depth);
                !found
            });
        }
        found
    }

    /// The slots in it, each with its type there.
    pub fn slots(self) -> BTreeMap<Slot, Type> {
        let mut slots = BTreeMap::new();
        self.contains(|part, _| {
            slots.extend(part.slot().map(|slot| (slot, part.ty())));
            false
        });
        slots
    }

    /// For `x IS NOT FALSE`, the `x`.
    pub fn unless_false(self) -> Option<Self> {
        // SAFETY: the node is part of a live tree.
        let test = unsafe { as_node::<pg_sys::BooleanTest>(self.raw) }?;
        // SAFETY: that is a part of a live tree.
        (test.booltesttype == pg_sys::BoolTestType::IS_NOT_FALSE).then(|| unsafe { Self::new(test.arg) })
    }
}

impl<'a> NodeMaker<'a> {
    /// A slot, read as a value of type `ty`.
    pub fn slot(self, slot: Slot, ty: Type) -> Node<'a> {
        // SAFETY: the node lives as long as the maker's memory.
        unsafe { Node::new(self.0.run(|| parameter(slot.0, ty))) }
    }

    /// A copy of an expression or a query in which `cut` has had its say on each node, parents first. A
    /// replacement must have the type of the expression that it replaces.
    pub fn cut(self, node: Node<'a>, cut: Cut<'_, 'a>) -> Node<'a> {
        let mut replace = |raw: *mut pg_sys::Node, depth| {
            // SAFETY: the walker hands over nodes of the tree.
            let (kind, part) = unsafe { (tag(raw), Node::new(raw)) };
            if matches!(kind, Some(NodeTag::T_Query | NodeTag::T_List)) {
                return None;
            }
            let replacement = cut(part, depth)?;
            require_same_type(part.ty(), replacement.ty());
            Some(replacement.raw)
        };
        // SAFETY: the node is part of a live tree, and each replacement has the type of what it replaces.
        unsafe { Node::new(self.0.run(|| rewrite(node.raw, 0, &mut replace))) }
    }

    /// The same for a query, whose own level is at depth one.
    pub fn cut_query(self, query: Query<'a>, cut: Cut<'_, 'a>) -> Query<'a> {
        // SAFETY: that is a part of a live tree.
        unsafe { Query::new(self.cut(query.node(), cut).raw) }
    }

    /// All columns of a function, `VALUES` or the like, as a query. `cut` must replace each column that the
    /// entry uses, and is told depths as for an expression of the entry's level.
    pub fn cut_entry(self, entry: Entry<'a>, cut: Cut<'_, 'a>) -> Query<'a> {
        // SAFETY: the entry is no relation, and refers to no other once it is cut.
        let query = self.0.run(|| unsafe {
            let entry = copy(entry.raw);
            (*entry).lateral = false;
            select_all(entry)
        });
        // SAFETY: the query is ours. Its select list is set aside, since that must keep its columns.
        unsafe {
            let targets = std::mem::replace(&mut (*query).targetList, null_mut());
            let result = self.cut_query(Query::new(query), &mut |node, depth| cut(node, depth - 1));
            (*result.raw).targetList = targets;
            (*result.raw).hasSubLinks =
                result.node().contains(|part, _| matches!(part.kind(), NodeKind::Subquery(..)));
            result
        }
    }

    /// `SELECT` of expressions over slots.
    pub fn select(self, targets: &[Node<'a>]) -> Query<'a> {
        let targets = targets.iter().map(|target| target.raw).collect();
        // SAFETY: the expressions use no entry.
        unsafe { Query::new(self.0.run(|| select(targets, Vec::new(), Vec::new()))) }
    }

    /// An aggregate of one argument and no order, with another `argument` and without its filter.
    pub fn aggregate_of(self, call: Node<'a>, argument: Node<'a>) -> Node<'a> {
        // SAFETY: the tag is checked, and the call is a copy.
        unsafe {
            Node::new(self.0.run(|| {
                assert_eq!(tag(call.raw), Some(NodeTag::T_Aggref));
                let call = copy(call.raw).cast::<pg_sys::Aggref>();
                let target = &mut *list::pointers::<pg_sys::TargetEntry>((*call).args)[0];
                require_same_type(Node::new(target.expr).ty(), argument.ty());
                target.expr = argument.raw.cast();
                (*call).aggfilter = null_mut();
                call
            }))
        }
    }

    /// What a reference to a whole row of type `ty` gives. The `fields` have these `names`; a dropped one is `None`.
    pub fn row(self, ty: Type, fields: &[Option<Node<'a>>], names: &[String]) -> Node<'a> {
        // SAFETY: the node is made here. The executor checks the fields against the type.
        unsafe {
            Node::new(self.0.run(|| {
                let row = make::<pg_sys::RowExpr>();
                let null = || pg_sys::makeNullConst(pg_sys::INT4OID, -1, pg_sys::InvalidOid).cast();
                (*row).args = list::of(fields.iter().map(|field| field.map_or_else(null, |field| field.raw)));
                ((*row).row_typeid, (*row).location) = (ty.oid, -1);
                (*row).row_format = pg_sys::CoercionForm::COERCE_IMPLICIT_CAST;
                if ty.oid == pg_sys::RECORDOID {
                    (*row).colnames =
                        list::of(names.iter().map(|name| pg_sys::makeString(text::to_server(name))));
                }
                if fields.iter().all(Option::is_some) {
                    return row.cast::<pg_sys::Node>();
                }
                // The planner would take a test for NULL apart, and count the dropped columns too.
                let either = make::<pg_sys::CoalesceExpr>();
                ((*either).coalescetype, (*either).args, (*either).location) =
                    (ty.oid, list::of([row, copy(row)]), -1);
                either.cast()
            }))
        }
    }

    /// Our own expression in `pg_catalog`'s words, whose `$1`, `$2`, … stand for these slots.
    pub fn formula(self, text: &str, slots: &[(Slot, Type)]) -> Node<'a> {
        let types: Vec<Type> = slots.iter().map(|slot| slot.1).collect();
        let tree = Tree::generated(&format!("SELECT {text}"), &types, Stores::NONE);
        let fill = |slot: Slot, ty| parameter(slots[slot.index()].0.0, ty);
        // SAFETY: the node lives as long as the maker's memory.
        unsafe { Node::new(self.0.run(|| fill_slots(tree.root().targets()[0].node, fill))) }
    }

    /// For `NULLIF(a, b)`: the test `a = b`, and `a`.
    pub fn null_if(self, node: Node<'a>) -> Option<[Node<'a>; 2]> {
        // SAFETY: such a node is an `OpExpr` but for its tag and its result, and the test is a copy.
        self.0.run(|| unsafe {
            (tag(node.raw) == Some(NodeTag::T_NullIfExpr)).then_some(())?;
            let test = copy(node.raw).cast::<pg_sys::OpExpr>();
            (*test).xpr.type_ = NodeTag::T_OpExpr;
            ((*test).opresulttype, (*test).opcollid) = (pg_sys::BOOLOID, pg_sys::InvalidOid);
            Some([Node::new(test), Node::new(list::pointers::<pg_sys::Node>((*test).args)[0])])
        })
    }

    pub fn not(self, node: Node<'a>) -> Node<'a> {
        // SAFETY: the node is a condition.
        unsafe { Node::new(self.0.run(|| pg_sys::make_notclause(node.raw.cast()))) }
    }

    /// `sure OR NULL AND perhaps`: true if the first is, else NULL if the second is, else false.
    pub fn three_valued(self, sure: Node<'a>, perhaps: Node<'a>) -> Node<'a> {
        // SAFETY: the nodes are conditions.
        unsafe {
            Node::new(self.0.run(|| {
                let unknown =
                    pg_sys::make_andclause(list::of([pg_sys::makeBoolConst(false, true), perhaps.raw]));
                pg_sys::make_orclause(list::of([sure.raw, unknown.cast()]))
            }))
        }
    }

    pub fn boolean(self, value: bool) -> Node<'a> {
        // SAFETY: no preconditions.
        unsafe { Node::new(self.0.run(|| pg_sys::makeBoolConst(value, false))) }
    }

    pub fn is_not_false(self, node: Node<'a>) -> Node<'a> {
        // SAFETY: the node lives as long as the maker's memory.
        unsafe { Node::new(self.0.run(|| tree::boolean_test(node.raw, pg_sys::BoolTestType::IS_NOT_FALSE))) }
    }

    /// `node` as a value of the type `ty`, as `UNION` would cast it.
    pub fn cast(self, node: Node<'a>, ty: Type) -> Node<'a> {
        // SAFETY: the node is an expression. The server raises an error where there is no such cast.
        unsafe {
            Node::new(
                self.0.run(|| pg_sys::coerce_to_common_type(null_mut(), node.raw, ty.oid, c"UNION".as_ptr())),
            )
        }
    }

    /// Runs `body`, whose nodes then live as long as ours do.
    pub fn within<T>(self, body: impl FnOnce() -> T) -> T {
        self.0.run(body)
    }
}

impl Tree {
    /// The join of `items` under `conditions`, for the `outputs`. Each item is a query, with the slots that its
    /// first columns fill. The other slots become the parameters, and are returned in their order.
    pub fn join(items: &[(Query, Vec<Slot>)], conditions: &[Node], outputs: &[Slot]) -> (Self, Vec<Slot>) {
        let (context, mut parameters) = (Context::default(), Vec::new());
        let place = |slot: Slot| {
            let mut places = items.iter().enumerate();
            places.find_map(|(entry, (_, slots))| Some((entry, slots.iter().position(|&own| own == slot)?)))
        };
        let types: Vec<_> = items.iter().map(|(query, _)| query.columns()).collect();
        // SAFETY: all is copied into the tree's own memory. The items use no column from outside.
        let query = context.run(|| unsafe {
            let mut entries = Vec::new();
            for (query, _) in items {
                let entry = make::<pg_sys::RangeTblEntry>();
                let names =
                    query.columns().into_iter().map(|_| pg_sys::makeString(c"value".as_ptr().cast_mut()));
                (*entry).eref = pg_sys::makeAlias(c"item".as_ptr(), list::of(names));
                ((*entry).rtekind, (*entry).inFromCl) = (pg_sys::RTEKind::RTE_SUBQUERY, true);
                (*entry).subquery = number_slots(query.node(), &mut parameters).cast();
                entries.push(entry);
            }
            let mut filled = |slot, ty| match place(slot) {
                Some((entry, position)) => {
                    require_same_type(ty, types[entry][position].ty);
                    column(entry, position, ty)
                }
                None => numbered(slot, ty, &mut parameters),
            };
            let conditions = conditions.iter().map(|&condition| fill_slots(condition, &mut filled)).collect();
            let output = |&slot: &Slot| {
                let (entry, position) = place(slot).expect("an output comes from an item");
                column(entry, position, types[entry][position].ty)
            };
            copy(select(outputs.iter().map(output).collect(), entries, conditions))
        });
        let (slots, parameters) = parameters.into_iter().unzip();
        let mut tree = Self { context, query, parameters };
        tree.waive_row_addresses();
        (tree, slots)
    }
}
