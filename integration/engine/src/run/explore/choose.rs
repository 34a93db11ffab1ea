//! Chooses, at a top step, among the candidates that this server holds.

use hopbound_graph::{Cell, Cells, Id, Part, Vertex};
use hopbound_store::{Lookup, Place};
use hopbound_workload::program::{Phase, StageId};

use super::{Explorer, READ, WAVE, missing, properties};
use crate::run::record::{END_OF_GROUP, write_state};
use crate::run::{Stop, top};

/// For each candidate, the cells of its stage's `keep` up to the last that is a key.
#[derive(Default)]
struct Keys {
    cells: Vec<u8>,
    starts: Vec<usize>,
}

impl Explorer<'_> {
    #[inline]
    pub(super) fn choose_all(&mut self) -> Result<(), Stop> {
        if self.groups.is_empty() {
            return Ok(());
        }
        let (mut candidates, mut start) = (std::mem::take(&mut self.candidates).into_iter(), 0);
        for end in std::mem::take(&mut self.groups) {
            self.choose(candidates.by_ref().take(end - start))?;
            start = end;
        }
        Ok(())
    }

    /// Sends each candidate that is not held here to its home, and goes on with the best of the rest.
    fn choose(&mut self, group: impl ExactSizeIterator<Item = (StageId, Id)>) -> Result<(), Stop> {
        let program = self.run.program;
        let (mut held, mut stages) =
            (Vec::with_capacity(group.len()), Vec::with_capacity(group.len()));
        let mut messages = Vec::new();
        for (at, id) in group {
            let stage = program.stage(at);
            if let Some(home) = self.run.view.remote(stage.label, &id, &stage.reads) {
                messages.push(self.send(home, at, &id));
                continue;
            }
            if self.run.explains {
                // The winners will have records too, and those count first.
                write_state(at, &id, &mut self.losers);
            }
            stages.push(at);
            held.push(Vertex { label: stage.label, id });
        }
        messages.sort_unstable();
        messages.dedup();
        for at in messages {
            self.tasks[at].1.extend_from_slice(&END_OF_GROUP.to_le_bytes());
        }
        let Some(&first) = stages.first() else { return Ok(()) };
        let phase = &program.phases[program.stage(first).phase];
        let best = if phase.top.is_some_and(|count| count < held.len()) {
            let keys = self.keys(phase, &mut stages, &mut held)?;
            top::best(phase, &held, |at, slot| {
                Cells::new(&keys.cells[keys.starts[at]..]).get(slot)
            })?
        } else {
            (0..held.len()).collect()
        };
        best.into_iter().for_each(|chosen| self.reach(stages[chosen], held[chosen].id.clone()));
        Ok(())
    }

    /// Copies the keys alone, so that a hub's neighbours need not all stay in memory. Takes out
    /// the candidates that have gone.
    fn keys(
        &mut self,
        phase: &Phase,
        stages: &mut Vec<StageId>,
        held: &mut Vec<Vertex>,
    ) -> Result<Keys, Stop> {
        let slots = phase.top_keys.iter().filter_map(|key| key.0);
        let Some(last) = slots.clone().max() else { return Ok(Keys::default()) };
        let mut keys = Keys {
            cells: Vec::with_capacity(12 * held.len()),
            starts: Vec::with_capacity(held.len()),
        };
        let mut gone = Vec::new();
        for (stages, held) in stages.chunks(WAVE).zip(held.chunks(WAVE)) {
            let (reader, part) = (self.run.view.reader(), Part::Properties);
            let places = held.iter().map(|Vertex { label, id }| Place { label: *label, id, part });
            let found = reader.parts(&Vec::from_iter(places))?;
            self.lookups.read(&found);
            for ((found, at), vertex) in found.iter().zip(stages).zip(held) {
                if matches!(found, Lookup::Absent) {
                    gone.push(keys.starts.len() + gone.len());
                    continue;
                }
                let properties = properties(*found.bytes().ok_or_else(|| missing(&vertex.id))?)?;
                keys.starts.push(keys.cells.len());
                for (slot, position) in self.run.program.stage(*at).keep[..=last].iter().enumerate()
                {
                    let position = position.filter(|_| slots.clone().any(|key| key == slot));
                    let cell = position.map_or(Ok(Cell::NULL), |at| properties.get(at))?;
                    keys.cells.extend_from_slice(cell.bytes());
                }
            }
            self.clock.spend(READ * held.len())?;
        }
        for at in gone.into_iter().rev() {
            stages.remove(at);
            held.remove(at);
        }
        Ok(keys)
    }
}
