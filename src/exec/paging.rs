//! The outermost `ORDER BY`, `LIMIT` and `OFFSET`, which sort and page the answers.

use crate::pg::base::watch;
use crate::pg::datum::keys::Keys;
use crate::pg::datum::sort::{self, SortKey};
use crate::pg::datum::store::Stores;
use crate::pg::tree::node::{Node, Query};
use crate::pg::tree::template;
use crate::pg::{Code, Context, Error, OwnedValue, Row, RowBuffer, Sql, Tree, Type, Value};
use crate::query::algebra::Expr;
use crate::query::is_constrained;

/// `LIMIT` or `OFFSET`.
enum Count {
    Known(Option<i64>),
    Computed(Sql),
    /// It may differ between repairs, so it cannot page the answers.
    Uncertain,
}

pub struct Paging {
    pub keys: Vec<SortKey>,
    limit: Count,
    offset: Count,
    with_ties: bool,
}

/// A page, for given arguments.
#[derive(Clone, Copy)]
pub struct Page {
    offset: u64,
    limit: Option<u64>,
    with_ties: bool,
    is_part: bool,
}

impl Page {
    pub const ALL: Self = Self { offset: 0, limit: None, with_ties: false, is_part: false };

    /// How many of the first rows settle the page, if that is known.
    pub fn end(self) -> Option<u64> {
        self.reach().filter(|_| !self.with_ties)
    }

    /// The position of its last row, before any ties.
    pub fn reach(self) -> Option<u64> {
        self.limit.map(|limit| limit.saturating_add(self.offset))
    }

    /// Whether it has no row, whatever the answers are.
    pub fn is_empty(self) -> bool {
        self.limit == Some(0)
    }

    /// Whether the rows after it may be asked for next.
    pub fn is_part(self) -> bool {
        self.is_part
    }

    /// Whether the rows that are tied with the last one are on it too.
    pub fn with_ties(self) -> bool {
        self.with_ties
    }
}

impl Paging {
    /// The paging of a tree whose views are expanded.
    pub fn of(tree: &Tree) -> Self {
        let root = tree.root();
        let mut inlined = root
            .limit()
            .into_iter()
            .chain(root.offset())
            .any(|node| !node.queries().is_empty())
            .then(|| tree.clone());
        let is_whole = inlined.as_mut().is_none_or(Tree::inline_with);
        let query: Query = inlined.as_ref().map_or(root, Tree::root);
        let count = |node: Option<Node>| match node.map(|node| (node, node.constant())) {
            None => Count::Known(None),
            Some((_, Some(value))) => Count::Known(value.int8()),
            Some((node, _)) if !is_whole || node.relations().iter().any(|&(oid, _)| is_constrained(oid)) => {
                Count::Uncertain
            }
            Some((node, _)) => {
                let expr: Expr = Expr(template::expression(node, &mut |_, _| None));
                let text = format!("SELECT ({})::bigint", expr.render(|_| String::new()));
                Count::Computed(Sql { parameters: tree.parameters.clone(), ..Sql::new(text) })
            }
        };
        Self {
            keys: root.order(),
            limit: count(query.limit()),
            offset: count(query.offset()),
            with_ties: root.with_ties(),
        }
    }

    /// The clauses that page the result of a query without parameters, as SQL.
    pub fn sql(&self) -> String {
        let page = self.page(&[]);
        let count = |count: &Count, known: Option<u64>| match count {
            Count::Computed(sql) => Some(format!("({})", sql.analyse(Stores::NONE).sql().trim())),
            _ => known.map(|number| number.to_string()),
        };
        let offset = count(&self.offset, Some(page.offset).filter(|&offset| offset > 0));
        let limit = count(&self.limit, page.limit).map(|limit| match self.with_ties {
            true => format!("\nFETCH FIRST {limit} ROWS WITH TIES"),
            false => format!("\nLIMIT {limit}"),
        });
        offset.map(|offset| format!("\nOFFSET {offset}")).into_iter().chain(limit).collect()
    }

    pub fn is_limited(&self) -> bool {
        !matches!(self.limit, Count::Known(None))
    }

    /// The first `count` rows and their ties, unless the query takes a page itself.
    pub fn part(&self, count: u64) -> Option<Page> {
        matches!((&self.limit, &self.offset), (Count::Known(None), Count::Known(None))).then_some(Page {
            offset: 0,
            limit: Some(count),
            with_ties: !self.keys.is_empty(),
            is_part: true,
        })
    }

    pub fn page(&self, arguments: &[Value]) -> Page {
        let value = |count: &Count, clause: &str, code: Code| {
            let mut found = None;
            match count {
                Count::Known(known) => found = *known,
                Count::Computed(sql) => sql.run(arguments, Stores::NONE, |row| found = row[0].int8()),
                Count::Uncertain => Error::unsupported(format!(
                    "a subquery on constrained tables in the outermost {clause} is not supported"
                ))
                .detail("Its value may differ between repairs, so it cannot page the answers.")
                .hint("Pass the number as a parameter.")
                .raise(),
            }
            found.map(|count| {
                u64::try_from(count)
                    .unwrap_or_else(|_| Error::new(code, format!("{clause} must not be negative")).raise())
            })
        };
        Page {
            offset: value(&self.offset, "OFFSET", Code::ERRCODE_INVALID_ROW_COUNT_IN_RESULT_OFFSET_CLAUSE)
                .unwrap_or(0),
            limit: value(&self.limit, "LIMIT", Code::ERRCODE_INVALID_ROW_COUNT_IN_LIMIT_CLAUSE),
            with_ties: self.with_ties,
            is_part: false,
        }
    }
}

/// The sort keys of one row, to tell which others are tied with it.
pub struct Tie {
    columns: Vec<usize>,
    keys: Keys,
    number: Option<u32>,
    buffer: RowBuffer,
}

impl Tie {
    /// For rows of these `types` in the order of `keys`.
    pub fn new(types: &[Type], keys: &[SortKey]) -> Self {
        let columns: Vec<usize> = keys.iter().map(|key| key.column).collect();
        let keys = Keys::by_equality(&columns.iter().map(|&column| types[column]).collect::<Vec<_>>());
        Self { columns, keys, number: None, buffer: RowBuffer::default() }
    }

    pub fn is_set(&self) -> bool {
        self.number.is_some()
    }

    /// Takes the keys of `row`.
    pub fn set(&mut self, row: Row) {
        self.number = Some(self.keys.intern(self.buffer.pick(row, &self.columns)).0);
    }

    /// Whether `row` has the same keys.
    pub fn has(&mut self, row: Row) -> bool {
        self.is_set() && self.keys.find(self.buffer.pick(row, &self.columns)) == self.number
    }
}

/// Rows to be sorted and paged, each known by a number.
pub struct Listing<'a, F> {
    types: &'a [Type],
    keys: &'a [SortKey],
    row: F,
    is_sorted: bool,
}

impl<'a, F: for<'b> Fn(u32, &'b mut RowBuffer) -> &'b [OwnedValue]> Listing<'a, F> {
    /// Rows of these `types` in the order of `keys`. `row` reads one.
    pub fn new(types: &'a [Type], keys: &'a [SortKey], row: F) -> Self {
        Self { types, keys, row, is_sorted: false }
    }

    /// Says whether the items will come in order already.
    pub fn sorted(self, is_sorted: bool) -> Self {
        Self { is_sorted, ..self }
    }

    /// Sorts `items`, asks `copies` how often each comes, in that order, and emits those on the page.
    pub fn emit(
        &self,
        mut items: Vec<u32>,
        page: Page,
        mut copies: impl FnMut(u32) -> u32,
        mut emit: impl FnMut(u32, Row),
    ) {
        let mut buffer = RowBuffer::default();
        let mut scratch = Context::default();
        if !self.is_sorted {
            sort::sort(&mut items, self.types, self.keys, |item, put| put((self.row)(item, &mut buffer)));
        }
        let mut last = page.with_ties.then(|| Tie::new(self.types, self.keys));
        let end = page.reach().unwrap_or(u64::MAX);
        let mut position = 0;
        for item in items {
            for _ in 0..copies(item) {
                watch::check();
                position += 1;
                let on_page = position <= page.offset
                    || scratch.scratch(|| {
                        let row = (self.row)(item, &mut buffer);
                        last.iter_mut().filter(|_| position == end).for_each(|last| last.set(row));
                        (position <= end || last.as_mut().is_some_and(|last| last.has(row)))
                            .then(|| emit(item, row))
                            .is_some()
                    });
                if !on_page {
                    return;
                }
            }
        }
    }
}
