//! Other ways in which a pool's clients may have written its servers. A ring hashes that text, so a
//! name and its address place keys differently.

use std::net::IpAddr;
use std::time::Duration;

use futures_util::future::join_all;
use hickory_resolver::TokioResolver;
use hickory_resolver::proto::rr::{Name, RData};
use tokio::time::timeout;

use crate::config::StockConfig;
use crate::net::{Address, resolver};
use crate::runtime::offload;

const REVERSE_TIMEOUT: Duration = Duration::from_secs(2);
const LOOKUPS_AT_ONCE: usize = 256;
/// Of the names that one address has.
const MAX_NAMES: usize = 8;

/// One way to write the whole list.
#[derive(PartialEq, Eq)]
pub struct Spelling {
    /// One for each server.
    pub hosts: Vec<String>,
    /// The hosts are `name/address`, as only Java writes them.
    pub is_java: bool,
}

/// What is known of one server's host.
pub struct KnownHost {
    pub given: String,
    /// IPv4 first. Empty for a Unix socket, or a name that does not resolve.
    pub ips: Vec<IpAddr>,
    /// What its first address resolves back to.
    pub names: Vec<String>,
}

impl KnownHost {
    /// The name that was given, if it is one, or else the `rank`th that DNS has.
    fn name(&self, rank: Option<usize>) -> &str {
        let found = rank.and_then(|rank| self.names.get(rank).or(self.names.first()));
        found.unwrap_or(&self.given)
    }

    fn short_name(&self, rank: Option<usize>) -> &str {
        let name = self.name(rank);
        match name.split_once('.') {
            Some((short, _)) if self.is_host_name(name) => short,
            _ => name,
        }
    }

    fn java_name(&self, name: &str) -> String {
        match self.ips.first() {
            Some(ip) if self.is_host_name(name) => format!("{name}/{ip}"),
            _ => name.to_owned(),
        }
    }

    fn ip(&self, is_wanted: fn(&IpAddr) -> bool) -> String {
        let ip = self.ips.iter().copied().find(is_wanted);
        ip.map_or_else(|| self.given.clone(), |ip| ip.to_string())
    }

    fn is_host_name(&self, text: &str) -> bool {
        !self.ips.is_empty() && text.parse::<IpAddr>().is_err()
    }
}

/// A lookup that fails only leaves fewer spellings to try.
pub async fn look_up(pool: &StockConfig) -> Vec<Spelling> {
    let read_settings = || TokioResolver::builder_tokio().ok()?.build().ok();
    let dns = offload::run(read_settings).await;
    let mut known = Vec::new();
    let chunks = pool.addresses.chunks(LOOKUPS_AT_ONCE);
    for (addresses, members) in chunks.zip(pool.members().chunks(LOOKUPS_AT_ONCE)) {
        let mut lookups = Vec::new();
        for (address, member) in addresses.iter().zip(members) {
            lookups.push(look_up_host(dns.as_ref(), address, member.host.clone()));
        }
        known.extend(join_all(lookups).await);
    }
    spell(&known)
}

async fn look_up_host(dns: Option<&TokioResolver>, address: &Address, given: String) -> KnownHost {
    let ips: Vec<_> = resolver::ips(address).await.into_iter().collect();
    let mut names = Vec::new();
    if let (Some(dns), Some(&ip)) = (dns, ips.first())
        && let Ok(Ok(found)) = timeout(REVERSE_TIMEOUT, dns.reverse_lookup(Name::from(ip))).await
    {
        for record in found.answers() {
            if let RData::PTR(name) = &record.data {
                names.push(name.0.to_ascii().trim_end_matches('.').to_owned());
            }
        }
    }
    // So that the same rank means the same kind of name on every server.
    names.sort_by(|one, other| (one.len(), one).cmp(&(other.len(), other)));
    names.truncate(MAX_NAMES);
    KnownHost { given, ips, names }
}

/// Each spelling is of one kind throughout: addresses, whole names, short names, or Java's.
pub fn spell(known: &[KnownHost]) -> Vec<Spelling> {
    let mut spellings = Vec::new();
    let mut add = |is_java, host: &dyn Fn(&KnownHost) -> String| {
        let hosts = known.iter().map(host).collect();
        let spelling = Spelling { hosts, is_java };
        if !spellings.contains(&spelling) {
            spellings.push(spelling);
        }
    };
    add(false, &|host| host.ip(IpAddr::is_ipv4));
    add(false, &|host| host.ip(IpAddr::is_ipv6));
    for rank in std::iter::once(None).chain((0..MAX_NAMES).map(Some)) {
        add(false, &|host| host.name(rank).to_owned());
        add(false, &|host| host.short_name(rank).to_owned());
        add(true, &|host| host.java_name(host.name(rank)));
        add(true, &|host| host.java_name(host.short_name(rank)));
    }
    spellings
}
