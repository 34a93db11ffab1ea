//! What a query makes of the vertices that its steps reach.
//!
//! A *row* gives steps their vertices. It starts with just the root, and passes through one
//! [`Clause`] after another. All this happens at the root's home, and reads nothing more.
//! `P` names a property.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Order, StepId};

/// Turns rows into other rows.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Clause<P = String> {
    /// A row for each way to match.
    Match(Pattern<P>),
    /// The same or, if there is no way, one row in which the pattern's steps are null.
    OptionalMatch(Pattern<P>),
    /// The rows in which this is true.
    Filter(Term<P>),
    /// The first of the rows that agree in all keys. With no keys there is always one row.
    Group {
        /// What tells groups apart.
        keys: Vec<Term<P>>,
        /// What is made of each group's rows.
        aggregates: Vec<Aggregate<P>>,
    },
    /// A stretch of the rows in some order. Ties stay as they came.
    Sort {
        /// The order.
        keys: Vec<(Term<P>, Order)>,
        /// How many rows are left out first.
        skip: u32,
        /// The most that go on.
        limit: Option<u32>,
    },
}

/// Steps that get their vertices together. No edge serves twice in one match.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pattern<P = String> {
    /// The steps.
    pub steps: Range<StepId>,
    /// What must be true. Each is tested before the step that stands with it, or after the last.
    pub filters: Vec<(StepId, Term<P>)>,
}

/// One value from many rows. Nulls do not count.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Aggregate<P = String> {
    /// How.
    pub fold: Fold,
    /// Whether equal values count once.
    pub distinct: bool,
    /// The value in each row.
    pub of: Term<P>,
}

/// The kinds of [`Aggregate`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the names say it")]
pub enum Fold {
    Count,
    Sum,
    Mean,
    Least,
    Greatest,
}

/// A value in a row. Whatever is asked of a step that has no vertex is null.
///
/// [`Term::id`], [`Term::property`] and [`Term::edge_property`] make one. For conditions, sums and
/// the like, write the query in [Cypher](crate::Workload::parse).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Term<P = String> {
    /// A value that is the same in every row.
    #[doc(hidden)]
    Constant(Constant),
    /// Something of a step's vertex, or of the edge that led to it.
    #[doc(hidden)]
    Of(StepId, Aspect<P>),
    /// An aggregate's value, by its position among those of all clauses.
    #[doc(hidden)]
    Aggregate(usize),
    /// Whether a pattern matches.
    #[doc(hidden)]
    Exists(Pattern<P>),
    /// In how many ways it does.
    #[doc(hidden)]
    Count(Pattern<P>),
    /// An operator and its operands.
    #[doc(hidden)]
    Apply(Operator, Vec<Term<P>>),
}

/// The kinds of [`Term::Constant`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the names say it")]
pub enum Constant {
    Null,
    Bool(bool),
    Int(i64),
    /// An integer from 2⁶³ up, as an id can be.
    Big(u64),
    Float(f64),
    Text(String),
}

/// What a [`Term`] asks of a step.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Aspect<P = String> {
    /// The vertex itself, which can be compared, counted and grouped by, but not returned.
    Vertex,
    /// Its id.
    Id,
    /// The name of its label.
    Label,
    /// A property, or null if it has none.
    Property(P),
    /// The edge itself, which serves as [`Aspect::Vertex`] does.
    Edge,
    /// The name of its type.
    EdgeType,
    /// A property of the edge.
    EdgeProperty(P),
}

/// Each means what it does in Cypher, where null is the unknown.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the names say it")]
pub enum Operator {
    Not,
    IsNull,
    Abs,
    /// The characters of a text.
    Size,
    Lower,
    Upper,
    And,
    Or,
    Xor,
    Equal,
    Less,
    AtMost,
    StartsWith,
    EndsWith,
    Contains,
    /// Also joins two texts.
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    /// Whether the first operand is among the others.
    In,
    /// The first operand that is not null.
    Coalesce,
    /// Pairs of a condition and a value, and then the value for when none holds.
    Case,
}

impl Operator {
    pub(crate) fn takes(self, operands: usize) -> bool {
        match self {
            Self::Not | Self::IsNull | Self::Abs | Self::Size | Self::Lower | Self::Upper => {
                operands == 1
            }
            Self::In | Self::Coalesce => operands >= 1,
            Self::Case => operands % 2 == 1,
            _ => operands == 2,
        }
    }

    /// This operator on `operands`.
    pub fn of(self, operands: impl IntoIterator<Item = Term>) -> Term {
        Term::Apply(self, operands.into_iter().collect())
    }
}

impl<P> Aspect<P> {
    pub(crate) fn is_of_edge(&self) -> bool {
        matches!(self, Self::Edge | Self::EdgeType | Self::EdgeProperty(_))
    }
}

impl Term {
    /// The id of a step's vertex.
    pub fn id(step: StepId) -> Self {
        Self::Of(step, Aspect::Id)
    }

    /// A property of a step's vertex.
    pub fn property(step: StepId, name: &str) -> Self {
        Self::Of(step, Aspect::Property(name.into()))
    }

    /// A property of the edge that led to a step's vertex.
    pub fn edge_property(step: StepId, name: &str) -> Self {
        Self::Of(step, Aspect::EdgeProperty(name.into()))
    }

    /// Whether it stands for a vertex or an edge, and not for a value.
    pub(crate) fn is_entity(&self) -> bool {
        matches!(self, Self::Of(_, Aspect::Vertex | Aspect::Edge))
    }

    pub(crate) fn pattern(&self) -> Option<&Pattern> {
        if let Self::Exists(pattern) | Self::Count(pattern) = self { Some(pattern) } else { None }
    }

    /// This term and all within it, each with how deep it lies.
    pub(crate) fn parts(&self) -> impl Iterator<Item = (&Self, usize)> {
        let mut open = vec![(self, 1)];
        std::iter::from_fn(move || {
            let (term, depth) = open.pop()?;
            if let Self::Apply(_, operands) = term {
                open.extend(operands.iter().map(|operand| (operand, depth + 1)));
            }
            let filters = term.pattern().into_iter().flat_map(|pattern| &pattern.filters);
            open.extend(filters.map(|filter| (&filter.1, depth + 1)));
            Some((term, depth))
        })
    }

    /// The same with `resolve` applied to each aspect.
    pub(crate) fn resolved(&self, resolve: &mut Resolve<'_>) -> Term<usize> {
        match self {
            Self::Constant(constant) => Term::Constant(constant.clone()),
            Self::Of(step, aspect) => Term::Of(*step, resolve(*step, aspect)),
            Self::Aggregate(at) => Term::Aggregate(*at),
            Self::Exists(pattern) => Term::Exists(pattern.resolved(resolve)),
            Self::Count(pattern) => Term::Count(pattern.resolved(resolve)),
            Self::Apply(operator, operands) => {
                Term::Apply(*operator, operands.iter().map(|term| term.resolved(resolve)).collect())
            }
        }
    }
}

pub(crate) type Resolve<'a> = dyn FnMut(StepId, &Aspect) -> Aspect<usize> + 'a;

impl Pattern {
    fn resolved(&self, resolve: &mut Resolve<'_>) -> Pattern<usize> {
        let filters = self.filters.iter().map(|(step, term)| (*step, term.resolved(resolve)));
        Pattern { steps: self.steps.clone(), filters: filters.collect() }
    }
}

impl Clause {
    pub(crate) fn pattern(&self) -> Option<&Pattern> {
        if let Self::Match(pattern) | Self::OptionalMatch(pattern) = self {
            Some(pattern)
        } else {
            None
        }
    }

    pub(crate) fn aggregates(&self) -> &[Aggregate] {
        if let Self::Group { aggregates, .. } = self { aggregates } else { &[] }
    }

    pub(crate) fn terms(&self) -> Vec<&Term> {
        match self {
            Self::Match(pattern) | Self::OptionalMatch(pattern) => {
                pattern.filters.iter().map(|filter| &filter.1).collect()
            }
            Self::Filter(term) => vec![term],
            Self::Group { keys, aggregates } => {
                keys.iter().chain(aggregates.iter().map(|own| &own.of)).collect()
            }
            Self::Sort { keys, .. } => keys.iter().map(|key| &key.0).collect(),
        }
    }

    pub(crate) fn resolved(&self, resolve: &mut Resolve<'_>) -> Clause<usize> {
        match self {
            Self::Match(pattern) => Clause::Match(pattern.resolved(resolve)),
            Self::OptionalMatch(pattern) => Clause::OptionalMatch(pattern.resolved(resolve)),
            Self::Filter(term) => Clause::Filter(term.resolved(resolve)),
            Self::Group { keys, aggregates } => Clause::Group {
                keys: keys.iter().map(|key| key.resolved(resolve)).collect(),
                aggregates: Vec::from_iter(aggregates.iter().map(
                    |&Aggregate { fold, distinct, ref of }| Aggregate {
                        fold,
                        distinct,
                        of: of.resolved(resolve),
                    },
                )),
            },
            &Self::Sort { ref keys, skip, limit } => {
                let keys = keys.iter().map(|(key, order)| (key.resolved(resolve), *order));
                Clause::Sort { keys: keys.collect(), skip, limit }
            }
        }
    }
}
