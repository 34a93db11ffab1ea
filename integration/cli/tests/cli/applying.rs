use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use hopbound::Plan;
use hopbound_graph::Progress;
use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{CLUSTER, Desk, eventually, int};

/// With the plan `plan` at bound 2, and `tight` at 0.
pub(crate) fn two_plans() -> Desk {
    let desk = Desk::with_plan("2");
    desk.ok("plan social --workload snb-short --servers 3 --bound 0 --out tight");
    desk
}

pub(crate) fn is_copying(desk: &Desk) -> bool {
    desk.states("apply").iter().all(|part| part["phase"] == "copying" && int(&part["done"]) > 0)
}

#[test]
fn to_no_hops_and_back_under_queries_changes_no_answer_and_leaves_the_same_replicas() {
    let desk = two_plans();
    let _up = desk.up("social plan");
    let mut client = desk.client();
    let cases = ["is2", "is3", "is6", "is7"].map(|query| (0..80).map(move |root| (query, root)));
    let mut ask = |(query, root): (&str, i64)| client.query(query, &root.into(), 0).unwrap();
    let cases = Vec::from_iter(cases.into_iter().flatten().map(|case| (case, ask(case))));
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let mover = scope.spawn(|| {
            let moves = std::panic::catch_unwind(|| {
                assert_eq!(desk.json(&format!("apply tight {CLUSTER}"))["epoch"], 1);
                assert!(desk.query("is2", 0..40).iter().all(|line| line["hops"] == 0));
                assert_eq!(desk.json(&format!("apply plan {CLUSTER}"))["epoch"], 2);
            });
            is_over.store(true, Relaxed);
            moves.unwrap();
        });
        for (case, before) in cases.iter().cycle().take_while(|_| !is_over.load(Relaxed)) {
            let got = ask(*case);
            assert!(
                got.hops <= 2 && got.rows.values().unwrap() == before.rows.values().unwrap(),
                "{case:?}"
            );
        }
        mover.join().unwrap();
    });
    assert!(cases.iter().any(|case| case.1.hops == 2));
    desk.dump();
    assert_eq!(desk.ok("export dump/plan"), desk.ok("export plan"));
    assert_eq!(desk.states("over_bound"), [0, 0, 0]);
}

#[test]
fn a_move_shows_refuses_a_second_one_and_can_be_cancelled() {
    let desk = two_plans();
    let _up = desk.up("social plan");
    let (plans, replicas) = (desk.states("plan"), desk.states("replicas"));
    desk.fails(&format!("apply --cancel {CLUSTER}"), 1, "no apply is under way");
    let mut slow = desk.spawn(&format!("apply tight {CLUSTER} --rate 10KiB"));
    eventually(|| is_copying(&desk));
    assert!(desk.ok(&format!("status {CLUSTER}")).contains("epoch 1: copying"));
    for plan in ["plan", "tight"] {
        desk.fails(&format!("apply {plan} {CLUSTER}"), 1, "another apply is under way");
    }
    desk.ok(&format!("apply --cancel {CLUSTER}"));
    assert_eq!(slow.0.wait().unwrap().code(), Some(1));
    assert_eq!((desk.states("plan"), desk.states("replicas")), (plans, replicas));
    assert!(desk.states("apply").iter().all(Value::is_null));
    assert_eq!(desk.json(&format!("apply tight {CLUSTER}"))["epoch"], 2);
}

#[test]
fn a_cancel_holds_though_a_server_is_away() {
    let desk = two_plans();
    let up = desk.up("social plan");
    let plans = desk.states("plan");
    let _slow = desk.spawn(&format!("apply tight {CLUSTER} --rate 10KiB"));
    eventually(|| is_copying(&desk));
    up.kill(1);
    desk.fails(&format!("apply --cancel {CLUSTER} --timeout 1s"), 1, "the move is cancelled");
    let _node = desk.node(1, "");
    eventually(|| {
        desk.states("plan") == plans && desk.states("apply").iter().all(|part| part.is_null())
    });
}

#[test]
fn a_plan_can_bring_other_queries_and_not_an_unlisted_server_or_another_graph() {
    let desk = Desk::with_plan("1");
    let mut up = desk.up("social plan");
    desk.ok("generate snb --persons 30 --out other");
    for (arguments, cause) in
        [("social --servers 4", "no address for it"), ("other --servers 3", "another graph")]
    {
        desk.ok(&format!("plan {arguments} --workload snb-short --bound 0 --out bad"));
        desk.fails(&format!("apply bad {CLUSTER}"), 2, cause);
    }
    desk.ok(&format!("apply bad {CLUSTER} --any-graph"));
    desk.dump();

    desk.write(
        "q.cypher",
        "// name: far\nMATCH (:Person {id: $root})-[:knows]-()-[:knows]-(p) RETURN p.firstName;",
    );
    desk.ok("plan dump --sharding dump/plan --workload q.cypher --servers 3 --bound 0 --out far");
    desk.ok(&format!("apply far {CLUSTER}"));
    desk.fails(&format!("query is1 {CLUSTER} --root 1"), 2, "the plan has far");
    up.process.end_by(Signal::TERM);
    let _up = desk.up("dump far");
    let answers = desk.query("far", 0..40);
    assert!(
        answers.iter().all(|line| line["hops"] == 0)
            && answers.iter().any(|line| line["rows"][0].is_array())
    );
}

#[test]
fn queries_that_a_plan_lacks_or_changes_are_named_before_the_move() {
    let desk = two_plans();
    let _up = desk.up("social plan");
    let mut old_client = desk.client();
    assert_eq!(desk.run(&format!("apply tight {CLUSTER}")).err, "");
    desk.write(
        "q.cypher",
        "// name: is3\nMATCH (:Person {id: $root})-[:knows]-(p) RETURN p.gender;\n\
         // name: far\nMATCH (:Person {id: $root})-[:knows]-()-[:knows]-(p) RETURN p.firstName;",
    );
    desk.ok("plan social --workload q.cypher --servers 3 --bound 0 --out few");
    let outcome = desk.run(&format!("apply few {CLUSTER}"));
    let warnings = Vec::from_iter(outcome.err.lines());
    assert!(outcome.status == Some(0) && warnings.len() == 2, "{}", outcome.err);
    assert!(warnings[0].ends_with("will fail after the switch: is1, is2, is4, is5, is6, is7"));
    assert!(
        warnings[1].ends_with("other roots or columns for queries that the cluster serves: is3")
    );

    /// Notes each warning, with the epochs that the servers then have.
    struct Listener<'a>(&'a Desk, Mutex<Vec<(String, Vec<Value>)>>);
    impl Progress for Listener<'_> {
        fn warn(&self, message: &str) {
            self.1.lock().unwrap().push((message.into(), self.0.states("epoch")));
        }
    }
    let (plan, listener) =
        (Plan::read(&desk.path("plan")).unwrap(), Listener(&desk, Mutex::default()));
    hopbound::apply(&mut old_client, &plan, &Default::default(), &listener).unwrap();
    let (warning, epochs) = listener.1.into_inner().unwrap().remove(0);
    assert!(warning.ends_with("switch: far") && epochs == [2, 2, 2], "{warning}");
}
