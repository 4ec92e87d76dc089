//! What the text protocol's commands do to an item, and the two operations that the meta protocol shares.

use super::meta_commands;
use super::record::push_value;
use super::serving::{Batch, Entry, Outcome, Refused};
use crate::net::buffer::Output;
use crate::placement::KeyHash;
use crate::protocol::link::ReplyStatus;
use crate::protocol::{
    Command, Effect, Fetch, Operation, Store, StoreMode, Verb, counter, item_size, reply,
};
use crate::store::{Attributes, Item, ItemTable, Marks};

pub const NOT_FOUND: &[u8] = b"NOT_FOUND\r\n";

impl Batch<'_> {
    /// Appends one key's `VALUE` block, if it has an item of at most `allowance` bytes.
    #[inline]
    pub fn fetch(
        &mut self,
        hash: KeyHash,
        key: &[u8],
        fetch: Fetch,
        allowance: usize,
        out: &mut Output,
    ) -> Outcome {
        self.with_entry(hash, key, fetch.verb(), fetch.effect(), |entry| {
            let now = entry.now;
            match entry.peek() {
                Ok(None) => return Ok(ReplyStatus::Missed),
                Ok(Some(item)) if fetch.touch.is_none() => {
                    check_allowance(&item, allowance)?;
                    push_block(&item, fetch.with_cas, out);
                    if ItemTable::note_read(&item, now) {
                        let item = item.keep();
                        entry.publish_standing(item);
                    }
                    return Ok(ReplyStatus::Done);
                }
                _ => {}
            }
            let Some(item) = entry.item() else {
                return Ok(ReplyStatus::Missed);
            };
            check_allowance(&item, allowance)?;
            touch(entry, &item, fetch.touch);
            push_block(&item, fetch.with_cas, out);
            Ok(ReplyStatus::Done)
        })
    }

    /// Appends the command's whole reply.
    pub fn run(
        &mut self,
        hash: KeyHash,
        command: &Command<'_>,
        allowance: usize,
        out: &mut Output,
    ) -> Outcome {
        let (operation, effect) = (&command.operation, command.operation.effect());
        let mut foreseen = 0;
        if let Operation::Store(store) | Operation::MetaSet(_, store) = operation {
            foreseen = Item::cost_of(command.key.len() + store.value.len());
            self.node.make_room(self.layout, foreseen);
        }
        let expected = self.node.memory.used() + foreseen;
        let traffic = self.traffic;
        let outcome = self.with_entry(hash, command.key, operation.verb(), effect, |entry| {
            let mut digits = itoa::Buffer::new();
            let (status, reply): (ReplyStatus, [&[u8]; 2]) = match operation {
                Operation::Store(request) => match store(entry, request, Options::default()) {
                    Ok(_) => (ReplyStatus::Done, [b"STORED\r\n", b""]),
                    Err(NotStored::Declined) => (ReplyStatus::Declined, [b"NOT_STORED\r\n", b""]),
                    Err(NotStored::Changed) => (ReplyStatus::Declined, [b"EXISTS\r\n", b""]),
                    Err(NotStored::Missing) => (ReplyStatus::Missed, [NOT_FOUND, b""]),
                },
                Operation::Delete => match entry.item() {
                    Some(_) => {
                        entry.remove();
                        (ReplyStatus::Done, [b"DELETED\r\n", b""])
                    }
                    None => (ReplyStatus::Missed, [NOT_FOUND, b""]),
                },
                Operation::Touch(expiry) => match entry.item() {
                    Some(item) => {
                        touch(entry, &item, Some(*expiry));
                        (ReplyStatus::Done, [b"TOUCHED\r\n", b""])
                    }
                    None => (ReplyStatus::Missed, [NOT_FOUND, b""]),
                },
                Operation::Increment(amount) | Operation::Decrement(amount) => {
                    match count(
                        entry,
                        matches!(operation, Operation::Increment(_)),
                        *amount,
                        0,
                        |attributes| attributes,
                    ) {
                        Ok((_, number)) => (
                            ReplyStatus::Done,
                            [digits.format(number).as_bytes(), b"\r\n"],
                        ),
                        Err(NotStored::Missing) => (ReplyStatus::Missed, [NOT_FOUND, b""]),
                        Err(_) => (ReplyStatus::Declined, [reply::NOT_A_NUMBER, b""]),
                    }
                }
                Operation::MetaGet(meta) => return meta_commands::get(entry, meta, allowance, out),
                Operation::MetaSet(meta, request) => {
                    return Ok(meta_commands::set(entry, meta, request, out));
                }
                Operation::MetaDelete(meta) => return Ok(meta_commands::delete(entry, meta, out)),
                Operation::MetaArithmetic { meta, increment } => {
                    return Ok(meta_commands::arithmetic(entry, meta, *increment, out));
                }
                Operation::MetaDebug => {
                    traffic.inspections.add(1);
                    return Ok(meta_commands::debug(entry, out));
                }
            };
            if !command.silent {
                reply.into_iter().for_each(|part| out.push(part));
            }
            Ok(status)
        });
        // An append, an item made on a miss, or a table's growth can take more than was made room for.
        if effect == Effect::Write
            && let unforeseen @ 1.. = self.node.memory.used().saturating_sub(expected)
        {
            self.node.make_up_for(self.layout, unforeseen);
        }
        outcome
    }

    /// Removes the item that an oversized write would have replaced.
    pub fn discard(&mut self, hash: KeyHash, key: &[u8]) -> Outcome {
        self.with_entry(hash, key, Verb::Set, Effect::Write, |entry| {
            entry.remove();
            Ok(ReplyStatus::Declined)
        })
    }
}

#[inline]
pub fn check_allowance(item: &Item, allowance: usize) -> Result<(), Refused> {
    if item.value().len() > allowance {
        Err(Refused::TooBig(item.value().len()))
    } else {
        Ok(())
    }
}

#[inline]
fn push_block(item: &Item, with_cas: bool, out: &mut Output) {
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

fn touch(entry: &mut Entry<'_>, item: &Item, expiry: Option<i32>) {
    entry.note_read(item);
    if let Some(expiry) = expiry {
        entry.update(
            item,
            Attributes {
                expires: entry.deadline(expiry),
                ..item.attributes()
            },
        );
    }
}

pub enum NotStored {
    Declined,
    /// The item's token is not the one given.
    Changed,
    Missing,
}

/// What only a meta command can ask of a store.
#[derive(Clone, Copy, Default)]
pub struct Options {
    /// The new token, or 0 for the next.
    pub token: u64,
    pub base64_key: bool,
    /// An append or a prepend creates a missing item.
    pub vivify: bool,
    /// A token older than the item's stores the value as stale.
    pub invalidate: bool,
}

pub fn store(
    entry: &mut Entry<'_>,
    request: &Store<'_>,
    options: Options,
) -> Result<Item, NotStored> {
    use StoreMode::*;
    let old = if request.mode == Set {
        None
    } else {
        entry.item()
    };
    let mut new = entry.fresh(entry.deadline(request.expiry));
    new.cas = if options.token == 0 {
        new.cas
    } else {
        options.token
    };
    new.marks = new.marks.with(Marks::BASE64_KEY, options.base64_key);
    let Some(old) = old else {
        return match request.mode {
            Cas => Err(NotStored::Missing),
            Replace => Err(NotStored::Declined),
            Append | Prepend if !options.vivify => Err(NotStored::Declined),
            _ => Ok(entry.put(request.flags, [request.value, &[]], new)),
        };
    };
    let (was, compare) = (old.attributes(), request.compare);
    match request.mode {
        Add => return Err(NotStored::Declined),
        Set | Replace => {}
        Cas if compare != 0 && compare == was.cas => {}
        Cas if compare != 0 && compare < was.cas && options.invalidate => {
            new.expires = was.expires;
            new.marks = new
                .marks
                .with(Marks::STALE, true)
                .with(Marks::TOKEN_SENT, was.marks.has(Marks::TOKEN_SENT));
        }
        Append | Prepend if compare == 0 || compare == was.cas => {
            if item_size(
                entry.key.len(),
                old.flags(),
                old.value().len() + request.value.len(),
            ) > entry.node.max_item
            {
                return Err(NotStored::Declined);
            }
            let parts = if request.mode == Append {
                [old.value(), request.value]
            } else {
                [request.value, old.value()]
            };
            return Ok(entry.put(
                old.flags(),
                parts,
                Attributes {
                    expires: was.expires,
                    marks: Marks::NONE,
                    ..new
                },
            ));
        }
        Cas | Append | Prepend => return Err(NotStored::Changed),
    }
    Ok(entry.put(request.flags, [request.value, &[]], new))
}

/// Increments or decrements. As in memcached, a number that fits its old value is padded to that
/// length with spaces, and keeps the item's marks. `Declined` means that the value is not a number.
pub fn count(
    entry: &mut Entry<'_>,
    increment: bool,
    amount: u64,
    compare: u64,
    adjust: impl FnOnce(Attributes) -> Attributes,
) -> Result<(Item, u64), NotStored> {
    let old = entry.item().ok_or(NotStored::Missing)?;
    let was = old.attributes();
    if compare != 0 && compare != was.cas && !old.value().is_empty() {
        return Err(NotStored::Changed);
    }
    let number = counter(old.value()).ok_or(NotStored::Declined)?;
    let number = if increment {
        number.wrapping_add(amount)
    } else {
        number.saturating_sub(amount)
    };
    let mut digits = itoa::Buffer::new();
    let digits = digits.format(number).as_bytes();
    let padding = old.value().len().checked_sub(digits.len());
    let marks = if padding.is_some() {
        was.marks
    } else {
        Marks::NONE
    };
    let attributes = adjust(Attributes {
        marks,
        ..entry.fresh(was.expires)
    });
    Ok((
        entry.put(
            old.flags(),
            [digits, &vec![b' '; padding.unwrap_or(0)]],
            attributes,
        ),
        number,
    ))
}
