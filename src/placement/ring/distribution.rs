//! The table of distributions: how each proxy or client turns a list of servers into points on a
//! ring. A new distribution is one more row.

use super::hash::{HashFamily, HashFunction};
use super::server::LabelStyle;

/// All that sets one distribution apart from the others.
pub struct DistributionRules {
    name: &'static str,
    default_hash: HashFunction,
    /// The other hashes with which the distribution agrees with its program.
    other_hashes: &'static [HashFamily],
    pub label: LabelStyle,
    pub order: ServerOrder,
    pub points: PointScheme,
    pub weights: Weights,
}

/// The order in which servers get their points. The first wins a shared point, or takes the lowest
/// remainders.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ServerOrder {
    AsListed,
    Reversed,
    ByLabel,
    ShortestLabelFirst,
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
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Weights {
    Supported,
    Unsupported,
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
        points: PointScheme::WeightedKetama,
        weights: Weights::Supported,
    }
    /// twemproxy's other distribution.
    Modula {
        name: "modula",
        default_hash: HashFunction::Fnv1a64,
        other_hashes: &[HashFamily::Twemproxy],
        label: LabelStyle::Twemproxy,
        order: ServerOrder::ShortestLabelFirst,
        points: PointScheme::Remainders,
        weights: Weights::Supported,
    }
    /// The default of libmemcached and of spymemcached.
    Modulo {
        name: "modulo",
        default_hash: HashFunction::OneAtATime,
        other_hashes: &[HashFamily::Libmemcached, HashFamily::JavaDefault],
        label: LabelStyle::Libmemcached,
        order: ServerOrder::AsListed,
        points: PointScheme::Remainders,
        weights: Weights::Unsupported,
    }
    LibmemcachedWeighted {
        name: "libmemcached-weighted",
        default_hash: HashFunction::Md5,
        other_hashes: &[HashFamily::Libmemcached],
        label: LabelStyle::Libmemcached,
        order: ServerOrder::AsListed,
        points: PointScheme::WeightedKetama,
        weights: Weights::Supported,
    }
    LibmemcachedConsistent {
        name: "libmemcached-consistent",
        default_hash: HashFunction::OneAtATime,
        other_hashes: &[HashFamily::Libmemcached],
        label: LabelStyle::Libmemcached,
        order: ServerOrder::AsListed,
        points: PointScheme::Hashed(100),
        weights: Weights::OnlyInLibmemcachedWeighted,
    }
    /// spymemcached's ketama.
    Spymemcached {
        name: "spymemcached",
        default_hash: HashFunction::Md5,
        other_hashes: &[],
        label: LabelStyle::Java,
        order: ServerOrder::Reversed,
        points: PointScheme::Ketama,
        weights: Weights::Unsupported,
    }
    Arcus {
        name: "arcus",
        default_hash: HashFunction::Md5,
        other_hashes: &[],
        label: LabelStyle::Java,
        order: ServerOrder::ByLabel,
        points: PointScheme::Ketama,
        weights: Weights::Unsupported,
    }
    /// A plain consistent-hash ring, which follows no other program.
    Ring {
        name: "ring",
        default_hash: HashFunction::Md5,
        other_hashes: &[HashFamily::PlainRing],
        label: LabelStyle::Plain,
        order: ServerOrder::ByLabel,
        points: PointScheme::VirtualNodes,
        weights: Weights::Supported,
    }
}

impl DistributionRules {
    pub fn is_modular(&self) -> bool {
        self.points == PointScheme::Remainders
    }

    /// Whether a server may be listed twice. It may if its label has no part in placing keys.
    pub fn allows_repeats(&self) -> bool {
        self.is_modular() && self.order == ServerOrder::AsListed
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
