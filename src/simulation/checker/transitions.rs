//! Notes when each key's bucket splits or gets a new primary, by looking into the nodes at
//! intervals. Asking them over the network would fail during the faults that matter most.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::placement::{Bucket, KeyHash};
use crate::simulation::workload::{KEYS, Workload};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TransitionKind {
    Split,
    /// A new primary, while the old one and the network are well.
    Move,
    /// A new primary, in place of one that has crashed or is paused.
    Failover,
    /// A new primary during a network fault, which can be a move or a failover.
    Unclear,
}

pub struct Transition {
    pub kind: TransitionKind,
    /// The samples before and after it.
    pub between: RangeInclusive<Duration>,
}

/// A running node, at one moment.
pub struct NodeSample {
    /// The machine, and how many times it has been restarted.
    pub process: (usize, u32),
    pub is_paused: bool,
    pub primary_buckets: Vec<Bucket>,
}

/// A process that takes itself for a key's primary.
#[derive(Clone, Copy, PartialEq)]
struct Claim {
    process: (usize, u32),
    bucket: Bucket,
}

#[derive(Default)]
struct KeyLog {
    /// As of the last sample. A primary that is paused or cut off keeps its claim beside the new
    /// one.
    claims: Vec<Claim>,
    newest_claim: Option<Claim>,
    transitions: Vec<Transition>,
}

pub struct TransitionLog {
    hashes: Vec<KeyHash>,
    /// Saves testing every key against every bucket in every sample.
    keys_by_bucket: BTreeMap<Bucket, Vec<usize>>,
    keys: Vec<KeyLog>,
    last_sample: Duration,
}

impl TransitionLog {
    /// A handover takes several round trips, so no primary comes and goes within this time.
    const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);

    pub fn new(workload: Workload) -> Self {
        Self {
            hashes: (0..KEYS).map(|key| workload.key_hash(key)).collect(),
            keys_by_bucket: BTreeMap::new(),
            keys: (0..KEYS).map(|_| KeyLog::default()).collect(),
            last_sample: Duration::ZERO,
        }
    }

    pub fn is_sample_due(&self, now: Duration) -> bool {
        now >= self.last_sample + Self::SAMPLE_INTERVAL
    }

    pub fn add_sample(&mut self, now: Duration, nodes: &[NodeSample], is_network_well: bool) {
        let claims_by_key = self.claims_by_key(nodes);
        for (log, claims) in self.keys.iter_mut().zip(claims_by_key) {
            for &claim in claims.iter().filter(|claim| !log.claims.contains(claim)) {
                if let Some(old) = log.newest_claim {
                    let is_split = log.claims.iter().any(|held| held.process == claim.process);
                    let is_old_primary_well = nodes
                        .iter()
                        .any(|node| node.process == old.process && !node.is_paused);
                    let kind = match (is_split, is_old_primary_well, is_network_well) {
                        (true, _, _) => TransitionKind::Split,
                        (false, false, _) => TransitionKind::Failover,
                        (false, true, true) => TransitionKind::Move,
                        (false, true, false) => TransitionKind::Unclear,
                    };
                    let between = self.last_sample..=now;
                    log.transitions.push(Transition { kind, between });
                }
                log.newest_claim = Some(claim);
            }
            log.claims = claims;
        }
        self.last_sample = now;
    }

    fn claims_by_key(&mut self, nodes: &[NodeSample]) -> Vec<Vec<Claim>> {
        let mut claims = vec![Vec::new(); KEYS];
        for node in nodes {
            for &bucket in &node.primary_buckets {
                let keys = self.keys_by_bucket.entry(bucket).or_insert_with(|| {
                    (0..KEYS)
                        .filter(|key| bucket.holds(self.hashes[*key]))
                        .collect()
                });
                for key in keys {
                    let process = node.process;
                    claims[*key].push(Claim { process, bucket });
                }
            }
        }
        claims
    }

    /// The key's transitions, in order.
    pub fn of_key(&self, key: usize) -> &[Transition] {
        &self.keys[key].transitions
    }
}
