//! Lowering `FROM`.

use super::{Lowering, Wanted, whole_row};
use crate::pg::base::watch;
use crate::pg::schema::relation;
use crate::pg::tree::node::{EntryKind, FromItem, FromKind, JoinKind};
use crate::pg::tree::template;
use crate::pg::{Oid, Relation, Type};
use crate::query::algebra::{ColId, Cond, Expr, Rel, Select, Table};

impl<'a> Lowering<'a> {
    pub(super) fn from(&mut self, item: FromItem<'a>) -> Rel {
        watch::check_depth();
        let cond = |lowering: &mut Self, node: Option<_>| {
            node.map_or(Cond::And(Vec::new()), |node| lowering.cond(node, true))
        };
        match item.kind() {
            FromKind::Entry(number) => self.entry(number),
            FromKind::List(items, node) => {
                let cond = cond(self, node);
                let mut inputs: Vec<Rel> = items.into_iter().rev().map(|item| self.from(item)).collect();
                inputs.reverse();
                if inputs.len() == 1 { inputs.swap_remove(0) } else { Rel::Product(inputs) }.filter(cond)
            }
            FromKind::Join(kind, left, right, node) => {
                let cond = cond(self, node);
                let right = self.from(right);
                let left = self.from(left);
                match kind {
                    JoinKind::Inner => Rel::Product(vec![left, right]).filter(cond),
                    JoinKind::Left => Rel::LeftJoin(Box::new([left, right]), cond),
                    JoinKind::Right => Rel::LeftJoin(Box::new([right, left]), cond),
                    JoinKind::Full => Rel::FullJoin(Box::new([left, right]), cond),
                }
            }
        }
    }

    pub(super) fn subquery_entry(&mut self, number: usize) -> Select {
        match self.levels[self.levels.len() - 1].query.entry(number).kind() {
            EntryKind::Subquery(query) => self.select(query),
            _ => unreachable!("an operand of a set operation is a subquery"),
        }
    }

    fn entry(&mut self, number: usize) -> Rel {
        let at = self.levels.len() - 1;
        let entry = self.levels[at].query.entry(number);
        let used = self.levels[at].used.range((number, i16::MIN)..=(number, i16::MAX));
        let used: Vec<(i16, ColId)> = used.map(|(&(_, attribute), &column)| (attribute, column)).collect();
        let Select { rel, columns } = match entry.kind() {
            EntryKind::Relation { oid, only, sample } => {
                if sample.is_some() {
                    self.refuse("TABLESAMPLE");
                }
                return self.table((oid, only, self.levels[at].query.reader(entry)), &used);
            }
            EntryKind::Subquery(query) => {
                let Select { rel, columns } =
                    match &used.iter().map(|&(attribute, _)| attribute).collect::<Vec<_>>()[..] {
                        [0, ..] => self.select(query),
                        attributes => self.select_for(query, Wanted::Some(attributes)),
                    };
                if !entry.is_barrier() {
                    Select { rel, columns }
                } else {
                    let shown = rel.visible().into_iter().filter(|column| columns.contains(column)).collect();
                    Select { rel: Rel::Barrier(Box::new(rel), shown), columns }
                }
            }
            kind => {
                // Every other WITH query has been inlined.
                if matches!(kind, EntryKind::With) {
                    self.refuse("recursive WITH");
                }
                let pending = self.marks.len();
                let (pieces, types) =
                    template::computed(entry, &mut |node, depth| self.gap(node, depth, at, &[]));
                let sql = Self::finish(pieces);
                let columns: Vec<ColId> = types.into_iter().map(|ty| self.new_column(ty)).collect();
                let marks = self.marks.split_off(pending);
                let rel = Rel::Opaque(sql, columns.clone());
                Select {
                    rel: if marks.is_empty() {
                        rel
                    } else {
                        Rel::Product(vec![Rel::UNIT.marked(marks), rel])
                    },
                    columns,
                }
            }
        };
        // A function's row type may have dropped columns, which keep their numbers but have no names.
        let names = entry.column_names();
        let mut remaining = columns.iter().copied();
        let by_attribute: Vec<_> =
            names.iter().map(|name| if name.is_empty() { None } else { remaining.next() }).collect();
        let define = |&(attribute, column): &(i16, ColId)| {
            let expr = match attribute {
                0 => {
                    let fields = by_attribute
                        .iter()
                        .zip(&names)
                        .filter_map(|(id, name)| Some((Expr::column((*id)?), name.as_str())));
                    whole_row(self.types[column.0 as usize], fields.collect())
                }
                _ => {
                    Expr::column(by_attribute[attribute as usize - 1].expect("a used column is not dropped"))
                }
            };
            (column, expr)
        };
        rel.project(used.iter().map(define).collect())
    }

    fn table(&mut self, (oid, only, reader): (Oid, bool, Option<Oid>), used: &[(i16, ColId)]) -> Rel {
        let relation = Relation::open(oid);
        let named = used.iter().filter(|&&(attribute, _)| attribute != 0);
        let mut columns: Vec<_> =
            named.map(|&(attribute, id)| (id, relation::attribute_name(oid, attribute))).collect();
        let whole = used.iter().find(|&&(attribute, _)| attribute == 0).map(|&(_, whole)| {
            let mut field = |name: &String, ty: Type| {
                let known = columns.iter().find(|(_, other)| other == name).map(|&(id, _)| id);
                Expr::column(known.unwrap_or_else(|| {
                    columns.push((self.new_column(ty), name.clone()));
                    columns[columns.len() - 1].0
                }))
            };
            let fields = relation
                .columns()
                .map(|column| (field(&column.name, column.ty), column.name.as_str()))
                .collect();
            (whole, whole_row(relation.row_type, fields))
        });
        Rel::Table(Table { oid, only, reader, tracked: (self.tracked)(oid, only), columns })
            .project(whole.into_iter().collect())
    }
}
