//! Files that give each vertex a number: `id,COLUMN` or `label,id,COLUMN`.

use std::path::Path;

use hopbound_graph::{Error, Graph, Id, IdTable, LabelId, Progress, Result, Schema};

use crate::Options;
use crate::field::{Field, IdRule, integer, trim};
use crate::text::{Hints, Sheet, header, quoted};

/// For each label, the number that the file gives each vertex, if it gives one.
pub(crate) type Numbers = Vec<Vec<Option<u64>>>;

/// A terabyte is far above any vertex, so more is a column of something else.
const MOST_COST: u64 = 1 << 40;

/// Reads a cost in bytes for the vertices of `graph`, by label and number, from a file with the
/// header `id,cost` or `label,id,cost`. A vertex that has no row costs nothing.
pub fn read_costs(path: &Path, graph: &Graph, progress: &dyn Progress) -> Result<Vec<Vec<u64>>> {
    let names = &["cost", "bytes"];
    let costs = read(open(path, names, progress)?, graph, names, MOST_COST, progress)?;
    if let Some((count, first)) = missing(graph, &costs) {
        let path = path.display();
        progress
            .warn(&format!("{path}: {count} vertices have no cost, such as {first}; they get 0"));
    }
    Ok(costs.iter().map(|costs| costs.iter().map(|cost| cost.unwrap_or(0)).collect()).collect())
}

/// How many vertices have no number, and the name of the first.
pub(crate) fn missing(graph: &Graph, numbers: &Numbers) -> Option<(usize, String)> {
    let mut missing = graph.schema().labels().flat_map(|(label, _)| {
        let without = numbers[label.index()].iter().enumerate().filter(|(_, own)| own.is_none());
        without.map(move |(number, _)| (label, number))
    });
    let (label, number) = missing.next()?;
    Some((1 + missing.count(), graph.schema().vertex_name(&graph.vertex(label, number))))
}

/// Opens a table whose numbers are in the column that has one of `names`, or a bare list.
pub(crate) fn open<'a>(
    path: &Path,
    names: &[&str],
    progress: &'a dyn Progress,
) -> Result<Sheet<'a>> {
    let size = path.metadata().map_err(Error::file(path))?.len();
    progress.begin(&format!("reading each vertex's {}", names[0]), size);
    let knows = &|columns: &[String]| header::find(columns, names).is_some();
    let sheet =
        Sheet::open(path, Hints { options: &Options::default(), knows, is_list: true }, progress)?;
    sheet.warn(progress);
    Ok(sheet)
}

/// Reads a number between 0 and `most`, which stands for `what`.
pub(crate) fn number(field: &Field<'_>, what: &str, most: u64) -> Result<u64, String> {
    let number = integer(&field.text(), what)?;
    let fitting = u64::try_from(number).ok().filter(|&number| number <= most);
    fitting.ok_or_else(|| format!("the {what} {number} is not between 0 and {most}"))
}

/// The number of the vertex that `text` names: as it stands, as an export marks text, or as a
/// spreadsheet writes an integer.
fn find(ids: &IdTable, text: &str) -> Option<usize> {
    let unmarked = || ids.number(&Id::parse(text.strip_prefix('\'')?));
    (ids.number(&Id::parse(text)).or_else(unmarked))
        .or_else(|| ids.number(&IdRule::Digits.parse(text).ok()?))
}

/// Reads the numbers in the column that has one of `names`, which lie between 0 and `most`.
/// Without a label, a row stands for the vertices of every label that have its id.
pub(crate) fn read(
    sheet: Sheet<'_>,
    graph: &Graph,
    names: &[&str],
    most: u64,
    progress: &dyn Progress,
) -> Result<Numbers> {
    let (what, schema, path) = (names[0], graph.schema(), sheet.text.path().to_owned());
    let (Some(id_at), Some(number_at)) = (sheet.column(&header::ID), sheet.column(names)) else {
        return Err(sheet.refuse(format!("expected the header id,{what} or label,id,{what}")));
    };
    let label_at = sheet.column(&["label"]);
    let every_label: Vec<LabelId> = schema.labels().map(|(label, _)| label).collect();
    let has_text = |&label: &LabelId| {
        graph.ids(label).iter().any(|id| matches!(id, Id::Text(_) | Id::Uuid(_)))
    };
    let rule = if every_label.iter().any(has_text) { IdRule::Text } else { IdRule::Digits };
    let mut numbers: Numbers =
        every_label.iter().map(|&label| vec![None; graph.ids(label).len()]).collect();
    let mut strangers = (0u64, String::new());
    sheet.each_row(|fields| {
        let labels = match label_at.map(|at| fields[at].text()) {
            None => &every_label[..],
            Some(name) => &[find_label(schema, trim(&name))?],
        };
        let (id, number) = (fields[id_at].text(), number(&fields[number_at], what, most)?);
        let mut known = false;
        for &label in labels {
            let Some(vertex) = find(graph.ids(label), trim(&id)) else { continue };
            known = true;
            if let Some(before) =
                numbers[label.index()][vertex].replace(number).filter(|&old| old != number)
            {
                let vertex = schema.vertex_name(&graph.vertex(label, vertex));
                return Err(format!("{vertex} has the {what} {before} in an earlier row"));
            }
        }
        if !known {
            // An id that the graph could not even have is more likely damaged than foreign.
            rule.parse(&id)?;
            strangers = (strangers.0 + 1, quoted(&id));
        }
        Ok(())
    })?;
    if let (count @ 1.., example) = strangers {
        progress.warn(&format!(
            "{}: {count} rows name no vertex of the graph, such as {example}",
            path.display()
        ));
    }
    Ok(numbers)
}

fn find_label(schema: &Schema, name: &str) -> Result<LabelId, String> {
    let in_any_case = || schema.labels().find(|(_, label)| label.name.eq_ignore_ascii_case(name));
    let label = schema.find_label(name).or_else(|| Some(in_any_case()?.0));
    label.ok_or_else(|| format!("the graph has no label {}", quoted(name)))
}
