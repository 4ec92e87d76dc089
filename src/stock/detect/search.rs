//! Tries every distribution, hash and hash tag on a sample, and keeps those that explain most of it.

use std::cmp::Reverse;
use std::collections::HashSet;

use super::order;
use super::sample::PoolSample;
use super::spellings::Spelling;
use super::stated::FixedSettings;
use crate::config::value;
use crate::placement::ring::{
    Distribution, HashFunction, Placement, Ring, RingSpec, Server, uneven_shares,
};

/// A placement fits if it explains this share of the keys. The rest may be leftovers.
const MIN_SHARE: f64 = 2.0 / 3.0;
/// A hash tag that explains only this many more keys, and not all, may have met leftovers by chance.
const TAG_HANDICAP: usize = 2;
const BRACKETS: [[u8; 2]; 4] = [*b"{}", *b"[]", *b"()", *b"<>"];

/// How a list differs from the one that was given, from the least change to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ListChange {
    None,
    /// It has other names, or lacks weights that its distribution does not have.
    Respelled,
    Reordered,
    /// Its distribution sorts the servers, so they have made-up names that sort in the right order.
    Numbered,
}

/// A ring that explains most of the sample.
pub struct Fit {
    pub ring: Ring,
    /// For each of the ring's servers, its index in the list that was given.
    pub origins: Vec<usize>,
    pub change: ListChange,
    pub explained: usize,
}

impl Fit {
    pub fn placement(&self) -> &Placement {
        self.ring.spec().placement()
    }

    /// As the sample names it.
    pub fn server(&self, key: &[u8], sample: &PoolSample) -> usize {
        sample.canonical[self.origins[self.ring.server(key)]]
    }
}

pub struct PlacementSearch {
    given: RingSpec,
    fixed: FixedSettings,
    sample: PoolSample,
    hash_tags: Vec<Option<[u8; 2]>>,
    /// The labels that each distribution has been tried with.
    tried: HashSet<(&'static str, Vec<String>)>,
    fits: Vec<Fit>,
}

impl PlacementSearch {
    pub fn new(given: RingSpec, fixed: FixedSettings, sample: PoolSample) -> Self {
        Self {
            hash_tags: match fixed.hash_tag {
                Some(tag) => vec![Some(tag)],
                None => hash_tags_in(&sample, given.placement().hash_tag),
            },
            given,
            fixed,
            sample,
            tried: HashSet::new(),
            fits: Vec::new(),
        }
    }

    pub fn sample(&self) -> &PoolSample {
        &self.sample
    }

    /// Tries the servers as they were written, in that order and in any other.
    #[must_use]
    pub fn try_as_listed(mut self) -> Self {
        for &distribution in Distribution::ALL {
            let members = self.given.servers().iter();
            let servers = members.map(|member| distribution.adapt(member)).collect();
            self.try_list(distribution, servers, distribution.has_slots());
        }
        self
    }

    #[must_use]
    pub fn try_spellings(mut self, spellings: &[Spelling]) -> Self {
        for spelling in spellings {
            for &distribution in Distribution::ALL {
                let ignores_labels = distribution.has_slots() && distribution.keeps_order();
                if !ignores_labels && (distribution.has_java_labels() || !spelling.is_java) {
                    let members = self.given.servers().iter().zip(&spelling.hosts);
                    let servers = members.map(|(member, host)| respell(distribution, member, host));
                    if let Some(servers) = servers.collect() {
                        self.try_list(distribution, servers, false);
                    }
                }
            }
        }
        self
    }

    /// Without making up names, for which DNS may have real ones.
    pub fn has_explained_every_key(&self) -> bool {
        let is_whole = |fit: &Fit| fit.explained == self.sample.keys.len();
        let mut fits = self.fits.iter();
        fits.any(|fit| is_whole(fit) && fit.change != ListChange::Numbered)
    }

    /// The fits that explain the most keys. The likeliest to be what the clients use comes first.
    pub fn best(&self) -> Vec<&Fit> {
        let score = |fit: &Fit| match fit.placement().hash_tag {
            Some(_) if fit.explained < self.sample.keys.len() => {
                fit.explained.saturating_sub(TAG_HANDICAP)
            }
            _ => fit.explained,
        };
        let top = self.fits.iter().map(score).max();
        let is_top = |fit: &&Fit| Some(score(fit)) == top;
        let mut best: Vec<_> = self.fits.iter().filter(is_top).collect();
        best.sort_by_key(|fit| {
            let placement = fit.placement();
            (
                fit.change == ListChange::Numbered,
                Reverse(placement == self.given.placement()),
                placement.hash != placement.distribution.default_hash(),
                placement.hash_tag.is_some(),
                fit.change,
            )
        });
        best
    }

    fn placements(&self, distribution: Distribution) -> Vec<Placement> {
        let is_allowed = |hash: &HashFunction| self.fixed.hash.is_none_or(|fixed| fixed == *hash);
        let mut placements = Vec::new();
        for hash in distribution.hashes().filter(is_allowed) {
            placements.extend(self.hash_tags.iter().map(|&hash_tag| Placement {
                hash,
                hash_tag,
                ..match *self.given.placement() {
                    given if given.distribution == distribution => given,
                    _ => distribution.into(),
                }
            }));
        }
        placements
    }

    fn try_list(&mut self, distribution: Distribution, servers: Vec<Server>, in_any_order: bool) {
        let labels = servers.iter().map(|server| distribution.label(server));
        if !self.tried.insert((distribution.name(), labels.collect())) {
            return;
        }
        let change = if servers == self.given.servers() {
            ListChange::None
        } else {
            ListChange::Respelled
        };
        let placements = self.placements(distribution);
        // A list that the distribution refuses, such as one with a repeat, cannot be the clients'.
        let Some(Ok(mut ring)) = placements.first().map(|first| Ring::new(*first, servers)) else {
            return;
        };
        for placement in placements {
            ring = ring
                .with_placement(placement)
                .expect("the servers suit every hash of their distribution");
            let as_listed = (0..ring.spec().servers().len()).collect();
            self.try_ring(ring.clone(), as_listed, change);
            if in_any_order && let Some(order) = order::infer(&ring, &self.sample) {
                self.try_order(&ring, order);
            }
        }
    }

    fn try_order(&mut self, listed: &Ring, order: Vec<usize>) {
        let placement = *listed.spec().placement();
        let members = listed.spec().servers();
        let mut servers: Vec<_> = order.iter().map(|&entry| members[entry].clone()).collect();
        let mut change = ListChange::Reordered;
        if !placement.distribution.keeps_order() {
            change = ListChange::Numbered;
            for (server, number) in servers.iter_mut().zip(1..) {
                server.name = Some(format!("server{number}"));
            }
        }
        if let Ok(ring) = Ring::new(placement, servers) {
            self.try_ring(ring, order, change);
        }
    }

    fn try_ring(&mut self, ring: Ring, origins: Vec<usize>, change: ListChange) {
        let mut fit = Fit {
            ring,
            origins,
            change,
            explained: 0,
        };
        for (found, seen) in self.sample.keys.iter().zip(1u32..) {
            fit.explained += usize::from(fit.server(&found.key, &self.sample) == found.server);
            // Over four deviations short of a fit. Most rings are given up within 100 keys.
            let seen = f64::from(seen);
            if (fit.explained as f64) < MIN_SHARE * seen - 2.0 * seen.sqrt() {
                return;
            }
        }
        // A ring that gives one server everything would explain any sample from one server.
        let is_vacuous =
            || self.sample.holders().count() == 1 && uneven_shares(&fit.ring).is_some();
        if fit.explained as f64 >= MIN_SHARE * self.sample.keys.len() as f64 && !is_vacuous() {
            self.fits.push(fit);
        }
    }
}

/// No tag, the one that was given, and each pair of brackets or doubled mark that some key has.
fn hash_tags_in(sample: &PoolSample, given: Option<[u8; 2]>) -> Vec<Option<[u8; 2]>> {
    let mut is_used = [false; 256];
    for &byte in sample.keys.iter().flat_map(|found| &found.key) {
        is_used[usize::from(byte)] = true;
    }
    let is_in_a_key = |&[open, close]: &[u8; 2]| {
        let has_tag = |key: &[u8]| {
            memchr::memchr(open, key).is_some_and(|start| key[start + 1..].contains(&close))
        };
        is_used[usize::from(open)] && sample.keys.iter().any(|found| has_tag(&found.key))
    };
    let marks = (0..128).filter(u8::is_ascii_punctuation);
    let usual = BRACKETS.into_iter().chain(marks.map(|mark| [mark; 2]));
    let others = usual.filter(|tag| Some(*tag) != given && is_in_a_key(tag));
    let tags = given.into_iter().chain(others).map(Some);
    std::iter::once(None).chain(tags).collect()
}

/// The member, with the label that it would have if its host were written as `host`. `None` if a
/// config file could not give it that name.
fn respell(distribution: Distribution, member: &Server, host: &str) -> Option<Server> {
    let label = distribution.label(&Server::new(host, member.port));
    let mut server = Server {
        name: None,
        ..member.clone()
    };
    if distribution.label(&server) != label {
        server.name = Some(value::name(&label).ok()?);
    }
    Some(distribution.adapt(&server))
}
