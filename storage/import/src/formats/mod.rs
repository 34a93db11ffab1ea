//! The formats, and how one is told from another.

mod declared;
mod dump;
mod edge_list;
mod features;
mod folder;
mod konect;
mod matrix_market;
mod metis;
mod npy;
mod ogb;
mod snb;
mod tables;

use std::path::{Path, PathBuf};

use hopbound_graph::{Error, Result, Silent};

pub use dump::{DUMP_FILE, DumpWriter};
pub(crate) use folder::unpacked_name;
pub use npy::ArrayGraph;
pub(crate) use ogb::split_label;
pub(crate) use snb::property_kind;

use crate::reader::Reader;
use crate::table::is_parquet;
use crate::text::header::Role;
use crate::text::{Text, error_in};
use crate::{Format, Options};

pub(crate) fn open(path: &Path, options: &Options) -> Result<Reader> {
    let kind = path.metadata().map_err(Error::file(path))?.file_type();
    if !kind.is_file() && !kind.is_dir() {
        return Err(error_in(
            path,
            "a graph is read more than once, so it must be a file or a folder, not a pipe",
        ));
    }
    let path = &konect::network_in(path)
        .or_else(|| dump::graph_in(path))
        .unwrap_or_else(|| path.to_owned());
    let format = options.format.map_or_else(|| detect(path, options), Ok)?;
    if path.is_dir() && !matches!(format, Format::Tables | Format::Snb | Format::Ogb | Format::Npy)
    {
        return Err(error_in(
            path,
            format_args!("the format {format} is one file, and this is a folder"),
        ));
    }
    if !options.columns.is_empty() && format != Format::EdgeList {
        return Err(error_in(
            path,
            format_args!("--columns is for an edge list, and the format here is {format}"),
        ));
    }
    let mut dump_of = None;
    let found = match format {
        Format::Dump => dump::open(path, options, &mut dump_of),
        Format::EdgeList => edge_list::open(path, options),
        Format::Tables => tables::open(path, options),
        Format::Snb => snb::open(path, options),
        Format::Ogb => ogb::open(path, options),
        Format::Npy => npy::open(path, options),
        Format::Metis => metis::open(path, options),
        Format::MatrixMarket => matrix_market::open(path, options),
        Format::Konect => konect::open(path, options),
    }?;
    let (path, options) = (PathBuf::from(path), Options { dump_of, ..options.clone() });
    Ok(Reader { path, format, options, found, tally: Default::default() })
}

fn detect(path: &Path, options: &Options) -> Result<Format> {
    if npy::is_at(path) {
        return Ok(Format::Npy);
    }
    if path.is_dir() {
        return Ok(match () {
            () if ogb::raw_folder(path).is_some() => Format::Ogb,
            () if snb::is_snb(&folder::list(path)?, options) => Format::Snb,
            () => Format::Tables,
        });
    }
    let top = if is_parquet(path)? { String::new() } else { top(path, options)? };
    let name = folder::unpacked_name(path).to_lowercase();
    let is_marked =
        |table: crate::table::Table| table.head.columns.iter().any(|name| Role::of(name).is_key());
    Ok(match () {
        () if dump::has_header(&top) => Format::Dump,
        () if !options.columns.is_empty() => Format::EdgeList,
        () if matrix_market::has_banner(&top) || name.ends_with(".mtx") => Format::MatrixMarket,
        () if konect::structure(&top).is_some() => Format::Konect,
        () if name.ends_with(".graph") || name.ends_with(".metis") || metis::looks_like(&top) => {
            Format::Metis
        }
        () if is_marked(edge_list::table(path, options)?) => Format::Tables,
        () => Format::EdgeList,
    })
}

/// The first lines of a text file.
fn top(path: &Path, options: &Options) -> Result<String> {
    Ok(Text::open(path, options.encoding, &Silent)?.block()?.unwrap_or_default().text)
}
