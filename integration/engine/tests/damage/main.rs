//! Real files that are damaged. Each outcome is right answers or a clear error, and never a wrong
//! answer, a silent loss or a destroyed file.

mod files;
mod tables;

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::num::NonZero;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use hopbound::graph::{
    Action, Change, Direction, EdgeType, EdgeTypeId, Graph, Id, Label, LabelId, Part, Schema,
    Sharding, Silent, Stream, Subject, Value, Vertex,
};
use hopbound::rpc::Server;
use hopbound::store::{Database, LoadOptions, Options};
use hopbound::{Client, Cluster, Engine, Plan, Store, Workload, planner};
use hopbound_graph::random::Random;
use tempfile::TempDir;

const LABEL: LabelId = LabelId(0);
const OUT: Part = Part::List(EdgeTypeId(0), Direction::Out);
const IN: Part = Part::List(EdgeTypeId(0), Direction::In);

fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

/// Its write buffers have 1 MiB, so that flushes and compactions come soon.
fn options() -> Options {
    let mut options = Options::default();
    options.memory_bytes = 8 << 20;
    options
}

fn vertex(id: i64) -> Vertex {
    Vertex::new(LABEL, id)
}

/// A ring in which each vertex has a name and leads to the next two.
fn ring(size: i64) -> Stream<'static> {
    let label = Label { name: "A".into(), properties: vec!["name".into()] };
    let ends = [(LABEL, LABEL)].into();
    let edge = EdgeType { name: "e".into(), properties: vec![], symmetric: false, ends };
    Stream::new(Schema::new(vec![label], vec![edge]).unwrap(), move |sink| {
        (0..size).try_for_each(|id| {
            sink.vertex(&vertex(id), &[Value::Text(&format!("v{id}"))])?;
            sink.edge(EdgeTypeId(0), &vertex(id), &vertex((id + 1) % size), &[])?;
            sink.edge(EdgeTypeId(0), &vertex(id), &vertex((id + 2) % size), &[])
        })
    })
}

/// Loads a ring into the folders `0`, `1` and so on of `dir`, for samples of two layers with no hop.
fn load(dir: &Path, size: i64, servers: u16) -> Plan {
    let (source, homes) = (ring(size), Sharding::modulo(servers.into()).unwrap());
    let graph = Graph::read(&source, &Silent).unwrap();
    let workload = Workload::builtin("sample:9,9").unwrap().with_bound(Some(0));
    let plan = planner::plan(&graph, &workload, &homes, &Default::default(), &Silent).unwrap();
    for server in 0..servers {
        let mut database = Database::create(&dir.join(server.to_string()), &options()).unwrap();
        let targets = [(server, &mut database)];
        hopbound::load(&source, &plan, targets, &LoadOptions::default(), &Silent).unwrap();
    }
    plan
}

fn open(dir: &Path, server: u16) -> Arc<Engine> {
    Arc::new(Engine::new(Store::open(dir, server, &options()).unwrap()).unwrap())
}

fn serve(engines: &[Arc<Engine>]) -> (Client, Vec<Server>) {
    let listeners =
        Vec::from_iter(engines.iter().map(|_| TcpListener::bind("127.0.0.1:0").unwrap()));
    let cluster = Cluster::new(listeners.iter().map(|own| own.local_addr().unwrap())).unwrap();
    let node = |(engine, listener): (&Arc<Engine>, _)| {
        engine.serve(&cluster, listener, NonZero::<usize>::MIN).unwrap()
    };
    let nodes = engines.iter().zip(listeners).map(node).collect();
    (Client::connect(&cluster, Duration::from_secs(60)).unwrap(), nodes)
}

fn edge(from: i64, to: i64) -> Change {
    Change::new(Action::Add, Subject::Edge(EdgeTypeId(0), vertex(from), vertex(to)))
}

/// Gives a vertex a name of so many bytes, which do not compress.
fn name(id: i64, bytes: usize) -> Change {
    let mut random = Random::new(&[id as u64]);
    let name = Vec::from_iter((0..bytes).map(|_| random.bits() as u8));
    Change::new(Action::Add, Subject::Vertex(vertex(id))).with_at(0, Value::of_bytes(&name))
}

/// For each part, `None` if it cannot be read, and otherwise its bytes if it is there.
type Parts = Vec<Option<Option<Arc<[u8]>>>>;

/// Those of the vertices below `end`.
fn parts(store: &Store, end: i64) -> Parts {
    let keys = (0..end).flat_map(|id| [Part::Properties, OUT, IN].map(|part| (Id::Int(id), part)));
    keys.map(|(id, part)| Some(store.lookup(LABEL, &id, part).ok()?.bytes().cloned())).collect()
}

type Files = BTreeMap<String, Vec<u8>>;

fn read_files(dir: &Path) -> Files {
    let read = |entry: std::fs::DirEntry| {
        (entry.file_name().into_string().unwrap(), std::fs::read(entry.path()).unwrap())
    };
    dir.read_dir().unwrap().map(Result::unwrap).map(read).collect()
}

#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let mut tries = (0..6000).inspect(|_| std::thread::sleep(Duration::from_millis(10)));
    assert!(tries.any(|_| holds()), "it did not come about");
}
