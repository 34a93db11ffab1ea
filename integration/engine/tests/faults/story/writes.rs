//! The ways in which a story changes the graph and its schema.

use std::time::Duration;

use hopbound_graph::{Action, Change, Class, EdgeTypeId, ServerId, Source, Subject, Vertex};
use hopbound_testkit::SmallGraph;

use super::Story;

fn classes(graph: &SmallGraph) -> Vec<Class> {
    let labels = graph.schema().labels().map(|(label, _)| Class::Vertices(label));
    labels.chain(graph.schema().edge_types().map(|(kind, _)| Class::Edges(kind))).collect()
}

/// The changes that delete `vertex` with its edges, and add it again.
fn replacement(vertex: &Vertex) -> [Change; 2] {
    [Action::Delete, Action::Add].map(|action| Change::new(action, Subject::Vertex(vertex.clone())))
}

impl Story {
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
    pub(super) fn race(&mut self, graph: &SmallGraph) {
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
        let changes = replacement(&far);
        self.world.write(&mut self.writer, &changes);
        changes.into()
    }

    /// One writer changes an edge, while another deletes its far end and perhaps adds that again.
    pub(super) fn race_with_deletion(&mut self) {
        let Some((kind, owner, far)) = self.crossing_edge() else { return };
        let edge = Subject::Edge(kind, owner, far.clone());
        let mut change = self.world.history.model.random_change_to(edge, &mut self.random);
        if self.random.chance(0.5) {
            change.action = Action::Set;
        }
        let deletion = &replacement(&far)[..1 + self.random.below(2)];
        self.world.race([&[change], deletion].into_iter());
    }

    /// A change times out since the far end of its edge is down, and another write follows it up.
    pub(super) fn repeat_after_timeout(&mut self) {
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
    pub(super) fn give_up(&mut self) {
        if self.random.chance(0.5) {
            let server = *self.random.pick(&self.world.members());
            self.stop(server);
        }
        let changes = self.random_changes(6);
        self.world.attempt(&mut self.writer, &changes);
    }

    /// A server is down, and then comes back, while the others change their own vertices and edges.
    pub(super) fn write_around_outage(&mut self) {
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
    pub(super) fn declare(&mut self) {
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

    /// A restore of all members loses the declarations since their backups.
    pub(super) fn declare_again(&mut self, graph: &SmallGraph) {
        for class in classes(graph) {
            let known = self.world.catalog().schema.class(class).unwrap().1.len();
            for name in &graph.schema().class(class).unwrap().1[known..] {
                self.world.declare(class, name);
            }
        }
    }
}
