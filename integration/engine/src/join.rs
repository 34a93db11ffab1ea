//! Stores that are made for a cluster that exists, with no load.

use std::path::{Path, PathBuf};

use hopbound_graph::{Error, Progress, ServerId};
use hopbound_rpc::Catalog;
use hopbound_store::{Blank, Database, Layout, Options, Result, Salvaged, Store};

use crate::Backup;

/// Makes the empty `database` that of a *spare*: a `server` which the plan in `catalog` does not
/// have. A node on it holds nothing, until [`apply`](crate::apply) brings a plan that has it.
pub fn make_spare(database: &Database, server: ServerId, catalog: &Catalog) -> Result<()> {
    if catalog.sharding.has(server) {
        let message =
            format!("server {server} is a member of the running cluster; restore it from a backup");
        return Err(Error::Invalid(message).into());
    }
    database.make_blank(blank(server, catalog))
}

/// Makes the store of the member `server` in `data`, which must be new or empty, from backups that
/// were taken before the cluster got the homes in `catalog`. Any of the servers of that time can have
/// had some of its vertices, so `backups` are the folders of them all. A node on it rejoins by itself.
pub fn regather(
    backups: &[PathBuf],
    (server, catalog): (ServerId, &Catalog),
    data: &Path,
    progress: &dyn Progress,
) -> Result<()> {
    let invalid = |message: String| Err(Error::Invalid(message).into());
    let read = backups.iter().map(|dir| Ok((Backup::read(dir)?, dir)));
    let backups = read.collect::<Result<Vec<_>>>()?;
    let Some((first, _)) = backups.first() else { return invalid("there is no backup".into()) };
    let is_foreign =
        |own: &Backup| (own.origin, own.homes_epoch) != (catalog.origin, first.homes_epoch);
    if let Some((_, dir)) = backups.iter().find(|own| is_foreign(&own.0)) {
        return invalid(format!(
            "{} is of another cluster, or of other homes than the rest",
            dir.display()
        ));
    } else if !catalog.sharding.has(server) {
        return invalid(format!("the cluster has no server {server}"));
    }
    let missing = first.members.iter().find(|&&old| backups.iter().all(|own| own.0.server != old));
    if let Some(missing) = missing {
        return invalid(format!(
            "the cluster has been resharded since the backup, so those of all its servers are \
             needed, and that of server {missing} is missing"
        ));
    }
    Store::assemble(data, |database| {
        database.make_blank(blank(server, catalog))?;
        let store = Store::new(database)?;
        for (backup, dir) in &backups {
            let scratch = tempfile::tempdir_in(data).map_err(Error::file(data))?;
            backup.restore(dir, scratch.path(), progress)?;
            store.adopt(&Store::open(scratch.path(), backup.server, &Options::default())?)?;
        }
        let mut edit = store.edit()?;
        hopbound_agent::renew_gathered(&mut edit)?;
        edit.commit(true)
    })
}

/// Makes a store in `data`, which must be new or empty, from the originals that can still be read in
/// the stopped store `damaged`, and says what is lost. No file of `damaged` changes. A node that is
/// started on the new store rejoins its cluster as after a restore.
///
/// If the store no longer tells its server, its schema and its homes, `member` must: that is its
/// server, and the catalog of its running cluster.
pub fn salvage(
    damaged: &Path,
    member: Option<(ServerId, &Catalog)>,
    data: &Path,
    progress: &dyn Progress,
) -> Result<Salvaged> {
    if let Some((server, _)) = member.filter(|(server, catalog)| !catalog.sharding.has(*server)) {
        return Err(Error::Invalid(format!("the cluster has no server {server}")).into());
    }
    let given = member.map(|(server, catalog)| blank(server, catalog));
    Store::salvage(damaged, (data, given), progress, hopbound_agent::renew_salvaged)
}

fn blank(server: ServerId, catalog: &Catalog) -> Blank {
    let Catalog { origin, fingerprint, plan, epoch, homes_epoch, .. } = *catalog;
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
    Blank { server, origin, fingerprint, epoch, layout }
}
