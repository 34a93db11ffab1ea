//! The shape of a whole graph in memory: who is next to whom, and how large each part is.
//!
//! Within a label, vertices are numbered from 0 by ascending id, so nothing here depends on the
//! order of the input. Property values are not kept.

use std::collections::BTreeMap;

use crate::builder::Builder;
use crate::{
    Fingerprint, IdTable, LabelId, Part, Progress, Result, Schema, Source, SourceSpec, Vertex,
};

/// What an id counts for in a part's size, whatever its kind.
pub const ID_BYTES: u64 = 8;

/// For each vertex of one label, its neighbours of one label in one of its lists.
#[derive(Debug)]
pub struct Adjacency {
    /// Where few vertices have such neighbours, those that do. The rest is then for them alone.
    pub(crate) listed: Option<Vec<u32>>,
    pub(crate) offsets: Vec<u64>,
    pub(crate) neighbours: Vec<u32>,
    /// For each vertex, the bytes of its edges' properties. Empty if they have none.
    pub(crate) property_bytes: Vec<u64>,
}

impl Adjacency {
    /// The numbers of the neighbours of the vertex that has `number`, ascending.
    #[inline]
    pub fn of(&self, number: usize) -> &[u32] {
        let Some(slot) = self.slot(number) else { return &[] };
        &self.neighbours[self.offsets[slot] as usize..self.offsets[slot + 1] as usize]
    }

    #[inline]
    fn slot(&self, number: usize) -> Option<usize> {
        match &self.listed {
            None => Some(number),
            Some(listed) => listed.binary_search(&(number as u32)).ok(),
        }
    }

    /// How many entries the lists have together.
    pub fn entries(&self) -> usize {
        self.neighbours.len()
    }

    fn bytes(&self, number: usize) -> u64 {
        let properties = self.slot(number).and_then(|slot| self.property_bytes.get(slot));
        ID_BYTES * self.of(number).len() as u64 + properties.unwrap_or(&0)
    }
}

#[derive(Debug)]
pub(crate) struct Vertices {
    pub(crate) ids: IdTable,
    /// The size of each vertex's properties. Empty if no vertex has any.
    pub(crate) property_bytes: Vec<u64>,
}

/// A graph's vertices and edges, and the sizes of their parts.
#[derive(Debug)]
pub struct Graph {
    pub(crate) schema: Schema,
    pub(crate) spec: SourceSpec,
    pub(crate) fingerprint: Fingerprint,
    pub(crate) vertices: Vec<Vertices>,
    /// By the label of the list's owner, the list, and the label of the neighbours.
    pub(crate) lists: BTreeMap<(LabelId, Part, LabelId), Adjacency>,
    pub(crate) edge_count: u64,
}

impl Graph {
    /// Reads `source`. A warning counts the vertices that are known only from an edge, unless the
    /// graph has nothing but edges.
    pub fn read(source: &dyn Source, progress: &dyn Progress) -> Result<Self> {
        let mut builder = Builder::new(source.schema());
        let fingerprint = Fingerprint::scan(source, &mut builder, progress)?;
        Ok(builder.finish(source.spec(), fingerprint, progress))
    }

    /// The labels and edge types.
    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    /// How the graph was read.
    pub fn spec(&self) -> &SourceSpec {
        &self.spec
    }

    /// The fingerprint of the input.
    pub fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }

    /// How many vertices there are.
    pub fn vertex_count(&self) -> u64 {
        self.vertices.iter().map(|vertices| vertices.ids.len() as u64).sum()
    }

    /// How many distinct edges there are. A symmetric one counts once.
    pub fn edge_count(&self) -> u64 {
        self.edge_count
    }

    /// The vertices of `label`, by ascending id. A vertex's position here is its *number*.
    pub fn vertices(&self, label: LabelId) -> impl ExactSizeIterator<Item = Vertex> + '_ {
        (0..self.ids(label).len()).map(move |number| self.vertex(label, number))
    }

    /// The ids of `label`, and their numbers.
    #[doc(hidden)]
    pub fn ids(&self, label: LabelId) -> &IdTable {
        &self.vertices[label.index()].ids
    }

    /// The vertex of `label` that has `number`.
    #[doc(hidden)]
    pub fn vertex(&self, label: LabelId, number: usize) -> Vertex {
        Vertex { label, id: self.ids(label).id(number) }
    }

    /// The neighbours of label `to` in the `list` of the vertices of label `from`, if the schema
    /// allows any.
    #[doc(hidden)]
    pub fn adjacency(&self, from: LabelId, list: Part, to: LabelId) -> Option<&Adjacency> {
        self.lists.get(&(from, list, to))
    }

    /// The size of `part` for each vertex of `label`, by its [number](Graph::vertices), before
    /// packing and compression: 8 bytes for the vertex's id and for each neighbour's, and the
    /// [plain bytes](crate::Value::plain_bytes) of the values. Properties with no value at all
    /// count nothing.
    pub fn part_bytes(
        &self,
        label: LabelId,
        part: Part,
    ) -> impl Fn(usize) -> u64 + Send + Sync + '_ {
        let lists = self.lists.range((label, part, LabelId(0))..=(label, part, LabelId(u16::MAX)));
        let lists: Vec<_> = lists.map(|(_, adjacency)| adjacency).collect();
        let properties = &self.vertices[label.index()].property_bytes;
        move |number| match part {
            Part::Properties => properties.get(number).copied().unwrap_or(0),
            Part::List(..) => ID_BYTES + lists.iter().map(|list| list.bytes(number)).sum::<u64>(),
        }
    }
}
