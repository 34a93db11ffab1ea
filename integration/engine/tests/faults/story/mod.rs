//! What one seed has users and operators do to a cluster.

mod writes;

use std::time::Duration;

use hopbound::{Plan, Workload};
use hopbound_agent as agent;
use hopbound_graph::random::Random;
use hopbound_graph::{ServerId, Sharding, Silent, Source};
use hopbound_planner as planner;
use hopbound_rpc::Writing;
use hopbound_rpc::live::Errand;
use hopbound_testkit::{SmallGraph, random_query};

use crate::losses::Backup;
use crate::world::{Faults, World};

pub(crate) fn random_plan(graph: &SmallGraph, sharding: &Sharding, random: &mut Random) -> Plan {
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

fn random_options(has_hub: bool, random: &mut Random) -> agent::Options {
    let mut options = agent::Options::default();
    options.log_bytes =
        *random.pick(if has_hub { &[600, 100 << 10, 8 << 20] } else { &[100, 600, 1 << 20] });
    let copy_rate: u64 = if has_hub || random.chance(0.5) { 8 << 20 } else { 100 << 10 };
    options.copy_rate = copy_rate.try_into().unwrap();
    options.max_staleness = random.chance(0.2).then(|| Duration::from_millis(600));
    if random.chance(0.3) {
        options.sessions_per_generation = *random.pick(&[2, 5]);
    }
    options
}

/// A cluster, and a user who does one thing after another.
pub(crate) struct Story {
    pub(crate) world: World,
    pub(crate) random: Random,
    /// The plan that was loaded.
    pub(crate) first: Plan,
    /// The graph as it has been at times, for plans that are behind.
    pub(crate) snapshots: Vec<SmallGraph>,
    /// Its lead and its epoch.
    pub(crate) last_move: Option<(ServerId, u64)>,
    writer: Writing,
    backups: Vec<Backup>,
    damages_replicas: bool,
}

impl Story {
    pub(crate) fn new(seed: u64) -> Self {
        let mut random = Random::new(&[seed]);
        let mut graph = SmallGraph::random(&mut random);
        let has_hub = random.chance(0.1);
        if has_hub {
            graph.add_hub(&mut random);
        }
        let sharding = graph.random_sharding(&[1, 2, 2, 3, 3, 3, 4, 4], &mut random);
        let first = random_plan(&graph, &sharding, &mut random);
        let options = random_options(has_hub, &mut random);
        let spares = *random.pick(&[0, 1, 1, 2]);
        let mut world = World::new(&graph, (&first, spares), options, Random::new(&[seed, 1]));
        world.keep_reading();
        let damages_replicas = has_hub || random.chance(0.3);
        Self {
            world,
            random,
            first,
            snapshots: vec![graph],
            last_move: None,
            writer: Writing::new(1),
            backups: Vec::new(),
            damages_replicas,
        }
    }

    fn damage_replica(&mut self) {
        let holder = *self.random.pick(&self.world.members());
        self.world.damage_replica(holder);
        self.world.run_for(Duration::from_millis(10));
    }

    fn back_up(&mut self) {
        let server = *self.random.pick(&self.world.members());
        self.backups.extend(self.world.back_up(server));
    }

    /// One server loses its disk. Perhaps it is not alone, or others write meanwhile. If neither,
    /// it is known just which writes are lost.
    fn restore(&mut self) {
        let before = self.world.history.model.clone();
        let was_quiescent = self.world.history.is_quiescent();
        let made_before = self.world.history.made_writes();
        let at = self.random.below(self.backups.len().max(1));
        if !self.backups.get(at).is_some_and(|backup| self.world.restore(backup)) {
            return;
        }
        let mischief = self.random.below(4);
        if mischief == 0 {
            self.world.run_for(Duration::from_millis(self.random.below(3000) as u64));
            self.world.restore(self.random.pick(&self.backups));
        } else if mischief == 1 {
            self.race(&self.backups[at].snapshot.model.clone());
        }
        self.world.await_mend();
        if mischief > 1 && was_quiescent && self.world.history.made_writes() == made_before {
            let left = self.backups[at].outcome(&before, &self.world.catalog().sharding);
            assert_eq!(self.world.history.model, left);
            self.world.seen.insert("a restore whose losses are known".into());
        }
        if mischief == 0 || self.world.members().len() == 1 {
            self.declare_again(&before);
        }
        assert_eq!(&self.world.catalog().schema, before.schema());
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
        self.last_move = self.world.offer(&plan).or(self.last_move);
    }

    fn await_move(&mut self) {
        if let Some(standing) = self.last_move.and_then(|last| self.world.await_move(last)) {
            self.world.seen.insert(format!("{standing:?}"));
        }
    }

    pub(crate) fn act(&mut self) {
        match self.random.below(26) {
            0..5 => _ = self.write(),
            5 | 6 => self.race(&self.world.history.model.clone()),
            7 | 8 => self.world.settle(),
            9 => self.apply(false),
            10 | 11 => self.apply(true),
            12 => _ = self.world.ask_lead(&Errand::Cancel),
            13 => self.await_move(),
            14 | 15 => self.back_up(),
            16 => self.restore(),
            17 => (0..5).for_each(|_| _ = self.write()),
            18 => self.repeat_after_timeout(),
            19 => self.give_up(),
            20 => self.write_around_outage(),
            21 => self.declare(),
            22 => self.race_with_deletion(),
            23 if self.damages_replicas => (0..3).for_each(|_| self.damage_replica()),
            _ => self.world.run_for(Duration::from_millis(self.random.below(500) as u64)),
        }
    }

    /// Settles amid the faults, since that must be enough, and then heals and audits the cluster.
    pub(crate) fn end(mut self) -> World {
        self.world.settle();
        self.await_move();
        let mut world = self.world;
        world.faults = Faults::default();
        world.run_for(Duration::from_secs(5));
        // A write that was given up can have arrived since.
        if !world.history.is_settled() {
            world.settle();
        }
        world.await_rest();
        world.repair_damage();
        world.run_until(|world| {
            let backlog = |server| Some(world.process(server)?.state.as_ref()?.backlog_bytes);
            world.members().into_iter().all(|server| backlog(server) == Some(0))
        });
        world.run_for(Duration::from_millis(200));
        let model = world.history.model.clone();
        let plan = world.plans[&world.catalog().plan].clone();
        assert_eq!(world.dump(&model), model);
        world.audit_originals(&model, &plan);
        let replicas = world.audit_replicas(&plan);
        world.audit_bounds(&model, &plan, &replicas);
        world.seen.extend(world.history.seen.iter().map(|case| case.to_string()));
        world
    }
}
