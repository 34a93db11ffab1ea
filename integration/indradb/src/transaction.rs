//! What IndraDB's evaluator calls.

use std::cell::{Cell, RefCell};
use std::iter::{once, once_with};
use std::rc::Rc;
use std::sync::Arc;

use hopbound::graph::{Action, Direction};
use indradb::{BulkInsertItem, DynIter, Edge, Identifier, Json, Query, Result, Vertex};
use uuid::Uuid;

use crate::backend::Backend;
use crate::index::Holder;
use crate::known::{Fan, Known, Record};
use crate::model::Model;
use crate::pipe::{Pipe, Way, layers, way};
use crate::scan::flatten;
use crate::writes::new_vertex;
use crate::{Datastore, fault};

/// One call of an [`indradb::Database`]. Like that of IndraDB's RocksDB datastore it is no
/// snapshot, and its writes take effect at once.
///
/// It is made for IndraDB's evaluator, and a program that calls it directly should know two things.
/// A count has no way to fail, so one that does is logged and gives `u64::MAX`. And a range of edges
/// that begins at a vertex which has just been handed out, with the nil id as its far end, is taken
/// for a step from that vertex: it has that vertex's edges of the type, or of all for the empty one,
/// then one of another vertex to mark the end, and then an error.
pub struct Transaction<'s> {
    pub(crate) store: &'s Datastore,
    /// For the edge types, which never change. The properties are the store's to know.
    pub(crate) model: Arc<Model>,
    pub(crate) known: RefCell<Known>,
    /// The vertices that were last handed out, from which the next step will start.
    pub(crate) frontier: RefCell<Vec<Uuid>>,
    /// How far that step has come among them.
    position: Cell<usize>,
    /// The steps of the whole query, if that is known, until they are sent.
    pub(crate) ahead: Cell<Option<Pipe>>,
    /// If the whole query is known, whether its source has yet to use an index.
    is_source_next: Cell<Option<bool>>,
    /// If the query is known to begin with a range of one type, that type.
    range_type: Option<Identifier>,
}

fn boxed<'a, T: 'a>(items: Vec<T>) -> DynIter<'a, T> {
    Box::new(items.into_iter().map(Ok))
}

fn count_or_log(count: Result<u64>) -> u64 {
    count.inspect_err(|error| tracing::error!(%error, "a count has failed")).unwrap_or(u64::MAX)
}

impl<'s> Transaction<'s> {
    pub(crate) fn new(store: &'s Datastore) -> Self {
        let (known, frontier, position, ahead, is_source_next, range_type) = Default::default();
        Self {
            store,
            model: store.model(),
            known,
            frontier,
            position,
            ahead,
            is_source_next,
            range_type,
        }
    }

    /// One that will be used for `query` and nothing else. Only if it `ships` does it use replicas.
    pub(crate) fn for_query(store: &'s Datastore, query: &Query, ships: bool) -> Self {
        let mut own = Self::new(store);
        if let Some(Query::RangeVertex(range)) = layers(query).last() {
            own.range_type = range.t;
        }
        if ships && matches!(store.backend, Backend::Cluster(_)) {
            own.ahead.set(Some(Pipe::new(&own.model, query)).filter(|pipe| !pipe.steps.is_empty()));
        }
        own.is_source_next.set(Some(matches!(
            layers(query).last(),
            Some(
                Query::VertexWithPropertyPresence(_)
                    | Query::VertexWithPropertyValue(_)
                    | Query::EdgeWithPropertyPresence(_)
                    | Query::EdgeWithPropertyValue(_)
            )
        )));
        own
    }

    /// Whether this use of an index only filters what has been read, and so need look no further.
    pub(crate) fn filters(&self) -> bool {
        let is_source = self.is_source_next.get();
        self.is_source_next.set(is_source.map(|_| false));
        is_source == Some(false)
    }

    /// After a write.
    pub(crate) fn forget(&self) {
        self.known.take();
    }

    fn begin_frontier(&self) {
        self.frontier.borrow_mut().clear();
        self.position.set(0);
    }

    fn edges_from(&self, offset: Edge, direction: Direction) -> Result<DynIter<'_, Edge>> {
        let (frontier, near) = (self.frontier.borrow(), offset.outbound_id);
        let skipped = frontier[self.position.get()..].iter().position(|&id| id == near);
        let Some(skipped) = skipped.filter(|_| offset.inbound_id.is_nil()) else {
            return Ok(Box::new(self.scan_edges(offset, direction).map(move |found| {
                let (edge, cells) = found?;
                let own = if direction == Direction::Out { edge.clone() } else { edge.reversed() };
                self.known.borrow_mut().edges.insert(own, Some(cells));
                Ok(edge)
            })));
        };
        self.position.set(self.position.get() + skipped);
        let way = way(direction, offset.t);
        Ok(self.step(near, way, self.fan(&frontier[self.position.get()..], way)?))
    }

    /// The evaluator reads on until it meets an edge of another vertex. To find the real one would
    /// take a request to every server, for each vertex of each step.
    fn step(&self, near: Uuid, way: Way, mut fan: Rc<Fan>) -> DynIter<'_, Edge> {
        let mut at = 0;
        let edges = std::iter::from_fn(move || {
            if at == fan.links.len() && fan.is_cut {
                let last = fan.links.last().map(|link| link.key());
                fan = match self.whole_fan(near, way) {
                    Ok(whole) => whole,
                    Err(error) => return Some(Err(error)),
                };
                at = fan.links.partition_point(|link| Some(link.key()) <= last);
            }
            let link = fan.links.get(at)?;
            at += 1;
            Some(Ok(Edge::new(near, link.record.t, link.far)))
        });
        let mark = Edge::new(Uuid::from_u128(!near.as_u128()), way.1.unwrap_or_default(), near);
        let beyond =
            || Err(fault("a step ends with its vertex; for a range, use a new transaction"));
        Box::new(edges.chain(once(Ok(mark))).chain(once_with(beyond)))
    }

    fn vertices_with(
        &self,
        name: Identifier,
        value: Option<&Json>,
    ) -> Result<Option<DynIter<'_, Uuid>>> {
        let id = |holder| if let Holder::Vertex(id) = holder { Some(id) } else { None };
        Ok(self
            .holders(false, name, value)?
            .map(|all| boxed(all.into_iter().filter_map(id).collect())))
    }

    fn edges_with(
        &self,
        name: Identifier,
        value: Option<&Json>,
    ) -> Result<Option<DynIter<'_, Edge>>> {
        let edge = |holder| if let Holder::Edge(edge) = holder { Some(edge) } else { None };
        Ok(self
            .holders(true, name, value)?
            .map(|all| boxed(all.into_iter().filter_map(edge).collect())))
    }

    fn set(
        &self,
        properties: impl Iterator<Item = (Holder, Identifier)>,
        value: Option<&Json>,
    ) -> Result<()> {
        let assignments = properties.map(|(holder, name)| (holder, name, value.cloned()));
        self.assign(&Vec::from_iter(assignments), Action::Set)
    }
}

impl<'a> indradb::Transaction<'a> for Transaction<'_> {
    fn vertex_count(&self) -> u64 {
        count_or_log(self.count_vertices())
    }

    fn all_vertices(&'a self) -> Result<DynIter<'a, Vertex>> {
        self.range_vertices(Uuid::nil())
    }

    fn range_vertices(&'a self, offset: Uuid) -> Result<DynIter<'a, Vertex>> {
        self.begin_frontier();
        let is_other = |own: &(Uuid, Record)| self.range_type.is_some_and(|t| t != own.1.t);
        Ok(Box::new(
            self.scan_vertices(offset)
                .filter(move |found| !found.as_ref().is_ok_and(is_other))
                .map(|found| {
                    let (id, record) = found?;
                    let vertex = Vertex::with_id(id, record.t);
                    self.frontier.borrow_mut().push(id);
                    if let Backend::Cluster(_) = self.store.backend {
                        self.known.borrow_mut().vertices.insert(id, Some(record));
                    }
                    Ok(vertex)
                }),
        ))
    }

    fn specific_vertices(&'a self, ids: Vec<Uuid>) -> Result<DynIter<'a, Vertex>> {
        self.begin_frontier();
        self.walk_ahead(&ids)?;
        // Little more is read once the evaluator has reached its limit.
        let mut done = 0;
        Ok(Box::new(
            flatten(move || {
                let batch @ [_, ..] = self.next_batch(&ids[done..]) else { return Ok(None) };
                done += batch.len();
                self.vertices(batch).map(Some)
            })
            .map(|found| {
                let (id, record) = found?;
                self.frontier.borrow_mut().push(id);
                Ok(Vertex::with_id(id, record.t))
            }),
        ))
    }

    fn vertex_ids_with_property(&'a self, name: Identifier) -> Result<Option<DynIter<'a, Uuid>>> {
        self.vertices_with(name, None)
    }

    fn vertex_ids_with_property_value(
        &'a self,
        name: Identifier,
        value: &Json,
    ) -> Result<Option<DynIter<'a, Uuid>>> {
        self.vertices_with(name, Some(value))
    }

    fn edge_count(&self) -> u64 {
        count_or_log(self.count_edges())
    }

    fn all_edges(&'a self) -> Result<DynIter<'a, Edge>> {
        self.begin_frontier();
        self.edges_from(Edge::new(Uuid::nil(), Identifier::default(), Uuid::nil()), Direction::Out)
    }

    fn range_edges(&'a self, offset: Edge) -> Result<DynIter<'a, Edge>> {
        self.edges_from(offset, Direction::Out)
    }

    fn range_reversed_edges(&'a self, offset: Edge) -> Result<DynIter<'a, Edge>> {
        self.edges_from(offset, Direction::In)
    }

    fn specific_edges(&'a self, mut edges: Vec<Edge>) -> Result<DynIter<'a, Edge>> {
        self.load_edges(edges.iter())?;
        edges.retain(|edge| self.known.borrow().edge(edge).flatten().is_some());
        Ok(boxed(edges))
    }

    fn edges_with_property(&'a self, name: Identifier) -> Result<Option<DynIter<'a, Edge>>> {
        self.edges_with(name, None)
    }

    fn edges_with_property_value(
        &'a self,
        name: Identifier,
        value: &Json,
    ) -> Result<Option<DynIter<'a, Edge>>> {
        self.edges_with(name, Some(value))
    }

    fn vertex_property(&self, vertex: &Vertex, name: Identifier) -> Result<Option<Json>> {
        self.value(&Holder::Vertex(vertex.id), name)
    }

    fn all_vertex_properties_for_vertex(
        &'a self,
        vertex: &Vertex,
    ) -> Result<DynIter<'a, (Identifier, Json)>> {
        self.vertex_properties(vertex.id, None).map(boxed)
    }

    fn edge_property(&self, edge: &Edge, name: Identifier) -> Result<Option<Json>> {
        self.value(&Holder::Edge(edge.clone()), name)
    }

    fn all_edge_properties_for_edge(
        &'a self,
        edge: &Edge,
    ) -> Result<DynIter<'a, (Identifier, Json)>> {
        self.edge_properties(edge, None).map(boxed)
    }

    fn delete_vertices(&mut self, vertices: Vec<Vertex>) -> Result<()> {
        self.remove_vertices(&Vec::from_iter(vertices.iter().map(|vertex| vertex.id)))
    }

    fn delete_edges(&mut self, edges: Vec<Edge>) -> Result<()> {
        self.remove_edges(&edges)
    }

    fn delete_vertex_properties(&mut self, properties: Vec<(Uuid, Identifier)>) -> Result<()> {
        self.set(properties.into_iter().map(|(id, name)| (Holder::Vertex(id), name)), None)
    }

    fn delete_edge_properties(&mut self, properties: Vec<(Edge, Identifier)>) -> Result<()> {
        self.set(properties.into_iter().map(|(edge, name)| (Holder::Edge(edge), name)), None)
    }

    /// A cluster's writes are as durable as its nodes make them when they are acknowledged.
    fn sync(&self) -> Result<()> {
        match &self.store.backend {
            Backend::Embedded(engine) => engine.store().sync().map_err(fault),
            Backend::Cluster(_) => Ok(()),
        }
    }

    fn create_vertex(&mut self, vertex: &Vertex) -> Result<bool> {
        Ok(self.write(&[new_vertex(vertex)])? == 0)
    }

    fn create_edge(&mut self, edge: &Edge) -> Result<bool> {
        if self.vertices(&[edge.outbound_id, edge.inbound_id])?.len() < 2 {
            return Ok(false);
        }
        self.write(&[self.change_edge(Action::Merge, edge)]).map(|_| true)
    }

    fn bulk_insert(&mut self, items: Vec<BulkInsertItem>) -> Result<()> {
        self.insert(items)
    }

    fn index_property(&mut self, name: Identifier) -> Result<()> {
        if self.store.is_ready(name)? { Ok(()) } else { self.build_index(name) }
    }

    fn set_vertex_properties(
        &mut self,
        ids: Vec<Uuid>,
        name: Identifier,
        value: &Json,
    ) -> Result<()> {
        self.set(ids.into_iter().map(|id| (Holder::Vertex(id), name)), Some(value))
    }

    fn set_edge_properties(
        &mut self,
        edges: Vec<Edge>,
        name: Identifier,
        value: &Json,
    ) -> Result<()> {
        self.set(edges.into_iter().map(|edge| (Holder::Edge(edge), name)), Some(value))
    }
}
