use std::borrow::Cow;
use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use hopbound::Plan;
use hopbound_graph::{Id, printable};

/// List a plan's replicas as CSV: label,id,part,home,server
#[derive(Args)]
#[command(after_help = "Example:\n  hopbound export social.plan > replicas.csv")]
pub(crate) struct Export {
    /// The plan file
    plan: PathBuf,
}

impl Export {
    pub(crate) fn run(self) -> Result<()> {
        let plan = Plan::read(&self.plan)?;
        let out = std::io::stdout().lock();
        match write(&plan, out.is_terminal(), out).map_err(csv::Error::into_kind) {
            Ok(()) => Ok(()),
            Err(csv::ErrorKind::Io(cause)) => Err(cause.into()),
            Err(other) => anyhow::bail!("{other:?}"),
        }
    }
}

/// A file gets each id exactly, so that it can be read back.
fn write(plan: &Plan, is_terminal: bool, to: impl std::io::Write) -> csv::Result<()> {
    let (schema, mut csv) = (plan.schema(), csv::Writer::from_writer(to));
    csv.write_record(["label", "id", "part", "home", "server"])?;
    for (server, replicas) in plan.replicas().iter().enumerate() {
        for (label, part, ids) in replicas.iter() {
            let part = schema.part_name(part);
            let (name, part) =
                (field(&schema.label(label).name, is_terminal), field(&part, is_terminal));
            for id in ids.iter() {
                let home = plan.sharding().home(label, &id);
                match &id {
                    Id::Text(text) => {
                        csv.serialize((&name, field(text, is_terminal), &part, home, server))?
                    }
                    id => csv.serialize((&name, id.to_string(), &part, home, server))?,
                }
            }
        }
    }
    Ok(csv.flush()?)
}

fn field(text: &str, is_terminal: bool) -> Cow<'_, str> {
    if is_terminal { printable(&as_text(text)).into_owned().into() } else { as_text(text) }
}

/// Puts an apostrophe before what a spreadsheet would run as a formula, or turn into a number
/// or a date. Text that begins with an apostrophe gets one too, so that taking one away always
/// gives back the original.
fn as_text(text: &str) -> Cow<'_, str> {
    let is_risky = text.starts_with(['\t', '\r', '\n', '\''])
        || text.trim_start().starts_with(['=', '+', '-', '@', '#'])
        || looks_like_value(text.trim());
    if is_risky { format!("'{text}").into() } else { text.into() }
}

/// Whether `text` is like `007`, `1e5`, `1/2`, `10%`, `SEPT2` or `true`.
fn looks_like_value(text: &str) -> bool {
    const MONTHS: [&str; 12] = [
        "january",
        "february",
        "march",
        "april",
        "may",
        "june",
        "july",
        "august",
        "september",
        "october",
        "november",
        "december",
    ];
    let text = text.to_lowercase();
    let mut words = text
        .split(|c: char| c.is_ascii_digit() || " .,:/+-%$€£()".contains(c))
        .filter(|word| !word.is_empty());
    let is_month =
        |word: &str| word.len() >= 3 && MONTHS.iter().any(|month| month.starts_with(word));
    let is_part = |word: &str| {
        is_month(word) || (!text.starts_with(word) && ["e", "t", "z", "am", "pm"].contains(&word))
    };
    matches!(&*text, "true" | "false")
        || (text.contains(|c: char| c.is_ascii_digit()) && words.all(is_part))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_formula_stays_text() {
        let marked = ["=1+1", " @x", "-a", "'a", "a=b"].map(as_text);
        assert_eq!(marked, ["'=1+1", "' @x", "'-a", "''a", "a=b"]);
    }

    #[test]
    fn text_that_looks_like_a_value_stays_text() {
        for text in ["007", "1e5", "12.0", "1/2", "2024-01-31", "SEPT2", "10%", "TRUE"] {
            assert_eq!(as_text(text), format!("'{text}"));
        }
        for text in ["alice", "May", "u17", "e5", "P-100", "hasCreator:in"] {
            assert_eq!(as_text(text), text);
        }
    }
}
