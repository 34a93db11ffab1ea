//! Updated plans: on seeded random cases, and against fresh plans and replicas that only follow.

use std::path::Path;

use hopbound_graph::random::Random;
use hopbound_graph::{Graph, LabelId, Replicas, ServerId, Sharding, Silent};
use hopbound_import::generate::PowerLaw;
use hopbound_planner::{
    Algorithm, Error, Movement, Options, Plan, plan, prove, reshard, shard_among, shard_by_edges,
    shard_like, verify,
};
use hopbound_testkit::{SmallGraph, random_query};
use hopbound_workload::{Roots, Tracer, Workload};

/// How many servers there are, and which there will be.
const CHANGES: [(usize, &[ServerId]); 4] = [
    (6, &[0, 1, 2, 3, 4, 5, 6]),
    (6, &[0, 1, 2, 3, 4]),
    (6, &[0, 1, 3, 4, 5]),
    (3, &[0, 1, 2, 3, 4]),
];

fn fresh(graph: &Graph, workload: &Workload, sharding: &Sharding) -> Plan {
    plan(graph, workload, sharding, &Options::default(), &Silent).unwrap()
}

fn updated(graph: &Graph, old: &Plan, sharding: &Sharding) -> Plan {
    reshard(graph, old, sharding, &Options::default(), &Silent).unwrap()
}

fn among(graph: &Graph, old: &Sharding, members: &[ServerId]) -> Sharding {
    shard_among(graph, old, members, &Options::default(), &Silent).unwrap()
}

fn is_robust(graph: &Graph, plan: &Plan) -> bool {
    verify(graph, plan, &Silent).unwrap().iter().all(|verdict| verdict.robust)
}

fn workload(name: &str) -> Workload {
    Workload::builtin(name).unwrap().with_bound(Some(1))
}

fn communities() -> Graph {
    Graph::read(&PowerLaw::new(6000, 30_000, 40, 0.1, 1).unwrap(), &Silent).unwrap()
}

fn real(name: &str, undirected: bool) -> Graph {
    let data = std::env::var_os("HOPBOUND_DATA").expect("HOPBOUND_DATA names the real graphs");
    let mut options = hopbound_import::Options::default();
    options.undirected = undirected;
    let source = hopbound_import::open(&Path::new(&data).join(name), &options).unwrap();
    Graph::read(&*source, &Silent).unwrap()
}

fn random_workload(small: &SmallGraph, graph: &Graph, random: &mut Random) -> Workload {
    let vertices = Vec::from_iter(small.vertices.keys().cloned());
    let workload = if random.chance(0.3) {
        let mut tracer = Tracer::new(graph);
        for _ in 0..1 + random.below(30) {
            let path = (0..1 + random.below(6)).map(|_| random.pick(&vertices).clone());
            let path = Vec::from_iter(path);
            tracer.add_path(random.pick::<&str>(&["p", "q"]), &path).unwrap();
        }
        tracer.finish().unwrap()
    } else {
        Workload::new(["p", "q"].map(|name| random_query(name, graph.schema(), random)).into())
            .unwrap()
    };
    let bounds =
        [(); 2].map(|()| *random.pick(&[Some(0), Some(1), Some(1), Some(2), Some(3), None]));
    let roots = random.chance(0.3).then(|| {
        let chosen = (0..1 + random.below(8)).map(|_| random.pick(&vertices).id.clone().into());
        Roots::find(graph, &Vec::from_iter(chosen), &Silent).unwrap()
    });
    workload.with_bounds(|query, _| bounds[query]).with_roots(roots)
}

fn random_homes(
    small: &SmallGraph,
    graph: &Graph,
    old: &Sharding,
    random: &mut Random,
) -> Sharding {
    let mut members = Vec::from_iter(old.members().filter(|_| random.chance(0.8)));
    members.extend(
        (0..random.below(2) + 1).map(|_| random.below(usize::from(old.servers()) + 2) as ServerId),
    );
    match random.below(4) {
        0 => small.random_sharding(&[1, 2, 3, 4, 9, 70], random),
        1 => {
            let count = old.with_members(&members).unwrap().members().count();
            let parts = small.random_sharding(&[count], random);
            shard_like(graph, &parts, (old, &members), &Options::default()).unwrap()
        }
        _ => among(graph, old, &members),
    }
}

#[test]
fn any_plan_is_robust_and_within_its_limits_after_any_changes() {
    let (mut limited, mut refused) = (0, 0);
    for seed in 0..600 {
        let random = &mut Random::new(&[seed]);
        let small = SmallGraph::random(random);
        let (graph, mut options) = (small.graph(), Options::default());
        let workload = random_workload(&small, &graph, random);
        let sharding = small.random_sharding(&[1, 2, 3, 3, 4, 8, 64, 300], random);
        options.algorithm = *random.pick(&[Algorithm::Search, Algorithm::Greedy]);
        (options.whole_vertex, options.effort) = (random.chance(0.2), random.below(3) as u16);
        if random.chance(0.2) {
            let costs =
                |(label, _)| graph.ids(label).iter().map(|_| random.below(50) as u64).collect();
            options.costs = graph.schema().labels().map(costs).collect();
        }
        let mut old = plan(&graph, &workload, &sharding, &options, &Silent).unwrap();
        for _ in 0..3 {
            let homes = random_homes(&small, &graph, old.sharding(), random);
            options.limits.capacity.clear();
            if random.chance(0.3) {
                let free = Plan::of_replicas(
                    &graph,
                    &workload,
                    old.sharding(),
                    &options.limits,
                    old.replicas(),
                );
                let free = reshard(&graph, &free.unwrap(), &homes, &options, &Silent).unwrap();
                let fullest = free.sizes().totals().max().unwrap();
                options.limits.capacity =
                    vec![(fullest + random.below(3) as u64 * 20).saturating_sub(1)];
            }
            let capacity = options.limits.capacity.first().or(old.capacity().iter().max()).copied();
            let new = match reshard(&graph, &old, &homes, &options, &Silent) {
                Ok(new) => Plan::from_bytes(&new.to_bytes()).unwrap(),
                Err(Error::NoFit { .. }) if capacity.is_some() => {
                    refused += 1;
                    continue;
                }
                Err(other) => panic!("seed {seed}: {other}"),
            };
            assert!(is_robust(&graph, &new), "seed {seed}");
            assert_eq!((new.workload(), &**new.sharding()), (&workload, &homes), "seed {seed}");
            assert_eq!(new.capacity().iter().max().copied(), capacity, "seed {seed}");
            for ((server, held), total) in (0..).zip(new.replicas()).zip(new.sizes().totals()) {
                assert_eq!(new.sizes().has(server), homes.has(server), "seed {seed}");
                assert!(homes.has(server) || (held.count(), total) == (0, 0), "seed {seed}");
                assert!(capacity.is_none_or(|most| total <= most), "seed {seed}");
            }
            limited += usize::from(capacity.is_some());
            old = new;
        }
    }
    assert!(limited > 100 && refused > 30, "{limited}, {refused}");
}

#[test]
fn the_same_homes_need_no_copies_and_spare_replicas_go() {
    for seed in 0..400 {
        let random = &mut Random::new(&[seed]);
        let small = SmallGraph::random(random);
        let (graph, sharding) = (small.graph(), small.random_sharding(&[2, 3, 4, 9], random));
        let workload = random_workload(&small, &graph, random);
        let old = fresh(&graph, &workload, &sharding);
        let movement = Movement::between(&graph, &old, &updated(&graph, &old, &sharding)).unwrap();
        assert_eq!(movement.bytes(), 0, "seed {seed}");

        let free = workload.with_bound(None);
        let spare =
            Plan::of_replicas(&graph, &free, &sharding, &Default::default(), old.replicas());
        assert_eq!(updated(&graph, &spare.unwrap(), &sharding).sizes().replica_bytes(), 0);
    }
}

/// More than any way of following can give: each server has all the replicas of every server from
/// which it gets an original.
fn following(graph: &Graph, old: &Plan, new: &Sharding) -> Vec<Replicas> {
    let mut heirs = std::collections::BTreeSet::new();
    for (label, _) in graph.schema().labels() {
        let homes = |id| [&**old.sharding(), new].map(|own| usize::from(own.home(label, &id)));
        heirs.extend(graph.ids(label).iter().map(homes));
    }
    let mut replicas = vec![Replicas::default(); new.servers().into()];
    for [from, to] in heirs {
        old.replicas()[from].after(None).for_each(|key| _ = replicas[to].set(&key, true));
    }
    replicas
}

fn following_breaks_the_bound_and_resharding_keeps_it(graph: &Graph, workload: &Workload) {
    let (old, seven) =
        (fresh(graph, workload, &Sharding::hash(6).unwrap()), Sharding::hash(7).unwrap());
    let verdicts = prove(graph, workload, &seven, &following(graph, &old, &seven), &Silent);
    assert!(!verdicts.unwrap().iter().all(|verdict| verdict.holds()));
    assert!(is_robust(graph, &updated(graph, &old, &seven)));
}

#[test]
fn vertices_that_part_are_provided_for() {
    following_breaks_the_bound_and_resharding_keeps_it(&communities(), &workload("sample:5,5,5"));
}

#[test]
#[ignore = "needs HOPBOUND_DATA"]
fn a_seventh_server_on_snb_needs_more_than_replicas_that_follow() {
    let graph = real("snb-sf0.003", false);
    following_breaks_the_bound_and_resharding_keeps_it(&graph, &workload("snb-short"));
}

fn is_near_a_fresh_plan_and_moves_less(graph: &Graph, workload: &Workload) {
    for (servers, members) in CHANGES {
        let old = fresh(graph, workload, &Sharding::hash(servers).unwrap());
        let homes = among(graph, old.sharding(), members);
        let plans = [updated(graph, &old, &homes), fresh(graph, workload, &homes)];
        let bytes = plans.each_ref().map(|plan| plan.sizes().replica_bytes() as f64);
        let [ours, theirs] = plans.map(|plan| Movement::between(graph, &old, &plan).unwrap());
        let least = servers.abs_diff(members.len()) as f64 / servers.max(members.len()) as f64;
        assert!(ours.originals as f64 <= 1.2 * least * graph.vertex_count() as f64, "{members:?}");
        assert!(bytes[0] <= 1.15 * bytes[1], "{members:?}: {bytes:?}");
        assert!(ours.bytes() < theirs.bytes(), "{members:?}: {ours:?}, {theirs:?}");
    }
}

#[test]
fn other_servers_cost_about_a_fresh_plan_and_move_less() {
    is_near_a_fresh_plan_and_moves_less(&communities(), &workload("sample:25,10,10"));
}

#[test]
#[ignore = "needs HOPBOUND_DATA"]
fn so_they_do_on_real_graphs() {
    is_near_a_fresh_plan_and_moves_less(&real("snb-sf0.003", false), &workload("snb-short"));
    let graph = real("graphs/facebook_combined.txt.gz", true);
    is_near_a_fresh_plan_and_moves_less(&graph, &workload("sample:25,10,10"));
}

#[test]
fn a_table_moves_only_fair_shares_and_keeps_neighbours_together() {
    let (graph, label) = (communities(), LabelId(0));
    let homes =
        |own: &Sharding| Vec::from_iter(graph.ids(label).iter().map(|id| own.home(label, &id)));
    let cut = |sharding: &Sharding| {
        let (homes, parts) = (homes(sharding), graph.schema().parts(label).into_iter());
        let lists = parts.filter_map(|part| graph.adjacency(label, part, label));
        let ends = lists.flat_map(|list| (0..homes.len()).map(move |at| (at, list.of(at))));
        ends.map(|(at, ends)| ends.iter().filter(|&&end| homes[end as usize] != homes[at]).count())
            .sum::<usize>()
    };
    let metis = |servers| shard_by_edges(&graph, servers, &Options::default(), &Silent).unwrap();
    for (servers, members) in CHANGES {
        let old = metis(servers);
        let new = among(&graph, &old, members);
        for (before, after) in homes(&old).into_iter().zip(homes(&new)) {
            assert!(before == after || !new.has(before) || !old.has(after), "{members:?}");
        }
        let bare = fresh(&graph, &Workload::builtin("sample:5").unwrap(), &new);
        assert!(bare.sizes().imbalance() < 0.1, "{members:?}: {}", bare.sizes().imbalance());
        let (ours, anew) = (cut(&new), cut(&metis(members.len())));
        assert!(ours < anew * 3 / 2, "{servers} to {members:?}: {ours} against {anew}");
    }

    let old = metis(4);
    let turned =
        Sharding::table(4, &graph, vec![homes(&old).iter().map(|home| 3 - home).collect()]);
    assert_eq!(
        shard_like(&graph, &turned.unwrap(), (&old, &[0, 1, 2, 3]), &Options::default()).unwrap(),
        old
    );
}

#[test]
fn an_update_is_the_same_on_any_number_of_threads() {
    let graph = communities();
    let first = shard_by_edges(&graph, 5, &Options::default(), &Silent).unwrap();
    let old = fresh(&graph, &workload("sample:5,5,5"), &first);
    let on = |threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| updated(&graph, &old, &among(&graph, &first, &[0, 2, 3, 4, 5, 6])).id())
    };
    assert_eq!([on(2), on(5)], [on(1); 2]);
}
