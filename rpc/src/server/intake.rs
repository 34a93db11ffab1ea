//! Reads a guest's requests, within limits on how slowly they come and how much room they take.

use std::io;
use std::time::{Duration, Instant};

use tokio::sync::SemaphorePermit;
use tokio::time::timeout;

use super::account::Account;
use super::wire::Reader;
use crate::frame::KEPT_BUFFER;
use crate::message::Call;

/// A frame gets a further second for each so many bytes of it that have come.
const SLOWEST_RATE: usize = 256 << 10;
/// One wait counts as no more than this, since the worker may have been busy with something else.
const GLANCE: Duration = Duration::from_millis(250);

pub(super) struct Intake<'a> {
    reader: Reader,
    account: &'a Account,
    patience: Duration,
    /// How long the rest of the frame has been waited for, if one is begun.
    waited: Option<Duration>,
    room: Option<SemaphorePermit<'a>>,
}

impl<'a> Intake<'a> {
    pub(super) fn new(reader: Reader, account: &'a Account, patience: Duration) -> Self {
        Self { reader, account, patience, waited: None, room: None }
    }

    /// The next call among what has been read, and its bytes.
    pub(super) fn call(&mut self) -> io::Result<Option<(Call, usize)>> {
        let Some(bytes) = self.reader.inbox.claim()? else { return Ok(None) };
        let Some(call) = self.reader.inbox.message()? else { return Ok(None) };
        (self.waited, self.room) = (None, None);
        Ok(Some((call, bytes)))
    }

    /// Reads once. Between frames that can take for ever.
    pub(super) async fn fill(&mut self) -> io::Result<()> {
        if self.waited.is_none() && self.reader.inbox.len() == 0 {
            // Even if nothing reaches the inbox, a TLS record has been begun.
            return self.reader.fill().await.map(|()| self.waited = Some(Duration::ZERO));
        }
        if self.room.is_none()
            && let Some(bytes) = self.reader.inbox.claim()?.filter(|&bytes| bytes > KEPT_BUFFER)
        {
            self.room = Some(self.account.reserve_frame(bytes).await);
        }
        let earned = Duration::from_secs((self.reader.inbox.len() / SLOWEST_RATE) as u64);
        let waited = self.waited.get_or_insert_default();
        while waited.saturating_sub(earned) < self.patience {
            let began = Instant::now();
            let read = timeout(GLANCE, self.reader.fill()).await;
            *waited += began.elapsed().min(GLANCE);
            if let Ok(read) = read {
                return read;
            }
        }
        Err(io::ErrorKind::TimedOut.into())
    }
}
