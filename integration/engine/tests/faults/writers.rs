//! Writers that go on until they are acknowledged, that race, and that give up.

use hopbound_graph::{Change, ServerId, Subject};
use hopbound_rpc::live::{Errand, Outcome};
use hopbound_rpc::message::{Request, Response};
use hopbound_rpc::{Error, Writing};

use crate::clients::Slot;
use crate::history::{Invocation, WriteId};
use crate::world::World;

/// A call of a writer that is under way.
struct Call<'w> {
    writer: &'w mut Writing,
    invocation: Invocation,
}

impl World {
    fn invoke<'w>(&mut self, writer: &'w mut Writing, changes: &[Change]) -> Call<'w> {
        writer.begin(&self.catalog(), changes).unwrap();
        Call { writer, invocation: self.history.invoke(changes) }
    }

    /// Hands each share of the call's next round to `send`, with a slot for its reply.
    fn send_round(
        &mut self,
        call: &mut Call<'_>,
        send: fn(&mut Self, ServerId, Errand, Slot),
    ) -> Vec<Slot> {
        let mut slots = Vec::new();
        for (home, write) in call.writer.writes(&self.catalog()) {
            call.invocation.sent.insert(WriteId::new(home, &write));
            let slot = Slot::default();
            slots.push(slot.clone());
            // So that writes also meet what other writes have caused at other homes.
            let delay = self.some(8);
            self.after(delay, move |world| send(world, home, Errand::Write(write), slot));
        }
        slots
    }

    /// Waits for the replies to a round, and says whether the writer can go on.
    fn end_round(&mut self, call: &mut Call<'_>, slots: &[Slot]) -> bool {
        let mut outcomes = Vec::new();
        for reply in self.end(slots) {
            outcomes.push(match reply {
                Ok(Outcome::Written { missed }) => Some(missed),
                Err(Error::Moved(_)) => None,
                Err(
                    Error::Timeout(_)
                    | Error::Busy(_)
                    | Error::Unreachable { .. }
                    | Error::Failed { .. },
                ) => return false,
                other => panic!("{other:?}"),
            });
        }
        if outcomes.contains(&None) && outcomes.iter().any(Option::is_some) {
            self.seen.insert("a round that a handover has cut".into());
        }
        call.writer.hear(&outcomes);
        true
    }

    fn send_once(&mut self, server: ServerId, errand: Errand, slot: Slot) {
        let hear = move |world: &mut Self, reply| {
            world.refresh(server);
            *slot.borrow_mut() = Some(match reply {
                Ok(Response::Live(outcome)) => Ok(outcome),
                Ok(other) => panic!("{other:?}"),
                Err(error) => Err(error),
            });
        };
        self.call(None, server, Request::Live(self.origin, errand), Box::new(hear));
    }

    /// Has each of `calls` go on to its end, all at once. Says whether none has given up.
    fn drive(
        &mut self,
        calls: &mut [Call<'_>],
        send: fn(&mut Self, ServerId, Errand, Slot),
    ) -> bool {
        loop {
            let rounds = Vec::from_iter(calls.iter_mut().map(|call| self.send_round(call, send)));
            if rounds.iter().all(Vec::is_empty) {
                break;
            }
            for (call, slots) in calls.iter_mut().zip(rounds) {
                if !self.end_round(call, &slots) {
                    return false;
                }
            }
        }
        for Call { writer, invocation } in calls {
            self.history
                .one_writers_changes_take_effect_in_their_order(invocation, writer.written());
        }
        true
    }

    /// Makes `changes`, and then reads from a vertex that they have written.
    pub(crate) fn write(&mut self, writer: &mut Writing, changes: &[Change]) {
        let call = self.invoke(writer, changes);
        assert!(self.drive(&mut [call], Self::insist));
        if let Some(Subject::Vertex(vertex) | Subject::Edge(_, _, vertex)) =
            changes.last().map(|last| &last.subject)
        {
            self.read(vertex);
        }
    }

    /// Sends each share of `changes` once, and says whether all were acknowledged.
    pub(crate) fn attempt(&mut self, writer: &mut Writing, changes: &[Change]) -> bool {
        let call = self.invoke(writer, changes);
        self.drive(&mut [call], Self::send_once)
    }

    /// Makes each of `writes` as a writer of its own, all at once.
    pub(crate) fn race<'c>(&mut self, writes: impl Iterator<Item = &'c [Change]>) {
        let new_writer = |changes| (Writing::new(2 + self.random.below(1 << 60) as u128), changes);
        let mut writers = Vec::from_iter(writes.map(new_writer));
        let mut calls = Vec::from_iter(
            writers.iter_mut().map(|(writer, changes)| self.invoke(writer, changes)),
        );
        assert!(self.drive(&mut calls, Self::insist));
    }
}
