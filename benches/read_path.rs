//! The lookup, the codec, a query, a hop and a plan, for comparing one commit with another. The
//! benchmarks `store`, `latency` and `planner` set them beside what they cannot beat.

use std::hint::black_box;
use std::num::NonZero;
use std::time::Duration;

use criterion::Criterion;
use hopbound::{Client, Cluster};
use hopbound_benches::{engines, load, plan, power_law, shuffled, social, workload};
use hopbound_graph::{Id, LabelId, List, Root, Sharding, Source, codec};
use hopbound_rpc as rpc;
use hopbound_rpc::message::{Request, Response};

const VERTICES: u32 = 100_000;

fn lookup(criterion: &mut Criterion) {
    let (dir, source) = (tempfile::tempdir().unwrap(), power_law(VERTICES, 1_000_000));
    let sharding = Sharding::modulo(2).unwrap();
    let plan = plan(&source, &workload("sample:10", None), &sharding);
    let (label, mut group) = (LabelId(0), criterion.benchmark_group("lookup"));
    let part = source.schema().parts(label)[1];
    let ids = |home| (home..20_000).step_by(2).map(Id::Int);

    let store = load(&source, &plan, 0, dir.path());
    for (name, home) in [("cached", 0), ("remote", 1)] {
        let mut next = shuffled(ids(home));
        group.bench_function(name, |b| b.iter(|| store.lookup(label, &next(), part).unwrap()));
    }
}

fn queries_and_codec(criterion: &mut Criterion) {
    let (dir, one) = (tempfile::tempdir().unwrap(), Sharding::hash(1).unwrap());
    let (social, web) = (social(300, dir.path()), power_law(VERTICES, 1_000_000));
    let engines = [(&*social, "snb-short"), (&web as &dyn Source, "sample:25,10,10")].map(
        |(source, name)| {
            let plan = plan(source, &workload(name, None), &one);
            engines(source, &plan, &dir.path().join(&name[..3])).remove(0)
        },
    );
    let mut group = criterion.benchmark_group("embedded");
    for engine in &engines {
        for query in &engine.catalog().unwrap().queries {
            let stock = |label: LabelId| &engine.store().manifest().stock[label.index()].examples;
            let mut next = shuffled(
                query.roots.iter().flat_map(|root| stock(root.0)).cloned().map(Root::from),
            );
            group.bench_function(&query.name, |b| {
                b.iter(|| engine.query(&query.name, &next(), 0).unwrap())
            });
        }
    }
    group.finish();

    let mut group = criterion.benchmark_group("codec");
    let request =
        Request::Query(engines[0].catalog().unwrap().route("is2", &7.into(), 0).unwrap().1);
    let answer = engines[0].query("is2", &7.into(), 0).unwrap();
    let (response, mut bytes) = (Response::Answer(answer.clone()), Vec::new());
    group.bench_function("a request and its answer, there and back", |b| {
        b.iter(|| {
            bytes.clear();
            codec::encode_into(black_box(&request), &mut bytes);
            let request = codec::decode::<Request, { rpc::MAX_PAYLOAD }>(&bytes).unwrap();
            bytes.clear();
            codec::encode_into(black_box(&response), &mut bytes);
            (request, codec::decode::<Response, { rpc::MAX_PAYLOAD }>(&bytes).unwrap())
        })
    });
    group.bench_function("the values of an answer", |b| b.iter(|| answer.rows.values().unwrap()));

    let mut writer = hopbound_graph::ListWriter::default();
    (0..1_000_000).for_each(|id| writer.push(hopbound_graph::Vertex::new(LabelId(0), id), &[]));
    bytes.clear();
    writer.finish(&mut bytes);
    let mut next = shuffled(0..1_000_000);
    group.bench_function("one edge of a million", |b| {
        b.iter(|| List::new(black_box(&bytes)).unwrap().get(next()).unwrap())
    });
}

/// A hop is what a query with one takes beyond a query with none.
fn hop(criterion: &mut Criterion) {
    let dir = tempfile::tempdir().unwrap();
    let source = social(300, dir.path());
    let plan = plan(&*source, &workload("snb-short", None), &Sharding::hash(2).unwrap());
    let engines = engines(&*source, &plan, dir.path());
    let listeners = [0, 1].map(|_| rpc::listen("0").unwrap());
    let cluster =
        Cluster::new(listeners.iter().map(|listener| listener.local_addr().unwrap())).unwrap();
    let nodes = engines.iter().zip(listeners);
    let nodes =
        nodes.map(|(engine, listener)| engine.serve(&cluster, listener, NonZero::<usize>::MIN));
    let _nodes = nodes.collect::<Result<Vec<_>, _>>().unwrap();
    let mut client = Client::connect(&cluster, Duration::from_secs(10)).unwrap();
    let label = client.catalog().query("is5").unwrap().roots[0].0;
    let roots = client.examples(0, label).unwrap().0;

    let mut group = criterion.benchmark_group("hop");
    for hops in [0, 1] {
        let roots = roots.iter().cloned().map(Root::from);
        let mut next = shuffled(
            roots
                .filter(|root| client.query("is5", root, 0).unwrap().hops == hops)
                .collect::<Vec<_>>(),
        );
        group.bench_function(format!("is5 with {hops}"), |b| {
            b.iter(|| client.query("is5", &next(), 0).unwrap())
        });
    }
}

/// Reads a generated graph, plans it and proves the plan.
fn planner(criterion: &mut Criterion) {
    let (source, sharding) = (power_law(VERTICES, 1_000_000), Sharding::hash(6).unwrap());
    let workload = workload("sample:25,10,10", Some(1));
    let mut group = criterion.benchmark_group("planner");
    group.sample_size(10);
    group.bench_function("a million edges", |b| b.iter(|| plan(&source, &workload, &sharding)));
}

fn main() {
    let criterion = Criterion::default().warm_up_time(Duration::from_secs(1));
    let mut criterion = criterion.measurement_time(Duration::from_secs(3)).configure_from_args();
    lookup(&mut criterion);
    queries_and_codec(&mut criterion);
    hop(&mut criterion);
    planner(&mut criterion);
    criterion.final_summary();
}
