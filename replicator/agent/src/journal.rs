//! The replicator's entries in the store. `docs/formats.md` has their bytes.

use hopbound_graph::{PartKey, ServerId, Vertex, codec};
use hopbound_store::{Edit, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::log::Kind;

/// The key of an entry, or the beginning of the keys of many.
pub(crate) struct Key(Vec<u8>);

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    Ok(codec::decode::<T, { codec::FILE_LIMIT }>(bytes)?)
}

/// Deletes all that the replicator has kept, but for the writers' sessions.
pub(crate) fn forget(edit: &mut Edit<'_>) {
    b"adhiklmprtu".iter().for_each(|&letter| Key::new(letter).wipe(edit));
}

impl Key {
    fn new(letter: u8) -> Self {
        let mut key = Vec::with_capacity(24);
        key.push(letter);
        Self(key)
    }

    pub(crate) fn and(mut self, bytes: impl AsRef<[u8]>) -> Self {
        self.0.extend_from_slice(bytes.as_ref());
        self
    }

    pub(crate) fn and_vertex(self, vertex: &Vertex) -> Self {
        let mut key = self.and(vertex.label.0.to_be_bytes());
        vertex.id.write_key(&mut key.0);
        key
    }

    /// The servers whose welcome a restored one waits for. It is there until its edges are reconciled.
    pub(crate) fn awaited() -> Self {
        Self::new(b'a')
    }

    pub(crate) fn duty() -> Self {
        Self::new(b'd')
    }

    pub(crate) fn generation() -> Self {
        Self::new(b'g')
    }

    /// Where the log for `peer` begins and ends, and how far its own has been applied.
    pub(crate) fn head(peer: ServerId) -> Self {
        Self::new(b'h').and(peer.to_be_bytes())
    }

    pub(crate) fn identity() -> Self {
        Self::new(b'i')
    }

    /// It is there from when a note has been lost until the mend for that reconciles the edges.
    pub(crate) fn lost_notes() -> Self {
        Self::new(b'k')
    }

    pub(crate) fn lead() -> Self {
        Self::new(b'l')
    }

    /// Before a vertex.
    pub(crate) fn marks(epoch: u64) -> Self {
        Self::new(b'm').and(epoch.to_be_bytes())
    }

    /// The servers that it exchanges notes with.
    pub(crate) fn peers() -> Self {
        Self::new(b'p')
    }

    /// Before a record's number.
    pub(crate) fn records(peer: ServerId, kind: Kind) -> Self {
        Self::new(b'r').and(peer.to_be_bytes()).and([kind as u8])
    }

    /// Before a session's id.
    pub(crate) fn sessions(generation: u64) -> Self {
        Self::new(b's').and(generation.to_be_bytes())
    }

    pub(crate) fn tracked() -> Self {
        Self::new(b't')
    }

    /// How many grants there was no room for, or with a `part` that it is one of them.
    pub(crate) fn unmet(epoch: u64, part: Option<&PartKey>) -> Self {
        let key = Self::new(b'u').and(epoch.to_be_bytes());
        match part {
            Some(part) => key.and_vertex(&part.vertex()).and(part.part.code().to_be_bytes()),
            None => key,
        }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, edit: &Edit<'_>) -> Result<Option<T>> {
        edit.entry(&self.0)?.as_deref().map(decode).transpose()
    }

    pub(crate) fn set(&self, edit: &mut Edit<'_>, value: &impl Serialize) {
        edit.set_entry(&self.0, Some(codec::encode(value)));
    }

    pub(crate) fn delete(&self, edit: &mut Edit<'_>) {
        edit.set_entry(&self.0, None);
    }

    /// Deletes every entry whose key begins with this one.
    pub(crate) fn wipe(&self, edit: &mut Edit<'_>) {
        // No key goes on with so many ones: a session's id is the longest number.
        edit.wipe_entries(&self.0..&[&self.0[..], &[0xff; 17]].concat());
    }
}
