//! The rewriting of Koutris and Wijsen, for joins of distinct tables under keys.
//!
//! It is written from the last table to the first. Each step yields the values of its bound variables for
//! which its part of the join is certain: those that as many rows of one block give as the block has.

use super::attacks::{self, Signature, Step, Variables};
use super::conjunction::Conjunction;
use super::{Clauses, equal, named, numbered, require_order};
use crate::pg::{Test, Type};
use crate::query::algebra::{Comparison, Expr, Obstacle};

/// A column of one table, or an expression over its columns, which acts as one more column.
struct Term {
    atom: usize,
    expr: Expr,
    ty: Type,
    /// Terms that the query equates have the same.
    variable: usize,
    /// Whether the query equates it to anything, so that a row with a NULL here gives no answer.
    is_equated: bool,
}

/// The join, in terms of variables.
struct Join<'a> {
    query: &'a Conjunction<'a>,
    terms: Vec<Term>,
    /// For each table, the conditions on it alone.
    filters: Vec<Vec<Expr>>,
    /// The terms that are equated to constants.
    constants: Vec<usize>,
    /// Each output's term, unless it is a constant.
    outputs: Vec<Option<usize>>,
}

/// Terms, and the SQL for them in one `SELECT`.
type Exposed = Vec<(usize, String)>;

/// The statement for the certain answers.
pub(super) fn certain(query: &Conjunction) -> Result<String, Obstacle> {
    let join = Join::of(query)?;
    let mut statement = Clauses::default();
    let mut aliases = query.algebra.aliases();
    let exposed = join.combine(&mut statement, Vec::new(), &join.steps()?, &mut aliases);
    let output = |(term, (expr, _)): (&Option<usize>, &(Expr, Type))| {
        let known = exposed.iter().find(|(other, _)| Some(*other) == *term);
        known.map_or_else(|| expr.render(|_| String::new()), |(_, sql)| sql.clone())
    };
    statement.list = named("c", join.outputs.iter().zip(&query.outputs).map(output));
    Ok(statement.to_string())
}

impl<'a> Join<'a> {
    fn of(query: &'a Conjunction<'a>) -> Result<Self, Obstacle> {
        let filters = vec![Vec::new(); query.atoms.len()];
        let mut join = Self { query, terms: Vec::new(), filters, constants: Vec::new(), outputs: Vec::new() };
        for atom in &query.atoms {
            if atom.blocks.as_ref().is_some_and(|blocks| !query.is_keyed(atom, blocks)) {
                return Err(Obstacle::new(format!("a join of {}, whose dependency is not a key", atom.name)));
            }
        }
        for condition in &query.conditions {
            let equality = condition.comparison.as_ref().filter(|comparison| comparison.test == Test::Equal);
            let is_equation = equality.map(|comparison| join.equate(comparison)).transpose()? == Some(true);
            match join.atoms_in(&condition.sql)[..] {
                [] => join.filters[0].push(condition.sql.clone()),
                [atom] => join.filters[atom].push(condition.sql.clone()),
                _ if is_equation => {}
                _ => return Err(Obstacle::new("a join condition other than an equality")),
            }
        }
        for (expr, ty) in &query.outputs {
            let term = match join.atoms_in(expr)[..] {
                [] => None,
                [atom] => Some(join.term(atom, expr.clone(), *ty)),
                _ => return Err(Obstacle::new("an output that combines columns of several tables")),
            };
            join.outputs.push(term);
        }
        Ok(join)
    }

    fn atoms_in(&self, expr: &Expr) -> Vec<usize> {
        Vec::from_iter(expr.columns().map(|&column| self.query.atom_of(column)).collect::<Variables>())
    }

    fn term(&mut self, atom: usize, expr: Expr, ty: Type) -> usize {
        let is_same = |term: &Term| term.expr == expr && (expr.as_column().is_some() || term.ty == ty);
        self.terms.iter().position(is_same).unwrap_or_else(|| {
            self.terms.push(Term { atom, expr, ty, variable: self.terms.len(), is_equated: false });
            self.terms.len() - 1
        })
    }

    /// Gives both sides of an equality one variable. Returns false if a side has several tables.
    fn equate(&mut self, comparison: &Comparison) -> Result<bool, Obstacle> {
        let sides = comparison.operands.each_ref().map(|operand| self.atoms_in(operand));
        if sides.iter().any(|atoms| atoms.len() > 1) {
            return Ok(false);
        }
        require_order(comparison.ty)?;
        let mut terms = Vec::new();
        for ((atoms, operand), column) in sides.iter().zip(&comparison.operands).zip(comparison.columns) {
            let (expr, ty) = match column {
                Some(column) => (Expr::column(column), self.query.algebra.type_of(column)),
                None => {
                    let ending = comparison.ty.collation_suffix() + ")";
                    (operand.clone().cast(comparison.ty).between("(", &ending), comparison.ty)
                }
            };
            terms.extend(atoms.first().map(|&atom| self.term(atom, expr, ty)));
        }
        terms.iter().for_each(|&term| self.terms[term].is_equated = true);
        match terms[..] {
            [one, other] => {
                let old = self.terms[one].variable;
                let new = self.terms[other].variable;
                self.terms
                    .iter_mut()
                    .filter(|term| term.variable == old)
                    .for_each(|term| term.variable = new);
            }
            _ => self.constants.extend(terms),
        }
        Ok(true)
    }

    /// Rows with a NULL in their key are blocks of their own, as if each had a value that no other has.
    /// So where a key column reaches the output and may be NULL, the output does not determine the block.
    fn steps(&self) -> Result<Vec<Step>, Obstacle> {
        let given = self.outputs.iter().flatten().chain(&self.constants);
        let bound: Variables = given.map(|&term| self.terms[term].variable).collect();
        let atoms = Vec::from_iter(0..self.query.atoms.len());
        let mut nullable = Vec::new();
        let cycle = match attacks::order(&self.signatures(Some(&mut nullable)), &atoms, &bound) {
            Ok(steps) => return Ok(steps),
            Err(cycle) => cycle.map(|atom| &self.query.atoms[atom].name),
        };
        Err(Obstacle::new(match attacks::order(&self.signatures(None), &atoms, &bound) {
            Ok(_) => {
                format!("a key column in the output that is not declared NOT NULL ({})", nullable.join(", "))
            }
            Err(_) => format!(
                "a join in which the conflicts of {} and of {} bear on each other",
                cycle[0], cycle[1]
            ),
        }))
    }

    /// With `nullable`, key columns that may be NULL in an answer are named there and get their own variables.
    fn signatures(&self, mut nullable: Option<&mut Vec<String>>) -> Vec<Signature> {
        let mut unused = self.terms.len()..;
        let mut tables = Vec::new();
        for (number, atom) in self.query.atoms.iter().enumerate() {
            let terms = || self.terms.iter().filter(|term| term.atom == number);
            let all: Variables = terms().map(|term| term.variable).collect();
            let Some(blocks) = &atom.blocks else {
                tables.push(Signature { key: all.clone(), all });
                continue;
            };
            let mut key = Variables::new();
            for name in blocks.left.iter().map(|column| &column.name) {
                let is_it =
                    |term: &&Term| term.expr.as_column().and_then(|&id| atom.name_of(id)) == Some(name);
                let mut term = terms().find(is_it);
                if let Some(names) = &mut nullable
                    && term.take_if(|term| !term.is_equated && !blocks.not_null.contains(name)).is_some()
                {
                    names.push(format!("column \"{name}\" of {}", atom.name));
                }
                key.extend(term.map(|term| term.variable).or_else(|| unused.next()));
            }
            tables.push(Signature { all: &all | &key, key });
        }
        tables
    }

    /// Joins the results of `steps` to `statement`, which has the terms `exposed`. Returns all its terms.
    fn combine(
        &self,
        statement: &mut Clauses,
        mut exposed: Exposed,
        steps: &[Step],
        aliases: &mut dyn Iterator<Item = String>,
    ) -> Exposed {
        for step in steps {
            let (part, terms) = self.step(step, aliases);
            let alias = aliases.next().expect("aliases never run out");
            statement.from.push(format!("({part}) {alias}"));
            exposed.extend(terms.iter().copied().zip(numbered(&format!("{alias}.c"), terms.len())));
        }
        for (position, (term, sql)) in exposed.iter().enumerate() {
            let is_same =
                |(other, _): &&(usize, String)| self.terms[*other].variable == self.terms[*term].variable;
            if let Some((first, first_sql)) = exposed[..position].iter().find(is_same) {
                statement
                    .conditions
                    .push(equal((first_sql, self.terms[*first].ty), (sql, self.terms[*term].ty)));
            }
        }
        exposed
    }

    /// The statement for a step, and the terms that are its columns.
    fn step(&self, step: &Step, aliases: &mut dyn Iterator<Item = String>) -> (Clauses, Vec<usize>) {
        let atom = &self.query.atoms[step.atom];
        let [row, sizes] = std::array::from_fn(|_| aliases.next().expect("aliases never run out"));
        let filters = &self.filters[step.atom];
        let mut statement = Clauses {
            distinct: true,
            from: vec![atom.item(&row)],
            conditions: filters.iter().map(|filter| atom.render(filter, &row)).collect(),
            ..Clauses::default()
        };
        let own = self.terms.iter().enumerate().filter(|(_, term)| term.atom == step.atom);
        let own =
            own.map(|(number, term)| (number, format!("({})", atom.render(&term.expr, &row)))).collect();
        let mut carried = self.combine(&mut statement, own, &step.rest, aliases);
        // An output keeps its own term, as another of the same variable may have another type or spelling.
        let mut seen = Variables::new();
        carried.sort_by_key(|(term, _)| !self.outputs.contains(&Some(*term)));
        carried.retain(|&(term, _)| {
            let variable = self.terms[term].variable;
            step.bound.contains(&variable) && (seen.insert(variable) || self.outputs.contains(&Some(term)))
        });
        let (terms, list): (Vec<usize>, Vec<String>) = carried.into_iter().unzip();
        statement.list = named("c", list);
        if let Some(blocks) = &atom.blocks {
            let on_blocks = filters
                .iter()
                .filter(|filter| self.query.depends_only_on(filter.columns(), atom, &blocks.left));
            let contested = Clauses {
                list: [named("k", blocks.key(&row)), vec!["count(*) AS size".into()]].concat(),
                from: vec![atom.item(&row)],
                conditions: on_blocks.map(|filter| atom.render(filter, &row)).collect(),
                groups: Some(blocks.key(&row)),
                having: vec!["count(*) > 1".into()],
                distinct: false,
            };
            let mut on = blocks.is_in(&row, &numbered(&format!("{sizes}.k"), blocks.left.len()));
            on.extend(on.is_empty().then(|| "true".to_owned()));
            statement.from[0] += &format!(" LEFT JOIN ({contested}) {sizes} ON {}", on.join(" AND "));
            statement.groups =
                Some([numbered("", terms.len()), blocks.key(&row), vec![format!("{sizes}.size")]].concat());
            statement.having.push(format!("count(*) >= COALESCE({sizes}.size, 1)"));
        }
        (statement, terms)
    }
}
