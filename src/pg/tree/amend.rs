//! Additions to analysed trees: values for their parameters, and columns that tell groups apart.

use pgrx::pg_sys::{self, NodeTag};

use super::{self as tree, Tree, tag};
use crate::pg::base::list;
use crate::pg::datum::tag::Tag;
use crate::pg::{Row, Type};

impl Tree {
    /// Puts constants in the place of the parameters.
    pub fn bind(&mut self, arguments: Row) {
        assert_eq!(self.parameters.len(), arguments.len());

        // SAFETY: the new nodes, and the plain copies of the values, go into the tree's own memory.
        self.query = self.context.run(|| unsafe {
            let mut constant = |node: *mut pg_sys::Node, _| {
                let parameter = (tag(node) == Some(NodeTag::T_Param)).then(|| &*node.cast::<pg_sys::Param>());
                let parameter =
                    parameter.filter(|found| found.paramkind == pg_sys::ParamKind::PARAM_EXTERN)?;
                let ty = Type::of(parameter.paramtype);
                let (datum, null) = arguments[parameter.paramid as usize - 1].hand_over(Tag::of(ty));
                let (length, by_value) = (ty.entry(0).typlen.into(), ty.entry(0).typbyval);
                Some(
                    pg_sys::makeConst(ty.oid, -1, parameter.paramcollid, length, datum, null, by_value)
                        .cast(),
                )
            };
            tree::rewrite(self.query.cast(), 0, &mut constant).cast()
        });
        self.parameters.clear();
    }

    /// Adds a last, hidden column that says which grouping set a row is of: `GROUPING` of all that
    /// `GROUP BY` names, which must be between 1 and 31 expressions.
    pub fn add_grouping_set_column(&mut self) {
        // SAFETY: the new nodes go into the tree's own memory. The planner goes by `refs` alone.
        self.context.run(|| unsafe {
            let query = &mut *self.query;
            let marker = tree::make::<pg_sys::GroupingFunc>(NodeTag::T_GroupingFunc);
            for group in list::pointers::<pg_sys::SortGroupClause>(query.groupClause) {
                (*marker).refs = pg_sys::lappend_int((*marker).refs, (*group).tleSortGroupRef as i32);
            }
            (*marker).location = -1;
            let number = list::cells(query.targetList).len() as i16 + 1;
            let target = pg_sys::makeTargetEntry(marker.cast(), number, std::ptr::null_mut(), true);
            (query.targetList, query.hasAggs) = (pg_sys::lappend(query.targetList, target.cast()), true);
        });
    }
}
