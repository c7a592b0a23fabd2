//! What a changed row must satisfy: the checks, unique indexes and exclusions of its table, and the registered
//! constraints of those kinds.

use super::table::ChangedTable;
use crate::catalog::{Constraint, Declaration};
use crate::engine::clean::queries::look_up;
use crate::pg::base::text;
use crate::pg::{Code, Oid, Relation, Row, Type, Value};
use crate::query::rule::{ConstraintForm, RuleTerm, Typed};
use crate::query::shape::{Dependency, Shape};
use crate::scope::Read;

/// A constraint that can be tested on rows that are not stored yet.
pub struct Limit {
    pub name: String,
    /// The tables whose rows it binds.
    pub leaves: Vec<Oid>,
    pub form: LimitForm,
}

pub enum LimitForm {
    /// A row breaks it if this condition has that value.
    Check(RuleTerm, bool),
    Key(KeyForm),
}

/// Two rows break it if they meet the `filters` and agree on the `terms`.
pub struct KeyForm {
    pub terms: Vec<Typed>,
    /// What messages call the terms.
    pub labels: Vec<String>,
    pub filters: Vec<RuleTerm>,
    /// By term, whether NULL agrees with NULL.
    pub nulls_agree: Vec<bool>,
    /// By term, the operator by which rows agree, unless each is the type's own equality.
    pub operators: Option<Vec<Oid>>,
    pub is_exclusion: bool,
}

/// A partition's copies of its parent's indexes and checks are left out.
const INDEXES: &str = "SELECT c.relname::text, i.indrelid, \
     ARRAY(SELECT pg_get_indexdef(i.indexrelid, n, false) FROM generate_series(1, i.indnkeyatts) n), \
     i.indcollation::oid[], pg_get_expr(i.indpred, i.indrelid), i.indnullsnotdistinct, k.conexclop IS NOT NULL, \
     coalesce(k.conexclop, ARRAY(SELECT a.amopopr FROM unnest(i.indclass::oid[]) WITH ORDINALITY u (class, n) \
         JOIN pg_opclass o ON o.oid = u.class JOIN pg_amop a ON (a.amopfamily, a.amoplefttype, a.amoprighttype, \
         a.amopstrategy) = (o.opcfamily, o.opcintype, o.opcintype, 3) ORDER BY u.n)) \
     FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid \
     LEFT JOIN pg_constraint k ON k.conindid = i.indexrelid AND k.conexclop IS NOT NULL \
     WHERE i.indrelid = ANY ($1) AND (i.indisunique OR i.indisexclusion) AND i.indisready AND NOT c.relispartition \
     ORDER BY 1";
const CHECKS: &str = "SELECT conname::text, conrelid, pg_get_expr(conbin, conrelid) \
     FROM pg_constraint k JOIN pg_class c ON c.oid = conrelid WHERE conrelid = ANY ($1) AND contype = 'c' \
     AND NOT (c.relispartition AND coninhcount > 0) AND NOT to_jsonb(k) @> '{\"conenforced\": false}' ORDER BY 1";

impl Limit {
    /// Those of PostgreSQL's catalog, for a table that is no partition.
    pub fn declared(table: &ChangedTable) -> Vec<Self> {
        let (mut checks, mut indexes) = (Vec::new(), Vec::new());
        look_up(CHECKS, &table.family(), |row| checks.push(Vec::from_iter(row.iter().map(Value::owned))));
        look_up(INDEXES, &table.family(), |row| indexes.push(Vec::from_iter(row.iter().map(Value::owned))));
        let limit = |row: Row, form: &dyn Fn(&ChangedTable) -> LimitForm| {
            let on = ChangedTable::new(Relation::open(row[1].oid().unwrap_or(Oid::INVALID)));
            Self { name: row[0].text().unwrap_or_default(), form: form(&on), leaves: on.leaves }
        };
        let check = |row: Row| {
            limit(row, &|on| LimitForm::Check(on.term(&row[2].text().unwrap_or_default()).term, false))
        };
        let index = |row: Row| limit(row, &|on| LimitForm::Key(KeyForm::of_index(on, row)));
        checks.iter().map(|row| check(row)).chain(indexes.iter().map(|row| index(row))).collect()
    }

    /// A registered constraint, if it is a key or binds each row alone.
    pub fn registered(constraint: &Constraint) -> Option<Self> {
        let ConstraintForm { relations, condition, shape, .. } = ConstraintForm::of(constraint, false);
        let form = match (shape, condition) {
            (Shape::Dependency(key), _) if constraint.kind == Declaration::Key => {
                LimitForm::Key(KeyForm::of_dependency(key))
            }
            (Shape::General(_), Some(condition)) if relations.len() == 1 => {
                LimitForm::Check(condition.term, true)
            }
            _ => return None,
        };
        let only = super::foreign_keys::binds_only(constraint, &relations[0]);
        let leaves = Read::new(relations[0].clone(), only, Vec::new()).leaves;
        Some(Self { name: constraint.name.clone(), leaves, form })
    }

    /// The names of the columns that it reads.
    pub fn columns(&self) -> Vec<String> {
        let terms: Vec<&RuleTerm> = match &self.form {
            LimitForm::Check(condition, _) => vec![condition],
            LimitForm::Key(key) => key.terms.iter().map(|(term, _)| term).chain(&key.filters).collect(),
        };
        terms.into_iter().flat_map(columns_of).collect()
    }
}

/// The names of the columns that a term over one table reads.
pub fn columns_of(term: &RuleTerm) -> Vec<String> {
    term.columns().map(|(_, name)| name.clone()).collect()
}

impl KeyForm {
    /// From a row of `INDEXES`.
    fn of_index(table: &ChangedTable, row: Row) -> Self {
        let labels = Vec::from_iter(row[2].elements().iter().filter_map(Value::text));
        let typed = |(sql, collation): (&String, Value)| {
            let stored = table.term(sql);
            (stored.term, Type { collation: collation.oid().unwrap_or(Oid::INVALID), ..stored.ty })
        };
        let terms: Vec<Typed> = labels.iter().zip(row[3].elements()).map(typed).collect();
        let operators = Vec::from_iter(row[7].elements().iter().filter_map(Value::oid));
        let is_exclusion = row[6].is_true();
        let are_own =
            terms.iter().zip(&operators).all(|((_, ty), &operator)| ty.equality() == Some(operator));
        Self {
            filters: Vec::from_iter(row[4].text().map(|sql| table.term(&sql).term)),
            nulls_agree: vec![row[5].is_true(); terms.len()],
            operators: (is_exclusion || !are_own).then_some(operators),
            terms,
            labels,
            is_exclusion,
        }
    }

    pub fn of_dependency(Dependency { filters, left, nulls_agree, .. }: Dependency) -> Self {
        let label = |(term, _): &Typed| {
            let names = columns_of(term).into_iter().map(|name| text::identifier(&name));
            Vec::from_iter(names).join(" ")
        };
        Self {
            labels: left.iter().map(label).collect(),
            nulls_agree: (0..left.len()).map(|position| nulls_agree.contains(&position)).collect(),
            terms: left,
            filters,
            operators: None,
            is_exclusion: false,
        }
    }

    /// Whether a row with these values of the terms can agree with another.
    pub fn binds(&self, values: Row) -> bool {
        values.iter().zip(&self.nulls_agree).all(|(value, &agree)| agree || !value.is_null())
    }

    pub fn types(&self) -> Vec<Type> {
        self.terms.iter().map(|&(_, ty)| ty).collect()
    }

    pub fn code(&self) -> Code {
        if self.is_exclusion { Code::ERRCODE_EXCLUSION_VIOLATION } else { Code::ERRCODE_UNIQUE_VIOLATION }
    }

    /// SQL for each term, given each column's, as an index has it. Only a row that meets the filters need have a value.
    pub fn plain_values(&self, column: &dyn Fn(&str) -> String) -> Vec<String> {
        let value = |(term, ty): &Typed| {
            format!("(({}){})", term.render(|(_, name)| column(name)), ty.collation_suffix())
        };
        self.terms.iter().map(value).collect()
    }

    /// The same for any row: NULL in one that fails the filters.
    pub fn values(&self, column: &dyn Fn(&str) -> String) -> Vec<String> {
        let guarded = |value: String| match self.filters.is_empty() {
            true => value,
            false => format!("CASE WHEN {} THEN {value} END", self.filter(column)),
        };
        self.plain_values(column).into_iter().map(guarded).collect()
    }

    /// SQL for whether a row meets the filters.
    pub fn filter(&self, column: &dyn Fn(&str) -> String) -> String {
        let filters =
            self.filters.iter().map(|filter| format!("({})", filter.render(|(_, name)| column(name))));
        Vec::from_iter(filters.chain(["true".to_owned()])).join(" AND ")
    }
}
