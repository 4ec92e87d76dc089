//! Passes members' IP addresses to the resolver.
//!
//! A member that advertises a host name also says which IP address and port it is at, so that the
//! cluster does not depend on DNS being up or up to date. That socket address travels with the
//! member's profile into the state, and with the map to proxies.

use std::net::SocketAddr;

use crate::cluster::state::Sockets;
use crate::net::resolver;

/// Tells the resolver where members are, and has it look up the members that have not said.
pub fn learn<'a>(members: impl IntoIterator<Item = &'a String>, sockets: &Sockets) {
    for addr in members {
        if let Some(socket) = sockets.get(addr) {
            announce(addr, *socket);
        } else if let Ok(address) = addr.parse() {
            resolver::prefetch(&address);
        }
    }
}

/// Tells the resolver that the member that advertises `addr` is at `socket`.
pub fn announce(addr: &str, socket: SocketAddr) {
    if let Ok(address) = addr.parse() {
        resolver::announce(&address, socket);
    }
}
