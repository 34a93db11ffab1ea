//! Backups, lost disks, and which writes those lose.

use std::fs::File;
use std::path::{Path, PathBuf};

use hopbound::Store;
use hopbound_agent as agent;
use hopbound_graph::{ServerId, Sharding, Source, Subject, Vertex};
use hopbound_rpc::live::Phase;
use hopbound_testkit::SmallGraph;

use crate::history::Snapshot;
use crate::world::{World, open_disk};

pub(crate) struct Backup {
    server: ServerId,
    homes_epoch: u64,
    dir: PathBuf,
    pub(crate) snapshot: Snapshot,
}

impl Backup {
    /// The graph that is left of `now` after a restore: what the server's vertices own is as it was.
    pub(crate) fn outcome(&self, now: &SmallGraph, sharding: &Sharding) -> SmallGraph {
        let is_lost = |vertex: &Vertex| sharding.home(vertex.label, &vertex.id) == self.server;
        let is_owned = |(kind, from, to, _): &(_, Vertex, Vertex, _)| {
            is_lost(Subject::Edge(*kind, from.clone(), to.clone()).owner(now.schema()).0)
        };
        let mut left = now.clone();
        left.vertices.retain(|vertex, _| !is_lost(vertex));
        left.vertices
            .extend(self.snapshot.model.vertices.clone().into_iter().filter(|own| is_lost(&own.0)));
        left.edges.retain(|edge| !is_owned(edge));
        for end in left.edges.iter().flat_map(|edge| [&edge.1, &edge.2]) {
            left.vertices.entry(end.clone()).or_default();
        }
        let has_ends = |edge: &&(_, _, _, _)| {
            [&edge.1, &edge.2].iter().all(|end| left.vertices.contains_key(end))
        };
        let old = Vec::from_iter(
            self.snapshot
                .model
                .edges
                .iter()
                .filter(|edge| is_owned(edge))
                .filter(has_ends)
                .cloned(),
        );
        left.edges.extend(old);
        left
    }
}

impl World {
    fn new_folder(&self) -> PathBuf {
        tempfile::tempdir_in(&self.dir).unwrap().keep()
    }

    /// That of `server`, unless it is down or being resharded.
    pub(crate) fn back_up(&mut self, server: ServerId) -> Option<Backup> {
        let (store, dir) = (self.process(server)?.engine.store(), self.new_folder());
        for (name, mut file) in store.checkpoint().unwrap()? {
            std::io::copy(&mut file, &mut File::create(dir.join(name)).unwrap()).unwrap();
        }
        let layout = store.view().layout().clone();
        let snapshot = self.history.snapshot(server);
        let backup = Backup { server, homes_epoch: layout.homes_epoch, dir, snapshot };
        layout.sharding.has(server).then_some(backup)
    }

    /// Replaces the server's disk, and says so, unless the homes have changed or may be about to.
    pub(crate) fn restore(&mut self, backup: &Backup) -> bool {
        let Some(process) = self.process(backup.server) else { return false };
        let (view, Some(state)) = (process.engine.store().view(), &process.state) else {
            return false;
        };
        let phase = state.moving.map(|own| own.phase);
        if view.layout().homes_epoch != backup.homes_epoch
            || (view.is_shifting() && phase >= Some(Phase::Hold))
        {
            return false;
        }
        let kind = match (view.is_shifting(), phase) {
            (true, _) => "a restore while homes shift",
            (_, Some(_)) => "a restore during a move",
            _ => "a restore at rest",
        };
        let sharding = view.layout().sharding.clone();
        drop(view);
        let fill = |dir: &Path| {
            for entry in backup.dir.read_dir().unwrap().flatten() {
                std::fs::copy(entry.path(), dir.join(entry.file_name())).unwrap();
            }
            Ok(())
        };
        let dir = self.new_folder();
        Store::restore(&dir, fill, agent::renew).unwrap();
        self.crash(backup.server);
        self.history.record_restore(backup.server, &backup.snapshot, &sharding);
        self.hosts[usize::from(backup.server)].disk = open_disk(&dir);
        self.seen.extend(["a restore", kind].map(String::from));
        true
    }
}
