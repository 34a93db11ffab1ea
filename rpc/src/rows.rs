//! A query's result.

use foldhash::HashSet;
use hopbound_graph::{Cell, Cells, Error, Result, Value};
use serde::{Deserialize, Serialize};

/// The rows of a query, and what they cost.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Answer {
    /// The rows.
    pub rows: Rows,
    /// The longest chain of messages that was really sent between servers.
    pub hops: u32,
    /// Whether a root's home was down, and a server that holds the root has answered. The rows
    /// can then lack the last writes, and no bound is promised.
    pub is_degraded: bool,
}

impl Answer {
    /// The answer of a root's home.
    #[inline]
    #[doc(hidden)]
    pub fn new(rows: Rows, hops: u32) -> Self {
        Self { rows, hops, is_degraded: false }
    }
}

/// A table whose values stay encoded until they are read.
///
/// Its rows can stand in *groups* that have their first columns in common, as the edges of one
/// vertex or the rows of one root do. A group holds those once, and is passed on without a look inside.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Rows {
    columns: u32,
    /// The columns that a group has in common, or 0 if there are no groups.
    shared: u8,
    len: u64,
    #[serde(with = "serde_bytes")]
    cells: Vec<u8>,
}

/// Rows that begin alike.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Group<'a> {
    /// The cells that they begin with.
    pub shared: Cells<'a>,
    /// The other cells of each in turn.
    pub own: Cells<'a>,
    /// How many they are.
    pub rows: usize,
    /// All of it, as it is encoded.
    bytes: &'a [u8],
}

/// A group that is being written: first its shared cells, and then those of its rows.
pub struct OpenGroup(usize);

const HEADER: usize = 8;

impl OpenGroup {
    /// Begins a group at the end of `cells`.
    #[inline]
    pub fn new(cells: &mut Vec<u8>) -> Self {
        cells.extend_from_slice(&[0; HEADER]);
        Self(cells.len())
    }

    /// Ends it, or takes it back if it has no rows. Answers are refused long before 4 GiB.
    #[inline]
    pub fn close(self, rows: usize, cells: &mut Vec<u8>) {
        let header = (rows as u64) << 32 | (cells.len() - self.0) as u64;
        cells[self.0 - HEADER..self.0].copy_from_slice(&header.to_le_bytes());
        if rows == 0 {
            cells.truncate(self.0 - HEADER);
        }
    }
}

/// The bytes of the next group, and its rows.
#[inline]
fn take_group<'a>(from: &mut Cells<'a>) -> Result<(&'a [u8], usize)> {
    let header = from.bytes().first_chunk().ok_or_else(|| Error::malformed("row"))?;
    let header = u64::from_le_bytes(*header);
    Ok((from.take(HEADER + header as u32 as usize)?, (header >> 32) as usize))
}

impl Rows {
    /// The table of `len` rows, whose `cells` stand row after row.
    #[doc(hidden)]
    pub fn new(columns: usize, len: usize, cells: Vec<u8>) -> Self {
        Self::grouped(columns, 0, len, cells)
    }

    /// The same with `cells` in groups, which have `shared` columns in common.
    #[doc(hidden)]
    pub fn grouped(columns: usize, shared: u8, len: usize, cells: Vec<u8>) -> Self {
        Self { columns: columns as u32, shared, len: len as u64, cells }
    }

    /// The same, with the rows counted here.
    #[doc(hidden)]
    pub fn of_groups(columns: usize, shared: u8, cells: Vec<u8>) -> Result<Self> {
        let (mut rest, mut len) = (Cells::new(&cells), 0);
        while !rest.is_empty() {
            len += take_group(&mut rest)?.1;
        }
        Ok(Self::grouped(columns, shared, len, cells))
    }

    /// The groups of `tables`, less those whose shared cells an earlier one has. Rows that are in
    /// no group count as one each. `arrange` may put them in another order.
    #[doc(hidden)]
    pub fn union<'a>(tables: &'a [Self], arrange: impl FnOnce(&mut [Group<'a>])) -> Result<Self> {
        let (columns, shared) = tables.first().map_or((0, 0), |own| (own.columns, own.shared));
        let expected = tables.iter().map(|table| table.cells.len()).sum::<usize>() / 64;
        let mut seen = HashSet::with_capacity_and_hasher(expected, Default::default());
        let (mut groups, mut long) = (Vec::with_capacity(expected), HashSet::default());
        for table in tables.iter().filter(|table| !table.is_empty()) {
            if (table.columns, table.shared) != (columns, shared) {
                return Err(Error::malformed("table"));
            }
            for group in table.groups() {
                let (group, mut word) = (group?, 1);
                let key = group.shared.bytes();
                // Most keys fit a word, which is quicker to hash and to compare.
                let is_new = if key.len() < size_of::<u64>() {
                    key.iter().for_each(|&byte| word = word << 8 | u64::from(byte));
                    seen.insert(word)
                } else {
                    long.insert(key)
                };
                groups.extend(is_new.then_some(group));
            }
        }
        arrange(&mut groups);
        let mut cells = Vec::with_capacity(groups.iter().map(|group| group.bytes.len()).sum());
        groups.iter().for_each(|group| cells.extend_from_slice(group.bytes));
        Ok(Self { columns, shared, len: groups.iter().map(|group| group.rows as u64).sum(), cells })
    }

    /// How many rows there are.
    pub fn len(&self) -> usize {
        self.len as usize
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.cells.is_empty()
    }

    /// How many bytes they take.
    pub fn bytes(&self) -> usize {
        self.cells.len()
    }

    /// The groups. A row that is in none is a group of its own, which shares all its cells.
    #[inline]
    pub fn groups(&self) -> impl Iterator<Item = Result<Group<'_>>> {
        let mut rest = Cells::new(&self.cells);
        std::iter::from_fn(move || {
            let group = (!rest.is_empty()).then(|| self.read_group(&mut rest))?;
            Some(group.inspect_err(|_| rest = Cells::default()))
        })
    }

    #[inline]
    fn read_group<'a>(&self, from: &mut Cells<'a>) -> Result<Group<'a>> {
        if self.columns <= self.shared.into() {
            return Err(Error::malformed("row"));
        }
        if self.shared == 0 {
            let shared = from.run(self.columns as usize)?;
            return Ok(Group { shared, own: Cells::default(), rows: 1, bytes: shared.bytes() });
        }
        let (bytes, rows) = take_group(from)?;
        let mut own = Cells::new(&bytes[HEADER..]);
        Ok(Group { shared: own.run(self.shared.into())?, own, rows, bytes })
    }

    /// Decodes every row.
    pub fn values(&self) -> Result<Vec<Vec<Value<'_>>>> {
        let mut rows = Vec::new();
        for group in self.groups() {
            let Group { shared, mut own, rows: count, .. } = group?;
            let shared = shared.values()?;
            for _ in 0..count {
                let rest =
                    (shared.len()..self.columns as usize).map(|_| own.cell().and_then(Cell::value));
                rows.push(shared.iter().copied().map(Ok).chain(rest).collect::<Result<_>>()?);
            }
        }
        Ok(rows)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn grouped(groups: &[(&str, &[i64])]) -> Rows {
        let mut cells = Vec::new();
        for (key, rows) in groups {
            let group = OpenGroup::new(&mut cells);
            Value::Text(key).write(&mut cells);
            rows.iter().for_each(|&int| Value::Int(int).write(&mut cells));
            group.close(rows.len(), &mut cells);
        }
        Rows::grouped(2, 1, groups.iter().map(|group| group.1.len()).sum(), cells)
    }

    #[test]
    fn writes_the_documented_bytes() {
        let rows = grouped(&[("a", &[0, 1]), ("b", &[])]);
        assert_eq!(rows.cells, [5, 0, 0, 0, 2, 0, 0, 0, 0x81, b'a', 0x10, 0x11, 2]);
    }

    #[test]
    fn a_union_has_each_group_once_and_damage_is_an_error() {
        let (short, long, other) = (("a", &[1, 2][..]), ("a long key", &[3][..]), ("b", &[1][..]));
        let tables = [grouped(&[short, long]), grouped(&[]), grouped(&[long, other, short])];
        let whole = Rows::union(&tables, |_| ()).unwrap();
        assert_eq!(whole, grouped(&[short, long, other]));
        let cut = Rows { cells: whole.cells[..whole.cells.len() - 1].into(), ..whole };
        assert!(cut.values().is_err() && Rows::new(0, 1, vec![0]).values().is_err());
    }
}
