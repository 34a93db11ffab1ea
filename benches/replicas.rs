//! The default planner's replica bytes against the published method's, on the real graphs that
//! `HOPBOUND_DATA` names.

use std::path::PathBuf;

use hopbound_benches::{published, read, workload};
use hopbound_graph::{Graph, Sharding, Silent};
use hopbound_planner::{self as planner, Sizes};

const SERVERS: usize = 6;

/// Prints one row, and returns the ratio of the bytes.
fn compare(case: &str, graph: &Graph, sharding: &Sharding, queries: &str, bound: u8) -> f64 {
    let workload = workload(queries, Some(bound));
    let [ours, theirs] = [Default::default(), published()].map(|options| {
        planner::plan(graph, &workload, sharding, &options, &Silent).unwrap().sizes().clone()
    });
    let fullest = |sizes: &Sizes| sizes.totals().max().unwrap() as f64;
    let ratio = ours.overhead() / theirs.overhead();
    println!(
        "| {case} | {bound} | {:.3} | {:.3} | {ratio:.3} | {:.3} |",
        theirs.overhead(),
        ours.overhead(),
        fullest(&ours) / fullest(&theirs)
    );
    ratio
}

fn main() {
    let Some(data) = std::env::var_os("HOPBOUND_DATA").map(PathBuf::from) else {
        return eprintln!(
            "Set HOPBOUND_DATA to the full path of the real graphs; see docs/testing.md."
        );
    };
    println!("| graph, homes | t | published | default | bytes, ratio | fullest server, ratio |");
    println!("| --- | --- | --- | --- | --- | --- |");
    for name in ["snb-sf0.003", "snb-sf0.1-structure"] {
        let (graph, hash) = (read(&data.join(name), false), Sharding::hash(SERVERS).unwrap());
        (0..3).for_each(|bound| {
            _ = compare(&format!("{name}, hash"), &graph, &hash, "snb-short", bound)
        });
    }
    let mut logs = Vec::new();
    for (name, file) in [
        ("facebook", "facebook_combined.txt.gz"),
        ("enron", "email-Enron.txt.gz"),
        ("twitch", "DE_edges.csv"),
        ("gowalla", "gowalla.txt.gz"),
    ] {
        let graph = read(&data.join("graphs").join(file), true);
        let homes = data.join(format!("sharding/{name}.metis6.csv.gz"));
        let metis = hopbound_import::read_sharding(&homes, &graph, SERVERS, &Silent).unwrap();
        for (homes, sharding) in
            [("modulo", Sharding::modulo(SERVERS).unwrap()), ("gpmetis", metis)]
        {
            logs.push(
                compare(&format!("{name}, {homes}"), &graph, &sharding, "sample:25,10,10", 1).ln(),
            );
        }
    }
    let mean = (logs.iter().sum::<f64>() / logs.len() as f64).exp();
    println!("\nThe geometric mean of the sampling cases is {mean:.3}.");
}
