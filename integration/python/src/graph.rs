//! A graph's shape in memory, from arrays or from files.

use std::collections::BTreeMap;
use std::path::PathBuf;

use hopbound_import::{Array, ArrayGraph, Options};
use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

use crate::error::Result;
use crate::work::in_parallel;

/// An array's dtype, its shape, and its bytes, little-endian and row after row.
type Packed<'py> = (String, Vec<u64>, PyReadonlyArray1<'py, u8>);

#[pyclass(frozen, module = "hopbound._native")]
pub(crate) struct Graph(pub(crate) hopbound_graph::Graph);

fn unpack<'a>(name: &str, (dtype, shape, bytes): &'a Packed<'_>) -> Result<Array<'a>> {
    Ok(Array::new(name, dtype, shape.clone(), bytes.as_slice().map_err(PyErr::from)?)?)
}

#[pymethods]
impl Graph {
    #[staticmethod]
    fn of_arrays(
        py: Python<'_>,
        edge_index: Packed<'_>,
        vertices: Option<u64>,
        properties: BTreeMap<String, Packed<'_>>,
        undirected: bool,
    ) -> Result<Self> {
        let edge_index = unpack("edge_index", &edge_index)?;
        let properties =
            properties.iter().map(|(name, own)| Ok((name.clone(), unpack(name, own)?)));
        let properties = properties.collect::<Result<_>>()?;
        in_parallel(py, 0, |progress| {
            let source = ArrayGraph::new(edge_index, vertices, properties, undirected)?;
            Ok(Self(hopbound_graph::Graph::read(&source, progress)?))
        })
    }

    /// `flags` are named as the command has them.
    #[staticmethod]
    fn read(py: Python<'_>, path: PathBuf, flags: BTreeMap<String, String>) -> Result<Self> {
        let mut options = Options::default();
        flags.iter().try_for_each(|(name, value)| options.set(name, value))?;
        in_parallel(py, 0, |progress| {
            let source = hopbound_import::open(&path, &options)?;
            Ok(Self(hopbound_graph::Graph::read(&*source, progress)?))
        })
    }

    #[getter]
    fn vertices(&self) -> u64 {
        self.0.vertex_count()
    }

    #[getter]
    fn edges(&self) -> u64 {
        self.0.edge_count()
    }

    #[getter]
    fn fingerprint(&self) -> String {
        self.0.fingerprint().to_string()
    }
}
