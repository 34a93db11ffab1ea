//! A host's signal handlers while METIS runs. Handlers belong to the process, so this test has one
//! to itself.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use hopbound_graph::random::Random;
use hopbound_graph::{Graph, Silent, Stream};
use hopbound_planner::{Options, shard_by_edges};
use signal_hook::consts::{SIGABRT, SIGTERM};

#[test]
fn a_host_gets_every_signal_during_and_after_concurrent_partitioning() {
    let mut random = Random::new(&[1]);
    let edges = Vec::from_iter((0..60_000).map(|_| [0; 2].map(|_| random.below(10_000) as i64)));
    let graph = Graph::read(&Stream::of_edges(&edges), &Silent).unwrap();
    let shard = || shard_by_edges(&graph, 8, &Options::default(), &Silent).unwrap();
    let undisturbed = shard();

    let has_come = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGABRT] {
        signal_hook::flag::register(signal, has_come.clone()).unwrap();
    }
    let raise_both = || {
        for signal in [SIGTERM, SIGABRT] {
            signal_hook::low_level::raise(signal).unwrap();
            assert!(has_come.swap(false, SeqCst), "the handler has missed signal {signal}");
        }
    };
    std::thread::scope(|scope| {
        let planners = [(); 3].map(|()| scope.spawn(shard));
        while !planners.iter().all(|planner| planner.is_finished()) {
            raise_both();
        }
        for planner in planners {
            assert!(planner.join().unwrap() == undisturbed);
        }
    });
    raise_both();
}
