//! What the meta protocol's commands do to an item, and their replies. memcached's
//! `doc/protocol.txt` says what each flag's letter means.
//!
//! Flags act in the order sent, so that a `t` before a `T` reports the old lifetime.

use super::batch::RequestResult;
use super::operations::{
    self, Arithmetic, ArithmeticFailure, NotStored, StoreOptions, check_allowance,
};
use crate::net::buffer::Output;
use crate::node::bucket::KeyEntry;
use crate::node::value::push_value;
use crate::protocol::link::ReplyStatus;
use crate::protocol::{Meta, Store, encode_key, item_size, reply};
use crate::store::{Attributes, Item, NEVER, StatusBits};

/// `mg`
pub fn get(
    entry: &mut KeyEntry<'_>,
    meta: &Meta<'_>,
    allowance: usize,
    out: &mut Output,
) -> RequestResult {
    let (item, is_new) = match entry.item() {
        Some(item) => (item, false),
        None if meta.has(b'N') => (create(entry, meta, b""), true),
        None => {
            meta.miss(entry.key(), out.tail());
            return Ok(ReplyStatus::Missed);
        }
    };
    let mut attributes = item.attributes();
    let with_value = meta.has(b'v') && !(meta.has(b'C') && meta.compare == attributes.cas);
    if with_value {
        check_allowance(&item, allowance)?;
    }
    let status = attributes.status;
    let is_stale = status.has(StatusBits::STALE);
    let is_base64 = status.has(StatusBits::BASE64_KEY);
    // One client wins the right to recache the item, and the others are told that it has.
    let was_token_sent = status.has(StatusBits::TOKEN_SENT);
    let mut wins = is_new || (is_stale && !was_token_sent);

    push_code(out, with_value.then(|| item.value().len()));
    let now = entry.now();
    for (letter, flag) in meta.in_order() {
        match letter {
            b'T' => attributes.expires = entry.expiry_time(meta.expiry),
            b'N' if is_new => attributes.expires = entry.expiry_time(meta.vivify),
            b'R' => {
                wins |= !was_token_sent
                    && attributes.expires != NEVER
                    && attributes.expires < entry.expiry_time(meta.recache);
            }
            b's' => push_flag(out, letter, item.value().len()),
            b't' => push_flag(out, letter, lifetime(attributes.expires, now)),
            b'c' => push_flag(out, letter, attributes.cas),
            b'f' => push_flag(out, letter, item.flags()),
            b'l' => push_flag(out, letter, now.saturating_sub(attributes.accessed)),
            b'h' => push_flag(out, letter, u8::from(status.has(StatusBits::FETCHED))),
            _ => meta.echo(flag, entry.key(), is_base64, out.tail()),
        }
    }
    for (applies, flag) in [(was_token_sent, b" Z"), (is_stale, b" X"), (wins, b" W")] {
        if applies {
            out.push(flag);
        }
    }
    out.push(b"\r\n");
    if with_value {
        push_value(out, &item);
        out.push(b"\r\n");
    }

    attributes.status = status.with(StatusBits::TOKEN_SENT, was_token_sent || wins);
    entry.update(&item, attributes);
    if !meta.has(b'u') {
        entry.note_read(&item);
    }
    Ok(ReplyStatus::Done)
}

/// `ms`
pub fn set(
    entry: &mut KeyEntry<'_>,
    meta: &Meta<'_>,
    request: &Store<'_>,
    out: &mut Output,
) -> ReplyStatus {
    let options = StoreOptions {
        token: meta.token,
        base64_key: meta.has(b'b'),
        vivify: meta.has(b'N'),
        invalidate: meta.has(b'I'),
    };
    let stored = operations::store(entry, request, options);
    let (status, code) = match stored {
        Ok(_) if meta.has(b'q') => return ReplyStatus::Done,
        Ok(_) => (ReplyStatus::Done, b"HD"),
        Err(NotStored::Declined) => (ReplyStatus::Declined, b"NS"),
        Err(NotStored::TokenMismatch) => (ReplyStatus::Declined, b"EX"),
        Err(NotStored::Missing) => (ReplyStatus::Missed, b"NF"),
    };
    let (cas, length) = match stored {
        Ok(item) => (item.attributes().cas, item.value().len()),
        Err(_) => (0, request.value.len()),
    };
    out.push(code);
    for (letter, flag) in meta.in_order() {
        match letter {
            b'c' => push_flag(out, letter, cas),
            b's' => push_flag(out, letter, length),
            _ => meta.echo(flag, entry.key(), meta.has(b'b'), out.tail()),
        }
    }
    out.push(b"\r\n");
    status
}

/// `md`
pub fn delete(entry: &mut KeyEntry<'_>, meta: &Meta<'_>, out: &mut Output) -> ReplyStatus {
    let Some(mut item) = entry.item() else {
        meta.status(b"NF", entry.key(), out.tail());
        return ReplyStatus::Missed;
    };
    let cas = item.attributes().cas;
    if meta.has(b'C') && meta.compare != cas {
        meta.status(b"EX", entry.key(), out.tail());
        return ReplyStatus::Declined;
    }
    let removes_only_value = meta.has(b'x');
    if removes_only_value {
        let mut attributes = entry.new_attributes(entry.expiry_time(meta.expiry));
        attributes.cas = given_token(meta).unwrap_or(cas);
        item = entry.put(meta.flags, [&[], &[]], attributes);
    }
    if meta.has(b'I') {
        invalidate(entry, meta, &item);
    } else if !removes_only_value {
        entry.remove();
    }
    if !meta.has(b'q') {
        meta.status(b"HD", entry.key(), out.tail());
    }
    ReplyStatus::Done
}

/// Marks the item as stale, so that its next reader wins the right to recache it.
fn invalidate(entry: &mut KeyEntry<'_>, meta: &Meta<'_>, item: &Item) {
    let mut attributes = item.attributes();
    if meta.has(b'T') {
        attributes.expires = entry.expiry_time(meta.expiry);
    }
    attributes.status = attributes
        .status
        .with(StatusBits::STALE, true)
        .with(StatusBits::TOKEN_SENT, false);
    let next_token = entry.new_token();
    attributes.cas = given_token(meta).unwrap_or(next_token);
    entry.update(item, attributes);
}

/// `ma`
pub fn arithmetic(
    entry: &mut KeyEntry<'_>,
    meta: &Meta<'_>,
    is_increment: bool,
    out: &mut Output,
) -> ReplyStatus {
    let request = Arithmetic {
        is_increment,
        amount: meta.delta,
        compare: meta.compare,
        token: given_token(meta),
    };
    let mut digits = itoa::Buffer::new();
    let (item, number, is_new) = match operations::apply_arithmetic(entry, &request) {
        Ok((item, number)) => (item, number, false),
        Err(ArithmeticFailure::Missing) if meta.has(b'N') => {
            let item = create(entry, meta, digits.format(meta.initial).as_bytes());
            (item, meta.initial, true)
        }
        Err(ArithmeticFailure::Missing) => {
            meta.status(b"NF", entry.key(), out.tail());
            return ReplyStatus::Missed;
        }
        Err(ArithmeticFailure::TokenMismatch) => {
            meta.status(b"EX", entry.key(), out.tail());
            return ReplyStatus::Declined;
        }
        Err(ArithmeticFailure::NotANumber) => {
            out.push(reply::NOT_A_NUMBER);
            return ReplyStatus::Declined;
        }
    };
    let digits = digits.format(number).as_bytes();
    let mut attributes = item.attributes();

    let reply_start = out.tail().len();
    push_code(out, meta.has(b'v').then_some(digits.len()));
    for (letter, flag) in meta.in_order() {
        match letter {
            b'T' => attributes.expires = entry.expiry_time(meta.expiry),
            b'N' if is_new => attributes.expires = entry.expiry_time(meta.vivify),
            b'c' => push_flag(out, letter, attributes.cas),
            b't' => push_flag(out, letter, lifetime(attributes.expires, entry.now())),
            _ => meta.echo(flag, entry.key(), meta.has(b'b'), out.tail()),
        }
    }
    out.push(b"\r\n");
    if meta.has(b'v') {
        out.push(digits);
        out.push(b"\r\n");
    }
    // A quiet request has no reply, but its flags have still acted.
    if meta.has(b'q') {
        out.tail().truncate(reply_start);
    }
    entry.update(&item, attributes);
    ReplyStatus::Done
}

/// `me`
pub fn debug(entry: &mut KeyEntry<'_>, out: &mut Output) -> ReplyStatus {
    let Some(item) = entry.item() else {
        out.push(b"EN\r\n");
        return ReplyStatus::Missed;
    };
    let Attributes {
        cas,
        expires,
        accessed,
        status,
    } = item.attributes();
    out.push(b"ME ");
    if status.has(StatusBits::BASE64_KEY) {
        encode_key(entry.key(), out.tail());
    } else {
        out.push(entry.key());
    }
    let lifetime = lifetime(expires, entry.now());
    let idle = entry.now().saturating_sub(accessed);
    let fetched = if status.has(StatusBits::FETCHED) {
        "yes"
    } else {
        "no"
    };
    let size = item_size(entry.key().len(), item.flags(), item.value().len());
    let details =
        format!(" exp={lifetime} la={idle} cas={cas} fetch={fetched} cls=1 size={size}\r\n");
    out.push(details.as_bytes());
    ReplyStatus::Done
}

/// Creates the item that `N` asks for on a miss. It gets its expiry when that flag is reached.
fn create(entry: &mut KeyEntry<'_>, meta: &Meta<'_>, value: &[u8]) -> Item {
    let mut attributes = entry.new_attributes(NEVER);
    attributes.cas = given_token(meta).unwrap_or(attributes.cas);
    entry.put(0, [value, &[]], attributes)
}

/// The CAS token that the client wants the item to get.
fn given_token(meta: &Meta<'_>) -> Option<u64> {
    meta.has(b'E').then_some(meta.token)
}

/// The seconds that an item has left, or -1 if it never expires.
fn lifetime(expires: u32, now: u32) -> i64 {
    if expires == NEVER {
        -1
    } else {
        expires.saturating_sub(now).into()
    }
}

/// `VA` and a length when a value follows, and `HD` when none does.
fn push_code(out: &mut Output, value_length: Option<usize>) {
    match value_length {
        Some(length) => {
            out.push(b"VA ");
            out.push_number(length);
        }
        None => out.push(b"HD"),
    }
}

fn push_flag(out: &mut Output, letter: u8, number: impl itoa::Integer) {
    out.push(&[b' ', letter]);
    out.push_number(number);
}
