//! How much each node should store and serve: its share by weight, as far as the constraints allow.

use super::constraints::{Constraints, MIN_WEIGHT};
use super::model::{BucketIndex, NodeIndex};

const BISECTION_STEPS: usize = 80;

/// By node. A node that is not eligible has 0.
pub struct Targets {
    pub stored: Vec<i64>,
    pub served: Vec<i64>,
}

impl Targets {
    pub fn new(constraints: &Constraints<'_>) -> Self {
        let stored = stored_targets(constraints);
        let served = served_targets(constraints, &stored);
        Self { stored, served }
    }
}

/// By node: the least and the most that it can be given.
struct NodeBounds {
    floors: Vec<f64>,
    ceilings: Vec<f64>,
}

/// The sizes of the copies that eligible nodes are to hold, and how much of that one node or zone
/// can take.
struct StorageDemand {
    total: f64,
    /// A node holds a bucket once at most.
    max_per_node: f64,
    /// A zone holds only as many of a bucket's copies as leave one for each other zone.
    max_per_zone: f64,
    /// By zone: the part of `max_per_zone` that copies on cordoned nodes use up.
    used_in_zone: Vec<f64>,
}

impl StorageDemand {
    fn new(constraints: &Constraints<'_>) -> Self {
        let copies_per_zone = (constraints.max_copies() + 1)
            .saturating_sub(constraints.eligible_zones().len())
            .max(1);
        let mut demand = Self {
            total: 0.0,
            max_per_node: 0.0,
            max_per_zone: 0.0,
            used_in_zone: vec![0.0; constraints.node_count()],
        };
        for bucket in 0..constraints.bucket_count() {
            let size = constraints.sizes().stored(bucket) as f64;
            let cordoned_zones: Vec<_> = constraints
                .cordoned_holders(bucket)
                .map(|node| constraints.zone(node))
                .collect();
            let to_place = constraints
                .wanted_copies(bucket)
                .saturating_sub(cordoned_zones.len());
            demand.total += size * to_place as f64;
            demand.max_per_node += size * to_place.min(1) as f64;
            demand.max_per_zone += size * to_place.min(copies_per_zone) as f64;
            for (position, &zone) in cordoned_zones.iter().enumerate() {
                let earlier = cordoned_zones[..position].iter();
                let already_in_zone = earlier.filter(|&&other| other == zone).count();
                // This copy matters only if it leaves the zone able to take fewer than there are to
                // place.
                if (1..=to_place).contains(&copies_per_zone.saturating_sub(already_in_zone)) {
                    demand.used_in_zone[zone] += size;
                }
            }
        }
        demand
    }
}

fn stored_targets(constraints: &Constraints<'_>) -> Vec<i64> {
    let demand = StorageDemand::new(constraints);
    let mut bounds = NodeBounds {
        floors: fixed_amounts(constraints, |bucket| constraints.sizes().stored(bucket)),
        ceilings: vec![demand.max_per_node; constraints.node_count()],
    };
    // A node can take no more than its share of what its zone can take.
    let mut by_zone = constraints.eligible_nodes().to_vec();
    by_zone.sort_by_key(|&node| constraints.zone(node));
    for members in by_zone.chunk_by(|&a, &b| constraints.zone(a) == constraints.zone(b)) {
        let capacity = demand.max_per_zone - demand.used_in_zone[constraints.zone(members[0])];
        let shares = water_fill(constraints, members, capacity, &bounds);
        for (&node, share) in members.iter().zip(shares) {
            bounds.ceilings[node] = share;
        }
    }
    share_out(constraints, demand.total, &bounds)
}

fn served_targets(constraints: &Constraints<'_>, stored_targets: &[i64]) -> Vec<i64> {
    let sizes = constraints.sizes();
    let total = (0..constraints.bucket_count())
        .filter(|&bucket| !constraints.is_cordoned(constraints.initial_primary(bucket)))
        .map(|bucket| sizes.served(bucket) as f64)
        .sum();
    let ceilings = if sizes.is_by_load() {
        vec![total; stored_targets.len()]
    } else {
        // The two amounts are in one unit, and a node serves only what it stores.
        stored_targets.iter().map(|&target| target as f64).collect()
    };
    let floors = fixed_amounts(constraints, |bucket| sizes.served(bucket));
    share_out(constraints, total, &NodeBounds { floors, ceilings })
}

/// By node: the total size of the buckets that must keep it as their primary.
fn fixed_amounts(constraints: &Constraints<'_>, size: impl Fn(BucketIndex) -> i64) -> Vec<f64> {
    let mut amounts = vec![0.0; constraints.node_count()];
    for bucket in 0..constraints.bucket_count() {
        if constraints.has_fixed_primary(bucket) {
            amounts[constraints.initial_primary(bucket)] += size(bucket) as f64;
        }
    }
    amounts
}

/// By node: its whole-numbered part of `total`.
fn share_out(constraints: &Constraints<'_>, total: f64, bounds: &NodeBounds) -> Vec<i64> {
    let nodes = constraints.eligible_nodes();
    let shares = water_fill(constraints, nodes, total, bounds);
    let mut targets = vec![0; constraints.node_count()];
    for (&node, share) in nodes.iter().zip(shares) {
        targets[node] = share.round() as i64;
    }
    targets
}

/// Shares `total` among `nodes` by weight, each within its bounds. This is water-filling: it
/// bisects for the amount per unit of weight at which the bounded shares add up to the total.
fn water_fill(
    constraints: &Constraints<'_>,
    nodes: &[NodeIndex],
    total: f64,
    bounds: &NodeBounds,
) -> Vec<f64> {
    let shares_at = |level: f64| {
        nodes.iter().map(move |&node| {
            (level * constraints.weight(node))
                .min(bounds.ceilings[node])
                .max(bounds.floors[node])
        })
    };
    let (mut low, mut high) = (0.0, total / MIN_WEIGHT);
    for _ in 0..BISECTION_STEPS {
        let level = f64::midpoint(low, high);
        if shares_at(level).sum::<f64>() < total {
            low = level;
        } else {
            high = level;
        }
    }
    shares_at(high).collect()
}
