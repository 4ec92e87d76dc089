//! Counts where keys land before and after a change in the number of servers, under each placement.

use super::buckets::{self, BucketPrimaries, BucketsPerNode};
use crate::cli::output::CommandResult;
use crate::placement::ring::{Distribution, HashFunction, Placement, Ring, RingError, Server};
use crate::placement::{CoverError, KeyHash, Table};

/// The numbers of servers before and after. The last ones join or leave.
#[derive(Clone, Copy)]
pub struct Resize {
    pub from: usize,
    pub to: usize,
}

/// Finds the index of a key's server.
enum KeyLocator {
    Ring(Ring),
    Buckets(Table<usize>),
}

impl KeyLocator {
    fn ring(placement: Placement, servers: usize) -> Result<Self, RingError> {
        let servers =
            (1..=servers).map(|number| Server::new(format!("cache-{number}"), Some(11211)));
        Ok(Self::Ring(Ring::new(placement, servers.collect())?))
    }

    fn buckets(primaries: &BucketPrimaries) -> Result<Self, CoverError> {
        let table = Table::new(
            primaries
                .iter()
                .map(|(&bucket, &primary)| (bucket, primary)),
        )?;
        Ok(Self::Buckets(table))
    }

    fn server(&self, key: &[u8]) -> usize {
        match self {
            Self::Ring(ring) => ring.server(key),
            Self::Buckets(table) => *table.get(KeyHash::of(key)),
        }
    }
}

/// The counts under one placement.
pub struct PlacementTally {
    pub name: String,
    /// Keys by server.
    pub before: Vec<u64>,
    pub after: Vec<u64>,
    moved: u64,
    /// Before and after.
    locators: [KeyLocator; 2],
}

impl PlacementTally {
    fn new(name: String, resize: Resize, locators: [KeyLocator; 2]) -> Self {
        Self {
            name,
            before: vec![0; resize.from],
            after: vec![0; resize.to],
            moved: 0,
            locators,
        }
    }

    fn of_ring(name: String, resize: Resize, placement: Placement) -> Result<Self, RingError> {
        let before = KeyLocator::ring(placement, resize.from)?;
        let after = KeyLocator::ring(placement, resize.to)?;
        Ok(Self::new(name, resize, [before, after]))
    }

    fn count(&mut self, key: &[u8]) {
        let [before, after] = self.locators.each_ref().map(|locator| locator.server(key));
        self.before[before] += 1;
        self.after[after] += 1;
        self.moved += u64::from(before != after);
    }

    pub fn moved_percent(&self) -> f64 {
        100.0 * self.moved as f64 / self.before.iter().sum::<u64>() as f64
    }
}

pub struct Comparison {
    tallies: Vec<PlacementTally>,
    keys: u64,
    buckets_per_node: [BucketsPerNode; 2],
}

impl Comparison {
    /// `virtual_nodes` is for the plain ring, and `bucket_count` for the hashmask cluster.
    pub fn new(resize: Resize, virtual_nodes: u32, bucket_count: u32) -> CommandResult<Self> {
        // Every placement hashes with MD5, so that only the distributions differ.
        let with_md5 = |distribution: Distribution| Placement {
            hash: HashFunction::Md5,
            ..distribution.into()
        };
        let plain_ring = Placement {
            virtual_nodes,
            ..with_md5(Distribution::Ring)
        };
        let mut tallies = vec![
            PlacementTally::of_ring("modulo".to_owned(), resize, with_md5(Distribution::Modulo))?,
            PlacementTally::of_ring(format!("ring, {virtual_nodes} points"), resize, plain_ring)?,
            PlacementTally::of_ring("ketama".to_owned(), resize, with_md5(Distribution::Ketama))?,
        ];

        let Resize { from, to } = resize;
        let before = buckets::settle(buckets::founded(bucket_count), from, from)?;
        let after = buckets::settle(before.clone(), from.max(to), to)?;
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
                BucketsPerNode::count(&before, from),
                BucketsPerNode::count(&after, to),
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

/// How far each server's count of keys is above the mean, as a fraction of the mean.
fn excesses(loads: &[u64]) -> impl Iterator<Item = f64> {
    let mean = loads.iter().sum::<u64>() as f64 / loads.len() as f64;
    loads.iter().map(move |&load| load as f64 / mean - 1.0)
}

/// The standard deviation, as a percentage of the mean.
pub fn deviation_percent(loads: &[u64]) -> f64 {
    100.0 * (excesses(loads).map(|excess| excess * excess).sum::<f64>() / loads.len() as f64).sqrt()
}

/// How far the largest count is above the mean, as a percentage of the mean.
pub fn busiest_percent(loads: &[u64]) -> f64 {
    100.0 * excesses(loads).fold(0.0, f64::max)
}

#[cfg(test)]
mod tests {
    use super::super::keys::each_generated;
    use super::*;
    use crate::placement::ring::DEFAULT_VIRTUAL_NODES;

    fn compare(from: usize, to: usize, buckets: u32) -> Comparison {
        Comparison::new(Resize { from, to }, DEFAULT_VIRTUAL_NODES, buckets).unwrap()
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
    fn a_ring_deviates_by_10_percent_with_100_points_and_7_with_200() {
        // Many servers, since the deviation among a few is itself very uncertain; and many keys for
        // each.
        for (virtual_nodes, expected) in [(100, 10.0), (200, 7.0)] {
            let placement = Placement {
                virtual_nodes,
                ..Distribution::Ring.into()
            };
            let locator = KeyLocator::ring(placement, 100).unwrap();
            let mut loads = [0; 100];
            each_generated(200_000, |key| loads[locator.server(key)] += 1);
            let deviation = deviation_percent(&loads);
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
        assert!((deviation_percent(&[90, 110]) - 10.0).abs() < 1e-9);
        assert!((busiest_percent(&[50, 100, 150]) - 50.0).abs() < 1e-9);
    }
}
