//! What an operator sees of an engine: metrics, and events for a log.
//!
//! A thread that runs queries only counts, in a shard of its own, and never logs. The shards are
//! added up when somebody asks, and a [`Watcher`] turns what has changed into events. So neither a
//! flood of failures nor a log that nobody reads can slow a query.

mod certificates;
mod exposition;
mod meters;
mod metrics;
mod watcher;

use std::time::Duration;

use hopbound_graph::ServerId;

use crate::Engine;
pub(crate) use meters::{Attempt, Meters, Underway};
pub use watcher::Watcher;

impl Engine {
    /// For each peer, the most by which the replicas of its vertices can be behind, or `None` until
    /// it has been heard from.
    fn lags(&self) -> Vec<(ServerId, Option<Duration>)> {
        let (view, freshness) = (self.store().view(), self.store().freshness());
        let sharding = &view.layout().sharding;
        // A spare has no replicas, and nobody tells it anything.
        let peers =
            sharding.members().filter(|&peer| peer != self.server() && sharding.has(self.server()));
        peers.map(|peer| (peer, freshness.staleness(peer))).collect()
    }
}
