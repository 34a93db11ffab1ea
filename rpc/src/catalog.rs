//! What a client must know to send a query to the right server.

use std::collections::BTreeMap;
use std::sync::Arc;

use hopbound_graph::{Fingerprint, LabelId, Root, Schema, ServerId, Sharding};
use serde::{Deserialize, Serialize};

use crate::message::{Mode, Origin, Start};
use crate::{Error, Result};

/// The most roots in a batch.
pub const MAX_BATCH: usize = 1 << 20;

/// A cluster's queries and homes. Any server hands it out.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Catalog {
    /// The id of the plan that the cluster was loaded from, which tells it from others for life.
    pub origin: u64,
    /// The fingerprint of the graph that it was loaded with.
    pub fingerprint: Fingerprint,
    /// The id of the plan that it serves.
    pub plan: u64,
    /// That plan's epoch.
    pub epoch: u64,
    /// The labels, the edge types and their properties.
    pub schema: Schema,
    /// The queries, in the workload's order.
    pub queries: Vec<QueryInfo>,
    /// The homes.
    pub sharding: Arc<Sharding>,
    /// The epoch that brought those homes. Of two catalogs, the one with the later has the newer map.
    pub homes_epoch: u64,
    /// Where to dial the servers that the cluster file does not list.
    #[doc(hidden)]
    pub addresses: Vec<(ServerId, String)>,
    /// The most bytes on each server, or empty for no limit.
    pub capacity: Vec<u64>,
    /// The workload, in an encoding that a client need not read.
    #[serde(with = "serde_bytes")]
    #[doc(hidden)]
    pub workload: Vec<u8>,
}

/// A query as a client sees it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct QueryInfo {
    /// Its name.
    pub name: String,
    /// A hash of its name, roots, columns and batching. It names the query under any plan in which
    /// those are the same, so a client need not notice that the plan has changed.
    #[doc(hidden)]
    pub signature: u64,
    /// The labels that its root may have, and their names.
    pub roots: Vec<(LabelId, String)>,
    /// The headings of its columns.
    pub columns: Vec<String>,
    /// The most hops that it makes, if that is promised.
    pub bound: Option<u8>,
    /// What a batch of it gives.
    pub batching: Batching,
}

/// What the rows of a batch are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Batching {
    /// The rows of each root in turn, with a further first column: that root's position in the batch.
    PerRoot,
    /// The rows of all the roots, with no row twice. A sample is so, and is then a mini-batch.
    Union,
}

impl QueryInfo {
    /// One with no bound.
    #[doc(hidden)]
    pub fn new(
        (name, roots, columns, batching): (String, Vec<(LabelId, String)>, Vec<String>, Batching),
        signature: u64,
    ) -> Self {
        Self { name, signature, roots, columns, bound: None, batching }
    }

    /// Says that a root's id alone fits vertices of all these `labels`.
    #[doc(hidden)]
    pub fn ambiguity(&self, id: &hopbound_graph::Id, labels: &[LabelId]) -> Error {
        let fitting = self.roots.iter().filter(|root| labels.contains(&root.0));
        let names: Vec<_> = fitting.map(|(_, name)| format!("{name}:{id}")).collect();
        Error::Invalid(format!(
            "several vertices have the id {id}; name the root as {}",
            names.join(" or ")
        ))
    }
}

impl Catalog {
    /// That of the first epoch, with no queries yet.
    #[doc(hidden)]
    pub fn new(
        origin: u64,
        fingerprint: Fingerprint,
        schema: Schema,
        sharding: Arc<Sharding>,
    ) -> Self {
        let (epoch, homes_epoch, queries, addresses, capacity, workload) = Default::default();
        let plan = origin;
        Self {
            origin,
            fingerprint,
            plan,
            epoch,
            schema,
            queries,
            sharding,
            homes_epoch,
            addresses,
            capacity,
            workload,
        }
    }

    /// The server that takes plans and declares properties.
    #[doc(hidden)]
    pub fn lead(&self) -> ServerId {
        self.sharding.members().next().expect("a sharding has a server")
    }

    /// The request that starts `query` from `roots`, which have one home.
    #[inline]
    #[doc(hidden)]
    pub fn start(&self, query: &QueryInfo, seed: u64, mode: Mode, roots: Vec<Origin>) -> Start {
        let Self { origin, homes_epoch, .. } = *self;
        Start { origin, homes_epoch, is_degraded: false, query: query.signature, seed, mode, roots }
    }

    /// The same for each home that the roots of `starts` have here, which another catalog has routed.
    pub(crate) fn reroute(&self, starts: &[(ServerId, Start)]) -> Option<Vec<(ServerId, Start)>> {
        let Start { query, seed, mode, .. } = starts.first()?.1;
        let (info, mut homes) =
            (self.queries.iter().find(|own| own.signature == query)?, BTreeMap::new());
        for Origin { position, label, id } in starts.iter().flat_map(|start| &start.1.roots) {
            let label = label.map(|label| self.schema.label(label).name.clone());
            let (home, origin) =
                self.locate(info, &Root { label, id: id.clone() }, *position).ok()?;
            homes.entry(home).or_insert_with(Vec::new).push(origin);
        }
        homes.values_mut().for_each(|roots| roots.sort_by_key(|root| root.position));
        Some(
            homes
                .into_iter()
                .map(|(home, roots)| (home, self.start(info, seed, mode, roots)))
                .collect(),
        )
    }

    /// The query called `name`.
    pub fn query(&self, name: &str) -> Result<&QueryInfo> {
        self.queries.iter().find(|query| query.name == name).ok_or_else(|| {
            let names: Vec<_> = self.queries.iter().map(|query| &*query.name).collect();
            Error::Invalid(format!("there is no query {name:?}; the plan has {}", names.join(", ")))
        })
    }

    /// `root` as the cluster takes it: what stands before a colon is part of the id, unless it is
    /// the label of some query's root.
    #[doc(hidden)]
    pub fn settle(&self, root: &Root) -> Root {
        root.settle(|name| self.is_root_label(name))
    }

    fn is_root_label(&self, name: &str) -> bool {
        self.queries.iter().flat_map(|query| &query.roots).any(|label| label.1 == name)
    }

    /// The home of `root`, and the request that starts the query there.
    #[doc(hidden)]
    pub fn route(&self, name: &str, root: &Root, seed: u64) -> Result<(ServerId, Start)> {
        let info = self.query(name)?;
        let (home, root) = self.locate(info, root, 0)?;
        Ok((home, self.start(info, seed, Mode::One, vec![root])))
    }

    /// The same for each home that `roots` have.
    #[doc(hidden)]
    pub fn route_batch(
        &self,
        name: &str,
        roots: &[Root],
        seed: u64,
    ) -> Result<Vec<(ServerId, Start)>> {
        let info = self.query(name)?;
        if roots.len() > MAX_BATCH {
            let size = roots.len();
            return Err(Error::Invalid(format!(
                "a batch has at most {MAX_BATCH} roots, not {size}"
            )));
        }
        let mut homes = vec![Vec::new(); self.sharding.servers().into()];
        for (position, root) in (0..).zip(roots) {
            let (home, origin) = self.locate(info, root, position)?;
            homes[usize::from(home)].push(origin);
        }
        let start = |roots| self.start(info, seed, Mode::Batch, roots);
        let homes = (0..).zip(homes).filter(|(_, roots)| !roots.is_empty());
        Ok(homes.map(|(home, roots)| (home, start(roots))).collect())
    }

    fn locate(&self, query: &QueryInfo, root: &Root, position: u32) -> Result<(ServerId, Origin)> {
        let label = match &root.label {
            Some(wanted) => match query.roots.iter().find(|root| root.1 == *wanted) {
                Some(&(label, _)) => Some(label),
                None if !self.is_root_label(wanted) => {
                    return self.locate(query, &self.settle(root), position);
                }
                None => {
                    let names: Vec<_> = query.roots.iter().map(|root| &*root.1).collect();
                    return Err(Error::Invalid(format!(
                        "the root of {} is a {}, not a {wanted:?}",
                        query.name,
                        names.join(" or a ")
                    )));
                }
            },
            None => {
                let labels = query.roots.iter().map(|root| root.0);
                let listed = labels.filter(|&label| self.sharding.lists(label, &root.id));
                let mut rest = listed.clone();
                match (rest.next(), rest.next()) {
                    (label, None) => label,
                    _ => return Err(query.ambiguity(&root.id, &Vec::from_iter(listed))),
                }
            }
        };
        // An id that no table lists has the same home under every label that the query admits.
        let any = label.or(query.roots.first().map(|root| root.0)).unwrap_or(LabelId(0));
        Ok((self.sharding.home(any, &root.id), Origin { position, label, id: root.id.clone() }))
    }
}
