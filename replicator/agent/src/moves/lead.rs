//! The lead's part in a move: it takes the plan, and orders one phase after another. Every server
//! keeps the record of past moves, since any can come to lead.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use hopbound_graph::ServerId;
use hopbound_rpc::Error;
use hopbound_rpc::live::{Moving, Offer, Phase, Round, Standing};
use hopbound_store::{Edit, Result, Share};
use serde::{Deserialize, Serialize};

use super::{Order, Proposal, agenda};
use crate::journal::{self, Key};
use crate::note::Note;
use crate::rejoin;
use crate::ties::Tie;
use crate::work::Work;

/// One who applies a plan and has not called for so long has gone, and another may take over.
const LEASE: Duration = Duration::from_secs(1);
/// How many moves are remembered after their end.
const REMEMBERED: usize = 64;

#[derive(Serialize, Deserialize)]
struct Move {
    epoch: u64,
    token: u64,
    plan: u64,
    phase: Phase,
    /// The phases that follow.
    agenda: VecDeque<Order>,
    /// Those that take part.
    servers: Vec<ServerId>,
    /// If it is a mend, the servers that were restored.
    restored: Vec<ServerId>,
    is_cancelled: bool,
    /// Whether the plan is for another graph than was loaded.
    is_foreign: bool,
    /// What the servers that have done the phase have said: whether there is more, and their marks.
    reports: BTreeMap<ServerId, (bool, u64)>,
}

#[derive(Default, Serialize, Deserialize)]
struct History {
    /// A cancelled move's epoch is never used again, since notes about it can be under way.
    last_epoch: u64,
    current: Option<Move>,
    /// The epoch, the token and the end of each of the last moves.
    ended: VecDeque<(u64, u64, Standing)>,
}

/// Who is applying a plan, and what they have sent of it.
struct Applicant {
    token: u64,
    heard: Instant,
    calls: u64,
    bytes: Vec<u8>,
}

pub(crate) struct Lead {
    history: History,
    applicant: Option<Applicant>,
}

type Reply = hopbound_rpc::Result<Standing>;

/// The last epoch that the cluster is known to have used.
pub(crate) fn last_epoch(edit: &Edit<'_>) -> Result<u64> {
    Ok(Lead::open(edit)?.last_epoch(edit))
}

/// Forgets all of the moves but that.
pub(crate) fn set_last_epoch(edit: &mut Edit<'_>, last_epoch: u64) {
    Key::lead().set(edit, &History { last_epoch, ..History::default() });
}

impl Lead {
    pub(crate) fn open(edit: &Edit<'_>) -> Result<Self> {
        Ok(Self { history: Key::lead().get(edit)?.unwrap_or_default(), applicant: None })
    }

    pub(crate) fn last_epoch(&self, edit: &Edit<'_>) -> u64 {
        self.history.last_epoch.max(edit.tally().epoch)
    }

    /// Hears that the cluster has used `epoch`. Another lead's mend has then ended any earlier move.
    pub(crate) fn hear_of(&mut self, edit: &mut Edit<'_>, epoch: u64) {
        if epoch > self.history.last_epoch {
            self.history.last_epoch = epoch;
            if let Some(Move { epoch, token, .. }) = self.history.current.take() {
                let is_made = epoch == edit.tally().epoch;
                self.record(
                    epoch,
                    token,
                    if is_made { Standing::Switched } else { Standing::Cancelled },
                );
            }
            Key::lead().set(edit, &self.history);
        }
    }

    /// Lets `token` be the one who applies, unless somebody else is.
    fn admit(&mut self, token: u64, now: Instant) -> Result<&mut Applicant, Standing> {
        self.applicant.take_if(|other| other.token != token && now > other.heard + LEASE);
        let new = || Applicant { token, heard: now, calls: 0, bytes: Vec::new() };
        let applicant = self.applicant.get_or_insert_with(new);
        if applicant.token != token {
            return Err(Standing::Contested(applicant.calls));
        }
        (applicant.heard, applicant.calls) = (now, applicant.calls + 1);
        Ok(applicant)
    }

    /// `duty` is this server's part in any move, which another can lead.
    pub(crate) fn offer(
        &mut self,
        work: &mut Work<'_, '_>,
        offer: Offer,
        (duty, now): (Option<Moving>, Instant),
    ) -> Reply {
        if let Some(ended) = self.history.ended.iter().find(|ended| ended.1 == offer.token) {
            return Ok(ended.2);
        }
        let other = |plan: u64| {
            let message = format!(
                "another apply is under way, of plan {plan:016x}; wait for it, or cancel it"
            );
            Err(Error::Refused(message))
        };
        let moving = match (&self.history.current, duty) {
            (Some(mend), _) if !mend.restored.is_empty() => return Err(mending()),
            (Some(own), _) if own.token == offer.token => Some(own.epoch),
            (Some(same), _) if same.plan == offer.plan && !same.is_cancelled => Some(same.epoch),
            (Some(Move { plan, .. }), _) => return other(*plan),
            _ if work.lead() != work.post.server => return Err(Error::Moved(work.post.server)),
            _ if work.edit.tally().is_restoring => return Err(mending()),
            (None, Some(same)) if same.plan == offer.plan => Some(same.epoch),
            (None, Some(Moving { plan, .. })) => return other(plan),
            (None, None) => None,
        };
        let bytes = match (self.admit(offer.token, now), moving) {
            (Err(contested), _) => return Ok(contested),
            (Ok(_), Some(epoch)) => return Ok(Standing::Moving(epoch)),
            (Ok(applicant), None) => &mut applicant.bytes,
        };
        let follows = offer.offset == bytes.len() as u64;
        if follows {
            bytes.extend(offer.bytes);
        }
        if !follows || !offer.is_last {
            return Ok(Standing::Wants(bytes.len() as u64));
        }
        let proposal = journal::decode::<Proposal>(&std::mem::take(bytes))
            .map_err(|cause| Error::Invalid(format!("the plan cannot be read: {cause}")))
            .and_then(|mut proposal| {
                proposal.fit(work.edit.manifest(), work.edit.layout()).map(|()| proposal)
            });
        let proposal = proposal.inspect_err(|_| self.applicant = None)?;
        Ok(Standing::Moving(self.begin(work, offer.token, proposal)))
    }

    /// A move that has no orders yet.
    fn open_move(&mut self, work: &Work<'_, '_>, agenda: VecDeque<Order>) -> &mut Move {
        self.history.last_epoch = self.last_epoch(work.edit) + 1;
        self.history.current.insert(Move {
            epoch: self.history.last_epoch,
            token: 0,
            plan: work.edit.tally().plan,
            phase: Phase::Stage,
            agenda,
            servers: work.edit.layout().sharding.members().collect(),
            restored: Vec::new(),
            is_cancelled: false,
            is_foreign: true,
            reports: BTreeMap::new(),
        })
    }

    fn begin(&mut self, work: &mut Work<'_, '_>, token: u64, proposal: Proposal) -> u64 {
        let (Proposal { mut layout, replicas, rate, joiners, .. }, live) =
            (proposal, work.edit.layout().clone());
        let shifts = layout.sharding != live.sharding;
        let new = self.open_move(work, agenda::of_plan(shifts));
        (new.token, new.plan) = (token, layout.plan);
        new.is_foreign = layout.fingerprint != work.edit.manifest().fingerprint;
        new.servers.extend(joiners.iter().map(|joiner| joiner.0));
        new.servers.sort_unstable();
        layout.homes_epoch = if shifts { new.epoch } else { live.homes_epoch };

        work.post.log.set_servers(work.edit, new.servers.clone());
        for &(joiner, stamp) in &joiners {
            work.post.log.reset(work.edit, joiner, Tie::with(stamp));
            rejoin::welcome(work, joiner, work.edit.tally().epoch, new.epoch);
        }
        let (epoch, before) = (new.epoch, shifts.then_some(&*live.sharding));
        let shares = Share::split(&layout, &replicas, &new.servers, before).into_iter();
        self.order(
            work,
            shares.map(|share| Order::Stage {
                share: share.into(),
                rate,
                joiners: joiners.clone(),
            }),
        );
        epoch
    }

    /// Mends the cluster after the restore of `server`, in place of any move under way. One that
    /// has begun to switch counts as made.
    pub(crate) fn mend(&mut self, work: &mut Work<'_, '_>, server: ServerId) {
        let (mut served, mut restored) = (work.edit.tally().epoch, vec![server]);
        if let Some(old) = self.history.current.take() {
            let is_made = old.restored.is_empty() && !old.is_cancelled && !old.is_before_switch();
            served = if is_made { old.epoch } else { served };
            self.record(
                old.epoch,
                old.token,
                if is_made { Standing::Switched } else { Standing::Cancelled },
            );
            restored.extend(old.restored.into_iter().filter(|&other| other != server));
        }
        // A lead that is restored no longer knows whom it was mending.
        if server == work.post.server {
            restored = work.edit.layout().sharding.members().collect();
        }
        let epoch = self.last_epoch(work.edit) + 1;
        restored.iter().for_each(|&peer| rejoin::welcome(work, peer, served, epoch));
        let mend = self.open_move(work, agenda::of_mend(&restored));
        mend.restored = restored;
        self.order(work, std::iter::repeat(Order::Align(served)));
    }

    /// Begins a phase, with an order for each server in turn.
    fn order(&mut self, work: &mut Work<'_, '_>, orders: impl Iterator<Item = Order>) {
        let Some(current) = &mut self.history.current else { return };
        current.reports.clear();
        // A round of settling is not prolonged by its own orders.
        work.post.depth = 0;
        for (&server, order) in current.servers.iter().zip(orders) {
            current.phase = order.phase();
            work.post.send(server, Note::Order(current.epoch, order.into()));
        }
        Key::lead().set(work.edit, &self.history);
    }

    pub(crate) fn watch(
        &mut self,
        token: u64,
        epoch: u64,
        (duty, now): (Option<Moving>, Instant),
    ) -> Reply {
        if let Some(ended) = self.history.ended.iter().find(|ended| ended.0 == epoch) {
            return Ok(ended.2);
        }
        let current = self.history.current.as_ref().map(|current| current.epoch);
        if current.or(duty.map(|duty| duty.epoch)) != Some(epoch) {
            return Err(Error::Refused(format!("there is no move to epoch {epoch}")));
        }
        _ = self.admit(token, now);
        Ok(Standing::Moving(epoch))
    }

    pub(crate) fn cancel(&mut self, work: &mut Work<'_, '_>) -> Reply {
        let Some(current) = &mut self.history.current else {
            return Err(match work.lead() == work.post.server {
                true => Error::Refused("no apply is under way".into()),
                false => Error::Moved(work.post.server),
            });
        };
        let epoch = current.epoch;
        if !current.restored.is_empty() {
            return Err(mending());
        } else if !current.is_cancelled {
            if !current.is_before_switch() {
                return Err(Error::Refused(
                    "it is too late to cancel: the servers are switching; apply the old plan"
                        .into(),
                ));
            }
            (current.is_cancelled, current.agenda) = (true, VecDeque::new());
            // A server that was to join is not waited for, since its loss may be why.
            current.servers.retain(|&server| work.edit.layout().sharding.has(server));
            self.order(work, std::iter::repeat(Order::Discard));
        }
        Ok(Standing::Moving(epoch))
    }

    /// Hears that `server` has done `phase` of the move to `epoch`.
    pub(crate) fn hear(
        &mut self,
        work: &mut Work<'_, '_>,
        server: ServerId,
        (epoch, phase): (u64, Phase),
        report: (bool, u64),
    ) {
        let is_meant = |own: &&mut Move| {
            (own.epoch, own.phase) == (epoch, phase) && own.servers.contains(&server)
        };
        let Some(own) = self.history.current.as_mut().filter(is_meant) else { return };
        own.reports.insert(server, report);
        if own.reports.len() == own.servers.len() {
            if let Some(orders) = own.next() {
                // Nothing depends any more on a server that has left. It empties itself at the end.
                if matches!(orders[0], Order::Discard) {
                    let members = &work.edit.layout().sharding;
                    own.servers.retain(|&own| members.has(own) || own == work.post.server);
                }
                return self.order(work, orders.into_iter());
            }
            let standing = if own.is_cancelled { Standing::Cancelled } else { Standing::Switched };
            for member in Vec::from_iter(work.edit.layout().sharding.members()) {
                work.post.send(member, Note::End(epoch, standing));
            }
            let token = own.token;
            self.record(epoch, token, standing);
            self.history.current = None;
        }
        Key::lead().set(work.edit, &self.history);
    }

    /// Hears that the move to `epoch` has ended so.
    pub(crate) fn hear_end(&mut self, edit: &mut Edit<'_>, epoch: u64, standing: Standing) {
        if self.history.ended.iter().all(|ended| ended.0 != epoch) {
            self.record(epoch, 0, standing);
            Key::lead().set(edit, &self.history);
        }
    }

    fn record(&mut self, epoch: u64, token: u64, standing: Standing) {
        self.history.ended.push_front((epoch, token, standing));
        self.history.ended.truncate(REMEMBERED);
        self.applicant = None;
    }
}

fn mending() -> Error {
    Error::Refused(
        "the cluster is mending after a restore; wait until `status` shows no move".into(),
    )
}

impl Move {
    fn is_before_switch(&self) -> bool {
        self.agenda.iter().any(|order| matches!(order, Order::Switch))
    }

    /// The next order for each server, unless the move is over.
    fn next(&mut self) -> Option<Vec<Order>> {
        let has_more = self.reports.values().any(|report| report.0);
        if let Phase::Settle(depth) = self.phase
            && has_more
        {
            let again = |&(_, since): &(bool, u64)| {
                Order::Settle(Round { depth: depth.saturating_add(1), since })
            };
            return Some(self.reports.values().map(again).collect());
        }
        let is_fit = self.phase == Phase::Copy && !has_more && !self.is_foreign;
        self.agenda.pop_front_if(|next| is_fit && matches!(next, Order::Repair));
        self.agenda.pop_front().map(|order| vec![order; self.servers.len()])
    }
}
