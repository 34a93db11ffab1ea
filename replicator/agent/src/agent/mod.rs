//! The replicator's decisions, one step at a time.

mod notes;

use std::time::{Duration, Instant};

use hopbound_graph::ServerId;
use hopbound_rpc::Error;
use hopbound_rpc::live::{Errand, Feed, Outcome, Phase, Pull, Replication};
use hopbound_store::{Edit, Result, Store};

use crate::copying::{self, Pace, TICK};
use crate::damage::{self, Damage};
use crate::failures::{Failures, NoteId};
use crate::feeds::Feeds;
use crate::log::Log;
use crate::moves::{Duties, Lead};
use crate::pulls::Pulls;
use crate::tracks::Tracks;
use crate::waits::{Asker, Until, Waits};
use crate::work::Work;
use crate::writes::Writes;
use crate::{Options, digests, dump, rejoin, repair, replicas, ties};

/// How long a move waits after its work has failed, before it tries that again.
const STALL: Duration = Duration::from_secs(1);

/// What has happened since the last step.
#[derive(Debug)]
#[non_exhaustive]
pub enum Input {
    /// An errand has come. It gets one [`Effect::Reply`] with this ticket, by this deadline.
    Errand(u64, Errand, Instant),
    /// The [`Effect::Pull`] from this home has ended.
    Fed(ServerId, hopbound_rpc::Result<Feed>),
}

/// What is to be done once a step's edit has been committed, and not before.
#[derive(Debug)]
#[non_exhaustive]
pub enum Effect {
    /// Reply to the errand that has this ticket.
    Reply(u64, hopbound_rpc::Result<Outcome>),
    /// Send this to that home, and bring back exactly one [`Input::Fed`].
    Pull(ServerId, Pull),
    /// [Report](hopbound_store::Freshness::report) this.
    Fresh(ServerId, Instant),
    /// That server is dialled there, unless the cluster file says otherwise.
    Address(ServerId, String),
}

/// What a step has decided beside its edit.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Decision {
    /// What is to be done.
    pub effects: Vec<Effect>,
    /// Whether somebody will rely on the edit, so that it must survive a power cut.
    pub must_sync: bool,
    /// When the next step is due, if nothing happens before.
    pub wake: Option<Instant>,
    /// How the replicator is, but for staleness, which the store knows.
    pub state: Replication,
    /// Why the server must answer no query, if its store is not the one that its peers know.
    pub outdated: Option<Error>,
}

impl Decision {
    pub(crate) fn wake_by(&mut self, moment: Instant) {
        self.wake = Some(self.wake.map_or(moment, |wake| wake.min(moment)));
    }
}

/// Makes a replicator's decisions. A store has one at a time.
///
/// If a step fails, or its edit is not committed, [recover](Agent::recover) before the next. Its errands
/// have then failed, and the outcomes of its pulls are of no use.
pub struct Agent {
    log: Log,
    tracks: Tracks,
    desk: Desk,
}

/// All that a step uses beside its [`Work`].
struct Desk {
    options: Options,
    feeds: Feeds,
    pulls: Pulls,
    writes: Writes,
    waits: Waits,
    lead: Lead,
    duties: Duties,
    pace: Pace,
    /// The newest epoch whose addresses have been handed out.
    addressed: Option<u64>,
    damage: Damage,
    failures: Failures,
    /// Why its part in a move does not go on, and when that is tried again.
    stall: Option<(String, Instant)>,
}

impl Agent {
    /// Goes on from where the store's last agent was.
    pub fn open(store: &Store, options: &Options) -> Result<Self> {
        let mut edit = store.edit()?;
        let (log, tracks) = (Log::open(&edit)?, Tracks::open(&mut edit)?);
        let own = ties::own(&edit)?;
        let desk = Desk {
            options: options.clone(),
            feeds: Feeds::new(own, options.max_staleness),
            pulls: Pulls::new(own),
            writes: Writes::open(&edit, options.sessions_per_generation)?,
            waits: Waits::default(),
            lead: Lead::open(&edit)?,
            duties: Duties::open(&edit)?,
            pace: Pace::default(),
            addressed: None,
            damage: Damage::default(),
            failures: Failures::default(),
            stall: None,
        };
        edit.commit(false)?;
        Ok(Self { log, tracks, desk })
    }

    /// Goes back to what the store has, after a failure and [`Store::recover`]. It remembers enough
    /// that the same cause does not fail each further step. After an error it can be called again.
    pub fn recover(&mut self, store: &Store) -> Result<()> {
        self.note_failure();
        self.reopen(store)
    }

    pub(crate) fn note_failure(&mut self) {
        self.desk.failures.record();
    }

    pub(crate) fn reopen(&mut self, store: &Store) -> Result<()> {
        let old = std::mem::replace(self, Self::open(store, &self.desk.options)?);
        self.desk.failures = old.desk.failures;
        Ok(())
    }

    /// Makes one step, in an `edit` that has nothing else.
    pub fn decide(
        &mut self,
        edit: &mut Edit<'_>,
        inputs: Vec<Input>,
        now: Instant,
    ) -> Result<Decision> {
        let (Self { log, tracks, desk }, mut decision) = (self, Decision::default());
        let mut work = Work::new(edit, tracks, log);
        desk.failures.begin_step(now);
        work.is_careful |= desk.failures.is_recent();
        work.repairs.is_mending = desk.duties.is_mending();
        let (pulls, others): (Vec<_>, _) = inputs
            .into_iter()
            .partition(|input| matches!(input, Input::Errand(_, Errand::Pull(_), _)));
        pulls.into_iter().try_for_each(|input| desk.take(&mut work, input, now, &mut decision))?;
        work.edit.tidy(0)?;
        let refreshes = desk.go_on(&mut work, now, &mut decision)?;
        others.into_iter().try_for_each(|input| desk.take(&mut work, input, now, &mut decision))?;
        if let Some(due) = desk.damage.tend(&mut work, now)? {
            decision.wake_by(due);
        }
        desk.finish(&mut work, now, &mut decision)?;

        match desk.duties.pending() {
            Some(true) if desk.stall.is_none() => decision.wake_by(now),
            Some(_) => decision.wake_by(now + TICK),
            None if refreshes || desk.stall.is_some() || edit.is_untidy() => {
                decision.wake_by(now + TICK)
            }
            None => {}
        }
        desk.pulls.answer(edit, log, now, &mut decision);
        desk.waits.end(edit, log, now, &mut decision);
        if let Some((epoch, layout)) = edit.epochs().max_by_key(|open| open.0)
            && desk.addressed.replace(epoch) != Some(epoch)
        {
            let addresses = edit.layout().addresses.iter().chain(&layout.addresses).cloned();
            decision.effects.extend(addresses.map(|(server, at)| Effect::Address(server, at)));
        }
        desk.feeds.pull(edit, log, now, &mut decision)?;
        let state = &mut decision.state;
        state.is_restoring = edit.tally().is_restoring;
        state.moving = desk.duties.moving();
        let sharding = &edit.layout().sharding;
        let is_early = sharding.has(edit.server())
            && state.moving.is_some_and(|own| own.phase < Phase::Switch);
        state.fault = desk.feeds.fault(|peer| is_early && !sharding.has(peer));
        state.fault = state.fault.take().or_else(|| Some(desk.stall.as_ref()?.0.clone()));
        decision.outdated = desk.feeds.outdated(edit.server());
        (state.backlog_bytes, state.lapsed) = (log.bytes(), log.lapsed().collect());
        state.unmet_repairs = replicas::unmet(edit, edit.tally().epoch)?;
        Ok(decision)
    }
}

impl Desk {
    /// Goes on with the work in the background, and says whether a refresh has more.
    fn go_on(
        &mut self,
        work: &mut Work<'_, '_>,
        now: Instant,
        decision: &mut Decision,
    ) -> Result<bool> {
        let Options { log_bytes, copy_rate, .. } = self.options;
        self.pace.fill(self.duties.rate(copy_rate), now);
        if self.stall.as_ref().is_none_or(|stall| stall.1 <= now) {
            // Each task can be done twice over, so one that has failed halfway goes on from before that.
            self.stall = match self.duties.advance(work, &mut self.pace, log_bytes) {
                Ok(()) => None,
                Err(cause) if work.is_careful => {
                    Some((format!("its part in the move cannot go on: {cause}"), now + STALL))
                }
                Err(cause) => return Err(cause),
            };
        }
        let refreshes = copying::refresh(work, &mut self.pace, log_bytes)?;
        decision.must_sync |= !work.post.own.is_empty();
        self.take_own(work)?;
        Ok(refreshes)
    }

    /// Does what the step has led to, and writes it all into the edit.
    fn finish(
        &mut self,
        work: &mut Work<'_, '_>,
        now: Instant,
        decision: &mut Decision,
    ) -> Result<()> {
        self.take_own(work)?;
        repair::wake_parents(work)?;
        self.take_own(work)?;
        repair::adopt_children(work)?;
        self.take_own(work)?;
        repair::save(work);
        replicas::send_patches(work)?;

        let (edit, log) = (&mut *work.edit, &mut *work.post.log);
        decision.must_sync |= log.seal(edit);
        log.trim(edit, self.options.log_bytes);
        log.save(edit);
        for (asker, until) in self.writes.finish(edit, log)? {
            self.waits.add(asker, until, now);
        }
        Ok(())
    }

    fn take(
        &mut self,
        work: &mut Work<'_, '_>,
        input: Input,
        now: Instant,
        decision: &mut Decision,
    ) -> Result<()> {
        match input {
            Input::Errand(ticket, errand, deadline) => {
                decision.must_sync |= matches!(
                    errand,
                    Errand::Write(_)
                        | Errand::Declare(..)
                        | Errand::Apply(_)
                        | Errand::Cancel
                        | Errand::Enlist(_)
                );
                work.post.depth = 0;
                let reply = self.run(work, Asker { ticket, deadline }, errand, now)?;
                decision.effects.extend(reply.map(|reply| Effect::Reply(ticket, reply)));
            }
            Input::Fed(home, outcome) => {
                if matches!(outcome, Err(Error::Moved(_)))
                    && self.feeds.is_current(work.post.log, home)
                {
                    self.duties.hear_disowned(work, home)?;
                }
                let runs =
                    self.feeds.take((work.edit, work.post.log), (home, outcome), now, decision);
                for (record, run) in runs {
                    self.apply_run(work, NoteId { sender: home, record, position: None }, &run)?;
                }
            }
        }
        Ok(())
    }

    /// The reply, unless it comes later.
    fn run(
        &mut self,
        work: &mut Work<'_, '_>,
        asker: Asker,
        errand: Errand,
        now: Instant,
    ) -> Result<Option<hopbound_rpc::Result<Outcome>>> {
        let (server, duty) = (work.post.server, (self.duties.moving(), now));
        Ok(Some(match errand {
            Errand::Write(write) => {
                let clog = self.clog(work, now);
                return Ok(self.writes.write(work, asker, write, clog)?.map(Err));
            }
            Errand::Pull(pull) => {
                let is_unchecked =
                    damage::is_from_backup(work.edit)? && !self.feeds.has_same_homes(pull.peer);
                let standing = (self.feeds.pulls_from(pull.peer), is_unchecked);
                let asked = (asker.ticket, pull);
                return Ok(self.pulls.take(work.edit, work.post.log, asked, standing, now));
            }
            Errand::Settle(round) => {
                self.waits.add(asker, Until::Settled(round), now);
                return Ok(None);
            }
            Errand::Declare(..) if work.lead() != server => Err(Error::Moved(server)),
            Errand::Declare(class, name) => {
                let clog = self.clog(work, now);
                return Ok(clog
                    .or_else(|| self.writes.declare(work, asker, class, &name))
                    .map(Err));
            }
            Errand::Apply(offer) => self.lead.offer(work, offer, duty).map(Outcome::Move),
            Errand::Watch { token, epoch } => {
                self.lead.watch(token, epoch, duty).map(Outcome::Move)
            }
            Errand::Cancel => self.lead.cancel(work).map(Outcome::Move),
            Errand::Enlist(servers) => rejoin::enlist(work, servers)?.map(|own| {
                self.feeds.renew(own);
                self.pulls.renew(own);
                Outcome::Enlisted(own.stamp)
            }),
            Errand::Digests(holder, selection) => Ok(digests::digests(work, holder, selection)),
            Errand::Resend(holder, keys) => match self.clog(work, now) {
                Some(clog) => Err(clog),
                None => digests::resend(work, holder, &keys)?.map_or(Ok(Outcome::Done), Err),
            },
            other => dump::answer(work.edit, other).unwrap_or_else(|| {
                Err(Error::Invalid("this server does not run this errand".into()))
            }),
        }))
    }

    /// Why it makes no change now, if it does not.
    fn clog(&mut self, work: &Work<'_, '_>, now: Instant) -> Option<Error> {
        let server = work.post.server;
        if let outdated @ Some(_) = self.feeds.outdated(server) {
            return outdated;
        } else if work.edit.tally().is_restoring {
            return Some(Error::restoring(server));
        } else if self.duties.holds_writes() {
            let reason = "writes wait for it while the homes hand over";
            return Some(self.pulls.blame(server, work.post.peers(), (reason, now)));
        }
        let peer = work.post.log.clogged(self.options.log_bytes)?;
        let reason = format!("the log of server {server} is full of what it has yet to get");
        Some(self.pulls.blame(server, [peer].into_iter(), (&reason, now)))
    }
}
