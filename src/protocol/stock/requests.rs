//! Writes requests for a stock server.
//!
//! Every request must draw exactly one reply from every memcached release, so none is passed on as
//! it came. Each is written afresh from what the parser understood, without `noreply` or `q`.

use crate::protocol::words::find;
use crate::protocol::{Command, Fetch, MAX_KEY, Meta, Operation, StoreMode, encode_key};

/// Sent in place of a request that the server cannot take, to keep that request's place among the
/// replies. An old memcached would take the value of an `ms` for commands, and twemproxy closes at
/// a command that it does not know.
pub const PLACEHOLDER: &[u8] = b"version\r\n";
/// The longest key whose base64 is itself short enough for a key.
pub const MAX_ENCODED_KEY: usize = MAX_KEY / 4 * 3;

/// Whether a key can be written on a line as it is.
pub fn is_plain(key: &[u8]) -> bool {
    !key.iter().any(|byte| matches!(byte, 0 | b' ' | b'\n'))
}

/// Whether every release reads the whole of `line`. Older releases stop at a NUL.
#[inline]
pub fn can_carry(line: &[u8]) -> bool {
    find(0, line).is_none()
}

/// Appends a space, `prefix` and a number.
#[inline]
pub fn push_number(out: &mut Vec<u8>, prefix: &str, number: impl itoa::Integer) {
    out.push(b' ');
    out.extend_from_slice(prefix.as_bytes());
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// Appends a meta verb, a key and any value's length, and then the flag `b` if the key had to be
/// put in base64.
pub fn push_meta_start(out: &mut Vec<u8>, verb: &str, key: &[u8], length: Option<usize>) {
    let is_plain = is_plain(key);
    push_start(out, verb, key, !is_plain);
    if let Some(length) = length {
        push_number(out, "", length);
    }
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

/// Appends a `get` or one of its kind. Each of `keys` follows a space.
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
    if let Some(expiry) = fetch.touch {
        push_number(out, "", expiry);
    }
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

/// Appends only the flags whose letters are in `kept`, which are those that mean something to the
/// command. That keeps the line short. An older release closes the connection at a line of too many
/// bytes, and refuses an `ms` of too many words without skipping its value.
fn push_meta(
    out: &mut Vec<u8>,
    verb: &str,
    key: &[u8],
    meta: &Meta<'_>,
    length: Option<usize>,
    kept: &[u8],
) {
    push_start(out, verb, key, meta.has(b'b'));
    if let Some(length) = length {
        push_number(out, "", length);
    }
    for (letter, flag) in meta.in_order().filter(|(letter, _)| kept.contains(letter)) {
        // A mode is one letter, and the flags in lower case and `I` take no argument.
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
    match operation {
        Operation::MetaGet(meta)
        | Operation::MetaSet(meta, _)
        | Operation::MetaDelete(meta)
        | Operation::MetaArithmetic { meta, .. } => meta.has(b'q'),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Event, Parser};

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
}
