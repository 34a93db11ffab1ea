//! The types of number in arrays and vectors, each by its position in [`Value::ELEMENTS`].

use hopbound_graph::Value;

use crate::field::Kind;
use crate::text::quoted;

pub(crate) fn named(name: &str) -> Option<u8> {
    Value::ELEMENTS.iter().position(|element| element.0 == name).map(|at| at as u8)
}

pub(crate) fn name(element: u8) -> &'static str {
    Value::ELEMENTS[usize::from(element)].0
}

pub(crate) fn width(element: u8) -> usize {
    Value::ELEMENTS[usize::from(element)].1
}

/// What one such number is as a property.
pub(crate) fn kind(element: u8) -> Kind {
    match name(element) {
        "bool" => Kind::Bool,
        float if float.starts_with("float") => Kind::Float,
        _ => Kind::Int,
    }
}

/// Appends the bytes of the number in `text`. A float is rounded, but never to infinity.
pub(crate) fn push(element: u8, text: &str, out: &mut Vec<u8>) -> Result<(), String> {
    let (name, width) = (name(element), width(element));
    let bits = match kind(element) {
        Kind::Bool => text.parse::<bool>().ok().map(u64::from),
        Kind::Float => text.parse().ok().and_then(|float: f64| {
            let (bits, is_finite) = match width {
                2 => (half(float).into(), half(float) & INFINITE != INFINITE),
                4 => ((float as f32).to_bits().into(), (float as f32).is_finite()),
                _ => (float.to_bits(), float.is_finite()),
            };
            (is_finite || !text.contains(|c: char| c.is_ascii_digit())).then_some(bits)
        }),
        _ => {
            let span = 1i128 << (8 * width);
            let least = if name.starts_with('u') { 0 } else { -span / 2 };
            let int = text.parse().ok().filter(|int| (least..least + span).contains(int));
            int.map(|int: i128| int as u64)
        }
    };
    let bits = bits.ok_or_else(|| format!("{} is not a number of type {name}", quoted(text)))?;
    out.extend_from_slice(&bits.to_le_bytes()[..width]);
    Ok(())
}

/// The exponent of a 16-bit float that is infinite or no number.
const INFINITE: u16 = 0x7c00;

/// The bits of the nearest 16-bit float.
fn half(float: f64) -> u16 {
    if float.is_nan() {
        return INFINITE | 0x200;
    }
    let power = ((float.abs().to_bits() >> 52) as i32 - 1023).clamp(-14, 16);
    // The leading one of a normal number carries into the exponent.
    let steps = (float.abs() * 2f64.powi(10 - power)).round_ties_even();
    let size = (f64::from((power + 14) << 10) + steps).min(INFINITE.into());
    u16::from(float.is_sign_negative()) << 15 | size as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_narrow_number_comes_back_from_its_text() {
        for element in ["int16", "uint16", "float16"].map(|name| named(name).unwrap()) {
            for bytes in (0..=u16::MAX).map(u16::to_le_bytes) {
                let text = Value::Vector(element, &bytes).numbers().next().unwrap().to_string();
                let mut again = Vec::new();
                push(element, &text, &mut again).unwrap();
                assert!(again == bytes || text == "NaN", "{text}");
            }
        }
        assert_eq!([1.0, -2.0, 65504.0, 0.1].map(half), [0x3c00, 0xc000, 0x7bff, 0x2e66]);
    }

    #[test]
    fn a_number_must_fit_its_type() {
        for (name, text) in [
            ("int8", "128"),
            ("uint8", "-1"),
            ("int64", "1.5"),
            ("float16", "65520"),
            ("float32", "1e39"),
            ("float64", "1e999"),
            ("bool", "2"),
        ] {
            assert!(push(named(name).unwrap(), text, &mut Vec::new()).is_err(), "{name}");
        }
    }
}
