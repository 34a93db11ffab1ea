//! Makes one answer of those that a batch got from its roots' homes.

use hopbound_graph::{Cell, ServerId, Value};

use crate::message::Response;
use crate::{Answer, Batching, Error, Group, Result, Rows};

pub(super) fn answer(home: ServerId, response: Response) -> Result<Answer> {
    match response {
        Response::Answer(answer) => Ok(answer),
        _ => Err(Error::unexpected(home)),
    }
}

pub(super) fn merge(batching: Batching, mut answers: Vec<(ServerId, Answer)>) -> Result<Answer> {
    if answers.len() == 1 {
        return Ok(answers.remove(0).1);
    }
    let hops = answers.iter().map(|(_, answer)| answer.hops).max().unwrap_or(0);
    let is_degraded = answers.iter().any(|(_, answer)| answer.is_degraded);
    let (homes, tables): (Vec<_>, Vec<_>) =
        answers.into_iter().map(|(home, answer)| (home, answer.rows)).unzip();
    let position = |group: &Group<'_>| match group.shared.get(0).and_then(Cell::value) {
        Ok(Value::Int(position)) => position,
        _ => i64::MAX,
    };
    let rows = Rows::union(&tables, |groups| {
        if batching == Batching::PerRoot {
            groups.sort_by_key(position);
        }
    });
    let is_damaged = |table: &Rows| table.groups().any(|group| group.is_err());
    let blamed = || homes[tables.iter().position(is_damaged).unwrap_or(0)];
    Ok(Answer { rows: rows.map_err(|cause| Error::failed(blamed(), cause))?, hops, is_degraded })
}
