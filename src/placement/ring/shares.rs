//! Judges a ring by where keys land: whether it spreads them evenly, and which placement stored a
//! sample of keys.

use super::distribution::Distribution;
use super::lookup::Ring;
use super::spec::{Placement, RingSpec};

/// Trial keys for each server. Chance then moves a share by about 7%.
const KEYS_PER_SERVER: usize = 200;
const MIN_KEYS: usize = 1000;
/// A server that should get fewer trial keys than this is not judged.
const MIN_EXPECTED: f64 = 50.0;
/// On a sound ring, each server's count stays well within this factor of what its weight says.
const MAX_SKEW: f64 = 2.5;
/// A placement fits a sample when it misplaces at most one key in this many.
const KEYS_PER_MISFIT: usize = 20;

/// A key, and the index of the server that it was found on.
pub struct FoundKey {
    pub server: usize,
    pub key: Vec<u8>,
}

/// Each server's share of the keys, from 0 to 1, if some server gets far more or less than its
/// weight says.
///
/// A ring with explicit points is never uneven, since those are the operator's own choice of
/// shares.
pub fn uneven_shares(ring: &Ring) -> Option<Vec<f64>> {
    let servers = ring.spec().servers();
    let has_given_points = servers.iter().any(|server| !server.points.is_empty());
    if servers.len() == 1 || has_given_points || ring.is_always_even() {
        return None;
    }
    let hash = ring.spec().placement().hash;
    let trials = (KEYS_PER_SERVER * servers.len()).max(MIN_KEYS);
    let mut random = fastrand::Rng::with_seed(1);
    let mut counts = vec![0.0; servers.len()];
    for _ in 0..trials {
        let key: [u8; 16] = std::array::from_fn(|_| random.alphanumeric() as u8);
        counts[ring.server_of(hash.of(&key))] += 1.0;
    }
    let total_weight: f64 = servers.iter().map(|server| f64::from(server.weight)).sum();
    let is_uneven = servers.iter().zip(&counts).any(|(server, count)| {
        let expected = trials as f64 * f64::from(server.weight) / total_weight;
        expected >= MIN_EXPECTED && !(expected / MAX_SKEW..=expected * MAX_SKEW).contains(count)
    });
    is_uneven.then(|| counts.iter().map(|count| count / trials as f64).collect())
}

/// Another distribution or hash, over the same servers, that puts nearly all of `keys` where they
/// were found.
///
/// `is_same_server` is given the index that a ring chose, and then the index that the key was found
/// on.
pub fn placement_that_fits(
    spec: &RingSpec,
    keys: &[FoundKey],
    is_same_server: impl Fn(usize, usize) -> bool,
) -> Option<Placement> {
    let fits = |ring: &Ring| {
        let mut misfits = keys
            .iter()
            .filter(|found| !is_same_server(ring.server(&found.key), found.server));
        misfits.nth(keys.len() / KEYS_PER_MISFIT).is_none()
    };
    let mut choices: Vec<_> = Distribution::ALL
        .iter()
        .flat_map(|&each| each.hashes().map(move |hash| (each, hash)))
        .collect();
    // Several may place keys alike. The smallest change is named, or else a program's default.
    choices.sort_by_key(|&(distribution, hash)| {
        let is_other = distribution != spec.placement().distribution;
        (is_other, hash != distribution.default_hash())
    });
    for (distribution, hash) in choices {
        let placement = Placement {
            distribution,
            hash,
            ..*spec.placement()
        };
        // A ring that gives one server everything would fit any pool that has just grown from
        // one server.
        if placement != *spec.placement()
            && let Ok(ring) = Ring::new(placement, spec.servers().to_vec())
            && fits(&ring)
            && uneven_shares(&ring).is_none()
        {
            return Some(placement);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::super::{HashFunction, Server};
    use super::*;

    fn ring(distribution: Distribution, hash: HashFunction, count: u16) -> Ring {
        let servers = (0..count)
            .map(|index| Server::new("10.0.0.1", Some(11221 + index)))
            .collect();
        Ring::new(
            Placement {
                hash,
                ..distribution.into()
            },
            servers,
        )
        .unwrap()
    }

    #[test]
    fn only_a_hash_that_misses_most_of_the_ring_is_uneven() {
        use Distribution::{Ketama, LibmemcachedWeighted};
        for distribution in [
            Ketama,
            Distribution::Modula,
            Distribution::Modulo,
            LibmemcachedWeighted,
        ] {
            for hash in distribution.hashes() {
                for count in [2, 3, 25] {
                    let is_narrow = hash == HashFunction::Crc32 && !distribution.has_slots();
                    let shares = uneven_shares(&ring(distribution, hash, count));
                    assert_eq!(
                        shares.is_some(),
                        is_narrow,
                        "{distribution:?} {hash:?} {count}: {shares:?}"
                    );
                }
            }
        }
    }

    #[test]
    fn the_placement_that_stored_the_keys_is_found_and_growth_has_none() {
        let stored_by = |ring: Ring| -> Vec<_> {
            let keys = (0..300).map(|number| format!("{number}:key").into_bytes());
            keys.map(|key| FoundKey {
                server: ring.server(&key),
                key,
            })
            .collect()
        };
        let ketama = ring(Distribution::Ketama, HashFunction::Fnv1a64, 3);
        let fitting =
            |keys: &[_]| placement_that_fits(ketama.spec(), keys, |chosen, found| chosen == found);
        let modula = ring(Distribution::Modula, HashFunction::Murmur, 3);
        assert_eq!(
            fitting(&stored_by(modula.clone())),
            Some(*modula.spec().placement())
        );
        assert_eq!(
            fitting(&stored_by(ketama.without(|index| index == 2))),
            None
        );
        for only in 0..3 {
            assert_eq!(
                fitting(&stored_by(ketama.without(|index| index != only))),
                None
            );
        }
    }
}
