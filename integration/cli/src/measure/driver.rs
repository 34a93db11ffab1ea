//! One client of a measurement.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hopbound::{Answer, Client};
use hopbound_graph::random::Random;
use hopbound_rpc::{self as rpc, Error};

use super::job::{Question, Roots};
use super::{Session, Target};

/// So many outcomes are gathered before they go to the shared histograms.
const GATHERED: usize = 256;
/// The most queries that are sent in a row when they are behind time.
const BURST: usize = 64;
/// So long after the end, the queries that are still behind time are given up.
const LAST_CALL: Duration = Duration::from_secs(1);

struct Outcome {
    job: usize,
    waited: Duration,
    /// How long after it was due it was sent.
    lag: Duration,
    /// Its hops and rows, unless it was refused.
    answer: Option<(u32, usize)>,
}

pub(super) struct Driver<'a> {
    session: &'a Session<'a>,
    number: usize,
    random: Random,
    /// How many questions it has drawn.
    drawn: usize,
    outcomes: Vec<Outcome>,
}

impl<'a> Driver<'a> {
    pub(super) fn new(session: &'a Session<'a>, number: usize) -> Self {
        let random = Random::new(&[session.load.seed, number as u64]);
        Self { session, number, random, drawn: 0, outcomes: Vec::with_capacity(GATHERED) }
    }

    /// The jobs take turns.
    fn draw(&mut self) -> (usize, Question<'a>) {
        let Session { jobs, load, .. } = self.session;
        let at = (self.number + self.drawn) % jobs.len();
        self.drawn += 1;
        (at, Question::draw(&jobs[at], load.batch, &mut self.random))
    }

    /// Sends each query when it has the outcome of the last.
    pub(super) fn closed_loop(mut self, mut target: Target<'_>) -> Result<()> {
        let (session, mut has_measured) = (self.session, false);
        loop {
            let (question, sent) = (self.draw(), Instant::now());
            if session.failed.load(Relaxed) || (sent >= session.end && has_measured) {
                self.hand_in();
                return Ok(());
            }
            let answer = target.ask(&question.1);
            self.note(&question, [sent, sent], answer)?;
            has_measured = sent >= session.start;
        }
    }

    /// Sends each query when it is due, however many are under way, and counts its time from then.
    /// So a stall shows in every query that it delays.
    pub(super) fn open_loop(mut self, client: &Client, rate: f64) -> Result<()> {
        // Linux would otherwise let each wait run 50 µs over.
        #[cfg(target_os = "linux")]
        rustix::thread::set_current_timer_slack(Some(std::num::NonZero::<u64>::MIN)).ok();
        let (session, mut pipeline, mut under_way) =
            (self.session, client.pipeline(), HashMap::new());
        let (clients, number) = (session.load.clients.get(), self.number);
        let due = |drawn: usize| {
            let due =
                session.begin + Duration::from_secs_f64((drawn * clients + number) as f64 / rate);
            Some(due).filter(|&due| due < session.end)
        };
        while !session.failed.load(Relaxed) {
            let now = Instant::now();
            let next = |drawn| due(drawn).filter(|_| now < session.end + LAST_CALL);
            for _ in 0..BURST {
                let Some(due) = next(self.drawn).filter(|&due| due <= now) else { break };
                let question = self.draw();
                let (name, seed) = (&question.1.job.query.name, question.1.seed);
                let ticket = match &question.1.roots {
                    Roots::One(root) => pipeline.query(name, root, seed),
                    Roots::Batch(roots) => pipeline.batch(name, roots, seed),
                };
                under_way.insert(
                    ticket.with_context(|| question.1.to_string())?,
                    (question, [due, now]),
                );
            }
            if next(self.drawn).is_none() && pipeline.under_way() == 0 {
                break;
            }
            let until = next(self.drawn).unwrap_or(now + LAST_CALL).min(now + LAST_CALL);
            // Answers that have come already are all taken before more is sent.
            while let Some((ticket, answer)) = pipeline.receive(until) {
                let (question, times) =
                    under_way.remove(&ticket).context("an answer came twice")?;
                self.note(&question, times, answer)?;
                if !pipeline.has_outcome() {
                    break;
                }
            }
        }
        if due(self.drawn).is_some() {
            session.report.lock().fell_behind = true;
        }
        self.hand_in();
        Ok(())
    }

    fn note(
        &mut self,
        (job, question): &(usize, Question<'_>),
        [due, sent]: [Instant; 2],
        answer: rpc::Result<Answer>,
    ) -> Result<()> {
        let waited = due.elapsed();
        let answer = match answer {
            Ok(answer) => Some((answer.hops, answer.rows.len())),
            Err(Error::Busy(_)) => None,
            Err(error) => return Err(error).with_context(|| question.to_string()),
        };
        if due >= self.session.start {
            self.outcomes.push(Outcome { job: *job, waited, lag: sent - due, answer });
        }
        if self.outcomes.len() == GATHERED {
            self.hand_in();
        }
        Ok(())
    }

    fn hand_in(&mut self) {
        let report = &mut *self.session.report.lock();
        for Outcome { job, waited, lag, answer } in self.outcomes.drain(..) {
            report.lag.record(lag);
            match answer {
                Some((hops, rows)) => report.tallies[job].record(hops, rows, waited),
                None => report.tallies[job].refused.record(waited),
            }
        }
        report.elapsed = report.elapsed.max(self.session.start.elapsed());
    }
}
