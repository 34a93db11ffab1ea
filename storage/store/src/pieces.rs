//! A long list is stored in pieces, so that a few of a hub's edges cost a few blocks.
//!
//! Each piece is a list of its own. Where the whole list would be, a directory says how many
//! edges the pieces have, and their numbers. A piece never changes: a write puts another in its
//! place, under another number, so a reader that has the old directory still finds a whole list.

use std::ops::Range;

use hopbound_graph::{Error, List, ListWriter, Result, Vertex};

/// A list of more bytes is cut up. Up to here, one read of it all costs less than a sample's pieces.
pub(crate) const LONGEST_WHOLE: usize = 64 << 10;
/// A smaller piece is hardly quicker to read, and the pieces' headers would fill the processor's cache.
pub(crate) const PIECE_BYTES: usize = 16 << 10;
/// The first byte of a directory, which is that of no list.
const MARK: u8 = 0xff;

/// Where each piece of a long list ends, and under which number it is stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Directory<'a>(&'a [Entry]);

/// The count of edges up to a piece's end, and its number.
type Entry = [u8; 12];

#[inline]
fn end_of(entry: &Entry) -> usize {
    u64::from_le_bytes(*entry.first_chunk().expect("a longer array")) as usize
}

impl<'a> Directory<'a> {
    /// The directory that stands in a list's place, if one does.
    #[inline]
    pub(crate) fn of(bytes: &'a [u8]) -> Option<Self> {
        let [MARK, ends @ ..] = bytes else { return None };
        let (ends @ [_, ..], []) = ends.as_chunks() else { return None };
        Some(Self(ends))
    }

    /// How many pieces there are.
    #[inline]
    pub fn pieces(self) -> usize {
        self.0.len()
    }

    /// How many edges they have together.
    #[inline]
    pub fn edges(self) -> usize {
        self.span(self.pieces() - 1).end
    }

    /// The positions, in the whole list, of the edges of `piece`.
    #[inline]
    pub fn span(self, piece: usize) -> Range<usize> {
        let end = |piece: usize| end_of(&self.0[piece]);
        piece.checked_sub(1).map_or(0, end)..end(piece)
    }

    #[inline]
    pub(crate) fn number(self, piece: usize) -> u32 {
        u32::from_le_bytes(*self.0[piece].last_chunk().expect("a longer array"))
    }

    /// The piece that has the edge at `position`, which must be below [`Directory::edges`].
    #[inline]
    pub fn piece_of(self, position: usize) -> usize {
        // Pieces are mostly of one length.
        let last = self.pieces() - 1;
        let guess = (position / self.span(0).end.max(1)).min(last);
        if self.span(guess).contains(&position) {
            return guess;
        }
        self.0[..last].partition_point(|entry| end_of(entry) <= position)
    }

    /// The list of `piece` in `bytes`, which must have as many edges as is said here.
    #[inline(always)]
    pub(crate) fn list(self, piece: usize, bytes: &[u8]) -> Result<List<'_>> {
        let list = List::new(bytes)?;
        if list.len() == self.span(piece).len() && !list.is_empty() {
            return Ok(list);
        }
        Err(Error::malformed("long list"))
    }
}

/// The directory of pieces that have these counts of edges and these numbers.
pub(crate) fn directory(pieces: impl Iterator<Item = (usize, u32)>) -> Vec<u8> {
    let (mut bytes, mut end) = (vec![MARK], 0);
    for (edges, number) in pieces {
        end += edges as u64;
        bytes.extend(end.to_le_bytes().into_iter().chain(number.to_le_bytes()));
    }
    bytes
}

/// The pieces of the encoded list `whole`, each with its count of edges. The edges to one neighbour
/// stay together.
pub(crate) fn cut(whole: &[u8]) -> Result<Vec<(usize, Vec<u8>)>> {
    let list = List::new(whole)?;
    let stride = (PIECE_BYTES / whole.len().div_ceil(list.len().max(1)).max(1)).max(1);
    let (mut pieces, mut writer, mut start) = (Vec::new(), ListWriter::default(), 0);
    while start < list.len() {
        let (mut end, mut bytes) = (list.len().min(start + stride), Vec::new());
        while end < list.len() && list.get(end)?.neighbour == list.get(end - 1)?.neighbour {
            end += 1;
        }
        copy(list, start..end, &mut writer)?;
        writer.finish(&mut bytes);
        pieces.push((end - std::mem::replace(&mut start, end), bytes));
    }
    Ok(pieces)
}

/// The first of `positions` for which `is_before` is false.
pub(crate) fn partition_point<E>(
    mut positions: Range<usize>,
    mut is_before: impl FnMut(usize) -> Result<bool, E>,
) -> Result<usize, E> {
    while !positions.is_empty() {
        let middle = positions.start + positions.len() / 2;
        positions =
            if is_before(middle)? { middle + 1..positions.end } else { positions.start..middle };
    }
    Ok(positions.start)
}

/// Where the edges to `neighbour` are in `list`, or would be.
pub(crate) fn span(list: List<'_>, neighbour: &Vertex) -> Result<Range<usize>> {
    let start = partition_point(0..list.len(), |at| Ok(list.get(at)?.neighbour < *neighbour))?;
    let mut end = start;
    while end < list.len() && list.get(end)?.neighbour == *neighbour {
        end += 1;
    }
    Ok(start..end)
}

/// Adds the edges of `list` at `positions` to `writer`.
pub(crate) fn copy(list: List<'_>, positions: Range<usize>, writer: &mut ListWriter) -> Result<()> {
    if let Some((label, ids)) = list.ints().filter(|_| !list.has_tails()) {
        writer.push_ints(label, &Vec::from_iter(positions.map(|at| ids.get(at))));
        return Ok(());
    }
    for at in positions {
        let edge = list.get(at)?;
        writer.push(edge.neighbour, edge.properties.bytes());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_is_found_among_pieces_of_any_length() {
        let bytes = directory([3, 1, 6, 3].into_iter().zip(5..));
        let directory = Directory::of(&bytes).unwrap();
        let found = Vec::from_iter((0..directory.edges()).map(|at| directory.piece_of(at)));
        assert_eq!(found, [0, 0, 0, 1, 2, 2, 2, 2, 2, 2, 3, 3, 3]);
        assert!(Directory::of(&bytes[..1]).is_none() && Directory::of(&bytes[..12]).is_none());
    }
}
