//! Finds where each of a stock server's replies ends, and what kind of reply it is.

use crate::protocol::limits::{MAX_ITEM, MAX_LINE};
use crate::protocol::link::{Malformed, ReplyStatus};
use crate::protocol::number::strict_u32;
use crate::protocol::words::{Words, find};

const VALUE: &[u8] = b"VALUE ";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyKind {
    /// A `VALUE` block, with where its key starts and ends.
    Value {
        key: (usize, usize),
    },
    End,
    /// The reply to [`super::PLACEHOLDER`].
    Placeholder,
    /// The whole reply to any command but a `get`.
    Other(ReplyStatus),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    /// With the reply's length.
    Whole(ReplyKind, usize),
    /// `wanted` is the reply's length, or 0 if that is not yet known.
    Partial { wanted: usize },
}

/// Reads the reply at the front of `input`.
#[inline]
pub fn parse(input: &[u8]) -> Result<Parsed, Malformed> {
    let Some(feed) = find(b'\n', input) else {
        return if input.len() < MAX_LINE {
            Ok(Parsed::Partial { wanted: 0 })
        } else {
            Err(Malformed)
        };
    };
    let line = input[..feed].strip_suffix(b"\r").ok_or(Malformed)?;
    let line_end = feed + 1;
    let (kind, length_word) = if let Some(rest) = line.strip_prefix(VALUE) {
        let key_length = find(b' ', rest).ok_or(Malformed)?;
        let key = (VALUE.len(), VALUE.len() + key_length);
        let mut after_key = rest[key_length + 1..].split(|byte| *byte == b' ');
        (ReplyKind::Value { key }, after_key.nth(1))
    } else if let Some(rest) = line.strip_prefix(b"VA ") {
        (ReplyKind::Other(ReplyStatus::Done), Words(rest).next())
    } else if line == b"END" {
        return Ok(Parsed::Whole(ReplyKind::End, line_end));
    } else if line.starts_with(b"VERSION ") {
        return Ok(Parsed::Whole(ReplyKind::Placeholder, line_end));
    } else {
        return Ok(Parsed::Whole(ReplyKind::Other(status(line)?), line_end));
    };
    let value_length = length_word.and_then(strict_u32).ok_or(Malformed)? as usize;
    if value_length > MAX_ITEM {
        return Err(Malformed);
    }
    let wanted = line_end + value_length + 2;
    match input.get(..wanted) {
        None => Ok(Parsed::Partial { wanted }),
        Some(whole) if whole.ends_with(b"\r\n") => Ok(Parsed::Whole(kind, wanted)),
        Some(_) => Err(Malformed),
    }
}

fn status(line: &[u8]) -> Result<ReplyStatus, Malformed> {
    Ok(match Words(line).next().ok_or(Malformed)? {
        b"STORED" | b"DELETED" | b"TOUCHED" | b"HD" | b"ME" | [b'0'..=b'9', ..] => {
            ReplyStatus::Done
        }
        b"NOT_FOUND" | b"NF" | b"EN" => ReplyStatus::Missed,
        b"NOT_STORED" | b"EXISTS" | b"NS" | b"EX" | b"CLIENT_ERROR" => ReplyStatus::Declined,
        b"SERVER_ERROR" | b"ERROR" => ReplyStatus::Unknown,
        _ => return Err(Malformed),
    })
}

/// Whether a read's reply tells of a change that the read made, so that asking again would be
/// answered otherwise: the read has won the right to refresh the item, or was the first to fetch
/// it.
pub fn reports_change(reply: &[u8]) -> bool {
    let line = &reply[..find(b'\r', reply).unwrap_or(reply.len())];
    line.starts_with(b"VA ") && Words(line).any(|flag| matches!(flag, b"W" | b"h0"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_counts_only_when_it_is_whole_and_well_formed() {
        let block = b"VALUE key 1 5 99\r\nEND\r\n\r\n";
        for cut in 0..block.len() {
            assert!(
                matches!(parse(&block[..cut]), Ok(Parsed::Partial { .. })),
                "{cut}"
            );
        }
        assert_eq!(
            parse(block),
            Ok(Parsed::Whole(ReplyKind::Value { key: (6, 9) }, block.len()))
        );
        for junk in [
            "\n",
            "\r\n",
            "VALUE k\r\n",
            "VALUE k 0 1\r\nxy\r\n",
            "VA 999999999\r\n",
            "HTTP/1.1 400\r\n",
        ] {
            assert_eq!(parse(junk.as_bytes()), Err(Malformed), "{junk:?}");
        }
    }
}
