//! Random writes, reads and moves on a cluster that crashes and loses messages, replicas and disks.
//! A `story` says what is done, the `world` runs it, and the `history` checks each step.
//!
//! A run follows from its seed alone. `HOPBOUND_SEEDS=17` replays one, and `HOPBOUND_SEEDS=0..5000`
//! tries more than the usual.

mod audit;
mod clients;
mod history;
mod losses;
mod readers;
mod story;
mod world;
mod writers;

use std::collections::BTreeSet;
use std::hash::Hasher;
use std::panic::catch_unwind;
use std::sync::LazyLock;

use hopbound_graph::Change;
use hopbound_rpc::Error;
use hopbound_rpc::live::{Errand, Identity, Pull, Standing};
use hopbound_rpc::message::Request;

use story::{Story, random_plan};
use world::{CRASHES, DISK_ERRORS, World};

/// What the default seeds must bring about, beside each crash in each phase and each disk error.
const HARD_CASES: &[&str] = &[
    "Switched",
    "Cancelled",
    "a trimmed log",
    "a repair with no room",
    "a redirect",
    "a round that a handover has cut",
    "a restore at rest",
    "a restore during a move",
    "a restore while homes shift",
    "a restore whose losses are known",
    "a lone writer",
    "a vertex that is deleted while an edge to it is added",
    "a write that races with a remote effect in one step",
    "a write that is made and never acknowledged",
    "a write that is sent again",
    "a write that is sent again after sessions have rolled over",
    "a write that is sent again after its session may be forgotten",
    "a write that is acknowledged while a holder is down",
    "a new write that repeats a Set of an edge",
    "a new write that repeats a Delete of an edge",
    "a new write that repeats a Delete of a vertex",
    "a Delete of a vertex after that of its edge has timed out",
    "a change to a list in pieces",
    "a replica of a list in pieces",
    "a write of a declared property",
    "a declaration during a move",
    "an answer while writes are settled",
    "an answer while writes are under way",
    "an answer from a root whose replica is behind",
    "an answer over its bound",
    "a degraded answer",
    "a replica that is passed over for its staleness",
    "a query that fails for a damaged replica",
    "a damaged replica that is fetched again",
    "a damaged replica that nobody has read",
    "a damaged replica whose holder becomes its home",
    "a list that is fetched again for a missing piece",
];

fn run(seed: u64) -> World {
    let mut story = Story::new(seed);
    story.world.faults.crashes = *story.random.pick(&[0.0, 0.01, 0.05]);
    story.world.faults.disk_errors = *story.random.pick(&[0.0, 0.0, 0.02]);
    story.world.faults.mishaps = *story.random.pick(&[0.0, 0.02, 0.08]);
    (0..20).for_each(|_| story.act());
    story.end()
}

#[test]
fn a_cluster_that_has_healed_is_what_the_model_says() {
    let given = std::env::var("HOPBOUND_SEEDS").ok();
    let seeds = given.as_deref().map_or(0..200, |text| {
        let number = |text: &str| text.parse::<u64>().expect("a seed, or FROM..TO");
        text.split_once("..")
            .map_or_else(|| number(text)..number(text) + 1, |(from, to)| number(from)..number(to))
    });
    let mut seen = BTreeSet::new();
    let mut failed = Vec::new();
    // In these a vertex is deleted whose next home has heard of a move before its present one, the
    // lead loses its disk while it mends another server, and a list that lacks a piece is fetched by
    // its next home.
    for seed in seeds.chain([373, 673, 4418].into_iter().filter(|_| given.is_none())) {
        match catch_unwind(|| run(seed).seen) {
            Ok(cases) => seen.extend(cases),
            Err(_) => {
                eprintln!("seed {seed} has failed");
                failed.push(seed);
            }
        }
    }
    assert!(failed.is_empty(), "replay each of {failed:?} with HOPBOUND_SEEDS");
    let phases = [
        "staging",
        "copying",
        "repairing",
        "holding",
        "settling",
        "switching",
        "dropping",
        "reconciling",
    ];
    let crashes =
        CRASHES.iter().flat_map(|crash| phases.map(|phase| format!("{crash:?} while {phase}")));
    let disk_errors = DISK_ERRORS
        .iter()
        .flat_map(|error| ["of a write", "during a move"].map(|when| format!("{error:?} {when}")));
    let wanted = crashes.chain(disk_errors).chain(HARD_CASES.iter().map(|case| case.to_string()));
    let missing = Vec::from_iter(wanted.filter(|case| !seen.contains(case)));
    assert!(given.is_some() || missing.is_empty(), "the runs are too easy: none had {missing:?}");
}

#[test]
fn a_seed_replays() {
    let traces = [1, 2, 1, 2].map(|seed| run(seed).trace.finish());
    assert!(traces[..2] == traces[2..] && traces[0] != traces[1], "{traces:?}");
}

/// The first seed with three members, a spare and a fair number of replicas.
static RICH_SEED: LazyLock<u64> = LazyLock::new(|| {
    let is_rich = |story: &Story| {
        story.world.hosts.len() == 4
            && story.world.members().len() == 3
            && story.first.sizes().replica_bytes() > 500
    };
    (0..).find(|&seed| is_rich(&Story::new(seed))).unwrap()
});

#[test]
fn a_record_that_is_always_garbled_is_skipped_and_no_acknowledged_write_is_lost() {
    let seed = *RICH_SEED;
    let mut skipped = 0;
    for position in 0..25 {
        let mut story = Story::new(seed);
        story.world.faults.garbled = Some(position);
        let mut expected = story.world.history.model.clone();
        // The first outcome is compared by itself, since later writes can delete the same edges.
        let acts: [fn(&mut Story) -> Vec<Change>; 2] =
            [Story::replace_vertex, |story| [story.write(), story.write(), story.write()].concat()];
        for act in acts {
            act(&mut story).iter().for_each(|change| _ = expected.apply(change));
            story.world.await_mend();
            assert_eq!(story.world.history.model, expected, "record {position} is garbled");
        }
        story.world.faults.garbled = None;
        // A record of patches can be trimmed before its third failure.
        skipped += usize::from(story.end().seen.contains("a server that is restoring"));
    }
    assert!(skipped > 15, "only {skipped} records were skipped");
}

#[test]
fn a_late_pull_from_a_store_that_a_further_restore_has_replaced_displaces_none() {
    let mut story = Story::new(*RICH_SEED);
    (0..3).for_each(|_| _ = story.write());
    let own = Identity { stamp: 1, is_restored: true, lineage: None };
    let (restored_homes, stamp, applied, from, patience_micros) = Default::default();
    let pull = Pull { peer: 1, own, restored_homes, stamp, applied, from, patience_micros };
    let request = Request::Live(story.world.origin, Errand::Pull(pull));
    story.world.call(None, 0, request, Box::new(|_, reply| assert_eq!(reply, Err(Error::Busy(0)))));
    story.end();
}

#[test]
fn a_crash_in_any_one_step_of_writes_and_a_resharding_loses_nothing() {
    let seed = *RICH_SEED;
    let tell = |planned| {
        let mut story = Story::new(seed);
        story.world.faults.planned = planned;
        story.write();
        // The lead leaves, and a spare joins.
        let sharding = story.first.sharding().with_members(&[1, 2, 3]).unwrap();
        let plan = random_plan(&story.snapshots[0], &sharding, &mut story.random);
        story.last_move = story.world.offer(&plan);
        story.write();
        assert_eq!(
            story.world.await_move(story.last_move.unwrap_or((0, 1))),
            Some(Standing::Switched)
        );
        story.end().steps
    };
    let steps = tell(None);
    assert!(steps > 50, "{steps}");
    for step in 1..=steps {
        tell(Some((step, CRASHES[step as usize % CRASHES.len()])));
    }
}
