//! The raw layout of the Open Graph Benchmark, whose vertices are numbered from 0.
//!
//! A graph of one label has `edge.csv.gz` and `num-node-list.csv.gz`, and perhaps the type of each
//! edge in `edge_reltype.csv.gz`. A graph of several has `num-node-dict.csv.gz`, and under
//! `relations` a folder `FROM___TYPE___TO` for each line of `triplet-type-list.csv.gz`. The
//! vertices' features and classes are read on request.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use hopbound_graph::{Class, Error, Result, Silent};

use super::declared::{Declared, count};
use super::features::{Column, Described};
use super::unpacked_name;
use crate::allowance::Allowance;
use crate::reader::Found;
use crate::table::{Draft, End, Name, Shape, Table, assemble};
use crate::text::{Hints, Layout, Sheet, Text, error_at, error_in, quoted};
use crate::{EDGE, Options, VERTEX};

const ONE_LABEL: &str = "num-node-list";
const LABELS: &str = "num-node-dict";
const SEVERAL: &str = "this is a collection of several graphs; Hopbound reads one";

fn file(folder: &Path, name: &str) -> Option<PathBuf> {
    ["csv.gz", "csv", "csv.zst"]
        .map(|ending| folder.join(format!("{name}.{ending}")))
        .into_iter()
        .find(|path| path.is_file())
}

fn needed(folder: &Path, name: &str) -> Result<PathBuf> {
    file(folder, name).ok_or_else(|| error_in(folder, format_args!("{name}.csv.gz is missing")))
}

/// The folder `raw` of a data set, which `path` is or has.
pub(super) fn raw_folder(path: &Path) -> Option<PathBuf> {
    let is_raw =
        |folder: &PathBuf| [ONE_LABEL, LABELS].iter().any(|name| file(folder, name).is_some());
    [path.join("raw"), path.to_owned()].into_iter().find(is_raw)
}

/// The label of the vertices in a file such as `split/time/paper/train.csv.gz`.
pub(crate) fn split_label(path: &Path) -> Option<String> {
    let path = path.canonicalize().ok()?;
    file(path.parent()?.parent()?, "nodetype-has-split")?;
    Some(path.parent()?.file_name()?.to_str()?.to_owned())
}

/// The rows of one of the small files.
fn rows(path: &Path, options: &Options) -> Result<Vec<Vec<String>>> {
    const MOST: usize = 1 << 16;
    let options = &Options { header: Some(false), ..options.clone() };
    let (mut rows, mut allowance) = (Vec::new(), Allowance::of([path]));
    Sheet::open(path, Hints { options, knows: &|_| false, is_list: true }, &Silent)?.each_row(
        |fields| {
            allowance
                .spend(fields.iter().map(|field| size_of::<String>() + field.text().len()).sum())?;
            rows.push(fields.iter().map(|field| field.text().into_owned()).collect());
            if rows.len() > MOST { Err(SEVERAL.into()) } else { Ok(()) }
        },
    )?;
    Ok(rows)
}

/// Reads a file that has one number for each graph.
fn only_number<T>(
    path: &Path,
    options: &Options,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<T> {
    match &rows(path, options)?[..] {
        [row] => parse(&row[0]).map_err(|why| error_in(path, why)),
        [] => Err(error_in(path, "the file is empty")),
        _ => Err(error_in(path, SEVERAL)),
    }
}

fn edges(
    folder: &Path,
    ends: [(&str, &Declared); 2],
    name: Name,
    options: &Options,
) -> Result<Draft> {
    let path = needed(folder, "edge")?;
    let mut table =
        Table::open(&path, &Options { header: Some(false), ..options.clone() }, &|_| false)?;
    if table.head.columns.len() != 2 {
        table = Table::laid_out(&path, Layout::of_numbers(b',', 2, 1), options)?;
    }
    let promised =
        |path: PathBuf| only_number(&path, options, |text| count(text, "number of edges"));
    let rows = file(folder, "num-edge-list").map(promised).transpose()?;
    let end = |at: usize| End { rule: Some(ends[at].1.rule()), ..End::new(at, ends[at].0) };
    Ok(Draft { rows, ..Draft::new(table, Shape::edge([end(0), end(1)], name, Vec::new())) })
}

/// The edge type of each line of `edges`, called `rel0`, `rel1` and so on.
fn edge_types(path: &Path, edges: &Path, options: &Options) -> Result<Name> {
    // Sorted types compress to nearly nothing, which their edges do not.
    let (mut lines, mut allowance) = (Vec::new(), Allowance::of([path, edges]));
    Text::open(path, options.encoding, &Silent)?.each_line(|line, text| {
        let number =
            crate::field::integer(text, "edge type").map_err(|why| error_at(path, line, why))?;
        let beyond = |_| {
            error_at(
                path,
                line,
                format!("the edge type {number} is not between 0 and {}", u16::MAX),
            )
        };
        allowance.spend(size_of::<u16>()).map_err(|why| error_in(path, why))?;
        lines.push(u16::try_from(number).map_err(beyond)?);
        Ok(())
    })?;
    let names = (0..=lines.iter().copied().max().unwrap_or(0)).map(|number| format!("rel{number}"));
    Ok(Name::ByLine(lines, names.collect()))
}

fn read_labels(path: &Path, options: &Options) -> Result<BTreeMap<String, Declared>> {
    match &rows(path, options)?[..] {
        [names, counts] => (names.iter().zip(counts))
            .map(|(name, count)| {
                Ok((name.clone(), Declared::new(0, count).map_err(|why| error_in(path, why))?))
            })
            .collect(),
        [_, _, _, ..] => Err(error_in(path, SEVERAL)),
        _ => Err(error_in(path, "expected a row of labels and a row of counts")),
    }
}

fn relations(
    raw: &Path,
    labels: &BTreeMap<String, Declared>,
    options: &Options,
) -> Result<Vec<Draft>> {
    let list = needed(raw, "triplet-type-list")?;
    let end = |name: &String| {
        let label = labels.get_key_value(name).map(|(name, ids)| (&**name, ids));
        label.ok_or_else(|| {
            error_in(&list, format_args!("the label {} has no count in {LABELS}", quoted(name)))
        })
    };
    let relation = |row: &Vec<String>| match &row[..] {
        [from, name, to] => {
            let folder = raw.join("relations").join(row.join("___"));
            edges(&folder, [end(from)?, end(to)?], Name::Fixed(name.clone()), options)
        }
        _ => Err(error_in(&list, "expected a label, an edge type and a label in each row")),
    };
    rows(&list, options)?.iter().map(relation).collect()
}

/// The files of the vertices' properties, by the names that PyTorch Geometric has for them. A graph
/// of several labels has them in folders for each `label`.
fn property_files(raw: &Path, label: Option<&str>) -> Result<BTreeMap<String, PathBuf>> {
    let folders = label.map_or(vec![raw.to_owned()], |label| {
        ["node-feat", "node-label"].map(|kind| raw.join(kind).join(label)).into()
    });
    let mut files = BTreeMap::new();
    for folder in folders.iter().filter(|folder| folder.is_dir()) {
        for entry in folder.read_dir().map_err(Error::file(folder))? {
            let path = entry.map_err(Error::file(folder))?.path();
            let file = unpacked_name(&path);
            let name = match file.strip_suffix(".csv").or(file.strip_suffix(".npy")) {
                Some("node-feat") => "x",
                Some("node-label") => "y",
                Some(stem) if let Some(name) = stem.strip_prefix("node_") => name,
                _ => continue,
            };
            if let Some(twin) = files.insert(name.to_owned(), path.clone()) {
                let twin = twin.display();
                return Err(error_in(&path, format_args!("{twin} has {name} too; keep one")));
            }
        }
    }
    Ok(files)
}

fn add_described(
    found: &mut Found,
    (name, ids): (&str, &Declared),
    files: BTreeMap<String, PathBuf>,
    options: &Options,
) -> Result<()> {
    let (label, mut columns) = (found.schema.find_label(name).expect("it is declared"), Vec::new());
    for (property, path) in files {
        let column = Column::open(&path, options)?;
        found.schema = found.schema.with_property(Class::Vertices(label), &property)?;
        found.kinds.insert((false, name.into(), property), column.kind());
        columns.push(column);
    }
    found.pieces.push(Box::new(Described::new((label, name), ids, columns)?));
    Ok(())
}

pub(super) fn open(path: &Path, options: &Options) -> Result<Found> {
    let raw = &raw_folder(path)
        .ok_or_else(|| error_in(path, format_args!("raw/{ONE_LABEL}.csv.gz is missing")))?;
    let (counts, labels, drafts) = if let Some(counts) = file(raw, LABELS) {
        let labels = read_labels(&counts, options)?;
        let drafts = relations(raw, &labels, options)?;
        (counts, labels, drafts)
    } else {
        let counts = needed(raw, ONE_LABEL)?;
        let ids = only_number(&counts, options, |text| Declared::new(0, text))?;
        let name = file(raw, "edge_reltype").map_or(Ok(Name::Fixed(EDGE.into())), |types| {
            edge_types(&types, &needed(raw, "edge")?, options)
        })?;
        let draft = edges(raw, [(VERTEX, &ids); 2], name, options)?;
        (counts, [(VERTEX.into(), ids)].into(), vec![draft])
    };
    let names: Vec<_> = labels.keys().map(String::as_str).collect();
    let mut found = assemble(drafts, &names, |_| false, options)?;
    for (label, ids) in &labels {
        let files = property_files(raw, file(raw, LABELS).map(|_| &**label))?;
        if options.properties && !files.is_empty() {
            add_described(&mut found, (label, ids), files, options)?;
            continue;
        }
        let unread = |path: &PathBuf| error_in(path, "this is read only with --properties");
        found.remarks.extend(files.values().map(|path| unread(path).to_string()));
        ids.add_to(&mut found, label, &counts);
    }
    Ok(found)
}
