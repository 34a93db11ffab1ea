//! Hands out this server's share of the graph and of the plan, page by page.

use hopbound_graph::{
    Action, Cells, Change, Direction, Id, LabelId, Part, PartKey, Subject, Vertex, codec,
};
use hopbound_rpc::live::{Errand, Outcome};
use hopbound_rpc::{Error, MAX_PAYLOAD};
use hopbound_store::{Edit, Result};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::journal;

const PAGE_BYTES: usize = 1 << 20;
/// What a change counts for beside its bytes.
const LEAST_BYTES: usize = 64;
const PAGE_KEYS: usize = 1 << 14;

/// The part at which a page ended, and the last neighbour if that was within a list.
#[derive(Serialize, Deserialize)]
struct Bookmark(PartKey, Option<Vertex>);

#[derive(Default)]
struct Page {
    changes: Vec<Change>,
    bytes: usize,
}

impl Page {
    fn add(&mut self, subject: Subject, properties: Cells<'_>) -> Result<()> {
        let values = properties.values()?.into_iter().enumerate();
        let change = values
            .fold(Change::new(Action::Add, subject), |all, (at, value)| all.with_at(at, value));
        self.bytes += LEAST_BYTES + change.bytes();
        self.changes.push(change);
        Ok(())
    }

    /// Adds the vertex, or the edges that it owns in a list after `last`. If the page fills up
    /// within the list, returns the last neighbour that it has.
    fn add_part(
        &mut self,
        edit: &Edit<'_>,
        key: &PartKey,
        last: Option<&Vertex>,
    ) -> Result<Option<Vertex>> {
        let (vertex, mut previous, mut is_cut) = (key.vertex(), None, false);
        match key.part {
            Part::Properties => {
                if let Some(cells) = edit.properties(&vertex)? {
                    self.add(Subject::Vertex(vertex), Cells::new(&cells))?;
                }
            }
            Part::List(_, Direction::In) => {}
            Part::List(kind, direction) => edit.each_edge(key, last, |edge| {
                is_cut = self.bytes >= PAGE_BYTES
                    && previous.as_ref().is_some_and(|last| *last != edge.neighbour);
                if !is_cut && (direction == Direction::Out || vertex <= edge.neighbour) {
                    let far = previous.insert(edge.neighbour).clone();
                    self.add(Subject::Edge(kind, vertex.clone(), far), edge.properties)?;
                }
                Ok(!is_cut)
            })?,
        }
        Ok(previous.filter(|_| is_cut))
    }

    /// Adds the parts of `vertex` that follow `from`, and says where the page ends if it is full.
    fn add_vertex(
        &mut self,
        edit: &Edit<'_>,
        vertex: &Vertex,
        parts: &[Part],
        from: Option<&Bookmark>,
    ) -> Result<Option<Bookmark>> {
        for &part in parts {
            let last = match from {
                Some(Bookmark(key, last @ Some(_))) if key.part == part => last.as_ref(),
                Some(Bookmark(key, _)) if key.part >= part => continue,
                _ => None,
            };
            let key = vertex.key(part);
            let cut = self.add_part(edit, &key, last)?;
            if self.bytes >= PAGE_BYTES {
                return Ok(Some(Bookmark(key, cut)));
            }
        }
        Ok(None)
    }

    fn fill(&mut self, edit: &Edit<'_>, from: Option<Bookmark>) -> Result<Option<Bookmark>> {
        let schema = &edit.layout().schema;
        let first = from.as_ref().map_or(LabelId(0), |from| from.0.label);
        for (label, _) in schema.labels().skip(first.index()) {
            let (parts, mut from) = (schema.parts(label), from.as_ref().filter(|_| label == first));
            let mut ids: Vec<Id> = match from {
                Some(from) => vec![from.0.id.clone()],
                None => edit.own_ids(label, None, 256)?,
            };
            while let Some(last) = ids.last().cloned() {
                for id in ids {
                    if let full @ Some(_) =
                        self.add_vertex(edit, &Vertex { label, id }, &parts, from.take())?
                    {
                        return Ok(full);
                    }
                }
                ids = edit.own_ids(label, Some(&last), 256)?;
            }
        }
        Ok(None)
    }
}

/// The changes that would add this server's vertices, and the edges that they own.
fn graph(edit: &Edit<'_>, bookmark: &[u8]) -> hopbound_rpc::Result<Outcome> {
    let from = (!bookmark.is_empty()).then(|| journal::decode(bookmark)).transpose();
    let from =
        from.map_err(|_| Error::Invalid("the bookmark is not one of this server's".into()))?;
    let mut page = Page::default();
    let next = page.fill(edit, from).map_err(|cause| Error::failed(edit.server(), cause))?;
    Ok(Outcome::Graph { changes: page.changes, next: next.map(|own| codec::encode(&own)) })
}

/// Some bytes of an encoded `page`, from `offset` on.
fn slice(page: &Outcome, offset: u64) -> Outcome {
    let whole = codec::encode(page);
    let rest = usize::try_from(offset).ok().and_then(|at| whole.get(at..)).unwrap_or_default();
    let bytes = rest[..rest.len().min(MAX_PAYLOAD / 2)].to_vec();
    Outcome::Slice { is_last: bytes.len() == rest.len(), bytes, checksum: xxh3_64(&whole) }
}

/// The reply to `errand`, if that is a dump's. These change nothing, so a store that takes no writes
/// answers them too.
pub(crate) fn answer(edit: &mut Edit<'_>, errand: Errand) -> Option<hopbound_rpc::Result<Outcome>> {
    Some(match errand {
        Errand::Graph(bookmark) => graph(edit, &bookmark),
        Errand::GraphSlice(bookmark, offset) => {
            graph(edit, &bookmark).map(|own| slice(&own, offset))
        }
        Errand::Replicas(last) => {
            let held = edit.held(edit.tally().epoch).unwrap_or_default();
            Ok(Outcome::Replicas(held.after(last).take(PAGE_KEYS).collect()))
        }
        _ => return None,
    })
}
