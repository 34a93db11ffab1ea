//! A node with no store looks for the cluster that it is to join.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use crossbeam::channel::Receiver;
use hopbound::{Client, Cluster};
use hopbound_graph::ServerId;
use hopbound_rpc::Error;
use hopbound_store as store;

use crate::input::as_node;

const TIMEOUT: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_secs(1);

/// A client of the cluster in `file`, or `None` if one of the `signals` comes first. `missing` says
/// why `data` has no store.
///
/// It waits for the members only on an empty folder. One that is not there is more likely a slip.
pub(crate) fn await_cluster(
    file: &Path,
    server: ServerId,
    data: &Path,
    missing: &store::Error,
    signals: &Receiver<i32>,
) -> Result<Option<Client>> {
    let is_empty = data.read_dir().is_ok_and(|mut entries| entries.next().is_none());
    let mut logged = None;
    loop {
        let cluster = as_node(Cluster::read(file)?, server);
        let cause = match Client::connect(&cluster, TIMEOUT) {
            Ok(client) => return Ok(Some(client)),
            Err(cause) if is_empty && can_pass(&cause, &cluster, server) => cause,
            Err(cause) => bail!(
                "{missing}. To join a cluster instead, one of its servers must answer, which a \
                 node waits for only on an empty folder: {cause}"
            ),
        };
        if logged.as_ref() != Some(&cause) {
            let hint = "the folder is empty; if this server is no spare, load or restore it";
            tracing::warn!(server, error = %cause, hint, "waiting for a member");
            logged = Some(cause);
        }
        if signals.recv_timeout(PAUSE).is_ok() {
            return Ok(None);
        }
    }
}

/// Whether a member's start can put an end to `cause`.
fn can_pass(cause: &Error, cluster: &Cluster, server: ServerId) -> bool {
    let is_away = matches!(cause, Error::Unreachable { .. } | Error::Timeout(_) | Error::Busy(_));
    // etcd can be down too, or have yet to hear of the members.
    cluster.etcd().is_some() || (is_away && cluster.members() != [server])
}
