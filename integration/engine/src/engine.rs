//! A store, the queries of its plans, and its replicator.

use std::net::TcpListener;
use std::sync::{Arc, OnceLock, Weak, mpsc};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption, Guard};
use hopbound_agent::Replicator;
use hopbound_graph::{Change, Class, Id, LabelId, Root, ServerId, Vertex};
use hopbound_rpc::live::{Errand, Outcome, Replication, Write};
use hopbound_rpc::message::{Mode, Start};
use hopbound_rpc::shipment::{Outputs, Task, Work};
use hopbound_rpc::{
    Answer, Catalog, Cluster, Error, Result, Server, ServerOptions, Service, Shipped, Written,
};
use hopbound_store::{Store, View};
use parking_lot::Mutex;

use crate::ReplicatorOptions;
use crate::compiled::{Compiled, elsewhere};
use crate::monitor::{Attempt, Meters};
use crate::run::Traces;
use crate::service::Node;
use crate::ship::{Executor, Job};

/// What is run in the caller's own thread has no client to give up on it.
const EMBEDDED_DEADLINE: Duration = Duration::from_secs(3600);
/// How long a write waits before it is handed to a busy replicator again.
const BUSY_PAUSE: Duration = Duration::from_millis(5);

/// Runs the queries of a store's plan. Threads can share it.
pub struct Engine {
    store: Arc<Store>,
    /// Those of the current epoch, unless that has just changed.
    latest: ArcSwap<Compiled>,
    /// Those that were last asked for, of which a move has two in use.
    recent: Mutex<Vec<Arc<Compiled>>>,
    options: ReplicatorOptions,
    /// It runs for as long as the engine serves, or from its first [`Engine::write`].
    replicator: Mutex<Weak<Replicator>>,
    writer: OnceLock<Arc<Replicator>>,
    /// Why it must not serve, if its replicator has heard of a newer store of this server.
    outdated: Arc<ArcSwapOption<Error>>,
    executor: Option<Box<dyn Executor>>,
    pub(crate) meters: Meters,
}

impl Engine {
    /// Compiles the workload of the store's plan.
    pub fn new(store: Store) -> hopbound_graph::Result<Self> {
        Self::with_options(store, ReplicatorOptions::default())
    }

    /// The same, with these options for its replicator.
    pub fn with_options(store: Store, options: ReplicatorOptions) -> hopbound_graph::Result<Self> {
        let compiled = Arc::new(Compiled::new(store.manifest(), &store.view())?);
        Ok(Self {
            store: Arc::new(store),
            latest: compiled.clone().into(),
            recent: vec![compiled].into(),
            options,
            replicator: Mutex::default(),
            writer: OnceLock::new(),
            outdated: Arc::default(),
            executor: None,
            meters: Meters::new(),
        })
    }

    /// The same with a host's own executor, for the queries that it [ships](crate::Client::ship).
    #[must_use]
    pub fn with_executor(self, executor: impl Executor) -> Self {
        Self { executor: Some(Box::new(executor)), ..self }
    }

    /// The store.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// The queries and the homes of the current plan.
    pub fn catalog(&self) -> Result<Arc<Catalog>> {
        Ok(self.compiled(&self.store.view())?.catalog.clone())
    }

    /// How its replicator is, while that runs.
    pub fn replication(&self) -> Option<Replication> {
        let replicator = self.replicator.lock().upgrade()?;
        Some(replicator.state())
    }

    /// Fails if the store would give wrong answers: it is being restored, or has been replaced.
    #[inline]
    pub(crate) fn check_store(&self, view: &View<'_>) -> Result<()> {
        if let Some(outdated) = self.outdated.load().as_deref() {
            return Err(outdated.clone());
        }
        if view.tally().is_restoring { Err(Error::restoring(view.server())) } else { Ok(()) }
    }

    #[inline]
    pub(crate) fn compiled(&self, view: &View<'_>) -> Result<Guard<Arc<Compiled>>> {
        let latest = self.latest.load();
        if Arc::ptr_eq(&latest.layout, view.layout()) {
            return Ok(latest);
        }
        self.compile(view).map(Guard::from_inner)
    }

    #[cold]
    fn compile(&self, view: &View<'_>) -> Result<Arc<Compiled>> {
        let mut recent = self.recent.lock();
        let known = recent.iter().position(|known| Arc::ptr_eq(&known.layout, view.layout()));
        let compiled = match known {
            Some(at) => recent.remove(at),
            None => Compiled::new(self.store.manifest(), view)
                .map_err(|cause| Error::failed(self.server(), cause))?
                .into(),
        };
        recent.insert(0, compiled.clone());
        recent.truncate(3);
        if Arc::ptr_eq(self.store.view().layout(), view.layout()) {
            self.latest.store(compiled.clone());
        }
        Ok(compiled)
    }

    /// Runs a query in this thread, with no network. That works from a root whose home is here,
    /// if the query makes no hop: with one server, or under a bound of 0. Otherwise the error is
    /// [`Error::Unreachable`], and names a server that is needed.
    pub fn query(&self, name: &str, root: &Root, seed: u64) -> Result<Answer> {
        self.answer(|catalog| Ok(catalog.route(name, root, seed)?.1))
    }

    /// The same from all of `roots` at once. [`hopbound_rpc::Batching`] says what the rows are.
    pub fn batch(&self, name: &str, roots: &[Root], seed: u64) -> Result<Answer> {
        self.answer(|catalog| {
            let mut starts = catalog.route_batch(name, roots, seed)?;
            if let Some(&(home, _)) = starts.iter().find(|start| start.0 != self.server()) {
                return Err(elsewhere(home));
            }
            let none = catalog.start(catalog.query(name)?, seed, Mode::Batch, Vec::new());
            Ok(starts.pop().map_or(none, |start| start.1))
        })
    }

    fn answer(&self, route: impl FnOnce(&Catalog) -> Result<Start>) -> Result<Answer> {
        let view = self.store.view();
        self.check_store(&view)?;
        let compiled = self.compiled(&view)?;
        let start = route(&compiled.catalog)?;
        let attempt = Attempt::new(&start);
        let answer = attempt.run(self, || self.run_here(&view, &compiled, &start))?;
        attempt.answered(self, 0, false);
        Ok(answer)
    }

    fn run_here(&self, view: &View<'_>, compiled: &Compiled, start: &Start) -> Result<Answer> {
        let (_, run) = compiled.start(view, start, Instant::now() + EMBEDDED_DEADLINE)?;
        let (roots, is_batch) = (compiled.find_roots(run, start)?, start.mode == Mode::Batch);
        if roots.is_empty() {
            return Ok(run.no_answer(is_batch));
        }
        let Traces { records, tasks, lookups } = run.explore_roots(&roots)?;
        self.meters.looked_up(lookups);
        match tasks.first() {
            None => {
                Ok(Answer::new(run.assemble(is_batch.then_some(&roots), records, Vec::new())?, 0))
            }
            Some(&(server, _)) => Err(elsewhere(server)),
        }
    }

    /// Runs a host's query in this thread, where [`Engine::query`] would run one of the plan's.
    pub fn ship(&self, name: &str, root: &Vertex, state: &[u8]) -> Result<Shipped> {
        let home = self.store.view().layout().sharding.home(root.label, &root.id);
        if home != self.server() {
            return Err(elsewhere(home));
        }
        let task = Task { vertex: root.clone(), state: state.to_vec() };
        self.perform(name, Work::Host(vec![task])).map(Shipped::from)
    }

    /// Does any work in this thread, unless that needs another server.
    #[doc(hidden)]
    pub fn perform(&self, name: &str, work: Work) -> Result<Outputs> {
        let (view, deadline) = (self.store.view(), Instant::now() + EMBEDDED_DEADLINE);
        self.check_store(&view)?;
        let (outputs, rest) = self.work(&view, name, work, deadline)?;
        rest.first().map_or(Ok(outputs), |(server, _)| Err(elsewhere(*server)))
    }

    /// Does what it can of `work`, and says what each other server must go on with.
    pub(crate) fn work(
        &self,
        view: &View<'_>,
        name: &str,
        work: Work,
        deadline: Instant,
    ) -> Result<(Outputs, Vec<(ServerId, Work)>)> {
        let mut job = Job::new(view, deadline);
        let rest = job.run(self.executor.as_deref(), name, work)?;
        self.meters.looked_up(job.lookups);
        Ok((job.outputs, rest))
    }

    /// Makes all of `changes` or none, durably, in the store of a plan that has one server. A larger
    /// cluster is written to through a [`Client`](hopbound_rpc::Client).
    pub fn write(&self, changes: &[Change]) -> Result<Written> {
        let homes_epoch = self.store.view().layout().homes_epoch;
        let write = || Write { session: 0, number: 0, homes_epoch, changes: changes.to_vec() };
        match self.alone(|| Errand::Write(write()))? {
            Outcome::Written { missed } => {
                let mut written = Written::default();
                (written.changes, written.missed) = (changes.len() as u64, missed);
                Ok(written)
            }
            _ => Err(Error::unexpected(self.server())),
        }
    }

    /// Gives a label or an edge type of such a store a further property, unless it has one of that name.
    pub fn declare(&self, class: Class, name: &str) -> Result<()> {
        self.alone(|| Errand::Declare(class, name.into())).map(drop)
    }

    /// Hands `errand` to the replicator of a plan's only server.
    fn alone(&self, errand: impl Fn() -> Errand) -> Result<Outcome> {
        let server = self.server();
        if !self.store.view().layout().sharding.members().eq([server]) {
            return Err(Error::Invalid(
                "the plan has several servers; write through a client".into(),
            ));
        }
        let replicator = match self.writer.get() {
            Some(replicator) => replicator,
            None => {
                let started = self.replicator(None)?;
                self.writer.get_or_init(|| started)
            }
        };
        let deadline = Instant::now() + EMBEDDED_DEADLINE;
        loop {
            let (sender, outcome) = mpsc::sync_channel(1);
            replicator.submit(errand(), deadline, move |reply| _ = sender.send(reply));
            match outcome.recv().map_err(|_| Error::failed(server, "its replicator has stopped"))? {
                Err(Error::Busy(_)) if Instant::now() < deadline => std::thread::sleep(BUSY_PAUSE),
                outcome => return outcome,
            }
        }
    }

    /// The one that runs or a new one, which has `cluster` for its peers if that is given.
    fn replicator(&self, cluster: Option<&Cluster>) -> Result<Arc<Replicator>> {
        let mut running = self.replicator.lock();
        if let Some(replicator) = running.upgrade() {
            cluster.map(|cluster| replicator.connect(cluster)).transpose()?;
            return Ok(replicator);
        }
        let (store, outdated) = (self.store.clone(), self.outdated.clone());
        let replicator = Arc::new(Replicator::start(store, cluster, &self.options, outdated)?);
        *running = Arc::downgrade(&replicator);
        Ok(replicator)
    }

    /// Serves as this store's server of `cluster`, and runs its replicator, until the result is
    /// dropped. `options` can be just a number of threads.
    pub fn serve(
        self: &Arc<Self>,
        cluster: &Cluster,
        listener: TcpListener,
        options: impl Into<ServerOptions>,
    ) -> Result<Server> {
        let node = Node::new(self.clone(), Some(self.replicator(Some(cluster))?));
        Server::start(Arc::new(node), self.server(), cluster, listener, options.into())
    }

    /// What a node does with queries, for a host that carries the messages itself. It runs no
    /// replicator, so that host drives an [`hopbound_agent::Agent`] too.
    #[doc(hidden)]
    pub fn service(self: &Arc<Self>) -> impl Service + use<> {
        Node::new(self.clone(), None)
    }

    pub(crate) fn shared_store(&self) -> Arc<Store> {
        self.store.clone()
    }

    pub(crate) fn server(&self) -> ServerId {
        self.store.server()
    }

    /// Some of the vertices of `label` that this server had when it got its homes, and that the
    /// bounds hold for, and how many there were.
    #[doc(hidden)]
    pub fn examples(&self, label: LabelId) -> Result<(Vec<Id>, u64)> {
        let view = self.store.view();
        let stock = view.stock().get(label.index());
        let stock = stock.ok_or_else(|| Error::Invalid("there is no such label".into()))?;
        let compiled = self.compiled(&view)?;
        let Some(roots) = &compiled.roots else { return Ok((stock.examples.clone(), stock.count)) };
        let own = || {
            roots.of(label).filter(|id| compiled.layout.sharding.home(label, id) == self.server())
        };
        let count = own().count();
        let stride = count.div_ceil(stock.examples.len().max(1)).max(1);
        Ok((own().step_by(stride).collect(), count as u64))
    }
}
