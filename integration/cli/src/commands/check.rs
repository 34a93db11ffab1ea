use anyhow::Result;
use clap::Args;
use hopbound::{Flaw, Mismatch};
use hopbound_graph::{Schema, ServerId};
use serde_json::json;

use crate::exit::No;
use crate::input::Reaching;
use crate::output::{self, Json};
use crate::terminal::{Terminal, say};

/// The most that the table lists.
const SHOWN: usize = 20;

/// Compare every replica of a running cluster with its original
#[derive(Args)]
#[command(after_help = "\
Examples:
  hopbound check --cluster cluster.toml
  hopbound check --cluster cluster.toml --repair

Queries and writes go on. It exits with 0 only if every replica is right, or has been repaired.")]
pub(crate) struct Check {
    #[command(flatten)]
    reaching: Reaching,
    /// Replace each wrong replica with its original
    #[arg(long)]
    repair: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Its server, label, part and flaw.
fn describe<'a>(schema: &'a Schema, own: &Mismatch) -> (ServerId, &'a str, String, &'static str) {
    let flaw = match own.flaw {
        Flaw::Missing => "missing",
        Flaw::Stray => "stray",
        _ => "differs",
    };
    (own.holder, &schema.label(own.key.label).name, schema.part_name(own.key.part), flaw)
}

impl Check {
    pub(crate) fn run(self) -> Result<()> {
        let mut client = self.reaching.connect()?;
        let found = hopbound::check(&mut client, &Terminal::default())?;
        let wrong = found.mismatches.len();
        let left = match self.repair {
            true => hopbound::repair(&mut client, &found.mismatches)?.mismatches.len(),
            false => wrong,
        };
        if found.restless > 0 {
            let replicas = output::counted(found.restless, "replica");
            say(format_args!("warning: {replicas} changed too often to be compared"));
        }
        let described = found
            .mismatches
            .iter()
            .map(|own| (describe(&client.catalog().schema, own), &own.key.id));
        if self.json {
            let mismatches = Vec::from_iter(described.map(|((server, label, part, flaw), id)| {
                json!({ "server": server, "label": label, "id": Json(id.value()), "part": part, "flaw": flaw })
            }));
            output::json(&json!({
                "replicas": found.replicas,
                "wrong": wrong,
                "repaired": wrong - left,
                "not_compared": found.restless,
                "mismatches": mismatches,
            }))?;
        } else {
            let rows = described.take(SHOWN).map(|((server, label, part, flaw), id)| {
                [server.to_string(), label.into(), id.to_string(), part, flaw.into()]
            });
            if wrong > 0 {
                output::table(&["server", "label", "id", "part", "flaw"], rows)?;
            }
            let counts = [
                ("replicas", found.replicas),
                ("wrong", wrong as u64),
                ("repaired", (wrong - left) as u64),
            ];
            output::facts(&counts.map(|(name, count)| (name, output::count(count))))?;
        }
        let advice =
            if self.repair { "restore their homes from backups" } else { "--repair replaces them" };
        match left {
            0 => Ok(()),
            _ => Err(No(format!(
                "{} not as the originals; {advice}",
                output::counted(left as u64, "replica")
            ))
            .into()),
        }
    }
}
