//! Vertices that exist because a header counts them, with or without edges.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use hopbound_graph::{LabelId, MAX_VERTICES, Result, Vertex};

use crate::FileReport;
use crate::field::{IdRule, integer};
use crate::reader::{Found, Output, Piece};
use crate::text::error_in;

/// How many more vertices a graph can declare than its edges have ends. A header alone can then
/// not make us fill more than a few hundred megabytes.
const MAX_UNBACKED: u64 = 10_000_000;

/// Reads a count in a header.
pub(super) fn count(text: &str, what: &str) -> Result<u64, String> {
    let count = integer(text, what)?;
    count.try_into().map_err(|_| format!("the {what} {count} is negative"))
}

/// The ids of the vertices that a header counts.
#[derive(Clone)]
pub(super) struct Declared(RangeInclusive<i64>);

impl Declared {
    pub(super) fn new(first: i64, text: &str) -> Result<Self, String> {
        Self::counted(first, count(text, "number of vertices")?)
    }

    pub(super) fn counted(first: i64, count: u64) -> Result<Self, String> {
        match count {
            count @ ..=MAX_VERTICES => Ok(Self(first..=first + count.cast_signed() - 1)),
            count => {
                Err(format!("{count} vertices are declared, and a label can have {MAX_VERTICES}"))
            }
        }
    }

    pub(super) fn len(&self) -> u64 {
        (self.0.end() + 1 - self.0.start()).cast_unsigned()
    }

    pub(super) fn rule(&self) -> IdRule {
        IdRule::Between(*self.0.start(), *self.0.end())
    }

    /// Adds the vertices after the edges, whose number tells whether the header can be believed.
    pub(super) fn add_to(&self, found: &mut Found, label: &str, path: &Path) {
        let label = found.schema.find_label(label).expect("the schema has each declared label");
        found.pieces.push(Box::new(self.vertices(label, path)));
    }

    /// The vertices, with no properties. `path` is what declares them.
    pub(super) fn vertices(&self, label: LabelId, path: &Path) -> impl Piece + use<> {
        Vertices { ids: self.clone(), label, path: path.to_owned() }
    }
}

struct Vertices {
    ids: Declared,
    label: LabelId,
    path: PathBuf,
}

impl Piece for Vertices {
    fn describe(&self) -> Option<FileReport> {
        None
    }

    fn scan(&self, output: &mut Output<'_>) -> Result<()> {
        output.tally.declared += self.ids.len();
        let (declared, edges) = (output.tally.declared, output.tally.edges);
        if declared > 2 * edges + MAX_UNBACKED {
            return Err(error_in(
                &self.path,
                format_args!(
                    "{declared} vertices are declared for {edges} edges; at most {MAX_UNBACKED} more than the edges have ends are believed"
                ),
            ));
        }
        self.ids.0.clone().try_for_each(|id| output.sink.vertex(&Vertex::new(self.label, id), &[]))
    }
}
