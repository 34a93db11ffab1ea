//! The values of options.

use std::time::Duration;

use hopbound::Workload;
use hopbound_graph::MAX_SERVERS;
use hopbound_workload::Bound;

/// Longer than anybody means, and short enough for any arithmetic on times.
const LONGEST: Duration = Duration::from_secs(30 * 24 * 3600);

/// A bound for one query, or for all.
#[derive(Debug, Clone)]
pub(crate) struct BoundFor {
    query: Option<String>,
    bound: Bound,
}

impl BoundFor {
    /// Whether it is for one query.
    pub(crate) fn pins_one(&self) -> bool {
        self.query.is_some()
    }

    /// Sets the bounds for all queries first, and then those for single ones.
    pub(crate) fn replace(bounds: &[Self], workload: Workload) -> anyhow::Result<Workload> {
        let workload = Self::general(bounds)?.into_iter().fold(workload, Workload::with_bound);
        Self::set_single(bounds, workload)
    }

    /// The same, but a bound for all queries leaves alone those that state one.
    pub(crate) fn complete(bounds: &[Self], workload: Workload) -> anyhow::Result<Workload> {
        let general = Self::general(bounds)?.flatten();
        Self::set_single(bounds, workload.with_bounds(|_, own| own.or(general)))
    }

    fn general(bounds: &[Self]) -> anyhow::Result<Option<Bound>> {
        let mut general =
            bounds.iter().filter(|given| given.query.is_none()).map(|given| given.bound);
        let first = general.next();
        anyhow::ensure!(
            general.all(|other| Some(other) == first),
            "--bound is given twice for all queries; name one as in --bound is2=1"
        );
        Ok(first)
    }

    fn set_single(bounds: &[Self], mut workload: Workload) -> anyhow::Result<Workload> {
        for given in bounds {
            given.query.iter().try_for_each(|query| workload.set_bound(query, given.bound))?;
        }
        Ok(workload)
    }
}

pub(crate) fn bound(text: &str) -> Result<Bound, String> {
    match text.trim() {
        "none" => Ok(None),
        number => number.parse().map(Some).map_err(|_| "a bound is 0 to 255 hops, or none".into()),
    }
}

pub(crate) fn bound_for(text: &str) -> Result<BoundFor, String> {
    let (query, value) = text.rsplit_once('=').map_or((None, text), |(query, t)| (Some(query), t));
    Ok(BoundFor { query: query.map(str::to_owned), bound: bound(value)? })
}

pub(crate) fn servers(text: &str) -> Result<usize, String> {
    let count = text.parse().ok().filter(|count| (1..=MAX_SERVERS).contains(count));
    count.ok_or_else(|| format!("a cluster has 1 to {MAX_SERVERS} servers"))
}

/// A number of threads, of which the system will not give without end.
pub(crate) fn threads(text: &str) -> Result<std::num::NonZero<usize>, String> {
    let count = text.parse().ok().filter(|count: &std::num::NonZero<usize>| count.get() <= 4096);
    count.ok_or_else(|| "give a number from 1 to 4096".into())
}

/// A number of roots or requests.
pub(crate) fn many(text: &str) -> Result<std::num::NonZero<usize>, String> {
    const MOST: usize = hopbound_rpc::MAX_BATCH;
    let count = text.parse().ok().filter(|count: &std::num::NonZero<_>| count.get() <= MOST);
    count.ok_or_else(|| format!("give a number from 1 to {MOST}"))
}

/// Requests a second.
pub(crate) fn rate(text: &str) -> Result<f64, String> {
    let rate = text.parse().ok().filter(|rate| (0.001..=1e9).contains(rate));
    rate.ok_or_else(|| "give the requests a second, such as 5000 or 0.5".into())
}

/// A time that may be none.
pub(crate) fn pause(text: &str) -> Result<Duration, String> {
    duration(text, 1.0)
}

fn duration(text: &str, unit: f64) -> Result<Duration, String> {
    let parsed = match text.parse::<f64>() {
        Ok(number) => Duration::try_from_secs_f64(number * unit).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    let parsed = parsed.ok_or("give a time such as 500us, 4ms or 10s")?;
    if parsed > LONGEST { Err("that is longer than 30 days".into()) } else { Ok(parsed) }
}

/// A time, in milliseconds if it has no unit.
pub(crate) fn delay(text: &str) -> Result<Duration, String> {
    duration(text, 1e-3)
}

/// A time that is not zero, in seconds if it has no unit.
pub(crate) fn span(text: &str) -> Result<Duration, String> {
    Some(duration(text, 1.0)?).filter(|span| !span.is_zero()).ok_or("that is no time at all".into())
}

/// A number of bytes, such as `512MiB` or `2GB`.
pub(crate) fn bytes(text: &str) -> Result<u64, String> {
    let size = text.trim().parse::<bytesize::ByteSize>();
    size.map(|size| size.0).map_err(|_| "give a size such as 4096, 512MiB or 2GB".into())
}

/// The same, and not 0.
pub(crate) fn some_bytes(text: &str) -> Result<std::num::NonZero<u64>, String> {
    bytes(text.trim().trim_end_matches("/s"))?
        .try_into()
        .map_err(|_| "give more than 0 bytes".into())
}

/// A ratio from 0 up, such as `0.3` or `30%`.
pub(crate) fn ratio(text: &str) -> Result<f64, String> {
    let (number, unit) =
        text.trim().strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let number =
        number.trim().parse().ok().filter(|number: &f64| *number >= 0.0 && number.is_finite());
    number
        .map(|number| number / unit)
        .ok_or_else(|| "give a number from 0 up, such as 0.3 or 30%".into())
}
