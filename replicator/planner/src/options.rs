//! How to plan.

use crate::Limits;

/// How replicas are chosen.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// A local search that prices each replica by all the paths that share it.
    #[default]
    Search,
    /// One path at a time, each in its cheapest way (Ng, Le and Serafini, arXiv 2212.10387).
    Greedy,
    /// A baseline: no replicas.
    None,
    /// A baseline: each server gets what the queries read of its vertices' remote neighbours.
    Neighbours,
    /// A baseline: each query runs once from each root, and the root's home gets what that read.
    Oracle,
}

impl Algorithm {
    /// Those that copy by a rule of their own, whatever the bounds.
    pub(crate) const BASELINES: &[Self] = &[Self::None, Self::Neighbours, Self::Oracle];
}

/// How to plan.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// How replicas are chosen.
    pub algorithm: Algorithm,
    /// Copy all the parts of a vertex or none, instead of only those that are read.
    pub whole_vertex: bool,
    /// How many attempts the search makes. The default is 1, and more never give a worse plan.
    /// With 0 it only polishes the greedy plan.
    pub effort: u16,
    /// The seed of the search, and of the runs that stand for the workload.
    pub seed: u64,
    /// How full the servers may be.
    pub limits: Limits,
    /// For each label and each of its [vertices](hopbound_graph::Graph::vertices), further bytes
    /// that go wherever any part of the vertex goes, such as a feature vector. Empty for none.
    pub costs: Vec<Vec<u64>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            algorithm: Algorithm::default(),
            whole_vertex: false,
            effort: 1,
            seed: 0,
            limits: Limits::default(),
            costs: Vec::new(),
        }
    }
}
