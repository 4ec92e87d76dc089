//! `stats settings`: how this process serves clients, and how the members behind it keep items.

use std::time::Duration;

use super::lines::{figure, lines};
use super::prefixes::DELIMITER;
use crate::protocol::reply::stat;

/// The settings that say how a server keeps its items, and so describe a pool whose members agree
/// on them.
const STORE_SETTINGS: &str = "evictions cas_enabled oldest growth_factor chunk_size hashpower_init \
    slab_reassign slab_automove slab_automove_ratio slab_automove_window slab_chunk_max lru_crawler \
    lru_crawler_sleep lru_crawler_tocrawl tail_repair_time hash_algorithm lru_maintainer_thread lru_segmented \
    hot_lru_pct warm_lru_pct hot_max_factor warm_max_factor temp_lru temporary_ttl track_sizes client_flags_size";

/// The settings of the process, and of the listener that the client came through.
#[derive(Default)]
pub struct Settings {
    pub max_connections: usize,
    /// The host and the port of a TCP listener.
    pub tcp: Option<(String, u16)>,
    pub socket_path: Option<String>,
    pub socket_mode: Option<u32>,
    pub backlog: i32,
    /// 1 for a log level of `debug`, and 2 for `trace`.
    pub verbosity: u8,
    pub threads: usize,
    pub counts_prefixes: bool,
    pub needs_login: bool,
    pub needs_tls: bool,
    pub max_item: usize,
    pub refuses_flush: bool,
    pub lists_keys: bool,
    pub idle_timeout: Option<Duration>,
}

fn yes_or_no(is_so: bool) -> &'static str {
    if is_so { "yes" } else { "no" }
}

impl Settings {
    /// `members` are the answers of the nodes and servers to `stats settings`.
    pub fn lines(&self, members: &[&[u8]]) -> Vec<u8> {
        let mut out = Vec::new();
        let numbers = |name| members.iter().filter_map(move |text| figure(text, name));
        let (host, port) = self
            .tcp
            .as_ref()
            .map_or(("NULL", 0), |(host, port)| (host, *port));
        stat(
            &mut out,
            "maxbytes",
            numbers("maxbytes").fold(0, u64::saturating_add),
        );
        stat(&mut out, "maxconns", self.max_connections);
        stat(&mut out, "tcpport", port);
        stat(&mut out, "udpport", 0);
        stat(&mut out, "inter", host);
        stat(&mut out, "verbosity", self.verbosity);
        stat(
            &mut out,
            "domain_socket",
            self.socket_path.as_deref().unwrap_or("NULL").escape_debug(),
        );
        if let Some(mode) = self.socket_mode {
            stat(&mut out, "umask", format_args!("{mode:o}"));
        }
        stat(&mut out, "shutdown_command", "no");
        stat(&mut out, "num_threads", self.threads);
        stat(&mut out, "stat_key_prefix", char::from(DELIMITER));
        stat(&mut out, "detail_enabled", yes_or_no(self.counts_prefixes));
        stat(&mut out, "tcp_backlog", self.backlog);
        stat(&mut out, "binding_protocol", "auto-negotiate");
        stat(&mut out, "auth_enabled_sasl", yes_or_no(self.needs_login));
        stat(&mut out, "auth_enabled_ascii", yes_or_no(self.needs_login));
        stat(
            &mut out,
            "item_size_max",
            numbers("item_size_max").fold(self.max_item as u64, u64::min),
        );
        stat(&mut out, "maxconns_fast", "yes");
        stat(
            &mut out,
            "flush_enabled",
            yes_or_no(!self.refuses_flush && !any_has(members, "flush_enabled", "no")),
        );
        stat(
            &mut out,
            "dump_enabled",
            yes_or_no(self.lists_keys && !any_has(members, "dump_enabled", "no")),
        );
        stat(
            &mut out,
            "idle_timeout",
            self.idle_timeout.map_or(0, |limit| limit.as_secs().max(1)),
        );
        stat(&mut out, "ssl_enabled", yes_or_no(self.needs_tls));
        for name in STORE_SETTINGS.split(' ') {
            if let Some(value) = common_value(members, name) {
                stat(&mut out, name, value);
            }
        }
        out
    }
}

fn any_has(members: &[&[u8]], name: &str, value: &str) -> bool {
    members
        .iter()
        .any(|text| lines(text).any(|line| line == (name, value)))
}

/// The value that the members agree on. If any member has eviction or CAS off, so has the pool,
/// since a client cannot count on it.
fn common_value<'a>(members: &[&'a [u8]], name: &str) -> Option<&'a str> {
    let off = match name {
        "evictions" => Some("off"),
        "cas_enabled" => Some("no"),
        _ => None,
    };
    if off.is_some_and(|off| any_has(members, name, off)) {
        return off;
    }
    let mut values = members
        .iter()
        .map(|text| lines(text).find(|line| line.0 == name).map(|line| line.1));
    let first = values.next()?;
    first.filter(|_| values.all(|value| value == first))
}

#[cfg(test)]
mod tests {
    use super::super::lines::text;
    use super::*;

    #[test]
    fn a_pool_has_the_settings_that_hold_for_every_key() {
        let members = [
            text(&[
                "maxbytes 5",
                "cas_enabled yes",
                "evictions on",
                "chunk_size 48",
                "item_size_max 900",
            ]),
            text(&[
                "maxbytes 6",
                "cas_enabled no",
                "evictions on",
                "chunk_size 96",
                "item_size_max 2000",
            ]),
        ];
        let out = Settings {
            max_item: 1000,
            ..Settings::default()
        }
        .lines(&[&members[0], &members[1]]);
        let value = |name| lines(&out).find(|line| line.0 == name).map(|line| line.1);
        assert_eq!(
            [
                "maxbytes",
                "cas_enabled",
                "evictions",
                "chunk_size",
                "item_size_max"
            ]
            .map(value),
            [Some("11"), Some("no"), Some("on"), None, Some("900")]
        );
    }
}
