//! A plan as it is handed to a running cluster, and what a cluster asks of one.

use std::num::NonZero;

use hopbound_graph::{Replicas, ServerId};
use hopbound_rpc::Error;
use hopbound_store::{Layout, Manifest};
use serde::{Deserialize, Serialize};

use crate::repair::Routes;

/// What the pages of an [`Offer`](hopbound_rpc::live::Offer) encode.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Proposal {
    /// The plan without its replicas.
    pub layout: Layout,
    /// The replicas of each server.
    pub replicas: Vec<Replicas>,
    /// The most bytes a second that each server copies, unless its own limit counts.
    pub rate: Option<NonZero<u64>>,
    /// Take the plan though its graph is not the one that the cluster was loaded with.
    pub any_graph: bool,
    /// The plan's servers that are no members yet, each with the stamp of its
    /// [enlisting](hopbound_rpc::live::Errand::Enlist).
    pub joiners: Vec<(ServerId, u64)>,
}

impl Proposal {
    /// A plan for the graph that was loaded, to be copied at each server's own rate.
    pub fn new(layout: Layout, replicas: Vec<Replicas>) -> Self {
        Self { layout, replicas, rate: None, any_graph: false, joiners: Vec::new() }
    }

    /// Checks that a cluster which was `loaded` so and is `live` so can move to this, and gives
    /// it the properties that have been declared since it was made.
    pub(super) fn fit(&mut self, loaded: &Manifest, live: &Layout) -> Result<(), Error> {
        let fail = |message: &str| Err(Error::Invalid(message.into()));
        let Self { layout, replicas, any_graph, joiners, .. } = self;
        let (servers, homes) = (layout.sharding.servers(), layout.sharding.clone());
        if let Some(difference) = live.schema.difference(&layout.schema) {
            return fail(&format!("the plan is for another graph: {difference}"));
        }
        if layout.fingerprint != loaded.fingerprint && !*any_graph {
            return fail(
                "the plan is for another graph: neither the one that the cluster was loaded with, \
                 nor a dump of this cluster",
            );
        }
        if !homes
            .members()
            .filter(|&own| !live.sharding.has(own))
            .eq(joiners.iter().map(|own| own.0))
        {
            return Err(Error::Refused(
                "the cluster's servers have changed meanwhile; apply again".into(),
            ));
        }
        if !layout.addresses.is_empty() {
            hopbound_rpc::Cluster::from_pairs(layout.addresses.iter().cloned())?;
        }
        layout.schema = live.schema.clone();
        let is_sound = |(holder, held): (_, &Replicas)| {
            held.iter().all(|(label, part, ids)| {
                label.index() < live.schema.labels().len()
                    && live.schema.parts(label).contains(&part)
                    && ids.iter().all(|id| homes.home(label, &id) != holder)
                    && homes.has(holder)
            })
        };
        if replicas.len() != usize::from(servers)
            || ![0, usize::from(servers)].contains(&layout.capacity.len())
            || !(0..).zip(&*replicas).all(is_sound)
        {
            return fail("the plan is damaged: its replicas do not fit its servers");
        }
        Routes::new(0, layout).map(drop).map_err(|cause| Error::Invalid(cause.to_string()))
    }
}
