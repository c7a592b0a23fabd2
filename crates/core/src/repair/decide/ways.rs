//! The repairs of one component, listed.

use super::Decider;
use crate::repair::RowId;
use crate::repair::graph::{Literal, Node};
use crate::repair::optimise::each_way;

/// The repairs of one component. Those of different components combine freely.
pub struct Ways {
    /// One row for each set of rows that are kept or dropped together.
    pub leaders: Vec<RowId>,
    /// For each repair, the positions in `leaders` of those that it keeps.
    pub kept: Vec<Vec<u32>>,
}

impl Decider {
    /// The number of the component of a row that is not settled, and the row's leader there.
    pub fn component_of(&self, row: RowId) -> (usize, RowId) {
        let node = self.graph.node(row);
        (self.graph.component(node), self.graph.leaders[node as usize])
    }

    /// The repairs of a component, unless it has more than `limit` repairs or leaders.
    pub fn ways(&mut self, component: usize, limit: usize) -> Option<Ways> {
        let nodes: Vec<Node> =
            Some(self.graph.nodes(component)).filter(|nodes| nodes.len() <= limit)?.collect();
        let leaders = nodes.iter().map(|&node| self.graph.leaders[node as usize]).collect();
        if self.graph.is_simple(nodes[0]) {
            return Some(Ways { leaders, kept: (0..nodes.len() as u32).map(|only| vec![only]).collect() });
        }
        let mut kept = Vec::new();
        let agrees = |literals: &[Literal]| {
            self.watch.check();
            Ok(self.agrees(literals))
        };
        let listed = each_way(&nodes, agrees, |values| {
            kept.push((0..).zip(values).filter_map(|(position, &value)| value.then_some(position)).collect());
            if kept.len() > limit { Err(()) } else { Ok(()) }
        });
        listed.ok().map(|()| Ways { leaders, kept })
    }
}
