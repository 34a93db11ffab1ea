//! Writes, repairs and moves on clusters of nodes in this process, on loopback.
//!
//! Arguments choose among `writes`, `lag`, `scale`, `repairs`, `apply`, `reshard` and `loss`.
//! The stores are in the temporary folder, so `TMPDIR` chooses the disk.

mod history;
mod resharding;

use std::num::NonZero;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hopbound::{ApplyOptions, Client, Cluster, Engine, Plan, ReplicatorOptions};
use hopbound_benches::{load, plan, power_law, shuffled, social, workload};
use hopbound_graph::{
    Action, Change, Graph, Part, Root, Sharding, Silent, Source, Subject, Value, Vertex,
};
use hopbound_rpc::{self as rpc, Server, ServerOptions};
use hopbound_store::rocksdb::{self, WriteBatch, WriteOptions};

use history::split;

struct Running {
    client: Client,
    nodes: Vec<Server>,
    engines: Vec<Arc<Engine>>,
    dir: tempfile::TempDir,
}

impl Running {
    /// Each query with some of its roots.
    fn cases(&self) -> Vec<(String, Root)> {
        let mut cases = Vec::new();
        for (query, engine) in self
            .client
            .catalog()
            .queries
            .iter()
            .flat_map(|query| self.engines.iter().map(move |own| (query, own)))
        {
            let ids = query.roots.iter().flat_map(|label| engine.examples(label.0).unwrap().0);
            cases.extend(ids.take(200).map(|id| (query.name.clone(), Root::from(id))));
        }
        cases
    }
}

/// One thread that never polls, since the nodes share the cores.
fn serving() -> ServerOptions {
    let mut options = ServerOptions::from(NonZero::<usize>::MIN);
    options.spin = Duration::ZERO;
    options
}

fn start(source: &dyn Source, plan: &Plan, syncs: bool) -> Running {
    let (dir, servers) = (tempfile::tempdir().unwrap(), 0..plan.sharding().servers());
    let mut replicating = ReplicatorOptions::default();
    replicating.syncs = syncs;
    let stores = servers
        .clone()
        .map(|server| load(source, plan, server, &dir.path().join(server.to_string())));
    let engines = Vec::from_iter(
        stores.map(|store| Arc::new(Engine::with_options(store, replicating.clone()).unwrap())),
    );
    let listeners = Vec::from_iter(servers.map(|_| rpc::listen("0").unwrap()));
    let cluster = Cluster::new(listeners.iter().map(|own| own.local_addr().unwrap())).unwrap();
    let nodes = engines
        .iter()
        .zip(listeners)
        .map(|(engine, port)| engine.serve(&cluster, port, serving()).unwrap());
    let (nodes, mut client) =
        (nodes.collect(), Client::connect(&cluster, Duration::from_secs(60)).unwrap());
    client.settle().unwrap();
    Running { client, nodes, engines, dir }
}

fn hashed(source: &dyn Source, name: &str, bound: u8, servers: usize) -> Plan {
    plan(source, &workload(name, Some(bound)), &Sharding::hash(servers).unwrap())
}

fn seconds(work: impl FnOnce()) -> f64 {
    let began = Instant::now();
    work();
    began.elapsed().as_secs_f64()
}

/// The median and the 99th percentile, in microseconds.
fn spread(mut times: Vec<f64>) -> [f64; 2] {
    times.sort_by(f64::total_cmp);
    [50, 99].map(|percent| times[times.len() * percent / 100] * 1e6)
}

/// Until the replicas are fresh and the bounds hold.
fn write_all(client: &mut Client, changes: &[Change], batch: usize) -> f64 {
    seconds(|| {
        changes.chunks(batch).for_each(|changes| _ = client.write(changes).unwrap());
        client.settle().unwrap();
    })
}

/// One key for a vertex and one for each end of an edge, written blindly.
fn write_plainly(db: &rocksdb::DB, changes: &[Change], batch: usize, syncs: bool) -> f64 {
    let mut options = WriteOptions::default();
    options.set_sync(syncs);
    let key = |kind: u16, vertices: &[&Vertex]| {
        let mut key = kind.to_be_bytes().to_vec();
        for vertex in vertices {
            key.extend(vertex.label.0.to_be_bytes());
            vertex.id.write_key(&mut key);
        }
        key
    };
    let entries = |change: &Change| {
        let keys = match &change.subject {
            Subject::Vertex(vertex) => vec![key(0, &[vertex])],
            Subject::Edge(kind, from, to) => {
                vec![key(1 + 2 * kind.0, &[from, to]), key(2 + 2 * kind.0, &[to, from])]
            }
        };
        (keys, change.merged(&[]).unwrap())
    };
    let entries = Vec::from_iter(changes.iter().map(entries));
    seconds(|| {
        for entries in entries.chunks(batch) {
            let mut batch = WriteBatch::default();
            entries
                .iter()
                .for_each(|(keys, value)| keys.iter().for_each(|key| batch.put(key, value)));
            db.write_opt(batch, &options).unwrap();
        }
    })
}

fn writes(dir: &Path) {
    const ROUNDS: usize = 10;
    let (older, changes) = split(&*social(3000, dir), 160_000);
    for (servers, syncs) in [(1, true), (2, true), (6, true), (1, false), (6, false)] {
        let mut running = start(&older, &hashed(&older, "snb-short", 1, servers), syncs);
        let plain =
            rocksdb::DB::open_default(dir.join(format!("plain-{servers}-{syncs}"))).unwrap();
        print!("{servers} servers, syncing {syncs}:");
        let mut rest = &changes[..];
        for (batch, count) in [(1, 3000), (100, 30_000), (4096, 30 * 4096)] {
            let (own, mut times) = (rest.split_off(..count.min(rest.len())).unwrap(), [0.0; 2]);
            for changes in own.chunks(count / ROUNDS) {
                times[0] += write_all(&mut running.client, changes, batch);
                times[1] += write_plainly(&plain, changes, batch, syncs);
            }
            let [ours, theirs] = times.map(|time| own.len() as f64 / time);
            print!(
                "  batches of {batch}: {ours:.0}/s against {theirs:.0}/s, {:.2}×",
                ours / theirs
            );
        }
        println!();
    }
}

/// From the acknowledgement of one write: until a replica has it, and until the bounds hold.
fn lag(dir: &Path) {
    let (older, changes) = split(&*social(3000, dir), 100_000);
    let plan = hashed(&older, "snb-short", 1, 6);
    let (Running { client, engines, .. }, person) =
        (&mut start(&older, &plan, true), plan.schema().find_label("Person").unwrap());
    let (store, copied) =
        (engines[0].store(), plan.replicas()[0].ids(person, Part::Properties).unwrap());
    let lags = copied.iter().take(1000).map(|id| {
        let (before, subject) =
            (store.lookup(person, &id, Part::Properties).unwrap(), Vertex::new(person, id.clone()));
        client
            .write(&[Change::new(Action::Set, Subject::Vertex(subject)).with_at(0, Value::Int(0))])
            .unwrap();
        seconds(|| {
            while store.lookup(person, &id, Part::Properties).unwrap() == before {
                std::thread::yield_now();
            }
        })
    });
    println!("a replica has a write after [p50, p99] {:.0?} µs", spread(lags.collect()));
    let (few, many) = changes.split_at(4000);
    let waits = few.chunks(4).map(|event| {
        client.write(event).unwrap();
        seconds(|| client.settle().unwrap())
    });
    println!("the bounds are known to hold after 4 changes in {:.0?} µs", spread(waits.collect()));
    let (took, waited) =
        (seconds(|| _ = client.write(many).unwrap()), seconds(|| client.settle().unwrap()));
    println!("and after {} changes, which took {took:.2} s, in {:.1} ms", many.len(), waited * 1e3);
}

/// The same number of changes on two sizes of graph, in turns.
fn scale(dir: &Path) {
    const COUNT: usize = 30_000;
    let socials = [2000, 20_000].map(|persons| social(persons, &dir.join(persons.to_string())));
    let webs = [50_000, 500_000]
        .map(|vertices| Box::new(power_law(vertices, 10 * u64::from(vertices))) as _);
    for (name, sources) in [("snb-short", socials), ("sample:25,10,10", webs)] {
        let mut sides = sources.map(|source| {
            let (older, changes) = split(&*source, COUNT);
            (start(&older, &hashed(&older, name, 1, 6), true), changes, 0.0)
        });
        for round in 0..10 {
            for (running, changes, time) in &mut sides {
                let own = changes.chunks(changes.len().div_ceil(10)).nth(round).unwrap();
                *time += write_all(&mut running.client, own, 1000) / changes.len() as f64 * 1e6;
            }
        }
        let [small, large] = sides.map(|side| side.2);
        println!(
            "{name}: {small:.1} µs a change, and {large:.1} µs on ten times the graph, {:.2}×",
            large / small
        );
    }
}

/// The replicas after a tenth of a graph has come as writes, against a fresh plan's.
fn repairs(dir: &Path) {
    let sources: [(_, Box<dyn Source>, _); 2] = [
        ("snb-short", social(1000, dir), 40_000),
        ("sample:25,10,10", Box::new(power_law(20_000, 200_000)), 20_000),
    ];
    for (name, source, count) in sources {
        let ((older, changes), graph) =
            (split(&*source, count), Graph::read(&*source, &Silent).unwrap());
        for bound in 0..if name == "snb-short" { 3 } else { 2 } {
            let mut running = start(&older, &hashed(&older, name, bound, 6), false);
            write_all(&mut running.client, &changes, 100);
            let dump =
                hopbound::dump(&mut running.client, &Silent, |_| Ok::<_, rpc::Error>(())).unwrap();
            let live = dump.plan(&graph).unwrap();
            assert!(
                hopbound_planner::verify(&graph, &live, &Silent)
                    .unwrap()
                    .iter()
                    .all(|verdict| verdict.robust)
            );
            let [live, fresh] =
                [live, hashed(&*source, name, bound, 6)].map(|plan| plan.sizes().replica_bytes());
            println!(
                "{name} at t={bound}: {live} bytes against {fresh}, {:.2}×",
                live as f64 / fresh as f64
            );
        }
    }
}

/// One client's queries, with no move and during one from bound 2 to 0 and back, at the default rate.
fn apply(dir: &Path) {
    let source = social(1000, dir);
    let plans = [0, 2].map(|bound| hashed(&*source, "snb-short", bound, 6));
    let running = start(&*source, &plans[1], true);
    let mut next = shuffled(running.cases());
    let [mut client, mut mover] = [0; 2].map(|_| running.client.clone());
    let mut ask_while = |goes_on: &dyn Fn() -> bool| {
        let cases = std::iter::repeat_with(&mut next).take_while(|_| goes_on());
        spread(
            cases
                .map(|(name, root)| {
                    seconds(|| assert!(client.query(&name, &root, 0).unwrap().hops <= 2))
                })
                .collect(),
        )
    };
    let mut ask_for = |span: u64, moves: Option<&mut Client>| {
        let began = Instant::now();
        std::thread::scope(|scope| {
            let moves = moves.map(|mover| {
                let apply =
                    |plan| hopbound::apply(mover, plan, &ApplyOptions::default(), &Silent).unwrap();
                scope.spawn(|| plans.iter().for_each(apply))
            });
            let is_moving = || moves.as_ref().is_some_and(|moves| !moves.is_finished());
            (
                ask_while(&|| is_moving() || began.elapsed().as_secs() < span),
                began.elapsed().as_secs_f64(),
            )
        })
    };
    ask_for(2, None);
    for _ in 0..3 {
        let ((quiet, _), (moving, took)) = (ask_for(5, None), ask_for(0, Some(&mut mover)));
        let ratio = moving[1] / quiet[1];
        println!(
            "[p50, p99] {quiet:.0?} µs when quiet, {moving:.0?} µs during {took:.1} s of moves, p99 {ratio:.2}×"
        );
    }
    let replicas = plans.map(|plan| plan.replicas().iter().map(|own| own.count()).sum::<u64>());
    println!("replicas at bounds 0 and 2: {replicas:?}");
}

fn main() {
    hopbound_benches::run_chosen(&[
        ("writes", writes),
        ("lag", lag),
        ("scale", scale),
        ("repairs", repairs),
        ("apply", apply),
        ("reshard", resharding::reshard),
        ("loss", resharding::loss),
    ]);
}
