//! The graph as partitioning sees it: one row of vertices, and edges with no direction or type.

use std::ops::Range;

use hopbound_graph::{Adjacency, Graph, LabelId, ServerId, Sharding};

use crate::problem::vertex_bytes;
use crate::{Options, Result};

/// Numbers the vertices of all labels in one row.
pub(super) struct Numbering<'a> {
    pub(super) graph: &'a Graph,
    starts: Vec<usize>,
    /// For each label its lists, each with the first number of the label that it leads to.
    lists: Vec<Vec<(&'a Adjacency, usize)>>,
}

impl<'a> Numbering<'a> {
    pub(super) fn of(graph: &'a Graph) -> Self {
        let (schema, mut starts) = (graph.schema(), vec![0]);
        for (label, _) in schema.labels() {
            starts.push(starts[label.index()] + graph.ids(label).len());
        }
        let lists = schema.labels().map(|(label, _)| {
            let parts = schema.parts(label).into_iter();
            let ends = parts.flat_map(|part| schema.labels().map(move |(to, _)| (part, to)));
            let list = |(part, to)| Some((graph.adjacency(label, part, to)?, starts[to.index()]));
            ends.filter_map(list).collect()
        });
        Self { graph, lists: lists.collect(), starts }
    }

    pub(super) fn of_label(&self, label: LabelId) -> Range<usize> {
        self.starts[label.index()]..self.starts[label.index() + 1]
    }

    /// The far end of each edge at `number`.
    pub(super) fn neighbours(&self, number: usize) -> impl Iterator<Item = usize> + '_ {
        let label = self.starts.partition_point(|&start| start <= number) - 1;
        let vertex = number - self.starts[label];
        self.lists[label].iter().flat_map(move |&(list, first)| {
            list.of(vertex).iter().map(move |&end| first + end as usize)
        })
    }

    /// The size of each vertex, which is at least 1.
    pub(super) fn bytes(&self, options: &Options) -> Vec<u64> {
        let sizes = self.graph.schema().labels().flat_map(|(label, _)| {
            (0..self.of_label(label).len()).map(vertex_bytes(self.graph, &options.costs, label))
        });
        sizes.map(|bytes| bytes.max(1)).collect()
    }

    pub(super) fn homes(&self, sharding: &Sharding) -> Vec<ServerId> {
        let of_label =
            |(label, _)| self.graph.ids(label).iter().map(move |id| sharding.home(label, &id));
        self.graph.schema().labels().flat_map(of_label).collect()
    }

    /// A table of `homes`, for the servers of `shape`.
    pub(super) fn table(&self, homes: &[ServerId], shape: &Sharding) -> Result<Sharding> {
        let labels = self.graph.schema().labels();
        let homes = labels.map(|(label, _)| homes[self.of_label(label)].to_vec());
        let table = Sharding::table(shape.servers().into(), self.graph, homes.collect())?;
        Ok(table.with_members(&Vec::from_iter(shape.members()))?)
    }
}
