//! The protocol's limits on sizes, in bytes.

pub const MAX_KEY: usize = 250;
/// The most that `--max-item-size` can be, which bounds every frame between processes.
pub const MAX_ITEM: usize = 128 << 20;
pub const MAX_LINE: usize = 16 << 10;
/// The limit on a line that takes many keys, in place of [`MAX_LINE`].
pub const MAX_GET_LINE: usize = 4 << 20;

/// An item's size as memcached counts it against its limit, so that the same values fit. memcached
/// stores client flags only if they are not 0.
pub fn item_size(key_length: usize, flags: u32, value_length: usize) -> usize {
    let overhead = if flags == 0 { 59 } else { 63 };
    key_length + value_length + overhead
}
