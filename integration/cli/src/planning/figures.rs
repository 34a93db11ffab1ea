//! What is printed of a plan, or of one that does not fit.

use std::time::Duration;

use hopbound::Plan;
use hopbound_planner as planner;
use serde_json::{Value, json};

use crate::output;

/// Gives a script the figures of a plan that does not fit. The message follows in any case.
pub(crate) fn explain(error: &planner::Error, as_json: bool) {
    if let (true, planner::Error::NoFit { misfit, tightest, only_for, .. }) = (as_json, error) {
        _ = output::json(&json!({
            "fits": false,
            "server": misfit.server(),
            "shortfall_bytes": misfit.shortfall(),
            "tightest_bound": tightest.map(|bound| bound.map_or(json!("none"), |t| json!(t))),
            "only_for": only_for,
        }));
    }
}

/// A plan's figures, to be read.
pub(crate) fn facts(plan: &Plan) -> Vec<(&'static str, String)> {
    let (sizes, queries, sharding) = (plan.sizes(), plan.workload().queries(), plan.sharding());
    let bounds =
        queries.iter().map(|query| format!("{}={}", query.name, output::bound(query.bound)));
    let replicas = output::counted(replica_count(plan), "part");
    let servers = match sharding.members().count() {
        count if count == usize::from(sharding.servers()) => count.to_string(),
        count => format!("{count}: {}", output::servers(sharding.members())),
    };
    vec![
        ("vertices", output::count(sizes.vertices)),
        ("edges", output::count(sizes.edges)),
        ("servers", servers),
        ("bounds", bounds.collect::<Vec<_>>().join(" ")),
        (
            "roots",
            plan.workload().roots().map_or("all".into(), |roots| output::count(roots.count())),
        ),
        ("originals", output::bytes(sizes.original_bytes())),
        ("replicas", format!("{} in {replicas}", output::bytes(sizes.replica_bytes()))),
        ("overhead", format!("{:.3}", sizes.overhead())),
        ("imbalance", format!("{:.3}", sizes.imbalance())),
    ]
}

/// The same as JSON.
pub(crate) fn figures(plan: &Plan, took: Duration) -> Value {
    let (sizes, queries) = (plan.sizes(), plan.workload().queries());
    let bounds: serde_json::Map<_, _> =
        queries.iter().map(|query| (query.name.clone(), json!(query.bound))).collect();
    json!({
        "plan": plan.id().to_string(),
        "vertices": sizes.vertices,
        "edges": sizes.edges,
        "original_bytes": sizes.original_bytes(),
        "replica_bytes": sizes.replica_bytes(),
        "overhead": sizes.overhead(),
        "imbalance": sizes.imbalance(),
        "replicas": replica_count(plan),
        "bounds": bounds,
        "roots": plan.workload().roots().map(|roots| roots.count()),
        "seconds": took.as_secs_f64(),
        "servers": server_bytes(sizes),
    })
}

/// The bytes of each server as JSON, with no entry for a vacant number.
pub(crate) fn server_bytes(sizes: &planner::Sizes) -> Value {
    let all = (0..).zip(sizes.originals.iter().zip(&sizes.replicas));
    let describe = |(server, (originals, replicas))| json!({ "server": server, "original_bytes": originals, "replica_bytes": replicas });
    all.filter(|own| sizes.has(own.0)).map(describe).collect()
}

fn replica_count(plan: &Plan) -> u64 {
    plan.replicas().iter().map(|replicas| replicas.count()).sum()
}
