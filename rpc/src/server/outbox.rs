//! The bytes that wait to leave on a connection.
//!
//! Whoever has a frame writes it at once. Only what the socket will not take is left to a task.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::rc::Rc;

use serde::Serialize;
use tokio::net::tcp::OwnedWriteHalf;
use tokio::sync::Notify;

use crate::{Result, frame};

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    sent: usize,
    socket: Option<Rc<OwnedWriteHalf>>,
}

#[derive(Default)]
pub(super) struct Outbox {
    queue: RefCell<Queue>,
    stuck: Notify,
    moved: Notify,
}

impl Outbox {
    /// Forgets the socket and all that waits, and begins again with `greeting`.
    pub(super) fn reset(&self, greeting: Vec<u8>) {
        self.queue.replace(Queue { bytes: greeting, sent: 0, socket: None });
    }

    pub(super) fn is_connected(&self) -> bool {
        self.queue.borrow().socket.is_some()
    }

    /// How many bytes wait.
    pub(super) fn backlog(&self) -> usize {
        let queue = self.queue.borrow();
        queue.bytes.len() - queue.sent
    }

    /// Queues a frame. It leaves with the next [`Outbox::flush`].
    pub(super) fn push(&self, message: &impl Serialize) -> Result<()> {
        frame::write(message, &mut self.queue.borrow_mut().bytes)
    }

    pub(super) fn flush(&self) {
        // A write that fails here fails again in `drain`, which ends the connection.
        if self.write().is_err() || self.backlog() > 0 {
            self.stuck.notify_one();
        }
    }

    /// Waits until at most `limit` bytes wait.
    pub(super) async fn shrink_to(&self, limit: usize) {
        while self.backlog() > limit {
            self.moved.notified().await;
        }
    }

    /// Sends on `socket` whatever [`Outbox::flush`] could not, until the socket fails.
    pub(super) async fn drain(&self, socket: OwnedWriteHalf) -> io::Result<Infallible> {
        let socket = Rc::new(socket);
        self.queue.borrow_mut().socket = Some(socket.clone());
        loop {
            while self.backlog() > 0 {
                socket.writable().await?;
                self.write()?;
            }
            self.stuck.notified().await;
        }
    }

    fn write(&self) -> io::Result<()> {
        let Queue { bytes, sent, socket: Some(socket) } = &mut *self.queue.borrow_mut() else {
            return Ok(());
        };
        if bytes.is_empty() {
            return Ok(());
        }
        match socket.try_write(&bytes[*sent..]) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
            written => *sent += written?,
        }
        if 2 * *sent >= bytes.len() {
            bytes.drain(..std::mem::take(sent));
            bytes.shrink_to(frame::KEPT_BUFFER.max(2 * bytes.len()));
        }
        self.moved.notify_waiters();
        Ok(())
    }
}
