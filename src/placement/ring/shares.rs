//! Judges a ring by where keys land: whether it spreads them, and whether they already lie where it says.

use super::{Distribution, Placement, Ring};

/// Trial keys for each server. Chance then moves a share by about 7%.
const KEYS_PER_SERVER: usize = 200;
const MIN_KEYS: usize = 1000;
/// A server that is due fewer trial keys than this is not judged.
const MIN_DUE: f64 = 50.0;
/// A sound ring stays well within this factor of each server's due.
const MAX_SKEW: f64 = 2.5;
/// A placement fits keys when it misplaces at most one in this many.
const KEYS_PER_MISFIT: usize = 20;

impl Ring {
    /// Each server's share of the keys, from 0 to 1, if some server gets far more or less than its weight says.
    /// Points that were given by hand are the operator's own choice of shares.
    pub fn uneven_shares(&self) -> Option<Vec<f64>> {
        if self.servers.len() == 1 || self.servers.iter().any(|server| !server.points.is_empty()) {
            return None;
        }
        let trials = (KEYS_PER_SERVER * self.servers.len()).max(MIN_KEYS);
        let mut random = fastrand::Rng::with_seed(1);
        let mut counts = vec![0.0; self.servers.len()];
        for _ in 0..trials {
            let key: [u8; 16] = std::array::from_fn(|_| random.alphanumeric() as u8);
            counts[self.server_of(self.placement.hash.of(&key))] += 1.0;
        }
        let total_weight: f64 = self
            .servers
            .iter()
            .map(|server| f64::from(server.weight))
            .sum();
        let is_uneven = self.servers.iter().zip(&counts).any(|(server, count)| {
            let due = trials as f64 * f64::from(server.weight) / total_weight;
            due >= MIN_DUE && !(due / MAX_SKEW..=due * MAX_SKEW).contains(count)
        });
        is_uneven.then(|| counts.iter().map(|count| count / trials as f64).collect())
    }

    /// Another distribution or hash, over the same servers, that puts nearly all of `keys` where they were found.
    /// `is_on` says whether the server that a ring chose is the one that a key came with.
    pub fn placement_that_fits(
        &self,
        keys: &[(usize, Vec<u8>)],
        is_on: impl Fn(usize, usize) -> bool,
    ) -> Option<Placement> {
        let fits = |ring: &Self| {
            let mut misfits = keys
                .iter()
                .filter(|(found, key)| !is_on(ring.server(key), *found));
            misfits.nth(keys.len() / KEYS_PER_MISFIT).is_none()
        };
        Distribution::ALL
            .into_iter()
            .flat_map(|distribution| {
                distribution.hashes().iter().map(move |&hash| Placement {
                    distribution,
                    hash,
                    ..self.placement
                })
            })
            .filter(|placement| *placement != self.placement)
            .filter_map(|placement| Self::new(placement, self.servers.to_vec()).ok())
            // A ring that gives one server everything would fit any pool that has just grown from one.
            .find(|ring| fits(ring) && ring.uneven_shares().is_none())
            .map(|ring| ring.placement)
    }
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
            for &hash in distribution.hashes() {
                for count in [2, 3, 25] {
                    let is_narrow = hash == HashFunction::Crc32 && !distribution.is_modular();
                    let shares = ring(distribution, hash, count).uneven_shares();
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
            keys.map(|key| (ring.server(&key), key)).collect()
        };
        let ketama = ring(Distribution::Ketama, HashFunction::Fnv1a64, 3);
        let fitting =
            |keys: &[_]| ketama.placement_that_fits(keys, |chosen, found| chosen == found);
        let modula = ring(Distribution::Modula, HashFunction::Murmur, 3);
        assert_eq!(fitting(&stored_by(modula.clone())), Some(modula.placement));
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
