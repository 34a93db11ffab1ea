//! Random small graphs, changes and queries, and a model of what a query answers.
//!
//! The model walks a whole graph in memory, straight from the [`Query`](hopbound_workload::Query).
//! It shares no code with the compiler or the executor, and is too simple to share their faults.

mod changes;
mod model;
mod properties;
mod random_graph;
mod random_query;

pub use model::answer;
pub use properties::Properties;
pub use random_graph::SmallGraph;
pub use random_query::random_query;
