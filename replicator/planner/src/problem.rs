//! A graph, its homes and a workload, in the form that planning and proof work on.

use std::sync::OnceLock;

use hopbound_graph::{Error, Graph, LabelId, Part, Result, ServerId, Sharding};
use hopbound_workload::Workload;
use rayon::prelude::*;

use crate::flow::Flow;
use crate::limits::Room;
use crate::propagate::GRAIN;
use crate::{Algorithm, Options};

/// All costs together may be 4 PiB, which leaves room for a copy on each of the most servers.
const MOST_BYTES: u64 = 1 << 52;

/// What is copied as one: a part of the vertices of a label, or all their parts. A unit of no parts
/// is the cost that the user has given each vertex.
pub(crate) struct Unit {
    pub(crate) label: LabelId,
    pub(crate) parts: Vec<Part>,
    /// Its size at each vertex.
    pub(crate) bytes: Vec<u64>,
}

pub(crate) struct Problem<'a> {
    pub(crate) graph: &'a Graph,
    pub(crate) workload: &'a Workload,
    pub(crate) sharding: &'a Sharding,
    pub(crate) room: Room,
    costs: &'a [Vec<u64>],
    /// For each label, the home of each vertex.
    homes: Vec<Vec<ServerId>>,
    /// The units that some query reads.
    pub(crate) units: Vec<Unit>,
    /// One for each query.
    pub(crate) flows: Vec<Flow<'a>>,
    /// The number of each vertex of the trace, if the workload is one.
    pub(crate) traced: Vec<usize>,
    originals: OnceLock<Vec<u64>>,
}

impl<'a> Problem<'a> {
    pub(crate) fn new(
        graph: &'a Graph,
        workload: &'a Workload,
        sharding: &'a Sharding,
        options: &'a Options,
    ) -> Result<Self> {
        let costs = &options.costs[..];
        let room = Room::new(&options.limits, sharding)?;
        check_costs(graph, costs)?;
        let mut units: Vec<Unit> = Vec::new();
        let copies_all = options.algorithm == Algorithm::Neighbours || workload.trace().is_some();
        let mut units_of = |label: LabelId, reads: &[Part]| {
            let mut groups: Vec<_> = match options.whole_vertex || copies_all {
                true => vec![graph.schema().parts(label)],
                false => reads.iter().map(|&part| vec![part]).collect(),
            };
            let has_cost =
                costs.get(label.index()).is_some_and(|costs| costs.iter().any(|&cost| cost > 0));
            groups.extend(has_cost.then(Vec::new));
            let number = |parts: Vec<Part>| {
                let known =
                    units.iter().position(|unit| unit.label == label && unit.parts == parts);
                known.unwrap_or_else(|| {
                    let bytes = match parts[..] {
                        [] => costs[label.index()].clone(),
                        _ => (0..graph.ids(label).len())
                            .into_par_iter()
                            .map(bytes_of(graph, label, &parts))
                            .collect(),
                    };
                    units.push(Unit { label, bytes, parts });
                    units.len() - 1
                })
            };
            groups.into_iter().map(number).collect::<Vec<_>>()
        };
        let programs = workload.compile(graph.schema())?;
        let flows = programs
            .iter()
            .map(|program| Flow::new(graph, program, workload.roots(), &mut units_of))
            .collect();
        graph
            .schema()
            .labels()
            .filter(|_| copies_all)
            .for_each(|(label, _)| drop(units_of(label, &[])));
        let (homes, originals) = (homes_of(graph, sharding), OnceLock::new());
        Ok(Self {
            graph,
            workload,
            sharding,
            room,
            costs,
            homes,
            units,
            flows,
            traced: traced_numbers(graph, workload)?,
            originals,
        })
    }

    /// Changes to the homes of `sharding`, and returns those from before.
    pub(crate) fn rehome(&mut self, sharding: &'a Sharding, room: Room) -> Vec<Vec<ServerId>> {
        (self.sharding, self.room, self.originals) = (sharding, room, OnceLock::new());
        std::mem::replace(&mut self.homes, homes_of(self.graph, sharding))
    }

    pub(crate) fn servers(&self) -> usize {
        self.sharding.servers().into()
    }

    #[inline]
    pub(crate) fn homes(&self, label: LabelId) -> &[ServerId] {
        &self.homes[label.index()]
    }

    /// The queries that have a bound, each with it.
    pub(crate) fn bounded(&self) -> impl Iterator<Item = (&Flow<'a>, u8)> {
        self.flows.iter().filter_map(|flow| Some((flow, flow.bound()?)))
    }

    /// The bytes of each server's originals.
    pub(crate) fn originals(&self) -> &[u64] {
        if let Some(originals) = self.originals.get() {
            return originals;
        }
        // Parallel work inside the lock could be handed a task that waits for that same lock.
        let sums = self.graph.schema().labels().map(|(label, _)| {
            let (homes, bytes) = (self.homes(label), vertex_bytes(self.graph, self.costs, label));
            self.sum_by_server(homes.len(), |vertex, totals| {
                totals[usize::from(homes[vertex])] += bytes(vertex)
            })
        });
        let originals = sums.fold(vec![0; self.servers()], added);
        self.originals.get_or_init(|| originals)
    }

    /// The totals for each server that `add` makes of the vertices below `len`.
    pub(crate) fn sum_by_server(
        &self,
        len: usize,
        add: impl Fn(usize, &mut [u64]) + Sync,
    ) -> Vec<u64> {
        let zeros = || vec![0; self.servers()];
        let sums =
            (0..len).into_par_iter().with_min_len(GRAIN).fold(zeros, |mut totals, vertex| {
                add(vertex, &mut totals);
                totals
            });
        sums.reduce(zeros, added)
    }
}

fn homes_of(graph: &Graph, sharding: &Sharding) -> Vec<Vec<ServerId>> {
    let homes = graph.schema().labels().map(|(label, _)| {
        let ids = graph.ids(label);
        (0..ids.len()).into_par_iter().map(|number| sharding.home(label, &ids.id(number))).collect()
    });
    homes.collect()
}

pub(crate) fn traced_numbers(graph: &Graph, workload: &Workload) -> Result<Vec<usize>> {
    let vertices = workload.trace().into_iter().flat_map(|trace| trace.vertices());
    let numbers = vertices.map(|vertex| {
        let lacking = || {
            Error::Invalid(format!(
                "the trace has {}, and the graph does not",
                graph.schema().vertex_name(vertex)
            ))
        };
        graph.ids(vertex.label).number(&vertex.id).ok_or_else(lacking)
    });
    numbers.collect()
}

pub(crate) fn added(mut totals: Vec<u64>, more: Vec<u64>) -> Vec<u64> {
    totals.iter_mut().zip(more).for_each(|(total, more)| *total += more);
    totals
}

/// The size of each vertex of `label`: all its parts, and its cost.
pub(crate) fn vertex_bytes<'a>(
    graph: &'a Graph,
    costs: &'a [Vec<u64>],
    label: LabelId,
) -> impl Fn(usize) -> u64 + Sync + 'a {
    let parts = bytes_of(graph, label, &graph.schema().parts(label));
    move |number| parts(number) + costs.get(label.index()).map_or(0, |costs| costs[number])
}

fn bytes_of<'a>(
    graph: &'a Graph,
    label: LabelId,
    parts: &[Part],
) -> impl Fn(usize) -> u64 + Sync + Send + use<'a> {
    let parts: Vec<_> = parts.iter().map(|&part| graph.part_bytes(label, part)).collect();
    move |number| parts.iter().map(|bytes| bytes(number)).sum()
}

pub(crate) fn check_costs(graph: &Graph, costs: &[Vec<u64>]) -> Result<()> {
    let lens = graph.schema().labels().map(|(label, _)| graph.ids(label).len());
    if !costs.is_empty() && !lens.eq(costs.iter().map(Vec::len)) {
        return Err(Error::Invalid("the costs must have one figure for each vertex".into()));
    }
    if costs.iter().flatten().fold(0u64, |sum, &cost| sum.saturating_add(cost)) > MOST_BYTES {
        return Err(Error::Invalid(format!("the costs add up to more than {MOST_BYTES} bytes")));
    }
    Ok(())
}
