//! What the user says of a graph, where detection is not enough.

use std::fmt;
use std::str::FromStr;

use encoding_rs::Encoding;
use hopbound_graph::{Error, Result, SourceSpec};

/// A way in which a graph is laid out in files. `docs/graphs.md` describes each.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// One file with an edge a row.
    EdgeList,
    /// Tables of vertices and of edges, with labels and properties.
    Tables,
    /// The tables of LDBC's Social Network Benchmark, in any of its layouts.
    Snb,
    /// The raw layout of the Open Graph Benchmark.
    Ogb,
    /// NumPy's arrays: the edges, and one for each property.
    Npy,
    /// METIS's adjacency lists.
    Metis,
    /// A sparse matrix in Matrix Market's coordinate format.
    MatrixMarket,
    /// A network of the KONECT collection.
    Konect,
    /// The graph of a running cluster, as [`crate::DumpWriter`] writes it.
    Dump,
}

const FORMATS: [(&str, Format); 9] = [
    ("edge-list", Format::EdgeList),
    ("tables", Format::Tables),
    ("snb", Format::Snb),
    ("ogb", Format::Ogb),
    ("npy", Format::Npy),
    ("metis", Format::Metis),
    ("matrix-market", Format::MatrixMarket),
    ("konect", Format::Konect),
    ("dump", Format::Dump),
];

/// What a graph's ids are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ids {
    /// Integers: `007` is `7`, and other text is a fault.
    Integer,
    /// Any text, as it stands.
    Text,
}

const IDS: [(&str, Ids); 2] = [("integer", Ids::Integer), ("text", Ids::Text)];
const ANSWERS: [(&str, bool); 2] = [("yes", true), ("no", false)];
const DELIMITERS: [(&str, u8); 5] =
    [("comma", b','), ("semicolon", b';'), ("tab", b'\t'), ("bar", b'|'), ("space", b' ')];

fn choose<T: Copy>(choices: &[(&str, T)], text: &str) -> Result<T, String> {
    let chosen = choices.iter().find(|choice| choice.0.eq_ignore_ascii_case(text));
    let names = || choices.iter().map(|choice| choice.0).collect::<Vec<_>>().join(", ");
    chosen.map(|choice| choice.1).ok_or_else(|| format!("{text:?} is not one of {}", names()))
}

fn name_of<T: PartialEq>(choices: &[(&str, T)], value: T) -> Option<String> {
    choices.iter().find(|choice| choice.1 == value).map(|choice| choice.0.to_owned())
}

impl FromStr for Format {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        choose(&FORMATS, text)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&name_of(&FORMATS, *self).unwrap_or_default())
    }
}

/// How to read a graph, beyond what its files say. What is not set is detected.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// The format.
    pub format: Option<Format>,
    /// Each edge counts both ways.
    pub undirected: bool,
    /// Weights, features and further columns that the format would leave unread are properties.
    pub properties: bool,
    /// What the ids are.
    pub ids: Option<Ids>,
    /// Whether each table has a header.
    pub header: Option<bool>,
    /// A quote is a character like any other.
    pub no_quotes: bool,
    /// A bad row is reported and passed over, where it would end the reading.
    pub skip_bad_rows: bool,
    pub(crate) delimiter: Option<u8>,
    pub(crate) encoding: Option<&'static Encoding>,
    /// The columns of an edge list's ends and perhaps its types, by name or by position from 1.
    pub(crate) columns: Vec<String>,
    /// What a dump says of itself.
    pub(crate) dump_of: Option<String>,
}

impl Options {
    /// Sets the option that the command line calls `--NAME`. A switch takes `yes` or `no`.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        self.try_set(name, value).map_err(|why| Error::Invalid(format!("--{name}: {why}")))
    }

    fn try_set(&mut self, name: &str, value: &str) -> Result<(), String> {
        match name {
            "format" => self.format = Some(value.parse()?),
            "undirected" => self.undirected = choose(&ANSWERS, value)?,
            "properties" => self.properties = choose(&ANSWERS, value)?,
            "ids" => self.ids = Some(choose(&IDS, value)?),
            "header" => self.header = Some(choose(&ANSWERS, value)?),
            "no-quotes" => self.no_quotes = choose(&ANSWERS, value)?,
            "skip-bad-rows" => self.skip_bad_rows = choose(&ANSWERS, value)?,
            "delimiter" => {
                self.delimiter = Some(match *value.as_bytes() {
                    [b'\\', b't'] => b'\t',
                    [byte] if !byte.is_ascii_alphanumeric() && !b"\"\r\n\0".contains(&byte) => byte,
                    _ => {
                        choose(&DELIMITERS, value).map_err(|why| why + ", or a punctuation mark")?
                    }
                });
            }
            "encoding" => {
                let unknown =
                    || format!("{value:?} is not an encoding, such as utf-8 or windows-1250");
                self.encoding =
                    Some(Encoding::for_label_no_replacement(value.as_bytes()).ok_or_else(unknown)?);
            }
            "columns" => {
                self.columns = value.split(',').map(|column| column.trim().to_owned()).collect();
                if !(2..=3).contains(&self.columns.len()) {
                    return Err("expected FROM,TO or FROM,TO,TYPE".into());
                }
            }
            _ => return Err("this Hopbound has no such option".into()),
        }
        Ok(())
    }

    /// The options that a plan remembers.
    pub fn from_spec(spec: &SourceSpec) -> Result<Self> {
        let mut options = Self::default();
        let mut given = spec.0.iter().filter(|setting| setting.0 != SourceSpec::DUMP_OF);
        given.try_for_each(|(name, value)| options.set(name, value))?;
        Ok(options)
    }

    pub(crate) fn spec(&self) -> SourceSpec {
        let switch = |is_on: bool| is_on.then(|| "yes".to_owned());
        let settings = [
            ("format", self.format.map(|format| format.to_string())),
            ("undirected", switch(self.undirected)),
            ("properties", switch(self.properties)),
            ("ids", self.ids.and_then(|ids| name_of(&IDS, ids))),
            ("header", self.header.and_then(|header| name_of(&ANSWERS, header))),
            ("no-quotes", switch(self.no_quotes)),
            ("skip-bad-rows", switch(self.skip_bad_rows)),
            ("delimiter", self.delimiter.map(|byte| char::from(byte).into())),
            ("encoding", self.encoding.map(|encoding| encoding.name().into())),
            ("columns", Some(self.columns.join(",")).filter(|columns| !columns.is_empty())),
            (SourceSpec::DUMP_OF, self.dump_of.clone()),
        ];
        SourceSpec(
            settings.into_iter().filter_map(|(name, value)| Some((name.into(), value?))).collect(),
        )
    }
}
