//! How far plans are from the true optimum, on small random instances.
//!
//! The optimum is found with the proof alone. Robustness survives further replicas, so from any set
//! that fails, one can grow a largest that still fails. Every plan must then have one of the
//! replicas outside it, a *core*. The cheapest set that meets all known cores is the optimum as soon
//! as it passes the proof.

use hopbound::Workload;
use hopbound_benches::workload;
use hopbound_graph::random::Random;
use hopbound_graph::{Graph, Id, LabelId, Part, Replicas, Sharding, Silent};
use hopbound_planner::{self as planner, Algorithm, Options};
use hopbound_testkit::{SmallGraph, random_query};

const INSTANCES: usize = 100;

struct Instance {
    graph: Graph,
    workload: Workload,
    sharding: Sharding,
}

struct Replica {
    server: u16,
    part: (LabelId, Part, Id),
    bytes: u64,
}

impl Instance {
    fn of_steps(random: &mut Random) -> Self {
        let graph = SmallGraph::random(random).graph();
        let queries = ["p", "q"].map(|name| random_query(name, graph.schema(), random));
        let workload = Workload::new(queries.into())
            .unwrap()
            .with_bounds(|_, _| Some(1 + random.below(2) as u8));
        Self { graph, workload, sharding: Sharding::hash(3).unwrap() }
    }

    fn of_samples(random: &mut Random) -> Self {
        let pairs = (0..20).map(|_| (random.below(14) as i64, random.below(14) as i64));
        let graph =
            SmallGraph::of_edges(&Vec::from_iter(pairs.flat_map(|(a, b)| [(a, b), (b, a)])))
                .graph();
        Self {
            graph,
            workload: workload("sample:25,10,10", Some(1)),
            sharding: Sharding::hash(6).unwrap(),
        }
    }

    fn planned(&self, options: &Options) -> u64 {
        let plan = planner::plan(&self.graph, &self.workload, &self.sharding, options, &Silent);
        plan.unwrap().sizes().replica_bytes()
    }

    fn every_replica(&self) -> Vec<Replica> {
        let (schema, mut all) = (self.graph.schema(), Vec::new());
        for (label, part) in schema
            .labels()
            .flat_map(|(label, _)| schema.parts(label).into_iter().map(move |part| (label, part)))
        {
            for (number, id) in self.graph.ids(label).iter().enumerate() {
                let bytes = self.graph.part_bytes(label, part)(number);
                let others = (0..self.sharding.servers())
                    .filter(|&server| server != self.sharding.home(label, &id));
                all.extend(others.map(|server| Replica {
                    server,
                    part: (label, part, id.clone()),
                    bytes,
                }));
            }
        }
        all
    }

    fn is_robust(&self, all: &[Replica], chosen: &[bool]) -> bool {
        let mut held = vec![Replicas::default(); self.sharding.servers().into()];
        for (Replica { server, part: (label, part, id), .. }, _) in
            all.iter().zip(chosen).filter(|pair| *pair.1)
        {
            held[usize::from(*server)].insert(*label, *part, id);
        }
        let verdicts = planner::prove(&self.graph, &self.workload, &self.sharding, &held, &Silent);
        verdicts.unwrap().iter().all(|verdict| verdict.robust)
    }

    fn optimum(&self) -> u64 {
        let (all, mut cores) = (self.every_replica(), Vec::new());
        let prices = Vec::from_iter(all.iter().map(|replica| replica.bytes));
        loop {
            let mut best = (u64::MAX, Vec::new());
            cheapest(&cores, &prices, &mut vec![None; all.len()], 0, &mut best);
            let (bytes, mut chosen) = best;
            if self.is_robust(&all, &chosen) {
                return bytes;
            }
            while !self.is_robust(&all, &chosen) {
                let mut grown = chosen.clone();
                for at in (0..all.len()).filter(|&at| !chosen[at]) {
                    grown[at] = true;
                    grown[at] = !self.is_robust(&all, &grown);
                }
                let core = Vec::from_iter((0..all.len()).filter(|&at| !grown[at]));
                chosen[core[0]] = true;
                cores.push(core);
            }
        }
    }
}

/// Branch and bound, for the cheapest way to extend `decided` so that it meets every core.
fn cheapest(
    cores: &[Vec<usize>],
    prices: &[u64],
    decided: &mut [Option<bool>],
    spent: u64,
    best: &mut (u64, Vec<bool>),
) {
    let unmet = cores.iter().filter(|core| core.iter().all(|&at| decided[at] != Some(true)));
    let open = |core: &Vec<usize>| {
        Vec::from_iter(core.iter().copied().filter(|&at| decided[at].is_none()))
    };
    let mut unmet = Vec::from_iter(unmet.map(open));
    unmet.sort_by_key(Vec::len);
    // Each core takes what it can of the prices of all its members, so no price counts twice.
    let (mut left, mut least) = (prices.to_vec(), spent);
    for core in &unmet {
        let Some(share) = core.iter().map(|&at| left[at]).min() else { return };
        core.iter().for_each(|&at| left[at] -= share);
        least += share;
    }
    if least >= best.0 {
        return;
    }
    let Some(core) = unmet.first() else {
        return *best = (spent, decided.iter().map(|&choice| choice == Some(true)).collect());
    };
    for &at in core {
        decided[at] = Some(true);
        cheapest(cores, prices, decided, spent + prices[at], best);
        decided[at] = Some(false);
    }
    core.iter().for_each(|&at| decided[at] = None);
}

fn main() {
    // Threads only get in each other's way on graphs this small.
    rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global().unwrap();
    println!(
        "| instances | algorithm | optimal | mean ÷ optimum | worst |\n| --- | --- | --- | --- | --- |"
    );
    let mut algorithms =
        ["default", "default, any balance", "greedy, parts"].map(|name| (name, Options::default()));
    algorithms[1].1.limits.capacity = vec![u64::MAX];
    algorithms[2].1.algorithm = Algorithm::Greedy;
    let kinds: [(_, fn(&mut Random) -> _); 2] =
        [("step trees", Instance::of_steps), ("samples", Instance::of_samples)];
    for (kind, make) in kinds {
        let instances = (0..).map(|seed| make(&mut Random::new(&[seed])));
        let solved = instances.map(|instance| (instance.optimum(), instance));
        let solved = Vec::from_iter(solved.filter(|(optimum, _)| *optimum > 0).take(INSTANCES));
        for (algorithm, options) in &algorithms {
            let ratios = solved
                .iter()
                .map(|(optimum, instance)| instance.planned(options) as f64 / *optimum as f64);
            let ratios = Vec::from_iter(ratios);
            assert!(ratios.iter().all(|&ratio| ratio >= 1.0), "a plan is below the optimum");
            println!(
                "| {kind} | {algorithm} | {} of {INSTANCES} | {:.3} | {:.3} |",
                ratios.iter().filter(|&&ratio| ratio == 1.0).count(),
                ratios.iter().sum::<f64>() / INSTANCES as f64,
                ratios.iter().copied().fold(1.0, f64::max)
            );
        }
    }
}
