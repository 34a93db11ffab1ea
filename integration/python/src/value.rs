//! Roots on their way in, and values on their way out.

use hopbound_graph::{Id, Root, Value};
use numpy::{IntoPyArray, PyReadonlyArray1};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::error::{Fault, Result};

#[derive(FromPyObject)]
pub(crate) enum GivenRoots<'py> {
    Ints(PyReadonlyArray1<'py, i64>),
    /// Each as the command takes it.
    Texts(Vec<String>),
}

impl GivenRoots<'_> {
    pub(crate) fn read(self) -> Result<Vec<Root>> {
        match self {
            Self::Ints(ids) => Ok(ids.as_array().iter().map(|&id| Id::Int(id).into()).collect()),
            Self::Texts(texts) => texts.iter().map(|text| parse_root(text)).collect(),
        }
    }
}

pub(crate) fn parse_root(text: &str) -> Result<Root> {
    hopbound_import::parse_root(text).map_err(Fault::input)
}

/// A flat array that takes `bytes` over, which are little-endian numbers of type `dtype`.
pub(crate) fn array<'py>(
    py: Python<'py>,
    dtype: &str,
    bytes: Vec<u8>,
) -> PyResult<Bound<'py, PyAny>> {
    let dtype = numpy::PyArrayDescr::new(py, dtype)?.call_method1("newbyteorder", ("<",))?;
    bytes.into_pyarray(py).call_method1("view", (dtype,))
}

pub(crate) fn object<'py>(py: Python<'py>, value: Value<'_>) -> PyResult<Bound<'py, PyAny>> {
    match value {
        Value::Null => Ok(py.None().into_bound(py)),
        Value::Bool(truth) => truth.into_bound_py_any(py),
        Value::Int(int) => int.into_bound_py_any(py),
        Value::Big(big) => big.into_bound_py_any(py),
        Value::Float(float) => float.into_bound_py_any(py),
        Value::Uuid(uuid) => uuid.into_bound_py_any(py),
        Value::Vector(element, bytes) => {
            array(py, Value::ELEMENTS[usize::from(element)].0, bytes.to_vec())
        }
        text => text.to_string().into_bound_py_any(py),
    }
}
