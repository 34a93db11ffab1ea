//! Each server's part in a move.

use std::num::NonZero;

use hopbound_graph::{PartKey, Replicas, ServerId};
use hopbound_rpc::live::{Moving, Phase, Round};
use hopbound_store::{Edit, Result, Share};
use serde::{Deserialize, Serialize};

use super::Order;
use super::tasks::{Cursors, Turn, Walk};
use crate::copying::Pace;
use crate::damage;
use crate::journal::Key;
use crate::log::Begun;
use crate::note::Note;
use crate::rejoin;
use crate::ties::Tie;
use crate::work::Work;

/// What is left of a phase.
#[derive(Serialize, Deserialize)]
enum Task {
    /// It has been reported as done.
    None,
    Report,
    /// The replicas, and then any vertices that get another home.
    Copy(Cursors, Option<Walk>),
    Sweep(Walk),
    Settle(Round),
    AwaitQueries,
    Drop,
    Mirror(Walk, Vec<ServerId>),
    Resend(Cursors),
    Claim(Option<PartKey>, Vec<ServerId>),
}

#[derive(Serialize, Deserialize)]
struct Duty {
    moving: Moving,
    lead: ServerId,
    rate: Option<NonZero<u64>>,
    /// A mend works on the current epoch, and its own number is that of none.
    is_mend: bool,
    holds_writes: bool,
    task: Task,
}

pub(crate) struct Duties {
    duty: Option<Duty>,
    round: Option<Begun>,
    /// Whether an order has come since the duty last went on.
    is_fresh: bool,
}

impl Duties {
    pub(crate) fn open(edit: &Edit<'_>) -> Result<Self> {
        Ok(Self { duty: Key::duty().get(edit)?, round: None, is_fresh: false })
    }

    pub(crate) fn moving(&self) -> Option<Moving> {
        self.duty.as_ref().map(|duty| duty.moving)
    }

    pub(crate) fn is_mending(&self) -> bool {
        self.duty.as_ref().is_some_and(|duty| duty.is_mend)
    }

    pub(crate) fn holds_writes(&self) -> bool {
        self.duty.as_ref().is_some_and(|duty| duty.holds_writes)
    }

    /// The rate of the work in the background. A slow move need not be slow to drop its replicas.
    pub(crate) fn rate(&self, own: NonZero<u64>) -> NonZero<u64> {
        match &self.duty {
            Some(Duty { rate: Some(rate), task: Task::Drop, .. }) => own.max(*rate),
            Some(Duty { rate: Some(rate), .. }) => *rate,
            _ => own,
        }
    }

    /// Whether it has work left, and if so whether that is yet to begin.
    pub(crate) fn pending(&self) -> Option<bool> {
        self.duty.as_ref().filter(|duty| !matches!(duty.task, Task::None)).map(|_| self.is_fresh)
    }

    /// Takes an order from `lead`, unless a mend has taken the place of its move.
    pub(crate) fn take(
        &mut self,
        work: &mut Work<'_, '_>,
        (lead, epoch): (ServerId, u64),
        order: Order,
    ) -> Result<()> {
        let mut moving = Moving::new(epoch, order.phase());
        let new = |is_mend| Duty {
            moving,
            lead,
            rate: None,
            is_mend,
            holds_writes: false,
            task: Task::None,
        };
        let mut duty = match (&order, self.duty.take()) {
            (Order::Stage { .. }, _) if !work.edit.tally().is_restoring => new(false),
            (Order::Align(_), _) => new(true),
            (_, Some(duty)) if duty.moving.epoch == epoch => {
                moving.plan = duty.moving.plan;
                Duty { moving, ..duty }
            }
            (_, duty) => {
                self.duty = duty;
                return Ok(());
            }
        };
        duty.task = duty.begin(work, order)?;
        Key::duty().set(work.edit, &duty);
        *self = Self { duty: Some(duty), round: None, is_fresh: true };
        Ok(())
    }

    /// Hears that the move to `epoch` has ended. The servers that it has left out are let go.
    pub(crate) fn end(&mut self, work: &mut Work<'_, '_>, epoch: u64) {
        if self.duty.take_if(|duty| duty.moving.epoch == epoch).is_some() {
            Key::duty().delete(work.edit);
            let sharding = work.edit.layout().sharding.clone();
            // A lead that has left keeps its channels, so that the others hear of the end.
            if sharding.has(work.post.server) {
                work.post.log.set_servers(work.edit, sharding.members().collect());
            }
        }
    }

    /// Hears that `peer` has no channel to this server, which to one that is no member says that
    /// the move has ended without it. Before the switch, any but the lead can just be late.
    pub(crate) fn hear_disowned(&mut self, work: &mut Work<'_, '_>, peer: ServerId) -> Result<()> {
        let Some(Duty { lead, moving: Moving { epoch, phase, .. }, .. }) = self.duty else {
            return Ok(());
        };
        let is_over = phase != Phase::Discard && (peer == lead || phase >= Phase::Switch);
        match is_over && !work.edit.layout().sharding.has(work.post.server) {
            true => self.take(work, (lead, epoch), Order::Discard),
            false => Ok(()),
        }
    }

    /// Goes on with the phase, and reports it if it has ended. No note may have been sent in this
    /// step yet, since a round of settling would not wait for it.
    pub(crate) fn advance(
        &mut self,
        work: &mut Work<'_, '_>,
        pace: &mut Pace,
        log_bytes: u64,
    ) -> Result<()> {
        self.is_fresh = false;
        let Some(duty) = &mut self.duty else { return Ok(()) };
        let epoch = if duty.is_mend { work.edit.tally().epoch } else { duty.moving.epoch };
        let (before, mut report) = (duty.moving.done, (false, 0));
        let mut turn = Turn { work, pace, log_bytes, moving: &mut duty.moving };
        let is_done = match &mut duty.task {
            Task::None => false,
            Task::Report => true,
            Task::Copy(cursors, walk) => {
                // From here on each write is repaired for. Those before need the sweep.
                report.0 = turn.work.edit.tally().writes > 0;
                turn.copy(cursors)?
                    && walk.as_mut().map_or(Ok(true), |walk| turn.hand_over(walk))?
            }
            Task::Sweep(walk) => turn.sweep(walk, epoch)?,
            Task::Settle(round) => {
                // A vertex must not change hands while its old or its new home lacks a part of it.
                if is_shifting(turn.work.edit) {
                    damage::check_originals(turn.work.edit)?;
                }
                if damage::awaited_home(turn.work.edit).is_some() {
                    self.round = None;
                    return Ok(());
                }
                let log = &*turn.work.post.log;
                self.round = self.round.take().or_else(|| log.begin_round(*round));
                let ended =
                    self.round.take_if(|begun| log.laggards(&begun.barrier).next().is_none());
                ended.map(|begun| report = (begun.has_more, begun.mark)).is_some()
            }
            Task::AwaitQueries => !turn.work.edit.has_old_queries(),
            Task::Drop => turn.drop_closed()?,
            Task::Mirror(walk, restored) => turn.reconcile(walk, restored)?,
            Task::Resend(cursors) => turn.resend(cursors)?,
            Task::Claim(last, restored) => turn.claim(last, restored),
        };
        let (Moving { epoch, phase, done, .. }, (has_more, mark)) = (duty.moving, report);
        if is_done {
            duty.task = Task::None;
            work.post.send(duty.lead, Note::Done { epoch, phase, has_more, mark });
        }
        if is_done && phase == Phase::Discard && !work.edit.layout().sharding.has(work.post.server)
        {
            self.duty = None;
            Key::duty().delete(work.edit);
        } else if is_done || done != before {
            Key::duty().set(work.edit, duty);
        }
        Ok(())
    }
}

impl Duty {
    /// Does what an order needs at once, and returns the rest.
    fn begin(&mut self, work: &mut Work<'_, '_>, order: Order) -> Result<Task> {
        let (epoch, current, server) =
            (self.moving.epoch, work.edit.tally().epoch, work.post.server);
        let shifts = is_shifting(work.edit);
        Ok(match order {
            Order::Stage { share, rate, joiners } => {
                (self.moving.plan, self.rate) = (share.layout.plan, rate);
                stage(work, epoch, *share, &joiners)?;
                Task::Report
            }
            Order::Copy => {
                work.tracks.track(work.edit, epoch)?;
                let holders = work.post.log.servers().filter(|&holder| shifts || holder != server);
                let cursors = self.cursors(work, epoch, holders);
                self.moving.total += if shifts { work.edit.tally().vertices } else { 0 };
                Task::Copy(cursors, shifts.then_some(Walk::NEW))
            }
            Order::Repair => {
                (self.holds_writes, self.moving.total) = (false, work.edit.tally().vertices);
                Task::Sweep(Walk::NEW)
            }
            Order::Settle(round) => Task::Settle(round),
            Order::Hold => {
                self.holds_writes = true;
                Task::Report
            }
            Order::Switch => {
                work.edit.switch(epoch)?;
                // Marks are kept by the homes, so those of the old ones are of no use.
                if shifts {
                    work.tracks.begin_anew(work.edit)?;
                }
                Task::Report
            }
            Order::Drain => {
                self.holds_writes = false;
                Task::AwaitQueries
            }
            Order::Discard => {
                self.holds_writes = false;
                for other in Vec::from_iter(work.edit.epochs().skip(1).map(|open| open.0)) {
                    work.tracks.forget(work.edit, other);
                    work.edit.close_epoch(other)?;
                }
                Task::Drop
            }
            Order::Align(served) => {
                if served != current && work.edit.epochs().any(|open| open.0 == served) {
                    work.edit.switch(served)?;
                    work.tracks.track(work.edit, served)?;
                }
                self.moving.plan = work.edit.tally().plan;
                let members = work.edit.layout().sharding.members().collect();
                work.post.log.set_servers(work.edit, members);
                Task::Report
            }
            Order::Mirror(restored) => {
                if restored.contains(&server) {
                    Key::lost_notes().delete(work.edit);
                }
                self.moving.total = work.edit.tally().vertices;
                Task::Mirror(Walk::NEW, restored)
            }
            Order::Resend(restored) => {
                work.edit.set_restoring(damage::has_lost_notes(work.edit)?);
                rejoin::end_reconciling(work.edit)?;
                let is_concerned =
                    |peer: &ServerId| restored.contains(peer) || restored.contains(&server);
                Task::Resend(self.cursors(work, current, work.post.peers().filter(is_concerned)))
            }
            Order::Claim(restored) => Task::Claim(None, restored),
            Order::Forget => {
                work.tracks.begin_anew(work.edit)?;
                Task::Report
            }
        })
    }

    fn cursors(
        &mut self,
        work: &mut Work<'_, '_>,
        epoch: u64,
        holders: impl Iterator<Item = ServerId>,
    ) -> Cursors {
        let cursors = Cursors::from_iter(holders.map(|holder| (holder, None)));
        let lent = cursors.keys().filter_map(|&holder| work.edit.lent(epoch, holder));
        self.moving.total = lent.map(Replicas::count).sum();
        if cursors.contains_key(&work.post.server) {
            self.moving.total += work.edit.held(epoch).map_or(0, |held| held.count());
        }
        cursors
    }
}

/// Whether an open epoch has other homes than the current one.
fn is_shifting(edit: &Edit<'_>) -> bool {
    edit.epochs().any(|open| open.1.homes_epoch != edit.layout().homes_epoch)
}

fn stage(
    work: &mut Work<'_, '_>,
    epoch: u64,
    share: Share,
    joiners: &[(ServerId, u64)],
) -> Result<()> {
    let servers =
        work.edit.layout().sharding.members().chain(share.layout.sharding.members()).collect();
    work.post.log.set_servers(work.edit, servers);
    for &(joiner, stamp) in joiners {
        // The lead has begun those channels already.
        if work.post.log.has(joiner) && work.post.log.tie(joiner).stamp != Some(stamp) {
            work.post.log.reset(work.edit, joiner, Tie::with(stamp));
        }
    }
    work.edit.open_epoch(epoch, share)
}
