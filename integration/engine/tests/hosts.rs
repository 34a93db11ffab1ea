//! A host's executor on a cluster, when things go wrong; and the ways to read parts.

use std::net::TcpListener;
use std::num::NonZero;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use hopbound::graph::{
    Direction, EdgeTypeId, Graph, Id, LabelId, Part, Sharding, Silent, Stream, Vertex,
};
use hopbound::host::{Executor, Failure, Site, opaque};
use hopbound::rpc::{Error, Server};
use hopbound::store::{Database, LoadOptions, Lookup, Options, rocksdb};
use hopbound::workload::Tracer;
use hopbound::{ApplyOptions, Backup, Client, Cluster, Engine, Store, planner};

/// Does what the query's name says.
struct Obedient;

fn record(id: i64) -> Vertex {
    Vertex::new(LabelId(0), id)
}

impl Executor for Obedient {
    fn run(&self, site: &mut Site<'_, '_>, at: &Vertex, state: &[u8]) -> Result<(), Failure> {
        let Id::Int(id) = at.id else { return Err("no integer".into()) };
        match (site.query(), state) {
            ("circle", _) => site.visit(record((id + 1) % 3), &[opaque::PART], []),
            ("spin", _) => site.visit(at.clone(), &[opaque::PART], []),
            ("flood", _) => (0..100).for_each(|_| site.reply(vec![0; 1 << 20])),
            ("panic", [0]) => panic!("on purpose"),
            ("fail", [0]) => return Err("out of luck".into()),
            (_, [0]) => site.reply(format!("{id} on {}", site.server())),
            (_, [left]) => site.visit(record(id + 1), &[opaque::PART], [left - 1]),
            _ => return Err("no state".into()),
        }
        Ok(())
    }
}

/// Opens a host's database, in which one column family has an order of its own.
fn attach(dir: &Path) -> Database {
    let (mut all, mut backwards) = (rocksdb::Options::default(), rocksdb::Options::default());
    all.create_if_missing(true);
    all.create_missing_column_families(true);
    backwards.set_comparator("backwards", Box::new(|a, b| b.cmp(a)));
    let mut families = Options::default().column_families();
    families.push(rocksdb::ColumnFamilyDescriptor::new("own", backwards));
    let db = Arc::new(rocksdb::DB::open_cf_descriptors(&all, dir, families).unwrap());
    Database::attach(db, &Options::default()).unwrap()
}

struct Running {
    client: Client,
    engines: Vec<Arc<Engine>>,
    nodes: Vec<Server>,
    dir: tempfile::TempDir,
}

/// Records 0 to 8 on three servers. The plan has the path 0, 1, 2 of "onward" make no hop.
fn start(has_executor: bool) -> Running {
    start_on(attach, has_executor)
}

/// The same in the databases that `attach` opens.
fn start_on(attach: impl Fn(&Path) -> Database, has_executor: bool) -> Running {
    let source = Stream::new(opaque::schema(["record"]).unwrap(), |sink| {
        (0..9).try_for_each(|id| sink.vertex(&record(id), &[opaque::value(&vec![7; id as usize])]))
    });
    let graph = Graph::read(&source, &Silent).unwrap();
    let mut tracer = Tracer::new(&graph);
    tracer.add_path("onward", &[0, 1, 2].map(record)).unwrap();
    let (workload, homes) =
        (tracer.finish().unwrap().with_bound(Some(0)), Sharding::modulo(3).unwrap());
    let plan = planner::plan(&graph, &workload, &homes, &Default::default(), &Silent).unwrap();
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let cluster = Cluster::new(listeners.iter().map(|own| own.local_addr().unwrap())).unwrap();
    let serve = |(server, listener): (u16, _)| {
        let mut database = attach(&dir.path().join(server.to_string()));
        let targets = [(server, &mut database)];
        hopbound::load(&source, &plan, targets, &LoadOptions::default(), &Silent).unwrap();
        let engine = Engine::new(Store::new(database).unwrap()).unwrap();
        let engine = Arc::new(if has_executor { engine.with_executor(Obedient) } else { engine });
        (engine.serve(&cluster, listener, NonZero::<usize>::MIN).unwrap(), engine)
    };
    let (nodes, engines) = (0..).zip(listeners).map(serve).unzip();
    let client = Client::connect(&cluster, Duration::from_secs(30)).unwrap();
    Running { client, engines, nodes, dir }
}

#[test]
fn a_visit_runs_on_a_replica_or_hops_and_is_counted() {
    let mut running = start(true);
    let mut ship = |name, root, steps| {
        let shipped = running.client.ship(name, &record(root), &[steps]).unwrap();
        (String::from_utf8(shipped.replies.concat()).unwrap(), shipped.hops)
    };
    assert_eq!(ship("onward", 0, 2), ("2 on 0".into(), 0));
    assert_eq!(ship("onward", 3, 2), ("5 on 2".into(), 2));
    assert_eq!(ship("unplanned", 3, 5), ("8 on 2".into(), 5));
    let status = running.client.status(0).unwrap();
    assert_eq!((status.queries, status.over_bound), (2, 1));

    assert_eq!(running.engines[0].ship("onward", &record(0), &[2]).unwrap().replies, [b"2 on 0"]);
    for root in [3, 4, 1] {
        let away = running.engines[0].ship("onward", &record(root), &[1]);
        assert!(matches!(away, Err(Error::Unreachable { server: 1, .. })), "{away:?}");
    }
}

#[test]
fn an_executor_that_misbehaves_fails_its_query_alone() {
    let mut running = start(true);
    for (name, cause) in [
        ("fail", "server 1 failed: the host's executor, at vertex 4: out of luck"),
        ("panic", "it panicked: on purpose"),
        ("flood", "larger than the limit"),
    ] {
        let error = running.client.ship(name, &record(3), &[1]).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    let mut hasty = Client::connect(running.client.cluster(), Duration::from_secs(1)).unwrap();
    assert_eq!(hasty.ship("spin", &record(0), &[]), Err(Error::Timeout(0)));
    assert_eq!(running.client.ship("onward", &record(3), &[1]).unwrap().hops, 1);

    running.nodes.pop();
    let lost = running.client.ship("onward", &record(3), &[2]);
    assert!(matches!(lost, Err(Error::Unreachable { server: 2, .. })), "{lost:?}");
}

#[test]
fn a_query_that_goes_round_the_servers_ends() {
    let mut running = start(true);
    let graph = hopbound::read_graph(&mut running.client, &Silent).unwrap();
    assert_eq!(graph.vertex_count(), 9);
    let catalog = running.client.catalog().clone();
    let workload = hopbound::host::untraced(["circle"]).unwrap();
    let bare = planner::plan(&graph, &workload, &catalog.sharding, &Default::default(), &Silent);
    hopbound::apply(&mut running.client, &bare.unwrap(), &ApplyOptions::default(), &Silent)
        .unwrap();

    let error = running.client.ship("circle", &record(0), &[]).unwrap_err().to_string();
    assert!(error.contains("1024 hops"), "{error}");
}

#[test]
fn a_node_with_no_executor_says_so_and_hands_out_parts() {
    let mut running = start(false);
    let error = running.client.ship("onward", &record(1), &[0]).unwrap_err();
    assert_eq!(error, Error::Refused("server 1 runs no executor of a host".into()));

    let strange = record(1).key(Part::List(EdgeTypeId(21845), Direction::Out));
    assert!(running.client.fetch(&[strange]).unwrap_err().to_string().contains("the graph lacks"));
    let keys = [5, 0, 77, 5, 1].map(|id| record(id).key(opaque::PART));
    let parts = running.client.fetch(&keys).unwrap();
    let length = |part: &Option<Vec<u8>>| Some(opaque::record(part.as_ref()?).unwrap().len());
    assert_eq!(
        Vec::from_iter(parts.iter().map(length)),
        [Some(5), Some(0), None, Some(5), Some(1)]
    );
}

#[test]
fn a_host_restores_its_own_database_and_the_replicas_come_back() {
    let mut running = start(true);
    let (saved, cluster) = (running.dir.path().join("saved"), running.client.cluster().clone());
    let backup =
        Backup::take::<Box<dyn std::error::Error>>(&mut running.client, 0, &saved, &Silent);
    let refusal = backup.unwrap().restore(&saved, &running.dir.path().join("new"), &Silent);
    assert!(refusal.unwrap_err().to_string().contains("that host must open it"));

    running.client.write(&[opaque::put(record(2), b"later")]).unwrap();
    running.client.settle().unwrap();
    running.nodes.remove(0);
    let store = hopbound::host::restored(attach(&saved)).unwrap();
    let engine = Arc::new(Engine::new(store).unwrap().with_executor(Obedient));
    let refusal = engine.ship("onward", &record(0), &[]).unwrap_err();
    assert!(refusal.to_string().contains("has been restored"), "{refusal}");
    let listener = TcpListener::bind(cluster.address(0).unwrap()).unwrap();
    let _node = engine.serve(&cluster, listener, NonZero::<usize>::MIN).unwrap();
    let replica = (0..600).find_map(|_| {
        std::thread::sleep(Duration::from_millis(50));
        match engine.store().lookup(LabelId(0), &2.into(), opaque::PART).unwrap() {
            Lookup::Replica(part) => Some(part),
            _ => None,
        }
    });
    assert_eq!(opaque::record(&replica.expect("it comes back")).unwrap(), b"later");
}

fn creating() -> rocksdb::Options {
    let mut options = rocksdb::Options::default();
    options.create_if_missing(true);
    options
}

type Shared = rocksdb::DBWithThreadMode<rocksdb::MultiThreaded>;

#[test]
fn a_host_with_a_row_cache_or_several_paths_moves_and_is_backed_up() {
    let with_cache = |options: &mut rocksdb::Options, _: &Path| {
        options.set_row_cache(&rocksdb::Cache::new_lru_cache(1 << 20));
    };
    let with_paths = |options: &mut rocksdb::Options, dir: &Path| {
        let path = |ending, bytes| rocksdb::DBPath::new(dir.with_extension(ending), bytes).unwrap();
        options.set_db_paths(&[path("hot", 1), path("cold", 1 << 30)]);
    };
    for tune in [&with_cache as &dyn Fn(&mut rocksdb::Options, &Path), &with_paths] {
        let attach = |dir: &Path| {
            let mut options = creating();
            tune(&mut options, dir);
            let db = Arc::new(Shared::open(&options, dir).unwrap());
            db.put("own", "data").unwrap();
            db.flush().unwrap();
            db.put("own", "more").unwrap();
            db.compact_range(None::<&[u8]>, None::<&[u8]>);
            Database::attach(db, &Options::default()).unwrap()
        };
        let Running { mut client, nodes: _nodes, dir, .. } = start_on(attach, true);
        let graph = hopbound::read_graph(&mut client, &Silent).unwrap();
        let (workload, homes) = (hopbound::host::untraced(["onward"]), Sharding::hash(3).unwrap());
        let plan = planner::plan(&graph, &workload.unwrap(), &homes, &Default::default(), &Silent);
        hopbound::apply(&mut client, &plan.unwrap(), &Default::default(), &Silent).unwrap();

        let home = homes.home(LabelId(0), &2.into());
        client.write(&[opaque::put(record(2), b"later")]).unwrap();
        let (saved, restored) = (dir.path().join("saved"), dir.path().join("restored"));
        let backup = Backup::take::<Box<dyn std::error::Error>>(&mut client, home, &saved, &Silent);
        backup.unwrap().restore(&saved, &restored, &Silent).unwrap();
        let store = Store::open(&restored, home, &Options::default()).unwrap();
        let found = store.lookup(LabelId(0), &2.into(), opaque::PART).unwrap();
        assert_eq!(opaque::record(found.bytes().unwrap()).unwrap(), b"later");
    }
}

#[test]
fn a_host_whose_data_expires_is_refused_at_once() {
    let dir = tempfile::tempdir().unwrap();
    let db = Arc::new(Shared::open_with_ttl(&creating(), &dir, Duration::from_secs(60)).unwrap());
    let refusal = Database::attach(db.clone(), &Options::default()).err().unwrap();
    assert!(refusal.to_string().contains("a time to live"), "{refusal}");
    assert!(db.cf_handle("hopbound.meta").is_none());

    let (dir, mut fifo) = (tempfile::tempdir().unwrap(), creating());
    fifo.create_missing_column_families(true);
    fifo.set_compaction_style(rocksdb::DBCompactionStyle::Fifo);
    let families = ["originals", "replicas", "meta", "journal"];
    let families = families.map(|name| (format!("hopbound.{name}"), fifo.clone()));
    let db = Arc::new(Shared::open_cf_with_opts(&fifo, &dir, families).unwrap());
    let refusal = Database::attach(db, &Options::default()).err().unwrap();
    assert!(refusal.to_string().contains("FIFO"), "{refusal}");
}
