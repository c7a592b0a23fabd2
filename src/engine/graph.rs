//! `cqa_graph`: the conflict hypergraph in Graphviz's DOT.

use hashbrown::{HashMap, HashSet};

use super::survey::Survey;
use crate::pg::base::{text, watch};
use crate::pg::{Column, Row};
use crate::repair::{Conflict, ParentsId, RowId, RowReference};

/// The most bytes of one value in a label.
const MAX_VALUE: usize = 28;

const MAX_COLUMNS: usize = 8;

/// The largest group whose rows are joined pair by pair. In a larger one, the colours must do.
const MAX_JOINED: usize = 4;

/// The fills that tell a group's classes apart.
const FILLS: [&str; 6] = ["#dbeafe", "#fef3c7", "#dcfce7", "#fce7f3", "#ede9fe", "#ffedd5"];

/// How a reference differs from a conflict.
const ARROW: &str = r##"dir=forward, style=dashed, color="#64748b", fontcolor="#475569""##;

const PREAMBLE: &str = r##"graph conflicts {
  graph [fontname="Helvetica", fontsize=11, fontcolor="#475569", pad=0.2, nodesep=0.4, ranksep=0.6, rankdir=LR];
  node [fontname="Helvetica", fontsize=11, shape=box, style="rounded,filled", color="#64748b", fillcolor="#ffffff", margin="0.15,0.1"];
  edge [fontname="Helvetica", fontsize=10, color="#dc2626", fontcolor="#b91c1c", penwidth=1.4];
"##;

/// Text inside a quoted DOT string, in which Graphviz also reads escapes and entities.
fn escape(text: &str) -> String {
    let part = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        '&' => "&amp;".into(),
        _ if c.is_ascii_control() => " ".into(),
        _ => c.into(),
    };
    text.chars().map(part).collect()
}

fn label(relation: &str, columns: &[Column], row: Row) -> String {
    let mut label = format!("{}\\n", escape(relation));
    for (column, value) in columns.iter().zip(row).take(MAX_COLUMNS) {
        let full = value.print(column.ty).unwrap_or_else(|| "NULL".into());
        let shown = text::clip(&full, MAX_VALUE);
        label += &format!(
            "{}: {}{}\\l",
            escape(&column.name),
            escape(&shown),
            if shown == full { "" } else { "..." }
        );
    }
    if columns.len() > MAX_COLUMNS {
        label += &format!("and {} more columns\\l", columns.len() - MAX_COLUMNS);
    }
    label
}

#[derive(Default)]
struct Drawing {
    text: String,
    /// The rows that are in a cluster, with their fills. Graphviz allows a node only one cluster.
    placed: HashMap<RowId, &'static str>,
    parts: usize,
}

impl Drawing {
    fn line(&mut self, line: &str) {
        self.text.extend(["  ", line, "\n"]);
    }

    /// A small node that joins the rows of an edge, or of a group that cannot be a cluster.
    fn junction(&mut self, name: &str, rows: &[RowId]) {
        self.parts += 1;
        let node = format!("j{}", self.parts);
        self.line(&format!(r##"{node} [shape=point, width=0.12, color="#dc2626", fillcolor="#dc2626", fontcolor="#b91c1c", fontsize=10, xlabel="{name}"];"##));
        rows.iter().for_each(|row| self.line(&format!("r{} -- {node};", row.0)));
    }

    fn group(&mut self, name: &str, members: &[(RowId, u32)]) {
        let rows: Vec<RowId> = members.iter().map(|&(row, _)| row).collect();
        if rows.iter().any(|row| self.placed.contains_key(row)) {
            return self.edge(name, &rows);
        }
        self.parts += 1;
        self.line(&format!(r##"subgraph cluster_{} {{ label="{name}"; style="rounded,filled"; color="#cbd5e1"; fillcolor="#f8fafc"; margin=14;"##, self.parts));
        let mut fills = HashMap::new();
        for (index, &(row, class)) in members.iter().enumerate() {
            let next = FILLS[fills.len() % FILLS.len()];
            self.placed.insert(row, *fills.entry(class).or_insert(next));
            self.line(&format!("  r{};", row.0));
            for (other, _) in
                members[..index].iter().filter(|&&(_, other)| other != class && members.len() <= MAX_JOINED)
            {
                self.line(&format!("  r{} -- r{};", other.0, row.0));
            }
        }
        self.line("}");
    }

    fn edge(&mut self, name: &str, rows: &[RowId]) {
        match rows {
            [first, second] => self.line(&format!(r#"r{} -- r{} [label="{name}"];"#, first.0, second.0)),
            _ => self.junction(name, rows),
        }
    }
}

impl Survey {
    /// The graph, with at most `max_rows` rows.
    pub fn graph(&self, max_rows: usize) -> String {
        let references = self.references();
        let parents: HashSet<RowId> =
            references.iter().flat_map(|(_, parents)| parents.iter().copied()).collect();
        let conflicts = self
            .conflicts_where(|rows| self.is_in_focus(rows) || rows.iter().any(|row| parents.contains(row)));
        let children = references.iter().map(|(reference, _)| &reference.child);
        let total =
            conflicts.iter().flat_map(|conflict| conflict.rows).chain(children).collect::<HashSet<_>>().len();
        let (mut shown, mut drawing) = (HashSet::new(), Drawing::default());
        for conflict in &conflicts {
            watch::check();
            let members = self.admit(conflict, &mut shown, max_rows);
            let name = escape(&self.bound(conflict).constraint.name);
            match conflict.classes {
                Some(_)
                    if members.iter().any(|&(_, class)| class != members[0].1)
                        || members.len() > MAX_JOINED =>
                {
                    drawing.group(&name, &members)
                }
                None if !members.is_empty() => drawing.edge(&name, conflict.rows),
                _ => {}
            }
        }
        self.draw_references(&references, &mut drawing, &mut shown, max_rows);
        let mut nodes = Vec::new();
        self.detector.visit_rows(
            |row| shown.contains(&row),
            |read, columns| (read.relation.name.clone(), columns.to_vec()),
            |(relation, columns), id, row| {
                let fill =
                    drawing.placed.get(&id).map_or(String::new(), |fill| format!(r#", fillcolor="{fill}""#));
                nodes.push((
                    self.detector.place_of(id),
                    format!("  r{} [label=\"{}\"{fill}];\n", id.0, label(relation, columns, row)),
                ));
            },
        );
        nodes.sort_unstable();
        if shown.len() < total {
            drawing.line(&format!(
                r#"label="Cut at max_rows: showing {} of {total} rows in conflict"; labelloc=b;"#,
                shown.len()
            ));
        } else if total == 0 {
            drawing.line(r#"label="No conflicts";"#);
        }
        format!(
            "{PREAMBLE}{}{}}}\n",
            nodes.into_iter().map(|(_, node)| node).collect::<String>(),
            drawing.text
        )
    }

    /// The references that lead on from the rows in focus, each with its parents, by where its child is stored.
    fn references(&self) -> Vec<(&RowReference, &[RowId])> {
        let Some(&conflicts) = self.detector.conflicts().first() else { return Vec::new() };
        let mut of_child: HashMap<RowId, Vec<&RowReference>> = HashMap::new();
        conflicts
            .references()
            .iter()
            .for_each(|reference| of_child.entry(reference.child).or_default().push(reference));
        let mut pending: Vec<RowId> =
            of_child.keys().copied().filter(|&row| self.is_in_focus(&[row])).collect();
        let (mut found, mut followed) = (Vec::new(), HashSet::new());
        while let Some(row) = pending.pop() {
            watch::check();
            for reference in of_child.remove(&row).unwrap_or_default() {
                let parents = conflicts.parents(reference.parents);
                found.push((reference, parents));
                if followed.insert(reference.parents) {
                    pending.extend(parents);
                }
            }
        }
        found.sort_by_key(|(reference, _)| (self.detector.place_of(reference.child), reference.constraint.0));
        found
    }

    /// An arrow to each shown row from each of its children, as many of those as fit.
    fn draw_references(
        &self,
        references: &[(&RowReference, &[RowId])],
        drawing: &mut Drawing,
        shown: &mut HashSet<RowId>,
        max_rows: usize,
    ) {
        let mut to_parents: HashMap<ParentsId, Vec<&RowReference>> = HashMap::new();
        let mut sets_of: HashMap<RowId, Vec<ParentsId>> = HashMap::new();
        for &(reference, parents) in references {
            watch::check();
            let known = to_parents.entry(reference.parents).or_default();
            if known.is_empty() {
                parents.iter().for_each(|&parent| sets_of.entry(parent).or_default().push(reference.parents));
            }
            known.push(reference);
        }
        let mut pending = Vec::from_iter(shown.iter().copied());
        pending.sort_unstable_by_key(|&row| std::cmp::Reverse(self.detector.place_of(row)));
        while let Some(parent) = pending.pop() {
            for reference in sets_of.get(&parent).into_iter().flatten().flat_map(|set| &to_parents[set]) {
                watch::check();
                let child = reference.child;
                pending.extend((shown.len() < max_rows && shown.insert(child)).then_some(child));
                if shown.contains(&child) {
                    let name = escape(
                        &self.detector.scope.constraints[reference.constraint.0 as usize].constraint.name,
                    );
                    drawing.line(&format!(r#"r{} -- r{} [label="{name}", {ARROW}];"#, child.0, parent.0));
                }
            }
        }
    }

    /// Shows as much of a conflict as fits: an edge whole or not at all, and of a group any rows.
    /// Returns the shown rows with their classes.
    fn admit(&self, conflict: &Conflict, shown: &mut HashSet<RowId>, max_rows: usize) -> Vec<(RowId, u32)> {
        let class = |index: usize| conflict.classes.map_or(0, |classes| classes[index]);
        let mut members: Vec<(RowId, u32)> =
            conflict.rows.iter().enumerate().map(|(index, &row)| (row, class(index))).collect();
        members.sort_unstable_by_key(|&(row, _)| self.detector.place_of(row));
        let new = conflict.rows.iter().filter(|&row| !shown.contains(row)).count();
        let may_cut = conflict.classes.is_some() && (shown.is_empty() || new > max_rows);
        if shown.len() + new > max_rows && !may_cut {
            return Vec::new();
        }
        members.retain(|&(row, _)| shown.contains(&row) || (shown.len() < max_rows && shown.insert(row)));
        members
    }
}
