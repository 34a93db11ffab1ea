//! What all parts of the replicator share during one step.

use std::collections::VecDeque;

use hopbound_graph::{PartKey, ServerId, Vertex};
use hopbound_store::{Edit, Result};

use crate::log::{Kind, Log};
use crate::note::{Depth, Note};
use crate::repair::Repairs;
use crate::replicas::Changed;
use crate::tracks::Tracks;

pub(crate) struct Work<'a, 's> {
    pub(crate) edit: &'a mut Edit<'s>,
    pub(crate) tracks: &'a mut Tracks,
    pub(crate) post: Post<'a>,
    pub(crate) changed: Changed,
    pub(crate) repairs: Repairs,
    /// Whether a read is likely enough to fail that it must not fail the step. See `failures`.
    pub(crate) is_careful: bool,
}

/// Takes notes for any server, this one too.
pub(crate) struct Post<'a> {
    pub(crate) server: ServerId,
    pub(crate) log: &'a mut Log,
    /// The notes for this server, which are applied before the step ends.
    pub(crate) own: VecDeque<(Depth, Note)>,
    /// That of the notes which are sent now.
    pub(crate) depth: Depth,
}

impl Post<'_> {
    pub(crate) fn send(&mut self, to: ServerId, note: Note) {
        match to == self.server {
            true => self.own.push_back((self.depth, note)),
            false => self.log.append(to, Kind::Vital, self.depth, &[note]),
        }
    }

    /// The other servers.
    pub(crate) fn peers(&self) -> impl Iterator<Item = ServerId> + use<> {
        let server = self.server;
        self.log.servers().filter(move |&peer| peer != server)
    }
}

impl<'a, 's> Work<'a, 's> {
    pub(crate) fn new(edit: &'a mut Edit<'s>, tracks: &'a mut Tracks, log: &'a mut Log) -> Self {
        log.begin(edit);
        let post = Post { server: edit.server(), log, own: VecDeque::new(), depth: 0 };
        let (changed, repairs, is_careful) =
            (Changed::new(), Repairs::default(), edit.has_damage());
        Self { edit, tracks, post, changed, repairs, is_careful }
    }

    /// The server that has the vertex's originals and takes its writes now.
    pub(crate) fn home(&self, vertex: &Vertex) -> ServerId {
        self.edit.layout().sharding.home(vertex.label, &vertex.id)
    }

    pub(crate) fn is_own(&self, key: &PartKey) -> bool {
        self.edit.layout().sharding.home(key.label, &key.id) == self.post.server
    }

    /// What a read has found, or nothing if it has failed in a careful step.
    pub(crate) fn or_default<T: Default>(&self, read: Result<T>) -> Result<T> {
        if self.is_careful { Ok(read.unwrap_or_default()) } else { read }
    }

    /// The server that leads moves, and declares properties.
    pub(crate) fn lead(&self) -> ServerId {
        self.edit.layout().sharding.members().next().expect("a sharding has a server")
    }
}
