//! The arguments that several commands share, and the files behind them.

use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use hopbound::{Client, Cluster, Plan};
use hopbound_graph::{Progress, ServerId, Source, SourceSpec};
use hopbound_import::{self as import, Options};
use hopbound_store as store;

use crate::parse;

const READING: &str = "Reading the graph";

/// How to read a graph that has no plan yet. A plan remembers these.
#[derive(Args)]
pub(crate) struct Reading {
    /// Count each edge both ways
    #[arg(long, help_heading = READING)]
    undirected: bool,
    /// The format, in place of the detected one: edge-list, tables, snb, ogb, npy, metis, matrix-market, konect or dump
    #[arg(long, help_heading = READING, value_name = "NAME")]
    format: Option<String>,
    /// What sets the fields apart: comma, semicolon, tab, bar, space, or a punctuation mark
    #[arg(long, help_heading = READING, value_name = "D")]
    delimiter: Option<String>,
    /// Whether each table has a header
    #[arg(long, help_heading = READING, value_name = "yes|no")]
    header: Option<String>,
    /// The columns of an edge list's ends and edge types, by name or by position from 1
    #[arg(long, help_heading = READING, value_name = "FROM,TO[,TYPE]")]
    columns: Option<String>,
    /// integer makes 007 the id 7 and refuses other text; text takes any id as it stands
    #[arg(long, help_heading = READING, value_name = "integer|text")]
    ids: Option<String>,
    /// The encoding of files that have no byte-order mark, such as windows-1250 or shift_jis
    #[arg(long, help_heading = READING, value_name = "NAME")]
    encoding: Option<String>,
    /// Take a quote as a character like any other
    #[arg(long, help_heading = READING)]
    no_quotes: bool,
    /// Keep the weights, features or further columns that the format would leave unread, as properties
    #[arg(long, help_heading = READING)]
    properties: bool,
    /// List and count bad rows, where the first would end the command
    #[arg(long, help_heading = READING)]
    skip_bad_rows: bool,
}

impl Reading {
    pub(crate) fn options(&self) -> Result<Options> {
        let mut options = Options::default();
        options.undirected = self.undirected;
        options.no_quotes = self.no_quotes;
        options.properties = self.properties;
        options.skip_bad_rows = self.skip_bad_rows;
        for (name, value) in [
            ("format", &self.format),
            ("delimiter", &self.delimiter),
            ("header", &self.header),
            ("columns", &self.columns),
            ("ids", &self.ids),
            ("encoding", &self.encoding),
        ] {
            value.iter().try_for_each(|value| options.set(name, value))?;
        }
        Ok(options)
    }

    pub(crate) fn open(&self, graph: &Path) -> Result<Box<dyn Source>> {
        Ok(import::open(graph, &self.options()?)?)
    }
}

/// A graph and its plan.
#[derive(Args)]
pub(crate) struct Planned {
    /// The graph that the plan was made for
    pub(crate) graph: PathBuf,
    /// The plan file
    pub(crate) plan: PathBuf,
}

impl Planned {
    /// Reads the plan, and opens the graph in the way that the plan remembers.
    pub(crate) fn open(&self) -> Result<(Box<dyn Source>, Plan)> {
        let plan = Plan::read(&self.plan)?;
        let source = import::open(&self.graph, &Options::from_spec(plan.spec())?);
        let given = plan.spec().0.keys().filter(|name| *name != SourceSpec::DUMP_OF);
        let flags: Vec<_> = given.map(|name| format!("--{name}")).collect();
        match source {
            Err(error) if !flags.is_empty() && self.graph.exists() => {
                bail!(
                    "{error}; the plan reads with {}, and may be for another graph",
                    flags.join(" ")
                )
            }
            source => Ok((source?, plan)),
        }
    }
}

/// How long to wait for a cluster.
#[derive(Args)]
pub(crate) struct Patience {
    /// The deadline of each request
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse::span)]
    pub(crate) timeout: Duration,
}

/// A running cluster.
#[derive(Args)]
pub(crate) struct Reaching {
    /// The cluster file
    #[arg(long, value_name = "FILE")]
    cluster: PathBuf,
    /// How long a server may be away, or make no headway
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse::span)]
    timeout: Duration,
}

impl Reaching {
    pub(crate) fn connect(&self) -> Result<Client> {
        Ok(Client::connect(&Cluster::read(&self.cluster)?, self.timeout)?)
    }
}

/// The same cluster, to be dialled with the certificate of `server`.
pub(crate) fn as_node(cluster: Cluster, server: ServerId) -> Cluster {
    cluster.with_identity(&format!("node-{server}"))
}

/// How much a node may take on.
#[derive(Args, Clone, Copy)]
pub(crate) struct Room {
    /// The memory budget of each node, RocksDB's share included
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = parse::bytes)]
    pub(crate) memory: u64,
    /// While so many requests wait for one of its threads, a node refuses new queries as busy [default: 512]
    #[arg(long, value_name = "N", value_parser = parse::many)]
    pub(crate) queue: Option<NonZero<usize>>,
}

impl Room {
    pub(crate) fn store_options(self) -> store::Options {
        let mut options = store::Options::default();
        options.memory_bytes = self.memory.try_into().unwrap_or(usize::MAX);
        options
    }
}

/// Whether a load may overwrite another graph, or writes.
#[derive(Args, Default)]
pub(crate) struct Replacing {
    /// Overwrite a store that holds another graph, or has writes
    #[arg(long)]
    replace: bool,
}

impl Replacing {
    pub(crate) fn is_set(&self) -> bool {
        self.replace
    }

    /// Fills `databases`, and says which flag would help if one holds another graph.
    pub(crate) fn load(
        &self,
        (source, plan): (&dyn Source, &Plan),
        databases: &mut [(ServerId, store::Database)],
        progress: &dyn Progress,
    ) -> Result<()> {
        let mut options = store::LoadOptions::default();
        options.replace = self.replace;
        let databases = databases.iter_mut().map(|(server, database)| (*server, database));
        match hopbound::load(source, plan, databases, &options, progress) {
            Err(error @ (store::Error::OtherGraph(_) | store::Error::Written(_))) => {
                bail!("{error}; --replace overwrites it")
            }
            outcome => Ok(outcome?),
        }
    }
}

/// Refuses to write `output` over one of the files that it is made from.
pub(crate) fn keep_inputs<'a>(
    output: &Path,
    inputs: impl IntoIterator<Item = &'a Path>,
) -> Result<()> {
    let Ok(target) = output.canonicalize() else { return Ok(()) };
    let endings = ["csv", "tsv", "psv", "tab", "txt", "parquet", "pq", "gz", "zst", "zstd"];
    let is_table = target
        .extension()
        .is_some_and(|own| endings.iter().any(|ending| own.eq_ignore_ascii_case(ending)));
    let mut inputs = inputs.into_iter().flat_map(Path::canonicalize);
    if inputs.any(|input| target == input || (is_table && target.starts_with(&input))) {
        bail!("{} is one of the inputs; write to another file", output.display());
    }
    Ok(())
}
