//! A change as a line of JSON. `docs/writes.md` has the format.

use std::borrow::Cow;
use std::fmt;

use hopbound_graph::{Action, Change, Error, Id, Result, Schema, Subject, Value, Vertex};
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Map, json};

use super::names::Names;
use crate::array::element;
use crate::field::{IdRule, iso_date, trim};
use crate::text::quoted;

/// That of changes and of dumps.
pub(crate) const VERSION: u32 = 1;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Line<'a> {
    op: Op,
    label: Option<Cow<'a, str>>,
    #[serde(borrow)]
    id: Option<&'a RawValue>,
    #[serde(rename = "type")]
    kind: Option<Cow<'a, str>>,
    from: Option<&'a RawValue>,
    to: Option<&'a RawValue>,
    properties: Option<Properties<'a>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Op {
    Add,
    Set,
    Delete,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct End<'a> {
    label: Option<String>,
    #[serde(borrow)]
    id: &'a RawValue,
}

/// What JSON has no way of its own to say.
#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Tagged {
    Date(String),
    Float(String),
    Text(String),
    Uuid(uuid::Uuid),
}

/// With their repeats, which a map would lose.
struct Properties<'a>(Vec<(String, &'a RawValue)>);

impl<'de: 'a, 'a> Deserialize<'de> for Properties<'a> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Pairs;
        impl<'de> Visitor<'de> for Pairs {
            type Value = Properties<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object of properties")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                std::iter::from_fn(|| map.next_entry().transpose())
                    .collect::<Result<_, _>>()
                    .map(Properties)
            }
        }
        from.deserialize_map(Pairs)
    }
}

/// A line that says what the file is, or that it ends.
#[derive(Deserialize)]
pub(crate) struct Banner {
    pub(crate) hopbound: String,
    version: Option<u32>,
}

pub(crate) enum Parsed {
    Blank,
    Banner(Banner),
    Change(Change),
}

/// Its caller names the line.
pub(crate) fn parse_as<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T> {
    serde_json::from_str(text).map_err(|cause| {
        let (message, place) =
            (cause.to_string(), format!(" at line {} column {}", cause.line(), cause.column()));
        let message = String::from_iter(message.trim_end_matches(&place).chars().take(200));
        Error::Invalid(match cause.is_data() {
            true => message,
            false => format!("not one object of JSON: {message}, at column {}", cause.column()),
        })
    })
}

fn id(raw: &RawValue) -> Result<Id> {
    let wrong =
        || Error::Invalid(format!("the id {} is neither an integer nor text", quoted(raw.get())));
    match raw.get().as_bytes()[0] {
        b'"' => IdRule::Given(crate::Ids::Text)
            .parse(&parse_as::<String>(raw.get())?)
            .map_err(|_| Error::Invalid("the id is empty".into())),
        b'{' => match parse_as(raw.get()).map_err(|_| wrong())? {
            Tagged::Text(text) => Ok(Id::Text(text.into())),
            _ => Err(wrong()),
        },
        b'-' | b'0'..=b'9' => IdRule::Digits.parse(raw.get()).map_err(Error::Invalid),
        _ => Err(wrong()),
    }
}

fn end(raw: &RawValue) -> Result<(Option<String>, Id)> {
    if !raw.get().starts_with('{') {
        return Ok((None, id(raw)?));
    }
    let End { label, id: own } = parse_as(raw.get())?;
    Ok((label, id(own)?))
}

/// The type and the numbers of an object such as `{"float32": [0.5, "NaN"]}`.
fn as_vector(raw: &str) -> Option<(u8, &RawValue)> {
    let Properties(fields) = serde_json::from_str(raw).ok()?;
    let [(name, numbers)] = &fields[..] else { return None };
    Some((element::named(name)?, numbers))
}

fn value<'a>(
    name: &str,
    raw: &RawValue,
    (text, bytes): &'a mut (String, Vec<u8>),
) -> Result<Value<'a>> {
    let raw = raw.get();
    let fault = |reason: &str| Error::Invalid(format!("the {name} {} {reason}", quoted(raw)));
    Ok(match raw.as_bytes()[0] {
        b'n' => Value::Null,
        first @ (b't' | b'f') => Value::Bool(first == b't'),
        b'"' => {
            *text = parse_as(raw)?;
            Value::Text(text)
        }
        b'[' => {
            return Err(fault(
                r#"is a list, which no property can be; join it into text, or write numbers as {"float32": […]}"#,
            ));
        }
        b'{' if let Some((element, numbers)) = as_vector(raw) => {
            let numbers: Vec<&RawValue> =
                parse_as(numbers.get()).map_err(|_| fault("has no list of numbers"))?;
            for number in numbers {
                element::push(element, number.get().trim_matches('"'), bytes)
                    .map_err(|why| Error::Invalid(format!("in the {name}, {why}")))?;
            }
            Value::Vector(element, bytes)
        }
        b'{' => match parse_as(raw)
            .map_err(|_| fault("is an object, and not a date, a float, a UUID or a vector"))?
        {
            Tagged::Date(date) => {
                Value::Int(iso_date(&date).ok_or_else(|| fault("is not an ISO date"))?)
            }
            Tagged::Float(float) => {
                Value::Float(float.parse().map_err(|_| fault("is not a number"))?)
            }
            Tagged::Uuid(uuid) => Value::Uuid(uuid),
            Tagged::Text(own) => {
                *text = own;
                Value::Text(text)
            }
        },
        _ if !raw.contains(['.', 'e', 'E']) => {
            let int = raw.parse().map(Value::Int).or_else(|_| raw.parse().map(Value::Big));
            int.map_err(|_| fault("does not fit 64 bits"))?
        }
        _ => {
            let float = raw.parse().ok().filter(|float: &f64| float.is_finite());
            Value::Float(float.ok_or_else(|| fault("does not fit 64 bits"))?)
        }
    })
}

pub(crate) fn parse(text: &str, names: &mut Names) -> Result<Parsed> {
    let text = trim(text);
    if text.is_empty() {
        return Ok(Parsed::Blank);
    }
    if !text.starts_with('{') {
        return Err(Error::Invalid(format!(
            "expected an object of JSON on each line, not {}",
            quoted(text)
        )));
    }
    let line: Line<'_> = match parse_as(text) {
        Ok(line) => line,
        Err(fault) => return parse_as(text).map_err(|_| fault).and_then(check).map(Parsed::Banner),
    };
    let subject = match (line.id, line.from, line.to) {
        (Some(own), None, None) if line.kind.is_none() => {
            names.vertex(line.label.as_deref(), id(own)?)?
        }
        (None, Some(from), Some(to)) if line.label.is_none() => {
            let (from, to) = (end(from)?, end(to)?);
            names.edge(
                line.kind.as_deref(),
                [(from.0.as_deref(), from.1), (to.0.as_deref(), to.1)],
            )?
        }
        _ => {
            return Err(Error::Invalid(
                "expected `label` and `id` for a vertex, or `type`, `from` and `to` for an edge"
                    .into(),
            ));
        }
    };
    let action = match line.op {
        Op::Add => Action::Add,
        Op::Set => Action::Set,
        Op::Delete => Action::Delete,
    };
    let (mut change, given) =
        (Change::new(action, subject), line.properties.map_or(Vec::new(), |own| own.0));
    if action == Action::Set && given.is_empty() {
        return Err(Error::Invalid("there are no `properties` to set".into()));
    }
    for (at, (name, raw)) in given.iter().enumerate() {
        if given[..at].iter().any(|earlier| earlier.0 == *name) {
            return Err(Error::Invalid(format!("the property {} is given twice", quoted(name))));
        }
        change = names.give(change, name, value(name, raw, &mut Default::default())?)?;
    }
    change.check(&names.schema).map(|()| Parsed::Change(change))
}

fn check(banner: Banner) -> Result<Banner> {
    match banner.version {
        _ if !["changes", "graph", "end"].contains(&&*banner.hopbound) => Err(Error::Invalid(
            format!("a file of {} is not one of changes", quoted(&banner.hopbound)),
        )),
        Some(VERSION) | None => Ok(banner),
        Some(other) => Err(Error::Invalid(format!(
            "the file has version {other}, and this Hopbound reads version {VERSION}"
        ))),
    }
}

fn plain(value: Value<'_>) -> serde_json::Value {
    match value {
        Value::Bool(truth) => json!(truth),
        Value::Int(int) => json!(int),
        Value::Big(big) => json!(big),
        Value::Float(float) if float.is_finite() => json!(float),
        Value::Float(float) => json!({ "float": float.to_string() }),
        Value::Uuid(uuid) => json!({ "uuid": uuid }),
        Value::Text(text) => json!(text),
        Value::Vector(element, _) => {
            let numbers = value.numbers().map(|number| match number {
                Value::Float(float) if !float.is_finite() => json!(float.to_string()),
                _ => plain(number),
            });
            json!({ element::name(element): Vec::from_iter(numbers) })
        }
        _ => json!(null),
    }
}

/// The line that [`parse`] reads as `change`, which adds something to a graph of `schema`.
pub(crate) fn addition(change: &Change, schema: &Schema) -> Result<serde_json::Value> {
    change.check(schema)?;
    let id = |id: &Id| match id {
        Id::Text(text) if text.is_empty() || Id::parse(trim(text)) != *id => {
            json!({ "text": text })
        }
        Id::Uuid(uuid) => json!(uuid),
        other => plain(other.value()),
    };
    let end =
        |vertex: &Vertex| json!({ "label": schema.label(vertex.label).name, "id": id(&vertex.id) });
    let (class, names) =
        schema.class(change.subject.class()).ok_or_else(|| Error::malformed("change"))?;
    let mut line = match &change.subject {
        Subject::Vertex(vertex) => json!({ "op": "add", "label": class, "id": id(&vertex.id) }),
        Subject::Edge(_, from, to) => {
            json!({ "op": "add", "type": class, "from": end(from), "to": end(to) })
        }
    };
    let given = change.given()?.into_iter().filter(|given| given.1 != Value::Null);
    let properties = Map::from_iter(given.map(|(at, value)| (names[at].clone(), plain(value))));
    if !properties.is_empty() {
        line["properties"] = properties.into();
    }
    Ok(line)
}
