//! The flags of a meta command. As in memcached, every command accepts every known flag, and acts
//! on those that mean something to it.

use super::key::{KeyBuffer, decode_key, encode_key};
use super::limits::MAX_KEY;
use super::number::{strict_i32, strict_u32, strict_u64};
use super::reply::{self, ErrorLine};
use super::words::Words;

/// Counting the `O`.
const MAX_OPAQUE: usize = 32;

const TOO_MANY_FLAGS: &[u8] = b"CLIENT_ERROR options flags are too long\r\n";
const DUPLICATE_FLAG: &[u8] = b"CLIENT_ERROR duplicate flag\r\n";
const INVALID_FLAG: &[u8] = b"CLIENT_ERROR invalid flag\r\n";
const BAD_KEY: &[u8] = b"CLIENT_ERROR error decoding key\r\n";
const BAD_TOKEN: &[u8] = b"CLIENT_ERROR bad token in command line format\r\n";
const BAD_INITIAL: &[u8] = b"CLIENT_ERROR invalid numeric initial value\r\n";
const BAD_DELTA: &[u8] = b"CLIENT_ERROR invalid numeric delta value\r\n";

/// A meta command's flags. A number is 0 unless its flag is present, apart from `delta`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Meta<'a> {
    /// The flags as they were sent.
    text: &'a [u8],
    /// One bit for each flag letter, counted from `A`.
    present: u64,
    /// `M`: the first letter of its argument.
    mode: u8,
    has_long_opaque: bool,
    /// `T`: the expiry to set.
    pub expiry: i32,
    /// `N`: the expiry of the item to create on a miss.
    pub vivify: i32,
    /// `R`: a client wins the right to refresh an item that has less time left than this.
    pub recache: i32,
    /// `F`: the client's flags.
    pub flags: u32,
    /// `C`: the CAS token that the item must have.
    pub compare: u64,
    /// `E`: the CAS token to give the item.
    pub token: u64,
    /// `D`: the amount to add or subtract, which is 1 by default.
    pub delta: u64,
    /// `J`: the value of a counter that is created.
    pub initial: u64,
}

impl<'a> Meta<'a> {
    /// Returns the key, decoded if the flags say so, and the flags. An unknown or repeated flag is
    /// reported at once. Among bad arguments, the last is reported.
    #[inline]
    pub(super) fn parse(
        mut key: &'a [u8],
        words: Words<'a>,
        max_flags: usize,
        buffer: &'a mut KeyBuffer,
    ) -> Result<(&'a [u8], Self), ErrorLine> {
        if key.len() > MAX_KEY {
            return Err(reply::BAD_FORMAT);
        }
        // The length is tested first only because that is cheaper than counting.
        if words.0.len() > max_flags && words.count() > max_flags {
            return Err(TOO_MANY_FLAGS);
        }
        let mut meta = Self {
            text: words.0,
            delta: 1,
            ..Self::default()
        };
        let mut buffer = Some(buffer);
        let mut last_error = None;
        for word in words {
            let (letter, argument) = (word[0], &word[1..]);
            if !letter.is_ascii_alphabetic() {
                return Err(INVALID_FLAG);
            }
            if meta.has(letter) {
                return Err(DUPLICATE_FLAG);
            }
            meta.present |= 1 << (letter - b'A');
            let outcome = match letter {
                b'b' => {
                    let decoded = buffer.take().and_then(|buffer| decode_key(key, buffer));
                    set_or(&mut key, decoded, BAD_KEY)
                }
                b'T' => set_or(&mut meta.expiry, strict_i32(argument), BAD_TOKEN),
                b'N' => set_or(&mut meta.vivify, strict_i32(argument), BAD_TOKEN),
                b'R' => set_or(&mut meta.recache, strict_i32(argument), BAD_TOKEN),
                b'C' => set_or(&mut meta.compare, strict_u64(argument), BAD_TOKEN),
                b'E' => set_or(&mut meta.token, strict_u64(argument), BAD_TOKEN),
                b'J' => set_or(&mut meta.initial, strict_u64(argument), BAD_INITIAL),
                b'D' => set_or(&mut meta.delta, strict_u64(argument), BAD_DELTA),
                b'F' => {
                    // This flag has no error of its own, so an earlier error stands.
                    let error = last_error.unwrap_or(reply::BAD_FORMAT);
                    set_or(&mut meta.flags, strict_u32(argument), error)
                }
                b'M' => {
                    meta.mode = argument.first().copied().unwrap_or(b' ');
                    Ok(())
                }
                b'O' => {
                    meta.has_long_opaque = word.len() > MAX_OPAQUE;
                    Ok(())
                }
                b'c' | b'f' | b'h' | b'k' | b'l' | b'q' | b's' | b't' | b'u' | b'v' | b'x'
                | b'I' | b'L' | b'P' => Ok(()),
                _ => return Err(INVALID_FLAG),
            };
            if let Err(error) = outcome {
                last_error = Some(error);
            }
        }
        match last_error {
            Some(error) => Err(error),
            None => Ok((key, meta)),
        }
    }

    /// 0 without an `M` flag.
    pub(super) fn mode(&self) -> u8 {
        self.mode
    }

    pub(super) fn has_long_opaque(&self) -> bool {
        self.has_long_opaque
    }

    /// `flag` must be an ASCII letter.
    #[inline]
    pub fn has(&self, flag: u8) -> bool {
        self.present & (1 << (flag - b'A')) != 0
    }

    /// Each flag's letter and whole text, in the order sent, which is the order they act and are
    /// answered in.
    pub fn in_order(&self) -> impl Iterator<Item = (u8, &'a [u8])> + use<'a> {
        Words(self.text).map(|word| (word[0], word))
    }

    /// Appends `flag` to a reply if it is echoed whether or not there is an item.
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

#[inline]
fn set_or<T>(field: &mut T, argument: Option<T>, error: ErrorLine) -> Result<(), ErrorLine> {
    *field = argument.ok_or(error)?;
    Ok(())
}
