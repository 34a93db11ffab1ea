//! Reads vertices and edges by their names, with as few round trips as IndraDB's steps allow.

use std::rc::Rc;

use foldhash::HashSet;
use hopbound::graph::{Class, Direction, Part, PartKey, Vertex};
use hopbound::rpc::Error;
use hopbound_rpc::shipment::Work;
use indradb::{Edge, Identifier, Json, Result};
use uuid::Uuid;

use crate::backend::Backend;
use crate::known::{Fan, Record};
use crate::local::WAVE;
use crate::model::{self, VERTICES};
use crate::pipe::{Pipe, Way};
use crate::{Transaction, fault};

/// The most vertices or edges that one request names.
const BATCH: usize = 4096;
/// So many edges of a vertex are read at first, when the step's limit is not known.
const FIRST_EDGES: u32 = 1024;

fn is_too_large(error: &indradb::Error) -> bool {
    matches!(error, indradb::Error::Datastore(cause) if cause.downcast_ref() == Some(&Error::TooLarge))
}

/// Has `ask` done for all of `items`, in batches that are halved while a reply is too large.
fn in_batches<T>(items: &[T], ask: &dyn Fn(&[T]) -> Result<()>) -> Result<()> {
    items.chunks(BATCH).try_for_each(|batch| match ask(batch) {
        Err(error) if is_too_large(&error) && batch.len() > 1 => {
            batch.chunks(batch.len().div_ceil(2)).try_for_each(|half| in_batches(half, ask))
        }
        outcome => outcome,
    })
}

fn distinct<T: Clone + Eq + std::hash::Hash>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut seen = HashSet::default();
    items.filter(|item| seen.insert(item.clone())).collect()
}

impl Transaction<'_> {
    fn is_embedded(&self) -> bool {
        matches!(self.store.backend, Backend::Embedded(_))
    }

    fn read(&self, keys: Vec<(PartKey, Option<Vertex>)>) -> Result<()> {
        let found = self.store.backend.perform("", Work::Read(keys)).map_err(fault)?;
        self.known.borrow_mut().learn_read(&self.model, found.parts)
    }

    fn walk(&self, name: &str, pipe: &Pipe, roots: &[Uuid]) -> Result<()> {
        let roots = roots.iter().map(|&id| (model::vertex(id), 0)).collect();
        let found = self.store.backend.perform(name, Work::Walk(pipe.stages.clone(), roots));
        self.known.borrow_mut().learn(&self.model, pipe, found.map_err(fault)?.parts)
    }

    /// Sends the whole query along its steps from `roots`, if that is known and has not been done.
    pub(crate) fn walk_ahead(&self, roots: &[Uuid]) -> Result<()> {
        let (Some(pipe), Backend::Cluster(pool)) = (self.ahead.take(), &self.store.backend) else {
            return Ok(());
        };
        // The steps then read from the homes, which are never behind, and name a server that is down.
        if pipe.stages.len() > 1 && self.store.reads_own_writes && !pool.settling.is_settled() {
            return Ok(());
        }
        let (name, roots) = (pipe.name(), distinct(roots.iter().copied()));
        match roots.chunks(BATCH).try_for_each(|roots| self.walk(&name, &pipe, roots)) {
            // A walk applies limits to each vertex, so it can find far more than the query needs.
            Err(error) if is_too_large(&error) => Ok(()),
            outcome => outcome,
        }
    }

    /// Reads those of `ids` that are not known. A store in this process is asked anew each time.
    pub(crate) fn load_vertices(&self, ids: &[Uuid]) -> Result<()> {
        if self.is_embedded() {
            return Ok(());
        }
        let missing =
            distinct(ids.iter().filter(|id| !self.known.borrow().vertices.contains_key(id)));
        let key = |&&id: &&Uuid| (model::vertex(id).key(Part::Properties), None);
        in_batches(&missing, &|ids| self.read(ids.iter().map(key).collect()))
    }

    pub(crate) fn vertex(&self, id: Uuid) -> Result<Option<Record>> {
        Ok(self.vertices(&[id])?.pop().map(|own| own.1))
    }

    /// How many vertices are best read at a time.
    fn stride(&self) -> usize {
        if self.is_embedded() { WAVE } else { BATCH }
    }

    /// The first few of `ids`. Those that a walk has found come alone, since it has stopped at the
    /// query's limit, and the evaluator will too.
    pub(crate) fn next_batch<'i>(&self, ids: &'i [Uuid]) -> &'i [Uuid] {
        let (known, ids) = (&self.known.borrow().vertices, &ids[..ids.len().min(self.stride())]);
        match ids.iter().take_while(|id| known.contains_key(id)).count() {
            0 => ids,
            count => &ids[..count],
        }
    }

    /// Those of `ids` that exist.
    pub(crate) fn vertices(&self, ids: &[Uuid]) -> Result<Vec<(Uuid, Record)>> {
        if let Backend::Embedded(engine) = &self.store.backend {
            return self.known.borrow_mut().read_vertices(engine.store(), ids);
        }
        self.load_vertices(ids)?;
        let known = &self.known.borrow().vertices;
        Ok(ids.iter().filter_map(|id| Some((*id, known.get(id)?.clone()?))).collect())
    }

    pub(crate) fn load_edges<'e>(&self, edges: impl Iterator<Item = &'e Edge>) -> Result<()> {
        let missing = distinct(edges.filter(|edge| self.known.borrow().edge(edge).is_none()));
        let key = |edge: &&Edge| {
            let list = Part::List(self.model.kind(&edge.t).0, Direction::Out);
            (model::vertex(edge.outbound_id).key(list), Some(model::vertex(edge.inbound_id)))
        };
        in_batches(&missing, &|edges| self.read(edges.iter().map(key).collect()))?;
        let known = &mut self.known.borrow_mut().edges;
        missing.into_iter().for_each(|edge| _ = known.entry(edge.clone()).or_default());
        Ok(())
    }

    /// The cells of an edge's properties, if it exists.
    pub(crate) fn edge(&self, edge: &Edge) -> Result<Option<Vec<u8>>> {
        self.load_edges([edge].into_iter())?;
        Ok(self.known.borrow().edge(edge).flatten().map(<[u8]>::to_vec))
    }

    pub(crate) fn vertex_properties(
        &self,
        id: Uuid,
        only: Option<Identifier>,
    ) -> Result<Vec<(Identifier, Json)>> {
        let cells = self.vertex(id)?.map(|record| record.cells).unwrap_or_default();
        self.store.properties(Class::Vertices(VERTICES), &cells, only)
    }

    pub(crate) fn edge_properties(
        &self,
        edge: &Edge,
        only: Option<Identifier>,
    ) -> Result<Vec<(Identifier, Json)>> {
        self.store.properties(self.class_of(edge), &self.edge(edge)?.unwrap_or_default(), only)
    }

    pub(crate) fn class_of(&self, edge: &Edge) -> Class {
        Class::Edges(self.model.kind(&edge.t).0)
    }

    /// Reads the first `most` edges that go `way` from each of `ids`.
    pub(crate) fn load_fans(&self, ids: &[Uuid], way: Way, most: u32) -> Result<()> {
        in_batches(ids, &|ids| {
            let mut pipe = Pipe::of_root();
            pipe.follow(&self.model, way, most);
            self.walk("", &pipe, ids)
        })
    }

    /// The first edges that go `way` from the first of `ids`. The step will ask for the others next.
    pub(crate) fn fan(&self, ids: &[Uuid], way: Way) -> Result<Rc<Fan>> {
        self.walk_ahead(ids)?;
        let is_missing = |id: &Uuid| !self.known.borrow().fans.contains_key(&(*id, way));
        if is_missing(&ids[0]) {
            let mut batch =
                Vec::from_iter(ids.iter().take(self.stride()).copied().filter(is_missing));
            if let Backend::Embedded(engine) = &self.store.backend {
                self.known.borrow_mut().read_fans(engine.store(), &self.model, &batch, way)?;
                batch.truncate(is_missing(&ids[0]).into());
            }
            self.load_fans(&batch, way, FIRST_EDGES)?;
        }
        // A vertex that has just been deleted has none.
        Ok(self.known.borrow_mut().fans.entry((ids[0], way)).or_default().clone())
    }

    /// All the edges that go `way` from `id`.
    pub(crate) fn whole_fan(&self, id: Uuid, way: Way) -> Result<Rc<Fan>> {
        let whole = || self.known.borrow().fans.get(&(id, way)).filter(|fan| !fan.is_cut).cloned();
        if whole().is_none() {
            self.load_fans(&[id], way, u32::MAX)?;
        }
        Ok(whole().unwrap_or_default())
    }
}
