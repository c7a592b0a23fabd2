//! The warning for a denial that a row meets when it is paired with itself.

use crate::catalog::syntax::expression::RangeVariable;
use crate::pg::schema::lookup::Function;
use crate::pg::schema::operators;
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::{Code, Error};

/// The operators that hold between any value and itself, or at least any that is not empty.
const REFLEXIVE: [&str; 9] = ["=", "<=", ">=", "&&", "@>", "<@", "~=", "~~", "~~*"];

/// The range table entries and the columns that an expression uses.
fn columns(node: Node) -> Vec<(usize, i16)> {
    let mut found = Vec::new();
    node.contains(|part, _| {
        if let NodeKind::Column(_, entry, number) = part.kind() {
            found.push((entry, number));
        }
        false
    });
    found
}

/// Whether by its form the condition holds when these two entries are one row.
fn is_reflexive(node: Node, entries: [usize; 2]) -> bool {
    let same = |one: Node, other: Node| one.same_but_for(other, entries);
    match node.kind() {
        NodeKind::And(parts) => parts.into_iter().all(|part| is_reflexive(part, entries)),
        NodeKind::Or(parts) => parts.into_iter().any(|part| is_reflexive(part, entries)),
        NodeKind::Not(inner) => {
            matches!(inner.kind(), NodeKind::Distinct(_, [one, other], _) if same(one, other))
        }
        NodeKind::Operator(operator, [one, other], _) => {
            REFLEXIVE.contains(&operators::name(operator).as_str()) && same(one, other)
        }
        NodeKind::Function(function, nodes) if nodes.len() == 4 => {
            Function::get(function).name == "overlaps" && same(nodes[0], nodes[2]) && same(nodes[1], nodes[3])
        }
        _ => false,
    }
}

/// Whether all that compares the two entries is reflexive, and nothing asks different things of one column in them.
fn pairs_with_itself(conjuncts: &[Node], entries: [usize; 2]) -> bool {
    let using = |wanted: [bool; 2]| -> Vec<Node> {
        let uses = |node: Node| entries.map(|entry| columns(node).iter().any(|column| column.0 == entry));
        conjuncts.iter().copied().filter(|&node| uses(node) == wanted).collect()
    };
    let (first, second, both) = (using([true, false]), using([false, true]), using([true, true]));
    let may_contradict = |&one: &Node| {
        let is_shared = |column: &(usize, i16)| columns(one).iter().any(|own| own.1 == column.1);
        second.iter().any(|&other| columns(other).iter().any(is_shared) && !one.same_but_for(other, entries))
    };
    !both.is_empty()
        && both.iter().all(|&node| is_reflexive(node, entries))
        && !first.iter().any(may_contradict)
}

pub(super) fn warn(variables: &[RangeVariable], condition: Node) {
    let conjuncts = condition.conjuncts();
    let mut pairs = (0..variables.len()).flat_map(|second| (0..second).map(move |first| [first, second]));
    let is_suspect = |&[first, second]: &[usize; 2]| {
        variables[first].relation == variables[second].relation
            && pairs_with_itself(&conjuncts, [first + 1, second + 1])
    };
    if let Some([first, second]) = pairs.find(is_suspect).map(|pair| pair.map(|at| variables[at].name())) {
        let message = format!("the condition can be true with one row as both \"{first}\" and \"{second}\"");
        Error::new(Code::ERRCODE_WARNING, message)
            .detail("A row that violates a denial by itself is in no repair.")
            .hint(
                "If you mean two different rows, drop the constraint and add it with distinct_rows => true.",
            )
            .warning();
    }
}
