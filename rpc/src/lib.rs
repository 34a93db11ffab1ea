//! How clients and nodes talk: frames over TCP connections that stay open, with mutual TLS if the
//! [`Cluster`] has certificates.
//!
//! A [`Client`] sends each query to its root's home. A [`Server`] hands requests to a [`Service`],
//! which answers at once or names the peers that it must ask first. The server does the asking and
//! the waiting, so the service does no I/O of its own, and no thread ever blocks on a peer. That
//! is why nested calls cannot deadlock. `docs/formats.md` has the bytes.

#[cfg(feature = "fuzzing")]
pub mod fuzzing;
pub mod live;
pub mod message;
pub mod shipment;

mod catalog;
mod client;
mod cluster;
mod error;
mod frame;
mod hello;
mod proxy;
mod rights;
mod rows;
mod server;
mod tls;

pub use catalog::{Batching, Catalog, MAX_BATCH, QueryInfo};
pub use client::{
    ACCESS_COLUMNS, Client, Pending, Pipeline, Shipped, Ticket, Writing, Written, status,
};
pub use cluster::{Cluster, Etcd, Lock, Published, Registration, listen};
pub use error::{Error, Result};
pub use frame::MAX_PAYLOAD;
pub use proxy::DelayProxy;
pub use rights::{Right, Role};
pub use rows::{Answer, Group, OpenGroup, Rows};
pub use server::{Caller, Later, Promise, Server, ServerOptions, Service, Turn};
pub use tls::{Authority, Certificate, TlsStatus};
