//! Which servers hold each unit of each vertex.

use hopbound_graph::{IdSet, Replicas, ServerId};
use rayon::prelude::*;

use crate::Sizes;
use crate::flow::Stage;
use crate::problem::{Problem, added};
use crate::propagate::GRAIN;
use crate::servers::ServerSet;

#[derive(Clone)]
pub(crate) struct Placement<'a, S> {
    pub(crate) problem: &'a Problem<'a>,
    /// Every server.
    pub(crate) all: S,
    /// By unit and vertex, the home and the servers that have a replica.
    pub(crate) holders: Vec<Vec<S>>,
}

impl<'a, S: ServerSet> Placement<'a, S> {
    /// No replicas.
    pub(crate) fn of_originals(problem: &'a Problem<'a>) -> Self {
        let holders = problem
            .units
            .iter()
            .map(|unit| problem.homes(unit.label).iter().map(|&home| S::of(home)).collect());
        let all = problem.sharding.members().map(S::of).fold(S::default(), S::bitor);
        Self { problem, all, holders: holders.collect() }
    }

    /// The given replicas, by server. A vertex's cost is wherever any of its parts is.
    pub(crate) fn of_replicas(problem: &'a Problem<'a>, replicas: &[Replicas]) -> Self {
        let mut placement = Self::of_originals(problem);
        placement.holders.par_iter_mut().zip(&problem.units).for_each(|(holders, unit)| {
            let table = problem.graph.ids(unit.label);
            let (first, rest) = unit.parts.split_at(unit.parts.len().min(1));
            for (server, replicas) in (0..problem.sharding.servers()).zip(replicas) {
                let sets = replicas.iter().filter(|&(label, part, _)| {
                    label == unit.label && first.iter().all(|&first| first == part)
                });
                let is_whole =
                    |id: &_| rest.iter().all(|&part| replicas.contains(unit.label, part, id));
                sets.flat_map(|set| set.2.iter())
                    .filter(is_whole)
                    .filter_map(|id| table.number(&id))
                    .for_each(|vertex| holders[vertex] |= S::of(server));
            }
        });
        placement
    }

    #[inline]
    pub(crate) fn home(&self, stage: &Stage<'_>, vertex: usize) -> ServerId {
        self.problem.homes(stage.label)[vertex]
    }

    /// The servers that can run `stage` at `vertex`.
    #[inline]
    pub(crate) fn held(&self, stage: &Stage<'_>, vertex: usize) -> S {
        stage.units.iter().fold(self.all, |held, &unit| held & self.holders[unit][vertex])
    }

    /// Lets `servers` run `stage` at `vertex`.
    #[inline]
    pub(crate) fn copy(&mut self, stage: &Stage<'_>, vertex: usize, servers: S) {
        stage.units.iter().for_each(|&unit| self.holders[unit][vertex] |= servers);
    }

    /// Lets the servers that `servers` gives for each vertex run `stage` there.
    pub(crate) fn copy_each(&mut self, stage: &Stage<'_>, servers: impl Fn(usize) -> S + Sync) {
        for &unit in &stage.units {
            let holders = self.holders[unit].par_iter_mut().enumerate().with_min_len(GRAIN);
            holders.for_each(|(vertex, holders)| *holders |= servers(vertex));
        }
    }

    /// For each vertex, the servers that have a replica of `unit`.
    pub(crate) fn copies(&self, unit: usize) -> impl Iterator<Item = S> {
        let homes = self.problem.homes(self.problem.units[unit].label);
        self.holders[unit].iter().zip(homes).map(|(holders, &home)| holders.without(S::of(home)))
    }

    /// The replicas of each server.
    pub(crate) fn replicas(&self) -> Vec<Replicas> {
        let of_server = |server| {
            let units = self.problem.units.iter().enumerate();
            let sets = units.filter(|(_, unit)| !unit.parts.is_empty()).flat_map(|(at, unit)| {
                let table = self.problem.graph.ids(unit.label);
                let vertices =
                    self.copies(at).enumerate().filter(|(_, copies)| copies.contains(server));
                let ids: IdSet = vertices.map(|(vertex, _)| table.id(vertex)).collect();
                unit.parts.iter().map(move |&part| (unit.label, part, ids.clone()))
            });
            sets.collect()
        };
        (0..self.problem.sharding.servers()).into_par_iter().map(of_server).collect()
    }

    /// The bytes of each server's replicas.
    fn replica_bytes(&self) -> Vec<u64> {
        let units = self.problem.units.iter().zip(&self.holders);
        let sums = units.map(|(unit, holders)| {
            let homes = self.problem.homes(unit.label);
            self.problem.sum_by_server(homes.len(), |vertex, totals| {
                let copies = holders[vertex].without(S::of(homes[vertex]));
                copies.iter().for_each(|server| totals[usize::from(server)] += unit.bytes[vertex]);
            })
        });
        sums.fold(vec![0; self.problem.servers()], added)
    }

    /// The bytes of each server, originals and replicas together.
    pub(crate) fn totals(&self) -> Vec<u64> {
        added(self.replica_bytes(), self.problem.originals().to_vec())
    }

    pub(crate) fn sizes(&self) -> Sizes {
        Sizes::new(self.problem, self.replica_bytes())
    }
}
