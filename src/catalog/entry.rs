//! The stored format: a row of `_cqa_catalog`.

use std::collections::BTreeSet;

use super::Expression;
use crate::catalog::syntax::expression::{ExpressionUse, RangeVariable};
use crate::pg::base::session;
use crate::pg::base::text;
use crate::pg::schema::table::OwnTable;
use crate::pg::schema::{lookup, names};
use crate::pg::{Error, Oid, OwnedValue, Relation, Row, Type, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Declaration {
    Key,
    Dependency,
    Denial,
    Check,
    Exclusion,
    ForeignKey,
    Rank,
    Order,
    Majority,
    Winners,
    Losers,
    Reference,
}

impl Declaration {
    const ALL: [Self; 12] = [
        Self::Key,
        Self::Dependency,
        Self::Denial,
        Self::Check,
        Self::Exclusion,
        Self::ForeignKey,
        Self::Rank,
        Self::Order,
        Self::Majority,
        Self::Winners,
        Self::Losers,
        Self::Reference,
    ];

    /// The word for it in the table and in the views.
    pub fn label(self) -> &'static str {
        match self {
            Self::Key => "key",
            Self::Dependency => "fd",
            Self::Denial => "denial",
            Self::Check => "check",
            Self::Exclusion => "exclusion",
            Self::ForeignKey => "foreign key",
            Self::Rank => "rank",
            Self::Order => "order",
            Self::Majority => "majority",
            Self::Winners => "winners",
            Self::Losers => "losers",
            Self::Reference => "reference",
        }
    }

    /// Whether it is a preference, not a constraint.
    pub fn is_preference(self) -> bool {
        matches!(self, Self::Rank | Self::Order | Self::Majority)
    }

    /// Whether it is a rule for cleaning.
    pub fn is_rule(self) -> bool {
        matches!(self, Self::Winners | Self::Losers | Self::Reference)
    }
}

/// What changes the meaning of a constraint, or how writes meet it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Modifier {
    /// It does not bind the tables that inherit from its relations. It still binds partitions.
    Only,
    /// A NULL in the key violates it.
    Primary,
    /// Its condition ends with a `WHERE` for either row.
    Partial,
    /// A NULL on the right of the dependency disagrees with nothing.
    IgnoreNulls,
    /// No stored row stands for two aliases.
    DistinctRows,
    MatchFull,
    /// The check was declared as `SET NOT NULL`, which has an error of its own.
    NotNull,
    /// `cqa_enforce` is on.
    Enforced,
    /// `cqa_track` is on.
    Tracked,
    /// The children of a loser go to its winner, though it stays.
    MoveChildren,
}

impl Modifier {
    /// Each with its word in the table.
    const LABELS: [(Self, &str); 10] = [
        (Self::Only, "only"),
        (Self::Primary, "primary"),
        (Self::Partial, "partial"),
        (Self::IgnoreNulls, "ignore nulls"),
        (Self::DistinctRows, "distinct rows"),
        (Self::MatchFull, "match full"),
        (Self::NotNull, "not null"),
        (Self::Enforced, "enforced"),
        (Self::Tracked, "tracked"),
        (Self::MoveChildren, "move children"),
    ];

    /// Whether it bears on which rows violate the constraint.
    pub(super) fn changes_meaning(self) -> bool {
        !matches!(self, Self::NotNull | Self::Enforced | Self::Tracked)
    }
}

/// A value of the type `_cqa_relation`. It is stored as text: an OID's digits, or a qualified name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Reference {
    /// A relation of this database.
    Oid(Oid),
    /// A name that matched no relation when it was restored.
    Missing(String),
}

impl Reference {
    /// Reads what `print` wrote, perhaps in another database.
    pub fn parse(name: &str) -> Self {
        match names::resolve(name) {
            Some(oid) => Self::Oid(oid),
            // Another database's OID must not be taken for one of ours.
            None if name.parse::<u32>().is_ok() => Self::Missing("-".to_owned()),
            None => Self::Missing(name.to_owned()),
        }
    }

    /// The form in which it is dumped.
    pub fn print(&self) -> String {
        match self {
            Self::Oid(oid) => names::qualified(*oid).unwrap_or_else(|| format!("dropped {}", oid.to_u32())),
            // Not as a name, which a later table of that name would answer to.
            Self::Missing(name) => format!("dropped {}", name.trim_start_matches("dropped ")),
        }
    }

    pub fn read(value: &Value) -> Self {
        let stored = text::from_bytes(&value.bytea().unwrap_or_default());
        stored.parse::<u32>().map_or(Self::Missing(stored), |oid| Self::Oid(oid.into()))
    }

    pub fn value(&self) -> OwnedValue {
        Value::from_bytea(&match self {
            Self::Oid(oid) => oid.to_u32().to_string().into_bytes(),
            Self::Missing(name) => text::to_bytes(name),
        })
    }

    pub(super) fn oid(&self) -> Option<Oid> {
        match self {
            Self::Oid(oid) => Some(*oid),
            Self::Missing(_) => None,
        }
    }
}

/// A constraint, a preference or a rule, with the fields that the install script describes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: String,
    pub kind: Declaration,
    pub relations: Vec<Reference>,
    pub aliases: Vec<String>,
    pub columns: Vec<String>,
    pub dependents: Vec<String>,
    pub expression: String,
    pub schemas: Vec<String>,
    pub session: Option<i64>,
    pub callees: Option<Vec<String>>,
    pub modifiers: BTreeSet<Modifier>,
}

impl Entry {
    /// An entry on these relations, with nothing else filled in.
    pub(super) fn new(kind: Declaration, relations: &[Oid]) -> Self {
        let is_temporary = |&oid: &Oid| lookup::relation_class(oid).is_some_and(|class| class.temporary);
        Self {
            name: String::new(),
            kind,
            relations: relations.iter().copied().map(Reference::Oid).collect(),
            aliases: Vec::new(),
            columns: Vec::new(),
            dependents: Vec::new(),
            expression: String::new(),
            schemas: Vec::new(),
            session: relations.iter().any(is_temporary).then(session::identity),
            callees: None,
            modifiers: BTreeSet::new(),
        }
    }

    pub(super) fn read(row: Row) -> Self {
        let string = |column: usize| row[column].text().unwrap_or_default();
        let strings = |column: usize| {
            row[column].elements().iter().map(|value| value.text().unwrap_or_default()).collect()
        };
        let label = string(1);
        let words: Vec<String> = if row.len() > 10 { strings(10) } else { Vec::new() };
        let modifiers =
            Modifier::LABELS.into_iter().filter(|(_, label)| words.iter().any(|word| word == label));
        Self {
            name: string(0),
            kind: Declaration::ALL
                .into_iter()
                .find(|kind| kind.label() == label)
                .expect("the table checks the kind"),
            relations: row[2].elements().iter().map(Reference::read).collect(),
            aliases: strings(3),
            columns: strings(4),
            dependents: strings(5),
            expression: string(6),
            schemas: strings(7),
            session: row[8].int8(),
            callees: (row.len() > 9 && !row[9].is_null()).then(|| strings(9)),
            modifiers: modifiers.map(|(modifier, _)| modifier).collect(),
        }
    }

    pub(super) fn insert(&self, table: OwnTable) {
        let strings = |items: &[String]| Value::array(Type::TEXT, items.iter().map(String::as_str));
        let stored = Relation::open(table.0);
        let modifiers =
            Modifier::LABELS.into_iter().filter(|(modifier, _)| self.modifiers.contains(modifier));
        if (self.kind == Declaration::Order || !self.modifiers.is_empty())
            && stored.column("callees").is_none()
        {
            Error::outdated().raise();
        }
        let reference = stored.column("relations").and_then(|column| column.ty.element());
        let values = [
            self.name.as_str().into(),
            self.kind.label().into(),
            Value::array(
                reference.expect("the column is an array"),
                self.relations.iter().map(Reference::value),
            ),
            strings(&self.aliases),
            strings(&self.columns),
            strings(&self.dependents),
            self.expression.as_str().into(),
            strings(&self.schemas),
            self.session.into(),
            self.callees.as_deref().map(strings).into(),
            Value::array(Type::TEXT, modifiers.map(|(_, label)| label)),
        ];
        // Before `ALTER EXTENSION … UPDATE`, the table lacks the last columns.
        table.insert(&values[..stored.columns().count()]);
    }

    /// Deletes the entry's row, whatever it says by now, and returns whether there was one.
    pub(super) fn delete(&self, table: OwnTable) -> bool {
        self.lock(table, true);
        let mut found = false;
        table.delete(|row| {
            let same = Self::read(row).is_same_row(self);
            found |= same;
            same
        });
        found
    }

    /// Whether one would replace the other.
    pub(super) fn is_same_row(&self, other: &Self) -> bool {
        if self.kind.is_rule() || other.kind.is_rule() {
            return (self.kind, &self.name, self.relations.first())
                == (other.kind, &other.name, other.relations.first());
        }
        self.name == other.name && self.relations == other.relations
    }

    /// Excludes other writers of this name, or of this relation's preference and its rule for winners.
    pub(super) fn lock(&self, table: OwnTable, wait: bool) -> bool {
        let subject = self.relations.first().filter(|_| self.name.is_empty());
        table.lock_key((&self.name, subject, self.session), wait)
    }

    /// Whether a relation of it is missing. The server drops temporary ones without telling anybody.
    pub(super) fn is_orphan(&self) -> bool {
        let exists = |reference: &Reference| {
            let class = reference.oid().and_then(lookup::relation_class);
            class.is_some_and(|class| class.temporary == self.session.is_some())
        };
        self.relations.is_empty() || !self.relations.iter().all(exists)
    }

    /// Whether it applies in this connection.
    pub(super) fn is_in_force(&self) -> bool {
        self.session.is_none_or(|owner| owner == session::identity()) && !self.is_orphan()
    }

    pub fn oids(&self) -> Vec<Oid> {
        self.relations.iter().filter_map(Reference::oid).collect()
    }

    /// The relations whose rows it binds. A foreign key does not bind the one that it refers to.
    pub fn bound_oids(&self) -> Vec<Oid> {
        self.oids()
            .into_iter()
            .take(if self.kind == Declaration::ForeignKey { 1 } else { usize::MAX })
            .collect()
    }

    /// Its relations, with their aliases.
    pub fn variables(&self) -> Vec<RangeVariable> {
        if self.kind.is_rule() {
            return self.oids().first().map(|&relation| self.rule_variables(relation)).unwrap_or_default();
        }
        let variable =
            |(index, relation)| RangeVariable { relation, alias: self.aliases.get(index).cloned() };
        self.oids().into_iter().enumerate().map(variable).collect()
    }

    /// A rule's text knows its table by that table's name, and a loser's winner as `kept`.
    fn rule_variables(&self, relation: Oid) -> Vec<RangeVariable> {
        let aliased = |alias: &str| RangeVariable { relation, alias: Some(alias.to_owned()) };
        let own = RangeVariable { relation, alias: None };
        match self.kind {
            Declaration::Losers if own.name() == "kept" => vec![aliased("loser"), aliased("kept")],
            Declaration::Losers => vec![own, aliased("kept")],
            _ => vec![own],
        }
    }

    /// Its condition, rank or `SET` list.
    pub(super) fn expression(&self) -> Option<Expression> {
        let purpose = match self.kind {
            Declaration::Denial | Declaration::Check | Declaration::Exclusion => ExpressionUse::Condition,
            Declaration::Key if !self.aliases.is_empty() => ExpressionUse::Condition,
            Declaration::Rank => ExpressionUse::Rank,
            Declaration::Order => ExpressionUse::Order,
            Declaration::Winners => ExpressionUse::Winners,
            Declaration::Losers => ExpressionUse::Losers,
            Declaration::Reference if !self.expression.is_empty() => ExpressionUse::Filter,
            _ => return None,
        };
        Some(Expression { entry: self.clone(), purpose })
    }

    /// What messages call it.
    pub(super) fn title(&self) -> String {
        self.title_on(&self.variables().first().map(RangeVariable::name).unwrap_or_default())
    }

    /// The same, given the name of its first relation.
    pub(super) fn title_on(&self, table: &str) -> String {
        match self.kind {
            kind if kind.is_preference() => format!("the preference of \"{table}\""),
            Declaration::Winners => format!("the rule for the winners of \"{table}\""),
            Declaration::Losers => format!("the rule for the losers of \"{}\"", self.name),
            Declaration::Reference if self.name.is_empty() => "the reference".to_owned(),
            Declaration::Reference => format!("reference \"{}\"", self.name),
            _ => format!("constraint \"{}\"", self.name),
        }
    }

    /// Whether the caller owns each of its relations or may read from it. A table's owner sees all its rules.
    pub fn is_visible(&self) -> bool {
        let is_own_rule = self.kind.is_rule() && session::is_owner(self.oids()[0]);
        is_own_rule
            || self.oids().into_iter().all(|oid| session::is_owner(oid) || session::may_read_some(oid))
    }
}
