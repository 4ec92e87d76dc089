//! Hot keys as they are reported: printable, with their rates, and merged across workers and nodes.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde::{Deserialize, Serialize};

/// The most keys that are reported.
pub const MAX_REPORTED: usize = 100;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HotKey {
    /// A backslash is doubled, and each byte that is not printable UTF-8 is written `\xNN`.
    pub key: String,
    /// Requests a second.
    pub rate: f64,
    /// The node that served most of the requests.
    pub node: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct HotKeys {
    pub keys: Vec<HotKey>,
    /// Nodes that did not answer, and whose keys are therefore missing.
    pub unanswered: Vec<String>,
}

/// Adds up the rates of each key, and keeps the highest.
pub fn hottest(rates: impl IntoIterator<Item = HotKey>) -> Vec<HotKey> {
    let by_rate = |left: &HotKey, right: &HotKey| right.rate.total_cmp(&left.rate);
    let mut rates = Vec::from_iter(rates);
    // Busiest first, so that each sum keeps the node that served most.
    rates.sort_by(by_rate);
    let mut sums = BTreeMap::<String, HotKey>::new();
    for hot in rates {
        sums.entry(hot.key.clone())
            .and_modify(|sum| sum.rate += hot.rate)
            .or_insert(hot);
    }
    let mut keys = Vec::from_iter(sums.into_values());
    keys.sort_by(by_rate);
    keys.truncate(MAX_REPORTED);
    keys
}

pub fn printable(key: &[u8]) -> String {
    let mut text = String::new();
    let escape = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    };
    for chunk in key.utf8_chunks() {
        for letter in chunk.valid().chars() {
            // These would reorder the text around the key.
            let is_bidi_control =
                matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            match letter {
                '\\' => text.push_str("\\\\"),
                _ if letter.is_control() || is_bidi_control => {
                    escape(&mut text, letter.encode_utf8(&mut [0; 4]).as_bytes());
                }
                _ => text.push(letter),
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_shown_as_harmless_and_distinct_text() {
        assert_eq!(printable("<b>café</b>".as_bytes()), "<b>café</b>");
        assert_eq!(printable(b"\x1b[2J\xff"), r"\x1b[2J\xff");
        assert_eq!(printable(br"\xff"), r"\\xff");
        assert_eq!(printable("\u{202e}".as_bytes()), r"\xe2\x80\xae");
    }

    #[test]
    fn a_key_seen_in_two_places_is_listed_once_with_the_busier() {
        let hot = |key: &str, rate, node: &str| HotKey {
            key: key.into(),
            rate,
            node: Some(node.into()),
        };
        assert_eq!(
            hottest([
                hot("moved", 2.0, "old"),
                hot("other", 4.0, "old"),
                hot("moved", 3.0, "new")
            ]),
            [hot("moved", 5.0, "new"), hot("other", 4.0, "old")]
        );
    }
}
