use anyhow::Result;
use clap::Args;
use hopbound::{Checked, Damage, Flaw, Mismatch};
use hopbound_graph::{Schema, ServerId};
use serde_json::json;

use crate::exit::No;
use crate::input::Reaching;
use crate::output::{self, Json};
use crate::terminal::{Terminal, say};

/// The most that the table lists.
const SHOWN: usize = 20;

/// Verify a running cluster's checksums, and compare every replica with its original
#[derive(Args)]
#[command(after_help = "\
Examples:
  hopbound check --cluster cluster.toml
  hopbound check --cluster cluster.toml --repair

Queries and writes go on. It exits with 0 only if no file is damaged and every replica is right, or
if that is so after the repair.")]
pub(crate) struct Check {
    #[command(flatten)]
    reaching: Reaching,
    /// Replace each wrong or damaged replica with its original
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
        let after = match self.repair && (wrong > 0 || !found.damage.is_empty()) {
            true => hopbound::repair(&mut client, &found.mismatches)?,
            false => found.clone(),
        };
        let left = after.mismatches.len();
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
            let damage = Vec::from_iter(found.damage.iter().map(|own| {
                let is_it = |left: &Damage| (left.server, &left.family) == (own.server, &own.family);
                let repaired = !after.damage.iter().any(is_it);
                json!({ "server": own.server, "family": own.family, "cause": own.cause, "repaired": repaired })
            }));
            output::json(&json!({
                "replicas": found.replicas,
                "wrong": wrong,
                "repaired": wrong - left,
                "not_compared": found.restless,
                "mismatches": mismatches,
                "damage": damage,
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
                ("damaged column families", found.damage.len() as u64),
            ];
            output::facts(&counts.map(|(name, count)| (name, output::count(count))))?;
        }
        let faults = faults(&after, self.repair);
        if faults.is_empty() { Ok(()) } else { Err(No(faults.join("\n")).into()) }
    }
}

/// What is wrong, each with what to do about it.
fn faults(checked: &Checked, was_repaired: bool) -> Vec<String> {
    let mut faults = Vec::new();
    for damage @ Damage { server, family, cause, .. } in &checked.damage {
        let advice = match damage.is_of_replicas() && !was_repaired {
            true => "the node fetches them again, and --repair waits for that",
            false => "restore that server from a backup, or stop it and salvage its store",
        };
        faults.push(format!("server {server} has damage in {family}; {advice}: {cause}"));
    }
    if let count @ 1.. = checked.mismatches.len() as u64 {
        let advice = if was_repaired {
            "restore their homes from backups"
        } else {
            "--repair replaces them"
        };
        faults
            .push(format!("{} not as the originals; {advice}", output::counted(count, "replica")));
    }
    faults
}
