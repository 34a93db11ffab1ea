//! Does the work of a shipment, as far as this server holds what it needs. Nothing here sends or waits.

mod read;
mod site;
mod walk;

use std::time::Instant;

use hopbound_graph::{Class, Part, PartKey, Schema, ServerId, Vertex};
use hopbound_rpc::shipment::{Choice, Found, Outputs, Work};
use hopbound_rpc::{Error, MAX_PAYLOAD, Result};
use hopbound_store::{Lookup, View};

pub use site::{Executor, Failure, Site};

use crate::run::Lookups;

/// What an item counts for beside its bytes, so that many empty ones have a limit too.
const ITEM_BYTES: usize = 32;

/// One shipment on one server.
pub(crate) struct Job<'a> {
    view: &'a View<'a>,
    deadline: Instant,
    /// The bytes of all that it has found, and of all that it has yet to do.
    bytes: usize,
    steps: u32,
    pub(crate) outputs: Outputs,
    pub(crate) lookups: Lookups,
}

impl<'a> Job<'a> {
    pub(crate) fn new(view: &'a View<'a>, deadline: Instant) -> Self {
        let (outputs, lookups) = Default::default();
        Self { view, deadline, bytes: 0, steps: 0, outputs, lookups }
    }

    /// Does `work`, and returns what each other server must go on with.
    pub(crate) fn run(
        &mut self,
        executor: Option<&dyn Executor>,
        query: &str,
        work: Work,
    ) -> Result<Vec<(ServerId, Work)>> {
        check(&work, &self.view.layout().schema)?;
        let rest = match work {
            Work::Host(tasks) => {
                let server = self.view.server();
                let none = || Error::Refused(format!("server {server} runs no executor of a host"));
                Work::Host(site::run(self, executor.ok_or_else(none)?, query, tasks)?)
            }
            Work::Walk(stages, tasks) => {
                let rest = self.walk(&stages, tasks)?;
                Work::Walk(stages, rest)
            }
            Work::Read(keys) => return self.read(keys).map(|()| Vec::new()),
            Work::Scan(scan) => return self.scan(&scan).map(|()| Vec::new()),
        };
        self.outputs.met_stale = self.view.met_stale();
        Ok(rest.split(&self.view.layout().sharding))
    }

    /// Counts one more item of so many bytes, which a message may have to carry.
    fn spend(&mut self, bytes: usize) -> Result<()> {
        self.bytes += ITEM_BYTES + bytes;
        self.steps = self.steps.wrapping_add(1);
        if self.bytes > MAX_PAYLOAD {
            Err(Error::TooLarge)
        } else if self.steps.is_multiple_of(64) {
            self.check_time()
        } else {
            Ok(())
        }
    }

    fn check_time(&self) -> Result<()> {
        if Instant::now() > self.deadline {
            Err(Error::Timeout(self.view.server()))
        } else {
            Ok(())
        }
    }

    /// Whether all of `parts` are here. If not, they count as remote.
    fn holds(&mut self, vertex: &Vertex, parts: &[Part]) -> bool {
        let is_here = self.view.remote(vertex.label, &vertex.id, parts).is_none();
        self.lookups.remote += if is_here { 0 } else { parts.len() as u64 };
        is_here
    }

    /// What a lookup has given for a part that must be here.
    fn held<B>(&mut self, found: hopbound_store::Result<Lookup<B>>) -> Result<Option<B>> {
        let found = found.map_err(|cause| Error::failed(self.view.server(), cause))?;
        self.lookups.read(std::slice::from_ref(&found));
        match found {
            Lookup::Original(bytes) | Lookup::Replica(bytes) => Ok(Some(bytes)),
            Lookup::Absent => Ok(None),
            Lookup::Remote(_) => Err(Error::Moved(self.view.server())),
        }
    }

    fn whole(&mut self, key: &PartKey) -> Result<Option<Vec<u8>>> {
        Ok(self.held(self.view.lookup(key.label, &key.id, key.part))?.map(|bytes| bytes.to_vec()))
    }

    fn find(&mut self, key: PartKey, choice: Choice, bytes: Option<Vec<u8>>) -> Result<()> {
        self.spend(key.id.value().plain_bytes() as usize + bytes.as_ref().map_or(0, Vec::len))?;
        self.outputs.parts.push(Found { key, choice, bytes });
        Ok(())
    }
}

/// Fails if `work` names a label or an edge type that `schema` lacks.
fn check(work: &Work, schema: &Schema) -> Result<()> {
    let has_label = |label| schema.class(Class::Vertices(label)).is_some();
    let has_part = |part| match part {
        Part::Properties => true,
        Part::List(kind, _) => schema.class(Class::Edges(kind)).is_some(),
    };
    let fits = match work {
        Work::Host(tasks) => tasks.iter().all(|task| has_label(task.vertex.label)),
        Work::Walk(stages, tasks) => {
            let mut lists = stages.iter().flat_map(|stage| &stage.picks).map(|pick| pick.list);
            lists.all(|list| list != Part::Properties && has_part(list))
                && tasks.iter().all(|task| has_label(task.0.label))
        }
        Work::Read(keys) => keys.iter().all(|(key, _)| has_label(key.label) && has_part(key.part)),
        Work::Scan(scan) => has_label(scan.label) && scan.parts.iter().all(|&part| has_part(part)),
    };
    let reason = "the request names a label or a list that the graph lacks";
    if fits { Ok(()) } else { Err(Error::Invalid(reason.into())) }
}
