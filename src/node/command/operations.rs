//! The operations on an item that the text and meta protocols share. They write no reply.

use super::batch::Refused;
use crate::node::bucket::KeyEntry;
use crate::protocol::{Store, StoreMode, counter, item_size};
use crate::store::{Attributes, Item, StatusBits};

/// Refuses to return a value that is larger than the proxy has reserved memory for.
#[inline]
pub fn check_allowance(item: &Item, allowance: usize) -> Result<(), Refused> {
    if item.value().len() > allowance {
        Err(Refused::TooBig(item.value().len()))
    } else {
        Ok(())
    }
}

/// Why [`store`] changed nothing.
pub enum NotStored {
    /// The mode rules the write out, as `add` does for a key that has an item.
    Declined,
    /// The item's CAS token is not the one given.
    TokenMismatch,
    Missing,
}

/// What only a meta command can ask of [`store`].
#[derive(Clone, Copy, Default)]
pub struct StoreOptions {
    /// The new CAS token, or 0 for the node's next.
    pub token: u64,
    pub base64_key: bool,
    /// An append or a prepend creates a missing item.
    pub vivify: bool,
    /// A CAS token older than the item's stores the value as stale.
    pub invalidate: bool,
}

pub fn store(
    entry: &mut KeyEntry<'_>,
    request: &Store<'_>,
    options: StoreOptions,
) -> Result<Item, NotStored> {
    use StoreMode::{Add, Append, Cas, Prepend, Replace, Set};

    let old = if request.mode == Set {
        None
    } else {
        entry.item()
    };
    let mut new = entry.new_attributes(entry.expiry_time(request.expiry));
    if options.token != 0 {
        new.cas = options.token;
    }
    new.status = new.status.with(StatusBits::BASE64_KEY, options.base64_key);

    let Some(old) = old else {
        return match request.mode {
            Cas => Err(NotStored::Missing),
            Replace => Err(NotStored::Declined),
            Append | Prepend if !options.vivify => Err(NotStored::Declined),
            _ => Ok(entry.put(request.flags, [request.value, &[]], new)),
        };
    };
    let was = old.attributes();
    let compare = request.compare;
    match request.mode {
        Add => return Err(NotStored::Declined),
        Set | Replace => {}
        Cas if compare != 0 && compare == was.cas => {}
        Cas if compare != 0 && compare < was.cas && options.invalidate => {
            let was_token_sent = was.status.has(StatusBits::TOKEN_SENT);
            new.expires = was.expires;
            new.status = new
                .status
                .with(StatusBits::STALE, true)
                .with(StatusBits::TOKEN_SENT, was_token_sent);
        }
        Append | Prepend if compare == 0 || compare == was.cas => {
            return concatenate(entry, request, &old, new);
        }
        Cas | Append | Prepend => return Err(NotStored::TokenMismatch),
    }
    Ok(entry.put(request.flags, [request.value, &[]], new))
}

/// Appends or prepends. The item keeps its flags and its expiry.
fn concatenate(
    entry: &mut KeyEntry<'_>,
    request: &Store<'_>,
    old: &Item,
    new: Attributes,
) -> Result<Item, NotStored> {
    let length = old.value().len() + request.value.len();
    if item_size(entry.key().len(), old.flags(), length) > entry.max_item() {
        return Err(NotStored::Declined);
    }
    let value = if request.mode == StoreMode::Append {
        [old.value(), request.value]
    } else {
        [request.value, old.value()]
    };
    let attributes = Attributes {
        expires: old.attributes().expires,
        status: StatusBits::NONE,
        ..new
    };
    Ok(entry.put(old.flags(), value, attributes))
}

/// An increment or a decrement.
#[derive(Default)]
pub struct Arithmetic {
    pub is_increment: bool,
    pub amount: u64,
    /// The CAS token that the item must have, or 0 for any.
    pub compare: u64,
    /// The new CAS token, instead of the node's next.
    pub token: Option<u64>,
}

/// Why [`apply_arithmetic`] changed nothing.
pub enum ArithmeticFailure {
    NotANumber,
    TokenMismatch,
    Missing,
}

/// Returns the new item and its number. As in memcached, a number that fits in the old value is
/// padded to that length with spaces, and then the item keeps its status.
pub fn apply_arithmetic(
    entry: &mut KeyEntry<'_>,
    request: &Arithmetic,
) -> Result<(Item, u64), ArithmeticFailure> {
    let old = entry.item().ok_or(ArithmeticFailure::Missing)?;
    let was = old.attributes();
    if request.compare != 0 && request.compare != was.cas && !old.value().is_empty() {
        return Err(ArithmeticFailure::TokenMismatch);
    }
    let number = counter(old.value()).ok_or(ArithmeticFailure::NotANumber)?;
    let number = if request.is_increment {
        number.wrapping_add(request.amount)
    } else {
        number.saturating_sub(request.amount)
    };
    let mut digits = itoa::Buffer::new();
    let digits = digits.format(number).as_bytes();

    let mut attributes = entry.new_attributes(was.expires);
    attributes.cas = request.token.unwrap_or(attributes.cas);
    if digits.len() <= old.value().len() {
        attributes.status = was.status;
    }
    let padding = vec![b' '; old.value().len().saturating_sub(digits.len())];
    let item = entry.put(old.flags(), [digits, &padding], attributes);
    Ok((item, number))
}
