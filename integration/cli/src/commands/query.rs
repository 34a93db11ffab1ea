use std::num::NonZero;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::{ArgGroup, Args};
use hopbound::{Client, Cluster};
use hopbound_graph::{Root, Value};
use hopbound_import::{parse_root, read_roots};
use hopbound_rpc::Batching;
use serde::Serialize;

use crate::input::Patience;
use crate::output::{self, Json};
use crate::parse;
use crate::terminal::say;

/// Run one of the plan's queries
#[derive(Args)]
#[command(group(ArgGroup::new("from").required(true)), after_help = "\
Examples:
  hopbound query is3 --cluster cluster/cluster.toml --root 7
  hopbound query sample --cluster cluster/cluster.toml --roots train.txt --seed 1 --json
  hopbound query sample --cluster cluster/cluster.toml --roots train.txt --batch 1024 --json")]
pub(crate) struct Query {
    /// The query, such as is1 or sample
    name: String,
    /// The cluster file
    #[arg(long, value_name = "FILE")]
    cluster: PathBuf,
    /// The root: an id, or Label:id where the id alone fits several vertices
    #[arg(long, group = "from", value_name = "ID", allow_negative_numbers = true, value_parser = parse_root)]
    root: Option<Root>,
    /// A file with one root a line, such as a split of an OGB data set. Each is a query of its own, run in turn
    #[arg(long, group = "from", value_name = "FILE")]
    roots: Option<PathBuf>,
    /// Ask for so many roots in each request. A batch of samples is one result, with no row twice
    #[arg(long, value_name = "N", conflicts_with = "root", value_parser = parse::many)]
    batch: Option<NonZero<usize>>,
    /// The same seed gives the same samples, under every plan
    #[arg(long, value_name = "S", default_value_t = 0)]
    seed: u64,
    #[command(flatten)]
    patience: Patience,
    /// Print a line of JSON for each root
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Line<'a> {
    query: &'a str,
    #[serde(flatten)]
    from: Whose<'a>,
    rows: Vec<Vec<Json<'a>>>,
    hops: u32,
    micros: u128,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    degraded: bool,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Whose<'a> {
    Root {
        root: Json<'a>,
        #[serde(skip_serializing_if = "Option::is_none")]
        label: Option<&'a str>,
    },
    Batch {
        roots: Vec<Json<'a>>,
    },
}

/// The rows of one root or of a batch, and what their request cost.
struct Outcome<'a> {
    roots: &'a [Root],
    is_union: bool,
    rows: Vec<Vec<Value<'a>>>,
    hops: u32,
    is_degraded: bool,
    waited: Duration,
}

impl Query {
    pub(crate) fn run(self) -> Result<()> {
        let roots = match &self.roots {
            Some(path) => read_roots(path)?,
            None => self.root.iter().cloned().collect(),
        };
        if let Some(path) = self.roots.as_ref().filter(|_| roots.is_empty()) {
            say(format_args!("warning: there are no roots in {}", path.display()));
        }
        let mut client = Client::connect(&Cluster::read(&self.cluster)?, self.patience.timeout)?;
        client.catalog().query(&self.name)?;
        let mut has_doubted = false;
        for given in roots.chunks(self.batch.map_or(1, NonZero::get)) {
            let roots = Vec::from_iter(given.iter().map(|root| client.catalog().settle(root)));
            let mut ask = || {
                roots.iter().try_for_each(|root| client.prepare(&self.name, root))?;
                let sent = Instant::now();
                let answer = match self.batch {
                    None => client.query(&self.name, &roots[0], self.seed),
                    Some(_) => client.batch(&self.name, &roots, self.seed),
                };
                answer.map(|answer| (answer, sent.elapsed()))
            };
            let (answer, waited) = ask().with_context(|| self.title(&roots))?;
            let query = client.catalog().query(&self.name)?;
            let is_union = self.batch.is_some() && query.batching != Batching::PerRoot;
            let mut rows = answer.rows.values()?.into_iter().peekable();
            let share = if is_union { roots.len() } else { 1 };
            for (position, (roots, given)) in
                (0..).zip(roots.chunks(share).zip(given.chunks(share)))
            {
                let rows = if self.batch.is_some() && !is_union {
                    let own =
                        std::iter::from_fn(|| rows.next_if(|row| row[0] == Value::Int(position)));
                    own.map(|row| row[1..].to_vec()).collect()
                } else {
                    Vec::from_iter(&mut rows)
                };
                has_doubted = has_doubted || (rows.is_empty() && doubt(&given[0], &roots[0]));
                self.print(
                    &query.columns,
                    Outcome {
                        roots,
                        is_union,
                        rows,
                        hops: answer.hops,
                        is_degraded: answer.is_degraded,
                        waited,
                    },
                )?;
            }
        }
        Ok(())
    }

    fn title(&self, roots: &[Root]) -> String {
        match roots.len() - 1 {
            0 => format!("{} from {}", self.name, roots[0]),
            more => format!("{} from {} and {more} more", self.name, roots[0]),
        }
    }

    fn print(&self, columns: &[String], outcome: Outcome<'_>) -> Result<()> {
        let Outcome { roots, is_union, rows, hops, is_degraded, waited } = outcome;
        if self.json {
            let from = match is_union {
                true => {
                    Whose::Batch { roots: roots.iter().map(|root| Json(root.id.value())).collect() }
                }
                false => Whose::Root {
                    root: Json(roots[0].id.value()),
                    label: roots[0].label.as_deref(),
                },
            };
            let rows = rows.into_iter().map(|row| row.into_iter().map(Json).collect()).collect();
            let line = Line {
                query: &self.name,
                from,
                rows,
                hops,
                micros: waited.as_micros(),
                degraded: is_degraded,
            };
            return Ok(output::json(&line)?);
        }
        let summary = format!(
            "{}: {}, {}, {}{}",
            self.title(roots),
            output::counted(rows.len() as u64, "row"),
            output::counted(hops, "hop"),
            output::time(waited),
            if is_degraded { "; degraded: a home is down, and replicas have answered" } else { "" }
        );
        if !rows.is_empty() {
            output::table(columns, rows)?;
        }
        Ok(output::line(output::printable(&summary))?)
    }
}

/// Warns, and says so, if what looked like a label in `given` became part of the id of `root`.
fn doubt(given: &Root, root: &Root) -> bool {
    let Some(prefix) = given.label.as_ref().filter(|_| root.label.is_none()) else { return false };
    say(format_args!(
        "warning: no query has a root of the label {prefix:?}, so all of {root} is taken for an id"
    ));
    true
}
