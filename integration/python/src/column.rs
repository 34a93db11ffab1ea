//! One property of many vertices, as the bytes of an array.

use hopbound_graph::Value;
use pyo3::prelude::*;

use crate::error::{Fault, Result};
use crate::value::array;

/// A dtype, and the length of a vector or `None` for a lone number.
type Form = (&'static str, Option<usize>);

pub(crate) struct Column {
    form: Form,
    bytes: Vec<u8>,
    /// The rows of the vertices that have no value, which hold zeros.
    missing: Vec<usize>,
}

fn form(value: Value<'_>) -> Option<Form> {
    Some(match value {
        Value::Bool(_) => ("bool", None),
        Value::Int(_) => ("int64", None),
        Value::Big(_) => ("uint64", None),
        Value::Float(_) => ("float64", None),
        Value::Vector(element, _) => {
            (Value::ELEMENTS[usize::from(element)].0, Some(value.numbers().len()))
        }
        _ => return None,
    })
}

/// The form that holds both. A write in JSON can leave `2` among floats.
fn widest(a: Form, b: Form) -> Option<Form> {
    match (a, b) {
        _ if a == b => Some(a),
        (("int64", None), wide @ ("uint64" | "float64", None))
        | (wide @ ("uint64" | "float64", None), ("int64", None)) => Some(wide),
        _ => None,
    }
}

impl Column {
    /// `values` has the property `name` of each of `ids`.
    pub(crate) fn new(name: &str, ids: &[i64], values: &[Value<'_>]) -> Result<Self> {
        let unfit = |id: &i64, value: Value<'_>, beside: &str| {
            Fault::input(format!(
                "the {name} of vertex {id} is {value}, which fits no array{beside}"
            ))
        };
        let mut common = None;
        for (id, &value) in ids.iter().zip(values).filter(|pair| *pair.1 != Value::Null) {
            let own = form(value).ok_or_else(|| unfit(id, value, " of numbers"))?;
            let both = widest(common.unwrap_or(own), own);
            common = Some(both.ok_or_else(|| unfit(id, value, " with the other vertices'"))?);
        }
        let form @ (dtype, len) = common.unwrap_or(("int64", None));
        let width = Value::ELEMENTS.iter().find(|own| own.0 == dtype).map_or(0, |own| own.1);
        let row = width * len.unwrap_or(1);

        let (mut bytes, mut missing) = (Vec::with_capacity(row * ids.len()), Vec::new());
        for (at, (id, &value)) in ids.iter().zip(values).enumerate() {
            match (value, dtype) {
                (Value::Vector(_, numbers), _) => bytes.extend_from_slice(numbers),
                (Value::Bool(truth), _) => bytes.push(truth.into()),
                (Value::Float(float), _) => bytes.extend(float.to_le_bytes()),
                (Value::Big(big), _) => bytes.extend(big.to_le_bytes()),
                (Value::Int(int), "float64") => bytes.extend((int as f64).to_le_bytes()),
                (Value::Int(..0), "uint64") => return Err(unfit(id, value, " of uint64")),
                (Value::Int(int), _) => bytes.extend(int.to_le_bytes()),
                _ => {
                    missing.push(at);
                    bytes.resize(bytes.len() + row, 0);
                }
            }
        }
        Ok(Self { form, bytes, missing })
    }
}

impl<'py> IntoPyObject<'py> for Column {
    type Target = pyo3::types::PyTuple;
    type Output = Bound<'py, Self::Target>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        (array(py, self.form.0, self.bytes)?, self.form.1, self.missing).into_pyobject(py)
    }
}
