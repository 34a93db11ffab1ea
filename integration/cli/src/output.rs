//! Standard output: tables, JSON, and the way that figures are written.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

use comfy_table::{CellAlignment, Table, presets};
pub(crate) use hopbound_graph::printable;
use hopbound_graph::{ServerId, Value, is_unprintable};
use hopbound_workload::Bound;
use serde::{Serialize, Serializer};

/// Writes a line, or several. Text that must stay on one line needs [`printable`] first.
pub(crate) fn line(text: impl Display) -> io::Result<()> {
    io::stdout().write_all(printable_lines(&format!("{text}\n")).as_bytes())
}

/// Writes one line of JSON.
pub(crate) fn json(value: &impl Serialize) -> io::Result<()> {
    io::stdout().write_all(printable_json(&(serde_json::to_string(value)? + "\n")).as_bytes())
}

/// Writes a table. A column in which every cell begins as a number does is aligned to the right.
pub(crate) fn table<C: Display, R: IntoIterator<Item = C>>(
    headings: &[impl AsRef<str>],
    rows: impl IntoIterator<Item = R>,
) -> io::Result<()> {
    let text = |cell: C| printable(&cell.to_string()).into_owned();
    let rows: Vec<Vec<_>> =
        rows.into_iter().map(|row| row.into_iter().map(text).collect()).collect();
    let is_figure = |cell: &String| {
        matches!(&**cell, "" | "-" | "none" | "over 255")
            || cell.trim_start_matches('-').starts_with(char::is_numeric)
    };
    let figures: Vec<_> = (0..headings.len())
        .map(|at| rows.iter().filter_map(|row| row.get(at)).all(is_figure))
        .collect();
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    table.set_header(headings.iter().map(|heading| printable(heading.as_ref()))).add_rows(rows);
    for (column, figures) in table.column_iter_mut().zip(figures) {
        column.set_padding((0, 2));
        column.set_cell_alignment(if figures { CellAlignment::Right } else { CellAlignment::Left });
    }
    line(table.trim_fmt())
}

/// Writes names and their values, one pair a line.
pub(crate) fn facts(facts: &[(&str, String)]) -> io::Result<()> {
    let width = facts.iter().map(|fact| fact.0.len()).max().unwrap_or(0);
    facts
        .iter()
        .try_for_each(|(name, value)| line(format_args!("{name:width$}  {}", printable(value))))
}

/// Makes each line of `text` [`printable`].
pub(crate) fn printable_lines(text: &str) -> String {
    Vec::from_iter(text.split('\n').map(printable)).join("\n")
}

/// The same lines of JSON, with an escape for each unprintable character that JSON lets stand.
pub(crate) fn printable_json(text: &str) -> Cow<'_, str> {
    let is_raw = |c: char| c >= '\u{7f}' && is_unprintable(c);
    if !text.contains(is_raw) {
        return text.into();
    }
    let spell = |c: char| if is_raw(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
    text.chars().map(spell).collect()
}

/// A value as JSON has it.
pub(crate) struct Json<'a>(pub(crate) Value<'a>);

impl Serialize for Json<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Null => to.serialize_none(),
            Value::Bool(truth) => to.serialize_bool(truth),
            Value::Int(int) => to.serialize_i64(int),
            Value::Big(big) => to.serialize_u64(big),
            Value::Float(float) if float.is_finite() => to.serialize_f64(float),
            Value::Vector(..) => to.collect_seq(self.0.numbers().map(Json)),
            other => to.collect_str(&other),
        }
    }
}

/// Ascending server numbers, such as `0, 1, 3 to 5`.
pub(crate) fn servers(servers: impl Iterator<Item = ServerId>) -> String {
    let servers = Vec::from_iter(servers);
    let runs = servers.chunk_by(|a, b| a + 1 == *b).flat_map(|run| match run {
        [first, _, .., last] => vec![format!("{first} to {last}")],
        few => few.iter().map(ServerId::to_string).collect(),
    });
    Vec::from_iter(runs).join(", ")
}

/// The most hops that the proof found.
pub(crate) fn worst(hops: Option<u8>) -> String {
    hops.map_or("over 255".into(), |hops| hops.to_string())
}

pub(crate) fn bound(bound: Bound) -> String {
    bound.map_or("none".into(), |bound| bound.to_string())
}

pub(crate) fn bytes(count: u64) -> String {
    bytesize::ByteSize(count).display().iec().to_string()
}

/// With a comma between thousands.
pub(crate) fn count(count: u64) -> String {
    indicatif::HumanCount(count).to_string()
}

/// Such as `1 hop` and `2 hops`.
pub(crate) fn counted(number: impl Into<u64>, noun: &str) -> String {
    let number = number.into();
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

pub(crate) fn time(time: Duration) -> String {
    match time.as_micros() {
        ..10 if !time.is_zero() => format!("{:.1} µs", time.as_secs_f64() * 1e6),
        micros @ ..1000 => format!("{micros} µs"),
        1000..1_000_000 => format!("{:.2} ms", time.as_secs_f64() * 1e3),
        _ => format!("{:.2} s", time.as_secs_f64()),
    }
}

/// Says whether the figures include a delay that was put there on purpose.
pub(crate) fn delay_note(delay: Option<Duration>) -> String {
    delay.map_or("No delay is added between the nodes.".into(), |delay| {
        format!(
            "A proxy adds an emulated delay of {} to each round trip between nodes.",
            time(delay)
        )
    })
}
