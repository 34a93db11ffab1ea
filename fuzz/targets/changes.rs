#![no_main]

use hopbound_graph::Silent;
use hopbound_import::ChangeReader;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let dir = hopbound_fuzz::folder(data, &["a.jsonl", "b.csv"]);
    let mut reader =
        ChangeReader::new(hopbound_fuzz::shop().schema().clone(), data.len().is_multiple_of(2));
    let mut changes = Vec::new();
    _ = reader.read(&[dir.path().into()], &Silent, |change| {
        changes.push(change);
        Ok(())
    });
    changes.iter().for_each(|change| change.check(reader.schema()).unwrap());
    hopbound_fuzz::read(&dir.path().join("a.jsonl"), &Default::default()).ok();
});
