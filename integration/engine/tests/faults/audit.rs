//! What must be true of a cluster once it has healed and settled.

use std::collections::BTreeSet;

use hopbound::Plan;
use hopbound_graph::{Cells, List, Part, PartKey, Replicas, Silent, Source, Vertex};
use hopbound_planner as planner;
use hopbound_rpc::live::{Errand, Outcome};
use hopbound_store::{Lookup, Place, Store, Stored};
use hopbound_testkit::{Properties, SmallGraph};

use crate::world::{World, stored_keys};

/// In how many pieces a part is stored, which is 0 unless it is a long list.
fn pieces(store: &Store, key: &PartKey) -> usize {
    let view = store.view();
    let reader = view.reader();
    let found = reader.parts(&[Place { label: key.label, id: &key.id, part: key.part }]).unwrap();
    match found[0].bytes() {
        Some(Stored::Long(directory)) => directory.pieces(),
        _ => 0,
    }
}

impl World {
    /// The graph that the servers dump, in the schema of `like`.
    pub(crate) fn dump(&mut self, like: &SmallGraph) -> SmallGraph {
        let mut graph = like.clone();
        (graph.vertices, graph.edges) = Default::default();
        for server in self.members() {
            let mut bookmark = Some(Vec::new());
            while let Some(from) = bookmark {
                let page = self.ask(server, Errand::Graph(from));
                let Ok(Outcome::Graph { changes, next }) = page else { panic!("{page:?}") };
                changes.iter().for_each(|change| assert!(graph.apply(change)));
                bookmark = next;
            }
        }
        graph
    }

    /// Each list has the model's edges, so both ends of each edge agree.
    pub(crate) fn audit_originals(&self, model: &SmallGraph, plan: &Plan) {
        let vertices: u64 =
            self.servers().map(|server| self.store(server).view().tally().vertices).sum();
        assert_eq!(vertices, model.vertices.len() as u64);
        let bytes: u64 =
            self.servers().map(|server| self.store(server).view().tally().original_bytes).sum();
        let fresh = Plan::of_replicas(
            &model.graph(),
            plan.workload(),
            plan.sharding(),
            &Default::default(),
            plan.replicas(),
        );
        assert_eq!(bytes, fresh.unwrap().sizes().original_bytes());
        for (vertex @ Vertex { label, id }, &own) in &model.vertices {
            for part in model.schema().parts(*label) {
                let found =
                    self.store(plan.sharding().home(*label, id)).lookup(*label, id, part).unwrap();
                let Lookup::Original(bytes) = found else { panic!("{vertex:?} lacks {part:?}") };
                let Part::List(kind, direction) = part else {
                    assert_eq!(Properties::read(Cells::new(&bytes)), own, "{vertex:?}");
                    continue;
                };
                let (leaving, arriving) = model.schema().edge_type(kind).directions();
                let edges = model.edges.iter().filter(|edge| edge.0 == kind);
                let ends = edges
                    .flat_map(|(_, from, to, x)| [(from, leaving, to, x), (to, arriving, from, x)]);
                let expected = ends
                    .filter(|end| (end.0, end.1) == (vertex, direction))
                    .map(|end| (end.2.clone(), *end.3));
                let found = List::new(&bytes)
                    .unwrap()
                    .iter()
                    .map(Result::unwrap)
                    .map(|edge| (edge.neighbour, Properties::read(edge.properties)));
                // Parallel edges are in the order of their bytes.
                let mut found = Vec::from_iter(found);
                assert!(found.is_sorted_by_key(|edge| &edge.0), "{vertex:?} {part:?}");
                found.sort();
                let expected = Vec::from_iter(BTreeSet::from_iter(expected));
                assert_eq!(found, expected, "{vertex:?} {part:?}");
            }
        }
    }

    /// Each replica equals its original, its home knows of it, and the disk has no others.
    pub(crate) fn audit_replicas(&self, plan: &Plan) -> Vec<Replicas> {
        let of_server = |server| {
            let disk = &self.hosts[usize::from(server)].disk;
            let stored = self.replica_keys(server);
            if !plan.sharding().has(server) {
                let originals = stored_keys(disk, "hopbound.originals");
                assert_eq!([originals.len(), stored.len()], [0, 0], "{server}");
                return Replicas::default();
            }
            let (store, mut edit) = (self.store(server), self.store(server).edit().unwrap());
            let (epoch, epochs) = (edit.tally().epoch, edit.epochs().count());
            let held = edit.held(epoch).unwrap();
            edit.commit(false).unwrap();
            assert_eq!((epochs, store.view().layout().plan), (1, plan.id().0));
            let mut lent = BTreeSet::new();
            for home in plan.sharding().members().filter(|&home| home != server) {
                let edit = self.store(home).edit().unwrap();
                lent.extend(edit.lent(epoch, server).unwrap().after(None));
                edit.commit(false).unwrap();
            }
            assert_eq!(lent, held.after(None).collect());
            for key in &lent {
                let home = self.store(plan.sharding().home(key.label, &key.id));
                let [copy, original] =
                    [store, home].map(|own| own.lookup(key.label, &key.id, key.part).unwrap());
                assert!(
                    copy.bytes().is_some() && copy.bytes() == original.bytes(),
                    "{key:?} on {server}"
                );
            }
            let pieces: usize = lent.iter().map(|key| pieces(store, key)).sum();
            assert_eq!(stored.len(), lent.len() + pieces, "the keys of replicas on {server}");
            Replicas::clone(&held)
        };
        let mut all = Vec::from_iter(self.servers().map(of_server));
        all.truncate(plan.sharding().servers().into());
        all
    }

    /// The proof holds, or a server says that it had no room.
    pub(crate) fn audit_bounds(&mut self, model: &SmallGraph, plan: &Plan, replicas: &[Replicas]) {
        if plan
            .sharding()
            .members()
            .any(|own| self.process(own).unwrap().state.as_ref().unwrap().unmet_repairs > 0)
        {
            assert!(!plan.capacity().is_empty());
            self.seen.insert("a repair with no room".into());
            return;
        }
        let verdicts =
            planner::prove(&model.graph(), plan.workload(), plan.sharding(), replicas, &Silent);
        for (verdict, query) in verdicts.unwrap().iter().zip(plan.workload().queries()) {
            assert!(verdict.robust, "{verdict:?} {query:?}");
        }
    }
}
