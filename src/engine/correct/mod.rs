//! The cells that a table's dependencies outvote: `cqa_corrections` lists them, and `clean::correct_cells` sets them.
//!
//! The table is read once into `ballots`, where each value is a small number. The `vote` is counted on those
//! alone. Only the rows with a cell to correct are then read again.

mod ballots;
mod vote;

use std::rc::Rc;

use self::ballots::Ballots;
use self::vote::{Cell, LeftSide};
use super::survey::{open_readable, refuse_view_over_constraints};
use crate::catalog::{Catalog, Constraint, Declaration, Rule, rules};
use crate::pg::base::watch;
use crate::pg::datum::store::Stores;
use crate::pg::schema::relation;
use crate::pg::{Code, Column, Error, Oid, OwnedValue, Relation, Sql, Type, Value};
use crate::query::constraints_on;
use crate::scope::{readable_columns, shown_rows};
use crate::settings;

/// How the votes are counted.
pub struct Voting {
    /// A winner has more than this share of a tally.
    pub min_share: f64,
    /// An expression for each row's number of votes.
    pub weight: Option<String>,
}

/// One line of `cqa_corrections`.
pub struct Correction<'a> {
    /// The row as `jsonb`.
    pub row: &'a OwnedValue,
    pub column: &'a str,
    pub old_value: Option<String>,
    pub new_value: Option<String>,
    pub votes: f64,
    pub total: f64,
    pub constraints: &'a [String],
}

/// Columns by name, each with a value.
type NewValues = Vec<(String, OwnedValue)>;

/// The result of the vote on a table.
pub(super) struct Election {
    ballots: Ballots,
    /// By row, and then by column.
    cells: Vec<Cell>,
    /// The lists of constraints that `Cell::constraints` counts in.
    constraint_names: Vec<Vec<String>>,
}

/// Hands over each cell that is outvoted.
pub fn corrections(relation: Oid, voting: &Voting, mut emit: impl FnMut(Correction)) {
    let _budget = settings::budget();
    let Some(Election { ballots, cells, constraint_names }) =
        Election::hold(&open_readable(relation), voting, None)
    else {
        return;
    };
    watch::enter_phase("list");
    let json = shown_rows(&ballots.relation, &ballots.shown);
    let by_row: Vec<&[Cell]> = cells.chunk_by(|a, b| a.row == b.row).collect();
    let rows: Vec<u32> = by_row.iter().map(|own| own[0].row).collect();
    ballots.visit(&rows, |position, row| {
        let row = json.convert(row);
        for cell in by_row[position] {
            let column = &ballots.columns[cell.column];
            emit(Correction {
                row: &row,
                column: &column.column.name,
                old_value: column.print(column.spellings[cell.row as usize]),
                new_value: column.print(cell.spelling),
                votes: cell.votes,
                total: cell.total,
                constraints: &constraint_names[cell.constraints],
            });
        }
    });
}

impl Election {
    /// Counts the votes, unless the relation has no dependency. Only the rows that meet `only_where` are corrected.
    pub fn hold(named: &Relation, voting: &Voting, only_where: Option<&str>) -> Option<Self> {
        if !(0.5..=1.0).contains(&voting.min_share) {
            Error::argument("argument \"min_share\" must be from 0.5 to 1").raise();
        }
        refuse_view_over_constraints(named);
        let mut dependencies = constraints_on(&Catalog::current(), named.oid, false);
        dependencies.retain(|constraint| constraint.kind == Declaration::Dependency);
        let Some(first) = dependencies.first() else {
            Error::new(
                Code::ERRCODE_SUCCESSFUL_COMPLETION,
                format!("\"{}\" has no dependency to vote by", named.name),
            )
            .hint("Register one with cqa_add_fd(). cqa_suggest() lists those that nearly hold.")
            .notice();
            return None;
        };
        if let Some(other) = dependencies.iter().find(|other| other.relations != first.relations) {
            Error::unsupported(format!("\"{}\" and \"{}\" are on different tables", first.name, other.name))
                .detail("All dependencies of a vote must bind the same rows.")
                .hint("Register them all on the parent table, or all on one of its partitions or children.")
                .raise();
        }
        let relation = Relation::open(first.relations[0]);
        let is_voted_on = |column: &&Column| {
            dependencies.iter().any(|each| sides(each).into_iter().flatten().any(|name| *name == column.name))
        };
        let columns: Vec<Column> = relation.columns().filter(is_voted_on).cloned().collect();
        let left_sides = left_sides(&dependencies, &relation, &columns);
        let fixed = fixed_columns(&relation);
        let readable = readable_columns(&relation);
        let request = ballots::Request {
            shown: relation.columns().filter(|column| readable.contains(&column.name)).cloned().collect(),
            weight: voting.weight.as_ref().map(|text| rules::weight(&relation, text, "t")),
            only_where: only_where.map(|text| rules::condition(&relation, text, "t")),
            focus: relation::descendants(named.oid),
            columns,
        };
        watch::enter_phase("read");
        let ballots = Ballots::read(relation, request);
        watch::enter_phase("vote");
        let settable =
            (0..ballots.columns.len()).filter(|&at| !fixed.contains(&ballots.columns[at].column.name));
        let (cells, constraint_names) = vote::count(&ballots, &left_sides, settable, voting.min_share);
        Some(Self { ballots, cells, constraint_names })
    }

    /// Each row to correct, as its table and its `tid`, with its columns' new values.
    pub fn into_changes(self) -> Vec<((Oid, u64), NewValues)> {
        let value = |cell: &Cell| {
            let column = &self.ballots.columns[cell.column];
            (column.column.name.clone(), column.get(cell.spelling))
        };
        let change = |cells: &[Cell]| {
            watch::check();
            let address = self.ballots.address(cells[0].row).unwrap_or_else(|| {
                Error::unsupported(format!("\"{}\" has rows in a foreign table", self.ballots.relation.name))
                    .detail("They would vote, and cannot be held still.")
                    .raise()
            });
            (address, cells.iter().map(value).collect())
        };
        self.cells.chunk_by(|a, b| a.row == b.row).map(change).collect()
    }
}

fn sides(dependency: &Constraint) -> [&[String]; 2] {
    let Rule::Dependency(left, right) = &dependency.rule else { unreachable!("only dependencies vote") };
    [left, right]
}

/// Each left side once, with all that is registered on its right. Columns go by their positions in `columns`.
fn left_sides(dependencies: &[Rc<Constraint>], relation: &Relation, columns: &[Column]) -> Vec<LeftSide> {
    let position = |name: &String| {
        let (_, column) = relation.require_column(name);
        if column.ty.equality().is_none() {
            let message = format!("could not identify an equality operator for type {}", column.ty.name());
            Error::new(Code::ERRCODE_UNDEFINED_FUNCTION, message)
                .detail(format!("Column \"{name}\" is of that type."))
                .raise();
        }
        columns.iter().position(|column| column.name == *name).expect("each column of a dependency is read")
    };
    let mut found: Vec<LeftSide> = Vec::new();
    for dependency in dependencies {
        let [left, right] = sides(dependency);
        let mut left: Vec<usize> = left.iter().map(position).collect();
        left.sort_unstable();
        let at = found.iter().position(|side| side.columns == left).unwrap_or_else(|| {
            found.push(LeftSide { columns: left, right: Default::default() });
            found.len() - 1
        });
        for column in right.iter().map(position) {
            found[at].right.entry(column).or_default().push(dependency.name.clone());
        }
    }
    found
}

/// The columns that are always generated, or that an enforced foreign key refers to, in some tables.
const FIXED: &str = "
    SELECT attname::text FROM pg_attribute
    WHERE attrelid = ANY ($1::oid[]) AND NOT attisdropped AND (attgenerated <> '' OR attidentity = 'a'
          OR EXISTS (SELECT FROM pg_constraint WHERE confrelid = attrelid AND attnum = ANY (confkey)))";

/// The columns that are never set: the generated ones, and those that other rows refer to.
fn fixed_columns(table: &Relation) -> Vec<String> {
    let family = [relation::ancestors(table.oid), relation::descendants(table.oid)].concat();
    let mut names = Catalog::current().referenced_columns(&family);
    let tables = Value::array(Type::REGCLASS, family.iter().copied());
    let sql = Sql { parameters: vec![Type::REGCLASS.array().expect("OIDs have arrays")], ..Sql::new(FIXED) };
    sql.run(&[tables], Stores::NONE, |row| names.extend(row[0].text()));
    names
}
