//! A pull: the request for all that a stock server knows of an item, and its reply.

use super::requests::{MAX_ENCODED_KEY, is_plain, push_meta_start, push_number};
use crate::protocol::link::Malformed;
use crate::protocol::number::{strict_u32, strict_u64};
use crate::protocol::words::{Words, find};

#[derive(Debug, Default, PartialEq, Eq)]
pub struct PulledItem<'a> {
    pub value: &'a [u8],
    pub flags: u32,
    /// The seconds that it has left, unless it never expires.
    pub lifetime: Option<u32>,
    /// 0 if the server keeps no CAS tokens.
    pub cas: u64,
    /// The seconds since it was last used.
    pub idle: u32,
    pub was_fetched: bool,
    pub is_stale: bool,
    /// A client had won the right to recache it, before this pull.
    pub was_token_sent: bool,
    /// It was stored under its key in base64, so replies give the key that way.
    pub has_base64_key: bool,
    /// This pull has won that right, which no client can then win from the server.
    pub took_token: bool,
}

/// Whether a request in text can name the key. Only the binary protocol can name the others.
pub fn can_name(key: &[u8]) -> bool {
    key.len() <= MAX_ENCODED_KEY || is_plain(key)
}

/// The flag `u` leaves the item's place in the server's eviction order as it is. The reply to `k` shows
/// whether the key was stored in base64. It is not asked of a key that could break the reply's line.
pub fn write_pull(key: &[u8], out: &mut Vec<u8>) {
    debug_assert!(can_name(key));
    push_meta_start(out, "mg", key, None);
    out.extend_from_slice(b" v f t c l h u");
    out.extend_from_slice(if is_plain(key) { b" k\r\n" } else { b"\r\n" });
}

/// Marks a stale item as stale again, so that a client can win the right to recache it. The item
/// gets a new CAS token on the server.
pub fn write_token_return(key: &[u8], cas: u64, out: &mut Vec<u8>) {
    push_meta_start(out, "md", key, None);
    if cas != 0 {
        push_number(out, "C", cas);
    }
    out.extend_from_slice(b" I\r\n");
}

/// Reads a whole reply to [`write_pull`]. `None` is a miss.
pub fn parse_pull(reply: &[u8]) -> Result<Option<PulledItem<'_>>, Malformed> {
    let (line, rest) = reply.split_at(find(b'\n', reply).ok_or(Malformed)? + 1);
    let mut words = Words(line.trim_ascii_end());
    match words.next() {
        Some(b"EN") => return Ok(None),
        Some(b"VA") => {}
        _ => return Err(Malformed),
    }
    let length = words.next().and_then(strict_u32).ok_or(Malformed)?;
    let mut item = PulledItem {
        value: rest.get(..length as usize).ok_or(Malformed)?,
        ..PulledItem::default()
    };
    let number = |digits| strict_u32(digits).ok_or(Malformed);
    for word in words {
        match word {
            [b'f', digits @ ..] => item.flags = number(digits)?,
            b"t-1" => {}
            [b't', digits @ ..] => item.lifetime = Some(number(digits)?),
            [b'c', digits @ ..] => item.cas = strict_u64(digits).ok_or(Malformed)?,
            // The server's clock can tick between two readings, which makes this wrap around.
            [b'l', digits @ ..] => item.idle = number(digits).unwrap_or(0),
            b"h1" => item.was_fetched = true,
            b"b" => item.has_base64_key = true,
            b"X" => item.is_stale = true,
            b"Z" => item.was_token_sent = true,
            b"W" => item.took_token = true,
            _ => {}
        }
    }
    Ok(Some(item))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fuzz;

    const HIT: &[u8] = b"VA 4 f7 t30 c99 l2 h1 kYQ== b Z X\r\na\r\nb\r\n";

    #[test]
    fn a_reply_gives_the_whole_item() {
        let expected = PulledItem {
            value: b"a\r\nb",
            flags: 7,
            lifetime: Some(30),
            cas: 99,
            idle: 2,
            was_fetched: true,
            is_stale: true,
            was_token_sent: true,
            has_base64_key: true,
            took_token: false,
        };
        assert_eq!(parse_pull(HIT), Ok(Some(expected)));
        assert_eq!(parse_pull(b"EN\r\n"), Ok(None));
        assert_eq!(
            parse_pull(b"SERVER_ERROR out of memory\r\n"),
            Err(Malformed)
        );
    }

    #[test]
    fn the_right_to_recache_that_a_pull_wins_is_left_for_a_client() {
        let item = parse_pull(b"VA 0 f0 t-1 c1 l0 h0 X W\r\n\r\n")
            .unwrap()
            .unwrap();
        assert!(
            item.is_stale && item.took_token && !item.was_token_sent && item.lifetime.is_none()
        );
    }

    #[test]
    fn fuzz_pulled_items() {
        fuzz::check(&[HIT, b"EN\r\n"], |input| match parse_pull(input) {
            Ok(Some(item)) => {
                assert!(input.trim_ascii_start().starts_with(b"VA "));
                assert!(item.value.len() < input.len());
                true
            }
            Ok(None) => true,
            Err(Malformed) => false,
        });
    }
}
