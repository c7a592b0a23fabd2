//! What the expressions of an analysed tree are.

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::{Node, Query, nodes, optional};
use crate::base::{list, memory};
use crate::datum::tag::Tag;
use crate::tree::{self, as_node, tag};
use crate::{OwnedValue, Type};

/// The ways in which an expression uses a subquery.
#[derive(Clone, Copy)]
pub enum Link<'a> {
    Exists,
    /// `IN` or `ANY`, with its test.
    Any(Node<'a>),
    /// `ALL`, with its test.
    All(Node<'a>),
    /// `ARRAY(…)`.
    Array,
    /// A single value or row.
    Scalar,
}

pub struct AggregateCall<'a> {
    pub function: Oid,
    /// Its arguments: none for `count(*)`.
    pub arguments: Vec<Node<'a>>,
    pub filter: Option<Node<'a>>,
    pub distinct: bool,
    /// How many query levels up it belongs.
    pub levels_up: u32,
}

/// What an expression is, as far as we tell expressions apart.
pub enum NodeKind<'a> {
    /// A column: how many query levels up, which entry, and which attribute (zero for the whole row).
    Column(u32, usize, i16),
    /// In the test of `ANY` or `ALL`, the subquery's column with this number, counted from one.
    SubqueryColumn(usize),
    Constant,
    And(Vec<Node<'a>>),
    Or(Vec<Node<'a>>),
    Not(Node<'a>),
    /// A binary operator, its operands, and the collation under which it compares them.
    Operator(Oid, [Node<'a>; 2], Oid),
    /// A prefix operator, and its operand.
    Prefix(Oid, Node<'a>),
    /// A test against a list: true for `IN` or `ANY`, false for `NOT IN` or `ALL`; then as for `Operator`.
    Listed(bool, Oid, (Node<'a>, Vec<Node<'a>>), Oid),
    /// `CASE`, whose parts `Node::arms` gives.
    Case,
    /// A cast to a domain.
    Domain(Node<'a>),
    /// `IS DISTINCT FROM`, with its `=`, as for `Operator`.
    Distinct(Oid, [Node<'a>; 2], Oid),
    /// A call of a function, or a cast that has one.
    Function(Oid, Vec<Node<'a>>),
    /// A cast that leaves the value's bytes as they are.
    Relabel(Node<'a>),
    Coalesce(Vec<Node<'a>>),
    /// `IS NULL` if true, `IS NOT NULL` if false.
    NullTest(Node<'a>, bool),
    /// A field of a row.
    Field(Node<'a>),
    Subquery(Link<'a>, Query<'a>),
    Aggregate(AggregateCall<'a>),
    /// `GROUPING(…)`, and how many query levels up it belongs.
    Grouping(u32),
    /// A window function.
    Window(Oid),
    Other,
}

impl<'a> Node<'a> {
    pub fn ty(self) -> Type {
        // SAFETY: the node is an expression.
        unsafe {
            Type {
                oid: pg_sys::exprType(self.raw),
                modifier: pg_sys::exprTypmod(self.raw),
                collation: pg_sys::exprCollation(self.raw),
            }
        }
    }

    /// Whether two expressions of one query level are the same.
    pub fn same_as(self, other: Self) -> bool {
        // SAFETY: both are nodes.
        unsafe { pg_sys::equal(self.raw.cast(), other.raw.cast()) }
    }

    /// Whether two expressions are the same once these two range table entries are taken for one.
    pub fn same_but_for(self, other: Self, entries: [usize; 2]) -> bool {
        // SAFETY: both are expressions, and only their copies are changed.
        let [one, other] = [self, other].map(|node| unsafe {
            let copy = tree::copy(node.raw);
            pg_sys::ChangeVarNodes(copy, entries[1] as i32, entries[0] as i32, 0);
            Node::new(copy)
        });
        one.same_as(other)
    }

    /// The operands of this `AND` and of those nested in it, or else the expression itself.
    pub fn conjuncts(self) -> Vec<Self> {
        let (mut conjuncts, mut pending) = (Vec::new(), vec![self]);
        while let Some(node) = pending.pop() {
            match node.kind() {
                NodeKind::And(parts) => pending.extend(parts.into_iter().rev()),
                _ => conjuncts.push(node),
            }
        }
        conjuncts
    }

    /// Its value, if that is the same in every statement.
    pub fn constant(self) -> Option<OwnedValue> {
        // SAFETY: the node is an expression; folding works on a copy.
        unsafe {
            let folded =
                Node::new(pg_sys::eval_const_expressions(std::ptr::null_mut(), tree::copy(self.raw)));
            let found = as_node::<pg_sys::Const>(folded.raw)?;
            Some(OwnedValue::copied(Tag::of(folded.ty()), found.constvalue, found.constisnull))
        }
    }

    /// Whether it calls a set-returning function.
    pub fn returns_set(self) -> bool {
        // SAFETY: the node is an expression.
        unsafe { pg_sys::expression_returns_set(self.raw) }
    }

    /// The queries in this expression, at any depth.
    pub fn queries(self) -> Vec<Query<'a>> {
        // SAFETY: the node is part of a live tree.
        unsafe { tree::queries(self.raw) }
            .into_iter()
            .map(|(query, _)| unsafe { Query::new(query) })
            .collect()
    }

    pub fn kind(self) -> NodeKind<'a> {
        // SAFETY: each cast follows the node's tag.
        unsafe {
            macro_rules! node {
                ($type:ident) => {
                    &*self.raw.cast::<pg_sys::$type>()
                };
            }
            match self.get().type_ {
                NodeTag::T_Var => {
                    NodeKind::Column(node!(Var).varlevelsup, node!(Var).varno as usize, node!(Var).varattno)
                }
                NodeTag::T_Param if node!(Param).paramkind == pg_sys::ParamKind::PARAM_SUBLINK => {
                    NodeKind::SubqueryColumn(node!(Param).paramid as usize)
                }
                NodeTag::T_Const => NodeKind::Constant,
                NodeTag::T_BoolExpr => match (node!(BoolExpr).boolop, nodes(node!(BoolExpr).args)) {
                    (pg_sys::BoolExprType::AND_EXPR, parts) => NodeKind::And(parts),
                    (pg_sys::BoolExprType::OR_EXPR, parts) => NodeKind::Or(parts),
                    (_, parts) => NodeKind::Not(parts[0]),
                },
                NodeTag::T_OpExpr => match nodes(node!(OpExpr).args)[..] {
                    [left, right] => {
                        NodeKind::Operator(node!(OpExpr).opno, [left, right], node!(OpExpr).inputcollid)
                    }
                    [only] => NodeKind::Prefix(node!(OpExpr).opno, only),
                    _ => NodeKind::Other,
                },
                NodeTag::T_ScalarArrayOpExpr => {
                    let (test, operands) = (node!(ScalarArrayOpExpr), nodes(node!(ScalarArrayOpExpr).args));
                    match as_node::<pg_sys::ArrayExpr>(operands[1].raw).filter(|list| !list.multidims) {
                        Some(list) => NodeKind::Listed(
                            test.useOr,
                            test.opno,
                            (operands[0], nodes(list.elements)),
                            test.inputcollid,
                        ),
                        None => NodeKind::Other,
                    }
                }
                NodeTag::T_CaseExpr => NodeKind::Case,
                NodeTag::T_CoerceToDomain => NodeKind::Domain(Self::new(node!(CoerceToDomain).arg)),
                NodeTag::T_DistinctExpr => {
                    let (test, operands) = (node!(OpExpr), nodes(node!(OpExpr).args));
                    NodeKind::Distinct(test.opno, [operands[0], operands[1]], test.inputcollid)
                }
                NodeTag::T_GroupingFunc => NodeKind::Grouping(node!(GroupingFunc).agglevelsup),
                NodeTag::T_FuncExpr => {
                    NodeKind::Function(node!(FuncExpr).funcid, nodes(node!(FuncExpr).args))
                }
                NodeTag::T_RelabelType => NodeKind::Relabel(Self::new(node!(RelabelType).arg)),
                NodeTag::T_CoalesceExpr => NodeKind::Coalesce(nodes(node!(CoalesceExpr).args)),
                NodeTag::T_NullTest => NodeKind::NullTest(
                    Self::new(node!(NullTest).arg),
                    node!(NullTest).nulltesttype == pg_sys::NullTestType::IS_NULL,
                ),
                NodeTag::T_FieldSelect => NodeKind::Field(Self::new(node!(FieldSelect).arg)),
                NodeTag::T_SubLink => {
                    let test = Self::new(node!(SubLink).testexpr);
                    let link = match node!(SubLink).subLinkType {
                        pg_sys::SubLinkType::EXISTS_SUBLINK => Link::Exists,
                        pg_sys::SubLinkType::ANY_SUBLINK => Link::Any(test),
                        pg_sys::SubLinkType::ALL_SUBLINK => Link::All(test),
                        pg_sys::SubLinkType::ARRAY_SUBLINK => Link::Array,
                        _ => Link::Scalar,
                    };
                    NodeKind::Subquery(link, Query::new(node!(SubLink).subselect))
                }
                NodeTag::T_Aggref => {
                    let call = node!(Aggref);
                    let arguments = list::pointers::<pg_sys::TargetEntry>(call.args)
                        .into_iter()
                        .filter(|a| !(**a).resjunk);
                    NodeKind::Aggregate(AggregateCall {
                        function: call.aggfnoid,
                        arguments: arguments.map(|argument| Self::new((*argument).expr)).collect(),
                        filter: optional(call.aggfilter),
                        distinct: !call.aggdistinct.is_null(),
                        levels_up: call.agglevelsup,
                    })
                }
                NodeTag::T_WindowFunc => NodeKind::Window(node!(WindowFunc).winfnoid),
                _ => NodeKind::Other,
            }
        }
    }

    /// For `CASE`, each test with its result, and last the result without a test. The tests of
    /// `CASE x WHEN …` are written out, in the memory that holds it.
    pub fn arms(self) -> Vec<(Option<Self>, Self)> {
        assert!(matches!(self.kind(), NodeKind::Case));
        // SAFETY: the node is a `CASE`, whose subject stands first in each test.
        unsafe {
            let case = &*self.raw.cast::<pg_sys::CaseExpr>();
            let arm = |arm: *mut pg_sys::CaseWhen| {
                let mut subject = Some(case.arg.cast::<pg_sys::Node>()).filter(|subject| !subject.is_null());
                let test = tree::rewrite((*arm).expr.cast(), 0, &mut |node, _| match subject {
                    Some(_) if tag(node) == Some(NodeTag::T_CaseTestExpr) => subject.take(),
                    Some(_) => None,
                    None => Some(node),
                });
                (Some(Self::new(test)), Self::new((*arm).result))
            };
            let arms =
                list::pointers(case.args).into_iter().map(arm).chain([(None, Self::new(case.defresult))]);
            memory::within(pg_sys::GetMemoryChunkContext(self.raw.cast()), || arms.collect())
        }
    }

    /// Whether `test` holds of this expression or of a part of it, subqueries' contents included.
    /// It is also told how many subqueries deep the part is.
    pub fn contains(self, mut test: impl FnMut(Self, u32) -> bool) -> bool {
        let mut found = false;
        // SAFETY: the node is part of a live tree.
        unsafe {
            tree::walk(self.raw, |node, depth| {
                found = found || (tag(node) != Some(NodeTag::T_Query) && test(Self::new(node), depth));
                !found
            });
        }
        found
    }
}
