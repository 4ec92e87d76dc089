//! The command lines of the meta protocol. As in memcached, every command accepts every known flag
//! and acts on those that mean something to it.

use base64::Engine;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};

use super::number::{strict_i32, strict_u32, strict_u64};
use super::parser::{KeyBuffer, Line, item_size};
use super::request::{Operation, Store, StoreMode};
use super::text::value_length;
use super::words::{MAX_WORDS, Words};
use super::{MAX_KEY, reply};

/// Counting the verb, the key and a value's length.
const MAX_META_WORDS: usize = 20;
/// Counting the `O`.
const MAX_OPAQUE: usize = 32;

const TOO_MANY_FLAGS: &[u8] = b"CLIENT_ERROR options flags are too long\r\n";
const DUPLICATE_FLAG: &[u8] = b"CLIENT_ERROR duplicate flag\r\n";
const INVALID_FLAG: &[u8] = b"CLIENT_ERROR invalid flag\r\n";
const BAD_KEY: &[u8] = b"CLIENT_ERROR error decoding key\r\n";
const BAD_TOKEN: &[u8] = b"CLIENT_ERROR bad token in command line format\r\n";
const BAD_INITIAL: &[u8] = b"CLIENT_ERROR invalid numeric initial value\r\n";
const BAD_DELTA: &[u8] = b"CLIENT_ERROR invalid numeric delta value\r\n";
const LONG_OPAQUE: &[u8] = b"CLIENT_ERROR opaque token too long\r\n";
const BAD_SET_MODE: &[u8] = b"CLIENT_ERROR invalid mode for ms M token\r\n";
const BAD_ARITHMETIC_MODE: &[u8] = b"CLIENT_ERROR invalid mode for ma M token\r\n";
const BAD_ARITHMETIC_FLAG: &[u8] = b"CLIENT_ERROR invalid or duplicate flag\r\n";

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
);

/// A meta command's flags. A number is 0 unless its flag is present, apart from `delta`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Meta<'a> {
    text: &'a [u8],
    /// One bit for each flag letter, counted from `A`.
    present: u64,
    mode: u8,
    long_opaque: bool,
    /// `T`
    pub expiry: i32,
    /// `N`
    pub vivify: i32,
    /// `R`
    pub recache: i32,
    /// `F`
    pub flags: u32,
    /// `C`
    pub compare: u64,
    /// `E`
    pub token: u64,
    /// `D`
    pub delta: u64,
    /// `J`
    pub initial: u64,
}

impl<'a> Meta<'a> {
    #[inline]
    pub fn has(&self, flag: u8) -> bool {
        self.present & (1 << (flag - b'A')) != 0
    }

    /// Each flag's letter and whole text, in the order sent, which is the order they act and are answered in.
    pub fn in_order(&self) -> impl Iterator<Item = (u8, &'a [u8])> + use<'a> {
        Words(self.text).map(|word| (word[0], word))
    }

    /// Appends `flag` to a reply if it is one that is echoed whether or not there is an item.
    pub fn echo(&self, flag: &[u8], key: &[u8], base64: bool, out: &mut Vec<u8>) {
        match flag.first() {
            Some(b'O') => {
                out.push(b' ');
                out.extend_from_slice(flag);
            }
            Some(b'k') if base64 => {
                out.extend_from_slice(b" k");
                encode_key(key, out);
                out.extend_from_slice(b" b");
            }
            Some(b'k') => {
                out.extend_from_slice(b" k");
                out.extend_from_slice(key);
            }
            _ => {}
        }
    }

    /// Appends a reply that reports nothing of an item.
    pub fn status(&self, code: &[u8; 2], key: &[u8], out: &mut Vec<u8>) {
        out.extend_from_slice(code);
        for (_, flag) in self.in_order() {
            self.echo(flag, key, self.has(b'b'), out);
        }
        out.extend_from_slice(b"\r\n");
    }

    /// Appends what `mg` answers on a miss.
    pub fn miss(&self, key: &[u8], out: &mut Vec<u8>) {
        if !self.has(b'q') {
            self.status(b"EN", key, out);
        }
    }
}

/// Appends a key in base64.
pub fn encode_key(key: &[u8], out: &mut Vec<u8>) {
    let mut encoded = [0; MAX_KEY.div_ceil(3) * 4];
    let length = BASE64.encode_slice(key, &mut encoded).unwrap_or(0);
    out.extend_from_slice(&encoded[..length]);
}

fn decode_key<'a>(key: &[u8], buffer: &'a mut KeyBuffer) -> Option<&'a [u8]> {
    let length = BASE64.decode_slice(key, buffer).ok()?;
    Some(&buffer[..length])
}

/// `verb` is the letter after the `m`, and `words` what follows it.
pub(super) fn parse<'a>(
    verb: u8,
    mut words: Words<'a>,
    buffer: &'a mut KeyBuffer,
    max_item: usize,
) -> Line<'a> {
    let malformed = Line::reply(reply::BAD_FORMAT, false);
    let Some(key) = words.next() else {
        return malformed;
    };
    let (leading, length) = if verb == b's' {
        (3, words.next().and_then(value_length))
    } else {
        (2, Some(0))
    };
    let Some(length) = length else {
        return malformed;
    };
    if !words
        .take(MAX_WORDS - leading)
        .all(|word| matches!(word[0], b'A'..=b'z' | b'0'..=b'9'))
    {
        return malformed;
    }
    let parsed = match verb {
        b'e' => debug(key, words, buffer),
        _ => match flags(key, words, MAX_META_WORDS - leading, buffer) {
            Ok((key, meta)) => operation(verb, meta).and_then(|operation| {
                let oversized = verb == b's' && item_size(key.len(), meta.flags, length) > max_item;
                if meta.long_opaque && !oversized {
                    Err(LONG_OPAQUE)
                } else {
                    Ok((key, operation))
                }
            }),
            Err(_) if verb == b'a' => Err(BAD_ARITHMETIC_FLAG),
            Err(fault) => Err(fault),
        },
    };
    match parsed {
        Ok((key, operation)) => Line::Command {
            key,
            silent: false,
            operation,
            length,
        },
        Err(reply) if verb == b's' => Line::Refused { reply, length },
        Err(reply) => Line::reply(reply, false),
    }
}

type Fault = &'static [u8];

fn debug<'a>(
    key: &'a [u8],
    mut words: Words<'a>,
    buffer: &'a mut KeyBuffer,
) -> Result<(&'a [u8], Operation<'a>), Fault> {
    let key = match words.next() {
        _ if key.len() > MAX_KEY => None,
        Some(b"b") => decode_key(key, buffer),
        _ => Some(key),
    };
    Ok((key.ok_or(reply::BAD_FORMAT)?, Operation::MetaDebug))
}

/// An unknown or repeated flag is reported at once; among bad arguments, the last is.
fn flags<'a>(
    key: &'a [u8],
    words: Words<'a>,
    most: usize,
    buffer: &'a mut KeyBuffer,
) -> Result<(&'a [u8], Meta<'a>), Fault> {
    if key.len() > MAX_KEY {
        return Err(reply::BAD_FORMAT);
    }
    if words.0.len() > most && words.count() > most {
        return Err(TOO_MANY_FLAGS);
    }
    let mut meta = Meta {
        text: words.0,
        delta: 1,
        ..Meta::default()
    };
    let (mut buffer, mut key, mut fault) = (Some(buffer), key, None);
    for word in words {
        let (letter, argument) = (word[0], &word[1..]);
        if !letter.is_ascii_alphabetic() {
            return Err(INVALID_FLAG);
        }
        if meta.has(letter) {
            return Err(DUPLICATE_FLAG);
        }
        meta.present |= 1 << (letter - b'A');
        let read = match letter {
            b'b' => buffer
                .take()
                .and_then(|buffer| decode_key(key, buffer))
                .map(|plain| key = plain)
                .ok_or(BAD_KEY),
            b'T' => strict_i32(argument)
                .map(|number| meta.expiry = number)
                .ok_or(BAD_TOKEN),
            b'N' => strict_i32(argument)
                .map(|number| meta.vivify = number)
                .ok_or(BAD_TOKEN),
            b'R' => strict_i32(argument)
                .map(|number| meta.recache = number)
                .ok_or(BAD_TOKEN),
            b'C' => strict_u64(argument)
                .map(|number| meta.compare = number)
                .ok_or(BAD_TOKEN),
            b'E' => strict_u64(argument)
                .map(|number| meta.token = number)
                .ok_or(BAD_TOKEN),
            b'J' => strict_u64(argument)
                .map(|number| meta.initial = number)
                .ok_or(BAD_INITIAL),
            b'D' => strict_u64(argument)
                .map(|number| meta.delta = number)
                .ok_or(BAD_DELTA),
            b'F' => strict_u32(argument)
                .map(|number| meta.flags = number)
                .ok_or(fault.unwrap_or(reply::BAD_FORMAT)),
            b'M' => {
                meta.mode = argument.first().copied().unwrap_or(b' ');
                Ok(())
            }
            b'O' => {
                meta.long_opaque = word.len() > MAX_OPAQUE;
                Ok(())
            }
            b'c' | b'f' | b'h' | b'k' | b'l' | b'q' | b's' | b't' | b'u' | b'v' | b'x' | b'I'
            | b'L' | b'P' => Ok(()),
            _ => return Err(INVALID_FLAG),
        };
        fault = read.err().or(fault);
    }
    fault.map_or(Ok((key, meta)), Err)
}

fn operation(verb: u8, meta: Meta<'_>) -> Result<Operation<'_>, Fault> {
    Ok(match (verb, meta.mode) {
        (b'g', _) => Operation::MetaGet(meta),
        (b'd', _) => Operation::MetaDelete(meta),
        (b'a', 0 | b'I' | b'+') => Operation::MetaArithmetic {
            meta,
            increment: true,
        },
        (b'a', b'D' | b'-') => Operation::MetaArithmetic {
            meta,
            increment: false,
        },
        (b'a', _) => return Err(BAD_ARITHMETIC_MODE),
        (_, mode) => {
            let mode = match mode {
                0 | b'S' | b'R' if meta.has(b'C') => StoreMode::Cas,
                0 | b'S' => StoreMode::Set,
                b'R' => StoreMode::Replace,
                b'E' => StoreMode::Add,
                b'A' => StoreMode::Append,
                b'P' => StoreMode::Prepend,
                _ => return Err(BAD_SET_MODE),
            };
            let vivifies = meta.has(b'N') && matches!(mode, StoreMode::Append | StoreMode::Prepend);
            let expiry = if vivifies { meta.vivify } else { meta.expiry };
            Operation::MetaSet(
                meta,
                Store {
                    mode,
                    flags: meta.flags,
                    expiry,
                    compare: meta.compare,
                    value: &[],
                },
            )
        }
    })
}
