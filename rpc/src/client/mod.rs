//! A blocking client. It has no runtime and no thread, so a query costs one write and one read.

mod connection;
mod errands;
mod health;
mod merge;
mod pending;
mod pipeline;
mod rounds;
mod slots;
mod write;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hopbound_graph::{Id, LabelId, Root, ServerId, codec};

use crate::message::{Mode, Request, Response, Status};
use crate::{Answer, Catalog, Cluster, Error, Result};
use connection::{Connection, is_timeout, lost};
pub use pending::Pending;
pub use pipeline::{Pipeline, Ticket};
pub use rounds::Rounds;
use slots::Slots;
pub use write::Written;

/// A server that takes longer to hand out the catalog is passed over for the next.
const PATIENCE: Duration = Duration::from_secs(2);

/// Runs queries and writes on a cluster, one at a time, over one connection to each server.
///
/// A clone shares the catalog and has connections of its own, so give each thread one.
pub struct Client {
    cluster: Cluster,
    catalog: Arc<Catalog>,
    timeout: Duration,
    connections: Slots,
    session: write::Session,
}

impl Clone for Client {
    fn clone(&self) -> Self {
        Self::new(self.cluster.clone(), self.catalog.clone(), self.timeout)
    }
}

impl Client {
    /// Gets the catalog from any server that answers. Each request has `timeout` as its deadline.
    pub fn connect(cluster: &Cluster, timeout: Duration) -> Result<Self> {
        let mut first_error = None;
        for server in cluster.members() {
            match fetch_catalog(cluster, server, timeout.min(PATIENCE)) {
                Ok(catalog) => {
                    cluster.check_members(&catalog.sharding)?;
                    return Ok(Self::new(cluster.clone(), Arc::new(catalog), timeout));
                }
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        Err(first_error.expect("a cluster has a server"))
    }

    fn new(cluster: Cluster, catalog: Arc<Catalog>, timeout: Duration) -> Self {
        let connections = Slots::default();
        Self { cluster, catalog, timeout, connections, session: write::Session::new() }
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

    /// Gets the catalog anew from `server`.
    pub fn refresh(&mut self, server: ServerId) -> Result<()> {
        let catalog = fetch_catalog(&self.cluster, server, self.timeout)?;
        self.cluster.check_members(&catalog.sharding)?;
        self.catalog = Arc::new(catalog);
        Ok(())
    }

    /// Asks `server` how it is.
    pub fn status(&mut self, server: ServerId) -> Result<Status> {
        status_in(server, self.call(server, &Request::Status)?)
    }

    /// Connects now to the home of `root`, so that the query's time will not include that.
    pub fn prepare(&mut self, name: &str, root: &Root) -> Result<()> {
        let (home, _) = self.catalog.route(name, root, 0)?;
        if self.connections.of(home).is_none() {
            self.call(home, &Request::Status)?;
        }
        Ok(())
    }

    /// Runs the query called `name`. A root that does not exist gives no rows.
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

    /// The cluster may have moved to a plan with other queries, or have been loaded anew. That
    /// takes a new catalog, and for a moment its servers can disagree.
    fn afresh(&mut self, name: &str, ask: impl Fn(&mut Self) -> Result<Answer>) -> Result<Answer> {
        if self.catalog.query(name).is_err() {
            self.catalog = Self::connect(&self.cluster, self.timeout)?.catalog;
        }
        for pause in [0, 5, 50, 250] {
            match ask(self) {
                Err(Error::OtherPlan(server)) => {
                    std::thread::sleep(Duration::from_millis(pause));
                    self.refresh(server)?;
                }
                outcome => return outcome,
            }
        }
        ask(self)
    }

    fn ask(&mut self, name: &str, root: &Root, seed: u64, mode: Mode) -> Result<Answer> {
        let (home, mut start) = self.catalog.route(name, root, seed)?;
        start.mode = mode;
        merge::answer(home, self.call(home, &Request::Query(start))?)
    }

    fn ask_homes(&mut self, name: &str, roots: &[Root], seed: u64) -> Result<Answer> {
        let starts = self.catalog.route_batch(name, roots, seed)?.into_iter();
        let requests = Vec::from_iter(starts.map(|(home, start)| (home, Request::Query(start))));
        let mut calls = Vec::new();
        for (home, request) in &requests {
            let call =
                Exchange { server: *home, cluster: &self.cluster, request, timeout: self.timeout };
            calls.push((call, call.send(self.connections.of(*home))?));
        }
        let (mut answers, mut refusal) = (Vec::new(), None);
        for (call, sent) in calls {
            let home = call.server;
            match call.receive(sent, self.connections.of(home)) {
                // The other replies are read all the same, to keep their connections.
                Err(busy @ Error::Busy(_)) => refusal = Some(busy),
                outcome => answers.push((home, merge::answer(home, outcome?)?)),
            }
        }
        refusal.map_or_else(|| merge::merge(self.catalog.query(name)?.batching, answers), Err)
    }

    /// Some of the vertices of `label` whose home is `server`, and how many there are in all.
    pub fn examples(&mut self, server: ServerId, label: LabelId) -> Result<(Vec<Id>, u64)> {
        match self.call(server, &Request::Examples(label))? {
            Response::Examples { ids, count } => Ok((ids, count)),
            _ => Err(Error::unexpected(server)),
        }
    }

    fn call(&mut self, server: ServerId, request: &Request) -> Result<Response> {
        call(self.connections.of(server), server, &self.cluster, request, self.timeout)
    }
}

/// What [`Client::explain`] tells of an access: the row of the one that led to it; its step, vertex
/// and parts; the server, and whether that has the `original` or a `replica`; the hops so far; and
/// whether it was `read`, `read already`, `not among the top`, or needed the `id only`.
pub const ACCESS_COLUMNS: [&str; 9] =
    ["parent", "step", "label", "id", "parts", "server", "source", "hops", "outcome"];

/// Asks one server how it is.
pub fn status(cluster: &Cluster, server: ServerId, timeout: Duration) -> Result<Status> {
    status_in(server, call(&mut None, server, cluster, &Request::Status, timeout)?)
}

fn status_in(server: ServerId, response: Response) -> Result<Status> {
    match response {
        Response::Status(status) => Ok(*status),
        _ => Err(Error::unexpected(server)),
    }
}

fn fetch_catalog(cluster: &Cluster, server: ServerId, timeout: Duration) -> Result<Catalog> {
    let (mut connection, mut whole, mut first) = (None, Vec::new(), None);
    loop {
        let request = Request::Catalog(whole.len() as u64);
        match call(&mut connection, server, cluster, &request, timeout)? {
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

/// Makes a request on the connection in `slot`, or on a new one.
fn call(
    slot: &mut Option<Connection>,
    server: ServerId,
    cluster: &Cluster,
    request: &Request,
    timeout: Duration,
) -> Result<Response> {
    let exchange = Exchange { server, cluster, request, timeout };
    exchange.receive(exchange.send(slot)?, slot)
}

/// A request in two halves. Between them its connection is out of its slot, so one that fails, or
/// whose reply is never read, is dropped.
#[derive(Clone, Copy)]
struct Exchange<'a> {
    server: ServerId,
    cluster: &'a Cluster,
    request: &'a Request,
    timeout: Duration,
}

struct Sent {
    connection: io::Result<Connection>,
    was_open: bool,
    at: Instant,
}

impl Exchange<'_> {
    fn send(self, slot: &mut Option<Connection>) -> Result<Sent> {
        let was_open = slot.is_some();
        let dial = || Connection::dial(self.cluster, self.server, self.timeout);
        let mut connection = slot.take().map_or_else(dial, Ok)?;
        connection.push(connection.next_number(), self.request)?;
        Ok(Sent {
            connection: connection.flush().map(|()| connection),
            was_open,
            at: Instant::now(),
        })
    }

    fn receive(self, sent: Sent, slot: &mut Option<Connection>) -> Result<Response> {
        match sent.connection.and_then(|mut open| Ok((open.outcome(sent.at)?, open))) {
            Ok((outcome, connection)) => {
                *slot = Some(connection);
                outcome
            }
            // The server may have been started again since the last request.
            Err(error) if sent.was_open && !is_timeout(&error) => {
                self.receive(self.send(slot)?, slot)
            }
            Err(error) => Err(lost(self.cluster, self.server, &error)),
        }
    }
}
