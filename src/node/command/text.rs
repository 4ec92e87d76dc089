//! Runs a parsed request, and writes its reply. The classic text commands are here, and meta
//! commands are passed on to `meta`.
//!
//! `allowance` is the length of the largest value that a reply may carry.

use super::batch::{Batch, Refused, RequestResult};
use super::meta;
use super::operations::{
    self, Arithmetic, ArithmeticFailure, NotStored, StoreOptions, check_allowance,
};
use crate::net::buffer::Output;
use crate::node::bucket::{KeyEntry, Peeked};
use crate::node::value::push_value;
use crate::placement::KeyHash;
use crate::protocol::link::ReplyStatus;
use crate::protocol::{Command, Effect, Fetch, Operation, Store, Verb, reply};
use crate::store::{Attributes, Item, ItemTable};

/// One key of a `get`, `gets`, `gat` or `gats`. Appends its `VALUE` block if the key has an item.
#[inline]
pub fn fetch(
    batch: &mut Batch<'_>,
    hash: KeyHash,
    key: &[u8],
    fetch: Fetch,
    allowance: usize,
    out: &mut Output,
) -> RequestResult {
    batch.with_entry(hash, key, fetch.verb(), fetch.effect(), |entry| {
        let now = entry.now();
        match entry.peek() {
            Peeked::Missing => return Ok(ReplyStatus::Missed),
            Peeked::Found(item) if fetch.touch.is_none() => {
                check_allowance(&item, allowance)?;
                push_value_block(&item, fetch.with_cas, out);
                if ItemTable::note_read(&item, now) {
                    let item = item.into_owned();
                    entry.stream_eviction_state(item);
                }
                return Ok(ReplyStatus::Done);
            }
            Peeked::Found(_) | Peeked::NeedsStreaming => {}
        }
        let Some(item) = entry.item() else {
            return Ok(ReplyStatus::Missed);
        };
        check_allowance(&item, allowance)?;
        entry.note_read(&item);
        if let Some(expiry) = fetch.touch {
            set_expiry(entry, &item, expiry);
        }
        push_value_block(&item, fetch.with_cas, out);
        Ok(ReplyStatus::Done)
    })
}

/// Any other command for one key. Appends its whole reply.
pub fn run(
    batch: &mut Batch<'_>,
    hash: KeyHash,
    command: &Command<'_>,
    allowance: usize,
    out: &mut Output,
) -> RequestResult {
    let operation = &command.operation;
    let effect = operation.effect();
    let mut expected_cost = 0;
    if let Operation::Store(store) | Operation::MetaSet(_, store) = operation {
        expected_cost = Item::cost_of(command.key.len() + store.value.len());
        batch.make_space(expected_cost);
    }
    let expected_memory = batch.memory_used() + expected_cost;

    let traffic = batch.traffic();
    let result = batch.with_entry(hash, command.key, operation.verb(), effect, |entry| {
        let reply = match operation {
            Operation::Store(request) => store(entry, request),
            Operation::Delete => delete(entry),
            Operation::Touch(expiry) => touch(entry, *expiry),
            Operation::Increment(amount) => arithmetic(entry, true, *amount),
            Operation::Decrement(amount) => arithmetic(entry, false, *amount),
            Operation::MetaGet(flags) => return meta::get(entry, flags, allowance, out),
            Operation::MetaSet(flags, request) => return Ok(meta::set(entry, flags, request, out)),
            Operation::MetaDelete(flags) => return Ok(meta::delete(entry, flags, out)),
            Operation::MetaArithmetic { meta, increment } => {
                return Ok(meta::arithmetic(entry, meta, *increment, out));
            }
            Operation::MetaDebug => {
                traffic.inspections.add(1);
                return Ok(meta::debug(entry, out));
            }
        };
        if !command.silent {
            reply.push_to(out);
        }
        Ok(reply.status())
    });

    // An append, an item made on a miss, or a table's growth can take more than was expected.
    if effect == Effect::Write {
        batch.evict_for_growth_past(expected_memory);
    }
    result
}

/// Removes the item that an oversized write would have replaced.
pub fn discard(batch: &mut Batch<'_>, hash: KeyHash, key: &[u8]) -> RequestResult {
    batch.with_entry(hash, key, Verb::Set, Effect::Write, |entry| {
        entry.remove();
        Ok(ReplyStatus::Declined)
    })
}

/// Is refused just when a write of the key would be, and otherwise declines.
#[cold]
pub fn probe(batch: &mut Batch<'_>, hash: KeyHash, key: &[u8]) -> RequestResult {
    let mut is_accepted = false;
    let result = batch.with_entry(hash, key, Verb::Delete, Effect::Write, |_| {
        is_accepted = true;
        // An error keeps the probe from being counted as a request, and from waiting for backups.
        Err(Refused::Unavailable)
    });
    match result {
        _ if is_accepted => Ok(ReplyStatus::Declined),
        Err(Refused::Importing) if batch.import().refuses(key) => Err(Refused::Unavailable),
        Err(Refused::Importing) => Ok(ReplyStatus::Declined),
        refused => refused,
    }
}

/// The one-line reply to a classic command.
#[derive(Clone, Copy)]
enum ClassicReply {
    Done(&'static [u8]),
    Number(u64),
    Declined(&'static [u8]),
    NotFound,
}

impl ClassicReply {
    #[inline]
    fn status(self) -> ReplyStatus {
        match self {
            Self::Done(_) | Self::Number(_) => ReplyStatus::Done,
            Self::Declined(_) => ReplyStatus::Declined,
            Self::NotFound => ReplyStatus::Missed,
        }
    }

    #[inline]
    fn push_to(self, out: &mut Output) {
        match self {
            Self::Done(line) | Self::Declined(line) => out.push(line),
            Self::Number(number) => {
                out.push_number(number);
                out.push(b"\r\n");
            }
            Self::NotFound => out.push(b"NOT_FOUND\r\n"),
        }
    }
}

#[inline]
fn store(entry: &mut KeyEntry<'_>, request: &Store<'_>) -> ClassicReply {
    match operations::store(entry, request, StoreOptions::default()) {
        Ok(_) => ClassicReply::Done(b"STORED\r\n"),
        Err(NotStored::Declined) => ClassicReply::Declined(b"NOT_STORED\r\n"),
        Err(NotStored::TokenMismatch) => ClassicReply::Declined(b"EXISTS\r\n"),
        Err(NotStored::Missing) => ClassicReply::NotFound,
    }
}

fn delete(entry: &mut KeyEntry<'_>) -> ClassicReply {
    if entry.item().is_none() {
        return ClassicReply::NotFound;
    }
    entry.remove();
    ClassicReply::Done(b"DELETED\r\n")
}

fn touch(entry: &mut KeyEntry<'_>, expiry: i32) -> ClassicReply {
    let Some(item) = entry.item() else {
        return ClassicReply::NotFound;
    };
    entry.note_read(&item);
    set_expiry(entry, &item, expiry);
    ClassicReply::Done(b"TOUCHED\r\n")
}

fn arithmetic(entry: &mut KeyEntry<'_>, is_increment: bool, amount: u64) -> ClassicReply {
    let request = Arithmetic {
        is_increment,
        amount,
        ..Arithmetic::default()
    };
    match operations::apply_arithmetic(entry, &request) {
        Ok((_, number)) => ClassicReply::Number(number),
        Err(ArithmeticFailure::Missing) => ClassicReply::NotFound,
        Err(_) => ClassicReply::Declined(reply::NOT_A_NUMBER),
    }
}

fn set_expiry(entry: &mut KeyEntry<'_>, item: &Item, expiry: i32) {
    let attributes = Attributes {
        expires: entry.expiry_time(expiry),
        ..item.attributes()
    };
    entry.update(item, attributes);
}

#[inline]
fn push_value_block(item: &Item, with_cas: bool, out: &mut Output) {
    out.push(b"VALUE ");
    out.push(item.key());
    match item.flags() {
        0 => out.push(b" 0 "),
        flags => {
            out.push(b" ");
            out.push_number(flags);
            out.push(b" ");
        }
    }
    out.push_number(item.value().len());
    if with_cas {
        out.push(b" ");
        out.push_number(item.attributes().cas);
    }
    out.push(b"\r\n");
    push_value(out, item);
    out.push(b"\r\n");
}
