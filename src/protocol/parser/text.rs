//! The command lines of the text protocol. Mistakes are found in the order that memcached finds
//! them, since that decides the error line, whether `noreply` hides it, and whether a value is
//! skipped.

use super::line::{ParsedLine, unless, value_length};
use crate::protocol::limits::MAX_KEY;
use crate::protocol::listing::{KeySelection, ListingFormat, ListingRequest};
use crate::protocol::number::{lenient_i32, lenient_u32, strict_i32, strict_u32, strict_u64};
use crate::protocol::reply::{self, ErrorLine};
use crate::protocol::request::{Event, Fetch, Operation, Store, StoreMode};
use crate::protocol::words::{MAX_WORDS, Words};

pub fn takes_many_keys(line: &[u8]) -> bool {
    [&b"get "[..], b"gets ", b"gat ", b"gats "]
        .iter()
        .any(|verb| line.starts_with(verb))
}

pub fn parse(line: &[u8]) -> ParsedLine<'_> {
    let verb_end = line.iter().position(|&byte| byte == b' ');
    let (verb, rest) = line.split_at(verb_end.unwrap_or(line.len()));
    if let b"get" | b"gets" | b"gat" | b"gats" = verb {
        return fetch(verb, Words(rest));
    }
    let mut words: [&[u8]; MAX_WORDS] = [&[]; MAX_WORDS];
    let mut count = 0;
    for (slot, word) in words.iter_mut().zip(Words(line)) {
        *slot = word;
        count += 1;
    }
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
        b"mn" => ParsedLine::reply(reply::NO_OP, false),
        b"version" => ParsedLine::reply(reply::VERSION, false),
        b"stats" => stats(&words[1..]),
        b"quit" => ParsedLine::Event(Event::Close(b"")),
        b"watch" => ParsedLine::reply(reply::NOT_ALLOWED, false),
        _ => administrative(words, silent),
    }
}

fn fetch<'a>(verb: &[u8], mut keys: Words<'a>) -> ParsedLine<'a> {
    let expiry = if verb.starts_with(b"gat") {
        keys.next()
    } else {
        None
    };
    let Some(longest) = keys.map(<[u8]>::len).max() else {
        return ParsedLine::reply(reply::BAD_FORMAT, false);
    };
    let touch = expiry.map(strict_i32);
    if touch == Some(None) {
        ParsedLine::reply(reply::BAD_EXPIRY, false)
    } else if longest > MAX_KEY {
        ParsedLine::reply(reply::BAD_FORMAT, false)
    } else {
        ParsedLine::Keys {
            fetch: Fetch {
                with_cas: verb.ends_with(b"s"),
                touch: touch.flatten(),
            },
            keys: keys.0,
        }
    }
}

fn store<'a>(mode: StoreMode, words: &[&'a [u8]], silent: bool) -> ParsedLine<'a> {
    let &[_, key, flags, expiry, length, ..] = words else {
        return ParsedLine::reply(reply::BAD_FORMAT, false);
    };
    let Some(length) = value_length(length) else {
        return ParsedLine::reply(reply::BAD_FORMAT, false);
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
            ParsedLine::Command {
                key,
                silent,
                operation,
                length,
            }
        }
        _ => ParsedLine::Refused {
            reply: unless(silent, reply::BAD_FORMAT),
            length,
        },
    }
}

/// Extra words are refused. Newer memcached releases ignore them, so that `delete a b` quietly
/// deletes one key of two.
fn delete<'a>(words: &[&'a [u8]], silent: bool) -> ParsedLine<'a> {
    match *words {
        [_, key] | [_, key, b"0" | b"noreply"] | [_, key, b"0", b"noreply"] => {
            without_value(key, silent, Operation::Delete)
        }
        [_, _, _] | [_, _, _, _] => ParsedLine::reply(reply::BAD_DELETE, silent),
        _ => ParsedLine::reply(reply::ERROR, false),
    }
}

/// A command of the form `VERB KEY NUMBER`.
fn with_number<'a>(
    words: &[&'a [u8]],
    silent: bool,
    bad_number: ErrorLine,
    read: impl Fn(&[u8]) -> Option<Operation<'a>>,
) -> ParsedLine<'a> {
    let &[_, key, number, ..] = words else {
        return ParsedLine::reply(reply::BAD_FORMAT, false);
    };
    match read(number) {
        Some(operation) => without_value(key, silent, operation),
        None if key.len() > MAX_KEY => ParsedLine::reply(reply::BAD_FORMAT, silent),
        None => ParsedLine::reply(bad_number, silent),
    }
}

fn without_value<'a>(key: &'a [u8], silent: bool, operation: Operation<'a>) -> ParsedLine<'a> {
    if key.len() > MAX_KEY {
        ParsedLine::reply(reply::BAD_FORMAT, silent)
    } else {
        ParsedLine::Command {
            key,
            silent,
            operation,
            length: 0,
        }
    }
}

/// memcached accepts any prefix of some of these words, and tries them in this order.
fn stats<'a>(arguments: &[&'a [u8]]) -> ParsedLine<'a> {
    let starts = |index: usize, name: &[u8]| {
        arguments
            .get(index)
            .is_some_and(|word| name.starts_with(word))
    };
    ParsedLine::Event(match *arguments {
        [] => Event::Stats(b""),
        _ if starts(0, b"reset") => Event::Stats(b"reset"),
        _ if starts(0, b"detail") && starts(1, b"on") => Event::Stats(b"detail on"),
        _ if starts(0, b"detail") && starts(1, b"off") => Event::Stats(b"detail off"),
        _ if starts(0, b"detail") && starts(1, b"dump") => Event::Stats(b"detail dump"),
        _ if starts(0, b"detail") => Event::Reply(reply::BAD_DETAIL),
        _ if starts(0, b"settings") => Event::Stats(b"settings"),
        _ if starts(0, b"cachedump") => Event::List(ListingRequest {
            format: ListingFormat::Cachedump,
            selection: KeySelection::of_cachedump(&arguments[1..]),
        }),
        _ if starts(0, b"conns") => Event::Stats(b"conns"),
        [group, ..] => Event::Stats(group),
    })
}

fn crawl<'a>(format: ListingFormat, arguments: &[&[u8]], silent: bool) -> ParsedLine<'a> {
    match *arguments {
        [classes] if !silent => ParsedLine::Event(Event::List(ListingRequest {
            format,
            selection: KeySelection::of_crawl(classes),
        })),
        _ => ParsedLine::reply(reply::ERROR, silent),
    }
}

/// The commands that act on no key. Unlike the others, these may follow leading spaces.
fn administrative<'a>(words: &[&[u8]], silent: bool) -> ParsedLine<'a> {
    match *words {
        [b"flush_all"] | [b"flush_all", b"noreply"] => {
            ParsedLine::Event(Event::Flush { delay: 0, silent })
        }
        [b"flush_all", delay, ..] => match strict_i32(delay) {
            Some(delay) => ParsedLine::Event(Event::Flush { delay, silent }),
            None => ParsedLine::reply(reply::BAD_EXPIRY, silent),
        },
        [b"verbosity", level, ..] if strict_u32(level).is_some() => {
            ParsedLine::reply(reply::OK, silent)
        }
        [b"verbosity", ..] => ParsedLine::reply(reply::BAD_FORMAT, silent),
        [b"lru_crawler", verb, ref arguments @ ..] if b"metadump".starts_with(verb) => {
            crawl(ListingFormat::Metadump, arguments, silent)
        }
        [b"lru_crawler", verb, ref arguments @ ..] if b"mgdump".starts_with(verb) => {
            crawl(ListingFormat::Mgdump, arguments, silent)
        }
        [b"config", b"get", b"cluster"] => ParsedLine::Event(Event::ClusterConfig),
        [
            b"shutdown" | b"slabs" | b"cache_memlimit" | b"lru" | b"lru_crawler" | b"extstore"
            | b"refresh_certs",
            ..,
        ] => ParsedLine::reply(reply::NOT_ALLOWED, silent),
        // A web page can make a browser post commands to this port; they come after this line.
        [_, .., last] if last.starts_with(b"HTTP/") => ParsedLine::Event(Event::Close(b"")),
        _ => ParsedLine::reply(reply::ERROR, silent),
    }
}
