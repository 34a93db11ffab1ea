//! Cypher's rules for values. A UUID is text here, as it is there.

use std::cmp::Ordering;
use std::mem::discriminant;

use bumpalo::Bump;
use hopbound_graph::{Id, Value};
use hopbound_workload::Operator;

use crate::run::Stop;

/// Says that `what` cannot be made of such `operands`.
#[cold]
pub(super) fn misuse(what: &str, operands: &[Value<'_>]) -> Stop {
    let kinds = operands.iter().map(|operand| match operand {
        Value::Bool(_) => "a boolean",
        Value::Int(_) | Value::Big(_) | Value::Float(_) => "a number",
        Value::Vector(..) => "a vector",
        _ => "a text",
    });
    Stop::Misuse(format!("{what} cannot be made of {}", Vec::from_iter(kinds).join(" and ")))
}

/// Values of different kinds are unequal.
pub(super) fn equal(a: Value<'_>, b: Value<'_>) -> Result<Option<bool>, Stop> {
    Ok(match (a, b) {
        (Value::Null, _) | (_, Value::Null) => None,
        (Value::Uuid(uuid), Value::Text(text)) | (Value::Text(text), Value::Uuid(uuid)) => {
            Some(Id::parse(text) == Id::Uuid(uuid))
        }
        _ => Some(compare(a, b)? == Some(Some(Ordering::Equal))),
    })
}

/// `None` for values of different kinds, and `Some(None)` beside what is not a number.
fn compare(a: Value<'_>, b: Value<'_>) -> Result<Option<Option<Ordering>>, Stop> {
    Ok(match (a, b, float(a).zip(float(b))) {
        (.., Some((x, y))) => Some(x.partial_cmp(&y).map(|_| a.order(&b))),
        (Value::Int(_), Value::Text(text), _) | (Value::Text(text), Value::Int(_), _)
            if is_date(text) =>
        {
            return Err(Stop::Misuse(format!(
                "a number is compared with the text {text:?}; for a date, write datetime('…')"
            )));
        }
        _ => (discriminant(&a) == discriminant(&b)).then(|| Some(a.order(&b))),
    })
}

/// Dates are read as numbers, so a user who takes them for text would get no rows, and no reason.
fn is_date(text: &str) -> bool {
    let fits =
        |(byte, form): (u8, &u8)| if *form == b'-' { byte == b'-' } else { byte.is_ascii_digit() };
    matches!(text.as_bytes().get(10..), Some([] | [b'T' | b' ', ..]))
        && text.len() <= 40
        && text.bytes().zip(b"0000-00-00").all(fits)
}

pub(super) fn float(value: Value<'_>) -> Option<f64> {
    match value {
        Value::Int(int) => Some(int as f64),
        Value::Big(big) => Some(big as f64),
        Value::Float(float) => Some(float),
        _ => None,
    }
}

/// An operator that is null if an operand is. Text that it makes goes to `scratch`.
pub(super) fn apply<'a>(
    operator: Operator,
    a: Value<'a>,
    b: Option<Value<'a>>,
    scratch: &'a Bump,
) -> Result<Value<'a>, Stop> {
    use Value::{Bool, Float, Int, Null, Text};
    let made = |text: String| Text(scratch.alloc_str(&text));
    let spelled =
        |value| if let Value::Uuid(uuid) = value { made(uuid.to_string()) } else { value };
    let (a, b) = (spelled(a), b.map(spelled));
    Ok(match (operator, a, b) {
        (_, Null, _) | (_, _, Some(Null)) => Null,
        (Operator::Less, a, Some(b)) => {
            compare(a, b)?.map_or(Null, |order| Bool(order.is_some_and(Ordering::is_lt)))
        }
        (Operator::AtMost, a, Some(b)) => {
            compare(a, b)?.map_or(Null, |order| Bool(order.is_some_and(Ordering::is_le)))
        }
        (Operator::StartsWith, Text(a), Some(Text(b))) => Bool(a.starts_with(b)),
        (Operator::EndsWith, Text(a), Some(Text(b))) => Bool(a.ends_with(b)),
        (Operator::Contains, Text(a), Some(Text(b))) => Bool(a.contains(b)),
        (Operator::StartsWith | Operator::EndsWith | Operator::Contains, ..) => Null,
        (Operator::Size, Text(text), _) => Int(text.chars().count() as i64),
        (Operator::Lower, Text(text), _) => made(text.to_lowercase()),
        (Operator::Upper, Text(text), _) => made(text.to_uppercase()),
        (Operator::Add, Text(a), Some(Text(b))) => made([a, b].concat()),
        (Operator::Add, Text(text), Some(b)) if let Some(b) = numeral(b) => {
            made([text, &b].concat())
        }
        (Operator::Add, a, Some(Text(text))) if let Some(a) = numeral(a) => made(a + text),
        (Operator::Abs, Int(int), _) => exact(int.checked_abs().map(Into::into), false)?,
        (Operator::Abs, Value::Big(_), _) => a,
        (Operator::Abs, Float(float), _) => Float(float.abs()),
        (_, a, Some(b)) => arithmetic(operator, a, b)?,
        (_, a, None) => return Err(misuse(name(operator), &[a])),
    })
}

fn numeral(value: Value<'_>) -> Option<String> {
    match value {
        Value::Float(float) => Some(format!("{float:?}")),
        _ => integer(value).map(|int| int.to_string()),
    }
}

fn integer(value: Value<'_>) -> Option<i128> {
    match value {
        Value::Int(int) => Some(int.into()),
        Value::Big(big) => Some(big.into()),
        _ => None,
    }
}

/// Integers have a sign. Only what is made of a [`Value::Big`] can be one.
fn exact(int: Option<i128>, of_big: bool) -> Result<Value<'static>, Stop> {
    let big = |int| u64::try_from(int).ok().filter(|_| of_big).map(Value::Big);
    int.and_then(|int| i64::try_from(int).ok().map(Value::Int).or_else(|| big(int)))
        .ok_or_else(|| Stop::Misuse("an integer does not fit in 64 bits".into()))
}

pub(super) fn arithmetic(
    operator: Operator,
    a: Value<'_>,
    b: Value<'_>,
) -> Result<Value<'static>, Stop> {
    type Of<T, U> = fn(T, T) -> U;
    let (ints, floats): (Of<i128, _>, Of<f64, _>) = match operator {
        Operator::Add => (i128::checked_add, |a, b| a + b),
        Operator::Subtract => (i128::checked_sub, |a, b| a - b),
        Operator::Multiply => (i128::checked_mul, |a, b| a * b),
        Operator::Divide => (i128::checked_div, |a, b| a / b),
        Operator::Remainder => (i128::checked_rem, |a, b| a % b),
        _ => return Err(Stop::unknown()),
    };
    let of_big = matches!((a, b), (Value::Big(_), _) | (_, Value::Big(_)));
    match (integer(a).zip(integer(b)), float(a).zip(float(b))) {
        (_, Some((_, 0.0))) if matches!(operator, Operator::Divide | Operator::Remainder) => {
            Err(Stop::Misuse("a number is divided by zero".into()))
        }
        (Some((a, b)), _) => exact(ints(a, b), of_big),
        (_, Some((a, b))) if a.is_finite() && b.is_finite() && floats(a, b).is_infinite() => {
            Err(Stop::Misuse("a float does not fit in 64 bits".into()))
        }
        (_, Some((a, b))) => Ok(Value::Float(floats(a, b))),
        _ => Err(misuse(name(operator), &[a, b])),
    }
}

fn name(operator: Operator) -> &'static str {
    match operator {
        Operator::Add => "a sum",
        Operator::Subtract => "a difference",
        Operator::Multiply => "a product",
        Operator::Divide => "a quotient",
        Operator::Remainder => "a remainder",
        Operator::Abs => "an absolute value",
        Operator::Size => "a size",
        _ => "upper or lower case",
    }
}

#[cfg(test)]
mod tests {
    use Value::{Bool, Float, Int, Null, Text};

    use super::*;

    #[test]
    fn values_compare_as_in_cypher() {
        let less =
            |a, b| apply(Operator::Less, a, Some(b), &Bump::new()).ok().map(|own| own.to_string());
        assert_eq!(less(Int(1 << 53), Int((1 << 53) + 1)).unwrap(), "true");
        assert_eq!(less(Float(9007199254740992.0), Int((1 << 53) + 1)).unwrap(), "true");
        assert_eq!(less(Float(f64::NAN), Int(1)).unwrap(), "false");
        assert_eq!(less(Text("1"), Int(2)).unwrap(), "null");
        let equal = |a, b| equal(a, b).ok().unwrap();
        assert_eq!(
            [equal(Int(0), Float(-0.0)), equal(Int(1), Bool(true)), equal(Null, Null)],
            [Some(true), Some(false), None]
        );
        let uuid = "67E55044-10B1-426F-9247-BB680E5FE0C8";
        assert_eq!(super::equal(Id::parse(uuid).value(), Text(uuid)).ok(), Some(Some(true)));
    }
}
