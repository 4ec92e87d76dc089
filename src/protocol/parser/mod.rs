//! The incremental parser of the text and meta protocols: finds lines and values in a client's
//! bytes, however they were split.

mod line;
mod meta;
mod text;

use self::line::{ParsedLine, unless};
use super::key::KeyBuffer;
use super::limits::{MAX_GET_LINE, MAX_KEY, MAX_LINE, item_size};
use super::reply;
use super::request::{Command, Event, Fetch, Operation, StoreMode};
use super::words::{Words, find};

/// memcached refuses a shorter line, counting its ending, as malformed.
const MIN_LINE: usize = 4;

/// How many bytes of the input are used up, and the next event unless more bytes are needed.
type ParseStep<'a> = (usize, Option<Event<'a>>);

#[derive(Clone, Copy, Debug)]
enum ParserState {
    /// At the start of a line whose first `scanned` bytes hold no line feed.
    Line { scanned: usize },
    /// At the start of a write of which `wanted` bytes must be here.
    Value { wanted: usize },
    /// Inside a checked `get` line: `keys` bytes up to the end of its last key, then `tail` more.
    Keys {
        fetch: Fetch,
        keys: usize,
        tail: usize,
    },
    /// Inside the value of a refused write.
    Skip { remaining: usize },
}

const START: ParserState = ParserState::Line { scanned: 0 };

#[derive(Clone, Debug)]
pub struct Parser {
    state: ParserState,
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

    /// The size of the incomplete request, so that it can be read into one buffer, or 0 if that is
    /// not known.
    pub fn wanted(&self) -> usize {
        if let ParserState::Value { wanted } = self.state {
            wanted
        } else {
            0
        }
    }

    /// Whether all of a request that has begun is still in the input, and none of it skipped or
    /// used.
    pub fn is_at_line(&self) -> bool {
        matches!(self.state, ParserState::Line { .. })
    }

    /// Returns how many bytes of `input` are used up, and the next event unless more bytes are
    /// needed. The following call must be given the bytes that were not used up, and any that came
    /// since.
    #[inline]
    pub fn next<'a>(&mut self, input: &'a [u8], buffer: &'a mut KeyBuffer) -> ParseStep<'a> {
        match self.state {
            ParserState::Line { scanned } => self.parse_line(input, scanned, buffer),
            ParserState::Keys { fetch, keys, tail } => self.next_key(input, 0, fetch, keys, tail),
            ParserState::Value { wanted } if input.len() < wanted => (0, None),
            ParserState::Value { .. } => self.parse_line(input, 0, buffer),
            ParserState::Skip { remaining } if input.len() < remaining => {
                self.state = ParserState::Skip {
                    remaining: remaining - input.len(),
                };
                (input.len(), None)
            }
            ParserState::Skip { remaining } => {
                let (used, event) = self.parse_line(&input[remaining..], 0, buffer);
                (remaining + used, event)
            }
        }
    }

    #[inline]
    fn parse_line<'a>(
        &mut self,
        input: &'a [u8],
        scanned: usize,
        buffer: &'a mut KeyBuffer,
    ) -> ParseStep<'a> {
        let feed = find(b'\n', &input[scanned..]).map(|at| scanned + at);
        let seen = feed.unwrap_or(input.len());
        if seen >= MAX_LINE && (seen >= MAX_GET_LINE || !text::takes_many_keys(input)) {
            self.state = ParserState::Skip {
                remaining: usize::MAX,
            };
            return (input.len(), Some(Event::Close(reply::LINE_TOO_LONG)));
        }
        let Some(feed) = feed else {
            self.state = ParserState::Line {
                scanned: input.len(),
            };
            return (0, None);
        };
        self.state = START;
        let end = feed + 1;
        if end < MIN_LINE {
            return (end, Some(Event::Reply(reply::BAD_FORMAT)));
        }
        let line = input[..feed].strip_suffix(b"\r").unwrap_or(&input[..feed]);
        // The commonest request takes a short cut.
        if let Some(key) = line.strip_prefix(b"get ")
            && (1..=MAX_KEY).contains(&key.len())
            && find(b' ', key).is_none()
        {
            let event = Event::Fetch {
                key,
                fetch: Fetch::default(),
                last: true,
            };
            return (end, Some(event));
        }
        self.parse_command(input, line, end, buffer)
    }

    /// `line` has no line ending, and `end` is where its ending stops in `input`.
    fn parse_command<'a>(
        &mut self,
        input: &'a [u8],
        line: &'a [u8],
        end: usize,
        buffer: &'a mut KeyBuffer,
    ) -> ParseStep<'a> {
        let parsed = match line {
            [b'm', verb @ (b'g' | b's' | b'd' | b'a' | b'e')]
            | [b'm', verb @ (b'g' | b's' | b'd' | b'a' | b'e'), b' ', ..] => {
                meta::parse(*verb, Words(&line[2..]), buffer, self.max_item)
            }
            _ => text::parse(line),
        };
        match parsed {
            ParsedLine::Event(event) => (end, Some(event)),
            ParsedLine::Keys { fetch, keys } => {
                let start = line.len() - keys.len();
                let trimmed = keys
                    .iter()
                    .rposition(|&byte| byte != b' ')
                    .map_or(0, |at| at + 1);
                self.next_key(input, start, fetch, trimmed, end - start - trimmed)
            }
            ParsedLine::Refused { reply, length } => {
                self.skip_value(end, length, Event::Reply(reply))
            }
            ParsedLine::Command {
                key,
                silent,
                operation,
                length,
            } => {
                let command = Command {
                    key,
                    raw: &input[..end],
                    silent,
                    operation,
                };
                self.take_value(input, command, length)
            }
        }
    }

    /// Completes a command whose `raw` is just its line, with the value of `length` bytes that a
    /// write has.
    #[inline(always)]
    fn take_value<'a>(
        &mut self,
        input: &'a [u8],
        mut command: Command<'a>,
        length: usize,
    ) -> ParseStep<'a> {
        let Command { key, silent, .. } = command;
        let line_end = command.raw.len();
        let is_meta = matches!(command.operation, Operation::MetaSet(..));
        let (Operation::Store(store) | Operation::MetaSet(_, store)) = &mut command.operation
        else {
            return (line_end, Some(Event::Command(command)));
        };
        if item_size(key.len(), store.flags, length) > self.max_item {
            let reply = unless(silent, reply::TOO_LARGE);
            let drops_old_item = is_meta || store.mode == StoreMode::Set;
            let event = if drops_old_item {
                Event::Oversized { key, reply }
            } else {
                Event::Reply(reply)
            };
            return self.skip_value(line_end, length, event);
        }
        let wanted = line_end + length + 2;
        let Some(raw) = input.get(..wanted) else {
            self.state = ParserState::Value { wanted };
            return (0, None);
        };
        let Some(value) = raw[line_end..].strip_suffix(b"\r\n") else {
            return (wanted, Some(Event::Reply(unless(silent, reply::BAD_CHUNK))));
        };
        store.value = value;
        command.raw = raw;
        (wanted, Some(Event::Command(command)))
    }

    fn skip_value<'a>(&mut self, end: usize, length: usize, event: Event<'a>) -> ParseStep<'a> {
        self.state = ParserState::Skip {
            remaining: length + 2,
        };
        (end, Some(event))
    }

    /// The keys take `keys` bytes from `start`, and the line goes on for `tail` bytes after them.
    #[inline]
    fn next_key<'a>(
        &mut self,
        input: &'a [u8],
        start: usize,
        fetch: Fetch,
        keys: usize,
        tail: usize,
    ) -> ParseStep<'a> {
        let mut words = Words(&input[start..start + keys]);
        let key = words.next().unwrap_or_default();
        let left = words.0.len();
        let last = left == 0;
        self.state = if last {
            START
        } else {
            ParserState::Keys {
                fetch,
                keys: left,
                tail,
            }
        };
        let used = start + keys - left + if last { tail } else { 0 };
        (used, Some(Event::Fetch { key, fetch, last }))
    }
}
