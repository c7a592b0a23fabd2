//! An expression over a list of relations: reading it from text, and writing it back.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::{assignments, callees};
use crate::pg::base::error::{Code, in_query};
use crate::pg::base::{list, session, text, version};
use crate::pg::datum::sort::Direction;
use crate::pg::schema::lookup;
use crate::pg::tree::node::Node;
use crate::pg::tree::resolve::Deferred;
pub(super) use crate::pg::tree::string;
use crate::pg::tree::{self, Tree, as_node, resolve, tag};
use crate::pg::{Error, Type};

/// A relation that an expression ranges over.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RangeVariable {
    pub relation: Oid,
    /// Its alias; without one, it goes by its own name.
    pub alias: Option<String>,
}

impl RangeVariable {
    /// The name by which an expression knows it.
    pub fn name(&self) -> String {
        let own = || lookup::relation_class(self.relation).map(|class| class.name);
        self.alias.clone().or_else(own).unwrap_or_default()
    }
}

/// Parses one statement, and returns the list that `part` picks if the statement has nothing else.
///
/// # Safety
/// `sql` is a C string.
unsafe fn only_clause(
    sql: *const std::ffi::c_char,
    mode: pg_sys::RawParseMode::Type,
    part: fn(&mut pg_sys::SelectStmt) -> &mut *mut pg_sys::List,
) -> Option<Vec<*mut pg_sys::Node>> {
    // SAFETY: the caller's promise; the cast follows the node's tag.
    unsafe {
        let [statement] = list::pointers::<pg_sys::RawStmt>(pg_sys::raw_parser(sql, mode))[..] else {
            return None;
        };
        let select = (*statement).stmt;
        if tag(select) != Some(NodeTag::T_SelectStmt) {
            return None;
        }
        let items = std::mem::replace(part(&mut *select.cast()), null_mut());
        let blank = tree::make::<pg_sys::SelectStmt>();
        pg_sys::equal(select.cast(), blank.cast()).then(|| list::pointers(items))
    }
}

/// Reads a list such as `emp e, emp m` under the current search path, and locks its relations.
pub fn variables(tables: &str) -> Vec<RangeVariable> {
    let refuse =
        |error: Error| -> ! { error.hint("List tables with aliases, as in 'emp e, emp m'.").raise() };
    if tables.trim().is_empty() {
        refuse(Error::argument("the list of tables is empty"));
    }
    let sql = text::to_server(&format!("SELECT FROM {tables}"));
    // SAFETY: the text is a C string, and each cast follows the node's tag.
    unsafe {
        in_query(sql, || {
            let items =
                only_clause(sql, pg_sys::RawParseMode::RAW_PARSE_DEFAULT, |select| &mut select.fromClause)
                    .unwrap_or_else(|| {
                        refuse(Error::argument("the list of tables is followed by other SQL"))
                    });
            let variable = |item: *mut pg_sys::Node| {
                let name = item.cast::<pg_sys::RangeVar>();
                let construct = match tag(item) {
                    Some(NodeTag::T_JoinExpr) => Some("JOIN"),
                    Some(NodeTag::T_RangeSubselect) => Some("a subquery"),
                    Some(NodeTag::T_RangeTableSample) => Some("TABLESAMPLE"),
                    Some(NodeTag::T_RangeVar) if !(*name).inh => Some("ONLY"),
                    Some(NodeTag::T_RangeVar) => (*name)
                        .alias
                        .as_ref()
                        .filter(|alias| !alias.colnames.is_null())
                        .map(|_| "a column alias"),
                    _ => Some("a function"),
                };
                if let Some(construct) = construct {
                    refuse(Error::unsupported(format!("{construct} is not supported in a list of tables")));
                }
                let lock = pg_sys::AccessShareLock as i32;
                RangeVariable {
                    relation: pg_sys::RangeVarGetRelidExtended(name, lock, 0, None, null_mut()),
                    alias: (*name).alias.as_ref().map(|alias| text::from_server(alias.aliasname)),
                }
            };
            items.into_iter().map(variable).collect()
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExpressionUse {
    /// A denial's condition.
    Condition,
    /// A preference's rank.
    Rank,
    /// A preference's list as `ORDER BY` takes it, which is analysed as one `ROW(…)`.
    Order,
    /// A condition that chooses rows, and may have subqueries.
    Filter,
    /// A number for each row, which may have subqueries too.
    Weight,
    /// A `SET` list, which may have subqueries and aggregates. See `assignments`.
    Winners,
    /// The same without aggregates.
    Losers,
}

impl ExpressionUse {
    pub fn is_set_list(self) -> bool {
        matches!(self, Self::Winners | Self::Losers)
    }

    /// Whether its value must depend on the rows at hand alone.
    pub fn is_pure(self) -> bool {
        matches!(self, Self::Condition | Self::Rank | Self::Order)
    }

    /// What messages call such an expression.
    pub fn noun(self) -> &'static str {
        match self {
            Self::Condition | Self::Filter => "condition",
            Self::Weight => "weight",
            Self::Winners | Self::Losers => "SET list",
            Self::Rank => "rank",
            Self::Order => "order",
        }
    }
}

/// The items of a list that `ORDER BY` takes, unless it is none.
///
/// # Safety
/// `sql` is a C string.
unsafe fn sort_items<'a>(sql: *const std::ffi::c_char) -> Option<Vec<&'a pg_sys::SortBy>> {
    // SAFETY: the caller's promise; that clause is a list of such items.
    unsafe {
        let items =
            only_clause(sql, pg_sys::RawParseMode::RAW_PARSE_DEFAULT, |select| &mut select.sortClause)?;
        let items = items.into_iter().map(|item| &*item.cast::<pg_sys::SortBy>());
        items.map(|item| item.useOp.is_null().then_some(item)).collect()
    }
}

/// The text that the parser is given.
fn source(expression: &str, purpose: ExpressionUse) -> *mut std::ffi::c_char {
    let prefix = match purpose {
        ExpressionUse::Order => "SELECT ORDER BY ",
        ExpressionUse::Winners | ExpressionUse::Losers => assignments::PREFIX,
        _ => "",
    };
    text::to_server(&format!("{prefix}{expression}"))
}

/// The directions in a list that `analyse` has taken for an order.
pub fn directions(order: &str) -> Vec<Direction> {
    let direction = |item: &pg_sys::SortBy| {
        let descending = item.sortby_dir == pg_sys::SortByDir::SORTBY_DESC;
        let nulls_first = match item.sortby_nulls {
            pg_sys::SortByNulls::SORTBY_NULLS_DEFAULT => descending,
            given => given == pg_sys::SortByNulls::SORTBY_NULLS_FIRST,
        };
        Direction { descending, nulls_first }
    };
    // SAFETY: the text is a C string.
    unsafe { sort_items(source(order, ExpressionUse::Order)) }.into_iter().flatten().map(direction).collect()
}

/// # Safety
/// `sql` is what `source` gives.
unsafe fn parse(sql: *const std::ffi::c_char, purpose: ExpressionUse) -> Option<*mut pg_sys::Node> {
    // SAFETY: the caller's promise; a select list is a list of targets.
    unsafe {
        if purpose.is_set_list() {
            return assignments::parse(sql);
        }
        if purpose == ExpressionUse::Order {
            let row = tree::make::<pg_sys::RowExpr>();
            ((*row).args, (*row).location) =
                (list::of(sort_items(sql)?.into_iter().map(|item| item.node)), -1);
            return Some(row.cast());
        }
        let mode = pg_sys::RawParseMode::RAW_PARSE_PLPGSQL_EXPR;
        let [target] = only_clause(sql, mode, |select| &mut select.targetList)?[..] else { return None };
        let target = &*target.cast::<pg_sys::ResTarget>();
        target.name.is_null().then_some(target.val)
    }
}

/// The tree of `SELECT expression FROM variables`, under the current settings. The relations are
/// taken by OID, so nobody needs a right to their schemas. The functions with these `signatures` win over
/// their overloads.
pub fn analyse(
    variables: &[RangeVariable],
    expression: &str,
    purpose: ExpressionUse,
    signatures: &[String],
) -> Tree {
    let sql = source(expression, purpose);
    // SAFETY: these are the analyser's own steps for a SELECT.
    let analyse = |state: *mut pg_sys::ParseState| unsafe {
        let raw = parse(sql, purpose).unwrap_or_else(|| refuse_form(purpose));
        let mut deferred = Deferred::default();
        callees::guard_literals(raw, &mut deferred);
        if !signatures.is_empty() {
            callees::pin(raw, signatures, &mut deferred);
        }
        Deferred::install(state, (&raw mut deferred).cast());
        let node = if purpose.is_set_list() {
            assignments::analyse(state, variables[0].relation, raw)
        } else {
            pg_sys::transformExpr(state, raw, pg_sys::ParseExprKind::EXPR_KIND_SELECT_TARGET)
        };
        refuse_constructs(&*state, purpose);
        let row = as_node::<pg_sys::RowExpr>(node);
        if let Some(row) = row.filter(|_| purpose == ExpressionUse::Order) {
            if list::cells(row.args).len() != directions(expression).len() {
                Error::argument("the order must name its columns, not *").raise();
            }
            let typed = |field: *mut pg_sys::Node| match pg_sys::exprType(field) {
                pg_sys::UNKNOWNOID => resolve::cast(state, field, Type::TEXT),
                _ => field,
            };
            row.args = list::of(list::pointers(row.args).into_iter().map(typed));
        }
        match (purpose, pg_sys::exprType(node)) {
            (ExpressionUse::Condition, _) => {
                pg_sys::coerce_to_boolean(state, node, c"cqa_add_denial".as_ptr())
            }
            (ExpressionUse::Filter, _) => pg_sys::coerce_to_boolean(state, node, c"WHERE".as_ptr()),
            (ExpressionUse::Weight, _) => {
                pg_sys::coerce_to_specific_type(state, node, pg_sys::FLOAT8OID, c"weight".as_ptr())
            }
            (_, pg_sys::UNKNOWNOID) => {
                pg_sys::coerce_to_specific_type(state, node, Type::TEXT.oid, c"cqa_prefer".as_ptr())
            }
            _ => node,
        }
    };
    // SAFETY: the text outlives the call.
    unsafe { in_query(sql, || build(variables, sql, analyse)) }
}

fn refuse_form(purpose: ExpressionUse) -> ! {
    let form = match purpose {
        ExpressionUse::Order => "a list of expressions",
        ExpressionUse::Winners | ExpressionUse::Losers => "a single list of assignments",
        _ => "a single expression",
    };
    let hint = match purpose {
        ExpressionUse::Condition | ExpressionUse::Filter => {
            "Write it as it would stand after WHERE, without other clauses."
        }
        ExpressionUse::Weight => "Write a number, a column or an expression over the table's columns.",
        ExpressionUse::Winners | ExpressionUse::Losers => {
            "Write it as it would stand after UPDATE ... SET, without other clauses."
        }
        ExpressionUse::Rank => {
            "Higher wins, so leave out DESC. For a list as ORDER BY takes it, use cqa_prefer_first()."
        }
        ExpressionUse::Order => "Write it as it would stand after ORDER BY, without USING or other clauses.",
    };
    Error::argument(format!("the {} must be {form}", purpose.noun())).hint(hint).raise()
}

/// The analyser's state for an expression of `sql` over these relations, which stay locked.
pub(super) fn parse_state(
    variables: &[RangeVariable],
    sql: *const std::ffi::c_char,
) -> *mut pg_sys::ParseState {
    // SAFETY: these are the analyser's own steps for a FROM clause.
    unsafe {
        let state = pg_sys::make_parsestate(null_mut());
        (*state).p_sourcetext = sql;
        for variable in variables {
            let lock = pg_sys::AccessShareLock as i32;
            let relation = pg_sys::relation_open(crate::pg::Relation::open(variable.relation).oid, lock);
            let alias = variable.alias.as_deref();
            let alias = alias.map_or(null_mut(), |a| pg_sys::makeAlias(text::to_server(a), null_mut()));
            let item = pg_sys::addRangeTableEntryForRelation(state, relation, lock, alias, true, true);
            pg_sys::addNSItemToQuery(state, item, true, true, true);
            pg_sys::relation_close(relation, pg_sys::NoLock as i32);
        }
        state
    }
}

/// The tree of `SELECT expression FROM variables`, for the analysed expression that `analyse` makes.
pub(super) fn build(
    variables: &[RangeVariable],
    sql: *const std::ffi::c_char,
    analyse: impl FnOnce(*mut pg_sys::ParseState) -> *mut pg_sys::Node,
) -> Tree {
    // SAFETY: these are the analyser's own last steps for a SELECT.
    unsafe {
        Tree::build(|| {
            let state = parse_state(variables, sql);
            let node = analyse(state);
            pg_sys::assign_expr_collations(state, node);
            let query = tree::select(vec![node], Vec::new(), Vec::new());
            version::take_range_table(query, state);
            (*(*query).jointree).fromlist = (*state).p_joinlist;
            query
        })
    }
}

fn refuse_constructs(state: &pg_sys::ParseState, purpose: ExpressionUse) {
    let constructs = [
        (state.p_hasSubLinks && purpose.is_pure(), "a subquery", Code::ERRCODE_FEATURE_NOT_SUPPORTED),
        (
            state.p_hasAggs && purpose != ExpressionUse::Winners,
            "an aggregate function",
            Code::ERRCODE_GROUPING_ERROR,
        ),
        (state.p_hasWindowFuncs, "a window function", Code::ERRCODE_WINDOWING_ERROR),
        (state.p_hasTargetSRFs, "a set-returning function", Code::ERRCODE_FEATURE_NOT_SUPPORTED),
    ];
    if let Some((_, construct, code)) = constructs.into_iter().find(|&(found, ..)| found) {
        let place = if purpose == ExpressionUse::Order { "an" } else { "a" };
        Error::new(code, format!("{construct} is not allowed in {place} {}", purpose.noun()))
            .hint("Use only the columns of the rows at hand.")
            .raise();
    }
}

/// Runs `body` under the settings in which stored expressions are written and read. Their text
/// outlives the session, so even what the fixed syntax leaves open is fixed here.
pub fn with_stored_syntax<T>(schemas: &[String], body: impl FnOnce() -> T) -> T {
    let settings = [(c"TimeZone", "GMT"), (c"lc_monetary", "C"), (c"bytea_output", "hex")];
    session::with_settings(&settings, || session::with_fixed_syntax(schemas, body))
}

/// Expressions of a tree from `analyse` as text, with the names that things have now. Columns
/// are qualified unless there is one variable, without an alias.
pub fn deparse(variables: &[RangeVariable], tree: &Tree, nodes: &[Node]) -> Vec<String> {
    let qualify = !matches!(variables, [RangeVariable { alias: None, .. }]);
    // SAFETY: the deparser reads nothing of the statement but its range table, and gets copies.
    with_stored_syntax(&[], || unsafe {
        let statement = tree::make::<pg_sys::PlannedStmt>();
        (*statement).rtable = tree::copy((*tree.root().raw()).rtable);
        let names = list::of(variables.iter().map(|variable| text::to_server(&variable.name())));
        let context = pg_sys::deparse_context_for_plan_tree(statement, names);
        let print = |node: &Node| pg_sys::deparse_expression(tree::copy(node.raw()), context, qualify, false);
        nodes.iter().map(|node| text::from_server(print(node))).collect()
    })
}

/// The dotted names of the columns in a stored expression. This looks nothing up, so it also works
/// when they are gone.
pub fn column_references(expression: &str, purpose: ExpressionUse) -> Vec<Vec<String>> {
    let mut found = Vec::new();
    // SAFETY: the text is a C string, and the cast follows the node's tag.
    with_stored_syntax(&[], || unsafe {
        resolve::walk_parsed(parse(source(expression, purpose), purpose).unwrap_or(null_mut()), &mut |node| {
            let reference = as_node::<pg_sys::ColumnRef>(node);
            let fields = reference.map(|reference| list::pointers(reference.fields));
            found.extend(fields.and_then(|fields| fields.into_iter().map(|field| string(field)).collect()));
        })
    });
    found
}
