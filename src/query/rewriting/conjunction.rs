//! A query as a flat list of relations, conditions and outputs.

use std::collections::{BTreeSet, HashMap};

use super::{Blocks, Clauses, Constrained, named, require_order};
use crate::pg::base::watch;
use crate::pg::tree::node::SetOperator;
use crate::pg::tree::template::Piece;
use crate::pg::{Column, Relation, Type};
use crate::query::Source;
use crate::query::algebra::{Algebra, ColId, Comparison, Cond, Expr, Obstacle, Rel, Select, Table};
use crate::query::obstacle::Excess;

/// The most relations that a rewriting joins.
const MAX_ATOMS: usize = 32;

/// The most pieces of an expression into which those of subqueries in `FROM` have been written.
const MAX_PIECES: usize = 10_000;

/// A relation in the join.
pub(super) struct Atom {
    pub name: String,
    /// The `FROM` item, without an alias.
    from: String,
    /// What follows the alias.
    column_list: String,
    /// The columns that the query uses, with their names.
    pub columns: Vec<(ColId, String)>,
    /// Its key or dependency, unless its rows are the same in every repair.
    pub blocks: Option<Blocks>,
}

impl Atom {
    pub fn item(&self, alias: &str) -> String {
        format!("{} {alias}{}", self.from, self.column_list)
    }

    pub fn name_of(&self, column: ColId) -> Option<&String> {
        self.columns.iter().find(|(id, _)| *id == column).map(|(_, name)| name)
    }

    /// An expression over its columns, under an alias.
    pub fn render(&self, expr: &Expr, alias: &str) -> String {
        expr.render(|&column| Source::column(alias, self.name_of(column).expect("the column is the atom's")))
    }
}

/// A condition over the atoms' columns.
pub(super) struct Conjunct {
    pub sql: Expr,
    /// Its parts, if it is a comparison.
    pub comparison: Option<Comparison>,
}

/// A conjunctive query. Rows count as a set, so `EXISTS` is just one more join.
pub(super) struct Conjunction<'a> {
    pub algebra: &'a Algebra,
    pub atoms: Vec<Atom>,
    pub conditions: Vec<Conjunct>,
    pub outputs: Vec<(Expr, Type)>,
    pub has_subqueries: bool,
    definitions: HashMap<ColId, Expr>,
    inspected: BTreeSet<ColId>,
    tracked: Vec<crate::pg::Oid>,
}

type Describe<'f> = &'f dyn Fn(&Table) -> Result<Constrained, Obstacle>;

impl<'a> Conjunction<'a> {
    pub fn of(algebra: &'a Algebra, select: &Select, blocks: Describe) -> Result<Self, Obstacle> {
        let mut query = Self {
            algebra,
            atoms: Vec::new(),
            conditions: Vec::new(),
            outputs: Vec::new(),
            has_subqueries: false,
            definitions: HashMap::new(),
            inspected: select.rel.inspected(),
            tracked: Vec::new(),
        };
        query.add(&select.rel.clone().without_distinct(), blocks)?;
        for &column in &select.columns {
            query.outputs.push((query.resolve(&Expr::column(column))?, algebra.type_of(column)));
        }
        Ok(query)
    }

    fn add(&mut self, rel: &Rel, blocks: Describe) -> Result<(), Obstacle> {
        watch::check_depth();
        match rel {
            _ if self.atoms.len() > MAX_ATOMS => Err(Obstacle::TooLarge(Excess::Tables)),
            Rel::Table(table) => self.add_table(table, blocks),
            Rel::Opaque(query, _) if query.columns().next().is_some() => Err(Obstacle::new("LATERAL")),
            Rel::Opaque(query, columns) => {
                let names = super::numbered("c", columns.len());
                self.atoms.push(Atom {
                    name: "a subquery".into(),
                    from: format!("({})", query.render(|_| String::new())),
                    column_list: if names.is_empty() {
                        String::new()
                    } else {
                        format!("({})", names.join(", "))
                    },
                    columns: columns.iter().copied().zip(names).collect(),
                    blocks: None,
                });
                Ok(())
            }
            Rel::Product(inputs) => inputs.iter().try_for_each(|input| self.add(input, blocks)),
            Rel::Filter(input, cond) => {
                self.add(input, blocks)?;
                cond.conjuncts().iter().try_for_each(|cond| self.add_condition(cond, blocks))
            }
            Rel::Project(input, columns) => {
                self.add(input, blocks)?;
                for (column, expr) in columns {
                    self.definitions.insert(*column, self.resolve(expr)?);
                }
                Ok(())
            }
            Rel::Distinct(input, columns) if columns.iter().all(|&column| self.is_steady(column)) => {
                self.add(input, blocks)
            }
            Rel::Distinct(..) => Err(Obstacle::new("an expression over the result of DISTINCT")),
            Rel::LeftJoin(..) | Rel::FullJoin(..) => Err(Obstacle::new("an outer join")),
            Rel::Barrier(..) => Err(Obstacle::new("a security barrier")),
            Rel::Mark(..) => Err(Obstacle::new("a subquery inside an expression")),
            Rel::Set(set) => Err(Obstacle::new(match set.operator {
                SetOperator::Union => "UNION",
                SetOperator::Intersect => "INTERSECT",
                SetOperator::Except => "EXCEPT",
            })),
        }
    }

    fn add_table(&mut self, table: &Table, blocks: Describe) -> Result<(), Obstacle> {
        let relation = Relation::open(table.oid);
        let Constrained { subquery, blocks } =
            table.tracked.then(|| blocks(table)).transpose()?.unwrap_or_default();
        self.has_subqueries |= subquery.is_some();
        if let Some(blocks) = &blocks {
            if self.tracked.contains(&table.oid) {
                return Err(Obstacle::new(format!("a self-join of \"{}\"", relation.name)));
            }
            self.tracked.push(table.oid);
            for column in blocks.left.iter().chain(blocks.right.iter().flatten()) {
                // IS NULL looks inside a row, and a constraint does not.
                if column.ty.is_row() {
                    return Err(Obstacle::new(format!(
                        "a constraint on the row-valued column \"{}\"",
                        column.name
                    )));
                }
                require_order(column.ty)?;
            }
        }
        self.atoms.push(Atom {
            from: subquery.unwrap_or_else(|| Source::direct(&relation, table.only, table.reader, false).from),
            name: format!("\"{}\"", relation.name),
            column_list: String::new(),
            columns: table.columns.clone(),
            blocks,
        });
        Ok(())
    }

    fn add_condition(&mut self, cond: &Cond, blocks: Describe) -> Result<(), Obstacle> {
        let sql = match (cond, cond.as_expr()) {
            (_, Some(sql)) => self.resolve(&sql)?.between("(", ")"),
            (Cond::Exists(rel), _) => return self.add(rel, blocks),
            (Cond::Or(_), _) => return Err(Obstacle::new("a subquery under OR")),
            _ => return Err(Obstacle::new("a negated subquery")),
        };
        let comparison = match cond {
            Cond::Compare(comparison) => {
                let [left, right] = &comparison.operands;
                let bare = |column: ColId| self.resolve(&Expr::column(column)).ok()?.as_column().copied();
                Some(Comparison {
                    operands: [self.resolve(left)?, self.resolve(right)?],
                    columns: comparison.columns.map(|column| bare(column?)),
                    ..(**comparison).clone()
                })
            }
            _ => None,
        };
        self.conditions.push(Conjunct { sql, comparison });
        Ok(())
    }

    /// The same expression over the atoms' own columns.
    fn resolve(&self, expr: &Expr) -> Result<Expr, Obstacle> {
        let defined = |column: &ColId| self.definitions.get(column).cloned().unwrap_or(Expr::column(*column));
        let piece = |piece: &Piece<ColId>| match piece {
            Piece::Sql(text) => Piece::Sql(text.clone()),
            Piece::Tree(template) => Piece::Tree(template.clone()),
            Piece::Gap(column) => Piece::Gap(defined(column)),
        };
        // An explicit collation is only an implicit one to the query above.
        if expr.as_column().is_none() && expr.columns().any(|column| defined(column).has_collation()) {
            return Err(Obstacle::new("an expression over a subquery's column with COLLATE"));
        }
        Some(Expr::filled(expr.0.iter().map(piece).collect()))
            .filter(|expr| expr.0.len() <= MAX_PIECES)
            .ok_or(Obstacle::TooLarge(Excess::NestedExpressions))
    }

    /// Whether the query treats equal values of a column alike.
    fn is_steady(&self, column: ColId) -> bool {
        !self.inspected.contains(&column) || self.algebra.type_of(column).has_one_spelling()
    }

    /// Whether rows of `atom` that agree on `agreed` look the same through the `used` columns.
    pub fn depends_only_on<'c>(
        &self,
        mut used: impl Iterator<Item = &'c ColId>,
        atom: &Atom,
        agreed: &[Column],
    ) -> bool {
        let is_agreed = |name: &String| agreed.iter().any(|column| column.name == *name);
        used.all(|&column| self.is_steady(column) && atom.name_of(column).is_some_and(is_agreed))
    }

    /// Whether the query cannot tell the rows of one class apart, so that a dependency acts as a key.
    pub fn is_keyed(&self, atom: &Atom, blocks: &Blocks) -> bool {
        blocks.right.as_ref().is_none_or(|right| {
            let used = atom.columns.iter().map(|(column, _)| column);
            self.depends_only_on(used, atom, &[&blocks.left[..], right].concat())
        })
    }

    /// The position of the atom that has a column.
    pub fn atom_of(&self, column: ColId) -> usize {
        self.atoms.iter().position(|atom| atom.name_of(column).is_some()).expect("a column has an atom")
    }

    /// The query itself. One row from each of several tables is in some repair, so that is all it takes.
    pub fn possible(&self) -> String {
        let aliases: Vec<String> = self.algebra.aliases().take(self.atoms.len()).collect();
        let column = |&column: &ColId| {
            let atom = self.atom_of(column);
            self.atoms[atom].render(&Expr::column(column), &aliases[atom])
        };
        let statement = Clauses {
            list: named("c", self.outputs.iter().map(|(expr, _)| expr.render(column))),
            from: self.atoms.iter().zip(&aliases).map(|(atom, alias)| atom.item(alias)).collect(),
            conditions: self.conditions.iter().map(|condition| condition.sql.render(column)).collect(),
            ..Clauses::default()
        };
        statement.to_string()
    }
}
