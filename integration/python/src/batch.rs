//! Makes a mini-batch of the rows of a sample.
//!
//! A cluster draws from a vertex in each layer that reaches it, since no server knows what the
//! others have reached. PyTorch Geometric draws only in the first. So only that draw is kept here,
//! and only the vertices that kept draws lead to.

use std::ops::Range;

use foldhash::HashMap;
use hopbound_graph::{Cells, Value};
use hopbound_rpc::Rows;

use crate::column::Column;
use crate::error::{Fault, Result};

/// The rows of an answer, to be looked up.
#[derive(Default)]
pub(crate) struct Drawn<'a> {
    neighbours: Vec<i64>,
    /// Where each layer's draw from each vertex is among the neighbours.
    draws: HashMap<(i64, i64), Range<usize>>,
    values: HashMap<(&'a str, i64), Value<'a>>,
    layers: usize,
}

/// Vertices and edges in the order of their layers. An edge's ends are positions among the vertices.
pub(crate) struct Batch {
    pub(crate) vertices: Vec<i64>,
    /// The neighbours, and then the vertices that drew them.
    pub(crate) ends: Vec<i64>,
    pub(crate) vertices_by_layer: Vec<usize>,
    pub(crate) edges_by_layer: Vec<usize>,
}

fn next_id(cells: &mut Cells<'_>) -> Result<i64> {
    match cells.cell()?.value()? {
        Value::Int(id) => Ok(id),
        other => Err(Fault::input(format!("the id {other} fits no array of int64; use batch()"))),
    }
}

impl<'a> Drawn<'a> {
    pub(crate) fn read(rows: &'a Rows) -> Result<Self> {
        let (mut edges, mut drawn) = (Vec::new(), Self::default());
        for group in rows.groups() {
            let group = group?;
            let mut shared = group.shared;
            let (head, vertex) = (shared.cell()?.value()?, next_id(&mut shared)?);
            // A row that is in no group shares all its cells.
            let (is_whole, mut own) =
                if shared.is_empty() { (true, group.own) } else { (false, shared) };
            match head {
                Value::Text(name) => _ = drawn.values.insert((name, vertex), own.cell()?.value()?),
                Value::Int(layer) if is_whole => {
                    let start = drawn.neighbours.len();
                    for _ in 0..group.rows {
                        drawn.neighbours.push(next_id(&mut own)?);
                    }
                    drawn.add((layer, vertex), start);
                }
                Value::Int(layer) => edges.push(((layer, vertex), next_id(&mut own)?)),
                _ => return Err(hopbound_graph::Error::malformed("sample").into()),
            }
        }
        edges.sort_unstable();
        for draw in edges.chunk_by(|a, b| a.0 == b.0) {
            let start = drawn.neighbours.len();
            drawn.neighbours.extend(draw.iter().map(|edge| edge.1));
            drawn.add(draw[0].0, start);
        }
        Ok(drawn)
    }

    /// Notes the draw whose neighbours begin at `start`.
    fn add(&mut self, (layer, vertex): (i64, i64), start: usize) {
        self.layers = self.layers.max(u16::try_from(layer).unwrap_or(0).into());
        self.draws.insert((layer, vertex), start..self.neighbours.len());
    }

    /// The batch of at least so many `layers`. It begins with `roots`, repeats included.
    pub(crate) fn batch(&self, roots: &[i64], layers: usize) -> Batch {
        let mut positions =
            HashMap::with_capacity_and_hasher(self.draws.len() + roots.len(), Default::default());
        for (&root, position) in roots.iter().zip(0i64..) {
            positions.entry(root).or_insert(position);
        }
        let (mut vertices, mut neighbours, mut drawers) = (roots.to_vec(), Vec::new(), Vec::new());
        let (mut vertices_by_layer, mut edges_by_layer) = (vec![roots.len()], Vec::new());
        let mut frontier = 0..roots.len();
        for layer in 1..=layers.max(self.layers) as i64 {
            let before = neighbours.len();
            for at in frontier.clone() {
                let draw = self.draws.get(&(layer, vertices[at])).cloned().unwrap_or_default();
                for &neighbour in &self.neighbours[draw] {
                    neighbours.push(*positions.entry(neighbour).or_insert_with(|| {
                        vertices.push(neighbour);
                        vertices.len() as i64 - 1
                    }));
                    drawers.push(at as i64);
                }
            }
            frontier = frontier.end..vertices.len();
            vertices_by_layer.push(frontier.len());
            edges_by_layer.push(neighbours.len() - before);
        }
        neighbours.append(&mut drawers);
        Batch { vertices, ends: neighbours, vertices_by_layer, edges_by_layer }
    }

    /// The property `name` of each of `vertices`.
    pub(crate) fn column(&self, name: &'a str, vertices: &[i64]) -> Result<Column> {
        let value = |&id: &i64| self.values.get(&(name, id)).copied().unwrap_or(Value::Null);
        Column::new(name, vertices, &Vec::from_iter(vertices.iter().map(value)))
    }
}
