//! The workloads that come with Hopbound, built from the same steps as any other.

use hopbound_graph::{Direction, Error, Result};

use crate::{Follow, Output, Query, Term, cypher};

pub(crate) fn queries(name: &str) -> Result<Vec<Query>> {
    match name.split_once(':') {
        None if name == "snb-short" => cypher::queries(include_str!("../snb-short.cypher"), None),
        Some(("sample", rest)) => sampling(rest, Direction::Out),
        Some(("sample-in", rest)) => sampling(rest, Direction::In),
        _ => Err(Error::Invalid(format!(
            "there is no workload {name:?}; use a file, snb-short, or sample: with fan-outs, as in sample:25,10,10"
        ))),
    }
}

/// From fan-outs, and perhaps `+` and the properties that come with each vertex.
fn sampling(text: &str, direction: Direction) -> Result<Vec<Query>> {
    let Some((fan_outs, names)) = text.split_once('+') else {
        return Ok(vec![sample(text, direction)?]);
    };
    let mut queries = vec![sample(fan_outs, direction)?, of_edges("properties")];
    for query in &mut queries {
        for step in 0..=query.steps.len() {
            for name in names.split(',').map(str::trim) {
                query.column(name, Term::property(step, name));
            }
        }
    }
    Ok(queries)
}

fn of_edges(name: &str) -> Query {
    Query { output: Output::Edges, ..Query::new(name, []) }
}

fn sample(fan_outs: &str, direction: Direction) -> Result<Query> {
    let mut query = of_edges("sample");
    for (parent, text) in fan_outs.split(',').enumerate() {
        let fan_out = text.trim().parse().ok().filter(|&fan_out| fan_out > 0).ok_or_else(|| {
            Error::Invalid(format!("a fan-out is a number from 1 to {}, not {text:?}", u32::MAX))
        })?;
        query.step(parent, Follow::new(direction, []).sample(fan_out));
    }
    Ok(query)
}
