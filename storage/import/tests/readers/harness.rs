use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use hopbound_graph::{EdgeTypeId, Graph, Progress, Result, Schema, Silent, Sink, Value, Vertex};
use hopbound_import::{Options, open};
use tempfile::TempDir;

pub(crate) fn file(dir: &TempDir, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
    let path = dir.path().join(name);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(&path, bytes).unwrap();
    path
}

pub(crate) fn folder(files: &[(&str, &str)]) -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, text)| _ = file(&dir, name, text));
    dir
}

/// From flags such as `undirected ids=text`.
pub(crate) fn options(flags: &str) -> Options {
    let mut options = Options::default();
    for flag in flags.split_whitespace() {
        let (name, value) = flag.split_once('=').unwrap_or((flag, "yes"));
        options.set(name, value).unwrap();
    }
    options
}

pub(crate) fn read_with(
    path: impl AsRef<Path>,
    flags: &str,
    progress: &dyn Progress,
) -> Result<Graph> {
    Graph::read(&*open(path.as_ref(), &options(flags))?, progress)
}

pub(crate) fn read(path: &Path) -> Result<Graph> {
    read_with(path, "", &Silent)
}

/// Checks that the graph is refused, with a message that holds `cause`.
#[track_caller]
pub(crate) fn refusal(path: impl AsRef<Path>, flags: &str, cause: &str) {
    let message = read_with(path, flags, &Silent).map(drop).expect_err(cause).to_string();
    assert!(message.contains(cause), "{message}");
}

pub(crate) fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

#[derive(Default)]
pub(crate) struct Warnings(pub(crate) Mutex<Vec<String>>);

impl Progress for Warnings {
    fn warn(&self, message: &str) {
        self.0.lock().unwrap().push(message.into());
    }
}

/// Every warning of a reading, one a line.
#[track_caller]
pub(crate) fn warnings(path: impl AsRef<Path>, flags: &str) -> String {
    let warnings = Warnings::default();
    read_with(path, flags, &warnings).unwrap();
    warnings.0.into_inner().unwrap().join("\n")
}

struct Transcript<'a>(&'a Schema, Vec<String>);

/// Text is in quotes and a float has a point, so that the kind shows.
fn shown(value: Value<'_>) -> String {
    match value {
        Value::Text(text) => format!("'{text}'"),
        Value::Float(float) => format!("{float:?}"),
        Value::Vector(..) => format!("[{}]", Vec::from_iter(value.numbers().map(shown)).join(" ")),
        other => other.to_string(),
    }
}

impl Transcript<'_> {
    fn name(&self, vertex: &Vertex) -> String {
        format!("{}:{}", self.0.label(vertex.label).name, shown(vertex.id.value()))
    }

    fn note(&mut self, mut row: String, names: &[String], values: &[Value<'_>]) {
        for (name, &value) in names.iter().zip(values).filter(|pair| *pair.1 != Value::Null) {
            row += &format!(" {name}={}", shown(value));
        }
        self.1.push(row);
    }
}

impl Sink for Transcript<'_> {
    fn vertex(&mut self, vertex: &Vertex, values: &[Value<'_>]) -> Result<()> {
        self.note(self.name(vertex), &self.0.label(vertex.label).properties, values);
        Ok(())
    }

    fn edge(
        &mut self,
        id: EdgeTypeId,
        from: &Vertex,
        to: &Vertex,
        values: &[Value<'_>],
    ) -> Result<()> {
        let about = self.0.edge_type(id);
        let tip = if about.symmetric { "" } else { ">" };
        let row = format!("{} -{}-{tip} {}", self.name(from), about.name, self.name(to));
        self.note(row, &about.properties, values);
        Ok(())
    }
}

/// Every vertex and edge in words, such as `A:1 -likes-> B:'x' since=2020`, sorted.
#[track_caller]
pub(crate) fn rows(path: impl AsRef<Path>, flags: &str) -> Vec<String> {
    let source = open(path.as_ref(), &options(flags)).unwrap();
    let mut transcript = Transcript(source.schema(), Vec::new());
    source.scan(&mut transcript, &Silent).unwrap();
    transcript.1.sort();
    transcript.1
}
