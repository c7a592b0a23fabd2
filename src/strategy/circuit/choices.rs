//! The variables of a circuit: one for each component of the conflicts that the query meets.

use std::cell::RefCell;
use std::rc::Rc;

use hashbrown::{HashMap, HashSet};

use super::terms::table::{CaseTable, Variable};
use super::terms::{Circuit, Condition};
use crate::exec::ExecContext;
use crate::pg::Row;
use crate::query::Address;
use crate::repair::{RowId, Ways};

/// The most repairs of one component, and the most sets of rows that it keeps or drops together.
const MAX_WAYS: usize = 2048;

/// Why a row has no condition.
pub enum Unlisted {
    /// Its component has too many repairs.
    TooMany(RowId),
    /// Its component has grown since it became a variable. With all conflicts found first, none does.
    Grown,
}

pub struct Choices {
    pub context: Rc<RefCell<ExecContext>>,
    /// For each variable, the repairs that its values stand for.
    pub ways: Vec<Ways>,
    /// For each leader in `ways`, its variable and its position there.
    leaders: HashMap<RowId, (Variable, u32)>,
    /// By row, when it is kept, once that has been asked.
    conditions: Vec<Option<Condition>>,
    /// The components that had a variable before the current decider was made.
    older: HashSet<usize>,
    /// The number of rows that were known when `older` was made.
    known: usize,
}

impl Choices {
    pub fn new(context: Rc<RefCell<ExecContext>>) -> Self {
        let (ways, leaders, conditions, older) = Default::default();
        Self { context, ways, leaders, conditions, older, known: 0 }
    }

    /// When the stored row at an address in `row` is kept.
    #[inline]
    pub fn condition(
        &mut self,
        circuit: &mut Circuit,
        row: Row,
        address: &Address<usize>,
    ) -> Result<Condition, Unlisted> {
        let id = {
            let detector = &mut self.context.borrow_mut().detector;
            detector.scope.place_in(row, address).and_then(|place| detector.lookup(place))
        };
        let Some(id) = id else { return Ok(Condition::TRUE) };
        if let Some(&Some(known)) = self.conditions.get(id.index()) {
            return Ok(known);
        }
        let condition = self.first_met(circuit, id)?;
        self.conditions.resize(self.conditions.len().max(id.index() + 1), None);
        self.conditions[id.index()] = Some(condition);
        Ok(condition)
    }

    fn first_met(&mut self, circuit: &mut Circuit, row: RowId) -> Result<Condition, Unlisted> {
        let mut context = self.context.borrow_mut();
        let (rows, decider) = (context.detector.rows(), context.decider().0);
        if std::mem::replace(&mut self.known, rows) != rows {
            let leaders = self
                .ways
                .iter()
                .map(|ways| ways.leaders[0])
                .filter(|&leader| decider.settled(leader).is_none());
            self.older = leaders.map(|leader| decider.component_of(leader).0).collect();
        }
        if let Some(kept) = decider.settled(row) {
            return Ok(Condition::constant(kept));
        }
        let (component, leader) = decider.component_of(row);
        if !self.leaders.contains_key(&leader) {
            if self.older.contains(&component) {
                return Err(Unlisted::Grown);
            }
            let ways = decider.ways(component, MAX_WAYS).ok_or(Unlisted::TooMany(row))?;
            let variable = circuit.variable(ways.kept.len() as u32);
            self.leaders
                .extend((0..).zip(&ways.leaders).map(|(position, &leader)| (leader, (variable, position))));
            self.ways.push(ways);
        }
        let (variable, position) = self.leaders[&leader];
        let cells =
            self.ways[variable.number as usize].kept.iter().map(|kept| kept.binary_search(&position).is_ok());
        Ok(circuit.truth(CaseTable { variables: vec![variable], cells: cells.collect() }))
    }

    /// The leaders that one value of a variable keeps. No other value keeps them all, since repairs are maximal.
    pub fn kept(&self, (variable, value): (Variable, u32)) -> impl Iterator<Item = RowId> {
        let ways = &self.ways[variable.number as usize];
        ways.kept[value as usize].iter().map(|&position| ways.leaders[position as usize])
    }
}
