//! Finds binary requests in a client's bytes, however they were split, and says what each means.

use super::{Action, HEADER, MAGIC, Ticket};
use crate::protocol::parser::KeyBuffer;
use crate::protocol::stock::{MAX_ENCODED_KEY, is_plain, push_meta_start, push_number};
use crate::protocol::{Event, Fetch, MAX_KEY, Parser, item_size, reply};

/// As a counter's expiry, this means that a missing counter is not to be created.
const DO_NOT_CREATE: u64 = 0xFFFF_FFFF;
/// A longer one is taken for garbage, and not skipped.
const MAX_BODY: usize = 1 << 30;
const QUIET_QUIT: Ticket = Ticket {
    opcode: 0x17,
    opaque: 0,
};

#[derive(Debug)]
pub struct Translated<'a> {
    pub event: Event<'a>,
    pub ticket: Ticket,
    /// What the ticket needs back: the key if the response repeats it or depends on it, and otherwise nothing.
    pub echo: &'a [u8],
}

#[derive(Clone, Debug, Default)]
pub struct Translator {
    /// Bytes of a refused request that are still to come.
    skipping: usize,
    wanted: usize,
}

struct Packet<'a> {
    action: Action,
    extras: &'a [u8],
    key: &'a [u8],
    value_length: usize,
    cas: u64,
}

fn big_endian(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0, |number, byte| number << 8 | u64::from(*byte))
}

impl Translator {
    pub fn is_skipping(&self) -> bool {
        self.skipping > 0
    }

    /// How many bytes the request in hand takes, when that is known.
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
        (self.skipping, self.wanted) = (self.skipping - skipped, 0);
        let input = &input[skipped..];
        let Some(header) = input.first_chunk::<HEADER>() else {
            return (skipped, None);
        };
        let ticket = Ticket {
            opcode: header[1],
            opaque: big_endian(&header[12..16]) as u32,
        };
        let [key_length, extras_length, body] =
            [2..4, 4..5, 8..12].map(|field| big_endian(&header[field]) as usize);
        let close = |ticket, reply| {
            (
                skipped + input.len(),
                Some(Translated {
                    event: Event::Close(reply),
                    ticket,
                    echo: &[],
                }),
            )
        };
        if header[0] != MAGIC {
            return close(QUIET_QUIT, reply::OK);
        }
        let Some(value_length) = body.checked_sub(key_length + extras_length) else {
            return close(ticket, reply::ERROR);
        };
        if key_length > MAX_KEY || body > MAX_BODY {
            return close(ticket, reply::BAD_FORMAT);
        }
        let head = HEADER + extras_length + key_length;
        let Some((extras, key)) = input
            .get(HEADER..head)
            .map(|bytes| bytes.split_at(extras_length))
        else {
            return (skipped, None);
        };
        let packet = Packet {
            action: ticket.action(),
            extras,
            key,
            value_length,
            cas: big_endian(&header[16..]),
        };
        if !packet.is_well_formed() {
            return close(ticket, reply::BAD_FORMAT);
        }
        let is_dump = packet.action == Action::Stat && key == b"detail dump";
        let echo = if ticket.echoes_key() || is_dump {
            key
        } else {
            &[]
        };
        if let Some(event) = packet.without_command(max_item) {
            self.skipping = value_length;
            return (
                skipped + head,
                Some(Translated {
                    event,
                    ticket,
                    echo,
                }),
            );
        }
        let Some(value) = input.get(head..head + value_length) else {
            self.wanted = head + value_length;
            return (skipped, None);
        };
        text.clear();
        packet.write_meta(value, text);
        let event = Parser::new(max_item)
            .next(text, buffer)
            .1
            .unwrap_or(Event::Reply(reply::BAD_FORMAT));
        (
            skipped + head + value_length,
            Some(Translated {
                event,
                ticket,
                echo,
            }),
        )
    }
}

impl<'a> Packet<'a> {
    fn is_well_formed(&self) -> bool {
        use Action::*;
        let (extras, has_key, has_value) = (
            self.extras.len(),
            !self.key.is_empty(),
            self.value_length > 0,
        );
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

    /// 0 if the extras have no such field.
    fn field(&self, at: usize, length: usize) -> u64 {
        self.extras.get(at..at + length).map_or(0, big_endian)
    }

    /// It has no sign here, and the text protocols' has.
    fn expiry(&self, at: usize) -> i32 {
        self.field(at, 4).try_into().unwrap_or(i32::MAX)
    }

    /// The event, unless it takes a meta command. Reads go as `gets` where they can, since those fold.
    fn without_command(&self, max_item: usize) -> Option<Event<'a>> {
        use Action::*;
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
            || item_size(key.len(), self.field(0, 4) as u32, self.value_length) > max_item;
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
        use Action::*;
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
        let value = Some(value).filter(|_| verb == "ms");
        push_meta_start(out, verb, self.key, value.map(<[u8]>::len));
        out.extend_from_slice(flags.as_bytes());
        match self.action {
            GetAndTouch | Touch => push_number(out, "T", self.expiry(0)),
            Set | Add | Replace => {
                push_number(out, "F", self.field(0, 4));
                push_number(out, "T", self.expiry(4));
            }
            Increment | Decrement => {
                push_number(out, "D", self.field(0, 8));
                if self.field(16, 4) != DO_NOT_CREATE {
                    push_number(out, "J", self.field(8, 8));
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
