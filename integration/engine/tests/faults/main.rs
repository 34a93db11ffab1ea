//! Random writes, reads and moves on a cluster that crashes and loses messages and disks, against a model.
//!
//! A run follows from its seed alone. `HOPBOUND_SEEDS=17` replays one, and `HOPBOUND_SEEDS=0..5000`
//! tries more than the usual.

mod audit;
mod clients;
mod losses;
mod world;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::hash::Hasher;
use std::panic::catch_unwind;
use std::rc::Rc;
use std::time::Duration;

use hopbound::{Plan, Workload};
use hopbound_agent as agent;
use hopbound_graph::random::Random;
use hopbound_graph::{ServerId, Sharding, Silent, Source};
use hopbound_planner as planner;
use hopbound_rpc::Writing;
use hopbound_rpc::live::{Errand, Standing};
use hopbound_testkit::{SmallGraph, random_query};

use clients::Truth;
use losses::Backup;
use world::{CRASHES, Faults, World};

fn random_plan(graph: &SmallGraph, sharding: &Sharding, random: &mut Random) -> Plan {
    let queries = (0..1 + random.below(3)).map(|number| {
        let mut query = random_query(&format!("q{number}"), graph.schema(), random);
        query.bound = *random.pick(&[Some(0), Some(0), Some(1), Some(1), Some(2), None]);
        query
    });
    let workload = Workload::new(queries.collect()).unwrap();
    let roots = random.chance(0.15).then(|| graph.vertices.keys().step_by(2).cloned().collect());
    let (workload, mut options) = (workload.with_roots(roots), planner::Options::default());
    options.whole_vertex = random.chance(0.1);
    let plan = planner::plan(&graph.graph(), &workload, sharding, &options, &Silent).unwrap();
    if !random.chance(0.15) {
        return plan;
    }
    options.limits.capacity =
        plan.sizes().totals().map(|bytes| bytes + random.below(200) as u64).collect();
    Plan::of_replicas(&graph.graph(), &workload, sharding, &options.limits, plan.replicas())
        .unwrap()
}

/// A cluster, and a user who does one thing after another.
struct Story {
    world: World,
    truth: Rc<RefCell<Truth>>,
    random: Random,
    /// The plan that was loaded.
    first: Plan,
    /// The graph as it has been at times, for plans that are behind.
    snapshots: Vec<SmallGraph>,
    writes: u64,
    writer: Writing,
    /// Its lead and its epoch.
    last_move: Option<(ServerId, u64)>,
    backups: Vec<Backup>,
}

impl Story {
    fn new(seed: u64) -> Self {
        let mut random = Random::new(&[seed]);
        let graph = SmallGraph::random(&mut random);
        let first = random_plan(
            &graph,
            &graph.random_sharding(&[1, 2, 2, 3, 3, 3, 4, 4], &mut random),
            &mut random,
        );
        let mut options = agent::Options::default();
        options.log_bytes = *random.pick(&[100, 600, 1 << 20]);
        options.copy_rate = (*random.pick(&[100 << 10, 8 << 20])).try_into().unwrap();
        let mut world = World::new(
            &graph,
            (&first, *random.pick(&[0, 1, 1, 2])),
            options,
            Random::new(&[seed, 1]),
        );
        let plans = [(first.id().0, first.clone())].into();
        let truth = Rc::new(RefCell::new(Truth {
            graph: graph.clone(),
            plans,
            settled: Some(0),
            checked: 0.into(),
        }));
        world.keep_reading(truth.clone());
        let (snapshots, writer, backups) = (vec![graph], Writing::new(1), Vec::new());
        Self { world, truth, random, first, snapshots, writes: 0, writer, last_move: None, backups }
    }

    fn write(&mut self) {
        let (mut graph, mut changes, mut missed) =
            (self.truth.borrow().graph.clone(), Vec::new(), 0);
        for _ in 0..1 + self.random.below(12) {
            changes.push(graph.random_change(&mut self.random));
            missed += u64::from(!graph.apply(&changes[changes.len() - 1]));
        }
        self.truth.borrow_mut().settled = None;
        self.writer.begin(&self.world.catalog(), &changes).unwrap();
        self.world.drive(&mut [&mut self.writer]);
        assert_eq!(
            (self.writer.written().changes, self.writer.written().missed),
            (changes.len() as u64, missed)
        );
        self.writes += 1;
        self.snapshots.push(graph.clone());
        self.truth.borrow_mut().graph = graph;
    }

    /// Which of several writers wins is open, so the model follows the owners of the edges.
    fn race(&mut self) {
        let graph = self.truth.borrow().graph.clone();
        self.truth.borrow_mut().settled = None;
        self.world.race((0..16).map(|_| graph.random_change(&mut self.random)).collect());
        self.follow();
    }

    /// Takes the cluster's graph for the model. A dump is of one set of homes.
    fn follow(&mut self) {
        self.world.settle();
        self.world.await_rest();
        let graph = self.world.dump(&self.truth.borrow().graph.clone());
        self.truth.borrow_mut().graph = graph;
        self.writes += 1;
    }

    fn back_up(&mut self) {
        let server = *self.random.pick(&self.world.members());
        self.backups.extend(self.world.back_up(server, &self.truth.borrow().graph));
    }

    /// One server loses its disk, and the writes that that loses are known. Or it is not alone, or
    /// others write meanwhile, and the ends of the edges must just agree.
    fn restore(&mut self) {
        let at = self.random.below(self.backups.len().max(1));
        if !self.backups.get(at).is_some_and(|backup| self.world.restore(backup)) {
            return;
        }
        self.truth.borrow_mut().settled = None;
        let (before, mischief) = (self.truth.borrow().graph.clone(), self.random.below(4));
        if mischief == 0 {
            self.world.run_for(Duration::from_millis(self.random.below(3000) as u64));
            self.world.restore(self.random.pick(&self.backups));
        } else if mischief == 1 {
            self.world.race((0..16).map(|_| before.random_change(&mut self.random)).collect());
        }
        self.world.await_rest();
        self.follow();
        if mischief > 1 {
            let (left, got) = (
                self.backups[at].outcome(&before, &self.world.catalog().sharding),
                &self.truth.borrow().graph,
            );
            assert_eq!((&got.vertices, &got.edges), (&left.vertices, &left.edges));
        }
    }

    fn settle(&mut self) {
        self.world.settle();
        self.truth.borrow_mut().settled = Some(self.writes);
    }

    fn apply(&mut self, reshards: bool) {
        self.world.servers().for_each(|server| self.world.refresh(server));
        let (graph, mut sharding) =
            (self.random.pick(&self.snapshots), self.world.catalog().sharding.clone());
        if reshards {
            let mut members =
                Vec::from_iter(self.world.servers().filter(|_| self.random.chance(0.7)));
            members.extend(members.is_empty().then_some(self.world.servers().end - 1));
            let rule = graph.random_sharding(&[self.world.hosts.len()], &mut self.random);
            sharding = if self.random.chance(0.5) { &rule } else { &sharding }
                .with_members(&members)
                .unwrap()
                .into();
        }
        let plan = random_plan(graph, &sharding, &mut self.random);
        self.truth.borrow_mut().plans.insert(plan.id().0, plan.clone());
        self.last_move = self.world.offer(&plan).or(self.last_move);
    }

    fn await_move(&mut self) {
        if let Some(standing) = self.last_move.and_then(|last| self.world.await_move(last)) {
            self.world.seen.insert(format!("{standing:?}"));
        }
    }

    fn act(&mut self) {
        match self.random.below(19) {
            0..6 => self.write(),
            6 => self.race(),
            7 | 8 => self.settle(),
            9 => self.apply(false),
            10 | 11 => self.apply(true),
            12 => _ = self.world.ask_lead(&Errand::Cancel),
            13 => self.await_move(),
            14 | 15 => self.back_up(),
            16 => self.restore(),
            17 => (0..5).for_each(|_| self.write()),
            _ => self.world.run_for(Duration::from_millis(self.random.below(500) as u64)),
        }
    }

    /// Settles amid the faults, since that must be enough, and then heals and audits the cluster.
    fn end(mut self) -> World {
        self.settle();
        self.await_move();
        let Self { mut world, truth, .. } = self;
        world.faults = Faults::default();
        world.run_for(Duration::from_secs(5));
        world.await_rest();
        world.run_until(|world| {
            let backlog = |server| Some(world.process(server)?.state.as_ref()?.backlog_bytes);
            world.members().into_iter().all(|server| backlog(server) == Some(0))
        });
        world.run_for(Duration::from_millis(200));
        let (model, served) = (truth.borrow().graph.clone(), world.catalog().plan);
        let (plan, dumped) = (truth.borrow().plans[&served].clone(), world.dump(&model));
        assert_eq!((&dumped.vertices, &dumped.edges), (&model.vertices, &model.edges));
        world.audit_originals(&model, &plan);
        let replicas = world.audit_replicas(&plan);
        world.audit_bounds(&model, &plan, &replicas);
        world.seen.extend((truth.borrow().checked.get() > 100).then(|| "many answers".into()));
        world
    }
}

fn run(seed: u64) -> World {
    let mut story = Story::new(seed);
    story.world.faults.crashes = *story.random.pick(&[0.0, 0.01, 0.05]);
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
    // In these a server is restored twice and a pull of its first store comes late, the lead loses
    // its disk while it mends another server, and a vertex is deleted whose next home has heard of a
    // move before its present one.
    for seed in seeds.chain([523, 615, 676].into_iter().filter(|_| given.is_none())) {
        let outcome = catch_unwind(|| run(seed).seen);
        seen.extend(outcome.unwrap_or_else(|_| panic!("replay this with HOPBOUND_SEEDS={seed}")));
    }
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
    let others = [
        "Switched",
        "Cancelled",
        "a trimmed log",
        "a repair with no room",
        "many answers",
        "a redirect",
        "a round that a handover has cut",
        "a restore at rest",
        "a restore during a move",
        "a restore while homes shift",
    ];
    for wanted in crashes.chain(others.map(String::from)).filter(|_| given.is_none()) {
        assert!(seen.contains(&wanted), "the runs are too easy: none had {wanted}");
    }
}

#[test]
fn a_seed_replays() {
    let traces = [1, 2, 1, 2].map(|seed| run(seed).trace.finish());
    assert!(traces[..2] == traces[2..] && traces[0] != traces[1], "{traces:?}");
}

#[test]
fn a_crash_in_any_one_step_of_writes_and_a_resharding_loses_nothing() {
    let is_rich = |story: &Story| {
        story.world.hosts.len() == 4
            && story.world.members().len() == 3
            && story.first.sizes().replica_bytes() > 500
    };
    let seed = (0..).find(|&seed| is_rich(&Story::new(seed))).unwrap();
    let tell = |planned| {
        let mut story = Story::new(seed);
        story.world.faults.planned = planned;
        story.write();
        // The lead leaves, and a spare joins.
        let sharding = story.first.sharding().with_members(&[1, 2, 3]).unwrap();
        let plan = random_plan(&story.snapshots[0], &sharding, &mut story.random);
        story.truth.borrow_mut().plans.insert(plan.id().0, plan.clone());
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
