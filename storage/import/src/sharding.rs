//! Files that give each vertex its home.

use std::path::Path;

use hopbound_graph::{Error, Graph, Id, IdTable, Progress, Result, ServerId, Sharding};

use crate::allowance::Allowance;
use crate::text::Sheet;
use crate::vertex_table::{self, missing};

const SERVER: &[&str] = &["server"];

/// Reads the homes of the vertices of `graph` from one of these:
///
/// - a table with the header `id,server` or `label,id,server`;
/// - a file with one server a line, as `gpmetis` and DGL write it, for a graph of one label;
/// - a folder with such a file for each label, `LABEL.txt`, as DGL writes it.
pub fn read_sharding(
    path: &Path,
    graph: &Graph,
    servers: usize,
    progress: &dyn Progress,
) -> Result<Sharding> {
    let last = Sharding::hash(servers)?.servers() - 1;
    let labels = graph.schema().labels();
    let homes = if path.is_dir() {
        let of_label = |(label, about): (_, &hopbound_graph::Label)| match graph.ids(label) {
            ids if ids.is_empty() => Ok(Vec::new()),
            ids => {
                let file = file_of(path, &about.name, graph.schema().labels().len() == 1)?;
                read_lines(vertex_table::open(&file, SERVER, progress)?, ids, last, progress)
            }
        };
        labels.map(of_label).collect::<Result<_>>()?
    } else {
        let sheet = vertex_table::open(path, SERVER, progress)?;
        match Vec::from_iter(labels)[..] {
            _ if sheet.layout.width > 1 || sheet.head.sample.is_empty() => {
                read_table(sheet, graph, last, progress)?
            }
            [(label, _)] => vec![read_lines(sheet, graph.ids(label), last, progress)?],
            _ => {
                return Err(Error::Invalid(format!(
                    "{}: one server a line does not say which label each is for; give a folder with \
                     a file LABEL.txt for each label, or a table with the header label,id,server",
                    path.display()
                )));
            }
        }
    };
    Sharding::table(servers, graph, homes)
}

/// The file of `folder` that is named after `label`. The only file will do for the only label.
fn file_of(folder: &Path, label: &str, is_only: bool) -> Result<std::path::PathBuf> {
    let entries = folder.read_dir().and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
    let paths = entries.map_err(Error::file(folder))?.into_iter().map(|entry| entry.path());
    let mut files: Vec<_> = paths.filter(|path| path.extension() == Some("txt".as_ref())).collect();
    if !(is_only && files.len() == 1) {
        files.retain(|path| path.file_stem().is_some_and(|stem| stem.eq_ignore_ascii_case(label)));
    }
    let lacking = || Error::Invalid(format!("{} has no file {label}.txt", folder.display()));
    files.into_iter().min().ok_or_else(lacking)
}

fn read_table(
    sheet: Sheet<'_>,
    graph: &Graph,
    last: ServerId,
    progress: &dyn Progress,
) -> Result<Vec<Vec<ServerId>>> {
    let path = sheet.text.path().to_owned();
    let homes = vertex_table::read(sheet, graph, SERVER, last.into(), progress)?;
    if let Some((count, first)) = missing(graph, &homes) {
        return Err(Error::Invalid(format!(
            "{}: no server is given for {count} of the graph's vertices, such as {first}",
            path.display()
        )));
    }
    let narrow = |homes: &Vec<Option<u64>>| homes.iter().flatten().map(|&home| home as _).collect();
    Ok(homes.iter().map(narrow).collect())
}

/// With a line for each vertex, the lines go with the ids in ascending order. An edge list does not
/// show its isolated vertices, so with more lines than vertices, a line's position is an id.
fn read_lines(
    sheet: Sheet<'_>,
    ids: &IdTable,
    last: ServerId,
    progress: &dyn Progress,
) -> Result<Vec<ServerId>> {
    if sheet.layout.width > 1 {
        return Err(sheet.refuse("expected one server a line"));
    }
    let (path, mut lines) = (sheet.text.path().to_owned(), Vec::new());
    let mut allowance = Allowance::of([&*path]);
    sheet.each_row(|fields| {
        if lines.len() >= ids.len() {
            allowance.spend(size_of::<ServerId>())?;
        }
        lines.push(vertex_table::number(&fields[0], "server", last.into())? as ServerId);
        Ok(())
    })?;
    if lines.len() == ids.len() {
        return Ok(lines);
    }
    let (path, count) = (path.display(), lines.len());
    let Some(first) = first_id(ids, count) else {
        return Err(Error::Invalid(format!(
            "{path}: there are {count} lines for {} vertices, and the ids do not tell which line is \
             whose; give a table with the header id,server",
            ids.len()
        )));
    };
    progress.warn(&format!(
        "{path}: there are {count} lines for {} vertices, so the first line is taken for the id \
         {first}, the next for {}, and so on",
        ids.len(),
        first + 1
    ));
    let line_of = |id| if let Id::Int(id) = id { lines.get((id - first) as usize) } else { None };
    Ok(ids.iter().filter_map(line_of).copied().collect())
}

/// The id of the first of `lines`, if the ids settle whether they count from 0 or from 1.
fn first_id(ids: &IdTable, lines: usize) -> Option<i64> {
    let (Id::Int(least), Id::Int(most)) = (ids.iter().next()?, ids.id(ids.len() - 1)) else {
        return None;
    };
    match (least, (lines as i64).checked_sub(most)?) {
        (0, 1..) | (1.., 1) => Some(0),
        (1.., 0) => Some(1),
        _ => None,
    }
}
