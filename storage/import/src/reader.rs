//! A graph whose files have been understood, as a [`Source`].

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use foldhash::HashSet;
use hopbound_graph::{
    EdgeTypeId, Error, LabelId, Progress, Result, Schema, Sink, Source, SourceSpec, Value, Vertex,
};

use crate::field::Kind;
use crate::text::error_in;
use crate::{FileReport, Format, Options};

/// How many skipped rows a report keeps. The warnings list them all.
const MAX_LISTED: usize = 1000;

/// A part of a graph, which is nearly always a file.
pub(crate) trait Piece: Send + Sync {
    fn describe(&self) -> Option<FileReport>;

    fn scan(&self, output: &mut Output<'_>) -> Result<()>;
}

/// What a format makes of a graph's files.
pub(crate) struct Found {
    pub(crate) schema: Schema,
    pub(crate) pieces: Vec<Box<dyn Piece>>,
    /// By whether it is an edge's, the name of its label or type, and its own name.
    pub(crate) kinds: BTreeMap<(bool, String, String), Kind>,
    /// What was guessed or left unread.
    pub(crate) remarks: Vec<String>,
}

/// The counts of a scan.
#[derive(Default)]
pub(crate) struct Tally {
    /// For each piece.
    pub(crate) rows: Vec<u64>,
    /// With their repeats.
    pub(crate) edges: u64,
    /// The vertices that headers declare.
    pub(crate) declared: u64,
    pub(crate) skipped: u64,
    pub(crate) first_skipped: Vec<String>,
    pub(crate) took: Duration,
}

/// Where the pieces send their rows.
pub(crate) struct Output<'a> {
    pub(crate) schema: &'a Schema,
    pub(crate) sink: &'a mut dyn Sink,
    pub(crate) progress: &'a dyn Progress,
    pub(crate) tally: Tally,
    /// Only where bad rows are skipped: the vertices that have had a row.
    seen: Option<HashSet<Vertex>>,
}

impl<'a> Output<'a> {
    /// One that skips no row.
    pub(crate) fn new(
        schema: &'a Schema,
        sink: &'a mut dyn Sink,
        progress: &'a dyn Progress,
    ) -> Self {
        Self { schema, sink, progress, tally: Tally::default(), seen: None }
    }

    pub(crate) fn count_rows(&mut self, rows: u64) {
        self.tally.rows.last_mut().into_iter().for_each(|own| *own += rows);
    }

    /// Returns `fault`, unless bad rows are skipped.
    pub(crate) fn bad_row(&mut self, fault: Error) -> Result<()> {
        if self.seen.is_none() {
            return Err(fault);
        }
        self.progress.warn(&format!("skipped {fault}"));
        self.tally.skipped += 1;
        if self.tally.first_skipped.len() < MAX_LISTED {
            self.tally.first_skipped.push(fault.to_string());
        }
        Ok(())
    }

    /// Whether this is a second row of `vertex` that must be skipped before any sink has it.
    pub(crate) fn is_repeat(&mut self, vertex: &Vertex) -> bool {
        self.seen.as_mut().is_some_and(|seen| !seen.insert(vertex.clone()))
    }

    pub(crate) fn edge(
        &mut self,
        edge_type: EdgeTypeId,
        from: &Vertex,
        to: &Vertex,
        properties: &[Value<'_>],
    ) -> Result<()> {
        self.tally.edges += 1;
        self.sink.edge(edge_type, from, to, properties)
    }

    pub(crate) fn pairs(
        &mut self,
        edge_type: EdgeTypeId,
        labels: [LabelId; 2],
        pairs: &[[i64; 2]],
    ) -> Result<()> {
        self.tally.edges += pairs.len() as u64;
        self.sink.pairs(edge_type, labels, pairs)
    }
}

pub(crate) struct Reader {
    pub(crate) path: PathBuf,
    pub(crate) format: Format,
    pub(crate) options: Options,
    pub(crate) found: Found,
    /// That of the last scan.
    pub(crate) tally: Mutex<Tally>,
}

impl Source for Reader {
    fn schema(&self) -> &Schema {
        &self.found.schema
    }

    fn spec(&self) -> SourceSpec {
        self.options.spec()
    }

    fn scan(&self, sink: &mut dyn Sink, progress: &dyn Progress) -> Result<()> {
        let (began, Found { schema, pieces, remarks, .. }) = (Instant::now(), &self.found);
        remarks.iter().for_each(|remark| progress.warn(remark));
        let files = pieces.iter().filter_map(|piece| piece.describe()?.path.metadata().ok());
        progress.begin("reading the graph", files.map(|file| file.len()).sum());

        let seen = self.options.skip_bad_rows.then(HashSet::default);
        let mut output = Output { seen, ..Output::new(schema, sink, progress) };
        for piece in pieces {
            output.tally.rows.push(0);
            piece.scan(&mut output)?;
        }
        let tally = Tally { took: began.elapsed(), ..output.tally };
        let (rows, skipped) = (tally.rows.iter().sum::<u64>(), tally.skipped);
        if rows == skipped && tally.declared == 0 {
            return Err(error_in(&self.path, "there are no edges and no vertices here"));
        }
        if skipped > 0 {
            progress.warn(&format!("skipped {skipped} of {rows} rows"));
        }
        *self.tally.lock().unwrap_or_else(PoisonError::into_inner) = tally;
        Ok(())
    }
}
