//! Finds parts at their home: those that are named, or those of a run of vertices.

use hopbound_graph::{ListWriter, Part, PartKey, Vertex};
use hopbound_rpc::shipment::{Choice, Scan};
use hopbound_rpc::{Error, Result};
use hopbound_store::Place;

use super::Job;

/// A scan ends with the vertex that takes it beyond this, since a worker does nothing else meanwhile.
const PAGE_BYTES: usize = 1 << 20;
const PAGE_VERTICES: usize = 4096;

impl Job<'_> {
    pub(super) fn read(&mut self, keys: Vec<(PartKey, Option<Vertex>)>) -> Result<()> {
        keys.into_iter().try_for_each(|(key, neighbour)| {
            let Some(neighbour) = neighbour.filter(|_| key.part != Part::Properties) else {
                let bytes = self.whole(&key)?;
                return self.find(key, Choice::All, bytes);
            };
            let (mut writer, mut bytes) = (ListWriter::default(), Vec::new());
            let place = Place { label: key.label, id: &key.id, part: key.part };
            let found = self.view.each_edge(place, Some(&neighbour), |edge| {
                let is_wanted = edge.neighbour == neighbour;
                if is_wanted {
                    writer.push(edge.neighbour, edge.properties.bytes());
                }
                Ok(is_wanted)
            });
            writer.finish(&mut bytes);
            let bytes = self.held(found)?.map(|()| bytes);
            self.find(key, Choice::To(neighbour), bytes)
        })
    }

    pub(super) fn scan(&mut self, Scan { label, after, most, parts }: &Scan) -> Result<()> {
        let (label, most) = (*label, (*most as usize).clamp(1, PAGE_VERTICES));
        let ids = self.view.own_ids(label, after.as_ref(), most);
        let ids = ids.map_err(|cause| Error::failed(self.view.server(), cause))?;
        for (count, id) in (1..).zip(ids) {
            for &part in parts {
                let key = PartKey { label, part, id: id.clone() };
                let bytes = self.whole(&key)?;
                self.find(key, Choice::All, bytes)?;
            }
            if count == most || self.bytes > PAGE_BYTES {
                self.outputs.reached = Some(id);
                break;
            }
        }
        Ok(())
    }
}
