//! Finding the constraints in a migration, which the server's parser splits. No statement of it is run.

use std::ffi::c_char;
use std::ptr::null_mut;

use once_cell::sync::Lazy;
use pgrx::pg_sys::{self, AlterTableType, ConstrType, NodeTag, Oid};
use regex_lite::Regex;

use super::declared::{self, ConstraintStatement, Declared, StatementReader, lock, optional_name};
use super::pending::{Pending, find};
use crate::pg::base::error::{in_query, with_syntax_hint};
use crate::pg::base::{list, session, text, watch};
use crate::pg::schema::names;
use crate::pg::tree::resolve::{name_parts, walk_parsed};
use crate::pg::tree::{self, as_node, tag};
use crate::pg::{self, Code, Context, Error, Relation};

unsafe extern "C-unwind" {
    fn get_relation_constraint_oid(relation: Oid, name: *const c_char, missing_ok: bool) -> Oid;
}

/// Each constraint takes locks until the transaction ends, and has the catalog read again.
const MAX_CONSTRAINTS: usize = 1000;

pub const WHAT_TO_PASTE: &str = "Paste the SQL of the migration, or only the statement that failed.";

/// What a migration declares.
#[derive(Default)]
pub struct Script {
    pub constraints: Vec<ConstraintStatement>,
    /// The command of each statement and action that declares none.
    skipped: Vec<String>,
    /// Why a constraint was skipped that the rows at hand cannot have broken.
    pub obstacle: Option<Error>,
}

/// The error for a text that does not declare what it should.
pub fn refusal(message: &str) -> Error {
    Error::argument(message).detail(
        "The forms are CREATE UNIQUE INDEX; REINDEX INDEX; and ALTER TABLE with ADD UNIQUE, PRIMARY KEY, CHECK, \
         EXCLUDE or FOREIGN KEY, with SET NOT NULL, or with VALIDATE CONSTRAINT.",
    )
}

pub fn inside_block() -> Error {
    refusal("the constraint is declared inside a DO block or a function")
        .hint("Paste the CREATE UNIQUE INDEX or ALTER TABLE statement itself, without the block around it.")
}

impl Script {
    pub fn report_skipped(&self) {
        let mut commands = self.skipped.clone();
        commands.sort_unstable();
        commands.dedup();
        let message = match self.skipped.len() {
            0 => return,
            1 => "skipping 1 statement or action that declares no constraint on existing rows".to_owned(),
            count => {
                format!("skipping {count} statements and actions that declare no constraint on existing rows")
            }
        };
        let detail = format!("Nothing is run. The commands are: {}.", commands.join(", "));
        Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message).detail(detail).notice();
    }

    pub fn refuse_empty(self) -> ! {
        let message =
            if self.skipped.is_empty() { "the text is empty" } else { "the text declares no constraint" };
        self.obstacle.unwrap_or_else(|| refusal(message).hint(WHAT_TO_PASTE)).raise()
    }
}

fn parse(sql: *const c_char) -> Vec<*mut pg_sys::RawStmt> {
    // SAFETY: callers pass a C string, and the parser returns a list of statements.
    unsafe { list::pointers(pg_sys::raw_parser(sql, pg_sys::RawParseMode::RAW_PARSE_DEFAULT)) }
}

/// Whether all of a text is SQL.
pub fn parses(sql: &str) -> bool {
    pg::attempt(|| Context::default().run(|| _ = parse(text::to_server(sql)))).is_some()
}

/// Reads a migration under the current settings. `open` is given a constraint's relation before any of its
/// expressions is analysed, and may refuse it.
pub fn read(sql: &str, open: &dyn Fn(Oid) -> Relation) -> Script {
    let sql = text::to_server(sql);
    let mut reader = Reader {
        sql,
        open,
        script: Script::default(),
        pending: Pending::default(),
        seen: Vec::new(),
        path: None,
    };
    // SAFETY: the text outlives the call. Each statement comes from the parser, and outlives the reader.
    unsafe {
        in_query(sql, || {
            for statement in with_syntax_hint(WHAT_TO_PASTE, || parse(sql)) {
                watch::check();
                let path = reader.path.clone();
                let settings = Vec::from_iter(path.as_deref().map(|path| (c"search_path", path)));
                session::with_settings(&settings, || reader.statement((*statement).stmt));
            }
        })
    };
    reader.script
}

struct Reader<'a> {
    sql: *const c_char,
    open: &'a dyn Fn(Oid) -> Relation,
    script: Script,
    pending: Pending,
    /// Each declaration so far, with its relation. A tool often prints the statement that failed a second time.
    seen: Vec<(Oid, *mut pg_sys::Node)>,
    /// The search path that the migration has set, under which its names are looked up.
    path: Option<String>,
}

/// All methods take parts of a parsed statement that outlives the reader.
impl Reader<'_> {
    unsafe fn statement(&mut self, node: *mut pg_sys::Node) {
        // SAFETY: each cast follows the node's tag.
        unsafe {
            match tag(node).expect("a statement has a node") {
                NodeTag::T_IndexStmt if (*node.cast::<pg_sys::IndexStmt>()).unique => {
                    return self.index(node.cast());
                }
                NodeTag::T_AlterTableStmt => return self.alter(&*node.cast()),
                NodeTag::T_ReindexStmt => return self.reindex(&*node.cast()),
                NodeTag::T_CreateStmt => self.pending.create(&*(*node.cast::<pg_sys::CreateStmt>()).relation),
                NodeTag::T_RenameStmt => self.pending.rename(&*node.cast()),
                NodeTag::T_VariableSetStmt => self.set(node.cast()),
                NodeTag::T_SelectStmt => self.set_config(&*node.cast()),
                NodeTag::T_DoStmt => refuse_declaring_block(&*node.cast()),
                NodeTag::T_AlterDomainStmt => refuse_domain(&*node.cast()),
                _ => {}
            }
            self.skip(&text::from_server(pg_sys::GetCommandTagName(pg_sys::CreateCommandTag(node))));
        }
    }

    fn skip(&mut self, command: &str) {
        self.script.skipped.push(command.to_owned());
    }

    unsafe fn set(&mut self, statement: *mut pg_sys::VariableSetStmt) {
        // SAFETY: the function returns a C string, or NULL for a reset.
        unsafe {
            if optional_name((*statement).name).is_some_and(|name| name.eq_ignore_ascii_case("search_path")) {
                self.path = optional_name(pg_sys::ExtractSetVariableArgs(statement));
            }
        }
    }

    /// `SELECT set_config('search_path', …)`, as `pg_dump` writes it.
    unsafe fn set_config(&mut self, select: &pg_sys::SelectStmt) {
        // SAFETY: each cast follows the node's tag; a constant's value starts with its own.
        unsafe {
            let literal = |node: &*mut pg_sys::Node| match tag(*node) {
                Some(NodeTag::T_A_Const) => {
                    tree::string((&raw mut (*node.cast::<pg_sys::A_Const>()).val).cast())
                }
                _ => None,
            };
            for target in list::pointers::<pg_sys::ResTarget>(select.targetList) {
                let Some(call) = as_node::<pg_sys::FuncCall>((*target).val) else { continue };
                let arguments: Vec<_> = list::pointers(call.args).iter().map(literal).collect();
                if let [Some(name), Some(value), _] = &arguments[..]
                    && name == "search_path"
                    && name_parts(call.funcname).last().is_some_and(|name| name == "set_config")
                {
                    self.path = Some(value.clone());
                }
            }
        }
    }

    /// The reader for a declaration, unless that has been read before or is about a table that is not made yet.
    unsafe fn begin(
        &mut self,
        table: *mut pg_sys::RangeVar,
        node: *mut pg_sys::Node,
        columns: &[String],
    ) -> Option<StatementReader> {
        // SAFETY: the caller's promise.
        unsafe {
            if let Err(error) = self.pending.check_table(&*table) {
                if !self.pending.is_new(&*table) {
                    error.raise();
                }
                self.script.obstacle = Some(error);
                self.skip("a constraint of a new table");
                return None;
            }
            let relation = (self.open)(lock(table));
            for column in columns {
                self.pending.check_column(&relation, column).unwrap_or_else(|error| error.raise());
            }
            self.is_first_time(relation.oid, node).then_some(StatementReader { sql: self.sql, relation })
        }
    }

    unsafe fn is_first_time(&mut self, relation: Oid, node: *mut pg_sys::Node) -> bool {
        // SAFETY: both are nodes.
        let is_same = |&(oid, other): &(Oid, *mut pg_sys::Node)| {
            oid == relation && unsafe { pg_sys::equal(other.cast(), node.cast()) }
        };
        if self.seen.iter().any(is_same) {
            return false;
        }
        if self.seen.len() == MAX_CONSTRAINTS {
            Error::limit(format!("the text declares more than {MAX_CONSTRAINTS} constraints"))
                .hint("Pass it in parts, or pass only the statement that failed.")
                .raise();
        }
        // SAFETY: the caller's promise. The analyser may scribble on the original.
        self.seen.push((relation, unsafe { tree::copy(node) }));
        true
    }

    unsafe fn index(&mut self, index: *mut pg_sys::IndexStmt) {
        // SAFETY: the caller's promise.
        unsafe {
            let columns = columns_in(&[(*index).indexParams.cast(), (*index).whereClause]);
            if let Some(reader) = self.begin((*index).relation, index.cast(), &columns) {
                self.script.constraints.push(reader.index(&*index));
            }
        }
    }

    unsafe fn alter(&mut self, alter: &pg_sys::AlterTableStmt) {
        // SAFETY: each field is read under the kind of action that it belongs to.
        unsafe {
            let (table, actions) = (alter.relation, list::pointers::<pg_sys::AlterTableCmd>(alter.cmds));
            if alter.missing_ok && find(&*table).is_none() {
                return self.skip("ALTER TABLE");
            }
            // The server changes columns first, wherever those actions stand.
            actions.iter().for_each(|&action| self.pending.alter(&*table, &*action));
            for action in actions {
                let name = optional_name((*action).name).unwrap_or_default();
                match (*action).subtype {
                    AlterTableType::AT_AddConstraint => self.constraint(table, (*action).def.cast()),
                    AlterTableType::AT_AddColumn => self.column(table, &*(*action).def.cast()),
                    AlterTableType::AT_ValidateConstraint => self.validate(table, action, &name),
                    AlterTableType::AT_SetNotNull => {
                        if let Some(reader) = self.begin(table, action.cast(), std::slice::from_ref(&name)) {
                            self.push(table, reader.not_null(null_mut(), name));
                        }
                    }
                    _ => self.skip("ALTER TABLE"),
                }
            }
        }
    }

    unsafe fn push(&mut self, table: *mut pg_sys::RangeVar, mut found: ConstraintStatement) {
        // SAFETY: the caller's promise.
        found.inherited &= unsafe { (*table).inh };
        self.script.constraints.push(found);
    }

    unsafe fn constraint(&mut self, table: *mut pg_sys::RangeVar, node: *mut pg_sys::Constraint) {
        // SAFETY: the caller's promise; the lists that a kind of constraint lacks are empty.
        unsafe {
            let constraint = &*node;
            let mut columns =
                columns_in(&[constraint.raw_expr, constraint.exclusions.cast(), constraint.where_clause]);
            columns.extend(
                [constraint.keys, constraint.fk_attrs].into_iter().flat_map(|names| name_parts(names)),
            );
            let Some(reader) = self.begin(table, node.cast(), &columns) else { return };
            if let Some(parent) = constraint.pktable.as_mut() {
                self.pending.check_table(parent).unwrap_or_else(|error| error.raise());
                let parent = Relation::open(lock(parent));
                let listed = name_parts(constraint.pk_attrs);
                for column in if listed.is_empty() { parent.primary_key() } else { listed } {
                    self.pending.check_column(&parent, &column).unwrap_or_else(|error| error.raise());
                }
            }
            let found = match optional_name(constraint.indexname) {
                Some(index) => self.using_index(&reader.relation, constraint, index),
                None => reader.constraint(constraint),
            };
            self.push(table, found);
        }
    }

    /// The constraints in `ADD COLUMN` count once the column is there.
    unsafe fn column(&mut self, table: *mut pg_sys::RangeVar, definition: &pg_sys::ColumnDef) {
        self.skip("ALTER TABLE");
        // SAFETY: the caller's promise. Each copy gets the list that the table's form of its constraint has.
        unsafe {
            let name = text::from_server(definition.colname);
            for constraint in list::pointers::<pg_sys::Constraint>(definition.constraints) {
                let (constraint, names) =
                    (tree::copy(constraint), list::of([pg_sys::makeString(definition.colname)]));
                match (*constraint).contype {
                    ConstrType::CONSTR_NOTNULL => {
                        // Most new columns have this, and a default that satisfies it.
                        let relation = find(&*table).map(Relation::open);
                        if let Some(Err(error)) =
                            relation.map(|found| self.pending.check_column(&found, &name))
                        {
                            self.script.obstacle = Some(error);
                            continue;
                        }
                        (*constraint).keys = names;
                    }
                    ConstrType::CONSTR_UNIQUE | ConstrType::CONSTR_PRIMARY => (*constraint).keys = names,
                    ConstrType::CONSTR_FOREIGN => (*constraint).fk_attrs = names,
                    ConstrType::CONSTR_CHECK => {}
                    _ => continue,
                }
                self.constraint(table, constraint);
            }
        }
    }

    /// Where the constraint of this name is among those that the migration has declared on a relation.
    fn position(&self, relation: Oid, name: &str) -> Option<usize> {
        let is_it = |found: &ConstraintStatement| {
            let (words, label) = &found.name_parts;
            let made_up = || names::make_up(&Relation::open(relation).name, words, label);
            found.relation == relation && found.name.clone().unwrap_or_else(made_up) == name
        };
        self.script.constraints.iter().rposition(is_it)
    }

    unsafe fn validate(
        &mut self,
        table: *mut pg_sys::RangeVar,
        action: *mut pg_sys::AlterTableCmd,
        name: &str,
    ) {
        // SAFETY: the caller's promise.
        let Some(StatementReader { relation, .. }) = (unsafe { self.begin(table, action.cast(), &[]) })
        else {
            return;
        };
        if self.position(relation.oid, name).is_some() {
            return;
        }
        let text = text::to_server(name);
        // SAFETY: the name is a C string.
        let oid = unsafe {
            pg_sys::ffi::pg_guard_ffi_boundary(|| get_relation_constraint_oid(relation.oid, text, true))
        };
        if oid == Oid::INVALID {
            let message = format!("constraint \"{name}\" of relation \"{}\" does not exist", relation.name);
            Error::new(Code::ERRCODE_UNDEFINED_OBJECT, message)
                .hint("If the failed migration would have added it, paste its ADD CONSTRAINT too.")
                .raise();
        }
        let found = self.existing(&declared::of_constraint(oid));
        self.script.constraints.extend(found);
    }

    /// What the definition of an existing index or constraint declares.
    fn existing(&self, definition: &str) -> Option<ConstraintStatement> {
        read(definition, self.open).constraints.pop()
    }

    /// `ADD UNIQUE USING INDEX` takes the index's place, be that in the migration or in the database.
    fn using_index(
        &mut self,
        table: &Relation,
        constraint: &pg_sys::Constraint,
        index: String,
    ) -> ConstraintStatement {
        let earlier =
            self.position(table.oid, &index).map(|position| self.script.constraints.remove(position));
        let mut found = earlier.unwrap_or_else(|| {
            // SAFETY: the name is a C string, and the look-ups return zero for what they do not find.
            let oid = unsafe {
                let oid =
                    pg_sys::get_relname_relid(text::to_server(&index), pg_sys::get_rel_namespace(table.oid));
                Some(oid).filter(|&oid| pg_sys::IndexGetRelation(oid, true) == table.oid)
            };
            let Some(oid) = oid else {
                let message = format!("index \"{index}\" of relation \"{}\" does not exist", table.name);
                Error::new(Code::ERRCODE_UNDEFINED_OBJECT, message)
                    .hint("Paste its CREATE UNIQUE INDEX too.")
                    .raise()
            };
            self.existing(&declared::of_index(oid)).unwrap_or_else(|| {
                Error::new(Code::ERRCODE_WRONG_OBJECT_TYPE, format!("\"{index}\" is not a unique index"))
                    .raise()
            })
        });
        found.name = optional_name(constraint.conname).or(Some(index.clone()));
        if constraint.contype == ConstrType::CONSTR_PRIMARY {
            let Declared::Key { primary, .. } = &mut found.declared else {
                let message = format!("index \"{index}\" cannot be a primary key");
                Error::new(Code::ERRCODE_WRONG_OBJECT_TYPE, message)
                    .detail("It is not on plain columns of all rows.")
                    .raise()
            };
            *primary = true;
            found.inherited = true;
        }
        found
    }

    unsafe fn reindex(&mut self, statement: &pg_sys::ReindexStmt) {
        if statement.kind != pg_sys::ReindexObjectType::REINDEX_OBJECT_INDEX {
            let hint = "Paste REINDEX INDEX with the name of the index that the error names.";
            self.script.obstacle = Some(refusal("this REINDEX does not name one index").hint(hint));
            return self.skip("REINDEX");
        }
        // SAFETY: such a statement names a relation, and the look-ups return zero for what they do not find.
        let definition = unsafe {
            let name = text::from_server((*statement.relation).relname);
            if self.script.constraints.iter().any(|found| found.name.as_ref() == Some(&name)) {
                return;
            }
            let index = lock(statement.relation);
            let table = pg_sys::IndexGetRelation(index, true);
            if table == Oid::INVALID {
                Error::new(Code::ERRCODE_WRONG_OBJECT_TYPE, format!("\"{name}\" is not an index")).raise();
            }
            (self.open)(table);
            if !self.is_first_time(index, statement.relation.cast()) {
                return;
            }
            match pg_sys::get_index_constraint(index) {
                Oid::INVALID => declared::of_index(index),
                constraint => declared::of_constraint(constraint),
            }
        };
        match self.existing(&definition) {
            Some(found) => self.script.constraints.push(found),
            None => self.skip("REINDEX"),
        }
    }
}

/// The names of the columns in parsed expressions and index elements.
///
/// # Safety
/// Each is one of those, a list of them, or NULL.
unsafe fn columns_in(parts: &[*mut pg_sys::Node]) -> Vec<String> {
    let mut names = Vec::new();
    // SAFETY: each cast follows the node's tag.
    let mut visit = |node| unsafe {
        names.extend(as_node::<pg_sys::ColumnRef>(node).and_then(|column| name_parts(column.fields).pop()));
        names.extend(as_node::<pg_sys::IndexElem>(node).and_then(|element| optional_name(element.name)));
    };
    // SAFETY: the caller's promise.
    parts.iter().for_each(|&part| unsafe { walk_parsed(part, &mut visit) });
    names
}

/// A block's text is not parsed, and may build or skip its statements. To leave out what it may declare would be a guess.
///
/// # Safety
/// `block` is a parsed statement.
unsafe fn refuse_declaring_block(block: &pg_sys::DoStmt) {
    static DECLARES: Lazy<Regex> = Lazy::new(|| {
        let added = r"add\s+(constraint|unique|primary|foreign|check|exclude)";
        Regex::new(&format!(r"(?i)\b(unique\s+index|{added}|set\s+not\s+null|validate\s+constraint)\b"))
            .expect("the pattern is valid")
    });
    /// A longer block is refused unread, as the search cannot be cancelled.
    const LONGEST: usize = 1 << 20;
    // SAFETY: the statement's options are its text and its language, both strings.
    let texts = unsafe {
        list::pointers::<pg_sys::DefElem>(block.args)
            .into_iter()
            .filter_map(|option| tree::string((*option).arg))
            .collect::<Vec<_>>()
    };
    if texts.iter().any(|text| text.len() > LONGEST || DECLARES.is_match(text)) {
        inside_block().raise();
    }
}

fn refuse_domain(statement: &pg_sys::AlterDomainStmt) {
    /// The letters by which the parser marks `ADD CONSTRAINT`, `SET NOT NULL` and `VALIDATE CONSTRAINT`.
    const DECLARING: &[u8] = b"COV";
    if DECLARING.contains(&(statement.subtype as u8)) {
        Error::unsupported("a domain's constraint is not supported")
            .hint("Paste ALTER TABLE ... ADD CHECK for each column of that domain.")
            .raise();
    }
}
