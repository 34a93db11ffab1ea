//! How IndraDB's graph lies in Hopbound's.
//!
//! IndraDB makes types as it goes and finds a vertex by its id alone, while a store's labels and
//! edge types are fixed. So all vertices have one label, and a type is the first property. An edge
//! type that was named when the stores were made has lists of its own, and all others share a pair.

use foldhash::HashMap;
use hopbound::graph::{
    Class, Direction, EdgeType, EdgeTypeId, Id, Label, LabelId, Part, Schema, Subject, Value,
    Vertex,
};
use indradb::{Edge, Identifier, Result};
use serde::Deserialize;
use serde::de::value::{Error as Unreadable, StrDeserializer};
use uuid::Uuid;

use crate::fault;

/// IndraDB's vertices. One with no type does not exist for it: an edge or a property has named it.
pub(crate) const VERTICES: LabelId = LabelId(0);
/// What the entries of indexes lead to.
pub(crate) const BUCKETS: LabelId = LabelId(1);
/// One vertex for each indexed property.
pub(crate) const INDEXES: LabelId = LabelId(2);
/// From a vertex to a bucket.
pub(crate) const ENTRIES: EdgeTypeId = EdgeTypeId(0);
/// The edges of all types that have no lists of their own.
const OTHERS: EdgeTypeId = EdgeTypeId(1);

/// The first property of vertices and of edges.
pub(crate) const TYPE: &str = "@type";
pub(crate) const VERTEX_LABEL: &str = "Vertex";
/// The name of [`INDEXES`], which ends with the version of all this.
const MARK: &str = "IndraDB-1";

/// A name of IndraDB's as one of ours. A dot goes before those that we keep for ourselves.
pub(crate) fn escape(name: &str) -> String {
    let is_ours = name == "id" || name.trim().is_empty() || name.starts_with(['.', '@']);
    if is_ours { format!(".{name}") } else { name.into() }
}

/// As IndraDB reads one, with no check, since it has been one before.
pub(crate) fn identifier(name: &str) -> Result<Identifier> {
    Identifier::deserialize(StrDeserializer::<Unreadable>::new(name)).map_err(fault)
}

fn unescape(name: &str) -> Result<Identifier> {
    identifier(name.strip_prefix('.').unwrap_or(name))
}

pub(crate) fn vertex(id: Uuid) -> Vertex {
    Vertex::new(VERTICES, Id::Uuid(id))
}

pub(crate) fn uuid(id: &Id) -> Result<Uuid> {
    match id {
        Id::Uuid(uuid) => Ok(*uuid),
        other => {
            Err(fault(format!("the vertex {other} is not IndraDB's, since its id is no UUID")))
        }
    }
}

/// The schema of new stores, in which each of `edge_types` has lists of its own.
pub(crate) fn schema(edge_types: &[Identifier]) -> Result<Schema> {
    let owned = |names: &[&str]| names.iter().map(|&name| name.into()).collect();
    let label = |name: &str, properties| Label { name: name.into(), properties: owned(properties) };
    let edge_type = |name: &str, properties, to| EdgeType {
        name: name.into(),
        properties: owned(properties),
        symmetric: false,
        ends: [(VERTICES, to)].into(),
    };
    let labels = vec![label(VERTEX_LABEL, &[TYPE]), label("Bucket", &[]), label(MARK, &["ready"])];
    let mut kinds = vec![
        edge_type("@entry", &["digest", "type"], BUCKETS),
        edge_type("@other", &[TYPE], VERTICES),
    ];
    kinds.extend(edge_types.iter().map(|name| edge_type(&escape(name), &[TYPE], VERTICES)));
    Schema::new(labels, kinds).map_err(fault)
}

/// The properties of a label or an edge type, after the type.
pub(crate) struct Columns {
    pub(crate) names: Vec<Identifier>,
    positions: HashMap<Identifier, usize>,
}

impl Columns {
    fn new(properties: &[String]) -> Result<Self> {
        let names = properties.iter().skip(1).map(|name| unescape(name));
        let names = names.collect::<Result<Vec<_>>>()?;
        Ok(Self { positions: names.iter().copied().zip(0..).collect(), names })
    }

    /// Its place in [`Columns::names`]. In a change it is one more, since the type comes first.
    pub(crate) fn position(&self, name: Identifier) -> Option<usize> {
        self.positions.get(&name).copied()
    }
}

/// A store's schema, in IndraDB's terms.
pub(crate) struct Model {
    pub(crate) schema: Schema,
    vertices: Columns,
    /// For each edge type, IndraDB's if it is just one, and its properties.
    edges: Vec<(Option<Identifier>, Columns)>,
    own_lists: HashMap<Identifier, EdgeTypeId>,
}

impl Model {
    pub(crate) fn new(schema: Schema) -> Result<Self> {
        let mark = schema.class(Class::Vertices(INDEXES)).map_or("", |class| class.0);
        if mark != MARK || schema.edge_types().len() < 2 {
            return Err(fault(match mark.strip_prefix("IndraDB-").filter(|_| mark != MARK) {
                Some(version) => {
                    format!("the graph is laid out in version {version}, and this reads 1")
                }
                None => {
                    "the graph is not IndraDB's; make empty stores with hopbound-indradb".into()
                }
            }));
        }
        let (mut edges, mut own_lists) = (Vec::new(), HashMap::default());
        for (id, EdgeType { name, properties, .. }) in schema.edge_types() {
            let own = (id > OTHERS).then(|| unescape(name)).transpose()?;
            own_lists.extend(own.map(|own| (own, id)));
            edges.push((own, Columns::new(if id == ENTRIES { &[] } else { properties })?));
        }
        let vertices = Columns::new(&schema.label(VERTICES).properties)?;
        Ok(Self { schema, vertices, edges, own_lists })
    }

    pub(crate) fn columns(&self, class: Class) -> &Columns {
        match class {
            Class::Vertices(_) => &self.vertices,
            Class::Edges(id) => &self.edges[usize::from(id.0)].1,
        }
    }

    /// The name of each property that an edge may have.
    pub(crate) fn edge_properties(&self) -> impl Iterator<Item = Identifier> {
        self.edges.iter().flat_map(|own| own.1.names.iter().copied())
    }

    /// The edge type that has IndraDB's edges of type `t`, and the first property of each.
    pub(crate) fn kind<'t>(&self, t: &'t Identifier) -> (EdgeTypeId, Value<'t>) {
        self.own_lists.get(t).map_or((OTHERS, Value::Text(t)), |&own| (own, Value::Null))
    }

    /// IndraDB's type of all the edges in `list`, if they have one.
    pub(crate) fn type_of(&self, list: Part) -> Option<Identifier> {
        let Part::List(id, _) = list else { return None };
        self.edges.get(usize::from(id.0))?.0
    }

    /// Every list of IndraDB's edges in `direction`.
    pub(crate) fn lists(&self, direction: Direction) -> impl Iterator<Item = Part> + use<> {
        (OTHERS.0..self.edges.len() as u16).map(move |id| Part::List(EdgeTypeId(id), direction))
    }

    /// Our edges between the ends of `edge`, and the first property of the one that is meant.
    pub(crate) fn subject<'e>(&self, edge: &'e Edge) -> (Subject, Value<'e>) {
        let (kind, first) = self.kind(&edge.t);
        (Subject::Edge(kind, vertex(edge.outbound_id), vertex(edge.inbound_id)), first)
    }
}
