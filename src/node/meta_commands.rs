//! What the meta protocol's commands do to an item. Flags act in the order sent, so that a `t` before
//! a `T` reports the old lifetime.

use super::commands::{self, NotStored, Options, check_allowance};
use super::record::push_value;
use super::serving::{Entry, Outcome};
use crate::net::buffer::Output;
use crate::protocol::link::ReplyStatus;
use crate::protocol::{Meta, Store, encode_key, item_size, reply};
use crate::store::{Attributes, Marks, NEVER};

fn push_flag(out: &mut Output, letter: u8, number: impl itoa::Integer) {
    out.push(&[b' ', letter]);
    out.push_number(number);
}

fn lifetime(expires: u32, now: u32) -> i64 {
    if expires == NEVER {
        -1
    } else {
        expires.saturating_sub(now).into()
    }
}

/// `VA` and a length when a value follows, and `HD` when none does.
fn push_code(out: &mut Output, value: Option<usize>) {
    match value {
        Some(length) => {
            out.push(b"VA ");
            out.push_number(length);
        }
        None => out.push(b"HD"),
    }
}

fn token_or(meta: &Meta<'_>, otherwise: u64) -> u64 {
    if meta.has(b'E') {
        meta.token
    } else {
        otherwise
    }
}

pub fn get(entry: &mut Entry<'_>, meta: &Meta<'_>, allowance: usize, out: &mut Output) -> Outcome {
    let (item, is_new) = match entry.item() {
        Some(item) => (item, false),
        None if meta.has(b'N') => {
            let fresh = entry.fresh(NEVER);
            (
                entry.put(
                    0,
                    [&[], &[]],
                    Attributes {
                        cas: token_or(meta, fresh.cas),
                        ..fresh
                    },
                ),
                true,
            )
        }
        None => {
            meta.miss(entry.key, out.tail());
            return Ok(ReplyStatus::Missed);
        }
    };
    let (mut state, mut wins) = (item.attributes(), is_new);
    let with_value = meta.has(b'v') && !(meta.has(b'C') && meta.compare == state.cas);
    check_allowance(&item, if with_value { allowance } else { usize::MAX })?;
    let was_sent = state.marks.has(Marks::TOKEN_SENT);
    push_code(out, with_value.then(|| item.value().len()));
    for (letter, flag) in meta.in_order() {
        match letter {
            b'T' => state.expires = entry.deadline(meta.expiry),
            b'N' if is_new => state.expires = entry.deadline(meta.vivify),
            b'R' => {
                wins |= !was_sent
                    && state.expires != NEVER
                    && state.expires < entry.deadline(meta.recache)
            }
            b's' => push_flag(out, letter, item.value().len()),
            b't' => push_flag(out, letter, lifetime(state.expires, entry.now)),
            b'c' => push_flag(out, letter, state.cas),
            b'f' => push_flag(out, letter, item.flags()),
            b'l' => push_flag(out, letter, entry.now.saturating_sub(state.accessed)),
            b'h' => push_flag(out, letter, u8::from(state.marks.has(Marks::FETCHED))),
            _ => meta.echo(
                flag,
                entry.key,
                state.marks.has(Marks::BASE64_KEY),
                out.tail(),
            ),
        }
    }
    let is_stale = state.marks.has(Marks::STALE);
    wins |= is_stale && !was_sent;
    for (is_due, flag) in [
        (was_sent, b" Z"),
        (is_stale, b" X"),
        (wins, b" W"),
        (true, b"\r\n"),
    ] {
        if is_due {
            out.push(flag);
        }
    }
    if with_value {
        push_value(out, &item);
        out.push(b"\r\n");
    }
    entry.update(
        &item,
        Attributes {
            marks: state.marks.with(Marks::TOKEN_SENT, was_sent || wins),
            ..state
        },
    );
    if !meta.has(b'u') {
        entry.note_read(&item);
    }
    Ok(ReplyStatus::Done)
}

pub fn set(
    entry: &mut Entry<'_>,
    meta: &Meta<'_>,
    request: &Store<'_>,
    out: &mut Output,
) -> ReplyStatus {
    let options = Options {
        token: meta.token,
        base64_key: meta.has(b'b'),
        vivify: meta.has(b'N'),
        invalidate: meta.has(b'I'),
    };
    let stored = commands::store(entry, request, options);
    let (status, code) = match stored {
        Ok(_) if meta.has(b'q') => return ReplyStatus::Done,
        Ok(_) => (ReplyStatus::Done, b"HD"),
        Err(NotStored::Declined) => (ReplyStatus::Declined, b"NS"),
        Err(NotStored::Changed) => (ReplyStatus::Declined, b"EX"),
        Err(NotStored::Missing) => (ReplyStatus::Missed, b"NF"),
    };
    let (cas, length) = stored.map_or((0, request.value.len()), |item| {
        (item.attributes().cas, item.value().len())
    });
    out.push(code);
    for (letter, flag) in meta.in_order() {
        match letter {
            b'c' => push_flag(out, letter, cas),
            b's' => push_flag(out, letter, length),
            _ => meta.echo(flag, entry.key, meta.has(b'b'), out.tail()),
        }
    }
    out.push(b"\r\n");
    status
}

pub fn delete(entry: &mut Entry<'_>, meta: &Meta<'_>, out: &mut Output) -> ReplyStatus {
    let Some(mut item) = entry.item() else {
        meta.status(b"NF", entry.key, out.tail());
        return ReplyStatus::Missed;
    };
    let cas = item.attributes().cas;
    if meta.has(b'C') && meta.compare != cas {
        meta.status(b"EX", entry.key, out.tail());
        return ReplyStatus::Declined;
    }
    if meta.has(b'x') {
        let emptied = Attributes {
            cas: token_or(meta, cas),
            ..entry.fresh(entry.deadline(meta.expiry))
        };
        item = entry.put(meta.flags, [&[], &[]], emptied);
    }
    if meta.has(b'I') {
        let was = item.attributes();
        let expires = if meta.has(b'T') {
            entry.deadline(meta.expiry)
        } else {
            was.expires
        };
        let marks = was
            .marks
            .with(Marks::STALE, true)
            .with(Marks::TOKEN_SENT, false);
        let cas = token_or(meta, entry.new_token());
        entry.update(
            &item,
            Attributes {
                cas,
                expires,
                marks,
                ..was
            },
        );
    } else if !meta.has(b'x') {
        entry.remove();
    }
    if !meta.has(b'q') {
        meta.status(b"HD", entry.key, out.tail());
    }
    ReplyStatus::Done
}

pub fn arithmetic(
    entry: &mut Entry<'_>,
    meta: &Meta<'_>,
    increment: bool,
    out: &mut Output,
) -> ReplyStatus {
    let mut digits = itoa::Buffer::new();
    let with_token = |attributes: Attributes| Attributes {
        cas: token_or(meta, attributes.cas),
        ..attributes
    };
    let (item, number, is_new) =
        match commands::count(entry, increment, meta.delta, meta.compare, with_token) {
            Ok((item, number)) => (item, number, false),
            Err(NotStored::Missing) if meta.has(b'N') => {
                let attributes = with_token(entry.fresh(NEVER));
                (
                    entry.put(0, [digits.format(meta.initial).as_bytes(), &[]], attributes),
                    meta.initial,
                    true,
                )
            }
            Err(NotStored::Missing) => {
                meta.status(b"NF", entry.key, out.tail());
                return ReplyStatus::Missed;
            }
            Err(NotStored::Changed) => {
                meta.status(b"EX", entry.key, out.tail());
                return ReplyStatus::Declined;
            }
            Err(NotStored::Declined) => {
                out.push(reply::NOT_A_NUMBER);
                return ReplyStatus::Declined;
            }
        };
    let (digits, mut state, start) = (
        digits.format(number).as_bytes(),
        item.attributes(),
        out.tail().len(),
    );
    push_code(out, meta.has(b'v').then_some(digits.len()));
    for (letter, flag) in meta.in_order() {
        match letter {
            b'T' => state.expires = entry.deadline(meta.expiry),
            b'N' if is_new => state.expires = entry.deadline(meta.vivify),
            b'c' => push_flag(out, letter, state.cas),
            b't' => push_flag(out, letter, lifetime(state.expires, entry.now)),
            _ => meta.echo(flag, entry.key, meta.has(b'b'), out.tail()),
        }
    }
    out.push(b"\r\n");
    if meta.has(b'v') {
        out.push(digits);
        out.push(b"\r\n");
    }
    if meta.has(b'q') {
        out.tail().truncate(start);
    }
    entry.update(&item, state);
    ReplyStatus::Done
}

pub fn debug(entry: &mut Entry<'_>, out: &mut Output) -> ReplyStatus {
    let Some(item) = entry.item() else {
        out.push(b"EN\r\n");
        return ReplyStatus::Missed;
    };
    let Attributes {
        cas,
        expires,
        accessed,
        marks,
    } = item.attributes();
    out.push(b"ME ");
    if marks.has(Marks::BASE64_KEY) {
        encode_key(entry.key, out.tail())
    } else {
        out.push(entry.key)
    }
    let (lifetime, idle) = (
        lifetime(expires, entry.now),
        entry.now.saturating_sub(accessed),
    );
    let fetched = if marks.has(Marks::FETCHED) {
        "yes"
    } else {
        "no"
    };
    let size = item_size(entry.key.len(), item.flags(), item.value().len());
    out.push(
        format!(" exp={lifetime} la={idle} cas={cas} fetch={fetched} cls=1 size={size}\r\n")
            .as_bytes(),
    );
    ReplyStatus::Done
}
