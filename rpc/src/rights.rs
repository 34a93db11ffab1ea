//! Who may ask what. A certificate gives its holder a role, and each request needs something of it.

use std::fmt;
use std::str::FromStr;

use hopbound_graph::ServerId;

use crate::live::Errand;
use crate::message::Request;
use crate::shipment::{Leg, Shipment};
use crate::{Error, Result};

/// What a client may do. No right implies another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Right {
    /// Run queries and take dumps.
    Read,
    /// Change the graph.
    Write,
    /// Change the plan, and whatever else concerns the cluster itself.
    Admin,
}

impl Right {
    /// Every right.
    pub const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Admin];
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        })
    }
}

impl FromStr for Right {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::ALL.into_iter().find(|right| right.to_string() == text).ok_or_else(|| {
            Error::Invalid(format!("there is no right {text:?}; there are read, write and admin"))
        })
    }
}

/// What a certificate says that its holder is.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Role {
    /// This server. It has every right, since its log can make its peers do anything anyway.
    Node(ServerId),
    /// A client with these rights.
    Client(Vec<Right>),
}

enum Need {
    AnyRight,
    Right(Right),
    AnyNode,
    Node(ServerId),
}

fn need(request: &Request) -> Need {
    match request {
        Request::Status | Request::Catalog(_) => Need::AnyRight,
        Request::Query(_) | Request::Examples(_) => Need::Right(Right::Read),
        Request::Ship(Shipment { leg: Leg::First(_), .. }) => Need::Right(Right::Read),
        Request::Branches(_) | Request::Ship(_) => Need::AnyNode,
        Request::Live(_, errand) => match errand {
            Errand::Pull(pull) => Need::Node(pull.peer),
            // It only waits, and readers, writers and administrators all have cause to.
            Errand::Settle(_) => Need::AnyRight,
            Errand::Graph(_) | Errand::GraphSlice(..) | Errand::Replicas(_) => {
                Need::Right(Right::Read)
            }
            Errand::Write(_) | Errand::Declare(..) => Need::Right(Right::Write),
            // So an errand that is added is closed until somebody decides otherwise.
            _ => Need::Right(Right::Admin),
        },
    }
}

impl Role {
    /// Fails unless the holder of the certificate `name`, which has this role, may ask `request`.
    pub(crate) fn permit(&self, name: &str, request: &Request) -> Result<()> {
        let lack = match (need(request), self) {
            (Need::Node(peer), _) if *self != Self::Node(peer) => {
                format!("is not that of server {peer}, which alone may pull that log")
            }
            (Need::AnyNode, Self::Client(_)) => {
                "is not a node's, and only nodes may send branches".into()
            }
            (Need::AnyRight, Self::Client(rights)) if rights.is_empty() => {
                "has none of the rights read, write and admin".into()
            }
            (Need::Right(right), Self::Client(rights)) if !rights.contains(&right) => {
                format!("lacks the {right} right")
            }
            _ => return Ok(()),
        };
        Err(Error::Refused(format!("the certificate {name:?} {lack}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::live::{Pull, Write};
    use crate::message::Branches;

    #[test]
    fn each_request_is_open_to_its_own_roles() {
        let [read, write, admin] = Right::ALL.map(|right| Role::Client(vec![right]));
        let roles = [Role::Client(Vec::new()), read, write, admin, Role::Node(1), Role::Node(2)];
        let change = Write { session: 0, number: 0, homes_epoch: 0, changes: Vec::new() };
        let (own, restored_homes, stamp, applied, from, patience_micros) = Default::default();
        let pull = Pull { peer: 1, own, restored_homes, stamp, applied, from, patience_micros };
        let (origin, epoch, query, seed, explains, run, hops, tasks) = Default::default();
        let branches = Branches { origin, epoch, query, seed, explains, run, hops, tasks };
        let work = || crate::shipment::Work::Host(Vec::new());
        let ship = |leg| Request::Ship(Shipment { origin, leg, query: "q".into(), work: work() });
        for (request, open, cause) in [
            (ship(Leg::First(0)), "-+--++", "the read right"),
            (ship(Leg::Onward { epoch, hops }), "----++", "only nodes"),
            (Request::Status, "-+++++", "none of the rights"),
            (Request::Live(0, Errand::Replicas(None)), "-+--++", "the read right"),
            (Request::Live(0, Errand::Write(change)), "--+-++", "the write right"),
            (Request::Live(0, Errand::Cancel), "---+++", "the admin right"),
            (Request::Branches(branches), "----++", "only nodes"),
            (Request::Live(0, Errand::Pull(pull)), "----+-", "server 1"),
        ] {
            for (role, is_open) in roles.iter().zip(open.chars()) {
                match role.permit("x", &request) {
                    Ok(()) => assert_eq!(is_open, '+', "{role:?} {request:?}"),
                    Err(error) => assert!(is_open == '-' && error.to_string().contains(cause)),
                }
            }
        }
    }
}
