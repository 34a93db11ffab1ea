//! Standard error: progress bars, warnings and remarks.

use std::fmt::Display;
use std::io::Write;
use std::time::Duration;

use hopbound_graph::Progress;
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::RwLock;

use crate::monitoring::logs;
use crate::output::printable;

/// Writes a line to standard error. If nobody reads that any more, the work still goes on.
pub(crate) fn say(message: impl Display) {
    let line = message.to_string();
    if !logs::divert(&line) {
        _ = std::io::stderr().write_all(format!("{}\n", printable(&line)).as_bytes());
    }
}

/// Shows a bar for the current phase, if standard error is a terminal, until it is dropped.
#[derive(Default)]
pub(crate) struct Terminal(RwLock<Option<ProgressBar>>);

impl Terminal {
    /// Takes the bar away.
    pub(crate) fn clear(&self) {
        self.0.write().take().inspect(|bar| bar.finish_and_clear());
    }
}

impl Progress for Terminal {
    fn begin(&self, phase: &str, total: u64) {
        self.clear();
        let style = ProgressStyle::with_template("{msg:32!} {wide_bar} {percent:>3}% {elapsed:>4}");
        let bar = ProgressBar::new(total).with_style(style.expect("a valid template"));
        bar.set_message(printable(phase).into_owned());
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(200));
            *self.0.write() = Some(bar);
        }
    }

    fn advance(&self, units: u64) {
        self.0.read().iter().for_each(|bar| bar.inc(units));
    }

    fn warn(&self, message: &str) {
        let warn = || say(format_args!("warning: {message}"));
        self.0.read().as_ref().map_or_else(warn, |bar| bar.suspend(warn));
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.clear();
    }
}
