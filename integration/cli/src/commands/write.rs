use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::Args;
use hopbound::Client;
use hopbound_graph::{Class, Error, Progress, Schema};
use hopbound_import::ChangeReader;
use hopbound_rpc::Pending;
use serde_json::json;

use crate::input::Reaching;
use crate::output;
use crate::spool::Spool;
use crate::terminal::Terminal;

/// Add, change and delete vertices, edges and properties in a running cluster
#[derive(Args)]
#[command(after_help = r#"Examples:
  hopbound write --cluster cluster/cluster.toml changes.jsonl --wait
  hopbound write --cluster cluster/cluster.toml snb-updates

A line of JSON is one change:
  {"op": "add", "label": "Person", "id": 9001, "properties": {"firstName": "Ada"}}
  {"op": "add", "type": "knows", "from": 9001, "to": 7}
  {"op": "set", "label": "Person", "id": 7, "properties": {"browserUsed": null}}
  {"op": "delete", "type": "likes", "from": 7, "to": {"label": "Post", "id": 12}}

All input is checked before the first change is made."#)]
pub(crate) struct Write {
    /// Files or folders of JSON Lines or of SNB's inserts, or - for standard input
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    reaching: Reaching,
    /// Return once the replicas are fresh and the bounds hold again
    #[arg(long)]
    wait: bool,
    /// Add the properties that the graph lacks, where the first would end the command
    #[arg(long)]
    declare: bool,
    /// Go on with the same input from where a write failed, by the token that it printed
    #[arg(long, value_name = "TOKEN", value_parser = token)]
    resume: Option<(u64, Pending)>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The changes that were acknowledged, and what was sent after them.
fn token(text: &str) -> Result<(u64, Pending)> {
    let (done, pending) = text.split_once('-').unwrap_or_default();
    let pending = pending.parse()?;
    Ok((done.parse()?, pending))
}

impl Write {
    fn skipped(&self) -> u64 {
        self.resume.map_or(0, |token| token.0)
    }

    pub(crate) fn run(self) -> Result<()> {
        let (mut client, terminal) = (self.reaching.connect()?, Terminal::default());
        let (schema, spool, count) = self.read(client.catalog().schema.clone(), &terminal)?;
        declare(&mut client, &schema).context("no change is made")?;

        terminal.begin("writing", count);
        let (began, mut done, mut missed) = (Instant::now(), 0, 0);
        let mut resumed = self.resume.map(|token| token.1);
        for batch in spool.batches()? {
            let outcome = match resumed.take() {
                Some(pending) => client.resume_write(pending, &batch?),
                None => client.write(&batch?),
            };
            let written = outcome.map_err(|error| match client.pending() {
                None => anyhow::Error::new(error),
                Some(pending) => {
                    let done = self.skipped() + done + client.written().changes;
                    anyhow::Error::new(error).context(format!(
                        "{} acknowledged, and some more may be made; --resume {done}-{pending} makes the rest, none twice",
                        output::counted(done, "change")
                    ))
                }
            })?;
            (done, missed) = (done + written.changes, missed + written.missed);
            terminal.advance(written.changes);
        }
        let took = began.elapsed();
        if missed > 0 {
            terminal.warn(&format!(
                "{} found nothing to set or delete",
                output::counted(missed, "change")
            ));
        }
        if self.wait {
            terminal.begin("waiting for replicas and repairs", 0);
            client.settle().context("every change is made, but the wait failed")?;
        }
        let waited = self.wait.then(|| began.elapsed() - took);
        drop(terminal);
        if self.json {
            return Ok(output::json(&json!({
                "changes": done,
                "missed": missed,
                "seconds": took.as_secs_f64(),
                "wait_seconds": waited.map(|waited| waited.as_secs_f64()),
            }))?);
        }
        let tail = waited.map_or("The replicas follow.".into(), |waited| {
            format!(
                "After {} more, the replicas were fresh and the bounds held.",
                output::time(waited)
            )
        });
        Ok(output::line(format_args!(
            "Made {} in {}. {tail}",
            output::counted(done, "change"),
            output::time(took)
        ))?)
    }

    /// The schema that the changes need, those that are not passed over, and how many they are.
    fn read(&self, schema: Schema, progress: &dyn Progress) -> Result<(Schema, Spool, u64)> {
        let file = |path: &PathBuf| {
            if path.as_os_str() == "-" { "/dev/stdin".into() } else { path.clone() }
        };
        let (mut reader, mut spool, mut count) =
            (ChangeReader::new(schema, self.declare), Spool::new(), 0);
        reader.read(&Vec::from_iter(self.paths.iter().map(file)), progress, |change| {
            count += 1;
            if count <= self.skipped() {
                return Ok(());
            }
            spool.push(change).map_err(|cause| Error::file(&std::env::temp_dir())(cause))
        })?;
        ensure!(self.skipped() <= count, "the input is shorter than that of the write that failed");
        if count == 0 {
            progress.warn("there are no changes in the input");
        }
        Ok((reader.schema().clone(), spool, count - self.skipped()))
    }
}

/// Gives the cluster the further properties of `schema`.
fn declare(client: &mut Client, schema: &Schema) -> Result<()> {
    let labels = schema.labels().map(|(label, about)| (Class::Vertices(label), &about.properties));
    let edges = schema.edge_types().map(|(kind, about)| (Class::Edges(kind), &about.properties));
    for (class, names) in labels.chain(edges) {
        let known = client.catalog().schema.class(class).map_or(0, |known| known.1.len());
        names.iter().skip(known).try_for_each(|name| client.declare(class, name))?;
    }
    ensure!(
        client.catalog().schema.extends(schema),
        "somebody else has declared a property meanwhile; run this again"
    );
    Ok(())
}
