//! Finds the entries of a list that are one server. Taken for two, each would seem to hold the
//! other's keys, and a scrub would delete them all.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use futures_util::future::join_all;

use super::connection::StockConnection;
use super::source::OpenPool;
use crate::net::{Address, resolver};

pub(super) const REPLY_TIMEOUT: Duration = Duration::from_secs(5);

/// A server's clients, each as its descriptor and its address there.
type ClientSet = HashSet<String>;

/// For each server, the index of the first that leads to the same process.
pub async fn canonical_indexes(pool: &OpenPool) -> Vec<usize> {
    let connect = |server| async move { Some(pool.connect(server, REPLY_TIMEOUT).await.ok()?.0) };
    canonical_indexes_with(pool.addresses(), connect).await
}

pub(super) async fn canonical_indexes_with<F: Future<Output = Option<StockConnection>>>(
    addresses: &[Address],
    connect: impl Fn(usize) -> F,
) -> Vec<usize> {
    let ips = join_all(addresses.iter().map(resolver::ips)).await;
    let has_family = |is_ipv6| {
        ips.iter()
            .any(|ips| !ips.is_empty() && ips.iter().all(|ip| ip.is_ipv6() == is_ipv6))
    };
    // DNS lists a server with both an A and an AAAA record twice. Only the server can tell that.
    let mut clients = vec![ClientSet::new(); addresses.len()];
    if has_family(false) && has_family(true) {
        let mut connections = join_all((0..addresses.len()).map(connect)).await;
        let lists = connections
            .iter_mut()
            .map(|connection| async { clients_of(connection.as_mut()?).await });
        let lists = join_all(lists).await.into_iter();
        clients = lists.map(Option::unwrap_or_default).collect();
    }
    let is_same = |one: usize, other: usize| {
        addresses[one] == addresses[other]
            || (addresses[one].port() == addresses[other].port()
                && (!ips[one].is_disjoint(&ips[other])
                    || are_alike(&clients[one], &clients[other])))
    };
    let first_same = |index| {
        (0..index)
            .find(|&earlier| is_same(earlier, index))
            .unwrap_or(index)
    };
    (0..addresses.len()).map(first_same).collect()
}

/// Two lists from one server share at least the connections that asked for them. Other clients may
/// have come or gone in between.
fn are_alike(one: &ClientSet, other: &ClientSet) -> bool {
    let shared = one.intersection(other).count();
    shared >= 2 && 2 * shared >= one.len().min(other.len())
}

async fn clients_of(connection: &mut StockConnection) -> Option<ClientSet> {
    let mut addresses = HashMap::new();
    let mut line = connection.ask(b"stats conns\r\n").await.ok()?;
    while let Some(fact) = str::from_utf8(&line).ok()?.trim_end().strip_prefix("STAT ") {
        let (descriptor, fact) = fact.split_once(':')?;
        if fact.starts_with("addr tcp") {
            addresses.insert(descriptor.to_owned(), format!("{descriptor} {fact}"));
        } else if fact == "state conn_listening" {
            addresses.remove(descriptor);
        }
        line = connection.line().await.ok()?;
    }
    Some(addresses.into_values().collect())
}
