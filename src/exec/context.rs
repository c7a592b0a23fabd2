//! The state of a running call, which its statements reach through the `_cqa_*` functions.

use std::cell::RefCell;
use std::rc::Rc;

use num_bigint::BigInt;

use super::filter::RepairFilter;
use crate::conflicts::ConflictDetector;
use crate::pg::base::{session, watch};
use crate::pg::datum::keys::Keys;
use crate::pg::{Error, Oid, Row, Type, misuse};
use crate::query::witness::Factor;
use crate::repair::{Decider, Formula, Lineage};
use crate::scope::Place;

/// The formulas of a hashed subquery, by key.
struct Index {
    types: Vec<Oid>,
    keys: Keys,
    formulas: Vec<Formula>,
}

/// The conflicts found so far, the formulas over their rows, and the repair that is being tried.
pub struct ExecContext {
    pub lineage: Lineage,
    pub detector: ConflictDetector,
    /// Which rows the repair that is being tried keeps.
    pub filter: RepairFilter,
    /// By row: what every repair that is tried does with it, since the query cannot tell it from its rivals.
    pub fixed: Vec<Option<bool>>,
    /// The error for too many repairs, if a strategy that gave up knows better than to blame their number.
    pub refusal: Option<Error>,
    /// Whether equal values of different spellings were merged where that can change the result.
    pub has_merged_spellings: bool,
    /// The decider, with the number of rows that were known when it was made.
    decider: Option<(Decider, usize)>,
    indexes: Vec<Index>,
    factors: Vec<Formula>,
    user: Oid,
}

thread_local! {
    static CURRENT: RefCell<Option<Rc<RefCell<ExecContext>>>> = const { RefCell::new(None) };
}

/// Makes a context the current one while it lives.
pub struct Entered(Option<Rc<RefCell<ExecContext>>>);

impl Drop for Entered {
    fn drop(&mut self) {
        CURRENT.replace(self.0.take());
    }
}

impl ExecContext {
    /// A new context, which is the current one while the second value lives.
    pub fn enter(detector: ConflictDetector) -> (Rc<RefCell<Self>>, Entered) {
        let context = Rc::new(RefCell::new(Self::new(detector)));
        (context.clone(), Entered(CURRENT.replace(Some(context))))
    }

    fn new(detector: ConflictDetector) -> Self {
        Self {
            lineage: Lineage::default(),
            detector,
            filter: RepairFilter::Unasked,
            fixed: Vec::new(),
            refusal: None,
            has_merged_spellings: false,
            decider: None,
            indexes: Vec::new(),
            factors: Vec::new(),
            user: session::user(),
        }
    }

    /// Starts anew, after an error that may have left it half way.
    pub fn reset(&mut self) {
        *self = Self::new(ConflictDetector::new(self.detector.scope.clone()));
    }

    /// Gives `body` the context whose statement is calling. Anyone can call the `_cqa_*` functions, so
    /// every method here checks what it is given.
    #[inline]
    pub fn with_current<T>(body: impl FnOnce(&mut Self) -> T) -> T {
        let context = CURRENT.with_borrow(Clone::clone).unwrap_or_else(|| misuse());
        let mut context = context.try_borrow_mut().unwrap_or_else(|_| misuse());
        if context.user != session::user() {
            misuse();
        }
        watch::check();
        body(&mut context)
    }

    /// Checks that arguments of these types can hold formulas.
    #[inline]
    pub fn require_formulas(&self, types: &[Oid]) {
        if types.iter().any(|&ty| ty != Type::INT8.oid && ty != Type::INT4.oid) {
            misuse();
        }
    }

    /// The formula that travelled through SQL as this number.
    #[inline]
    pub fn formula(&self, number: i64) -> Formula {
        u32::try_from(number)
            .ok()
            .and_then(|bits| self.lineage.formula(bits, self.detector.rows()))
            .unwrap_or_else(|| misuse())
    }

    #[inline]
    fn formula_of_place(&mut self, place: Option<Place>) -> Formula {
        place.and_then(|place| self.detector.lookup(place)).map_or(Formula::TRUE, Formula::row)
    }

    /// The formula that a stored row is kept.
    #[inline]
    pub fn row(&mut self, table: Oid, tid: u64) -> Formula {
        self.formula_of_place(self.detector.scope.place(table, tid))
    }

    #[inline]
    pub fn condition(&mut self, row: Row, factors: &[Factor<usize>]) -> Formula {
        self.factors.clear();
        for factor in factors {
            let formula = match factor {
                Factor::Row(address) => self.formula_of_place(self.detector.scope.place_in(row, address)),
                Factor::Formula(column) => {
                    row[*column].int8().map_or(Formula::TRUE, |number| self.formula(number))
                }
            };
            if formula != Formula::TRUE {
                self.factors.push(formula);
            }
        }
        match self.factors[..] {
            [] => Formula::TRUE,
            [only] => only,
            _ => self.lineage.and(&self.factors),
        }
    }

    /// Starts an index for keys of these base types, and returns its number.
    pub fn new_index(&mut self, types: &[Oid], identical: bool) -> i64 {
        let full: Vec<Type> = types.iter().map(|&oid| Type::with_default_collation(oid)).collect();
        let keys = if identical { Keys::by_identity(&full) } else { Keys::by_equality(&full) };
        self.indexes.push(Index { types: types.to_vec(), keys, formulas: Vec::new() });
        self.indexes.len() as i64 - 1
    }

    #[inline]
    fn index<'a>(indexes: &'a mut [Index], number: i64, types: &[Oid]) -> &'a mut Index {
        indexes.get_mut(number as usize).filter(|index| index.types == types).unwrap_or_else(|| misuse())
    }

    /// Adds a way for an index to have `key`, whose base types are `types`.
    #[inline]
    pub fn index_add(&mut self, number: i64, (key, types): (Row, &[Oid]), formula: Formula) {
        let index = Self::index(&mut self.indexes, number, types);
        match index.keys.intern(key) {
            (_, true) => index.formulas.push(formula),
            (known, false) => {
                index.formulas[known as usize] = self.lineage.or(&[index.formulas[known as usize], formula])
            }
        }
    }

    /// The formula that an index has `key`.
    #[inline]
    pub fn index_find(&mut self, number: i64, (key, types): (Row, &[Oid])) -> Formula {
        let index = Self::index(&mut self.indexes, number, types);
        index.keys.find(key).map_or(Formula::FALSE, |known| index.formulas[known as usize])
    }

    /// For `INTERSECT ALL` or `EXCEPT ALL` of equal rows with these formulas: the formula that the
    /// result has a first copy, that it has a second, and so on.
    pub fn copies(&mut self, left: &[Formula], right: &[Formula], intersect: bool) -> Vec<Formula> {
        let sure =
            |formulas: &[Formula]| formulas.iter().filter(|&&formula| formula == Formula::TRUE).count();
        let mut at_least = |added: &[Formula], taken: &[Formula], count: usize| {
            let open = |formulas: &[Formula], weight: i32| -> Vec<_> {
                let open = formulas.iter().filter(|&&formula| formula != Formula::TRUE);
                open.map(|&formula| (formula, BigInt::from(weight))).collect()
            };
            watch::check();
            self.lineage.at_least(
                [open(added, 1), open(taken, -1)].concat(),
                BigInt::from(count + sure(taken)) - sure(added),
            )
        };
        let (least, most) = match intersect {
            true => (sure(left).min(sure(right)), left.len().min(right.len())),
            false => (sure(left).saturating_sub(right.len()), left.len().saturating_sub(sure(right))),
        };
        let parts: Vec<[Formula; 2]> = (least + 1..=most)
            .map(|count| match intersect {
                true => [at_least(left, &[], count), at_least(right, &[], count)],
                false => [at_least(left, right, count), Formula::TRUE],
            })
            .collect();
        std::iter::repeat_n(Formula::TRUE, least)
            .chain(parts.iter().map(|both| self.lineage.and(both)))
            .collect()
    }

    /// The decider for all conflicts found so far, and the lineage.
    pub fn decider(&mut self) -> (&mut Decider, &mut Lineage) {
        let rows = self.detector.rows();
        self.decider.take_if(|(_, known)| *known != rows);
        (&mut self.decider.get_or_insert_with(|| (self.detector.decider(), rows)).0, &mut self.lineage)
    }

    /// What the decider has done, if there is one.
    pub fn stats(&self) -> crate::repair::Stats {
        self.decider.as_ref().map(|(decider, _)| decider.stats()).unwrap_or_default()
    }
}
