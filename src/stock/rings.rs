//! Builds a pool's ring from its settings, and reports what only a built ring can show.
//!
//! A large ring takes long to build and to judge, so none of this should run on the control thread.

use std::fmt;

use crate::config::{Loaded, Remark, StockConfig};
use crate::net::Address;
use crate::placement::ring::{Placement, Ring, uneven_shares};

const MAX_LISTED_SHARES: usize = 8;

/// The ring that places keys on these servers. It answers with indexes into `servers.addresses`.
pub fn build_ring(servers: &StockConfig) -> Ring {
    let ring = Ring::build(servers.ring_spec());
    if servers.rehash {
        ring
    } else {
        ring.without_failover()
    }
}

/// Builds each ring of a config file, and adds a note for each server without keys and a warning
/// for each uneven ring.
pub fn add_ring_remarks(loaded: &mut Loaded) {
    let mut notes = Vec::new();
    let mut warnings = Vec::new();
    for lines in &loaded.server_lines {
        let Some(servers) = loaded.config.pools[lines.pool].backend.stock() else {
            continue;
        };
        let ring = build_ring(servers);
        for index in ring.servers_without_points() {
            notes.push(Remark {
                line: lines.servers[index],
                text: "this server gets no keys: its share rounds to nothing".to_owned(),
            });
        }
        if let Some(unevenness) = Unevenness::of(&ring, &servers.addresses) {
            warnings.push(Remark {
                line: lines.list,
                text: unevenness.to_string(),
            });
        }
    }
    loaded.insert_remarks(notes, warnings);
}

/// A warning that the servers' shares of the keys are far from their weights.
pub struct Unevenness<'a> {
    placement: Placement,
    /// From 0 to 1, largest first.
    shares: Vec<(f64, &'a Address)>,
}

impl<'a> Unevenness<'a> {
    pub fn of(ring: &Ring, addresses: &'a [Address]) -> Option<Self> {
        let mut shares: Vec<_> = uneven_shares(ring)?.into_iter().zip(addresses).collect();
        shares.sort_by(|(one, _), (other, _)| other.total_cmp(one));
        Some(Self {
            placement: *ring.spec().placement(),
            shares,
        })
    }
}

impl fmt::Display for Unevenness<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (listed, unlisted) = self
            .shares
            .split_at(self.shares.len().min(MAX_LISTED_SHARES));
        let mut parts: Vec<_> = listed
            .iter()
            .map(|(share, address)| format!("{address} gets {:.0}%", share * 100.0))
            .collect();
        if !unlisted.is_empty() {
            let rest: f64 = unlisted.iter().map(|(share, _)| share).sum();
            parts.push(format!(
                "the other {} get {:.0}%",
                unlisted.len(),
                rest * 100.0
            ));
        }
        write!(
            formatter,
            "{} with the hash {} spreads keys unevenly: {}; another placement would move most keys, so change it \
             in every proxy and client at once",
            self.placement.distribution.name(),
            self.placement.hash.name(),
            parts.join(", ")
        )
    }
}
