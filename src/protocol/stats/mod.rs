//! `stats` as data: what a client can ask for, and how the answers of a pool's members become one.

mod fields;
mod ledger;
mod prefixes;
mod settings;

use std::collections::BTreeMap;

pub use self::ledger::{Ledger, Reading};
pub use self::prefixes::Prefixes;
pub use self::settings::Settings;
use super::reply::stat;

pub const RESET: &[u8] = b"RESET\r\n";
/// The answer to `stats sizes` where no histogram is kept, as in memcached without `-o track_sizes`.
pub const NO_SIZES: &[u8] = b"STAT sizes_status disabled\r\n";

/// What follows `stats`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    General,
    Settings,
    Items,
    Slabs,
    Sizes,
    Connections,
    Reset,
    DetailOn,
    DetailOff,
    DetailDump,
}

impl Group {
    pub fn parse(words: &[u8]) -> Option<Self> {
        Some(match words {
            b"" => Self::General,
            b"settings" => Self::Settings,
            b"items" => Self::Items,
            b"slabs" => Self::Slabs,
            b"sizes" => Self::Sizes,
            b"conns" => Self::Connections,
            b"reset" => Self::Reset,
            b"detail on" => Self::DetailOn,
            b"detail off" => Self::DetailOff,
            b"detail dump" => Self::DetailDump,
            _ => return None,
        })
    }
}

/// Each `STAT` line's name and value.
pub fn lines(text: &[u8]) -> impl Iterator<Item = (&str, &str)> {
    text.split(|byte| *byte == b'\n').filter_map(|line| {
        str::from_utf8(line)
            .ok()?
            .trim_end()
            .strip_prefix("STAT ")?
            .split_once(' ')
    })
}

fn numbers(text: &[u8]) -> impl Iterator<Item = (&str, u64)> {
    lines(text).filter_map(|(name, value)| Some((name, value.parse().ok()?)))
}

pub fn figure(text: &[u8], name: &str) -> Option<u64> {
    numbers(text)
        .find(|(other, _)| *other == name)
        .map(|(_, value)| value)
}

/// This process's counters at the last `stats reset`. The counters themselves run on, for the metrics.
#[derive(Default)]
pub struct Baseline(BTreeMap<String, u64>);

impl Baseline {
    pub fn at(text: &[u8]) -> Self {
        let counters = numbers(text).filter(|(name, _)| fields::is_reset(name));
        Self(
            counters
                .map(|(name, value)| (name.to_owned(), value))
                .collect(),
        )
    }

    pub fn apply(&self, text: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        for (name, value) in lines(text) {
            match self.0.get(name).zip(value.parse::<u64>().ok()) {
                Some((base, value)) => stat(&mut out, name, value.saturating_sub(*base)),
                None => stat(&mut out, name, value),
            }
        }
        out
    }
}

/// The lines of `stats sizes` for a pool: the sum of the histograms that its members keep.
pub fn sizes<'a>(members: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let (mut counts, mut is_kept) = (BTreeMap::<u64, u64>::new(), false);
    for text in members.filter(|text| lines(text).all(|(name, _)| name != "sizes_status")) {
        is_kept = true;
        for (size, count) in
            numbers(text).filter_map(|(size, count)| Some((size.parse().ok()?, count)))
        {
            let sum = counts.entry(size).or_default();
            *sum = sum.saturating_add(count);
        }
    }
    let mut out = if is_kept {
        Vec::new()
    } else {
        NO_SIZES.to_vec()
    };
    counts
        .into_iter()
        .for_each(|(size, count)| stat(&mut out, &size.to_string(), count));
    out
}

/// A node's lines for a group, from its figures. It has no slabs, so all its items are in class 1. A figure that
/// an older node lacks is left out.
pub fn of_node(group: Group, figures: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    let number = |name| figure(figures, name);
    let has_items = number("curr_items") > Some(0);
    let mut copy = |prefix: &str, names: &[(&str, &'static str)]| {
        for (name, value) in names
            .iter()
            .filter_map(|(name, from)| Some((name, number(from)?)))
        {
            stat(&mut out, &format!("{prefix}{name}"), value);
        }
    };
    match group {
        Group::General => {
            let general =
                lines(figures).filter(|(name, _)| !fields::ONLY_IN_OTHER_GROUPS.contains(name));
            general.for_each(|(name, value)| stat(&mut out, name, value));
        }
        Group::Items if has_items => copy("items:1:", fields::NODE_ITEMS),
        Group::Slabs => {
            let has_class = has_items || number("cmd_set") > Some(0);
            copy("1:", if has_class { fields::NODE_SLABS } else { &[] });
            // Tools such as memcached-tool pass over a class that lacks these two.
            if let Some((bytes, items)) = number("bytes")
                .zip(number("curr_items"))
                .filter(|_| has_items)
            {
                stat(&mut out, "1:chunk_size", bytes / items);
                stat(&mut out, "1:total_pages", bytes.div_ceil(1 << 20));
            }
            stat(&mut out, "active_slabs", u8::from(has_class));
            stat(
                &mut out,
                "total_malloced",
                number("total_malloced").or(number("bytes")).unwrap_or(0),
            );
        }
        Group::Settings => {
            let memory = number("hashmask_memory").or(number("limit_maxbytes"));
            copy("", &[("item_size_max", "item_size_max")]);
            memory
                .into_iter()
                .for_each(|memory| stat(&mut out, "maxbytes", memory));
            fields::NODE_SETTINGS
                .iter()
                .for_each(|(name, value)| stat(&mut out, name, value));
        }
        Group::Sizes => out.extend_from_slice(NO_SIZES),
        _ => {}
    }
    out
}

#[cfg(test)]
fn text(lines: &[&str]) -> Vec<u8> {
    lines
        .iter()
        .flat_map(|line| format!("STAT {line}\r\n").into_bytes())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reset_restarts_counters_and_leaves_levels() {
        let baseline = Baseline::at(&text(&["cmd_get 10", "curr_items 4", "bytes_read 7"]));
        let later = text(&["cmd_get 12", "curr_items 3", "bytes_read 9"]);
        assert_eq!(
            baseline.apply(&later),
            text(&["cmd_get 2", "curr_items 3", "bytes_read 2"])
        );
    }

    #[test]
    fn histograms_of_sizes_add_up_in_order_of_size() {
        let members = [
            text(&["96 2", "1024 1"]),
            NO_SIZES.to_vec(),
            text(&["96 1", "128 5"]),
        ];
        assert_eq!(
            sizes(members.iter().map(Vec::as_slice)),
            text(&["96 3", "128 5", "1024 1"])
        );
        assert_eq!(sizes([NO_SIZES].into_iter()), NO_SIZES);
        assert_eq!(sizes([&b""[..]].into_iter()), b"");
    }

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
