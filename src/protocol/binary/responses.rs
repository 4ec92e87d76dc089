//! Turns a text or meta reply into a binary response, with memcached's statuses and wording.

use std::ops::Range;

use super::{Action, Ticket};
use crate::protocol::number::strict_u64;
use crate::protocol::words::Words;
use crate::protocol::{counter, reply, stats};

const RESPONSE_MAGIC: u8 = 0x81;

type Fault<'a> = (u16, &'a [u8]);

const NOT_FOUND: Fault = (0x01, b"Not found");
const EXISTS: Fault = (0x02, b"Data exists for key.");
const TOO_LARGE: Fault = (0x03, b"Too large.");
const INVALID: Fault = (0x04, b"Invalid arguments");
const NOT_STORED: Fault = (0x05, b"Not stored.");
const NOT_A_NUMBER: Fault = (0x06, b"Non-numeric server-side value for incr or decr");
const NOT_ALLOWED: Fault = (0x20, b"Auth failure.");
const UNKNOWN_COMMAND: Fault = (0x81, b"Unknown command");
const OUT_OF_MEMORY: Fault = (0x82, b"Out of memory");
const TEMPORARY_FAILURE: u16 = 0x86;

/// What a successful reply says of its item.
#[derive(Default)]
struct Found {
    flags: u32,
    cas: u64,
    value: Range<usize>,
}

impl Ticket {
    /// Appends the response, but for an item's value: that is the returned part of `text`, and goes next.
    pub fn answer(self, echo: &[u8], text: &[u8], out: &mut Vec<u8>) -> Range<usize> {
        let action = self.action();
        let is_read = matches!(action, Action::Get | Action::GetAndTouch | Action::Touch);
        match read(action, text) {
            Ok(Found { flags, cas, value }) if is_read => {
                self.write_head(0, cas, [&flags.to_be_bytes(), echo], value.len(), out);
                return value;
            }
            Ok(_) if self.is_quiet() => {}
            Ok(Found { cas, value, .. }) => match action {
                Action::Increment | Action::Decrement => self.write(
                    0,
                    cas,
                    &[],
                    &counter(&text[value]).unwrap_or(0).to_be_bytes(),
                    out,
                ),
                Action::Version => self.write(0, 0, &[], reply::VERSION_NUMBER.as_bytes(), out),
                // `stats detail dump` is one statistic, whose value is the whole text.
                Action::Stat if !echo.is_empty() => {
                    self.write(0, 0, b"detailed", text, out);
                    self.write(0, 0, &[], &[], out);
                }
                Action::Stat => {
                    for (name, value) in stats::lines(text).chain([("", "")]) {
                        self.write(0, 0, name.as_bytes(), value.as_bytes(), out);
                    }
                }
                _ => self.write(0, cas, &[], &[], out),
            },
            Err(NOT_FOUND) if is_read && self.is_quiet() => {}
            Err(NOT_FOUND) if !echo.is_empty() => self.write(NOT_FOUND.0, 0, echo, &[], out),
            Err((status, message)) => self.write(status, 0, &[], message, out),
        }
        0..0
    }

    fn write(self, status: u16, cas: u64, key: &[u8], value: &[u8], out: &mut Vec<u8>) {
        self.write_head(status, cas, [&[], key], value.len(), out);
        out.extend_from_slice(value);
    }

    fn write_head(
        self,
        status: u16,
        cas: u64,
        [extras, key]: [&[u8]; 2],
        value: usize,
        out: &mut Vec<u8>,
    ) {
        out.extend_from_slice(&[RESPONSE_MAGIC, self.opcode]);
        out.extend_from_slice(&(key.len() as u16).to_be_bytes());
        out.extend_from_slice(&[extras.len() as u8, 0]);
        out.extend_from_slice(&status.to_be_bytes());
        out.extend_from_slice(&((extras.len() + key.len() + value) as u32).to_be_bytes());
        out.extend_from_slice(&self.opaque.to_be_bytes());
        out.extend_from_slice(&cas.to_be_bytes());
        out.extend_from_slice(extras);
        out.extend_from_slice(key);
    }
}

/// An empty reply is a `get` that missed.
fn read(action: Action, text: &[u8]) -> Result<Found, Fault<'_>> {
    let end = memchr::memchr(b'\n', text).map_or(text.len(), |feed| feed + 1);
    let (line, mut found) = (&text[..end], Found::default());
    let mut words = Words(line.trim_ascii_end());
    let number = |word: Option<&[u8]>| word.and_then(strict_u64).unwrap_or(0);
    let value = |length: u64| end..end.saturating_add(length as usize).min(text.len());
    match words.next().unwrap_or_default() {
        b"VALUE" => {
            found.flags = number(words.nth(1)) as u32;
            found.value = value(number(words.next()));
            found.cas = number(words.next());
        }
        code @ (b"VA" | b"HD") => {
            if code == b"VA" {
                found.value = value(number(words.next()));
            }
            for word in words {
                match word.split_first() {
                    Some((b'f', flags)) => found.flags = number(Some(flags)) as u32,
                    Some((b'c', cas)) => found.cas = number(Some(cas)),
                    _ => {}
                }
            }
        }
        b"OK" | b"VERSION" | b"STAT" | b"PREFIX" | b"RESET" => {}
        b"END" if action == Action::Stat => {}
        b"" | b"END" | b"EN" | b"NF" => return Err(NOT_FOUND),
        b"EX" => return Err(EXISTS),
        b"NS" if action == Action::Add => return Err(EXISTS),
        b"NS" if action == Action::Replace => return Err(NOT_FOUND),
        b"NS" => return Err(NOT_STORED),
        b"ERROR" if action == Action::Stat => return Err(NOT_FOUND),
        b"ERROR" => return Err(UNKNOWN_COMMAND),
        _ if line == reply::NOT_A_NUMBER => return Err(NOT_A_NUMBER),
        _ if line == reply::FLUSH_DISABLED => return Err(NOT_ALLOWED),
        _ if line == reply::TOO_LARGE => return Err(TOO_LARGE),
        _ if line.starts_with(b"SERVER_ERROR out of memory") => return Err(OUT_OF_MEMORY),
        b"CLIENT_ERROR" => return Err(INVALID),
        _ => return Err((TEMPORARY_FAILURE, words.0.trim_ascii())),
    }
    Ok(found)
}
