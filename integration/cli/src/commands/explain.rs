use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::Args;
use hopbound::{Answer, Client, Cluster};
use hopbound_graph::{Root, Value};
use hopbound_import::parse_root;
use hopbound_rpc::ACCESS_COLUMNS;
use serde_json::json;

use crate::input::{Patience, Planned};
use crate::local;
use crate::output::{self, Json};

/// Deeper accesses are indented no further.
const DEEPEST: usize = 32;

/// Run one query from one root, and show each access and each hop as a tree
#[derive(Args)]
#[command(after_help = "\
Examples:
  hopbound explain is2 --cluster cluster/cluster.toml --root 7
  hopbound explain is2 social social.plan --root 7

Given a graph and a plan, it loads and runs a cluster of its own on this machine.")]
pub(crate) struct Explain {
    /// The query, such as is2 or sample
    name: String,
    /// A graph to run a cluster of its own on
    #[arg(requires = "plan", required_unless_present = "cluster")]
    graph: Option<PathBuf>,
    /// The plan for that graph
    plan: Option<PathBuf>,
    /// The cluster file of a running cluster
    #[arg(long, value_name = "FILE", conflicts_with = "graph")]
    cluster: Option<PathBuf>,
    /// The root: an id, or Label:id where the id alone fits several vertices
    #[arg(long, value_name = "ID", allow_negative_numbers = true, value_parser = parse_root)]
    root: Root,
    /// The seed of samples
    #[arg(long, value_name = "S", default_value_t = 0)]
    seed: u64,
    #[command(flatten)]
    patience: Patience,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Explain {
    pub(crate) fn run(self) -> Result<()> {
        match (&self.cluster, self.graph.clone().zip(self.plan.clone())) {
            (Some(file), _) => self.explain(&Cluster::read(file)?),
            (None, Some((graph, plan))) => {
                local::with_cluster(&Planned { graph, plan }, local::Settings::PLAIN, |cluster| {
                    self.explain(cluster)
                })
            }
            (None, None) => bail!("give --cluster, or a graph and a plan"),
        }
    }

    fn explain(&self, cluster: &Cluster) -> Result<()> {
        let mut client = Client::connect(cluster, self.patience.timeout)?;
        let bound = client.catalog().query(&self.name)?.bound;
        let subject = format!("{} from {}", self.name, self.root);
        let Answer { rows, hops, .. } =
            client.explain(&self.name, &self.root, self.seed).context(subject.clone())?;
        let accesses = rows.values()?;
        if self.json {
            let describe = |row: &Vec<_>| -> serde_json::Value {
                ACCESS_COLUMNS
                    .into_iter()
                    .zip(row)
                    .map(|(name, &value)| (name, json!(Json(value))))
                    .collect()
            };
            let accesses = Vec::from_iter(accesses.iter().map(describe));
            let root = client.catalog().settle(&self.root).id;
            let root = Json(root.value());
            return Ok(output::json(
                &json!({ "query": self.name, "root": root, "bound": bound, "hops": hops, "accesses": accesses }),
            )?);
        }
        let summary = if accesses.is_empty() {
            format!("{subject}: there is no such vertex")
        } else {
            output::table(
                &["access", "step", "reads", "server", "from", "hops", ""],
                tree(&accesses)?,
            )?;
            format!(
                "{subject}: {}, under a bound of {}",
                output::counted(hops, "hop"),
                output::bound(bound)
            )
        };
        Ok(output::line(output::printable(&summary))?)
    }
}

fn tree(accesses: &[Vec<Value<'_>>]) -> Result<Vec<[String; 7]>> {
    let parent_of = |at: usize| match accesses[at].first() {
        Some(&Value::Int(parent)) => usize::try_from(parent).ok().filter(|&parent| parent < at),
        _ => None,
    };
    let mut last_child = vec![0; accesses.len()];
    (0..accesses.len())
        .for_each(|at| parent_of(at).into_iter().for_each(|parent| last_child[parent] = at));

    // What goes before the children of each access, and the server and hops that they start from.
    let (mut stems, mut lines) = (Vec::<(String, &Value<'_>, &Value<'_>)>::new(), Vec::new());
    for (at, access) in accesses.iter().enumerate() {
        let [_, step, label, id, parts, server, source, hops, outcome] = &access[..] else {
            bail!("the server's explanation is of another version");
        };
        let (mut branch, mut stem, mut remarks) = (String::new(), String::new(), Vec::new());
        if let Some(parent) = parent_of(at) {
            let ((above, sender, before), is_last) = (&stems[parent], last_child[parent] == at);
            branch = format!("{above}{}", if is_last { "└ " } else { "├ " });
            stem = format!("{above}{}", if is_last { "  " } else { "│ " })
                .chars()
                .take(2 * DEEPEST)
                .collect();
            remarks.extend((*before != hops).then(|| format!("← hop from server {sender}")));
        }
        remarks.extend(Some(outcome.to_string()).filter(|outcome| outcome != "read"));
        let source = if *source == Value::Null { String::new() } else { source.to_string() };
        let [step, parts, own, count] = [step, parts, server, hops].map(Value::to_string);
        lines.push([
            format!("{branch}{label}:{id}"),
            step,
            parts,
            own,
            source,
            count,
            remarks.join("; "),
        ]);
        stems.push((stem, server, hops));
    }
    Ok(lines)
}
