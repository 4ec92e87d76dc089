//! Finds binary requests in a client's bytes, however they were split, and says what each means.

use super::header::{BinaryHeader, MAGIC, big_endian};
use super::opcode::{BinaryAction, Opcode};
use super::responses::Responder;
use crate::protocol::stock::{MAX_ENCODED_KEY, is_plain, push_meta_start, push_number};
use crate::protocol::{Event, Fetch, KeyBuffer, MAX_KEY, Parser, item_size, reply};

/// As a counter's expiry, this means that a missing counter is not to be created.
const DO_NOT_CREATE: u64 = 0xFFFF_FFFF;
/// A longer body is taken for garbage, and is not skipped.
const MAX_BODY: usize = 1 << 30;

#[derive(Debug)]
pub struct Translated<'a> {
    pub event: Event<'a>,
    pub responder: Responder,
    /// To be given back to [`Responder::respond`]: the key if the response repeats it or depends on
    /// it, or nothing.
    pub echo: &'a [u8],
}

#[derive(Clone, Debug, Default)]
pub struct Translator {
    /// Bytes of a refused request that are still to come.
    skipping: usize,
    wanted: usize,
}

/// A request, up to its value.
struct Packet<'a> {
    action: BinaryAction,
    extras: &'a [u8],
    key: &'a [u8],
    value_length: usize,
    cas: u64,
}

impl Translator {
    pub fn is_skipping(&self) -> bool {
        self.skipping > 0
    }

    /// The size of the incomplete request, or 0 if that is not known.
    pub fn wanted(&self) -> usize {
        self.wanted
    }

    /// As [`Parser::next`]. A command's text is written to `text`, which the event then borrows.
    pub fn next<'a>(
        &mut self,
        input: &'a [u8],
        max_item: usize,
        text: &'a mut Vec<u8>,
        buffer: &'a mut KeyBuffer,
    ) -> (usize, Option<Translated<'a>>) {
        let skipped = self.skipping.min(input.len());
        self.skipping -= skipped;
        self.wanted = 0;
        match self.translate(&input[skipped..], max_item, text, buffer) {
            Some((used, translated)) => (skipped + used, Some(translated)),
            None => (skipped, None),
        }
    }

    /// Returns the request at the front of `input` with the bytes used, or `None` if more are
    /// needed.
    #[inline]
    fn translate<'a>(
        &mut self,
        input: &'a [u8],
        max_item: usize,
        text: &'a mut Vec<u8>,
        buffer: &'a mut KeyBuffer,
    ) -> Option<(usize, Translated<'a>)> {
        let header = BinaryHeader::decode(input.first_chunk()?);
        let responder = match header.magic {
            MAGIC => header.responder(),
            // What is not a request gets no response.
            _ => Responder::new(Opcode::QUIET_QUIT, 0),
        };
        let translated = |event, echo| Translated {
            event,
            responder,
            echo,
        };
        let close = |reply| Some((input.len(), translated(Event::Close(reply), &[])));
        if header.magic != MAGIC {
            return close(reply::OK);
        }
        let extras_and_key = header.extras_length + header.key_length;
        let Some(value_length) = header.body_length.checked_sub(extras_and_key) else {
            return close(reply::ERROR);
        };
        if header.key_length > MAX_KEY || header.body_length > MAX_BODY {
            return close(reply::BAD_FORMAT);
        }
        let value_start = BinaryHeader::SIZE + extras_and_key;
        let (extras, key) = input
            .get(BinaryHeader::SIZE..value_start)?
            .split_at(header.extras_length);
        let opcode = Opcode(header.opcode);
        let packet = Packet {
            action: opcode.action(),
            extras,
            key,
            value_length,
            cas: header.cas,
        };
        if !packet.is_well_formed() {
            return close(reply::BAD_FORMAT);
        }
        let is_dump = packet.action == BinaryAction::Stat && key == b"detail dump";
        let echo = if opcode.echoes_key() || is_dump {
            key
        } else {
            &[]
        };
        if let Some(event) = packet.direct_event(max_item) {
            self.skipping = value_length;
            return Some((value_start, translated(event, echo)));
        }
        let end = value_start + value_length;
        let Some(value) = input.get(value_start..end) else {
            self.wanted = end;
            return None;
        };
        text.clear();
        packet.write_meta(value, text);
        let (_, event) = Parser::new(max_item).next(text, buffer);
        let event = event.unwrap_or(Event::Reply(reply::BAD_FORMAT));
        Some((end, translated(event, echo)))
    }
}

impl<'a> Packet<'a> {
    fn is_well_formed(&self) -> bool {
        use BinaryAction::*;
        let extras = self.extras.len();
        let has_key = !self.key.is_empty();
        let has_value = self.value_length > 0;
        match self.action {
            Get | Delete => extras == 0 && has_key && !has_value,
            GetAndTouch | Touch => extras == 4 && has_key && !has_value,
            Set | Add | Replace => extras == 8 && has_key,
            Append | Prepend => extras == 0 && has_key,
            Increment | Decrement => extras == 20 && has_key && !has_value,
            Flush => matches!(extras, 0 | 4) && !has_key && !has_value,
            Stat => extras == 0 && !has_value,
            Version | NoOp | Quit => extras == 0 && !has_key && !has_value,
            Unknown => true,
        }
    }

    /// A number in the extras, or 0 if they end before it.
    fn extra(&self, at: usize, length: usize) -> u64 {
        self.extras.get(at..at + length).map_or(0, big_endian)
    }

    /// An expiry is unsigned in this protocol and signed in the others, so a large one is capped.
    fn expiry(&self, at: usize) -> i32 {
        self.extra(at, 4).try_into().unwrap_or(i32::MAX)
    }

    /// The request's event, or `None` if the request must be written as a meta command. Reads
    /// become `gets` where they can, since those are folded.
    fn direct_event(&self, max_item: usize) -> Option<Event<'a>> {
        use BinaryAction::*;
        let key = self.key;
        let fetch = |touch| Event::Fetch {
            key,
            fetch: Fetch {
                with_cas: true,
                touch,
            },
            last: true,
        };
        let is_too_large =
            || item_size(key.len(), self.extra(0, 4) as u32, self.value_length) > max_item;
        Some(match self.action {
            Unknown => Event::Reply(reply::ERROR),
            NoOp => Event::Reply(reply::OK),
            Version => Event::Reply(reply::VERSION),
            Quit => Event::Close(reply::OK),
            Flush => Event::Flush {
                delay: self.expiry(0),
                silent: false,
            },
            Stat => Event::Stats(key),
            Get if is_plain(key) => fetch(None),
            GetAndTouch if is_plain(key) => fetch(Some(self.expiry(0))),
            _ if key.len() > MAX_ENCODED_KEY && !is_plain(key) => Event::Reply(reply::BAD_FORMAT),
            Set if is_too_large() => Event::Oversized {
                key,
                reply: reply::TOO_LARGE,
            },
            Add | Replace | Append | Prepend if is_too_large() => Event::Reply(reply::TOO_LARGE),
            _ => return None,
        })
    }

    fn write_meta(&self, value: &[u8], out: &mut Vec<u8>) {
        use BinaryAction::*;
        // With a token, `add` and `replace` are plain compare-and-swaps.
        let (verb, flags) = match self.action {
            Get | GetAndTouch => ("mg", " f c v"),
            Touch => ("mg", " f c"),
            Add if self.cas == 0 => ("ms", " c ME"),
            Replace if self.cas == 0 => ("ms", " c MR"),
            Append => ("ms", " c MA"),
            Prepend => ("ms", " c MP"),
            Delete => ("md", ""),
            Increment => ("ma", " c v"),
            Decrement => ("ma", " c v MD"),
            _ => ("ms", " c"),
        };
        let value = (verb == "ms").then_some(value);
        push_meta_start(out, verb, self.key, value.map(<[u8]>::len));
        out.extend_from_slice(flags.as_bytes());
        match self.action {
            GetAndTouch | Touch => push_number(out, "T", self.expiry(0)),
            Set | Add | Replace => {
                push_number(out, "F", self.extra(0, 4));
                push_number(out, "T", self.expiry(4));
            }
            Increment | Decrement => {
                push_number(out, "D", self.extra(0, 8));
                if self.extra(16, 4) != DO_NOT_CREATE {
                    push_number(out, "J", self.extra(8, 8));
                    push_number(out, "N", self.expiry(16));
                }
            }
            _ => {}
        }
        if self.cas != 0 && verb != "mg" {
            push_number(out, "C", self.cas);
        }
        out.extend_from_slice(b"\r\n");
        if let Some(value) = value {
            out.reserve(value.len() + 2);
            out.extend_from_slice(value);
            out.extend_from_slice(b"\r\n");
        }
    }
}
