//! Hands a plan to a running cluster, and watches it move there.

use std::num::NonZero;
use std::time::{Duration, Instant};

use hopbound_agent::Proposal;
use hopbound_graph::{Progress, ServerId, SourceSpec, codec};
use hopbound_planner::Plan;
use hopbound_rpc::live::{Errand, Moving, Offer, Outcome, Phase, Standing};
use hopbound_rpc::message::Status;
use hopbound_rpc::{Client, Error, Etcd, QueryInfo, Result};

use crate::compiled::describe;

const PAGE_BYTES: usize = 4 << 20;
const POLL: Duration = Duration::from_millis(50);
/// Every server is asked how it is at each so many polls.
const SURVEY: u32 = 8;

/// How to apply a plan.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ApplyOptions {
    /// The most bytes a second that each server copies, in place of its own limit.
    pub rate: Option<NonZero<u64>>,
    /// Take the plan though it is neither for the graph that was loaded nor for a dump of this
    /// cluster. It is repaired for the differences, as those are.
    pub any_graph: bool,
}

fn standing((server, outcome): (ServerId, Outcome)) -> Result<(ServerId, Standing)> {
    match outcome {
        Outcome::Move(standing) => Ok((server, standing)),
        _ => Err(Error::unexpected(server)),
    }
}

/// Readies the servers that `plan` brings in, and encodes it.
fn propose(client: &mut Client, plan: &Plan, options: &ApplyOptions) -> Result<Vec<u8>> {
    let mut proposal = Proposal::new(crate::layout(plan), plan.replicas().to_vec());
    let (origin, live) =
        (format!("{:016x}", client.catalog().origin), client.catalog().sharding.clone());
    proposal.any_graph =
        options.any_graph || plan.spec().0.get(SourceSpec::DUMP_OF) == Some(&origin);
    proposal.rate = options.rate;
    let joiners = Vec::from_iter(plan.sharding().members().filter(|&server| !live.has(server)));
    let servers = Vec::from_iter(live.members().chain(joiners.iter().copied()));
    for &server in &servers {
        proposal.layout.addresses.push((server, client.cluster().address(server)?));
    }
    for server in joiners {
        match client.errand(server, Errand::Enlist(servers.clone())) {
            Ok(Outcome::Enlisted(stamp)) => proposal.joiners.push((server, stamp)),
            Ok(_) => return Err(Error::unexpected(server)),
            Err(Error::OtherPlan(_)) => {
                return Err(Error::Refused(format!(
                    "server {server} is to join, and has been loaded or belongs to another cluster; \
                     start its node on an empty folder"
                )));
            }
            Err(error) => return Err(error),
        }
    }
    Ok(codec::encode(&proposal))
}

/// Names the `served` queries whose callers will not get from `plan` what they get now.
fn warn_of_lost_queries(served: &[QueryInfo], plan: &Plan, progress: &dyn Progress) -> Result<()> {
    let programs = plan.workload().compile(plan.schema());
    let programs = programs.map_err(|cause| Error::Invalid(cause.to_string()))?;
    let planned = Vec::from_iter(programs.iter().map(|program| describe(plan.schema(), program)));
    let (mut lacking, mut changed) = (Vec::new(), Vec::new());
    for query in served {
        match planned.iter().find(|new| new.name == query.name) {
            None => lacking.push(&*query.name),
            Some(new) if new.signature != query.signature => changed.push(&*query.name),
            Some(_) => {}
        }
    }
    if !lacking.is_empty() {
        progress.warn(&format!(
            "the plan lacks queries that the cluster serves, and their callers will fail after \
             the switch: {}",
            lacking.join(", ")
        ));
    }
    if !changed.is_empty() {
        progress.warn(&format!(
            "the plan has other roots or columns for queries that the cluster serves: {}",
            changed.join(", ")
        ));
    }
    Ok(())
}

/// Moves the cluster to `plan`, and returns once the old replicas are gone. If the plan has other
/// homes, the originals move too. Each server that it adds must be in the client's cluster file,
/// and run as a [spare](crate::make_spare). One that it leaves out can be stopped afterwards.
///
/// Before the move, `progress` is warned of the queries that the cluster serves and the plan lacks,
/// or has with other roots or columns.
///
/// A move that has begun goes on without the caller. To apply the same plan again then waits for
/// it, and leaves its rate as it is.
///
/// The error is [`Error::Refused`] while somebody else applies a plan, if the move is cancelled, if
/// a server has had no room for a repair, or if the cluster has an etcd and that is down.
pub fn apply(
    client: &mut Client,
    plan: &Plan,
    options: &ApplyOptions,
    progress: &dyn Progress,
) -> Result<()> {
    let etcd = client.cluster().etcd().cloned();
    let note = format!("plan {}, process {}", plan.id(), std::process::id());
    let _lock = etcd.as_ref().map(|etcd| etcd.lock(&note)).transpose()?;
    client.cluster().check_members(plan.sharding())?;
    // A move cannot begin until every server is there, and would keep others from beginning.
    let states = client.survey()?;
    Status::check_all(&states)?;
    // The client may have connected before an earlier move.
    if let Some(newer) = states.iter().find(|state| state.plan != client.catalog().plan) {
        client.refresh(newer.server)?;
    }
    warn_of_lost_queries(&client.catalog().queries, plan, progress)?;

    let before = client.catalog().sharding.clone();
    let (token, mut proposal) = (hopbound_graph::random::unique(), Vec::new());
    let (mut offset, mut rival) = (0, None);
    let begun = loop {
        // The first page is empty, since no server may be enlisted while a move is under way.
        let rest = proposal.get(offset as usize..).unwrap_or_default();
        let is_last = !proposal.is_empty() && rest.len() <= PAGE_BYTES;
        let bytes = rest[..rest.len().min(PAGE_BYTES)].to_vec();
        let offer = Errand::Apply(Offer { token, plan: plan.id().0, offset, is_last, bytes });
        let (lead, standing) = standing(client.ask_lead(&offer)?)?;
        match standing {
            Standing::Wants(_) if proposal.is_empty() => proposal = propose(client, plan, options)?,
            Standing::Wants(next) => offset = next,
            Standing::Contested(calls) if *rival.get_or_insert(calls) == calls => {
                std::thread::sleep(POLL)
            }
            Standing::Contested(_) => {
                return Err(Error::Refused(
                    "another apply is under way; wait for it, or cancel it".into(),
                ));
            }
            other => break (lead, other),
        }
    };
    let goes_on = "the move goes on once every server is back, unless it has been cancelled";
    drop(proposal);
    let planned = Vec::from_iter(plan.sharding().members());
    let warn = |error: &Error| {
        if !matches!(error, Error::Failed { .. }) {
            progress.warn(goes_on);
        }
    };
    if watch(client, (token, &planned), begun, progress).inspect_err(warn)? != Standing::Switched {
        return Err(Error::Refused("the apply was cancelled, and the old plan stays".into()));
    }
    client.refresh(planned[0])?;
    let mut leavers = before.members().filter(|server| !planned.contains(server));
    // Others remember a server's address for as long as it is a published member.
    let forget_leavers = |etcd: Etcd| {
        etcd.publish(&client.catalog().into())?;
        leavers.try_for_each(|server| etcd.unregister(server))
    };
    if let Some(Err(cause)) = etcd.map(forget_leavers) {
        progress.warn(&format!("etcd may still list servers that have left: {cause}"));
    }
    client.check_replicas().inspect_err(|_| progress.warn("the cluster serves the new plan"))
}

/// Calls off the move under way, and returns once its replicas are gone. The error is
/// [`Error::Refused`] if there is none, or if the servers have begun to switch.
pub fn cancel(client: &mut Client, progress: &dyn Progress) -> Result<()> {
    let begun = standing(client.ask_lead(&Errand::Cancel)?)?;
    let goes_on = "the move is cancelled, and its replicas go once every server is back";
    let ended = watch(client, (hopbound_graph::random::unique(), &[]), begun, progress);
    ended.map(drop).inspect_err(|_| progress.warn(goes_on))
}

/// The parts that the servers have in the move to `epoch`, unless one that it waits for is away or
/// has a fault. Those are the `planned` ones, and until they drop their parts the old members.
fn look(client: &mut Client, epoch: u64, planned: &[ServerId]) -> Result<Vec<Moving>> {
    let mut parts = Vec::<Moving>::new();
    let old = client.catalog().sharding.members().filter(|server| !planned.contains(server));
    for server in Vec::from_iter(planned.iter().copied().chain(old)) {
        if !planned.contains(&server)
            && parts.iter().any(|part| part.phase == Phase::Discard)
            && !planned.is_empty()
        {
            break;
        }
        let status = client.member(server)?;
        status.check()?;
        parts.extend(status.replication.moving.filter(|part| part.epoch == epoch));
    }
    Ok(parts)
}

/// Waits for the end of a move, unless a server is away for longer than the client's timeout.
fn watch(
    client: &mut Client,
    (token, planned): (u64, &[ServerId]),
    (mut lead, mut now): (ServerId, Standing),
    progress: &dyn Progress,
) -> Result<Standing> {
    let Standing::Moving(epoch) = now else { return Ok(now) };
    let (mut whole, mut shown, mut polls) = (Instant::now(), None, 0);
    while let Standing::Moving(_) = now {
        std::thread::sleep(POLL);
        if polls % SURVEY == 0 {
            match look(client, epoch, planned) {
                Ok(parts) => {
                    whole = Instant::now();
                    show(&parts, &mut shown, progress);
                }
                Err(error) if whole.elapsed() > client.timeout() => return Err(error),
                Err(_) => {}
            }
        }
        polls += 1;
        let errand = Errand::Watch { token, epoch };
        (lead, now) = standing(match client.errand(lead, errand.clone()) {
            Err(Error::Moved(_)) => client.ask_lead(&errand)?,
            outcome => (lead, outcome?),
        })?;
    }
    // A lead that has left may be stopped only when the others have heard of the end.
    let has_part = |own: &Status| own.replication.moving.is_some_and(|part| part.epoch == epoch);
    whole = Instant::now();
    while let Some(late) = client.survey()?.into_iter().find(has_part) {
        if whole.elapsed() > client.timeout() {
            return Err(Error::Timeout(late.server));
        }
        std::thread::sleep(POLL / 10);
    }
    Ok(now)
}

/// Tells `progress` of the phase that the slowest servers are in. `shown` is what it was last told.
fn show(parts: &[Moving], shown: &mut Option<(String, u64)>, progress: &dyn Progress) {
    let Some(phase) = parts.iter().map(|part| part.phase).min() else { return };
    let parts = parts.iter().filter(|part| part.phase == phase);
    let (done, total) = parts.fold((0, 0), |sum, part| (sum.0 + part.done, sum.1 + part.total));
    let name = phase.to_string();
    let before = shown.take().filter(|shown| shown.0 == name).map_or_else(
        || {
            progress.begin(&name, total);
            0
        },
        |shown| shown.1,
    );
    progress.advance(done.saturating_sub(before));
    *shown = Some((name, done.max(before)));
}
