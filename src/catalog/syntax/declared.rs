//! Reading a statement that declares a constraint, with the server's own parser and analyser. It is never run.

use std::ffi::{CStr, c_char};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, ConstrType, NodeTag, Oid, ParseExprKind};

use super::expression::{self, RangeVariable};
use crate::pg::base::error::Code;
use crate::pg::base::{list, text, version};
use crate::pg::schema::operators;
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::tree::resolve::name_parts;
use crate::pg::tree::{self, Tree};
use crate::pg::{Column, Error, Relation, Type};

unsafe extern "C-unwind" {
    fn FigureIndexColname(node: *mut pg_sys::Node) -> *mut c_char;
}

/// The aliases of the two rows in the condition of [`Declared::Pairs`].
pub const ALIASES: [&str; 2] = ["a", "b"];

/// What a statement declares.
pub enum Declared {
    /// No two rows agree on these columns; and if it is a primary key, none has a NULL there.
    Key {
        /// The columns' exact names.
        columns: Vec<String>,
        primary: bool,
    },
    /// No two different rows make a condition true. That is a conjunction: a comparison for each element,
    /// and then, if there is a `WHERE`, its condition for either row.
    Pairs {
        /// The condition, over [`ALIASES`].
        condition: Tree,
        /// Whether it is a unique index, not `EXCLUDE`.
        unique: bool,
        /// Whether it has a `WHERE`.
        partial: bool,
    },
    /// No row makes this condition true, which is `NOT` of what must hold.
    Check(Tree),
    ForeignKey {
        /// The columns that refer.
        columns: Vec<String>,
        /// The relation that they refer to.
        parent: Oid,
        /// Its columns; none for those of its primary key.
        referenced: Vec<String>,
        full: bool,
        /// The `SET` list that stands for its `ON DELETE`, if that keeps the child.
        on_delete: Option<String>,
    },
}

/// A statement that declares one constraint.
pub struct ConstraintStatement {
    pub relation: Oid,
    /// The name that it gives.
    pub name: Option<String>,
    /// What the server would put after the relation's name to make one up: some words, and a label.
    pub name_parts: (Vec<String>, &'static str),
    /// Whether it also binds the tables that inherit from the relation. It always binds partitions. Of a primary
    /// key, they inherit only `NOT NULL`.
    pub inherited: bool,
    pub declared: Declared,
}

pub(super) fn optional_name(name: *const c_char) -> Option<String> {
    // SAFETY: callers pass the names of a parsed statement, which are C strings or NULL.
    (!name.is_null()).then(|| unsafe { text::from_server(name) })
}

/// # Safety
/// `name` is part of a parsed statement.
pub(super) unsafe fn lock(name: *mut pg_sys::RangeVar) -> Oid {
    // SAFETY: the caller's promise.
    unsafe { pg_sys::RangeVarGetRelidExtended(name, pg_sys::AccessShareLock as i32, 0, None, null_mut()) }
}

/// An element of an index, and for `EXCLUDE` the name of its operator.
type IndexElement = (*mut pg_sys::IndexElem, Option<*mut pg_sys::List>);

/// Reads the constraints that parsed statements declare on one relation.
pub(super) struct StatementReader {
    /// The text that they were parsed from.
    pub sql: *const c_char,
    pub relation: Relation,
}

impl StatementReader {
    /// # Safety
    /// `index` is a parsed `CREATE UNIQUE INDEX`.
    pub unsafe fn index(&self, index: &pg_sys::IndexStmt) -> ConstraintStatement {
        // SAFETY: the caller's promise.
        let (declared, words) = unsafe {
            let elements = list::pointers(index.indexParams).into_iter().map(|element| (element, None));
            self.pairs(elements.collect(), index.whereClause, index.nulls_not_distinct)
        };
        self.finish(index.idxname, (words, "idx"), declared)
    }

    fn finish(
        &self,
        name: *const c_char,
        name_parts: (Vec<String>, &'static str),
        declared: Declared,
    ) -> ConstraintStatement {
        let inherited = matches!(declared, Declared::Check(_) | Declared::Key { primary: true, .. });
        ConstraintStatement {
            relation: self.relation.oid,
            name: optional_name(name),
            name_parts,
            inherited,
            declared,
        }
    }

    fn variable(&self, alias: Option<&str>) -> RangeVariable {
        RangeVariable { relation: self.relation.oid, alias: alias.map(str::to_owned) }
    }

    /// # Safety
    /// `constraint` is part of the parsed statement.
    pub unsafe fn constraint(&self, constraint: &pg_sys::Constraint) -> ConstraintStatement {
        if version::has_period(constraint) {
            Error::unsupported("WITHOUT OVERLAPS and PERIOD are not supported")
                .hint("For a key, write EXCLUDE (id WITH =, during WITH &&).")
                .raise();
        }
        let name = constraint.conname;
        // SAFETY: each field is read under the kind of constraint that it belongs to.
        unsafe {
            match constraint.contype {
                ConstrType::CONSTR_UNIQUE | ConstrType::CONSTR_PRIMARY => self.key(constraint),
                ConstrType::CONSTR_EXCLUSION => {
                    let element = |pair| match list::pointers::<pg_sys::Node>(pair)[..] {
                        [element, operator] => (element.cast(), Some(operator.cast())),
                        _ => unreachable!("the parser pairs each element with its operator"),
                    };
                    let elements = list::pointers(constraint.exclusions).into_iter().map(element).collect();
                    let (declared, words) = self.pairs(elements, constraint.where_clause, false);
                    self.finish(name, (words, "excl"), declared)
                }
                ConstrType::CONSTR_CHECK | ConstrType::CONSTR_NOTNULL => {
                    let found = match name_parts(constraint.keys).pop() {
                        Some(column) => self.not_null(name, column),
                        None => self.check(name, constraint.raw_expr),
                    };
                    ConstraintStatement { inherited: !constraint.is_no_inherit, ..found }
                }
                ConstrType::CONSTR_FOREIGN => {
                    let (columns, referenced) =
                        (name_parts(constraint.fk_attrs), name_parts(constraint.pk_attrs));
                    let (parent, full) = (lock(constraint.pktable), constraint.fk_matchtype as u8 == b'f');
                    let on_delete = on_delete(constraint);
                    self.finish(
                        name,
                        (columns.clone(), "fkey"),
                        Declared::ForeignKey { columns, parent, referenced, full, on_delete },
                    )
                }
                _ => unreachable!("a table has no other kind of constraint"),
            }
        }
    }

    /// # Safety
    /// `constraint` is a `UNIQUE` or `PRIMARY KEY` of the parsed statement.
    unsafe fn key(&self, constraint: &pg_sys::Constraint) -> ConstraintStatement {
        // SAFETY: the caller's promise; the elements are made here, with a name and nothing else.
        let (declared, words) = unsafe {
            let element = |name: String| {
                let element = tree::make::<pg_sys::IndexElem>();
                (*element).name = text::to_server(&name);
                (element, None)
            };
            let elements = name_parts(constraint.keys).into_iter().map(element).collect();
            self.pairs(elements, null_mut(), constraint.nulls_not_distinct)
        };
        match declared {
            Declared::Key { columns, .. } if constraint.contype == ConstrType::CONSTR_PRIMARY => self.finish(
                constraint.conname,
                (Vec::new(), "pkey"),
                Declared::Key { columns, primary: true },
            ),
            _ => self.finish(constraint.conname, (words, "key"), declared),
        }
    }

    /// A column of the first range table entry.
    fn column(&self, name: &str) -> *mut pg_sys::Node {
        let (number, &Column { ty, .. }) = self.relation.require_column(name);
        tree::variable(1, number, ty)
    }

    /// Analyses an expression over the relation under its own name, as a boolean if it has a `clause`.
    ///
    /// # Safety
    /// `raw` is an expression of the parsed statement.
    unsafe fn analyse(
        &self,
        raw: *mut pg_sys::Node,
        kind: ParseExprKind::Type,
        clause: Option<&CStr>,
    ) -> *mut pg_sys::Node {
        // SAFETY: these are the analyser's own steps.
        unsafe {
            let state = expression::parse_state(&[self.variable(None)], self.sql);
            let node = pg_sys::transformExpr(state, raw, kind);
            clause.map_or(node, |clause| pg_sys::coerce_to_boolean(state, node, clause.as_ptr()))
        }
    }

    /// The tree of `NOT holds()`.
    fn violation(&self, holds: impl FnOnce() -> *mut pg_sys::Node) -> Tree {
        expression::build(&[self.variable(None)], self.sql, |_| negation(holds()))
    }

    /// # Safety
    /// `raw` is an expression of the parsed statement.
    unsafe fn check(&self, name: *const c_char, raw: *mut pg_sys::Node) -> ConstraintStatement {
        // SAFETY: the caller's promise.
        let condition = self.violation(|| unsafe {
            self.analyse(raw, ParseExprKind::EXPR_KIND_CHECK_CONSTRAINT, Some(c"CHECK"))
        });
        let mut numbers = std::collections::BTreeSet::new();
        condition.root().targets()[0].node.contains(|part, _| {
            numbers.extend(if let NodeKind::Column(_, _, number) = part.kind() {
                Some(number)
            } else {
                None
            });
            false
        });
        let only = numbers.first().filter(|_| numbers.len() == 1);
        let column = only
            .and_then(|&number| self.relation.attributes.get(usize::try_from(number - 1).ok()?)?.as_ref());
        self.finish(
            name,
            (column.map(|column| column.name.clone()).into_iter().collect(), "check"),
            Declared::Check(condition),
        )
    }

    pub fn not_null(&self, name: *const c_char, column: String) -> ConstraintStatement {
        let condition = self.violation(|| tree::is_not_null(self.column(&column)));
        self.finish(name, (vec![column], "not_null"), Declared::Check(condition))
    }

    /// A unique index or an exclusion, and the words for its elements.
    ///
    /// # Safety
    /// The arguments are parts of the parsed statement; `predicate` may be NULL.
    unsafe fn pairs(
        &self,
        elements: Vec<IndexElement>,
        predicate: *mut pg_sys::Node,
        nulls_agree: bool,
    ) -> (Declared, Vec<String>) {
        let (unique, partial) = (elements[0].1.is_none(), !predicate.is_null());
        let mut plain = Some(Vec::new()).filter(|_| unique && !partial && !nulls_agree);
        let variables = ALIASES.map(|alias| self.variable(Some(alias)));
        // SAFETY: the caller's promise, and the new nodes are made of analysed ones.
        unsafe {
            let word = |&(element, _): &IndexElement| {
                let figured = || {
                    optional_name(pg_sys::ffi::pg_guard_ffi_boundary(|| FigureIndexColname((*element).expr)))
                };
                optional_name((*element).name).or_else(figured).unwrap_or_else(|| "expr".to_owned())
            };
            let words = elements.iter().map(word).collect();
            let condition = expression::build(&variables, self.sql, |state| {
                let mut parts = Vec::new();
                for &(element, operator) in &elements {
                    let value = self.value(state, &*element);
                    let comparison = match operator {
                        Some(operator) => exclusion(state, value, operator),
                        None => equality(state, value, (*element).opclass),
                    };
                    plain = plain.take().zip(self.plain_column(value, (*comparison).opno)).map(
                        |(mut columns, name)| {
                            columns.extend((!columns.contains(&name)).then_some(name));
                            columns
                        },
                    );
                    if nulls_agree {
                        (*comparison).xpr.type_ = NodeTag::T_DistinctExpr;
                    }
                    parts.push(if nulls_agree { negation(comparison.cast()) } else { comparison.cast() });
                }
                if partial {
                    let predicate =
                        self.analyse(predicate, ParseExprKind::EXPR_KIND_INDEX_PREDICATE, Some(c"WHERE"));
                    parts.extend([predicate, of_second_row(predicate)]);
                }
                match parts[..] {
                    [only] => only,
                    _ => pg_sys::makeBoolExpr(pg_sys::BoolExprType::AND_EXPR, list::of(parts), -1).cast(),
                }
            });
            let key = plain.map(|columns| Declared::Key { columns, primary: false });
            (key.unwrap_or(Declared::Pairs { condition, unique, partial }), words)
        }
    }

    /// An element's column or expression, under its collation.
    ///
    /// # Safety
    /// `element` is part of the parsed statement.
    unsafe fn value(&self, state: *mut pg_sys::ParseState, element: &pg_sys::IndexElem) -> *mut pg_sys::Node {
        // SAFETY: the caller's promise.
        unsafe {
            let mut value = match optional_name(element.name) {
                Some(name) => self.column(&name),
                None => self.analyse(element.expr, ParseExprKind::EXPR_KIND_INDEX_EXPRESSION, None),
            };
            pg_sys::assign_expr_collations(state, value);
            let ty = Node::new(value).ty();
            if !element.collation.is_null() {
                if !ty.is_collatable() {
                    let message = format!("collations are not supported by type {}", ty.name());
                    Error::new(Code::ERRCODE_DATATYPE_MISMATCH, message).raise();
                }
                value = tree::collate(value, pg_sys::get_collation_oid(element.collation, false));
            } else if ty.is_collatable() && ty.collation == Oid::INVALID {
                let message = "could not determine which collation to use for index expression";
                Error::new(Code::ERRCODE_INDETERMINATE_COLLATION, message)
                    .hint("Use the COLLATE clause to set the collation explicitly.")
                    .raise();
            }
            value
        }
    }

    /// The name of the column that `value` is, if `operator` is the equality of the column's type.
    fn plain_column(&self, value: *mut pg_sys::Node, operator: Oid) -> Option<String> {
        // SAFETY: that is a part of a live tree.
        let NodeKind::Column(_, _, number @ 1..) = unsafe { Node::new(value) }.kind() else { return None };
        let column = self.relation.attributes[number as usize - 1].as_ref()?;
        (column.ty.equality() == Some(operator)).then(|| column.name.clone())
    }
}

/// # Safety
/// `key` is a parsed foreign key.
unsafe fn on_delete(key: &pg_sys::Constraint) -> Option<String> {
    let value = match key.fk_del_action as u8 {
        b'n' => "NULL",
        b'd' => "DEFAULT",
        _ => return None,
    };
    // SAFETY: both are lists of names.
    let columns =
        unsafe { name_parts(if key.fk_del_set_cols.is_null() { key.fk_attrs } else { key.fk_del_set_cols }) };
    Some(
        columns
            .iter()
            .map(|name| format!("{} = {value}", text::identifier(name)))
            .collect::<Vec<_>>()
            .join(", "),
    )
}

/// What `ALTER TABLE … SET NOT NULL` declares.
pub fn not_null(relation: Relation, column: String) -> ConstraintStatement {
    StatementReader { sql: c"".as_ptr(), relation }.not_null(null_mut(), column)
}

fn negation(condition: *mut pg_sys::Node) -> *mut pg_sys::Node {
    // SAFETY: this only stores the pointer.
    unsafe { pg_sys::makeBoolExpr(pg_sys::BoolExprType::NOT_EXPR, list::of([condition]), -1).cast() }
}

/// # Safety
/// `node` is an analysed expression over the first range table entry.
unsafe fn of_second_row(node: *mut pg_sys::Node) -> *mut pg_sys::Node {
    // SAFETY: the caller's promise; only the copy is changed.
    unsafe {
        let copy = tree::copy(node);
        pg_sys::ChangeVarNodes(copy, 1, 2, 0);
        copy
    }
}

/// The operator with this name, between `value` as a `ty` in one row and in the other.
///
/// # Safety
/// `value` is an analysed expression that can be relabelled as `ty`, and `operator` a list of strings.
unsafe fn compare(
    state: *mut pg_sys::ParseState,
    value: *mut pg_sys::Node,
    ty: Oid,
    operator: *mut pg_sys::List,
) -> *mut pg_sys::OpExpr {
    // SAFETY: the caller's promise.
    unsafe {
        let (cast, collation) = (pg_sys::CoercionForm::COERCE_EXPLICIT_CAST, pg_sys::exprCollation(value));
        let value = match pg_sys::exprType(value) == ty {
            true => value,
            false => pg_sys::makeRelabelType(value.cast(), ty, -1, collation, cast).cast(),
        };
        pg_sys::make_op(state, operator, value, of_second_row(value), null_mut(), -1).cast()
    }
}

/// The comparison that a unique index makes under this operator class, or under the type's default one.
///
/// # Safety
/// `value` is an analysed expression, and `class` a list of strings.
unsafe fn equality(
    state: *mut pg_sys::ParseState,
    value: *mut pg_sys::Node,
    class: *mut pg_sys::List,
) -> *mut pg_sys::OpExpr {
    // SAFETY: the caller's promise. A class takes only the types that can be relabelled as its own.
    unsafe {
        let own = Node::new(value).ty();
        let class = pg_sys::ResolveOpClass(class, own.oid, c"btree".as_ptr(), pg_sys::BTREE_AM_OID);
        let (family, input) = (pg_sys::get_opclass_family(class), pg_sys::get_opclass_input_type(class));
        let operator =
            pg_sys::get_opfamily_member(family, input, input, pg_sys::BTEqualStrategyNumber as i16);
        if operator == Oid::INVALID {
            let message = format!("the operator class has no equality for type {}", Type::of(input).name());
            Error::new(Code::ERRCODE_UNDEFINED_FUNCTION, message).raise();
        }
        let is_generic = pg_sys::get_typtype(input) as u8 == pg_sys::TYPTYPE_PSEUDO;
        let (schema, name) = operators::qualified_name(operator);
        let name = list::of([schema, name].map(|part| pg_sys::makeString(text::to_server(&part))));
        compare(state, value, if is_generic { own.base() } else { input }, name)
    }
}

/// # Safety
/// `value` is an analysed expression, and `operator` a list of strings.
unsafe fn exclusion(
    state: *mut pg_sys::ParseState,
    value: *mut pg_sys::Node,
    operator: *mut pg_sys::List,
) -> *mut pg_sys::OpExpr {
    // SAFETY: the caller's promise.
    unsafe {
        let comparison = compare(state, value, Node::new(value).ty().base(), operator);
        let operator = (*comparison).opno;
        if (*comparison).opresulttype != pg_sys::BOOLOID || pg_sys::get_commutator(operator) != operator {
            let name = text::from_server(pg_sys::format_operator(operator));
            Error::new(Code::ERRCODE_WRONG_OBJECT_TYPE, format!("operator {name} is not a commutative test"))
                .detail("An exclusion constraint compares two rows in no particular order.")
                .raise();
        }
        comparison
    }
}

/// The statement that declares an existing index, as the current search path reads it.
pub fn of_index(index: Oid) -> String {
    // SAFETY: raises an error rather than return NULL.
    unsafe { text::from_server(pg_sys::pg_get_indexdef_string(index)) }
}

/// The same for an existing constraint of a table.
pub fn of_constraint(constraint: Oid) -> String {
    // SAFETY: raises an error rather than return NULL.
    unsafe { text::from_server(pg_sys::pg_get_constraintdef_command(constraint)) }
}
