//! Makes empty stores.

use std::path::Path;

use hopbound::graph::{Graph, Sharding, Silent, SourceSpec, Stream};
use hopbound::store::{Database, LoadOptions, Options};
use hopbound::{Workload, planner};
use indradb::{Identifier, Result};

use crate::pipe::Pipe;
use crate::{fault, model};

/// Makes the empty stores of a cluster, that of server 0 in the first of `dirs`, and so on. Each of
/// `edge_types` gets lists of its own, so that a query of one type neither reads nor copies the rest.
///
/// Copy each folder to its host, and run `hopbound node` on it. More servers can join later.
pub fn create_stores(dirs: &[impl AsRef<Path>], edge_types: &[Identifier]) -> Result<()> {
    Sharding::hash(dirs.len()).map_err(fault)?;
    model::schema(edge_types)?;
    let mut named = foldhash::HashSet::default();
    if let Some(twice) = dirs.iter().map(AsRef::as_ref).find(|&dir| !named.insert(dir)) {
        return Err(fault(format!(
            "{} is named twice; each server needs a folder",
            twice.display()
        )));
    }
    let create = |dir: &Path| match Database::create(dir, &Options::default()).map_err(fault)? {
        database if database.is_loaded().map_err(fault)? => {
            Err(fault(format!("{} has a store already", dir.display())))
        }
        database => Ok(database),
    };
    let mut databases = dirs.iter().map(|dir| create(dir.as_ref())).collect::<Result<Vec<_>>>()?;
    load(&mut databases, edge_types)
}

pub(crate) fn load(databases: &mut [Database], edge_types: &[Identifier]) -> Result<()> {
    // A cluster is known by its first plan, and all empty graphs would have the same one.
    let spec =
        SourceSpec([("indradb".into(), indradb::util::generate_uuid_v1().to_string())].into());
    let source = Stream::new(model::schema(edge_types)?, |_| Ok(())).with_spec(spec);
    let graph = Graph::read(&source, &Silent).map_err(fault)?;
    let workload = Workload::new(vec![Pipe::of_root().query(graph.schema())]).map_err(fault)?;
    let homes = Sharding::hash(databases.len()).map_err(fault)?;
    let plan = planner::plan(&graph, &workload, &homes, &planner::Options::default(), &Silent);
    let (plan, options) = (plan.map_err(fault)?, LoadOptions::default());
    hopbound::load(&source, &plan, (0..).zip(databases), &options, &Silent).map_err(fault)
}
