//! IndraDB's JSON as our values. A scalar is itself, and all else is its text, as bytes.

use hopbound::graph::Value;
use indradb::{Json, Result};
use serde_json::Value as Tree;

use crate::fault;

/// `spare` gets the text, if that is needed.
pub(crate) fn encode<'a>(json: &'a Json, spare: &'a mut Vec<u8>) -> Result<Value<'a>> {
    let number = |number: &serde_json::Number| {
        let whole = number.as_i64().map(Value::Int).or(number.as_u64().map(Value::Big));
        // With serde_json's `arbitrary_precision`, a number can have more digits than a float.
        let is_exact = |float: &f64| serde_json::Number::from_f64(*float).as_ref() == Some(number);
        whole.or(number.as_f64().filter(is_exact).map(Value::Float))
    };
    let scalar = match &**json {
        Tree::Bool(truth) => Some(Value::Bool(*truth)),
        Tree::String(text) => Some(Value::Text(text)),
        Tree::Number(own) => number(own),
        _ => None,
    };
    if let Some(scalar) = scalar {
        return Ok(scalar);
    }
    *spare = serde_json::to_vec(&**json)?;
    // The reader has a limit on depth that the writer lacks, and what is stored must be readable.
    serde_json::from_slice::<Tree>(spare)?;
    Ok(Value::of_bytes(spare))
}

/// `None` for a property that is not set.
pub(crate) fn decode(value: Value<'_>) -> Result<Option<Json>> {
    Ok(Some(Json::new(match value {
        Value::Null => return Ok(None),
        Value::Bool(truth) => truth.into(),
        Value::Int(int) => int.into(),
        Value::Big(big) => big.into(),
        Value::Float(float) => float.into(),
        Value::Text(text) => text.into(),
        other => match other.bytes() {
            Some(text) => serde_json::from_slice(text)?,
            None => return Err(fault(format!("the value {other} is not IndraDB's"))),
        },
    })))
}

/// Bytes that two values share exactly if an index takes them for the same. As in IndraDB's own
/// datastores, 1 is not 1.0. They are stored as a hash, so they depend on no other crate's text.
pub(crate) fn canonical(json: &Json) -> Vec<u8> {
    fn write(tree: &Tree, out: &mut Vec<u8>) {
        let mut head = |tag: u8, word: u64| out.extend([tag].into_iter().chain(word.to_le_bytes()));
        match tree {
            Tree::Null => head(0, 0),
            Tree::Bool(truth) => head(1, (*truth).into()),
            Tree::Number(number) => match (number.as_u64(), number.as_i64()) {
                (Some(whole), _) => head(2, whole),
                (_, Some(negative)) => head(3, negative.cast_unsigned()),
                _ => head(4, number.as_f64().map_or(0, f64::to_bits)),
            },
            Tree::String(text) => {
                head(5, text.len() as u64);
                out.extend_from_slice(text.as_bytes());
            }
            Tree::Array(items) => {
                head(6, items.len() as u64);
                items.iter().for_each(|item| write(item, out));
            }
            Tree::Object(fields) => {
                head(7, fields.len() as u64);
                let mut fields = Vec::from_iter(fields);
                fields.sort_by_key(|field| field.0);
                for (name, value) in fields {
                    write(&name.as_str().into(), out);
                    write(value, out);
                }
            }
        }
    }
    let mut out = Vec::new();
    write(json, &mut out);
    out
}
