use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use hopbound_graph::codec;
use hopbound_rpc::live::Errand;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::tls::Folder;
use super::*;

const BRIEF: Duration = Duration::from_millis(200);
const HELLO: &[u8] = b"HOPBOUND\x01\0\0\0";

fn serve(cluster: &Cluster, listener: TcpListener, patience: Duration) -> Server {
    let mut options = options();
    options.patience = patience;
    Server::start(Arc::new(Mock::default()), 0, cluster, listener, options).unwrap()
}

fn plain(patience: Duration) -> (Server, Cluster) {
    let ([listener], cluster) = ports();
    (serve(&cluster, listener, patience), cluster)
}

fn connect(server: &Server, bytes: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(server.address()).unwrap();
    stream.set_read_timeout(Some(PATIENT)).unwrap();
    stream.write_all(bytes).unwrap();
    stream
}

fn greeted(server: &Server) -> TcpStream {
    let mut stream = connect(server, HELLO);
    stream.read_exact(&mut [0; HELLO.len()]).unwrap();
    stream
}

fn frame(request: &Request) -> Vec<u8> {
    let call = codec::encode(&(1u64, PATIENT.as_micros() as u64, request));
    [&(call.len() as u32).to_le_bytes()[..], &call].concat()
}

fn reply(stream: &mut TcpStream) -> Result<Response> {
    let mut len = [0; 4];
    stream.read_exact(&mut len).unwrap();
    let mut bytes = vec![0; u32::from_le_bytes(len) as usize];
    stream.read_exact(&mut bytes).unwrap();
    codec::decode::<(u64, _), { 1 << 28 }>(&bytes).unwrap().1
}

#[track_caller]
fn is_dropped(mut stream: TcpStream) {
    if let Err(error) = stream.read_to_end(&mut Vec::new()) {
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
}

#[test]
fn a_listener_beyond_loopback_needs_tls_or_leave() {
    let cluster = Cluster::new([0]).unwrap();
    says(start(0, &cluster, listen("0.0.0.0:0").unwrap()).err().unwrap(), "--insecure");
}

#[test]
fn what_is_begun_and_not_finished_is_dropped_and_an_idle_connection_is_not() {
    let (server, cluster) = plain(BRIEF);
    let mut idle = greeted(&server);
    let unfinished =
        [&[][..], b"HOPB", &[HELLO, &[9]].concat(), &[HELLO, &[0, 0, 0, 4, 1]].concat()];
    let streams = unfinished.map(|bytes| connect(&server, bytes));
    assert_eq!(ask(&cluster, 0), served());
    streams.into_iter().for_each(is_dropped);

    let mut dripping = connect(&server, &[HELLO, &[0, 0, 1, 0]].concat());
    eventually(|| dripping.write_all(&[0]).is_err());
    idle.write_all(&frame(&Request::Status)).unwrap();
    assert_eq!(reply(&mut idle), Err(served()));
}

#[test]
fn garbage_and_silence_are_dropped_under_tls() {
    let (folder, ([listener], plain)) = (Folder::new(), ports());
    let server = serve(&plain.with_tls(folder.0.path()), listener, BRIEF);
    let cases = [&[][..], &[22, 3, 1], b"GET / HTTP/1.1\r\n\r\n", &[0xff; 3000]];
    cases.map(|bytes| connect(&server, bytes)).into_iter().for_each(is_dropped);
}

#[test]
fn one_who_never_reads_is_dropped() {
    let (server, cluster) = plain(BRIEF);
    let mut deaf = greeted(&server);
    deaf.write_all(&frame(&Request::Catalog(32 << 20))).unwrap();
    assert_eq!(ask(&cluster, 0), served());
    eventually(|| deaf.write_all(&frame(&Request::Status)).is_err());
}

#[test]
fn unread_replies_are_limited_over_all_connections() {
    let ((server, cluster), large) = (plain(PATIENT), Request::Catalog(60 << 20));
    let deaf = [(); 5].map(|()| {
        let mut stream = greeted(&server);
        stream.write_all(&frame(&large)).unwrap();
        stream.read_exact(&mut [0; 4]).unwrap();
        stream
    });
    let other = Peer::new(1, &cluster);
    assert_eq!(other.call(0, Request::Catalog(1 << 20)), Err(Error::Busy(0)));
    assert_eq!(other.call(0, Request::Catalog(100)), Ok(page(100)));
    drop(deaf);
    eventually(|| other.call(0, Request::Catalog(1 << 20)).is_ok());
}

#[test]
fn a_large_frame_waits_for_room_and_a_small_one_does_not() {
    let (server, cluster) = plain(PATIENT);
    let claim = [HELLO, &frame(&Request::Status), &(63u32 << 20).to_le_bytes()].concat();
    let claims = [(); 4].map(|()| {
        let mut stream = connect(&server, &claim);
        stream.read_exact(&mut [0; HELLO.len()]).unwrap();
        assert_eq!(reply(&mut stream), Err(served()));
        stream
    });
    let other = Peer::new(1, &cluster);
    other.0.call(0, Request::Live(1, Errand::Graph(vec![0; 8 << 20])), PATIENT, ());
    assert_eq!(ask(&cluster, 0), served());
    assert!(other.1.recv_timeout(BRIEF).is_err());
    drop(claims);
    assert_eq!(other.1.recv().unwrap(), Err(served()));
}

#[test]
fn errands_under_way_are_limited() {
    let (server, _) = plain(PATIENT);
    let mut stream = greeted(&server);
    stream.write_all(&frame(&Request::Live(0, Errand::Cancel)).repeat(4096)).unwrap();
    stream
        .write_all(
            &[Request::Status, Request::Live(0, Errand::Cancel)].map(|own| frame(&own)).concat(),
        )
        .unwrap();
    assert_eq!([(); 2].map(|()| reply(&mut stream)), [Err(served()), Err(Error::Busy(0))]);
}

#[test]
fn a_silent_crowd_does_not_lock_the_door() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let (server, cluster) = plain(Duration::from_secs(10));
    let mut crowd = Vec::from_iter((0..1030).map(|_| connect(&server, &[])));
    assert_eq!(ask(&cluster, 0), served());
    is_dropped(crowd.remove(0));
    // The oldest made room, and the newest still have their time.
    let mut last = crowd.pop().unwrap();
    last.write_all(&[HELLO, &frame(&Request::Status)].concat()).unwrap();
    last.read_exact(&mut [0; HELLO.len()]).unwrap();
    assert_eq!(reply(&mut last), Err(served()));
}
