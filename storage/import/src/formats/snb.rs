//! The tables of LDBC's Social Network Benchmark.
//!
//! Its generators have several layouts: a file or a folder for each table, edges as tables or as
//! columns of their vertices, lists as one field or as a table, and dates as text or as numbers.
//! All of them are read into the labels, edge types and properties of the composite layout.

use std::path::Path;
use std::sync::Arc;

use foldhash::HashMap;
use hopbound_graph::{Id, Result, Silent};

use super::folder::{self, Entry};
use crate::Options;
use crate::allowance::Allowance;
use crate::field::{Field, IdRule, Kind};
use crate::reader::Found;
use crate::table::{Draft, End, Gather, Name, Origin, Property, Shape, Table, assemble};
use crate::text::header::{self, Role, plain};
use crate::text::{error_in, quoted};

const LABELS: [&str; 8] =
    ["Comment", "Forum", "Organisation", "Person", "Place", "Post", "Tag", "TagClass"];
/// Newer layouts name these kinds where the composite one has their label.
const KINDS: [(&str, &str); 5] = [
    ("City", "Place"),
    ("Country", "Place"),
    ("Continent", "Place"),
    ("Company", "Organisation"),
    ("University", "Organisation"),
];
/// Each edge type, and what it calls its `creationDate`. Newer layouts date every edge.
const EDGE_TYPES: [(&str, Option<&str>); 15] = [
    ("containerOf", None),
    ("hasCreator", None),
    ("hasInterest", None),
    ("hasMember", Some("joinDate")),
    ("hasModerator", None),
    ("hasTag", None),
    ("hasType", None),
    ("isLocatedIn", None),
    ("isPartOf", None),
    ("isSubclassOf", None),
    (SYMMETRIC, Some(CREATED)),
    ("likes", Some(CREATED)),
    ("replyOf", None),
    ("studyAt", None),
    ("workAt", None),
];
/// The files list each such edge once, though it holds both ways.
const SYMMETRIC: &str = "knows";
const CREATED: &str = "creationDate";
const PROPERTIES: [(Kind, &[&str]); 3] = [
    (Kind::Date, &["birthday", CREATED, "deletionDate", "joinDate"]),
    (Kind::Int, &["classYear", "length", "workFrom"]),
    (
        Kind::Text,
        &[
            "browserUsed",
            "content",
            "email",
            "firstName",
            "gender",
            "imageFile",
            "language",
            "lastName",
            "locationIP",
            "name",
            "title",
            "type",
            "url",
        ],
    ),
];
/// Columns of vertices that are edges: their plain names, the edge type, and the other label.
const FOREIGN_KEYS: [(&[&str], &str, &str); 9] = [
    (&["creator", "creatorpersonid"], "hasCreator", "Person"),
    (&["place", "locationcityid", "locationcountryid", "locationplaceid"], "isLocatedIn", "Place"),
    (&["replyofpost", "parentpostid"], "replyOf", "Post"),
    (&["replyofcomment", "parentcommentid"], "replyOf", "Comment"),
    (&["moderator", "moderatorpersonid"], "hasModerator", "Person"),
    (&["forumid", "containerforumid"], INCOMING, "Forum"),
    (&["ispartof", "partofplaceid"], "isPartOf", "Place"),
    (&["hastype", "typetagclassid"], "hasType", "TagClass"),
    (&["issubclassof", "subclassoftagclassid"], "isSubclassOf", "TagClass"),
];
/// The one such edge that leads to the row's own vertex.
const INCOMING: &str = "containerOf";
/// Tables that have a row for each item of a person's list, and the property that they make.
const LISTS: [(&str, &str); 2] =
    [("personemailemailaddress", "email"), ("personspeakslanguage", "language")];

/// What the property called `name` holds, if SNB has one.
pub(crate) fn property_kind(name: &str) -> Option<Kind> {
    PROPERTIES.iter().find(|(_, names)| names.contains(&name)).map(|known| known.0)
}

fn known_label(word: &str) -> Option<&'static str> {
    let mut names = LABELS.into_iter().map(|label| (label, label)).chain(KINDS);
    names.find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|(_, label)| label)
}

fn label(word: &str) -> &str {
    known_label(word).unwrap_or(word)
}

fn known_edge_type(word: &str) -> Option<(&'static str, Option<&'static str>)> {
    EDGE_TYPES.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(word))
}

fn is_id(name: &str) -> bool {
    plain(name).trim_end_matches(|last: char| last.is_ascii_digit()).ends_with("id")
}

fn open_table(entry: &Entry, options: &Options) -> Result<Table> {
    let mut table =
        Table::open(&entry.path, options, &|names| names.iter().any(|name| is_id(name)))?;
    // The generators neither quote nor pad, so their text is taken as it stands.
    if let Some(layout) = &mut table.layout
        && layout.dialect.delimiter == b'|'
        && layout.header.as_ref().is_some_and(|header| !header.contains(['"', ' ']))
    {
        layout.quotes_if_needed = std::mem::take(&mut layout.dialect.quotes);
    }
    Ok(table)
}

/// Whether one of SNB's tables is here as its generators write it. The marks of `neo4j-admin` say
/// more than that, so they go first.
pub(super) fn is_snb(entries: &[Entry], options: &Options) -> bool {
    let is_edges = |entry: &&Entry| match Vec::from_iter(entry.name.split('_'))[..] {
        [from, name, to] => {
            known_label(from).and(known_edge_type(name)).and(known_label(to)).is_some()
        }
        _ => false,
    };
    let is_vertices = |entry: &&Entry| {
        (entry.is_numbered || entry.is_part)
            && LABELS.iter().any(|label| label.eq_ignore_ascii_case(&entry.name))
    };
    let Some(entry) = entries.iter().find(is_edges).or_else(|| entries.iter().find(is_vertices))
    else {
        return false;
    };
    open_table(entry, options).is_ok_and(|Table { head, layout, .. }| {
        let has_bars = layout.is_some_and(|layout| layout.dialect.delimiter == b'|');
        let is_marked = head.columns.iter().any(|name| Role::of(name).is_key());
        let is_own =
            !is_edges(&entry) || head.columns.iter().filter(|name| is_id(name)).count() > 1;
        !is_marked
            && (entry.is_numbered || (is_own && (has_bars || (entry.is_part && is_edges(&entry)))))
    })
}

/// A query finds a property by its name, so a known one is spelled as the queries spell it. A
/// column that SNB does not have is a property only if `keeps_all`.
fn properties(table: &Table, taken: &[usize], keeps_all: bool) -> Vec<Property> {
    let known = PROPERTIES.iter().flat_map(|(kind, names)| names.iter().map(|name| (*name, *kind)));
    let mut properties = Property::others(table, taken);
    properties.retain_mut(|property| {
        let known = known.clone().find(|(name, _)| plain(name) == plain(&property.name));
        if let Some((name, kind)) = known {
            (property.name, property.kind) = (name.into(), Some(kind));
        }
        keeps_all || known.is_some()
    });
    properties
}

fn vertices(table: Table, own: &str, options: &Options) -> Result<Draft> {
    let columns = &table.head.columns;
    let id = header::find(columns, &["id"])
        .ok_or_else(|| table.refuse("expected a header with the column `id`"))?;
    let (mut shapes, mut taken) = (Vec::new(), vec![id]);
    for (names, edge_type, other) in FOREIGN_KEYS {
        let Some(column) = header::find(columns, names) else { continue };
        let mut ends = [End::new(id, own), End::new(column, other)];
        if edge_type == INCOMING {
            ends.reverse();
        }
        shapes.push(Shape {
            is_optional: true,
            ..Shape::edge(ends, Name::Fixed(edge_type.into()), Vec::new())
        });
        taken.push(column);
    }
    let properties = properties(&table, &taken, options.properties || known_label(own).is_none());
    shapes.insert(0, Shape::vertex(id, Name::Fixed(own.into()), properties));
    Ok(Draft { table, shapes, rows: None })
}

fn edges(mut table: Table, [from, name, to]: [&str; 3], options: &Options) -> Result<Draft> {
    let ids: Vec<_> =
        (0..table.head.columns.len()).filter(|&at| is_id(&table.head.columns[at])).collect();
    let [first, second, ..] = ids[..] else {
        return Err(
            table.refuse("expected a header with the ids of both ends, as in `Person.id|Post.id`")
        );
    };
    let names_label =
        |at: usize, own: &str| plain(&table.head.columns[at]).starts_with(&plain(own));
    let is_turned =
        !names_label(first, from) && names_label(first, to) && names_label(second, from);
    let ends = if is_turned { [second, first] } else { [first, second] };

    let known = known_edge_type(name);
    let mut properties = properties(&table, &ends, options.properties || known.is_none());
    if let (Some(at), Some((_, called))) =
        (properties.iter().position(|own| own.name == CREATED), known)
    {
        match (called, &properties[at].origin) {
            (Some(called), _) => properties[at].name = called.into(),
            (None, &Origin::Column(column)) => {
                properties.remove(at);
                table.head.columns[column].push_str(":IGNORE");
            }
            (None, _) => {}
        }
    }
    let ends = [End::new(ends[0], label(from)), End::new(ends[1], label(to))];
    let name = Name::Fixed(known.map_or(name, |known| known.0).into());
    Ok(Draft::new(table, Shape::edge(ends, name, properties)))
}

/// The columns of a person's id and of an item of their list.
struct Items(usize, usize, IdRule);

impl Gather for Items {
    type Batch = Vec<(Id, String)>;

    fn row(&self, items: &mut Self::Batch, _: u64, fields: &[Field<'_>]) -> Result<(), String> {
        items.push((self.2.read(&fields[self.0])?, fields[self.1].text().into()));
        Ok(())
    }
}

/// Joins each person's items with `;`, in the order of their rows.
fn read_lists(entries: &[&Entry], name: &str, options: &Options) -> Result<HashMap<Id, String>> {
    let mut lists = HashMap::<Id, String>::default();
    let mut allowance = Allowance::of(entries.iter().map(|entry| &*entry.path));
    for entry in entries {
        let table = open_table(entry, options)?;
        let item = table.head.columns.iter().position(|column| plain(column).starts_with(name));
        let id = table.head.columns.iter().position(|column| plain(column) == "personid");
        let (Some(id), Some(item)) = (id, item) else {
            return Err(table.refuse(format!("expected the header `Person.id|{name}`")));
        };
        let rule = options.ids.map_or_else(|| IdRule::of(table.sample(id)), IdRule::Given);
        table.scan(&Items(id, item, rule), &Silent, |gathered| {
            for (id, item) in gathered.batch {
                allowance.spend(item.len() + 1).map_err(|why| error_in(&entry.path, why))?;
                lists.entry(id).and_modify(|list| list.extend([";", &item])).or_insert(item);
            }
            gathered
                .faults
                .into_iter()
                .next()
                .map_or(Ok(()), |(line, fault)| Err(table.error(line, fault)))
        })?;
    }
    Ok(lists)
}

pub(super) fn open(path: &Path, options: &Options) -> Result<Found> {
    if options.undirected {
        return Err(error_in(
            path,
            "SNB's edges have their own directions, so they cannot be read as undirected",
        ));
    }
    let mut entries = folder::list(path)?;
    entries.retain(|entry| !entry.is_doubtful && !entry.name.starts_with("updateStream"));
    let mut drafts = Vec::new();
    for entry in
        entries.iter().filter(|entry| LISTS.iter().all(|list| plain(&entry.name) != list.0))
    {
        let table = open_table(entry, options)?;
        drafts.push(match Vec::from_iter(entry.name.split('_'))[..] {
            // Spark leaves an empty file where a part has no rows.
            _ if entry.is_part && table.head.is_empty() => continue,
            [own] => vertices(table, label(own), options)?,
            [from, name, to] => edges(table, [from, name, to], options)?,
            _ => {
                let name = quoted(&entry.name);
                return Err(error_in(
                    &entry.path,
                    format_args!("the name {name} is neither LABEL nor FROM_TYPE_TO"),
                ));
            }
        });
    }
    for (table, name) in LISTS {
        let parts: Vec<_> = entries.iter().filter(|entry| plain(&entry.name) == table).collect();
        let lists = Arc::new(read_lists(&parts, name, options)?);
        let shapes = drafts.iter_mut().map(|draft| &mut draft.shapes[0]);
        for persons in
            shapes.filter(|shape| !parts.is_empty() && shape.name.fixed() == Some("Person"))
        {
            persons.properties.push(Property {
                name: name.into(),
                origin: Origin::Joined(lists.clone()),
                kind: Some(Kind::Text),
            });
        }
    }
    if drafts.is_empty() {
        return Err(error_in(
            path,
            "there are no SNB tables, such as person_0_0.csv, in this folder",
        ));
    }
    assemble(drafts, &[], |name| name == SYMMETRIC, options)
}
