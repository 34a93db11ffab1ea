//! Prometheus's text format, version 0.0.4.

use std::fmt::{Display, Write};

/// A name and its value, which can be any text.
pub(super) type Label<'a> = (&'a str, &'a dyn Display);

/// Counts values by the first of `N` ascending bounds that they do not exceed.
#[derive(Clone)]
pub(super) struct Histogram<const N: usize> {
    buckets: [u64; N],
    count: u64,
    sum: u64,
}

impl<const N: usize> Default for Histogram<N> {
    fn default() -> Self {
        Self { buckets: [0; N], count: 0, sum: 0 }
    }
}

impl<const N: usize> Histogram<N> {
    #[inline]
    pub(super) fn observe(&mut self, bounds: &[u64; N], value: u64) {
        if let Some(at) = bounds.iter().position(|&bound| value <= bound) {
            self.buckets[at] += 1;
        }
        self.count += 1;
        self.sum = self.sum.wrapping_add(value);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.buckets.iter_mut().zip(other.buckets).for_each(|(own, more)| *own += more);
        self.count += other.count;
        self.sum = self.sum.wrapping_add(other.sum);
    }
}

/// The text so far. Samples belong to the metric that was begun last.
#[derive(Default)]
pub(super) struct Exposition {
    text: String,
    name: &'static str,
}

impl Exposition {
    pub(super) fn counter(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.begin(name, "counter", help)
    }

    pub(super) fn gauge(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.begin(name, "gauge", help)
    }

    pub(super) fn histogram(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.begin(name, "histogram", help)
    }

    fn begin(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Self {
        self.name = name;
        _ = writeln!(self.text, "# HELP {name} {help}\n# TYPE {name} {kind}");
        self
    }

    /// The only sample of a metric that has no labels.
    pub(super) fn only(&mut self, value: impl Display) {
        self.sample(&[], value);
    }

    pub(super) fn sample(&mut self, labels: &[Label<'_>], value: impl Display) {
        self.line("", labels, value);
    }

    /// The samples of one histogram, `per_unit` of whose values make the metric's unit.
    pub(super) fn buckets<const N: usize>(
        &mut self,
        label: Label<'_>,
        histogram: &Histogram<N>,
        bounds: &[u64; N],
        per_unit: f64,
    ) {
        let mut below = 0;
        for (&bound, count) in bounds.iter().zip(histogram.buckets) {
            below += count;
            self.line("_bucket", &[label, ("le", &(bound as f64 / per_unit))], below);
        }
        self.line("_bucket", &[label, ("le", &"+Inf")], histogram.count);
        self.line("_sum", &[label], histogram.sum as f64 / per_unit);
        self.line("_count", &[label], histogram.count);
    }

    fn line(&mut self, suffix: &str, labels: &[Label<'_>], value: impl Display) {
        self.text.extend([self.name, suffix]);
        for (at, (name, value)) in labels.iter().enumerate() {
            self.text.extend([if at == 0 { "{" } else { "," }, name, "=\""]);
            for character in value.to_string().chars() {
                match character {
                    '\n' => self.text.push_str("\\n"),
                    '\\' | '"' => self.text.extend(['\\', character]),
                    _ => self.text.push(character),
                }
            }
            self.text.push('"');
        }
        _ = writeln!(self.text, "{} {value}", if labels.is_empty() { "" } else { "}" });
    }

    pub(super) fn finish(self) -> String {
        self.text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_hold_their_bound_and_add_up_and_labels_are_escaped() {
        let (bounds, mut histogram, mut out) =
            ([1, 5], Histogram::default(), Exposition::default());
        [0, 1, 5, 9].into_iter().for_each(|value| histogram.observe(&bounds, value));
        out.histogram("h", "Help.").buckets(("q", &"\"é\\\n"), &histogram, &bounds, 10.0);
        let expected = r#"# HELP h Help.
# TYPE h histogram
h_bucket{q="\"é\\\n",le="0.1"} 2
h_bucket{q="\"é\\\n",le="0.5"} 3
h_bucket{q="\"é\\\n",le="+Inf"} 4
h_sum{q="\"é\\\n"} 1.5
h_count{q="\"é\\\n"} 4
"#;
        assert_eq!(out.finish(), expected);
    }
}
