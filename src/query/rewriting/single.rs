//! Theorem 2: one table under one dependency. An answer is certain when some block has, in each of its
//! classes, a row that gives it. The theorem nests `NOT EXISTS`; grouping says the same in linear time.

use super::conjunction::{Atom, Conjunction};
use super::{Blocks, Clauses, as_base, equal, named, numbered};
use crate::pg::{Column, Kind, Oid, Type};
use crate::query::Source;
use crate::query::algebra::Expr;

/// The statements for the certain answers: one that reads every block, and, if there is a condition that
/// an index might serve, one that first finds the blocks with a row that meets it.
pub(super) fn certain(query: &Conjunction, blocks: &Blocks) -> Vec<String> {
    let atom = &query.atoms[0];
    let (on_blocks, on_rows): (Vec<&Expr>, Vec<&Expr>) =
        (query.conditions.iter().map(|condition| &condition.sql))
            .partition(|sql| query.depends_only_on(sql.columns(), atom, &blocks.left));
    let mut aliases = query.algebra.aliases();
    let [row, other] = std::array::from_fn(|_| aliases.next().expect("aliases never run out"));
    let can_select = !on_rows.is_empty() && !blocks.left.is_empty() && !blocks.is_remote;
    let writer = Writer { query, atom, blocks, on_blocks, on_rows, row, other };
    let statement = |selective| writer.unanimous(selective).unwrap_or_else(|| writer.counted(selective));
    [false].into_iter().chain(can_select.then_some(true)).map(statement).collect()
}

struct Writer<'a> {
    query: &'a Conjunction<'a>,
    atom: &'a Atom,
    blocks: &'a Blocks,
    /// The conditions that hold of all rows of a block or of none.
    on_blocks: Vec<&'a Expr>,
    /// The other conditions.
    on_rows: Vec<&'a Expr>,
    /// Two aliases for the table.
    row: String,
    other: String,
}

/// SQL about one value in a block.
struct Agreement {
    /// Whether all rows have the same.
    test: String,
    /// If so, which.
    value: String,
}

impl Writer<'_> {
    fn render(&self, exprs: &[&Expr], alias: &str) -> Vec<String> {
        exprs.iter().map(|expr| self.atom.render(expr, alias)).collect()
    }

    /// The query itself, on the rows for which `extra` holds too.
    fn plain(&self, alias: &str, extra: Vec<String>) -> Clauses {
        Clauses {
            list: named("c", self.query.outputs.iter().map(|(expr, _)| self.atom.render(expr, alias))),
            from: vec![self.atom.item(alias)],
            conditions: [self.render(&self.on_blocks, alias), self.render(&self.on_rows, alias), extra]
                .concat(),
            ..Clauses::default()
        }
    }

    /// The blocks without a NULL in their key that can give an answer, as groups.
    fn grouped(&self, selective: bool) -> Clauses {
        let key = self.blocks.key(&self.row);
        let mut conditions = self.render(&self.on_blocks, &self.row);
        conditions.extend(self.blocks.nullable_key(&self.row).iter().map(|sql| format!("{sql} IS NOT NULL")));
        if selective {
            let witness =
                Clauses { list: Vec::new(), ..self.plain(&self.other, self.blocks.is_in(&self.other, &key)) };
            conditions.push(format!("EXISTS ({witness})"));
        }
        let having = key.is_empty().then(|| "count(*) > 0".to_owned()).into_iter().collect();
        let from = vec![self.atom.item(&self.row)];
        Clauses { from, conditions, groups: Some(key), having, ..Clauses::default() }
    }

    /// Aggregates about `sql`, if its type has `min` and `max`. `filter` guards its evaluation.
    fn agreement(&self, sql: &str, ty: Type, filter: &str, never_null: bool) -> Option<Agreement> {
        let (least, greatest) = match ty.kind() {
            Kind::Bool => ("bool_and", "bool_or"),
            _ if ty.has_min_and_max() => ("min", "max"),
            _ => return None,
        };
        // Any order finds out whether strings differ, and that of bytes is the quickest. But
        // postgres_fdw keeps an expression with a collation of its own from the other server.
        let by_bytes = ty.collation != Oid::INVALID && ty.is_deterministic() && !self.blocks.is_remote;
        let argument = as_base(&format!("({sql})"), ty) + if by_bytes { " COLLATE \"C\"" } else { "" };
        let [least, greatest] = [least, greatest].map(|function| format!("{function}({argument}){filter}"));
        let base = Type::of(ty.base());
        let same = equal((&least, base), (&greatest, base));
        let count = format!("count({sql}){filter}");
        let is_exact = ty.oid == base.oid && ty.modifier == -1 && ty.collation == Oid::INVALID;
        Some(Agreement {
            test: if never_null { same } else { format!("({count} = 0 OR {count} = count(*) AND {same})") },
            value: if is_exact {
                least
            } else if by_bytes {
                ty.cast_sql(&least) + &ty.collation_suffix()
            } else {
                ty.cast_sql(&least)
            },
        })
    }

    /// Where the query cannot tell the rows of a class apart: the blocks all of whose rows give one answer.
    fn unanimous(&self, selective: bool) -> Option<String> {
        let mut statement =
            Some(self.grouped(selective)).filter(|_| self.query.is_keyed(self.atom, self.blocks))?;
        let condition = self.render(&self.on_rows, &self.row).join(" AND ");
        statement.having.extend((!condition.is_empty()).then(|| match self.blocks.is_remote {
            // postgres_fdw does not send `IS TRUE` to the other server.
            true => format!("count(*) FILTER (WHERE {condition}) = count(*)"),
            false => format!("bool_and(({condition}) IS TRUE)"),
        }));
        let mut list = Vec::new();
        for (expr, ty) in &self.query.outputs {
            let sql = self.atom.render(expr, &self.row);
            if self.query.depends_only_on(expr.columns(), self.atom, &self.blocks.left) {
                list.push(sql);
                continue;
            }
            let name = expr.as_column().and_then(|&column| self.atom.name_of(column));
            let filter = match name.is_some() || condition.is_empty() {
                true => String::new(),
                false => format!(" FILTER (WHERE {condition})"),
            };
            let never_null = name.is_some_and(|name| self.blocks.not_null.contains(name));
            let Agreement { test, value } = self.agreement(&sql, *ty, &filter, never_null)?;
            statement.having.push(test);
            list.push(value);
        }
        statement.list = named("c", list);
        let nulls: Vec<String> =
            self.blocks.nullable_key(&self.row).iter().map(|sql| format!("{sql} IS NULL")).collect();
        let keyless = self.plain(&self.row, vec![format!("({})", nulls.join(" OR "))]);
        Some(if statement.having.is_empty() {
            // Such a query only asks which blocks there are.
            self.plain(&self.row, Vec::new()).to_string()
        } else if nulls.is_empty() {
            statement.to_string()
        } else {
            format!("{statement}\nUNION ALL\n{keyless}")
        })
    }

    /// The blocks that may have several classes, by their keys `k1`, `k2`, ….
    fn contested(&self, selective: bool) -> Clauses {
        let agrees = |column: &Column| {
            let sql = Source::column(&self.row, &column.name);
            let never_null = self.blocks.not_null.contains(&column.name);
            Some(self.agreement(&sql, column.ty, "", never_null)?.test)
        };
        let tests =
            self.blocks.right.as_ref().and_then(|right| right.iter().map(agrees).collect::<Option<Vec<_>>>());
        Clauses {
            list: named("k", self.blocks.key(&self.row)),
            having: vec![
                tests.map_or("count(*) > 1".into(), |tests| format!("NOT ({})", tests.join(" AND "))),
            ],
            ..self.grouped(selective)
        }
    }

    /// In general: the rows outside contested blocks, and the answers that all classes of one such block give.
    fn counted(&self, selective: bool) -> String {
        let row = &self.row;
        let width = self.blocks.left.len();
        let lookup = Clauses {
            from: vec!["contested".into()],
            conditions: self.blocks.is_in(row, &numbered("contested.k", width)),
            ..Clauses::default()
        };
        let window = |key: Vec<String>| {
            if key.is_empty() { String::new() } else { format!("PARTITION BY {}", key.join(", ")) }
        };
        let class = match &self.blocks.right {
            None => format!("row_number() OVER ({})", window(self.blocks.key(row))),
            Some(right) => {
                let order: Vec<String> =
                    right.iter().map(|column| Source::column(row, &column.name)).collect();
                format!("dense_rank() OVER ({} ORDER BY {})", window(self.blocks.key(row)), order.join(", "))
            }
        };
        let values = self.atom.columns.iter().map(|(_, name)| Source::column(row, name));
        let members = Clauses {
            list: [named("k", self.blocks.key(row)), named("v", values), vec![format!("{class} AS class")]]
                .concat(),
            from: vec![self.atom.item(row)],
            conditions: vec![format!("EXISTS ({lookup})")],
            ..Clauses::default()
        };
        let classes = format!("max(class) OVER ({}) AS classes", window(numbered("k", width)));
        let render = |expr: &Expr| {
            let position = |column| self.atom.columns.iter().take_while(|(id, _)| *id != column).count();
            expr.render(|&column| format!("{row}.v{}", position(column) + 1))
        };
        let outputs = self.query.outputs.len();
        let agreed = Clauses {
            list: named("c", self.query.outputs.iter().map(|(expr, _)| render(expr))),
            from: vec![format!("(SELECT *, {classes} FROM ({members}) members) {row}")],
            conditions: self.on_rows.iter().copied().map(render).collect(),
            groups: Some([numbered("", outputs), numbered("k", width), vec!["classes".into()]].concat()),
            having: vec!["count(DISTINCT class) = classes".into()],
            distinct: false,
        };
        let clean = self.plain(row, vec![format!("NOT EXISTS ({lookup})")]);
        format!("WITH contested AS ({})\n{clean}\nUNION ALL\n{agreed}", self.contested(selective))
    }
}
