//! Reads the files that users bring, and generates graphs for those who bring none.
//!
//! There are four layers. `text` undoes compression and encodings, and finds a file's rows. `field`
//! reads ids and values. `table` turns rows into vertices and edges, on every core. `formats` says
//! what the files of each format hold. `changes` reads writes for a running cluster, and `array`
//! NumPy's arrays.
//!
//! No row is dropped and nothing is guessed without a word: a reader stops and names the file and
//! the line, or it warns. `docs/graphs.md` has the rules.

pub mod generate;

mod allowance;
mod array;
mod changes;
mod field;
mod formats;
mod inspect;
mod options;
mod reader;
mod roots;
mod sharding;
mod table;
mod text;
mod vertex_table;

use std::path::Path;

use hopbound_graph::{EdgeType, Label, LabelId, Result, Schema, Source};

pub use array::Array;
pub use changes::ChangeReader;
pub use formats::{ArrayGraph, DUMP_FILE, DumpWriter};
pub use inspect::{EdgeTypeReport, FileReport, LabelReport, Report, inspect};
pub use options::{Format, Ids, Options};
pub use roots::{parse_root, read_roots};
pub use sharding::read_sharding;
pub use text::each_line;
pub use vertex_table::read_costs;

/// The label and the edge type of a graph that names none.
const VERTEX: &str = "Vertex";
const EDGE: &str = "edge";

/// The schema of such a graph, with these properties of its vertices and of its edges.
fn plain_schema([of_vertices, of_edges]: [Vec<String>; 2], symmetric: bool) -> Result<Schema> {
    let ends = [(LabelId(0), LabelId(0))].into();
    Schema::new(
        vec![Label { name: VERTEX.into(), properties: of_vertices }],
        vec![EdgeType { name: EDGE.into(), properties: of_edges, symmetric, ends }],
    )
}

/// Detects the format of a file or a folder, and opens it. Only the top of each file is read now,
/// unless its rows decide the schema: where they name labels, or a column has no declared type.
pub fn open(path: &Path, options: &Options) -> Result<Box<dyn Source>> {
    Ok(Box::new(formats::open(path, options)?))
}
