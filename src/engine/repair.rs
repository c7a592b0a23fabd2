//! `cqa_repair`: one relation's rows in one repair.

use std::ops::ControlFlow;

use super::prepared::Prepared;
use crate::exec::filter::RepairFilter;
use crate::exec::{Job, Wanted};
use crate::pg::base::bytes::Blobs;
use crate::pg::base::watch;
use crate::pg::datum::rows::Codec;
use crate::pg::run::store::Stores;
use crate::pg::{Relation, Row, Sql};
use crate::query::lower::Form;
use crate::repair::RowId;
use crate::scope::Purpose;
use crate::strategy::filtered::{Filtered, Variant};

/// Hands over the relation's rows in the repair that is built greedily: by rank, and among equal
/// ranks by the rows' own bytes. So it depends neither on where the rows are stored, nor on which
/// relation is asked for.
pub fn one_repair(relation: &Relation, mut emit: impl FnMut(Row)) {
    let sql = Sql::new(format!("SELECT * FROM {}", relation.sql));
    let prepared = Prepared::for_purpose(&sql.text, sql.analyse(Stores::NONE), Purpose::Rows);
    let mut job = Job::new(&prepared.analysis, &[], Form::Rows, Wanted::Certain);
    job.context().borrow_mut().detector.scan_all();
    job.decide(|context| {
        let open: Vec<bool> = (0..context.detector.rows() as u32)
            .map(|row| context.decider().0.settled(RowId(row)).is_none())
            .collect();
        let (mut contents, mut order) = (Blobs::default(), Vec::new());
        context.detector.visit_rows(
            |row| open[row.index()],
            |read, columns| {
                (
                    read.relation.sql.clone(),
                    Codec::new(&columns.iter().map(|column| column.ty).collect::<Vec<_>>()),
                )
            },
            |(name, codec), id, row| {
                let position = contents.push_with(|out| {
                    out.extend(name.bytes().chain([0]));
                    codec.write(row, out);
                });
                order.push((position, id));
            },
        );
        order.sort_unstable_by(|a, b| {
            watch::check();
            contents.get(a.0).cmp(contents.get(b.0))
        });
        context.filter = RepairFilter::Fixed(
            context.decider().0.repair(&order.into_iter().map(|(_, id)| id).collect::<Vec<_>>()),
        );
    });
    Filtered::new(&mut job, Variant::Whole).run(&job, |row| {
        emit(row);
        ControlFlow::Continue(())
    });
}
