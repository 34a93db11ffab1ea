//! Finds vertices and edges by a property's value.
//!
//! An *entry* is an edge to a bucket, which the digest of the name and the value chooses. It says
//! that the vertex which it leaves has the value, or that some of that vertex's edges of one type
//! have it. So an entry and its value are changed at one home. A lookup checks each entry against the
//! graph, so one that is left over costs a read, and never changes an answer.

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};
use hopbound::graph::{Action, Change, Class, Direction, Id, List, Part, Subject, Value, Vertex};
use hopbound_rpc::shipment::{Pick, Stage, Work};
use indradb::{DynIter, Edge, Identifier, Json, Result};
use parking_lot::Mutex;
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64;

use crate::known::Record;
use crate::model::{self, BUCKETS, ENTRIES, INDEXES, VERTICES};
use crate::pipe::{Way, cell, way};
use crate::{Datastore, Transaction, fault, json};

/// Buckets are never deleted, so their number has a limit, whatever values come and go.
const BUCKET_COUNT: i64 = 1 << 20;
/// The entries in one write while an index is built.
const BATCH: usize = 4096;

/// A vertex with so many edges of a type keeps the entries of values that they have lost.
const TIDIED_EDGES: u32 = 256;

/// An edge, a property, and the value that it no longer has.
pub(crate) type Lost = (Edge, Identifier, Json);

/// What has a property.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Holder {
    Vertex(Uuid),
    Edge(Edge),
}

/// How far the index of a property has come. It never goes back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum State {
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

fn leaving(t: Identifier) -> Way {
    way(Direction::Out, t)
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
    let (owner, t) = match holder {
        Holder::Vertex(id) => (*id, Value::Null),
        Holder::Edge(edge) => (edge.outbound_id, Value::Text(&edge.t)),
    };
    let digest = digest(matches!(holder, Holder::Edge(_)), name, value);
    let change = Change::new(action, Subject::Edge(ENTRIES, model::vertex(owner), bucket(digest)));
    change.with_at(0, Value::Int(digest)).with_at(1, t)
}

impl Datastore {
    /// Those of `names` whose index has come to `least`. It asks about those that are not known to
    /// have come to `enough`, in one round trip.
    fn indexed(
        &self,
        names: impl IntoIterator<Item = Identifier>,
        [enough, least]: [State; 2],
    ) -> Result<HashSet<Identifier>> {
        let mut names = HashSet::from_iter(names);
        let is_open =
            |name: &&Identifier| self.indexes.0.lock().get(name).is_none_or(|own| *own < enough);
        let open =
            names.iter().filter(is_open).map(|&name| (marker(name).key(Part::Properties), None));
        if let keys @ [_, ..] = &Vec::from_iter(open)[..] {
            for found in self.backend.perform("", Work::Read(keys.to_vec())).map_err(fault)?.parts {
                let state = match found.bytes {
                    None => State::None,
                    Some(cells) if cells.is_empty() => State::Building,
                    Some(_) => State::Ready,
                };
                let (name, mut known) =
                    (model::identifier(&found.key.id.to_string())?, self.indexes.0.lock());
                known.entry(name).and_modify(|old| *old = state.max(*old)).or_insert(state);
            }
        }
        let known = self.indexes.0.lock();
        names.retain(|name| known.get(name).is_some_and(|own| *own >= least));
        Ok(names)
    }

    /// Those of `names` that had an index, whole or not, when that was last asked.
    pub(crate) fn known_indexes(
        &self,
        names: impl IntoIterator<Item = Identifier>,
    ) -> Result<HashSet<Identifier>> {
        self.indexed(names, [State::None, State::Building])
    }

    /// Those that have one now.
    pub(crate) fn present_indexes(
        &self,
        names: impl IntoIterator<Item = Identifier>,
    ) -> Result<HashSet<Identifier>> {
        self.indexed(names, [State::Building; 2])
    }

    pub(crate) fn is_ready(&self, name: Identifier) -> Result<bool> {
        Ok(!self.indexed([name], [State::Ready; 2])?.is_empty())
    }
}

impl Transaction<'_> {
    /// A writer looks for the marker after its write. So either it sees that, or the scan sees its write.
    pub(crate) fn build_index(&self, name: Identifier) -> Result<()> {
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
        self.store.is_ready(name).map(drop)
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
        if !self.store.is_ready(name)? {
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
        let (mut holders, mut owners) = (Vec::new(), Vec::new());
        for entry in List::new(bytes.as_deref().unwrap_or_default()).map_err(fault)?.iter() {
            let entry = entry.map_err(fault)?;
            let owner = model::uuid(&entry.neighbour.id)?;
            match entry.properties.values().map_err(fault)?[..] {
                [_, Value::Text(t)] => owners.push((model::identifier(t)?, owner)),
                _ => holders.push(Holder::Vertex(owner)),
            }
        }
        self.load_owned(owners.iter().copied(), u32::MAX)?;
        for (t, owner) in owners {
            let fan = self.whole_fan(owner, leaving(t))?;
            let links =
                fan.links.iter().filter(|link| link.record.t == t && !link.record.cells.is_empty());
            holders.extend(links.map(|link| Holder::Edge(Edge::new(owner, t, link.far))));
        }
        Ok(holders)
    }

    /// Reads the first `most` edges of a type that leave a vertex, for each such pair.
    fn load_owned(
        &self,
        owners: impl Iterator<Item = (Identifier, Uuid)>,
        most: u32,
    ) -> Result<()> {
        let owners = Vec::from_iter(BTreeSet::from_iter(owners));
        owners.chunk_by(|a, b| a.0 == b.0).try_for_each(|alike| {
            self.load_fans(
                &Vec::from_iter(alike.iter().map(|own| own.1)),
                leaving(alike[0].0),
                most,
            )
        })
    }

    /// Deletes the entries of values that edges have lost, unless other edges need them.
    pub(crate) fn tidy(&self, mut lost: Vec<Lost>) -> Result<()> {
        let key =
            |(edge, name, value): &Lost| (edge.outbound_id, edge.t, *name, json::canonical(value));
        lost.sort_by_cached_key(key);
        lost.dedup_by_key(|own| key(own));
        let (_, unused) = self.sort_out(lost)?;
        let changes = |action, lost: &[Lost]| {
            let change = |(edge, name, value): &Lost| {
                entry(action, &Holder::Edge(edge.clone()), *name, value)
            };
            Vec::from_iter(lost.iter().map(change))
        };
        self.write(&changes(Action::Delete, &unused))?;
        // Another client may have given an edge that value in between.
        let (used, _) = self.sort_out(unused)?;
        self.write(&changes(Action::Add, &used)).map(drop)
    }

    /// Those of `lost` whose entries may be in use, and the others. A hub's count as in use, so that a
    /// write never costs by its degree.
    fn sort_out(&self, lost: Vec<Lost>) -> Result<(Vec<Lost>, Vec<Lost>)> {
        self.load_owned(lost.iter().map(|own| (own.0.t, own.0.outbound_id)), TIDIED_EDGES)?;
        let (mut used, mut unused) = (Vec::new(), Vec::new());
        for (edge, name, value) in lost {
            let fan = self.known.borrow().fans.get(&(edge.outbound_id, leaving(edge.t))).cloned();
            let (fan, wanted) = (fan.unwrap_or_default(), json::canonical(&value));
            let mut is_used = fan.is_cut;
            for link in fan.links.iter().filter(|link| !fan.is_cut && link.record.t == edge.t) {
                let own =
                    self.store.properties(self.class_of(&edge), &link.record.cells, Some(name))?;
                is_used |= own.iter().any(|own| json::canonical(&own.1) == wanted);
            }
            if is_used { &mut used } else { &mut unused }.push((edge, name, value));
        }
        Ok((used, unused))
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
