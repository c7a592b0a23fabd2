//! Taking the SQL out of what a tool has printed around it.
//!
//! A statement that is cut short may declare another constraint, and one that is overlooked is not registered. So a
//! statement goes on until its semicolon or a line that is known to be a tool's, and whatever else stands in it is left for
//! the server's parser to refuse. Between statements, a line that looks like SQL and starts none is refused too.

use std::borrow::Cow;

use super::quoting::{Quoting, Stop};
use super::tool_patterns::{self, *};
use crate::catalog::syntax::script::{self, WHAT_TO_PASTE};
use crate::pg::base::{text, watch};
use crate::pg::{Code, Error};

/// A longer text must be plain SQL.
const MAX_BYTES: usize = 1 << 20;

/// The most lines that a message's values or its inner statement are taken to have.
const MAX_MESSAGE_LINES: usize = 200;

pub struct Unwrapped {
    pub sql: String,
    /// What to say if that declares no constraint.
    pub advice: Option<Error>,
}

/// The SQL in a text, unless nothing in the text is known to be a tool's.
pub fn sql_in(pasted: &str) -> Option<Unwrapped> {
    if pasted.len() > MAX_BYTES {
        return None;
    }
    let plain = TERMINAL_CODE.replace_all(pasted, "");
    let text = plain.replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{feff}", "\n");
    let mut lines: Vec<Cow<str>> = text.lines().flat_map(json_log_lines).collect();
    if lines.iter().all(|line| line.trim().is_empty() || CONTAINER.is_match(line)) {
        lines = lines.iter().map(|line| CONTAINER.replace(line, "").into_owned().into()).collect();
    }
    let lines: Vec<&str> = lines.iter().map(|line| &**line).collect();
    let mut scanner = Scanner { rest: &lines, has_copy_data: lines.contains(&"\\."), ..Scanner::default() };
    while let Some(line) = scanner.next_line() {
        scanner.between_statements(line);
    }
    if !scanner.has_met_tool {
        return (text != pasted).then_some(Unwrapped { sql: text, advice: None });
    }
    if let Some(line) = scanner.stray {
        Error::new(Code::ERRCODE_SYNTAX_ERROR, "the text has SQL that belongs to no statement")
            .detail(format!("The line is: {}", text::clip(line.trim(), 200)))
            .hint(WHAT_TO_PASTE)
            .raise();
    }
    let only_error = || script::refusal("the text has a tool's output, but not the statement that failed");
    let advice = match scanner.is_from_block {
        true => script::inside_block(),
        false => only_error().hint(tool_patterns::where_the_sql_is(&text)),
    };
    Some(Unwrapped {
        advice: Some(advice).filter(|_| scanner.is_from_block || !scanner.has_statement),
        sql: scanner.sql,
    })
}

/// A line, or for an entry of the server's `jsonlog`, the lines that its plain log would have.
fn json_log_lines(line: &str) -> Vec<Cow<'_, str>> {
    let entry =
        line.starts_with("{\"timestamp\":").then(|| serde_json::from_str::<serde_json::Value>(line).ok());
    let Some(entry) = entry.flatten() else { return vec![line.into()] };
    let statement = entry["statement"].as_str().unwrap_or_default();
    format!("STATEMENT:  {statement}").lines().map(|line| line.to_owned().into()).collect()
}

/// How a tool has written a statement.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Style<'a> {
    Plain,
    /// After psql's prompts for this database.
    Prompted(&'a str),
    /// In the server's log, which puts a tab before each further line.
    Logged,
    /// In SQLAlchemy's `[SQL: …]`.
    Bracketed,
}

#[derive(Default)]
struct Scanner<'a> {
    rest: &'a [&'a str],
    sql: String,
    has_met_tool: bool,
    has_statement: bool,
    /// Whether the text has the line that ends the rows of a `COPY`.
    has_copy_data: bool,
    /// Whether an error has come from a statement in a block or a function.
    is_from_block: bool,
    /// The first line that looks like SQL and is in no statement.
    stray: Option<&'a str>,
    /// Whether SQLAlchemy's driver has each `%` doubled, if that is known.
    doubles_percent: Option<bool>,
}

/// Whether a line is a tool's, and so cannot be part of a statement.
fn is_tools(line: &str, style: Style) -> bool {
    let is_message = || {
        let is_new_entry = style == Style::Logged && !line.starts_with(char::is_whitespace);
        MESSAGE.captures(line).is_some_and(|parts| is_new_entry || MESSAGE_PREFIX.is_match(&parts[1]))
    };
    OTHER.is_match(line)
        || PROMPT.is_match(line)
        || SQLALCHEMY_LEAD.is_match(line)
        || after_lead(line).is_some()
        || is_message()
}

/// The statement that follows a tool's words on this line.
fn after_lead(line: &str) -> Option<&str> {
    let rest = LEAD.find(line).map(|lead| &line[lead.end()..]).filter(|rest| SQL.is_match(rest))?;
    Some(BEFORE_BINDS.captures(rest).map_or(rest, |parts| &rest[..parts[1].len()]))
}

impl<'a> Scanner<'a> {
    fn next_line(&mut self) -> Option<&'a str> {
        watch::check();
        self.rest.split_off_first().copied()
    }

    fn skip_lines(&mut self, count: usize) {
        self.rest = &self.rest[count..];
    }

    fn between_statements(&mut self, line: &'a str) {
        if line.trim().is_empty() {
            return;
        }
        let is_tag = self.is_command_tag(line);
        if !is_tag && SQL.is_match(line) {
            return self.statement(line, Style::Plain);
        }
        if is_tag || self.tools_line(line) {
            self.has_met_tool = true;
        } else if STRAY_SQL.is_match(line) {
            self.stray = self.stray.or(Some(line));
        }
    }

    /// `ALTER TABLE` is also how a statement may start, but then its name follows.
    fn is_command_tag(&self, line: &str) -> bool {
        let next = || self.rest.iter().find(|next| !next.trim().is_empty());
        let is_start = |next: &str| SQL.is_match(next) && !next.trim_start().starts_with(['-', '/']);
        COMMAND_TAG.is_match(line)
            && next()
                .is_none_or(|next| is_start(next) || next.starts_with("-- ") || is_tools(next, Style::Plain))
    }

    /// Reads what a tool's line starts, and says whether it is one.
    fn tools_line(&mut self, line: &'a str) -> bool {
        if let Some(prompt) = PROMPT.captures(line) {
            let (database, typed) =
                (&line[prompt.get(1).map_or(0..0, |name| name.range())], &line[prompt[0].len()..]);
            if !typed.trim_start().starts_with('\\') {
                self.statement(typed, Style::Prompted(database));
            }
        } else if let Some(lead) = SQLALCHEMY_LEAD.find(line) {
            self.statement(&line[lead.end()..], Style::Bracketed);
        } else if let Some(start) = after_lead(line) {
            self.statement(start, Style::Plain);
        } else if PYTHON_FRAME.is_match(line) {
            let indent = |line: &str| line.len() - line.trim_start().len();
            self.skip_lines(self.rest.iter().take_while(|source| indent(source) > indent(line)).count());
        } else if PERCENT_DRIVER.is_match(line) || DOLLAR_DRIVER.is_match(line) {
            self.doubles_percent = Some(PERCENT_DRIVER.is_match(line));
        } else {
            return self.message(line) || OTHER.is_match(line);
        }
        true
    }

    /// Reads a message of the server's, and says whether the line starts one.
    fn message(&mut self, line: &'a str) -> bool {
        let Some(parts) = MESSAGE.captures(line) else { return false };
        let (prefix, words) = (&parts[1], &line[parts[0].len()..]);
        if &parts[2] == "STATEMENT" || parts.get(3).is_some() {
            let is_psql = prefix.is_empty() || prefix.starts_with("psql:");
            self.statement(words, if is_psql { Style::Plain } else { Style::Logged });
        } else if VALUES_START.is_match(words) {
            self.skip_through_last(&VALUES_END);
        } else if INNER_STATEMENT.is_match(words) {
            self.is_from_block = true;
            self.skip_through_last(&FUNCTION_FRAME);
        }
        true
    }

    /// Skips the further lines of a message. Stored text may look like its end, so the last such line before the
    /// next message counts.
    fn skip_through_last(&mut self, end: &Pattern) {
        let own = self.rest.iter().take(MAX_MESSAGE_LINES).take_while(|line| !MESSAGE.is_match(line));
        let last = own.enumerate().filter(|(_, line)| end.is_match(line)).last();
        self.skip_lines(last.map_or(0, |(position, _)| position + 1));
    }

    /// Reads a statement that starts with `first`, and any that follow it on the same line.
    fn statement(&mut self, first: &'a str, style: Style<'a>) {
        let (start, mut quoting, mut line) = (self.sql.len(), Quoting::default(), first);
        let is_closed = loop {
            if self.take(line, &mut quoting, style) {
                break true;
            }
            let Some(&next) = self.rest.first() else { break false };
            let unmarked = without_mark(next, style);
            let has_ended = match style {
                Style::Bracketed => false,
                _ if !quoting.is_neutral() => false,
                Style::Logged if unmarked.is_some() => false,
                _ => !quoting.is_unfinished || (unmarked.is_none() && is_tools(next, style)),
            };
            if has_ended {
                break false;
            }
            self.next_line();
            line = unmarked.unwrap_or(next);
        };
        if style == Style::Bracketed {
            self.finish_bracketed(start, is_closed);
        }
        self.has_statement |= quoting.is_unfinished;
        if quoting.is_unfinished {
            self.sql += ";\n";
        }
        if self.has_copy_data && style != Style::Logged && COPY_FROM_STDIN.is_match(first) {
            self.has_met_tool = true;
            while self.next_line().is_some_and(|line| line != "\\.") {}
        }
    }

    /// Adds a line's SQL, and says whether the tool's own text follows it there.
    fn take(&mut self, mut line: &str, quoting: &mut Quoting, style: Style) -> bool {
        let is_closed = loop {
            match quoting.read(line) {
                Stop::Semicolon(after) => {
                    self.has_statement = true;
                    self.sql += &line[..after];
                    line = &line[after..];
                    if TAIL.is_match(line) {
                        break true;
                    }
                }
                Stop::Bracket(at) if style == Style::Bracketed => {
                    self.sql += &line[..at];
                    break true;
                }
                _ => {
                    self.sql += line;
                    break false;
                }
            }
        };
        self.sql.push('\n');
        is_closed
    }

    /// SQLAlchemy shows a statement as its driver got it.
    fn finish_bracketed(&mut self, start: usize, is_closed: bool) {
        let has_doubles = self.sql[start..].contains("%%");
        if !is_closed || (has_doubles && self.doubles_percent.is_none()) {
            Error::new(Code::ERRCODE_SYNTAX_ERROR, "the text has only a part of SQLAlchemy's error")
                .hint("Paste it from the line that names the driver to the bracket that ends the statement.")
                .raise();
        }
        if self.doubles_percent == Some(true) {
            let sent = self.sql.split_off(start);
            self.sql += &sent.replace("%%", "%");
        }
    }
}

/// A further line of a statement without the mark that its style puts before it, if it has that mark.
fn without_mark<'a>(line: &'a str, style: Style) -> Option<&'a str> {
    match style {
        Style::Logged => line.strip_prefix('\t'),
        Style::Prompted(database) => {
            let after_name =
                line.trim_start().strip_prefix(database).filter(|rest| !rest.starts_with('='))?;
            PROMPT_END.find(after_name).map(|prompt| &after_name[prompt.end()..])
        }
        Style::Plain | Style::Bracketed => None,
    }
}
