//! Connections to a cluster, for one thread of one process at a time.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use hopbound_graph::{Direction, Id, Root, codec};
use hopbound_rpc::{Answer, Batching, Cluster};
use hopbound_workload::{Output, Query, Workload};
use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::batch::Drawn;
use crate::column::Column;
use crate::error::{Fault, Result};
use crate::value::{GivenRoots, object, parse_root};

#[pyclass(module = "hopbound._native")]
pub(crate) struct Client {
    client: hopbound_rpc::Client,
    /// The id of the plan that was last seen, and its queries.
    workload: Option<(u64, Workload)>,
}

/// The fields of `hopbound.Answer`.
#[derive(IntoPyObject)]
struct Table<'py> {
    columns: Vec<String>,
    rows: Vec<Bound<'py, PyTuple>>,
    hops: u32,
    degraded: bool,
}

/// What `hopbound.Sample` is made of.
#[derive(IntoPyObject)]
struct Sample<'py> {
    nodes: Bound<'py, PyArray1<i64>>,
    ends: Bound<'py, PyArray1<i64>>,
    nodes_by_layer: Vec<usize>,
    edges_by_layer: Vec<usize>,
    columns: BTreeMap<String, Column>,
    hops: u32,
    degraded: bool,
}

fn property_names(query: &Query) -> Vec<String> {
    let mut names = Vec::from_iter(query.columns.iter().map(|column| column.name.clone()));
    names.sort();
    names.dedup();
    names
}

impl Client {
    fn table<'py>(
        &self,
        py: Python<'py>,
        name: &str,
        answer: &Answer,
        is_batch: bool,
    ) -> Result<Table<'py>> {
        let query = self.client.catalog().query(name)?;
        let position = (is_batch && query.batching == Batching::PerRoot).then(|| "position".into());
        let rows = py.detach(|| answer.rows.values())?.into_iter().map(|row| {
            let values = row.into_iter().map(|value| object(py, value));
            PyTuple::new(py, values.collect::<PyResult<Vec<_>>>()?)
        });
        Ok(Table {
            columns: position.into_iter().chain(query.columns.clone()).collect(),
            rows: rows.collect::<PyResult<_>>()?,
            hops: answer.hops,
            degraded: answer.is_degraded,
        })
    }

    /// The query called `name`, if its results fit arrays.
    fn sampling(&mut self, name: &str) -> Result<&Query> {
        let catalog = self.client.catalog();
        if catalog.schema.labels().len() != 1 {
            return Err(Fault::input("the graph has several labels, so ids alone name no vertex"));
        }
        let known = match self.workload.take().filter(|known| known.0 == catalog.plan) {
            Some(known) => known,
            None => (catalog.plan, codec::decode::<_, { codec::FILE_LIMIT }>(&catalog.workload)?),
        };
        let queries = self.workload.insert(known).1.queries();
        queries.iter().find(|query| query.name == name && query.output == Output::Edges).ok_or_else(|| {
            let example = if name == "sample" { "sample:25,10" } else { "sample:25,10+x,y" };
            Fault::input(format!(
                "the cluster's plan has no built-in query {name:?}; plan a workload such as {example}"
            ))
        })
    }
}

#[pymethods]
impl Client {
    #[new]
    fn connect(py: Python<'_>, path: PathBuf, timeout: Duration) -> Result<Self> {
        let client =
            py.detach(|| hopbound_rpc::Client::connect(&Cluster::read(&path)?, timeout))?;
        Ok(Self { client, workload: None })
    }

    fn bounds(&self) -> Vec<(String, Option<u8>)> {
        self.client.catalog().queries.iter().map(|own| (own.name.clone(), own.bound)).collect()
    }

    fn vertices(&mut self, py: Python<'_>) -> Result<u64> {
        let (sharding, client) = (self.client.catalog().sharding.clone(), &mut self.client);
        py.detach(|| sharding.members().map(|server| Ok(client.status(server)?.vertices)).sum())
    }

    /// The properties that come with a sample.
    fn sampled_properties(&mut self) -> Result<Vec<String>> {
        self.sampling("sample").map(property_names)
    }

    /// Whether the plan samples the edges that leave a vertex, in a graph where that matters.
    fn samples_outgoing_edges(&mut self) -> bool {
        let is_directed =
            self.client.catalog().schema.edge_types().any(|(_, kind)| !kind.symmetric);
        let leaves =
            |query: &Query| query.steps.iter().any(|step| step.follow.direction == Direction::Out);
        is_directed && self.sampling("sample").is_ok_and(leaves)
    }

    fn query<'py>(
        &mut self,
        py: Python<'py>,
        name: &str,
        root: &str,
        seed: u64,
    ) -> Result<Table<'py>> {
        let (client, root) = (&mut self.client, parse_root(root)?);
        let answer = py.detach(|| client.query(name, &root, seed))?;
        self.table(py, name, &answer, false)
    }

    fn batch<'py>(
        &mut self,
        py: Python<'py>,
        name: &str,
        roots: GivenRoots<'_>,
        seed: u64,
    ) -> Result<Table<'py>> {
        let (client, roots) = (&mut self.client, roots.read()?);
        let answer = py.detach(|| client.batch(name, &roots, seed))?;
        self.table(py, name, &answer, true)
    }

    fn sample<'py>(
        &mut self,
        py: Python<'py>,
        name: &str,
        roots: PyReadonlyArray1<'_, i64>,
        seed: u64,
    ) -> Result<Sample<'py>> {
        let ids = roots.as_array().to_vec();
        let (batch, columns, answer) = py.detach(|| -> Result<_> {
            let roots = Vec::from_iter(ids.iter().map(|&id| Root::from(Id::Int(id))));
            // The answer comes first, since it can bring the catalog of another plan.
            let answer = self.client.batch(name, &roots, seed);
            let query = self.sampling(name)?;
            let (answer, names) = (answer?, property_names(query));
            let drawn = Drawn::read(&answer.rows)?;
            let batch = drawn.batch(&ids, query.steps.len());
            let column = |name| Ok((String::clone(name), drawn.column(name, &batch.vertices)?));
            let columns = names.iter().map(column).collect::<Result<_>>()?;
            Ok((batch, columns, answer))
        })?;
        Ok(Sample {
            nodes: batch.vertices.into_pyarray(py),
            ends: batch.ends.into_pyarray(py),
            nodes_by_layer: batch.vertices_by_layer,
            edges_by_layer: batch.edges_by_layer,
            columns,
            hops: answer.hops,
            degraded: answer.is_degraded,
        })
    }
}
