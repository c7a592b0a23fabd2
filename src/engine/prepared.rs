//! What every command on a query starts from: its analysis, from this connection's cache if it is there.

use std::rc::Rc;
use std::time::Instant;

use crate::exec::Analysis;
use crate::exec::nested::FunctionWatch;
use crate::pg::base::cache::Cache;
use crate::pg::base::session;
use crate::pg::base::watch::Budget;
use crate::pg::datum::store::Stores;
use crate::pg::run::trust::TrustGuard;
use crate::pg::{Column, Oid, OwnedValue, Tree, Type};
use crate::query::{keys_of, literals};
use crate::scope::Purpose;
use crate::settings::{self, Forced, Path};

/// One call's handle on a query. While it lives, the call is held to `cqa.max_memory`.
pub struct Prepared {
    pub(super) analysis: Rc<Analysis>,
    pub(super) budget: Budget,
    pub(super) started: Instant,
    _trust: TrustGuard,
    _watch: Option<FunctionWatch>,
}

impl Prepared {
    /// Analyses the text of a query, as the caller's own statement would be.
    pub fn parse(text: &str) -> Self {
        Self::new(text, Tree::analyse(text, None, Stores::NONE))
    }

    /// Takes the analysed, but not rewritten, `tree` of `text`. The text is analysed anew for each call,
    /// since its meaning depends on the session and, with a literal like `'now'`, on the moment.
    pub fn new(text: &str, tree: Tree) -> Self {
        let purpose =
            if settings::strategy() == Forced::Auto { Purpose::Answers } else { Purpose::Rewriting };
        Self::for_purpose(text, tree, purpose)
    }

    /// As `new`, where a lookup by a literal key shares its analysis with those by other keys. The key's values
    /// are added to `arguments`.
    pub fn for_any_key(text: &str, mut tree: Tree, arguments: &mut Vec<OwnedValue>) -> Self {
        Self::new(&literals::lift_keys(&mut tree, text, keys_of, arguments), tree)
    }

    pub(super) fn for_purpose(text: &str, tree: Tree, purpose: Purpose) -> Self {
        type Key = (String, Purpose, Oid, bool, String, Vec<Path>);
        thread_local! {
            static ANALYSES: Cache<Key, Rc<Analysis>> = Cache::default();
        }
        let (budget, started) = (settings::budget(), Instant::now());
        tree.check_privileges();
        let key = (
            text.to_owned(),
            purpose,
            session::user(),
            session::row_security(),
            settings::trusted_functions(),
            settings::paths(),
        );
        let revive = |known: &Rc<Analysis>| known.revive(&tree);
        let analysis = ANALYSES
            .with(|cache| cache.fetch(key, revive, || Rc::new(Analysis::new(text, tree.clone(), purpose))));
        let _watch = analysis.needs_watching.then(FunctionWatch::start);
        Self { _trust: analysis.scope.trust.enter(), _watch, analysis, budget, started }
    }

    pub fn columns(&self) -> &[Column] {
        &self.analysis.columns
    }

    pub fn parameters(&self) -> &[Type] {
        &self.analysis.original.parameters
    }
}
