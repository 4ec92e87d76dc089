//! The command lines of the meta protocol.

use super::line::{ParsedLine, value_length};
use crate::protocol::key::{KeyBuffer, decode_key};
use crate::protocol::limits::{MAX_KEY, item_size};
use crate::protocol::meta::Meta;
use crate::protocol::reply::{self, ErrorLine};
use crate::protocol::request::{Operation, Store, StoreMode};
use crate::protocol::words::{MAX_WORDS, Words};

/// Counting the verb, the key and a value's length.
const MAX_META_WORDS: usize = 20;

const LONG_OPAQUE: &[u8] = b"CLIENT_ERROR opaque token too long\r\n";
const BAD_SET_MODE: &[u8] = b"CLIENT_ERROR invalid mode for ms M token\r\n";
const BAD_ARITHMETIC_MODE: &[u8] = b"CLIENT_ERROR invalid mode for ma M token\r\n";
const BAD_ARITHMETIC_FLAG: &[u8] = b"CLIENT_ERROR invalid or duplicate flag\r\n";

/// `verb` is the letter after the `m`, and `words` is the rest of the line.
pub fn parse<'a>(
    verb: u8,
    mut words: Words<'a>,
    buffer: &'a mut KeyBuffer,
    max_item: usize,
) -> ParsedLine<'a> {
    let malformed = ParsedLine::reply(reply::BAD_FORMAT, false);
    let Some(key) = words.next() else {
        return malformed;
    };
    let mut words_before_flags = 2;
    let mut length = 0;
    if verb == b's' {
        let Some(stated) = words.next().and_then(value_length) else {
            return malformed;
        };
        length = stated;
        words_before_flags += 1;
    }
    let mut checked_flags = words.take(MAX_WORDS - words_before_flags);
    if !checked_flags.all(|word| matches!(word[0], b'A'..=b'z' | b'0'..=b'9')) {
        return malformed;
    }
    let parsed = match verb {
        b'e' => debug(key, words, buffer),
        _ => match Meta::parse(key, words, MAX_META_WORDS - words_before_flags, buffer) {
            Ok((key, meta)) => operation(verb, meta).and_then(|operation| {
                // memcached reports a value that is too large ahead of an opaque token that is too
                // long.
                let is_oversized =
                    verb == b's' && item_size(key.len(), meta.flags, length) > max_item;
                if meta.has_long_opaque() && !is_oversized {
                    Err(LONG_OPAQUE)
                } else {
                    Ok((key, operation))
                }
            }),
            Err(_) if verb == b'a' => Err(BAD_ARITHMETIC_FLAG),
            Err(error) => Err(error),
        },
    };
    match parsed {
        Ok((key, operation)) => ParsedLine::Command {
            key,
            silent: false,
            operation,
            length,
        },
        Err(reply) if verb == b's' => ParsedLine::Refused { reply, length },
        Err(reply) => ParsedLine::reply(reply, false),
    }
}

/// `me`, whose only flag is `b`.
fn debug<'a>(
    key: &'a [u8],
    mut words: Words<'a>,
    buffer: &'a mut KeyBuffer,
) -> Result<(&'a [u8], Operation<'a>), ErrorLine> {
    let key = match words.next() {
        _ if key.len() > MAX_KEY => None,
        Some(b"b") => decode_key(key, buffer),
        _ => Some(key),
    };
    Ok((key.ok_or(reply::BAD_FORMAT)?, Operation::MetaDebug))
}

fn operation(verb: u8, meta: Meta<'_>) -> Result<Operation<'_>, ErrorLine> {
    Ok(match verb {
        b'g' => Operation::MetaGet(meta),
        b'd' => Operation::MetaDelete(meta),
        b'a' => {
            let increment = match meta.mode() {
                0 | b'I' | b'+' => true,
                b'D' | b'-' => false,
                _ => return Err(BAD_ARITHMETIC_MODE),
            };
            Operation::MetaArithmetic { meta, increment }
        }
        _ => Operation::MetaSet(meta, store(&meta)?),
    })
}

/// What an `ms` stores, apart from its value.
#[inline]
fn store(meta: &Meta<'_>) -> Result<Store<'static>, ErrorLine> {
    let mode = match meta.mode() {
        0 | b'S' | b'R' if meta.has(b'C') => StoreMode::Cas,
        0 | b'S' => StoreMode::Set,
        b'R' => StoreMode::Replace,
        b'E' => StoreMode::Add,
        b'A' => StoreMode::Append,
        b'P' => StoreMode::Prepend,
        _ => return Err(BAD_SET_MODE),
    };
    let vivifies = meta.has(b'N') && matches!(mode, StoreMode::Append | StoreMode::Prepend);
    Ok(Store {
        mode,
        flags: meta.flags,
        expiry: if vivifies { meta.vivify } else { meta.expiry },
        compare: meta.compare,
        value: &[],
    })
}
