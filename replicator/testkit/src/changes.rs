//! Random changes, and what they do to a graph with no shards.

use hopbound_graph::random::Random;
use hopbound_graph::{Action, Change, EdgeTypeId, Id, LabelId, Subject, Value, Vertex};

use crate::SmallGraph;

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
        let action =
            *random.pick(&[Action::Add, Action::Add, Action::Merge, Action::Set, Action::Delete]);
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
        let mut change = Change::new(action, subject);
        for (is_condition, chance) in [(false, 0.7), (true, 0.3)] {
            let likely = if is_condition { 0.6 } else { 0.9 };
            let x = if random.chance(likely) {
                Value::Int(random.below(4) as i64)
            } else {
                Value::Null
            };
            let more = if is_condition {
                change.clone().only_if(0, x)
            } else {
                change.clone().with_at(0, x)
            };
            if more.check(&self.schema).is_ok() && random.chance(chance) {
                change = more;
            }
        }
        change
    }

    /// Makes a change, and says whether it found something to work on.
    pub fn apply(&mut self, change: &Change) -> bool {
        let [x, wanted] = [change.given(), change.wanted()].map(|pairs| {
            let value = pairs.expect("a valid change").pop();
            value.map(|(_, value)| if let Value::Int(x) = value { Some(x) } else { None })
        });
        let admits = |own: Option<i64>| wanted.is_none_or(|wanted| wanted == own);
        match (change.subject.clone(), change.action) {
            (Subject::Vertex(vertex), _)
                if !admits(self.vertices.get(&vertex).copied().flatten()) =>
            {
                false
            }
            (Subject::Vertex(vertex), Action::Add) => {
                self.vertices.insert(vertex, x.flatten());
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
                self.vertices.get_mut(&vertex).map(|own| *own = x.unwrap_or(*own)).is_some()
            }
            (Subject::Edge(kind, mut from, mut to), action) => {
                if self.schema.edge_type(kind).symmetric && to < from {
                    std::mem::swap(&mut from, &mut to);
                }
                let edge = |x| (kind, from.clone(), to.clone(), x);
                let mut found =
                    Vec::from_iter(self.edges.range(edge(None)..=edge(Some(i64::MAX))).cloned());
                found.retain(|old| admits(old.3));
                if action == Action::Add || (action == Action::Merge && found.is_empty()) {
                    [&from, &to]
                        .into_iter()
                        .for_each(|end| _ = self.vertices.entry(end.clone()).or_default());
                    self.edges.insert(edge(x.or(wanted).flatten()));
                    return true;
                }
                found.retain(|old| action != Action::Delete || x.is_none_or(|x| x == old.3));
                self.edges.retain(|edge| !found.contains(edge));
                let set = found.iter().filter(|_| action != Action::Delete);
                self.edges.extend(set.map(|old| edge(x.unwrap_or(old.3))));
                !found.is_empty()
            }
        }
    }
}
