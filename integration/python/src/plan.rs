//! A finished plan.

use std::path::PathBuf;

use hopbound_planner::Sizes;
use pyo3::prelude::*;

use crate::error::Result;
use crate::graph::Graph;
use crate::work::in_parallel;

#[pyclass(frozen, module = "hopbound._native")]
pub(crate) struct Plan(pub(crate) hopbound_planner::Plan);

/// The fields of `hopbound.Cost`.
#[derive(IntoPyObject)]
pub(crate) struct Cost {
    overhead: f64,
    imbalance: f64,
    original_bytes: Vec<u64>,
    replica_bytes: Vec<u64>,
}

impl From<&Sizes> for Cost {
    fn from(sizes: &Sizes) -> Self {
        Self {
            overhead: sizes.overhead(),
            imbalance: sizes.imbalance(),
            original_bytes: sizes.originals.clone(),
            replica_bytes: sizes.replicas.clone(),
        }
    }
}

#[pymethods]
impl Plan {
    #[staticmethod]
    fn read(py: Python<'_>, path: PathBuf) -> Result<Self> {
        Ok(Self(py.detach(|| hopbound_planner::Plan::read(&path))?))
    }

    fn write(&self, py: Python<'_>, path: PathBuf) -> Result<()> {
        Ok(py.detach(|| self.0.write(&path))?)
    }

    #[staticmethod]
    fn from_bytes(py: Python<'_>, bytes: &[u8]) -> Result<Self> {
        Ok(Self(py.detach(|| hopbound_planner::Plan::from_bytes(bytes))?))
    }

    fn to_bytes(&self, py: Python<'_>) -> Vec<u8> {
        py.detach(|| self.0.to_bytes())
    }

    fn id(&self, py: Python<'_>) -> String {
        py.detach(|| self.0.id().to_string())
    }

    fn cost(&self) -> Cost {
        self.0.sizes().into()
    }

    fn bounds(&self) -> Vec<(&str, Option<u8>)> {
        self.0.workload().queries().iter().map(|query| (&*query.name, query.bound)).collect()
    }

    fn worst_hops(&self, py: Python<'_>, graph: &Graph) -> Result<Vec<(String, Option<u8>)>> {
        in_parallel(py, 0, |progress| {
            let verdicts = hopbound_planner::verify(&graph.0, &self.0, progress)?;
            Ok(verdicts.into_iter().map(|verdict| (verdict.query, verdict.worst_hops)).collect())
        })
    }
}
