//! Puts load on a cluster or an embedded engine, and times the answers.

mod driver;
mod job;
mod tally;

use std::num::NonZero;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use hopbound_graph::Progress;
use parking_lot::Mutex;

use crate::output;
use driver::Driver;
pub(crate) use job::{Job, Target};
pub(crate) use tally::{Tally, Times};

/// How much load, and for how long.
#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) clients: NonZero<usize>,
    /// The requests a second of all clients together. Without it, each waits for its last answer.
    pub(crate) rate: Option<f64>,
    /// The roots in each request, if they are batches.
    pub(crate) batch: Option<usize>,
    pub(crate) warm_up: Duration,
    pub(crate) duration: Duration,
    pub(crate) seed: u64,
}

/// What happened after the warm-up.
pub(crate) struct Report {
    /// One for each job.
    pub(crate) tallies: Vec<Tally>,
    pub(crate) elapsed: Duration,
    /// How long after they were due the requests were sent.
    pub(crate) lag: Times,
    /// Whether the clients could not send all that the rate asked for.
    pub(crate) fell_behind: bool,
}

/// What the clients share.
struct Session<'a> {
    jobs: &'a [Job],
    load: Load,
    /// When the warm-up begins.
    begin: Instant,
    start: Instant,
    end: Instant,
    failed: AtomicBool,
    report: Mutex<Report>,
}

/// Runs the jobs in turn on each client. A refusal is counted, and any other failure ends the run.
pub(crate) fn run(
    target: &Target<'_>,
    jobs: &[Job],
    load: Load,
    progress: &dyn Progress,
) -> Result<Report> {
    let (tallies, lag) = (vec![Tally::default(); jobs.len()], Times::default());
    let report = Mutex::new(Report { tallies, elapsed: load.duration, lag, fell_behind: false });
    let (begin, failed) = (Instant::now(), false.into());
    let (start, end) = (begin + load.warm_up, begin + load.warm_up + load.duration);
    let session = Session { jobs, load, begin, start, end, failed, report };
    let fail = |_: &_| session.failed.store(true, Relaxed);
    let drive = &|number| match (target, load.rate) {
        (_, None) => Driver::new(&session, number).closed_loop(target.clone()),
        (Target::Cluster(client), Some(rate)) => {
            Driver::new(&session, number).open_loop(client, rate)
        }
        (Target::Embedded(_), Some(_)) => bail!("a rate needs a cluster"),
    };
    std::thread::scope(|scope| {
        let spawn = |number| {
            let work = move || drive(number).inspect_err(fail);
            anyhow::Ok(std::thread::Builder::new().spawn_scoped(scope, work)?)
        };
        let threads = (0..load.clients.get()).map(spawn).collect::<Result<Vec<_>>>();
        let threads = threads.inspect_err(fail)?;
        session.show_progress(progress);
        threads.into_iter().try_for_each(|thread| thread.join().expect("no panic"))
    })?;
    Ok(session.report.into_inner())
}

impl Session<'_> {
    fn show_progress(&self, progress: &dyn Progress) {
        const TICK: Duration = Duration::from_millis(100);
        let clients = output::counted(self.load.clients.get() as u64, "client");
        let ticks = (self.end - self.begin).div_duration_f64(TICK) as u64;
        progress.begin(&format!("measuring with {clients}"), ticks);
        while Instant::now() + TICK < self.end && !self.failed.load(Relaxed) {
            std::thread::sleep(TICK);
            progress.advance(1);
        }
    }
}
