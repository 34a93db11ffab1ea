//! Reads the graph and the plan out of a running cluster.

use hopbound_graph::{
    Cells, Change, Graph, Progress, Replicas, ServerId, Silent, Sink, SourceSpec, Stream, Subject,
    codec,
};
use hopbound_planner::{Limits, Plan};
use hopbound_rpc::live::{Errand, Outcome};
use hopbound_rpc::message::Status;
use hopbound_rpc::{Catalog, Client, Error, Result};
use hopbound_workload::Workload;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

/// What a cluster had beside its graph.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Dump {
    /// Its queries and homes.
    pub catalog: Catalog,
    /// The replicas of each server, repairs included.
    pub replicas: Vec<Replicas>,
    /// Whether nothing changed while it was read. If something did, the graph has some of the
    /// changes, and the replicas can lack repairs for them.
    pub was_quiet: bool,
}

impl Dump {
    /// The cluster's plan, for the `graph` that the dump's changes make.
    pub fn plan(&self, graph: &Graph) -> hopbound_graph::Result<Plan> {
        let workload: Workload = codec::decode::<_, { codec::FILE_LIMIT }>(&self.catalog.workload)?;
        let mut limits = Limits::default();
        limits.capacity.clone_from(&self.catalog.capacity);
        Plan::of_replicas(graph, &workload, &self.catalog.sharding, &limits, &self.replicas)
    }
}

/// Hands `visit` a change that adds each vertex and each edge, in the schema of the client's catalog.
/// It waits for the repairs under way, unless a server has a fault, and does not hold up writes.
pub fn dump<E: From<Error>>(
    client: &mut Client,
    progress: &dyn Progress,
    mut visit: impl FnMut(&Change) -> Result<(), E>,
) -> Result<Dump, E> {
    let before = client.survey()?;
    let catalog = client.catalog().clone();
    if let Some(restored) =
        before.iter().find(|own| own.replication.is_restoring && own.check().is_ok())
    {
        return Err(Error::restoring(restored.server).into());
    }
    let fault = Status::check_all(&before);
    match fault.clone().and_then(|()| client.settle()) {
        Err(Error::Refused(unmet)) => progress.warn(&unmet),
        // A dump is the way to save the graph of a cluster that no longer replicates.
        Err(fault @ Error::Failed { .. }) => {
            progress.warn(&format!("the dump may lack writes and repairs, since {fault}"))
        }
        other => other?,
    }
    progress.begin("dumping the graph", before.iter().map(|own| own.vertices).sum());
    for server in catalog.sharding.members() {
        let mut bookmark = Some(Vec::new());
        while let Some(from) = bookmark {
            let Outcome::Graph { changes, next } = page(client, server, from)? else {
                return Err(Error::unexpected(server).into());
            };
            if changes.iter().any(|change| change.check(&catalog.schema).is_err()) {
                return Err(Error::Refused(
                    "a property has been declared meanwhile; dump again".into(),
                )
                .into());
            }
            changes.iter().try_for_each(&mut visit)?;
            let vertices =
                changes.iter().filter(|change| matches!(change.subject, Subject::Vertex(_)));
            progress.advance(vertices.count() as u64);
            bookmark = next;
        }
    }
    let of_server = |server| match catalog.sharding.has(server) {
        true => replicas(client, server),
        false => Ok(Replicas::default()),
    };
    let replicas = (0..catalog.sharding.servers()).map(of_server).collect::<Result<_>>()?;
    let after = client.survey()?;
    if fault.is_ok() && before.iter().chain(&after).any(|own| own.plan != catalog.plan) {
        return Err(Error::Refused(
            "the cluster has switched to another plan meanwhile; dump again".into(),
        )
        .into());
    }
    let was_quiet = before.iter().zip(&after).all(|(then, now)| then.writes == now.writes);
    Ok(Dump { catalog, replicas, was_quiet })
}

/// The page of a server's graph at `bookmark`. One vertex, or the edges between two, can have grown
/// beyond what a message carries, and the page then comes in slices.
fn page(client: &mut Client, server: ServerId, bookmark: Vec<u8>) -> Result<Outcome> {
    match client.errand(server, Errand::Graph(bookmark.clone())) {
        Err(Error::TooLarge) => {}
        outcome => return outcome,
    }
    let mut whole = Vec::new();
    loop {
        let errand = Errand::GraphSlice(bookmark.clone(), whole.len() as u64);
        let Outcome::Slice { bytes, is_last, checksum } = client.errand(server, errand)? else {
            return Err(Error::unexpected(server));
        };
        whole.extend(bytes);
        if is_last && xxh3_64(&whole) != checksum {
            let reason = "a very large vertex was written to while it was read; dump again";
            return Err(Error::Refused(reason.into()));
        } else if is_last {
            let page = codec::decode::<_, { codec::FILE_LIMIT }>(&whole);
            return page.map_err(|cause| Error::failed(server, cause));
        }
    }
}

/// The graph of a running cluster, to plan from. [`apply`](crate::apply) takes such a plan, and
/// repairs it for what has been written since.
pub fn read_graph(client: &mut Client, progress: &dyn Progress) -> Result<Graph> {
    client.reconnect()?;
    let Catalog { origin, schema, .. } = client.catalog().clone();
    // The stream's errors are those of a graph, so one of the cluster's is kept beside it.
    let shared = Mutex::new((client, None));
    let source = Stream::new(schema, |sink| {
        let (client, failure) = &mut *shared.lock();
        let dumped = dump(client, progress, |change| {
            feed(change, sink).map_err(|cause| Error::Invalid(cause.to_string()))
        });
        dumped
            .map(drop)
            .map_err(|error| hopbound_graph::Error::Invalid(failure.insert(error).to_string()))
    });
    let spec = SourceSpec([(SourceSpec::DUMP_OF.into(), format!("{origin:016x}"))].into());
    Graph::read(&source.with_spec(spec), &Silent).map_err(|cause| {
        shared.lock().1.take().unwrap_or_else(|| Error::Invalid(cause.to_string()))
    })
}

/// Hands `sink` what a change of a dump adds.
fn feed(change: &Change, sink: &mut dyn Sink) -> hopbound_graph::Result<()> {
    let cells = change.made()?;
    let properties = Cells::new(&cells).values()?;
    match &change.subject {
        Subject::Vertex(vertex) => sink.vertex(vertex, &properties),
        Subject::Edge(edge_type, from, to) => sink.edge(*edge_type, from, to, &properties),
    }
}

fn replicas(client: &mut Client, server: ServerId) -> Result<Replicas> {
    let (mut replicas, mut last) = (Replicas::default(), None);
    loop {
        let Outcome::Replicas(mut keys) = client.errand(server, Errand::Replicas(last))? else {
            return Err(Error::unexpected(server));
        };
        keys.iter().for_each(|key| replicas.insert(key.label, key.part, &key.id));
        last = keys.pop();
        if last.is_none() {
            return Ok(replicas);
        }
    }
}
