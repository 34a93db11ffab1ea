//! A sweep in words and figures, as the terminal and the page both show it.

mod chart;
mod page;

use hopbound_graph::Schema;
use hopbound_planner::{Algorithm, Assessment, PartCost, QueryCost, Sweep};

use crate::output;
pub(crate) use page::page;

pub(crate) const NOTES: [&str; 4] = [
    "Overhead is replica bytes ÷ original bytes, and imbalance is (fullest server − emptiest) ÷ mean.",
    "Published is the overhead of the greedy method on whole vertices.",
    "Worst hops are proved. Shares and means are from runs on sampled roots; each query counts alike.",
    "The baselines promise nothing. The oracle copied what one run touched, and meets new runs here.",
];

pub(crate) const HOP_HEADINGS: [&str; 7] = ["0", "1", "2", "3", "4", "more", "worst"];

/// A bound or a baseline.
pub(crate) struct Row<'a> {
    pub(crate) name: String,
    pub(crate) plan: &'a Assessment,
    /// The published method's overhead, unless this is a baseline.
    published: Option<f64>,
    is_knee: bool,
}

impl<'a> Row<'a> {
    pub(crate) const HEADINGS: [&'static str; 8] =
        ["plan", "overhead", "published", "replicas", "imbalance", "mean hops", "worst hops", ""];

    pub(crate) fn all(sweep: &'a Sweep) -> Vec<Self> {
        let bounds = sweep.bounds.iter().map(|rung| Self {
            name: format!("bound {}", output::bound(rung.bound)),
            plan: &rung.plan,
            published: Some(rung.published_overhead),
            is_knee: rung.bound.is_some() && rung.bound == sweep.knee,
        });
        let baselines = sweep.baselines.iter().map(|(algorithm, plan)| Self {
            name: baseline_names(*algorithm).1.into(),
            plan,
            published: None,
            is_knee: false,
        });
        bounds.chain(baselines).collect()
    }

    pub(crate) fn cells(&self) -> [String; 8] {
        let Assessment { sizes, queries, misfit, .. } = self.plan;
        let mean =
            (0..).zip(self.shares()).fold(0.0, |sum, (hops, share)| sum + f64::from(hops) * share);
        let worst = queries.iter().try_fold(0, |worst, query| Some(query.worst_hops?.max(worst)));
        let misfit = misfit.as_ref().map(|misfit| {
            format!("server {} is {} over", misfit.server(), output::bytes(misfit.shortfall()))
        });
        let remarks =
            Vec::from_iter(self.is_knee.then(|| "← knee".to_owned()).into_iter().chain(misfit));
        [
            self.name.clone(),
            overhead(sizes.overhead()),
            self.published.map_or("-".into(), overhead),
            output::bytes(sizes.replica_bytes()),
            format!("{:.3}", sizes.imbalance()),
            format!("{mean:.2}"),
            output::worst(worst),
            remarks.join("; "),
        ]
    }

    /// The share of runs that made each number of hops, with each query counting alike.
    fn shares(&self) -> Vec<f64> {
        let each: Vec<_> =
            self.plan.queries.iter().map(shares).filter(|own| !own.is_empty()).collect();
        let mean =
            |hops| each.iter().filter_map(|own| own.get(hops)).sum::<f64>() / each.len() as f64;
        (0..each.iter().map(Vec::len).max().unwrap_or(0)).map(mean).collect()
    }
}

fn shares(query: &QueryCost) -> Vec<f64> {
    let runs = query.hops.iter().sum::<u64>() as f64;
    query.hops.iter().map(|&count| count as f64 / runs).collect()
}

/// An overhead, which shows as nothing only if it is nothing.
fn overhead(overhead: f64) -> String {
    let digits = if overhead > 0.0 { (-overhead.log10()).ceil().max(3.0) } else { 3.0 };
    format!("{overhead:.*}", digits as usize)
}

/// The figures under [`HOP_HEADINGS`].
pub(crate) fn hop_cells(query: &QueryCost) -> impl Iterator<Item = String> {
    let mut columns = [0.0; HOP_HEADINGS.len() - 1];
    for (hops, share) in shares(query).into_iter().enumerate() {
        columns[hops.min(HOP_HEADINGS.len() - 2)] += share;
    }
    let percent =
        |share: f64| if share == 0.0 { "-".into() } else { format!("{:.1}%", 100.0 * share) };
    columns.map(percent).into_iter().chain([output::worst(query.worst_hops)])
}

/// As `--algorithm` has it, and in words.
pub(crate) fn baseline_names(algorithm: Algorithm) -> (&'static str, &'static str) {
    match algorithm {
        Algorithm::Neighbours => ("neighbours", "all neighbours"),
        Algorithm::Oracle => ("oracle", "oracle"),
        _ => ("none", "no replicas"),
    }
}

pub(crate) fn part_name(schema: &Schema, cost: &PartCost) -> String {
    match cost.parts[..] {
        [] => "given cost".into(),
        [part] => schema.part_name(part),
        _ => "whole vertex".into(),
    }
}
