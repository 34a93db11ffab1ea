//! How a vertex is named.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64;

use crate::random::mix;
use crate::{LabelId, Value};

/// A vertex's id, as the user has it. It is unique within a label only.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Id {
    /// A signed 64-bit integer.
    Int(i64),
    /// A UUID.
    Uuid(Uuid),
    /// Any other text.
    Text(Arc<str>),
    /// An unsigned 64-bit integer that is too large for [`Id::Int`]. A smaller one must be that.
    Big(u64),
}

const KEY_INT: u8 = 1;
const KEY_UUID: u8 = 2;
const KEY_TEXT: u8 = 3;
const KEY_BIG: u8 = 4;
const SIGN: u64 = 1 << 63;

/// Maps integers to unsigned ones of the same order.
#[inline]
pub(crate) fn unsigned(id: i64) -> u64 {
    id.cast_unsigned() ^ SIGN
}

/// Undoes [`unsigned`].
#[inline]
pub(crate) fn signed(code: u64) -> i64 {
    (code ^ SIGN).cast_signed()
}

impl Id {
    /// Reads an id as a user types it: an integer, else a hyphenated UUID, else text.
    /// An integer has one spelling, so `007` and `+7` are text, and neither is `7`.
    pub fn parse(text: &str) -> Self {
        if matches!(text.as_bytes(), [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..])
            && let Ok(id) = text.parse().map(Self::Int).or_else(|_| text.parse().map(Self::Big))
        {
            return id;
        }
        match text.parse::<uuid::fmt::Hyphenated>() {
            Ok(uuid) => Self::Uuid(uuid.into_uuid()),
            Err(_) => Self::Text(text.into()),
        }
    }

    /// The hash behind homes and samples. It never changes; `docs/formats.md` defines it.
    #[inline]
    #[doc(hidden)]
    pub fn stable_hash(&self) -> u64 {
        match self {
            Self::Int(int) => mix(int.cast_unsigned()),
            Self::Big(big) => mix(*big),
            Self::Uuid(uuid) => xxh3_64(uuid.as_bytes()),
            Self::Text(text) => xxh3_64(text.as_bytes()),
        }
    }

    /// The id as a value in a result.
    #[inline]
    pub fn value(&self) -> Value<'_> {
        match self {
            Self::Int(int) => Value::Int(*int),
            Self::Big(big) => Value::Big(*big),
            Self::Uuid(uuid) => Value::Uuid(*uuid),
            Self::Text(text) => Value::Text(text),
        }
    }

    /// The id that `value` stands for, if it can stand for one.
    #[inline]
    pub fn from_value(value: Value<'_>) -> Option<Self> {
        match value {
            Value::Int(int) => Some(Self::Int(int)),
            Value::Big(big) => Some(Self::Big(big)),
            Value::Uuid(uuid) => Some(Self::Uuid(uuid)),
            Value::Text(text) => Some(Self::Text(text.into())),
            Value::Null | Value::Bool(_) | Value::Float(_) | Value::Vector(..) => None,
        }
    }

    /// Appends bytes that sort as the ids do, and of which none is the prefix of another.
    #[inline]
    #[doc(hidden)]
    pub fn write_key(&self, out: &mut Vec<u8>) {
        match self {
            Self::Int(int) => {
                out.push(KEY_INT);
                out.extend_from_slice(&unsigned(*int).to_be_bytes());
            }
            Self::Uuid(uuid) => {
                out.push(KEY_UUID);
                out.extend_from_slice(uuid.as_bytes());
            }
            Self::Text(text) => {
                // UTF-8 has no byte above 0xF4, so adding one frees zero to end the text.
                out.push(KEY_TEXT);
                out.extend(text.bytes().map(|byte| byte + 1));
                out.push(0);
            }
            Self::Big(big) => {
                out.push(KEY_BIG);
                out.extend_from_slice(&big.to_be_bytes());
            }
        }
    }

    /// Reads what [`Id::write_key`] wrote, and returns the bytes after it too.
    #[doc(hidden)]
    pub fn read_key(key: &[u8]) -> Option<(Self, &[u8])> {
        match key.split_first()? {
            (&KEY_INT, rest) => {
                let (bytes, rest) = rest.split_first_chunk()?;
                Some((Self::Int(signed(u64::from_be_bytes(*bytes))), rest))
            }
            (&KEY_UUID, rest) => {
                let (bytes, rest) = rest.split_first_chunk()?;
                Some((Self::Uuid(Uuid::from_bytes(*bytes)), rest))
            }
            (&KEY_TEXT, rest) => {
                let end = rest.iter().position(|&byte| byte == 0)?;
                let text = String::from_utf8(rest[..end].iter().map(|byte| byte - 1).collect());
                Some((Self::Text(text.ok()?.into()), &rest[end + 1..]))
            }
            (&KEY_BIG, rest) => {
                let (bytes, rest) = rest.split_first_chunk()?;
                Some((Self::Big(u64::from_be_bytes(*bytes)), rest))
            }
            _ => None,
        }
    }
}

impl From<i64> for Id {
    fn from(int: i64) -> Self {
        Self::Int(int)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.value().fmt(f)
    }
}

/// A label and an id.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Vertex {
    /// The label.
    pub label: LabelId,
    /// The id within that label.
    pub id: Id,
}

impl Vertex {
    /// The vertex of `label` that has `id`.
    #[inline]
    pub fn new(label: LabelId, id: impl Into<Id>) -> Self {
        Self { label, id: id.into() }
    }
}

/// Where a query starts, as a user names it: an id, and a label if the id alone is not enough.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    /// The label's name.
    pub label: Option<String>,
    /// The id.
    pub id: Id,
}

impl Root {
    /// Settles what a colon means. Unless what stands before it `is_label`, it is part of a text
    /// id, as in `wd:Q42`.
    #[doc(hidden)]
    pub fn settle(&self, is_label: impl FnOnce(&str) -> bool) -> Self {
        match &self.label {
            Some(label) if !is_label(label) => Id::Text(self.to_string().into()).into(),
            _ => self.clone(),
        }
    }
}

impl<I: Into<Id>> From<I> for Root {
    fn from(id: I) -> Self {
        Self { label: None, id: id.into() }
    }
}

impl fmt::Display for Root {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.label {
            Some(label) => write!(f, "{label}:{}", self.id),
            None => self.id.fmt(f),
        }
    }
}
