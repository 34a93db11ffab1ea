use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use clap::{Args, value_parser};
use hopbound_graph::{MAX_SERVERS, ServerId};
use hopbound_rpc::{Authority, Certificate, Right, Role};
use serde_json::json;

use crate::terminal::say;
use crate::{output, parse};

/// The clients that a new CA begins with.
const FIRST_CLIENTS: [(&str, &[Right]); 3] =
    [("reader", &[Right::Read]), ("writer", &[Right::Read, Right::Write]), ("admin", &Right::ALL)];

/// Make, renew, revoke and list a cluster's TLS certificates
#[derive(Args)]
#[command(after_help = "\
Examples:
  hopbound certs --dir certs --servers 3
  hopbound certs --dir certs --node 3 --client ingest=write
  hopbound certs --dir certs --renew node-0 --revoke ingest

The first makes a CA, three nodes, and the clients reader, writer and admin. What is there
already is left as it is. To use them, add to the cluster file:

  [tls]
  dir = \"certs\"

Give each host ca.crt, revoked.crl if there is one, and its own .crt and .key. Keep ca.key to
yourself. HOPBOUND_IDENTITY=reader chooses among several clients' certificates.")]
pub(crate) struct Certs {
    /// The folder of the CA and its certificates
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,
    /// Add servers 0 to N-1, and a CA with three clients if the folder has none
    #[arg(long, value_name = "N", value_parser = parse::servers)]
    servers: Option<usize>,
    /// Add this server
    #[arg(long, value_name = "K", value_parser = value_parser!(ServerId).range(..MAX_SERVERS as i64))]
    node: Vec<ServerId>,
    /// Add a client with some of the rights read, write and admin, such as ingest=read,write
    #[arg(long, value_name = "NAME=RIGHTS", value_parser = client)]
    client: Vec<(String, Vec<Right>)>,
    /// Give this holder a new certificate for the same key
    #[arg(long, value_name = "NAME")]
    renew: Vec<String>,
    /// Revoke every certificate that this holder has had, and remove its files
    #[arg(long, value_name = "NAME")]
    revoke: Vec<String>,
    /// How long new certificates last
    #[arg(long, value_name = "N", default_value_t = 730, value_parser = value_parser!(u64).range(1..=7300))]
    days: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn client(text: &str) -> Result<(String, Vec<Right>), String> {
    let (name, rights) =
        text.split_once('=').ok_or("give NAME=RIGHTS, such as ingest=read,write")?;
    let rights = rights.split(',').map(|right| right.trim().parse::<Right>());
    Ok((name.into(), rights.collect::<Result<_, _>>().map_err(|error| error.to_string())?))
}

impl Certs {
    pub(crate) fn run(self) -> Result<()> {
        let is_new = !Authority::is_at(&self.dir);
        let dir = self.dir.display();
        ensure!(!is_new || self.servers.is_some(), "{dir} has no CA; --servers N makes one");
        let changes = self.node.len() + self.client.len() + self.renew.len() + self.revoke.len();
        if self.servers.is_some() || changes > 0 {
            self.change(is_new)?;
        }
        self.print(&Authority::list(&self.dir)?)?;
        if is_new {
            say("To use them, give the cluster file a [tls] table whose `dir` names this folder.");
        }
        if !self.revoke.is_empty() {
            say(
                "Copy revoked.crl to every host. A node's open connections last until it restarts.",
            );
        }
        Ok(())
    }

    fn change(&self, is_new: bool) -> Result<()> {
        let authority =
            if is_new { Authority::create(&self.dir) } else { Authority::open(&self.dir) }?;
        let expires = SystemTime::now() + Duration::from_secs(self.days * 24 * 3600);
        // Revoking comes first, so that one command can replace a key.
        self.revoke.iter().try_for_each(|name| authority.revoke(name))?;
        self.renew.iter().try_for_each(|name| authority.renew(name, expires))?;
        for server in (0..self.servers.unwrap_or(0) as ServerId).chain(self.node.iter().copied()) {
            authority.add_node(server, expires)?;
        }
        let is_given = |name| self.client.iter().any(|client| client.0 == name);
        let first = FIRST_CLIENTS.into_iter().filter(|client| is_new && !is_given(client.0));
        for (name, rights) in first.chain(self.client.iter().map(|(name, own)| (&**name, &**own))) {
            authority.add_client(name, rights, expires)?;
        }
        Ok(())
    }

    fn print(&self, certificates: &[Certificate]) -> std::io::Result<()> {
        let rows = certificates.iter().map(|Certificate { name, role, expires, .. }| {
            let rights = match role {
                Role::Node(_) => vec!["node".into()],
                Role::Client(rights) => rights.iter().map(Right::to_string).collect(),
            };
            (name.clone(), rights, humantime::format_rfc3339_seconds(*expires).to_string())
        });
        if self.json {
            let rows = rows.map(|(name, rights, expires)| {
                json!({ "name": name, "rights": rights, "expires": expires })
            });
            return output::json(&json!({ "certificates": Vec::from_iter(rows) }));
        }
        let rows = rows.map(|(name, rights, expires)| [name, rights.join(", "), expires]);
        output::table(&["name", "rights", "expires"], rows)
    }
}
