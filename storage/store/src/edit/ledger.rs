//! What the editor of a store keeps in memory from one edit to the next.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use hopbound_graph::{Error, PartKey, Replicas, ServerId, codec};
use serde::{Deserialize, Serialize};

use super::homes::Clearing;
use crate::database::Family;
use crate::epoch::{Epoch, Roster};
use crate::recovery::REBUILDING;
use crate::view::State;
use crate::{Database, Layout, Manifest, Result, Share, Stock, Tally, key};

/// Something that is to be deleted once nobody reads it.
#[derive(PartialEq, Serialize, Deserialize)]
pub(super) enum Garbage {
    Piece(PartKey, u32),
    /// It stays if an epoch has come to hold it again.
    Replica(PartKey),
}

impl Garbage {
    pub(super) fn key(&self) -> Vec<u8> {
        let mut key = vec![key::GARBAGE];
        codec::encode_into(self, &mut key);
        key
    }
}

/// An open epoch.
pub(super) struct Open {
    pub(super) epoch: Epoch,
    /// By server, and empty for this one.
    pub(super) lent: Vec<Replicas>,
}

/// An epoch whose replicas are being dropped.
pub(super) struct Closed {
    pub(super) layout: Arc<Layout>,
    pub(super) held: Arc<Replicas>,
    pub(super) last: Option<PartKey>,
    /// The first edit that does not have it.
    pub(super) since: u64,
    /// If it had other homes, the originals are gone through first.
    pub(super) clearing: Option<Clearing>,
}

impl Closed {
    pub(super) fn new(mut epoch: Epoch, current: &Layout, since: u64) -> Self {
        let clearing = (epoch.layout.homes_epoch != current.homes_epoch).then(Clearing::default);
        Self {
            held: epoch.held.settle().clone(),
            layout: epoch.layout,
            last: None,
            since,
            clearing,
        }
    }
}

pub(crate) struct Ledger {
    pub(crate) tally: Tally,
    /// In the order of [`Tally::open`].
    pub(super) open: Vec<Open>,
    pub(super) closed: Option<Closed>,
    /// Each with the first edit that does not need it.
    pub(super) garbage: VecDeque<(u64, Garbage)>,
    /// For each replica among the garbage, the last such edit. It can have been held again between.
    pub(super) released: HashMap<PartKey, u64>,
    /// The states that views may still have, each with its count of edits.
    published: Vec<(u64, Weak<State>)>,
    /// The first edit whose current epoch is the present one.
    pub(super) switched: u64,
    pub(super) next_piece: u32,
    pub(super) stock: Arc<[Stock]>,
    /// An edit has begun and not been written, so all this may be ahead of the disk.
    pub(crate) is_in_doubt: bool,
    pub(super) quarantine: Option<Arc<Replicas>>,
    /// Whether the meta family has the key [`REBUILDING`].
    pub(crate) is_rebuilding: bool,
}

fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    Ok(codec::decode::<T, { codec::FILE_LIMIT }>(bytes)?)
}

impl Open {
    pub(super) fn new(number: u64, mut share: Share, server: ServerId) -> Result<Self> {
        let servers = share.layout.sharding.servers();
        if share.replicas.len() > usize::from(servers) {
            return Err(Error::malformed("share").into());
        }
        share.replicas.resize_with(servers.max(server + 1).into(), Replicas::default);
        let held = Roster::new(std::mem::take(&mut share.replicas[usize::from(server)]));
        let epoch = Epoch { number, layout: Arc::new(share.layout), held };
        Ok(Self { epoch, lent: share.replicas })
    }

    fn read(database: &Database, number: u64, server: ServerId) -> Result<Self> {
        let keys = key::under_epoch(number);
        let mut share: Share = database.read_journal(&keys.start)?;
        share.replicas.resize_with(share.layout.sharding.servers().into(), Replicas::default);
        let amendments = [&keys.start[..], &[0]].concat();
        database.scan(Family::Journal, &amendments..&keys.end, |key, value| {
            match decode::<Amendment>(&key[keys.start.len()..])? {
                Amendment::Schema => share.layout.schema = decode(value)?,
                Amendment::Replica(holder, part) => {
                    let held = share.replicas.get_mut(usize::from(holder));
                    held.ok_or_else(|| Error::malformed("share"))?.set(&part, decode(value)?);
                }
            }
            Ok(true)
        })?;
        Self::new(number, share, server)
    }
}

/// What has changed in an epoch since its share was written.
#[derive(Serialize, Deserialize)]
pub(super) enum Amendment {
    /// Its value is the schema.
    Schema,
    /// Its value says whether this server holds this replica.
    Replica(ServerId, PartKey),
}

impl Amendment {
    pub(super) fn key(&self, epoch: u64) -> Vec<u8> {
        let mut key = key::of_epoch(epoch);
        codec::encode_into(self, &mut key);
        key
    }
}

/// The plan of `epoch`, with its declared properties. This scans nothing.
pub(crate) fn read_layout(database: &Database, epoch: u64) -> Result<Layout> {
    let mut layout = database.read_journal::<Share>(&key::of_epoch(epoch))?.layout;
    if let Some(schema) = database.get(Family::Journal, &Amendment::Schema.key(epoch), decode)? {
        layout.schema = schema?;
    }
    Ok(layout)
}

impl Ledger {
    pub(crate) fn read(database: &Database, manifest: &Manifest) -> Result<Self> {
        let tally: Tally = database.read_journal(key::TALLY)?;
        if tally.open.first().is_none_or(|first| first.0 != tally.epoch) {
            return Err(Error::malformed("journal").into());
        }
        let read = |number| Open::read(database, number, manifest.server);
        let open: Vec<_> = tally.open.iter().map(|open| read(open.0)).collect::<Result<_>>()?;
        let closed = (tally.closed.map(read).transpose()?)
            .map(|closed| Closed::new(closed.epoch, &open[0].epoch.layout, tally.edits));
        let stock = database.get(Family::Journal, key::STOCK, decode::<Vec<Stock>>)?.transpose()?;
        let mut garbage = VecDeque::new();
        database.scan(Family::Journal, &[key::GARBAGE][..]..&[key::GARBAGE + 1], |key, _| {
            garbage.push_back((tally.edits, decode(&key[1..])?));
            Ok(true)
        })?;
        let mut quarantine = None::<Replicas>;
        let keys = [key::QUARANTINE]..[key::QUARANTINE + 1];
        database.scan(Family::Journal, &keys.start[..]..&keys.end, |key, _| {
            let (part, _) = key::read(&key[1..]).ok_or_else(|| Error::malformed("journal"))?;
            quarantine.get_or_insert_default().set(&part, true);
            Ok(true)
        })?;
        Ok(Self {
            quarantine: quarantine.map(Arc::new),
            is_rebuilding: database.get(Family::Meta, REBUILDING.as_bytes(), |_| ())?.is_some(),
            switched: tally.edits,
            tally,
            open,
            closed,
            garbage,
            released: HashMap::default(),
            published: Vec::new(),
            next_piece: 0,
            stock: stock.unwrap_or_else(|| manifest.stock.clone()).into(),
            is_in_doubt: false,
        })
    }

    /// Goes back to what the disk has.
    pub(crate) fn read_again(&mut self, database: &Database, manifest: &Manifest) -> Result<()> {
        let before = std::mem::replace(self, Self::read(database, manifest)?);
        (self.published, self.released) = (before.published, before.released);
        Ok(())
    }

    /// The current epoch's.
    pub(crate) fn layout(&self) -> &Arc<Layout> {
        &self.open[0].epoch.layout
    }

    /// The plan of the open or closed epoch that has other homes than the current one, if any.
    pub(super) fn other_homes(&self) -> Option<&Layout> {
        let open = self.open[1..].iter().map(|open| &*open.epoch.layout);
        let mut others = open.chain(self.closed.as_ref().map(|closed| &*closed.layout));
        others.find(|other| other.homes_epoch != self.layout().homes_epoch)
    }

    /// The state for new views.
    pub(crate) fn publish(&mut self) -> Arc<State> {
        let epochs = self.open.iter().map(|open| open.epoch.clone()).collect();
        let (tally, stock) = (self.tally.clone(), self.stock.clone());
        let (is_shifting, quarantine) = (self.other_homes().is_some(), self.quarantine.clone());
        let state = Arc::new(State { tally, epochs, is_shifting, stock, quarantine });
        self.published.retain(|(_, state)| state.strong_count() > 0);
        self.published.push((self.tally.edits, Arc::downgrade(&state)));
        state
    }

    /// Every replica that an epoch or a view can have here, some of them twice.
    pub(crate) fn replicas(&mut self) -> impl Iterator<Item = PartKey> + use<> {
        let mut held = Vec::from_iter(self.closed.as_ref().map(|closed| closed.held.clone()));
        held.extend(self.open.iter_mut().map(|open| open.epoch.held.settle().clone()));
        let released = Vec::from_iter(self.released.keys().cloned());
        let each = |held: Arc<Replicas>| {
            let next = move |last: Option<PartKey>| held.after(last).next();
            std::iter::successors(next(None), move |last| next(Some(last.clone())))
        };
        held.into_iter().flat_map(each).chain(released)
    }

    /// Whether the store, or any view that lives, has other homes than the current ones.
    pub(super) fn has_other_homes(&self) -> bool {
        let homes_epoch = self.layout().homes_epoch;
        let mut states = self.published.iter().filter_map(|(_, state)| state.upgrade());
        self.other_homes().is_some()
            || states.any(|own| own.is_shifting || own.epochs[0].layout.homes_epoch != homes_epoch)
    }

    /// The count of edits in the oldest view that lives.
    pub(super) fn oldest_view(&self) -> u64 {
        let alive = self.published.iter().find(|(_, state)| state.strong_count() > 0);
        alive.map_or(self.tally.edits, |oldest| oldest.0)
    }
}
