//! Reads from a store in this process, in waves.
//!
//! A wave's parts are looked up together, so the processor's cache misses overlap, and what the
//! store's cache lacks is one batched read of RocksDB.

use std::rc::Rc;

use hopbound::graph::{Id, Part};
use hopbound_store::{Place, Store, Stored};
use indradb::Result;
use uuid::Uuid;

use crate::fault;
use crate::known::{Fan, Known, Link, Record};
use crate::model::{Model, VERTICES};
use crate::pipe::Way;

/// The most vertices in a wave.
pub(crate) const WAVE: usize = 64;

/// Hands `visit` the `parts` of each of `ids` in turn. They are `None` if it does not exist.
fn read(
    store: &Store,
    ids: &[Uuid],
    parts: &[Part],
    mut visit: impl FnMut(Uuid, &mut dyn Iterator<Item = (Part, Option<Stored<'_>>)>) -> Result<()>,
) -> Result<()> {
    let (view, keys) = (store.view(), Vec::from_iter(ids.iter().copied().map(Id::Uuid)));
    let places = keys
        .iter()
        .flat_map(|id| parts.iter().map(move |&part| Place { label: VERTICES, id, part }));
    let reader = view.reader();
    let found = reader.parts(&Vec::from_iter(places)).map_err(fault)?;
    ids.iter().zip(found.chunks(parts.len())).try_for_each(|(&id, own)| {
        visit(id, &mut parts.iter().copied().zip(own.iter().map(|part| part.bytes().copied())))
    })
}

impl Known {
    /// Those of `ids` that exist. They are not kept, since the store has them as near.
    pub(crate) fn read_vertices(
        &mut self,
        store: &Store,
        ids: &[Uuid],
    ) -> Result<Vec<(Uuid, Record)>> {
        let mut vertices = Vec::with_capacity(ids.len());
        read(store, ids, &[Part::Properties], |id, parts| {
            if let Some((_, Some(Stored::Whole(cells)))) = parts.next() {
                vertices.extend(self.types.vertex(Some(cells))?.map(|record| (id, record)));
            }
            Ok(())
        })?;
        Ok(vertices)
    }

    /// Learns the edges that go `way` from each of `ids`, but for a hub's, of which a walk reads less.
    pub(crate) fn read_fans(
        &mut self,
        store: &Store,
        model: &Model,
        ids: &[Uuid],
        way: Way,
    ) -> Result<()> {
        let lists = match &way.1 {
            Some(t) => vec![Part::List(model.kind(t).0, way.0)],
            None => model.lists(way.0).collect(),
        };
        read(store, ids, &lists, |id, lists| {
            let mut links = Vec::new();
            for (list, stored) in lists {
                match stored {
                    Some(Stored::Whole(bytes)) => {
                        self.types.links(model, list, Some(bytes), &mut links)?
                    }
                    Some(Stored::Long(_)) => return Ok(()),
                    None => {}
                }
            }
            links.retain(|link| way.1.is_none_or(|t| t == link.record.t));
            if links.windows(2).any(|pair| pair[0].record.t != pair[1].record.t) {
                links.sort_by_key(Link::key);
            }
            self.fans.insert((id, way), Rc::new(Fan { links, is_cut: false }));
            Ok(())
        })
    }
}
