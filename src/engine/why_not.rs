//! `cqa_why_not`: a repair that lacks an answer.

use super::prepared::Prepared;
use crate::exec::findings::OccurrenceId;
use crate::exec::{Job, Wanted};
use crate::pg::base::watch;
use crate::pg::datum::json::JsonRows;
use crate::pg::datum::keys::Keys;
use crate::pg::datum::rows::Rows;
use crate::pg::run::store::Stores;
use crate::pg::{Context, Error, Oid, RowBuffer, Tree, Type, Value};
use crate::query::lower::Form;
use crate::repair::{Line, RowId};
use crate::scope::{Purpose, shown_rows};
use crate::strategy::choose;

/// One line of the explanation. A row comes as its relation and its `jsonb`.
pub enum Action<'a> {
    /// No repair returns the answer.
    Never,
    /// The repair keeps this row.
    Keep(Oid, Value),
    /// It drops this row, because of the constraint with this name.
    Drop(Oid, Value, &'a str),
}

impl Prepared {
    /// As `parse`, for `why_not`.
    pub fn parse_for_rows(text: &str) -> Self {
        Self::for_purpose(text, Tree::analyse(text, None, Stores::NONE), Purpose::Rows)
    }

    /// Explains why `answer`, a `jsonb` object, is not certain; with NULL, why the query does not hold.
    pub fn why_not(&self, arguments: &[Value], answer: Value, mut emit: impl FnMut(Action)) {
        let form = if answer.is_null() { Form::Truth } else { Form::Rows };
        let json = JsonRows::new(if answer.is_null() { &[] } else { self.columns() });
        if !answer.is_null() {
            require_fit(answer, &json.names());
        }
        let mut job = Job::new(&self.analysis, arguments, form, Wanted::Explained);
        let findings = choose::answers(&mut job);

        let (mut buffer, mut single, mut scratch) =
            (RowBuffer::default(), RowBuffer::default(), Context::default());
        let mut asked = Keys::by_equality(&[Type::JSONB]);
        asked.intern(single.set([answer]));
        let mut is_asked = |occurrence| {
            watch::check();
            answer.is_null()
                || scratch.scratch(|| {
                    asked
                        .find(single.set([json.convert(findings.occurrences.row(occurrence, &mut buffer))]))
                        .is_some()
                })
        };
        let matches = (0..)
            .map(OccurrenceId)
            .zip(&findings.most)
            .filter(|&(occurrence, &most)| most > 0 && is_asked(occurrence));
        let answers = matches.map(|(occurrence, _)| findings.occurrences.answer_of(occurrence));
        let Some(number) = answers.max_by_key(|&number| findings.least[number.index()]) else {
            return emit(Action::Never);
        };
        if findings.least[number.index()] > 0 {
            return;
        }

        let absence = findings.absence.expect("a strategy that is asked to explain does so");
        let lines = job.decide(|context| {
            let (decider, lineage) = context.decider();
            let absent = absence(number, lineage);
            decider.explain(lineage, absent).expect("some repair lacks an answer that is not certain")
        });
        let row_of = |line: &Line| match *line {
            Line::Keep(row) | Line::Drop(row, _) => row,
        };
        let (mut shown, mut rows) = (
            lines.iter().map(|line| (row_of(line), None)).collect::<hashbrown::HashMap<RowId, _>>(),
            Rows::new(&[Type::JSONB]),
        );
        let wanted: hashbrown::HashSet<RowId> = shown.keys().copied().collect();
        job.context().borrow().detector.visit_rows(
            |row| wanted.contains(&row),
            |read, columns| (read.relation.oid, shown_rows(&read.relation, columns)),
            |(relation, json), id, row| {
                _ = shown.insert(id, Some((*relation, rows.push(single.set([json.convert(row)])))))
            },
        );
        for line in &lines {
            let (relation, position) =
                shown[&row_of(line)].expect("a row in a conflict is in a constrained relation");
            let row = rows.get(position, &mut buffer).get(0);
            emit(match line {
                Line::Keep(_) => Action::Keep(relation, row),
                Line::Drop(_, id) => Action::Drop(
                    relation,
                    row,
                    &self.analysis.scope.constraints[id.0 as usize].constraint.name,
                ),
            });
        }
    }
}

/// A misspelt key would otherwise be reported as an answer that no repair returns.
fn require_fit(answer: Value, names: &[String]) {
    let text = answer.print(Type::JSONB).unwrap_or_default();
    let keys = serde_json::from_str::<std::collections::BTreeMap<String, serde::de::IgnoredAny>>(&text);
    if !keys.is_ok_and(|keys| keys.len() == names.len() && names.iter().all(|name| keys.contains_key(name))) {
        let list: Vec<String> = names.iter().map(|name| format!("\"{name}\"")).collect();
        Error::argument("the answer does not fit the query")
            .detail(format!("It must be an object with exactly the keys {}.", list.join(", ")))
            .hint("Pass an answer from cqa_classify(), or NULL to ask why the query does not hold.")
            .raise();
    }
}
