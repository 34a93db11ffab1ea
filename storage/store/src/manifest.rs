//! What a store says about itself, in its meta family and its journal.

use hopbound_graph::{Fingerprint, Id, ServerId, codec};
use rocksdb::WriteBatch;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::database::Family;
use crate::{Database, Error, Layout, Result, Share, key};

const VERSION: u32 = 1;
/// The format's version. Its key and its bytes never change.
const FORMAT: &str = "format";
/// The server and the graph's fingerprint, from the start of the first load.
const OWNER: &str = "owner";
/// There only while the store is whole.
const MANIFEST: &str = "manifest";

/// The vertices of one label whose home a server is.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stock {
    /// How many there are.
    pub count: u64,
    /// A few thousand of them at most, evenly spread, as roots for benchmarks.
    pub examples: Vec<Id>,
}

impl Stock {
    /// Enough roots that a benchmark does not run on a handful of hot ones.
    pub(crate) const EXAMPLES: u64 = 4096;

    /// Counts a further vertex.
    pub(crate) fn add(&mut self, id: &Id) {
        let stride = |count: u64| count.div_ceil(Self::EXAMPLES).next_power_of_two();
        if stride(self.count + 1) > stride(self.count) {
            self.examples = std::mem::take(&mut self.examples).into_iter().step_by(2).collect();
        }
        self.examples.extend(self.count.is_multiple_of(stride(self.count + 1)).then(|| id.clone()));
        self.count += 1;
    }
}

/// What a whole store was loaded with.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Manifest {
    /// The server that it belongs to.
    pub server: ServerId,
    /// The id of that plan, which tells the cluster from others for life.
    pub origin: u64,
    /// Tells this load from any other.
    pub stamp: u64,
    /// The fingerprint of that graph.
    pub fingerprint: Fingerprint,
    /// Its own vertices, by label.
    pub stock: Vec<Stock>,
}

/// How a store stands now.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tally {
    /// The epoch in which queries begin.
    pub epoch: u64,
    /// The id of that epoch's plan.
    pub plan: u64,
    /// How many edits there have been since the load.
    pub edits: u64,
    /// How often they have changed an original.
    pub writes: u64,
    /// How many vertices have their home here. While homes shift, those that come and go count too.
    pub vertices: u64,
    /// The bytes of their parts, as plans count them.
    pub original_bytes: u64,
    /// Whether it has come from a backup, and has yet to agree with its peers on their edges.
    pub is_restoring: bool,
    /// The open epochs, and the bytes of the replicas of each that has capacities.
    pub(crate) open: Vec<(u64, u64)>,
    /// A closed epoch whose replicas are still being dropped.
    pub(crate) closed: Option<u64>,
}

/// What a store is apart from its contents.
pub struct Blank {
    /// Its server.
    pub server: ServerId,
    /// Its cluster's [origin](Manifest::origin).
    pub origin: u64,
    /// That of the graph which the cluster was loaded with.
    pub fingerprint: Fingerprint,
    /// The current epoch.
    pub epoch: u64,
    /// That epoch's plan.
    pub layout: Layout,
}

impl Database {
    /// Whether it holds a whole store. If not, it has yet to be loaded.
    pub fn is_loaded(&self) -> Result<bool> {
        Ok(self.manifest()?.is_some())
    }

    /// The manifest, or `None` if the store was never loaded or its load was cut off.
    #[doc(hidden)]
    pub fn manifest(&self) -> Result<Option<Manifest>> {
        self.read_meta(MANIFEST)
    }

    /// How the store stands, unless it was never loaded or its load was cut off.
    #[doc(hidden)]
    pub fn tally(&self) -> Result<Option<Tally>> {
        self.manifest()?.map(|_| self.read_journal(key::TALLY)).transpose()
    }

    pub(crate) fn read_journal<T: DeserializeOwned>(&self, key: &[u8]) -> Result<T> {
        let found = self.get(Family::Journal, key, codec::decode::<T, { codec::FILE_LIMIT }>)?;
        Ok(found.unwrap_or_else(|| Err(hopbound_graph::Error::malformed("journal")))?)
    }

    /// The server and the graph of the last load that began.
    pub(crate) fn owner(&self) -> Result<Option<(ServerId, Fingerprint)>> {
        self.read_meta(OWNER)
    }

    /// From here until [`Database::finish_load`], the store does not open.
    pub(crate) fn begin_load(&self, server: ServerId, graph: Fingerprint) -> Result<()> {
        let owner = codec::encode(&(server, graph));
        self.write_meta(&[
            (FORMAT, Some(&VERSION.to_le_bytes())),
            (OWNER, Some(&owner)),
            (MANIFEST, None),
        ])
    }

    pub(crate) fn finish_load(
        &self,
        manifest: &Manifest,
        tally: &Tally,
        share: &Share,
    ) -> Result<()> {
        let mut batch = WriteBatch::default();
        let journal = [
            (key::TALLY.to_vec(), codec::encode(tally)),
            (key::of_epoch(tally.epoch), codec::encode(share)),
        ];
        self.stage(&mut batch, Family::Journal, journal.map(|(key, value)| (key, Some(value))))?;
        self.stage(&mut batch, Family::Meta, [(MANIFEST, Some(codec::encode(manifest)))])?;
        self.write(batch, true)?;
        self.raise_watermark(tally.writes);
        Ok(())
    }

    /// Makes this a store that has no vertices yet.
    #[doc(hidden)]
    pub fn make_blank(&self, blank: Blank) -> Result<()> {
        let Blank { server, origin, fingerprint: graph, epoch, layout } = blank;
        if self.tally()?.is_some() || self.owner()?.is_some_and(|owner| owner != (server, graph)) {
            return Err(Error::OtherGraph(self.path().to_owned()));
        }
        self.begin_load(server, graph)?;
        Family::ALL
            .into_iter()
            .filter(|&own| own != Family::Meta)
            .try_for_each(|own| self.clear(own))?;
        let stock = layout.schema.labels().map(|_| Stock::default()).collect();
        let stamp = hopbound_graph::random::unique();
        let manifest = Manifest { server, origin, stamp, fingerprint: graph, stock };
        let tally = Tally { epoch, plan: layout.plan, open: vec![(epoch, 0)], ..Tally::default() };
        self.finish_load(&manifest, &tally, &Share::empty(layout))
    }

    fn read_meta<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let version = |bytes: &[u8]| bytes.try_into().map_or(0, u32::from_le_bytes);
        if let Some(found) =
            self.get(Family::Meta, FORMAT.as_bytes(), version)?.filter(|&found| found != VERSION)
        {
            return Err(Error::Version { path: self.path().to_owned(), found, known: VERSION });
        }
        Ok(self
            .get(Family::Meta, key.as_bytes(), codec::decode::<T, { codec::FILE_LIMIT }>)?
            .transpose()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Options, Store};

    #[test]
    fn a_stock_that_grows_keeps_an_even_spread() {
        let mut stock = Stock::default();
        (0..10_000).for_each(|id| stock.add(&Id::Int(id)));
        assert_eq!(stock.examples, Vec::from_iter((0..10_000).step_by(4).map(Id::Int)));
    }

    #[test]
    fn a_store_of_another_format_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let database = Database::create(dir.path(), &Options::default()).unwrap();
        database.write_meta(&[(FORMAT, Some(&2u32.to_le_bytes()))]).unwrap();
        assert!(matches!(Store::new(database), Err(Error::Version { found: 2, known: 1, .. })));
    }
}
