//! Goes through all vertices or all edges in the order of their ids, a page at a time.

use std::collections::VecDeque;

use hopbound::graph::{Direction, Id, Part};
use hopbound_rpc::shipment::{Found, Scan, Work};
use indradb::{Edge, Result};
use uuid::Uuid;

use crate::known::{Link, Record};
use crate::model::{self, VERTICES};
use crate::{Transaction, fault};

/// The vertices of each server in the first page, for a query with a small limit. Each next page
/// asks for more, and a server has its own ceiling.
const FIRST_PAGE: u32 = 64;

/// Hands out the items of each batch, and ends after an error.
pub(crate) fn flatten<T>(
    mut next: impl FnMut() -> Result<Option<Vec<T>>>,
) -> impl Iterator<Item = Result<T>> {
    let (mut items, mut has_ended) = (VecDeque::new(), false);
    std::iter::from_fn(move || {
        while items.is_empty() && !has_ended {
            let batch = next();
            has_ended = !matches!(batch, Ok(Some(_)));
            match batch {
                Ok(batch) => items = batch.unwrap_or_default().into(),
                Err(error) => return Some(Err(error)),
            }
        }
        items.pop_front().map(Ok)
    })
}

impl Transaction<'_> {
    /// What `decode` makes of each page of `parts`, from the vertex `first` on.
    fn scan<T>(
        &self,
        first: Uuid,
        parts: Vec<Part>,
        decode: impl Fn(&[Found]) -> Result<Vec<T>>,
    ) -> impl Iterator<Item = Result<T>> {
        let after = first.as_u128().checked_sub(1).map(|id| Id::Uuid(Uuid::from_u128(id)));
        let mut next = Some(Scan { label: VERTICES, after, most: FIRST_PAGE, parts });
        flatten(move || {
            let Some(scan) = next.take() else { return Ok(None) };
            let mut page =
                self.store.backend.perform("", Work::Scan(scan.clone())).map_err(fault)?;
            page.parts
                .retain(|found| page.reached.as_ref().is_none_or(|last| found.key.id <= *last));
            page.parts.sort_by(|a, b| a.key.id.cmp(&b.key.id));
            let most = scan.most.saturating_mul(4);
            next = page.reached.map(|last| Scan { after: Some(last), most, ..scan });
            decode(&page.parts).map(Some)
        })
    }

    /// The vertices from `first` on.
    pub(crate) fn scan_vertices(
        &self,
        first: Uuid,
    ) -> impl Iterator<Item = Result<(Uuid, Record)>> {
        self.scan(first, vec![Part::Properties], |page| {
            let (types, mut vertices) = (&mut self.known.borrow_mut().types, Vec::new());
            for found in page {
                let id = model::uuid(&found.key.id)?;
                vertices.extend(types.vertex(found.bytes.as_deref())?.map(|record| (id, record)));
            }
            Ok(vertices)
        })
    }

    /// The edges from `first` on, each with its cells. With `In` they are reversed, and ordered so.
    pub(crate) fn scan_edges(
        &self,
        first: Edge,
        direction: Direction,
    ) -> impl Iterator<Item = Result<(Edge, Vec<u8>)>> {
        self.scan(first.outbound_id, self.model.lists(direction).collect(), move |page| {
            let (types, mut edges) = (&mut self.known.borrow_mut().types, Vec::new());
            for lists in page.chunk_by(|a, b| a.key.id == b.key.id) {
                let (near, mut links) = (model::uuid(&lists[0].key.id)?, Vec::new());
                for list in lists {
                    types.links(&self.model, list.key.part, list.bytes.as_deref(), &mut links)?;
                }
                links.sort_by_key(Link::key);
                let edge = |Link { far, record }| (Edge::new(near, record.t, far), record.cells);
                edges.extend(links.into_iter().map(edge).filter(|own| own.0 >= first));
            }
            Ok(edges)
        })
    }

    pub(crate) fn scan_all_edges(&self) -> impl Iterator<Item = Result<(Edge, Vec<u8>)>> {
        self.scan_edges(Edge::new(Uuid::nil(), Default::default(), Uuid::nil()), Direction::Out)
    }

    pub(crate) fn count_vertices(&self) -> Result<u64> {
        self.scan_vertices(Uuid::nil()).map(|vertex| vertex.map(|_| 1)).sum()
    }

    pub(crate) fn count_edges(&self) -> Result<u64> {
        self.scan_all_edges().map(|edge| edge.map(|_| 1)).sum()
    }
}
