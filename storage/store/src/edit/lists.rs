//! Finding and replacing edges in an encoded list.

use std::ops::Range;

use hopbound_graph::{Cells, ID_BYTES, List, ListWriter, Part, Result, Vertex};

use crate::pieces;

/// The edges of one list that lead to one neighbour: the cells of each one's properties, ascending
/// and without repeats.
pub type Parallel = Vec<Vec<u8>>;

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

/// Adds the edges of `list` to `writer`, with each neighbour of `edits` given the edges there.
pub(super) fn merge<'a>(
    list: List<'_>,
    edits: impl IntoIterator<Item = (&'a Vertex, &'a Parallel)>,
    writer: &mut ListWriter,
) -> Result<()> {
    let mut done = 0;
    for (neighbour, edges) in edits {
        let replaced = span(list, neighbour)?;
        pieces::copy(list, done..replaced.start, writer)?;
        edges.iter().for_each(|properties| writer.push(neighbour.clone(), properties));
        done = replaced.end;
    }
    pieces::copy(list, done..list.len(), writer)
}

/// What edges with these properties count for in a plan.
pub(super) fn edges_size(edges: &Parallel) -> Result<u64> {
    edges.iter().map(|cells| Ok(ID_BYTES + Cells::new(cells).plain_bytes()?)).sum()
}

/// The same for the edges of `list`.
pub(super) fn list_size(list: List<'_>) -> Result<u64> {
    let with_properties = list.iter().take(if list.has_tails() { list.len() } else { 0 });
    let properties = with_properties.map(|edge| edge?.properties.plain_bytes());
    Ok(ID_BYTES * list.len() as u64 + properties.sum::<Result<u64>>()?)
}

/// What a whole encoded part counts for in a plan.
pub fn part_size(part: Part, bytes: &[u8]) -> Result<u64> {
    Ok(match part {
        Part::Properties => match Cells::new(bytes).plain_bytes()? {
            0 => 0,
            values => ID_BYTES + values,
        },
        Part::List(..) => ID_BYTES + list_size(List::new(bytes)?)?,
    })
}
