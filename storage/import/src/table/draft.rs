//! What a format says of a table, with labels and edge types still by name.

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::HashMap;
use hopbound_graph::Id;

use super::Table;
use crate::field::{Field, IdRule, Kind, is_day_number, trim};
use crate::text::header::Role;
use crate::text::{is_spreadsheet_error, quoted};

/// Where the name of a label or of an edge type comes from.
pub(crate) enum Name {
    Fixed(String),
    /// Each row has its own.
    Column(usize),
    /// Each row has a list such as `Movie;Sequel`, of which the first counts.
    List(usize),
    /// For each line of the table, from the first, the position of its name among these.
    ByLine(Vec<u16>, Vec<String>),
}

impl Name {
    pub(crate) fn fixed(&self) -> Option<&str> {
        if let Self::Fixed(name) = self { Some(name) } else { None }
    }

    pub(super) fn of<'a>(
        &'a self,
        line: u64,
        fields: &'a [Field<'_>],
    ) -> Result<Cow<'a, str>, String> {
        let name = match self {
            Self::Fixed(name) => name.into(),
            Self::Column(column) | Self::List(column) => match (self, &fields[*column]) {
                (Self::List(_), Field::Text(text)) => {
                    trim(text.split(';').next().unwrap_or(text)).into()
                }
                (_, Field::Text(text)) => trim(text).into(),
                (_, typed) => typed.text(),
            },
            Self::ByLine(lines, names) => {
                lines.get(line as usize - 1).map_or("", |&at| &names[usize::from(at)]).into()
            }
        };
        if name.is_empty() || is_spreadsheet_error(&name) {
            return Err("the label or the edge type is missing".into());
        }
        Ok(name)
    }
}

/// A column of ids.
pub(crate) struct End {
    pub(crate) column: usize,
    /// For an edge's end, `None` means the label of whichever vertex has the id.
    pub(crate) label: Option<String>,
    /// `None` leaves it to detection.
    pub(crate) rule: Option<IdRule>,
}

impl End {
    pub(crate) fn new(column: usize, label: impl Into<String>) -> Self {
        Self { column, label: Some(label.into()), rule: None }
    }

    pub(super) fn read(&self, fields: &[Field<'_>]) -> Result<Id, String> {
        let (rule, field) = (self.rule.unwrap_or(IdRule::Text), &fields[self.column]);
        rule.read(field).map_err(|why| match rule {
            IdRule::Digits | IdRule::Text if !field.is_empty() => {
                why + " (--ids text takes any id as it stands)"
            }
            _ => why,
        })
    }
}

/// Where a property's values are.
pub(crate) enum Origin {
    Column(usize),
    /// Text by the id of its vertex, from another file.
    Joined(Arc<HashMap<Id, String>>),
}

pub(crate) struct Property {
    pub(crate) name: String,
    pub(crate) origin: Origin,
    /// `None` leaves it to detection.
    pub(crate) kind: Option<Kind>,
}

impl Property {
    pub(crate) fn new(name: impl Into<String>, column: usize, kind: Option<Kind>) -> Self {
        Self { name: name.into(), origin: Origin::Column(column), kind }
    }

    /// A property for each named column of `table` that is not `taken`.
    pub(crate) fn others(table: &Table, taken: &[usize]) -> Vec<Self> {
        let columns = table.head.columns.iter().enumerate().filter(|(at, _)| !taken.contains(at));
        let property = |(at, column): (_, &String)| match Role::of(column) {
            Role::Property(name, kind) => Some(Self::new(name, at, kind)),
            _ => None,
        };
        columns.filter_map(property).collect()
    }
}

/// A vertex or an edge that each row of a table holds.
pub(crate) struct Shape {
    /// A vertex's id, or an edge's two ends.
    pub(crate) ends: Vec<End>,
    /// The label or the edge type.
    pub(crate) name: Name,
    pub(crate) properties: Vec<Property>,
    /// A row in which an end is empty just has no such edge.
    pub(crate) is_optional: bool,
}

impl Shape {
    pub(crate) fn vertex(column: usize, name: Name, properties: Vec<Property>) -> Self {
        let id = End { column, label: name.fixed().map(str::to_owned), rule: None };
        Self { ends: vec![id], name, properties, is_optional: false }
    }

    pub(crate) fn edge(ends: [End; 2], name: Name, properties: Vec<Property>) -> Self {
        Self { ends: ends.into(), name, properties, is_optional: false }
    }

    pub(crate) fn is_edge(&self) -> bool {
        self.ends.len() == 2
    }

    pub(super) fn is_absent(&self, fields: &[Field<'_>]) -> bool {
        self.is_optional && self.ends.iter().any(|end| fields[end.column].is_empty())
    }

    /// Such as `Person` or `knows: Person to Person`.
    pub(super) fn describe(&self) -> String {
        let label = |at: usize| self.ends[at].label.as_deref().unwrap_or("any label");
        match (self.name.fixed(), self.is_edge()) {
            (name, true) => {
                format!("{}: {} to {}", name.unwrap_or("several types"), label(0), label(1))
            }
            (name, false) => name.unwrap_or("several labels").into(),
        }
    }
}

pub(crate) struct Draft {
    pub(crate) table: Table,
    pub(crate) shapes: Vec<Shape>,
    /// How many rows the format promises.
    pub(crate) rows: Option<u64>,
}

impl Draft {
    pub(crate) fn new(table: Table, shape: Shape) -> Self {
        Self { table, shapes: vec![shape], rows: None }
    }

    fn doubt_of_dates(&self, property: &Property) -> Option<String> {
        let (Some(Kind::Date), &Origin::Column(column)) = (property.kind, &property.origin) else {
            return None;
        };
        let mut values = self.table.sample(column).filter(|value| !value.is_empty());
        let first =
            values.next().filter(|first| is_day_number(first) && values.all(is_day_number))?;
        Some(format!(
            "the {} {first} is read as milliseconds since 1970; if it is a day, write it as YYYY-MM-DD",
            property.name
        ))
    }

    /// What the user should hear of the table: the guesses about its top, and unread columns.
    pub(super) fn remarks(&self) -> Vec<String> {
        let Table { head, .. } = &self.table;
        let mut is_read = vec![false; head.columns.len()];
        for shape in &self.shapes {
            shape.ends.iter().for_each(|end| is_read[end.column] = true);
            let origins = shape.properties.iter().map(|property| &property.origin);
            origins.for_each(|origin| {
                if let Origin::Column(at) = origin {
                    is_read[*at] = true
                }
            });
            if let Name::Column(at) | Name::List(at) = shape.name {
                is_read[at] = true;
            }
        }
        let is_lost = |&at: &usize| {
            let name = &head.columns[at];
            !is_read[at] && (name.is_empty() || Role::of(name) != Role::Ignored)
        };
        let name = |at: usize| match &*head.columns[at] {
            "" => (at + 1).to_string(),
            name => quoted(name),
        };
        let lost: Vec<_> = (0..is_read.len()).filter(is_lost).map(name).collect();
        let lost = match &lost[..] {
            [] => None,
            [one] => Some(format!("the column {one} is not read")),
            [_, _, _, _, _, _, ..] => Some(format!("{} columns are not read", lost.len())),
            _ => Some(format!("the columns {} are not read", lost.join(", "))),
        };
        let doubts = self
            .shapes
            .iter()
            .flat_map(|shape| &shape.properties)
            .filter_map(|property| self.doubt_of_dates(property));
        let remarks = head
            .remarks
            .iter()
            .cloned()
            .chain(doubts.chain(lost).map(|remark| (head.line, remark)));
        remarks.map(|(line, remark)| self.table.error(line, remark).to_string()).collect()
    }
}
