//! One connection's share of its worker's [`Account`]: whether it may read, how much, and what it
//! counts for.

use crate::net::buffer::{Account, Pressure, ReadSize, Usage};

/// Under pressure, a request larger than this is read only once the budget can take all of it. This
/// is also the most that is read at a time under high pressure.
const LARGE_REQUEST: usize = 16 << 10;
/// What is reserved for a long line, whose length is not known until it ends.
const LONG_LINE: usize = 4 << 20;
/// The most that is read at a time under severe pressure.
const SMALLEST_READ: usize = 2 << 10;
const UNLIMITED: usize = usize::MAX;

/// The incomplete request at the front of a connection's input.
#[derive(Clone, Copy)]
pub struct PartialRequest {
    /// Where the request starts in all that the peer has sent.
    pub offset: u64,
    /// How much input is buffered.
    pub buffered: usize,
    /// The request's whole size, or 0 if that is not known.
    pub wanted: usize,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum ReadPermission {
    #[default]
    Allowed,
    /// The connection is in one of its account's queues.
    Paused,
    /// The connection has come to the front of its queue, and need not wait behind the others
    /// again.
    Resumed,
}

/// Budget that is set aside for one large request while it is read.
#[derive(Clone, Copy)]
struct Reservation {
    /// The request's [`PartialRequest::offset`]. The reservation lapses when the input moves past
    /// it.
    offset: u64,
    /// 0 while there is no pressure, so that a slow sender counts only for what it has sent.
    bytes: usize,
}

#[derive(Default)]
pub struct ReadQuota {
    permission: ReadPermission,
    reservation: Option<Reservation>,
    charged: Usage,
}

impl ReadQuota {
    /// The most that may be read now, or `None` if the connection is paused.
    #[inline]
    pub fn read_limit<Id: Copy>(
        &mut self,
        request: PartialRequest,
        account: &mut Account<Id>,
        id: Id,
    ) -> Option<usize> {
        let pressure = account.pressure();
        let is_large = request.wanted > LARGE_REQUEST
            || (request.buffered > LARGE_REQUEST && pressure > Pressure::Low);
        if is_large {
            return self.reserve(request, account, id);
        }
        if !self.admit_or_pause(ReadSize::Small, account, id) {
            return None;
        }
        Some(match pressure {
            Pressure::Low => UNLIMITED,
            Pressure::High => LARGE_REQUEST,
            Pressure::Severe | Pressure::Full => SMALLEST_READ,
        })
    }

    /// As [`Self::read_limit`], for a large request. A request that has a reservation is never
    /// paused.
    #[inline]
    fn reserve<Id: Copy>(
        &mut self,
        request: PartialRequest,
        account: &mut Account<Id>,
        id: Id,
    ) -> Option<usize> {
        let is_reserved = self.reserved(request.offset).is_some_and(|bytes| bytes > 0);
        if !is_reserved && !self.admit_or_pause(ReadSize::Large, account, id) {
            return None;
        }
        let (bytes, limit) = match request.wanted {
            _ if !is_reserved && account.pressure() == Pressure::Low => (0, UNLIMITED),
            0 => (LONG_LINE, UNLIMITED),
            // The next request has no reservation, so little of it is read.
            wanted => (
                wanted,
                wanted.saturating_sub(request.buffered) + SMALLEST_READ,
            ),
        };
        self.reservation = Some(Reservation {
            offset: request.offset,
            bytes,
        });
        Some(limit)
    }

    /// What is reserved for the request at `offset`, if that is a large request.
    #[inline]
    pub fn reserved(&self, offset: u64) -> Option<usize> {
        self.reservation
            .filter(|reservation| reservation.offset == offset)
            .map(|reservation| reservation.bytes)
    }

    #[inline]
    pub fn admit_or_pause<Id: Copy>(
        &mut self,
        size: ReadSize,
        account: &mut Account<Id>,
        id: Id,
    ) -> bool {
        if self.is_paused() {
            return false;
        }
        if account.admits(size, self.permission == ReadPermission::Resumed) {
            self.permission = ReadPermission::Allowed;
            return true;
        }
        self.permission = ReadPermission::Paused;
        account.pause(id, size);
        false
    }

    #[inline]
    pub fn is_paused(&self) -> bool {
        self.permission == ReadPermission::Paused
    }

    pub fn resume(&mut self) {
        if self.is_paused() {
            self.permission = ReadPermission::Resumed;
        }
    }

    /// Makes the connection count for `usage`, in place of what it counted for before.
    #[inline]
    pub fn charge<Id: Copy>(&mut self, account: &mut Account<Id>, mut usage: Usage) {
        usage.paused = if self.is_paused() { usage.held } else { 0 };
        account.charge(&mut self.charged, usage);
    }

    pub fn charged(&self) -> Usage {
        self.charged
    }
}
