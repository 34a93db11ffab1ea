//! Makes changes to this server's own vertices.
//!
//! An edge is in a list at each end. The end that [owns](Subject::owner) it decides, and *mirrors*
//! what it has decided to the far end. So the two agree once the log between them is empty, in
//! whatever order writes came to them.

use std::collections::BTreeSet;

use hopbound_graph::{Action, Change, Direction, Part, PartKey, ServerId, Subject, Vertex};
use hopbound_store::{Parallel, Result, part_size};

use crate::note::Note;
use crate::work::Work;
use crate::{damage, handover, repair, replicas};

/// Whether the edges to `far` in this list belong to the list's vertex.
pub(crate) fn owns(list: &PartKey, far: &Vertex) -> bool {
    match list.part {
        Part::List(_, Direction::Both) => list.vertex() < *far,
        part => matches!(part, Part::List(_, Direction::Out)),
    }
}

/// Reads all of this server's originals that `change` needs, so that making it will not fail halfway.
pub(crate) fn read_ahead(work: &Work<'_, '_>, change: &Change) -> Result<()> {
    let schema = &work.edit.layout().schema;
    match (&change.subject, change.subject.owner(schema)) {
        (&Subject::Edge(kind, ..), (owner, Some(far))) => {
            let list = Part::List(kind, schema.edge_type(kind).directions().0);
            work.edit.edges(&owner.key(list), far)?;
            if work.home(far) == work.post.server {
                work.edit.edges(&far.key(list.reverse()), owner)?;
            }
        }
        (_, (vertex, _)) => {
            let deletes = change.action == Action::Delete;
            for part in if deletes { schema.parts(vertex.label) } else { vec![Part::Properties] } {
                let bytes = work.edit.whole(&vertex.key(part))?;
                bytes.map(|bytes| part_size(part, &bytes)).transpose()?;
            }
        }
    }
    Ok(())
}

/// Makes changes to originals.
pub(crate) struct Writer<'w, 'a, 's> {
    work: &'w mut Work<'a, 's>,
    /// The peers that have the other ends of the changes' edges. A change that finds nothing to do
    /// here waits for them too, since an earlier write can have done it and not have reached them.
    pub(crate) far_homes: BTreeSet<ServerId>,
}

impl<'w, 'a, 's> Writer<'w, 'a, 's> {
    pub(crate) fn new(work: &'w mut Work<'a, 's>) -> Self {
        Self { work, far_homes: BTreeSet::new() }
    }

    /// Makes a checked change, and says whether it found something to work on.
    pub(crate) fn make(&mut self, change: &Change) -> Result<bool> {
        let layout = self.work.edit.layout().clone();
        match (&change.subject, change.subject.owner(&layout.schema)) {
            (&Subject::Edge(kind, ..), (owner, Some(far))) => {
                let list = Part::List(kind, layout.schema.edge_type(kind).directions().0);
                self.change_edges(change, owner.key(list), far)
            }
            (_, (vertex, _)) => self.change_vertex(change, vertex),
        }
    }

    fn change_vertex(&mut self, change: &Change, vertex: &Vertex) -> Result<bool> {
        if change.action == Action::Delete {
            self.far_homes.extend(self.work.post.log.unaware_of_removals(vertex));
        }
        let old = self.work.edit.properties(vertex)?;
        if !change.admits(old.as_deref().unwrap_or_default())? {
            return Ok(false);
        }
        match (old, change.action) {
            (None, action) if action.creates() => self.create(vertex, &change.made()?)?,
            (None, _) => return Ok(false),
            (Some(_), Action::Delete) => self.delete(vertex)?,
            (Some(old), action) => {
                let new = change.merged(if action == Action::Add { &[] } else { &old })?;
                if *new != *old {
                    let key = vertex.key(Part::Properties);
                    self.work.edit.put(&key, Some(&new))?;
                    replicas::note_change(self.work, &key, None);
                }
            }
        }
        Ok(true)
    }

    /// A vertex has all its parts or none.
    fn create(&mut self, vertex: &Vertex, cells: &[u8]) -> Result<()> {
        for part in self.work.edit.layout().schema.parts(vertex.label) {
            let bytes = if part == Part::Properties { cells } else { &[] };
            self.work.edit.insert(&vertex.key(part), bytes)?;
        }
        handover::send(self.work, vertex).map(drop)
    }

    fn delete(&mut self, vertex: &Vertex) -> Result<()> {
        repair::forget(self.work, vertex);
        handover::note_deletion(self.work, vertex);
        for part in self.work.edit.layout().schema.parts(vertex.label) {
            let (key, mut neighbours) = (vertex.key(part), Vec::new());
            if part != Part::Properties {
                self.work.edit.each_neighbour(&key, |neighbour| {
                    neighbours.extend((neighbour != vertex).then(|| neighbour.clone()));
                    Ok(true)
                })?;
            }
            self.work
                .post
                .log
                .servers()
                .try_for_each(|holder| replicas::retract(self.work, holder, &key))?;
            self.work.edit.put(&key, None)?;
            for far in neighbours {
                match owns(&key, &far) {
                    true => self.tell_far_end(&key, &far, Vec::new(), false)?,
                    false => self.tell_owner(far.key(part.reverse()), vertex)?,
                }
            }
        }
        Ok(())
    }

    fn change_edges(&mut self, change: &Change, list: PartKey, far: &Vertex) -> Result<bool> {
        let (adds, mut is_found) = (change.action.creates(), false);
        let outcome = self.edit_list(&list, far, adds, |edges| {
            for old in std::mem::take(edges) {
                let new = change.merged(&old)?;
                match change.action {
                    Action::Add => edges.push(old),
                    _ if !change.admits(&old)? => edges.push(old),
                    Action::Delete if new != old => edges.push(old),
                    Action::Delete => is_found = true,
                    _ => {
                        edges.push(new);
                        is_found = true;
                    }
                }
            }
            edges.extend((adds && !is_found).then(|| change.made()).transpose()?);
            Ok(())
        })?;
        self.far_homes.insert(self.work.home(far));
        // To add an edge that is there already still makes its far end, if that is missing.
        if let Some([_, new]) = outcome.filter(|[old, new]| adds || old != new) {
            self.tell_far_end(&list, far, new, adds)?;
        }
        Ok(adds || is_found)
    }

    /// The edges as they were and as they are, unless the list's vertex is missing and stays so.
    fn edit_list(
        &mut self,
        list: &PartKey,
        neighbour: &Vertex,
        creates: bool,
        mut change: impl FnMut(&mut Parallel) -> hopbound_graph::Result<()>,
    ) -> Result<Option<[Parallel; 2]>> {
        let mut outcome = self.work.edit.change_edges(list, neighbour, &mut change)?;
        if outcome.is_none() && creates {
            self.create(&list.vertex(), &[])?;
            outcome = self.work.edit.change_edges(list, neighbour, change)?;
        }
        if let Some([old, _]) = outcome.as_ref().filter(|[old, new]| old != new) {
            replicas::note_change(self.work, list, Some(neighbour));
            if old.is_empty() {
                repair::note_neighbour(self.work, list, neighbour)?;
            }
        }
        Ok(outcome)
    }

    fn tell_far_end(
        &mut self,
        own: &PartKey,
        far: &Vertex,
        edges: Parallel,
        creates: bool,
    ) -> Result<()> {
        let (home, list, neighbour) =
            (self.work.home(far), far.key(own.part.reverse()), own.vertex());
        if home == self.work.post.server {
            return self.mirror(&list, &neighbour, edges, creates);
        }
        self.far_homes.insert(home);
        self.work.post.send(home, Note::Mirror { list, neighbour, edges, creates });
        Ok(())
    }

    fn tell_owner(&mut self, list: PartKey, deleted: &Vertex) -> Result<()> {
        let home = self.work.home(&list.vertex());
        if home == self.work.post.server {
            return self.unlink(&list, deleted);
        }
        self.far_homes.insert(home);
        self.work.post.send(home, Note::Unlink { list, neighbour: deleted.clone() });
        Ok(())
    }

    pub(crate) fn mirror(
        &mut self,
        list: &PartKey,
        owner: &Vertex,
        edges: Parallel,
        creates: bool,
    ) -> Result<()> {
        self.replace_edges(list, owner, creates, |own| own.clone_from(&edges))
    }

    /// The same for a peer's note. If that adds nothing and the edges are not here, this end has been
    /// deleted since the owner decided, and the note must not bring them back.
    pub(crate) fn take_mirror(
        &mut self,
        list: &PartKey,
        owner: &Vertex,
        edges: Parallel,
        creates: bool,
    ) -> Result<()> {
        self.replace_edges(list, owner, creates, |own| {
            if creates || !own.is_empty() {
                own.clone_from(&edges);
            }
        })
    }

    fn replace_edges(
        &mut self,
        list: &PartKey,
        owner: &Vertex,
        creates: bool,
        replace: impl Fn(&mut Parallel),
    ) -> Result<()> {
        if self.work.is_careful && self.work.edit.edges(list, owner).is_err() {
            return damage::quarantine_original(self.work, list);
        }
        let change = |own: &mut Parallel| {
            replace(own);
            Ok(())
        };
        self.edit_list(list, owner, creates, change).map(drop)
    }

    /// It mirrors that too, since an edge that was added meanwhile has made the far end anew.
    pub(crate) fn unlink(&mut self, list: &PartKey, deleted: &Vertex) -> Result<()> {
        self.mirror(list, deleted, Vec::new(), false)?;
        self.tell_far_end(list, deleted, Vec::new(), false)
    }
}
