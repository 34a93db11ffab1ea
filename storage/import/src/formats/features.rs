//! Vertices that are numbered from 0, with each property in an array or a file of its own.
//!
//! A row of several numbers is a vector, which keeps their type and their bytes.

use std::path::{Path, PathBuf};

use encoding_rs::Encoding;
use hopbound_graph::{Cells, Error, LabelId, Progress, Result, Silent, Value, Vertex};

use super::declared::Declared;
use crate::array::{Array, element};
use crate::field::{Kind, trim};
use crate::reader::{Output, Piece};
use crate::text::{Text, error_at, error_in};
use crate::{FileReport, Options};

/// A dump writes a vertex as one line, of at most 16 MiB, and a byte can take 12 there.
const MAX_ROW_BYTES: u64 = 1 << 20;

/// One property of every vertex.
pub(super) enum Column<'a> {
    Array(Array<'a>),
    Lines(Lines),
}

/// A text file with a line of numbers for each vertex.
pub(super) struct Lines {
    path: PathBuf,
    encoding: Option<&'static Encoding>,
    delimiter: char,
    element: u8,
    width: usize,
}

/// Appends the cell of the next vertex, or says that there is none.
type Cursor<'a> = Box<dyn FnMut(&mut Vec<u8>) -> Result<bool> + 'a>;

/// The lines of a file that are not blank, each with its number.
fn rows<'a>(mut text: Text<'a>) -> impl Iterator<Item = Result<(u64, String)>> + 'a {
    std::iter::from_fn(move || text.block().transpose()).flat_map(|block| match block {
        Ok(block) => (block.line..)
            .zip(block.text.lines())
            .filter(|(_, line)| !trim(line).is_empty())
            .map(|(at, line)| Ok((at, line.to_owned())))
            .collect(),
        Err(error) => vec![Err(error)],
    })
}

fn fields(line: &str, delimiter: char) -> impl Iterator<Item = &str> {
    line.split(delimiter).map(|field| trim(field).trim_matches('"'))
}

impl Lines {
    /// Finds the type as OGB's own reader does: `int64` if all numbers are integers, else `float32`.
    /// A lone float is kept in 64 bits, as every other property is.
    fn open(path: &Path, encoding: Option<&'static Encoding>) -> Result<Self> {
        let (mut first, mut has_floats, mut has_last) = (None, false, false);
        for row in rows(Text::open(path, encoding, &Silent)?) {
            let (_, line) = row?;
            let (delimiter, _) = *first.get_or_insert_with(|| {
                let delimiter = ['\t', ';'].into_iter().find(|&own| line.contains(own));
                let delimiter = delimiter.unwrap_or(',');
                (delimiter, fields(&line, delimiter).count())
            });
            has_floats |= fields(&line, delimiter).any(|field| field.parse::<i128>().is_err());
            has_last |= !line.trim_end_matches(' ').ends_with(delimiter);
            if has_floats && has_last {
                break;
            }
        }
        let (delimiter, width) = first.ok_or_else(|| error_in(path, "the file is empty"))?;
        if !has_last {
            let doubt = "every row ends with a delimiter; remove it, or write NaN after it";
            return Err(error_in(path, doubt));
        }
        let name = match (has_floats, width) {
            (false, _) => "int64",
            (true, 1) => "float64",
            (true, _) => "float32",
        };
        let element = element::named(name).expect("these are among the types");
        if (width * element::width(element)) as u64 > MAX_ROW_BYTES {
            return Err(error_in(path, too_long()));
        }
        Ok(Self { path: path.to_owned(), encoding, delimiter, element, width })
    }

    fn parse(&self, line: &str, bytes: &mut Vec<u8>) -> Result<(), String> {
        bytes.clear();
        for field in fields(line, self.delimiter) {
            // Data frames write NaN as nothing.
            element::push(self.element, if field.is_empty() { "NaN" } else { field }, bytes)
                .map_err(|why| {
                    why + "; expected only numbers, with a decimal point and no header"
                })?;
        }
        match bytes.len() / element::width(self.element) {
            count if count == self.width => Ok(()),
            count => {
                Err(format!("there are {count} numbers, and the first row has {}", self.width))
            }
        }
    }
}

fn too_long() -> String {
    format!("a vector has at most {} MiB", MAX_ROW_BYTES >> 20)
}

impl<'a> Column<'a> {
    pub(super) fn open(path: &Path, options: &Options) -> Result<Self> {
        match path.extension().is_some_and(|ending| ending == "npy") {
            true => Self::of(Array::open(path)?),
            false => Lines::open(path, options.encoding).map(Self::Lines),
        }
    }

    pub(super) fn of(array: Array<'a>) -> Result<Self> {
        match array.shape[..] {
            [_, _] if array.row_bytes() > MAX_ROW_BYTES => Err(array.refuse(&too_long())),
            [_] | [_, 1..=u64::MAX] => Ok(Self::Array(array)),
            _ => Err(array.refuse("a property has a number or a row of numbers for each vertex")),
        }
    }

    fn path(&self) -> &Path {
        match self {
            Self::Array(Array { path, .. }) | Self::Lines(Lines { path, .. }) => path,
        }
    }

    pub(super) fn kind(&self) -> Kind {
        match self {
            Self::Array(array) if array.shape.len() == 1 => element::kind(array.element),
            Self::Lines(lines) if lines.width == 1 => element::kind(lines.element),
            _ => Kind::Vector,
        }
    }

    fn summary(&self) -> String {
        let name = self.path().file_name().unwrap_or_default().display();
        match self {
            Self::Array(array) => format!("{name}: {}", array.summary()),
            Self::Lines(lines) => {
                format!("{name}: {} {} a row", lines.width, element::name(lines.element))
            }
        }
    }

    fn cursor<'c>(&'c self, progress: &'c dyn Progress) -> Result<Cursor<'c>> {
        let is_vector = self.kind() == Kind::Vector;
        let write = move |row: Value<'_>, cells: &mut Vec<u8>| match is_vector {
            true => row.write(cells),
            false => row.numbers().for_each(|number| number.write(cells)),
        };
        let mut bytes = Vec::new();
        Ok(match self {
            Self::Array(array) => {
                let (mut row, mut at, len) = (0, 0, array.row_bytes() as usize);
                Box::new(move |cells| {
                    if row == array.rows() {
                        return Ok(false);
                    }
                    if at == bytes.len() {
                        (bytes, at) = (array.block(row)?, 0);
                        progress.advance(bytes.len() as u64);
                    }
                    write(Value::Vector(array.element, &bytes[at..at + len]), cells);
                    (row, at) = (row + 1, at + len);
                    Ok(true)
                })
            }
            Self::Lines(lines) => {
                let mut rows = rows(Text::open(&lines.path, lines.encoding, progress)?);
                Box::new(move |cells| {
                    let Some((at, line)) = rows.next().transpose()? else { return Ok(false) };
                    lines.parse(&line, &mut bytes).map_err(|why| error_at(&lines.path, at, why))?;
                    write(Value::Vector(lines.element, &bytes), cells);
                    Ok(true)
                })
            }
        })
    }

    fn miscount(&self, rows: &str, vertices: u64) -> Error {
        error_in(self.path(), format_args!("there are {rows} rows for {vertices} vertices"))
    }
}

/// The vertices of one label, with at least one column, in the order of the label's properties.
pub(super) struct Described<'a> {
    label: LabelId,
    name: String,
    count: u64,
    columns: Vec<Column<'a>>,
}

impl<'a> Described<'a> {
    pub(super) fn new(
        (label, name): (LabelId, &str),
        ids: &Declared,
        columns: Vec<Column<'a>>,
    ) -> Result<Self> {
        for column in &columns {
            if let Column::Array(array) = column
                && array.rows() != ids.len()
            {
                return Err(column.miscount(&array.rows().to_string(), ids.len()));
            }
        }
        Ok(Self { label, name: name.into(), count: ids.len(), columns })
    }
}

impl Piece for Described<'_> {
    fn describe(&self) -> Option<FileReport> {
        let size = |path: &&Path| path.metadata().map_or(0, |file| file.len());
        Some(FileReport {
            path: self.columns.iter().map(Column::path).max_by_key(size)?.to_owned(),
            saved_as: Vec::from_iter(self.columns.iter().map(Column::summary)).join("; "),
            holds: vec![self.name.clone()],
            rows: 0,
        })
    }

    fn scan(&self, output: &mut Output<'_>) -> Result<()> {
        let cursors =
            self.columns.iter().map(|column| Ok((column, column.cursor(output.progress)?)));
        let (mut cursors, mut cells) = (cursors.collect::<Result<Vec<_>>>()?, Vec::new());
        for id in 0..self.count {
            cells.clear();
            for (column, next) in &mut cursors {
                if !next(&mut cells)? {
                    return Err(column.miscount(&id.to_string(), self.count));
                }
            }
            let vertex = Vertex::new(self.label, id.cast_signed());
            output.sink.vertex(&vertex, &Cells::new(&cells).values()?)?;
        }
        output.count_rows(self.count);
        for (column, next) in &mut cursors {
            if next(&mut cells)? {
                return Err(column.miscount(&format!("more than {}", self.count), self.count));
            }
        }
        Ok(())
    }
}
