//! What no strategy can answer: a query whose result is not a function of the repair.

use crate::pg::base::watch;
use crate::pg::schema::lookup::{self, Function, Volatility};
use crate::pg::tree::inspect::View;
use crate::pg::tree::node::{
    Entry, EntryKind, FromItem, FromKind, JoinKind, Link, Node, NodeKind, Query, SetItem, SetKind,
    SetOperator,
};
use crate::pg::{Error, Oid, Relation};
use crate::settings::{self, patterns};

/// Refuses a query that writes, locks rows or calls a volatile function, itself or in any view. Returns whether
/// it calls a function that may read tables, which `check_nested` must then watch.
pub fn check(query: Query) -> bool {
    check_once(query, &mut Vec::new())
}

fn check_once(query: Query, seen: &mut Vec<Oid>) -> bool {
    watch::check_depth();
    let mut needs_watching = false;
    for level in query.levels() {
        if level.writes() {
            Error::unsupported("a data-modifying statement in WITH is not supported here")
                .detail("The query must only read.")
                .hint("Run the INSERT, UPDATE or DELETE on its own.")
                .raise();
        }
        if level.locks_rows() {
            Error::unsupported("FOR UPDATE and FOR SHARE are not supported here")
                .detail("A certain answer need not come from any one stored row.")
                .hint("Remove the locking clause.")
                .raise();
        }
        for entry in level.entries() {
            let EntryKind::Relation { oid, sample, .. } = entry.kind() else { continue };
            if sample.is_some_and(|repeatable| !repeatable || super::is_constrained(oid)) {
                Error::unsupported("TABLESAMPLE is not supported here")
                    .detail(format!(
                        "The sample of \"{}\" is not determined by its rows.",
                        Relation::open(oid).name
                    ))
                    .hint("Sample only tables without constraints, and with REPEATABLE.")
                    .raise();
            }
            if !seen.contains(&oid) {
                seen.push(oid);
                let view = View::get(oid).filter(|view| !super::certain_view::is_certain(view));
                needs_watching |= view.is_some_and(|view| check_once(view.tree.root(), seen));
            }
        }
    }
    for function in query.node().functions().into_iter().map(Function::get) {
        check_function(&function);
        needs_watching |= may_read_tables(&function) && !is_vouched_for(&function);
    }
    needs_watching
}

/// Refuses a statement on these `relations` that has started inside the `running` functions of a query, if it
/// would read the stored rows of a constrained table unvouched.
pub fn check_nested(running: &[Function], relations: &[Oid]) {
    let is_constrained = |&&oid: &&Oid| !lookup::is_built_in(oid) && super::is_constrained(oid);
    if let Some(&table) =
        relations.iter().find(is_constrained).filter(|_| !running.iter().any(is_vouched_for))
    {
        let function = &running[0];
        let table = Relation::open(table).name;
        Error::unsupported(format!("function {} reads the constrained table \"{table}\"", function.name))
            .detail("It would read the stored rows, not those of a repair.")
            .hint(format!(
                "Put its query into the statement. If its result is the same in every repair, add {} to cqa.trusted_functions.",
                function.sql()
            ))
            .raise();
    }
}

fn check_function(function: &Function) {
    if function.volatility == Volatility::Volatile {
        Error::unsupported(format!("volatile function {} is not supported here", function.name))
            .detail("Its result may change from one call to the next, so no answer that uses it is certain.")
            .hint("Pass its value as a parameter, or apply it to the answers.")
            .raise();
    }
    if function.name.starts_with("cqa_")
        && Some(function.schema) == lookup::extension_schema()
        && !is_vouched_for(function)
    {
        Error::unsupported(format!(
            "function {} is not supported in a query that is itself asked for certain answers",
            function.name
        ))
        .hint("Call it in a statement of its own.")
        .raise();
    }
    if lookup::is_built_in(function.oid) && may_read_tables(function) && !is_vouched_for(function) {
        Error::unsupported(format!("function {} may read tables that cqa_ext cannot see", function.name))
            .detail("It would read the stored rows, not those of a repair.")
            .hint(format!(
                "If it reads no constrained table, add {} to cqa.trusted_functions.",
                function.sql()
            ))
            .raise();
    }
}

/// Whether the query, whose views are expanded, must run on real repairs only. Under other choices of rows, a
/// security barrier that hides a row because of another would show it to an expression that can give it away.
pub fn needs_real_repairs(root: Query) -> bool {
    let barriers = root.levels().into_iter().flat_map(Query::entries).filter(|entry| entry.is_barrier());
    barriers.into_iter().any(|entry| {
        matches!(entry.kind(), EntryKind::Subquery(view) if !is_monotone(view) && root.may_leak_around(view))
    })
}

fn reads_constrained(node: Node) -> bool {
    node.relations().into_iter().any(|(oid, _)| super::is_constrained(oid))
}

/// Whether leaving out rows of constrained tables can only take rows away from its result.
fn is_monotone(query: Query) -> bool {
    let is_plain = |level: Query| {
        let is_computed = |entry: Entry| matches!(entry.kind(), EntryKind::With | EntryKind::Computed);
        let sees_other_rows = |node: Node| {
            reads_constrained(node) || node.contains(|part, _| matches!(part.kind(), NodeKind::Window(_)))
        };
        let combines_rows = level.is_grouped()
            || level.is_distinct_on()
            || level.limit().or(level.offset()).is_some()
            || level.entries().into_iter().any(is_computed)
            || level.targets().iter().any(|target| sees_other_rows(target.node));
        !combines_rows && level.set_operations().is_none_or(has_no_except) && only_requires_rows(level.from())
    };
    query.levels().into_iter().filter(|level| reads_constrained(level.node())).all(is_plain)
}

fn has_no_except(item: SetItem) -> bool {
    watch::check_depth();
    match item.kind() {
        SetKind::Operation(operator, _, operands, _) => {
            operator != SetOperator::Except && operands.into_iter().all(has_no_except)
        }
        SetKind::Entry(_) => true,
    }
}

fn only_requires_rows(item: FromItem) -> bool {
    fn is_positive(node: Node) -> bool {
        watch::check_depth();
        match node.kind() {
            NodeKind::And(parts) | NodeKind::Or(parts) => parts.into_iter().all(is_positive),
            NodeKind::Subquery(Link::Exists, _) => true,
            NodeKind::Subquery(Link::Any(test), _) => !reads_constrained(test),
            _ => !reads_constrained(node),
        }
    }
    watch::check_depth();
    match item.kind() {
        FromKind::Entry(_) => true,
        FromKind::List(items, test) => {
            items.into_iter().all(only_requires_rows) && test.is_none_or(is_positive)
        }
        FromKind::Join(kind, left, right, test) => {
            matches!(kind, JoinKind::Inner)
                && [left, right].into_iter().all(only_requires_rows)
                && test.is_none_or(is_positive)
        }
    }
}

/// Whether the function may read tables that the query does not name.
pub fn may_read_tables(function: &Function) -> bool {
    if lookup::is_built_in(function.oid) {
        return function.name.ends_with("_to_xml") || function.name.ends_with("_to_xml_and_xmlschema");
    }
    function.volatility != Volatility::Immutable
}

/// Raises `42501` for another role's function, which in this `setting` would do that `harm`.
pub fn refuse_untrusted(function: &Function, message: String, setting: &str, harm: &str) -> ! {
    Error::denied(message)
        .detail(format!("{setting}, and function {} would {harm}.", function.name))
        .hint(format!("If you trust it, add {} to cqa.trusted_functions.", function.sql()))
        .raise()
}

/// Whether `cqa.trusted_functions` lists the function.
pub fn is_vouched_for(function: &Function) -> bool {
    let schema = lookup::schema_name(function.schema);
    let is = |pattern: &Option<String>, name: &str| pattern.as_ref().is_none_or(|pattern| pattern == name);
    patterns::parse(&settings::trusted_functions()).iter().flatten().any(|pattern| match &pattern[..] {
        [name] => is(name, &function.name),
        [qualifier, name] => is(qualifier, &schema) && is(name, &function.name),
        _ => false,
    })
}
