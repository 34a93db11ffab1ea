//! A cluster in this process. On real hosts each node is `hopbound node`.

use std::net::TcpListener;
use std::num::NonZero;
use std::path::Path;
use std::sync::Arc;

use hopbound::rpc::Server;
use hopbound::{Cluster, Engine, ReplicatorOptions, Store};
use indradb::Identifier;

pub(crate) type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Makes three empty stores in `dir`, and serves them on loopback until the nodes are dropped.
pub(crate) fn start(dir: &Path, edge_types: &[Identifier]) -> Result<(Cluster, Vec<Server>)> {
    let dirs = ["0", "1", "2"].map(|name| dir.join(name));
    hopbound_indradb::create_stores(&dirs, edge_types)?;
    let listeners = dirs.iter().map(|_| TcpListener::bind("127.0.0.1:0"));
    let listeners = listeners.collect::<std::io::Result<Vec<_>>>()?;
    let cluster = Cluster::new(listeners.iter().flat_map(TcpListener::local_addr))?;
    let (mut options, mut nodes) = (ReplicatorOptions::default(), Vec::new());
    options.copy_rate = NonZero::<u64>::MAX;
    for ((server, dir), listener) in (0..).zip(&dirs).zip(listeners) {
        let store = Store::open(dir, server, &Default::default())?;
        let engine = Arc::new(Engine::with_options(store, options.clone())?);
        nodes.push(engine.serve(&cluster, listener, NonZero::<usize>::MIN)?);
    }
    Ok((cluster, nodes))
}
