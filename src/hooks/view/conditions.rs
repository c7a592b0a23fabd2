//! Moving conditions on a view's columns into its query.
//!
//! A condition commutes with certainty if equal answers pass it alike. Inside, it also meets rows that are
//! not certain, so only comparisons are moved: they raise no error and run nobody's code. Whatever a column
//! is compared with becomes a parameter, so one analysis serves all values.

use pgrx::pg_sys::{self, List, Node, NodeTag, Oid, RelOptInfo, RestrictInfo, TargetEntry};

use crate::pg::Type;
use crate::pg::base::{list, text, version, watch};
use crate::pg::schema::lookup;
use crate::pg::tree::node::Query;
use crate::pg::tree::{self, as_node, tag};

/// A view's query with the conditions that could be moved into it.
pub(super) struct Narrowed {
    pub query: *mut pg_sys::Query,
    /// The values of its parameters, as expressions of the outer query.
    pub arguments: Vec<*mut Node>,
    /// The outer query's conditions that it takes care of, and the others.
    pub moved: Vec<*mut Node>,
    pub left: Vec<*mut Node>,
    rel: *mut RelOptInfo,
    types: Vec<Type>,
}

/// The view's column, counted from zero, that `node` is, under any binary coercion.
///
/// # Safety
/// `node` is an expression of the query that has `rel`.
pub(super) unsafe fn column_of(node: *mut Node, rel: *mut RelOptInfo) -> Option<usize> {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        match tag(node)? {
            NodeTag::T_RelabelType => column_of((*node.cast::<pg_sys::RelabelType>()).arg.cast(), rel),
            NodeTag::T_Var => {
                let var = &*node.cast::<pg_sys::Var>();
                (var.varno as u32 == (*rel).relid && var.varlevelsup == 0 && var.varattno > 0)
                    .then(|| var.varattno as usize - 1)
            }
            _ => None,
        }
    }
}

/// Whether the query returns a part of its rows, or another set each time. Then nothing can be moved into it.
///
/// # Safety
/// `query` is an analysed query.
pub(super) unsafe fn is_closed(query: *mut pg_sys::Query) -> bool {
    // SAFETY: it is a tree.
    unsafe {
        !(*query).limitCount.is_null()
            || !(*query).limitOffset.is_null()
            || pg_sys::contain_volatile_functions(query.cast())
    }
}

impl Narrowed {
    /// A copy of `query`, the query of `rel`, with what it can take of the planner's `clauses`.
    ///
    /// # Safety
    /// `query` is an analysed query, and `clauses` are the planner's conditions on `rel`.
    pub unsafe fn new(query: *mut pg_sys::Query, rel: *mut RelOptInfo, clauses: *mut List) -> Self {
        // SAFETY: the clauses are the planner's, and only copies are changed.
        unsafe {
            let types = Query::new(query).columns().into_iter().map(|column| column.ty).collect();
            let (arguments, moved, left) = Default::default();
            let mut narrowed = Self { query: tree::copy(query), arguments, moved, left, rel, types };
            let is_closed = is_closed(query);
            for clause in
                list::pointers::<RestrictInfo>(clauses).into_iter().filter(|&it| !(*it).pseudoconstant)
            {
                let clause = (*clause).clause.cast();
                if !is_closed && narrowed.take(clause) { &mut narrowed.moved } else { &mut narrowed.left }
                    .push(clause);
            }
            narrowed
        }
    }

    /// Whether no condition is left for the outer query.
    pub fn is_exact(&self) -> bool {
        self.left.is_empty()
    }

    pub fn type_of(&self, column: usize) -> Type {
        self.types[column]
    }

    /// # Safety
    /// `clause` is one of the planner's conditions on the view.
    unsafe fn take(&mut self, clause: *mut Node) -> bool {
        let known = self.arguments.len();
        // SAFETY: only copies are changed.
        let taken = unsafe {
            let condition = tree::copy(clause);
            self.parameterise(condition) && restrict(&mut self.query, condition, self.rel)
        };
        if !taken {
            self.arguments.truncate(known);
        }
        taken
    }

    /// Replaces all that is not the view's by parameters, if `node` is a condition that can be moved.
    ///
    /// # Safety
    /// `node` is a copy of a part of such a condition.
    unsafe fn parameterise(&mut self, node: *mut Node) -> bool {
        watch::check_depth();
        // SAFETY: each cast follows the node's tag.
        unsafe {
            match tag(node) {
                Some(NodeTag::T_Var) => column_of(node, self.rel).is_some(),
                Some(NodeTag::T_BoolExpr) => list::pointers((*node.cast::<pg_sys::BoolExpr>()).args)
                    .into_iter()
                    .all(|part| self.parameterise(part)),
                Some(NodeTag::T_NullTest) => {
                    let test = &*node.cast::<pg_sys::NullTest>();
                    column_of(test.arg.cast(), self.rel).is_some_and(|column| !self.types[column].is_row())
                }
                Some(NodeTag::T_OpExpr) => {
                    let call = &*node.cast::<pg_sys::OpExpr>();
                    (0..2).any(|side| self.comparison((call.opno, call.inputcollid), call.args, side))
                }
                Some(NodeTag::T_ScalarArrayOpExpr) => {
                    let call = &mut *node.cast::<pg_sys::ScalarArrayOpExpr>();
                    // The planner hashes an array only if it is a constant.
                    (call.hashfuncid, call.negfuncid) = (Oid::INVALID, Oid::INVALID);
                    self.comparison((call.opno, call.inputcollid), call.args, 0)
                }
                _ => false,
            }
        }
    }

    /// The same for an operator that has the view's column on this `side`.
    ///
    /// # Safety
    /// The `operands` are the operator's, in a copy of such a condition.
    unsafe fn comparison(
        &mut self,
        (operator, collation): (Oid, Oid),
        operands: *mut List,
        side: usize,
    ) -> bool {
        // SAFETY: the operands are expressions.
        unsafe {
            let cells @ [_, _] = list::cells(operands) else { return false };
            let own = cells[side].ptr_value.cast();
            let other = cells[1 - side].ptr_value.cast::<Node>();
            let Some(column) = column_of(own, self.rel).or_else(|| self.column_in_any_case(own)) else {
                return false;
            };
            let ty = self.types[column];
            // Anyone can name an operator as the negator of their own, so the two must name each other.
            let negator =
                Some(pg_sys::get_negator(operator)).filter(|&it| pg_sys::get_negator(it) == operator);
            let compares = std::iter::once(operator).chain(negator).any(|it| ty.test_of(it).is_some());
            let is_pattern = || {
                let name = lookup::built_in_operator(operator);
                side == 0 && name.is_some_and(|name| ["~~", "!~~", "~~*", "!~~*", "^@"].contains(&&*name))
            };
            let is_movable = match ty.has_one_spelling() {
                true => compares || is_pattern(),
                false => compares && collation == ty.collation,
            };
            let other_type = pg_sys::exprType(other);
            // Two collations that conflict leave none, and the comparison then fails on the first row.
            let lacks_collation = collation == Oid::INVALID && pg_sys::exprCollation(own) != Oid::INVALID;
            if !is_movable
                || lacks_collation
                || pg_sys::get_typtype(other_type) as u8 == b'p'
                || !is_outer(other, self.rel)
            {
                return false;
            }
            self.arguments.push(other);
            let number = self.arguments.len() as i32;
            let parameter_type = Type::with_default_collation(other_type);
            let parameter = tree::parameter(number as usize, parameter_type);
            cells[side].ptr_value = under_collation(own, collation).cast();
            // The default collation gives way to the column's.
            cells[1 - side].ptr_value = match parameter_type.collation {
                Oid::INVALID | pg_sys::DEFAULT_COLLATION_OID => parameter.cast(),
                _ => tree::collate(parameter, collation).cast(),
            };
            true
        }
    }

    /// The column in `lower(column)` or `upper(column)`, unless equal values of it can be spelled differently.
    ///
    /// # Safety
    /// `node` is a part of such a condition.
    unsafe fn column_in_any_case(&self, node: *mut Node) -> Option<usize> {
        // SAFETY: the cast follows the node's tag.
        unsafe {
            let call = as_node::<pg_sys::FuncExpr>(node)?;
            [pg_sys::F_LOWER_TEXT, pg_sys::F_UPPER_TEXT].contains(&call.funcid.to_u32()).then_some(())?;
            column_of(list::pointers(call.args)[0], self.rel)
                .filter(|&column| self.types[column].has_one_spelling())
        }
    }
}

/// An operand that `comparison` accepts, with `COLLATE` wherever its column's own collation is not the one to use.
/// The planner has taken those clauses out, and our statements derive their collations anew.
///
/// # Safety
/// `node` is such an operand, and may be changed.
unsafe fn under_collation(node: *mut Node, collation: Oid) -> *mut Node {
    // SAFETY: each cast follows the node's tag, and the function has one argument.
    unsafe {
        let derived = if let Some(call) = as_node::<pg_sys::FuncExpr>(node) {
            let argument = &mut list::cells(call.args)[0].ptr_value;
            *argument = under_collation(argument.cast(), call.inputcollid).cast();
            call.inputcollid
        } else {
            let mut column = node;
            while let Some(relabel) = as_node::<pg_sys::RelabelType>(column) {
                column = relabel.arg.cast();
            }
            pg_sys::exprCollation(column)
        };
        let is_natural = collation == Oid::INVALID || collation == derived;
        if is_natural { node } else { tree::collate(node, collation) }
    }
}

/// Whether an expression has one value for a whole scan of `rel`.
///
/// # Safety
/// `node` is an expression of the query that has `rel`.
pub(super) unsafe fn is_outer(node: *mut Node, rel: *mut RelOptInfo) -> bool {
    // SAFETY: it is an expression, and the cast follows the node's tag.
    unsafe {
        let mut is_outer = !pg_sys::contain_subplans(node) && !pg_sys::contain_volatile_functions(node);
        tree::walk(node, |node, _| {
            is_outer &= match tag(node) {
                Some(NodeTag::T_Var) => (*node.cast::<pg_sys::Var>()).varno as u32 != (*rel).relid,
                found => found != Some(NodeTag::T_PlaceHolderVar),
            };
            is_outer
        });
        is_outer
    }
}

/// Makes `query` return only the rows that meet `condition`, which is over the columns of `rel`, if it can.
///
/// # Safety
/// `query` is a copy of the query of `rel`, and `condition` reads no other relation's columns.
pub(super) unsafe fn restrict(
    query: &mut *mut pg_sys::Query,
    condition: *mut Node,
    rel: *mut RelOptInfo,
) -> bool {
    // SAFETY: the query is a copy of ours, and the nodes are made here.
    unsafe {
        let level = &**query;
        let picks_rows = !level.setOperations.is_null() || level.hasWindowFuncs || level.hasDistinctOn;
        if picks_rows && (level.sortClause.is_null() || level.hasDistinctOn) {
            *query = wrap(*query);
        } else if picks_rows || level.hasTargetSRFs || !level.groupingSets.is_null() {
            return false;
        }
        let mut is_whole = true;
        let condition = tree::rewrite(condition, 0, &mut |node, _| {
            let column = column_of(node, rel).filter(|_| tag(node) == Some(NodeTag::T_Var))?;
            let source = source_of(*query, column);
            is_whole &= source.is_some();
            Some(source.unwrap_or(node))
        });
        if is_whole {
            let from = &mut *(**query).jointree;
            from.quals = pg_sys::make_and_qual(from.quals, condition);
        }
        is_whole
    }
}

/// `SELECT * FROM (query)`.
///
/// # Safety
/// `query` is an analysed query that refers to nothing outside itself.
unsafe fn wrap(query: *mut pg_sys::Query) -> *mut pg_sys::Query {
    // SAFETY: the query refers to nothing outside itself, and the nodes are made here.
    unsafe {
        let entry = tree::make::<pg_sys::RangeTblEntry>();
        let names = (1..=Query::new(query).columns().len()).map(|number| format!("column{number}"));
        let names = list::of(names.map(|name| pg_sys::makeString(text::to_server(&name))));
        (*entry).eref = pg_sys::makeAlias(c"answers".as_ptr(), names);
        ((*entry).alias, (*entry).inFromCl) = (tree::copy((*entry).eref), true);
        version::become_subquery(entry, query);
        tree::select_all(entry)
    }
}

/// A copy of the expression that a column of the query returns, if that can stand in its `WHERE`.
///
/// # Safety
/// `query` is an analysed query with that column.
unsafe fn source_of(query: *mut pg_sys::Query, column: usize) -> Option<*mut Node> {
    // SAFETY: the query is a tree with that column, and each cast follows the node's tag.
    unsafe {
        let target = &*list::pointers::<TargetEntry>((*query).targetList)[column];
        let groups = list::pointers::<pg_sys::SortGroupClause>((*query).groupClause);
        let is_grouping = groups.into_iter().any(|group| (*group).tleSortGroupRef == target.ressortgroupref);
        let mut source = target.expr.cast::<Node>();
        if Query::new(query).is_grouped() {
            let plain = is_grouping.then(|| tree::copy(query))?;
            version::inline_grouping(plain);
            source = (*list::pointers::<TargetEntry>((*plain).targetList)[column]).expr.cast();
        }
        let has_subquery = !tree::queries(source).is_empty();
        (!has_subquery).then(|| tree::copy(source))
    }
}
