//! Counts where keys land before and after a change of the servers, under each placement.

use super::buckets::{self, BucketPrimaries, BucketsPerNode};
use super::resize::Resize;
use crate::cli::output::CommandResult;
use crate::placement::ring::{Placement, Ring, RingError};
use crate::placement::{CoverError, KeyHash, Table};

/// Finds the number of a key's machine.
enum KeyLocator {
    /// With the machine of each of the ring's servers.
    Ring(Ring, Vec<usize>),
    Buckets(Table<usize>),
}

impl KeyLocator {
    /// `side` is 0 for before, and 1 for after.
    fn ring(placement: Placement, resize: &Resize, side: usize) -> Result<Self, RingError> {
        let list = resize.lists()[side].iter();
        let servers = list.map(|server| placement.distribution.adapt(server));
        let ring = Ring::new(placement, servers.collect())?.without_failover();
        Ok(Self::Ring(ring, resize.machines()[side].clone()))
    }

    fn buckets(primaries: &BucketPrimaries) -> Result<Self, CoverError> {
        let table = Table::new(
            primaries
                .iter()
                .map(|(&bucket, &primary)| (bucket, primary)),
        )?;
        Ok(Self::Buckets(table))
    }

    fn machine(&self, key: &[u8]) -> usize {
        match self {
            Self::Ring(ring, machines) => machines[ring.server(key)],
            Self::Buckets(table) => *table.get(KeyHash::of(key)),
        }
    }
}

/// The counts under one placement.
pub struct PlacementTally {
    pub name: String,
    /// Keys by machine.
    pub before: Vec<u64>,
    pub after: Vec<u64>,
    moved: u64,
    /// Before and after.
    locators: [KeyLocator; 2],
}

impl PlacementTally {
    fn new(name: String, resize: &Resize, locators: [KeyLocator; 2]) -> Self {
        Self {
            name,
            before: vec![0; resize.machine_count()],
            after: vec![0; resize.machine_count()],
            moved: 0,
            locators,
        }
    }

    fn of_ring(name: String, resize: &Resize, placement: Placement) -> Result<Self, RingError> {
        let [before, after] = [0, 1].map(|side| KeyLocator::ring(placement, resize, side));
        Ok(Self::new(name, resize, [before?, after?]))
    }

    fn count(&mut self, key: &[u8]) {
        let [before, after] = self.locators.each_ref().map(|locator| locator.machine(key));
        self.before[before] += 1;
        self.after[after] += 1;
        self.moved += u64::from(before != after);
    }

    pub fn moved_percent(&self) -> f64 {
        100.0 * self.moved as f64 / self.before.iter().sum::<u64>() as f64
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{name}: {cause}")]
struct UnusablePlacement {
    name: String,
    cause: RingError,
}

pub struct Comparison {
    tallies: Vec<PlacementTally>,
    keys: u64,
    buckets_per_node: [BucketsPerNode; 2],
}

impl Comparison {
    /// Compares the named placements with a hashmask cluster of `bucket_count` buckets.
    pub fn new(
        resize: &Resize,
        placements: Vec<(String, Placement)>,
        bucket_count: u32,
    ) -> CommandResult<Self> {
        let mut tallies = Vec::new();
        for (name, placement) in placements {
            let tally = PlacementTally::of_ring(name.clone(), resize, placement);
            tallies.push(tally.map_err(|cause| UnusablePlacement { name, cause })?);
        }

        let [old_shares, new_shares] = resize.shares();
        let before = buckets::settle(buckets::founded(bucket_count), &old_shares)?;
        let after = buckets::settle(before.clone(), &new_shares)?;
        let locators = [KeyLocator::buckets(&before)?, KeyLocator::buckets(&after)?];
        tallies.push(PlacementTally::new(
            format!("hashmask, {bucket_count} buckets"),
            resize,
            locators,
        ));
        Ok(Self {
            tallies,
            keys: 0,
            buckets_per_node: [
                BucketsPerNode::count(&before, &old_shares),
                BucketsPerNode::count(&after, &new_shares),
            ],
        })
    }

    pub fn count(&mut self, key: &[u8]) {
        self.keys += 1;
        for tally in &mut self.tallies {
            tally.count(key);
        }
    }

    pub fn keys(&self) -> u64 {
        self.keys
    }

    pub fn tallies(&self) -> &[PlacementTally] {
        &self.tallies
    }

    /// In the hashmask cluster, before and after.
    pub fn buckets_per_node(&self) -> [BucketsPerNode; 2] {
        self.buckets_per_node
    }
}

/// How far each listed machine's count of keys is above its share, as a fraction of that share.
fn excesses(loads: &[u64], shares: &[f64]) -> Vec<f64> {
    let keys = loads.iter().sum::<u64>() as f64;
    let listed = loads.iter().zip(shares).filter(|(_, share)| **share > 0.0);
    let excess = |(&load, share): (&u64, &f64)| load as f64 / (keys * share) - 1.0;
    listed.map(excess).collect()
}

/// The standard deviation, as a percentage of the mean.
pub fn deviation_percent(loads: &[u64], shares: &[f64]) -> f64 {
    let excesses = excesses(loads, shares);
    let squares: f64 = excesses.iter().map(|excess| excess * excess).sum();
    100.0 * (squares / excesses.len() as f64).sqrt()
}

/// The largest excess, as a percentage.
pub fn busiest_percent(loads: &[u64], shares: &[f64]) -> f64 {
    100.0 * excesses(loads, shares).into_iter().fold(0.0, f64::max)
}

#[cfg(test)]
mod tests {
    use super::super::keys::each_generated;
    use super::super::rows;
    use super::*;
    use crate::placement::ring::{DEFAULT_VIRTUAL_NODES, Distribution};

    fn compare(from: usize, to: usize, buckets: u32) -> Comparison {
        let rows = rows::classic(DEFAULT_VIRTUAL_NODES);
        Comparison::new(&Resize::of_counts(from, to), rows, buckets).unwrap()
    }

    #[test]
    fn between_ten_and_eleven_servers_modulo_moves_91_percent_and_the_others_9() {
        for (from, to) in [(10, 11), (11, 10)] {
            let mut comparison = compare(from, to, 256);
            each_generated(20_000, |key| comparison.count(key));
            assert_eq!(comparison.tallies().len(), 4);
            for (tally, expected) in comparison.tallies().iter().zip([90.9, 9.1, 9.1, 9.1]) {
                let moved = tally.moved_percent();
                assert!((moved - expected).abs() < 1.5, "{}: {moved}", tally.name);
            }
        }
    }

    #[test]
    fn of_the_clients_placements_only_those_by_remainder_move_most_keys() {
        let rows = rows::chosen(Distribution::ALL, DEFAULT_VIRTUAL_NODES);
        let mut comparison = Comparison::new(&Resize::of_counts(4, 5), rows, 256).unwrap();
        each_generated(4000, |key| comparison.count(key));
        let tallies = comparison.tallies().iter();
        let moving_most = tallies.filter(|tally| tally.moved_percent() > 50.0);
        let names: Vec<_> = moving_most.map(|tally| tally.name.as_str()).collect();
        let expected = [
            "modula, fnv1a_64",
            "modulo, one_at_a_time",
            "python-memcached, crc32",
            "gomemcache, crc32a",
        ];
        assert_eq!(names, expected);
    }

    #[test]
    fn a_ring_deviates_by_10_percent_with_100_points_and_7_with_200() {
        // Many servers, since the deviation among a few is itself very uncertain; and many keys for
        // each.
        for (virtual_nodes, expected) in [(100, 10.0), (200, 7.0)] {
            let placement = Placement {
                virtual_nodes,
                ..Distribution::Ring.into()
            };
            let locator = KeyLocator::ring(placement, &Resize::of_counts(100, 1), 0).unwrap();
            let mut loads = [0; 100];
            each_generated(200_000, |key| loads[locator.machine(key)] += 1);
            let deviation = deviation_percent(&loads, &[0.01; 100]);
            assert!(
                (deviation - expected).abs() < 1.4,
                "{virtual_nodes}: {deviation}"
            );
        }
    }

    #[test]
    fn nine_ten_or_twelve_nodes_divide_1440_buckets_evenly_and_not_1024() {
        for nodes in [9, 10, 12] {
            let [_, even] = compare(8, nodes, 1440).buckets_per_node();
            assert_eq!([even.fewest, even.most], [1440 / nodes; 2]);
            let [_, uneven] = compare(8, nodes, 1024).buckets_per_node();
            assert!(uneven.fewest < uneven.most);
        }
    }

    #[test]
    fn spread_is_measured_against_the_mean() {
        assert!((deviation_percent(&[90, 110], &[0.5; 2]) - 10.0).abs() < 1e-9);
        assert!(busiest_percent(&[50, 0, 150], &[0.25, 0.0, 0.75]) < 1e-9);
        assert!((busiest_percent(&[50, 100, 150], &[1.0 / 3.0; 3]) - 50.0).abs() < 1e-9);
    }
}
