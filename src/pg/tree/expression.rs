//! An expression over a list of relations: reading it from text, and writing it back.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, Oid, SysCacheIdentifier as Id};

use super::node::Node;
use super::{self as tree, Tree, tag};
use crate::pg::base::error::{Code, in_query};
use crate::pg::base::memory::Context;
use crate::pg::base::{list, session, text, version, watch};
use crate::pg::schema::lookup;
use crate::pg::{Error, Type};

/// A relation that an expression ranges over.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Variable {
    /// The relation.
    pub relation: Oid,
    /// Its alias; without one, it goes by its own name.
    pub alias: Option<String>,
}

impl Variable {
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
        let blank = tree::make::<pg_sys::SelectStmt>(NodeTag::T_SelectStmt);
        pg_sys::equal(select.cast(), blank.cast()).then(|| list::pointers(items))
    }
}

/// Reads a list such as `emp e, emp m` under the current search path, and locks its relations.
pub fn variables(tables: &str) -> Vec<Variable> {
    let refuse =
        |error: Error| -> ! { error.hint("List tables with aliases, as in 'emp e, emp m'.").raise() };
    if tables.trim().is_empty() {
        refuse(Error::argument("the list of tables is empty"));
    }
    let sql = text::to_server(&format!("SELECT FROM {tables}"));
    // SAFETY: the text is a C string, and each cast follows the node's tag.
    in_query(sql, || unsafe {
        let items =
            only_clause(sql, pg_sys::RawParseMode::RAW_PARSE_DEFAULT, |select| &mut select.fromClause)
                .unwrap_or_else(|| refuse(Error::argument("the list of tables is followed by other SQL")));
        let variable = |item: *mut pg_sys::Node| {
            let name = item.cast::<pg_sys::RangeVar>();
            let construct = match tag(item) {
                Some(NodeTag::T_JoinExpr) => Some("JOIN"),
                Some(NodeTag::T_RangeSubselect) => Some("a subquery"),
                Some(NodeTag::T_RangeTableSample) => Some("TABLESAMPLE"),
                Some(NodeTag::T_RangeVar) if !(*name).inh => Some("ONLY"),
                Some(NodeTag::T_RangeVar) => {
                    (*name).alias.as_ref().filter(|alias| !alias.colnames.is_null()).map(|_| "a column alias")
                }
                _ => Some("a function"),
            };
            if let Some(construct) = construct {
                refuse(Error::unsupported(format!("{construct} is not supported in a list of tables")));
            }
            let lock = pg_sys::AccessShareLock as i32;
            Variable {
                relation: pg_sys::RangeVarGetRelidExtended(name, lock, 0, None, null_mut()),
                alias: (*name).alias.as_ref().map(|alias| text::from_server(alias.aliasname)),
            }
        };
        items.into_iter().map(variable).collect()
    })
}

/// What an expression is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExpressionUse {
    /// A denial's condition.
    Condition,
    /// A preference's rank.
    Rank,
}

impl ExpressionUse {
    /// What messages call such an expression.
    pub fn noun(self) -> &'static str {
        match self {
            Self::Condition => "condition",
            Self::Rank => "rank",
        }
    }
}

/// # Safety
/// `sql` is a C string.
unsafe fn parse(sql: *const std::ffi::c_char) -> Option<*mut pg_sys::Node> {
    // SAFETY: the caller's promise; a select list is a list of targets.
    unsafe {
        let mode = pg_sys::RawParseMode::RAW_PARSE_PLPGSQL_EXPR;
        let [target] = only_clause(sql, mode, |select| &mut select.targetList)?[..] else { return None };
        let target = &*target.cast::<pg_sys::ResTarget>();
        target.name.is_null().then_some(target.val)
    }
}

/// The tree of `SELECT expression FROM variables`, under the current settings. The relations are
/// taken by OID, so nobody needs a right to their schemas.
pub fn analyse(variables: &[Variable], expression: &str, purpose: ExpressionUse) -> Tree {
    let context = Context::default();
    let query = context.run(|| {
        let sql = text::to_server(expression);
        // SAFETY: these are the analyser's own steps for a SELECT, and the relations stay locked.
        in_query(sql, || unsafe {
            let raw = parse(sql).unwrap_or_else(|| {
                Error::argument(format!("the {} must be a single expression", purpose.noun()))
                    .hint(match purpose {
                        ExpressionUse::Condition => {
                            "Write it as it would stand after WHERE, without other clauses."
                        }
                        ExpressionUse::Rank => {
                            "Higher wins, so leave out DESC. To rank by several values, write ROW(a, b)."
                        }
                    })
                    .raise()
            });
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
            let mut node = pg_sys::transformExpr(state, raw, pg_sys::ParseExprKind::EXPR_KIND_SELECT_TARGET);
            refuse_constructs(&*state, purpose);
            if purpose == ExpressionUse::Condition {
                node = pg_sys::coerce_to_boolean(state, node, c"cqa_add_denial".as_ptr());
            } else if pg_sys::exprType(node) == pg_sys::UNKNOWNOID {
                node = pg_sys::coerce_to_specific_type(state, node, Type::TEXT.oid, c"cqa_prefer".as_ptr());
            }
            pg_sys::assign_expr_collations(state, node);
            let query = tree::make::<pg_sys::Query>(NodeTag::T_Query);
            (*query).commandType = pg_sys::CmdType::CMD_SELECT;
            (*query).canSetTag = true;
            version::take_range_table(query, state);
            (*query).jointree = pg_sys::makeFromExpr((*state).p_joinlist, null_mut());
            let name = text::to_server(purpose.noun());
            (*query).targetList = list::of([pg_sys::makeTargetEntry(node.cast(), 1, name, false)]);
            query
        })
    });
    Tree { context, query, parameters: Vec::new() }
}

fn refuse_constructs(state: &pg_sys::ParseState, purpose: ExpressionUse) {
    let constructs = [
        (state.p_hasSubLinks, "a subquery", Code::ERRCODE_FEATURE_NOT_SUPPORTED),
        (state.p_hasAggs, "an aggregate function", Code::ERRCODE_GROUPING_ERROR),
        (state.p_hasWindowFuncs, "a window function", Code::ERRCODE_WINDOWING_ERROR),
        (state.p_hasTargetSRFs, "a set-returning function", Code::ERRCODE_FEATURE_NOT_SUPPORTED),
    ];
    if let Some((_, construct, code)) = constructs.into_iter().find(|&(found, ..)| found) {
        Error::new(code, format!("{construct} is not allowed in a {}", purpose.noun()))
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

/// The expression of a tree from `analyse` as text, with the names that things have now. Columns
/// are qualified unless there is one variable, without an alias.
pub fn deparse(variables: &[Variable], tree: &Tree) -> String {
    let qualify = !matches!(variables, [Variable { alias: None, .. }]);
    // SAFETY: the deparser reads nothing of the statement but its range table, and gets copies.
    with_stored_syntax(&[], || unsafe {
        let statement = tree::make::<pg_sys::PlannedStmt>(NodeTag::T_PlannedStmt);
        (*statement).rtable = tree::copy((*tree.query).rtable);
        let names = list::of(variables.iter().map(|variable| text::to_server(&variable.name())));
        let context = pg_sys::deparse_context_for_plan_tree(statement, names);
        let node = tree::copy(tree.root().targets()[0].node.raw);
        text::from_server(pg_sys::deparse_expression(node, context, qualify, false))
    })
}

unsafe extern "C-unwind" fn note_column(node: *mut pg_sys::Node, found: *mut c_void) -> bool {
    // SAFETY: `column_references` passes its own vector, and each cast follows the node's tag.
    crate::pg::boundary(|| unsafe {
        watch::check_depth();
        match tag(node) {
            None => false,
            Some(NodeTag::T_ColumnRef) => {
                let fields = list::pointers::<pg_sys::Node>((*node.cast::<pg_sys::ColumnRef>()).fields);
                let names: Option<Vec<String>> = fields.into_iter().map(|field| string(field)).collect();
                (*found.cast::<Vec<Vec<String>>>()).extend(names);
                false
            }
            Some(_) => pg_sys::ffi::pg_guard_ffi_boundary(|| {
                pg_sys::raw_expression_tree_walker(node, Some(note_column), found)
            }),
        }
    })
}

/// # Safety
/// `node` is a node or NULL.
pub(in crate::pg) unsafe fn string(node: *mut pg_sys::Node) -> Option<String> {
    // SAFETY: the cast follows the node's tag.
    unsafe {
        (tag(node) == Some(NodeTag::T_String))
            .then(|| text::from_server((*node.cast::<pg_sys::String>()).sval))
    }
}

/// The dotted names of the columns in a stored expression. This looks nothing up, so it also works
/// when they are gone.
pub fn column_references(expression: &str) -> Vec<Vec<String>> {
    let mut found = Vec::new();
    // SAFETY: the text is a C string, and the walker gets the vector that it expects.
    with_stored_syntax(&[], || unsafe {
        note_column(parse(text::to_server(expression)).unwrap_or(null_mut()), (&raw mut found).cast())
    });
    found
}

impl Node<'_> {
    /// The defaults that a call of a function takes for the arguments that it leaves out, unless they
    /// are constants.
    pub fn default_arguments(self) -> Vec<Self> {
        // SAFETY: each cast follows the node's tag, and the server gets a list of new nodes.
        unsafe {
            let call = self.raw.cast::<pg_sys::FuncExpr>();
            if tag(self.raw) != Some(NodeTag::T_FuncExpr) || lookup::is_built_in((*call).funcid) {
                return Vec::new();
            }
            let blank = |given: *mut pg_sys::Node| -> *mut pg_sys::Node {
                let null = pg_sys::makeNullConst(pg_sys::exprType(given), -1, Oid::INVALID);
                if tag(given) != Some(NodeTag::T_NamedArgExpr) {
                    return null.cast();
                }
                let named = pg_sys::NamedArgExpr { arg: null.cast(), ..*given.cast() };
                crate::pg::base::memory::array(&[named]).cast()
            };
            let blanks = list::of(list::pointers((*call).args).into_iter().map(blank));
            let arguments = lookup::find(Id::PROCOID, (*call).funcid, |function| {
                pg_sys::expand_function_arguments(blanks, false, (*call).funcresulttype, function)
            });
            let arguments = list::pointers::<pg_sys::Node>(arguments.unwrap_or(null_mut())).into_iter();
            arguments.filter(|&node| tag(node) != Some(NodeTag::T_Const)).map(Self::new).collect()
        }
    }

    /// The fields of `ROW(…)`.
    pub fn row_fields(self) -> Option<Vec<Self>> {
        // SAFETY: the cast follows the node's tag.
        unsafe {
            let row =
                (tag(self.raw) == Some(NodeTag::T_RowExpr)).then(|| &*self.raw.cast::<pg_sys::RowExpr>())?;
            Some(list::pointers::<pg_sys::Node>(row.args).into_iter().map(Self::new).collect())
        }
    }
}
