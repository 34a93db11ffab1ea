//! Turns an edit into one batch for RocksDB, and then shows it to readers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use hopbound_graph::{List, ListWriter, Part, PartKey, Vertex, codec};
use rocksdb::WriteBatch;

use super::ledger::Garbage;
use super::lists::{self, Parallel};
use super::{Draft, Edit};
use crate::cache::Key;
use crate::database::Family;
use crate::{Directory, Lookup, Result, key, pieces};

/// A part or a piece, and what it becomes.
struct Write {
    part: PartKey,
    piece: Option<u32>,
    family: Family,
    /// Whether the other family can have it, and must lose it.
    may_stray: bool,
    bytes: Option<Arc<[u8]>>,
}

/// The numbers in a list's directory, if it has one, ascending.
fn piece_numbers(directory: Option<Directory<'_>>) -> Vec<u32> {
    let numbers =
        directory.into_iter().flat_map(|own| (0..own.pieces()).map(move |at| own.number(at)));
    let mut numbers = Vec::from_iter(numbers);
    numbers.sort_unstable();
    numbers
}

impl Edit<'_> {
    /// Whether there is nothing to write.
    pub fn is_empty(&self) -> bool {
        let has_switched = self.ledger.switched > self.ledger.tally.edits;
        let has_closed = self.ledger.closed.as_ref().is_some_and(|c| c.since > self.tally().edits);
        self.drafts.is_empty()
            && self.journal.is_empty()
            && self.wiped.is_empty()
            && !(has_switched || has_closed)
    }

    /// Writes all of the edit or none. With `syncs` it waits for the disk.
    pub fn commit(mut self, syncs: bool) -> Result<()> {
        if !self.is_empty() {
            let writes = self.writes()?;
            self.write(&writes, syncs)?;
            // Before the new state, so that its views cannot meet a directory of dead pieces.
            self.store.cache.overwrite(writes.into_iter().map(|write| self.cached(write)));
            self.store.state.store(self.ledger.publish());
        }
        self.ledger.is_in_doubt = false;
        if self.store.has_shifted.load(Relaxed) && !self.ledger.has_other_homes() {
            self.trust_cache_again();
        }
        Ok(())
    }

    /// Drops what the cache has filed by other homes than the current ones.
    fn trust_cache_again(&self) {
        let (server, homes) = (self.server(), &self.layout().sharding);
        self.store.cache.retain(|key, found| {
            let home = homes.home(key.label(), &key.id);
            match found {
                Lookup::Original(_) | Lookup::Absent => home == server,
                Lookup::Replica(_) => home != server,
                Lookup::Remote(_) => false,
            }
        });
        self.store.has_shifted.store(false, Release);
    }

    fn writes(&mut self) -> Result<Vec<Write>> {
        let mut drafts = Vec::from_iter(std::mem::take(&mut self.drafts));
        drafts.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let (mut writes, mut writer) = (Vec::with_capacity(drafts.len()), ListWriter::default());
        for (part, Draft { base, edits, family, may_stray }) in drafts {
            let first = writes.len();
            let bytes = match base {
                Some(base) if part.part != Part::Properties => {
                    Some(self.list(&part, base, &edits, &mut writer, &mut writes)?)
                }
                other => other,
            };
            writes[first..].iter_mut().for_each(|piece: &mut Write| piece.family = family);
            writes.push(Write { family, may_stray, part, piece: None, bytes });
        }
        for (part, number) in std::mem::take(&mut self.scrapped) {
            writes.push(Write {
                family: self.family(&part),
                may_stray: true,
                part,
                piece: Some(number),
                bytes: None,
            });
        }
        Ok(writes)
    }

    /// What stands at a list's key after `edits`. New pieces go to `writes`.
    fn list(
        &mut self,
        key: &PartKey,
        base: Arc<[u8]>,
        edits: &BTreeMap<Vertex, Parallel>,
        writer: &mut ListWriter,
        writes: &mut Vec<Write>,
    ) -> Result<Arc<[u8]>> {
        let mut merged = |bytes: &[u8], edits: &[(&Vertex, &Parallel)]| -> Result<Vec<u8>> {
            let mut merged = Vec::with_capacity(bytes.len() + 32);
            lists::merge(List::new(bytes)?, edits.iter().copied(), writer)?;
            writer.finish(&mut merged);
            Ok(merged)
        };
        let (edits, mut entries) = (Vec::from_iter(edits), Vec::new());
        let Some(directory) = Directory::of(&base) else {
            let whole = if edits.is_empty() { base } else { merged(&base, &edits)?.into() };
            if whole.len() <= pieces::LONGEST_WHOLE {
                return Ok(whole);
            }
            let replaced = self.stored(key, None).unwrap_or_default();
            let taken = piece_numbers(replaced.as_deref().and_then(Directory::of));
            self.add_pieces(key, pieces::cut(&whole)?, &taken, &mut entries, writes)?;
            return Ok(pieces::directory(entries.into_iter()).into());
        };
        let places = edits.iter().map(|edit| self.piece_for(key, directory, edit.0));
        let places = places.collect::<Result<Vec<_>>>()?;
        let taken = piece_numbers(Some(directory));
        for at in 0..directory.pieces() {
            let own = places.partition_point(|&p| p < at)..places.partition_point(|&p| p <= at);
            if own.is_empty() {
                entries.push((directory.span(at).len(), directory.number(at)));
                continue;
            }
            let bytes = merged(&self.piece(key, directory, at)?, &edits[own])?;
            let cut = match List::new(&bytes)?.len() {
                edges @ 1.. if bytes.len() < 2 * pieces::PIECE_BYTES => vec![(edges, bytes)],
                _ => pieces::cut(&bytes)?,
            };
            self.add_pieces(key, cut, &taken, &mut entries, writes)?;
            self.discard(Garbage::Piece(key.clone(), directory.number(at)));
        }
        Ok(if entries.is_empty() {
            Arc::default()
        } else {
            pieces::directory(entries.into_iter()).into()
        })
    }

    /// Whether the garbage names this piece, for when the disk cannot say.
    fn is_garbage(&self, key: &PartKey, number: u32) -> bool {
        let piece = Garbage::Piece(key.clone(), number);
        self.ledger.garbage.iter().any(|(_, garbage)| *garbage == piece)
    }

    /// Gives each piece a number that none of this list's has, whether in use or garbage. `taken` has
    /// those of its last directory, since the disk does not show a piece that has been lost.
    fn add_pieces(
        &mut self,
        key: &PartKey,
        cut: Vec<(usize, Vec<u8>)>,
        taken: &[u32],
        entries: &mut Vec<(usize, u32)>,
        writes: &mut Vec<Write>,
    ) -> Result<()> {
        for (edges, bytes) in cut {
            let number = loop {
                // The cache's keys have no room for the largest number.
                let number = (self.ledger.next_piece + 1) % (u32::MAX - 1);
                self.ledger.next_piece = number;
                let is_stored = match self.stored(key, Some(number)) {
                    Ok(found) => found.is_some(),
                    Err(_) => self.is_garbage(key, number),
                };
                if !is_stored && taken.binary_search(&number).is_err() {
                    break number;
                }
            };
            entries.push((edges, number));
            let (part, family) = (key.clone(), self.family(key));
            writes.push(Write {
                part,
                piece: Some(number),
                family,
                may_stray: false,
                bytes: Some(bytes.into()),
            });
        }
        Ok(())
    }

    fn write(&mut self, writes: &[Write], syncs: bool) -> Result<()> {
        let (database, mut batch) = (&self.store.database, WriteBatch::default());
        for family in [Family::Originals, Family::Replicas] {
            let own = writes.iter().filter(|write| write.family == family || write.may_stray);
            let entries = own.map(|write| {
                let bytes = write.bytes.as_ref().filter(|_| write.family == family);
                (key::of(&write.part, write.piece), bytes)
            });
            database.stage(&mut batch, family, entries)?;
        }
        for keys in &self.wiped {
            database.stage_wipe(&mut batch, Family::Journal, &keys.start..&keys.end)?;
        }
        self.ledger.tally.edits += 1;
        self.journal.insert(key::TALLY.into(), Some(codec::encode(&self.ledger.tally)));
        database.stage(&mut batch, Family::Journal, std::mem::take(&mut self.journal))?;
        database.write(batch, syncs)?;
        if syncs {
            database.raise_watermark(self.ledger.tally.writes);
        }
        Ok(())
    }

    fn cached(
        &self,
        Write { part, piece, family, bytes, .. }: Write,
    ) -> (Key<hopbound_graph::Id>, Lookup) {
        let found = match (bytes, family) {
            (Some(bytes), Family::Originals) => Lookup::Original(bytes),
            (Some(bytes), _) => Lookup::Replica(bytes),
            (None, Family::Originals) => Lookup::Absent,
            (None, _) => Lookup::Remote(self.layout().sharding.home(part.label, &part.id)),
        };
        (Key::new(part.label, part.part, part.id, piece), found)
    }
}
