//! A sweep as one HTML page. It has no script and loads nothing, and `maud` escapes all text.

use hopbound_graph::Schema;
use hopbound_planner::{Algorithm, Assessment, Sizes, Sweep};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::chart::{Axes, Pen};
use super::{HOP_HEADINGS, NOTES, Row, baseline_names, hop_cells, part_name};
use crate::output;

/// The colours of Okabe and Ito, which the colour-blind can tell apart.
const COLOURS: [&str; 6] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
const GREYS: [&str; 3] = ["#111", "#777", "#b5b5b5"];
/// The plot of hops ends here, so that a long tail does not squeeze the rest.
const MOST_HOPS: usize = 12;
const MOST_PARTS: usize = 12;

pub(crate) fn page(subject: &str, schema: &Schema, sweep: &Sweep) -> String {
    let rows = Row::all(sweep);
    let sizes = &rows[0].plan.sizes;
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { "Hopbound: " (subject) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                h1 { "What each bound costs" }
                p {
                    (subject) ": " (output::count(sizes.vertices)) " vertices, " (output::counted(sizes.edges, "edge"))
                    " and " (output::bytes(sizes.original_bytes())) " of originals, on "
                    (output::counted((0..).take(sizes.originals.len()).filter(|&own| sizes.has(own)).count() as u64, "server")) "."
                }
                .scroll { table {
                    tr { @for heading in Row::HEADINGS { th { (heading) } } }
                    @for row in &rows { tr.knee[row.is_knee] { @for cell in row.cells() { td { (cell) } } } }
                } }
                ul.notes { @for note in NOTES { li { (note) } } }
                .pair {
                    section { h2 { "Overhead against bound" } (overheads(sweep)) }
                    section { h2 { "Hops, cumulative" } (hop_shares(&rows)) }
                }
                h2 { "Each plan" }
                @for row in &rows {
                    details open[row.is_knee] {
                        summary { (row.name) @if row.is_knee { ", the knee" } }
                        (details(schema, row.plan))
                    }
                }
            }
        }
    };
    page.into_string()
}

fn overheads(sweep: &Sweep) -> Markup {
    let rungs = || sweep.bounds.iter().filter_map(|rung| Some((usize::from(rung.bound?), rung)));
    let planned = Vec::from_iter(rungs().map(|(bound, rung)| (bound, rung.plan.sizes.overhead())));
    let published = Vec::from_iter(rungs().map(|(bound, rung)| (bound, rung.published_overhead)));
    let copying = sweep.baselines.iter().filter(|(algorithm, _)| *algorithm != Algorithm::None);
    let levels = copying.zip(&GREYS[1..]).map(|((algorithm, plan), colour)| {
        (
            Pen { name: baseline_names(*algorithm).1.into(), colour, dashed: true },
            plan.sizes.overhead(),
        )
    });
    let mut levels = Vec::from_iter(levels);
    let highest = planned.iter().chain(&published).map(|point| point.1).fold(0.0, f64::max);
    // A baseline far above the curves would flatten them, so the legend gives its figure instead.
    let is_shown = |level: f64| level <= 1.5 * highest;
    for (pen, level) in levels.iter_mut().filter(|level| !is_shown(level.1)) {
        pen.name = format!("{} ↑{level:.1}", pen.name);
    }
    let shown = || levels.iter().filter(|level| is_shown(level.1));
    let axes = Axes {
        title: "Overhead against bound",
        x_name: "bound on hops",
        y_name: "replica bytes ÷ original bytes",
        x_last: planned.last().map_or(0, |point| point.0),
        y_most: shown().map(|level| level.1).fold(highest, f64::max),
    };
    let pens = [("Hopbound", 0), ("published method", 1)].map(|(name, at)| Pen {
        name: name.into(),
        colour: COLOURS[at],
        dashed: false,
    });
    let knee =
        planned.iter().find(|point| sweep.knee.is_some_and(|knee| point.0 == usize::from(knee)));
    let marks = html! {
        @for (pen, level) in shown() { (axes.level(pen, *level)) }
        (axes.line(&pens[1], &published))
        (axes.line(&pens[0], &planned))
        @if let Some(&knee) = knee { (axes.ring(knee, "knee")) }
    };
    axes.draw(pens.iter().chain(levels.iter().map(|level| &level.0)), marks)
}

fn hop_shares(rows: &[Row<'_>]) -> Markup {
    let bounds = rows.iter().filter(|row| row.published.is_some()).zip(COLOURS);
    let baselines = rows.iter().filter(|row| row.published.is_none()).zip(GREYS);
    let lines = bounds.chain(baselines).map(|(row, colour)| {
        let mut sum = 0.0;
        let cumulative = row.shares().into_iter().take(MOST_HOPS + 1).map(|share| {
            sum += share;
            sum
        });
        (
            Pen { name: row.name.clone(), colour, dashed: row.published.is_none() },
            Vec::from_iter(cumulative.enumerate()),
        )
    });
    let lines = Vec::from_iter(lines);
    let axes = Axes {
        title: "The share of runs with at most so many hops",
        x_name: "hops",
        y_name: "share of runs with at most so many",
        x_last: lines.iter().map(|line| line.1.len().saturating_sub(1)).max().unwrap_or(0),
        y_most: 1.0,
    };
    let marks = html! { @for (pen, points) in lines.iter().rev() { (axes.line(pen, points)) } };
    axes.draw(lines.iter().map(|line| &line.0), marks)
}

fn details(schema: &Schema, plan: &Assessment) -> Markup {
    let mut queries =
        Vec::from_iter(plan.queries.iter().map(|query| (query.query.clone(), query.replica_bytes)));
    queries.retain(|query| query.1 > 0);
    queries.sort_by_key(|query| std::cmp::Reverse(query.1));
    let parts = plan.parts.iter().take(MOST_PARTS).map(|part| {
        (
            format!("{}: {}", schema.label(part.label).name, part_name(schema, part)),
            part.replica_bytes,
        )
    });
    html! {
        .pair {
            section { h3 { "Bytes per server" } (servers(&plan.sizes)) }
            section {
                h3 { "Runs by their hops" }
                .scroll { table {
                    tr { th { "query" } @for heading in HOP_HEADINGS { th { (heading) } } }
                    @for query in &plan.queries { tr { td { (query.query) } @for cell in hop_cells(query) { td { (cell) } } } }
                } }
            }
            @if !queries.is_empty() {
                section {
                    h3 { "The costliest queries" } (ranking(&queries))
                    p.notes { "A replica counts for each query that it serves." }
                }
            }
            @if !plan.parts.is_empty() { section { h3 { "The costliest parts" } (ranking(&Vec::from_iter(parts))) } }
        }
    }
}

fn servers(sizes: &Sizes) -> Markup {
    let fullest = sizes.totals().max().unwrap_or(0);
    let power = (fullest.max(1).ilog2() / 10).min(4);
    let scaled = |bytes: u64| bytes as f64 / (1u64 << (10 * power)) as f64;
    let axes = Axes {
        title: "Bytes per server",
        x_name: "server",
        y_name: ["bytes", "KiB", "MiB", "GiB", "TiB"][power as usize],
        x_last: sizes.originals.len() - 1,
        y_most: scaled(fullest),
    };
    let pens = [("replicas", COLOURS[0]), ("originals", GREYS[2])].map(|(name, colour)| Pen {
        name: name.into(),
        colour,
        dashed: false,
    });
    let marks = html! {
        @for (server, (&originals, total)) in sizes.originals.iter().zip(sizes.totals()).enumerate() {
            @for (pen, [from, to]) in pens.iter().zip([[originals, total], [0, originals]]) {
                @let tip = format!("server {server}: {} of {}", output::bytes(to - from), pen.name);
                (axes.bar(pen, server, [from, to].map(scaled), &tip))
            }
        }
    };
    axes.draw(&pens, marks)
}

/// Names with a bar for their bytes, of which the first has the most.
fn ranking(entries: &[(String, u64)]) -> Markup {
    html! {
        table.ranking { @for (name, bytes) in entries { tr {
            td { (name) }
            td { (output::bytes(*bytes)) }
            td { .bar style=(format!("width:{:.1}%", 100.0 * *bytes as f64 / entries[0].1 as f64)) {} }
        } } }
    }
}
