//! The bulk load: streams a graph, keeps each server's share, sorts it, and ingests SST files.
//!
//! Nothing in a database changes until the whole input has been read, found to be the plan's
//! graph, and written to files. Memory is the sort buffer, a bitmap of each server's own ids, and
//! the longest list.

mod batch;
mod gather;
mod share;
mod sorter;
mod tables;

use hopbound_graph::{Fingerprint, IdSet, Progress, Replicas, ServerId, Source};

use crate::checkpoint::Scratch;
use crate::database::Family;
use crate::{Database, Error, Layout, Manifest, Result, Share, Stock, Tally};
use share::Splitter;
use sorter::Sorted;
use tables::Tables;

/// A store to fill.
pub struct Target<'a> {
    /// Where it goes.
    pub database: &'a mut Database,
    /// Its server.
    pub server: ServerId,
    /// That server's share of the plan.
    pub share: &'a Share,
    /// The bytes of its originals and of its replicas, as the plan counts them.
    pub bytes: [u64; 2],
}

/// How to load.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct LoadOptions {
    /// The memory for sorting, shared among the targets. The rest is sorted on their disks.
    pub sort_bytes: usize,
    /// Overwrite a store that holds another graph, or has writes. One of another server is never overwritten.
    pub replace: bool,
}

impl Default for LoadOptions {
    fn default() -> Self {
        Self { sort_bytes: 512 << 20, replace: false }
    }
}

/// Fills every target in one pass over `source`, in place of whatever it held.
/// With no targets, it checks that `source` is the layout's graph.
pub fn load(
    source: &dyn Source,
    layout: &Layout,
    targets: &mut [Target<'_>],
    options: &LoadOptions,
    progress: &dyn Progress,
) -> Result<()> {
    for target in &*targets {
        target.check(layout, options)?;
    }
    if *source.schema() != layout.schema {
        let difference = source.schema().difference(&layout.schema);
        let difference = difference.as_deref().unwrap_or("it has fewer properties");
        let message = format!("the plan is for another graph: {difference}");
        return Err(hopbound_graph::Error::Invalid(message).into());
    }
    let mut splitter = Splitter::new(layout, targets, options.sort_bytes);
    layout.fingerprint.check(Fingerprint::scan(source, &mut splitter, progress)?)?;

    let shares = splitter.finish();
    let sections = shares.iter().flat_map(|share| share.sections.values());
    progress.begin("writing the stores", sections.map(|section| section.rows).sum());
    targets.iter().zip(shares).try_for_each(|(target, share)| target.fill(layout, share, progress))
}

impl<'a> Target<'a> {
    fn replicas(&self) -> &'a Replicas {
        &self.share.replicas[usize::from(self.server)]
    }

    fn check(&self, layout: &Layout, options: &LoadOptions) -> Result<()> {
        let (path, servers) = (self.database.path().to_owned(), layout.sharding.servers());
        if !layout.sharding.has(self.server) || self.share.replicas.len() != usize::from(servers) {
            let members = Vec::from_iter(layout.sharding.members().map(|own| own.to_string()));
            let message = format!(
                "the plan has servers {}, and no server {}",
                members.join(", "),
                self.server
            );
            return Err(hopbound_graph::Error::Invalid(message).into());
        }
        match self.database.owner()? {
            Some((owner, _)) if owner != self.server => {
                Err(Error::OtherServer { path, owner, wanted: self.server })
            }
            Some((_, graph)) if graph != layout.fingerprint && !options.replace => {
                Err(Error::OtherGraph(path))
            }
            _ if !options.replace
                && self.database.tally()?.is_some_and(|tally| tally.writes > 0) =>
            {
                Err(Error::Written(path))
            }
            // To clear a family compacts it, which would fail halfway at a damaged block.
            Some(_) => self.database.verify(),
            None => Ok(()),
        }
    }

    fn fill(&self, layout: &Layout, mut share: Sorted, progress: &dyn Progress) -> Result<()> {
        let scratch = Scratch::at(self.database.path().join("hopbound-load"));
        std::fs::create_dir(&scratch.0).map_err(hopbound_graph::Error::file(&scratch.0))?;
        let options = self.database.options.table_options();
        let tables = Tables { dir: &scratch.0, options: &options, progress };
        let mut parts = |kind, ids| (kind, ids, share.sections.remove(&kind));
        let own = layout.schema.labels().flat_map(|(label, _)| {
            layout.schema.parts(label).into_iter().map(move |part| (Family::Originals, label, part))
        });
        let own = own.map(|kind| parts(kind, &share.own[kind.1.index()])).collect();
        let copied = self.replicas().iter();
        let copied = copied.map(|(label, part, ids)| parts((Family::Replicas, label, part), ids));
        let copied = copied.collect();
        let (originals, replicas) = rayon::join(|| tables.write(own), || tables.write(copied));
        let (originals, replicas) = (originals?, replicas?);

        let was_used = self.database.owner()?.is_some();
        self.database.begin_load(self.server, layout.fingerprint)?;
        for (family, files) in [(Family::Originals, originals), (Family::Replicas, replicas)] {
            if was_used {
                self.database.clear(family)?;
            }
            self.database.ingest(family, files)?;
        }
        if was_used {
            self.database.clear(Family::Journal)?;
        }
        let manifest = Manifest {
            server: self.server,
            origin: layout.plan,
            stamp: hopbound_graph::random::unique(),
            fingerprint: layout.fingerprint,
            stock: share.own.iter().map(stock_of).collect(),
        };
        let tally = Tally {
            plan: layout.plan,
            vertices: share.own.iter().map(IdSet::len).sum(),
            original_bytes: self.bytes[0],
            open: vec![(0, self.bytes[1])],
            ..Tally::default()
        };
        self.database.finish_load(&manifest, &tally, self.share)
    }
}

fn stock_of(ids: &IdSet) -> Stock {
    let stride = ids.len().div_ceil(Stock::EXAMPLES).max(1);
    Stock { count: ids.len(), examples: ids.iter().step_by(stride as usize).collect() }
}
