//! The graph of a running cluster, in JSON Lines: a header with the schema, a change that adds each
//! vertex and each edge, and a line that shows the file to be whole.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use hopbound_graph::{
    Action, Cells, Change, EdgeType, Error, Label, Result, Schema, Silent, Subject,
};
use serde::{Deserialize, Serialize};

use crate::changes::Names;
use crate::changes::json::{self, Parsed, VERSION};
use crate::reader::{Found, Output, Piece};
use crate::text::{Text, at_line, error_in};
use crate::{FileReport, Options};

/// The name of a dump's graph in its folder.
pub const DUMP_FILE: &str = "graph.jsonl";
const GRAPH: &str = "graph";
const END: &str = "end";

#[derive(Serialize, Deserialize)]
struct Header {
    hopbound: String,
    version: u32,
    origin: String,
    labels: Vec<Label>,
    edge_types: Vec<EdgeType>,
}

/// Writes a dump.
pub struct DumpWriter<'a> {
    path: &'a Path,
    schema: &'a Schema,
    file: BufWriter<File>,
}

impl<'a> DumpWriter<'a> {
    /// Begins the dump of the cluster that has this `origin` and `schema`.
    pub fn create(path: &'a Path, origin: u64, schema: &'a Schema) -> Result<Self> {
        let file = BufWriter::new(File::create(path).map_err(Error::file(path))?);
        let mut writer = Self { path, schema, file };
        writer.line(&Header {
            hopbound: GRAPH.into(),
            version: VERSION,
            origin: format!("{origin:016x}"),
            labels: schema.labels().map(|label| label.1.clone()).collect(),
            edge_types: schema.edge_types().map(|edge_type| edge_type.1.clone()).collect(),
        })?;
        Ok(writer)
    }

    fn line(&mut self, value: &impl Serialize) -> Result<()> {
        let written = serde_json::to_writer(&mut self.file, value).map_err(Into::into);
        written.and_then(|()| self.file.write_all(b"\n")).map_err(Error::file(self.path))
    }

    /// Writes the vertex or the edge that `change` adds.
    pub fn add(&mut self, change: &Change) -> Result<()> {
        self.line(&json::addition(change, self.schema)?)
    }

    /// Ends the file, and waits for the disk.
    pub fn finish(mut self) -> Result<()> {
        self.line(&serde_json::json!({ "hopbound": END }))?;
        self.file
            .flush()
            .and_then(|()| self.file.get_ref().sync_all())
            .map_err(Error::file(self.path))
    }
}

pub(super) fn has_header(top: &str) -> bool {
    let banner = top.lines().next().map(json::parse_as::<json::Banner>);
    banner.is_some_and(|banner| banner.is_ok_and(|banner| banner.hopbound == GRAPH))
}

/// The graph in the folder of a dump.
pub(super) fn graph_in(folder: &Path) -> Option<PathBuf> {
    let names = ["", ".gz", ".zst"].map(|ending| folder.join(format!("{DUMP_FILE}{ending}")));
    names
        .into_iter()
        .find(|file| super::top(file, &Options::default()).is_ok_and(|top| has_header(&top)))
}

struct Dump(PathBuf);

/// Also tells the `origin` of its cluster.
pub(super) fn open(path: &Path, options: &Options, origin: &mut Option<String>) -> Result<Found> {
    let top = super::top(path, options)?;
    let read = |line: &str| {
        json::parse(
            line,
            &mut Names { schema: Schema::new(Vec::new(), Vec::new())?, declares: false },
        )?;
        let header: Header = json::parse_as(line)?;
        Ok((Schema::new(header.labels, header.edge_types)?, header.origin))
    };
    let (schema, own) =
        read(top.lines().next().unwrap_or("")).map_err(|error| at_line(path, 1, error))?;
    if options.undirected && schema.edge_types().any(|edge_type| !edge_type.1.symmetric) {
        return Err(error_in(
            path,
            "a dump's edges have their own directions, so they cannot be read as undirected",
        ));
    }
    *origin = Some(own);
    let pieces: Vec<Box<dyn Piece>> = vec![Box::new(Dump(path.to_owned()))];
    Ok(Found { schema, pieces, kinds: BTreeMap::new(), remarks: Vec::new() })
}

impl Piece for Dump {
    fn describe(&self) -> Option<FileReport> {
        let saved_as = Text::open(&self.0, None, &Silent).ok()?.saved_as().join(", ");
        Some(FileReport {
            path: self.0.clone(),
            saved_as,
            holds: vec!["everything".into()],
            rows: 0,
        })
    }

    fn scan(&self, output: &mut Output<'_>) -> Result<()> {
        let (mut names, mut has_ended) =
            (Names { schema: output.schema.clone(), declares: false }, false);
        let mut text = Text::open(&self.0, None, output.progress)?.with_long_lines();
        let mut read = |line: &str| {
            match json::parse(line, &mut names)? {
                Parsed::Blank => {}
                Parsed::Banner(banner) => has_ended = banner.hopbound == END,
                Parsed::Change(change) => add(&change, output)?,
            }
            Ok(())
        };
        // A vertex's properties can grow to any size, one write after another.
        text.each_line(|number, line| read(line).map_err(|error| at_line(&self.0, number, error)))?;
        // A cluster can have had all its vertices deleted.
        output.tally.declared += 1;
        has_ended
            .then_some(())
            .ok_or_else(|| error_in(&self.0, "the dump is cut short: its last line is missing"))
    }
}

fn add(change: &Change, output: &mut Output<'_>) -> Result<()> {
    if change.action != Action::Add {
        return Err(Error::Invalid("a dump only adds; other changes are for `write`".into()));
    }
    output.count_rows(1);
    let cells = change.merged(&[])?;
    let values = Cells::new(&cells).values()?;
    match &change.subject {
        Subject::Vertex(vertex) => output.sink.vertex(vertex, &values),
        Subject::Edge(kind, from, to) => {
            let is_turned = !output.schema.edge_type(*kind).ends.contains(&(from.label, to.label));
            let (from, to) = if is_turned { (to, from) } else { (from, to) };
            output.edge(*kind, from, to, &values)
        }
    }
}
