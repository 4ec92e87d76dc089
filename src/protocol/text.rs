//! The command lines of the text protocol. Faults are found in the order that memcached finds them,
//! since that decides the error, whether `noreply` hides it, and whether a value is skipped.

use super::number::{lenient_i32, lenient_u32, strict_i32, strict_u32, strict_u64};
use super::parser::{Line, unless};
use super::request::{Event, Fetch, Operation, Store, StoreMode};
use super::words::{MAX_WORDS, Words};
use super::{MAX_KEY, reply};

pub fn takes_many_keys(line: &[u8]) -> bool {
    [&b"get "[..], b"gets ", b"gat ", b"gats "]
        .iter()
        .any(|verb| line.starts_with(verb))
}

/// The length of a value, which with its line ending must fit an `i32`.
pub fn value_length(word: &[u8]) -> Option<usize> {
    strict_i32(word)
        .filter(|&length| length <= i32::MAX - 2)?
        .try_into()
        .ok()
}

pub fn parse(line: &[u8]) -> Line<'_> {
    let (verb, rest) = line.split_at(
        line.iter()
            .position(|&byte| byte == b' ')
            .unwrap_or(line.len()),
    );
    if let b"get" | b"gets" | b"gat" | b"gats" = verb {
        return fetch(verb, Words(rest));
    }
    let mut words: [&[u8]; MAX_WORDS] = [&[]; MAX_WORDS];
    let count = words
        .iter_mut()
        .zip(Words(line))
        .map(|(slot, word)| *slot = word)
        .count();
    let words = &words[..count];
    let silent = words.last().is_some_and(|word| *word == b"noreply");
    match verb {
        b"set" => store(StoreMode::Set, words, silent),
        b"add" => store(StoreMode::Add, words, silent),
        b"replace" => store(StoreMode::Replace, words, silent),
        b"append" => store(StoreMode::Append, words, silent),
        b"prepend" => store(StoreMode::Prepend, words, silent),
        b"cas" => store(StoreMode::Cas, words, silent),
        b"delete" => delete(words, silent),
        b"incr" => with_number(words, silent, reply::BAD_DELTA, |word| {
            strict_u64(word).map(Operation::Increment)
        }),
        b"decr" => with_number(words, silent, reply::BAD_DELTA, |word| {
            strict_u64(word).map(Operation::Decrement)
        }),
        b"touch" => with_number(words, silent, reply::BAD_EXPIRY, |word| {
            strict_i32(word).map(Operation::Touch)
        }),
        b"mn" => Line::reply(reply::NO_OP, false),
        b"version" => Line::reply(reply::VERSION, false),
        b"stats" => stats(&words[1..]),
        b"quit" => Line::Event(Event::Close(b"")),
        b"watch" => Line::reply(reply::NOT_ALLOWED, false),
        _ => rare(words, silent),
    }
}

fn fetch<'a>(verb: &[u8], mut keys: Words<'a>) -> Line<'a> {
    let expiry = if verb.starts_with(b"gat") {
        keys.next()
    } else {
        None
    };
    let Some(longest) = keys.map(<[u8]>::len).max() else {
        return Line::reply(reply::BAD_FORMAT, false);
    };
    let touch = expiry.map(strict_i32);
    if touch == Some(None) {
        Line::reply(reply::BAD_EXPIRY, false)
    } else if longest > MAX_KEY {
        Line::reply(reply::BAD_FORMAT, false)
    } else {
        Line::Keys {
            fetch: Fetch {
                with_cas: verb.ends_with(b"s"),
                touch: touch.flatten(),
            },
            keys: keys.0,
        }
    }
}

fn store<'a>(mode: StoreMode, words: &[&'a [u8]], silent: bool) -> Line<'a> {
    let &[_, key, flags, expiry, length, ..] = words else {
        return Line::reply(reply::BAD_FORMAT, false);
    };
    let Some(length) = value_length(length) else {
        return Line::reply(reply::BAD_FORMAT, false);
    };
    let compare = if mode == StoreMode::Cas {
        words.get(5).and_then(|word| strict_u64(word))
    } else {
        Some(0)
    };
    match (lenient_u32(flags), lenient_i32(expiry), compare) {
        (Some(flags), Some(expiry), Some(compare)) if key.len() <= MAX_KEY => {
            let operation = Operation::Store(Store {
                mode,
                flags,
                expiry,
                compare,
                value: &[],
            });
            Line::Command {
                key,
                silent,
                operation,
                length,
            }
        }
        _ => Line::Refused {
            reply: unless(silent, reply::BAD_FORMAT),
            length,
        },
    }
}

/// Newer releases ignore extra words, so that `delete a b` would quietly delete one key of two.
fn delete<'a>(words: &[&'a [u8]], silent: bool) -> Line<'a> {
    match *words {
        [_, key] | [_, key, b"0" | b"noreply"] | [_, key, b"0", b"noreply"] => {
            keyed(key, silent, Operation::Delete)
        }
        [_, _, _] | [_, _, _, _] => Line::reply(reply::BAD_DELETE, silent),
        _ => Line::reply(reply::ERROR, false),
    }
}

fn with_number<'a>(
    words: &[&'a [u8]],
    silent: bool,
    fault: &'static [u8],
    read: impl Fn(&[u8]) -> Option<Operation<'a>>,
) -> Line<'a> {
    let &[_, key, number, ..] = words else {
        return Line::reply(reply::BAD_FORMAT, false);
    };
    match read(number) {
        Some(operation) => keyed(key, silent, operation),
        None => Line::reply(
            if key.len() > MAX_KEY {
                reply::BAD_FORMAT
            } else {
                fault
            },
            silent,
        ),
    }
}

fn keyed<'a>(key: &'a [u8], silent: bool, operation: Operation<'a>) -> Line<'a> {
    if key.len() > MAX_KEY {
        Line::reply(reply::BAD_FORMAT, silent)
    } else {
        Line::Command {
            key,
            silent,
            operation,
            length: 0,
        }
    }
}

/// memcached takes any start of some of these words for the whole, and tries them in this order.
fn stats<'a>(arguments: &[&'a [u8]]) -> Line<'a> {
    let starts = |index: usize, name: &[u8]| {
        arguments
            .get(index)
            .is_some_and(|word| name.starts_with(word))
    };
    Line::Event(match *arguments {
        [] => Event::Stats(b""),
        _ if starts(0, b"reset") => Event::Stats(b"reset"),
        _ if starts(0, b"detail") && starts(1, b"on") => Event::Stats(b"detail on"),
        _ if starts(0, b"detail") && starts(1, b"off") => Event::Stats(b"detail off"),
        _ if starts(0, b"detail") && starts(1, b"dump") => Event::Stats(b"detail dump"),
        _ if starts(0, b"detail") => Event::Reply(reply::BAD_DETAIL),
        _ if starts(0, b"settings") => Event::Stats(b"settings"),
        _ if starts(0, b"cachedump") => Event::Reply(reply::NO_CACHEDUMP),
        _ if starts(0, b"conns") => Event::Stats(b"conns"),
        [group, ..] => Event::Stats(group),
    })
}

/// Commands that, unlike the rest, may follow leading spaces.
fn rare<'a>(words: &[&[u8]], silent: bool) -> Line<'a> {
    match *words {
        [b"flush_all"] | [b"flush_all", b"noreply"] => {
            Line::Event(Event::Flush { delay: 0, silent })
        }
        [b"flush_all", delay, ..] => match strict_i32(delay) {
            Some(delay) => Line::Event(Event::Flush { delay, silent }),
            None => Line::reply(reply::BAD_EXPIRY, silent),
        },
        [b"verbosity", level, ..] if strict_u32(level).is_some() => Line::reply(reply::OK, silent),
        [b"verbosity", ..] => Line::reply(reply::BAD_FORMAT, silent),
        [
            b"shutdown" | b"slabs" | b"cache_memlimit" | b"lru" | b"lru_crawler" | b"extstore"
            | b"refresh_certs",
            ..,
        ] => Line::reply(reply::NOT_ALLOWED, silent),
        // A web page can make a browser post commands to this port; they come after this line.
        [_, .., last] if last.starts_with(b"HTTP/") => Line::Event(Event::Close(b"")),
        _ => Line::reply(reply::ERROR, silent),
    }
}
