//! `cqa.on_uncertain`: telling the client that mode `certain` has left rows out.

use crate::pg::base::settings::{self, OnUncertain};
use crate::pg::{Code, Error, mode};

/// Raises the notice or the error for a result that lacks a row, a copy or a group of some repair.
pub fn report() {
    let message = |code, message| {
        Error::new(code, message).hint(
            "cqa_classify() lists them, cqa_ranges() bounds an aggregate, and cqa_blame() names the conflicts. \
             Mode repaired reads one whole repair instead.",
        )
    };
    match settings::on_uncertain() {
        OnUncertain::Notice if mode::is_first_notice() => {
            message(Code::ERRCODE_SUCCESSFUL_COMPLETION, "rows that only some repairs return were left out")
                .notice()
        }
        OnUncertain::Error => {
            message(Code::ERRCODE_CARDINALITY_VIOLATION, "the query has rows that only some repairs return")
                .detail("cqa.on_uncertain is error.")
                .raise()
        }
        OnUncertain::Notice | OnUncertain::Omit => {}
    }
}
