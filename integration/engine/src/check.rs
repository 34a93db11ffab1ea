//! Verifies each store's checksums, and compares each replica with its original, while writes go on.
//!
//! A replica can be behind for a moment. So one counts as wrong only if its original was the same
//! before a settling and after it, and the replica in between was otherwise.

use std::collections::{BTreeMap, BTreeSet};

use hopbound_graph::{PartKey, Progress, ServerId, random};
use hopbound_rpc::live::{Errand, Outcome, Selection};
use hopbound_rpc::message::Status;
use hopbound_rpc::{Client, Error, Result};

/// How often a part that keeps changing is looked at.
const TRIES: usize = 8;
/// The parts in one errand.
const FEW: usize = 256;

/// What is wrong with a replica.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flaw {
    /// Its bytes are not the original's.
    Differs,
    /// The holder lacks it, or cannot read it.
    Missing,
    /// Its home does not know of it, or has no such original.
    Stray,
}

/// A replica that is wrong.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mismatch {
    /// The server that has it, or should.
    pub holder: ServerId,
    /// The part.
    pub key: PartKey,
    /// What is wrong.
    pub flaw: Flaw,
}

/// A column family of which some cannot be read.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The server whose store has it.
    pub server: ServerId,
    /// Its name, such as `hopbound.originals`.
    pub family: String,
    /// What was found first, with the name of the file if one is at fault.
    pub cause: String,
}

impl Damage {
    /// Whether it is among the replicas, which can be fetched again.
    pub fn is_of_replicas(&self) -> bool {
        self.family == "hopbound.replicas"
    }
}

/// What a [`check`] has found.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Checked {
    /// How many replicas there were.
    pub replicas: u64,
    /// Those that were wrong.
    pub mismatches: Vec<Mismatch>,
    /// How many changed too often to be compared.
    pub restless: u64,
    /// The damaged files. A replica whose original cannot be read is not compared.
    pub damage: Vec<Damage>,
}

/// By part, its checksum if it can be read. A part that is not held has no entry.
type Digests = BTreeMap<PartKey, Option<u64>>;
/// By home and holder.
type Suspects = BTreeMap<(ServerId, ServerId), Vec<PartKey>>;

fn flaw(original: Option<&Option<u64>>, replica: Option<&Option<u64>>) -> Option<Flaw> {
    match (original, replica) {
        (None, None) => None,
        (None | Some(None), _) => Some(Flaw::Stray),
        (_, None | Some(None)) => Some(Flaw::Missing),
        _ => (original != replica).then_some(Flaw::Differs),
    }
}

fn page(
    client: &mut Client,
    (server, holder): (ServerId, ServerId),
    which: Selection,
) -> Result<Vec<(PartKey, Option<u64>)>> {
    match client.errand(server, Errand::Digests(holder, which))? {
        Outcome::Digests(page) => Ok(page),
        _ => Err(Error::unexpected(server)),
    }
}

/// Hands `visit` all that `server` knows `holder` to hold.
fn each(
    client: &mut Client,
    parties: (ServerId, ServerId),
    mut visit: impl FnMut(PartKey, Option<u64>),
) -> Result<()> {
    let mut last = None;
    loop {
        let page = page(client, parties, Selection::After(last))?;
        last = page.last().map(|own| own.0.clone());
        if last.is_none() {
            return Ok(());
        }
        page.into_iter().for_each(|(key, digest)| visit(key, digest));
    }
}

/// For each pair of `suspects`, what its home or its holder says.
fn look(client: &mut Client, suspects: &Suspects, at_home: bool) -> Result<Vec<Digests>> {
    let of_pair = |(&(home, holder), keys): (&(ServerId, ServerId), &Vec<PartKey>)| {
        let (server, mut digests) = (if at_home { home } else { holder }, Digests::new());
        for keys in keys.chunks(FEW) {
            digests.extend(page(client, (server, holder), Selection::Among(keys.to_vec()))?);
        }
        Ok(digests)
    };
    suspects.iter().map(of_pair).collect()
}

/// Has each member verify its checksums, all at once.
fn scrub(client: &mut Client) -> Result<Vec<Damage>> {
    let members = Vec::from_iter(client.catalog().sharding.members());
    let errand = |&server: &ServerId| (server, Errand::Scrub(random::unique()));
    let mut damage = Vec::new();
    for (outcome, &server) in
        client.errands(members.iter().map(errand).collect())?.into_iter().zip(&members)
    {
        match outcome.ok_or(Error::Moved(server))? {
            Outcome::Damage(found) => damage
                .extend(found.into_iter().map(|(family, cause)| Damage { server, family, cause })),
            _ => return Err(Error::unexpected(server)),
        }
    }
    Ok(damage)
}

/// A repair that had no room is no fault of the replicas that there are.
fn settle(client: &mut Client) -> Result<()> {
    client
        .settle()
        .or_else(|error| if matches!(error, Error::Refused(_)) { Ok(()) } else { Err(error) })
}

fn confirm(client: &mut Client, mut suspects: Suspects, checked: &mut Checked) -> Result<()> {
    for _ in 0..TRIES {
        if suspects.is_empty() {
            break;
        }
        let before = look(client, &suspects, true)?;
        settle(client)?;
        let (held, after) = (look(client, &suspects, false)?, look(client, &suspects, true)?);
        for (at, (&(home, holder), keys)) in suspects.iter_mut().enumerate() {
            let is_damaged = |own: &Damage| own.server == home && !own.is_of_replicas();
            if checked.damage.iter().any(is_damaged) {
                keys.retain(|key| before[at].get(key) != Some(&None));
            }
            keys.retain(|key| {
                let [before, held, after] = [&before, &held, &after].map(|own| own[at].get(key));
                let Some(flaw) = flaw(before, held).and(flaw(after, held)) else { return false };
                checked.mismatches.extend((before == after).then(|| Mismatch {
                    holder,
                    key: key.clone(),
                    flaw,
                }));
                before != after
            });
        }
        suspects.retain(|_, keys| !keys.is_empty());
    }
    checked.restless = suspects.values().map(|keys| keys.len() as u64).sum();
    Ok(())
}

/// The epochs of a cluster that has no fault and no move.
fn at_rest(statuses: &[Status]) -> Result<BTreeSet<u64>> {
    Status::check_all(statuses)?;
    if statuses.iter().any(|own| own.replication.moving.is_some() || own.replication.is_restoring) {
        return Err(Error::Refused(
            "a move or a restore is under way; check when it has ended".into(),
        ));
    }
    Ok(statuses.iter().map(|own| own.epoch).collect())
}

/// Verifies the checksums of every member's files, and compares every replica with its original. A
/// node that meets damage among its replicas mends that by itself.
pub fn check(client: &mut Client, progress: &dyn Progress) -> Result<Checked> {
    let statuses = client.survey()?;
    let (epochs, sharding) = (at_rest(&statuses)?, client.catalog().sharding.clone());
    let (mut checked, mut suspects) = (Checked::default(), Suspects::new());
    progress.begin("verifying checksums", 0);
    checked.damage = scrub(client)?;
    progress.begin("comparing", statuses.iter().map(|own| own.replicas).sum());
    for holder in sharding.members() {
        let mut held = Digests::new();
        each(client, (holder, holder), |key, digest| _ = held.insert(key, digest))?;
        checked.replicas += held.len() as u64;
        let mut suspect = |key: PartKey| {
            suspects.entry((sharding.home(key.label, &key.id), holder)).or_default().push(key)
        };
        for home in sharding.members().filter(|&home| home != holder) {
            each(client, (home, holder), |key, digest| {
                progress.advance(1);
                if flaw(Some(&digest), held.remove(&key).as_ref()).is_some() {
                    suspect(key);
                }
            })?;
        }
        held.into_keys().for_each(suspect);
    }
    confirm(client, suspects, &mut checked)?;
    if at_rest(&client.survey()?)? != epochs {
        return Err(Error::Refused(
            "the cluster has moved to another plan meanwhile; check again".into(),
        ));
    }
    Ok(checked)
}

/// Has the homes send their originals in place of these replicas, and compares them again. It waits
/// until damaged replicas have been fetched again, and says what damage is left.
pub fn repair(client: &mut Client, mismatches: &[Mismatch]) -> Result<Checked> {
    let (mut suspects, sharding) = (Suspects::new(), client.catalog().sharding.clone());
    for Mismatch { holder, key, .. } in mismatches {
        suspects.entry((sharding.home(key.label, &key.id), *holder)).or_default().push(key.clone());
    }
    for (&(home, holder), keys) in &suspects {
        for keys in keys.chunks(FEW) {
            client.errand(home, Errand::Resend(holder, keys.to_vec()))?;
        }
    }
    settle(client)?;
    let (replicas, damage) = (mismatches.len() as u64, scrub(client)?);
    let mut checked = Checked { replicas, damage, ..Checked::default() };
    confirm(client, suspects, &mut checked).map(|()| checked)
}
