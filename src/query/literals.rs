//! Turning the literals of a lookup into parameters, so that one analysis and one plan serve every key.

use pgrx::pg_sys::{self, NodeTag, Oid};

use crate::pg::base::list;
use crate::pg::datum::tag::Tag;
use crate::pg::schema::relation;
use crate::pg::tree::as_node;
use crate::pg::tree::{self, Tree, tag};
use crate::pg::{OwnedValue, Type, Value};

/// `column = literal`, as a conjunct of the outermost `WHERE`.
struct Equality {
    entry: usize,
    table: Oid,
    column: String,
    /// The operator's argument that holds the literal.
    argument: *mut pg_sys::ListCell,
}

/// The length of the number or simple string that `text` starts with.
fn literal_length(text: &str) -> Option<usize> {
    let Some(mut rest) = text.strip_prefix('\'') else {
        return Some(text.len() - text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.').len())
            .filter(|&length| length > 0);
    };
    loop {
        rest = rest.split_once('\'')?.1;
        match rest.strip_prefix('\'') {
            Some(after) => rest = after,
            None => return Some(text.len() - rest.len()),
        }
    }
}

fn equalities(tree: &Tree) -> Vec<Equality> {
    // SAFETY: each cast follows the node's tag, and a column of the outermost level has its entry there.
    unsafe {
        let equality = |node: *mut pg_sys::Node| {
            let call = as_node::<pg_sys::OpExpr>(node)?;
            let [left, right] = list::cells(call.args) else { return None };
            let is_literal = |cell: &pg_sys::ListCell| tag(cell.ptr_value.cast()) == Some(NodeTag::T_Const);
            let (other, argument) = if is_literal(right) { (left, right) } else { (right, left) };
            let other = other.ptr_value.cast();
            let other = as_node::<pg_sys::RelabelType>(other).map_or(other, |relabel| relabel.arg.cast());
            let column = as_node::<pg_sys::Var>(other).filter(|column| {
                is_literal(argument) && pg_sys::op_mergejoinable(call.opno, column.vartype)
            })?;
            let entry = column.varno as usize;
            let table = (*tree.root().entry(entry).raw()).relid;
            (table != Oid::INVALID && column.varattno > 0).then(|| Equality {
                entry,
                table,
                column: relation::attribute_name(table, column.varattno),
                argument,
            })
        };
        let filter = (*(*tree.root().raw()).jointree).quals;
        let conjuncts = match tag(filter) {
            Some(NodeTag::T_BoolExpr)
                if (*filter.cast::<pg_sys::BoolExpr>()).boolop == pg_sys::BoolExprType::AND_EXPR =>
            {
                list::pointers((*filter.cast::<pg_sys::BoolExpr>()).args)
            }
            _ => vec![filter],
        };
        conjuncts.into_iter().filter_map(equality).collect()
    }
}

/// Makes parameters of the literals that name one group of rows, and adds their values to `arguments`. Such a
/// group is small whatever they are. `keys` gives the sets of a table's columns that name a group.
/// Returns `text`, from which the tree was made, with those parameters.
pub fn lift_keys(
    tree: &mut Tree,
    text: &str,
    keys: impl Fn(Oid) -> Vec<Vec<String>>,
    arguments: &mut Vec<OwnedValue>,
) -> String {
    let equalities = equalities(tree);
    let mut lifted = String::new();
    let mut done = 0;
    for Equality { entry, table, column, argument } in &equalities {
        let is_given = |name: &String| equalities.iter().any(|e| e.entry == *entry && e.column == *name);
        if !keys(*table).iter().any(|key| key.contains(column) && key.iter().all(is_given)) {
            continue;
        }
        // SAFETY: the argument is a constant. The parameter has its type, and goes into the tree's own memory.
        unsafe {
            let literal = &*(**argument).ptr_value.cast::<pg_sys::Const>();
            let start = usize::try_from(literal.location).ok().filter(|&start| start >= done);
            let Some((start, length)) = start.and_then(|at| Some((at, literal_length(text.get(at..)?)?)))
            else {
                continue;
            };
            if literal.constisnull || literal.constcollid != pg_sys::get_typcollation(literal.consttype) {
                continue;
            }
            let ty = Type::with_default_collation(literal.consttype);
            tree.parameters.push(Type::of(ty.oid));
            arguments.push(Value::copied(Tag::of(ty), literal.constvalue, false));
            let number = tree.parameters.len();
            (**argument).ptr_value = tree.allocating(|| tree::parameter(number, ty)).cast();
            lifted += &format!("{}${number}", &text[done..start]);
            done = start + length;
        }
    }
    lifted + &text[done..]
}
