//! The tables that hold a constraint's rows, and the columns that it reads of them.

use hashbrown::HashMap;

use crate::catalog::{Constraint, Modifier};
use crate::pg::heap::row::Projection;
use crate::pg::schema::{lookup, relation};
use crate::pg::{Error, Oid, Relation, RelationKind, Type};
use crate::query::rule::ConstraintForm;

/// Some of a constraint's aliases.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Aliases(pub u64);

impl Aliases {
    pub const MOST: usize = 64;

    pub fn only(alias: usize) -> Self {
        Self(1 << alias)
    }

    pub fn has(self, alias: usize) -> bool {
        self.0 >> alias & 1 != 0
    }

    pub fn with(self, alias: usize) -> Self {
        Self(self.0 | 1 << alias)
    }

    pub fn is_within(self, other: Self) -> bool {
        self.0 & !other.0 == 0
    }

    pub fn count(self) -> u32 {
        self.0.count_ones()
    }
}

/// A table with rows of its own.
pub struct Leaf {
    pub relation: Relation,
    /// Those that its rows may stand for.
    pub aliases: Aliases,
    pub columns: Projection,
}

/// Every row has one value for each of the `names`, which is NULL unless one of the row's aliases reads it.
pub struct Tables {
    /// The relation of each alias.
    pub relations: Vec<Relation>,
    pub names: Vec<String>,
    pub leaves: Vec<Leaf>,
    /// The partitioned tables above the leaves, each with its aliases.
    pub parents: Vec<(Relation, Aliases)>,
    /// What each alias reads.
    columns: Vec<(usize, String)>,
    numbers: HashMap<Oid, usize>,
}

/// The relation of an alias, and those of its descendants that the constraint binds. All are locked.
pub fn family(constraint: &Constraint, alias: usize) -> Vec<Oid> {
    let root = constraint.relations[alias];
    relation::lock(root);
    match constraint.has(Modifier::Only) && relation::kind(root) == RelationKind::Stored {
        true => vec![root],
        false => relation::descendants(root),
    }
}

/// Each table of those families once, parents first, with the aliases that it serves.
pub fn members(constraint: &Constraint) -> Vec<(Oid, Aliases)> {
    let (mut members, mut numbers) = (Vec::<(Oid, Aliases)>::new(), HashMap::new());
    for alias in 0..constraint.relations.len().min(Aliases::MOST) {
        for table in family(constraint, alias) {
            let number = *numbers.entry(table).or_insert_with(|| {
                members.push((table, Aliases::default()));
                members.len() - 1
            });
            members[number].1 = members[number].1.with(alias);
        }
    }
    members
}

/// The aliases that one table serves. This locks nothing.
pub fn aliases_of(constraint: &Constraint, table: Oid) -> Aliases {
    let above = relation::ancestors(table);
    let binds =
        |root: Oid| match constraint.has(Modifier::Only) && relation::kind(root) == RelationKind::Stored {
            true => root == table,
            false => above.contains(&root),
        };
    let served = (0..constraint.relations.len().min(Aliases::MOST))
        .filter(|&alias| binds(constraint.relations[alias]));
    served.fold(Aliases::default(), Aliases::with)
}

/// The columns that a constraint reads, by alias. All aliases of one relation read the same.
pub fn columns_read(form: &ConstraintForm) -> Vec<(usize, String)> {
    let mut columns = Vec::new();
    for (reader, name) in form.columns() {
        for (alias, relation) in form.relations.iter().enumerate() {
            if relation.oid == form.relations[reader].oid && !columns.contains(&(alias, name.clone())) {
                columns.push((alias, name.clone()));
            }
        }
    }
    columns
}

impl Tables {
    /// Fails unless all are ordinary or partitioned tables.
    pub fn of(constraint: &Constraint, form: &ConstraintForm) -> Result<Self, Error> {
        if constraint.relations.len() > Aliases::MOST {
            return Err(Error::limit(format!("it has more than {} aliases", Aliases::MOST)));
        }
        Self::new(form.relations.clone(), columns_read(form), members(constraint))
    }

    /// One table, with so many of its first columns.
    pub fn single(table: Oid, width: usize) -> Self {
        let relation = Relation::open(table);
        let columns = relation.columns().take(width).map(|column| (0, column.name.clone())).collect();
        Self::new(vec![relation], columns, vec![(table, Aliases::only(0))])
            .unwrap_or_else(|error| error.raise())
    }

    fn new(
        relations: Vec<Relation>,
        columns: Vec<(usize, String)>,
        members: Vec<(Oid, Aliases)>,
    ) -> Result<Self, Error> {
        let mut names: Vec<String> = Vec::new();
        for (_, name) in &columns {
            if !names.contains(name) {
                names.push(name.clone());
            }
        }
        let (leaves, parents, numbers) = Default::default();
        let mut tables = Self { relations, names, leaves, parents, columns, numbers };
        for (table, aliases) in members {
            let relation = Relation::open(table);
            // The server leaves another connection's temporary heir out of every statement.
            if relation.foreign_temporary {
                continue;
            }
            if relation.kind == RelationKind::Partitioned {
                tables.parents.push((relation, aliases));
                continue;
            }
            if lookup::relation_class(table).is_some_and(|class| class.materialized) {
                return Err(Error::unsupported(format!("\"{}\" is not an ordinary table", relation.name)));
            }
            let read = tables.names.iter().map(|name| tables.reader(aliases, name).map(|_| name.as_str()));
            let columns = Projection::new(table, &read.collect::<Vec<_>>())?;
            tables.numbers.insert(table, tables.leaves.len());
            tables.leaves.push(Leaf { relation, aliases, columns });
        }
        Ok(tables)
    }

    /// One of these aliases that reads the column.
    fn reader(&self, aliases: Aliases, name: &str) -> Option<usize> {
        self.columns.iter().find(|(alias, own)| aliases.has(*alias) && own == name).map(|&(alias, _)| alias)
    }

    pub fn leaf(&self, table: Oid) -> Option<&Leaf> {
        self.number(table).map(|number| &self.leaves[number])
    }

    /// A table's place among the leaves.
    #[inline]
    pub fn number(&self, table: Oid) -> Option<usize> {
        match &self.leaves[..] {
            [only] => (only.relation.oid == table).then_some(0),
            _ => self.numbers.get(&table).copied(),
        }
    }

    /// A column's place among a row's values.
    pub fn place(&self, name: &str) -> usize {
        self.names.iter().position(|own| own == name).expect("the constraint reads the column")
    }

    /// The types of the values of a row that stands for these aliases.
    pub fn types(&self, aliases: Aliases) -> Vec<Option<Type>> {
        let ty = |name: &String| Some(self.relations[self.reader(aliases, name)?].column(name)?.ty);
        self.names.iter().map(ty).collect()
    }

    /// The columns that an alias reads.
    pub fn read_by(&self, alias: usize) -> impl Iterator<Item = &str> {
        self.columns.iter().filter(move |(own, _)| *own == alias).map(|(_, name)| name.as_str())
    }
}
