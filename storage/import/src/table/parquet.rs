//! The flat columns of a Parquet file.

use std::cell::Cell;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::sync::{Arc, Once};

use hopbound_graph::{Error, Progress, Result, Silent, Value};
use parquet::basic::{ConvertedType, Encoding, LogicalType, TimeUnit, Type};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::{ByteArray, DataType};
use parquet::errors::{ParquetError, Result as Parsed};
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::schema::types::ColumnDescriptor;

use super::parquet_pages::Pages;
use super::{Gather, Gathered, parallel};
use crate::allowance::Allowance;
use crate::field::{Field, Kind};
use crate::text::{Head, error_in, quoted};

/// How a Parquet file begins.
const MAGIC: &[u8] = b"PAR1";
/// A thread's share of a file at a time.
const CHUNK_FIELDS: usize = 1 << 16;
/// The same in bytes of text. Rows share the values of a dictionary only until they are gathered.
const SHARE_BYTES: usize = 4 << 20;
/// Text that is stored as its difference from the row before is read so many rows at a time, since
/// each row can be as long as a page.
const DELTA_ROWS: usize = 4;
const SAMPLE_ROWS: usize = 256;
const DAY: i64 = 86_400_000;

pub(crate) fn is_parquet(path: &Path) -> Result<bool> {
    let mut start = Vec::new();
    let read = File::open(path).and_then(|file| file.take(5).read_to_end(&mut start));
    read.map_err(Error::file(path))?;
    // What follows the mark is Thrift, which no text begins with.
    Ok(start
        .strip_prefix(MAGIC)
        .is_some_and(|rest| rest.iter().all(|byte| !byte.is_ascii_graphic())))
}

/// What the numbers or bytes of a column stand for.
#[derive(Clone, Copy)]
enum Meaning {
    Plain(Kind),
    Unsigned,
    Days,
    /// So many to a millisecond.
    Ticks(i64),
    /// With so many digits after the point.
    Decimal(i32),
    Uuid,
}

impl Meaning {
    /// `None` for lists, structures and what else has no value here.
    fn of(column: &ColumnDescriptor) -> Option<Self> {
        use ConvertedType as Old;
        if column.max_rep_level() > 0 || column.path().parts().len() > 1 {
            return None;
        }
        Some(match (column.logical_type_ref(), column.converted_type(), column.physical_type()) {
            (Some(LogicalType::Uuid), ..) => Self::Uuid,
            (Some(LogicalType::Timestamp(stamp)), ..) => Self::Ticks(match stamp.unit {
                TimeUnit::MILLIS => 1,
                TimeUnit::MICROS => 1000,
                TimeUnit::NANOS => 1_000_000,
            }),
            (_, Old::TIMESTAMP_MILLIS, _) | (.., Type::INT96) => Self::Ticks(1),
            (_, Old::TIMESTAMP_MICROS, _) => Self::Ticks(1000),
            (Some(LogicalType::Time(_)), ..) | (_, Old::TIME_MILLIS | Old::TIME_MICROS, _) => {
                return None;
            }
            (_, Old::DATE, _) => Self::Days,
            (_, Old::DECIMAL, _) => Self::Decimal(column.type_scale()),
            (_, Old::UINT_32 | Old::UINT_64, _) => Self::Unsigned,
            (.., Type::BOOLEAN) => Self::Plain(Kind::Bool),
            (.., Type::INT32 | Type::INT64) => Self::Plain(Kind::Int),
            (.., Type::FLOAT | Type::DOUBLE) => Self::Plain(Kind::Float),
            (_, Old::UTF8 | Old::ENUM | Old::JSON, _) => Self::Plain(Kind::Text),
            _ => return None,
        })
    }

    fn kind(self) -> Kind {
        match self {
            Self::Plain(kind) => kind,
            Self::Unsigned | Self::Decimal(0) => Kind::Int,
            Self::Days | Self::Ticks(_) => Kind::Date,
            Self::Decimal(_) => Kind::Float,
            Self::Uuid => Kind::Text,
        }
    }

    fn number(self, int: i64, unsigned: u64) -> Stored {
        Stored::Value(match self {
            Self::Unsigned => i64::try_from(unsigned).map_or(Value::Big(unsigned), Value::Int),
            Self::Days => Value::Int(int.saturating_mul(DAY)),
            Self::Ticks(ticks) => Value::Int(int.div_euclid(ticks)),
            Self::Decimal(scale) => return decimal(int.into(), scale),
            Self::Plain(_) | Self::Uuid => Value::Int(int),
        })
    }

    fn bytes(self, bytes: ByteArray) -> Stored {
        match (self, bytes.data()) {
            (Self::Uuid, data) => uuid::Uuid::from_slice(data)
                .map_or(Stored::Unfit, |uuid| Stored::Value(Value::Uuid(uuid))),
            (Self::Decimal(scale), data @ [first, ..]) if data.len() <= 16 => {
                let sign = if *first > 127 { -1 } else { 0 };
                decimal(data.iter().fold(sign, |sum, &byte| sum << 8 | i128::from(byte)), scale)
            }
            (Self::Decimal(_), _) => Stored::Unfit,
            _ => Stored::Text(bytes),
        }
    }
}

/// A decimal goes by way of text, so that it is rounded as the same number in a CSV file is.
fn decimal(digits: i128, scale: i32) -> Stored {
    match scale {
        0 => Stored::Text(digits.to_string().into_bytes().into()),
        _ => float(&format!("{digits}e-{scale}")),
    }
}

fn float(text: &str) -> Stored {
    text.parse().map_or(Stored::Unfit, |float| Stored::Value(Value::Float(float)))
}

#[derive(Clone)]
enum Stored {
    Value(Value<'static>),
    Text(ByteArray),
    Unfit,
}

impl Stored {
    fn text_bytes(&self) -> usize {
        if let Self::Text(bytes) = self { bytes.len() } else { 0 }
    }

    fn field(&self) -> Result<Field<'_>, String> {
        match self {
            Self::Value(Value::Float(float)) if float.is_nan() => Ok(Field::Typed(Value::Null)),
            Self::Value(value) => Ok(Field::Typed(*value)),
            Self::Text(bytes) => (str::from_utf8(bytes.data())
                .map(|text| Field::Text(text.into())))
            .map_err(|_| "a field is not UTF-8 text".into()),
            Self::Unfit => Err("a decimal or a UUID has too many digits".into()),
        }
    }
}

fn read_as<T: DataType>(
    reader: &mut ColumnReaderImpl<T>,
    rows: usize,
    convert: impl Fn(T::T) -> Stored,
) -> Parsed<Vec<Stored>> {
    let (mut levels, mut values) = (Vec::new(), Vec::new());
    let (read, ..) = reader.read_records(rows, Some(&mut levels), None, &mut values)?;
    if read != rows {
        return Err(ParquetError::General("a column has too few values".into()));
    }
    let mut values = values.into_iter().map(convert);
    let next = |row| values.by_ref().take(usize::from(levels.get(row) != Some(&0))).next();
    Ok((0..rows).map(next).map(|value| value.unwrap_or(Stored::Value(Value::Null))).collect())
}

fn read(reader: &mut ColumnReader, meaning: Meaning, rows: usize) -> Parsed<Vec<Stored>> {
    use ColumnReader as Of;
    let value = Stored::Value;
    match reader {
        Of::BoolColumnReader(of) => read_as(of, rows, |truth| value(Value::Bool(truth))),
        Of::Int32ColumnReader(of) => {
            read_as(of, rows, |int| meaning.number(int.into(), int.cast_unsigned().into()))
        }
        Of::Int64ColumnReader(of) => {
            read_as(of, rows, |int| meaning.number(int, int.cast_unsigned()))
        }
        Of::Int96ColumnReader(of) => {
            read_as(of, rows, |stamp| value(Value::Int(stamp.to_millis())))
        }
        // Widening 0.1 would give 0.10000000149.
        Of::FloatColumnReader(of) => read_as(of, rows, |narrow| float(&narrow.to_string())),
        Of::DoubleColumnReader(of) => read_as(of, rows, |float| value(Value::Float(float))),
        Of::ByteArrayColumnReader(of) => read_as(of, rows, |bytes| meaning.bytes(bytes)),
        Of::FixedLenByteArrayColumnReader(of) => {
            read_as(of, rows, |bytes| meaning.bytes(bytes.into()))
        }
    }
}

/// The same for text that is stored as differences, which takes more memory than its pages.
fn read_deltas(
    reader: &mut ColumnReader,
    meaning: Meaning,
    rows: usize,
    pages: &Pages,
) -> Parsed<Vec<Stored>> {
    let mut all = Vec::with_capacity(rows);
    while all.len() < rows {
        let few = read(reader, meaning, DELTA_ROWS.min(rows - all.len()))?;
        pages.spend(few.iter().map(Stored::text_bytes).sum())?;
        all.extend(few);
    }
    Ok(all)
}

/// Some rows, column by column.
struct Chunk {
    first_row: u64,
    rows: usize,
    columns: Vec<Vec<Stored>>,
}

impl Chunk {
    /// The rows from `first` on that are one thread's share, which is at least that row.
    fn share(&self, first: usize) -> Range<usize> {
        let mut bytes = 0;
        let is_last = |row: &usize| {
            bytes += self.columns.iter().map(|column| column[*row].text_bytes()).sum::<usize>();
            bytes >= SHARE_BYTES
        };
        first..(first..self.rows).find(is_last).map_or(self.rows, |last| last + 1)
    }

    fn row<'a>(&'a self, row: usize, fields: &mut Vec<Field<'a>>) -> Result<(), String> {
        fields.clear();
        self.columns
            .iter()
            .try_for_each(|column| column[row].field().map(|field| fields.push(field)))
    }
}

struct Chunks<'a> {
    path: &'a Path,
    progress: &'a dyn Progress,
    file: SerializedFileReader<Pages>,
    pages: Pages,
    /// The columns that are read, by their position in the file.
    columns: Vec<(usize, Meaning)>,
    readers: Vec<ColumnReader>,
    next_group: usize,
    left_in_group: usize,
    next_row: u64,
}

/// The library panics at some kinds of damage, where it should return an error. Such a panic is
/// caught, and is not printed; every other goes to the hook that was there before.
fn guarded<T>(path: &Path, work: impl FnOnce() -> Parsed<T>) -> Result<T> {
    static HOOK: Once = Once::new();
    thread_local!(static IS_GUARDED: Cell<bool> = const { Cell::new(false) });
    HOOK.call_once(|| {
        let before = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IS_GUARDED.get() {
                before(info);
            }
        }));
    });
    IS_GUARDED.set(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_GUARDED.set(false);
    let outcome =
        outcome.unwrap_or_else(|_| Err(ParquetError::General("the file is damaged".into())));
    outcome.map_err(|cause| error_in(path, cause))
}

impl<'a> Chunks<'a> {
    fn open(path: &'a Path, progress: &'a dyn Progress) -> Result<Self> {
        let file = File::open(path).map_err(Error::file(path))?;
        let pages = Pages::new(file, Allowance::of([path]));
        let file = guarded(path, || SerializedFileReader::new(pages.clone()))?;
        let all = file.metadata().file_metadata().schema_descr().columns().iter().enumerate();
        let columns: Vec<_> =
            all.filter_map(|(at, column)| Some((at, Meaning::of(column)?))).collect();
        if columns.is_empty() {
            return Err(error_in(path, "no column holds numbers or text"));
        }
        let readers = Vec::new();
        Ok(Self {
            path,
            progress,
            file,
            pages,
            columns,
            readers,
            next_group: 0,
            left_in_group: 0,
            next_row: 1,
        })
    }

    fn next(&mut self, most: usize) -> Result<Option<Chunk>> {
        guarded(self.path, || {
            while self.left_in_group == 0 {
                if self.next_group == self.file.num_row_groups() {
                    return Ok(None);
                }
                let group = self.file.get_row_group(self.next_group)?;
                let readers = self.columns.iter().map(|column| group.get_column_reader(column.0));
                self.readers = readers.collect::<Parsed<_>>()?;
                self.left_in_group = group.metadata().num_rows().try_into()?;
                self.progress.advance(group.metadata().compressed_size().try_into()?);
                self.next_group += 1;
            }
            let (first_row, rows) = (self.next_row, most.min(self.left_in_group));
            self.left_in_group -= rows;
            self.next_row += rows as u64;
            self.pages.renew();
            let group = self.file.metadata().row_group(self.next_group - 1);
            let columns =
                self.readers.iter_mut().zip(&self.columns).map(|(reader, &(at, meaning))| {
                    if group.column(at).encodings().any(|used| used == Encoding::DELTA_BYTE_ARRAY) {
                        read_deltas(reader, meaning, rows, &self.pages)
                    } else {
                        read(reader, meaning, rows)
                    }
                });
            Ok(Some(Chunk { first_row, rows, columns: columns.collect::<Parsed<_>>()? }))
        })
    }
}

/// The names and first values of the columns that can be read, and their kinds.
pub(super) fn head(path: &Path) -> Result<(Head, Vec<Kind>)> {
    let mut chunks = Chunks::open(path, &Silent)?;
    let mut head = Head { has_header: true, ..Head::default() };
    for column in chunks.file.metadata().file_metadata().schema_descr().columns() {
        if Meaning::of(column).is_some() {
            head.columns.push(column.name().into());
        } else if let Some(name) = column.path().parts().first() {
            head.remarks.push((
                0,
                format!(
                    "the column {} is nested, binary or a time of day, and not read",
                    quoted(name)
                ),
            ));
        }
    }
    head.remarks.dedup();
    if let Some(chunk) = chunks.next(SAMPLE_ROWS)? {
        let mut fields = Vec::new();
        for row in chunk.share(0) {
            if chunk.row(row, &mut fields).is_ok() {
                head.sample.push(fields.iter().map(|field| field.text().into()).collect());
            }
        }
    }
    Ok((head, chunks.columns.iter().map(|column| column.1.kind()).collect()))
}

pub(super) fn scan<G: Gather>(
    path: &Path,
    gather: &G,
    progress: &dyn Progress,
    consume: impl FnMut(Gathered<G::Batch>) -> Result<()>,
) -> Result<()> {
    let mut chunks = Chunks::open(path, progress)?;
    let rows = CHUNK_FIELDS.div_ceil(chunks.columns.len());
    // The chunk that is being handed out, and its next row.
    let mut rest: Option<(Arc<Chunk>, usize)> = None;
    let next = || {
        if rest.as_ref().is_none_or(|(chunk, first)| *first == chunk.rows) {
            rest = chunks.next(rows)?.map(|chunk| (Arc::new(chunk), 0));
        }
        Ok(rest.as_mut().map(|(chunk, first)| {
            let share = chunk.share(*first);
            *first = share.end;
            (chunk.clone(), share)
        }))
    };
    let work = |(chunk, share): (Arc<Chunk>, Range<usize>)| {
        let (mut fields, mut done) = (Vec::new(), Gathered::default());
        for row in share {
            let line = chunk.first_row + row as u64;
            let outcome = chunk.row(row, &mut fields);
            let outcome = outcome.and_then(|()| gather.row(&mut done.batch, line, &fields));
            done.count(line, outcome);
        }
        done
    };
    parallel::in_order(next, work, consume)
}
