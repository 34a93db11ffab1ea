use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use hopbound_graph::PartKey;
use hopbound_store::Salvaged;
use serde_json::json;

use crate::output::{self, Json};
use crate::terminal::Terminal;

/// The most parts that the table lists.
const SHOWN: usize = 20;

/// Make a new store from what can be read of a damaged one, and say what is lost
#[derive(Args)]
#[command(after_help = "\
Example:
  hopbound salvage /srv/hopbound --data /srv/hopbound-new

Stop the node first. The damaged store is left as it is. Start the node on the new one, and it
rejoins its cluster as after a restore. If a backup has lost less, restore that instead.")]
pub(crate) struct Salvage {
    /// The damaged store's folder
    damaged: PathBuf,
    /// The new store's folder: new or empty
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// Print JSON, with every part that is lost
    #[arg(long)]
    json: bool,
}

impl Salvage {
    pub(crate) fn run(self) -> Result<()> {
        let salvaged = hopbound::salvage(&self.damaged, &self.data, &Terminal::default())?;
        let Salvaged { server, damage, vertices, lost_writes, lost_vertices, .. } = &salvaged;
        let (schema, lost_parts) = (&salvaged.schema, &salvaged.lost_parts);
        let label = |key: &PartKey| schema.label(key.label).name.clone();
        if self.json {
            let describe = |key: &PartKey| {
                let (id, part) = (Json(key.id.value()), schema.part_name(key.part));
                json!({ "label": label(key), "id": id, "part": part })
            };
            return Ok(output::json(&json!({
                "server": server,
                "damage": damage,
                "vertices": vertices,
                "lost_writes": lost_writes,
                "lost_vertices": lost_vertices,
                "lost_parts": Vec::from_iter(lost_parts.iter().map(describe)),
            }))?);
        }
        if !lost_parts.is_empty() {
            let row = |key: &PartKey| [label(key), key.id.to_string(), schema.part_name(key.part)];
            output::table(&["label", "id", "lost part"], lost_parts.iter().take(SHOWN).map(row))?;
        }
        let lost_writes = match (*lost_writes, damage) {
            (None, _) => "not known".into(),
            (Some(0), None) => "none".into(),
            (Some(0), Some(_)) => "none that is known".into(),
            (Some(count), _) => {
                format!("its last {} to originals", output::counted(count, "change"))
            }
        };
        let unreadable = "none that keeps the store from opening";
        Ok(output::facts(&[
            ("server", server.to_string()),
            ("damage", damage.as_deref().unwrap_or(unreadable).into()),
            ("vertices kept", output::count(*vertices)),
            ("writes lost", lost_writes),
            ("vertices lost", output::count(*lost_vertices)),
            ("parts lost", output::count(lost_parts.len() as u64)),
            ("store", format!("{}; start the node on it", self.data.display())),
        ])?)
    }
}
