//! What the readers make of files, good and bad.

mod arrays;
mod changes;
mod dumps;
mod edge_lists;
mod generators;
mod harness;
mod numbered;
mod parquet;
mod properties;
mod side_files;
mod snb;
mod tables;
