//! Runs every state that this server can, and sends the others to their homes.
//!
//! States run in *waves*. The parts of a whole wave are looked up first, so that the misses of the
//! processor's caches overlap, and those of the store's cache are one batch for RocksDB.

mod choose;
mod follow;
mod frontier;

use foldhash::HashSet;
use hopbound_graph::{Cell, Cells, Error, Id, Part, ServerId, Value};
use hopbound_rpc::{MAX_PAYLOAD, OpenGroup};
use hopbound_store::{Lookup, Place, Reader, Stored};
use hopbound_workload::program::{Stage, StageId};

use super::record::{END_OF_GROUP, Section, checked, read_stage, write_kept, write_state};
use super::{Clock, Lookups, Run, Stop, Traces, Visits, edges, explain};
use frontier::Frontier;

/// The most states in a wave.
pub(crate) const WAVE: usize = 64;
/// What reading a part counts for on the clock, in edges.
const READ: usize = 64;

pub(super) struct Explorer<'a> {
    run: Run<'a>,
    clock: Clock,
    visits: Option<Visits<'a>>,
    frontier: Box<Frontier>,
    /// The neighbours at top steps that are still to be chosen among, vertex by vertex.
    candidates: Vec<(StageId, Id)>,
    /// Where the candidates of each vertex end.
    groups: Vec<usize>,
    records: Vec<u8>,
    /// How many edges they have.
    edges: usize,
    /// The properties that have a group among them, by name and vertex.
    written: Option<HashSet<(&'a str, Id)>>,
    /// The states that lost at a top step, if the run explains itself.
    losers: Vec<u8>,
    tasks: Vec<(ServerId, Vec<u8>)>,
    lookups: Lookups,
}

/// A state that runs, and its parts.
#[derive(Clone, Copy)]
struct Here<'w> {
    stage: &'w Stage,
    id: &'w Id,
    reader: &'w Reader<'w>,
    /// One for each of [`Stage::reads`].
    found: &'w [Lookup<Stored<'w>>],
}

impl<'w> Here<'w> {
    #[inline]
    fn part(self, part: Part) -> Result<Stored<'w>, Error> {
        let at = self.stage.reads.iter().position(|&read| read == part);
        at.and_then(|at| self.found[at].bytes()).copied().ok_or_else(|| missing(self.id))
    }
}

#[cold]
fn missing(id: &Id) -> Error {
    Error::Damaged(format!("a replica of vertex {id} is missing"))
}

#[inline]
fn properties(stored: Stored<'_>) -> Result<Cells<'_>, Error> {
    match stored {
        Stored::Whole(bytes) => Ok(Cells::new(bytes)),
        Stored::Long(_) => Err(Error::malformed("value")),
    }
}

impl<'a> Explorer<'a> {
    pub(super) fn new(run: Run<'a>, visits: Option<Visits<'a>>) -> Self {
        Self {
            run,
            clock: run.clock(),
            visits,
            frontier: Frontier::take(),
            candidates: Vec::new(),
            groups: Vec::new(),
            records: Vec::with_capacity(1000),
            edges: 0,
            written: None,
            losers: Vec::new(),
            tasks: Vec::new(),
            lookups: Lookups::default(),
        }
    }

    /// Takes on the states that another server sent.
    pub(super) fn accept(&mut self, tasks: &[u8]) -> Result<(), Stop> {
        let (program, mut rest) = (self.run.program, Cells::new(tasks));
        // The phase of the candidates so far.
        let mut group = None;
        while !rest.is_empty() {
            let stage = read_stage(&mut rest)?;
            if group.take_if(|_| stage == END_OF_GROUP).is_some() {
                self.groups.push(self.candidates.len());
                continue;
            }
            let (phase, id) = (checked(program, stage)?.phase, rest.cell()?.id()?);
            if program.phases[phase].top.is_none() {
                self.reach(stage, id);
            } else if *group.get_or_insert(phase) == phase {
                self.candidates.push((stage, id));
            } else {
                break;
            }
        }
        group.map_or(Ok(()), |_| Err(Error::malformed("task").into()))
    }

    /// Notes that the query comes to a state.
    #[inline]
    pub(super) fn reach(&mut self, at: StageId, id: Id) {
        self.frontier.reach(self.run.program, at, id);
    }

    /// Goes on until every state has been run or sent. `hops` led to this server.
    pub(super) fn finish(mut self, hops: u32) -> Result<Traces, Stop> {
        let mut wave = std::mem::take(&mut self.frontier.wave);
        loop {
            self.choose_all()?;
            self.gather(&mut wave);
            if wave.is_empty() {
                break;
            }
            self.run_wave(&wave)?;
            wave.clear();
        }
        self.frontier.wave = wave;
        self.frontier.give_back();
        if self.run.explains {
            self.records = explain::wrap(self.run.view.server(), hops, &self.losers, &self.records);
        }
        Ok(Traces { records: self.records, tasks: self.tasks, lookups: self.lookups })
    }

    /// Fills `wave` with open states that run here, and sends those that it meets which do not.
    fn gather(&mut self, wave: &mut Vec<(StageId, Id)>) {
        while wave.len() < WAVE
            && let Some((at, id)) = self.frontier.open.pop()
        {
            let stage = self.run.program.stage(at);
            if let Some(home) = self.run.view.remote(stage.label, &id, &stage.reads) {
                self.send(home, at, &id);
            } else if self.visits.is_none_or(|visits| visits.first(at, &id)) {
                wave.push((at, id));
            }
        }
    }

    /// Adds a state to the one message for `server`, and returns that message's position.
    fn send(&mut self, server: ServerId, stage: StageId, id: &Id) -> usize {
        let at = self.tasks.iter().position(|tasks| tasks.0 == server).unwrap_or_else(|| {
            self.tasks.push((server, Vec::with_capacity(128)));
            self.tasks.len() - 1
        });
        write_state(stage, id, &mut self.tasks[at].1);
        self.lookups.remote += self.run.program.stage(stage).reads.len() as u64;
        at
    }

    fn run_wave(&mut self, wave: &[(StageId, Id)]) -> Result<(), Stop> {
        let (program, reader) = (self.run.program, &self.run.view.reader());
        let count = wave.iter().map(|(at, _)| program.stage(*at).reads.len()).sum();
        let mut places = Vec::with_capacity(count);
        for (stage, id) in wave.iter().map(|(at, id)| (program.stage(*at), id)) {
            places.extend(stage.reads.iter().map(|&part| Place { label: stage.label, id, part }));
        }
        let found = reader.parts(&places)?;
        self.lookups.read(&found);
        self.clock.spend(READ * count)?;
        let mut rest = &found[..];
        for (at, id) in wave {
            let stage = program.stage(*at);
            let found = rest.split_off(..stage.reads.len()).expect("an answer for each place");
            if !found.iter().any(|part| matches!(part, Lookup::Absent)) {
                self.visit(*at, Here { stage, id, reader, found })?;
            }
        }
        Ok(())
    }

    #[inline]
    fn visit(&mut self, at: StageId, here: Here<'_>) -> Result<(), Stop> {
        if self.run.writes_groups {
            if !here.stage.keep.is_empty() {
                self.write_properties(at, here)?;
            }
            return here.stage.moves.iter().try_for_each(|next| self.follow(here, next));
        }
        let record = Section::open(&mut self.records);
        write_state(at, here.id, &mut self.records);
        if !here.stage.keep.is_empty() {
            let properties = properties(here.part(Part::Properties)?)?;
            write_kept(properties, &here.stage.keep, &mut self.records)?;
        }
        for next in &here.stage.moves {
            match next.stay() {
                Some(stay) => self.reach(stay, here.id.clone()),
                None => self.follow(here, next)?,
            }
        }
        record.close(&mut self.records);
        self.check_size()
    }

    /// Writes a group for each property, but only once for a vertex that several steps reach.
    fn write_properties(&mut self, at: StageId, here: Here<'_>) -> Result<(), Stop> {
        let (stage, schema) = (self.run.program.stage(at), &self.run.view.layout().schema);
        let (stored, written) =
            (properties(here.part(Part::Properties)?)?, self.written.get_or_insert_default());
        for (position, name) in edges::wanted(stage, schema).flatten() {
            let value = stored.get(position)?;
            if value != Cell::NULL && written.insert((name, here.id.clone())) {
                let group = OpenGroup::new(&mut self.records);
                Value::Text(name).write(&mut self.records);
                here.id.value().write(&mut self.records);
                self.records.extend_from_slice(value.bytes());
                group.close(1, &mut self.records);
            }
        }
        self.check_size()
    }

    #[inline]
    fn check_size(&self) -> Result<(), Stop> {
        if self.records.len() > MAX_PAYLOAD { Err(Stop::TooLarge) } else { Ok(()) }
    }
}
