//! `stats sizes`: a histogram of items' sizes.

use std::collections::BTreeMap;

use super::lines::{lines, numbers};
use crate::protocol::reply::stat;

/// The answer where no histogram is kept, as in memcached without `-o track_sizes`.
pub const NO_SIZES: &[u8] = b"STAT sizes_status disabled\r\n";

/// A pool's lines: the sum of the histograms that its members keep.
pub fn sizes<'a>(members: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let histograms: Vec<&[u8]> = members
        .filter(|text| lines(text).all(|(name, _)| name != "sizes_status"))
        .collect();
    if histograms.is_empty() {
        return NO_SIZES.to_vec();
    }
    let mut counts = BTreeMap::<u64, u64>::new();
    for (size, count) in histograms.into_iter().flat_map(numbers) {
        if let Ok(size) = size.parse() {
            let sum = counts.entry(size).or_default();
            *sum = sum.saturating_add(count);
        }
    }
    let mut out = Vec::new();
    for (size, count) in counts {
        stat(&mut out, &size.to_string(), count);
    }
    out
}

#[cfg(test)]
mod tests {
    use super::super::lines::text;
    use super::*;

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
}
