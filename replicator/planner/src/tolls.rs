//! How a search is steered into the limits: by what a byte costs on each server.
//!
//! Only the four basic operations are used, since every machine rounds those alike.

use crate::limits::Room;

/// The price of a byte on each server. It rises while a server is too full, falls while it is too
/// empty, and otherwise drifts back to 1.
pub(crate) struct Tolls(pub(crate) Vec<f32>);

impl Tolls {
    const RANGE: f32 = 1024.0;

    /// Moves each toll by the factor 1 + `step`. `totals` are the bytes of each server.
    pub(crate) fn adjust(&mut self, limits: &Room, totals: &[u64], step: f32) {
        let band = limits.band(totals);
        for (server, (toll, &total)) in self.0.iter_mut().zip(totals).enumerate() {
            let (up, down) = (*toll * (1.0 + step), *toll / (1.0 + step));
            *toll = if total > limits.capacity_of(server).min(*band.end()) {
                up.min(Self::RANGE)
            } else if total < *band.start() {
                down.max(1.0 / Self::RANGE)
            } else {
                1.0f32.clamp(down, up)
            };
        }
    }
}
