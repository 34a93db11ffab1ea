//! The commands of `docs/operations.md`, on hosts that are network namespaces.

use std::process::Command;

#[cfg(target_os = "linux")]
#[test]
#[ignore = "needs namespaces"]
fn the_operators_walk_through_works_over_tls_and_a_cut_link_heals_in_namespaces() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/walk-through");
    let output = Command::new(script).arg(env!("CARGO_BIN_EXE_hopbound")).output().unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(
        output.status.success() && out.ends_with("The walk-through has passed.\n"),
        "{out}\n{err}"
    );
}
