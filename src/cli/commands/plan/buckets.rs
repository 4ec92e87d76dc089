//! Runs the cluster's planner on paper, to learn which node would hold each bucket.
//!
//! There are no backups, as there are none in the pools of stock servers that the cluster is
//! compared with.

use std::collections::BTreeMap;
use std::fmt;

use crate::cluster::planner::{self, Holding, PlanStep, PlannerNode};
use crate::placement::Bucket;

/// The planner settles in a few rounds. This limit only keeps a fault in it from becoming a hang.
const MAX_ROUNDS: usize = 64;

/// The index of each bucket's primary.
pub type BucketPrimaries = BTreeMap<Bucket, usize>;

#[derive(Debug, thiserror::Error)]
pub enum PlannerFault {
    #[error("the planner split a bucket that cannot be split")]
    BadSplit,
    #[error("the planner did not settle")]
    Unsettled,
}

/// A cluster that has just been founded, with all of its buckets on the first node.
pub fn founded(buckets: u32) -> BucketPrimaries {
    Bucket::all(buckets).map(|bucket| (bucket, 0)).collect()
}

/// Carries out the planner's steps until it has none. A node with no share is draining.
pub fn settle(
    mut primaries: BucketPrimaries,
    shares: &[f64],
) -> Result<BucketPrimaries, PlannerFault> {
    let largest = shares.iter().copied().fold(0.0, f64::max);
    let nodes: Vec<_> = shares
        .iter()
        .map(|share| PlannerNode {
            weight: share / largest,
            zone: None,
            cordoned: false,
        })
        .collect();
    for _ in 0..MAX_ROUNDS {
        let holdings: Vec<_> = primaries
            .iter()
            .map(|(&bucket, &primary)| holding(bucket, primary))
            .collect();
        let steps = planner::plan(&nodes, &holdings, 0);
        if steps.is_empty() {
            return Ok(primaries);
        }
        for step in steps {
            apply(step, &mut primaries)?;
        }
    }
    Err(PlannerFault::Unsettled)
}

fn holding(bucket: Bucket, primary: usize) -> Holding {
    Holding {
        bucket,
        primary,
        backups: Vec::new(),
        pinned: false,
        busy: false,
        load: None,
    }
}

fn apply(step: PlanStep, primaries: &mut BucketPrimaries) -> Result<(), PlannerFault> {
    match step {
        PlanStep::Place {
            bucket, primary, ..
        } => {
            primaries.insert(bucket, primary);
        }
        PlanStep::Split(bucket) => {
            let primary = primaries.remove(&bucket).ok_or(PlannerFault::BadSplit)?;
            let children = bucket.children().ok_or(PlannerFault::BadSplit)?;
            primaries.extend(children.map(|child| (child, primary)));
        }
    }
    Ok(())
}

/// The fewest and the most buckets on any node.
#[derive(Clone, Copy, Debug)]
pub struct BucketsPerNode {
    pub fewest: usize,
    pub most: usize,
}

impl BucketsPerNode {
    /// Of the nodes that have a share.
    pub fn count(primaries: &BucketPrimaries, shares: &[f64]) -> Self {
        let nodes = (0..shares.len()).filter(|&node| shares[node] > 0.0);
        let counts = nodes.map(|node| {
            primaries
                .values()
                .filter(|&&primary| primary == node)
                .count()
        });
        Self {
            fewest: counts.clone().min().unwrap_or(0),
            most: counts.max().unwrap_or(0),
        }
    }
}

impl fmt::Display for BucketsPerNode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.fewest == self.most {
            write!(formatter, "{}", self.most)
        } else {
            write!(formatter, "{} to {}", self.fewest, self.most)
        }
    }
}
