//! The forum's query on Hopbound, in the two ways that a host can run it.

use hopbound::graph::{Id, LabelId, Vertex};
use hopbound::host::{Executor, Failure, Site, opaque};
use hopbound::store::Lookup;
use hopbound::{Client, Store};

use crate::Result;
use crate::forum::{self, Key, STEPS};

pub(crate) const NAME: &str = "pinned-authors";

pub(crate) fn vertex((table, id): Key) -> Vertex {
    Vertex::new(LabelId(table), id)
}

/// What a run of the query has given.
#[derive(Default)]
pub(crate) struct Run {
    pub(crate) authors: Vec<String>,
    /// The records that were read one after another, for each author.
    pub(crate) paths: Vec<Vec<Vertex>>,
    /// How often it waited for the network in sequence, after it had come to the user's server.
    pub(crate) hops: u32,
}

/// The query goes to the records. Its state is the ids on the way so far, which only a trace needs.
pub(crate) struct Forum;

impl Executor for Forum {
    fn run(&self, site: &mut Site<'_, '_>, at: &Vertex, state: &[u8]) -> Result<(), Failure> {
        let found = site.lookup(at, opaque::PART)?;
        let Some(part) = found.bytes() else { return Ok(()) };
        let before = std::str::from_utf8(state)?;
        let (depth, path) = (before.matches(' ').count(), format!("{before}{} ", at.id));
        let (title, onward) = forum::step(depth, opaque::record(part)?)?;
        match STEPS.get(depth + 1) {
            Some(&table) => {
                for id in onward {
                    site.visit(vertex((table, id)), &[opaque::PART], path.clone());
                }
            }
            None => site.reply(path + title),
        }
        Ok(())
    }
}

/// Ships the query, so it has the bound.
pub(crate) fn ship(client: &mut Client, user: i64) -> Result<Run> {
    let shipped = client.ship(NAME, &vertex((STEPS[0], user)), &[])?;
    let mut run = Run { hops: shipped.hops, ..Run::default() };
    for reply in shipped.replies {
        let (path, author) = std::str::from_utf8(&reply)?.rsplit_once(' ').ok_or("no author")?;
        let path = STEPS.into_iter().zip(path.split(' '));
        run.paths
            .push(path.map(|(table, id)| Vertex::new(LabelId(table), Id::parse(id))).collect());
        run.authors.push(author.into());
    }
    run.authors.sort();
    Ok(run)
}

/// Stays on the user's server, whose store this is, and fetches what that lacks. It has no bound.
pub(crate) fn fetch(store: &Store, client: &mut Client, user: i64) -> Result<Run> {
    let (mut run, mut ids) = (Run::default(), vec![user]);
    for (depth, table) in STEPS.into_iter().enumerate() {
        let (mut parts, mut remote) = (Vec::new(), Vec::new());
        for key in ids.drain(..).map(|id| vertex((table, id)).key(opaque::PART)) {
            match store.lookup(key.label, &key.id, key.part)? {
                Lookup::Original(part) | Lookup::Replica(part) => parts.push(part.to_vec()),
                Lookup::Remote(_) => remote.push(key),
                Lookup::Absent => {}
            }
        }
        run.hops += u32::from(!remote.is_empty());
        parts.extend(client.fetch(&remote)?.into_iter().flatten());
        for part in &parts {
            let (title, onward) = forum::step(depth, opaque::record(part)?)?;
            run.authors.extend((depth + 1 == STEPS.len()).then(|| title.into()));
            ids.extend(onward);
        }
    }
    run.authors.sort();
    Ok(run)
}
