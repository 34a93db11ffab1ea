//! Random changes, and what they do to a graph with no shards.

use hopbound_graph::random::Random;
use hopbound_graph::{Action, Change, Class, EdgeTypeId, Id, LabelId, Subject, Value, Vertex};

use crate::properties::{LONG_TEXTS, text};
use crate::{Properties, SmallGraph};

const ACTIONS: [Action; 5] = [Action::Add, Action::Add, Action::Merge, Action::Set, Action::Delete];

impl SmallGraph {
    /// Any kind of change. Most are to what is there, and some to what is not.
    pub fn random_change(&self, random: &mut Random) -> Change {
        let vertex = |label: LabelId, random: &mut Random| {
            let known = Vec::from_iter(self.vertices.keys().filter(|vertex| vertex.label == label));
            match random.below(8) {
                0 => Vertex::new(label, Id::Text(format!("v{}", random.below(4)).into())),
                _ if known.is_empty() || random.chance(0.15) => {
                    Vertex::new(label, random.below(12) as i64 * 1001 - 2000)
                }
                _ => (*random.pick(&known)).clone(),
            }
        };
        let action = *random.pick(&ACTIONS);
        let subject = if random.chance(0.3) {
            Subject::Vertex(vertex(
                LabelId(random.below(self.schema.labels().len()) as u16),
                random,
            ))
        } else if !self.edges.is_empty()
            && random.chance(match action {
                Action::Add => 0.1,
                Action::Merge => 0.3,
                _ => 0.9,
            })
        {
            let (kind, from, to, _) = (*random.pick(&Vec::from_iter(&self.edges))).clone();
            let turns = self.schema.edge_type(kind).symmetric && random.chance(0.5);
            if turns { Subject::Edge(kind, to, from) } else { Subject::Edge(kind, from, to) }
        } else {
            let kind = EdgeTypeId(random.below(self.schema.edge_types().len()) as u16);
            let (from, to) = **random.pick(&Vec::from_iter(&self.schema.edge_type(kind).ends));
            Subject::Edge(kind, vertex(from, random), vertex(to, random))
        };
        self.with_random_values(Change::new(action, subject), random)
    }

    /// Any kind of change to `subject`.
    pub fn random_change_to(&self, subject: Subject, random: &mut Random) -> Change {
        let action = *random.pick(&ACTIONS);
        self.with_random_values(Change::new(action, subject), random)
    }

    /// Perhaps adds values and a condition, as far as the action and the schema allow them.
    fn with_random_values(&self, mut change: Change, random: &mut Random) -> Change {
        let x = |likely: f64, random: &mut Random| match random.chance(likely) {
            true => Value::Int(random.below(4) as i64),
            false => Value::Null,
        };
        let is_long = self.hub_type.map(Class::Edges) == Some(change.subject.class());
        let y = match random.below(5) {
            0 => Value::Null,
            _ if is_long => text(*random.pick(&LONG_TEXTS)),
            length => text(length),
        };
        let mut perhaps = |chance: f64, random: &mut Random, add: &dyn Fn(Change) -> Change| {
            let longer = add(change.clone());
            if longer.check(&self.schema).is_ok() && random.chance(chance) {
                change = longer;
            }
        };
        let given = x(0.9, random);
        let wanted = x(0.6, random);
        perhaps(0.7, random, &|change| change.with_at(0, given));
        perhaps(0.4, random, &|change| change.with_at(1, y));
        perhaps(0.3, random, &|change| change.only_if(0, wanted));
        change
    }

    /// Makes a change, and says whether it found something to work on.
    pub fn apply(&mut self, change: &Change) -> bool {
        let given = change.given().expect("a valid change");
        let wanted = change.wanted().expect("a valid change");
        let admits = |old: Properties| old.with(&wanted) == old;
        match (change.subject.clone(), change.action) {
            (Subject::Vertex(vertex), _)
                if !admits(self.vertices.get(&vertex).copied().unwrap_or_default()) =>
            {
                false
            }
            (Subject::Vertex(vertex), Action::Add) => {
                self.vertices.insert(vertex, Properties::default().with(&given));
                true
            }
            (Subject::Vertex(vertex), Action::Delete) => {
                self.edges.retain(|edge| edge.1 != vertex && edge.2 != vertex);
                self.vertices.remove(&vertex).is_some()
            }
            (Subject::Vertex(vertex), action) => {
                if action == Action::Merge {
                    self.vertices.entry(vertex.clone()).or_default();
                }
                self.vertices.get_mut(&vertex).map(|old| *old = old.with(&given)).is_some()
            }
            (Subject::Edge(kind, mut from, mut to), action) => {
                if self.schema.edge_type(kind).symmetric && to < from {
                    std::mem::swap(&mut from, &mut to);
                }
                let edge = |properties| (kind, from.clone(), to.clone(), properties);
                let parallel = self.edges.iter().filter(|old| **old == edge(old.3));
                let mut found = Vec::from_iter(parallel.filter(|old| admits(old.3)).cloned());
                if action == Action::Add || (action == Action::Merge && found.is_empty()) {
                    [&from, &to]
                        .into_iter()
                        .for_each(|end| _ = self.vertices.entry(end.clone()).or_default());
                    self.edges.insert(edge(Properties::default().with(&wanted).with(&given)));
                    return true;
                }
                found.retain(|old| action != Action::Delete || old.3.with(&given) == old.3);
                self.edges.retain(|edge| !found.contains(edge));
                let set = found.iter().filter(|_| action != Action::Delete);
                self.edges.extend(set.map(|old| edge(old.3.with(&given))));
                !found.is_empty()
            }
        }
    }
}
