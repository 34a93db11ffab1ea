//! The rules that a query must keep, whatever the schema.

use crate::{Aspect, Follow, Output, Query, Repeat, StepId, Term};

/// The most queries of a file or a trace. The planner lays each over the whole graph.
pub(crate) const MAX_QUERIES: usize = 1024;

/// The most steps, with a repeating one counted as often as it is unrolled, and the most clauses.
/// The executor recurses once for each, and the planner keeps a set of servers per step and vertex.
pub(crate) const MAX_STEPS: usize = 256;
/// How deep terms may lie in each other, which the executor also recurses for.
pub(crate) const MAX_DEPTH: usize = 128;

/// Why a query cannot run.
pub(crate) struct Fault {
    /// The step that is to blame, if one is.
    pub(crate) step: Option<StepId>,
    pub(crate) reason: String,
}

impl<T: Into<String>> From<T> for Fault {
    fn from(reason: T) -> Self {
        Self { step: None, reason: reason.into() }
    }
}

impl Fault {
    pub(crate) fn at(self, step: StepId) -> Self {
        Self { step: Some(step), ..self }
    }
}

impl Repeat {
    /// How many times the step is written out. The last one repeats itself if there is no end.
    pub(crate) fn unrolled(self) -> u8 {
        self.max.unwrap_or(self.min.max(1))
    }
}

fn require(holds: bool, rule: &str) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(rule.into()) }
}

impl Query {
    pub(crate) fn check(&self) -> Result<(), Fault> {
        let size =
            |follow: &Follow| 1 + follow.repeat.map_or(0, |repeat| usize::from(repeat.unrolled()));
        if self.steps.iter().map(|step| size(&step.follow)).sum::<usize>() > MAX_STEPS {
            return Err(format!("it has more than {MAX_STEPS} steps").into());
        }
        if self.clauses.len() > MAX_STEPS {
            return Err(format!("it has more than {MAX_STEPS} clauses").into());
        }
        for (id, step) in self.numbered_steps() {
            self.check_step(id, step.parent, &step.follow).map_err(|fault| fault.at(id))?;
        }
        for (term, depth) in self.terms().flat_map(Term::parts) {
            if depth > MAX_DEPTH {
                return Err(format!("its terms lie more than {MAX_DEPTH} deep").into());
            }
            require(self.fits(term), "a term does not fit the steps")?;
        }
        for pattern in self.patterns() {
            let (start, end) = (pattern.steps.start, pattern.steps.end);
            let is_placed = pattern.filters.iter().all(|filter| (start..=end).contains(&filter.0));
            require(
                0 < start && start <= end && end <= self.steps.len() + 1 && is_placed,
                "a pattern does not fit the steps",
            )?;
        }
        require(
            !self.columns.iter().any(|column| column.term.is_entity()),
            "a column must be a value",
        )?;
        match self.output {
            Output::Rows => require(!self.columns.is_empty(), "it has no columns"),
            Output::Edges => require(
                self.terms().count() == self.columns.len()
                    && self.terms().all(|term| matches!(term, Term::Of(_, Aspect::Property(_)))),
                "a result of edges takes no terms but columns of vertices' properties",
            ),
            Output::Host => {
                require(self.terms().next().is_none(), "only a result of rows takes terms")
            }
        }
    }

    fn check_step(&self, id: StepId, parent: StepId, follow: &Follow) -> Result<(), Fault> {
        require(parent < id, "its parent must come before it")?;
        require(follow.meets.is_none_or(|other| other < id), "it can only meet an earlier step")?;
        if let Some(Repeat { min, max, .. }) = follow.repeat {
            require(max.is_none_or(|max| min <= max), "its least length is above its greatest")?;
            require(
                follow.sample.is_none() && follow.top.is_none(),
                "a step that repeats takes no sample or top",
            )?;
        }
        let plain = follow.repeat.is_none() && follow.top.is_none() && follow.meets.is_none();
        require(
            plain || self.output == Output::Rows,
            "a result of edges takes no repeat, top or meeting",
        )
    }

    fn fits(&self, term: &Term) -> bool {
        match term {
            Term::Of(step, aspect) if aspect.is_of_edge() => {
                let step = step.checked_sub(1).and_then(|at| self.steps.get(at));
                step.is_some_and(|step| step.follow.repeat.is_none())
            }
            Term::Of(step, _) => *step <= self.steps.len(),
            Term::Aggregate(at) => *at < self.aggregate_count(),
            Term::Apply(operator, operands) => operator.takes(operands.len()),
            Term::Constant(_) | Term::Exists(_) | Term::Count(_) => true,
        }
    }
}
