//! The executor. It knows step trees, and no query in particular.
//!
//! A query runs in two halves. First it *explores*: a server runs each state, which is a stage and
//! a vertex, whose parts it holds, and writes down what it read as a record. The other states go
//! to their homes as tasks, and those explore in turn. Nothing waits for anything else on the way
//! out, so the time is that of the longest path. Then the root's home *assembles* the rows from
//! all the records, with no further read.
//!
//! The graph can change meanwhile. A state whose vertex has gone leaves no record, and the edges
//! that lead to it match nothing.
//!
//! Nothing here sends or waits. `docs/formats.md` has the bytes of tasks and records.

mod edges;
mod explain;
mod explore;
mod join;
mod lookups;
mod memory;
mod record;
mod top;

use std::time::Instant;

use hopbound_graph::{Id, ServerId};
use hopbound_rpc::{Answer, Error, Result, Rows};
use hopbound_store::View;
use hopbound_workload::Output;
use hopbound_workload::program::{Program, StageId};

pub(crate) use edges::has_groups;
use explore::Explorer;
pub(crate) use explore::WAVE;
pub(crate) use lookups::Lookups;
pub(crate) use memory::{Memory, Visits};

/// One query on one server.
#[derive(Clone, Copy)]
pub(crate) struct Run<'a> {
    pub(crate) view: &'a View<'a>,
    pub(crate) program: &'a Program,
    pub(crate) seed: u64,
    pub(crate) deadline: Instant,
    /// Whether it tells what it did, in place of its result.
    pub(crate) explains: bool,
    /// Whether it writes the groups of its result in place of records. See [`has_groups`].
    pub(crate) writes_groups: bool,
}

/// A root that exists here.
pub(crate) struct Rooted {
    /// Its position in the client's batch.
    pub(crate) position: u32,
    pub(crate) stage: StageId,
    pub(crate) id: Id,
}

/// What exploring leaves.
pub(crate) struct Traces {
    pub(crate) records: Vec<u8>,
    /// What each other server must go on with.
    pub(crate) tasks: Vec<(ServerId, Vec<u8>)>,
    pub(crate) lookups: Lookups,
}

/// Why a run ends early.
enum Stop {
    Damaged(hopbound_store::Error),
    Late,
    TooLarge,
    TooMuch,
    /// The query asks what cannot be made of the values that it meets.
    Misuse(String),
}

impl Stop {
    #[cold]
    fn unknown() -> Self {
        Self::Misuse("it has a clause or a term that this version cannot run".into())
    }
}

impl<E: Into<hopbound_store::Error>> From<E> for Stop {
    #[cold]
    fn from(cause: E) -> Self {
        Self::Damaged(cause.into())
    }
}

/// Looks at the time only once in a while.
struct Clock {
    deadline: Instant,
    work: usize,
}

impl Clock {
    /// About a hundred microseconds of edges or rows.
    const STRIDE: usize = 4096;

    #[inline]
    fn spend(&mut self, work: usize) -> Result<(), Stop> {
        self.work += work;
        if self.work >= Self::STRIDE {
            self.work = 0;
            if Instant::now() > self.deadline {
                return Err(Stop::Late);
            }
        }
        Ok(())
    }
}

impl<'a> Run<'a> {
    /// Explores from `roots`. If there is one, its record is the first.
    pub(crate) fn explore_roots(self, roots: &[Rooted]) -> Result<Traces> {
        let mut explorer = Explorer::new(self, None);
        roots.iter().for_each(|root| explorer.reach(root.stage, root.id.clone()));
        explorer.finish(0).map_err(|stop| self.error(stop))
    }

    /// Explores from the tasks that another server sent.
    pub(crate) fn explore_tasks(
        self,
        tasks: &[u8],
        hops: u32,
        visits: Option<Visits<'a>>,
    ) -> Result<Traces> {
        let mut explorer = Explorer::new(self, visits);
        explorer.accept(tasks).and_then(|()| explorer.finish(hops)).map_err(|stop| self.error(stop))
    }

    /// Makes the rows from the records of the roots' home and those of other servers. `batch` has
    /// the roots, if they were asked for as a batch.
    pub(crate) fn assemble(
        self,
        batch: Option<&[Rooted]>,
        own: Vec<u8>,
        others: Vec<Vec<u8>>,
    ) -> Result<Rows> {
        let rows = match self.program.query.output {
            // The roots have been deleted since they were found.
            _ if own.is_empty() && others.is_empty() => Ok(self.no_answer(batch.is_some()).rows),
            _ if self.writes_groups => edges::unite(own, others),
            _ if self.explains => explain::assemble(self, &own, &others),
            Output::Edges => edges::assemble(self, &own, &others),
            _ => join::assemble(self, batch, &own, &others),
        };
        rows.map_err(|stop| self.error(stop))
    }

    /// The answer when no root exists.
    pub(crate) fn no_answer(self, is_batch: bool) -> Answer {
        let (width, shared) = match self.program.query.output {
            Output::Edges => (edges::WIDTH, if self.writes_groups { edges::SHARED } else { 0 }),
            _ => (self.program.columns.len() + usize::from(is_batch), is_batch.into()),
        };
        Answer::new(Rows::grouped(width, shared, 0, Vec::new()), 0)
    }

    fn clock(self) -> Clock {
        Clock { deadline: self.deadline, work: 0 }
    }

    fn error(self, stop: Stop) -> Error {
        match stop {
            Stop::Damaged(cause) => Error::failed(self.view.server(), cause),
            Stop::Late => Error::Timeout(self.view.server()),
            Stop::TooLarge => Error::TooLarge,
            Stop::TooMuch => Error::TooMuch,
            Stop::Misuse(reason) => {
                Error::Invalid(format!("the query cannot be answered: {reason}"))
            }
        }
    }
}
