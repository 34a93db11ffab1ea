//! Finding and replacing edges in an encoded list.

use hopbound_graph::{Cells, ID_BYTES, List, ListWriter, Part, Result, Vertex};

use crate::pieces;

/// The edges of one list that lead to one neighbour: the cells of each one's properties, ascending
/// and without repeats.
pub type Parallel = Vec<Vec<u8>>;

/// Adds the edges of `list` to `writer`, with each neighbour of `edits` given the edges there.
pub(super) fn merge<'a>(
    list: List<'_>,
    edits: impl IntoIterator<Item = (&'a Vertex, &'a Parallel)>,
    writer: &mut ListWriter,
) -> Result<()> {
    let mut done = 0;
    for (neighbour, edges) in edits {
        let replaced = pieces::span(list, neighbour)?;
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
