//! Finds vertices and edges by a property's value.
//!
//! An *entry* is an edge to a bucket, which the digest of the name and the value chooses. It leaves
//! the vertex that has the property, or the one that owns the edge that has it. So both are changed
//! at one home. An entry is added before its value and deleted after it, and a lookup checks each
//! against the graph. So one that is left over costs a read, and never changes an answer.

use foldhash::HashMap;
use hopbound::graph::{
    Action, Cells, Change, Class, Direction, Id, List, Part, Subject, Value, Vertex,
};
use hopbound_rpc::shipment::{Pick, Stage, Work};
use indradb::{DynIter, Edge, Identifier, Json, Result};
use parking_lot::Mutex;
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64;

use crate::known::Record;
use crate::model::{self, BUCKETS, ENTRIES, INDEXES, VERTICES};
use crate::pipe::cell;
use crate::{Datastore, Transaction, fault, json};

/// Buckets are never deleted, so their number has a limit, whatever values come and go.
const BUCKET_COUNT: i64 = 1 << 20;
/// The entries in one write while an index is built.
const BATCH: usize = 4096;

/// What has a property.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Holder {
    Vertex(Uuid),
    Edge(Edge),
}

/// How far the index of a property has come. It never goes back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum State {
    None,
    /// Writers keep it up, and the values from before are still being entered.
    Building,
    Ready,
}

/// The state in which each index was last seen.
#[derive(Default)]
pub(crate) struct Indexes(Mutex<HashMap<Identifier, State>>);

fn marker(name: Identifier) -> Vertex {
    Vertex::new(INDEXES, Id::Text(name.as_str().into()))
}

fn digest(of_edges: bool, name: Identifier, value: &Json) -> i64 {
    let name =
        [&[of_edges.into()], &(name.len() as u64).to_le_bytes()[..], name.as_bytes()].concat();
    xxh3_64(&[name, json::canonical(value)].concat()).cast_signed()
}

fn bucket(digest: i64) -> Vertex {
    Vertex::new(BUCKETS, digest.rem_euclid(BUCKET_COUNT))
}

/// Adds or deletes the entry which says that `holder` has this value.
pub(crate) fn entry(action: Action, holder: &Holder, name: Identifier, value: &Json) -> Change {
    let (owner, t, far) = match holder {
        Holder::Vertex(id) => (*id, Value::Null, Value::Null),
        Holder::Edge(edge) => {
            (edge.outbound_id, Value::Text(&edge.t), Value::Uuid(edge.inbound_id))
        }
    };
    let digest = digest(matches!(holder, Holder::Edge(_)), name, value);
    let change = Change::new(action, Subject::Edge(ENTRIES, model::vertex(owner), bucket(digest)));
    change.with_at(0, Value::Int(digest)).with_at(1, t).with_at(2, far)
}

impl Datastore {
    /// The state of the index of `name`. It asks again unless that is known to be at least `enough`.
    pub(crate) fn index(&self, name: Identifier, enough: State) -> Result<State> {
        if let Some(&known) = self.indexes.0.lock().get(&name).filter(|known| **known >= enough) {
            return Ok(known);
        }
        let work = Work::Read(vec![(marker(name).key(Part::Properties), None)]);
        let found = self.backend.perform("", work).map_err(fault)?.parts.pop();
        let state = match found.and_then(|found| found.bytes) {
            None => State::None,
            Some(cells) if cells.is_empty() => State::Building,
            Some(_) => State::Ready,
        };
        let mut known = self.indexes.0.lock();
        Ok(*known.entry(name).and_modify(|old| *old = state.max(*old)).or_insert(state))
    }
}

impl Transaction<'_> {
    /// A writer looks for the marker after its write. So either it sees that, or the scan sees its write.
    pub(crate) fn build_index(&self, name: Identifier) -> Result<()> {
        if self.store.index(name, State::Ready)? == State::Ready {
            return Ok(());
        }
        let mark = Change::new(Action::Merge, Subject::Vertex(marker(name)));
        self.write(std::slice::from_ref(&mark))?;
        let mut changes = Vec::new();
        for held in self.scan_values(false, name).chain(self.scan_values(true, name)) {
            let (holder, value) = held?;
            changes.push(entry(Action::Add, &holder, name, &value));
            if changes.len() == BATCH {
                self.write(&std::mem::take(&mut changes))?;
            }
        }
        self.write(&changes)?;
        self.write(&[mark.with_at(0, Value::Bool(true))])?;
        self.store.index(name, State::Ready).map(drop)
    }

    /// Every vertex, or every edge, that has the property, and its value. They stay known.
    fn scan_values(&self, of_edges: bool, name: Identifier) -> DynIter<'_, (Holder, Json)> {
        let of_edge = move |(edge, cells): (Edge, Vec<u8>)| {
            let value = self.store.properties(self.class_of(&edge), &cells, Some(name))?.pop();
            Ok(value.map(|(_, value)| {
                self.known.borrow_mut().edges.insert(edge.clone(), Some(cells));
                (Holder::Edge(edge), value)
            }))
        };
        let of_vertex = move |(id, record): (Uuid, Record)| {
            let value =
                self.store.properties(Class::Vertices(VERTICES), &record.cells, Some(name))?.pop();
            Ok(value.map(|(_, value)| {
                self.known.borrow_mut().vertices.insert(id, Some(record));
                (Holder::Vertex(id), value)
            }))
        };
        match of_edges {
            true => Box::new(
                self.scan_all_edges().filter_map(move |own| own.and_then(of_edge).transpose()),
            ),
            false => Box::new(
                self.scan_vertices(Uuid::nil())
                    .filter_map(move |own| own.and_then(of_vertex).transpose()),
            ),
        }
    }

    /// The vertices or the edges that have the property, with `value` if that is given, in order.
    /// `None` if the property has no index.
    pub(crate) fn holders(
        &self,
        of_edges: bool,
        name: Identifier,
        value: Option<&Json>,
    ) -> Result<Option<Vec<Holder>>> {
        if self.store.index(name, State::Ready)? != State::Ready {
            return Ok(None);
        }
        let mut candidates = match (self.filters(), value) {
            (true, _) if of_edges => {
                self.known.borrow().edges_with_cells().map(|own| Holder::Edge(own.0)).collect()
            }
            (true, _) => self.frontier.borrow().iter().copied().map(Holder::Vertex).collect(),
            (false, Some(value)) => self.entries(digest(of_edges, name, value))?,
            (false, None) => {
                let holders = self.scan_values(of_edges, name).map(|own| Ok(own?.0));
                return holders.collect::<Result<_>>().map(Some);
            }
        };
        candidates.sort_unstable();
        candidates.dedup();
        self.load(candidates.iter())?;
        let (wanted, mut holders) = (value.map(json::canonical), Vec::new());
        for holder in candidates {
            let is_wanted =
                |own: &Json| wanted.as_ref().is_none_or(|wanted| *wanted == json::canonical(own));
            holders.extend(self.value(&holder, name)?.filter(is_wanted).map(|_| holder));
        }
        Ok(Some(holders))
    }

    /// What the entries with this digest name.
    fn entries(&self, digest: i64) -> Result<Vec<Holder>> {
        let (list, first) = (Part::List(ENTRIES, Direction::In), Some(cell(Value::Int(digest))));
        let stage =
            Stage { first: None, picks: vec![Pick { list, first, most: u32::MAX, onward: 0 }] };
        let work = Work::Walk(vec![stage], vec![(bucket(digest), 0)]);
        let found = self.store.backend.perform("", work).map_err(fault)?.parts;
        let bytes =
            found.into_iter().find(|found| found.key.part == list).and_then(|own| own.bytes);
        let holder = |owner: &Id, cells: Cells<'_>| {
            Ok(match cells.values().map_err(fault)?[..] {
                [_, Value::Text(t), Value::Uuid(far)] => {
                    Holder::Edge(Edge::new(model::uuid(owner)?, model::identifier(t)?, far))
                }
                _ => Holder::Vertex(model::uuid(owner)?),
            })
        };
        let entries = List::new(bytes.as_deref().unwrap_or_default()).map_err(fault)?.iter();
        entries
            .map(|own| own.map_err(fault).and_then(|own| holder(&own.neighbour.id, own.properties)))
            .collect()
    }

    /// Reads all of `holders` that are not known.
    pub(crate) fn load<'h>(&self, holders: impl Iterator<Item = &'h Holder>) -> Result<()> {
        let (mut ids, mut edges) = (Vec::new(), Vec::new());
        holders.for_each(|holder| match holder {
            Holder::Vertex(id) => ids.push(*id),
            Holder::Edge(edge) => edges.push(edge),
        });
        self.load_vertices(&ids)?;
        self.load_edges(edges.into_iter())
    }

    pub(crate) fn value(&self, holder: &Holder, name: Identifier) -> Result<Option<Json>> {
        let mut properties = match holder {
            Holder::Vertex(id) => self.vertex_properties(*id, Some(name))?,
            Holder::Edge(edge) => self.edge_properties(edge, Some(name))?,
        };
        Ok(properties.pop().map(|property| property.1))
    }
}
