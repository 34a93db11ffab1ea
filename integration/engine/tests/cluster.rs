//! Clusters of real nodes on loopback, in this process.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::num::NonZero;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hopbound::{Answer, Client, Cluster, Engine, Plan, Store, Workload};
use hopbound_graph::random::Random;
use hopbound_graph::{Direction, LabelId, Root, Sharding, Silent, Source, Value, Vertex};
use hopbound_planner as planner;
use hopbound_rpc::{Error, Server, ServerOptions, listen, status};
use hopbound_store::{Database, LoadOptions, Options};
use hopbound_testkit::{SmallGraph, answer, random_query};
use hopbound_workload::{Clause, Follow, Order, Output, Query, Term};

const PATIENT: Duration = Duration::from_secs(30);

struct Running {
    cluster: Cluster,
    nodes: Vec<Option<Server>>,
    engines: Vec<Arc<Engine>>,
    _dir: tempfile::TempDir,
}

fn plan(graph: &SmallGraph, workload: &Workload, sharding: &Sharding) -> Plan {
    planner::plan(&graph.graph(), workload, sharding, &Default::default(), &Silent).unwrap()
}

impl Running {
    /// Server k is loaded from `plans[k]`, or from the last of them.
    fn start(graph: &SmallGraph, plans: &[Plan]) -> Self {
        // Each store syncs several times, which a disk makes slow.
        let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let engine = |server: u16| {
            let path = dir.path().join(server.to_string());
            let mut database = Database::create(&path, &Options::default()).unwrap();
            let plan = &plans[usize::from(server).min(plans.len() - 1)];
            let targets = [(server, &mut database)];
            hopbound::load(graph, plan, targets, &LoadOptions::default(), &Silent).unwrap();
            Arc::new(Engine::new(Store::new(database).unwrap()).unwrap())
        };
        let engines: Vec<_> = (0..plans[0].sharding().servers()).map(engine).collect();
        let listeners: Vec<_> = engines.iter().map(|_| listen("0").unwrap()).collect();
        let cluster = Cluster::new(listeners.iter().map(|l| l.local_addr().unwrap())).unwrap();
        let serve = |(engine, listener): (&Arc<Engine>, _)| {
            engine.serve(&cluster, listener, NonZero::<usize>::MIN).ok()
        };
        let nodes = engines.iter().zip(listeners).map(serve).collect();
        Self { cluster, nodes, engines, _dir: dir }
    }

    fn client(&self, timeout: Duration) -> Client {
        Client::connect(&self.cluster, timeout).unwrap()
    }

    /// Stops a node, and returns a socket that listens in its place.
    fn replace(&mut self, server: u16) -> TcpListener {
        self.nodes[usize::from(server)] = None;
        listen(&self.cluster.address(server).unwrap()).unwrap()
    }
}

/// The vertices 0 to `len` in a row, each on the next of three servers, and a query along them.
fn chain(len: i64, bound: Option<u8>) -> (SmallGraph, Plan) {
    let graph = SmallGraph::of_edges(&Vec::from_iter((0..len).map(|id| (id, id + 1))));
    let mut query = Query::new("onward", []);
    let end = query.step(Query::ROOT, Follow::out([]).repeat(0, None));
    query.column("x", Term::property(end, "x"));
    let workload = Workload::new(vec![query]).unwrap().with_bound(bound);
    let plan = plan(&graph, &workload, &Sharding::modulo(3).unwrap());
    (graph, plan)
}

fn sorted(rows: &[Vec<Value<'_>>]) -> Vec<String> {
    let mut rows: Vec<_> = rows.iter().map(|row| format!("{row:?}")).collect();
    rows.sort();
    rows
}

/// Holds a batch of some of the roots, with repeats and one that does not exist, against `singles`.
fn check_batch(client: &mut Client, query: &Query, singles: &[(Root, Answer)], seed: u64) {
    let mut random = Random::new(&[seed]);
    let chosen = Vec::from_iter(singles.iter().map(|_| random.pick(singles)));
    let roots = [(-77).into()].into_iter().chain(chosen.iter().map(|single| single.0.clone()));
    let (roots, case) = (Vec::from_iter(roots), format!("seed {seed}, {query:?}"));
    let got = client.batch(&query.name, &roots, seed).expect(&case);
    let mut expected = Vec::new();
    for (position, single) in (1..).zip(&chosen) {
        let position = (query.output == Output::Rows).then_some(Value::Int(position));
        let rows = single.1.rows.values().unwrap();
        expected
            .extend(rows.into_iter().map(|row| Vec::from_iter(position.into_iter().chain(row))));
    }
    let found = got.rows.values().unwrap();
    if query.output == Output::Rows {
        assert_eq!(found, expected, "{case}");
    } else {
        let mut expected = sorted(&expected);
        expected.dedup();
        assert_eq!(sorted(&found), expected, "{case}");
    }
    assert!(got.rows.len() == found.len() && query.bound.is_none_or(|t| got.hops <= t.into()));

    let mut pipeline = client.pipeline();
    let ticket = pipeline.batch(&query.name, &roots, seed).unwrap();
    let (answered, again) = pipeline.receive(Instant::now() + PATIENT).unwrap();
    assert_eq!(
        (answered, sorted(&again.unwrap().rows.values().unwrap())),
        (ticket, sorted(&found))
    );
}

#[test]
fn a_cluster_answers_as_the_unsharded_model_does_and_within_the_proof() {
    let (mut rows, mut hops) = (0, BTreeSet::new());
    for seed in 0..120 {
        let random = &mut Random::new(&[seed]);
        let graph = SmallGraph::random(random);
        let queries = (0..6).map(|number| {
            let mut query = random_query(&format!("q{number}"), graph.schema(), random);
            query.bound = *random.pick(&[Some(0), Some(1), Some(2), None, None]);
            query
        });
        let workload = Workload::new(queries.collect()).unwrap();
        let plan = plan(&graph, &workload, &graph.random_sharding(&[1, 2, 3, 5], random));
        let verdicts = planner::verify(&graph.graph(), &plan, &Silent).unwrap();
        let running = Running::start(&graph, &[plan]);
        let mut client = running.client(PATIENT);

        for (query, verdict) in workload.queries().iter().zip(verdicts) {
            let mut singles = Vec::new();
            for vertex in graph.vertices.keys() {
                let label = graph.schema().label(vertex.label).name.clone();
                if !query.root_labels.is_empty() && !query.root_labels.contains(&label) {
                    continue;
                }
                let root = Root { label: Some(label), id: vertex.id.clone() };
                let case = format!("seed {seed}, root {root}, {query:?}");
                let got = client.query(&query.name, &root, seed).expect(&case);
                let (found, expected) =
                    (got.rows.values().unwrap(), answer(&graph, query, vertex, seed));
                if !matches!(query.clauses.last(), Some(Clause::Sort { .. })) {
                    assert_eq!(sorted(&found), sorted(&expected), "{case}");
                } else {
                    assert_eq!(found, expected, "{case}");
                }
                let most = verdict.worst_hops.map_or(u32::MAX, u32::from);
                assert!(got.hops <= most.min(query.bound.map_or(most, u32::from)), "{case}");
                rows += found.len();
                hops.insert(got.hops);
                assert_eq!(got.rows.len(), found.len());
                singles.push((root, got));
            }
            check_batch(&mut client, query, &singles, seed);
        }
    }
    assert!(rows > 10_000 && hops.len() > 5, "the cases are too easy: {rows} rows, {hops:?} hops");
}

#[test]
fn hops_are_those_of_the_longest_chain_of_messages() {
    for (bound, hops) in [(None, 9), (Some(2), 2), (Some(0), 0)] {
        let (graph, plan) = chain(9, bound);
        let running = Running::start(&graph, &[plan]);
        let got = running.client(PATIENT).query("onward", &0.into(), 0).unwrap();
        assert_eq!((got.rows.values().unwrap().len(), got.hops), (10, hops));
        let home = status(&running.cluster, 0, PATIENT).unwrap();
        assert_eq!((home.queries, home.over_bound, home.vertices), (1, 0, 4));
    }
}

#[test]
fn a_repeat_ends_on_a_graph_that_is_all_cycles() {
    let random = &mut Random::new(&[1]);
    let ring = (0..300).map(|id| (id, (id + 1) % 300));
    let chords =
        Vec::from_iter((0..900).map(|_| (random.below(300) as i64, random.below(300) as i64)));
    let graph = SmallGraph::of_edges(&ring.chain(chords).collect::<Vec<_>>());
    let plan = plan(&graph, chain(1, None).1.workload(), &Sharding::hash(5).unwrap());
    let got =
        Running::start(&graph, &[plan]).client(PATIENT).query("onward", &0.into(), 0).unwrap();
    assert_eq!(got.rows.values().unwrap().len(), 300);
}

#[test]
fn many_clients_at_once_do_not_deadlock_single_threaded_nodes() {
    let (graph, plan) = chain(12, None);
    let running = Running::start(&graph, &[plan]);
    let client = running.client(PATIENT);
    let together = std::sync::Barrier::new(256);
    std::thread::scope(|scope| {
        for number in 0..256 {
            let (mut client, together) = (client.clone(), &together);
            scope.spawn(move || {
                together.wait();
                for _ in 0..10 {
                    let got = client.query("onward", &(number % 3).into(), 0).unwrap();
                    assert_eq!(i64::from(got.hops), 12 - number % 3);
                }
            });
        }
    });
}

#[test]
fn an_engine_alone_answers_what_needs_no_hop_and_refuses_the_rest() {
    let (graph, plan) = chain(4, None);
    let running = Running::start(&graph, &[plan]);
    let engine = &running.engines[1];
    assert_eq!(
        engine.query("onward", &4.into(), 0).unwrap().rows.values().unwrap(),
        [[Value::Int(4)]]
    );
    assert!(engine.query("onward", &7.into(), 0).unwrap().rows.is_empty());
    let batch = engine.batch("onward", &[7.into(), 4.into()], 0).unwrap();
    assert_eq!(batch.rows.values().unwrap(), [[Value::Int(1), Value::Int(4)]]);
    assert!(engine.batch("onward", &[], 0).unwrap().rows.is_empty());
    for (root, needed) in [(1, 2), (0, 0)] {
        let error = engine.query("onward", &root.into(), 0).unwrap_err();
        assert_eq!(engine.batch("onward", &[4.into(), root.into()], 0).unwrap_err(), error);
        assert!(matches!(error, Error::Unreachable { server, .. } if server == needed), "{error}");
    }
}

#[test]
fn a_dead_peer_is_named_and_is_used_again_when_it_returns() {
    let (graph, plan) = chain(4, None);
    let mut running = Running::start(&graph, &[plan]);
    let mut client = running.client(PATIENT);
    assert_eq!(client.query("onward", &0.into(), 0).unwrap().hops, 4);

    running.nodes[2] = None;
    for root in [0, 2] {
        let error = client.query("onward", &root.into(), 0).unwrap_err();
        assert!(matches!(error, Error::Unreachable { server: 2, .. }), "{error}");
    }
    let error = client.batch("onward", &[3.into(), 4.into(), 2.into()], 0).unwrap_err();
    assert!(matches!(error, Error::Unreachable { server: 2, .. }), "{error}");
    let mut pipeline = client.pipeline();
    pipeline.batch("onward", &[3.into(), 2.into()], 0).unwrap();
    let error = pipeline.receive(Instant::now() + PATIENT).unwrap().1.unwrap_err();
    assert!(matches!(error, Error::Unreachable { server: 2, .. }), "{error}");
    assert_eq!(client.query("onward", &3.into(), 0).unwrap().hops, 1);

    let listener = running.replace(2);
    let _back =
        running.engines[2].serve(&running.cluster, listener, NonZero::<usize>::MIN).unwrap();
    assert_eq!(client.query("onward", &0.into(), 0).unwrap().hops, 4);
}

#[test]
fn a_frozen_peer_is_named_when_the_deadline_passes() {
    let (graph, plan) = chain(4, None);
    let mut running = Running::start(&graph, &[plan]);
    let _silent = running.replace(2);
    let (mut client, began) = (running.client(Duration::from_secs(1)), Instant::now());
    assert_eq!(client.query("onward", &0.into(), 0).unwrap_err(), Error::Timeout(2));
    let mut pipeline = client.pipeline();
    [2, 3].into_iter().for_each(|root| _ = pipeline.query("onward", &root.into(), 0).unwrap());
    let outcomes = [(); 2].map(|()| pipeline.receive(began + PATIENT).unwrap());
    assert!(matches!(outcomes, [(1, Ok(_)), (0, Err(Error::Timeout(2)))]), "{outcomes:?}");
}

#[test]
fn a_peer_of_another_plan_gives_no_answer() {
    let ((graph, loose), (_, tight)) = (chain(4, None), chain(4, Some(1)));
    let running = Running::start(&graph, &[loose, tight]);
    let error = running.client(PATIENT).query("onward", &0.into(), 0).unwrap_err();
    assert_eq!(error, Error::OtherPlan(1));
}

#[test]
fn a_node_at_another_servers_address_is_not_believed() {
    let (graph, plan) = chain(4, None);
    let running = Running::start(&graph, &[plan]);
    let swapped = Cluster::new([1, 0, 2].map(|server| running.cluster.address(server).unwrap()));
    let error = status(&swapped.unwrap(), 0, PATIENT).unwrap_err().to_string();
    assert!(error.contains("server 1"), "{error}");
}

#[test]
fn bytes_that_are_not_the_protocol_end_one_connection_and_no_more() {
    let (graph, plan) = chain(4, None);
    let running = Running::start(&graph, &[plan]);
    let hello = b"HOPBOUND\x01\0\0\0".as_slice();
    let cases = [
        b"GET / HTTP/1.1\r\n\r\n".to_vec(),
        b"HOPBOUND\x63\0\0\0".to_vec(),
        [hello, &u32::MAX.to_le_bytes()].concat(),
        [hello, &[3, 0, 0, 0, 1, 1, 99]].concat(),
    ];
    for bytes in cases {
        let mut stream = TcpStream::connect(running.cluster.address(0).unwrap()).unwrap();
        stream.set_read_timeout(Some(PATIENT)).unwrap();
        stream.write_all(&bytes).unwrap();
        let mut reply = Vec::new();
        stream.read_to_end(&mut reply).unwrap();
        assert_eq!(reply, hello);
    }
    assert_eq!(running.client(PATIENT).query("onward", &0.into(), 0).unwrap().hops, 4);
}

#[test]
fn a_result_beyond_the_limit_is_an_error_and_a_limit_avoids_it() {
    let graph = SmallGraph::of_edges(&Vec::from_iter((1..=1200).map(|id| (0, id))));
    let mut all = Query::new("all", []);
    for _ in 0..3 {
        let step = all.step(Query::ROOT, Follow::out([]));
        (0..4).for_each(|_| all.column("id", Term::id(step)));
    }
    let mut few = all.clone();
    few.name = "few".into();
    few.clauses.push(Clause::Sort { keys: Vec::new(), skip: 0, limit: Some(5) });
    let plan = plan(&graph, &Workload::new(vec![all, few]).unwrap(), &Sharding::hash(1).unwrap());
    let running = Running::start(&graph, &[plan]);
    let mut client = running.client(PATIENT);
    assert_eq!(client.query("all", &0.into(), 0).unwrap_err(), Error::TooLarge);
    assert_eq!(client.query("few", &0.into(), 0).unwrap().rows.values().unwrap().len(), 5);
}

#[test]
fn a_hub_whose_list_is_in_pieces_answers_as_the_model_does() {
    let spokes = (1..30_000).map(|id| (0, id * 1000));
    let graph = SmallGraph::of_edges(&Vec::from_iter(spokes.chain([(1, 0), (0, 0), (2, 0)])));
    let follows = [
        Follow::out([]),
        Follow::out([]).sample(25),
        Follow::out([]).sample(29_000),
        Follow::new(Direction::Both, []).sample(70),
        Follow::new(Direction::Both, []),
        Follow::out([]).top(3, [(Some("x"), Order::Descending)]),
    ];
    let queries = follows.into_iter().enumerate().map(|(number, follow)| {
        let mut query = Query::new(&format!("q{number}"), []);
        let step = query.step(Query::ROOT, follow);
        query.column("x", Term::property(step, "x"));
        query
    });
    let workload = Workload::new(queries.collect()).unwrap().with_bound(Some(1));
    let running = Running::start(&graph, &[plan(&graph, &workload, &Sharding::hash(2).unwrap())]);
    let mut client = running.client(PATIENT);
    for query in workload.queries() {
        let got = client.query(&query.name, &0.into(), 5).unwrap();
        let expected = answer(&graph, query, &Vertex::new(LabelId(0), 0), 5);
        assert!(sorted(&got.rows.values().unwrap()) == sorted(&expected), "{query:?}");
    }
}

#[test]
fn a_node_refuses_what_its_queue_cannot_hold_and_then_serves_again() {
    let (graph, plan) = chain(300, Some(0));
    let mut running = Running::start(&graph, &[plan]);
    let mut options = ServerOptions::from(NonZero::<usize>::MIN);
    options.queue = NonZero::new(4).unwrap();
    let listener = running.replace(0);
    let _node = running.engines[0].serve(&running.cluster, listener, options).unwrap();
    let mut pipeline = running.client(PATIENT).pipeline();
    (0..1000).for_each(|_| _ = pipeline.query("onward", &0.into(), 0).unwrap());
    let (mut tickets, mut refused) = (BTreeSet::new(), 0);
    while pipeline.under_way() > 0 {
        let (ticket, outcome) = pipeline.receive(Instant::now() + PATIENT).unwrap();
        tickets.insert(ticket);
        match outcome {
            Err(Error::Busy(0)) => refused += 1,
            outcome => assert_eq!(outcome.unwrap().rows.len(), 301),
        }
    }
    assert!(tickets.len() == 1000 && (500..=996).contains(&refused), "{refused}");
    let state = status(&running.cluster, 0, PATIENT).unwrap();
    assert_eq!((state.refused, state.queries), (refused, 1000 - refused));
    assert_eq!(running.client(PATIENT).query("onward", &0.into(), 0).unwrap().rows.len(), 301);
}
