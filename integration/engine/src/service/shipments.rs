//! What a node does with a shipment: its own share, and then it sends the rest on.

use std::time::Instant;

use hopbound_graph::ServerId;
use hopbound_rpc::message::{Request, Response};
use hopbound_rpc::shipment::{Leg, Outputs, Shipment, Work};
use hopbound_rpc::{Error, Result, Turn};
use hopbound_store::Hold;
use hopbound_workload::Bound;

use super::{Node, Waiting, is_over_bound};
use crate::monitor::{Attempt, Underway};

/// An executor that goes round a cycle ends here, unless its deadline comes first.
const MAX_HOPS: u32 = 1024;
/// A walk with no bound ends after so many stages, and its client goes on by itself. Messages know
/// nothing of each other, so what they find twice would multiply with each further hop.
const UNBOUNDED_STAGES: usize = 4;

/// A shipment of which some is at other servers.
pub(crate) struct Forwarded {
    outputs: Outputs,
    /// Keeps the epoch open in which it began, if that was here.
    _hold: Option<Hold>,
    /// If it began here and counts as a query of the plan.
    counted: Option<(Underway, Bound)>,
}

impl Node {
    pub(super) fn take_shipment(
        &self,
        Shipment { origin, leg, query, mut work }: Shipment,
        deadline: Instant,
    ) -> Result<Turn<Waiting>> {
        self.check(origin)?;
        let (view, hops) = match leg {
            Leg::First(homes_epoch) => match self.first_view(homes_epoch)? {
                view if view.layout().homes_epoch == homes_epoch => (view, 0),
                _ => return Err(Error::Moved(self.engine.server())),
            },
            Leg::Onward { hops: MAX_HOPS.., .. } => {
                let reason =
                    format!("the query has made {MAX_HOPS} hops; does it go round a cycle?");
                return Err(Error::Invalid(reason));
            }
            Leg::Onward { epoch, hops } => (self.onward_view(epoch)?, hops),
        };
        let compiled = self.engine.compiled(&view)?;
        let planned = compiled.catalog.queries.iter().find(|own| hops == 0 && own.name == query);
        let counted = planned.map(|own| (Attempt::shipped(own.signature), own.bound));
        if let (Work::Walk(stages, _), 0, None | Some((_, None))) = (&mut work, hops, counted) {
            stages.truncate(UNBOUNDED_STAGES);
        }
        let work = || self.engine.work(&view, &query, work, deadline);
        let (outputs, rest) = match counted {
            Some((attempt, _)) => attempt.run(&self.engine, work)?,
            None => work()?,
        };
        if rest.is_empty() {
            return Ok(Turn::Reply(self.count_shipment(counted, outputs)));
        }
        let leg = Leg::Onward { epoch: view.epoch(), hops: hops + 1 };
        let call = |(server, work)| {
            (server, Request::Ship(Shipment { origin, leg, query: query.clone(), work }))
        };
        let forwarded = Forwarded {
            outputs,
            _hold: (hops == 0).then(|| view.hold()),
            counted: counted.map(|own| (Underway::new(own.0, self.engine.clone()), own.1)),
        };
        Ok(Turn::Ask(rest.into_iter().map(call).collect(), Waiting::Shipment(forwarded)))
    }

    pub(super) fn finish_shipment(
        &self,
        Forwarded { mut outputs, counted, .. }: Forwarded,
        replies: Vec<(ServerId, Response)>,
    ) -> Result<Response> {
        for (server, reply) in replies {
            let Response::Outputs(more) = reply else { return Err(Error::unexpected(server)) };
            outputs.add(more, 1);
        }
        Ok(self.count_shipment(counted.map(|own| (own.0.resume(), own.1)), outputs))
    }

    fn count_shipment(&self, counted: Option<(Attempt, Bound)>, outputs: Outputs) -> Response {
        if let Some((attempt, bound)) = counted {
            attempt.answered(
                &self.engine,
                outputs.hops,
                is_over_bound(bound, outputs.hops, outputs.met_stale),
            );
        }
        Response::Outputs(outputs)
    }
}
