//! The key of a part: its label, its code and its vertex's id, so that keys sort in that order.
//! And the keys of the journal, which begin with a letter.

use std::ops::Range;

use hopbound_graph::{Id, LabelId, Part, PartKey};

/// Above every key, since no schema has so many labels.
pub(crate) const END: &[u8] = &[0xff, 0xff];
/// Every key.
pub(crate) const ALL: Range<&[u8]> = &[]..END;
/// The label and the code.
pub(crate) const KIND_BYTES: usize = 4;

#[inline]
pub(crate) fn write(label: LabelId, part: Part, id: &Id, out: &mut Vec<u8>) {
    out.extend_from_slice(&label.0.to_be_bytes());
    out.extend_from_slice(&part.code().to_be_bytes());
    id.write_key(out);
}

/// Makes a long list's key that of one of its pieces. They sort between it and the next part.
#[inline]
pub(crate) fn write_piece(piece: u32, key: &mut Vec<u8>) {
    key.extend_from_slice(&piece.to_be_bytes());
}

/// The key of a part, or of one of its pieces.
pub(crate) fn of(part: &PartKey, piece: Option<u32>) -> Vec<u8> {
    let mut key = Vec::with_capacity(20);
    write(part.label, part.part, &part.id, &mut key);
    piece.into_iter().for_each(|piece| write_piece(piece, &mut key));
    key
}

/// The part that a key names, and whether the key is that of one of its pieces.
pub(crate) fn read(key: &[u8]) -> Option<(PartKey, bool)> {
    let (&[a, b, c, d], rest) = key.split_first_chunk()?;
    let (label, part) =
        (LabelId(u16::from_be_bytes([a, b])), Part::from_code(u16::from_be_bytes([c, d])));
    let (id, rest) = Id::read_key(rest)?;
    Some((PartKey { label, part, id }, !rest.is_empty()))
}

/// Before the key of one of the editor's entries.
pub(crate) const ENTRY: u8 = b'a';
/// Before an epoch's number: its share, and after that key what has changed in it since.
pub(crate) const EPOCH: u8 = b'e';
/// Before something that is to be deleted once nobody reads it.
pub(crate) const GARBAGE: u8 = b'g';
/// Before the key of a part that is in quarantine.
pub(crate) const QUARANTINE: u8 = b'q';
/// The stock, if the server has got other homes than those of its load.
pub(crate) const STOCK: &[u8] = b"s";
pub(crate) const TALLY: &[u8] = b"t";

pub(crate) fn of_epoch(epoch: u64) -> Vec<u8> {
    [&[EPOCH][..], &epoch.to_be_bytes()].concat()
}

/// All that the journal has of one epoch.
pub(crate) fn under_epoch(epoch: u64) -> Range<Vec<u8>> {
    of_epoch(epoch)..of_epoch(epoch + 1)
}

#[cfg(test)]
mod tests {
    use hopbound_graph::{Direction, EdgeTypeId};

    use super::*;

    #[test]
    fn writes_the_documented_bytes() {
        let mut key = Vec::new();
        write(LabelId(3), Part::List(EdgeTypeId(2), Direction::In), &Id::Int(258), &mut key);
        assert_eq!(key, [0, 3, 0, 8, 1, 0x80, 0, 0, 0, 0, 0, 1, 2]);
    }
}
