//! Plain SQL for people and for their tools.
//!
//! Drivers look for `%s` and `:name` even inside quotes, and a `DO` block ends at its dollar signs. So a quoted name or
//! text that holds such a character is written with Unicode escapes.

use crate::catalog::syntax::expression::{self, RangeVariable};
use crate::engine::clean::queries::{joined, look_up_texts, with_exact_text};
use crate::pg::base::text;
use crate::pg::datum::store::Stores;
use crate::pg::schema::lookup;
use crate::pg::{Error, Oid, Sql, Type};

/// The width at which comments are wrapped.
const WIDTH: usize = 110;

#[derive(Default)]
pub struct Script(String);

impl Script {
    pub fn comment(&mut self, words: &str) {
        let mut line = String::from("--");
        self.0 += if self.0.is_empty() { "" } else { "\n" };
        // Words may hold a name whose quotes are not doubled.
        for word in escaped(words, false).replace(is_active, "?").split(' ') {
            if line.len() + word.len() >= WIDTH {
                self.0 += &(std::mem::replace(&mut line, "--".into()) + "\n");
            }
            line = line + " " + word;
        }
        self.0 += &(line + "\n");
    }

    pub fn statement(&mut self, sql: &str) {
        self.0 += &(escaped(sql, true) + ";\n");
    }

    /// Starts the block that holds all statements. So they are all or nothing, even where a client goes on after an error.
    pub fn open_block(&mut self) {
        self.0 += "DO $$ BEGIN\n";
    }

    /// Stops the script with the error `condition`, if the query with this `FROM` clause has a row.
    pub fn guard(&mut self, from: &str, condition: &str, message: &str) {
        let message = format!("'{}'", message.replace('\'', "''"));
        self.statement(&format!(
            "IF EXISTS (SELECT FROM {from}) THEN\n    RAISE {condition} USING MESSAGE = {message};\nEND IF"
        ));
    }

    pub fn finish(self) -> String {
        self.0 + "\nEND $$;\n"
    }
}

fn is_active(letter: char) -> bool {
    "%:$".contains(letter) || letter.is_control()
}

/// SQL in which no quoted name or text has a character that a driver or a block would act on.
fn escaped(sql: &str, has_texts: bool) -> String {
    let (mut out, mut rest) = (String::new(), sql);
    while let Some(start) = rest.find(|letter| letter == '"' || (has_texts && letter == '\'')) {
        let quote = rest.as_bytes()[start] as char;
        let mut end = start + 1;
        loop {
            end = rest[end..].find(quote).map_or(rest.len(), |at| end + at + 1);
            if !rest[end..].starts_with(quote) {
                break;
            }
            end += 1;
        }
        // An array slice without a lower bound would look like a parameter.
        out += &rest[..start].replace("[:", "[: ");
        let quoted = &rest[start..end];
        if quoted.contains(is_active) {
            let escape = |letter: char| match letter {
                '\\' => "\\\\".into(),
                letter if is_active(letter) => format!("\\{:04X}", letter as u32),
                letter => letter.to_string(),
            };
            out += "U&";
            out.extend(quoted.chars().map(escape));
        } else {
            out += quoted;
        }
        rest = &rest[end..];
    }
    out + &rest.replace("[:", "[: ")
}

pub fn refuse(reason: impl Into<String>) -> ! {
    Error::unsupported("this clean cannot be written as a migration")
        .detail(reason)
        .hint("Run cqa_clean() on a server that has the extension.")
        .raise()
}

/// Prints expressions that we have written for our own statements. They are over `from`, whose items have these aliases.
pub fn printed_over(expressions: &[String], from: &str, aliases: &[&str]) -> Vec<String> {
    if expressions.is_empty() {
        return Vec::new();
    }
    let tree = Sql::new(format!("SELECT {} FROM {from}", expressions.join(", "))).analyse(Stores::NONE);
    let nodes = Vec::from_iter(tree.root().targets().into_iter().map(|target| target.node));
    let own = lookup::own_function("cqa_first", 1);
    if nodes.iter().any(|node| node.functions().contains(&own)) {
        refuse("A subquery of a rule calls cqa_first, which a server without the extension lacks.");
    }
    let variable = |alias: &&str| RangeVariable { relation: Oid::INVALID, alias: Some((*alias).to_owned()) };
    expression::deparse(&Vec::from_iter(aliases.iter().map(variable)), &tree, &nodes)
}

pub fn column(alias: &str, name: &str) -> String {
    format!("{alias}.{}", text::identifier(name))
}

pub fn cast(sql: &str, ty: Type) -> String {
    with_exact_text(|| format!("CAST({sql} AS {})", Type { collation: Oid::INVALID, ..ty }.sql()))
}

/// An operator as it is written between its operands.
pub fn operator(oid: Oid) -> String {
    let query = "SELECT format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) FROM pg_operator WHERE oid = ANY ($1)";
    lookup::built_in_operator(oid).unwrap_or_else(|| look_up_texts(query, &[oid]).concat())
}

/// The items with commas, on lines of their own if they are long.
pub fn list(items: impl IntoIterator<Item = String>) -> String {
    let items = Vec::from_iter(items);
    let is_long = items.iter().map(String::len).sum::<usize>() > WIDTH - 20;
    joined(items, if is_long { ",\n       " } else { ", " })
}

/// The type of an expression that we have written for our own statements.
pub fn type_over(expression: &str, from: &str) -> Type {
    Sql::new(format!("SELECT {expression} FROM {from}")).analyse(Stores::NONE).root().columns()[0].ty
}
