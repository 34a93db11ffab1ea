//! Every metric's name and meaning. `docs/monitoring.md` lists them too.

use std::time::UNIX_EPOCH;

use hopbound_planner::PlanId;
use hopbound_rpc::live::Replication;

use super::exposition::Exposition;
use super::meters::{HOPS, NANOS, REASONS};
use crate::Engine;

impl Engine {
    /// Its metrics in Prometheus's text format, version 0.0.4. Counters begin with the engine.
    pub fn metrics(&self) -> String {
        let mut out = Exposition::default();
        self.write_plan(&mut out);
        self.write_queries(&mut out);
        self.write_reads(&mut out);
        self.write_store(&mut out);
        self.write_certificates(&mut out);
        if let Some(state) = self.replication() {
            self.write_replication(&state, &mut out);
            write_move(&state, &mut out);
        }
        out.finish()
    }

    fn write_plan(&self, out: &mut Exposition) {
        let (view, version) = (self.store().view(), env!("CARGO_PKG_VERSION"));
        let plan = PlanId(view.layout().plan);
        out.gauge("hopbound_info", "The server's number, its plan and its version.")
            .sample(&[("server", &self.server()), ("plan", &plan), ("version", &version)], 1);
        out.gauge("hopbound_start_time_seconds", "When it started, in Unix time.")
            .only(self.meters.started.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs());
        out.gauge("hopbound_epoch", "The epoch in which queries begin.").only(view.epoch());
    }

    /// Only the current plan's queries have series. Their counters begin at 0, so that the first
    /// failure shows as a rise. Their histograms are long, and wait for the first answer.
    fn write_queries(&self, out: &mut Exposition) {
        let Ok(catalog) = self.catalog() else { return };
        let counts = catalog.queries.iter().map(|query| self.meters.counts(Some(query.signature)));
        let queries = Vec::from_iter(catalog.queries.iter().map(|query| &*query.name).zip(counts));
        let answered = || queries.iter().filter(|(_, counts)| !counts.hops.is_empty());

        out.histogram("hopbound_query_duration_seconds", "From a query's start to its answer.");
        for (name, counts) in answered() {
            out.buckets(("query", name), &counts.nanos, &NANOS, 1e9);
        }
        out.histogram("hopbound_query_hops", "The hops of an answered query.");
        for (name, counts) in answered() {
            out.buckets(("query", name), &counts.hops, &HOPS, 1.0);
        }
        out.gauge("hopbound_query_bound_hops", "The most hops that the plan allows a query.");
        for (name, bound) in catalog.queries.iter().flat_map(|own| Some((&own.name, own.bound?))) {
            out.sample(&[("query", name)], bound);
        }
        out.counter("hopbound_query_roots_total", "The roots of answered queries and batches.");
        for (name, counts) in &queries {
            out.sample(&[("query", name)], counts.roots);
        }
        out.counter(
            "hopbound_bound_violations_total",
            "Answers that made more hops than their bound, or passed over a stale replica.",
        );
        for (name, counts) in &queries {
            out.sample(&[("query", name)], counts.violations);
        }
        out.counter("hopbound_query_failures_total", "Queries that began here and failed.");
        for (name, counts) in queries.iter().chain([&("", self.meters.counts(None))]) {
            for (reason, count) in REASONS.iter().zip(counts.failures) {
                out.sample(&[("query", name), ("reason", reason)], count);
            }
        }
    }

    fn write_reads(&self, out: &mut Exposition) {
        let (totals, (hits, misses)) = (self.meters.totals(), self.store().cache_hits_and_misses());
        out.counter("hopbound_refusals_total", "Requests refused as busy.").only(totals.refused);
        out.counter("hopbound_lookups_total", "Parts that queries wanted, by where they were.");
        out.sample(&[("kind", &"original")], totals.lookups.original);
        out.sample(&[("kind", &"replica")], totals.lookups.replica);
        out.sample(&[("kind", &"remote")], totals.lookups.remote);
        out.counter("hopbound_cache_hits_total", "Parts and pieces found in the cache.").only(hits);
        out.counter("hopbound_cache_misses_total", "Parts and pieces that the cache lacked.")
            .only(misses);
        out.gauge("hopbound_cache_bytes", "What the cache of parts holds.")
            .only(self.store().cached_bytes());
    }

    fn write_store(&self, out: &mut Exposition) {
        let view = self.store().view();
        out.gauge("hopbound_vertices", "Vertices whose home is here.").only(view.tally().vertices);
        out.gauge("hopbound_replicas", "Parts held as replicas.").only(view.replicas());
        out.counter("hopbound_writes_total", "Changes to the originals since the load.")
            .only(view.tally().writes);
        out.gauge("hopbound_column_family_bytes", "A column family's files and write buffers.");
        // If RocksDB cannot say, the other metrics are wanted all the more.
        for (family, bytes) in self.store().family_bytes().unwrap_or_default() {
            out.sample(&[("family", &family)], bytes);
        }
        out.gauge("hopbound_damaged_families", "Column families in which damage has been met.")
            .only(self.store().damage().len());
    }

    fn write_replication(&self, state: &Replication, out: &mut Exposition) {
        out.gauge("hopbound_fault", "1 while the replicator has a fault.")
            .only(u8::from(state.fault.is_some()));
        out.gauge(
            "hopbound_replica_lag_seconds",
            "The most by which the replicas of a peer's vertices can be behind.",
        );
        for (peer, lag) in self.lags() {
            let lag = lag.map_or("+Inf".into(), |lag| lag.as_secs_f64().to_string());
            out.sample(&[("peer", &peer)], lag);
        }
        out.gauge("hopbound_log_backlog_bytes", "What peers have yet to apply of the log.")
            .only(state.backlog_bytes);
        out.gauge("hopbound_trimmed_peers", "Peers that must get their replicas afresh.")
            .only(state.lapsed.len());
        out.gauge("hopbound_unmet_repairs", "Replicas that repairs needed and had no room for.")
            .only(state.unmet_repairs);
    }
}

fn write_move(state: &Replication, out: &mut Exposition) {
    let Some(moving) = &state.moving else { return };
    out.gauge("hopbound_move_info", "The plan that the move under way leads to, and its phase.")
        .sample(&[("plan", &PlanId(moving.plan)), ("phase", &moving.phase)], 1);
    out.gauge("hopbound_move_epoch", "The epoch that the move leads to.").only(moving.epoch);
    out.gauge("hopbound_move_items_done", "Replicas or vertices that the phase has gone through.")
        .only(moving.done);
    out.gauge("hopbound_move_items", "How many the phase has in all, or 0 if it does not count.")
        .only(moving.total);
}
