//! Analysing the statements that we write.
//!
//! Their text is a skeleton that names only what is in `pg_catalog`. All else stands in it by OID, in the
//! forms that the functions here write, so neither a search path, a new overload nor a missing `USAGE` on a
//! schema changes what it means. The user's own expressions are templates.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::resolve::{self, Build, Callee, Deferred};
use super::template::{self, Template};
use super::{self as tree, Tree, as_node};
use crate::base::session::FIRST_SUPERUSER;
use crate::base::{list, session, text, version};
use crate::datum::store::Stores;
use crate::schema::{lookup, names, relation, table};
use crate::{Code, Context, Error, Relation, Type};

/// A relation, for `FROM`. With a `reader`, it is read with that role's privileges and row security, as a
/// view's tables are with its owner's.
pub fn relation_sql(relation: Oid, reader: Option<Oid>) -> String {
    format!("\"{} {}\"", relation.to_u32(), reader.unwrap_or_default().to_u32())
}

/// A binary operator with its operands.
pub fn operator_sql(operator: Oid, left: &str, right: &str) -> String {
    format!("_cqa_operator('{}', {left}, {right})", operator.to_u32())
}

impl Type {
    /// What stands before and after an expression to cast it to this type, without a domain's checks.
    pub fn cast_around(self) -> [String; 2] {
        [format!("_cqa_cast('{} {}', ", self.oid.to_u32(), self.modifier), ")".into()]
    }

    /// `sql` cast in that way.
    pub fn cast_sql(self, sql: &str) -> String {
        self.cast_around().join(sql)
    }

    /// What follows an expression to give it this type's collation, if it has one.
    pub fn collation_suffix(self) -> String {
        match self.collation {
            Oid::INVALID => String::new(),
            collation => format!(" COLLATE \"{}\"", collation.to_u32()),
        }
    }

    /// NULL of this type.
    pub fn null_sql(self) -> String {
        format!("_cqa_null('{} {} {}')", self.oid.to_u32(), self.modifier, self.collation.to_u32())
    }

    /// Two expressions of this type, compared by its own `=`.
    pub fn equal_sql(self, left: &str, right: &str) -> Option<String> {
        // An operator on any enum does not take a domain over one.
        let base = |sql: &str| {
            if self.base() == self.oid { sql.into() } else { Self::of(self.base()).cast_sql(sql) }
        };
        Some(operator_sql(self.equality()?, &base(left), &base(right)))
    }
}

fn numbers(text: &str) -> Option<Vec<i64>> {
    text.split(' ').map(|word| word.parse().ok()).collect()
}

fn oid(number: i64) -> Oid {
    Oid::from(number as u32)
}

/// The numbers in a parsed constant.
///
/// # Safety
/// `node` is a parsed integer or string constant.
unsafe fn constant(node: *mut Node) -> Vec<i64> {
    // SAFETY: the caller's promise; the value starts with its tag.
    unsafe {
        let value = &(*node.cast::<pg_sys::A_Const>()).val;
        match value.node.type_ {
            NodeTag::T_Integer => vec![value.ival.ival.into()],
            _ => numbers(&text::from_server(value.sval.sval)).expect("we wrote numbers"),
        }
    }
}

/// How to analyse a call, if its name is one of ours.
///
/// # Safety
/// `call` is part of a statement that we wrote.
unsafe fn build_call(call: &pg_sys::FuncCall) -> Option<Build> {
    // SAFETY: the caller's promise. Each closure runs while that statement is analysed.
    unsafe {
        let name = resolve::name_parts(call.funcname).pop().filter(|name| name.starts_with("_cqa_"))?;
        let (parsed, filter) = (list::pointers::<Node>(call.args), call.agg_filter);
        let ty = |numbers: &[i64]| Type {
            modifier: numbers[1] as i32,
            ..Type::with_default_collation(oid(numbers[0]))
        };
        Some(match name.as_str() {
            "_cqa_tree" => {
                let template =
                    Template::get(constant(parsed[0])[0] as u32).expect("a statement holds its templates");
                Box::new(move |state| {
                    let node = template.fill(&resolve::analysed(state, &parsed[1..]));
                    (*state).p_hasSubLinks |= pg_sys::checkExprHasSubLink(node);
                    (*state).p_hasAggs |= pg_sys::contain_aggs_of_level(node, 0);
                    (*state).p_hasTargetSRFs |= pg_sys::expression_returns_set(node);
                    node
                })
            }
            "_cqa_cast" => Box::new(move |state| {
                resolve::cast(state, resolve::analysed(state, &parsed[1..])[0], ty(&constant(parsed[0])))
            }),
            "_cqa_null" => Box::new(move |_| {
                let numbers = constant(parsed[0]);
                pg_sys::makeNullConst(oid(numbers[0]), numbers[1] as i32, oid(numbers[2])).cast()
            }),
            "_cqa_operator" => Box::new(move |state| {
                let operator = Callee::of_operator(oid(constant(parsed[0])[0]));
                operator.call(state, &resolve::analysed(state, &parsed[1..]), null_mut())
            }),
            _ => Box::new(move |state| {
                let function = lookup::own_function(&name, parsed.len());
                let filter = pg_sys::transformExpr(state, filter, pg_sys::ParseExprKind::EXPR_KIND_FILTER);
                Callee { function, operator: None, takes_array: false }.call(
                    state,
                    &resolve::analysed(state, &parsed),
                    filter,
                )
            }),
        })
    }
}

/// # Safety
/// As for `build_call`.
unsafe fn build_collation(clause: &pg_sys::CollateClause) -> Option<Build> {
    // SAFETY: the caller's promise.
    unsafe {
        let (collation, parsed) =
            (oid(numbers(resolve::name_parts(clause.collname).last()?)?[0]), clause.arg);
        Some(Box::new(move |state| tree::collate(resolve::analysed(state, &[parsed])[0], collation)))
    }
}

/// A relation that a statement reads, under the name that the analyser was given for it.
struct Named {
    relation: Oid,
    reader: Oid,
    /// The analyser hands it on to the entry, which it tells from all others of the same relation.
    alias: *mut pg_sys::Alias,
    name: Option<String>,
}

/// The analyser has no hook for relations, so one that stands by OID gets its present name.
///
/// # Safety
/// As for `build_call`.
unsafe fn give_name(reference: &mut pg_sys::RangeVar) -> Option<Named> {
    // SAFETY: the caller's promise.
    let written = unsafe { text::from_server(reference.relname) };
    let [relation, reader] = numbers(&written).filter(|_| reference.schemaname.is_null())?[..] else {
        return None;
    };
    let relation = oid(relation);
    relation::lock(relation);
    let class = lookup::relation_class(relation).unwrap_or_else(|| Relation::missing(relation));
    reference.schemaname = text::to_server(&lookup::schema_name(class.schema));
    reference.relname = text::to_server(&class.name);
    if reference.alias.is_null() {
        // SAFETY: the name is a C string.
        reference.alias = unsafe { pg_sys::makeAlias(reference.relname, null_mut()) };
    }
    Some(Named { relation, reader: oid(reader), alias: reference.alias, name: names::qualified(relation) })
}

impl Tree {
    /// Analyses a statement that we wrote.
    pub(crate) fn generated(sql: &str, parameters: &[Type], stores: &Stores) -> Self {
        let (context, mut deferred, mut named) = (Context::default(), Deferred::default(), Vec::new());
        deferred.parameters = parameters.to_vec();
        table::catch_up();
        // SAFETY: the text is one statement of ours, and each cast follows the node's tag.
        let analyse = || unsafe {
            let sql = text::to_server(sql);
            let statement = list::pointers::<pg_sys::RawStmt>(pg_sys::pg_parse_query(sql))[0];
            resolve::walk_parsed((*statement).stmt, &mut |node| {
                named.extend(as_node::<pg_sys::RangeVar>(node).and_then(|reference| give_name(reference)));
                let call = as_node::<pg_sys::FuncCall>(node).and_then(|call| build_call(call));
                let collation =
                    || as_node::<pg_sys::CollateClause>(node).and_then(|clause| build_collation(clause));
                call.or_else(collation).into_iter().for_each(|build| deferred.replace(node, build));
            });
            // The names were allowed to whoever wrote them, and analysing a skeleton runs nobody's code.
            // Privileges on what it reads and calls are checked when it runs.
            let query = session::resolving_as(FIRST_SUPERUSER, || {
                let state = (&raw mut deferred).cast();
                pg_sys::parse_analyze_withcb(
                    statement,
                    sql,
                    Some(Deferred::install),
                    state,
                    stores.environment(),
                )
            });
            tree::walk(query.cast(), |node, _| {
                if let Some(level) = as_node::<pg_sys::Query>(node) {
                    for entry in list::pointers::<pg_sys::RangeTblEntry>(level.rtable) {
                        template::unload(entry);
                        let is_it =
                            |named: &&Named| named.alias == (*entry).alias && named.reader != Oid::INVALID;
                        if let Some((named, place)) =
                            named.iter().find(is_it).zip(version::reader(level, entry))
                        {
                            *place = named.reader;
                        }
                    }
                }
                true
            });
            pg_sys::AcquireRewriteLocks(query, true, false);
            query
        };
        let query = context.run(|| session::with_fixed_syntax(&[], analyse));
        // A lock on a relation does not keep its schema from being renamed.
        // The names are quoted under the settings that they were noted under.
        let is_renamed = |named: &Named| names::qualified(named.relation) != named.name;
        if session::with_fixed_syntax(&[], || named.iter().any(is_renamed)) {
            let message = "could not serialize access due to a concurrent rename of a schema";
            Error::new(Code::ERRCODE_T_R_SERIALIZATION_FAILURE, message)
                .hint("Run the statement again.")
                .raise();
        }
        Self { context, query, parameters: parameters.to_vec() }
    }
}
