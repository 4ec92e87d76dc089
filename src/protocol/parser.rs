//! The incremental parser: finds lines and values in a client's bytes, however they were split.

use super::request::{Command, Event, Fetch, Operation, StoreMode};
use super::words::{Words, find};
use super::{MAX_KEY, meta, reply, text};

pub const MAX_LINE: usize = 16 << 10;
pub const MAX_GET_LINE: usize = 4 << 20;

/// Room for a key decoded from base64.
pub type KeyBuffer = [u8; MAX_KEY];

/// An item's size as memcached counts it against its limit, so that the same values fit.
pub fn item_size(key: usize, flags: u32, value: usize) -> usize {
    key + value + if flags == 0 { 59 } else { 63 }
}

/// What a line says, before any value that follows it is looked at.
pub(super) enum Line<'a> {
    Event(Event<'a>),
    Keys {
        fetch: Fetch,
        keys: &'a [u8],
    },
    /// `length` is that of the value to follow, if the operation takes one.
    Command {
        key: &'a [u8],
        silent: bool,
        operation: Operation<'a>,
        length: usize,
    },
    /// A refused write whose value is still to be skipped.
    Refused {
        reply: &'static [u8],
        length: usize,
    },
}

impl Line<'_> {
    pub(super) fn reply(reply: &'static [u8], silent: bool) -> Self {
        Self::Event(Event::Reply(unless(silent, reply)))
    }
}

pub(super) fn unless(silent: bool, reply: &'static [u8]) -> &'static [u8] {
    if silent { b"" } else { reply }
}

#[derive(Clone, Copy, Debug)]
enum State {
    /// At the start of a line whose first `scanned` bytes hold no line feed.
    Line {
        scanned: usize,
    },
    /// At the start of a write of which `wanted` bytes must be here.
    Value {
        wanted: usize,
    },
    /// Inside a checked `get` line: `keys` bytes up to the end of its last key, then `tail` more.
    Keys {
        fetch: Fetch,
        keys: usize,
        tail: usize,
    },
    Skip {
        remaining: usize,
    },
}

const START: State = State::Line { scanned: 0 };

#[derive(Clone, Debug)]
pub struct Parser {
    state: State,
    max_item: usize,
}

impl Parser {
    pub fn new(max_item: usize) -> Self {
        Self {
            state: START,
            max_item,
        }
    }

    pub fn set_max_item(&mut self, max_item: usize) {
        self.max_item = max_item;
    }

    /// How many bytes the request in hand takes, when that is known, so that they can be read into one buffer.
    pub fn wanted(&self) -> usize {
        if let State::Value { wanted } = self.state {
            wanted
        } else {
            0
        }
    }

    /// Whether all of a request that has begun is still in the input, as against skipped or used.
    pub fn is_at_line(&self) -> bool {
        matches!(self.state, State::Line { .. })
    }

    /// Returns how many bytes of `input` are used up, and the next event unless more bytes are needed.
    /// The following call must be given the bytes that were not used up, and any that came since.
    #[inline]
    pub fn next<'a>(
        &mut self,
        input: &'a [u8],
        buffer: &'a mut KeyBuffer,
    ) -> (usize, Option<Event<'a>>) {
        match self.state {
            State::Line { scanned } => self.line(input, scanned, buffer),
            State::Keys { fetch, keys, tail } => self.key(input, 0, fetch, keys, tail),
            State::Value { wanted } if input.len() < wanted => (0, None),
            State::Value { .. } => self.line(input, 0, buffer),
            State::Skip { remaining } if input.len() < remaining => {
                self.state = State::Skip {
                    remaining: remaining - input.len(),
                };
                (input.len(), None)
            }
            State::Skip { remaining } => {
                let (used, event) = self.line(&input[remaining..], 0, buffer);
                (remaining + used, event)
            }
        }
    }

    #[inline]
    fn line<'a>(
        &mut self,
        input: &'a [u8],
        scanned: usize,
        buffer: &'a mut KeyBuffer,
    ) -> (usize, Option<Event<'a>>) {
        let feed = find(b'\n', &input[scanned..]).map(|at| scanned + at);
        let seen = feed.unwrap_or(input.len());
        if seen >= MAX_LINE && (seen >= MAX_GET_LINE || !text::takes_many_keys(input)) {
            self.state = State::Skip {
                remaining: usize::MAX,
            };
            return (input.len(), Some(Event::Close(reply::LINE_TOO_LONG)));
        }
        let Some(feed) = feed else {
            self.state = State::Line {
                scanned: input.len(),
            };
            return (0, None);
        };
        self.state = START;
        let end = feed + 1;
        if end < 4 {
            return (end, Some(Event::Reply(reply::BAD_FORMAT)));
        }
        let line = input[..feed].strip_suffix(b"\r").unwrap_or(&input[..feed]);
        if let Some(key) = line.strip_prefix(b"get ")
            && (1..=MAX_KEY).contains(&key.len())
            && find(b' ', key).is_none()
        {
            return (
                end,
                Some(Event::Fetch {
                    key,
                    fetch: Fetch::default(),
                    last: true,
                }),
            );
        }
        self.command(input, line, end, buffer)
    }

    fn command<'a>(
        &mut self,
        input: &'a [u8],
        line: &'a [u8],
        end: usize,
        buffer: &'a mut KeyBuffer,
    ) -> (usize, Option<Event<'a>>) {
        let parsed = match line {
            [b'm', verb @ (b'g' | b's' | b'd' | b'a' | b'e')]
            | [b'm', verb @ (b'g' | b's' | b'd' | b'a' | b'e'), b' ', ..] => {
                meta::parse(*verb, Words(&line[2..]), buffer, self.max_item)
            }
            _ => text::parse(line),
        };
        match parsed {
            Line::Event(event) => (end, Some(event)),
            Line::Keys { fetch, keys } => {
                let start = line.len() - keys.len();
                let trimmed = keys
                    .iter()
                    .rposition(|&byte| byte != b' ')
                    .map_or(0, |at| at + 1);
                self.key(input, start, fetch, trimmed, end - start - trimmed)
            }
            Line::Refused { reply, length } => self.skip(end, length, Event::Reply(reply)),
            Line::Command {
                key,
                silent,
                mut operation,
                length,
            } => {
                let is_meta = matches!(operation, Operation::MetaSet(..));
                let (Operation::Store(store) | Operation::MetaSet(_, store)) = &mut operation
                else {
                    return (
                        end,
                        Some(Event::Command(Command {
                            key,
                            raw: &input[..end],
                            silent,
                            operation,
                        })),
                    );
                };
                if item_size(key.len(), store.flags, length) > self.max_item {
                    let reply = unless(silent, reply::TOO_LARGE);
                    let drops_old = is_meta || store.mode == StoreMode::Set;
                    let event = if drops_old {
                        Event::Oversized { key, reply }
                    } else {
                        Event::Reply(reply)
                    };
                    return self.skip(end, length, event);
                }
                let wanted = end + length + 2;
                let Some(raw) = input.get(..wanted) else {
                    self.state = State::Value { wanted };
                    return (0, None);
                };
                let Some(value) = raw[end..].strip_suffix(b"\r\n") else {
                    return (wanted, Some(Event::Reply(unless(silent, reply::BAD_CHUNK))));
                };
                store.value = value;
                (
                    wanted,
                    Some(Event::Command(Command {
                        key,
                        raw,
                        silent,
                        operation,
                    })),
                )
            }
        }
    }

    fn skip<'a>(
        &mut self,
        end: usize,
        length: usize,
        event: Event<'a>,
    ) -> (usize, Option<Event<'a>>) {
        self.state = State::Skip {
            remaining: length + 2,
        };
        (end, Some(event))
    }

    #[inline]
    fn key<'a>(
        &mut self,
        input: &'a [u8],
        start: usize,
        fetch: Fetch,
        keys: usize,
        tail: usize,
    ) -> (usize, Option<Event<'a>>) {
        let mut words = Words(&input[start..start + keys]);
        let key = words.next().unwrap_or_default();
        let left = words.0.len();
        let last = left == 0;
        self.state = if last {
            START
        } else {
            State::Keys {
                fetch,
                keys: left,
                tail,
            }
        };
        (
            start + keys - left + if last { tail } else { 0 },
            Some(Event::Fetch { key, fetch, last }),
        )
    }
}
