//! The bytes that wait to leave on a connection.
//!
//! Whoever has a frame writes it at once. Only what the socket will not take is left to a task.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::account::Account;
use super::wire::Writer;
use crate::{Result, frame};

/// A frame of up to so many bytes is queued even for one who has too much unread.
const SMALL: usize = 4 << 10;

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    sent: usize,
    socket: Option<Rc<Writer>>,
}

#[derive(Default)]
pub(super) struct Outbox {
    queue: RefCell<Queue>,
    stuck: Notify,
    moved: Notify,
    /// Who answers for what the socket would not take, and for how many bytes now.
    account: Option<(Arc<Account>, Cell<usize>)>,
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.reset(Vec::new());
    }
}

impl Outbox {
    pub(super) fn charged_to(account: Arc<Account>) -> Self {
        let (queue, stuck, moved) = Default::default();
        Self { queue, stuck, moved, account: Some((account, Cell::new(0))) }
    }

    /// Forgets the socket and all that waits, and begins again with `greeting`.
    pub(super) fn reset(&self, greeting: Vec<u8>) {
        self.queue.replace(Queue { bytes: greeting, sent: 0, socket: None });
        self.charge();
    }

    /// Brings the account up to date, and gives the backlog.
    fn charge(&self) -> usize {
        let backlog = self.backlog();
        if let Some((account, charged)) = &self.account
            && charged.get() != backlog
        {
            account.note_unsent(charged.replace(backlog), backlog);
        }
        backlog
    }

    /// Whether more than a little waits here, while too much does on the account's connections.
    pub(super) fn is_overdrawn(&self) -> bool {
        self.backlog() > SMALL
            && self.account.as_ref().is_some_and(|own| own.0.has_too_much_unsent())
    }

    pub(super) fn is_connected(&self) -> bool {
        self.queue.borrow().socket.is_some()
    }

    /// How many bytes wait.
    pub(super) fn backlog(&self) -> usize {
        let queue = self.queue.borrow();
        let is_sealed = queue.socket.as_ref().is_some_and(|socket| socket.has_unsent());
        queue.bytes.len() - queue.sent + usize::from(is_sealed)
    }

    /// Queues a frame. It leaves with the next [`Outbox::flush`].
    pub(super) fn push(&self, message: &impl Serialize) -> Result<()> {
        frame::write(message, &mut self.queue.borrow_mut().bytes)
    }

    /// The same, unless the frame is large and the account has no room. Says whether it did.
    pub(super) fn offer(&self, message: &impl Serialize) -> Result<bool> {
        let start = self.queue.borrow().bytes.len();
        self.push(message)?;
        let is_refused = self.queue.borrow().bytes.len() - start > SMALL && self.is_overdrawn();
        if is_refused {
            let bytes = &mut self.queue.borrow_mut().bytes;
            bytes.truncate(start);
            bytes.shrink_to(2 * start);
        }
        Ok(!is_refused)
    }

    pub(super) fn flush(&self) {
        // A write that fails here fails again in `drain`, which ends the connection.
        let written = self.write();
        if self.charge() > 0 || written.is_err() {
            self.stuck.notify_one();
        }
    }

    /// Waits until at most `limit` bytes wait.
    pub(super) async fn shrink_to(&self, limit: usize) {
        while self.backlog() > limit {
            self.moved.notified().await;
        }
    }

    /// Sends on `socket` whatever [`Outbox::flush`] could not, until the socket fails or
    /// takes nothing for `patience`.
    pub(super) async fn drain(&self, socket: Writer, patience: Duration) -> io::Result<Infallible> {
        let socket = Rc::new(socket);
        self.queue.borrow_mut().socket = Some(socket.clone());
        loop {
            while self.backlog() > 0 {
                timeout(patience, socket.writable()).await??;
                self.write()?;
                self.charge();
            }
            self.stuck.notified().await;
        }
    }

    fn write(&self) -> io::Result<()> {
        let Queue { bytes, sent, socket: Some(socket) } = &mut *self.queue.borrow_mut() else {
            return Ok(());
        };
        if bytes.is_empty() && !socket.has_unsent() {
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
