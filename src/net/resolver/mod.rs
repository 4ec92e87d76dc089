//! The process's one resolver. Names are looked up in the background, and every thread uses the
//! last good answer until there is a better one, so that slow or failing DNS delays only the first
//! connection to a name.
//!
//! A cluster's members also announce the addresses that they are at, which are tried before DNS's.
//!
//! A [`DnsQuery`] is apart from all that: it asks for a whole list, and remembers nothing.

mod cache;
mod lookups;
mod name;
mod query;

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{sleep, timeout};

pub use self::lookups::measure;
use self::lookups::refresh_if_older;
pub use self::name::Candidate;
use self::name::HostName;
pub use self::query::{DnsQuery, DnsQueryError, DnsQueryKind};
use super::Address;

/// An answer this old is looked up again when it is next used.
const REFRESH_INTERVAL: Duration = Duration::from_secs(5);
/// The same for a name that has no answer, or after an attempt to connect has failed or stalled.
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// How long an attempt on one of a name's addresses runs before the next is started beside it.
const ATTEMPT_INTERVAL: Duration = Duration::from_millis(100);

/// The address's host name and port, or `None` for an address that needs no lookup.
fn host_name(address: &Address) -> Option<(Arc<HostName>, u16)> {
    #[cfg(test)]
    if turmoil::in_simulation() {
        return None;
    }
    match address {
        Address::Tcp { host, port } if address.ip().is_none() => Some((cache::get(host), *port)),
        _ => None,
    }
}

/// The likeliest address first. This waits only if nothing at all is known, and only for the name's
/// first lookup.
async fn candidates(name: &Arc<HostName>, port: u16) -> io::Result<Vec<Candidate>> {
    let max_age = if name.has_answer() {
        REFRESH_INTERVAL
    } else {
        RETRY_INTERVAL
    };
    refresh_if_older(name, max_age);
    name.wait_for_candidates(port).await
}

/// Waits until there is something to connect to. Callers do this before they start a connection's
/// deadline. It fails at once if the name's last lookup failed and there is no earlier answer.
pub async fn ready(address: &Address) -> io::Result<()> {
    if let Some((name, port)) = host_name(address) {
        candidates(&name, port).await?;
    }
    Ok(())
}

/// The machines that an address may mean. Empty for a Unix socket, or for a name that does not
/// resolve.
pub async fn ips(address: &Address) -> BTreeSet<IpAddr> {
    let Some((name, port)) = host_name(address) else {
        return address.ip().into_iter().collect();
    };
    let candidates = candidates(&name, port).await.unwrap_or_default();
    candidates
        .iter()
        .map(|candidate| candidate.socket.ip())
        .collect()
}

/// Starts a lookup if the name has never had an answer, so that the first connection need not wait
/// for one.
pub fn prefetch(address: &Address) {
    if let Some((name, _)) = host_name(address)
        && !name.has_answer()
    {
        refresh_if_older(&name, REFRESH_INTERVAL);
    }
}

/// Notes that the member that advertises `address` is at `socket`, whatever DNS says.
pub fn announce(address: &Address, socket: SocketAddr) {
    if let Some((name, port)) = host_name(address)
        && !socket.ip().is_unspecified()
    {
        name.announce(port, socket);
    }
}

/// The result of an attempt to connect that succeeded.
pub struct Reached<T> {
    pub connection: T,
    /// The address is known to be the right one, and is tried first next time.
    pub is_confirmed: bool,
}

/// Runs `attempt` on each of a name's addresses in turn, without waiting long for any, until one
/// succeeds. If all fail, the error is that of the likeliest address. For an address that is no
/// name, `attempt` runs once, with `None`.
pub async fn connect<T, E: From<io::Error>, Attempt: Future<Output = Result<Reached<T>, E>>>(
    address: &Address,
    attempt: impl Fn(Option<Candidate>) -> Attempt,
) -> Result<T, E> {
    let Some((name, port)) = host_name(address) else {
        return Ok(attempt(None).await?.connection);
    };
    let mut untried = candidates(&name, port).await?.into_iter().enumerate();
    let mut attempts = FuturesUnordered::new();
    let mut failures = Vec::new();
    loop {
        if let Some((rank, candidate)) = untried.next() {
            let outcome = attempt(Some(candidate));
            attempts.push(async move { (rank, candidate, outcome.await) });
        }
        match timeout(ATTEMPT_INTERVAL, attempts.next()).await {
            Ok(Some((_, candidate, Ok(reached)))) => {
                if reached.is_confirmed {
                    name.prefer(port, candidate.socket);
                }
                return Ok(reached.connection);
            }
            Ok(Some((rank, _, Err(error)))) => failures.push((rank, error)),
            Ok(None) => break,
            Err(_elapsed) => {}
        }
        refresh_if_older(&name, RETRY_INTERVAL);
    }
    match failures.into_iter().min_by_key(|(rank, _)| *rank) {
        Some((_, error)) => Err(error),
        None => Err(io::Error::other("the name has no address").into()),
    }
}

/// Keeps a name's answer fresh, and calls `on_move` whenever the name loses an address that it had.
pub async fn watch(address: &Address, mut on_move: impl FnMut()) -> Infallible {
    let Some((name, _)) = host_name(address) else {
        return std::future::pending().await;
    };
    let mut seen = name.moves();
    loop {
        refresh_if_older(&name, REFRESH_INTERVAL);
        tokio::select! {
            moves = name.wait_for_move(seen) => {
                seen = moves;
                on_move();
            }
            () = sleep(REFRESH_INTERVAL / 5) => {}
        }
    }
}
