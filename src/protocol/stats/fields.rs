//! The names of memcached's statistics, and what kind of figure each is.

/// How the members' values of a figure make the pool's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// It only rises, and each member counts other events.
    Counter,
    /// One `flush_all` reaches every member, and each counts it.
    Flushes,
    /// A present amount.
    Sum,
    Largest,
}

/// Those of plain `stats` that describe the cache.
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
/// Those that only a slab class has.
const CLASS_COUNTERS: &str = "evicted evicted_nonzero outofmemory tailrepairs hits_to_hot hits_to_warm hits_to_cold hits_to_temp";
const CLASS_LARGEST: &str = "chunk_size chunks_per_page age age_hot age_warm evicted_time";
/// Those that describe one process, and so are not added up.
const PROCESS_COUNTERS: &str = "total_connections rejected_connections bytes_read bytes_written auth_cmds \
    auth_errors idle_kicks listen_disabled_num time_in_listen_disabled_us ssl_handshake_errors backup_evictions";

/// Every memcached has these, and tools count on them, so a pool has them even when no member answers.
pub const ALWAYS: &str = "cmd_get cmd_set cmd_flush get_hits get_misses limit_maxbytes bytes curr_items \
    total_items evictions";

/// A node's figures that are not lines of plain `stats`.
pub const ONLY_IN_OTHER_GROUPS: [&str; 6] = [
    "age",
    "evicted_nonzero",
    "evicted_time",
    "item_size_max",
    "total_malloced",
    "outofmemory",
];

/// Each line of a node's `stats items`, with the figure that it shows.
pub const NODE_ITEMS: &[(&str, &str)] = &[
    ("number", "curr_items"),
    ("age", "age"),
    ("mem_requested", "bytes"),
    ("evicted", "evictions"),
    ("evicted_nonzero", "evicted_nonzero"),
    ("evicted_time", "evicted_time"),
    ("outofmemory", "outofmemory"),
    ("reclaimed", "reclaimed"),
    ("expired_unfetched", "expired_unfetched"),
    ("evicted_unfetched", "evicted_unfetched"),
    ("crawler_reclaimed", "crawler_reclaimed"),
    ("crawler_items_checked", "crawler_items_checked"),
];

/// The same for `stats slabs`. An item is one allocation of its own size, and none is made ahead of need.
pub const NODE_SLABS: &[(&str, &str)] = &[
    ("total_chunks", "curr_items"),
    ("used_chunks", "curr_items"),
    ("get_hits", "get_hits"),
    ("cmd_set", "cmd_set"),
    ("delete_hits", "delete_hits"),
    ("incr_hits", "incr_hits"),
    ("decr_hits", "decr_hits"),
    ("cas_hits", "cas_hits"),
    ("cas_badval", "cas_badval"),
    ("touch_hits", "touch_hits"),
];

/// How every node keeps its items.
pub const NODE_SETTINGS: &[(&str, &str)] = &[
    ("evictions", "on"),
    ("cas_enabled", "yes"),
    ("slab_reassign", "no"),
    ("slab_automove", "0"),
    ("lru_crawler", "no"),
    ("lru_maintainer_thread", "no"),
    ("lru_segmented", "no"),
    ("temp_lru", "no"),
    ("track_sizes", "no"),
    ("client_flags_size", "4"),
];

/// The settings that say how a server keeps its items, and so describe a pool whose members agree on them.
pub const STORE_SETTINGS: &str = "evictions cas_enabled oldest growth_factor chunk_size hashpower_init \
    slab_reassign slab_automove slab_automove_ratio slab_automove_window slab_chunk_max lru_crawler \
    lru_crawler_sleep lru_crawler_tocrawl tail_repair_time hash_algorithm lru_maintainer_thread lru_segmented \
    hot_lru_pct warm_lru_pct hot_max_factor warm_max_factor temp_lru temporary_ttl track_sizes client_flags_size";

fn is_among(names: &str, name: &str) -> bool {
    names.split(' ').any(|listed| listed == name)
}

/// Of a line of plain `stats`. `None` if it does not add up over members.
pub fn kind_of_general(name: &str) -> Option<Kind> {
    let kinds = [
        ("cmd_flush", Kind::Flushes),
        (COUNTERS, Kind::Counter),
        (SUMS, Kind::Sum),
        (LARGEST, Kind::Largest),
    ];
    kinds
        .into_iter()
        .find(|(names, _)| is_among(names, name))
        .map(|(_, kind)| kind)
}

/// Of a line of `stats items` or `stats slabs`, such as `items:1:evicted`.
pub fn kind_in_class(name: &str) -> Kind {
    match name.rsplit(':').next().unwrap_or(name) {
        name if is_among(CLASS_COUNTERS, name) || is_among(COUNTERS, name) => Kind::Counter,
        name if is_among(CLASS_LARGEST, name) => Kind::Largest,
        _ => Kind::Sum,
    }
}

/// Whether `stats reset` restarts this figure of a process.
pub fn is_reset(name: &str) -> bool {
    name == "cmd_flush"
        || [COUNTERS, CLASS_COUNTERS, PROCESS_COUNTERS]
            .iter()
            .any(|names| is_among(names, name))
}
