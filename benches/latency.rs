//! A hop and a query from a client, each beside a bare TCP round trip of the same bytes.
//!
//! The two take turns in short rounds, so that both meet the same machine. The argument `free`
//! leaves the threads to the scheduler, and `pinned` puts them all on one core, where no idle core
//! has to wake up and the software's own time shows most. The last lines are what TLS costs: the
//! same query and the same hop with it, beside those without.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::num::NonZero;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use crossbeam::channel::{Receiver, Sender, unbounded};
use hopbound::{Client, Cluster, Engine};
use hopbound_benches::{engines, plan, shuffled, social, workload};
use hopbound_graph::{Root, ServerId, Sharding, codec};
use hopbound_rpc::message::{Request, Response};
use hopbound_rpc::{self as rpc, Authority, Right, Server, Service, Turn};

const ROUNDS: usize = 100;
const CALLS: usize = 300;
const ONE: NonZero<usize> = NonZero::<usize>::MIN;
const TIMEOUT: Duration = Duration::from_secs(10);
/// What a frame has beside its message: its length, its number, and the deadline or the outcome's kind.
const FRAMING: [usize; 2] = [12, 8];

fn timed(call: impl FnOnce()) -> Duration {
    let began = Instant::now();
    call();
    began.elapsed()
}

fn compare(name: &str, sizes: [usize; 2], mut sides: [&mut dyn FnMut() -> Duration; 2]) {
    let mut times = [Vec::new(), Vec::new()];
    for round in 0..ROUNDS + 10 {
        for (side, times) in sides.iter_mut().zip(&mut times) {
            times.extend((0..CALLS).map(|_| side()).filter(|_| round >= 10));
        }
    }
    times.iter_mut().for_each(|times| times.sort_unstable());
    print!("{name} ({} and {} bytes):", sizes[0], sizes[1]);
    for percent in [50, 99] {
        let [ours, bare] = [0, 1].map(|side| times[side][ROUNDS * CALLS * percent / 100]);
        let micros = [ours, bare].map(|time| time.as_secs_f64() * 1e6);
        print!(
            "  p{percent} {:.1} µs against {:.1} µs, {:.2}×",
            micros[0],
            micros[1],
            micros[0] / micros[1]
        );
    }
    println!();
}

/// A round trip to a thread which does `between` before each reply.
fn bare([asked, answered]: [usize; 2], mut between: impl FnMut() + Send + 'static) -> impl FnMut() {
    let listener = rpc::listen("0").unwrap();
    let mut near = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let (mut far, mut bytes) = (listener.accept().unwrap().0, vec![0; asked.max(answered)]);
    [&near, &far].iter().for_each(|stream| stream.set_nodelay(true).unwrap());
    let mut theirs = bytes.clone();
    std::thread::spawn(move || {
        while far.read_exact(&mut theirs[..asked]).is_ok() {
            between();
            far.write_all(&theirs[..answered]).unwrap();
        }
    });
    move || {
        near.write_all(&bytes[..asked])
            .and_then(|()| near.read_exact(&mut bytes[..answered]))
            .unwrap()
    }
}

/// A server that for each request sends the next of its own to server 0, and times the reply.
struct Relay {
    requests: Vec<Request>,
    sent: AtomicUsize,
    report: Sender<Duration>,
}

impl Service for Relay {
    type Waiting = Instant;

    fn begin(&self, _: Request, _: Instant) -> rpc::Result<Turn<Instant>> {
        let next = &self.requests[self.sent.fetch_add(1, Relaxed) % self.requests.len()];
        Ok(Turn::Ask(vec![(0, next.clone())], Instant::now()))
    }

    fn finish(
        &self,
        sent: Instant,
        mut replies: Vec<(ServerId, Response)>,
        _: Instant,
    ) -> rpc::Result<Response> {
        self.report.send(sent.elapsed()).unwrap();
        Ok(replies.remove(0).1)
    }
}

/// Roots of `query` whose home is `engine`'s, and the mean bytes of their requests and replies.
fn roots(engine: &Engine, query: &str) -> (Vec<Root>, [usize; 2]) {
    let labels = &engine.catalog().unwrap().query(query).unwrap().roots.clone();
    let ids = labels.iter().flat_map(|label| engine.examples(label.0).unwrap().0);
    let roots = Vec::from_iter(ids.map(Root::from));
    let request = |root| Request::Query(engine.catalog().unwrap().route(query, root, 0).unwrap().1);
    let reply = |root| Response::Answer(engine.query(query, root, 0).unwrap());
    let sizes: [usize; 2] = [
        roots.iter().map(|root| codec::encode(&request(root)).len()).sum(),
        roots.iter().map(|root| codec::encode(&reply(root)).len()).sum(),
    ];
    let sizes = [0, 1].map(|way| FRAMING[way] + sizes[way] / roots.len());
    (roots, sizes)
}

/// With TLS if there are `certificates`.
fn two_ports(certificates: Option<&Path>) -> ([TcpListener; 2], Cluster) {
    let listeners = [0, 1].map(|_| rpc::listen("0").unwrap());
    let cluster = Cluster::new(listeners.iter().map(|listener| listener.local_addr().unwrap()));
    let secure = |cluster: Cluster, dir| cluster.with_tls(dir).with_identity("reader");
    (listeners, certificates.into_iter().fold(cluster.unwrap(), secure))
}

/// A client asks a relay, as the home of vertices of server 1, and server 0 answers.
struct Hop {
    client: Client,
    root: Root,
    waits: Receiver<Duration>,
    _servers: [Server; 2],
}

impl Hop {
    fn new(engines: &[Arc<Engine>], certificates: Option<&Path>) -> Self {
        let (([far, near], cluster), (report, waits)) = (two_ports(certificates), unbounded());
        let catalog = engines[0].catalog().unwrap();
        let route = |root| Request::Query(catalog.route("is5", root, 0).unwrap().1);
        let requests = roots(&engines[0], "is5").0.iter().map(route).collect();
        let relay = Arc::new(Relay { requests, sent: 0.into(), report });
        let _servers = [
            Server::start(Arc::new(engines[0].service()), 0, &cluster, far, ONE.into()).unwrap(),
            Server::start(relay, 1, &cluster, near, ONE.into()).unwrap(),
        ];
        let client = Client::connect(&cluster, TIMEOUT).unwrap();
        Self { client, root: roots(&engines[1], "is5").0.remove(0), waits, _servers }
    }

    /// How long the relay waited.
    fn time(&mut self) -> Duration {
        self.client.query("is5", &self.root, 0).unwrap();
        self.waits.recv().unwrap()
    }
}

fn measure(dir: &Path) {
    let source = social(1000, dir);
    let plan = plan(&*source, &workload("snb-short", Some(0)), &Sharding::hash(2).unwrap());
    let engines = engines(&*source, &plan, dir);

    let (listeners, cluster) = two_ports(None);
    let nodes = engines.iter().zip(listeners);
    let nodes =
        Vec::from_iter(nodes.map(|(engine, port)| engine.serve(&cluster, port, ONE).unwrap()));
    let mut client = Client::connect(&cluster, TIMEOUT).unwrap();
    for query in ["is1", "is4", "is5", "is6", "is7"] {
        let (roots, sizes) = roots(&engines[0], query);
        let (mut next, mut trip) = (shuffled(roots), bare(sizes, || ()));
        let ours = &mut || timed(|| drop(client.query(query, &next(), 0).unwrap()));
        compare(&format!("{query} from a client"), sizes, [ours, &mut || timed(&mut trip)]);
    }
    drop(nodes);

    let (mut hop, sizes) = (Hop::new(&engines, None), roots(&engines[0], "is5").1);
    let (mut onward, (report, waits)) = (bare(sizes, || ()), unbounded());
    let mut trip = bare(sizes, move || report.send(timed(&mut onward)).unwrap());
    let theirs = &mut || {
        trip();
        waits.recv().unwrap()
    };
    compare("a hop, with is5 at its far end", sizes, [&mut || hop.time(), theirs]);
    measure_tls(&engines, hop, &dir.join("certs"));
}

fn measure_tls(engines: &[Arc<Engine>], mut plain: Hop, certificates: &Path) {
    let authority = Authority::create(certificates).unwrap();
    let expires = SystemTime::now() + Duration::from_secs(24 * 3600);
    (0..2).for_each(|server| _ = authority.add_node(server, expires).unwrap());
    authority.add_client("reader", &[Right::Read], expires).unwrap();

    let (mut secure, (roots, sizes)) =
        (Hop::new(engines, Some(certificates)), roots(&engines[0], "is5"));
    let [mut with, mut without] = [&secure, &plain].map(|hop| {
        let (mut client, mut next) = (hop.client.clone(), shuffled(roots.clone()));
        move || timed(|| drop(client.query("is5", &next(), 0).unwrap()))
    });
    compare("is5 from a client, with TLS against without", sizes, [&mut with, &mut without]);
    compare(
        "a hop, with TLS against without",
        sizes,
        [&mut || secure.time(), &mut || plain.time()],
    );
}

#[cfg(target_os = "linux")]
fn pinned(dir: &Path) {
    use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
    let mut core = CpuSet::new();
    core.set(sched_getcpu());
    sched_setaffinity(None, &core).unwrap();
    measure(dir);
}

fn main() {
    hopbound_benches::run_chosen(&[
        ("free", measure),
        #[cfg(target_os = "linux")]
        ("pinned", pinned),
    ]);
}
