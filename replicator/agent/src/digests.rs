//! What a server contributes to a comparison of replicas with their originals.

use hopbound_graph::{PartKey, ServerId};
use hopbound_rpc::Error;
use hopbound_rpc::live::{Outcome, Selection};
use hopbound_store::Result;
use xxhash_rust::xxh3::xxh3_64;

use crate::replicas;
use crate::work::Work;

/// A page ends after so many parts or bytes, so that writes get their turn.
const PAGE: (usize, usize) = (2048, 8 << 20);

pub(crate) fn digests(work: &mut Work<'_, '_>, holder: ServerId, selection: Selection) -> Outcome {
    let (epoch, edit) = (work.edit.tally().epoch, &mut *work.edit);
    let (keys, most) = match selection {
        Selection::After(last) => {
            let own = (holder == edit.server()).then(|| edit.held(epoch)).flatten();
            let held = own.as_deref().or(edit.lent(epoch, holder));
            (
                Vec::from_iter(
                    held.into_iter().flat_map(|held| held.after(last.clone())).take(PAGE.0),
                ),
                PAGE.1,
            )
        }
        Selection::Among(mut keys) => {
            keys.retain(|key| edit.holds(epoch, holder, key));
            (keys, usize::MAX)
        }
    };
    let (mut page, mut bytes) = (Vec::new(), 0);
    for key in keys {
        let whole = edit.whole(&key).ok().flatten();
        bytes += whole.as_ref().map_or(0, Vec::len);
        page.push((key, whole.as_deref().map(xxh3_64)));
        if bytes > most {
            break;
        }
    }
    Outcome::Digests(page)
}

/// Says why not, if it will not.
pub(crate) fn resend(
    work: &mut Work<'_, '_>,
    holder: ServerId,
    keys: &[PartKey],
) -> Result<Option<Error>> {
    let layout = work.edit.layout();
    let fits = |key: &PartKey| key.label.index() < layout.schema.labels().len() && work.is_own(key);
    if holder == work.post.server || !layout.sharding.has(holder) || !keys.iter().all(fits) {
        return Ok(Some(Error::Moved(work.post.server)));
    }
    // Where the original cannot be read, the replica may be all that is left of it.
    let keys = Vec::from_iter(keys.iter().filter(|key| work.edit.whole(key).is_ok()));
    keys.iter().try_for_each(|key| replicas::resend(work, holder, key).map(drop)).map(|()| None)
}
