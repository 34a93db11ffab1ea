//! What the planner makes.

use std::fmt;
use std::sync::{Arc, OnceLock};

use hopbound_graph::{
    Error, Fingerprint, Graph, LabelId, Part, Replicas, Result, Schema, ServerId, Sharding,
    SourceSpec, codec,
};
use hopbound_workload::Workload;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::problem::Problem;
use crate::{Limits, Options};

/// Tells one plan from another: the checksum of its contents.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PlanId(pub u64);

impl fmt::Display for PlanId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// How much a plan stores. Bytes are those of [`hopbound_graph::Graph::part_bytes`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sizes {
    /// The graph's vertices.
    pub vertices: u64,
    /// The graph's edges.
    pub edges: u64,
    /// The bytes of each server's originals.
    pub originals: Vec<u64>,
    /// The bytes of each server's replicas.
    pub replicas: Vec<u64>,
    /// A plan's file has these in its sharding.
    #[serde(skip)]
    vacant: Vec<ServerId>,
}

impl Sizes {
    pub(crate) fn new(problem: &Problem<'_>, replicas: Vec<u64>) -> Self {
        Self {
            vertices: problem.graph.vertex_count(),
            edges: problem.graph.edge_count(),
            originals: problem.originals().to_vec(),
            replicas,
            vacant: vacant(problem.sharding),
        }
    }

    /// Whether a server has this number. The figures of a vacant one are 0.
    pub fn has(&self, server: ServerId) -> bool {
        usize::from(server) < self.originals.len() && self.vacant.binary_search(&server).is_err()
    }

    /// The bytes of all originals.
    pub fn original_bytes(&self) -> u64 {
        self.originals.iter().sum()
    }

    /// The bytes of all replicas.
    pub fn replica_bytes(&self) -> u64 {
        self.replicas.iter().sum()
    }

    /// Replica bytes divided by original bytes.
    pub fn overhead(&self) -> f64 {
        self.replica_bytes() as f64 / self.original_bytes().max(1) as f64
    }

    /// The bytes of each server, originals and replicas together.
    pub fn totals(&self) -> impl Iterator<Item = u64> + Clone + '_ {
        self.originals.iter().zip(&self.replicas).map(|(originals, replicas)| originals + replicas)
    }

    /// The fullest server's bytes less the emptiest's, divided by the mean.
    pub fn imbalance(&self) -> f64 {
        crate::limits::imbalance((0..).zip(self.totals()).filter(|load| self.has(load.0)))
    }
}

/// A sharding, a workload, and the replicas with which the workload keeps its bounds on one graph.
///
/// Store it by [`Plan::to_bytes`]. Its serde form has no version, and is not checked when it is read.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Plan {
    spec: SourceSpec,
    fingerprint: Fingerprint,
    schema: Schema,
    workload: Workload,
    sharding: Arc<Sharding>,
    capacity: Vec<u64>,
    sizes: Sizes,
    replicas: Vec<Replicas>,
    #[serde(skip)]
    id: OnceLock<PlanId>,
}

impl Plan {
    pub(crate) fn new(problem: &Problem<'_>, replicas: Vec<Replicas>, sizes: Sizes) -> Self {
        Self {
            capacity: problem.room.capacity.clone(),
            spec: problem.graph.spec().clone(),
            fingerprint: problem.graph.fingerprint(),
            schema: problem.graph.schema().clone(),
            workload: problem.workload.clone(),
            sharding: Arc::new(problem.sharding.clone()),
            sizes,
            replicas,
            id: OnceLock::new(),
        }
    }

    /// The plan that has these `replicas`, by server, less those that are not of `graph`. Nothing
    /// is proved of it; [`crate::verify`] does that.
    #[doc(hidden)]
    pub fn of_replicas(
        graph: &Graph,
        workload: &Workload,
        sharding: &Sharding,
        limits: &Limits,
        replicas: &[Replicas],
    ) -> Result<Self> {
        let options = Options { limits: limits.clone(), ..Options::default() };
        let problem = Problem::new(graph, workload, sharding, &options)?;
        let present = |held: &Replicas| {
            let (mut sets, mut total) = (Vec::new(), 0);
            for (label, part, ids) in
                held.iter().filter(|set| has_part(graph.schema(), set.0, set.1))
            {
                let (table, bytes) = (graph.ids(label), graph.part_bytes(label, part));
                let ids = ids
                    .iter()
                    .filter(|id| table.number(id).inspect(|&at| total += bytes(at)).is_some());
                sets.push((label, part, ids.collect()));
            }
            (Replicas::from_iter(sets), total)
        };
        let (replicas, bytes) = replicas.iter().map(present).unzip();
        let plan = Self::new(&problem, replicas, Sizes::new(&problem, bytes));
        plan.check().map(|()| plan)
    }

    /// The same replicas for a workload whose bounds they are proved to keep.
    pub(crate) fn with_workload(self, workload: Workload) -> Self {
        Self { workload, id: OnceLock::new(), ..self }
    }

    /// Checks a decoded plan, and adds what its file leaves out.
    pub(crate) fn decoded(mut self, id: PlanId) -> Result<Self> {
        self.check()?;
        (self.sizes.vacant, self.id) = (vacant(&self.sharding), id.into());
        Ok(self)
    }

    /// What tells this plan from any other.
    pub fn id(&self) -> PlanId {
        *self.id.get_or_init(|| PlanId(xxh3_64(&codec::encode(self))))
    }

    /// How the graph was read.
    pub fn spec(&self) -> &SourceSpec {
        &self.spec
    }

    /// The graph's fingerprint.
    pub fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }

    /// The graph's labels and edge types.
    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    /// The queries and their bounds.
    pub fn workload(&self) -> &Workload {
        &self.workload
    }

    /// The homes.
    pub fn sharding(&self) -> &Arc<Sharding> {
        &self.sharding
    }

    /// The most bytes on each server, which repairs on a live cluster keep to. Empty for no limit.
    pub fn capacity(&self) -> &[u64] {
        &self.capacity
    }

    /// How much is stored.
    pub fn sizes(&self) -> &Sizes {
        &self.sizes
    }

    /// The replicas of each server.
    pub fn replicas(&self) -> &[Replicas] {
        &self.replicas
    }

    /// Checks what the types cannot, so that no later use of a decoded plan can go out of range.
    fn check(&self) -> Result<()> {
        let servers = usize::from(self.sharding.servers());
        let lengths = [self.replicas.len(), self.sizes.originals.len(), self.sizes.replicas.len()];
        let bytes = self
            .sizes
            .originals
            .iter()
            .chain(&self.sizes.replicas)
            .try_fold(0u64, |sum, &bytes| sum.checked_add(bytes));
        let mut sets = self.replicas.iter().flat_map(Replicas::iter);
        if lengths != [servers; 3]
            || bytes.is_none()
            || !sets.all(|(label, part, _)| has_part(&self.schema, label, part))
            || ![0, servers].contains(&self.capacity.len())
        {
            return Err(Error::malformed("plan"));
        }
        self.workload.compile(&self.schema).map(drop)
    }
}

fn vacant(sharding: &Sharding) -> Vec<ServerId> {
    (0..sharding.servers()).filter(|&server| !sharding.has(server)).collect()
}

fn has_part(schema: &Schema, label: LabelId, part: Part) -> bool {
    label.index() < schema.labels().len() && schema.parts(label).contains(&part)
}
