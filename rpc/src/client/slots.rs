//! The connections that a client keeps, with room for servers that join later.

use hopbound_graph::ServerId;

use super::connection::Connection;

#[derive(Default)]
pub(super) struct Slots(Vec<Option<Connection>>);

impl Slots {
    /// Where the connection to `server` is kept.
    pub(super) fn of(&mut self, server: ServerId) -> &mut Option<Connection> {
        let at = usize::from(server);
        if at >= self.0.len() {
            self.0.resize_with(at + 1, || None);
        }
        &mut self.0[at]
    }

    /// One more than the highest server that has had a connection.
    pub(super) fn end(&self) -> ServerId {
        self.0.len() as ServerId
    }

    pub(super) fn open(&self) -> impl Iterator<Item = (ServerId, &Connection)> + Clone {
        (0..).zip(&self.0).filter_map(|(server, slot)| Some((server, slot.as_ref()?)))
    }
}
