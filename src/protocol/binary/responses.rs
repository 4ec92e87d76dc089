//! Turns a text or meta reply into a binary response, with memcached's statuses and wording.

use std::ops::Range;

use super::opcode::{BinaryAction, Opcode};
use crate::protocol::number::strict_u64;
use crate::protocol::words::Words;
use crate::protocol::{counter, reply, stats};

const RESPONSE_MAGIC: u8 = 0x81;
const SUCCESS: u16 = 0;
const TEMPORARY_FAILURE: u16 = 0x86;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct BinaryError<'a> {
    status: u16,
    message: &'a [u8],
}

const fn error(status: u16, message: &[u8]) -> BinaryError<'_> {
    BinaryError { status, message }
}

const NOT_FOUND: BinaryError = error(0x01, b"Not found");
const EXISTS: BinaryError = error(0x02, b"Data exists for key.");
const TOO_LARGE: BinaryError = error(0x03, b"Too large.");
const INVALID: BinaryError = error(0x04, b"Invalid arguments");
const NOT_STORED: BinaryError = error(0x05, b"Not stored.");
const NOT_A_NUMBER: BinaryError = error(0x06, b"Non-numeric server-side value for incr or decr");
pub const AUTH_FAILURE: BinaryError = error(0x20, b"Auth failure.");
const UNKNOWN_COMMAND: BinaryError = error(0x81, b"Unknown command");
const OUT_OF_MEMORY: BinaryError = error(0x82, b"Out of memory");

/// What a successful reply says of its item.
#[derive(Default)]
struct ReportedItem {
    flags: u32,
    cas: u64,
    /// Where the value is in the reply.
    value: Range<usize>,
}

/// Writes the response to one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Responder {
    opcode: Opcode,
    opaque: u32,
}

impl Responder {
    #[inline]
    pub(super) fn new(opcode: Opcode, opaque: u32) -> Self {
        Self { opcode, opaque }
    }

    /// Appends the response for the reply `text`, except for an item's value. That is the returned
    /// range of `text`, which the caller must append next.
    pub fn respond(self, echo: &[u8], text: &[u8], out: &mut Vec<u8>) -> Range<usize> {
        use BinaryAction::{Get, GetAndTouch, Touch};
        let action = self.opcode.action();
        let is_read = matches!(action, Get | GetAndTouch | Touch);
        match parse_reply(action, text) {
            Ok(ReportedItem { flags, cas, value }) if is_read => {
                self.write_head(SUCCESS, cas, &flags.to_be_bytes(), echo, value.len(), out);
                return value;
            }
            Ok(_) if self.opcode.is_quiet() => {}
            Ok(item) => self.write_success(item, echo, text, out),
            Err(NOT_FOUND) if is_read && self.opcode.is_quiet() => {}
            Err(NOT_FOUND) if !echo.is_empty() => self.write(NOT_FOUND.status, 0, echo, &[], out),
            Err(error) => self.write(error.status, 0, &[], error.message, out),
        }
        0..0
    }

    /// A whole response that carries only `value`.
    pub fn success(self, value: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        self.write(SUCCESS, 0, &[], value, &mut out);
        out
    }

    pub fn failure(self, error: BinaryError<'_>) -> Vec<u8> {
        let mut out = Vec::new();
        self.write(error.status, 0, &[], error.message, &mut out);
        out
    }

    /// For any request but a read.
    fn write_success(self, item: ReportedItem, echo: &[u8], text: &[u8], out: &mut Vec<u8>) {
        match self.opcode.action() {
            BinaryAction::Increment | BinaryAction::Decrement => {
                let number = counter(&text[item.value]).unwrap_or(0);
                self.write(SUCCESS, item.cas, &[], &number.to_be_bytes(), out);
            }
            BinaryAction::Version => {
                self.write(SUCCESS, 0, &[], reply::VERSION_NUMBER.as_bytes(), out);
            }
            BinaryAction::Stat => {
                if echo.is_empty() {
                    for (name, value) in stats::lines(text) {
                        self.write(SUCCESS, 0, name.as_bytes(), value.as_bytes(), out);
                    }
                } else {
                    // `stats detail dump` is one statistic, whose value is the whole text.
                    self.write(SUCCESS, 0, b"detailed", text, out);
                }
                // An empty response ends the statistics.
                self.write(SUCCESS, 0, &[], &[], out);
            }
            _ => self.write(SUCCESS, item.cas, &[], &[], out),
        }
    }

    fn write(self, status: u16, cas: u64, key: &[u8], value: &[u8], out: &mut Vec<u8>) {
        self.write_head(status, cas, &[], key, value.len(), out);
        out.extend_from_slice(value);
    }

    /// Appends a response up to its value.
    fn write_head(
        self,
        status: u16,
        cas: u64,
        extras: &[u8],
        key: &[u8],
        value_length: usize,
        out: &mut Vec<u8>,
    ) {
        let body_length = extras.len() + key.len() + value_length;
        out.extend_from_slice(&[RESPONSE_MAGIC, self.opcode.0]);
        out.extend_from_slice(&(key.len() as u16).to_be_bytes());
        out.extend_from_slice(&[extras.len() as u8, 0]);
        out.extend_from_slice(&status.to_be_bytes());
        out.extend_from_slice(&(body_length as u32).to_be_bytes());
        out.extend_from_slice(&self.opaque.to_be_bytes());
        out.extend_from_slice(&cas.to_be_bytes());
        out.extend_from_slice(extras);
        out.extend_from_slice(key);
    }
}

/// An empty reply is a `get` that missed.
fn parse_reply(action: BinaryAction, text: &[u8]) -> Result<ReportedItem, BinaryError<'_>> {
    let end = memchr::memchr(b'\n', text).map_or(text.len(), |feed| feed + 1);
    let line = &text[..end];
    let mut item = ReportedItem::default();
    let mut words = Words(line.trim_ascii_end());
    let number = |word: Option<&[u8]>| word.and_then(strict_u64).unwrap_or(0);
    let value = |length: u64| end..end.saturating_add(length as usize).min(text.len());
    match words.next().unwrap_or_default() {
        b"VALUE" => {
            item.flags = number(words.nth(1)) as u32;
            item.value = value(number(words.next()));
            item.cas = number(words.next());
        }
        code @ (b"VA" | b"HD") => {
            if code == b"VA" {
                item.value = value(number(words.next()));
            }
            for word in words {
                match word.split_first() {
                    Some((b'f', flags)) => item.flags = number(Some(flags)) as u32,
                    Some((b'c', cas)) => item.cas = number(Some(cas)),
                    _ => {}
                }
            }
        }
        b"OK" | b"VERSION" | b"STAT" | b"PREFIX" | b"RESET" => {}
        b"END" if action == BinaryAction::Stat => {}
        b"" | b"END" | b"EN" | b"NF" => return Err(NOT_FOUND),
        b"EX" => return Err(EXISTS),
        b"NS" if action == BinaryAction::Add => return Err(EXISTS),
        b"NS" if action == BinaryAction::Replace => return Err(NOT_FOUND),
        b"NS" => return Err(NOT_STORED),
        b"ERROR" if action == BinaryAction::Stat => return Err(NOT_FOUND),
        b"ERROR" => return Err(UNKNOWN_COMMAND),
        _ if line == reply::NOT_A_NUMBER => return Err(NOT_A_NUMBER),
        _ if line == reply::FLUSH_DISABLED => return Err(AUTH_FAILURE),
        _ if line == reply::TOO_LARGE => return Err(TOO_LARGE),
        _ if line.starts_with(b"SERVER_ERROR out of memory") => return Err(OUT_OF_MEMORY),
        b"CLIENT_ERROR" => return Err(INVALID),
        _ => return Err(error(TEMPORARY_FAILURE, words.0.trim_ascii())),
    }
    Ok(item)
}
