//! Talking to a stock memcached server over a connection that many clients share.
//!
//! Every request must draw exactly one reply from every release, so none is passed on as it came. It is
//! written afresh from what the parser understood, without `noreply` or `q`.

use super::link::{Malformed, ReplyStatus};
use super::number::strict_u32;
use super::words::{Words, find};
use super::{Command, Fetch, MAX_ITEM, MAX_KEY, MAX_LINE, Meta, Operation, StoreMode, encode_key};

/// Sent in place of a request that the server cannot take, to keep that request's place among the replies. An old
/// memcached would take the value of an `ms` for commands, and twemproxy closes at a command that it does not know.
pub const PLACEHOLDER: &[u8] = b"version\r\n";
/// The longest key whose base64 is itself short enough for a key.
pub const MAX_ENCODED_KEY: usize = MAX_KEY / 4 * 3;

/// Whether a key can be written on a line as it is.
pub fn is_plain(key: &[u8]) -> bool {
    !key.iter().any(|byte| matches!(byte, 0 | b' ' | b'\n'))
}

/// Older releases stop reading a line at a NUL.
#[inline]
pub fn can_carry(line: &[u8]) -> bool {
    find(0, line).is_none()
}

/// Appends a space, `prefix` and a number.
#[inline]
pub(super) fn push_number(out: &mut Vec<u8>, prefix: &str, number: impl itoa::Integer) {
    out.push(b' ');
    out.extend_from_slice(prefix.as_bytes());
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// Appends a verb and a key. With a value's length, that comes between the key and its flag `b`.
pub(super) fn push_meta_start(out: &mut Vec<u8>, verb: &str, key: &[u8], length: Option<usize>) {
    let is_plain = is_plain(key);
    push_start(out, verb, key, !is_plain);
    length
        .into_iter()
        .for_each(|length| push_number(out, "", length));
    if !is_plain {
        out.extend_from_slice(b" b");
    }
}

#[inline]
fn push_start(out: &mut Vec<u8>, verb: &str, key: &[u8], base64: bool) {
    out.extend_from_slice(verb.as_bytes());
    out.push(b' ');
    if base64 {
        encode_key(key, out)
    } else {
        out.extend_from_slice(key)
    }
}

/// Each of `keys` follows a space.
#[inline]
pub fn write_fetch(fetch: Fetch, keys: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(if fetch.touch.is_some() {
        b"gat"
    } else {
        b"get"
    });
    if fetch.with_cas {
        out.push(b's');
    }
    fetch
        .touch
        .into_iter()
        .for_each(|expiry| push_number(out, "", expiry));
    out.extend_from_slice(keys);
    out.extend_from_slice(b"\r\n");
}

pub fn write_delete(key: &[u8], out: &mut Vec<u8>) {
    if key.len() <= MAX_ENCODED_KEY && !is_plain(key) {
        push_meta_start(out, "md", key, None);
    } else {
        push_delete(out, key);
    }
    out.extend_from_slice(b"\r\n");
}

/// A write that changes nothing, unless the key's item has `token` as its CAS token.
pub fn write_conditional_delete(key: &[u8], token: u64, out: &mut Vec<u8>) {
    if key.len() <= MAX_ENCODED_KEY {
        push_meta_start(out, "md", key, None);
    } else {
        push_start(out, "md", key, false);
    }
    push_number(out, "C", token);
    out.extend_from_slice(b"\r\n");
}

/// Whether a read's reply tells of a change that the read made, so that asking again would be answered otherwise:
/// it has won the right to refresh the item, or was the first to fetch it.
pub fn reports_change(reply: &[u8]) -> bool {
    let line = &reply[..find(b'\r', reply).unwrap_or(reply.len())];
    line.starts_with(b"VA ") && Words(line).any(|flag| matches!(flag, b"W" | b"h0"))
}

fn push_delete(out: &mut Vec<u8>, key: &[u8]) {
    push_start(out, "delete", key, false);
    // Newer releases take a last word `noreply` for the option, even where the key should be.
    if key.starts_with(b"noreply") {
        out.extend_from_slice(b" 0");
    }
}

/// Appends a command's line. Returns how many bytes from the end of `command.raw` are to follow it.
pub fn write_line(command: &Command<'_>, out: &mut Vec<u8>) -> usize {
    let key = command.key;
    let mut following = 0;
    match command.operation {
        Operation::Store(store) => {
            let verb = match store.mode {
                StoreMode::Set => "set",
                StoreMode::Add => "add",
                StoreMode::Replace => "replace",
                StoreMode::Append => "append",
                StoreMode::Prepend => "prepend",
                StoreMode::Cas => "cas",
            };
            push_start(out, verb, key, false);
            push_number(out, "", store.flags);
            push_number(out, "", store.expiry);
            push_number(out, "", store.value.len());
            if store.mode == StoreMode::Cas {
                push_number(out, "", store.compare);
            }
            following = store.value.len() + 2;
        }
        Operation::Delete => push_delete(out, key),
        Operation::Increment(amount) => push_with_number(out, "incr", key, amount),
        Operation::Decrement(amount) => push_with_number(out, "decr", key, amount),
        Operation::Touch(expiry) => push_with_number(out, "touch", key, expiry),
        Operation::MetaGet(meta) => push_meta(out, "mg", key, &meta, None, b"bcCEfhklNORstTuv"),
        Operation::MetaSet(meta, store) => {
            push_meta(
                out,
                "ms",
                key,
                &meta,
                Some(store.value.len()),
                b"bcCEFIkMNOsT",
            );
            following = store.value.len() + 2;
        }
        Operation::MetaDelete(meta) => push_meta(out, "md", key, &meta, None, b"bCEFIkOTx"),
        Operation::MetaArithmetic { meta, .. } => {
            push_meta(out, "ma", key, &meta, None, b"bcCDEJkMNOtTv")
        }
        Operation::MetaDebug if key.len() <= MAX_ENCODED_KEY => {
            push_meta_start(out, "me", key, None)
        }
        Operation::MetaDebug => push_start(out, "me", key, false),
    }
    out.extend_from_slice(b"\r\n");
    following
}

fn push_with_number(out: &mut Vec<u8>, verb: &str, key: &[u8], number: impl itoa::Integer) {
    push_start(out, verb, key, false);
    push_number(out, "", number);
}

/// Only the flags that mean something to the command go. That keeps the line short in bytes and in words:
/// an older release closes on the one, and on the other refuses an `ms` without skipping its value.
fn push_meta(
    out: &mut Vec<u8>,
    verb: &str,
    key: &[u8],
    meta: &Meta<'_>,
    length: Option<usize>,
    kept: &[u8],
) {
    push_start(out, verb, key, meta.has(b'b'));
    length
        .into_iter()
        .for_each(|length| push_number(out, "", length));
    for (letter, flag) in meta.in_order().filter(|(letter, _)| kept.contains(letter)) {
        let length = match letter {
            b'M' => 2,
            b'a'..=b'z' | b'I' => 1,
            _ => flag.len(),
        };
        out.push(b' ');
        out.extend(flag.iter().take(length));
    }
}

/// Whether the client asked for a meta command's usual reply to be left out.
pub fn is_quiet(operation: &Operation<'_>) -> bool {
    use Operation::*;
    matches!(operation, MetaGet(meta) | MetaSet(meta, _) | MetaDelete(meta) | MetaArithmetic { meta, .. } if meta.has(b'q'))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// A `VALUE` block, with where its key starts and ends.
    Value {
        key: (usize, usize),
    },
    End,
    /// The reply to [`PLACEHOLDER`].
    Placeholder,
    /// The whole reply to any command but a `get`.
    Other(ReplyStatus),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    /// With its length.
    Whole(Answer, usize),
    /// `wanted` is its length, or 0 if that is not yet known.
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
    let (answer, length) = if let Some(rest) = line.strip_prefix(b"VALUE ") {
        let key = find(b' ', rest).ok_or(Malformed)?;
        (
            Answer::Value { key: (6, 6 + key) },
            rest[key + 1..].split(|byte| *byte == b' ').nth(1),
        )
    } else if let Some(rest) = line.strip_prefix(b"VA ") {
        (Answer::Other(ReplyStatus::Done), Words(rest).next())
    } else if line == b"END" {
        return Ok(Parsed::Whole(Answer::End, feed + 1));
    } else if line.starts_with(b"VERSION ") {
        return Ok(Parsed::Whole(Answer::Placeholder, feed + 1));
    } else {
        return Ok(Parsed::Whole(Answer::Other(status(line)?), feed + 1));
    };
    let length = length.and_then(strict_u32).map(|length| length as usize);
    let wanted = feed
        + 1
        + length
            .filter(|length| *length <= MAX_ITEM)
            .ok_or(Malformed)?
        + 2;
    match input.get(..wanted) {
        None => Ok(Parsed::Partial { wanted }),
        Some(whole) if whole.ends_with(b"\r\n") => Ok(Parsed::Whole(answer, wanted)),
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

#[cfg(test)]
mod tests {
    use super::super::{Event, Parser};
    use super::*;

    #[test]
    fn requests_are_rewritten_so_that_every_release_answers_once() {
        for (sent, forwarded) in [
            (
                "set  k +5 4294967297 1 junk noreply\nx\r\n",
                "set k 5 1 1\r\nx\r\n",
            ),
            ("cas k 0 -1 0 007 noreply\r\n\r\n", "cas k 0 -1 0 7\r\n\r\n"),
            ("delete noreply\r\n", "delete noreply 0\r\n"),
            ("incr k 1 noreply\r\n", "incr k 1\r\n"),
            ("mg k q vvv Pproxy Lpath Oab T5\r\n", "mg k v Oab T5\r\n"),
            (
                "ms YR== 1 b q f h l t u v x D1 J1 R1 P L MSet T1 F2\r\nx\r\n",
                "ms YQ== 1 b MS T1 F2\r\nx\r\n",
            ),
            ("me YSBi b\r\n", "me YSBi b\r\n"),
        ] {
            let mut buffer = [0; MAX_KEY];
            let Some(Event::Command(command)) =
                Parser::new(1024).next(sent.as_bytes(), &mut buffer).1
            else {
                panic!("{sent:?} is not a command");
            };
            let mut out = Vec::new();
            let following = write_line(&command, &mut out);
            out.extend_from_slice(&command.raw[command.raw.len() - following..]);
            assert_eq!(String::from_utf8(out).unwrap(), forwarded);
        }
    }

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
            Ok(Parsed::Whole(Answer::Value { key: (6, 9) }, block.len()))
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
