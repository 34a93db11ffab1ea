//! Runs a host's own continuations.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};

use hopbound_graph::{Part, Schema, ServerId, Vertex};
use hopbound_rpc::shipment::Task;
use hopbound_rpc::{Error, Result};
use hopbound_store::Lookup;

use super::{ITEM_BYTES, Job};

/// Why an [`Executor`] gives up. The client gets its text, and the name of the server.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;

/// A host's way to run its queries, one vertex at a time.
///
/// A query begins with [`Client::ship`](crate::Client::ship). Each call reads what it needs of one
/// vertex, [replies](Site::reply), and names the vertices to [visit](Site::visit) next. The `state`
/// and the replies are in the host's own encoding.
///
/// It is called on the server's threads, so it must not wait for another server. A query that fails
/// can be run again from its start, so it should change nothing.
pub trait Executor: Send + Sync + 'static {
    /// Goes on with a query at `vertex`, of which this server holds the parts that the visit named.
    /// An error or a panic fails that query alone.
    fn run(&self, site: &mut Site<'_, '_>, vertex: &Vertex, state: &[u8]) -> Result<(), Failure>;
}

/// The server on which an [`Executor`] is called, as one query sees it.
pub struct Site<'j, 'a> {
    job: &'j mut Job<'a>,
    query: &'j str,
    here: VecDeque<Task>,
    elsewhere: Vec<Task>,
    /// The limit that the query has gone beyond.
    stop: Result<()>,
}

impl Site<'_, '_> {
    /// Which server it is.
    pub fn server(&self) -> ServerId {
        self.job.view.server()
    }

    /// The name under which the query was shipped.
    pub fn query(&self) -> &str {
        self.query
    }

    /// The labels and the edge types.
    pub fn schema(&self) -> &Schema {
        &self.job.view.layout().schema
    }

    /// Finds a part among the originals and the replicas of the plan under which the query began.
    pub fn lookup(&mut self, vertex: &Vertex, part: Part) -> hopbound_store::Result<Lookup> {
        let found = self.job.view.lookup(vertex.label, &vertex.id, part)?;
        match found {
            Lookup::Remote(_) => self.job.lookups.remote += 1,
            _ => self.job.lookups.read(std::slice::from_ref(&found)),
        }
        Ok(found)
    }

    /// Has the executor called once with `vertex` and `state`: later on this server if that holds
    /// all of `parts`, and otherwise on the vertex's home, which is a hop. All that goes to one
    /// server goes in one message.
    pub fn visit(&mut self, vertex: Vertex, parts: &[Part], state: impl Into<Vec<u8>>) {
        let task = Task { vertex, state: state.into() };
        if self.has_room(task.state.len()) {
            match self.job.holds(&task.vertex, parts) {
                true => self.here.push_back(task),
                false => self.elsewhere.push(task),
            }
        }
    }

    /// Adds to what the client gets.
    pub fn reply(&mut self, bytes: impl Into<Vec<u8>>) {
        let bytes = bytes.into();
        if self.has_room(bytes.len()) {
            self.job.outputs.replies.push(bytes.into());
        }
    }

    fn has_room(&mut self, bytes: usize) -> bool {
        if self.stop.is_ok() {
            self.stop = self.job.spend(bytes);
        }
        self.stop.is_ok()
    }
}

/// Runs `tasks` and all that follow from them here. Returns those that are for other servers.
pub(super) fn run(
    job: &mut Job<'_>,
    executor: &dyn Executor,
    query: &str,
    tasks: Vec<Task>,
) -> Result<Vec<Task>> {
    tasks.iter().try_for_each(|task| job.spend(task.state.len()))?;
    let mut site = Site { job, query, here: tasks.into(), elsewhere: Vec::new(), stop: Ok(()) };
    while let Some(Task { vertex, state }) = site.here.pop_front() {
        site.job.bytes -= ITEM_BYTES + state.len();
        let outcome = catch_unwind(AssertUnwindSafe(|| executor.run(&mut site, &vertex, &state)));
        let outcome = outcome.unwrap_or_else(|panic| {
            let text = hopbound_agent::panic_text(&*panic).unwrap_or("with no message");
            Err(format!("it panicked: {text}").into())
        });
        outcome.map_err(|cause| {
            Error::failed(
                site.server(),
                format!("the host's executor, at vertex {}: {cause}", vertex.id),
            )
        })?;
        site.stop.clone()?;
        site.job.check_time()?;
    }
    Ok(site.elsewhere)
}
