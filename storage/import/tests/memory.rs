//! Small compressed files that unpack to a great deal. The peak of memory belongs to the process,
//! so this test has one to itself.
#![cfg(target_os = "linux")]

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hopbound_graph::{Graph, Result, Silent, Stream};
use hopbound_import::{Options, inspect, read_roots, read_sharding};
use parquet::basic::{Compression, Encoding};
use parquet::data_type::{ByteArray, ByteArrayType};
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

const MIB: usize = 1 << 20;
const REFUSED: &str = "over 100 times its size";

/// Writes `head`, and then about so many `mebibytes` of `row`, as members of one gzip file.
fn gzip(path: PathBuf, head: &str, row: &str, mebibytes: usize) -> PathBuf {
    let member = |text: &str| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
        encoder.write_all(text.as_bytes()).unwrap();
        encoder.finish().unwrap()
    };
    let rows = member(&row.repeat(MIB.div_ceil(row.len()))).repeat(mebibytes);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(&path, [member(head), rows].concat()).unwrap();
    path
}

/// Writes one edge 300 times, with a property of 1 MiB.
fn parquet(path: PathBuf, settings: WriterPropertiesBuilder) -> PathBuf {
    let columns = ["from", "to", "note"].map(|name| format!("required binary {name} (STRING);"));
    let schema = parse_message_type(&format!("message edges {{ {} }}", columns.concat())).unwrap();
    let settings = settings.set_compression(Compression::ZSTD(Default::default())).build();
    let mut file =
        SerializedFileWriter::new(Vec::new(), Arc::new(schema), settings.into()).unwrap();
    let mut group = file.next_row_group().unwrap();
    for text in ["a", "b", &"x".repeat(MIB)] {
        let mut column = group.next_column().unwrap().unwrap();
        let values = vec![ByteArray::from(text); 300];
        column.typed::<ByteArrayType>().write_batch(&values, None, None).unwrap();
        column.close().unwrap();
    }
    group.close().unwrap();
    std::fs::write(&path, file.into_inner().unwrap()).unwrap();
    path
}

/// The figure `name` of the process's status, in MiB.
fn resident(name: &str) -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() >> 10
}

fn edges(path: &Path) -> Result<String> {
    let mut options = Options::default();
    options.set("properties", "yes")?;
    Ok(format!("{} edge", inspect(path, &options, &Silent)?.edges))
}

#[test]
fn memory_goes_by_the_graph_or_the_file_is_refused() {
    // The pieces of a file that are under way go by the number of threads.
    rayon::ThreadPoolBuilder::new().num_threads(2).build_global().unwrap();
    let dir = tempfile::tempdir().unwrap();
    let at = |name: &str| dir.path().join(name);
    let mut faults = Vec::new();
    let mut check = |path: &Path, read: &dyn Fn(&Path) -> Result<String>, expected, most_mib| {
        // This resets the peak.
        std::fs::write("/proc/self/clear_refs", "5").unwrap();
        let before = resident("VmRSS");
        let outcome = read(path).unwrap_or_else(|error| error.to_string());
        let taken = resident("VmHWM").saturating_sub(before);
        if !outcome.contains::<&str>(expected) || taken > most_mib {
            faults.push(format!("{}: {taken} MiB, {outcome}", path.display()));
        }
    };

    check(&gzip(at("pairs.gz"), "", "1,2\n", 64), &edges, "1 edge", 48);
    check(&gzip(at("high.gz"), "", "1,200000000\n", 160), &edges, "1 edge", 48);
    check(&gzip(at("weights.gz"), "from,to,w\n", "a,b,1\n", 32), &edges, "1 edge", 200);
    check(&gzip(at("commas.gz"), &"1,2\n".repeat(MIB / 4), ",", 15), &edges, "1 edge", 96);

    let roots = |path: &Path| read_roots(path).map(|roots| roots.len().to_string());
    check(&gzip(at("roots.gz"), "", "1\n", 16), &roots, REFUSED, 160);
    let graph = Graph::read(&Stream::of_edges(&[[0, 1]]), &Silent).unwrap();
    let homes = |path: &Path| read_sharding(path, &graph, 2, &Silent).map(|_| "read".into());
    check(&gzip(at("homes.gz"), "", "1\n", 80), &homes, REFUSED, 160);

    let long = "x".repeat(1000);
    gzip(at("snb/person_0_0.csv.gz"), "id|firstName\n1|a\n", "\n", 0);
    gzip(
        at("snb/person_email_emailaddress_0_0.csv.gz"),
        "Person.id|email\n",
        &format!("1|{long}\n"),
        200,
    );
    check(&at("snb"), &edges, REFUSED, 160);
    gzip(at("ogb/raw/edge.csv.gz"), "0,1\n", "\n", 0);
    gzip(at("ogb/raw/num-node-list.csv.gz"), "2\n", &format!("{}\n", "1".repeat(MIB)), 200);
    check(&at("ogb"), &edges, REFUSED, 160);
    gzip(at("ogb/raw/num-node-list.csv.gz"), "2\n", "\n", 0);
    gzip(at("ogb/raw/edge_reltype.csv.gz"), "", "0\n", 80);
    check(&at("ogb"), &edges, REFUSED, 160);

    let shared = WriterProperties::builder().set_dictionary_page_size_limit(2 * MIB);
    check(&parquet(at("dictionary.parquet"), shared), &edges, "1 edge", 96);
    for (name, encoding) in [("plain", Encoding::PLAIN), ("delta", Encoding::DELTA_BYTE_ARRAY)] {
        let settings =
            WriterProperties::builder().set_dictionary_enabled(false).set_encoding(encoding);
        check(&parquet(at(&format!("{name}.parquet")), settings), &edges, REFUSED, 160);
    }
    assert!(faults.is_empty(), "{faults:#?}");
}
