//! METIS's adjacency lists: a header, and then a line of neighbours for each vertex from 1.
//!
//! A vertex is known by the position of its line, so no bad line can be skipped.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use hopbound_graph::random::mix;
use hopbound_graph::{EdgeTypeId, LabelId, Result, Silent, Value, Vertex};

use super::declared::{Declared, count};
use crate::field::integer;
use crate::reader::{Found, Output, Piece};
use crate::text::{Text, error_at, error_in, quoted};
use crate::{EDGE, FileReport, Options, VERTEX, plain_schema};

/// Partitioners balance a handful of weights at once.
const MAX_WEIGHTS: u64 = 1024;

fn is_comment(line: &str) -> bool {
    line.trim_start().starts_with(['%', '#'])
}

/// Whether a file that has no telling name begins as adjacency lists do: with a header, and then
/// lines of numbers that are not pairs with a few faults among them.
pub(super) fn looks_like(top: &str) -> bool {
    let mut lines =
        top.lines().filter(|line| !is_comment(line) && !line.trim().is_empty()).take(256);
    let is_numbers =
        |line: &str| line.bytes().all(|byte| byte.is_ascii_digit() || byte.is_ascii_whitespace());
    let Some(Ok(header)) = lines.next().map(Header::parse) else { return false };
    let widths: Option<Vec<_>> =
        lines.map(|line| is_numbers(line).then(|| line.split_whitespace().count())).collect();
    widths.is_some_and(|widths| {
        let others = widths.iter().filter(|&&width| width != 2).count();
        let adds_up = widths.iter().sum::<usize>() as u64 == 2 * header.edges;
        let is_ragged = BTreeSet::from_iter(&widths).len() > if adds_up { 1 } else { 2 };
        widths.len() as u64 <= header.vertices && is_ragged && 2 * others >= widths.len()
    })
}

struct Header {
    vertices: u64,
    edges: u64,
    /// The names of the numbers with which each line begins.
    vertex_values: Vec<String>,
    has_edge_weights: bool,
}

impl Header {
    fn parse(line: &str) -> Result<Self, String> {
        let words: Vec<_> = line.split_whitespace().take(5).collect();
        let (vertices, edges, code, weights) = match words[..] {
            [vertices, edges] => (vertices, edges, "0", "1"),
            [vertices, edges, code] => (vertices, edges, code, "1"),
            [vertices, edges, code, weights] => (vertices, edges, code, weights),
            _ => return Err("expected METIS's header: vertices, edges, and perhaps a code and a count of weights".into()),
        };
        let flags = u8::from_str_radix(code, 2).ok().filter(|&flags| flags < 8);
        let flags = flags.ok_or_else(|| {
            format!("the code {} is not up to three digits of 0 or 1", quoted(code))
        })?;
        let weights = match count(weights, "number of weights")? {
            _ if flags & 2 == 0 => Vec::new(),
            0 | 1 => vec!["weight".into()],
            count @ ..=MAX_WEIGHTS => (1..=count).map(|at| format!("weight{at}")).collect(),
            count => return Err(format!("a vertex can have {MAX_WEIGHTS} weights, not {count}")),
        };
        Ok(Self {
            vertices: Declared::new(1, vertices)?.len(),
            edges: count(edges, "number of edges")?,
            vertex_values: (flags & 4 != 0)
                .then(|| "size".into())
                .into_iter()
                .chain(weights)
                .collect(),
            has_edge_weights: flags & 1 != 0,
        })
    }
}

struct Lists {
    path: PathBuf,
    options: Options,
    saved_as: String,
    header: Header,
    header_line: u64,
}

pub(super) fn open(path: &Path, options: &Options) -> Result<Found> {
    let mut text = Text::open(path, options.encoding, &Silent)?;
    let (header_line, header) = loop {
        let block = text.block()?.ok_or_else(|| error_in(path, "METIS's header is missing"))?;
        let mut lines = (block.line..).zip(block.text.lines());
        if let Some((line, header)) =
            lines.find(|(_, line)| !is_comment(line) && !line.trim().is_empty())
        {
            break (line, Header::parse(header).map_err(|why| error_at(path, line, why))?);
        }
    };
    let kept = |names: Vec<String>| if options.properties { names } else { Vec::new() };
    let of_edges = Vec::from_iter(header.has_edge_weights.then(|| "weight".into()));
    let schema = plain_schema([header.vertex_values.clone(), of_edges].map(kept), true)?;
    let is_unread =
        !options.properties && (header.has_edge_weights || !header.vertex_values.is_empty());
    let remark =
        is_unread.then(|| error_at(path, header_line, "the weights are not read").to_string());
    let (path, options, saved_as) = (path.to_owned(), options.clone(), text.saved_as().join(", "));
    let pieces: Vec<Box<dyn Piece>> =
        vec![Box::new(Lists { path, options, saved_as, header, header_line })];
    Ok(Found { schema, pieces, kinds: Default::default(), remarks: Vec::from_iter(remark) })
}

impl Lists {
    /// Reads a line into a vertex's values and its neighbours with their weights.
    fn parse(
        &self,
        line: &str,
        values: &mut Vec<Value<'_>>,
        edges: &mut Vec<(i64, i64)>,
    ) -> Result<(), String> {
        let Header { vertices, vertex_values, has_edge_weights, .. } = &self.header;
        let mut words = line.split_whitespace();
        values.clear();
        edges.clear();
        for name in vertex_values {
            values.push(Value::Int(integer(words.next().unwrap_or_default(), name)?));
        }
        while let Some(word) = words.next() {
            let neighbour = integer(word, "neighbour")?;
            if !(1..=vertices.cast_signed()).contains(&neighbour) {
                return Err(format!("the neighbour {neighbour} is not between 1 and {vertices}"));
            }
            let weight = if *has_edge_weights { words.next().unwrap_or_default() } else { "0" };
            edges.push((neighbour, integer(weight, "edge's weight")?));
        }
        Ok(())
    }

    /// `balance` is the sum of a hash of each edge from its lower end, less that from its higher.
    fn check_totals(&self, vertices: u64, edges: u64, balance: u64) -> Result<()> {
        let Header { vertices: declared, edges: promised, .. } = self.header;
        let fault = if vertices < declared {
            format!("{declared} vertices are declared, and there are lines for {vertices}")
        } else if balance != 0 {
            "some edge is not listed at both its ends, or not with the same weight".into()
        } else if edges != promised {
            format!("{promised} edges are declared, and there are {edges}")
        } else {
            return Ok(());
        };
        Err(error_in(&self.path, fault + "; if this is not METIS's format, give --format"))
    }
}

impl Piece for Lists {
    fn describe(&self) -> Option<FileReport> {
        let holds = vec![VERTEX.into(), format!("{EDGE}: {VERTEX} to {VERTEX}")];
        Some(FileReport {
            path: self.path.clone(),
            saved_as: self.saved_as.clone(),
            holds,
            rows: 0,
        })
    }

    fn scan(&self, output: &mut Output<'_>) -> Result<()> {
        let (mut id, mut balance) = (0i64, 0u64);
        let (mut values, mut edges) = (Vec::new(), Vec::new());
        let (vertex, keeps) = (|id| Vertex::new(LabelId(0), id), self.options.properties);
        Text::open(&self.path, self.options.encoding, output.progress)?.each_line(
            |number, line| {
                let is_past = id.cast_unsigned() == self.header.vertices;
                if number <= self.header_line
                    || is_comment(line)
                    || (is_past && line.trim().is_empty())
                {
                    return Ok(());
                }
                let parsed = match is_past {
                    true => Err(format!("{id} vertices are declared, and this line is one more")),
                    false => self.parse(line, &mut values, &mut edges),
                };
                parsed.map_err(|why| error_at(&self.path, number, why))?;
                id += 1;
                output.count_rows(1);
                output.sink.vertex(&vertex(id), if keeps { &values } else { &[] })?;
                for &(other, weight) in &edges {
                    let hash = [id.min(other), id.max(other), weight]
                        .iter()
                        .fold(0, |sum, part| mix(sum ^ part.cast_unsigned()));
                    balance = balance
                        .wrapping_add(hash.wrapping_mul((other - id).signum().cast_unsigned()));
                    if id <= other {
                        let weight = &[Value::Int(weight)]
                            [..usize::from(keeps && self.header.has_edge_weights)];
                        output.edge(EdgeTypeId(0), &vertex(id), &vertex(other), weight)?;
                    }
                }
                Ok(())
            },
        )?;
        // The empty line of a last vertex that has no edges is lost with the file's last newline.
        if id.cast_unsigned() + 1 == self.header.vertices && self.header.vertex_values.is_empty() {
            id += 1;
            output.sink.vertex(&vertex(id), &[])?;
        }
        self.check_totals(id.cast_unsigned(), output.tally.edges, balance)
    }
}
