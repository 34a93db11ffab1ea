use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use hopbound::{Client, Cluster};
use hopbound_graph::ServerId;
use hopbound_planner::PlanId;
use hopbound_rpc as rpc;
use hopbound_rpc::live::{Moving, Replication};
use hopbound_rpc::message;
use serde_json::json;

use crate::exit::No;
use crate::terminal::say;
use crate::{output, parse};

/// Show each server's state
#[derive(Args)]
#[command(after_help = "\
Example:
  hopbound status --cluster cluster/cluster.toml

It exits with 0 only if every server serves and replicates, and all were loaded from one plan.
The lag is the most by which a server's replicas can be behind, and the log is what its peers have
yet to get.")]
pub(crate) struct Status {
    /// The cluster file
    #[arg(long, value_name = "FILE")]
    cluster: PathBuf,
    /// How long to wait for the servers
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse::span)]
    timeout: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

struct Report {
    server: ServerId,
    address: String,
    outcome: rpc::Result<message::Status>,
}

impl Status {
    pub(crate) fn run(self) -> Result<()> {
        let cluster = &Cluster::read(&self.cluster)?;
        if cluster.members().is_empty() {
            Client::connect(cluster, self.timeout)?;
        }
        let mut reports = self.ask(cluster)?;
        // The cluster knows the addresses of servers that have joined since the file was written.
        let members = reports.iter().flat_map(|own| &own.outcome).flat_map(|own| &own.members);
        let is_unlisted = members.copied().any(|server| cluster.address(server).is_err());
        let unlisted = is_unlisted.then(|| Client::connect(cluster, self.timeout).err());
        if unlisted == Some(None) {
            reports = self.ask(cluster)?;
        }
        let fault = fault(&reports).or(unlisted.flatten().map(|error| error.to_string()));
        let origin = reports.iter().flat_map(|own| &own.outcome).next().map(|own| own.origin);
        if let Some(Err(cause)) = cluster.etcd().zip(origin).map(|(etcd, own)| etcd.published(own))
        {
            say(format_args!("warning: {cause}"));
        }
        let printed = match self.json {
            true => print_json(cluster, &reports, fault.is_none()),
            false => print(cluster, &reports),
        };
        fault.map_or_else(|| Ok(printed?), |fault| Err(No(fault).into()))
    }

    fn ask(&self, cluster: &Cluster) -> rpc::Result<Vec<Report>> {
        let ask = |server| {
            let outcome = match rpc::status(cluster, server, self.timeout) {
                Err(ours @ rpc::Error::Invalid(_)) => return Err(ours),
                outcome => outcome,
            };
            cluster.address(server).map(|address| Report { server, address, outcome })
        };
        std::thread::scope(|scope| {
            let asked: Vec<_> = cluster
                .members()
                .into_iter()
                .map(|server| scope.spawn(move || ask(server)))
                .collect();
            asked
                .into_iter()
                .map(|thread| thread.join().expect("no panic"))
                .collect::<Result<Vec<_>, _>>()
        })
    }
}

/// Why the cluster cannot answer every query, if that is so.
fn fault(reports: &[Report]) -> Option<String> {
    let failures = reports.iter().filter_map(|report| report.outcome.as_ref().err());
    let failures: Vec<_> = failures.map(ToString::to_string).collect();
    if !failures.is_empty() {
        return Some(failures.join("; "));
    }
    let states = reports.iter().flat_map(|report| &report.outcome);
    let first = states.clone().next()?;
    if states.clone().any(|state| state.origin != first.origin) {
        return Some("the servers hold different plans; load them all from the same one".into());
    }
    if !states.clone().any(message::Status::is_member) {
        return Some("none of these servers is a member of its cluster".into());
    }
    let faults = states.filter_map(|state| {
        let restoring = state.replication.is_restoring.then(|| rpc::Error::restoring(state.server));
        Some(state.check().err().or(restoring)?.to_string())
    });
    faults.reduce(|all, next| format!("{all}; {next}"))
}

fn condition(state: &message::Status) -> &'static str {
    match &state.replication {
        Replication { fault: Some(_), .. } => "faulty",
        Replication { is_restoring: true, .. } => "restoring",
        _ if state.is_member() => "serving",
        _ => "spare",
    }
}

/// What the table has no column for.
fn remarks(server: ServerId, state: &Replication) -> impl Iterator<Item = String> {
    let moving = state.moving.map(|Moving { epoch, plan, phase, done, total, .. }| {
        let share = (total > 0)
            .then(|| format!(", {} of {}", output::count(done.min(total)), output::count(total)));
        format!(
            "Server {server} is moving to plan {}, epoch {epoch}: {phase}{}.",
            PlanId(plan),
            share.unwrap_or_default()
        )
    });
    let lapsed = state.lapsed.iter().map(move |peer| {
        format!("Server {server} has trimmed its log for server {peer}, which must get its replicas afresh.")
    });
    let unmet = (state.unmet_repairs > 0).then(|| {
        let replicas = output::counted(state.unmet_repairs, "replica");
        format!("Server {server} had no room for {replicas} that repairs need, so the bounds may not hold.")
    });
    moving.into_iter().chain(lapsed).chain(unmet)
}

fn print(cluster: &Cluster, reports: &[Report]) -> std::io::Result<()> {
    let rows = reports.iter().map(|Report { server, address, outcome }| {
        let mut row = vec![server.to_string(), address.to_string()];
        let Ok(state) = outcome else { return [row, vec!["unreachable".into()]].concat() };
        row.extend([
            condition(state).into(),
            PlanId(state.plan).to_string(),
            state.epoch.to_string(),
        ]);
        let counts =
            [state.vertices, state.replicas, state.queries, state.over_bound, state.refused];
        row.extend(counts.map(output::count));
        let lag = state.replication.staleness_micros.map(Duration::from_micros);
        row.push(lag.map_or("-".into(), output::time));
        row.extend([state.replication.backlog_bytes, state.cached_bytes].map(output::bytes));
        row.push(humantime::format_duration(Duration::from_secs(state.uptime_seconds)).to_string());
        row
    });
    let headings = [
        "server",
        "address",
        "state",
        "plan",
        "epoch",
        "vertices",
        "replicas",
        "queries",
        "over bound",
        "refused",
        "lag",
        "log",
        "cached",
        "up",
    ];
    output::table(&headings, rows)?;
    for Report { server, outcome, .. } in reports {
        outcome
            .iter()
            .flat_map(|state| remarks(*server, &state.replication))
            .try_for_each(output::line)?;
    }
    let note = cluster.emulated_delay.map(|delay| output::delay_note(Some(delay)));
    note.map_or(Ok(()), output::line)
}

fn print_json(cluster: &Cluster, reports: &[Report], serving: bool) -> std::io::Result<()> {
    let servers = reports.iter().map(|Report { server, address, outcome }| match outcome {
        Ok(state) => json!({
            "server": server,
            "address": address,
            "state": condition(state),
            "plan": PlanId(state.plan).to_string(),
            "epoch": state.epoch,
            "vertices": state.vertices,
            "replicas": state.replicas,
            "queries": state.queries,
            "over_bound": state.over_bound,
            "refused": state.refused,
            "cached_bytes": state.cached_bytes,
            "uptime_seconds": state.uptime_seconds,
            "writes": state.writes,
            "lag_micros": state.replication.staleness_micros,
            "log_bytes": state.replication.backlog_bytes,
            "lapsed_peers": state.replication.lapsed,
            "unmet_repairs": state.replication.unmet_repairs,
            "fault": state.replication.fault,
            "apply": state.replication.moving.map(|moving| json!({
                "plan": PlanId(moving.plan).to_string(),
                "epoch": moving.epoch,
                "phase": moving.phase.to_string(),
                "done": moving.done,
                "total": moving.total,
            })),
        }),
        Err(error) => json!({
            "server": server,
            "address": address,
            "state": "unreachable",
            "error": error.to_string(),
        }),
    });
    output::json(&json!({
        "serving": serving,
        "emulated_delay_micros": cluster.emulated_delay.map(|delay| delay.as_micros()),
        "servers": servers.collect::<Vec<_>>(),
    }))
}
