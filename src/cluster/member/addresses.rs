//! Follows which IP address each member that advertises a host name is at, and tells the resolver.
//!
//! There are three sources. The state has each member's address as of its last start. A member's
//! request for a lease has its present address, even when there is no leader to record that. And a
//! node without a lease, whose state may be too old to find the leader by, asks the other members.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::applied::AppliedState;
use super::lease::Lease;
use super::local::LocalMember;
use super::session::ClusterSession;
use crate::cluster::rpc::{Call, ControlClient, NodeInfo, addresses};
use crate::cluster::state::{ClusterState, NodeProfile, Sockets};
use crate::runtime::clock;

/// How often a node without a lease asks the others where the members are.
const ASK_INTERVAL: Duration = Duration::from_secs(1);

/// What one state says of the members' addresses.
#[derive(Default)]
struct RecordedAddresses {
    members: BTreeSet<String>,
    sockets: Sockets,
}

impl RecordedAddresses {
    fn of(state: &ClusterState) -> Self {
        let members = state.members.values();
        Self {
            members: members.map(|member| member.profile.addr.clone()).collect(),
            sockets: state.sockets(),
        }
    }

    /// Whether any member advertises a host name.
    fn has_names(&self) -> bool {
        #[cfg(test)]
        if turmoil::in_simulation() {
            return false;
        }
        let mut members = self.members.iter();
        members.any(|addr| addr.parse::<SocketAddr>().is_err())
    }
}

pub struct AddressBook {
    local: Arc<LocalMember>,
    client: Arc<ControlClient>,
    applied: Arc<AppliedState>,
    /// Where the members that asked this node for a lease were, until the state has newer news.
    callers: Mutex<Sockets>,
}

impl AddressBook {
    pub fn new(
        local: Arc<LocalMember>,
        client: Arc<ControlClient>,
        applied: Arc<AppliedState>,
    ) -> Self {
        Self {
            local,
            client,
            applied,
            callers: Mutex::default(),
        }
    }

    /// Where the members are, as far as this node knows.
    pub fn sockets(&self) -> Sockets {
        let state = self.applied.get();
        let mut sockets = state.map(|state| state.sockets()).unwrap_or_default();
        sockets.extend(self.callers.lock().clone());
        sockets
    }

    /// Completes the profile of a node that asks for a lease from `seen_at`, and records where that
    /// node is. This needs no leader, and may be needed to elect one.
    pub fn note_caller(&self, profile: &mut NodeProfile, seen_at: Option<IpAddr>) {
        profile.resolve_wildcard(seen_at);
        let Some(socket) = profile.socket else {
            return;
        };
        addresses::announce(&profile.addr, socket);
        let state = self.applied.get();
        if state.is_some_and(|state| state.member_at(&profile.addr).is_some()) {
            self.callers.lock().insert(profile.addr.clone(), socket);
        }
    }

    pub async fn follow(&self, session: &ClusterSession, lease: &Lease) -> Infallible {
        let mut states = session.consensus().states();
        let mut recorded = RecordedAddresses::default();
        let mut last_asked = clock::now();
        loop {
            let newer = RecordedAddresses::of(&states.borrow_and_update());
            self.take_in(&recorded, &newer);
            recorded = newer;
            if recorded.has_names() && last_asked.elapsed() >= ASK_INTERVAL && !lease.is_valid() {
                self.ask_members(session, &recorded).await;
                last_asked = clock::now();
            }
            if let Ok(Err(_raft_stopped)) = timeout(ASK_INTERVAL, states.changed()).await {
                return std::future::pending().await;
            }
        }
    }

    /// Acts only on the sockets that have changed. One that the state already had may be older than
    /// what the member has said since.
    fn take_in(&self, old: &RecordedAddresses, new: &RecordedAddresses) {
        let has_socket = |addr: &String| new.sockets.contains_key(addr);
        let has_moved =
            |addr: &String| has_socket(addr) && new.sockets.get(addr) != old.sockets.get(addr);
        self.callers
            .lock()
            .retain(|addr, _| new.members.contains(addr) && !has_moved(addr));
        let members = new.members.iter();
        let unsettled = members.filter(|addr| has_moved(addr) || !has_socket(addr));
        addresses::learn(unsettled, &new.sockets);
    }

    /// Tells the resolver of every socket that another member knows, and this node's state does
    /// not.
    async fn ask_members(&self, session: &ClusterSession, recorded: &RecordedAddresses) {
        let hello = session.hello();
        let members = recorded.members.iter();
        let others = members.filter(|addr| *addr != self.local.addr());
        let calls = others.map(|addr| {
            self.client
                .call::<NodeInfo>(addr, hello, &Call::Introduce, ASK_INTERVAL)
        });
        for answer in join_all(calls).await.into_iter().flatten() {
            for (addr, socket) in answer.sockets {
                if recorded.sockets.get(&addr) != Some(&socket) {
                    addresses::announce(&addr, socket);
                }
            }
        }
    }
}
