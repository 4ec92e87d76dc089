//! What sets each peer's placement apart: a server's label, its points, and who wins a shared point.

use std::net::Ipv4Addr;

use super::hash::{HashFunction, md5_words};
use super::{Placement, Server};

const DEFAULT_PORT: u16 = 11211;
const KETAMA_DIGESTS: u32 = 40;
const LIBMEMCACHED_POINTS: u32 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Distribution {
    /// twemproxy's.
    Ketama,
    /// twemproxy's: servers sorted by label, each as many times as its weight.
    Modula,
    /// The servers as listed: the default of libmemcached and of spymemcached.
    Modulo,
    LibmemcachedWeighted,
    LibmemcachedConsistent,
    Spymemcached,
    Arcus,
    Ring,
}

impl Distribution {
    pub const ALL: [Self; 8] = [
        Self::Ketama,
        Self::Modula,
        Self::Modulo,
        Self::LibmemcachedWeighted,
        Self::LibmemcachedConsistent,
        Self::Spymemcached,
        Self::Arcus,
        Self::Ring,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ketama => "ketama",
            Self::Modula => "modula",
            Self::Modulo => "modulo",
            Self::LibmemcachedWeighted => "libmemcached-weighted",
            Self::LibmemcachedConsistent => "libmemcached-consistent",
            Self::Spymemcached => "spymemcached",
            Self::Arcus => "arcus",
            Self::Ring => "ring",
        }
    }

    /// The hashes with which it agrees with its peer. The first is the peer's default.
    pub fn hashes(self) -> &'static [HashFunction] {
        use HashFunction::*;
        match self {
            Self::Ketama | Self::Modula => &[
                Fnv1a64, OneAtATime, Md5, Crc16, Crc32, Crc32a, Fnv1_64, Fnv1_32, Fnv1a32, Hsieh,
                Murmur, Jenkins,
            ],
            Self::Modulo => &[
                OneAtATime, Md5, Crc32, Fnv1_64, Fnv1a64, Fnv1_32, Fnv1a32, Murmur, Jenkins, Java,
            ],
            Self::LibmemcachedWeighted => &[
                Md5, OneAtATime, Crc32, Fnv1_64, Fnv1a64, Fnv1_32, Fnv1a32, Murmur, Jenkins,
            ],
            Self::LibmemcachedConsistent => &[
                OneAtATime, Md5, Crc32, Fnv1_64, Fnv1a64, Fnv1_32, Fnv1a32, Murmur, Jenkins,
            ],
            Self::Spymemcached | Self::Arcus => &[Md5],
            Self::Ring => &[Md5, Sha1, Murmur3],
        }
    }

    pub(super) fn has_weights(self) -> bool {
        matches!(
            self,
            Self::Ketama | Self::Modula | Self::LibmemcachedWeighted | Self::Ring
        )
    }

    pub(super) fn is_modular(self) -> bool {
        matches!(self, Self::Modula | Self::Modulo)
    }

    /// Java's label for a host holds the address that it resolved to, which only the operator can tell us.
    pub(super) fn needs_name(self, server: &Server) -> bool {
        matches!(self, Self::Spymemcached | Self::Arcus) && server.host.parse::<Ipv4Addr>().is_err()
    }

    /// The text from which a server's points are hashed.
    pub(super) fn label(self, server: &Server) -> String {
        let Server {
            host, port, name, ..
        } = server;
        match (self, name, *port) {
            (_, Some(name), _) => name.clone(),
            (Self::Spymemcached | Self::Arcus | Self::Ring, _, Some(port)) => {
                format!("{host}:{port}")
            }
            (_, _, Some(DEFAULT_PORT)) | (Self::Ring, _, None) => host.clone(),
            (Self::Ketama | Self::Modula, _, None) => format!("{host}:"),
            (_, _, port) => format!("{host}:{}", port.unwrap_or(0)),
        }
    }

    /// Puts first the server that wins a shared point, or that has the lowest remainders.
    pub(super) fn rank(self, members: &mut [Member<'_>]) {
        match self {
            Self::Ketama | Self::Modula => {
                members.sort_by(|a, b| (a.label.len(), &a.label).cmp(&(b.label.len(), &b.label)));
            }
            Self::Arcus | Self::Ring => members.sort_by(|a, b| a.label.cmp(&b.label)),
            Self::Spymemcached => members.reverse(),
            Self::Modulo | Self::LibmemcachedWeighted | Self::LibmemcachedConsistent => {}
        }
    }
}

/// A server that takes part, and its place in the full list.
pub struct Member<'a> {
    pub index: usize,
    pub server: &'a Server,
    pub label: String,
}

/// Each point with its server's index, in the order of `members`.
///
/// Under a modular distribution a server's one point is the last remainder that it takes.
pub fn points(placement: &Placement, members: &[Member<'_>]) -> Vec<(u32, usize)> {
    let total: u32 = members.iter().map(|member| member.server.weight).sum();
    let mut points = Vec::new();
    let mut weight_so_far = 0;
    for Member {
        index,
        server,
        label,
    } in members
    {
        let texts = |count: u32| (0..count).map(|number| format!("{label}-{number}"));
        let ketama = |digests| {
            texts(digests)
                .flat_map(|text| md5_words(text.as_bytes()))
                .collect()
        };
        let hashed = |count| {
            texts(count)
                .map(|text| placement.hash.of(text.as_bytes()))
                .collect()
        };
        weight_so_far += server.weight;
        let own: Vec<u32> = match placement.distribution {
            Distribution::Modula | Distribution::Modulo => vec![weight_so_far - 1],
            Distribution::Ketama | Distribution::LibmemcachedWeighted => {
                ketama(weighted_digests(server.weight, total, members.len()))
            }
            Distribution::Spymemcached | Distribution::Arcus => ketama(KETAMA_DIGESTS),
            Distribution::LibmemcachedConsistent => hashed(LIBMEMCACHED_POINTS),
            Distribution::Ring if server.points.is_empty() => {
                hashed(placement.virtual_nodes * server.weight)
            }
            Distribution::Ring => server.points.clone(),
        };
        points.extend(own.into_iter().map(|point| (point, *index)));
    }
    points
}

/// In single precision and in this order, as the peers do: 25 equal servers get 39 digests each, not 40.
fn weighted_digests(weight: u32, total: u32, servers: usize) -> u32 {
    (weight as f32 / total as f32 * 160.0 / 4.0 * servers as f32) as u32
}
