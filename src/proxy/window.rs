//! How much one client may have under way. A reply's size is unknown until it comes, so each read reserves the size
//! that its value is likely to have. A wrong guess costs time and not memory: a node refuses to send more than the
//! read's allowance, and a reply that finds its client over [`MAX_HELD`] is dropped and fetched again later.

use std::time::Duration;

use super::request::{Request, Reserved};
use crate::net::buffer::{Account, Pressure, Usage};
use crate::runtime::clock::Moment;

const MAX_BYTES: usize = 4 << 20;
const MAX_REQUESTS: usize = 8192;
/// What a client may hold before replies that are larger than expected are dropped.
const MAX_HELD: usize = 2 * MAX_BYTES;
/// A reply of this size is kept in any case.
const ALWAYS_KEPT: usize = 1 << 10;
/// A client with less than this to read is keeping up, and its first request may go whatever its size.
const KEEPING_UP: usize = 32 << 10;

/// As the whole process nears this many requests, each client may have fewer, down to [`MIN_REQUESTS`].
const PROCESS_REQUESTS: usize = 128 << 10;
const MIN_REQUESTS: usize = 32;
/// Under high pressure a client may have this part of the headroom, and no less than [`MIN_BYTES`].
const HEADROOM_SHARE: usize = 512;
const MIN_BYTES: usize = 16 << 10;

/// A stock server sends whatever it is asked for, over a link that others share. So a client may have only this many
/// reads under way there, and [`READS_PER_ANSWER`] more for each that it has been answered.
const FIRST_STOCK_READS: u32 = 64;
const READS_PER_ANSWER: u32 = 16;

const MIN_EXPECTED: u32 = 256;
const MIN_ALLOWANCE: usize = 512;
/// After this many replies, a run of requests is judged by its own values alone.
const ENOUGH_SAMPLES: u32 = 8;
/// The mean follows about this many of the latest values.
const MAX_SAMPLES: u32 = 64;
/// The most that a read from a stock server reserves merely because other clients' values are large.
const CAUTIOUS: u32 = 64 << 10;
/// A large value is remembered for between one and two of these.
const SIZE_MEMORY: Duration = Duration::from_secs(30);

/// The size of every client's window just now.
#[derive(Clone, Copy)]
pub struct Limits {
    bytes: usize,
    requests: usize,
}

impl Limits {
    #[inline]
    pub fn under(account: &Account) -> Self {
        let bytes = match account.pressure() {
            Pressure::Low => MAX_BYTES,
            Pressure::High => MIN_BYTES.max(account.headroom() / HEADROOM_SHARE),
            // Open only while it is empty.
            Pressure::Severe | Pressure::Full => 1,
        };
        let unused = PROCESS_REQUESTS.saturating_sub(account.total().requests);
        Self {
            bytes,
            requests: MIN_REQUESTS.max(unused / (PROCESS_REQUESTS / MAX_REQUESTS)),
        }
    }

    /// Whether a read that needs `allowance` may be sent again, with `ahead` bytes to be written before its reply.
    /// What is behind it does not count, since that cannot leave until this has.
    pub fn has_room_for(self, allowance: usize, ahead: usize, is_first: bool) -> bool {
        ahead + allowance <= self.bytes || (is_first && ahead < KEEPING_UP.max(self.bytes / 2))
    }

    /// How much a client that lacks room should read before its held requests are looked at again.
    pub fn worth_a_retry(self) -> u64 {
        (self.bytes as u64).div_ceil(4)
    }
}

/// The largest value that has lately passed through one worker, in either direction.
#[derive(Default)]
pub struct RecentSizes {
    current: u32,
    previous: u32,
    since: Moment,
}

impl RecentSizes {
    #[inline]
    pub fn note(&mut self, length: usize) {
        self.current = self.current.max(length as u32);
    }

    pub fn age(&mut self, now: Moment) {
        if now - self.since >= SIZE_MEMORY {
            *self = Self {
                current: 0,
                previous: self.current,
                since: now,
            };
        }
    }

    /// What to expect of a stock server's value, knowing nothing of who asks. Such a server sends whatever it has, so
    /// where values may be large, a few reads go first to find out.
    #[inline]
    pub fn guess(&self) -> u32 {
        match self.current.max(self.previous) {
            0 => CAUTIOUS,
            largest => largest.min(CAUTIOUS),
        }
    }
}

#[derive(Default)]
pub struct Window {
    pub requests: u32,
    /// Requests' bytes, and replies that wait their turn.
    held: usize,
    expected: usize,
    /// The size of recent values, and how many of them belong to the present run of requests.
    mean: u32,
    samples: u32,
    /// Reads that await their values, and whether the present run has sent any to a stock server.
    reads: u32,
    reads_stock: bool,
    /// What it has earned beyond [`FIRST_STOCK_READS`].
    earned_reads: u32,
}

impl Window {
    /// `unwritten` is what the client has yet to read.
    #[inline]
    pub fn is_open(&self, unwritten: usize, limits: Limits) -> bool {
        (self.requests as usize) < limits.requests
            && self.held + self.expected + unwritten < limits.bytes
            && !(self.reads_stock && self.reads >= FIRST_STOCK_READS + self.earned_reads)
    }

    /// As [`Window::expectation`], for a read that is about to go to a stock server.
    #[inline]
    pub fn expect_from_stock(&mut self, guess: u32) -> u32 {
        self.reads_stock = true;
        self.expectation(guess)
    }

    /// It asked for more than it had room for, so it starts small again.
    pub fn distrust(&mut self) {
        self.earned_reads = 0;
    }

    /// Whether a reply of `length` bytes is more than the client can be made to hold.
    #[inline]
    pub fn overflows(
        &self,
        request: &Request,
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
        length > ALWAYS_KEPT.max(request.reserved.expected as usize)
            && !(is_first && unwritten < KEEPING_UP)
            && (self.held + unwritten > MAX_HELD || pressure >= Pressure::Severe)
    }

    /// The likely size of the next value. `guess` stands in until enough of this run's have been seen.
    #[inline]
    pub fn expectation(&self, guess: u32) -> u32 {
        let expected = if self.samples < ENOUGH_SAMPLES {
            self.mean.max(guess)
        } else {
            self.mean
        };
        expected.max(MIN_EXPECTED)
    }

    /// The largest value that the next read will take from a node. It falls with the number under way, so that a rare
    /// large value seldom costs a second round trip, and yet a full window's allowances add up to under 100 MiB.
    #[inline]
    pub fn allowance(&self, limits: Limits, max_item: usize) -> u32 {
        // The power of two at or above its place in the window saves a division.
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

    /// All that the client asked for is answered. What it asks next may be quite different, so enough reads to tell
    /// must fit in the window.
    #[inline]
    pub fn end_run(&mut self) {
        (self.samples, self.reads_stock) = (0, false);
        self.mean = self.mean.min(MAX_BYTES as u32 / ENOUGH_SAMPLES);
    }

    /// Changes what one request counts for.
    #[inline]
    pub fn reserve(&mut self, reserved: &mut Reserved, held: usize, expected: u32) {
        let old = std::mem::replace(
            reserved,
            Reserved {
                held: held as u32,
                expected,
            },
        );
        self.held = self.held + held - old.held as usize;
        self.expected = self.expected + expected as usize - old.expected as usize;
        self.reads = self.reads + u32::from(expected > 0) - u32::from(old.expected > 0);
    }

    #[inline]
    pub fn usage(&self) -> Usage {
        let requests = self.requests as usize;
        Usage {
            held: self.held + requests * size_of::<Request>(),
            paused: 0,
            expected: self.expected,
            requests,
        }
    }
}
