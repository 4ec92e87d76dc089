//! Works out the order of a pool's list from where its keys are.
//!
//! Where servers are numbered, a key's slot does not depend on their order. So under the right hash
//! the keys of one slot are on one server, and the order can be read off, with no search.

use super::sample::PoolSample;
use crate::placement::ring::Ring;

/// How many keys are looked at. Each server needs several, since some may be leftovers.
const KEYS_PER_SERVER: usize = 24;
const MIN_KEYS: usize = 128;
/// Under the right hash, at least this share of the keys is on the same server as the key before it
/// in the order of slots.
const MIN_GROUPED: f64 = 0.3;
/// A server that gave no keys takes the slots that no other fits better than this.
const FIT_OF_UNSAMPLED: f64 = 0.25;

/// The indexes of the ring's servers, in the order that suits the keys best. `None` if the ring has
/// no slots, or no order can suit them.
pub fn infer(ring: &Ring, sample: &PoolSample) -> Option<Vec<usize>> {
    let members = ring.spec().servers();
    let keys = sample.keys.iter();
    let mut slotted = keys
        .take(MIN_KEYS.max(KEYS_PER_SERVER * members.len()))
        .map(|found| Some((ring.slot(&found.key)?, found.server)))
        .collect::<Option<Vec<_>>>()?;
    slotted.sort_by_key(|(slot, _)| *slot);
    let grouped = slotted.windows(2).filter(|pair| pair[0].1 == pair[1].1);
    if (grouped.count() as f64) < MIN_GROUPED * slotted.len() as f64 {
        return None;
    }

    let all_slots: Vec<u32> = slotted.iter().map(|(slot, _)| *slot).collect();
    let mut slots_of = vec![Vec::new(); members.len()];
    for (slot, server) in slotted {
        slots_of[server].push(slot);
    }
    // A server that is listed twice has its keys in the slots of both entries.
    let mut weight_of = vec![0; members.len()];
    for (member, &server) in members.iter().zip(&sample.canonical) {
        weight_of[server] += member.weight;
    }
    // From 0 to 1: how far the keys in an entry's slots and that entry's keys are the same keys.
    let fit = |entry: usize, first_slot: u32| {
        let server = sample.canonical[entry];
        if slots_of[server].is_empty() {
            return FIT_OF_UNSAMPLED;
        }
        let weight = members[entry].weight;
        let within = |slots: &[u32]| {
            let before = |end| slots.partition_point(|&slot| slot < end);
            (before(first_slot + weight) - before(first_slot)) as f64
        };
        let own = slots_of[server].len() as f64 * f64::from(weight) / f64::from(weight_of[server]);
        let both = within(&slots_of[server]);
        both / (within(&all_slots) + own - both)
    };

    let mut unplaced: Vec<usize> = (0..members.len()).collect();
    let mut order = Vec::new();
    let mut next_slot = 0;
    while !unplaced.is_empty() {
        let fits = unplaced.iter().map(|&entry| fit(entry, next_slot));
        // Of equals, the first that was listed.
        let (best, _) = fits.enumerate().min_by(|(_, a), (_, b)| b.total_cmp(a))?;
        let entry = unplaced.remove(best);
        next_slot += members[entry].weight;
        order.push(entry);
    }
    Some(order)
}
