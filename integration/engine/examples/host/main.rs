//! A host with data of its own links Hopbound in, plans from a trace of its queries, and sees their
//! hops fall to the bound. Its three servers are in this one process.
//!
//! ```sh
//! cargo run -p hopbound --example host
//! ```

mod forum;
mod queries;

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use hopbound::graph::{self, Graph, Sharding, Silent, Stream};
use hopbound::host::{self, opaque};
use hopbound::rpc::ServerOptions;
use hopbound::store::{Database, LoadOptions, Options};
use hopbound::workload::Tracer;
use hopbound::{ApplyOptions, Client, Cluster, Engine, Store, planner};

use forum::{SERVERS, TABLES, USER, USERS};
use queries::{Forum, NAME, Run, vertex};

type Result<T, E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;

const BOUND: u8 = 1;

/// Runs the query from every user, and prints how many runs made each number of hops.
fn measure(title: &str, run: impl FnMut(i64) -> Result<Run>) -> Result<Vec<Run>> {
    let runs = (0..USERS).map(run).collect::<Result<Vec<_>>>()?;
    let counts = (0..4).map(|hops| runs.iter().filter(|run| run.hops == hops).count());
    println!("{title:<24}{}", String::from_iter(counts.map(|count| format!("{count:>8}"))));
    Ok(runs)
}

fn most_hops(runs: &[Run]) -> u32 {
    runs.iter().map(|run| run.hops).max().unwrap_or(0)
}

fn main() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let open = |server: i64| forum::open(&dir.path().join(server.to_string()), server);
    let dbs = (0..SERVERS).map(open).collect::<Result<Vec<_>>>()?;
    let all_records = || dbs.iter().map(|db| forum::records(db)).collect::<Result<Vec<_>>>();
    let before = all_records()?;

    // 1. The records as they are, with the homes that they have. The first plan has no replicas.
    let source = Stream::new(opaque::schema(TABLES)?, |sink| {
        let records = all_records().map_err(|cause| graph::Error::Invalid(cause.to_string()))?;
        (records.iter().flatten())
            .try_for_each(|(key, record)| sink.vertex(&vertex(*key), &[opaque::value(record)]))
    });
    let (graph, homes) = (Graph::read(&source, &Silent)?, Sharding::modulo(SERVERS as usize)?);
    let plan = |workload| planner::plan(&graph, &workload, &homes, &Default::default(), &Silent);
    let first = plan(host::untraced([NAME])?)?;

    // 2. Each server attaches to the database that it has open, and serves with its own executor.
    let listeners = dbs.iter().map(|_| TcpListener::bind("127.0.0.1:0"));
    let listeners = listeners.collect::<Result<Vec<_>, _>>()?;
    let cluster = Cluster::new(listeners.iter().flat_map(TcpListener::local_addr))?;
    let (mut engines, mut nodes) = (Vec::new(), Vec::new());
    for ((server, db), listener) in (0..).zip(&dbs).zip(listeners) {
        let mut database = Database::attach(db.clone(), &Options::default())?;
        hopbound::load(
            &source,
            &first,
            [(server, &mut database)],
            &LoadOptions::default(),
            &Silent,
        )?;
        let engine = Arc::new(Engine::new(Store::new(database)?)?.with_executor(Forum));
        nodes.push(engine.serve(&cluster, listener, ServerOptions::default())?);
        engines.push(engine);
    }
    let mut client = Client::connect(&cluster, Duration::from_secs(30))?;
    println!("{:<24}  0 hops   1 hop  2 hops  3 hops", "queries with");
    let unplanned = measure("no replicas", |user| queries::ship(&mut client, user))?;

    // 3. Those runs are the trace. The replicators bring the plan in while the nodes serve.
    let mut tracer = Tracer::new(&graph);
    for path in unplanned.iter().flat_map(|run| &run.paths) {
        tracer.add_path(NAME, path)?;
    }
    let bounded = plan(tracer.finish()?.with_bound(Some(BOUND)))?;
    hopbound::apply(&mut client, &bounded, &ApplyOptions::default(), &Silent)?;
    let shipped = measure("the plan, shipped", |user| queries::ship(&mut client, user))?;
    let store_of = |user: i64| engines[(user % SERVERS) as usize].store();
    let fetched =
        measure("the plan, fetching", |user| queries::fetch(store_of(user), &mut client, user))?;
    println!("The replicas add {:.0}% to the records.", 100.0 * bounded.sizes().overhead());

    assert!(most_hops(&shipped) <= BOUND.into(), "a query that is shipped has the bound");
    assert!(most_hops(&unplanned).min(most_hops(&fetched)) > BOUND.into(), "no other has");
    let answers = |runs: &[Run]| Vec::from_iter(runs.iter().map(|run| run.authors.clone()));
    assert!(answers(&shipped) == answers(&unplanned) && answers(&fetched) == answers(&unplanned));
    assert!(all_records()? == before, "the forum's column families are as they were");

    // 4. The forum tells Hopbound of each write, and the replicas follow.
    for (key @ (_, id), record) in before.iter().flatten().filter(|own| own.0.0 == USER).take(50) {
        let renamed = std::str::from_utf8(record)?.replace("user", "member");
        forum::put(&dbs[(id % SERVERS) as usize], *key, &renamed)?;
        client.write(&[opaque::put(vertex(*key), renamed.as_bytes())])?;
    }
    client.settle()?;
    let renamed = measure("50 users renamed", |user| queries::ship(&mut client, user))?;
    let is_renamed = |id: i64| id % SERVERS == 0 && id < 50 * SERVERS;
    for author in renamed.iter().flat_map(|run| &run.authors) {
        let id = author.trim_start_matches(char::is_alphabetic).parse()?;
        assert_eq!(author.starts_with("member"), is_renamed(id), "every replica has the new name");
    }
    Ok(())
}

#[test]
fn runs() {
    main().unwrap();
}
