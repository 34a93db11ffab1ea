//! The bytes of an adjacency list, laid out so that any edge is found without reading the others.
//!
//! Labels and integer ids are columns of fixed width. What has no fixed width, which is other ids
//! and the edges' properties, is an edge's *tail*, found through a column of offsets.
//! `docs/formats.md` has the layout.

use crate::value::{read_narrow, width_of, write_narrow};
use crate::{Cells, Error, Id, LabelId, Result, Value, Vertex};

/// The neighbours' labels differ, so there is a column of them.
const MIXED_LABELS: u8 = 1;
/// Some id is not an integer, so each tail begins with its id.
const IDS_IN_TAILS: u8 = 2;

/// One entry of a list.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Edge<'a> {
    /// The vertex at the other end.
    pub neighbour: Vertex,
    /// The edge's properties, in the order of its type's.
    pub properties: Cells<'a>,
}

/// A view of an encoded list. Its edges are ordered by the neighbour's label, then its id.
#[derive(Debug, Clone, Copy, Default)]
pub struct List<'a> {
    len: usize,
    ids_in_tails: bool,
    label_width: usize,
    labels: &'a [u8],
    ids: Ints<'a>,
    end_width: usize,
    ends: &'a [u8],
    tails: &'a [u8],
}

/// A list's column of integer ids.
#[derive(Debug, Clone, Copy, Default)]
pub struct Ints<'a> {
    least: i64,
    width: usize,
    /// The column, from 8 bytes before the end of its first id. So each id is the top of a word,
    /// and is read with one load, whatever its width.
    words: &'a [u8],
}

impl Ints<'_> {
    /// The id at `index`, which must be below [`List::len`].
    #[inline]
    pub fn get(&self, index: usize) -> i64 {
        let word = self.words[index * self.width..].first_chunk().expect("an index in the list");
        let above = u64::from_le_bytes(*word).unbounded_shr(64 - 8 * self.width as u32);
        self.least.wrapping_add_unsigned(above)
    }
}

impl<'a> List<'a> {
    /// Reads the header, in a time that does not depend on the list's length.
    #[inline(always)]
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        if bytes.is_empty() {
            return Ok(Self::default());
        }
        Self::parse(bytes).ok_or_else(|| Error::malformed("list"))
    }

    #[inline(always)]
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&[flags, widths], rest) = bytes.split_first_chunk()?;
        let (id_width, end_width) = (usize::from(widths & 15), usize::from(widths >> 4));
        if flags > (MIXED_LABELS | IDS_IN_TAILS) || id_width > 8 || end_width > 8 {
            return None;
        }
        let mut cells = Cells::new(rest);
        let len = usize::try_from(cells.int()?).ok().filter(|&len| len <= bytes.len())?;
        let least = cells.int()?;
        let label_width = if flags & MIXED_LABELS == 0 { 0 } else { 2 };
        let mut rest = cells.bytes();
        let labels = rest.split_off(..(len * label_width).max(2))?;
        let words = match id_width {
            0 => &[0; 8],
            _ => &bytes[(bytes.len() - rest.len() + id_width).checked_sub(8)?..],
        };
        rest.split_off(..len * id_width)?;
        Some(Self {
            len,
            ids_in_tails: flags & IDS_IN_TAILS != 0,
            label_width,
            labels,
            ids: Ints { least, width: id_width, words },
            end_width,
            ends: rest.split_off(..len * end_width)?,
            tails: rest,
        })
    }

    /// The neighbours' label and ids, if they have one label and integer ids. That is the quick
    /// way through a list whose edges' properties are not wanted.
    #[inline]
    #[doc(hidden)]
    pub fn ints(&self) -> Option<(LabelId, Ints<'a>)> {
        let &[low, high] = self.labels else { return None };
        (!self.ids_in_tails).then_some((LabelId(u16::from_le_bytes([low, high])), self.ids))
    }

    /// Whether any edge has properties, or an id that is not an integer.
    #[inline]
    #[doc(hidden)]
    pub fn has_tails(&self) -> bool {
        self.end_width > 0
    }

    /// How many edges there are.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The edge at `index`, which must be below [`List::len`].
    #[inline]
    pub fn get(&self, index: usize) -> Result<Edge<'a>> {
        let label = &self.labels[index * self.label_width..];
        let label = LabelId(u16::from_le_bytes([label[0], label[1]]));
        let mut tail = Cells::default();
        if self.end_width > 0 {
            let end = |index: usize| {
                read_narrow(&self.ends[index * self.end_width..][..self.end_width]) as usize
            };
            let range = index.checked_sub(1).map_or(0, end)..end(index);
            tail = Cells::new(self.tails.get(range).ok_or_else(|| Error::malformed("list"))?);
        }
        let id = if self.ids_in_tails { tail.cell()?.id()? } else { Id::Int(self.ids.get(index)) };
        Ok(Edge { neighbour: Vertex { label, id }, properties: tail })
    }

    /// Every edge, in order.
    pub fn iter(self) -> impl Iterator<Item = Result<Edge<'a>>> {
        (0..self.len).map(move |index| self.get(index))
    }
}

/// Encodes lists one after another, reusing its buffers.
#[derive(Debug, Default)]
pub struct ListWriter {
    labels: Vec<LabelId>,
    ints: Vec<i64>,
    /// The ids that follow the first one that is not an integer.
    others: Vec<Id>,
    properties: Vec<u8>,
    ends: Vec<usize>,
}

impl ListWriter {
    /// Adds the next edge. `properties` is a run of cells.
    pub fn push(&mut self, neighbour: Vertex, properties: &[u8]) {
        self.labels.push(neighbour.label);
        match neighbour.id {
            Id::Int(int) if self.others.is_empty() => self.ints.push(int),
            id => self.others.push(id),
        }
        self.properties.extend_from_slice(properties);
        self.ends.push(self.properties.len());
    }

    /// Adds edges to vertices of one label, with no properties.
    pub fn push_ints(&mut self, label: LabelId, ids: &[i64]) {
        match self.others.is_empty() {
            true => self.ints.extend_from_slice(ids),
            false => self.others.extend(ids.iter().copied().map(Id::Int)),
        }
        self.labels.resize(self.labels.len() + ids.len(), label);
        self.ends.resize(self.labels.len(), self.properties.len());
    }

    /// Appends the list to `out` and begins a new one. An empty list has no bytes.
    pub fn finish(&mut self, out: &mut Vec<u8>) {
        let Some(&first_label) = self.labels.first() else { return };
        let mut flags = 0;
        if !self.others.is_empty() {
            flags |= IDS_IN_TAILS;
            self.move_ids_to_tails();
        }
        if self.labels.iter().all(|&label| label == first_label) {
            self.labels.truncate(1);
        } else {
            flags |= MIXED_LABELS;
        }
        let least = self.ints.iter().copied().min().unwrap_or(0);
        let id_width = width_of(self.ints.iter().map(|id| id.abs_diff(least)).max().unwrap_or(0));
        let end_width = width_of(self.properties.len() as u64);

        out.extend([flags, (id_width | end_width << 4) as u8]);
        Value::Int(self.ends.len() as i64).write(out);
        Value::Int(least).write(out);
        out.extend(self.labels.drain(..).flat_map(|label| label.0.to_le_bytes()));
        self.ints.drain(..).for_each(|id| write_narrow(id.abs_diff(least), id_width, out));
        if end_width > 0 {
            self.ends.iter().for_each(|&end| write_narrow(end as u64, end_width, out));
        }
        self.ends.clear();
        out.append(&mut self.properties);
    }

    fn move_ids_to_tails(&mut self) {
        let properties = std::mem::take(&mut self.properties);
        let ids = self.ints.drain(..).map(Id::Int).chain(self.others.drain(..));
        let mut start = 0;
        for (id, end) in ids.zip(&mut self.ends) {
            id.value().write(&mut self.properties);
            self.properties.extend_from_slice(&properties[start..*end]);
            start = std::mem::replace(end, self.properties.len());
        }
    }
}
