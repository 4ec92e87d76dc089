//! Knows the newest connection of each proxy's link.
//!
//! When a proxy reconnects, requests from its old connection may still be unread. None of those may
//! run after a request from the new connection.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};

use crate::net::peer::handshake::{Refusal, Session};

/// The random name that a proxy gives a link, which lasts across reconnections.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct LinkName(u64);

/// What the connections of one link share.
#[derive(Default)]
struct RegisteredLink {
    /// The [`Session::attempt`] of the newest connection. Locked while requests run.
    newest_number: Mutex<u64>,
}

/// A link is in the registry for as long as any of its connections is open.
#[derive(Default)]
pub struct LinkRegistry(Mutex<BTreeMap<LinkName, Weak<RegisteredLink>>>);

/// One connection's place in the registry.
pub struct LinkRegistration {
    link: Arc<RegisteredLink>,
    number: u64,
}

impl LinkRegistry {
    /// Makes a connection the newest of its link, unless a newer one has already come.
    pub fn register(&self, session: Session) -> Result<LinkRegistration, Refusal> {
        let mut links = self.0.lock();
        links.retain(|_, link| link.strong_count() > 0);
        let name = LinkName(session.owner);
        let link = links.get(&name).and_then(Weak::upgrade).unwrap_or_default();
        links.insert(name, Arc::downgrade(&link));

        let number = session.attempt;
        let mut newest_number = link.newest_number.lock();
        if number <= *newest_number {
            let reason = "a newer connection has taken its place";
            return Err(Refusal::Other(reason.to_owned()));
        }
        *newest_number = number;
        drop(newest_number);
        Ok(LinkRegistration { link, number })
    }
}

impl LinkRegistration {
    /// No newer connection is registered while the guard is kept. `None` if one already has been.
    #[inline]
    pub fn lock_if_newest(&self) -> Option<MutexGuard<'_, u64>> {
        let newest_number = self.link.newest_number.lock();
        (*newest_number == self.number).then_some(newest_number)
    }
}
