//! Queries as trees of steps.
//!
//! A [`Query`] is the one description of what a read touches. It is compiled against a schema
//! into a [`Program`](program::Program), and the planner, the proof and the executor all read that
//! same program, so they cannot disagree. Queries come from Cypher, by [`Workload::parse`], or are
//! built in Rust:
//!
//! ```
//! use hopbound_workload::{Follow, Query, Term, Workload};
//!
//! let mut query = Query::new("author", ["Post", "Comment"]);
//! let author = query.step(Query::ROOT, Follow::out(["hasCreator"]));
//! query.column("name", Term::property(author, "firstName"));
//! query.bound = Some(0);
//! let workload = Workload::new(vec![query])?;
//! # Ok::<(), hopbound_graph::Error>(())
//! ```

pub mod program;

mod builtin;
mod check;
mod compile;
mod cypher;
mod names;
mod query;
mod roots;
mod term;
mod trace;

use std::sync::Arc;

use hopbound_graph::{Error, Result, Schema};
use serde::{Deserialize, Serialize};

pub use query::{Column, Follow, Order, Output, Query, Repeat, Step, StepId, Top};
pub use roots::Roots;
pub use term::{Aggregate, Aspect, Clause, Constant, Fold, Operator, Pattern, Term};
pub use trace::{Trace, TracedPath, Tracer};

/// The most hops that a query may make in sequence, or `None` for no promise.
pub type Bound = Option<u8>;

/// Named queries, each with its own bound.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Workload {
    queries: Vec<Query>,
    roots: Option<Roots>,
    trace: Option<Arc<Trace>>,
}

impl Workload {
    /// A workload of at least one query, with distinct names.
    pub fn new(queries: Vec<Query>) -> Result<Self> {
        if queries.is_empty() {
            return Err(Error::Invalid("a workload needs at least one query".into()));
        }
        let mut names = std::collections::BTreeSet::new();
        match queries.iter().find(|query| !names.insert(&query.name)) {
            Some(twin) => Err(Error::Invalid(format!("two queries are called {:?}", twin.name))),
            None => Ok(Self { queries, roots: None, trace: None }),
        }
    }

    /// `snb-short`, or `sample:` and fan-outs such as `sample:25,10,10`. `sample-in:` follows the
    /// edges that arrive, and `sample:25,10+x,y` brings those properties of each vertex along. No
    /// query has a bound yet.
    pub fn builtin(name: &str) -> Result<Self> {
        Self::new(builtin::queries(name)?)
    }

    /// Reads the text of a workload file: named queries in a subset of Cypher, for graphs of
    /// `schema`. An error begins with its line and column.
    pub fn parse(text: &str, schema: &Schema) -> Result<Self> {
        Self::new(cypher::queries(text, Some(schema))?)
    }

    /// The paths that stand for the queries, if the workload comes from a [`Tracer`].
    #[doc(hidden)]
    pub fn trace(&self) -> Option<&Trace> {
        self.trace.as_deref()
    }

    /// Those of its paths that begin at one of the [roots](Workload::roots).
    #[doc(hidden)]
    pub fn traced_paths(&self) -> impl Iterator<Item = TracedPath<'_>> {
        self.trace.iter().flat_map(|trace| {
            trace.paths().filter(|path| {
                let root = &trace.vertices()[path.visits[0] as usize];
                self.roots.as_ref().is_none_or(|roots| roots.contains(root.label, &root.id))
            })
        })
    }

    /// The same without its trace, which only planning and proving need.
    #[must_use]
    #[doc(hidden)]
    pub fn without_trace(self) -> Self {
        Self { trace: None, ..self }
    }

    /// The queries, in order.
    pub fn queries(&self) -> &[Query] {
        &self.queries
    }

    /// Gives every query this bound.
    #[must_use]
    pub fn with_bound(mut self, bound: Bound) -> Self {
        self.queries.iter_mut().for_each(|query| query.stays_unbounded = false);
        self.with_bounds(|_, _| bound)
    }

    /// Gives each query the bound that `choose` makes of its position and its present bound,
    /// unless its file or [`Workload::set_bound`] has said that it has none.
    #[must_use]
    pub fn with_bounds(mut self, mut choose: impl FnMut(usize, Bound) -> Bound) -> Self {
        for (at, query) in
            self.queries.iter_mut().enumerate().filter(|(_, query)| !query.stays_unbounded)
        {
            query.bound = choose(at, query.bound);
        }
        self
    }

    /// Promises the bounds only from these roots, or with `None` from all. A query from any other
    /// root is still answered, with whatever hops that takes.
    #[must_use]
    pub fn with_roots(self, roots: Option<Roots>) -> Self {
        Self { roots, ..self }
    }

    /// The roots that the bounds are promised for, if not all.
    pub fn roots(&self) -> Option<&Roots> {
        self.roots.as_ref()
    }

    /// Gives the query called `name` this bound.
    pub fn set_bound(&mut self, name: &str, bound: Bound) -> Result<()> {
        let at = self.position(name)?;
        (self.queries[at].bound, self.queries[at].stays_unbounded) = (bound, bound.is_none());
        Ok(())
    }

    /// Where the query called `name` stands.
    pub fn position(&self, name: &str) -> Result<usize> {
        self.queries.iter().position(|query| query.name == name).ok_or_else(|| {
            let names: Vec<_> = self.queries.iter().map(|query| &*query.name).collect();
            Error::Invalid(format!(
                "there is no query {name:?}; the workload has {}",
                names.join(", ")
            ))
        })
    }

    /// The program of each query on graphs of `schema`.
    #[doc(hidden)]
    pub fn compile(&self, schema: &Schema) -> Result<Vec<program::Program>> {
        self.trace
            .iter()
            .try_for_each(|trace| trace.check(self.queries.len(), schema.labels().len()))?;
        self.queries.iter().map(|query| query.compile(schema)).collect()
    }
}
