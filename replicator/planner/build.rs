//! Compiles the error handling that METIS is linked with. The C file says why.

const SOURCE: &str = "src/partition/metis_errors.c";

fn main() {
    println!("cargo::rerun-if-changed={SOURCE}");
    // Only METIS calls these functions, and the linker comes to METIS later. It would pass over an
    // archive that nothing has asked for yet.
    cc::Build::new().file(SOURCE).link_lib_modifier("+whole-archive").compile("metis_errors");
}
