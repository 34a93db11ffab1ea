//! What a transaction has read so far, decoded.

use std::rc::Rc;

use foldhash::HashMap;
use hopbound::graph::{Cells, Direction, List, Part, Value};
use hopbound_rpc::shipment::{Choice, Found};
use indradb::{Edge, Identifier, Result};
use uuid::Uuid;

use crate::fault;
use crate::model::{self, Model};
use crate::pipe::{Pipe, Way};

/// The type of a vertex or an edge, and the cells of its properties.
#[derive(Clone)]
pub(crate) struct Record {
    pub(crate) t: Identifier,
    pub(crate) cells: Vec<u8>,
}

/// An edge, seen from one of its ends.
pub(crate) struct Link {
    pub(crate) far: Uuid,
    pub(crate) record: Record,
}

impl Link {
    /// What IndraDB orders the edges of a vertex by.
    pub(crate) fn key(&self) -> (Identifier, Uuid) {
        (self.record.t, self.far)
    }
}

/// The first edges of a vertex that go one [`Way`], in order.
#[derive(Default)]
pub(crate) struct Fan {
    pub(crate) links: Vec<Link>,
    /// Whether more may follow.
    pub(crate) is_cut: bool,
}

/// The types that were met lately, since making an identifier takes a lock of the whole process.
#[derive(Default)]
pub(crate) struct Types(Vec<Identifier>);

impl Types {
    const MOST: usize = 16;

    /// The type in the first of `cells`, if there is one, and the others.
    pub(crate) fn split<'c>(
        &mut self,
        mut cells: Cells<'c>,
    ) -> Result<(Option<Identifier>, &'c [u8])> {
        let first = if cells.is_empty() {
            Ok(Value::Null)
        } else {
            cells.cell().and_then(|own| own.value())
        };
        let name = match first.map_err(fault)? {
            Value::Null => return Ok((None, cells.bytes())),
            Value::Text(name) => name,
            other => return Err(fault(format!("the type {other} is not IndraDB's"))),
        };
        if let Some(&known) = self.0.iter().find(|known| known.as_str() == name) {
            return Ok((Some(known), cells.bytes()));
        }
        let t = model::identifier(name)?;
        self.0.truncate(Self::MOST - 1);
        self.0.push(t);
        Ok((Some(t), cells.bytes()))
    }

    /// The vertex whose properties are `bytes`, if it exists.
    pub(crate) fn vertex(&mut self, bytes: Option<&[u8]>) -> Result<Option<Record>> {
        let (t, cells) = self.split(Cells::new(bytes.unwrap_or_default()))?;
        Ok(t.map(|t| Record { t, cells: cells.to_vec() }))
    }

    /// Adds the edges of the list at `part`.
    pub(crate) fn links(
        &mut self,
        model: &Model,
        part: Part,
        bytes: Option<&[u8]>,
        links: &mut Vec<Link>,
    ) -> Result<()> {
        let (list, of_all) =
            (List::new(bytes.unwrap_or_default()).map_err(fault)?, model.type_of(part));
        links.reserve(list.len());
        for edge in list.iter() {
            let edge = edge.map_err(fault)?;
            let (own, cells) = self.split(edge.properties)?;
            let t = of_all
                .or(own)
                .ok_or_else(|| fault("an edge has no type, so it is not IndraDB's"))?;
            let record = Record { t, cells: cells.to_vec() };
            links.push(Link { far: model::uuid(&edge.neighbour.id)?, record });
        }
        Ok(())
    }
}

#[derive(Default)]
pub(crate) struct Known {
    pub(crate) types: Types,
    /// `None` for one that does not exist.
    pub(crate) vertices: HashMap<Uuid, Option<Record>>,
    pub(crate) fans: HashMap<(Uuid, Way), Rc<Fan>>,
    /// The cells of edges that were not found through a fan, or `None` for one that does not exist.
    pub(crate) edges: HashMap<Edge, Option<Vec<u8>>>,
}

impl Known {
    /// Takes in what a walk of `pipe` has found. The picks of one vertex come one after another.
    /// What came first stays, since a root comes from its home, and can come again from a replica.
    pub(crate) fn learn(&mut self, model: &Model, pipe: &Pipe, parts: Vec<Found>) -> Result<()> {
        let mut links = Vec::new();
        for found in parts {
            let id = model::uuid(&found.key.id)?;
            let Choice::Picked(stage, pick) = found.choice else {
                let record = self.types.vertex(found.bytes.as_deref())?;
                self.vertices.entry(id).or_insert(record);
                continue;
            };
            self.types.links(model, found.key.part, found.bytes.as_deref(), &mut links)?;
            let mut steps = pipe.steps.iter();
            if let Some(step) = steps
                .find(|step| (step.stage, step.picks.end) == (stage as usize, pick as usize + 1))
            {
                let (mut links, most) = (std::mem::take(&mut links), step.most as usize);
                if step.picks.len() > 1 {
                    links.sort_by_key(Link::key);
                }
                let is_cut = links.len() >= most;
                links.truncate(most);
                let has_less =
                    |known: &Rc<Fan>| known.is_cut && (!is_cut || known.links.len() < most);
                if self.fans.get(&(id, step.way)).is_none_or(has_less) {
                    self.fans.insert((id, step.way), Rc::new(Fan { links, is_cut }));
                }
            }
        }
        Ok(())
    }

    /// Takes in what a read has found: vertices, and the edges from one vertex to another.
    pub(crate) fn learn_read(&mut self, model: &Model, parts: Vec<Found>) -> Result<()> {
        for found in parts {
            let (id, mut links) = (model::uuid(&found.key.id)?, Vec::new());
            if found.key.part == Part::Properties {
                self.vertices.insert(id, self.types.vertex(found.bytes.as_deref())?);
                continue;
            }
            self.types.links(model, found.key.part, found.bytes.as_deref(), &mut links)?;
            for Link { far, record } in links {
                self.edges.insert(Edge::new(id, record.t, far), Some(record.cells));
            }
        }
        Ok(())
    }

    /// The cells of an edge, or `Some(None)` if it is known not to exist.
    pub(crate) fn edge(&self, edge: &Edge) -> Option<Option<&[u8]>> {
        let Edge { outbound_id: from, t, inbound_id: to } = *edge;
        let in_fan = |(near, direction, far), only| {
            let links = &self.fans.get(&(near, (direction, only)))?.links;
            Some(Some(&*links[links.binary_search_by_key(&(t, far), Link::key).ok()?].record.cells))
        };
        let mut ends = [(from, Direction::Out, to), (to, Direction::In, from)].into_iter();
        let own = self.edges.get(edge).map(Option::as_deref);
        own.or_else(|| ends.find_map(|end| in_fan(end, Some(t)).or_else(|| in_fan(end, None))))
    }

    /// Every edge that has been read and has any property, and its cells. Some come twice.
    pub(crate) fn edges_with_cells(&self) -> impl Iterator<Item = (Edge, &[u8])> {
        let in_fans = self.fans.iter().flat_map(|(&(near, (direction, _)), fan)| {
            fan.links.iter().map(move |Link { far, record }| {
                let edge = Edge::new(near, record.t, *far);
                (if direction == Direction::Out { edge } else { edge.reversed() }, &*record.cells)
            })
        });
        let others =
            self.edges.iter().filter_map(|(edge, cells)| Some((edge.clone(), cells.as_deref()?)));
        in_fans.chain(others).filter(|own| !own.1.is_empty())
    }
}
