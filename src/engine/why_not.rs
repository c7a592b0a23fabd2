//! `cqa_why_not`: a repair that lacks an answer.

use std::collections::BTreeMap;

use super::prepared::Prepared;
use super::survey::ShownRows;
use crate::exec::findings::OccurrenceId;
use crate::exec::{Job, Wanted};
use crate::pg::base::watch;
use crate::pg::datum::keys::Keys;
use crate::pg::datum::store::Stores;
use crate::pg::run::json::JsonRows;
use crate::pg::schema::lookup;
use crate::pg::{
    Column, Context, Error, Kind, Oid, OwnedValue, RowBuffer, Sql, Tree, Type, Value, in_context,
};
use crate::query::lower::Form;
use crate::repair::Line;
use crate::scope::Purpose;
use crate::strategy::choose;

/// One line of the explanation. A row comes as its relation and its `jsonb`.
pub enum Action<'a> {
    /// No repair returns the answer.
    Never,
    Keep(Oid, OwnedValue),
    /// It drops this row, because of the constraint with this name.
    Drop(Oid, OwnedValue, &'a str),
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
        let answer =
            if answer.is_null() { answer } else { respelled(&answer, self.columns(), &json.names()) };
        let mut job = Job::new(&self.analysis, arguments, form, Wanted::Explained);
        let findings = choose::answers(&mut job);

        let (mut buffer, mut scratch) = (RowBuffer::default(), Context::default());
        let mut asked = Keys::by_equality(&[Type::JSONB]);
        asked.intern(std::slice::from_ref(&answer));
        let mut is_asked = |occurrence| {
            watch::check();
            answer.is_null()
                || scratch.scratch(|| {
                    asked.find(&[json.convert(findings.occurrences.row(occurrence, &mut buffer))]).is_some()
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
        let context = job.context();
        let detector = &context.borrow().detector;
        let mut shown = ShownRows::of(detector, lines.iter().map(row_of));
        for line in &lines {
            shown.show(&[row_of(line)], |relation, row| {
                emit(match line {
                    Line::Keep(_) => Action::Keep(relation, row),
                    Line::Drop(_, id) => Action::Drop(
                        relation,
                        row,
                        &detector.scope.constraints[id.0 as usize].constraint.name,
                    ),
                })
            });
        }
    }
}

/// One field of the answer that is asked about.
struct Field {
    json: String,
    /// What a string, a number or a boolean says, without quotes.
    scalar: Option<String>,
}

/// The answer as `cqa_classify` would show it. `names` are the keys of the `columns`. A value of a plain type
/// may come in any spelling that the type reads, so `"1"` is the number where the column is one.
fn respelled(answer: &Value, columns: &[Column], names: &[String]) -> OwnedValue {
    let fields = fields(answer, names);
    let (mut typed, mut values) = (Vec::new(), Vec::new());
    for (name, column) in names.iter().zip(columns) {
        let base = Type::of(column.ty.base());
        let is_plain = lookup::is_built_in(base.oid) && !matches!(base.kind(), Kind::Record | Kind::Other);
        let (ty, text) = match &fields[name] {
            Field { scalar: Some(scalar), .. } if is_plain => (base, scalar),
            Field { json, .. } => (Type::JSONB, json),
        };
        let context = format!("reading field \"{name}\" of the answer");
        values.push(in_context(&context, || Value::parse(ty, text)));
        typed.push(Column { name: name.clone(), ty });
    }
    JsonRows::new(&typed).convert(&values)
}

/// The answer's fields, which must be those `names`. A misspelt key would otherwise be reported as an answer
/// that no repair returns.
fn fields(answer: &Value, names: &[String]) -> BTreeMap<String, Field> {
    let refuse = |message: String| -> ! {
        let list: Vec<String> = names.iter().map(|name| format!("\"{name}\"")).collect();
        Error::argument(message)
            .detail(format!("It must be an object with exactly the keys {}.", list.join(", ")))
            .hint("Pass an answer from cqa_classify(), or NULL to ask why the query does not hold.")
            .raise()
    };
    if !answer.print(Type::JSONB).is_some_and(|text| text.starts_with('{')) {
        refuse("the answer is not an object".into());
    }
    let text = "SELECT key, value::text, CASE WHEN jsonb_typeof(value) NOT IN ('object', 'array') \
                THEN value #>> '{}' END FROM jsonb_each($1)";
    let mut fields = BTreeMap::new();
    Sql { parameters: vec![Type::JSONB], ..Sql::new(text) }.run(
        std::slice::from_ref(answer),
        Stores::NONE,
        |row| {
            let field = Field { json: row[1].text().unwrap_or_default(), scalar: row[2].text() };
            fields.insert(row[0].text().unwrap_or_default(), field);
        },
    );
    if let Some(unknown) = fields.keys().find(|key| !names.contains(key)) {
        refuse(format!("the answer has a field \"{unknown}\", which is no column of the query"));
    }
    if let Some(missing) = names.iter().find(|&name| !fields.contains_key(name)) {
        refuse(format!("the answer lacks the field \"{missing}\""));
    }
    fields
}
