//! Long work on every core.

use std::sync::{Mutex, PoisonError};

use hopbound_graph::{Progress, printable};
use pyo3::prelude::*;
use rayon::{ThreadBuilder, ThreadPoolBuilder};

use crate::error::{Fault, Result};

/// A small compressed file can have any number of bad rows, each with a warning.
const MAX_WARNINGS: usize = 1000;

/// The first warnings and the last, which sums up where rows are skipped.
#[derive(Default)]
struct Warnings(Mutex<Vec<String>>);

impl Progress for Warnings {
    fn warn(&self, message: &str) {
        let mut warnings = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        warnings.truncate(MAX_WARNINGS);
        warnings.push(printable(message).into());
    }
}

/// Runs `work` without the GIL, on `threads` threads or with 0 on one for each core, and then
/// passes its warnings on.
///
/// The threads end with the call. A forked child would inherit rayon's global pool without its
/// threads, and wait for them for ever.
pub(crate) fn in_parallel<T: Send>(
    py: Python<'_>,
    threads: usize,
    work: impl FnOnce(&dyn Progress) -> Result<T> + Send,
) -> Result<T> {
    let warnings = Warnings::default();
    let outcome = py.detach(|| {
        let pool = ThreadPoolBuilder::new().num_threads(threads);
        pool.build_scoped(ThreadBuilder::run, |pool| pool.install(|| work(&warnings)))
    });
    for message in warnings.0.into_inner().unwrap_or_else(PoisonError::into_inner) {
        py.import("hopbound.errors")?.call_method1("warn", (message,))?;
    }
    outcome.map_err(Fault::other)?
}
