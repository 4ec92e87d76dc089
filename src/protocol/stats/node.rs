//! Makes a node's figures look like memcached's. A node has no slabs, so all its items are in class
//! 1.

use super::group::Group;
use super::lines::{figure, lines};
use super::sizes::NO_SIZES;
use crate::protocol::reply::stat;

const SLAB_PAGE: u64 = 1 << 20;

/// A node's figures that are not lines of plain `stats`.
const ONLY_IN_OTHER_GROUPS: [&str; 6] = [
    "age",
    "evicted_nonzero",
    "evicted_time",
    "item_size_max",
    "total_malloced",
    "outofmemory",
];

/// Each line of a node's `stats items`, with the figure that it shows.
const NODE_ITEMS: &[(&str, &str)] = &[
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

/// The same for `stats slabs`. An item is one allocation of its own size, and none is made ahead of
/// need.
const NODE_SLABS: &[(&str, &str)] = &[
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
const NODE_SETTINGS: &[(&str, &str)] = &[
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

/// A node's lines for a group, from all its `figures`. A figure that an older node lacks is left
/// out.
pub fn of_node(group: Group, figures: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    match group {
        Group::General => {
            for (name, value) in lines(figures) {
                if !ONLY_IN_OTHER_GROUPS.contains(&name) {
                    stat(&mut out, name, value);
                }
            }
        }
        Group::Items if has_items(figures) => copy(figures, "items:1:", NODE_ITEMS, &mut out),
        Group::Slabs => write_slabs(figures, &mut out),
        Group::Settings => write_settings(figures, &mut out),
        Group::Sizes => out.extend_from_slice(NO_SIZES),
        _ => {}
    }
    out
}

fn has_items(figures: &[u8]) -> bool {
    figure(figures, "curr_items") > Some(0)
}

/// Appends a line for each pair of a new name and the figure to show under it.
fn copy(figures: &[u8], prefix: &str, names: &[(&str, &str)], out: &mut Vec<u8>) {
    for (name, source) in names {
        if let Some(value) = figure(figures, source) {
            stat(out, &format!("{prefix}{name}"), value);
        }
    }
}

fn write_slabs(figures: &[u8], out: &mut Vec<u8>) {
    let number = |name| figure(figures, name);
    let has_class = has_items(figures) || number("cmd_set") > Some(0);
    if has_class {
        copy(figures, "1:", NODE_SLABS, out);
    }
    // Tools such as memcached-tool skip a class that lacks these two.
    if let Some((bytes, items @ 1..)) = number("bytes").zip(number("curr_items")) {
        stat(out, "1:chunk_size", bytes / items);
        stat(out, "1:total_pages", bytes.div_ceil(SLAB_PAGE));
    }
    stat(out, "active_slabs", u8::from(has_class));
    let allocated = number("total_malloced").or(number("bytes"));
    stat(out, "total_malloced", allocated.unwrap_or(0));
}

fn write_settings(figures: &[u8], out: &mut Vec<u8>) {
    let number = |name| figure(figures, name);
    if let Some(max_item) = number("item_size_max") {
        stat(out, "item_size_max", max_item);
    }
    if let Some(memory) = number("hashmask_memory").or(number("limit_maxbytes")) {
        stat(out, "maxbytes", memory);
    }
    for (name, value) in NODE_SETTINGS {
        stat(out, name, value);
    }
}

#[cfg(test)]
mod tests {
    use super::super::lines::text;
    use super::*;

    #[test]
    fn nothing_is_made_up_for_an_older_node() {
        let figures = text(&[
            "limit_maxbytes 64",
            "bytes 9",
            "curr_items 2",
            "evictions 1",
            "reclaimed 0",
        ]);
        let items = [
            "items:1:number 2",
            "items:1:mem_requested 9",
            "items:1:evicted 1",
            "items:1:reclaimed 0",
        ];
        assert_eq!(of_node(Group::Items, &figures), text(&items));
        let settings = of_node(Group::Settings, &figures);
        assert_eq!(
            (
                figure(&settings, "maxbytes"),
                figure(&settings, "item_size_max")
            ),
            (Some(64), None)
        );
        let slabs = of_node(Group::Slabs, &figures);
        let figures =
            ["total_malloced", "1:chunk_size", "1:total_pages"].map(|name| figure(&slabs, name));
        assert_eq!(figures, [Some(9), Some(4), Some(1)]);
    }
}
