//! Property values and their bytes.
//!
//! An encoded value is a *cell*, and says how long it is. Properties, result rows and what servers
//! send each other are all runs of cells. So a value goes from RocksDB to the client by plain
//! copies, and is decoded only where somebody looks at it.

use std::cmp::Ordering;
use std::fmt;

use uuid::Uuid;

use crate::{Error, Id, Result};

/// A property or a result value. Dates are integers: milliseconds since 1970 in UTC.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Value<'a> {
    /// No value.
    Null,
    /// True or false.
    Bool(bool),
    /// A 64-bit integer.
    Int(i64),
    /// A 64-bit floating-point number.
    Float(f64),
    /// A UUID.
    Uuid(Uuid),
    /// Text.
    Text(&'a str),
    /// An unsigned 64-bit integer that is too large for [`Value::Int`]. A smaller one must be that.
    Big(u64),
    /// Numbers of one type, such as a vertex's features: the type's position in
    /// [`Value::ELEMENTS`], and the numbers' little-endian bytes.
    Vector(u8, &'a [u8]),
}

const NULL: u8 = 0;
const FALSE: u8 = 1;
const TRUE: u8 = 2;
const FLOAT: u8 = 3;
const UUID: u8 = 4;
const LONG_TEXT: u8 = 5;
const BIG: u8 = 6;
const VECTOR: u8 = 7;
/// Plus the number of bytes that follow, 0 to 8.
const INT: u8 = 0x10;
const LAST_INT: u8 = INT + 8;
/// Plus the number of bytes that follow, 0 to 127.
const SHORT_TEXT: u8 = 0x80;

/// How many bytes `number` has without its leading zeros.
#[inline]
pub(crate) fn width_of(number: u64) -> usize {
    (71 - number.leading_zeros() as usize) / 8
}

/// Appends the `width` low bytes of `number`, the least significant first.
#[inline]
pub(crate) fn write_narrow(number: u64, width: usize, out: &mut Vec<u8>) {
    // A copy of fixed size is one instruction, where one of `width` bytes is a call.
    out.extend_from_slice(&number.to_le_bytes());
    out.truncate(out.len() - (8 - width));
}

/// Reads what [`write_narrow`] wrote.
#[inline]
pub(crate) fn read_narrow(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// The integer whose sign is in the lowest bit of `zigzag`.
#[inline]
fn from_zigzag(zigzag: u64) -> i64 {
    (zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed()
}

/// The number in `bytes`, whose type is at `element` in [`Value::ELEMENTS`].
fn number(element: u8, bytes: &[u8]) -> Value<'static> {
    let (bits, unused) = (read_narrow(bytes), 64 - 8 * bytes.len());
    match element {
        0 => Value::Bool(bits != 0),
        1..=4 => Value::Int((bits << unused).cast_signed() >> unused),
        5..=8 => i64::try_from(bits).map_or(Value::Big(bits), Value::Int),
        9 => {
            let size = match ((bits >> 10) as i32 & 31, bits as u16 & 1023) {
                (31, 0) => f64::INFINITY,
                (31, _) => f64::NAN,
                (0, fraction) => f64::from(fraction) / f64::from(1 << 24),
                (power, fraction) => f64::from(1024 + fraction) * 2f64.powi(power - 25),
            };
            Value::Float(if bits >> 15 == 0 { size } else { -size })
        }
        10 => Value::Float(f32::from_bits(bits as u32).into()),
        _ => Value::Float(f64::from_bits(bits)),
    }
}

impl<'a> Value<'a> {
    /// The types that a vector's numbers can have: NumPy's name for each, and its bytes.
    pub const ELEMENTS: [(&'static str, usize); 12] = [
        ("bool", 1),
        ("int8", 1),
        ("int16", 2),
        ("int32", 4),
        ("int64", 8),
        ("uint8", 1),
        ("uint16", 2),
        ("uint32", 4),
        ("uint64", 8),
        ("float16", 2),
        ("float32", 4),
        ("float64", 8),
    ];

    /// The position of `uint8` in [`Value::ELEMENTS`].
    const BYTE: u8 = 5;

    /// Any bytes, as a vector of `uint8`.
    pub fn of_bytes(bytes: &'a [u8]) -> Self {
        Self::Vector(Self::BYTE, bytes)
    }

    /// The bytes of a vector of `uint8`.
    pub fn bytes(self) -> Option<&'a [u8]> {
        if let Self::Vector(Self::BYTE, bytes) = self { Some(bytes) } else { None }
    }

    /// The numbers of a vector. Any other value has none.
    ///
    /// # Panics
    /// On a vector whose type is not among [`Value::ELEMENTS`], which no cell decodes to.
    #[inline]
    pub fn numbers(self) -> impl ExactSizeIterator<Item = Value<'static>> + use<'a> {
        let (element, bytes) = match self {
            Value::Vector(element, bytes) => (element, bytes),
            _ => (0, &[][..]),
        };
        let width = Self::ELEMENTS[usize::from(element)].1;
        bytes.chunks_exact(width).map(move |bytes| number(element, bytes))
    }

    /// Appends this value's cell.
    ///
    /// # Panics
    /// On a text or a vector of 4 GiB or more.
    #[inline]
    #[doc(hidden)]
    pub fn write(&self, out: &mut Vec<u8>) {
        match *self {
            Value::Null => out.push(NULL),
            Value::Bool(truth) => out.push(if truth { TRUE } else { FALSE }),
            Value::Int(int) => {
                let (cell, len) = Cell::of_int(int);
                out.extend_from_slice(&cell.to_le_bytes());
                out.truncate(out.len() - (16 - len));
            }
            Value::Float(float) => {
                out.push(FLOAT);
                out.extend_from_slice(&float.to_le_bytes());
            }
            Value::Big(big) => {
                out.push(BIG);
                out.extend_from_slice(&big.to_le_bytes());
            }
            Value::Uuid(uuid) => {
                out.push(UUID);
                out.extend_from_slice(uuid.as_bytes());
            }
            Value::Text(text) => {
                if text.len() < usize::from(SHORT_TEXT) {
                    out.push(SHORT_TEXT + text.len() as u8);
                } else {
                    let len = u32::try_from(text.len()).expect("text is shorter than 4 GiB");
                    out.push(LONG_TEXT);
                    out.extend_from_slice(&len.to_le_bytes());
                }
                out.extend_from_slice(text.as_bytes());
            }
            Value::Vector(element, bytes) => {
                let len = u32::try_from(bytes.len()).expect("a vector is shorter than 4 GiB");
                out.extend_from_slice(&[VECTOR, element]);
                out.extend_from_slice(&len.to_le_bytes());
                out.extend_from_slice(bytes);
            }
        }
    }

    /// The value's size before any packing or compression, which is what plans count.
    pub fn plain_bytes(&self) -> u64 {
        match self {
            Value::Null => 0,
            Value::Bool(_) => 1,
            Value::Int(_) | Value::Big(_) | Value::Float(_) => 8,
            Value::Uuid(_) => 16,
            Value::Text(text) => text.len() as u64,
            Value::Vector(_, bytes) => bytes.len() as u64,
        }
    }

    /// The order of sorted results: vectors, text, booleans, numbers, NaN, and null last. A UUID
    /// stands where its text does.
    pub fn order(&self, other: &Value<'_>) -> Ordering {
        let rank = |value: &Value<'_>| match value {
            Value::Vector(..) => -1,
            Value::Uuid(_) | Value::Text(_) => 0,
            Value::Bool(_) => 1,
            Value::Int(_) | Value::Big(_) | Value::Float(_) => 2,
            Value::Null => 3,
        };
        let floats = |a: f64, b: f64| a.partial_cmp(&b).unwrap_or(a.is_nan().cmp(&b.is_nan()));
        // Rounding to a float can make unequal numbers equal; the wider integer then decides.
        let mixed =
            |int: i128, float: f64| floats(int as f64, float).then(int.cmp(&(float as i128)));
        match (self, other) {
            (Value::Int(a), Value::Int(b)) => a.cmp(b),
            (Value::Text(a), Value::Text(b)) => a.cmp(b),
            (Value::Bool(a), Value::Bool(b)) => a.cmp(b),
            (Value::Uuid(a), Value::Uuid(b)) => a.cmp(b),
            (Value::Float(a), Value::Float(b)) => floats(*a, *b),
            (Value::Uuid(a), Value::Text(b)) => {
                (*a.hyphenated().encode_lower(&mut Uuid::encode_buffer())).cmp(b)
            }
            (Value::Text(_), Value::Uuid(_)) => other.order(self).reverse(),
            (Value::Int(a), Value::Float(b)) => mixed((*a).into(), *b),
            (Value::Float(a), Value::Int(b)) => mixed((*b).into(), *a).reverse(),
            (Value::Big(a), Value::Big(b)) => a.cmp(b),
            (Value::Big(a), Value::Float(b)) => mixed((*a).into(), *b),
            (Value::Big(_), Value::Int(_)) => Ordering::Greater,
            (Value::Int(_) | Value::Float(_), Value::Big(_)) => other.order(self).reverse(),
            (Value::Vector(..), Value::Vector(..)) => {
                let mut orders = self.numbers().zip(other.numbers()).map(|(a, b)| a.order(&b));
                let by_length = self.numbers().len().cmp(&other.numbers().len());
                orders.find(|order| order.is_ne()).unwrap_or(by_length)
            }
            _ => rank(self).cmp(&rank(other)),
        }
    }
}

impl fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Value::Null => f.write_str("null"),
            Value::Bool(truth) => truth.fmt(f),
            Value::Int(int) => int.fmt(f),
            Value::Big(big) => big.fmt(f),
            Value::Float(float) => float.fmt(f),
            Value::Uuid(uuid) => uuid.fmt(f),
            Value::Text(text) => text.fmt(f),
            Value::Vector(element, _) => {
                write!(f, "{}[{}]", Self::ELEMENTS[usize::from(*element)].0, self.numbers().len())
            }
        }
    }
}

/// One encoded value. Equal values have equal cells.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Cell<'a>(&'a [u8]);

impl<'a> Cell<'a> {
    /// The cell of [`Value::Null`].
    #[doc(hidden)]
    pub const NULL: Cell<'static> = Cell(&[NULL]);

    /// The most bytes in the cell of an integer.
    #[doc(hidden)]
    pub const LONGEST_INT: usize = 9;

    /// The cell of an integer, as the low bytes of a little-endian number, and how many they are.
    #[inline]
    #[doc(hidden)]
    pub fn of_int(int: i64) -> (u128, usize) {
        let zigzag = ((int << 1) ^ (int >> 63)).cast_unsigned();
        let width = width_of(zigzag);
        (u128::from(zigzag) << 8 | u128::from(INT + width as u8), 1 + width)
    }

    /// The cell's bytes, to be copied into another run of cells.
    #[doc(hidden)]
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    /// Decodes the cell.
    #[inline]
    pub fn value(self) -> Result<Value<'a>> {
        let text = |bytes| str::from_utf8(bytes).map_err(|_| Error::malformed("text"));
        let body = &self.0[1..];
        // `Cells::cell` has checked the tag and the length.
        Ok(match self.0[0] {
            INT..=LAST_INT => Value::Int(from_zigzag(read_narrow(body))),
            NULL => Value::Null,
            FALSE => Value::Bool(false),
            TRUE => Value::Bool(true),
            FLOAT => Value::Float(f64::from_bits(read_narrow(body))),
            BIG => Value::Big(read_narrow(body)),
            UUID => Value::Uuid(Uuid::from_slice(body).map_err(|_| Error::malformed("UUID"))?),
            LONG_TEXT => Value::Text(text(&body[4..])?),
            VECTOR => match (Value::ELEMENTS.get(usize::from(body[0])), &body[5..]) {
                (Some(&(_, width)), bytes) if bytes.len() % width == 0 => {
                    Value::Vector(body[0], bytes)
                }
                _ => return Err(Error::malformed("vector")),
            },
            _ => Value::Text(text(body)?),
        })
    }

    /// Decodes a cell that holds an id.
    #[inline]
    pub fn id(self) -> Result<Id> {
        Id::from_value(self.value()?).ok_or_else(|| Error::malformed("id"))
    }
}

/// A cursor over a run of cells.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Cells<'a>(&'a [u8]);

impl<'a> Cells<'a> {
    /// The cells in `bytes`. They are checked as they are read.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// The bytes that have not been read.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    /// Whether every cell has been read.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    /// Reads `len` bytes, whatever they hold.
    #[inline]
    #[doc(hidden)]
    pub fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or_else(|| Error::malformed("value"))
    }

    /// Reads the next cell.
    #[inline]
    pub fn cell(&mut self) -> Result<Cell<'a>> {
        let body = match *self.0 {
            [tag @ INT..=LAST_INT, ..] => usize::from(tag - INT),
            [tag @ SHORT_TEXT..=u8::MAX, ..] => usize::from(tag - SHORT_TEXT),
            [NULL | FALSE | TRUE, ..] => 0,
            [FLOAT | BIG, ..] => 8,
            [UUID, ..] => 16,
            [LONG_TEXT, a, b, c, d, ..] => 4 + u32::from_le_bytes([a, b, c, d]) as usize,
            [VECTOR, _, a, b, c, d, ..] => 5 + u32::from_le_bytes([a, b, c, d]) as usize,
            _ => return Err(Error::malformed("value")),
        };
        self.take(1 + body).map(Cell)
    }

    /// Reads the next cell if it is an integer.
    #[inline]
    pub(crate) fn int(&mut self) -> Option<i64> {
        let &[tag @ INT..=LAST_INT, ref rest @ ..] = self.0 else { return None };
        let (own, after) = rest.split_at_checked(usize::from(tag - INT))?;
        let word = |word| u64::from_le_bytes(word) & !u64::MAX.unbounded_shl(8 * own.len() as u32);
        let zigzag = rest.first_chunk().copied().map_or_else(|| read_narrow(own), word);
        self.0 = after;
        Some(from_zigzag(zigzag))
    }

    /// Reads the next `count` cells as a run of their own.
    #[inline]
    #[doc(hidden)]
    pub fn run(&mut self, count: usize) -> Result<Cells<'a>> {
        let start = self.0;
        for _ in 0..count {
            self.cell()?;
        }
        Ok(Cells(&start[..start.len() - self.0.len()]))
    }

    /// The cell at `index`. Past the end there are only nulls.
    #[inline]
    pub fn get(mut self, index: usize) -> Result<Cell<'a>> {
        for _ in 0..index {
            if self.is_empty() {
                break;
            }
            self.cell()?;
        }
        if self.is_empty() { Ok(Cell::NULL) } else { self.cell() }
    }

    /// Decodes the cells that are left.
    pub fn values(mut self) -> Result<Vec<Value<'a>>> {
        let mut values = Vec::new();
        while !self.is_empty() {
            values.push(self.cell()?.value()?);
        }
        Ok(values)
    }

    /// The sum of the [plain bytes](Value::plain_bytes) of the cells that are left.
    #[doc(hidden)]
    pub fn plain_bytes(mut self) -> Result<u64> {
        let mut sum = 0;
        while !self.is_empty() {
            sum += self.cell()?.value()?.plain_bytes();
        }
        Ok(sum)
    }

    /// Appends the cells of `properties`, less the nulls at the end, which are implied.
    #[doc(hidden)]
    pub fn write(properties: &[Value<'_>], out: &mut Vec<u8>) {
        let end = properties.iter().rposition(|value| *value != Value::Null).map_or(0, |at| at + 1);
        for value in &properties[..end] {
            value.write(out);
        }
    }
}
