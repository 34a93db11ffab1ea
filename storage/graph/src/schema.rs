//! A graph's labels and edge types, and the parts that they give each vertex.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{Error, Result, Vertex};

/// A label's position in its [`Schema`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LabelId(pub u16);

impl LabelId {
    /// The position, for indexing.
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// An edge type's position in its [`Schema`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct EdgeTypeId(pub u16);

/// Which of a vertex's edges a list holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Direction {
    /// Those that leave it.
    Out,
    /// Those that arrive.
    In,
    /// All of them. A symmetric edge type has this list alone.
    Both,
}

impl Direction {
    /// The direction of the same edge, seen from its other end.
    pub fn reverse(self) -> Self {
        match self {
            Self::Out => Self::In,
            Self::In => Self::Out,
            Self::Both => Self::Both,
        }
    }
}

/// The unit of a vertex that is stored, read and replicated.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Part {
    /// All its properties. Every vertex has this part, so it also says that the vertex exists.
    Properties,
    /// Its edges of one type and direction, with their properties.
    List(EdgeTypeId, Direction),
}

impl Part {
    /// The number of this part in keys. Numbers ascend as parts do.
    #[inline]
    #[doc(hidden)]
    pub fn code(self) -> u16 {
        match self {
            Self::Properties => 0,
            // No schema has so many edge types, and a caller's mistake must not name another part.
            Self::List(edge_type, direction) => {
                edge_type.0.saturating_mul(3).saturating_add(1 + direction as u16)
            }
        }
    }

    /// The part that has this [code](Part::code).
    #[doc(hidden)]
    pub fn from_code(code: u16) -> Self {
        let Some(list) = code.checked_sub(1) else { return Self::Properties };
        let direction = [Direction::Out, Direction::In, Direction::Both][usize::from(list % 3)];
        Self::List(EdgeTypeId(list / 3), direction)
    }

    /// The list that holds the other end of this list's edges.
    pub fn reverse(self) -> Self {
        match self {
            Self::Properties => self,
            Self::List(edge_type, direction) => Self::List(edge_type, direction.reverse()),
        }
    }
}

/// A kind of vertex.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    /// Its name.
    pub name: String,
    /// The names of its properties, in the order of their values.
    pub properties: Vec<String>,
}

/// A kind of edge.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct EdgeType {
    /// Its name.
    pub name: String,
    /// The names of its properties, in the order of their values.
    pub properties: Vec<String>,
    /// Whether each edge holds both ways.
    pub symmetric: bool,
    /// The labels that it may join, each as (from, to).
    pub ends: BTreeSet<(LabelId, LabelId)>,
}

impl EdgeType {
    /// The lists that hold an edge, at the vertex that it leaves and at the one where it arrives.
    #[inline]
    pub fn directions(&self) -> (Direction, Direction) {
        if self.symmetric {
            (Direction::Both, Direction::Both)
        } else {
            (Direction::Out, Direction::In)
        }
    }

    /// The labels of the neighbours in a list of a vertex of `label`.
    pub fn neighbours(&self, label: LabelId, direction: Direction) -> BTreeSet<LabelId> {
        let (leaving, arriving) = self.directions();
        let seen_from_each_end =
            self.ends.iter().flat_map(|&(from, to)| [(from, leaving, to), (to, arriving, from)]);
        seen_from_each_end
            .filter(|end| (end.0, end.1) == (label, direction))
            .map(|end| end.2)
            .collect()
    }
}

/// What has properties: a label or an edge type.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Class {
    /// The vertices of a label.
    Vertices(LabelId),
    /// The edges of a type.
    Edges(EdgeTypeId),
}

/// The labels and edge types of a graph.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "(Vec<Label>, Vec<EdgeType>)")]
pub struct Schema {
    labels: Vec<Label>,
    edge_types: Vec<EdgeType>,
}

/// As many edge types as leave every part a 16-bit code. Labels have the same limit.
const MAX_KINDS: usize = u16::MAX as usize / 3;

impl TryFrom<(Vec<Label>, Vec<EdgeType>)> for Schema {
    type Error = Error;

    fn try_from((labels, edge_types): (Vec<Label>, Vec<EdgeType>)) -> Result<Self> {
        Self::new(labels, edge_types)
    }
}

fn check_names<'a>(what: &str, names: impl Iterator<Item = &'a String>) -> Result<()> {
    let mut seen = BTreeSet::new();
    for name in names {
        if !seen.insert(name) {
            return Err(Error::Invalid(format!("the {what} {name:?} is declared twice")));
        }
    }
    if seen.len() > MAX_KINDS {
        return Err(Error::Invalid(format!("at most {MAX_KINDS} of {what} can be declared")));
    }
    Ok(())
}

impl Schema {
    /// Checks that names are distinct and that edge types join declared labels.
    pub fn new(labels: Vec<Label>, edge_types: Vec<EdgeType>) -> Result<Self> {
        check_names("label", labels.iter().map(|label| &label.name))?;
        check_names("edge type", edge_types.iter().map(|edge_type| &edge_type.name))?;
        for label in &labels {
            check_names("property", label.properties.iter())?;
        }
        for EdgeType { name, properties, ends, .. } in &edge_types {
            check_names("property", properties.iter())?;
            if ends.iter().any(|&(from, to)| from.max(to).index() >= labels.len()) {
                return Err(Error::Invalid(format!("edge type {name:?} joins an unknown label")));
            }
        }
        Ok(Self { labels, edge_types })
    }

    /// Every label, in order.
    pub fn labels(&self) -> impl ExactSizeIterator<Item = (LabelId, &Label)> {
        self.labels.iter().enumerate().map(|(at, label)| (LabelId(at as u16), label))
    }

    /// Every edge type, in order.
    pub fn edge_types(&self) -> impl ExactSizeIterator<Item = (EdgeTypeId, &EdgeType)> {
        self.edge_types.iter().enumerate().map(|(at, edge_type)| (EdgeTypeId(at as u16), edge_type))
    }

    /// The label at `id`, which must be one of this schema's.
    #[inline]
    pub fn label(&self, id: LabelId) -> &Label {
        &self.labels[id.index()]
    }

    /// The edge type at `id`, which must be one of this schema's.
    #[inline]
    pub fn edge_type(&self, id: EdgeTypeId) -> &EdgeType {
        &self.edge_types[usize::from(id.0)]
    }

    /// The label called `name`.
    pub fn find_label(&self, name: &str) -> Option<LabelId> {
        self.labels().find(|(_, label)| label.name == name).map(|(id, _)| id)
    }

    /// The edge type called `name`.
    pub fn find_edge_type(&self, name: &str) -> Option<EdgeTypeId> {
        self.edge_types().find(|(_, edge_type)| edge_type.name == name).map(|(id, _)| id)
    }

    /// The name of `class` and those of its properties, if it is one of this schema's.
    pub fn class(&self, class: Class) -> Option<(&str, &[String])> {
        match class {
            Class::Vertices(id) => self.labels.get(id.index()).map(|l| (&*l.name, &*l.properties)),
            Class::Edges(id) => {
                self.edge_types.get(usize::from(id.0)).map(|own| (&*own.name, &*own.properties))
            }
        }
    }

    /// This schema with a further property for `class`, unless it has one of that name.
    pub fn with_property(&self, class: Class, name: &str) -> Result<Self> {
        let Self { mut labels, mut edge_types } = self.clone();
        let names = match class {
            Class::Vertices(id) => labels.get_mut(id.index()).map(|own| &mut own.properties),
            Class::Edges(id) => edge_types.get_mut(usize::from(id.0)).map(|e| &mut e.properties),
        };
        let names =
            names.ok_or_else(|| Error::Invalid("there is no such label or edge type".into()))?;
        if !names.iter().any(|known| known == name) {
            if name.trim().is_empty() {
                return Err(Error::Invalid("a property needs a name".into()));
            }
            if name == "id" && matches!(class, Class::Vertices(_)) {
                let message =
                    "a vertex cannot get a property \"id\", since queries mean its id by that";
                return Err(Error::Invalid(message.into()));
            }
            names.push(name.into());
        }
        Self::new(labels, edge_types)
    }

    /// Whether this is `older`, with or without further properties.
    pub fn extends(&self, older: &Self) -> bool {
        self.difference(older).is_none()
    }

    /// What keeps this from [extending](Schema::extends) `older`. The text tells of `older` first.
    #[doc(hidden)]
    pub fn difference(&self, older: &Self) -> Option<String> {
        fn differ(what: &str, [own, old]: [Vec<&String>; 2]) -> Option<String> {
            (own != old).then(|| format!("its {what} are {old:?}, not {own:?}"))
        }
        let properties = |name: &str, own: &[String], old: &[String]| {
            (!own.starts_with(old))
                .then(|| format!("its {name} has the properties {old:?}, not {own:?}"))
        };
        let label =
            |(own, old): (&Label, &Label)| properties(&own.name, &own.properties, &old.properties);
        let edge_type = |(own, old): (&EdgeType, &EdgeType)| {
            ((own.symmetric, &own.ends) != (old.symmetric, &old.ends))
                .then(|| format!("its {} has other ends or another direction", own.name))
                .or_else(|| properties(&own.name, &own.properties, &old.properties))
        };
        let both = [self, older];
        differ("labels", both.map(|one| one.labels.iter().map(|own| &own.name).collect()))
            .or_else(|| {
                differ(
                    "edge types",
                    both.map(|one| one.edge_types.iter().map(|own| &own.name).collect()),
                )
            })
            .or_else(|| self.labels.iter().zip(&older.labels).find_map(label))
            .or_else(|| self.edge_types.iter().zip(&older.edge_types).find_map(edge_type))
    }

    /// The parts of each vertex of `label`, ascending.
    pub fn parts(&self, label: LabelId) -> Vec<Part> {
        let mut parts = vec![Part::Properties];
        for (id, edge_type) in self.edge_types() {
            for direction in [Direction::Out, Direction::In, Direction::Both] {
                if !edge_type.neighbours(label, direction).is_empty() {
                    parts.push(Part::List(id, direction));
                }
            }
        }
        parts
    }

    /// `properties`, or an edge type and a direction such as `hasCreator:in`.
    pub fn part_name(&self, part: Part) -> String {
        let Part::List(edge_type, direction) = part else { return "properties".into() };
        let direction = match direction {
            Direction::Out => "out",
            Direction::In => "in",
            Direction::Both => "both",
        };
        format!("{}:{direction}", self.edge_type(edge_type).name)
    }

    /// A vertex as messages name it, such as `Person:933`.
    pub fn vertex_name(&self, vertex: &Vertex) -> String {
        format!("{}:{}", self.label(vertex.label).name, vertex.id)
    }

    /// Checks that a vertex with so many properties fits this schema.
    pub(crate) fn check_vertex(&self, vertex: &Vertex, properties: usize) -> Result<()> {
        match self.labels.get(vertex.label.index()) {
            Some(label) if properties <= label.properties.len() => Ok(()),
            _ => Err(Error::Invalid(format!("vertex {} does not fit the schema", vertex.id))),
        }
    }

    /// Checks that an edge with so many properties fits this schema.
    #[inline]
    pub(crate) fn check_edge(
        &self,
        id: EdgeTypeId,
        from: &Vertex,
        to: &Vertex,
        properties: usize,
    ) -> Result<()> {
        let fits = self.edge_types.get(usize::from(id.0)).is_some_and(|edge_type| {
            properties <= edge_type.properties.len()
                && edge_type.ends.contains(&(from.label, to.label))
        });
        if fits {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "the edge from {} to {} does not fit the schema",
            from.id, to.id
        )))
    }
}
