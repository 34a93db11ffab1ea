//! The queries of one plan, ready to run.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use hopbound_graph::{Schema, ServerId, codec};
use hopbound_rpc::message::{Mode, Origin, Start};
use hopbound_rpc::{Batching, Catalog, Error, QueryInfo, Result};
use hopbound_store::{Layout, Lookup, Manifest, Place, View};
use hopbound_workload::program::Program;
use hopbound_workload::{Bound, Output, Roots, Workload};
use xxhash_rust::xxh3::xxh3_64;

use crate::run::{Rooted, Run, WAVE, has_groups};

pub(crate) struct Compiled {
    pub(crate) layout: Arc<Layout>,
    programs: Vec<Program>,
    /// For each program, [`has_groups`].
    grouped: Vec<bool>,
    pub(crate) catalog: Arc<Catalog>,
    /// The roots that the bounds hold for, if not all.
    pub(crate) roots: Option<Roots>,
    /// The catalog's bytes and their checksum.
    encoded: OnceLock<(Vec<u8>, u64)>,
}

pub(crate) fn describe(schema: &Schema, program: &Program) -> QueryInfo {
    let name = |label| schema.label(label).name.clone();
    let roots = Vec::from_iter(program.roots().map(|(_, stage)| (stage.label, name(stage.label))));
    let batching = match program.query.output {
        Output::Edges => Batching::Union,
        _ => Batching::PerRoot,
    };
    let signed = (program.query.name.clone(), roots, program.query.headings(), batching);
    let signature = xxh3_64(&codec::encode(&signed));
    let mut info = QueryInfo::new(signed, signature);
    info.bound = program.query.bound;
    info
}

impl Compiled {
    pub(crate) fn new(manifest: &Manifest, view: &View<'_>) -> hopbound_graph::Result<Self> {
        let layout = view.layout();
        let workload: Workload = codec::decode::<_, { codec::FILE_LIMIT }>(&layout.workload)?;
        let programs = workload.compile(&layout.schema)?;
        let (schema, sharding) = (layout.schema.clone(), layout.sharding.clone());
        let mut catalog = Catalog::new(manifest.origin, manifest.fingerprint, schema, sharding);
        (catalog.plan, catalog.epoch, catalog.homes_epoch) =
            (layout.plan, view.epoch(), layout.homes_epoch);
        catalog.addresses.clone_from(&layout.addresses);
        catalog.queries =
            programs.iter().map(|program| describe(&layout.schema, program)).collect();
        catalog.capacity.clone_from(&layout.capacity);
        catalog.workload.clone_from(&layout.workload);
        Ok(Self {
            layout: layout.clone(),
            grouped: programs.iter().map(|program| has_groups(program, &layout.schema)).collect(),
            programs,
            catalog: Arc::new(catalog),
            roots: workload.roots().cloned(),
            encoded: OnceLock::new(),
        })
    }

    pub(crate) fn encoded_catalog(&self) -> &(Vec<u8>, u64) {
        self.encoded.get_or_init(|| {
            let bytes = codec::encode(&self.catalog);
            let checksum = xxh3_64(&bytes);
            (bytes, checksum)
        })
    }

    /// The bound that is promised to `run` from `roots`.
    pub(crate) fn promise(&self, Run { program, .. }: Run<'_>, roots: &[Rooted]) -> Bound {
        let are_planned = |planned: &Roots| {
            roots.iter().all(|root| planned.contains(program.stage(root.stage).label, &root.id))
        };
        program.query.bound.filter(|_| self.roots.as_ref().is_none_or(are_planned))
    }

    /// The position of the query that `start` names, and its run.
    pub(crate) fn start<'a>(
        &'a self,
        view: &'a View<'a>,
        start: &Start,
        deadline: Instant,
    ) -> Result<(u32, Run<'a>)> {
        let query = self.catalog.queries.iter().position(|query| query.signature == start.query);
        let query = query.filter(|_| start.origin == self.catalog.origin);
        let query = query.ok_or(Error::OtherPlan(view.server()))? as u32;
        Ok((query, self.run(view, query, start.seed, start.mode == Mode::Explain, deadline)?))
    }

    /// Checks what a request names.
    pub(crate) fn run<'a>(
        &'a self,
        view: &'a View<'a>,
        query: u32,
        seed: u64,
        explains: bool,
        deadline: Instant,
    ) -> Result<Run<'a>> {
        let program = self.programs.get(query as usize);
        let program =
            program.ok_or_else(|| Error::Invalid(format!("there is no query {query}")))?;
        if program.query.output == Output::Host {
            let name = &program.query.name;
            return Err(Error::Invalid(format!(
                "{name:?} is known only from a trace, so only its host can run it"
            )));
        }
        let writes_groups = self.grouped[query as usize] && !explains;
        Ok(Run { view, program, seed, deadline, explains, writes_groups })
    }

    /// Those roots of a checked request that exist.
    pub(crate) fn find_roots(
        &self,
        Run { view, program, .. }: Run<'_>,
        start: &Start,
    ) -> Result<Vec<Rooted>> {
        if start.mode != Mode::Batch && start.roots.len() != 1 {
            return Err(Error::Invalid("only a batch has other than one root".into()));
        }
        let stages = |&Origin { label, .. }: &Origin| {
            program.roots().filter(move |(_, stage)| label.is_none_or(|label| label == stage.label))
        };
        let moved =
            || (start.homes_epoch != self.layout.homes_epoch).then(|| Error::Moved(view.server()));
        if start.is_degraded {
            let held = |origin @ Origin { position, id, .. }: &Origin| {
                let mut held = stages(origin)
                    .filter(|(_, own)| view.remote(own.label, id, &own.reads).is_none());
                let (stage, _) = held.next().ok_or(Error::NotHeld(view.server()))?;
                Ok(Rooted { position: *position, stage, id: id.clone() })
            };
            return moved().map_or_else(|| start.roots.iter().map(held).collect(), Err);
        }
        let mut roots = Vec::<Rooted>::with_capacity(start.roots.len());
        for origins in start.roots.chunks(WAVE) {
            let reader = view.reader();
            let places = origins.iter().flat_map(|origin| {
                let id = &origin.id;
                stages(origin).map(move |(_, stage)| Place {
                    label: stage.label,
                    id,
                    part: stage.reads[0],
                })
            });
            let found = reader
                .parts(&Vec::from_iter(places))
                .map_err(|cause| Error::failed(view.server(), cause))?;
            let mut found = found.iter();
            for origin @ Origin { position, id, .. } in origins {
                let mut known = None;
                for ((at, stage), found) in stages(origin).zip(&mut found) {
                    match (found, known) {
                        (Lookup::Absent, _) => {}
                        (Lookup::Original(_), None) => known = Some(at),
                        (Lookup::Original(_), Some(other)) => {
                            let labels = [program.stage(other).label, stage.label];
                            return Err(self
                                .catalog
                                .query(&program.query.name)?
                                .ambiguity(id, &labels));
                        }
                        _ => {
                            let home = self.catalog.sharding.home(stage.label, id);
                            return Err(moved().unwrap_or_else(|| elsewhere(home)));
                        }
                    }
                }
                roots.extend(known.map(|stage| Rooted {
                    position: *position,
                    stage,
                    id: id.clone(),
                }));
            }
        }
        Ok(roots)
    }
}

pub(crate) fn elsewhere(server: ServerId) -> Error {
    Error::Unreachable { server, reason: "the query needs it; send it through a client".into() }
}
