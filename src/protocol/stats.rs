//! Replies to `stats` as data: adding them up over a pool, and counting from the last `stats reset`.

use std::collections::{BTreeMap, BTreeSet};

use super::reply::stat;

pub const RESET: &[u8] = b"RESET\r\n";

/// Figures of plain `stats` that describe the cache and only rise.
const COUNTERS: &str = "cmd_get cmd_set cmd_flush cmd_touch cmd_meta get_hits get_misses get_expired \
    get_flushed delete_hits delete_misses incr_hits incr_misses decr_hits decr_misses cas_hits cas_misses \
    cas_badval touch_hits touch_misses store_too_large store_no_memory total_items expired_unfetched \
    evicted_unfetched evicted_active evictions reclaimed crawler_reclaimed crawler_items_checked \
    lrutail_reflocked moves_to_cold moves_to_warm moves_within_lru direct_reclaims";
/// Those that describe it as it is now.
const LEVELS: &str = "limit_maxbytes bytes curr_items";
/// Those that only rise, and describe one process or one slab class.
const OTHER_COUNTERS: &str = "total_connections rejected_connections bytes_read bytes_written \
    backup_evictions evicted evicted_nonzero outofmemory tailrepairs hits_to_hot hits_to_warm hits_to_cold \
    hits_to_temp";
/// For these a pool's figure is the largest. One `flush_all` reaches every member, and each counts it.
const LARGEST: &str = "cmd_flush chunk_size chunks_per_page age age_hot age_warm evicted_time";

/// `name` may carry a slab class, as in `items:1:evicted`.
fn is_among(names: &str, name: &str) -> bool {
    names.split(' ').any(|listed| name.rsplit(':').next() == Some(listed))
}

/// Each `STAT` line's name and value.
pub fn lines(text: &[u8]) -> impl Iterator<Item = (&str, &str)> {
    text.split(|byte| *byte == b'\n')
        .filter_map(|line| str::from_utf8(line).ok()?.trim_end().strip_prefix("STAT ")?.split_once(' '))
}

fn numbers(text: &[u8]) -> impl Iterator<Item = (&str, u64)> {
    lines(text).filter_map(|(name, value)| Some((name, value.parse().ok()?)))
}

pub fn figure(text: &[u8], name: &str) -> u64 {
    numbers(text).find(|(other, _)| *other == name).map_or(0, |(_, value)| value)
}

/// One source's counters at the last `stats reset`. The counters themselves run on, for the metrics.
#[derive(Default)]
pub struct Baseline(BTreeMap<String, u64>);

impl Baseline {
    pub fn at(text: &[u8]) -> Self {
        let counters =
            numbers(text).filter(|(name, _)| is_among(COUNTERS, name) || is_among(OTHER_COUNTERS, name));
        Self(counters.map(|(name, value)| (name.to_owned(), value)).collect())
    }

    /// A counter that has fallen means that the source has started again, and then so does the count.
    pub fn apply(&mut self, text: &[u8]) -> Vec<u8> {
        if numbers(text).any(|(name, value)| self.0.get(name).is_some_and(|base| *base > value)) {
            self.0.clear();
        }
        let mut out = Vec::new();
        for (name, value) in lines(text) {
            match self.0.get(name).zip(value.parse::<u64>().ok()) {
                Some((base, value)) => stat(&mut out, name, value - base),
                None => stat(&mut out, name, value),
            }
        }
        out
    }
}

/// The lines of a pool, from those of its members for the same `group`.
pub fn total(group: &str, members: &[Vec<u8>]) -> Vec<u8> {
    // By slab class, with the figures that have none last.
    let mut sums: BTreeMap<(u32, &str), u64> = BTreeMap::new();
    for (name, value) in members.iter().flat_map(|text| numbers(text)) {
        if !group.is_empty() || (!name.contains(':') && (is_among(COUNTERS, name) || is_among(LEVELS, name)))
        {
            let class = name.split(':').find_map(|part| part.parse().ok()).unwrap_or(u32::MAX);
            let sum = sums.entry((class, name)).or_default();
            *sum = if is_among(LARGEST, name) { value.max(*sum) } else { sum.saturating_add(value) };
        }
    }
    let classes: BTreeSet<u32> = sums.keys().map(|key| key.0).filter(|class| *class != u32::MAX).collect();
    let mut out = Vec::new();
    for ((_, name), sum) in sums {
        stat(&mut out, name, if name == "active_slabs" { classes.len() as u64 } else { sum });
    }
    out
}

/// A node's lines for `group`, from its plain ones. It has no slabs, so all its items are in class 1.
pub fn of_node(group: &str, plain: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    let mut copy = |name: &str, from: &str| stat(&mut out, name, figure(plain, from));
    match group {
        "items" => {
            copy("items:1:number", "curr_items");
            copy("items:1:mem_requested", "bytes");
            copy("items:1:evicted", "evictions");
            copy("items:1:reclaimed", "reclaimed");
        }
        "slabs" => {
            copy("1:used_chunks", "curr_items");
            let counters = "get_hits cmd_set delete_hits incr_hits decr_hits cas_hits cas_badval touch_hits";
            counters.split(' ').for_each(|name| copy(&format!("1:{name}"), name));
            copy("total_malloced", "bytes");
            stat(&mut out, "active_slabs", 1);
        }
        _ => out.extend_from_slice(plain),
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(lines: &[&str]) -> Vec<u8> {
        lines.iter().flat_map(|line| format!("STAT {line}\r\n").into_bytes()).collect()
    }

    #[test]
    fn a_pool_adds_only_what_adds_up() {
        let plain = [text(&["pid 7", "cmd_get 2", "cmd_flush 3"]), text(&["cmd_get 5", "cmd_flush 1"])];
        assert_eq!(total("", &plain), text(&["cmd_flush 3", "cmd_get 7"]));
        let slabs = [
            text(&["2:chunk_size 120", "2:used_chunks 1", "10:used_chunks 4", "active_slabs 2"]),
            text(&["2:chunk_size 120", "2:used_chunks 2", "active_slabs 1"]),
        ];
        let sums = ["2:chunk_size 120", "2:used_chunks 3", "10:used_chunks 4", "active_slabs 2"];
        assert_eq!(total("slabs", &slabs), text(&sums));
    }

    #[test]
    fn a_reset_holds_until_its_source_restarts() {
        let mut baseline = Baseline::at(&text(&["cmd_get 10", "curr_items 4"]));
        assert_eq!(
            baseline.apply(&text(&["cmd_get 12", "curr_items 3"])),
            text(&["cmd_get 2", "curr_items 3"])
        );
        assert_eq!(baseline.apply(&text(&["cmd_get 1"])), text(&["cmd_get 1"]));
        assert_eq!(baseline.apply(&text(&["cmd_get 11"])), text(&["cmd_get 11"]));
    }
}
