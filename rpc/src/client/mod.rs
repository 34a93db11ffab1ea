//! A blocking client. It has no runtime and no thread, so a query costs one write and one read.

mod connection;
mod detour;
mod discovery;
mod errands;
mod exchange;
mod health;
mod merge;
mod pending;
mod pipeline;
mod queries;
mod rounds;
mod shipping;
mod slots;
mod write;
mod writing;

use std::sync::Arc;
use std::time::Duration;

use hopbound_graph::{Id, LabelId, Root, ServerId};

use crate::message::{Mode, Request, Response, Status};
use crate::{Answer, Catalog, Cluster, Error, Result};
use detour::Detours;
use exchange::Exchange;
pub use pending::Pending;
pub use pipeline::{Pipeline, Ticket};
pub use shipping::Shipped;
use slots::Slots;
pub use writing::{Writing, Written};

/// Runs queries and writes on a cluster, one at a time, over one connection to each server.
///
/// A clone shares the catalog and has connections of its own, so give each thread one.
pub struct Client {
    cluster: Cluster,
    catalog: Arc<Catalog>,
    timeout: Duration,
    connections: Slots,
    /// The homes that [`Client::prepare`] has tried. A silent one must not be waited for at each root.
    greeted: Vec<ServerId>,
    detours: Detours,
    writing: Writing,
    /// The process whose session that is.
    process: u32,
}

impl Clone for Client {
    fn clone(&self) -> Self {
        Self::new(self.cluster.clone(), self.catalog.clone(), self.timeout)
    }
}

impl Client {
    /// Gets the catalog from any server that answers. Each request has `timeout` as its deadline.
    pub fn connect(cluster: &Cluster, timeout: Duration) -> Result<Self> {
        let member = discovery::find_member(cluster, timeout)?.server;
        let catalog = discovery::fetch(cluster, member, timeout)?;
        Ok(Self::new(cluster.clone(), Arc::new(catalog), timeout))
    }

    fn new(cluster: Cluster, catalog: Arc<Catalog>, timeout: Duration) -> Self {
        let (connections, greeted, detours) = Default::default();
        Self {
            cluster,
            catalog,
            timeout,
            connections,
            greeted,
            detours,
            writing: write::new_session(),
            process: std::process::id(),
        }
    }

    /// The cluster's queries and homes.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// The servers' addresses.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// The deadline of each request.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Gets the catalog anew from `server`, and keeps its own if that has newer homes.
    pub fn refresh(&mut self, server: ServerId) -> Result<()> {
        let catalog = discovery::fetch(&self.cluster, server, self.timeout)?;
        if catalog.origin != self.catalog.origin || catalog.homes_epoch >= self.catalog.homes_epoch
        {
            self.catalog = Arc::new(catalog);
        }
        Ok(())
    }

    /// Gets the catalog anew if the cluster has been resharded, and says whether it has.
    fn catch_up(&mut self) -> bool {
        let before = self.catalog.homes_epoch;
        if let Ok(Status { server, origin, homes_epoch, .. }) =
            discovery::find_member(&self.cluster, self.timeout)
            && origin == self.catalog.origin
            && homes_epoch > before
        {
            _ = self.refresh(server);
        }
        self.catalog.homes_epoch > before
    }

    /// Asks `server` how it is.
    pub fn status(&mut self, server: ServerId) -> Result<Status> {
        status_in(server, self.call(server, &Request::Status)?)
    }

    /// Connects now to the home of `root`, so that the query's time will not include that.
    #[doc(hidden)]
    pub fn prepare(&mut self, name: &str, root: &Root) -> Result<()> {
        let (home, _) = self.catalog.route(name, root, 0)?;
        let (cluster, timeout) = (&self.cluster, self.timeout);
        if self.connections.of(home).is_none() && !self.greeted.contains(&home) {
            self.greeted.push(home);
            // The query itself finds out what is wrong with a home that does not answer.
            let call = Exchange { server: home, cluster, request: &Request::Status, timeout };
            call.greet(self.connections.of(home), (timeout / 8).min(Duration::from_millis(250)));
        }
        Ok(())
    }

    /// Runs the query called `name`. A root that does not exist gives no rows. One whose home is
    /// down is tried on the servers that hold it; see [`Answer::is_degraded`].
    pub fn query(&mut self, name: &str, root: &Root, seed: u64) -> Result<Answer> {
        self.afresh(name, |client| client.ask(name, root, seed, Mode::One))
    }

    /// Runs the query in the same way, and answers with a row of [`ACCESS_COLUMNS`] for each of its
    /// accesses, depth first.
    pub fn explain(&mut self, name: &str, root: &Root, seed: u64) -> Result<Answer> {
        self.afresh(name, |client| client.ask(name, root, seed, Mode::Explain))
    }

    /// Runs the query from all of `roots`, with one request to each of their homes, side by side.
    /// [`crate::Batching`] says what the rows are. The hops are those of the worst root.
    pub fn batch(&mut self, name: &str, roots: &[Root], seed: u64) -> Result<Answer> {
        self.afresh(name, |client| client.ask_homes(name, roots, seed))
    }

    /// A way to have many queries under way at once, on connections of its own.
    pub fn pipeline(&self) -> Pipeline {
        Pipeline::new(self.cluster.clone(), self.catalog.clone(), self.timeout)
    }

    /// The cluster may have moved to a plan with other queries or homes, or have been loaded anew. That
    /// takes a new catalog, and for a moment its servers can disagree.
    fn afresh(&mut self, name: &str, ask: impl Fn(&mut Self) -> Result<Answer>) -> Result<Answer> {
        if self.catalog.query(name).is_err() {
            self.reconnect()?;
        }
        self.rerouted(ask)
    }

    /// Gets the catalog anew from any server that answers.
    pub fn reconnect(&mut self) -> Result<()> {
        self.catalog = Self::connect(&self.cluster, self.timeout)?.catalog;
        Ok(())
    }

    fn rerouted<T>(&mut self, ask: impl Fn(&mut Self) -> Result<T>) -> Result<T> {
        for pause in [0, 5, 50, 250] {
            match ask(self) {
                Err(Error::OtherPlan(server) | Error::Moved(server)) => {
                    std::thread::sleep(Duration::from_millis(pause));
                    self.refresh(server)?;
                }
                outcome => return outcome,
            }
        }
        ask(self)
    }

    /// Some of the vertices of `label` whose home is `server`, and how many there are in all.
    #[doc(hidden)]
    pub fn examples(&mut self, server: ServerId, label: LabelId) -> Result<(Vec<Id>, u64)> {
        match self.call(server, &Request::Examples(label))? {
            Response::Examples { ids, count } => Ok((ids, count)),
            _ => Err(Error::unexpected(server)),
        }
    }

    fn call(&mut self, server: ServerId, request: &Request) -> Result<Response> {
        let call = Exchange { server, cluster: &self.cluster, request, timeout: self.timeout };
        call.call(self.connections.of(server))
    }
}

/// What [`Client::explain`] tells of an access: the row of the one that led to it; its step, vertex
/// and parts; the server, and whether that has the `original` or a `replica`; the hops so far; and
/// whether it was `read`, `read already`, `not among the top`, or needed the `id only`.
pub const ACCESS_COLUMNS: [&str; 9] =
    ["parent", "step", "label", "id", "parts", "server", "source", "hops", "outcome"];

/// Asks one server how it is.
pub fn status(cluster: &Cluster, server: ServerId, timeout: Duration) -> Result<Status> {
    status_in(
        server,
        Exchange { server, cluster, request: &Request::Status, timeout }.call(&mut None)?,
    )
}

fn status_in(server: ServerId, response: Response) -> Result<Status> {
    match response {
        Response::Status(status) => Ok(*status),
        _ => Err(Error::unexpected(server)),
    }
}
