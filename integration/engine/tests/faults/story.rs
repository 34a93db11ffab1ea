//! What one seed has users and operators do to a cluster.

use std::time::Duration;

use hopbound::{Plan, Workload};
use hopbound_agent as agent;
use hopbound_graph::random::Random;
use hopbound_graph::{
    Action, Change, Class, EdgeTypeId, ServerId, Sharding, Silent, Source, Subject, Vertex,
};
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

fn classes(graph: &SmallGraph) -> Vec<Class> {
    let labels = graph.schema().labels().map(|(label, _)| Class::Vertices(label));
    labels.chain(graph.schema().edge_types().map(|(kind, _)| Class::Edges(kind))).collect()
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

    fn home(&self, vertex: &Vertex) -> ServerId {
        self.world.catalog().sharding.home(vertex.label, &vertex.id)
    }

    /// From 1 to `most`, each of which suits the graph that those before it leave.
    fn random_changes(&mut self, most: usize) -> Vec<Change> {
        let mut graph = self.world.history.model.clone();
        let mut changes = Vec::new();
        for _ in 0..1 + self.random.below(most) {
            let change = graph.random_change(&mut self.random);
            graph.apply(&change);
            changes.push(change);
        }
        changes
    }

    /// Writes some changes, and returns them.
    pub(crate) fn write(&mut self) -> Vec<Change> {
        let changes = self.random_changes(12);
        self.world.write(&mut self.writer, &changes);
        self.snapshots.push(self.world.history.model.clone());
        changes
    }

    /// Several writers change `graph` at once, often at the same vertices and edges.
    fn race(&mut self, graph: &SmallGraph) {
        let mut changes = vec![graph.random_change(&mut self.random)];
        while changes.len() < 18 {
            let rival = match self.random.pick(&changes).subject.clone() {
                Subject::Edge(_, _, end) if self.random.chance(0.3) => Subject::Vertex(end),
                same => same,
            };
            changes.push(match self.random.chance(0.5) {
                true => graph.random_change_to(rival, &mut self.random),
                false => graph.random_change(&mut self.random),
            });
        }
        self.world.race(changes.chunks(1 + self.random.below(3)));
    }

    /// Stops `server` for longer than a write waits, unless it is down.
    fn stop(&mut self, server: ServerId) {
        if self.world.process(server).is_some() {
            self.world.stop(server, Duration::from_millis(900 + self.random.below(600) as u64));
        }
    }

    /// The type, the owner and the far end of some edge whose ends have different homes.
    fn crossing_edge(&mut self) -> Option<(EdgeTypeId, Vertex, Vertex)> {
        let edges = self.world.history.model.edges.iter();
        let crossing =
            Vec::from_iter(edges.filter(|edge| self.home(&edge.1) != self.home(&edge.2)));
        let (kind, owner, far, _) = (!crossing.is_empty()).then(|| *self.random.pick(&crossing))?;
        Some((*kind, owner.clone(), far.clone()))
    }

    /// Deletes the far end of an edge, and adds that vertex again. Returns those changes.
    pub(crate) fn replace_vertex(&mut self) -> Vec<Change> {
        let Some((_, _, far)) = self.crossing_edge() else { return Vec::new() };
        let changes = [Action::Delete, Action::Add]
            .map(|action| Change::new(action, Subject::Vertex(far.clone())));
        self.world.write(&mut self.writer, &changes);
        changes.into()
    }

    /// A change times out since the far end of its edge is down, and another write follows it up.
    fn repeat_after_timeout(&mut self) {
        let Some((kind, owner, far)) = self.crossing_edge() else { return };
        let edge = Subject::Edge(kind, owner.clone(), far.clone());
        let delete = |subject: &Subject| Change::new(Action::Delete, subject.clone());
        let (vertex, other_end) =
            if self.random.chance(0.5) { (&owner, &far) } else { (&far, &owner) };
        let vertex = Subject::Vertex(vertex.clone());
        let mut set = self.world.history.model.random_change_to(edge.clone(), &mut self.random);
        set.action = Action::Set;
        let (down, first, second, case) = match self.random.below(4) {
            0 => (&far, set.clone(), set, "a new write that repeats a Set of an edge"),
            1 => {
                (&far, delete(&edge), delete(&edge), "a new write that repeats a Delete of an edge")
            }
            2 => (
                other_end,
                delete(&vertex),
                delete(&vertex),
                "a new write that repeats a Delete of a vertex",
            ),
            _ => {
                let second = delete(&Subject::Vertex(owner.clone()));
                (
                    &far,
                    delete(&edge),
                    second,
                    "a Delete of a vertex after that of its edge has timed out",
                )
            }
        };
        self.stop(self.home(down));
        let made_before = self.world.history.made_writes();
        if !self.world.attempt(&mut self.writer, &[first])
            && self.world.history.made_writes() > made_before
        {
            self.world.seen.insert(case.into());
        }
        self.world.write(&mut self.writer, &[second]);
    }

    /// A writer gives up at its first error, perhaps with a server down.
    fn give_up(&mut self) {
        if self.random.chance(0.5) {
            let server = *self.random.pick(&self.world.members());
            self.stop(server);
        }
        let changes = self.random_changes(6);
        self.world.attempt(&mut self.writer, &changes);
    }

    /// A server is down, and then comes back, while the others change their own vertices and edges.
    fn write_around_outage(&mut self) {
        let server = *self.random.pick(&self.world.members());
        self.stop(server);
        for round in 0..4 {
            if round == 2 {
                self.world.run_until(|world| world.process(server).is_some());
            }
            let mut changes = self.random_changes(12);
            changes.retain(|change| match &change.subject {
                Subject::Vertex(vertex) => {
                    change.action != Action::Delete && self.home(vertex) != server
                }
                Subject::Edge(_, from, to) => self.home(from) != server && self.home(to) != server,
            });
            self.world.write(&mut self.writer, &changes);
            let pause = self.world.some(20);
            self.world.run_for(pause);
        }
    }

    /// Gives a label or an edge type its next property, and writes that.
    fn declare(&mut self) {
        let class = *self.random.pick(&classes(&self.world.history.model));
        let Some(name) = self.world.history.model.declare(class) else { return };
        let lead = self.world.process(self.world.catalog().lead());
        if lead.and_then(|lead| lead.state.as_ref()).is_some_and(|state| state.moving.is_some()) {
            self.world.seen.insert("a declaration during a move".into());
        }
        self.world.declare(class, name);
        let position = self.world.history.model.schema().class(class).unwrap().1.len() - 1;
        let changes = self.random_changes(12);
        let has_it =
            |change: &Change| change.given().unwrap().iter().any(|given| given.0 == position);
        if changes.iter().any(|change| change.subject.class() == class && has_it(change)) {
            self.world.seen.insert("a write of a declared property".into());
        }
        self.world.write(&mut self.writer, &changes);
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
        self.declare_again(&before);
    }

    /// A restore of all members loses the declarations since their backups. Any other keeps them.
    fn declare_again(&mut self, graph: &SmallGraph) {
        for class in classes(graph) {
            let known = self.world.catalog().schema.class(class).unwrap().1.len();
            for name in &graph.schema().class(class).unwrap().1[known..] {
                self.world.declare(class, name);
            }
        }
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
        match self.random.below(25) {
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
            22 if self.damages_replicas => (0..3).for_each(|_| self.damage_replica()),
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
