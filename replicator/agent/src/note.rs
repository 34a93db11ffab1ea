//! What replicators tell each other. The order of variants and fields is part of the store's format.

use hopbound_graph::{Error, Id, PartKey, Schema, ServerId, Vertex, codec};
use hopbound_rpc::live::{Phase, Standing};
use hopbound_store::{Layout, Parallel, Result};
use serde::{Deserialize, Serialize};

use crate::moves::Order;

/// How many notes lie between a note and the write or the task that began it all.
pub(crate) type Depth = u16;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Note {
    /// From an edge's owner to its far end: these are the edges between the two now.
    Mirror { list: PartKey, neighbour: Vertex, edges: Parallel, creates: bool },
    /// From the far end, which has been deleted, to the owner.
    Unlink { list: PartKey, neighbour: Vertex },
    /// From a home to a holder: these are a vertex's properties now.
    Properties(Vertex, #[serde(with = "serde_bytes")] Vec<u8>),
    /// The same for the edges to one neighbour.
    Edges { list: PartKey, neighbour: Vertex, edges: Parallel },
    /// The same for a whole part.
    Copy(PartKey, #[serde(with = "serde_bytes")] Vec<u8>),
    /// A further replica for an epoch.
    Grant(u64, PartKey, #[serde(with = "serde_bytes")] Vec<u8>),
    /// The holder has no room for a grant.
    Refuse(u64, PartKey),
    /// These epochs no longer have the replica.
    Gone(Vec<u64>, PartKey),
    /// From a state to the home of one that leads to it: where can queries be when they leave you?
    Ask { epoch: u64, parent: State, child: State },
    /// Queries can come to a state at these spots. Unless that `is_new`, it has been provided for.
    Demand { epoch: u64, state: State, spots: Vec<Spot>, is_new: bool },
    /// From the lead: a phase of the move to this epoch begins.
    Order(u64, Box<Order>),
    /// To the lead: it has ended here.
    Done { epoch: u64, phase: Phase, has_more: bool, mark: u64 },
    /// From the lead: there are further properties.
    Schema(Box<Schema>),
    /// From the lead: the move to this epoch has ended so.
    End(u64, Standing),
    /// To a vertex's next home: its replica of this part is to be the original.
    Refile(PartKey),
    /// To that home: the vertex has been deleted.
    Deleted(Vertex),
    /// To that home: whether this holder has this replica in the epoch.
    Lent { epoch: u64, holder: ServerId, key: PartKey, is_held: bool },
    /// From a restored server to each peer.
    Rejoin,
    /// To a server that joins or was restored: the cluster serves this plan in this epoch, and has
    /// used no epoch after the last.
    Welcome { epoch: u64, layout: Box<Layout>, last_epoch: u64 },
    /// From a restored server to the lead: every peer has welcomed it.
    Mend,
    /// From an edge's owner to its far end, after a restore: as a mirror, though nothing has changed.
    Confirm { list: PartKey, neighbour: Vertex, edges: Parallel, is_from_backup: bool },
    /// From the far end to the owner, after a restore: which edges are there?
    Query { list: PartKey, neighbour: Vertex },
    /// From a holder to a restored home: it has this replica.
    Claim(PartKey),
    /// From a holder or an heir to the home: it cannot read its copy of this part.
    Refetch(PartKey),
    /// From an edge's owner that has skipped a note to its far end: these are the edges, unless that
    /// note said that the far end has been deleted.
    Verify { list: PartKey, neighbour: Vertex, edges: Parallel },
}

/// A stage of some query, by its position among an epoch's routes, and a vertex.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct State {
    pub(crate) stage: u32,
    pub(crate) id: Id,
}

/// Where a query is, and how many hops it has left.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Spot {
    pub(crate) server: ServerId,
    pub(crate) hops: u8,
}

impl Note {
    /// Appends the length of what follows, the depth and the note.
    pub(crate) fn write(&self, depth: Depth, out: &mut Vec<u8>) {
        let bytes = codec::encode(&(depth, self));
        let mut len = bytes.len();
        while len >= 0x80 {
            out.push(len as u8 | 0x80);
            len >>= 7;
        }
        out.push(len as u8);
        out.extend(bytes);
    }

    /// All the notes of a run, unless any of them is malformed.
    pub(crate) fn read_all(mut run: &[u8]) -> Result<Vec<(Depth, Self)>> {
        let mut notes = vec![Self::read(&mut run)?];
        while !run.is_empty() {
            notes.push(Self::read(&mut run)?);
        }
        Ok(notes)
    }

    /// Takes the first note off `bytes`.
    pub(crate) fn read(bytes: &mut &[u8]) -> Result<(Depth, Self)> {
        let malformed = || Error::malformed("note");
        let width = 1 + bytes.iter().take(8).position(|&byte| byte < 0x80).ok_or_else(malformed)?;
        let digits = bytes.split_off(..width).ok_or_else(malformed)?;
        let len = digits.iter().rev().fold(0, |len, &byte| len << 7 | usize::from(byte & 0x7f));
        crate::journal::decode(bytes.split_off(..len).ok_or_else(malformed)?)
    }
}

#[cfg(test)]
mod tests {
    use hopbound_graph::LabelId;

    use super::*;

    #[test]
    fn notes_of_any_length_are_read_back_and_a_cut_one_is_refused() {
        let (vertex, mut bytes) = (Vertex::new(LabelId(0), 1), Vec::new());
        let lengths = [0, 121, 122, 20_000];
        for len in lengths {
            Note::Properties(vertex.clone(), vec![0; len]).write(3, &mut bytes);
        }
        assert_eq!(bytes[..7], [6, 3, 2, 0, 0, 2, 0]);
        assert!(Note::read(&mut &bytes[..6]).is_err());
        let mut rest = &bytes[..];
        for len in lengths {
            let read = Note::read(&mut rest).unwrap();
            assert!(matches!(read, (3, Note::Properties(_, cells)) if cells.len() == len));
        }
        assert!(rest.is_empty());
    }
}
