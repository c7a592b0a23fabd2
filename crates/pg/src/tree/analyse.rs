//! From the text of a query to its tree.

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::node::Query;
use super::{copy, tag};
use crate::base::error::in_query;
use crate::base::{list, memory, text, version};
use crate::datum::store::Stores;
use crate::{Code, Context, Error, Type};

/// An analysed `SELECT`, before the rewriter has seen it, in memory of its own.
pub struct Tree {
    pub(crate) context: Context,
    pub(crate) query: *mut pg_sys::Query,
    /// The types of `$1`, `$2`, ….
    pub parameters: Vec<Type>,
}

impl Tree {
    /// Runs `body`, whose new nodes then live as long as the tree does.
    pub fn allocating<T>(&self, body: impl FnOnce() -> T) -> T {
        self.context.run(body)
    }

    /// Analyses one `SELECT` under the current settings. Without `parameters`, their types are
    /// inferred as `PREPARE` infers them.
    pub fn analyse(sql: &str, parameters: Option<&[Type]>, stores: &Stores) -> Self {
        let context = Context::default();
        let (query, parameters) = context.run(|| {
            let sql = text::to_server(sql);
            // SAFETY: the text is a C string, and the array has `count` types.
            unsafe {
                in_query(sql, || {
                    let statement = single_select(list::pointers(pg_sys::pg_parse_query(sql)));
                    let given: Vec<Oid> = parameters.unwrap_or_default().iter().map(|ty| ty.oid).collect();
                    let (mut types, mut count) = (memory::array(&given), given.len() as i32);
                    let tables = stores.environment();
                    let query = match parameters {
                        Some(_) => pg_sys::parse_analyze_fixedparams(statement, sql, types, count, tables),
                        None => {
                            pg_sys::parse_analyze_varparams(statement, sql, &mut types, &mut count, tables)
                        }
                    };
                    let types = std::slice::from_raw_parts(types, count as usize);
                    (query, types.iter().map(|&oid| Type::of(oid)).collect())
                })
            }
        });
        let tree = Self { context, query, parameters };
        if let Some(index) =
            tree.parameters.iter().position(|ty| [Oid::INVALID, pg_sys::UNKNOWNOID].contains(&ty.oid))
        {
            let message = format!("could not determine data type of parameter ${}", index + 1);
            Error::new(Code::ERRCODE_INDETERMINATE_DATATYPE, message).raise();
        }
        tree
    }

    pub fn root(&self) -> Query<'_> {
        // SAFETY: that is a part of a live tree.
        unsafe { Query::new(self.query) }
    }

    /// Whether two trees mean the same, literals included.
    pub fn same_as(&self, other: &Self) -> bool {
        // SAFETY: both are valid trees.
        self.parameters == other.parameters && unsafe { pg_sys::equal(self.query.cast(), other.query.cast()) }
    }

    /// Raises `42501` unless the caller may read the relations and columns that the tree names.
    pub fn check_privileges(&self) {
        // SAFETY: each level is a valid query whose relations are locked.
        self.root().levels().into_iter().for_each(|level| unsafe { version::check_privileges(level.raw) });
    }
}

impl Clone for Tree {
    fn clone(&self) -> Self {
        let context = Context::default();
        // SAFETY: the tree is valid.
        let query = context.run(|| unsafe { copy(self.query) });
        Self { context, query, parameters: self.parameters.clone() }
    }
}

/// # Safety
/// The statements come from the parser.
unsafe fn single_select(statements: Vec<*mut pg_sys::RawStmt>) -> *mut pg_sys::RawStmt {
    let hint = "Pass one SELECT, TABLE, VALUES or WITH query.";
    let [statement] = statements[..] else {
        match statements.len() {
            0 => Error::argument("the query is empty").hint(hint).raise(),
            count => Error::argument("the query must be a single statement")
                .detail(format!("The text holds {count} statements."))
                .hint(hint)
                .raise(),
        }
    };
    // SAFETY: the caller's promise.
    unsafe {
        let command = pg_sys::CreateCommandTag((*statement).stmt);
        let mut select = (*statement).stmt.cast::<pg_sys::SelectStmt>();
        if tag(select.cast()) != Some(NodeTag::T_SelectStmt) {
            let name = text::from_server(pg_sys::GetCommandTagName(command));
            Error::unsupported(format!("{name} is not supported here"))
                .detail("The query must only read.")
                .hint(hint)
                .raise();
        }
        while !(*select).larg.is_null() {
            select = (*select).larg;
        }
        if !(*select).intoClause.is_null() {
            Error::unsupported("SELECT INTO is not supported here")
                .detail("The query must only read.")
                .hint(hint)
                .raise();
        }
    }
    statement
}

impl Tree {
    /// The part of `sql`, from which the tree was analysed, that is its statement without a semicolon.
    pub fn statement_in(&self, sql: &str) -> String {
        // SAFETY: the tree is valid.
        let (start, length) = unsafe { ((*self.query).stmt_location.max(0), (*self.query).stmt_len) };
        let rest = &text::to_bytes(sql)[start as usize..];
        text::from_bytes(if length > 0 { &rest[..length as usize] } else { rest })
    }
}
