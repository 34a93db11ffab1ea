use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use hopbound::{Client, Cluster, Engine, Store};
use hopbound_import::read_roots;
use hopbound_store::Database;
use serde_json::json;

use crate::exit::No;
use crate::input::{Patience, Planned};
use crate::local::{self, Settings};
use crate::measure::{self, Job, Load, Report, Tally, Target, Times};
use crate::terminal::{Terminal, say};
use crate::{output, parse};

const PERCENTILES: [f64; 4] = [50.0, 90.0, 99.0, 100.0];

/// Measure latency percentiles, throughput and hops
#[derive(Args)]
#[command(after_help = "\
Examples:
  hopbound bench --cluster cluster/cluster.toml --clients 16 --duration 30s
  hopbound bench --cluster cluster/cluster.toml --query is2 --rate 2000
  hopbound bench social social.plan --delay 4ms
  hopbound bench --embedded cluster/server-0 --clients 1 --batch 1024

Without --rate, each client sends a query when it has the answer to its last, which shows the
throughput. With --rate, queries leave on time however many are under way, and each is timed from
when it was due, which shows the latency.

Given a graph and a plan, it runs a cluster of its own on this machine, and can put a delay between
those nodes. Queries that are refused as busy are counted. It exits with 1 if a query fails in any
other way, or makes more hops than its bound.")]
pub(crate) struct Bench {
    /// A graph to run a cluster of its own on
    #[arg(requires = "plan", required_unless_present_any = ["cluster", "embedded"])]
    graph: Option<PathBuf>,
    /// The plan for that graph
    plan: Option<PathBuf>,
    /// The cluster file of a running cluster
    #[arg(long, value_name = "FILE", conflicts_with_all = ["graph", "port", "memory", "queue"])]
    cluster: Option<PathBuf>,
    /// A store that `load` filled, to be read in this process. Its queries must need no hop
    #[arg(long, value_name = "DIR", conflicts_with_all = ["graph", "cluster", "port", "delay", "queue", "rate", "timeout"])]
    embedded: Option<PathBuf>,
    /// Only this query. Give it again for more [default: all, in turn]
    #[arg(long, value_name = "NAME")]
    query: Vec<String>,
    /// A file with one root a line, to draw from [default: vertices from all over the graph]
    #[arg(long, value_name = "FILE")]
    roots: Option<PathBuf>,
    /// Ask for so many roots in each request
    #[arg(long, value_name = "N", value_parser = parse::many)]
    batch: Option<NonZero<usize>>,
    /// Send so many requests a second, over all clients
    #[arg(long, value_name = "R", value_parser = parse::rate)]
    rate: Option<f64>,
    /// How many clients ask at once [default: 4, or 1 with --rate]
    #[arg(long, value_name = "N", value_parser = parse::threads)]
    clients: Option<NonZero<usize>>,
    /// How long to measure
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse::span)]
    duration: Duration,
    /// How long to run before measuring [default: a fifth of the duration]
    #[arg(long, value_name = "TIME", value_parser = parse::pause)]
    warm_up: Option<Duration>,
    /// The seed of the roots and the samples
    #[arg(long, value_name = "S", default_value_t = 0)]
    seed: u64,
    #[command(flatten)]
    patience: Patience,
    #[command(flatten)]
    settings: Settings,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// A measurement, and the conditions of it.
struct Results<'a> {
    load: Load,
    /// `None` if it was embedded.
    cluster: Option<&'a Cluster>,
    /// The jobs that had an outcome.
    each: Vec<(&'a Job, &'a Tally)>,
    sum: Tally,
    report: &'a Report,
}

impl Bench {
    pub(crate) fn run(self) -> Result<()> {
        match (&self.embedded, &self.cluster, self.graph.clone().zip(self.plan.clone())) {
            (Some(dir), ..) => self.embed(dir),
            (_, Some(_), _) if self.settings.delay.is_some() => bail!(
                "running nodes dial each other directly, so no delay can be put between them now; \
                 start them with `up --delay`, or give bench a graph and a plan"
            ),
            (_, Some(file), _) => self.connect(&Cluster::read(file)?),
            (.., Some((graph, plan))) => {
                local::with_cluster(&Planned { graph, plan }, self.settings, |cluster| {
                    self.connect(cluster)
                })
            }
            _ => bail!("give --cluster, --embedded, or a graph and a plan"),
        }
    }

    fn embed(&self, dir: &Path) -> Result<()> {
        let store = Store::new(Database::open(dir, &self.settings.room.store_options())?)?;
        self.measure(Target::Embedded(&Engine::new(store)?), None)
    }

    fn connect(&self, cluster: &Cluster) -> Result<()> {
        self.measure(
            Target::Cluster(Client::connect(cluster, self.patience.timeout)?.into()),
            Some(cluster),
        )
    }

    fn load(&self) -> Load {
        let clients = NonZero::<usize>::MIN.saturating_add(if self.rate.is_some() { 0 } else { 3 });
        Load {
            clients: self.clients.unwrap_or(clients),
            rate: self.rate,
            batch: self.batch.map(NonZero::get),
            warm_up: self.warm_up.unwrap_or(self.duration / 5),
            duration: self.duration,
            seed: self.seed,
        }
    }

    fn measure(&self, mut target: Target<'_>, cluster: Option<&Cluster>) -> Result<()> {
        let roots = self.roots.as_deref().map(read_roots).transpose()?;
        let (jobs, load) = (target.jobs(&self.query, roots.as_deref(), self.seed)?, self.load());
        let report = &measure::run(&target, &jobs, load, &Terminal::default())?;
        let each = jobs.iter().zip(&report.tallies);
        let each = Vec::from_iter(each.filter(|(_, own)| own.answers() + own.refused.count() > 0));
        if report.fell_behind {
            say("warning: the clients could not keep the rate, so not all that was due was sent");
        } else if each.is_empty() {
            bail!("no query fell due while measuring; raise --rate or --duration");
        }
        let results = Results { load, cluster, each, sum: Tally::sum(&report.tallies), report };
        let printed = if self.json { results.print_json() } else { results.print() };
        for (Job { query, .. }, tally) in results.each {
            if let Some(bound) = query.bound.filter(|&bound| tally.worst_hops() > bound.into()) {
                return Err(No(format!("{} broke its bound of {bound}", query.name)).into());
            }
        }
        Ok(printed?)
    }
}

fn percentiles(times: &Times) -> [String; 4] {
    PERCENTILES
        .map(|at| if times.count() > 0 { output::time(times.percentile(at)) } else { "-".into() })
}

impl Results<'_> {
    fn print(&self) -> std::io::Result<()> {
        let elapsed = self.report.elapsed;
        let row = |name: &str, bound: String, tally: &Tally| {
            let mut row = vec![name.into(), bound, tally.worst_hops().to_string()];
            row.push(format!("{:.2}", tally.mean_hops()));
            row.extend(percentiles(&tally.times()));
            row.extend(
                [tally.per_second(elapsed), tally.rows_per_second(elapsed)].map(output::count),
            );
            row
        };
        let each = self.each.iter();
        let each =
            each.map(|(job, tally)| row(&job.query.name, output::bound(job.query.bound), tally));
        let all = (self.each.len() > 1).then(|| row("all", String::new(), &self.sum));
        let rate = if self.load.batch.is_some() { "batches/s" } else { "queries/s" };
        let headings = [
            "query",
            "bound",
            "worst hops",
            "mean hops",
            "p50",
            "p90",
            "p99",
            "max",
            rate,
            "rows/s",
        ];
        output::table(&headings, each.chain(all))?;
        if self.sum.hop_counts().count() > 1 {
            let rows = self.sum.hop_counts().map(|(hops, times)| {
                [hops.to_string(), output::count(times.count())]
                    .into_iter()
                    .chain(percentiles(times))
            });
            output::line("")?;
            output::table(&["hops", "answers", "p50", "p90", "p99", "max"], rows)?;
        }
        output::line(format_args!("\n{}", self.notes().join("\n")))
    }

    fn notes(&self) -> Vec<String> {
        let p99 = |times: &Times| output::time(times.percentile(99.0));
        let mut notes = vec![format!(
            "{} for {} in {}. {}",
            output::counted(self.sum.answers(), "answer"),
            output::counted(self.load.clients.get() as u64, "client"),
            output::time(self.report.elapsed),
            self.cluster.map_or("They ran in this process, with no network.".into(), |cluster| {
                output::delay_note(cluster.emulated_delay)
            })
        )];
        notes.extend(self.load.rate.map(|rate| {
            let lag = p99(&self.report.lag);
            format!("Times count from when a request was due, at {rate} a second. 99% left within {lag} of that.")
        }));
        if self.sum.refused.count() > 0 {
            let (count, within) = (output::count(self.sum.refused.count()), p99(&self.sum.refused));
            notes.push(format!("Refused as busy: {count}, and 99% of them within {within}."));
        }
        notes
    }

    fn print_json(&self) -> std::io::Result<()> {
        let (Load { clients, rate, batch, warm_up, .. }, elapsed) =
            (self.load, self.report.elapsed);
        let delay = self.cluster.and_then(|cluster| cluster.emulated_delay);
        let conditions = json!({
            "clients": clients,
            "rate": rate,
            "batch": batch,
            "embedded": self.cluster.is_none(),
            "warm_up_seconds": warm_up.as_secs_f64(),
            "seconds": elapsed.as_secs_f64(),
            "emulated_delay_micros": delay.map(|delay| delay.as_micros()),
        });
        let mut report = self.sum.describe(elapsed, conditions);
        if rate.is_some() {
            report["sending_lag"] = self.report.lag.describe(json!({}));
            report["kept_rate"] = (!self.report.fell_behind).into();
        }
        let each = self.each.iter().map(|(job, tally)| {
            tally.describe(elapsed, json!({ "query": job.query.name, "bound": job.query.bound }))
        });
        report["queries"] = each.collect();
        output::json(&report)
    }
}
