//! What a strategy finds out: the answers, and how often each comes in the repairs.

use crate::pg::base::bytes::Interner;
use crate::pg::datum::keys::{Keys, RowSet};
use crate::pg::datum::rows::Rows;
use crate::pg::{OwnedValue, Row, RowBuffer, Type};
use crate::repair::{Formula, Lineage};

/// An answer, numbered from zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AnswerId(pub u32);

/// An occurrence, numbered from zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OccurrenceId(pub u32);

impl AnswerId {
    /// Its position in a slice that has an entry for each answer.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl OccurrenceId {
    /// Its position in a slice that has an entry for each occurrence.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Numbers answers, and their *occurrences*: the ways in which one answer is spelled and sorted.
pub enum Occurrences {
    /// Each answer has one occurrence, with the same number.
    Single(Box<RowSet>),
    /// An answer may have several.
    Several(Box<Several>),
}

/// Occurrences that are numbered apart from their answers.
pub struct Several {
    answers: Keys,
    rows: Rows,
    answer_of: Vec<u32>,
    /// Each answer's first occurrence. Most have no other, and so need no second look-up.
    first: Vec<u32>,
    later: Interner,
    later_numbers: Vec<u32>,
    bytes: Vec<u8>,
}

impl Occurrences {
    /// For rows of these `types`, of which the first `visible` make the answer.
    pub fn new(types: &[Type], visible: usize) -> Self {
        if visible == types.len() && types.iter().all(|ty| ty.has_one_spelling()) {
            return Self::Single(Box::new(RowSet::by_equality(types)));
        }
        Self::Several(Box::new(Several {
            answers: Keys::by_equality(&types[..visible]),
            rows: Rows::new(types),
            answer_of: Vec::new(),
            first: Vec::new(),
            later: Interner::default(),
            later_numbers: Vec::new(),
            bytes: Vec::new(),
        }))
    }

    /// The number of the row's occurrence, and whether that is new. Further columns are ignored.
    #[inline]
    pub fn intern(&mut self, row: Row) -> (OccurrenceId, bool) {
        let (number, new) = self.number(row);
        (OccurrenceId(number), new)
    }

    #[inline]
    fn number(&mut self, row: Row) -> (u32, bool) {
        let several = match self {
            Self::Single(rows) => return rows.intern(row),
            Self::Several(several) => &mut **several,
        };
        let (answer, new) = several.answers.intern(row);
        let next = several.rows.count() as u32;
        if new {
            several.first.push(next);
        } else {
            several.bytes.clear();
            several.rows.encode(row, &mut several.bytes);
            if several.rows.bytes(several.first[answer as usize]) == several.bytes {
                return (several.first[answer as usize], false);
            }
            match several.later.intern(&several.bytes) {
                (known, false) => return (several.later_numbers[known as usize], false),
                _ => several.later_numbers.push(next),
            }
        }
        several.answer_of.push(answer);
        (several.rows.push(row), true)
    }

    /// The number of the answer that these visible columns make, if it has one.
    pub fn find_answer(&mut self, row: Row) -> Option<AnswerId> {
        match self {
            Self::Single(rows) => rows.find(row).map(AnswerId),
            Self::Several(several) => several.answers.find(row).map(AnswerId),
        }
    }

    pub fn count(&self) -> usize {
        match self {
            Self::Single(rows) => rows.count(),
            Self::Several(several) => several.rows.count(),
        }
    }

    pub fn answers(&self) -> usize {
        match self {
            Self::Single(rows) => rows.count(),
            Self::Several(several) => several.first.len(),
        }
    }

    #[inline]
    pub fn answer_of(&self, occurrence: OccurrenceId) -> AnswerId {
        match self {
            Self::Single(_) => AnswerId(occurrence.0),
            Self::Several(several) => AnswerId(several.answer_of[occurrence.index()]),
        }
    }

    #[inline]
    pub fn row<'b>(
        &self,
        OccurrenceId(occurrence): OccurrenceId,
        buffer: &'b mut RowBuffer,
    ) -> &'b [OwnedValue] {
        match self {
            Self::Single(rows) => rows.get(occurrence, buffer),
            Self::Several(several) => several.rows.get(occurrence, buffer),
        }
    }
}

/// For an answer that is not certain, a formula that some repair makes true, and under which the
/// answer is absent.
pub type Absence = Box<dyn Fn(AnswerId, &mut Lineage) -> Formula>;

/// What some repair returns beyond the certain copies. Empty unless `Wanted::reports_omissions`.
#[derive(Default)]
pub struct Omissions {
    /// For each answer, whether some repair has more than `least` copies. `most` then counts its
    /// occurrences far enough to show one copy more.
    pub surplus: Vec<bool>,
    /// The sort keys of omitted rows that have no occurrence, as rows of `Analysis::types`.
    pub unlisted: Option<Rows>,
    /// Whether a row is omitted whose place in the order is not known.
    pub anywhere: bool,
}

/// A strategy's result. Unless copies are wanted, any count above zero stands for one.
pub struct Findings {
    pub occurrences: Occurrences,
    /// For each answer, how often it comes in the repair that has it least often. Not zero: certain.
    /// All zero when only possible answers are wanted.
    pub least: Vec<u32>,
    /// For each occurrence, how often it comes in the repair that has it most often. Not zero: possible.
    /// When only certain answers are wanted, it may be anything for the other answers' occurrences,
    /// and need not exceed `least`.
    pub most: Vec<u32>,
    /// Why answers are absent, if that was asked.
    pub absence: Option<Absence>,
    /// What is left out, if that was asked.
    pub omissions: Omissions,
}

impl Findings {
    pub fn certain(&self) -> usize {
        self.least.iter().filter(|&&count| count > 0).count()
    }

    /// The number of possible answers, where those were asked for.
    pub fn possible(&self) -> usize {
        let mut is_possible = vec![false; self.least.len()];
        for (occurrence, _) in (0..).map(OccurrenceId).zip(&self.most).filter(|&(_, &most)| most > 0) {
            is_possible[self.occurrences.answer_of(occurrence).index()] = true;
        }
        is_possible.into_iter().filter(|&possible| possible).count()
    }

    /// For a query that is asked for its truth: true in all repairs, in none, or `None`.
    pub fn truth(&self) -> Option<bool> {
        let possible = self.most.iter().any(|&count| count > 0);
        (self.certain() > 0 || !possible).then_some(self.certain() > 0)
    }
}
