//! The values of options.

use std::num::NonZero;
use std::time::Duration;

use hopbound_graph::MAX_SERVERS;
use hopbound_workload::Bound;

/// Longer than anybody means, and short enough for any arithmetic on times.
const LONGEST: Duration = Duration::from_secs(30 * 24 * 3600);

pub(crate) fn bound(text: &str) -> Result<Bound, String> {
    match text.trim() {
        "none" => Ok(None),
        number => number.parse().map(Some).map_err(|_| "a bound is 0 to 255 hops, or none".into()),
    }
}

pub(crate) fn servers(text: &str) -> Result<usize, String> {
    let count = text.parse().ok().filter(|count| (1..=MAX_SERVERS).contains(count));
    count.ok_or_else(|| format!("a cluster has 1 to {MAX_SERVERS} servers"))
}

/// A number of threads, of which the system will not give without end.
pub(crate) fn threads(text: &str) -> Result<NonZero<usize>, String> {
    let count = text.parse().ok().filter(|count: &NonZero<usize>| count.get() <= 4096);
    count.ok_or_else(|| "give a number from 1 to 4096".into())
}

/// A number of roots or requests.
pub(crate) fn many(text: &str) -> Result<NonZero<usize>, String> {
    const MOST: usize = hopbound_rpc::MAX_BATCH;
    let count = text.parse().ok().filter(|count: &NonZero<_>| count.get() <= MOST);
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
pub(crate) fn some_bytes(text: &str) -> Result<NonZero<u64>, String> {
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
