//! IndraDB's writes as our changes.

use foldhash::HashMap;
use hopbound::graph::{Action, Change, Class, Direction, Subject, Value};
use indradb::{BulkInsertItem, Edge, Identifier, Json, Result, Vertex};
use uuid::Uuid;

use crate::index::{Holder, State, entry};
use crate::model::{self, VERTICES};
use crate::{Transaction, fault, json};

/// A property, and its new value or `None` to delete it.
pub(crate) type Assignment = (Holder, Identifier, Option<Json>);

/// It misses if the vertex exists, also when two clients race.
pub(crate) fn new_vertex(Vertex { id, t }: &Vertex) -> Change {
    let change = Change::new(Action::Merge, Subject::Vertex(model::vertex(*id)));
    change.only_if(0, Value::Null).with_at(0, Value::Text(t))
}

impl Transaction<'_> {
    /// Returns how many of `changes` missed.
    pub(crate) fn write(&self, changes: &[Change]) -> Result<u64> {
        let missed = self.store.backend.write(changes).map_err(fault);
        self.forget();
        missed
    }

    /// A change to just this edge, and not to those of other types between the same ends.
    pub(crate) fn change_edge(&self, action: Action, edge: &Edge) -> Change {
        let (subject, first) = self.model.subject(edge);
        Change::new(action, subject).only_if(0, first)
    }

    /// Like IndraDB's RocksDB datastore, it does not check that the ends of an edge exist.
    pub(crate) fn insert(&self, items: Vec<BulkInsertItem>) -> Result<()> {
        let (mut changes, mut assignments) = (Vec::new(), Vec::new());
        for item in items {
            match item {
                BulkInsertItem::Vertex(vertex) => changes.push(new_vertex(&vertex)),
                BulkInsertItem::Edge(edge) => changes.push(self.change_edge(Action::Merge, &edge)),
                BulkInsertItem::VertexProperty(id, name, value) => {
                    assignments.push((Holder::Vertex(id), name, Some(value)));
                }
                BulkInsertItem::EdgeProperty(edge, name, value) => {
                    assignments.push((Holder::Edge(edge), name, Some(value)));
                }
            }
        }
        self.write(&changes)?;
        // A vertex's properties may come in an earlier batch than the vertex.
        self.assign(&assignments, Action::Merge)
    }

    /// Sets and deletes properties, and keeps their indexes up. `action` is what is done to vertices.
    pub(crate) fn assign(&self, assignments: &[Assignment], action: Action) -> Result<()> {
        let mut is_indexed = HashMap::default();
        for &(_, name, _) in assignments {
            if !is_indexed.contains_key(&name) {
                is_indexed.insert(name, self.store.index(name, State::None)? != State::None);
            }
        }
        self.load(assignments.iter().filter(|own| is_indexed[&own.1]).map(|own| &own.0))?;
        let (mut changes, mut spare) = (Vec::new(), Vec::new());
        for (holder, name, new) in assignments {
            let (class, change) = match holder {
                Holder::Vertex(id) => (
                    Class::Vertices(VERTICES),
                    Change::new(action, Subject::Vertex(model::vertex(*id))),
                ),
                Holder::Edge(edge) => (self.class_of(edge), self.change_edge(Action::Set, edge)),
            };
            let value =
                new.as_ref().map_or(Ok(Value::Null), |new| json::encode(new, &mut spare))?;
            let change = change.with_at(self.store.declare(class, *name)?, value);
            if !is_indexed[name] {
                changes.push(change);
                continue;
            }
            let differs =
                |old: &Json| new.as_ref().map(json::canonical) != Some(json::canonical(old));
            changes.extend(new.iter().map(|new| entry(Action::Add, holder, *name, new)));
            changes.push(change);
            let old = self.value(holder, *name)?.filter(differs);
            changes.extend(old.map(|old| entry(Action::Delete, holder, *name, &old)));
        }
        self.write(&changes)?;

        // An index that was begun meanwhile may have passed these by.
        let mut late = Vec::new();
        for (&name, _) in is_indexed.iter().filter(|own| !own.1) {
            if self.store.index(name, State::Building)? != State::None {
                let own = assignments.iter().filter(|own| own.1 == name);
                late.extend(
                    own.filter_map(|own| Some(entry(Action::Add, &own.0, name, own.2.as_ref()?))),
                );
            }
        }
        self.write(&late).map(drop)
    }

    /// The changes that delete the entries of `edges`.
    fn unlist(&self, edges: &[Edge]) -> Result<Vec<Change>> {
        let mut changes = Vec::new();
        self.load_edges(edges.iter())?;
        for edge in edges {
            for (name, value) in self.edge_properties(edge, None)? {
                if self.store.index(name, State::None)? != State::None {
                    changes.push(entry(Action::Delete, &Holder::Edge(edge.clone()), name, &value));
                }
            }
        }
        Ok(changes)
    }

    pub(crate) fn remove_edges(&self, edges: &[Edge]) -> Result<()> {
        let mut changes = Vec::new();
        self.load_edges(edges.iter())?;
        for edge in edges {
            changes.push(self.change_edge(Action::Delete, edge));
            changes.extend(self.unlist(std::slice::from_ref(edge))?);
        }
        self.write(&changes).map(drop)
    }

    /// A vertex takes its own entries along. Those of the edges that arrive are its neighbours'.
    pub(crate) fn remove_vertices(&self, ids: &[Uuid]) -> Result<()> {
        let (way, mut has_entries, mut arriving) = ((Direction::In, None), false, Vec::new());
        for name in self.model.edge_properties() {
            has_entries |= self.store.index(name, State::None)? != State::None;
        }
        if has_entries {
            self.load_fans(ids, way, u32::MAX)?;
            for &id in ids {
                let fan = self.whole_fan(id, way)?;
                arriving
                    .extend(fan.links.iter().map(|link| Edge::new(link.far, link.record.t, id)));
            }
        }
        let entries = self.unlist(&arriving)?;
        let delete = |&id: &Uuid| Change::new(Action::Delete, Subject::Vertex(model::vertex(id)));
        self.write(&Vec::from_iter(ids.iter().map(delete).chain(entries))).map(drop)
    }
}
