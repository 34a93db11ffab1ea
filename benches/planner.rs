//! How long planning and proving take, and how that grows, on generated graphs.
//!
//! Arguments choose among `passes`, `social`, `depth` and `scale`. Each time is the least of a few.

use std::hint::black_box;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use hopbound_benches::{power_law, published, read, run_chosen, social, workload};
use hopbound_graph::{Graph, LabelId, Part, Sharding, Silent};
use hopbound_planner::{self as planner, Options};
use rayon::prelude::*;

const VERTICES: u32 = 1_900_000;
const EDGES: u64 = 21_000_000;
const SAMPLE: &str = "sample:25,10,10";

fn seconds<T>(times: usize, work: impl Fn() -> T) -> f64 {
    let once = |_| {
        let began = Instant::now();
        black_box(work());
        began.elapsed().as_secs_f64()
    };
    (0..times).map(once).fold(f64::INFINITY, f64::min)
}

fn plan(graph: &Graph, queries: &str, bound: u8, options: &Options) -> planner::Plan {
    let (workload, sharding) = (workload(queries, Some(bound)), Sharding::hash(6).unwrap());
    planner::plan(graph, &workload, &sharding, options, &Silent).unwrap()
}

fn web(vertices: u32, edges: u64, dir: &Path) -> std::path::PathBuf {
    let file = dir.join(format!("{edges}.csv"));
    power_law(vertices, edges).write(&file, &Silent).unwrap();
    file
}

/// A pass is one sweep over all edges that looks up each neighbour's home.
fn passes(dir: &Path) {
    let (graph, label) = (read(&web(VERTICES, EDGES, dir), true), LabelId(0));
    let list = graph.schema().parts(label).into_iter().find(|&part| part != Part::Properties);
    let lists = graph.adjacency(label, list.unwrap(), label).unwrap();
    let planned = plan(&graph, SAMPLE, 1, &Options::default());
    let homes =
        Vec::from_iter(graph.ids(label).iter().map(|id| planned.sharding().home(label, &id)));
    let remote = |vertex: usize| {
        lists.of(vertex).iter().filter(|&&end| homes[end as usize] != homes[vertex]).count()
    };
    let [one, two] = [1, 2].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| {
            [
                seconds(9, || (0..homes.len()).into_par_iter().map(remote).sum::<usize>()),
                seconds(3, || planner::verify(&graph, &planned, &Silent).unwrap()),
                seconds(2, || plan(&graph, SAMPLE, 1, &published())),
                seconds(2, || plan(&graph, SAMPLE, 1, &Options::default())),
            ]
        })
    });
    println!(
        "| work | 1 thread | in passes | 2 threads | in passes | speed-up |\n| --- | --- | --- | --- | --- | --- |"
    );
    for (at, name) in ["a pass", "`verify`", "greedy", "default"].into_iter().enumerate() {
        let (a, b) = (one[at], two[at]);
        println!(
            "| {name} | {a:.2} s | {:.0} | {b:.2} s | {:.0} | {:.2}× |",
            a / one[0],
            b / two[0],
            a / b
        );
    }
}

fn social_graph(dir: &Path) {
    let graph = Graph::read(&*social(32_500, dir), &Silent).unwrap();
    println!("{} vertices and {} edges:", graph.vertex_count(), graph.edge_count());
    for bound in 0..3 {
        let [greedy, default] = [published(), Options::default()]
            .map(|options| seconds(1, || plan(&graph, "snb-short", bound, &options)));
        println!("t={bound}: greedy {greedy:.1} s, default {default:.1} s");
    }
}

fn depth(dir: &Path) {
    let graph = read(&web(VERTICES / 10, EDGES / 10, dir), true);
    for queries in
        ["sample:15,10,5", "sample:15,10,5,5", "sample:15,10,5,5,5", "sample:15,10,5,5,5,5"]
    {
        let [one, two] =
            [1, 2].map(|bound| seconds(2, || plan(&graph, queries, bound, &Options::default())));
        println!("{queries}: {one:.2} s at t=1, {two:.2} s at t=2");
    }
}

/// Each size gets a process of its own, so that the peak of its memory is its own.
fn scale(dir: &Path) {
    let [small, large] = [10, 1].map(|part| {
        let (file, edges) = (web(VERTICES / part, EDGES / u64::from(part), dir), EDGES / u64::from(part));
        let child = Command::new(std::env::current_exe().unwrap()).env("MEASURE", file).output().unwrap();
        let figures = String::from_utf8(child.stdout).unwrap();
        let figures = Vec::from_iter(figures.split_whitespace().map(|figure| figure.parse::<f64>().unwrap()));
        let [reading, planning, peak] = figures[..] else { panic!("the child failed") };
        println!("{edges} edges: read in {reading:.2} s, planned in {planning:.2} s, {:.1} bytes an edge", peak / edges as f64);
        [reading + planning, peak]
    });
    println!("{:.1}× the time and {:.1}× the memory", large[0] / small[0], large[1] / small[1]);
}

fn measure(file: &Path) {
    let began = Instant::now();
    let (graph, reading) = (read(file, true), began.elapsed().as_secs_f64());
    let planning = seconds(1, || plan(&graph, SAMPLE, 1, &Options::default()));
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let peak =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
    println!("{reading} {planning} {}", peak.unwrap().parse::<u64>().unwrap() * 1024);
}

fn main() {
    if let Some(file) = std::env::var_os("MEASURE") {
        return measure(file.as_ref());
    }
    run_chosen(&[("passes", passes), ("social", social_graph), ("depth", depth), ("scale", scale)]);
}
