//! A graph as PyTorch Geometric holds it: `edge_index`, of shape (2, edges), and for each property
//! an array with a row for each vertex. In a folder, each array is a `.npy` file of its name.

use std::collections::BTreeMap;
use std::path::Path;

use hopbound_graph::{
    EdgeTypeId, Error, LabelId, Progress, Result, Schema, Sink, Source, SourceSpec, Value,
};

use super::declared::Declared;
use super::features::{Column, Described};
use crate::array::{Array, element, is_array};
use crate::field::Kind;
use crate::reader::{Found, Output, Piece};
use crate::text::error_in;
use crate::{EDGE, FileReport, Options, VERTEX, plain_schema};

const EDGES: &str = "edge_index";
const COUNT: &str = "num_nodes";
const LABEL: LabelId = LabelId(0);

pub(super) fn is_at(path: &Path) -> bool {
    let is_named = path.extension().is_some_and(|ending| ending == "npy");
    path.join(EDGES).with_extension("npy").exists()
        || path.is_file() && (is_named || is_array(path))
}

/// A graph of arrays whose vertices are numbered from 0. It is the same graph, with the same
/// fingerprint, as a folder of those arrays in the format [`crate::Format::Npy`].
pub struct ArrayGraph<'a> {
    schema: Schema,
    pieces: Vec<Box<dyn Piece + 'a>>,
    kinds: BTreeMap<(bool, String, String), Kind>,
}

impl<'a> ArrayGraph<'a> {
    /// `edge_index` has the shape (2, edges). Without a count of `vertices` there are as many as
    /// the `properties` have rows or, with none of those, as the highest id needs.
    pub fn new(
        edge_index: Array<'a>,
        vertices: Option<u64>,
        properties: BTreeMap<String, Array<'a>>,
        undirected: bool,
    ) -> Result<Self> {
        let array = as_pairs(edge_index)?;
        let count = vertices.or(properties.values().map(Array::rows).max());
        let count = count.map_or_else(|| needed_vertices(&array), Ok)?;
        let ids = Declared::counted(0, count).map_err(|why| error_in(&array.path, why))?;
        if count == 0 && array.rows() == 0 {
            return Err(error_in(&array.path, "there are no edges and no vertices here"));
        }

        let names = Vec::from_iter(properties.keys().cloned());
        let columns = properties.into_values().map(Column::of).collect::<Result<Vec<_>>>()?;
        let keys = names.iter().map(|name| (false, VERTEX.into(), name.clone()));
        let kinds = keys.zip(columns.iter().map(Column::kind)).collect();
        let vertices: Box<dyn Piece> = match columns.is_empty() {
            true => Box::new(ids.vertices(LABEL, &array.path)),
            false => Box::new(Described::new((LABEL, VERTEX), &ids, columns)?),
        };
        let pieces = vec![Box::new(Edges { array, vertices: count }), vertices];
        Ok(Self { schema: plain_schema([names, Vec::new()], undirected)?, pieces, kinds })
    }
}

impl Source for ArrayGraph<'_> {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn scan(&self, sink: &mut dyn Sink, progress: &dyn Progress) -> Result<()> {
        let mut output = Output::new(&self.schema, sink, progress);
        self.pieces.iter().try_for_each(|piece| piece.scan(&mut output))
    }

    fn spec(&self) -> SourceSpec {
        let undirected = self.schema.edge_type(EdgeTypeId(0)).symmetric;
        Options { undirected, ..Options::default() }.spec()
    }
}

/// `edge_index` with a row for each edge.
fn as_pairs(array: Array<'_>) -> Result<Array<'_>> {
    match array.shape[..] {
        // NumPy makes floats of an empty list.
        [2, edges] if edges > 0 && element::kind(array.element) != Kind::Int => {
            Err(array.refuse("ids must be integers"))
        }
        [2, _] => Ok(array.transposed()),
        [_, 2] => Err(array.refuse("the shape must be (2, edges); transpose it")),
        _ => Err(array.refuse("the shape must be (2, edges)")),
    }
}

/// The ends of the edges, a block at a time.
fn each_block(
    pairs: &Array<'_>,
    mut visit: impl FnMut(u64, Value<'_>) -> Result<()>,
) -> Result<()> {
    let mut first = 0;
    while first < pairs.rows() {
        let block = pairs.block(first)?;
        visit(first, Value::Vector(pairs.element, &block))?;
        first += block.len() as u64 / pairs.row_bytes();
    }
    Ok(())
}

fn needed_vertices(pairs: &Array<'_>) -> Result<u64> {
    let mut count = 0;
    each_block(pairs, |_, ends| {
        for end in ends.numbers() {
            if let Value::Int(id @ 0..) = end {
                count = count.max(id.cast_unsigned() + 1);
            }
        }
        Ok(())
    })?;
    Ok(count)
}

struct Edges<'a> {
    array: Array<'a>,
    vertices: u64,
}

impl Edges<'_> {
    fn id(&self, edge: u64, end: Value<'_>) -> Result<i64> {
        let reason = match end {
            Value::Int(id @ 0..) if id.cast_unsigned() < self.vertices => return Ok(id),
            Value::Int(..0) => "ids count from 0".into(),
            _ => format!("there are {} vertices", self.vertices),
        };
        Err(error_in(&self.array.path, format_args!("edge {edge} has the id {end}, and {reason}")))
    }
}

impl Piece for Edges<'_> {
    fn describe(&self) -> Option<FileReport> {
        let (path, saved_as) = (self.array.path.clone(), element::name(self.array.element).into());
        Some(FileReport { path, saved_as, holds: vec![EDGE.into()], rows: 0 })
    }

    fn scan(&self, output: &mut Output<'_>) -> Result<()> {
        let mut pairs = Vec::new();
        each_block(&self.array, |mut edge, ends| {
            let mut ends = ends.numbers();
            let count = ends.len() as u64 / 2;
            pairs.clear();
            while let (Some(from), Some(to)) = (ends.next(), ends.next()) {
                match (self.id(edge, from), self.id(edge, to)) {
                    (Ok(from), Ok(to)) => pairs.push([from, to]),
                    (Err(fault), _) | (_, Err(fault)) => output.bad_row(fault)?,
                }
                edge += 1;
            }
            output.count_rows(count);
            output.progress.advance(count * self.array.row_bytes());
            output.pairs(EdgeTypeId(0), [LABEL; 2], &pairs)
        })
    }
}

fn count_in(array: &Array<'_>) -> Result<u64> {
    if matches!(array.shape[..], [] | [1])
        && let Some(Value::Int(count @ 0..)) =
            Value::Vector(array.element, &array.block(0)?).numbers().next()
    {
        return Ok(count.cast_unsigned());
    }
    Err(array.refuse("expected one integer that is not negative"))
}

fn arrays_in(folder: &Path) -> Result<BTreeMap<String, Array<'static>>> {
    let mut arrays = BTreeMap::new();
    for entry in folder.read_dir().map_err(Error::file(folder))? {
        let path = entry.map_err(Error::file(folder))?.path();
        let file = path.file_name().unwrap_or_default().to_string_lossy();
        if let Some(name) = file.strip_suffix(".npy").filter(|_| !file.starts_with(['.', '_', '~']))
        {
            arrays.insert(name.to_owned(), Array::open(&path)?);
        }
    }
    Ok(arrays)
}

pub(super) fn open(path: &Path, options: &Options) -> Result<Found> {
    let mut arrays = match path.is_dir() {
        true => arrays_in(path)?,
        false => [(EDGES.into(), Array::open(path)?)].into(),
    };
    let edges = arrays
        .remove(EDGES)
        .ok_or_else(|| error_in(path, format_args!("{EDGES}.npy is missing")))?;
    let count = arrays.remove(COUNT).as_ref().map(count_in).transpose()?;
    let ArrayGraph { schema, pieces, kinds } =
        ArrayGraph::new(edges, count, arrays, options.undirected)?;
    Ok(Found { schema, pieces, kinds, remarks: Vec::new() })
}
