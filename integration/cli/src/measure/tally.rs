//! Times, in histograms that keep three digits of each.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde_json::{Value, json};

#[derive(Clone)]
pub(crate) struct Times(Histogram<u64>);

impl Default for Times {
    fn default() -> Self {
        Self(Histogram::new(3).expect("a valid precision"))
    }
}

impl Times {
    pub(super) fn record(&mut self, time: Duration) {
        self.0.record(time.as_nanos() as u64).expect("a histogram that grows");
    }

    fn add(&mut self, other: &Self) {
        self.0.add(&other.0).expect("a histogram that grows");
    }

    pub(crate) fn count(&self) -> u64 {
        self.0.len()
    }

    pub(crate) fn percentile(&self, percent: f64) -> Duration {
        Duration::from_nanos(self.0.value_at_percentile(percent))
    }

    /// Adds the figures to a JSON object.
    pub(crate) fn describe(&self, mut object: Value) -> Value {
        object["mean_micros"] = (self.0.mean().round() / 1e3).into();
        for (name, percent) in
            [("p50", 50.0), ("p90", 90.0), ("p99", 99.0), ("p999", 99.9), ("max", 100.0)]
        {
            object[format!("{name}_micros")] =
                (self.percentile(percent).as_nanos() as f64 / 1e3).into();
        }
        object
    }
}

/// The outcomes of one query, or of several.
#[derive(Clone, Default)]
pub(crate) struct Tally {
    /// The answers, by their hops.
    by_hops: Vec<Times>,
    /// The requests that a server was too busy for.
    pub(crate) refused: Times,
    rows: u64,
}

impl Tally {
    pub(super) fn record(&mut self, hops: u32, rows: usize, waited: Duration) {
        self.with_hops(hops as usize).record(waited);
        self.rows += rows as u64;
    }

    fn with_hops(&mut self, hops: usize) -> &mut Times {
        self.by_hops.resize_with(self.by_hops.len().max(hops + 1), Times::default);
        &mut self.by_hops[hops]
    }

    pub(crate) fn sum<'a>(tallies: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut sum = Self::default();
        for tally in tallies {
            tally
                .by_hops
                .iter()
                .enumerate()
                .for_each(|(hops, times)| sum.with_hops(hops).add(times));
            sum.refused.add(&tally.refused);
            sum.rows += tally.rows;
        }
        sum
    }

    /// The times of all its answers.
    pub(crate) fn times(&self) -> Times {
        let mut all = Times::default();
        self.by_hops.iter().for_each(|times| all.add(times));
        all
    }

    pub(crate) fn answers(&self) -> u64 {
        self.by_hops.iter().map(Times::count).sum()
    }

    pub(crate) fn worst_hops(&self) -> usize {
        self.by_hops.len().saturating_sub(1)
    }

    pub(crate) fn mean_hops(&self) -> f64 {
        let sum: u64 = (0..).zip(&self.by_hops).map(|(hops, times)| hops * times.count()).sum();
        sum as f64 / self.answers().max(1) as f64
    }

    pub(crate) fn per_second(&self, elapsed: Duration) -> u64 {
        (self.answers() as f64 / elapsed.as_secs_f64()).round() as u64
    }

    pub(crate) fn rows_per_second(&self, elapsed: Duration) -> u64 {
        (self.rows as f64 / elapsed.as_secs_f64()).round() as u64
    }

    /// The numbers of hops that occurred, each with its times.
    pub(crate) fn hop_counts(&self) -> impl Iterator<Item = (usize, &Times)> {
        self.by_hops.iter().enumerate().filter(|(_, times)| times.count() > 0)
    }

    /// Adds the figures to a JSON object.
    pub(crate) fn describe(&self, elapsed: Duration, mut object: Value) -> Value {
        object["answers"] = self.answers().into();
        object["queries_per_second"] = self.per_second(elapsed).into();
        object["rows_per_second"] = self.rows_per_second(elapsed).into();
        object = self.times().describe(object);
        object["worst_hops"] = self.worst_hops().into();
        object["hops"] = self.by_hops.iter().map(Times::count).collect();
        let each = |(hops, times): (usize, &Times)| {
            times.describe(json!({ "hops": hops, "answers": times.count() }))
        };
        object["by_hops"] = self.hop_counts().map(each).collect();
        object["refused"] = self.refused.count().into();
        if self.refused.count() > 0 {
            object["refusals"] = self.refused.describe(json!({}));
        }
        object
    }
}
