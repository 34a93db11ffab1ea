//! The metrics of a node's certificates.

use std::time::UNIX_EPOCH;

use hopbound_rpc::Cluster;

use super::exposition::Exposition;
use crate::Engine;

impl Engine {
    /// Has [`Engine::metrics`] report on the certificates with which it serves `cluster`.
    #[doc(hidden)]
    pub fn meter_certificates(&self, cluster: &Cluster) {
        *self.meters.cluster.lock() = Some(cluster.clone());
    }

    /// Without TLS these metrics have no sample.
    pub(super) fn write_certificates(&self, out: &mut Exposition) {
        let cluster = self.meters.cluster.lock().clone();
        let status = cluster.and_then(|cluster| cluster.tls_status(self.server()));
        out.gauge(
            "hopbound_certificate_expiry_time_seconds",
            "When the certificate that the node shows ends, in Unix time.",
        );
        if let Some(status) = status {
            out.only(status.expires.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs());
        }
        out.gauge(
            "hopbound_certificate_reload_failed",
            "1 while the revocation list or another file cannot be used, so earlier ones count.",
        );
        if let Some(status) = status {
            out.only(u8::from(status.has_reload_failed));
        }
    }
}
