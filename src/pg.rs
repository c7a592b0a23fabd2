//! The wrappers, and the former paths of what has moved.

pub use cqa_pg::*;

pub mod base {
    pub use cqa_pg::base::*;

    pub(crate) use crate::settings;

    pub mod session {
        pub use cqa_pg::base::session::*;
        pub use cqa_pg::schema::other_role::as_role;
    }
}

pub mod datum {
    pub use cqa_pg::datum::*;
    pub use cqa_pg::run::json;
}

pub mod run {
    pub use cqa_pg::datum::store;
    pub use cqa_pg::run::*;
}

pub mod tree {
    pub use cqa_pg::tree::*;

    pub(crate) use crate::catalog::syntax as stored;
}
