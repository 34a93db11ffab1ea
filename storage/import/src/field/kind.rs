//! The kinds of property, and how a field is read as each.

use hopbound_graph::Value;

use super::number::{float, integer, is_grouped};
use super::{Field, IdRule, date, trim};
use crate::text::quoted;

/// What a column of properties holds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Text,
    Int,
    Float,
    Bool,
    /// ISO text or milliseconds.
    Date,
    /// An id that is a property as well.
    Id(IdRule),
    /// Only arrays have these, and no field of a table.
    Vector,
}

/// Whether `text` is how some program writes that there is no value. In text it is only text.
pub(super) fn is_null(text: &str) -> bool {
    ["", "null", "na", "n/a", "#n/a", "nan", "none", "\\N"]
        .iter()
        .any(|null| text.eq_ignore_ascii_case(null))
}

pub(super) fn boolean(text: &str) -> Option<bool> {
    [("true", true), ("false", false)]
        .iter()
        .find(|(name, _)| text.eq_ignore_ascii_case(name))
        .map(|pair| pair.1)
}

impl Kind {
    /// The kind that a header such as `price:float` names. Lists and the like stay text.
    pub(crate) fn named(name: &str) -> Option<Self> {
        Some(match &*name.to_ascii_lowercase() {
            "int" | "integer" | "long" | "short" | "byte" | "int32" | "int64" => Self::Int,
            "float" | "double" => Self::Float,
            "bool" | "boolean" => Self::Bool,
            "date" | "datetime" | "localdatetime" | "timestamp" => Self::Date,
            "string" | "text" | "char" | "time" | "localtime" | "duration" | "point" => Self::Text,
            list if list.ends_with("[]") => Self::Text,
            _ => return None,
        })
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::Int => "integer",
            Self::Float => "float",
            Self::Bool => "boolean",
            Self::Date => "date",
            Self::Id(_) => "id",
            Self::Vector => "vector",
        }
    }

    /// Appends the cell of `field`, which holds the property `name`.
    #[inline]
    pub(crate) fn write(
        self,
        field: &Field<'_>,
        name: &str,
        decimal_comma: bool,
        cells: &mut Vec<u8>,
    ) -> Result<(), String> {
        match (self, field) {
            _ if field.is_empty() => Value::Null.write(cells),
            (Self::Int | Self::Date, Field::Typed(value @ Value::Int(_)))
            | (Self::Float, Field::Typed(value @ Value::Float(_))) => value.write(cells),
            (Self::Text, _) => Value::Text(&field.text()).write(cells),
            (Self::Id(rule), _) => rule.read(field)?.value().write(cells),
            _ => {
                let text = field.text();
                let text = trim(&text);
                let value = self.parse(text, name, decimal_comma);
                value
                    .or_else(|why| if is_null(text) { Ok(Value::Null) } else { Err(why) })?
                    .write(cells);
            }
        }
        Ok(())
    }

    fn parse(self, text: &str, name: &str, decimal_comma: bool) -> Result<Value<'static>, String> {
        let fault = |reason: &str| format!("the {name} {} {reason}", quoted(text));
        match self {
            Self::Float => {
                float(text, decimal_comma).map(Value::Float).ok_or_else(|| match is_grouped(text) {
                    true => {
                        fault("has a decimal comma or a thousands separator; write it as 1234.5")
                    }
                    false => fault("is not a number"),
                })
            }
            Self::Bool => {
                (boolean(text).or((text == "1").then_some(true)).or((text == "0").then_some(false)))
                    .map(Value::Bool)
                    .ok_or_else(|| fault("is neither true nor false"))
            }
            Self::Date => match date::iso(text).map_or_else(|| integer(text, name), Ok) {
                Ok(millis) => Ok(Value::Int(millis)),
                Err(why) if super::is_whole(text) => Err(why),
                Err(_) if date::is_local(text) => {
                    Err(fault("is not an ISO date, and may be ambiguous; write it as YYYY-MM-DD"))
                }
                Err(_) => Err(fault("is neither an ISO date nor milliseconds")),
            },
            _ => integer(text, name)
                .map(Value::Int)
                .or_else(|why| text.parse().map(Value::Big).or(Err(why))),
        }
    }
}
