//! Reading and writing parts in an edit. `homes` says in which family each is.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use hopbound_graph::{Edge, ID_BYTES, List, ListWriter, Part, PartKey, Vertex};

use super::Edit;
use super::ledger::{Garbage, Ledger};
use super::lists::{self, Parallel};
use crate::cache::Key;
use crate::database::Family;
use crate::{Directory, Result, Stored, key, pieces};

/// A part that an edit has changed.
pub(super) struct Draft {
    /// Its bytes or its directory, and `None` if it is not there.
    pub(super) base: Option<Arc<[u8]>>,
    /// The neighbours whose edges differ from those.
    pub(super) edits: BTreeMap<Vertex, Parallel>,
    pub(super) family: Family,
    /// Whether the disk can have it in the other family.
    pub(super) may_stray: bool,
}

impl Edit<'_> {
    /// What the disk has.
    pub(super) fn stored(&self, key: &PartKey, piece: Option<u32>) -> Result<Option<Arc<[u8]>>> {
        let cache = &self.store.cache;
        if let Some(hit) = cache.get(Key::new(key.label, key.part, &key.id, piece), &cache.guard())
        {
            return Ok(hit.bytes().cloned());
        }
        let (family, bytes) = (self.family(key), key::of(key, piece));
        let read = |family| self.store.database.get(family, &bytes, |bytes| bytes.into());
        match read(family)? {
            // A piece that is garbage can have stayed behind when its list was filed anew.
            None if piece.is_some() || self.shifts(key) => read(family.other()),
            found => Ok(found),
        }
    }

    pub(super) fn piece(
        &self,
        key: &PartKey,
        directory: Directory<'_>,
        at: usize,
    ) -> Result<Arc<[u8]>> {
        let bytes = self.stored(key, Some(directory.number(at)))?.unwrap_or_default();
        directory.list(at, &bytes)?;
        Ok(bytes)
    }

    /// The piece in which the edges to `neighbour` belong.
    pub(super) fn piece_for(
        &self,
        key: &PartKey,
        directory: Directory<'_>,
        neighbour: &Vertex,
    ) -> Result<usize> {
        let begins_by = |at: usize| -> Result<bool> {
            Ok(List::new(&self.piece(key, directory, at)?)?.get(0)?.neighbour <= *neighbour)
        };
        Ok(pieces::partition_point(1..directory.pieces(), begins_by)? - 1)
    }

    /// A part's bytes or its directory, without this edit's changes to its edges.
    fn base(&self, key: &PartKey) -> Result<Option<Arc<[u8]>>> {
        self.check_quarantine(key)?;
        self.unchecked_base(key)
    }

    fn unchecked_base(&self, key: &PartKey) -> Result<Option<Arc<[u8]>>> {
        self.drafts.get(key).map_or_else(|| self.stored(key, None), |draft| Ok(draft.base.clone()))
    }

    /// The cells of a vertex's properties, if they are here.
    pub fn properties(&self, vertex: &Vertex) -> Result<Option<Arc<[u8]>>> {
        self.base(&vertex.key(Part::Properties))
    }

    /// The edges to `neighbour` in the list at `key`, if that is here.
    pub fn edges(&self, key: &PartKey, neighbour: &Vertex) -> Result<Option<Parallel>> {
        self.base(key)?.map(|base| self.edges_in(key, base, neighbour)).transpose()
    }

    fn edges_in(&self, key: &PartKey, mut base: Arc<[u8]>, neighbour: &Vertex) -> Result<Parallel> {
        if let Some(edges) = self.drafts.get(key).and_then(|draft| draft.edits.get(neighbour)) {
            return Ok(edges.clone());
        }
        if let Some(directory) = Directory::of(&base) {
            base = self.piece(key, directory, self.piece_for(key, directory, neighbour)?)?;
        }
        let list = List::new(&base)?;
        let edges = pieces::span(list, neighbour)?;
        edges.map(|at| Ok(list.get(at)?.properties.bytes().to_vec())).collect()
    }

    /// Has `change` edit the edges to `neighbour` in the list at `key`. Returns them as they were
    /// and as they are, or `None` if the list is not here.
    pub fn change_edges(
        &mut self,
        key: &PartKey,
        neighbour: &Vertex,
        change: impl FnOnce(&mut Parallel) -> hopbound_graph::Result<()>,
    ) -> Result<Option<[Parallel; 2]>> {
        let Some(base) = self.base(key)? else { return Ok(None) };
        let old = self.edges_in(key, base.clone(), neighbour)?;
        let mut new = old.clone();
        change(&mut new)?;
        new.sort_unstable();
        new.dedup();
        if new != old {
            let family = self.filed(key);
            self.account(
                key,
                [(family, lists::edges_size(&old)?), (family, lists::edges_size(&new)?)],
            );
            let fresh =
                || Draft { base: Some(base), edits: BTreeMap::new(), family, may_stray: false };
            let draft = self.drafts.entry(key.clone()).or_insert_with(fresh);
            draft.edits.insert(neighbour.clone(), new.clone());
        }
        Ok(Some([old, new]))
    }

    /// Hands `visit` the edges of the list at `key` whose neighbours follow `last`, in order, while
    /// it returns true.
    pub fn each_edge(
        &self,
        key: &PartKey,
        last: Option<&Vertex>,
        mut visit: impl FnMut(Edge<'_>) -> Result<bool>,
    ) -> Result<()> {
        self.check_quarantine(key)?;
        self.each_list(key, last, |list| {
            let first = last.map_or(Ok(0), |last| pieces::span(list, last).map(|span| span.end))?;
            for at in first..list.len() {
                if !visit(list.get(at)?)? {
                    return Ok(false);
                }
            }
            Ok(true)
        })
    }

    /// Hands `visit` each neighbour in the list at `key` once, in no order, while it returns true.
    /// That costs by the neighbours that are visited, however long the list is.
    pub fn each_neighbour(
        &self,
        key: &PartKey,
        mut visit: impl FnMut(&Vertex) -> Result<bool>,
    ) -> Result<()> {
        let Some(base) = self.base(key)? else { return Ok(()) };
        let (edits, directory) =
            (self.drafts.get(key).map(|draft| &draft.edits), Directory::of(&base));
        let mut last = None;
        for at in 0..directory.map_or(1, Directory::pieces) {
            let bytes =
                directory.map_or_else(|| Ok(base.clone()), |own| self.piece(key, own, at))?;
            for edge in List::new(&bytes)?.iter() {
                let neighbour = edge?.neighbour;
                let is_other = last.as_ref() != Some(&neighbour)
                    && edits.is_none_or(|edits| !edits.contains_key(&neighbour));
                if is_other && !visit(last.insert(neighbour))? {
                    return Ok(());
                }
            }
        }
        for (neighbour, edges) in edits.into_iter().flatten() {
            if !edges.is_empty() && !visit(neighbour)? {
                break;
            }
        }
        Ok(())
    }

    /// Hands `visit` the list at `key` as this edit has it, in pieces if it is long, from the one
    /// where `first` belongs.
    fn each_list(
        &self,
        key: &PartKey,
        first: Option<&Vertex>,
        mut visit: impl FnMut(List<'_>) -> Result<bool>,
    ) -> Result<()> {
        let Some(base) = self.unchecked_base(key)? else { return Ok(()) };
        let none = BTreeMap::new();
        let edits = self.drafts.get(key).map_or(&none, |draft| &draft.edits);
        let mut visit = |bytes: &[u8], from: Bound<&Vertex>, to: Bound<&Vertex>| {
            let mut own = edits.range((from, to)).peekable();
            if own.peek().is_none() {
                return visit(List::new(bytes)?);
            }
            let (mut writer, mut merged) = (ListWriter::default(), Vec::new());
            lists::merge(List::new(bytes)?, own, &mut writer)?;
            writer.finish(&mut merged);
            visit(List::new(&merged)?)
        };
        let Some(directory) = Directory::of(&base) else {
            return visit(&base, Bound::Unbounded, Bound::Unbounded).map(drop);
        };
        let start = first.map_or(Ok(0), |first| self.piece_for(key, directory, first))?;
        // A piece takes the edits up to its last neighbour, and the last piece all that are left.
        let mut before = None;
        for at in start..directory.pieces() {
            let bytes = self.piece(key, directory, at)?;
            let last = List::new(&bytes)?.get(directory.span(at).len() - 1)?.neighbour;
            let from = before.as_ref().map_or(Bound::Unbounded, Bound::Excluded);
            let to =
                if at + 1 < directory.pieces() { Bound::Included(&last) } else { Bound::Unbounded };
            if !visit(&bytes, from, to)? {
                break;
            }
            before = Some(last);
        }
        Ok(())
    }

    /// All the bytes of a part, if it is here.
    pub fn whole(&self, key: &PartKey) -> Result<Option<Vec<u8>>> {
        self.check_quarantine(key)?;
        self.joined(key)
    }

    pub(super) fn joined(&self, key: &PartKey) -> Result<Option<Vec<u8>>> {
        let Some(base) = self.unchecked_base(key)? else { return Ok(None) };
        if let Stored::Whole(bytes) = Stored::new(key.part, &base)
            && self.drafts.get(key).is_none_or(|draft| draft.edits.is_empty())
        {
            return Ok(Some(bytes.to_vec()));
        }
        let (mut writer, mut bytes) = (ListWriter::default(), Vec::new());
        self.each_list(key, None, |list| Ok(lists::merge(list, [], &mut writer).map(|()| true)?))?;
        writer.finish(&mut bytes);
        Ok(Some(bytes))
    }

    /// What a part counts for in a plan, and 0 if it is not here or cannot be read.
    pub fn size(&self, key: &PartKey) -> u64 {
        let Ok(Some(base)) = self.unchecked_base(key) else { return 0 };
        if key.part == Part::Properties {
            return lists::part_size(key.part, &base).unwrap_or(0);
        }
        let mut size = ID_BYTES;
        let counted = self.each_list(key, None, |list| {
            size += lists::list_size(list)?;
            Ok(true)
        });
        counted.map_or(0, |()| size)
    }

    /// Replaces a whole part or deletes it, also one that cannot be read.
    pub fn put(&mut self, key: &PartKey, bytes: Option<&[u8]>) -> Result<()> {
        let old = self.unchecked_base(key).unwrap_or_else(|_| Some(Arc::default()));
        self.replace(key, old, bytes)
    }

    /// Puts a part that is known to be missing, which saves a read.
    pub fn insert(&mut self, key: &PartKey, bytes: &[u8]) -> Result<()> {
        self.replace(key, None, Some(bytes))
    }

    fn replace(
        &mut self,
        key: &PartKey,
        old: Option<Arc<[u8]>>,
        bytes: Option<&[u8]>,
    ) -> Result<()> {
        let size = bytes.map_or(Ok(0), |bytes| lists::part_size(key.part, bytes))?;
        self.set_quarantined(key, false);
        if old.is_none() && bytes.is_none() {
            return Ok(());
        }
        let family = self.family(key);
        let (was_in, old_size) = match old {
            Some(_) => (self.filed(key), self.size(key)),
            None => (family, 0),
        };
        self.account(key, [(was_in, old_size), (family, size)]);
        if let Some(Stored::Long(directory)) = old.as_ref().map(|old| Stored::new(key.part, old)) {
            for at in 0..directory.pieces() {
                self.discard(Garbage::Piece(key.clone(), directory.number(at)));
            }
        }
        if key.part == Part::Properties {
            let count = |family, is_there| u64::from(family == Family::Originals && is_there);
            let vertices = &mut self.ledger.tally.vertices;
            *vertices = *vertices + count(family, bytes.is_some()) - count(was_in, old.is_some());
        }
        let may_stray = was_in != family || self.drafts.get(key).is_some_and(|own| own.may_stray);
        let draft = Draft { base: bytes.map(Arc::from), edits: BTreeMap::new(), family, may_stray };
        self.drafts.insert(key.clone(), draft);
        Ok(())
    }

    /// Notes that a part has gone from one family and size to another.
    fn account(&mut self, key: &PartKey, change @ [(_, old), (_, new)]: [(Family, u64); 2]) {
        let Ledger { tally, open, .. } = &mut *self.ledger;
        let [lost, gained] =
            change.map(|(family, size)| (family == Family::Originals).then_some(size));
        if lost.or(gained).is_some() {
            tally.writes += 1;
            tally.original_bytes =
                (tally.original_bytes + gained.unwrap_or(0)).saturating_sub(lost.unwrap_or(0));
        }
        for (open, (_, bytes)) in open.iter().zip(&mut tally.open) {
            if !open.epoch.layout.capacity.is_empty() && open.epoch.holds(key) {
                *bytes = (*bytes + new).saturating_sub(old);
            }
        }
    }
}
