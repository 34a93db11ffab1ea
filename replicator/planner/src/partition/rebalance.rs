//! A table's homes for other servers, with few moves.
//!
//! Only the vertices of servers that go and the shares of those that come get another home. METIS
//! cuts each server that gives into pieces that hold together. One server after another then takes
//! the pieces that are most tied to it until it is full; in turns they would tear communities apart.
//! At last each vertex that has moved goes where most of its neighbours are, as the balance allows.

use std::cmp::Reverse;

use foldhash::HashMap;
use hopbound_graph::{Result, ServerId};

use super::{Numbering, metis};

/// A fair share is so many pieces, and is met to within one.
const PIECES: u64 = 32;
/// The most rounds in which single vertices go to their neighbours.
const ROUNDS: usize = 4;

struct Piece {
    vertices: Vec<usize>,
    bytes: u64,
    /// Its edges to the other vertices on each server.
    ties: HashMap<ServerId, i64>,
}

pub(super) struct Rebalance<'a> {
    numbering: &'a Numbering<'a>,
    members: &'a [ServerId],
    bytes: &'a [u64],
    homes: Vec<ServerId>,
    /// The bytes on each server number.
    loads: Vec<u64>,
    /// Those of a fair share.
    share: u64,
    pieces: Vec<Piece>,
    /// For each vertex, its piece if it is in one.
    piece_of: Vec<Option<u32>>,
    /// For each server number, the pieces that it can still give.
    offers: Vec<Vec<usize>>,
}

impl<'a> Rebalance<'a> {
    pub(super) fn new(
        numbering: &'a Numbering<'a>,
        (homes, bytes): (Vec<ServerId>, &'a [u64]),
        members: &'a [ServerId],
    ) -> Self {
        let numbers = homes.iter().chain(members).max().map_or(0, |&last| usize::from(last) + 1);
        let mut loads = vec![0; numbers];
        homes.iter().zip(bytes).for_each(|(&home, bytes)| loads[usize::from(home)] += bytes);
        let share = loads.iter().sum::<u64>().div_ceil(members.len() as u64);
        let (piece_of, offers) = (vec![None; homes.len()], vec![Vec::new(); numbers]);
        Self {
            numbering,
            members,
            bytes,
            homes,
            loads,
            share,
            pieces: Vec::new(),
            piece_of,
            offers,
        }
    }

    /// The new home of each vertex. The `newcomers` are among the members.
    pub(super) fn run(mut self, newcomers: &[ServerId], seed: u64) -> Result<Vec<ServerId>> {
        let before = self.homes.clone();
        let numbers = 0..self.loads.len() as ServerId;
        let leavers = Vec::from_iter(numbers.filter(|server| !self.members.contains(server)));
        let is_giver = |&server: &ServerId| !newcomers.is_empty() && self.load(server) > self.share;
        let mut givers = Vec::from_iter(self.members.iter().copied().filter(is_giver));
        self.cut(&[&leavers[..], &givers].concat(), seed)?;

        let level = self.level();
        for &taker in self.members {
            while leavers.iter().any(|&leaver| self.give(leaver, taker, self.room(taker, level))) {}
        }
        for &leaver in &leavers {
            while let Some(taker) = self.members.iter().copied().min_by_key(|&own| self.load(own))
                && self.give(leaver, taker, u64::MAX)
            {}
        }
        for &taker in newcomers {
            loop {
                givers.sort_by_key(|&giver| Reverse(self.load(giver)));
                let (load, room) = (self.load(taker), self.room(taker, self.share));
                let gives = |&giver: &ServerId| {
                    self.give(giver, taker, room.min(self.load(giver).saturating_sub(load)))
                };
                if !givers.iter().any(gives) {
                    break;
                }
            }
        }
        let moved = Vec::from_iter((0..before.len()).filter(|&at| before[at] != self.homes[at]));
        // Servers that stay trade nothing among themselves.
        let may_go = |vertex: usize, to: ServerId| {
            before[vertex] == to || newcomers.contains(&to) || leavers.contains(&before[vertex])
        };
        (0..ROUNDS).all(|_| self.refine(&moved, may_go));
        Ok(self.homes)
    }

    fn load(&self, server: ServerId) -> u64 {
        self.loads[usize::from(server)]
    }

    /// A piece of fewer bytes brings `server` nearer to `level`.
    fn room(&self, server: ServerId, level: u64) -> u64 {
        2 * level.saturating_sub(self.load(server))
    }

    /// How full the emptiest members get when they share the bytes of the servers that go.
    fn level(&self) -> u64 {
        let mut loads = Vec::from_iter(self.members.iter().map(|&server| self.load(server)));
        let mut sum = self.loads.iter().sum::<u64>() - loads.iter().sum::<u64>();
        loads.sort_unstable();
        let levels = (1..).zip(loads).map(|(takers, load)| {
            sum += load;
            sum / takers
        });
        levels.min().unwrap_or(0)
    }

    /// Cuts the vertices of each of `servers` into pieces.
    fn cut(&mut self, servers: &[ServerId], seed: u64) -> Result<()> {
        let mut residents = vec![Vec::new(); self.loads.len()];
        let ranks = Vec::from_iter(self.homes.iter().enumerate().map(|(vertex, &home)| {
            residents[usize::from(home)].push(vertex);
            residents[usize::from(home)].len() - 1
        }));
        for &server in servers {
            let own = &residents[usize::from(server)];
            let (mut input, mut ties) = (metis::Input::default(), Vec::new());
            for &vertex in own {
                let near =
                    self.numbering.neighbours(vertex).filter(|&end| self.homes[end] == server);
                ties.extend(near.map(|end| (ranks[end], 1)));
                input.add_vertex(self.bytes[vertex], &mut ties)?;
            }
            let count = self.load(server).div_ceil(self.share.div_ceil(PIECES).max(1));
            let count = count.min(own.len() as u64).clamp(1, ServerId::MAX.into());
            let mut parts = vec![Vec::new(); count as usize];
            for (&vertex, part) in own.iter().zip(input.partition(count as ServerId, seed)?) {
                parts[usize::from(part)].push(vertex);
            }
            parts.into_iter().filter(|part| !part.is_empty()).for_each(|part| self.offer(part));
        }
        Ok(())
    }

    fn offer(&mut self, vertices: Vec<usize>) {
        let (piece, mut ties) = (Some(self.pieces.len() as u32), HashMap::default());
        vertices.iter().for_each(|&vertex| self.piece_of[vertex] = piece);
        let ends = vertices.iter().flat_map(|&vertex| self.numbering.neighbours(vertex));
        for end in ends.filter(|&end| self.piece_of[end] != piece) {
            *ties.entry(self.homes[end]).or_default() += 1;
        }
        self.offers[usize::from(self.homes[vertices[0]])].push(self.pieces.len());
        let bytes = vertices.iter().map(|&vertex| self.bytes[vertex]).sum();
        self.pieces.push(Piece { vertices, bytes, ties });
    }

    /// Moves the piece of fewer bytes than `room` that gains the most edges for them, if there is one.
    fn give(&mut self, giver: ServerId, taker: ServerId, room: u64) -> bool {
        let stays = self.members.contains(&giver);
        let gain = |piece: usize| {
            let Piece { bytes, ties, .. } = &self.pieces[piece];
            let to = |server| ties.get(&server).copied().unwrap_or(0);
            (to(taker) - if stays { to(giver) } else { 0 }) as f64 / *bytes as f64
        };
        let offers = &mut self.offers[usize::from(giver)];
        let fitting = offers.iter().copied().filter(|&piece| self.pieces[piece].bytes < room);
        let best = fitting.map(|piece| (gain(piece), piece)).max_by(|a, b| a.0.total_cmp(&b.0));
        let Some((_, piece)) = best else { return false };
        offers.retain(|&other| other != piece);
        for vertex in std::mem::take(&mut self.pieces[piece].vertices) {
            self.rehome(vertex, taker);
            for other in self.numbering.neighbours(vertex).filter_map(|end| self.piece_of[end]) {
                let ties = &mut self.pieces[other as usize].ties;
                *ties.entry(giver).or_default() -= 1;
                *ties.entry(taker).or_default() += 1;
            }
        }
        true
    }

    fn rehome(&mut self, vertex: usize, to: ServerId) {
        let from = std::mem::replace(&mut self.homes[vertex], to);
        self.loads[usize::from(from)] -= self.bytes[vertex];
        self.loads[usize::from(to)] += self.bytes[vertex];
    }

    /// Lets each of `vertices` go to more of its neighbours, and says whether any did.
    fn refine(&mut self, vertices: &[usize], may_go: impl Fn(usize, ServerId) -> bool) -> bool {
        let (slack, mut near, mut has_changed) = (self.share / PIECES, Vec::new(), false);
        for &vertex in vertices {
            let (home, bytes) = (self.homes[vertex], self.bytes[vertex]);
            if self.load(home) - bytes < self.share - slack {
                continue;
            }
            near.clear();
            near.extend(
                self.numbering
                    .neighbours(vertex)
                    .filter(|&end| end != vertex)
                    .map(|end| self.homes[end]),
            );
            near.sort_unstable();
            let has_room =
                |server| server == home || self.load(server) + bytes <= self.share + slack;
            let groups = near
                .chunk_by(|a, b| a == b)
                .filter(|group| has_room(group[0]) && may_go(vertex, group[0]));
            let best = groups.max_by_key(|group| (group.len(), group[0] == home));
            if let Some(&[server, ..]) = best.filter(|group| group[0] != home) {
                self.rehome(vertex, server);
                has_changed = true;
            }
        }
        has_changed
    }
}
