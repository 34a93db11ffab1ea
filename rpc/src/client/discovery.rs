//! Finds a server that knows the cluster, and gets its catalog.

use std::sync::mpsc;
use std::time::Duration;

use hopbound_graph::{ServerId, codec};

use super::exchange::Exchange;
use crate::message::{Request, Response, Status};
use crate::{Catalog, Cluster, Error, Result};

/// A server that is silent for so long is still waited for, and the next one is asked too.
const STAGGER: Duration = Duration::from_millis(50);
/// One that is silent for so long is given up on.
const PATIENCE: Duration = Duration::from_secs(2);

/// The status of the first member that answers, or else of a server that has left or is to join,
/// which may know less.
pub(super) fn find_member(cluster: &Cluster, timeout: Duration) -> Result<Status> {
    let ((sender, outcomes), timeout) = (mpsc::channel(), timeout.min(PATIENCE));
    let mut others = Vec::new();
    let mut take = |(server, outcome): (ServerId, Result<Status>)| match outcome {
        Ok(status) if status.is_member() => Some(status),
        other => {
            others.push((server, other));
            None
        }
    };
    for server in cluster.members() {
        let (cluster, sender) = (cluster.clone(), sender.clone());
        let ask = move || _ = sender.send((server, super::status(&cluster, server, timeout)));
        std::thread::Builder::new().spawn(ask).map_err(|cause| Error::failed(server, cause))?;
        if let Some(member) = outcomes.recv_timeout(STAGGER).ok().and_then(&mut take) {
            return Ok(member);
        }
    }
    drop(sender);
    if let Some(member) = outcomes.into_iter().find_map(take) {
        return Ok(member);
    }
    let best = others.into_iter().min_by_key(|(server, outcome)| (outcome.is_err(), *server));
    best.ok_or_else(|| cluster.emptiness())?.1
}

/// The catalog of `server`. `cluster` learns the addresses in it.
pub(super) fn fetch(cluster: &Cluster, server: ServerId, timeout: Duration) -> Result<Catalog> {
    let catalog = fetch_pages(cluster, server, timeout)?;
    catalog.addresses.iter().try_for_each(|(server, address)| cluster.learn(*server, address))?;
    cluster.check_members(&catalog.sharding).map(|()| catalog)
}

fn fetch_pages(cluster: &Cluster, server: ServerId, timeout: Duration) -> Result<Catalog> {
    let (mut connection, mut whole, mut first) = (None, Vec::new(), None);
    loop {
        let request = Request::Catalog(whole.len() as u64);
        match (Exchange { server, cluster, request: &request, timeout }).call(&mut connection)? {
            Response::Page { checksum, .. } if *first.get_or_insert(checksum) != checksum => {
                (whole, first) = (Vec::new(), None);
            }
            Response::Page { bytes, more, .. }
                if !bytes.is_empty() && whole.len() < codec::FILE_LIMIT =>
            {
                whole.extend(bytes);
                if !more {
                    return codec::decode::<_, { codec::FILE_LIMIT }>(&whole)
                        .map_err(|cause| Error::failed(server, cause));
                }
            }
            _ => return Err(Error::unexpected(server)),
        }
    }
}
