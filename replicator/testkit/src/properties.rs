//! The properties of one vertex or edge of a small graph.

use std::sync::LazyLock;

use hopbound_graph::{Cells, Value};

/// The lengths of long texts. A list with four of them is stored in pieces.
pub(crate) const LONG_TEXTS: [usize; 3] = [17_000, 25_000, 40_000];

/// Each text is a prefix of this one, so its length tells it from all others.
static TEXT: LazyLock<String> = LazyLock::new(|| ('a'..='z').cycle().take(LONG_TEXTS[2]).collect());

/// The first property is the integer `x`. The second, once it is declared, is the text `y`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Properties {
    /// The integer.
    pub x: Option<i64>,
    /// The length of the text.
    pub y: Option<usize>,
}

pub(crate) fn text(length: usize) -> Value<'static> {
    Value::Text(&TEXT[..length])
}

impl Properties {
    /// Their names, in the order of their positions.
    pub const NAMES: [&str; 2] = ["x", "y"];

    pub(crate) fn of_x(x: Option<i64>) -> Self {
        Self { x, y: None }
    }

    /// Decodes what a store has. Panics on a value that no small graph has.
    pub fn read(cells: Cells<'_>) -> Self {
        let values = cells.values().expect("valid cells");
        Self::default().with(&Vec::from_iter(values.into_iter().enumerate()))
    }

    /// The same with these values at these positions.
    pub(crate) fn with(mut self, values: &[(usize, Value<'_>)]) -> Self {
        for &(position, value) in values {
            match (position, value) {
                (0, Value::Null) => self.x = None,
                (0, Value::Int(x)) => self.x = Some(x),
                (1, Value::Null) => self.y = None,
                (1, Value::Text(y)) if TEXT.starts_with(y) => self.y = Some(y.len()),
                _ => panic!("no small graph has {value:?} at position {position}"),
            }
        }
        self
    }

    /// The value of the property called `name`.
    pub(crate) fn get(self, name: &str) -> Value<'static> {
        match name {
            "x" => self.x.map_or(Value::Null, Value::Int),
            "y" => self.y.map_or(Value::Null, text),
            _ => Value::Null,
        }
    }

    /// The values by position, without the nulls at the end.
    pub(crate) fn values(self) -> Vec<Value<'static>> {
        let mut values = Self::NAMES.map(|name| self.get(name)).to_vec();
        while values.pop_if(|last| *last == Value::Null).is_some() {}
        values
    }
}
