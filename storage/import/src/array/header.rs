//! The top of a `.npy` file: a magic number, a version, a length, and a dictionary in Python.

use std::io::Read;

use super::element;
use crate::text::quoted;

pub(super) const MAGIC: &[u8] = b"\x93NUMPY";
/// NumPy itself refuses more than 10,000 bytes.
const MAX_LEN: u32 = 1 << 16;

pub(super) struct Header {
    pub(super) element: u8,
    pub(super) is_big_endian: bool,
    pub(super) is_by_column: bool,
    pub(super) shape: Vec<u64>,
    /// Where the numbers begin.
    pub(super) end: u64,
}

pub(super) fn read(mut file: impl Read) -> Result<Header, String> {
    let mut start = [0; MAGIC.len() + 2];
    if file.read_exact(&mut start).is_err() || !start.starts_with(MAGIC) {
        return Err("this is not an array as numpy.save writes it".into());
    }
    let width = match start[MAGIC.len()] {
        1 => 2,
        2 | 3 => 4,
        other => return Err(format!("the array has format version {other}; 1 to 3 are read")),
    };
    let (mut len, damaged) = ([0; 4], || "the array's header is damaged".to_owned());
    file.read_exact(&mut len[..width]).map_err(|_| damaged())?;
    let len = Some(u32::from_le_bytes(len)).filter(|&len| len <= MAX_LEN).ok_or_else(damaged)?;
    let mut text = vec![0; len as usize];
    file.read_exact(&mut text).map_err(|_| damaged())?;
    let text = String::from_utf8_lossy(&text).replace('"', "'").replace(' ', "");

    let after = |key: &str| Some(text.split_once(&format!("'{key}':"))?.1);
    let described = after("descr").ok_or_else(damaged)?;
    let described = described.strip_prefix('\'').and_then(|rest| rest.split('\'').next());
    let described = described.ok_or("the array holds records, not plain numbers")?;
    let shape = after("shape").and_then(|rest| rest.strip_prefix('(')?.split(')').next());
    // Python 2 wrote long integers with an L.
    let sizes = shape.ok_or_else(damaged)?.split_terminator(',');
    let sizes = sizes.map(|size| size.trim_end_matches('L').parse().map_err(|_| damaged()));
    Ok(Header {
        element: element_of(described).ok_or_else(|| {
            let described = quoted(described);
            format!("the array has the dtype {described}; booleans, integers and floats of up to 64 bits are read")
        })?,
        is_big_endian: described.starts_with('>'),
        is_by_column: after("fortran_order").ok_or_else(damaged)?.starts_with("True"),
        shape: sizes.collect::<Result<_, _>>()?,
        end: (start.len() + width) as u64 + u64::from(len),
    })
}

/// From a description such as `<f4`.
fn element_of(described: &str) -> Option<u8> {
    let (kind, width) = described.trim_start_matches(['<', '>', '|']).split_at_checked(1)?;
    let bits = 8 * u32::from(width.parse::<u8>().ok()?);
    element::named(&match (kind, bits) {
        ("b", 8) => "bool".into(),
        ("i", _) => format!("int{bits}"),
        ("u", _) => format!("uint{bits}"),
        ("f", _) => format!("float{bits}"),
        _ => return None,
    })
}
