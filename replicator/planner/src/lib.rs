//! Plans the replicas under which no query makes more hops than its bound, and proves that.
//!
//! A query starts at its root's home. A server that holds every part that a stage reads runs the
//! stage; otherwise the rest of the branch *hops* to the vertex's home. A further replica can add
//! hops, by luring a query away from a server where its next stages were local. So a plan must be
//! *robust*: it keeps its bounds under any further replicas. [`plan`] returns no other kind.
//!
//! The planner assumes more than happens. It takes every neighbour to be followed, also where a
//! query samples or keeps the top few. It does no I/O beyond [`Plan::read`] and [`Plan::write`].

mod baselines;
mod closure;
mod file;
mod flow;
mod greedy;
mod limits;
mod options;
mod partition;
mod past;
mod placement;
mod plan;
mod problem;
mod proof;
mod propagate;
mod reshard;
mod search;
mod servers;
mod solve;
mod sweep;
mod tolls;
mod tour;
mod traced;
mod tradeoff;
mod verify;
mod warm;
mod witness;

use hopbound_workload::Bound;

pub use limits::{Limits, Misfit};
pub use options::{Algorithm, Options};
pub use partition::{shard_among, shard_by_edges, shard_by_queries, shard_like};
pub use plan::{Plan, PlanId, Sizes};
pub use reshard::{Movement, reshard};
pub use solve::plan;
pub use sweep::{Assessment, PartCost, QueryCost, Rung, Sweep, sweep};
pub use tradeoff::plan_within;
pub use verify::{Verdict, prove, verify};
pub use witness::Access;

/// The result type of this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why there is no plan.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The graph, the workload, the options or a plan file is at fault.
    #[error(transparent)]
    Input(#[from] hopbound_graph::Error),
    /// The best plan that was found is not within the [`Limits`].
    #[error("no plan fits: {misfit}; {}", advice(*tightest, only_for.as_deref()))]
    #[non_exhaustive]
    NoFit {
        /// What is wrong with that plan.
        misfit: Misfit,
        /// The tightest bound with which a plan fits, if there is any.
        tightest: Option<Bound>,
        /// The queries that get that bound, unless all do. The others keep theirs.
        only_for: Option<Vec<String>>,
    },
    /// The queries that have bounds of their own cost more than the budget.
    #[error(
        "the bounds that are given need an overhead of {overhead:.4}, which is over the budget"
    )]
    #[non_exhaustive]
    OverBudget {
        /// What they cost.
        overhead: f64,
    },
    /// A baseline copies by a rule of its own, and that does not keep this query's bound.
    #[error(
        "this baseline does not keep query {0:?} within its bound; loosen that, or use the default algorithm"
    )]
    Unkept(String),
    /// The planner's result failed its proof, which is a fault in Hopbound.
    #[error("the plan for query {0:?} failed its proof; this is a fault in Hopbound")]
    Unproved(String),
}

fn advice(tightest: Option<Bound>, only_for: Option<&[String]>) -> String {
    let Some(bound) = tightest else { return "no bound fits".into() };
    let bound = bound.map_or("none".into(), |bound| bound.to_string());
    let queries = only_for.map(|names| format!(", for {}", names.join(", "))).unwrap_or_default();
    format!("the tightest bound that fits is {bound}{queries}")
}
