//! A resharded plan against a fresh one for the same homes, on generated graphs.
//!
//! Arguments choose among `servers`, `tables` and `time`.

use std::hint::black_box;
use std::path::Path;
use std::time::Instant;

use hopbound_benches::{power_law, read, run_chosen, social, workload};
use hopbound_graph::random::Random;
use hopbound_graph::{Graph, ServerId, Sharding, Silent};
use hopbound_planner::{self as planner, Movement, Options, Plan};

/// A name, how many servers there are, and which there will be.
const CHANGES: [(&str, usize, &[ServerId]); 4] = [
    ("6 to 7", 6, &[0, 1, 2, 3, 4, 5, 6]),
    ("6 to 5", 6, &[0, 1, 2, 3, 4]),
    ("6 less server 2", 6, &[0, 1, 3, 4, 5]),
    ("3 to 5", 3, &[0, 1, 2, 3, 4]),
];

/// Each workload, with a graph that grows with `scale` and the bounds that leave a choice.
fn cases(scale: u32, dir: &Path) -> [(&'static str, Graph, &'static [u8]); 2] {
    let file = dir.join("web.csv");
    power_law(50_000 * scale, 550_000 * u64::from(scale)).write(&file, &Silent).unwrap();
    let social = Graph::read(&*social(800 * scale, dir), &Silent).unwrap();
    let web = read(&file, true);
    for graph in [&social, &web] {
        println!("{} vertices and {} edges", graph.vertex_count(), graph.edge_count());
    }
    [("snb-short", social, &[1, 2]), ("sample:25,10,10", web, &[1])]
}

fn plan(graph: &Graph, queries: &str, bound: u8, sharding: &Sharding) -> Plan {
    let workload = workload(queries, Some(bound));
    planner::plan(graph, &workload, sharding, &Options::default(), &Silent).unwrap()
}

fn reshard(graph: &Graph, old: &Plan, sharding: &Sharding) -> Plan {
    planner::reshard(graph, old, sharding, &Options::default(), &Silent).unwrap()
}

fn ratio(ours: u64, theirs: u64) -> f64 {
    ours as f64 / theirs as f64
}

/// Prints a row for each change. `first` gives the homes before it.
fn changes(dir: &Path, first: impl Fn(&Graph, usize) -> Sharding) {
    let cases = cases(1, dir);
    println!(
        "| workload | t | servers | moved originals ÷ least | replica bytes ÷ fresh | moved bytes ÷ fresh | copied bytes ÷ fresh |\n\
         | --- | --- | --- | --- | --- | --- | --- |"
    );
    for (queries, graph, bounds) in &cases {
        for (bound, (name, servers, members)) in
            bounds.iter().flat_map(|&bound| CHANGES.map(|change| (bound, change)))
        {
            let old = plan(graph, queries, bound, &first(graph, servers));
            let homes =
                planner::shard_among(graph, old.sharding(), members, &Options::default(), &Silent);
            let homes = homes.unwrap();
            let plans = [reshard(graph, &old, &homes), plan(graph, queries, bound, &homes)];
            let [ours, fresh] =
                plans.each_ref().map(|new| Movement::between(graph, &old, new).unwrap());
            // A hash evens out the vertices, and a table their bytes.
            let share = match homes.is_table() {
                true => ratio(ours.original_bytes, old.sizes().original_bytes()),
                false => ratio(ours.originals, graph.vertex_count()),
            };
            let least = servers.abs_diff(members.len()) as f64 / servers.max(members.len()) as f64;
            println!(
                "| `{queries}` | {bound} | {name} | {:.3} | {:.3} | {:.4} | {:.3} |",
                share / least,
                ratio(plans[0].sizes().replica_bytes(), plans[1].sizes().replica_bytes()),
                ratio(ours.bytes(), fresh.bytes()),
                ratio(ours.copied_bytes, fresh.copied_bytes),
            );
        }
    }
}

fn servers(dir: &Path) {
    changes(dir, |_, servers| Sharding::hash(servers).unwrap());
}

fn tables(dir: &Path) {
    changes(dir, |graph, servers| {
        planner::shard_by_edges(graph, servers, &Options::default(), &Silent).unwrap()
    });
}

/// One vertex in a hundred gets another of six homes. Each time is the least of three, in turns.
fn time(dir: &Path) {
    let (cases, hash) = (cases(10, dir), Sharding::hash(6).unwrap());
    println!(
        "| workload | t | reshard | fresh | time ÷ fresh | replica bytes ÷ fresh |\n\
         | --- | --- | --- | --- | --- | --- |"
    );
    for (queries, graph, bounds) in &cases {
        let mut random = Random::new(&[0]);
        let homes = graph.schema().labels().map(|(label, _)| {
            let homes = graph.ids(label).iter().map(|id| {
                let step = if random.chance(0.01) { 1 + random.below(5) as ServerId } else { 0 };
                (hash.home(label, &id) + step) % 6
            });
            homes.collect()
        });
        let homes = Sharding::table(6, graph, homes.collect()).unwrap();
        for &bound in *bounds {
            let old = plan(graph, queries, bound, &hash);
            let sides: [&dyn Fn() -> Plan; 2] =
                [&|| reshard(graph, &old, &homes), &|| plan(graph, queries, bound, &homes)];
            let (mut seconds, mut bytes) = ([f64::INFINITY; 2], [0; 2]);
            for side in [0, 1].repeat(3) {
                let began = Instant::now();
                bytes[side] = black_box(sides[side]()).sizes().replica_bytes();
                seconds[side] = began.elapsed().as_secs_f64().min(seconds[side]);
            }
            let [ours, fresh] = seconds;
            println!(
                "| `{queries}` | {bound} | {ours:.2} s | {fresh:.2} s | {:.3} | {:.3} |",
                ours / fresh,
                ratio(bytes[0], bytes[1])
            );
        }
    }
}

fn main() {
    run_chosen(&[("servers", servers), ("tables", tables), ("time", time)]);
}
