//! How a workload gets its bounds: from `--bound`, or from a plan.

use anyhow::{Result, bail, ensure};
use hopbound::{Plan, Workload};
use hopbound_workload::Bound;

use crate::parse;

/// A bound for one query, or for all.
#[derive(Debug, Clone)]
pub(crate) struct BoundFor {
    query: Option<String>,
    bound: Bound,
}

impl BoundFor {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let (query, value) =
            text.rsplit_once('=').map_or((None, text), |(query, t)| (Some(query), t));
        Ok(Self { query: query.map(str::to_owned), bound: parse::bound(value)? })
    }

    /// Whether it is for one query.
    pub(crate) fn pins_one(&self) -> bool {
        self.query.is_some()
    }

    /// Sets the bounds for all queries first, and then those for single ones.
    pub(crate) fn replace(bounds: &[Self], workload: Workload) -> Result<Workload> {
        let workload = Self::general(bounds)?.into_iter().fold(workload, Workload::with_bound);
        Self::set_single(bounds, workload)
    }

    /// The same, but a bound for all queries leaves alone those that state one.
    pub(crate) fn complete(bounds: &[Self], workload: Workload) -> Result<Workload> {
        let general = Self::general(bounds)?.flatten();
        Self::set_single(bounds, workload.with_bounds(|_, own| own.or(general)))
    }

    fn general(bounds: &[Self]) -> Result<Option<Bound>> {
        let mut general =
            bounds.iter().filter(|given| given.query.is_none()).map(|given| given.bound);
        let first = general.next();
        ensure!(
            general.all(|other| Some(other) == first),
            "--bound is given twice for all queries; name one as in --bound is2=1"
        );
        Ok(first)
    }

    fn set_single(bounds: &[Self], mut workload: Workload) -> Result<Workload> {
        for given in bounds {
            given.query.iter().try_for_each(|query| workload.set_bound(query, given.bound))?;
        }
        Ok(workload)
    }
}

/// Gives each query of `workload` that states no bound that of its namesake in `plan`. To have none
/// is an error if there is `advice` for it.
pub(crate) fn held_to(
    plan: &Plan,
    mut workload: Workload,
    advice: Option<&str>,
) -> Result<Workload> {
    for query in workload.queries().to_vec().iter().filter(|query| !query.states_bound()) {
        match (plan.workload().queries().iter().find(|own| own.name == query.name), advice) {
            (Some(namesake), _) => workload.set_bound(&query.name, namesake.bound)?,
            (None, Some(advice)) => bail!("the plan has no query {:?}, {advice}", query.name),
            (None, None) => {}
        }
    }
    Ok(workload)
}
