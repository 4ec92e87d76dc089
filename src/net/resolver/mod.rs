//! The process's one resolver. Names are looked up in the background, and every thread uses the last good answer until
//! there is a better one, so that slow or failing DNS delays only the first connection to a name.
//!
//! A cluster's members also announce the addresses that they are at, which are tried before DNS's.

mod lookups;
mod name;

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
pub use lookups::measure;
pub use name::Candidate;
use name::Name;
use tokio::time::{sleep, timeout};

use super::Address;

/// An answer this old is looked up again when it is next used.
const REFRESH_AFTER: Duration = Duration::from_secs(5);
/// The same, after an attempt to connect has failed or stalled.
const RECHECK_AFTER: Duration = Duration::from_millis(500);
/// How long one of a name's addresses is given before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(100);

/// `None` for an address that needs no lookup.
fn named(address: &Address) -> Option<(std::sync::Arc<Name>, u16)> {
    #[cfg(test)]
    if turmoil::in_simulation() {
        return None;
    }
    match address {
        Address::Tcp { host, port } if address.ip().is_none() => Some((Name::get(host), *port)),
        _ => None,
    }
}

/// Waits until there is something to connect to. Callers do this before they start a connection's deadline. It fails at
/// once if the name's last lookup failed and there is no earlier answer.
pub async fn ready(address: &Address) -> io::Result<()> {
    match named(address) {
        Some((name, port)) => name.candidates(port).await.map(drop),
        None => Ok(()),
    }
}

/// The machines that an address may mean. Empty for a Unix socket, or a name that does not resolve.
pub async fn ips(address: &Address) -> BTreeSet<IpAddr> {
    let Some((name, port)) = named(address) else {
        return address.ip().into_iter().collect();
    };
    name.candidates(port)
        .await
        .into_iter()
        .flatten()
        .map(|candidate| candidate.socket.ip())
        .collect()
}

/// Starts a lookup if the name has never had an answer, so that there is one when it is first needed.
pub fn prefetch(address: &Address) {
    if let Some((name, _)) = named(address).filter(|(name, _)| !name.has_answer()) {
        name.refresh(REFRESH_AFTER);
    }
}

/// Notes that the member that advertises `address` is at `socket`, whatever DNS says.
pub fn announce(address: &Address, socket: SocketAddr) {
    if let Some((name, port)) = named(address).filter(|_| !socket.ip().is_unspecified()) {
        name.announce(port, socket);
    }
}

/// What an attempt to connect made of one address.
pub struct Reached<T> {
    pub connection: T,
    /// It is known to be the right address, and is tried first next time.
    pub is_confirmed: bool,
}

/// Runs `attempt` on each of a name's addresses in turn, without waiting long for any, until one succeeds. For an address
/// that is no name, it runs once, with `None`. The error is that of the likeliest address.
pub async fn connect<T, E: From<io::Error>, Attempt: Future<Output = Result<Reached<T>, E>>>(
    address: &Address,
    attempt: impl Fn(Option<Candidate>) -> Attempt,
) -> Result<T, E> {
    let Some((name, port)) = named(address) else {
        return Ok(attempt(None).await?.connection);
    };
    let mut untried = name.candidates(port).await?.into_iter().enumerate();
    let (mut attempts, mut failures) = (FuturesUnordered::new(), Vec::new());
    loop {
        if let Some((rank, candidate)) = untried.next() {
            let outcome = attempt(Some(candidate));
            attempts.push(async move { (rank, candidate, outcome.await) });
        }
        match timeout(HEAD_START, attempts.next()).await {
            Ok(Some((_, candidate, Ok(reached)))) => {
                if reached.is_confirmed {
                    name.prefer(port, candidate.socket);
                }
                return Ok(reached.connection);
            }
            Ok(Some((rank, _, Err(error)))) => failures.push((rank, error)),
            Ok(None) => break,
            Err(_) => {}
        }
        name.refresh(RECHECK_AFTER);
    }
    let likeliest = failures.into_iter().min_by_key(|(rank, _)| *rank);
    Err(likeliest.map_or_else(
        || io::Error::other("the name has no address").into(),
        |(_, error)| error,
    ))
}

/// Keeps a name's answer fresh, and calls `moved` whenever the name stops meaning an address that it did. Never returns.
pub async fn watch(address: &Address, mut moved: impl FnMut()) -> std::convert::Infallible {
    let Some((name, _)) = named(address) else {
        return std::future::pending().await;
    };
    let mut seen = name.moves();
    loop {
        name.refresh(REFRESH_AFTER);
        tokio::select! {
            moves = name.moves_other_than(seen) => {
                seen = moves;
                moved();
            }
            () = sleep(REFRESH_AFTER / 5) => {}
        }
    }
}
