//! Shardings that put vertices which belong together on one server, with even bytes on each.

mod members;
mod metis;
mod numbering;
mod rebalance;

use foldhash::HashSet;
use hopbound_graph::{Graph, Progress, Sharding};
use hopbound_workload::Workload;

use crate::flow::{Flow, State};
use crate::problem::{check_costs, traced_numbers};
use crate::tour::{Routing, Tour, shuffled_roots};
use crate::{Options, Result};
pub use members::{shard_among, shard_like};
use numbering::Numbering;

/// The runs of all queries together stop after so many steps, which bounds time and memory.
const MOST_WORK: usize = 1 << 22;
/// What it weighs that a run touched two vertices, where an edge between them weighs 1.
const TOUCH: u32 = 16;

/// Homes from METIS, which cuts few edges. Their direction and type do not count.
pub fn shard_by_edges(
    graph: &Graph,
    servers: usize,
    options: &Options,
    progress: &dyn Progress,
) -> Result<Sharding> {
    shard(&Numbering::of(graph), &[], servers, options, progress)
}

/// Homes that keep together the vertices which sampled runs of `workload` touch together.
///
/// Each run is a net of a hypergraph. METIS cuts its star expansion, with each net's centre at its
/// root, since that is where a query starts. The graph's edges place what no run has touched.
pub fn shard_by_queries(
    graph: &Graph,
    workload: &Workload,
    servers: usize,
    options: &Options,
    progress: &dyn Progress,
) -> Result<Sharding> {
    let (numbering, programs) = (Numbering::of(graph), workload.compile(graph.schema())?);
    progress.begin("sampling queries", programs.len() as u64);
    let mut pins = Vec::new();
    for program in programs.iter().filter(|_| workload.trace().is_none()) {
        let flow = Flow::new(graph, program, workload.roots(), &mut |_, _| Vec::new());
        let (mut tour, mut net) = (Tour::new(graph, &flow), Net::default());
        let number =
            |(stage, vertex): State| numbering.of_label(flow.stages[stage].label).start + vertex;
        for (root, seed) in shuffled_roots(&flow, options.seed) {
            if tour.work > MOST_WORK / programs.len() {
                break;
            }
            tour.run(root, 0, seed, &mut net);
            let touched: HashSet<_> = net.0.drain(..).map(number).collect();
            pins.extend(
                touched.into_iter().flat_map(|pin| [(number(root), pin), (pin, number(root))]),
            );
        }
        progress.advance(1);
    }
    if let Some(trace) = workload.trace() {
        let numbers = trace.vertices().iter().zip(traced_numbers(graph, workload)?);
        let numbers = Vec::from_iter(
            numbers.map(|(vertex, number)| numbering.of_label(vertex.label).start + number),
        );
        let stride = workload
            .traced_paths()
            .map(|path| path.visits.len())
            .sum::<usize>()
            .div_ceil(MOST_WORK)
            .max(1);
        for path in workload.traced_paths().step_by(stride) {
            let (root, touched) = (
                numbers[path.visits[0] as usize],
                path.visits.iter().map(|&visit| numbers[visit as usize]),
            );
            pins.extend(touched.flat_map(|pin| [(root, pin), (pin, root)]));
        }
    }
    pins.sort_unstable();
    shard(&numbering, &pins, servers, options, progress)
}

/// What one run reads.
#[derive(Default)]
struct Net(Vec<State>);

impl Routing for Net {
    fn read(&mut self, state: State, _goes_on: bool) -> bool {
        self.0.push(state);
        true
    }
}

/// Cuts the graph's edges together with `pins`, which are ascending and go both ways.
fn shard(
    numbering: &Numbering<'_>,
    mut pins: &[(usize, usize)],
    servers: usize,
    options: &Options,
    progress: &dyn Progress,
) -> Result<Sharding> {
    let shape = Sharding::hash(servers)?;
    check_costs(numbering.graph, &options.costs)?;
    progress.begin("partitioning", 0);
    let (mut input, mut ties) = (metis::Input::default(), Vec::new());
    for (number, bytes) in numbering.bytes(options).into_iter().enumerate() {
        ties.extend(numbering.neighbours(number).map(|end| (end, 1)));
        let own;
        (own, pins) = pins.split_at(pins.iter().take_while(|pin| pin.0 == number).count());
        ties.extend(own.iter().map(|pin| (pin.1, TOUCH)));
        input.add_vertex(bytes, &mut ties)?;
    }
    numbering.table(&input.partition(shape.servers(), options.seed)?, &shape)
}
