//! One edit of a live graph.

use serde::{Deserialize, Serialize};

use crate::{Cells, Class, EdgeTypeId, Error, Id, Result, Schema, Value, Vertex};

/// What is done.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Action {
    /// Gives a vertex just these properties, and makes it if it is missing. Or adds an edge, and
    /// any end that is missing. Edges that agree in type, ends and properties are one edge.
    Add,
    /// Sets the given properties, of a vertex or of each edge of a type between two vertices. A
    /// null removes a property.
    Set,
    /// Deletes a vertex and its edges. Or deletes the edges of a type between two vertices, or
    /// those of them that have the given properties.
    Delete,
    /// Sets the given properties and keeps the others, and makes what is missing: the vertex, or an
    /// edge if there is none to set. That edge also gets the values of [`Change::only_if`].
    Merge,
}

impl Action {
    /// Whether it makes the vertices that it names, if they are missing.
    pub fn creates(self) -> bool {
        matches!(self, Self::Add | Self::Merge)
    }
}

/// What it is done to.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Subject {
    /// A vertex.
    Vertex(Vertex),
    /// The edges of a type from one vertex to another.
    Edge(EdgeTypeId, Vertex, Vertex),
}

impl Subject {
    /// Its label or edge type.
    pub fn class(&self) -> Class {
        match self {
            Self::Vertex(vertex) => Class::Vertices(vertex.label),
            Self::Edge(edge_type, ..) => Class::Edges(*edge_type),
        }
    }

    /// The vertex whose home decides on a change, and an edge's other end. An edge belongs to the
    /// vertex that it leaves or, if it is symmetric, to the smaller one.
    pub fn owner(&self, schema: &Schema) -> (&Vertex, Option<&Vertex>) {
        match self {
            Self::Vertex(vertex) => (vertex, None),
            Self::Edge(id, from, to) if to < from && schema.edge_type(*id).symmetric => {
                (to, Some(from))
            }
            Self::Edge(_, from, to) => (from, Some(to)),
        }
    }
}

/// An action, its subject, and some properties.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    /// What is done.
    pub action: Action,
    /// What it is done to.
    pub subject: Subject,
    /// For each property that is given, a cell with its position and one with its value.
    #[serde(with = "serde_bytes")]
    given: Vec<u8>,
    /// The same for the properties that its subject must have.
    #[serde(with = "serde_bytes")]
    wanted: Vec<u8>,
}

fn push(position: usize, value: Value<'_>, pairs: &mut Vec<u8>) {
    Value::Int(position as i64).write(pairs);
    value.write(pairs);
}

fn read(pairs: &[u8]) -> Result<Vec<(usize, Value<'_>)>> {
    let (mut cells, mut read) = (Cells::new(pairs), Vec::new());
    while !cells.is_empty() {
        let at = cells.int().and_then(|at| u16::try_from(at).ok());
        let at = at.ok_or_else(|| Error::malformed("change"))?;
        read.push((at.into(), cells.cell()?.value()?));
    }
    Ok(read)
}

/// The cells `old`, with the values of `pairs` in their places.
fn overlay(pairs: &[u8], old: &[u8]) -> Result<Vec<u8>> {
    let (mut values, mut cells) = (Cells::new(old).values()?, Vec::new());
    for (at, value) in read(pairs)? {
        values.resize(values.len().max(at + 1), Value::Null);
        values[at] = value;
    }
    Cells::write(&values, &mut cells);
    Ok(cells)
}

impl Change {
    /// A change with no properties yet.
    pub fn new(action: Action, subject: Subject) -> Self {
        Self { action, subject, given: Vec::new(), wanted: Vec::new() }
    }

    /// The same with the property called `name`.
    pub fn with(self, schema: &Schema, name: &str, value: Value<'_>) -> Result<Self> {
        let (class, names) = schema.class(self.subject.class()).ok_or_else(misfit)?;
        let at = names.iter().position(|known| known == name).ok_or_else(|| {
            let known = if names.is_empty() { "none".into() } else { names.join(", ") };
            Error::Invalid(format!("{class} has no property {name:?}; it has {known}"))
        })?;
        Ok(self.with_at(at, value))
    }

    /// The same with the property at `position` in its label or edge type.
    #[must_use]
    pub fn with_at(mut self, position: usize, value: Value<'_>) -> Self {
        push(position, value, &mut self.given);
        self
    }

    /// The same for only a vertex, or those edges, whose property at `position` is `value`, in the
    /// same type. Null stands for none, and a missing vertex has none. The home tests and changes in
    /// one step, so of two writers that race to claim a vertex, one misses. An
    /// [`Action::Add`] takes no condition.
    #[must_use]
    pub fn only_if(mut self, position: usize, value: Value<'_>) -> Self {
        push(position, value, &mut self.wanted);
        self
    }

    /// The properties that are given, each with its position.
    pub fn given(&self) -> Result<Vec<(usize, Value<'_>)>> {
        read(&self.given)
    }

    /// The same for those of [`Change::only_if`].
    pub fn wanted(&self) -> Result<Vec<(usize, Value<'_>)>> {
        read(&self.wanted)
    }

    /// Whether the cells of the properties `old` meet its conditions.
    #[doc(hidden)]
    pub fn admits(&self, old: &[u8]) -> Result<bool> {
        Ok(self.wanted.is_empty() || overlay(&self.wanted, old)? == old)
    }

    /// The cells of the properties `old`, with the given ones in their places.
    #[doc(hidden)]
    pub fn merged(&self, old: &[u8]) -> Result<Vec<u8>> {
        overlay(&self.given, old)
    }

    /// The cells of the properties of what it makes.
    #[doc(hidden)]
    pub fn made(&self) -> Result<Vec<u8>> {
        self.merged(&overlay(&self.wanted, &[])?)
    }

    /// About how many bytes it takes in a message.
    #[doc(hidden)]
    pub fn bytes(&self) -> usize {
        let of = |vertex: &Vertex| 4 + vertex.id.value().plain_bytes() as usize;
        self.given.len()
            + self.wanted.len()
            + match &self.subject {
                Subject::Vertex(vertex) => of(vertex),
                Subject::Edge(_, from, to) => of(from) + of(to),
            }
    }

    /// Checks that this can be done to a graph of `schema`.
    pub fn check(&self, schema: &Schema) -> Result<()> {
        let (class, names) = schema.class(self.subject.class()).ok_or_else(misfit)?;
        let (given, wanted) = (self.given()?, self.wanted()?);
        if given.iter().chain(&wanted).any(|&(at, _)| at >= names.len()) {
            return Err(misfit());
        } else if self.action == Action::Add && !wanted.is_empty() {
            return Err(Error::Invalid("adding takes no condition; merge instead".into()));
        }
        // A dump could not tell such a vertex from the one with the same `Id::Int`.
        let (owner, far) = self.subject.owner(schema);
        let is_small_big =
            |end: &Vertex| matches!(end.id, Id::Big(big) if i64::try_from(big).is_ok());
        if self.action.creates() && (is_small_big(owner) || far.is_some_and(is_small_big)) {
            return Err(Error::Invalid(
                "an id below 2⁶³ must be an Id::Int, not an Id::Big".into(),
            ));
        }
        match &self.subject {
            Subject::Vertex(_) if self.action == Action::Delete && !given.is_empty() => {
                Err(Error::Invalid(
                    "deleting a vertex takes no properties; to remove one, set it to null".into(),
                ))
            }
            Subject::Vertex(_) => Ok(()),
            Subject::Edge(id, from, to) => {
                let edge_type = schema.edge_type(*id);
                let joins = |a: &Vertex, b: &Vertex| edge_type.ends.contains(&(a.label, b.label));
                if joins(from, to) || (edge_type.symmetric && joins(to, from)) {
                    return Ok(());
                }
                let name = |end: &Vertex| schema.class(Class::Vertices(end.label)).map(|c| c.0);
                let (from, to) = name(from).zip(name(to)).ok_or_else(misfit)?;
                Err(Error::Invalid(format!("{class} does not lead from a {from} to a {to}")))
            }
        }
    }
}

fn misfit() -> Error {
    Error::Invalid(
        "the change names a label, an edge type or a property that the graph lacks".into(),
    )
}
