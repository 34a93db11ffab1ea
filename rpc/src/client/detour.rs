//! Runs a query whose root's home is down on a server that holds the root.
//!
//! Nobody knows who holds what, so the servers are asked in turn. A home that is frozen shows only
//! by its silence, so the others are tried when half the time has gone, and first for a while after.

use std::time::{Duration, Instant};

use hopbound_graph::ServerId;

use super::exchange::Exchange;
use super::slots::Slots;
use crate::message::{Request, Response, Start};
use crate::{Answer, Cluster, Error, Result};

#[derive(Default)]
pub(super) struct Detours {
    /// Their requests have a shorter time than the client's others.
    connections: Slots,
    /// The homes that have been silent, and since when.
    silent: Vec<(ServerId, Instant)>,
}

/// Who can be asked, and the client's timeout.
pub(super) type Around<'a> = (&'a Cluster, &'a hopbound_graph::Sharding, Duration);

impl Detours {
    pub(super) fn note_silence(&mut self, home: ServerId) {
        self.silent.retain(|own| own.0 != home);
        self.silent.push((home, Instant::now()));
    }

    /// Whether `home` has been silent within the last `timeout`.
    #[inline]
    pub(super) fn suspects(&mut self, home: ServerId, timeout: Duration) -> bool {
        self.silent.retain(|own| own.1.elapsed() < timeout);
        self.silent.iter().any(|own| own.0 == home)
    }

    /// An answer for each root of `start`, whose `home` is down, unless one has no holder that
    /// can answer. The error is [`Error::Moved`], since the home may just have left.
    pub(super) fn take(
        &mut self,
        (cluster, sharding, timeout): Around<'_>,
        home: ServerId,
        start: &Start,
    ) -> Result<Option<Vec<(ServerId, Answer)>>> {
        let (began, mut answers) = (Instant::now(), Vec::new());
        let mut others = Vec::from_iter(sharding.members().filter(|&own| own != home));
        others.retain(|&own| !self.suspects(own, timeout));
        // The home's load is spread over the servers that follow it.
        others.sort_by_key(|&own| own < home);
        'roots: for root in &start.roots {
            let roots = vec![root.clone()];
            let request = &Request::Query(Start { is_degraded: true, roots, ..*start });
            for &server in others.iter().take_while(|_| began.elapsed() < timeout / 4) {
                let call = Exchange { server, cluster, request, timeout: timeout / 4 };
                match call.call(self.connections.of(server)) {
                    Ok(Response::Answer(answer)) => {
                        answers.push((server, Answer { is_degraded: true, ..answer }));
                        continue 'roots;
                    }
                    Err(moved @ Error::Moved(_)) => return Err(moved),
                    _ => {}
                }
            }
            return Ok(None);
        }
        Ok(Some(answers))
    }
}
