use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use hopbound::{Client, Cluster};
use hopbound_graph::{PartKey, ServerId};
use hopbound_store::Salvaged;
use serde_json::json;

use crate::input::as_node;
use crate::output::{self, Json};
use crate::terminal::{Terminal, say};

/// The most parts that the table lists.
const SHOWN: usize = 20;

/// Make a new store from what can be read of a damaged one, and say what is lost
#[derive(Args)]
#[command(after_help = "\
Examples:
  hopbound salvage /srv/hopbound --data /srv/hopbound-new
  hopbound salvage /srv/hopbound --data /srv/hopbound-new --server 2 --cluster cluster.toml

Stop the node first. The damaged store is left as it is. Start the node on the new one, and it
rejoins its cluster as after a restore. If a backup has lost less, restore that instead.")]
pub(crate) struct Salvage {
    /// The damaged store's folder
    damaged: PathBuf,
    /// The new store's folder: new or empty
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// The running cluster, for a store that no longer tells its schema and its homes
    #[arg(long, value_name = "FILE", requires = "server")]
    cluster: Option<PathBuf>,
    /// With --cluster, the store's server
    #[arg(long, value_name = "K", requires = "cluster")]
    server: Option<ServerId>,
    /// Print JSON, with every part that is lost
    #[arg(long)]
    json: bool,
}

impl Salvage {
    pub(crate) fn run(self) -> Result<()> {
        let connect = |(path, server): (&PathBuf, ServerId)| -> Result<Client> {
            let cluster = as_node(Cluster::read(path)?, server);
            Ok(Client::connect(&cluster, Duration::from_secs(10))?)
        };
        let client = self.cluster.as_ref().zip(self.server).map(connect).transpose()?;
        let member = self.server.zip(client.as_ref().map(Client::catalog));
        let salvaged = hopbound::salvage(&self.damaged, member, &self.data, &Terminal::default())?;
        let Salvaged { server, damage, vertices, lost_writes, lost_vertices, .. } = &salvaged;
        let (schema, lost_parts) = (&salvaged.schema, &salvaged.lost_parts);
        let label = |key: &PartKey| schema.label(key.label).name.clone();
        if !lost_parts.is_empty() || (*lost_writes, *lost_vertices) != (Some(0), Some(0)) {
            say(format_args!(
                "warning: to start a node on the new store makes these losses final for the whole \
                 cluster; see first whether a backup has lost less"
            ));
        }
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
        let lost_writes = match *lost_writes {
            None => "not known, and perhaps not only the last ones".into(),
            Some(0) => "none".into(),
            Some(count) => {
                format!("its last {} to originals", output::counted(count, "change"))
            }
        };
        let unreadable = "none that keeps the store from opening";
        Ok(output::facts(&[
            ("server", server.to_string()),
            ("damage", damage.as_deref().unwrap_or(unreadable).into()),
            ("vertices kept", output::count(*vertices)),
            ("writes lost", lost_writes),
            ("vertices lost", lost_vertices.map_or("not known".into(), output::count)),
            ("parts lost", output::count(lost_parts.len() as u64)),
            ("store", format!("{}; start the node on it", self.data.display())),
        ])?)
    }
}
