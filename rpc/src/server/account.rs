//! What one certificate's holder may make a node keep, over all its connections. So one who takes
//! too much slows only itself. Without TLS all callers are one.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

use crate::MAX_PAYLOAD;

/// The most bytes of each kind: frames that arrive, errands under way, and replies that wait.
const SHARE: usize = 4 * MAX_PAYLOAD;
/// An errand counts as at least this, which limits their number too.
const LEAST_ERRAND: usize = 64 << 10;

pub(super) struct Account {
    arriving: Semaphore,
    errands: Arc<Semaphore>,
    unsent: AtomicUsize,
}

impl Account {
    pub(super) fn new() -> Self {
        let (arriving, errands) = (Semaphore::new(SHARE), Semaphore::new(SHARE).into());
        Self { arriving, errands, unsent: AtomicUsize::new(0) }
    }

    /// Waits for room for a large frame.
    pub(super) async fn reserve_frame(&self, bytes: usize) -> SemaphorePermit<'_> {
        self.arriving.acquire_many(bytes as u32).await.expect("it is never closed")
    }

    /// Room for an errand until it is answered, if there is any.
    pub(super) fn reserve_errand(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.errands.clone().try_acquire_many_owned(bytes.max(LEAST_ERRAND) as u32).ok()
    }

    /// Takes note that a connection's unsent replies have gone from `old` bytes to `new`.
    pub(super) fn note_unsent(&self, old: usize, new: usize) {
        self.unsent.fetch_add(new.wrapping_sub(old), Relaxed);
    }

    pub(super) fn has_too_much_unsent(&self) -> bool {
        self.unsent.load(Relaxed) > SHARE
    }
}
