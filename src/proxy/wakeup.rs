//! The reasons for which a worker wakes.

use super::ids::{ClientId, LinkId};

/// A turn handles its wakeups in this order. Links are first, because replies open clients'
/// windows. Timers are last, because a reply that has arrived must not be found overdue.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wakeup {
    Link(LinkId),
    /// The control thread has sent a message.
    Message,
    Client(ClientId),
    /// It is time to look for clients that are idle or stuck.
    IdleCheck,
    /// It is time to retry requests, or to sweep.
    Tick,
}

impl Wakeup {
    pub fn is_timer(&self) -> bool {
        matches!(self, Self::IdleCheck | Self::Tick)
    }
}
