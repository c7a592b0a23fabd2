//! The code that a tree runs, whether or not it names it.

use super::rewritten_scan;
use crate::base::{list, text};
use crate::schema::lookup::{self, Function, Volatility};
use crate::schema::relation;
use crate::tree::node::{Node, Query};
use crate::tree::{self, tag};
use crate::{Relation, RelationKind, Type};
use pgrx::pg_sys::{self, NodeTag, Oid, SysCacheIdentifier as Id};
use std::ffi::c_void;

impl Node<'_> {
    /// The functions that it calls: also through operators, casts, aggregates, default arguments,
    /// domains' checks and the functions of its types.
    pub fn functions(self) -> Vec<Oid> {
        functions_under(vec![self.raw], true)
    }

    /// The functions that it names, itself or through an operator, unless they came with the server.
    pub fn added_callees(self) -> Vec<Oid> {
        let mut found: Vec<Oid> = Vec::new();
        // SAFETY: the nodes are part of a live tree.
        unsafe {
            tree::walk(self.raw, |node, _| {
                if tag(node) != Some(NodeTag::T_CoerceViaIO) {
                    add_functions(node, &mut found);
                }
                true
            });
        }
        found.retain(|&function| !lookup::is_built_in(function));
        found.sort_unstable_by_key(|oid| oid.to_u32());
        found.dedup();
        found
    }
}

impl Query<'_> {
    /// Whether anything in it but the subquery `inner` may give away the values that it is run on, by an error or
    /// otherwise. The server's own aggregates are taken not to.
    pub fn may_leak_around(self, inner: Self) -> bool {
        use NodeTag::*;
        let (mut functions, mut leaks) = (Vec::<Oid>::new(), false);
        // SAFETY: the nodes are part of a live tree, and its functions exist.
        unsafe {
            tree::walk(self.raw.cast(), |node, _| {
                match tag(node) {
                    Some(T_Aggref | T_WindowFunc) => leaks |= !called(node).is_some_and(lookup::is_built_in),
                    Some(
                        T_FuncExpr | T_OpExpr | T_DistinctExpr | T_NullIfExpr | T_ScalarArrayOpExpr
                        | T_RowCompareExpr,
                    ) => add_functions(node, &mut functions),
                    Some(
                        T_Query | T_List | T_FromExpr | T_JoinExpr | T_RangeTblRef | T_TargetEntry | T_Var
                        | T_Const | T_Param | T_BoolExpr | T_NullTest | T_BooleanTest | T_RelabelType
                        | T_CollateExpr | T_CaseExpr | T_CaseTestExpr | T_CoalesceExpr | T_RowExpr
                        | T_SubLink | T_SortGroupClause | T_SetOperationStmt | T_CommonTableExpr
                        | T_SQLValueFunction,
                    ) => {}
                    _ => leaks = true,
                }
                node != inner.raw.cast()
            });
            leaks || functions.into_iter().any(|function| !pg_sys::get_func_leakproof(function))
        }
    }
}

/// Adds the functions that the node itself calls.
///
/// # Safety
/// `node` is part of an analysed tree.
unsafe fn add_functions(node: *mut pg_sys::Node, found: &mut Vec<Oid>) {
    unsafe extern "C-unwind" fn note(function: Oid, found: *mut c_void) -> bool {
        // SAFETY: the vector is passed below.
        unsafe { (*found.cast::<Vec<Oid>>()).push(function) };
        false
    }
    // SAFETY: the caller's promise.
    unsafe { pg_sys::check_functions_in_node(node, Some(note), std::ptr::from_mut(found).cast()) };
}

/// `Node::functions` of these nodes, with or without the input and output functions of their casts.
fn functions_under(mut pending: Vec<*mut pg_sys::Node>, with_text_forms: bool) -> Vec<Oid> {
    let (mut found, mut checked, mut measured) = (Vec::new(), Vec::new(), Vec::new());
    while let Some(root) = pending.pop() {
        // SAFETY: the nodes are part of a live tree, or were read from the catalog.
        unsafe {
            tree::walk(root, |node, _| {
                if with_text_forms || tag(node) != Some(NodeTag::T_CoerceViaIO) {
                    add_functions(node, &mut found);
                }
                pending.extend(Node::new(node).default_arguments().iter().map(|default| default.raw));
                found.extend(stand_ins(node));
                let built_in = match called(node) {
                    Some(function) if lookup::is_built_in(function) => Some(Function::get(function)),
                    function => {
                        found.extend(function.into_iter().flat_map(support_functions));
                        None
                    }
                };
                let (shown, made) = converted(node, built_in, root);
                found.extend(casts_to_json(shown));
                let made = made.into_iter().flat_map(|ty| types_within(ty, &mut checked));
                pending.extend(made.flat_map(domain_checks));
                let own = types_of(node).into_iter().flat_map(|ty| types_within(ty, &mut measured));
                found.extend(own.filter_map(range_difference));
                true
            });
        }
    }
    found.sort_unstable_by_key(|oid| oid.to_u32());
    found.dedup();
    found
}

/// The functions that the planner may call for a user's operator: those of its negator and its commutator.
///
/// # Safety
/// `node` is a node.
unsafe fn stand_ins(node: *mut pg_sys::Node) -> Vec<Oid> {
    // SAFETY: each cast follows the node's tag, and the look-ups return zero for what they do not find.
    unsafe {
        let mut operators = match tag(node) {
            Some(NodeTag::T_OpExpr) => vec![(*node.cast::<pg_sys::OpExpr>()).opno],
            Some(NodeTag::T_ScalarArrayOpExpr) => vec![(*node.cast::<pg_sys::ScalarArrayOpExpr>()).opno],
            _ => return Vec::new(),
        };
        let mut next = 0;
        while let Some(&operator) = operators.get(next).filter(|_| !lookup::is_built_in(operators[0])) {
            let others = [pg_sys::get_negator(operator), pg_sys::get_commutator(operator)];
            let new: Vec<Oid> = others.into_iter().filter(|other| !operators.contains(other)).collect();
            operators.extend(new);
            next += 1;
        }
        operators[1..]
            .iter()
            .map(|&operator| pg_sys::get_opcode(operator))
            .filter(|&f| f != Oid::INVALID)
            .collect()
    }
}

/// The function or aggregate that the node calls by its name.
///
/// # Safety
/// `node` is a node.
unsafe fn called(node: *mut pg_sys::Node) -> Option<Oid> {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        match tag(node)? {
            NodeTag::T_FuncExpr => Some((*node.cast::<pg_sys::FuncExpr>()).funcid),
            NodeTag::T_OpExpr => {
                Some((*node.cast::<pg_sys::OpExpr>()).opfuncid).filter(|&oid| oid != Oid::INVALID)
            }
            NodeTag::T_Aggref => Some((*node.cast::<pg_sys::Aggref>()).aggfnoid),
            NodeTag::T_WindowFunc => Some((*node.cast::<pg_sys::WindowFunc>()).winfnoid),
            _ => None,
        }
    }
}

/// The types that the node brings into its tree.
///
/// # Safety
/// `node` is a node.
unsafe fn types_of(node: *mut pg_sys::Node) -> Vec<Oid> {
    use NodeTag::*;
    // SAFETY: each cast follows the node's tag, and the others are expressions.
    unsafe {
        match tag(node) {
            Some(T_RangeTblFunction) => list::oids((*node.cast::<pg_sys::RangeTblFunction>()).funccoltypes),
            Some(T_TableFunc) => list::oids((*node.cast::<pg_sys::TableFunc>()).coltypes),
            Some(
                T_Var | T_Const | T_Param | T_FuncExpr | T_OpExpr | T_Aggref | T_WindowFunc | T_RowExpr
                | T_RelabelType | T_CoerceViaIO | T_CoerceToDomain | T_ArrayCoerceExpr,
            ) => vec![pg_sys::exprType(node)],
            _ => Vec::new(),
        }
    }
}

/// The types whose values the node may turn into JSON, and those whose values it makes and checks.
///
/// # Safety
/// `node` is part of the analysed `root`, and `built_in` is the function that it calls, if that is built in.
unsafe fn converted(
    node: *mut pg_sys::Node,
    built_in: Option<Function>,
    root: *mut pg_sys::Node,
) -> (Vec<Oid>, Vec<Oid>) {
    use NodeTag::*;
    // SAFETY: the caller's promise.
    unsafe {
        let under = |top| {
            let mut types = Vec::new();
            tree::walk(top, |part, _| {
                types.extend(types_of(part));
                true
            });
            types
        };
        // The fields of an anonymous record may come from anywhere.
        let is_anonymous = |ty: &Oid| [pg_sys::RECORDOID, pg_sys::RECORDARRAYOID].contains(ty);
        let involved =
            || Some(under(node)).filter(|own| !own.iter().any(is_anonymous)).unwrap_or_else(|| under(root));
        // The functions that take JSON apart are immutable.
        let name = built_in
            .filter(|function| function.volatility != Volatility::Immutable)
            .map(|function| function.name);
        match (tag(node), name) {
            (_, Some(name)) if name.contains("_populate_") => (Vec::new(), involved()),
            (_, Some(name)) if name.contains("json") => (involved(), Vec::new()),
            (Some(T_CoerceToDomain | T_CoerceViaIO | T_Const | T_RangeTblFunction | T_TableFunc), _) => {
                (Vec::new(), types_of(node))
            }
            // Not every version has these tags.
            (Some(other), _) => match &*format!("{other:?}") {
                "T_JsonConstructorExpr" => (involved(), Vec::new()),
                "T_JsonExpr" => (Vec::new(), vec![pg_sys::exprType(node)]),
                _ => Default::default(),
            },
            (None, _) => Default::default(),
        }
    }
}

/// The function by which the planner measures the ranges of `ty`, if that is a range type and has one.
fn range_difference(ty: Oid) -> Option<Oid> {
    // SAFETY: that is `rngsubdiff`.
    unsafe { lookup::oid_in(Id::RANGETYPE, ty, 7) }
}

/// The functions that a user's aggregate is made of. `CREATE AGGREGATE` calls every aggregate immutable.
fn support_functions(aggregate: Oid) -> Vec<Oid> {
    // SAFETY: those are `aggtransfn` to `aggmfinalfn`.
    (4..=11).filter_map(|column| unsafe { lookup::oid_in(Id::AGGFNOID, aggregate, column) }).collect()
}

/// The type `ty` and the types that it is made of, except the built-in ones and those `seen` before.
fn types_within(ty: Oid, seen: &mut Vec<Oid>) -> Vec<Oid> {
    let (mut pending, known) = (vec![ty], seen.len());
    while let Some(ty) = pending.pop() {
        if lookup::is_built_in(ty) || seen.contains(&ty) {
            continue;
        }
        seen.push(ty);
        let form = lookup::row::<pg_sys::FormData_pg_type>(Id::TYPEOID, ty);
        // SAFETY: these return no type for a type of another kind.
        pending.extend(unsafe { [pg_sys::get_range_subtype(ty), pg_sys::get_multirange_range(ty)] });
        pending.extend([form.typbasetype, form.typelem]);
        if let Some(fields) = crate::Relation::try_open(form.typrelid) {
            pending.extend(fields.columns().map(|column| column.ty.oid));
        }
    }
    seen[known..].to_vec()
}

/// The functions of the casts to `json` that `to_jsonb` may call for values of these columns.
pub fn json_casts(columns: &[crate::Column]) -> Vec<Oid> {
    casts_to_json(columns.iter().map(|column| column.ty.oid).collect())
}

fn casts_to_json(types: Vec<Oid>) -> Vec<Oid> {
    let mut seen = Vec::new();
    let cast = |ty| cast_function(Type::of(ty), Type::of(pg_sys::JSONOID));
    types.into_iter().flat_map(|ty| types_within(ty, &mut seen)).filter_map(cast).collect()
}

/// The roles whose domains' checks run when a value of `ty` is read from text.
pub fn checking_roles(ty: Oid) -> Vec<Oid> {
    let checked = types_within(ty, &mut Vec::new()).into_iter().filter(|&ty| !domain_checks(ty).is_empty());
    checked.map(|ty| lookup::row::<pg_sys::FormData_pg_type>(Id::TYPEOID, ty).typowner).collect()
}

/// The checks of `ty`, if it is a domain.
fn domain_checks(ty: Oid) -> Vec<*mut pg_sys::Node> {
    let mut checks = Vec::new();
    const PG_CONSTRAINT: u32 = 2606;
    const BY_TYPE: u32 = 2666;
    // SAFETY: the name is a C string.
    let attribute =
        |name: &std::ffi::CStr| unsafe { pg_sys::get_attnum(PG_CONSTRAINT.into(), name.as_ptr()) };
    lookup::scan(PG_CONSTRAINT.into(), Some(BY_TYPE.into()), attribute(c"contypid"), ty, |tuple| {
        // SAFETY: conbin is the text form of an expression, or NULL.
        unsafe {
            if let Some(check) = lookup::attribute(PG_CONSTRAINT.into(), tuple, attribute(c"conbin")).text() {
                checks.push(pg_sys::stringToNode(text::to_server(&check)).cast());
            }
        }
    });
    checks
}

/// The functions that planning and running a scan of a relation may call as the caller: those of its views,
/// policies, extended statistics and foreign tables' domains, but not types' input and output functions. Those of its indexes are called here, as their owners.
pub fn functions_run(relation: &Relation, reader: Option<Oid>) -> Vec<Oid> {
    let (mut functions, mut tables) = (Vec::new(), vec![relation.oid]);
    if let Some(tree) = rewritten_scan(relation, reader) {
        let query = tree.root();
        functions = functions_under(vec![query.node().raw], false);
        // SAFETY: the entries are part of the tree.
        tables = query
            .levels()
            .into_iter()
            .flat_map(Query::entries)
            .map(|entry| unsafe { (*entry.raw).relid })
            .collect();
    }
    for table in tables.into_iter().filter(|&oid| !lookup::is_built_in(oid)).flat_map(relation::descendants) {
        let described = Relation::open(table);
        described.simplify_expressions();
        if described.kind == RelationKind::Foreign {
            let checks =
                types_within(described.row_type.oid, &mut Vec::new()).into_iter().flat_map(domain_checks);
            functions.extend(functions_under(checks.collect(), false));
        }
        // SAFETY: the table is open, and the last column of pg_statistic_ext is a list of expressions, or NULL.
        relation::with_open(table, |open| unsafe {
            /// The OID of pg_statistic_ext, which pgrx lacks for some versions.
            const CATALOG: Oid = Oid::from_u32(3381);
            for statistics in list::oids(pg_sys::RelationGetStatExtList(open)) {
                let number = pg_sys::get_attnum(CATALOG, c"stxexprs".as_ptr());
                let stored = lookup::find(Id::STATEXTOID, statistics, |row| {
                    lookup::attribute(CATALOG, row, number).text()
                });
                let tree =
                    stored.flatten().map(|stored| pg_sys::stringToNode(text::to_server(&stored)).cast());
                functions.extend(functions_under(Vec::from_iter(tree), false));
            }
        });
    }
    functions
}

impl Function {
    /// Whether it is compiled code that may change things, or run whatever its arguments name: a statement, or
    /// the checks of a type.
    pub fn acts_on_orders(&self) -> bool {
        if !lookup::is_built_in(self.oid) {
            return self.volatility != Volatility::Immutable && lookup::is_written_in_c(self.oid);
        }
        let reads_any_type =
            ["array_in", "domain_in", "multirange_in", "range_in", "record_in"].contains(&&*self.name);
        self.volatility == Volatility::Volatile
            || reads_any_type
            || self.name.starts_with("pg_input_")
            || self.name.contains("_to_xml")
    }
}

/// The function that a cast between two types calls, if any.
pub fn cast_function(from: Type, to: Type) -> Option<Oid> {
    let (mut function, explicit) = (Oid::INVALID, pg_sys::CoercionContext::COERCION_EXPLICIT);
    let [from, to] = [from, to].map(|ty| Type::of(ty.base())).map(|ty| ty.element().unwrap_or(ty).oid);
    // SAFETY: both types exist.
    unsafe { pg_sys::find_coercion_pathway(to, from, explicit, &mut function) };
    (function != Oid::INVALID).then_some(function)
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
                crate::base::memory::array(&[named]).cast()
            };
            let blanks = list::of(list::pointers((*call).args).into_iter().map(blank));
            let arguments = lookup::find(pg_sys::SysCacheIdentifier::PROCOID, (*call).funcid, |function| {
                pg_sys::expand_function_arguments(blanks, false, (*call).funcresulttype, function)
            });
            let arguments =
                list::pointers::<pg_sys::Node>(arguments.unwrap_or(std::ptr::null_mut())).into_iter();
            arguments.filter(|&node| tag(node) != Some(NodeTag::T_Const)).map(|raw| Self::new(raw)).collect()
        }
    }

    /// The fields of `ROW(…)`.
    pub fn row_fields(self) -> Option<Vec<Self>> {
        // SAFETY: the cast follows the node's tag.
        unsafe {
            let row = tree::as_node::<pg_sys::RowExpr>(self.raw)?;
            Some(list::pointers::<pg_sys::Node>(row.args).into_iter().map(|raw| Self::new(raw)).collect())
        }
    }
}
