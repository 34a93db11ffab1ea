//! IndraDB's writes as our changes.

use hopbound::graph::{Action, Change, Class, Direction, Subject, Value};
use indradb::{BulkInsertItem, Edge, Identifier, Json, Result, Vertex};
use uuid::Uuid;

use crate::index::{Holder, Lost, entry};
use crate::model::{self, VERTICES};
use crate::{Transaction, fault, json};

/// A property, and its new value or `None` to delete it.
pub(crate) type Assignment = (Holder, Identifier, Option<Json>);

/// Writes that are well below what a client sends to a home at once. So each home makes its share of
/// one in one step, and no other client comes between a value and its entries.
#[derive(Default)]
struct Batches {
    all: Vec<Vec<Change>>,
    /// Those of the last.
    bytes: usize,
}

impl Batches {
    const CHANGES: usize = 2048;
    const BYTES: usize = 256 << 10;

    /// Adds a few changes that belong together.
    fn add(&mut self, group: impl IntoIterator<Item = Change>) {
        if self.bytes > Self::BYTES || self.all.last().is_none_or(|last| last.len() > Self::CHANGES)
        {
            self.all.push(Vec::new());
            self.bytes = 0;
        }
        let last = self.all.last_mut().expect("one has been added");
        last.extend(group.into_iter().inspect(|change| self.bytes += change.bytes()));
    }
}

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
        // A property may come in an earlier batch than what has it.
        self.assign(&assignments, Action::Merge)
    }

    /// Sets and deletes properties by `action`, and keeps their indexes up.
    pub(crate) fn assign(&self, assignments: &[Assignment], action: Action) -> Result<()> {
        let names = || assignments.iter().map(|own| own.1);
        let indexed = self.store.known_indexes(names())?;
        self.load(assignments.iter().filter(|own| indexed.contains(&own.1)).map(|own| &own.0))?;
        let (mut batches, mut lost, mut spare) = (Batches::default(), Vec::new(), Vec::new());
        for (holder, name, new) in assignments {
            let (class, change) = match holder {
                Holder::Vertex(id) => (
                    Class::Vertices(VERTICES),
                    Change::new(action, Subject::Vertex(model::vertex(*id))),
                ),
                Holder::Edge(edge) => (self.class_of(edge), self.change_edge(action, edge)),
            };
            let value =
                new.as_ref().map_or(Ok(Value::Null), |new| json::encode(new, &mut spare))?;
            let change = change.with_at(self.store.declare(class, *name)?, value);
            if !indexed.contains(name) {
                batches.add([change]);
                continue;
            }
            let differs =
                |old: &Json| new.as_ref().map(json::canonical) != Some(json::canonical(old));
            let added = new.as_ref().map(|new| entry(Action::Add, holder, *name, new));
            let last = match (holder, self.value(holder, *name)?.filter(differs)) {
                // Its home gets it apart from its entry, which another client could delete in between.
                _ if change.bytes() > Batches::BYTES => added.clone(),
                (Holder::Vertex(_), Some(old)) => Some(entry(Action::Delete, holder, *name, &old)),
                (Holder::Edge(edge), Some(old)) => {
                    lost.push((edge.clone(), *name, old));
                    None
                }
                (_, None) => None,
            };
            batches.add(added.into_iter().chain([change]).chain(last));
        }
        let written = batches.all.iter().try_for_each(|batch| self.write(batch).map(drop));

        // An index that was begun meanwhile may have passed these by, even if only some were made.
        let others = names().filter(|name| !indexed.contains(name));
        let entered = self.store.present_indexes(others).and_then(|begun| {
            let late = assignments.iter().filter(|own| begun.contains(&own.1));
            let late =
                late.filter_map(|own| Some(entry(Action::Add, &own.0, own.1, own.2.as_ref()?)));
            self.write(&Vec::from_iter(late))
        });
        written.and(entered).and_then(|_| self.tidy(lost))
    }

    /// The values of `edges` that have entries.
    fn entered(&self, edges: &[Edge]) -> Result<Vec<Lost>> {
        let mut values = Vec::new();
        self.load_edges(edges.iter())?;
        for edge in edges {
            let own = self.edge_properties(edge, None)?.into_iter();
            values.extend(own.map(|(name, value)| (edge.clone(), name, value)));
        }
        let indexed = self.store.known_indexes(values.iter().map(|own| own.1))?;
        values.retain(|own| indexed.contains(&own.1));
        Ok(values)
    }

    pub(crate) fn remove_edges(&self, edges: &[Edge]) -> Result<()> {
        let lost = self.entered(edges)?;
        self.write(&Vec::from_iter(
            edges.iter().map(|edge| self.change_edge(Action::Delete, edge)),
        ))?;
        self.tidy(lost)
    }

    /// A vertex takes its own entries along. Those of the edges that arrive are its neighbours'.
    pub(crate) fn remove_vertices(&self, ids: &[Uuid]) -> Result<()> {
        let (way, mut arriving) = ((Direction::In, None), Vec::new());
        if !self.store.known_indexes(self.model.edge_properties())?.is_empty() {
            self.load_fans(ids, way, u32::MAX)?;
            for &id in ids {
                let fan = self.whole_fan(id, way)?;
                arriving
                    .extend(fan.links.iter().map(|link| Edge::new(link.far, link.record.t, id)));
            }
        }
        let lost = self.entered(&arriving)?;
        let delete = |&id: &Uuid| Change::new(Action::Delete, Subject::Vertex(model::vertex(id)));
        self.write(&Vec::from_iter(ids.iter().map(delete)))?;
        self.tidy(lost)
    }
}
