//! An edge list: one file with the two ends of an edge in each row.

use std::path::Path;

use hopbound_graph::Result;

use crate::field::IdRule;
use crate::reader::Found;
use crate::table::{Draft, End, Name, Property, Shape, Table, assemble};
use crate::text::header::{self, Role, before_id, plain};
use crate::text::{error_in, quoted};
use crate::{EDGE, Options, VERTEX};

const HOW: &str = "call them `from` and `to`, or give --columns FROM,TO";

/// What the first two columns of a header may be called, though in a table with other columns
/// these names need not mean an edge.
const ROLES: [[&str; 2]; 10] = [
    ["caller", "callee"],
    ["citing", "cited"],
    ["follower", "followee"],
    ["follower", "followed"],
    ["origin", "destination"],
    ["parent", "child"],
    ["sender", "receiver"],
    ["sender", "recipient"],
    ["user", "friend"],
    ["user", "item"],
];

/// Reads the top of an edge list.
pub(super) fn table(path: &Path, options: &Options) -> Result<Table> {
    let is_id = |name: &String| before_id(name).is_some() || matches!(&*plain(name), "id1" | "id2");
    let is_chosen = |name: &String| {
        options
            .columns
            .iter()
            .any(|chosen| chosen.eq_ignore_ascii_case(name) && chosen.parse::<usize>().is_err())
    };
    Table::open(path, options, &|names| {
        header::ends(names).is_some()
            || names.iter().any(|name| Role::of(name).is_key() || is_chosen(name))
            || matches!(names, [a, b, ..] if is_id(a) && is_id(b) || ROLES.contains(&[&plain(a), &plain(b)]))
    })
}

pub(super) fn open(path: &Path, options: &Options) -> Result<Found> {
    let mut table = table(path, options)?;
    if !table.head.has_header && options.header.is_none() && is_numbered_header(&table) {
        table = self::table(path, &Options { header: Some(true), ..options.clone() })?;
        table.head.remarks.push((table.head.line, "this row is taken for the header".into()));
    }
    if table.head.is_empty() {
        return Err(error_in(path, "there are no edges in this file"));
    }
    if table.head.columns.len() < 2 {
        return Err(table.refuse("an edge needs two ids, and this row has one field"));
    }
    let ([from, to], type_column) = columns(&table, options)?;
    if !table.head.has_header && options.header.is_none() && may_be_header(&table, [from, to]) {
        let doubt = "this row is taken for an edge; if it is a header, give --header yes";
        table.head.remarks.push((table.head.line, doubt.into()));
    }
    // NetworkX writes an edge's attributes after it, spaces and all.
    if table.sample(2).next().is_some_and(|field| field.starts_with('{'))
        && !table.head.has_header
        && (from, to, type_column) == (0, 1, None)
        && let Some(layout) = &mut table.layout
    {
        (layout.width, layout.open_ended) = (3, true);
        table.head.columns.truncate(3);
    }
    let mut properties = Vec::new();
    if options.properties {
        name_columns(&mut table, &[]);
        properties =
            Property::others(&table, &Vec::from_iter([from, to].into_iter().chain(type_column)));
    }
    let name = type_column.map_or(Name::Fixed(EDGE.into()), Name::Column);
    let shape = Shape::edge([End::new(from, VERTEX), End::new(to, VERTEX)], name, properties);
    assemble(vec![Draft::new(table, shape)], &[VERTEX], |_| false, options)
}

/// Gives the columns that have no name one of `names` from the third on, or else their position.
pub(super) fn name_columns(table: &mut Table, names: &[&str]) {
    for (at, column) in
        table.head.columns.iter_mut().enumerate().filter(|(_, name)| name.is_empty())
    {
        let name = at.checked_sub(2).and_then(|at| names.get(at));
        *column = name.map_or_else(|| format!("column{}", at + 1), |&name| name.to_owned());
    }
}

/// The columns of the ends, and of the edge types if there is one.
fn columns(table: &Table, options: &Options) -> Result<([usize; 2], Option<usize>)> {
    let names = &table.head.columns;
    let chosen = options.columns.iter().map(|chosen| {
        let by_position =
            || chosen.parse::<usize>().ok()?.checked_sub(1).filter(|&at| at < names.len());
        let column = by_position()
            .or_else(|| names.iter().position(|name| name.eq_ignore_ascii_case(chosen)));
        column.ok_or_else(|| table.refuse(format!("there is no column {}", quoted(chosen))))
    });
    if let [from, to, ref rest @ ..] = chosen.collect::<Result<Vec<_>>>()?[..] {
        return Ok(([from, to], rest.first().copied()));
    }
    let is_index = table.head.has_header
        && matches!(&*plain(&names[0]), "" | "id" | "index" | "edgeid" | "unnamed0");
    let is_typed = |at: usize| IdRule::of(table.sample(at)) == IdRule::Text;
    let ends = match header::ends(names) {
        Some(ends) => ends,
        None if names.len() > 2 && is_index => {
            return Err(table.refuse(format!("cannot tell which columns are the ends; {HOW}")));
        }
        // Triples have the edge type between the ends.
        None if names.len() >= 3
            && is_typed(1)
            && is_typed(0) == is_typed(2)
            && repeats(table, 1) =>
        {
            return Err(table.refuse("the second column can be an end or an edge type; give --columns 1,2 or --columns 1,3,2"));
        }
        None => [0, 1],
    };
    Ok((
        ends,
        header::find(names, &header::TYPE)
            .filter(|at| !ends.contains(at) && !names[*at].contains(':')),
    ))
}

/// Whether a column has no value in common with the first, and fewer values than the third.
fn repeats(table: &Table, column: usize) -> bool {
    let [first, own, third] =
        [0, column, 2].map(|at| table.sample(at).collect::<foldhash::HashSet<_>>());
    own.is_disjoint(&first) && (own.len() < third.len() || !first.is_disjoint(&third))
}

/// Whether the first row is like `node1,node2`, and no other row has such an id.
fn is_numbered_header(table: &Table) -> bool {
    let [first, rest @ ..] = &table.head.sample[..] else { return false };
    let [a, b, ..] = &first[..] else { return false };
    let is_word = |stem: &&str| stem.len() > 3 && stem.starts_with(char::is_alphabetic);
    let stem = a.strip_suffix('1').filter(|stem| b.strip_suffix('2') == Some(stem)).filter(is_word);
    stem.is_some_and(|stem| {
        !rest.is_empty() && !rest.iter().flatten().any(|id| id.starts_with(stem))
    })
}

/// Whether the first row is words that no other row has as ids.
fn may_be_header(table: &Table, ends: [usize; 2]) -> bool {
    let Some((first, rest)) = table.head.sample.split_first() else { return false };
    let is_word = |id: &String| {
        id.chars().filter(char::is_ascii_digit).count() <= 1
            && IdRule::of([&**id].into_iter()) == IdRule::Text
    };
    let comes_again = |id: &String| rest.iter().any(|row| ends.iter().any(|&at| row[at] == *id));
    ends.iter().all(|&at| is_word(&first[at]) && !comes_again(&first[at]))
}
