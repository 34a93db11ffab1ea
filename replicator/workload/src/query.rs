//! A query as its author describes it, by the names of labels, edge types and properties.

use hopbound_graph::Direction;
use serde::{Deserialize, Serialize};

use crate::{Bound, Clause, Pattern, Term};

/// A step's position in its query. The root is step 0.
pub type StepId = usize;

/// A tree of steps from one root vertex, and what to make of the vertices that they reach.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Query {
    /// What clients call it.
    pub name: String,
    /// Its promise.
    pub bound: Bound,
    /// Whether its author asked for no bound, so that one for all queries passes it over.
    pub(crate) stays_unbounded: bool,
    /// The labels that a root may have. Empty for any.
    pub root_labels: Vec<String>,
    /// The steps after the root, from step 1.
    #[doc(hidden)]
    pub steps: Vec<Step>,
    /// What the result's rows are.
    pub output: Output,
    /// What makes the rows of [`Output::Rows`].
    #[doc(hidden)]
    pub clauses: Vec<Clause>,
    /// Their columns.
    #[doc(hidden)]
    pub columns: Vec<Column>,
}

/// How a step is reached.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Step {
    /// The earlier step that it starts from.
    pub parent: StepId,
    /// The way from there.
    pub follow: Follow,
}

/// The edges that lead from a step's vertex to the vertices of the next.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Follow {
    /// The edge types. Empty for any.
    pub edge_types: Vec<String>,
    /// The direction. A symmetric edge goes in every direction.
    pub direction: Direction,
    /// The labels that the step's vertices may have. Empty for any.
    pub labels: Vec<String>,
    /// See [`Follow::repeat`].
    #[doc(hidden)]
    pub repeat: Option<Repeat>,
    /// See [`Follow::sample`].
    #[doc(hidden)]
    pub sample: Option<u32>,
    /// See [`Follow::top`].
    #[doc(hidden)]
    pub top: Option<Top>,
    /// An earlier step whose vertex this one's must be, which closes a cycle.
    pub meets: Option<StepId>,
}

/// How often to follow.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Repeat {
    /// At least so often. With 0, the vertex that the step starts from counts too.
    pub min: u8,
    /// At most so often, or without end.
    pub max: Option<u8>,
    /// Whether a vertex counts once for each way to it that uses no edge twice, or just once.
    pub each_trail: bool,
}

/// Which of a vertex's neighbours go on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Top {
    /// The neighbours' properties that order them, with `None` for the id. Ties go by label and id.
    pub keys: Vec<(Option<String>, Order)>,
    /// How many go on.
    pub count: u32,
}

/// The direction of a sort. Null counts as the largest value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    /// The smallest first.
    Ascending,
    /// The largest first.
    Descending,
}

impl Order {
    /// Turns an ascending comparison into one in this direction.
    #[inline]
    #[doc(hidden)]
    pub fn apply(self, ascending: std::cmp::Ordering) -> std::cmp::Ordering {
        if self == Self::Ascending { ascending } else { ascending.reverse() }
    }
}

/// What the rows of a result are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Output {
    /// One for each match of the steps, or what a query in Cypher makes of those.
    Rows,
    /// One for each edge that was followed, and none twice: the step's number, the id of the
    /// vertex that it left, and the id of the neighbour.
    ///
    /// Its columns can only be vertices' properties. Each of those that is not null is a further
    /// row, of its name, the vertex's id and its value.
    Edges,
    /// None: the query is known from a trace, and only its host can run it.
    Host,
}

/// A column of the result.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Column {
    /// Its heading.
    pub name: String,
    /// Its value.
    pub term: Term,
}

fn owned<'a>(names: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    names.into_iter().map(str::to_owned).collect()
}

impl Query {
    /// The step of the root vertex.
    pub const ROOT: StepId = 0;

    /// A query of just a root, which has one of `root_labels`, or any label if there are none.
    pub fn new<'a>(name: &str, root_labels: impl IntoIterator<Item = &'a str>) -> Self {
        Self {
            name: name.into(),
            bound: None,
            stays_unbounded: false,
            root_labels: owned(root_labels),
            steps: Vec::new(),
            output: Output::Rows,
            clauses: Vec::new(),
            columns: Vec::new(),
        }
    }

    /// Adds a step after `parent`, which makes a row for each of its vertices. Several steps after
    /// one parent are branches.
    pub fn step(&mut self, parent: StepId, follow: Follow) -> StepId {
        self.steps.push(Step { parent, follow });
        let step = self.steps.len();
        self.clauses.push(Clause::Match(Pattern { steps: step..step + 1, filters: Vec::new() }));
        step
    }

    /// Adds a column.
    pub fn column(&mut self, name: &str, term: Term) {
        self.columns.push(Column { name: name.into(), term });
    }

    /// The headings of the result's columns.
    pub fn headings(&self) -> Vec<String> {
        match self.output {
            Output::Rows | Output::Host => {
                self.columns.iter().map(|column| column.name.clone()).collect()
            }
            Output::Edges if self.columns.is_empty() => owned(["layer", "vertex", "neighbour"]),
            Output::Edges => owned(["layer or property", "vertex", "neighbour or value"]),
        }
    }

    /// The steps after the root, each with its number.
    #[doc(hidden)]
    pub fn numbered_steps(&self) -> impl Iterator<Item = (StepId, &Step)> {
        (1..).zip(&self.steps)
    }

    /// Whether its author gave it a bound, be that none.
    #[doc(hidden)]
    pub fn states_bound(&self) -> bool {
        self.bound.is_some() || self.stays_unbounded
    }

    /// How many aggregates all clauses have.
    #[doc(hidden)]
    pub fn aggregate_count(&self) -> usize {
        self.clauses.iter().map(|clause| clause.aggregates().len()).sum()
    }

    /// The terms of its clauses and columns.
    pub(crate) fn terms(&self) -> impl Iterator<Item = &Term> {
        self.clauses
            .iter()
            .flat_map(Clause::terms)
            .chain(self.columns.iter().map(|column| &column.term))
    }

    /// Those of its clauses, and those within terms.
    pub(crate) fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        let nested = self.terms().flat_map(Term::parts).filter_map(|part| part.0.pattern());
        self.clauses.iter().filter_map(Clause::pattern).chain(nested)
    }

    /// Whether another step of `pattern` could take an edge that `step` takes.
    pub(crate) fn has_rival(&self, pattern: &Pattern, step: StepId) -> bool {
        let kinds = |step: StepId| &self.steps[step - 1].follow.edge_types;
        pattern.steps.clone().filter(|&other| other != step).map(kinds).any(|others| {
            others.is_empty()
                || kinds(step).is_empty()
                || others.iter().any(|kind| kinds(step).contains(kind))
        })
    }
}

impl Follow {
    /// Follows edges of `edge_types`, or of any type if there are none, in `direction`.
    pub fn new<'a>(direction: Direction, edge_types: impl IntoIterator<Item = &'a str>) -> Self {
        let (edge_types, labels) = (owned(edge_types), Vec::new());
        Self { edge_types, direction, labels, repeat: None, sample: None, top: None, meets: None }
    }

    /// Follows the edges that leave.
    pub fn out<'a>(edge_types: impl IntoIterator<Item = &'a str>) -> Self {
        Self::new(Direction::Out, edge_types)
    }

    /// Follows the edges that arrive, backwards.
    pub fn back<'a>(edge_types: impl IntoIterator<Item = &'a str>) -> Self {
        Self::new(Direction::In, edge_types)
    }

    /// Keeps only the vertices that have one of `labels`.
    #[must_use]
    pub fn to<'a>(self, labels: impl IntoIterator<Item = &'a str>) -> Self {
        Self { labels: owned(labels), ..self }
    }

    /// Follows `min` to `max` times, through vertices of any label. Each vertex that is reached
    /// counts once, however many ways lead to it, so cycles end.
    #[must_use]
    pub fn repeat(self, min: u8, max: Option<u8>) -> Self {
        Self { repeat: Some(Repeat { min, max, each_trail: false }), ..self }
    }

    /// Follows at most `fan_out` of each vertex's edges, drawn uniformly without replacement from
    /// the query's seed, the step's number and the vertex alone.
    #[must_use]
    pub fn sample(self, fan_out: u32) -> Self {
        Self { sample: Some(fan_out), ..self }
    }

    /// Goes on with only the first `count` of each vertex's neighbours, in the order of `keys`.
    #[must_use]
    pub fn top<'a>(
        self,
        count: u32,
        keys: impl IntoIterator<Item = (Option<&'a str>, Order)>,
    ) -> Self {
        let keys = keys.into_iter().map(|(name, order)| (name.map(str::to_owned), order)).collect();
        Self { top: Some(Top { keys, count }), ..self }
    }
}
