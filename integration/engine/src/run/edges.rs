//! A result of edges: a row for each one that was followed, and for each property that was wanted.

use foldhash::HashSet;
use hopbound_graph::{Cell, Part, Schema, Value};
use hopbound_rpc::{MAX_PAYLOAD, Rows};
use hopbound_workload::Output;
use hopbound_workload::program::{Program, Stage};

use super::record::each_record;
use super::{Run, Stop};

/// The step, the vertex and the neighbour.
pub(super) const WIDTH: usize = 3;
/// The columns that the edges of one step from one vertex have in common.
pub(super) const SHARED: u8 = 2;

/// Whether the result is of edges, ids tell its vertices apart, and no two edges of a step can join
/// the same ones. What a state finds is then a group of the result as it stands, and is written as
/// one, so that no edge is touched a second time.
pub(crate) fn has_groups(program: &Program, schema: &Schema) -> bool {
    let is_plain =
        |part| matches!(part, Part::List(id, _) if schema.edge_type(id).properties.is_empty());
    let mut moves = program.stages.iter().flat_map(|stage| &stage.moves);
    // The group of a property does not name its step, so there an id must tell the label too.
    let is_alike = |stage: &Stage| stage.label == program.stages[0].label;
    program.query.output == Output::Edges
        && (program.columns.is_empty() || program.stages.iter().all(is_alike))
        && program.phases.iter().all(|phase| phase.stages.len() == 1)
        && moves.all(|next| matches!(&next.lists[..], [list] if is_plain(list.part)))
}

/// The position and the name of each property that `stage` wants, or `None` if its label lacks it.
pub(super) fn wanted<'a>(
    stage: &'a Stage,
    schema: &'a Schema,
) -> impl Iterator<Item = Option<(usize, &'a str)>> {
    let names = &schema.label(stage.label).properties;
    stage.keep.iter().map(|at| at.map(|at| (at, &*names[at])))
}

/// The result of a run that writes groups.
pub(super) fn unite(own: Vec<u8>, others: Vec<Vec<u8>>) -> Result<Rows, Stop> {
    if others.is_empty() {
        return Ok(Rows::of_groups(WIDTH, SHARED, own)?);
    }
    // Two servers, or two messages, can have run the same state.
    let tables =
        [own].into_iter().chain(others).map(|cells| Rows::grouped(WIDTH, SHARED, 0, cells));
    let rows = Rows::union(&Vec::from_iter(tables), |_| ())?;
    if rows.bytes() > MAX_PAYLOAD { Err(Stop::TooLarge) } else { Ok(rows) }
}

/// The result of any other.
pub(super) fn assemble(run: Run<'_>, own: &[u8], others: &[Vec<u8>]) -> Result<Rows, Stop> {
    let (program, mut clock) = (run.program, run.clock());
    let (mut rows, mut cells) = (HashSet::default(), Vec::with_capacity(2 * own.len()));
    let (schema, mut values) = (&run.view.layout().schema, HashSet::default());
    each_record(program, own, others, |record| {
        let (vertex, mut kept) = (record.state.1, record.kept);
        for property in wanted(program.stage(record.state.0), schema) {
            let value = kept.cell()?;
            if let Some((_, name)) = property
                && value != Cell::NULL
                && values.insert((name, vertex, value))
            {
                Value::Text(name).write(&mut cells);
                cells.extend_from_slice(vertex.bytes());
                cells.extend_from_slice(value.bytes());
            }
        }
        if cells.len() > MAX_PAYLOAD {
            return Err(Stop::TooLarge);
        }
        record.each_entry(
            program,
            |_| true,
            |next, entry| {
                let (step, from, to) =
                    (program.phases[next.phase].step, record.state.1, entry.state.1);
                if rows.insert((step, from, to)) {
                    Value::Int(step as i64).write(&mut cells);
                    cells.extend_from_slice(from.bytes());
                    cells.extend_from_slice(to.bytes());
                }
                if cells.len() > MAX_PAYLOAD { Err(Stop::TooLarge) } else { clock.spend(1) }
            },
        )
    })?;
    Ok(Rows::new(WIDTH, rows.len() + values.len(), cells))
}
