//! The window: how much one client may have under way.
//!
//! A reply's size is unknown until it comes, so each read reserves the size that its value is
//! likely to have. A wrong guess costs time and not memory. A node refuses to send more than the
//! read's allowance, and a reply that finds its client over [`MAX_HELD`] is dropped and fetched
//! again later.

use crate::net::buffer::{Account, Pressure, Usage};
use crate::proxy::ids::ClientId;
use crate::proxy::request::{Requests, Reserved};

const MAX_BYTES: usize = 4 << 20;
const MAX_REQUESTS: usize = 8192;
/// What a client may hold before replies that are larger than expected are dropped.
const MAX_HELD: usize = 2 * MAX_BYTES;
/// A reply of up to this size is never dropped.
const MAX_SMALL_REPLY: usize = 1 << 10;
/// A client with less than this to read is keeping up, and its first request may go whatever its
/// size.
const MAX_UNREAD_KEEPING_UP: usize = 32 << 10;

/// As the whole process nears this many requests, each client may have fewer, down to
/// [`MIN_REQUESTS`].
const MAX_PROCESS_REQUESTS: usize = 128 << 10;
const MIN_REQUESTS: usize = 32;
/// Under high pressure a client may have this part of the budget's headroom, and no less than
/// [`MIN_BYTES`].
const HEADROOM_SHARE: usize = 512;
const MIN_BYTES: usize = 16 << 10;

/// A stock server sends whatever it is asked for, over a link that others share. So a client may
/// have only this many reads under way there, and [`READS_PER_ANSWER`] more for each that has been
/// answered.
const FIRST_UNLIMITED_READS: u32 = 64;
const READS_PER_ANSWER: u32 = 16;

const MIN_EXPECTED: u32 = 256;
const MIN_ALLOWANCE: usize = 512;
/// After this many replies, a burst of requests is judged by its own values alone.
const MIN_SAMPLES: u32 = 8;
/// The mean follows about this many of the latest values.
const MAX_SAMPLES: u32 = 64;

/// The size of every client's window just now.
#[derive(Clone, Copy)]
pub struct WindowLimits {
    bytes: usize,
    requests: usize,
}

impl WindowLimits {
    #[inline]
    pub fn under(account: &Account<ClientId>) -> Self {
        let bytes = match account.pressure() {
            Pressure::Low => MAX_BYTES,
            Pressure::High => MIN_BYTES.max(account.headroom() / HEADROOM_SHARE),
            // Such a window is open only while it is empty.
            Pressure::Severe | Pressure::Full => 1,
        };
        let unused = MAX_PROCESS_REQUESTS.saturating_sub(account.total().requests);
        Self {
            bytes,
            requests: MIN_REQUESTS.max(unused / (MAX_PROCESS_REQUESTS / MAX_REQUESTS)),
        }
    }

    /// Whether a deferred read may be sent again, with `ahead` bytes to be written before its
    /// reply. Later replies do not count, because they cannot leave until this one has.
    pub fn fits(self, allowance: u32, ahead: usize, is_first: bool) -> bool {
        ahead + allowance as usize <= self.bytes
            || (is_first && ahead < MAX_UNREAD_KEEPING_UP.max(self.bytes / 2))
    }

    /// How much a client should read before its deferred reads are looked at again.
    pub fn bytes_between_retries(self) -> u64 {
        (self.bytes as u64).div_ceil(4)
    }
}

#[derive(Default)]
pub struct Window {
    requests: u32,
    /// The bytes of requests, and of replies that wait for earlier ones.
    held: usize,
    /// The likely size of the values that have yet to come.
    expected: usize,
    /// The size of recent values, and how many of them belong to the present burst. A burst lasts
    /// until everything that the client has sent is answered.
    mean: u32,
    samples: u32,
    /// The reads that await their values.
    reads: u32,
    /// Whether the present burst has read from a backend that heeds no allowance.
    has_unlimited_reads: bool,
    /// How many such reads the client may have beyond [`FIRST_UNLIMITED_READS`].
    earned_reads: u32,
}

impl Window {
    /// `unwritten` is what the client has yet to read.
    #[inline]
    pub fn is_open(&self, unwritten: usize, limits: WindowLimits) -> bool {
        let has_most_reads =
            self.has_unlimited_reads && self.reads >= FIRST_UNLIMITED_READS + self.earned_reads;
        (self.requests as usize) < limits.requests
            && self.held + self.expected + unwritten < limits.bytes
            && !has_most_reads
    }

    #[inline]
    pub fn add_request(&mut self, reserved: &mut Reserved, held: usize, expected: u32) {
        self.requests += 1;
        self.reserve(reserved, held, expected);
    }

    #[inline]
    pub fn remove_request(&mut self, reserved: &mut Reserved) {
        self.reserve(reserved, 0, 0);
        self.requests -= 1;
    }

    /// Changes what one request counts for.
    #[inline]
    pub fn reserve(&mut self, reserved: &mut Reserved, held: usize, expected: u32) {
        self.held = self.held + held - reserved.held as usize;
        self.expected = self.expected + expected as usize - reserved.expected as usize;
        self.reads = self.reads + u32::from(expected > 0) - u32::from(reserved.expected > 0);
        *reserved = Reserved {
            held: held as u32,
            expected,
        };
    }

    /// The likely size of the next value.
    #[inline]
    pub fn expect_value(&self) -> u32 {
        self.mean.max(MIN_EXPECTED)
    }

    /// The same for a read that is about to go to a backend that heeds no allowance. `guess` stands
    /// in until enough of this burst's values have been seen.
    #[inline]
    pub fn expect_unlimited_value(&mut self, guess: u32) -> u32 {
        self.has_unlimited_reads = true;
        if self.samples < MIN_SAMPLES {
            self.expect_value().max(guess)
        } else {
            self.expect_value()
        }
    }

    /// The largest value that the next read will take from a node. It falls with the number of
    /// requests under way. So a rare large value seldom costs a second round trip, and yet a full
    /// window's allowances add up to under 100 MiB.
    #[inline]
    pub fn allowance(&self, limits: WindowLimits, max_item: usize) -> u32 {
        // Rounding the read's place in the window up to a power of two saves a division.
        let share = (2 * limits.bytes) >> (self.requests + 1).next_power_of_two().ilog2();
        share
            .max(2 * self.mean as usize)
            .max(MIN_ALLOWANCE)
            .min(max_item) as u32
    }

    /// A miss counts as a value of no size.
    #[inline]
    pub fn note_value(&mut self, length: usize) {
        self.samples = MAX_SAMPLES.min(self.samples + 1);
        self.earned_reads = (MAX_REQUESTS as u32).min(self.earned_reads + READS_PER_ANSWER);
        let step = (length as i32 - self.mean as i32) / self.samples as i32;
        self.mean = self.mean.wrapping_add_signed(step);
    }

    /// Whether a reply of `length` bytes is more than the client can be made to hold.
    #[inline]
    pub fn overflows(
        &self,
        reserved: Reserved,
        length: usize,
        unwritten: usize,
        is_first: bool,
        pressure: Pressure,
    ) -> bool {
        // The simulation's values are too small to fill a window.
        #[cfg(test)]
        if turmoil::in_simulation() && fastrand::u8(..20) == 0 {
            return true;
        }
        length > MAX_SMALL_REPLY.max(reserved.expected as usize)
            && !(is_first && unwritten < MAX_UNREAD_KEEPING_UP)
            && (self.held + unwritten > MAX_HELD || pressure >= Pressure::Severe)
    }

    /// The client asked for more than it could hold, so it starts with few reads again.
    pub fn note_dropped_reply(&mut self) {
        self.earned_reads = 0;
    }

    /// All that the client asked for is answered. What it asks next may be quite different, so
    /// enough reads to tell must fit in the window.
    #[inline]
    pub fn end_burst(&mut self) {
        debug_assert_eq!((self.requests, self.held, self.expected), (0, 0, 0));
        self.samples = 0;
        self.has_unlimited_reads = false;
        self.mean = self.mean.min(MAX_BYTES as u32 / MIN_SAMPLES);
    }

    #[inline]
    pub fn usage(&self) -> Usage {
        let requests = self.requests as usize;
        Usage {
            held: self.held + requests * Requests::ENTRY_SIZE,
            paused: 0,
            expected: self.expected,
            requests,
        }
    }
}
