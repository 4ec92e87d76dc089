//! The three requests that list keys, and the lines of their replies.

use std::io::Write;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use serde::{Deserialize, Serialize};

use super::key::encode_key;
use super::limits::item_size;
use super::number::{counter, strict_u32};
use super::reply::{self, ErrorLine};

/// A node has no slabs, and shows all of its items as being in this class.
pub const NODE_CLASS: u64 = 1;
/// memcached's classes are numbered from 1, and are all below this.
const CLASS_LIMIT: u64 = 64;

const ESCAPED_IN_METADUMP: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ListingFormat {
    /// `lru_crawler metadump`
    Metadump,
    /// `lru_crawler mgdump`
    Mgdump,
    /// `stats cachedump`
    Cachedump,
}

/// Mistakes in the arguments are part of the request, since a server that has listings turned off
/// says that first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListingRequest {
    pub format: ListingFormat,
    pub selection: Result<KeySelection, ErrorLine>,
}

/// Which keys a listing has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeySelection {
    /// A bit for each slab class.
    classes: u64,
    /// 0 for no limit.
    limit: u32,
}

/// What the lines of a listing can say of an item. Times are Unix times.
pub struct ItemMetadata<'a> {
    pub key: &'a [u8],
    /// Whether the key was stored in base64.
    pub is_base64: bool,
    pub expires: Option<u64>,
    pub accessed: u64,
    pub cas: u64,
    pub was_fetched: bool,
    pub class: u64,
    pub flags: u32,
    pub value_length: usize,
}

impl KeySelection {
    /// Reads the argument of `metadump` or `mgdump`.
    pub(super) fn of_crawl(argument: &[u8]) -> Result<Self, ErrorLine> {
        let mut classes = 0;
        if let b"all" | b"hash" = argument {
            classes = u64::MAX;
        } else {
            let words = argument.split(|byte| *byte == b',');
            for word in words.filter(|word| !word.is_empty()) {
                let class = counter(word).filter(|class| (1..CLASS_LIMIT).contains(class));
                classes |= 1 << class.ok_or(reply::BAD_CLASS)?;
            }
        }
        match classes {
            0 => Err(reply::NOTHING_TO_CRAWL),
            _ => Ok(Self { classes, limit: 0 }),
        }
    }

    /// Reads the arguments of `cachedump`.
    pub(super) fn of_cachedump(arguments: &[&[u8]]) -> Result<Self, ErrorLine> {
        let [class, limit, ..] = arguments else {
            return Err(reply::BAD_LINE);
        };
        let numbers = strict_u32(class).zip(strict_u32(limit));
        let (class, limit) = numbers.ok_or(reply::BAD_FORMAT)?;
        let classes = 1_u64.checked_shl(class).ok_or(reply::BAD_SLAB)?;
        Ok(Self { classes, limit })
    }

    pub fn has_class(self, class: u64) -> bool {
        class < CLASS_LIMIT && self.classes & 1 << class != 0
    }

    /// A `cachedump` has no other.
    pub fn first_class(self) -> u64 {
        self.classes.trailing_zeros().into()
    }

    pub fn max_keys(self) -> u64 {
        match self.limit {
            0 => u64::MAX,
            limit => limit.into(),
        }
    }
}

impl ListingFormat {
    /// What comes before the first key.
    pub fn opening(self) -> &'static [u8] {
        match self {
            Self::Metadump | Self::Mgdump => reply::OK,
            Self::Cachedump => b"",
        }
    }

    pub fn ending(self) -> &'static [u8] {
        match self {
            Self::Metadump | Self::Cachedump => reply::END,
            Self::Mgdump => b"EN\r\n",
        }
    }

    /// The reply of memcached with `-X`.
    pub fn refusal(self) -> ErrorLine {
        match self {
            Self::Metadump => b"ERROR metadump not allowed\r\n",
            Self::Mgdump => b"ERROR key dump not allowed\r\n",
            Self::Cachedump => b"CLIENT_ERROR stats cachedump not allowed\r\n",
        }
    }

    /// Whether the format has a way to write this key. `cachedump` has no escapes.
    pub fn can_show(self, key: &[u8]) -> bool {
        self != Self::Cachedump || is_one_word(key)
    }

    /// Appends the line of an item whose key the format can show. Its only line feed is at its end.
    pub fn write_line(self, item: &ItemMetadata<'_>, out: &mut Vec<u8>) {
        debug_assert!(self.can_show(item.key));
        match self {
            Self::Metadump => write_metadump_line(item, out),
            Self::Mgdump if item.is_base64 || !is_one_word(item.key) => {
                out.extend_from_slice(b"mg ");
                encode_key(item.key, out);
                out.extend_from_slice(b" b\r\n");
            }
            Self::Mgdump => {
                for part in [b"mg ", item.key, b"\r\n"] {
                    out.extend_from_slice(part);
                }
            }
            Self::Cachedump => {
                out.extend_from_slice(b"ITEM ");
                out.extend_from_slice(item.key);
                let (length, expires) = (item.value_length, item.expires.unwrap_or(0));
                // A write to memory cannot fail.
                let _ = write!(out, " [{length} b; {expires} s]\r\n");
            }
        }
    }
}

/// Whether a key can stand in a command line as it is.
fn is_one_word(key: &[u8]) -> bool {
    !key.iter().any(|byte| b" \r\n\0".contains(byte))
}

/// The line ends with a space and a bare line feed, as memcached's does.
fn write_metadump_line(item: &ItemMetadata<'_>, out: &mut Vec<u8>) {
    // A write to memory cannot fail.
    let _ = writeln!(
        out,
        "key={} exp={} la={} cas={} fetch={} cls={} size={} flags={} ",
        percent_encode(item.key, ESCAPED_IN_METADUMP),
        item.expires.map_or(-1, |expires| expires as i64),
        item.accessed,
        item.cas,
        if item.was_fetched { "yes" } else { "no" },
        item.class,
        item_size(item.key.len(), item.flags, item.value_length),
        item.flags,
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(format: ListingFormat, key: &[u8]) -> String {
        let item = ItemMetadata {
            key,
            is_base64: false,
            expires: Some(1_798_164_369),
            accessed: 1_798_164_269,
            cas: 2,
            was_fetched: false,
            class: 1,
            flags: 5,
            value_length: 1,
        };
        let mut out = Vec::new();
        format.write_line(&item, &mut out);
        String::from_utf8(out).unwrap()
    }

    /// The expected lines are memcached 1.6.45's.
    #[test]
    fn lines_are_written_as_memcached_writes_them() {
        use ListingFormat::*;
        assert_eq!(
            line(Metadump, b"a:b"),
            "key=a%3Ab exp=1798164369 la=1798164269 cas=2 fetch=no cls=1 size=67 flags=5 \n"
        );
        assert_eq!(line(Mgdump, b"a:b"), "mg a:b\r\n");
        assert_eq!(line(Mgdump, b"a b"), "mg YSBi b\r\n");
        assert_eq!(line(Cachedump, b"a:b"), "ITEM a:b [1 b; 1798164369 s]\r\n");
        assert!(!Cachedump.can_show(b"a\r\nEND"));
    }

    #[test]
    fn a_list_of_classes_is_read_as_memcached_reads_it() {
        let selection = KeySelection::of_crawl(b"1,,63,").unwrap();
        let classes = (0..70).filter(|class| selection.has_class(*class));
        assert!(classes.eq([1, 63]));
        for wrong in ["0", "64", "1,x", "ALL", "all,1", "-1"] {
            let selection = KeySelection::of_crawl(wrong.as_bytes());
            assert_eq!(selection, Err(reply::BAD_CLASS), "{wrong}");
        }
        assert_eq!(KeySelection::of_crawl(b","), Err(reply::NOTHING_TO_CRAWL));
    }
}
