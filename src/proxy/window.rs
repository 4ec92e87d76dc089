//! How much one client may have under way. A reply's size is unknown until it comes, so each read
//! reserves an allowance, and a node refuses to send more than that. A client that asks for large values
//! and never reads can therefore hold no more than its budget.
//!
//! A stock server sends whatever it has, so reads from one are also limited in number: such a client can
//! hold [`MAX_STOCK_READS`] items at most, and fewer once the first large one has been seen.

const BUDGET: usize = 4 << 20;
const MAX_REQUESTS: u32 = 1024;
const MAX_STOCK_READS: usize = 64;
const LEAST_ALLOWANCE: usize = 512;
/// While much of the budget is free, a read gets this part of it, so that a rare large value seldom
/// costs a second round trip.
const GENEROSITY: usize = 128;

#[derive(Default)]
pub struct Window {
    pub requests: u32,
    /// Requests' bytes and allowances, and replies that wait their turn.
    pub reserved: usize,
    /// The largest recent value, fading.
    largest: u32,
}

impl Window {
    /// `unwritten` is what the client has yet to read.
    #[inline]
    pub fn is_open(&self, unwritten: usize) -> bool {
        self.requests < MAX_REQUESTS && self.reserved + unwritten < BUDGET
    }

    /// Whether a read that needs `allowance` may go. The first in line must go however full the window is
    /// of replies that wait for it.
    pub fn has_room_for(&self, allowance: usize, unwritten: usize, is_first: bool) -> bool {
        self.reserved + unwritten + allowance <= BUDGET || (is_first && unwritten < BUDGET / 2)
    }

    #[inline]
    pub fn allowance(&self, unwritten: usize, max_item: usize) -> u32 {
        let used = self.reserved + unwritten;
        let expected = (self.largest as usize * 5 / 4).max(LEAST_ALLOWANCE);
        let allowance = if used < BUDGET / 4 { BUDGET / 4 } else { BUDGET.saturating_sub(used) / GENEROSITY };
        allowance.max(expected).min(max_item) as u32
    }

    #[inline]
    pub fn stock_allowance(&self) -> u32 {
        self.largest.max((BUDGET / MAX_STOCK_READS) as u32)
    }

    #[inline]
    pub fn note_value(&mut self, length: usize) {
        self.largest = (length as u32).max(self.largest - self.largest / 16);
    }

    /// Changes what one request counts for.
    #[inline]
    pub fn reserve(&mut self, reserved: &mut u32, bytes: usize) {
        self.reserved = self.reserved + bytes - std::mem::replace(reserved, bytes as u32) as usize;
    }
}
