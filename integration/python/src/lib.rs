//! The native half of the Python package `hopbound`.
//!
//! The package checks arguments and shapes results. This half does the work, always without the
//! GIL, and no call relies on a thread of an earlier one, so that a process can fork whenever it likes.

mod batch;
mod client;
mod column;
mod error;
mod graph;
mod plan;
mod planning;
mod value;
mod work;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::{client::Client, graph::Graph, plan::Plan, planning::Task};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
