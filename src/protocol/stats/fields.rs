//! The names of memcached's statistics, and how each adds up over a pool.

/// How the members' values of a figure make the pool's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aggregation {
    /// The figure only rises, and each member counts other events.
    Counter,
    /// One `flush_all` reaches every member, and each counts it.
    Flushes,
    /// A present amount.
    Sum,
    Largest,
}

/// The figures of plain `stats` that describe the cache.
const COUNTERS: &str = "cmd_get cmd_set cmd_touch cmd_meta get_hits get_misses get_expired get_flushed \
    delete_hits delete_misses incr_hits incr_misses decr_hits decr_misses cas_hits cas_misses cas_badval \
    touch_hits touch_misses store_too_large store_no_memory total_items expired_unfetched evicted_unfetched \
    evicted_active evictions reclaimed crawler_reclaimed crawler_items_checked lrutail_reflocked moves_to_cold \
    moves_to_warm moves_within_lru direct_reclaims lru_bumps_dropped lru_crawler_starts lru_maintainer_juggles \
    malloc_fails slabs_moved slab_reassign_rescues slab_reassign_chunk_rescues slab_reassign_evictions_nomem \
    slab_reassign_inline_reclaim slab_reassign_busy_items slab_reassign_busy_deletes slab_reassign_busy_nomem \
    hashmask_backup_evictions";
const SUMS: &str = "limit_maxbytes bytes curr_items hash_bytes slab_global_page_pool hashmask_memory \
    hashmask_backup_bytes hashmask_backup_items";
const LARGEST: &str =
    "hash_power_level hash_is_expanding slab_reassign_running lru_crawler_running";
/// The figures that only a slab class has.
const CLASS_COUNTERS: &str = "evicted evicted_nonzero outofmemory tailrepairs hits_to_hot hits_to_warm hits_to_cold hits_to_temp";
const CLASS_LARGEST: &str = "chunk_size chunks_per_page age age_hot age_warm evicted_time";
/// The counters that describe one process, and so are not added up.
const PROCESS_COUNTERS: &str = "total_connections rejected_connections bytes_read bytes_written auth_cmds \
    auth_errors idle_kicks listen_disabled_num time_in_listen_disabled_us ssl_handshake_errors backup_evictions";

/// Every memcached has these, and tools count on them, so a pool has them even when no member
/// answers.
pub const ALWAYS: &str = "cmd_get cmd_set cmd_flush get_hits get_misses limit_maxbytes bytes curr_items \
    total_items evictions";

fn is_among(names: &str, name: &str) -> bool {
    names.split(' ').any(|listed| listed == name)
}

/// For a line of plain `stats`. `None` if the figure does not add up over members.
pub fn aggregation_of_general(name: &str) -> Option<Aggregation> {
    let lists = [
        ("cmd_flush", Aggregation::Flushes),
        (COUNTERS, Aggregation::Counter),
        (SUMS, Aggregation::Sum),
        (LARGEST, Aggregation::Largest),
    ];
    lists
        .into_iter()
        .find(|(names, _)| is_among(names, name))
        .map(|(_, aggregation)| aggregation)
}

/// For a line of `stats items` or `stats slabs`, such as `items:1:evicted`.
pub fn aggregation_in_class(name: &str) -> Aggregation {
    match name.rsplit(':').next().unwrap_or(name) {
        name if is_among(CLASS_COUNTERS, name) || is_among(COUNTERS, name) => Aggregation::Counter,
        name if is_among(CLASS_LARGEST, name) => Aggregation::Largest,
        _ => Aggregation::Sum,
    }
}

/// Whether `stats reset` restarts this figure of a process.
pub fn is_reset(name: &str) -> bool {
    name == "cmd_flush"
        || [COUNTERS, CLASS_COUNTERS, PROCESS_COUNTERS]
            .iter()
            .any(|names| is_among(names, name))
}
