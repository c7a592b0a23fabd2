//! A row's text in the log, and what it takes for that to mean the same row later.

use crate::engine::clean::guard::Trusted;
use crate::engine::clean::plan::rows::MAX_SHOWN_ROW;
use crate::engine::clean::queries::{
    Reading, RowAddress, is_at, joined, look_up, numbered, printed, read, with_exact_text,
};
use crate::engine::clean::quoted;
use crate::engine::clean::schema::table::{ChangedTable, record_of};
use crate::pg::base::text;
use crate::pg::datum::keys::Keys;
use crate::pg::{Code, Column, Error, OwnedValue, Type, Value, in_context};
use crate::query::Source;

/// The fields of a record's text, with `None` for NULL. Raises `22P02` unless there are so many.
pub fn fields(record: &str, count: usize) -> Vec<Option<String>> {
    let malformed = || -> ! {
        let message = format!("malformed record literal: \"{}\"", text::clip(record, MAX_SHOWN_ROW));
        Error::new(Code::ERRCODE_INVALID_TEXT_REPRESENTATION, message).raise()
    };
    let Some(inner) = record.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')) else { malformed() };
    let (mut fields, mut field, mut is_quoted) = (Vec::with_capacity(count), None::<String>, false);
    let mut letters = inner.chars().peekable();
    while let Some(letter) = letters.next() {
        match letter {
            ',' if !is_quoted => fields.push(field.take()),
            '\\' => field.get_or_insert_default().push(letters.next().unwrap_or_else(|| malformed())),
            '"' if is_quoted && letters.next_if_eq(&'"').is_some() => field.get_or_insert_default().push('"'),
            '"' => (is_quoted, field) = (!is_quoted, Some(field.unwrap_or_default())),
            letter => field.get_or_insert_default().push(letter),
        }
    }
    fields.extend((count > 0 || !inner.is_empty()).then_some(field));
    if is_quoted || fields.len() != count {
        malformed();
    }
    fields
}

/// The value of a field, under the settings of `with_exact_text`.
pub fn value_of(field: &Option<String>, ty: Type) -> OwnedValue {
    field.as_ref().map(|text| Value::parse(ty, text)).into()
}

/// Raises an error unless the values that these rows have in a column come back from their text.
pub fn require_readable_back(
    table: &ChangedTable,
    column: &Column,
    rows: impl Iterator<Item = RowAddress>,
    trusted: &Trusted,
) {
    let plain = [Type::BOOL, Type::INT4, Type::INT8, Type::TEXT, Type::TIMESTAMPTZ];
    let mut rows = rows.enumerate().peekable();
    if plain.iter().any(|ty| ty.oid == column.ty.oid) || rows.peek().is_none() {
        return;
    }
    let query = format!(
        "SELECT {}, {} FROM cqa_rows r JOIN {} t ON {}",
        Source::column("t", &column.name),
        printed(&record_of([column], "t")),
        table.from(),
        is_at("t", "r")
    );
    let are_same = |values: fn(&[Type]) -> Keys, pair: [&Value; 2]| {
        let mut seen = values(&[column.ty]);
        seen.intern(std::slice::from_ref(pair[0]));
        seen.find(std::slice::from_ref(pair[1])).is_some()
    };
    let test = |row: &[Value]| {
        let field = fields(&row[1].text().unwrap_or_default(), 1).remove(0);
        let again = value_of(&field, column.ty);
        let is_same = again.is_identical(&row[0])
            || are_same(Keys::by_identity, [&row[0], &again])
            || (column.ty.equality().is_some() && are_same(Keys::by_equality, [&row[0], &again]));
        if !is_same {
            Error::new(Code::ERRCODE_DATA_EXCEPTION, "a value could not be put back from the log")
                .detail(format!(
                    "Its text, {}, reads back as another value.",
                    text::clip(&field.unwrap_or_default(), MAX_SHOWN_ROW)
                ))
                .hint("Change or delete that row yourself, and call again.")
                .raise();
        }
    };
    let context = format!(
        "making sure that column \"{}\" of {} can be put back from the log",
        column.name,
        quoted(&table.relation)
    );
    let stores = numbered(rows);
    // Reading a value runs the checks of its domain.
    in_context(&context, || {
        trusted.run(&table.relation, || with_exact_text(|| read(Reading::Addresses, query, &stores, test)))
    });
}

/// What must not change in a table between a clean and its undo.
pub struct Shape {
    /// Its columns and their types, in the order of a row's text.
    pub columns: String,
    /// A line for each enum or composite type in them, since a value's text is only its labels or its fields in order.
    pub types: Vec<String>,
}

/// An enum's labels or a composite type's attributes.
struct Members {
    name: String,
    oid: u32,
    is_enum: bool,
    by_age: Vec<String>,
    in_order: Vec<String>,
}

const MEMBERS: &str = "WITH RECURSIVE used (oid) AS ( \
         SELECT atttypid FROM pg_attribute WHERE attrelid = ANY ($1) AND attnum > 0 AND atttypid >= 16384 \
         UNION SELECT part FROM used JOIN pg_type y USING (oid), LATERAL (VALUES (y.typelem), (y.typbasetype) \
             UNION ALL SELECT rngsubtype FROM pg_range WHERE y.oid IN (rngtypid, rngmultitypid) \
             UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = y.typrelid AND attnum > 0) p (part) \
         WHERE part >= 16384) \
     SELECT format_type(y.oid, NULL), y.oid, y.typtype = 'e', array_agg(member ORDER BY age), array_agg(member ORDER BY place) \
     FROM used JOIN pg_type y USING (oid), LATERAL ( \
         SELECT enumlabel::text, e.oid::int8, enumsortorder FROM pg_enum e WHERE enumtypid = y.oid \
         UNION ALL SELECT format('%I %s', attname, format_type(atttypid, atttypmod)), attnum, attnum FROM pg_attribute \
         WHERE attrelid = y.typrelid AND attnum > 0 AND NOT attisdropped) m (member, age, place) \
     GROUP BY y.oid, y.typtype ORDER BY 1";

impl Members {
    fn of(table: &ChangedTable) -> Vec<Self> {
        let (mut found, texts) =
            (Vec::new(), |list: &Value| Vec::from_iter(list.elements().iter().filter_map(Value::text)));
        look_up(MEMBERS, &[table.relation.oid], |row| {
            found.push(Self {
                name: row[0].text().unwrap_or_default(),
                oid: row[1].oid().unwrap_or_default().to_u32(),
                is_enum: row[2].is_true(),
                by_age: texts(&row[3]),
                in_order: texts(&row[4]),
            })
        });
        found
    }

    /// Its OID, how many members it has, their digests by age and in order, and its name.
    fn line(&self) -> String {
        format!(
            "{} {} {} {} {}",
            self.oid,
            self.by_age.len(),
            digest(&self.by_age),
            digest(&self.in_order),
            self.name
        )
    }

    /// Whether the texts of that time still mean the same. An enum may have gained labels: anywhere while it has its OID
    /// and so tells their age, and after a dump at its end.
    fn continues(&self, line: &[&str]) -> bool {
        let [oid, count, by_age, in_order, _] = line else { return false };
        let count = count.parse().unwrap_or(usize::MAX);
        let (members, wanted) =
            if *oid == self.oid.to_string() { (&self.by_age, by_age) } else { (&self.in_order, in_order) };
        members.get(..count).is_some_and(|old| digest(old) == *wanted)
            && (self.is_enum || members.len() == count)
    }
}

/// FNV-1a, which is the same in every version and on every machine.
fn digest(members: &[String]) -> String {
    let bytes = members.iter().flat_map(|member| member.bytes().chain([0]));
    format!(
        "{:x}",
        bytes.fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| (hash ^ u64::from(byte))
            .wrapping_mul(0x100_0000_01b3))
    )
}

/// Each column with its type, as the log lists them.
fn descriptions(table: &ChangedTable) -> Vec<String> {
    let describe = |Column { name, ty }: &Column| {
        let kind = if table.is_generated(name) { " GENERATED" } else { "" };
        format!("{} {}{kind}", text::identifier(name), ty.name())
    };
    with_exact_text(|| table.relation.columns().map(describe).collect())
}

impl Shape {
    pub fn of(table: &ChangedTable) -> Self {
        Self {
            columns: joined(descriptions(table), ", "),
            types: Members::of(table).iter().map(Members::line).collect(),
        }
    }

    /// For each of a table's columns, the position of its field in the rows that were logged with this shape. Raises
    /// `42804` unless it has the same columns, in any order.
    pub fn positions_in(&self, table: &ChangedTable) -> Vec<usize> {
        let refuse = |detail: String, hint: &str| -> ! {
            let message = format!("table {} has changed shape since it was cleaned", quoted(&table.relation));
            let hint = format!("{hint} The log still holds every row.");
            Error::new(Code::ERRCODE_DATATYPE_MISMATCH, message).detail(detail).hint(hint).raise()
        };
        let (now, then) = (descriptions(table), split_list(&self.columns));
        let positions: Option<Vec<usize>> =
            now.iter().map(|column| then.iter().position(|old| old == column)).collect();
        let Some(positions) = positions.filter(|_| now.len() == then.len()) else {
            let detail = format!("It had the columns ({}), and has ({}).", self.columns, now.join(", "));
            refuse(detail, "Give the table its old columns, and call again.")
        };
        let members = if self.types.is_empty() { Vec::new() } else { Members::of(table) };
        for line in &self.types {
            let line = Vec::from_iter(line.splitn(5, ' '));
            let name = line[line.len() - 1];
            if !members.iter().any(|members| members.name == name && members.continues(&line)) {
                refuse(
                    format!(
                        "The labels or attributes of type {name} have changed, so a logged value may mean another."
                    ),
                    "Change them back. Or, if the logged texts are right, set the log's column \"types\" to NULL.",
                );
            }
        }
        positions
    }
}

/// The items of a list, in which a quoted name may hold the separator.
fn split_list(list: &str) -> Vec<&str> {
    let (mut items, mut start, mut is_quoted) = (Vec::new(), 0, false);
    for (at, letter) in list.char_indices() {
        is_quoted ^= letter == '"';
        if !is_quoted && list[at..].starts_with(", ") {
            items.push(&list[start..at]);
            start = at + 2;
        }
    }
    items.extend((!list.is_empty()).then(|| &list[start..]));
    items
}
