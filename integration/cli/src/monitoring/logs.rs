//! Writes the events of the crate `tracing` to standard error, a line for each.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use clap::ValueEnum;
use tracing::level_filters::LevelFilter;

use crate::output::{printable, printable_json};

static IS_JSON: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Format {
    Text,
    Json,
}

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Level {
    Off,
    Error,
    Warn,
    Info,
    Debug,
}

/// Standard error, for events whose fields can hold any text. Each write is one whole event.
struct Escaping(Format);

impl Write for Escaping {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(event);
        let text = text.trim_end_matches('\n');
        let line = match self.0 {
            Format::Text => printable(text),
            Format::Json => printable_json(text),
        };
        io::stderr().write_all(format!("{line}\n").as_bytes()).map(|()| event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}

pub(super) fn start(format: Format, level: Level) {
    let level = match level {
        Level::Off => return,
        Level::Error => LevelFilter::ERROR,
        Level::Warn => LevelFilter::WARN,
        Level::Info => LevelFilter::INFO,
        Level::Debug => LevelFilter::DEBUG,
    };
    let lines = tracing_subscriber::fmt().with_max_level(level).with_target(false);
    // A complaint that standard error has closed would go there too, and panic.
    let lines = lines.with_writer(move || Escaping(format)).log_internal_errors(false);
    match format {
        Format::Text => lines.init(),
        Format::Json => {
            lines.json().flatten_event(true).init();
            IS_JSON.store(true, Relaxed);
            std::panic::set_hook(Box::new(|panic| {
                tracing::error!(thread = std::thread::current().name(), %panic, "panicked");
            }));
        }
    }
}

/// If standard error is to hold only JSON, logs a line that was meant for a person, and says so.
pub(crate) fn divert(line: &str) -> bool {
    if !IS_JSON.load(Relaxed) {
        return false;
    }
    match line.split_once(": ") {
        Some(("error", error)) => tracing::error!(error, "failed"),
        Some(("warning", warning)) => tracing::warn!("{warning}"),
        _ => tracing::info!("{line}"),
    }
    true
}
