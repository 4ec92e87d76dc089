//! The table of distributions: how each proxy or client finds a key's server in a list. A new
//! distribution is one more row.

use super::hash::{HashFamily, HashFunction};
use super::key_part::KeyPart;
use super::server::{LabelStyle, Server};

/// All that sets one distribution apart from the others.
pub struct DistributionRules {
    name: &'static str,
    default_hash: HashFunction,
    /// The other hashes with which the distribution agrees with its program.
    other_hashes: &'static [HashFamily],
    pub label: LabelStyle,
    pub order: ServerOrder,
    pub scheme: Scheme,
    pub weights: Weights,
    pub key_part: KeyPart,
    pub failover: Failover,
}

/// The order in which servers get their points. The first wins a shared point, or takes the lowest
/// slots.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ServerOrder {
    AsListed,
    Reversed,
    ByLabel,
    ShortestLabelFirst,
    /// By label, with runs of digits compared as numbers.
    Natural,
}

/// How a key's hash selects a server. `select/` has the arithmetic.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scheme {
    Points(PointScheme),
    Jump,
    Furc,
    Rendezvous,
}

/// How a server's points are made. `points.rs` has the arithmetic.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PointScheme {
    /// No circle: a key's hash is divided by the total weight, and a server takes as many
    /// remainders as its weight.
    Remainders,
    /// Four points from each of about 40 MD5 digests, in proportion to the server's weight.
    WeightedKetama,
    /// Four points from each of 40 MD5 digests.
    Ketama,
    /// This many points, made with the pool's hash function.
    Hashed(u32),
    /// The server's explicit points, or else the pool's `virtual_nodes` for each unit of weight.
    VirtualNodes,
    /// A point from each of about 160 SHA-1 digests, in proportion to the server's weight. A key
    /// goes to the point before it.
    Dalli,
}

/// Where the keys of a down server go, in a pool that rehashes. `failover.rs` has the arithmetic.
/// Under all but `Rebuild`, the keys of a server that is up stay on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failover {
    /// The ring is built again from the servers that are up.
    Rebuild,
    /// The key is hashed again with `0`, `1` and so on in front of it.
    Dalli,
    /// The digits of the last hash are hashed, with `0`, `1` and so on after them.
    PythonMemcached,
    /// The server with the next highest score.
    NextBest,
    /// The client never fails over, so the keys are spread evenly in a way of hashmask's own.
    Spread,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Weights {
    Supported,
    Unsupported,
    /// A server gets more keys by being listed again, and where it is listed matters.
    ByRepeats,
    /// Given weights, libmemcached changes to its weighted ring, which is another distribution
    /// here.
    OnlyInLibmemcachedWeighted,
}

macro_rules! distributions {
    ($($(#[$doc:meta])* $variant:ident $fields:tt)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Distribution {
            $($(#[$doc])* $variant,)+
        }

        impl Distribution {
            pub const ALL: &[Self] = &[$(Self::$variant,)+];

            pub(super) fn rules(self) -> DistributionRules {
                match self {
                    $(Self::$variant => DistributionRules $fields,)+
                }
            }

            /// The name in config files.
            pub fn name(self) -> &'static str {
                self.rules().name
            }

            pub fn default_hash(self) -> HashFunction {
                self.rules().default_hash
            }

            /// The hashes that the distribution accepts, with its default first.
            pub fn hashes(self) -> impl Iterator<Item = HashFunction> {
                self.rules().hashes()
            }

            /// Whether the servers are numbered, so that only their order places keys.
            pub fn has_slots(self) -> bool {
                self.rules().has_slots()
            }

            /// Whether that order is the list's, and not that of the labels.
            pub fn keeps_order(self) -> bool {
                self.rules().order == ServerOrder::AsListed
            }

            pub fn has_java_labels(self) -> bool {
                self.rules().label == LabelStyle::Java
            }

            /// The text that the server is hashed or sorted by.
            pub fn label(self, server: &Server) -> String {
                server.label(self.rules().label)
            }

            /// A server of another distribution's pool, without what this one would refuse.
            pub fn adapt(self, server: &Server) -> Server {
                self.rules().adapt(server)
            }
        }
    };
}

distributions! {
    /// twemproxy's default.
    Ketama {
        name: "ketama",
        default_hash: HashFunction::Fnv1a64,
        other_hashes: &[HashFamily::Twemproxy],
        label: LabelStyle::Twemproxy,
        order: ServerOrder::ShortestLabelFirst,
        scheme: Scheme::Points(PointScheme::WeightedKetama),
        weights: Weights::Supported,
        key_part: KeyPart::Tagged,
        failover: Failover::Rebuild,
    }
    /// twemproxy's other distribution.
    Modula {
        name: "modula",
        default_hash: HashFunction::Fnv1a64,
        other_hashes: &[HashFamily::Twemproxy],
        label: LabelStyle::Twemproxy,
        order: ServerOrder::ShortestLabelFirst,
        scheme: Scheme::Points(PointScheme::Remainders),
        weights: Weights::Supported,
        key_part: KeyPart::Tagged,
        failover: Failover::Rebuild,
    }
    /// The default of libmemcached and of spymemcached.
    Modulo {
        name: "modulo",
        default_hash: HashFunction::OneAtATime,
        other_hashes: &[HashFamily::Libmemcached, HashFamily::JavaDefault],
        label: LabelStyle::Libmemcached,
        order: ServerOrder::AsListed,
        scheme: Scheme::Points(PointScheme::Remainders),
        weights: Weights::Unsupported,
        key_part: KeyPart::Tagged,
        failover: Failover::Rebuild,
    }
    LibmemcachedWeighted {
        name: "libmemcached-weighted",
        default_hash: HashFunction::Md5,
        other_hashes: &[HashFamily::Libmemcached],
        label: LabelStyle::Libmemcached,
        order: ServerOrder::AsListed,
        scheme: Scheme::Points(PointScheme::WeightedKetama),
        weights: Weights::Supported,
        key_part: KeyPart::Tagged,
        failover: Failover::Rebuild,
    }
    LibmemcachedConsistent {
        name: "libmemcached-consistent",
        default_hash: HashFunction::OneAtATime,
        other_hashes: &[HashFamily::Libmemcached],
        label: LabelStyle::Libmemcached,
        order: ServerOrder::AsListed,
        scheme: Scheme::Points(PointScheme::Hashed(100)),
        weights: Weights::OnlyInLibmemcachedWeighted,
        key_part: KeyPart::Tagged,
        failover: Failover::Rebuild,
    }
    /// spymemcached's ketama.
    Spymemcached {
        name: "spymemcached",
        default_hash: HashFunction::Md5,
        other_hashes: &[],
        label: LabelStyle::Java,
        order: ServerOrder::Reversed,
        scheme: Scheme::Points(PointScheme::Ketama),
        weights: Weights::Unsupported,
        key_part: KeyPart::Tagged,
        failover: Failover::Rebuild,
    }
    Arcus {
        name: "arcus",
        default_hash: HashFunction::Md5,
        other_hashes: &[],
        label: LabelStyle::Java,
        order: ServerOrder::ByLabel,
        scheme: Scheme::Points(PointScheme::Ketama),
        weights: Weights::Unsupported,
        key_part: KeyPart::Tagged,
        failover: Failover::Rebuild,
    }
    /// A plain consistent-hash ring, which follows no other program.
    Ring {
        name: "ring",
        default_hash: HashFunction::Md5,
        other_hashes: &[HashFamily::PlainRing],
        label: LabelStyle::Plain,
        order: ServerOrder::ByLabel,
        scheme: Scheme::Points(PointScheme::VirtualNodes),
        weights: Weights::Supported,
        key_part: KeyPart::Tagged,
        failover: Failover::Rebuild,
    }
    /// Ruby's client, and so Rails's.
    Dalli {
        name: "dalli",
        default_hash: HashFunction::Crc32a,
        other_hashes: &[],
        label: LabelStyle::Plain,
        order: ServerOrder::AsListed,
        scheme: Scheme::Points(PointScheme::Dalli),
        weights: Weights::Supported,
        key_part: KeyPart::Tagged,
        failover: Failover::Dalli,
    }
    /// pymemcache's `HashClient`, and so Django's.
    Pymemcache {
        name: "pymemcache",
        default_hash: HashFunction::Murmur3,
        other_hashes: &[HashFamily::Pymemcache],
        label: LabelStyle::Plain,
        order: ServerOrder::ByLabel,
        scheme: Scheme::Rendezvous,
        weights: Weights::Unsupported,
        key_part: KeyPart::Tagged,
        failover: Failover::NextBest,
    }
    /// Django's earlier client.
    PythonMemcached {
        name: "python-memcached",
        default_hash: HashFunction::Crc32,
        other_hashes: &[HashFamily::PythonMemcached],
        label: LabelStyle::Plain,
        order: ServerOrder::AsListed,
        scheme: Scheme::Points(PointScheme::Remainders),
        weights: Weights::Supported,
        key_part: KeyPart::Tagged,
        failover: Failover::PythonMemcached,
    }
    /// Go's client.
    Gomemcache {
        name: "gomemcache",
        default_hash: HashFunction::Crc32a,
        other_hashes: &[],
        label: LabelStyle::Go,
        order: ServerOrder::AsListed,
        scheme: Scheme::Points(PointScheme::Remainders),
        weights: Weights::ByRepeats,
        key_part: KeyPart::Tagged,
        failover: Failover::Spread,
    }
    /// Thanos, Mimir and Loki.
    Jump {
        name: "jump",
        default_hash: HashFunction::Xxh64,
        other_hashes: &[],
        label: LabelStyle::Go,
        order: ServerOrder::Natural,
        scheme: Scheme::Jump,
        weights: Weights::ByRepeats,
        key_part: KeyPart::Tagged,
        failover: Failover::Spread,
    }
    /// mcrouter's default.
    Ch3 {
        name: "ch3",
        default_hash: HashFunction::Murmur64a,
        other_hashes: &[],
        label: LabelStyle::Plain,
        order: ServerOrder::AsListed,
        scheme: Scheme::Furc,
        weights: Weights::Unsupported,
        key_part: KeyPart::RoutingKey,
        failover: Failover::Spread,
    }
    /// The default of the proxy that is built into memcached.
    MemcachedProxy {
        name: "memcached-proxy",
        default_hash: HashFunction::Xxh3,
        other_hashes: &[],
        label: LabelStyle::Plain,
        order: ServerOrder::AsListed,
        scheme: Scheme::Jump,
        weights: Weights::ByRepeats,
        key_part: KeyPart::TaggedEvenIfEmpty,
        failover: Failover::Spread,
    }
}

impl DistributionRules {
    fn has_slots(&self) -> bool {
        matches!(
            self.scheme,
            Scheme::Points(PointScheme::Remainders) | Scheme::Jump | Scheme::Furc
        )
    }

    pub fn has_virtual_nodes(&self) -> bool {
        self.scheme == Scheme::Points(PointScheme::VirtualNodes)
    }

    /// Whether a server may be listed twice. It may if it then takes two slots in the program too.
    pub fn allows_repeats(&self) -> bool {
        self.has_slots() && self.order != ServerOrder::ShortestLabelFirst
    }

    fn adapt(&self, server: &Server) -> Server {
        let mut server = server.clone();
        if self.weights != Weights::Supported {
            server.weight = 1;
        }
        if !self.has_virtual_nodes() {
            server.points.clear();
        }
        if server.needs_name(self.label) {
            server.name = Some(server.label(self.label));
        }
        server
    }

    fn hashes(self) -> impl Iterator<Item = HashFunction> {
        let is_other = move |hash: &HashFunction| {
            let mut families = hash.families().iter();
            *hash != self.default_hash && families.any(|family| self.other_hashes.contains(family))
        };
        let others = HashFunction::ALL.iter().copied().filter(is_other);
        std::iter::once(self.default_hash).chain(others)
    }
}
