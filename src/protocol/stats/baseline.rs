//! `stats reset` for a process's own counters.

use std::collections::BTreeMap;

use super::fields;
use super::lines::{lines, numbers};
use crate::protocol::reply::stat;

/// This process's counters at the last `stats reset`. The counters themselves run on, for the
/// metrics.
#[derive(Default)]
pub struct Baseline(BTreeMap<String, u64>);

impl Baseline {
    /// `text` is the lines of `stats` at the moment of the reset.
    pub fn at(text: &[u8]) -> Self {
        let counters = numbers(text).filter(|(name, _)| fields::is_reset(name));
        Self(
            counters
                .map(|(name, value)| (name.to_owned(), value))
                .collect(),
        )
    }

    /// The lines of `text`, with each counter counted from the baseline.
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

#[cfg(test)]
mod tests {
    use super::super::lines::text;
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
}
