//! What is asked, and of whom.

use std::sync::Arc;

use anyhow::{Result, bail};
use hopbound::{Answer, Client, Engine};
use hopbound_graph::random::Random;
use hopbound_graph::{Id, LabelId, Root};
use hopbound_rpc::{self as rpc, Catalog, QueryInfo};

/// The roots that are drawn in advance for each query.
const ROOTS: usize = 1 << 15;

/// What answers queries. A clone has connections of its own.
#[derive(Clone)]
pub(crate) enum Target<'a> {
    Cluster(Box<Client>),
    Embedded(&'a Engine),
}

/// A query and the roots to choose from.
pub(crate) struct Job {
    pub(crate) query: QueryInfo,
    pub(crate) roots: Vec<Root>,
}

impl Target<'_> {
    fn catalog(&self) -> rpc::Result<Arc<Catalog>> {
        match self {
            Self::Cluster(client) => Ok(client.catalog().clone().into()),
            Self::Embedded(engine) => engine.catalog(),
        }
    }

    /// A job for each of the queries `named`, or for all, that has a root. Without `roots`, they
    /// are drawn evenly from the vertices that the servers offer as examples.
    pub(crate) fn jobs(
        &mut self,
        named: &[String],
        roots: Option<&[Root]>,
        seed: u64,
    ) -> Result<Vec<Job>> {
        let catalog = self.catalog()?;
        named.iter().try_for_each(|name| catalog.query(name).map(drop))?;
        let mut jobs = Vec::new();
        for query in catalog.queries.clone() {
            if named.is_empty() || named.contains(&query.name) {
                let roots =
                    roots.map_or_else(|| self.draw(&query, seed), |roots| Ok(roots.into()))?;
                jobs.extend((!roots.is_empty()).then_some(Job { query, roots }));
            }
        }
        if jobs.is_empty() {
            bail!("no query has a vertex to start from");
        }
        Ok(jobs)
    }

    fn examples(&mut self, label: LabelId) -> rpc::Result<Vec<(Vec<Id>, u64)>> {
        let servers = Vec::from_iter(self.catalog()?.sharding.members()).into_iter();
        match self {
            Self::Cluster(client) => servers.map(|server| client.examples(server, label)).collect(),
            Self::Embedded(engine) => Ok(vec![engine.examples(label)?]),
        }
    }

    fn draw(&mut self, query: &QueryInfo, seed: u64) -> Result<Vec<Root>> {
        let (mut stocks, mut total) = (Vec::new(), 0);
        for (label, name) in &query.roots {
            for (ids, count) in self.examples(*label)? {
                total += if ids.is_empty() { 0 } else { count as usize };
                stocks.push((total, name, ids));
            }
        }
        let mut random = Random::new(&[seed]);
        let roots = (0..if total == 0 { 0 } else { ROOTS }).map(|_| {
            let drawn = random.below(total);
            let (_, name, ids) = &stocks[stocks.partition_point(|stock| stock.0 <= drawn)];
            Root { label: Some(name.to_string()), id: random.pick(ids).clone() }
        });
        Ok(roots.collect())
    }

    pub(super) fn ask(
        &mut self,
        Question { job, roots, seed }: &Question<'_>,
    ) -> rpc::Result<Answer> {
        let name = &job.query.name;
        match (self, roots) {
            (Self::Cluster(client), Roots::One(root)) => client.query(name, root, *seed),
            (Self::Cluster(client), Roots::Batch(roots)) => client.batch(name, roots, *seed),
            (Self::Embedded(engine), Roots::One(root)) => engine.query(name, root, *seed),
            (Self::Embedded(engine), Roots::Batch(roots)) => engine.batch(name, roots, *seed),
        }
    }
}

pub(super) enum Roots<'a> {
    One(&'a Root),
    Batch(Vec<Root>),
}

/// One request.
pub(super) struct Question<'a> {
    pub(super) job: &'a Job,
    pub(super) roots: Roots<'a>,
    pub(super) seed: u64,
}

impl<'a> Question<'a> {
    pub(super) fn draw(job: &'a Job, batch: Option<usize>, random: &mut Random) -> Self {
        let roots = match batch {
            None => Roots::One(random.pick(&job.roots)),
            Some(size) => {
                Roots::Batch((0..size).map(|_| random.pick(&job.roots).clone()).collect())
            }
        };
        Self { job, roots, seed: random.bits() }
    }
}

impl std::fmt::Display for Question<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.roots {
            Roots::One(root) => write!(f, "{} from {root}", self.job.query.name),
            Roots::Batch(_) => write!(f, "a batch of {}", self.job.query.name),
        }
    }
}
