//! Fills stores from a plan.

use hopbound_graph::{Progress, ServerId, Source, codec};
use hopbound_planner::Plan;
use hopbound_store::{Database, Layout, LoadOptions, Result, Share, Target};

/// What every server keeps of `plan`.
pub fn layout(plan: &Plan) -> Layout {
    Layout {
        plan: plan.id().0,
        fingerprint: plan.fingerprint(),
        schema: plan.schema().clone(),
        sharding: plan.sharding().clone(),
        homes_epoch: 0,
        addresses: Vec::new(),
        capacity: plan.capacity().to_vec(),
        workload: codec::encode(&plan.workload().clone().without_trace()),
    }
}

/// Fills each database with its server's originals and replicas, in one pass over `source`, which
/// must be the graph that `plan` was made for. A load that was cut off can be run again.
pub fn load<'a>(
    source: &dyn Source,
    plan: &Plan,
    databases: impl IntoIterator<Item = (ServerId, &'a mut Database)>,
    options: &LoadOptions,
    progress: &dyn Progress,
) -> Result<()> {
    let (layout, sizes) = (layout(plan), plan.sizes());
    let (servers, databases): (Vec<_>, Vec<_>) = databases.into_iter().unzip();
    let shares = Share::split(&layout, plan.replicas(), &servers, None);
    let targets = servers.iter().zip(databases).zip(&shares).map(|((&server, database), share)| {
        // The store refuses a server that the plan lacks, and says why.
        let own = |bytes: &Vec<u64>| bytes.get(usize::from(server)).copied().unwrap_or(0);
        Target { database, server, share, bytes: [&sizes.originals, &sizes.replicas].map(own) }
    });
    hopbound_store::load(source, &layout, &mut Vec::from_iter(targets), options, progress)
}
