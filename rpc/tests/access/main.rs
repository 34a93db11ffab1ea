//! Who gets in, and what they can take, on servers with a stand-in for the engine.

mod limits;
mod moving;
mod tls;

use std::net::TcpListener;
use std::num::NonZero;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, unbounded};
use hopbound_graph::ServerId;
use hopbound_rpc::message::{Request, Response};
use hopbound_rpc::{
    Caller, Cluster, Error, Promise, Result, Server, ServerOptions, Service, Turn, listen,
};
use parking_lot::Mutex;

const PATIENT: Duration = Duration::from_secs(60);

/// Gives a page of as many bytes as are asked for, and keeps errands of origin 0 waiting. Whatever
/// else reaches it gets [`served`].
#[derive(Default)]
struct Mock(Mutex<Vec<Promise>>);

fn served() -> Error {
    Error::Invalid("served".into())
}

fn page(len: u64) -> Response {
    Response::Page {
        bytes: (0..len).map(|at| (at % 251) as u8).collect(),
        more: false,
        checksum: 0,
    }
}

impl Service for Mock {
    type Waiting = ();

    fn begin(&self, request: Request, _: Instant) -> Result<Turn<()>> {
        match request {
            Request::Catalog(len) => Ok(Turn::Reply(page(len))),
            Request::Live(0, _) => {
                let (promise, later) = Promise::new();
                self.0.lock().push(promise);
                Ok(Turn::Later(later))
            }
            _ => Err(served()),
        }
    }

    fn finish(&self, (): (), _: Vec<(ServerId, Response)>, _: Instant) -> Result<Response> {
        unreachable!("it asks no peer")
    }
}

fn options() -> ServerOptions {
    NonZero::<usize>::MIN.into()
}

fn ports<const N: usize>() -> ([TcpListener; N], Cluster) {
    let listeners = [(); N].map(|()| listen("0").unwrap());
    let cluster = Cluster::new(listeners.iter().map(|own| own.local_addr().unwrap())).unwrap();
    (listeners, cluster)
}

fn start(server: ServerId, cluster: &Cluster, listener: TcpListener) -> Result<Server> {
    Server::start(Arc::new(Mock::default()), server, cluster, listener, options())
}

/// What a client hears from `server`.
fn ask(cluster: &Cluster, server: ServerId) -> Error {
    hopbound_rpc::status(cluster, server, PATIENT).unwrap_err()
}

/// A node that only calls.
struct Peer(Caller<()>, Receiver<Result<Response>>);

impl Peer {
    fn new(server: ServerId, cluster: &Cluster) -> Self {
        let (sender, outcomes) = unbounded();
        let hear = move |(), outcome| _ = sender.send(outcome);
        Self(Caller::start(server, cluster, hear).unwrap(), outcomes)
    }

    fn call(&self, peer: ServerId, request: Request) -> Result<Response> {
        self.0.call(peer, request, PATIENT, ());
        self.1.recv().unwrap()
    }
}

#[track_caller]
fn says(error: Error, cause: &str) {
    assert!(error.to_string().contains(cause), "{error}");
}

#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < PATIENT, "it did not come about");
        std::thread::sleep(Duration::from_millis(10));
    }
}
