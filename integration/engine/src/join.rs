//! The store of a server that is yet to join a running cluster.

use hopbound_graph::ServerId;
use hopbound_rpc::Catalog;
use hopbound_store::{Database, Layout, Result};

/// Makes the empty `database` that of a *spare*: a `server` which the plan in `catalog` does not
/// have. A node on it holds nothing, until [`apply`](crate::apply) brings a plan that has it.
pub fn make_spare(database: &Database, server: ServerId, catalog: &Catalog) -> Result<()> {
    let Catalog { origin, fingerprint, plan, epoch, homes_epoch, .. } = *catalog;
    if catalog.sharding.has(server) {
        let message =
            format!("server {server} is a member of the running cluster; restore it from a backup");
        return Err(hopbound_graph::Error::Invalid(message).into());
    }
    let layout = Layout {
        plan,
        fingerprint,
        schema: catalog.schema.clone(),
        sharding: catalog.sharding.clone(),
        homes_epoch,
        addresses: catalog.addresses.clone(),
        capacity: catalog.capacity.clone(),
        workload: catalog.workload.clone(),
    };
    database.make_spare(server, (origin, fingerprint), (epoch, layout))
}
