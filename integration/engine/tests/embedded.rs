//! An engine that is called in its host's own threads, and serves too.

use std::net::TcpListener;
use std::num::NonZero;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hopbound::graph::{
    Action, Change, EdgeTypeId, Graph, LabelId, Sharding, Silent, Stream, Subject, Vertex,
};
use hopbound::store::{Database, Options};
use hopbound::{Client, Cluster, Engine, Plan, Store, Workload, planner, rpc};
use hopbound_rpc::{Authority, Right};

const EDGES: [[i64; 2]; 3] = [[0, 1], [1, 2], [2, 0]];

fn plan(servers: usize) -> Plan {
    let graph = Graph::read(&Stream::of_edges(&EDGES), &Silent).unwrap();
    let workload = Workload::builtin("sample:5,5").unwrap().with_bound(Some(0));
    let homes = Sharding::modulo(servers).unwrap();
    planner::plan(&graph, &workload, &homes, &Default::default(), &Silent).unwrap()
}

fn loaded(dir: &Path, plan: &Plan, server: u16) -> Database {
    let mut database = Database::create(dir, &Options::default()).unwrap();
    let (source, targets) = (Stream::of_edges(&EDGES), [(server, &mut database)]);
    hopbound::load(&source, plan, targets, &Default::default(), &Silent).unwrap();
    database
}

fn engine(database: Database) -> Arc<Engine> {
    Arc::new(Engine::new(Store::new(database).unwrap()).unwrap())
}

fn two_servers() -> (Cluster, [TcpListener; 2]) {
    let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    (Cluster::new(listeners.iter().map(|own| own.local_addr().unwrap())).unwrap(), listeners)
}

fn edge(from: i64, to: i64) -> [Change; 1] {
    let [from, to] = [from, to].map(|id| Vertex::new(LabelId(0), id));
    [Change::new(Action::Add, Subject::Edge(EdgeTypeId(0), from, to))]
}

const ONE: NonZero<usize> = NonZero::<usize>::MIN;

#[test]
fn a_store_that_is_being_restored_answers_no_query() {
    let dir = tempfile::tempdir().unwrap();
    let store = hopbound::host::restored(loaded(dir.path(), &plan(2), 0)).unwrap();
    let engine = Engine::new(store).unwrap();
    for answer in [engine.query("sample", &4.into(), 0), engine.batch("sample", &[4.into()], 0)] {
        assert!(answer.unwrap_err().to_string().contains("has been restored"));
    }
}

#[test]
fn nor_does_one_that_its_cluster_has_gone_beyond() {
    let (dir, plan, (cluster, [first, second])) =
        (tempfile::tempdir().unwrap(), plan(2), two_servers());
    let load = |name, server| engine(loaded(&dir.path().join(name), &plan, server));
    let _peer = load("1", 1).serve(&cluster, second, ONE).unwrap();
    let node = load("0", 0).serve(&cluster, first.try_clone().unwrap(), ONE).unwrap();
    let mut client = Client::connect(&cluster, Duration::from_secs(30)).unwrap();
    client.write(&edge(1, 0)).unwrap();
    drop(node);

    let again = load("again", 0);
    let _node = again.serve(&cluster, first, ONE).unwrap();
    let refusal = (0..3000).find_map(|_| {
        std::thread::sleep(Duration::from_millis(10));
        again.query("sample", &0.into(), 0).err()
    });
    assert!(matches!(refusal, Some(rpc::Error::Outdated { older: 0, .. })), "{refusal:?}");
}

#[test]
fn one_that_was_written_to_before_it_served_reaches_its_peers_over_tls() {
    let (dir, (plain, listeners)) = (tempfile::tempdir().unwrap(), two_servers());
    let first = engine(loaded(&dir.path().join("0"), &plan(1), 0));
    first.write(&edge(2, 1)).unwrap();

    let (certs, expires) =
        (dir.path().join("certs"), SystemTime::now() + Duration::from_secs(86_400));
    let authority = Authority::create(&certs).unwrap();
    (0..2).for_each(|server| assert!(authority.add_node(server, expires).unwrap()));
    authority.add_client("admin", &Right::ALL, expires).unwrap();
    let cluster = plain.with_tls(&certs).with_identity("admin");
    let spare = Database::create(&dir.path().join("1"), &Options::default()).unwrap();
    hopbound::make_spare(&spare, 1, &first.catalog().unwrap()).unwrap();
    let engines = [first, engine(spare)];
    let serve =
        |(engine, listener): (&Arc<Engine>, _)| engine.serve(&cluster, listener, ONE).unwrap();
    let _nodes = Vec::from_iter(engines.iter().zip(listeners).map(serve));
    let mut client = Client::connect(&cluster, Duration::from_secs(10)).unwrap();
    hopbound::apply(&mut client, &plan(2), &Default::default(), &Silent).unwrap();
    assert_eq!(engines[1].query("sample", &1.into(), 0).unwrap().rows.len(), 3);
}
