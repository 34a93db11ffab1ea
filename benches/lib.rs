//! The generated graphs, loaded stores and ways of timing that the benchmarks share.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use hopbound::{Engine, Plan, Store, Workload};
use hopbound_graph::random::Random;
use hopbound_graph::{Graph, Sharding, Silent, Source};
use hopbound_import::generate::{PowerLaw, Social};
use hopbound_planner as planner;
use hopbound_store::{Database, LoadOptions, Options};
use hopbound_workload::Bound;

/// A graph with hubs, and a community for each thousand vertices.
pub fn power_law(vertices: u32, edges: u64) -> PowerLaw {
    PowerLaw::new(vertices, edges, vertices.div_ceil(1000), 0.1, 0).expect("a possible size")
}

/// A social graph, whose tables are written to `dir`.
pub fn social(persons: u32, dir: &Path) -> Box<dyn Source> {
    let folder = dir.join("social");
    Social::new(persons, 0).and_then(|graph| graph.write(&folder, &Silent)).expect("room to write");
    hopbound_import::open(&folder, &Default::default()).expect("a generated graph")
}

/// The graph in a file or a folder.
pub fn read(path: &Path, undirected: bool) -> Graph {
    let mut options = hopbound_import::Options::default();
    options.undirected = undirected;
    let source = hopbound_import::open(path, &options).expect("a graph's files");
    Graph::read(&*source, &Silent).expect("a valid graph")
}

/// A built-in workload with one bound.
pub fn workload(name: &str, bound: Bound) -> Workload {
    Workload::builtin(name).expect("a built-in workload").with_bound(bound)
}

/// The options of the published method: greedy, on whole vertices.
pub fn published() -> planner::Options {
    let mut options = planner::Options::default();
    (options.algorithm, options.whole_vertex) = (planner::Algorithm::Greedy, true);
    options
}

/// The default plan.
pub fn plan(source: &dyn Source, workload: &Workload, sharding: &Sharding) -> Plan {
    let graph = Graph::read(source, &Silent).expect("a generated graph");
    planner::plan(&graph, workload, sharding, &Default::default(), &Silent).expect("a plan")
}

/// Loads the store of `server` in `dir`.
pub fn load(source: &dyn Source, plan: &Plan, server: u16, dir: &Path) -> Store {
    let mut database = Database::create(dir, &Options::default()).expect("an empty folder");
    let targets = [(server, &mut database)];
    hopbound::load(source, plan, targets, &LoadOptions::default(), &Silent).expect("a load");
    Store::new(database).expect("a whole store")
}

/// An engine for each server of `plan`, with their stores under `dir`.
pub fn engines(source: &dyn Source, plan: &Plan, dir: &Path) -> Vec<Arc<Engine>> {
    let stores = (0..plan.sharding().servers())
        .map(|server| load(source, plan, server, &dir.join(format!("server-{server}"))));
    stores.map(|store| Arc::new(Engine::new(store).expect("a workload"))).collect()
}

/// The items in a random order, over and over.
pub fn shuffled<T: Clone, I: IntoIterator<Item = T>>(items: I) -> impl FnMut() -> T + use<T, I> {
    let mut items = Vec::from_iter(items);
    Random::new(&[0]).shuffle(&mut items);
    let mut items = items.into_iter().cycle();
    move || items.next().expect("some items")
}

/// The seconds that a call of each of `sides` takes. They take turns at making so many `calls`, so
/// that all meet the same machine, and the median of eleven rounds counts.
pub fn in_turns<const N: usize>(calls: usize, mut sides: [&mut dyn FnMut(); N]) -> [f64; N] {
    let mut round = |_| {
        sides.each_mut().map(|side| {
            let began = Instant::now();
            (0..calls).for_each(|_| side());
            began.elapsed().as_secs_f64() / calls as f64
        })
    };
    let rounds: [_; 11] = std::array::from_fn(&mut round);
    std::array::from_fn(|side| {
        let mut own = rounds.map(|round| round[side]);
        own.sort_by(f64::total_cmp);
        own[own.len() / 2]
    })
}

/// A name, and what is measured under it, given an empty folder.
pub type Chapter = (&'static str, fn(&Path));

/// Runs the chapters that the arguments name, or all of them.
pub fn run_chosen(chapters: &[Chapter]) {
    let chosen = Vec::from_iter(std::env::args().skip(1).filter(|word| !word.starts_with('-')));
    for (name, chapter) in chapters {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            println!("\n{name}");
            chapter(tempfile::tempdir().expect("a temporary folder").path());
        }
    }
}
