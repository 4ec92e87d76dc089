//! Members that advertise a name also say which socket they are at, so that the cluster does not depend on DNS being
//! up or up to date. That travels with a member's profile into the state, and with the map to proxies.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;

use super::agent::{Agent, Seat};
use super::call::{Call, NodeInfo};
use super::state::{ClusterState, NodeProfile};
use crate::net::peer::handshake::Hello;
use crate::net::{Address, resolver};
use crate::runtime::clock;

/// How often a node without a lease asks the others where the members are.
const ASK_INTERVAL: Duration = Duration::from_secs(1);

/// Sockets by advertised address.
pub type Sockets = BTreeMap<String, SocketAddr>;

/// Tells the resolver where members are, and has it look up those that have not said.
pub fn learn<'a>(members: impl IntoIterator<Item = &'a String>, sockets: &Sockets) {
    for (text, address) in members
        .into_iter()
        .filter_map(|text| Some((text, text.parse().ok()?)))
    {
        match sockets.get(text) {
            Some(socket) => resolver::announce(&address, *socket),
            None => resolver::prefetch(&address),
        }
    }
}

impl NodeProfile {
    /// Records where a node listens, if what it advertises is a name.
    pub fn listen_on(&mut self, listening: &Address) {
        let is_name = self
            .addr
            .parse::<Address>()
            .is_ok_and(|address| address.ip().is_none());
        let socket = listening.ip().zip(listening.port()).map(SocketAddr::from);
        self.socket = socket.filter(|_| is_name);
    }

    /// A node that listens on every address is at the one that its connections come from. A loopback one would mean
    /// nothing to other machines.
    pub(super) fn complete_socket(&mut self, seen_at: Option<IpAddr>) {
        if let Some(socket) = self.socket.filter(|socket| socket.ip().is_unspecified()) {
            let ip = seen_at
                .map(|ip| ip.to_canonical())
                .filter(|ip| !ip.is_loopback());
            self.socket = ip.map(|ip| SocketAddr::new(ip, socket.port()));
        }
    }
}

impl ClusterState {
    pub fn sockets(&self) -> Sockets {
        let profiles = self.members.values().map(|member| &member.profile);
        profiles
            .filter_map(|profile| Some((profile.addr.clone(), profile.socket?)))
            .collect()
    }
}

impl Agent {
    /// This node's profile, as it asks for a lease.
    pub(super) fn own_profile(&self, is_leader: bool) -> NodeProfile {
        let mut profile = self.settings.profile.clone();
        if is_leader {
            profile.complete_socket(self.peers.own_ip());
        }
        profile
    }

    /// Takes note of where a member that asks for a lease is. That needs no leader, and may be needed to elect one.
    pub(super) fn note_caller(&self, profile: &mut NodeProfile, seen_at: Option<IpAddr>) {
        profile.complete_socket(seen_at);
        if let Some(socket) = profile.socket {
            let sockets = Sockets::from([(profile.addr.clone(), socket)]);
            learn([&profile.addr], &sockets);
            let is_member = self
                .state()
                .is_some_and(|state| state.member_at(&profile.addr).is_some());
            self.callers
                .lock()
                .extend(sockets.into_iter().filter(|_| is_member));
        }
    }

    /// Where the members are, as far as this node knows.
    pub(super) fn known_sockets(&self) -> Sockets {
        let mut sockets = self
            .state()
            .map(|state| state.sockets())
            .unwrap_or_default();
        sockets.extend(self.callers.lock().clone());
        sockets
    }

    pub(super) async fn follow_addresses(&self, seat: &Seat) -> Infallible {
        let (mut states, mut recorded) = (seat.consensus.states(), Sockets::new());
        let mut asked = clock::now();
        loop {
            let (members, sockets) = {
                let state = states.borrow_and_update();
                let members = state
                    .members
                    .values()
                    .map(|member| member.profile.addr.clone());
                (members.collect::<BTreeSet<_>>(), state.sockets())
            };
            // What the state has recorded before may be older than what a member has said since.
            let is_old = |addr: &String| {
                sockets.contains_key(addr) && sockets.get(addr) == recorded.get(addr)
            };
            self.callers.lock().retain(|addr, _| {
                is_old(addr) || members.contains(addr) && !sockets.contains_key(addr)
            });
            learn(members.iter().filter(|addr| !is_old(addr)), &sockets);
            recorded = sockets;
            let has_names = members
                .iter()
                .any(|addr| addr.parse::<SocketAddr>().is_err());
            #[cfg(test)]
            let has_names = has_names && !turmoil::in_simulation();
            if has_names && asked.elapsed() >= ASK_INTERVAL && !self.lease.covers(clock::now()) {
                self.ask_where_members_are(seat, &members, &recorded).await;
                asked = clock::now();
            }
            if matches!(timeout(ASK_INTERVAL, states.changed()).await, Ok(Err(_))) {
                return std::future::pending().await;
            }
        }
    }

    /// For a node whose own state is too old to say where the leader is now.
    async fn ask_where_members_are(
        &self,
        seat: &Seat,
        members: &BTreeSet<String>,
        recorded: &Sockets,
    ) {
        let hello = Hello::to(Some(seat.cluster), None);
        let others = members.iter().filter(|addr| *addr != self.addr());
        let asks = others.map(|addr| {
            self.peers
                .call::<NodeInfo>(addr, hello, &Call::Introduce, ASK_INTERVAL)
        });
        for NodeInfo { mut sockets, .. } in join_all(asks).await.into_iter().flatten() {
            sockets.retain(|addr, socket| recorded.get(addr) != Some(socket));
            learn(sockets.keys(), &sockets);
        }
    }
}
