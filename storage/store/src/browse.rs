//! Goes through a server's vertices, or through one list, in order and only as far as is wanted.

use hopbound_graph::{Edge, Error, Id, LabelId, List, Part, Sharding, Vertex};

use crate::database::Family;
use crate::pieces::{partition_point, span};
use crate::{Lookup, Place, Result, Store, Stored, View, key};

impl Store {
    /// At most `most` of the vertices of `label` that follow `last` and whose home is here, ascending.
    pub(crate) fn own_ids(
        &self,
        homes: &Sharding,
        (label, last): (LabelId, Option<&Id>),
        most: usize,
    ) -> Result<Vec<Id>> {
        let kind = |code: u16| [label.0, code].map(u16::to_be_bytes).concat();
        let (mut start, mut ids) = (kind(Part::Properties.code()), Vec::new());
        if let Some(last) = last {
            last.write_key(&mut start);
            start.push(0);
        }
        self.database.scan(Family::Originals, &start..&kind(1), |key, _| {
            let id = key::read(key).ok_or_else(|| Error::malformed("key"))?.0.id;
            ids.extend((homes.home(label, &id) == self.server()).then_some(id));
            Ok(ids.len() < most)
        })?;
        Ok(ids)
    }
}

impl View<'_> {
    /// At most `most` of this server's own vertices of `label` that follow `last`, ascending.
    pub fn own_ids(&self, label: LabelId, last: Option<&Id>, most: usize) -> Result<Vec<Id>> {
        self.store.own_ids(&self.layout().sharding, (label, last), most)
    }

    /// Hands `visit` the edges of the list at `place`, from those to `first` on, while it returns
    /// true. Of a long list it reads only the pieces that this takes.
    pub fn each_edge(
        &self,
        place: Place<'_>,
        first: Option<&Vertex>,
        mut visit: impl FnMut(Edge<'_>) -> Result<bool>,
    ) -> Result<Lookup<()>> {
        let mut go_through = |list: List<'_>| -> Result<bool> {
            let start = first.map_or(Ok(0), |first| span(list, first).map(|span| span.start))?;
            for at in start..list.len() {
                if !visit(list.get(at)?)? {
                    return Ok(false);
                }
            }
            Ok(true)
        };
        let found = self.reader().shared(place)?;
        match found.bytes().map(|bytes| Stored::new(place.part, bytes)) {
            None => {}
            Some(Stored::Whole(bytes)) => _ = go_through(List::new(bytes)?)?,
            Some(Stored::Long(directory)) => {
                let with_piece = |at: usize, look: &mut dyn FnMut(List<'_>) -> Result<bool>| {
                    let (reader, at) = (self.reader(), [at]);
                    let piece = reader.pieces(place, directory, &at)?.next();
                    look(piece.expect("one has been asked for")?)
                };
                let begins_by = |at| match first {
                    Some(first) => with_piece(at, &mut |list| Ok(list.get(0)?.neighbour <= *first)),
                    None => Ok(false),
                };
                let start = partition_point(1..directory.pieces(), begins_by)? - 1;
                for at in start..directory.pieces() {
                    if !with_piece(at, &mut go_through)? {
                        break;
                    }
                }
            }
        }
        Ok(found.map(|_| ()))
    }
}
