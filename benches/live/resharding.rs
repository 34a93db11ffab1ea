//! What readers and writers notice when servers join, leave or die.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hopbound::{ApplyOptions, Client, Engine, Store};
use hopbound_benches::{power_law, shuffled, social};
use hopbound_graph::{
    Action, Change, Graph, LabelId, Root, ServerId, Silent, Source, Subject, Vertex,
};
use hopbound_planner as planner;
use hopbound_rpc as rpc;
use hopbound_store::{Database, Options};

use crate::{Running, hashed, seconds, serving, spread, start};

impl Running {
    fn add_spare(&mut self, server: ServerId) {
        let database =
            Database::create(&self.dir.path().join(server.to_string()), &Options::default())
                .unwrap();
        hopbound::make_spare(&database, server, self.client.catalog()).unwrap();
        let (engine, listener) = (
            Arc::new(Engine::new(Store::new(database).unwrap()).unwrap()),
            rpc::listen("0").unwrap(),
        );
        let cluster = self.client.cluster();
        cluster.learn(server, &listener.local_addr().unwrap().to_string()).unwrap();
        self.nodes.push(engine.serve(cluster, listener, serving()).unwrap());
    }
}

/// Does `act` every `pause` until `is_over`, and returns the seconds that each took.
fn paced(pause: Duration, is_over: &AtomicBool, mut act: impl FnMut()) -> Vec<f64> {
    let once = || {
        std::thread::sleep(pause);
        seconds(&mut act)
    };
    std::iter::repeat_with(once).take_while(|_| !is_over.load(Relaxed)).collect()
}

/// The times of the queries and the writes beside `work`, and its own. Each write adds a vertex.
fn beside(running: &Running, first_id: i64, work: impl FnOnce()) -> (Vec<f64>, Vec<f64>, f64) {
    let (is_over, mut next) = (&AtomicBool::new(false), shuffled(running.cases()));
    let [mut reader, mut writer] = [0; 2].map(|_| running.client.clone());
    let mut ids = first_id..;
    std::thread::scope(|scope| {
        let reads = scope.spawn(move || {
            paced(Duration::from_millis(1), is_over, || {
                let (name, root) = next();
                assert!(reader.query(&name, &root, 0).unwrap().hops <= 1);
            })
        });
        let writes = scope.spawn(move || {
            paced(Duration::from_millis(5), is_over, || {
                let vertex = Subject::Vertex(Vertex::new(LabelId(0), ids.next().unwrap()));
                writer.write(&[Change::new(Action::Add, vertex)]).unwrap();
            })
        });
        let took = seconds(work);
        is_over.store(true, Relaxed);
        (reads.join().unwrap(), writes.join().unwrap(), took)
    })
}

fn vertices(client: &mut Client) -> u64 {
    client.survey().unwrap().iter().map(|own| own.vertices).sum()
}

/// A reader and a writer during each move, at bound 1 and the default rate.
pub(crate) fn reshard(dir: &Path) {
    let sources: [(_, Box<dyn Source>); 2] =
        [("snb-short", social(300, dir)), ("sample:25,10,10", Box::new(power_law(10_000, 50_000)))];
    for (name, source) in sources {
        let graph = Graph::read(&*source, &Silent).unwrap();
        for (from, to) in [(6, 7), (6, 5), (3, 5)] {
            let old = hashed(&*source, name, 1, from.into());
            let sharding = old.sharding().with_members(&Vec::from_iter(0..to)).unwrap();
            let new =
                planner::reshard(&graph, &old, &sharding, &Default::default(), &Silent).unwrap();
            let mut running = start(&*source, &old, true);
            (from..to).for_each(|server| running.add_spare(server));
            let mut mover = running.client.clone();
            let (quiet, ..) =
                beside(&running, 1 << 50, || std::thread::sleep(Duration::from_secs(2)));
            let before = vertices(&mut mover);
            let apply =
                || hopbound::apply(&mut mover, &new, &ApplyOptions::default(), &Silent).unwrap();
            let (reads, writes, took) = beside(&running, 1 << 51, apply);
            // One more write was under way when the move ended.
            let gained = vertices(&mut mover) - before;
            assert!((writes.len() as u64..=writes.len() as u64 + 1).contains(&gained));
            let longest = writes.iter().fold(0.0, |most, time| time.max(most)) * 1e3;
            let ratio = spread(reads)[1] / spread(quiet)[1];
            println!(
                "{name}, {from} to {to}: {took:.1} s, queries' p99 {ratio:.2}×, the longest write {longest:.0} ms"
            );
        }
    }
}

/// The queries that do not need a server, before and after it has stopped.
pub(crate) fn loss(dir: &Path) {
    let source = social(1000, dir);
    let mut running = start(&*source, &hashed(&*source, "snb-short", 1, 6), false);
    let (cases, mut client) = (running.cases(), running.client.clone());
    let mut time = |case: &(String, Root)| {
        let mut answer = None;
        let took = seconds(|| answer = client.query(&case.0, &case.1, 0).ok());
        answer.map(|answer| (took, answer.is_degraded))
    };
    let mut rounds = || [0; 5].map(|_| Vec::from_iter(cases.iter().map(&mut time)));
    let before = rounds();
    drop(running.nodes.remove(5));
    let after = rounds();
    let is_spared = |at: &usize| after[0][*at].is_some_and(|own| !own.1);
    let [before_times, after_times] = [&before, &after].map(|rounds| {
        let spared = |round: &Vec<Option<(f64, bool)>>| {
            Vec::from_iter((0..cases.len()).filter(is_spared).map(|at| round[at].unwrap().0))
        };
        spread(rounds[1..].iter().flat_map(spared).collect())
    });
    let (degraded, failed) = (
        after[0].iter().flatten().filter(|own| own.1).count(),
        after[0].iter().filter(|own| own.is_none()).count(),
    );
    println!(
        "of {} queries, {degraded} are degraded and {failed} fail; the others take [p50, p99] {after_times:.0?} µs against {before_times:.0?} µs",
        cases.len()
    );
}
