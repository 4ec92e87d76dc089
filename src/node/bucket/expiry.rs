//! Turns the expiry field of a memcached request into a time on this node's clock.

use crate::runtime::clock;
use crate::store::NEVER;

/// An expiry over 30 days is a Unix time.
pub const MAX_RELATIVE_EXPIRY: i32 = 30 * 24 * 60 * 60;

/// In seconds, as `now` is.
pub fn expiry_time(expiry: i32, now: u32) -> u32 {
    match expiry {
        0 => NEVER,
        // Long ago, so the item has expired already.
        ..0 => 1,
        1..=MAX_RELATIVE_EXPIRY => now + expiry as u32,
        _ => from_unix_time(expiry),
    }
}

/// A Unix time is on the system's clock, which may have been corrected since this process set its
/// own clock by it.
fn from_unix_time(unix_time: i32) -> u32 {
    (i64::from(unix_time) - correction_in_seconds()).clamp(1, u32::MAX.into()) as u32
}

/// How far the system's clock is ahead of this node's.
pub fn correction_in_seconds() -> i64 {
    (clock::correction() + 500_000).div_euclid(1_000_000)
}
