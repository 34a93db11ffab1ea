//! A folder of tables of vertices and of edges.
//!
//! A header says which of the two a table is, with plain names (`id`, or `from` and `to`) or with
//! the marks of `neo4j-admin`. Labels and edge types come from the marks, from a column, or from
//! the file's name.

use std::collections::BTreeSet;
use std::path::Path;

use hopbound_graph::Result;

use super::edge_list::name_columns;
use super::folder::{self, Entry, SEPARATORS};
use crate::field::{IdRule, Kind};
use crate::reader::Found;
use crate::table::{Draft, End, Name, Property, Shape, Table, assemble};
use crate::text::header::{self, Role, before_id, plain};
use crate::text::{Layout, error_in};
use crate::{EDGE, Options, VERTEX};

const VERTEX_WORDS: [&str; 4] = ["vertices", "vertex", "nodes", "node"];
const EDGE_WORDS: [&str; 8] =
    ["edges", "edge", "edgelist", "relationships", "relationship", "relations", "rels", "links"];
const HOW: &str = "a table of vertices needs a column `id` or `NAME:ID`, and a table of edges \
                   `from` and `to`, or `:START_ID` and `:END_ID`";

#[derive(Clone, Copy, PartialEq)]
enum Holds {
    Vertices,
    Edges,
}

struct File {
    table: Table,
    /// What the file's name says that it holds.
    says: Option<Holds>,
    /// The rest of that name, if there is more.
    name: Option<String>,
}

/// Whether two names are one but for case, separators and a plural.
fn same(a: &str, b: &str) -> bool {
    let (a, b) = (plain(a), plain(b));
    let is_plural = |many: &str, one: &str| {
        matches!(many.strip_prefix(one), Some("s" | "es"))
            || many.strip_suffix("ies").is_some_and(|stem| one.strip_suffix('y') == Some(stem))
    };
    a == b || is_plural(&a, &b) || is_plural(&b, &a)
}

/// The labels that the tables of vertices and the marks give.
struct Labels(BTreeSet<String>);

impl Labels {
    fn find(&self, name: &str) -> Option<String> {
        self.0.get(name).or_else(|| self.0.iter().find(|label| same(label, name))).cloned()
    }

    /// The labels and the edge type in a name such as `Person_knows_Person`.
    fn split<'a>(&self, name: &'a str) -> Option<([String; 2], &'a str)> {
        let cuts = || name.match_indices(SEPARATORS).map(|(at, _)| at);
        let (start, from) = cuts().rev().find_map(|at| Some((at + 1, self.find(&name[..at])?)))?;
        let (end, to) = cuts()
            .filter(|&at| at > start)
            .find_map(|at| Some((at, self.find(&name[at + 1..])?)))?;
        Some(([from, to], name[start..end].trim_matches(SEPARATORS)))
            .filter(|split| !split.1.is_empty())
    }

    /// The label in a column's name, such as `customer_id` or `Person2Id`.
    fn of_column(&self, name: &str) -> Option<String> {
        self.find(before_id(name)?.trim_end_matches(|last: char| last.is_ascii_digit()))
    }
}

impl File {
    fn new(name: &str, table: Table) -> Self {
        let says = |word: &str| match &*word.to_ascii_lowercase() {
            word if VERTEX_WORDS.contains(&word) => Some(Holds::Vertices),
            word if EDGE_WORDS.contains(&word) => Some(Holds::Edges),
            _ => None,
        };
        let first = name.split_once(SEPARATORS).map(|(word, rest)| (rest, word));
        let (says, name) = match name.rsplit_once('.') {
            Some((_, "v")) => (Some(Holds::Vertices), ""),
            Some((_, "e")) => (Some(Holds::Edges), ""),
            _ => ([Some(("", name)), name.rsplit_once(SEPARATORS), first].into_iter().flatten())
                .find_map(|(rest, word)| Some((Some(says(word)?), rest)))
                .unwrap_or((None, name)),
        };
        Self { table, says, name: Some(name.to_owned()).filter(|name| !name.is_empty()) }
    }

    fn roles(&self) -> impl Iterator<Item = (usize, Role<'_>)> {
        self.table.head.columns.iter().map(|name| Role::of(name)).enumerate()
    }

    fn marked(&self, mark: Role<'_>) -> Option<usize> {
        self.roles().find(|(_, role)| *role == mark).map(|(at, _)| at)
    }

    /// The column that has one of `names` and no mark.
    fn plain_column(&self, names: &[&str]) -> Option<usize> {
        header::find(&self.table.head.columns, names)
            .filter(|&at| !self.table.head.columns[at].contains(':'))
    }

    /// The column of the ids, if this is a table of vertices.
    fn id_column(&self) -> Result<Option<usize>> {
        let columns = &self.table.head.columns;
        let keys: Vec<_> = self.roles().filter(|(_, role)| role.is_key()).collect();
        match keys[..] {
            [(at, Role::Id(..))] => return Ok(Some(at)),
            [] => {}
            [(_, Role::From(_)), (_, Role::To(_))] | [(_, Role::To(_)), (_, Role::From(_))] => {
                return Ok(None);
            }
            _ => {
                return Err(self
                    .table
                    .refuse("expected one :ID, or one :START_ID and one :END_ID"));
            }
        }
        let is_own = |column: &String| {
            before_id(column).zip(self.name.as_deref()).is_some_and(|(a, b)| same(a, b))
        };
        let untyped: Vec<_> = self
            .roles()
            .map(
                |(_, role)| {
                    if let Role::Property(name, _) = role { name.into() } else { String::new() }
                },
            )
            .collect();
        let id = header::find(&untyped, &header::ID).or_else(|| untyped.iter().position(is_own));
        match (self.says, id, header::ends(columns)) {
            (Some(Holds::Edges), ..) => Ok(None),
            (Some(Holds::Vertices), ..) => Ok(id.or(Some(0))),
            (None, Some(_), Some(_)) => Err(self.table.refuse(
                "this can be a table of vertices or of edges; mark the id as `id:ID`, or the ends as `:START_ID` and `:END_ID`",
            )),
            (None, ..) => Ok(id),
        }
    }

    fn vertices(&self, id: usize) -> Shape {
        let (marked_label, id_name) = match Role::of(&self.table.head.columns[id]) {
            Role::Id(label, name) => (label, name),
            Role::Property(name, _) => (None, name),
            _ => (None, ""),
        };
        let unnamed =
            || self.plain_column(&["label", "labels", "type"]).filter(|_| self.name.is_none());
        let label_column =
            self.marked(Role::Label).or_else(|| unnamed().filter(|_| marked_label.is_none()));
        let mut properties =
            Property::others(&self.table, &Vec::from_iter([id].into_iter().chain(label_column)));
        if self.table.head.has_header
            && !id_name.is_empty()
            && !header::ID.contains(&&*plain(id_name))
        {
            properties.push(Property::new(id_name, id, Some(Kind::Id(IdRule::Text))));
        }
        let name = match (marked_label, label_column) {
            (Some(label), _) => {
                properties
                    .extend(label_column.map(|at| Property::new("labels", at, Some(Kind::Text))));
                Name::Fixed(label.into())
            }
            (None, Some(column)) => Name::List(column),
            (None, None) => Name::Fixed(self.name.as_deref().unwrap_or(VERTEX).into()),
        };
        Shape::vertex(id, name, properties)
    }

    /// `None` if the header does not give two ends.
    fn edges(&self, labels: &Labels) -> Option<Shape> {
        let columns = &self.table.head.columns;
        let split = self.name.as_deref().and_then(|name| labels.split(name));
        let by_label = || {
            let named = columns
                .iter()
                .enumerate()
                .filter_map(|(at, name)| Some((at, labels.of_column(name)?)));
            let [(first, a), (second, b)] = Vec::from_iter(named).try_into().ok()?;
            let is_turned = a != b && split.as_ref().is_some_and(|split| split.0 == [b, a]);
            Some(if is_turned { [second, first] } else { [first, second] })
        };
        let is_said = columns.len() > 1 && (self.says == Some(Holds::Edges) || split.is_some());
        let first_two = || {
            Some([0, 1]).filter(|_| is_said && !matches!(&*plain(&columns[0]), "" | "id" | "index"))
        };
        let ends = header::ends(columns).or_else(by_label).or_else(first_two)?;
        let end = |side: usize| {
            let (column, name) = (ends[side], &columns[ends[side]]);
            let label = match Role::of(name) {
                Role::From(Some(label)) | Role::To(Some(label)) => labels.find(label),
                _ => labels.of_column(name).or_else(|| Some(split.as_ref()?.0[side].clone())),
            };
            End { column, label, rule: None }
        };
        let unnamed = || {
            self.plain_column(&header::TYPE)
                .or(self.plain_column(&["label"]))
                .filter(|_| self.name.is_none())
        };
        let type_column = self.marked(Role::Type).or_else(unnamed);
        let fixed = split.as_ref().map(|split| split.1).or(self.name.as_deref()).unwrap_or(EDGE);
        let properties =
            Property::others(&self.table, &Vec::from_iter(ends.into_iter().chain(type_column)));
        Some(Shape::edge(
            [end(0), end(1)],
            type_column.map_or(Name::Fixed(fixed.into()), Name::Column),
            properties,
        ))
    }
}

fn is_header(names: &[String]) -> bool {
    let is_id = |name: &String| Role::of(name).is_key() || before_id(name).is_some();
    names.iter().any(is_id)
        || header::find(names, &header::ID).is_some()
        || header::ends(names).is_some()
}

/// Opens a table, whose header may be in a file of its own.
fn open_table(entry: &Entry, entries: &[Entry], options: &Options) -> Result<Table> {
    let is_own = |other: &&Entry| {
        other.is_header && other.name == entry.name && other.path.parent() == entry.path.parent()
    };
    let Some(header) = entries.iter().find(is_own).filter(|_| !entry.is_header) else {
        return Table::open(&entry.path, options, &is_header);
    };
    let header = Table::open(&header.path, options, &is_header)?;
    let Some(layout) = header.layout else { return Table::open(&entry.path, options, &is_header) };
    let rows = Options {
        header: Some(false),
        delimiter: Some(layout.dialect.delimiter),
        ..options.clone()
    };
    let mut table = Table::open(&entry.path, &rows, &|_| false)?;
    let numbered = table.layout.is_some_and(|own| own.numbered);
    table.layout = Some(Layout { first_line: 1, numbered, ..layout });
    (table.head.columns, table.head.has_header) = (header.head.columns, true);
    Ok(table)
}

pub(super) fn open(path: &Path, options: &Options) -> Result<Found> {
    let entries = folder::list(path)?;
    let (mut drafts, mut others, mut remarks) = (Vec::new(), Vec::new(), Vec::new());
    for entry in &entries {
        let mut file = File::new(&entry.name, open_table(entry, &entries, options)?);
        let head = &file.table.head;
        if head.is_empty() || (!head.has_header && entry.is_doubtful && file.says.is_none()) {
            remarks.push(error_in(&entry.path, "this is no table, and is not read").to_string());
            continue;
        }
        if !head.has_header {
            name_columns(&mut file.table, &[]);
        }
        match file.id_column()? {
            Some(id) => drafts.push(Draft::new(file.table.clone(), file.vertices(id))),
            None => others.push(file),
        }
    }
    let mut labels = Labels(
        drafts.iter().filter_map(|draft| draft.shapes[0].name.fixed()).map(str::to_owned).collect(),
    );
    for (_, role) in others.iter().flat_map(File::roles) {
        if let Role::From(Some(label)) | Role::To(Some(label)) = role
            && labels.find(label).is_none()
        {
            labels.0.insert(label.into());
        }
    }
    for file in others {
        let shape = file.edges(&labels).ok_or_else(|| file.table.refuse(HOW))?;
        drafts.push(Draft::new(file.table, shape));
    }
    if drafts.is_empty() {
        return Err(error_in(path, "there are no tables here, such as vertices.csv and edges.csv"));
    }
    let mut found = assemble(drafts, &[], |_| false, options)?;
    found.remarks.extend(remarks);
    Ok(found)
}
