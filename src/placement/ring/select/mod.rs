//! The ways in which a key's hash selects a server, while all of them are up.

mod avx2;
mod circle;
mod furc;
mod jump;
mod rendezvous;

use std::num::NonZeroU32;
use std::sync::Arc;

use self::circle::Circle;
use self::furc::furc;
use self::jump::jump;
pub use self::rendezvous::Rendezvous;
use super::distribution::{PointScheme, Scheme};
use super::points;
use super::spec::RingSpec;

/// Each answers with an index into the pool's list. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selector {
    /// The first point at or after the hash.
    NextPoint(Circle),
    /// The last point at or before the hash. The circle has each position's complement, which turns
    /// that into a search for the next point.
    PreviousPoint(Circle),
    /// The hash is divided by the total weight. A server's point is the last remainder that it takes.
    Remainder(Circle, NonZeroU32),
    /// The servers, in the distribution's order.
    Jump(Arc<[u16]>),
    Furc(Arc<[u16]>),
    Rendezvous(Rendezvous),
}

impl Selector {
    /// Among the servers for which `is_included` holds, of which there must be one.
    pub fn new(spec: &RingSpec, is_included: impl Fn(usize) -> bool) -> Self {
        let servers = points::in_order(spec, is_included);
        let indexes = || servers.iter().map(|each| each.index as u16).collect();
        let scheme = match spec.placement().distribution.rules().scheme {
            Scheme::Jump => return Self::Jump(indexes()),
            Scheme::Furc => return Self::Furc(indexes()),
            Scheme::Rendezvous => return Self::Rendezvous(Rendezvous::new(&servers)),
            Scheme::Points(scheme) => scheme,
        };
        let mut points = points::make(spec.placement(), scheme, &servers);
        match scheme {
            PointScheme::Remainders => {
                let total = servers.iter().map(|each| each.server.weight).sum();
                let total = NonZeroU32::new(total).expect("every server has a weight");
                Self::Remainder(Circle::new(&points), total)
            }
            PointScheme::Dalli => {
                points.reverse();
                for point in &mut points {
                    point.position = !point.position;
                }
                Self::PreviousPoint(Circle::new(&points))
            }
            _ => Self::NextPoint(Circle::new(&points)),
        }
    }

    #[inline]
    pub fn server_of(&self, hash: u64) -> usize {
        let server = match self {
            Self::NextPoint(circle) => circle.owner(hash as u32),
            Self::PreviousPoint(circle) => circle.owner(!hash as u32),
            Self::Remainder(circle, total) => circle.owner(hash as u32 % *total),
            Self::Jump(servers) => servers[jump(hash, servers.len() as u32) as usize],
            Self::Furc(servers) => servers[furc(hash, servers.len() as u32) as usize],
            Self::Rendezvous(rendezvous) => rendezvous.winner(hash),
        };
        server.into()
    }

    /// See [`super::Ring::slot`].
    pub fn slot_of(&self, hash: u64) -> Option<u32> {
        match self {
            Self::Remainder(_, total) => Some(hash as u32 % *total),
            Self::Jump(servers) => Some(jump(hash, servers.len() as u32)),
            Self::Furc(servers) => Some(furc(hash, servers.len() as u32)),
            Self::NextPoint(_) | Self::PreviousPoint(_) | Self::Rendezvous(_) => None,
        }
    }

    /// `None` for a selector that has no points, and gives every server an equal share.
    pub fn circle(&self) -> Option<&Circle> {
        match self {
            Self::NextPoint(circle) | Self::PreviousPoint(circle) | Self::Remainder(circle, _) => {
                Some(circle)
            }
            Self::Jump(_) | Self::Furc(_) | Self::Rendezvous(_) => None,
        }
    }
}
