//! Writes an item's value into a reply or a record.

use bytes::Bytes;

use crate::net::buffer::Output;
use crate::store::Item;

/// Copies a small value, and appends a large value by reference.
#[inline]
pub fn push_value(out: &mut Output, item: &Item) {
    let value = item.value();
    if value.len() < Output::LARGE {
        out.push(value);
    } else {
        out.push_shared(Bytes::from_owner(item.clone()));
    }
}
