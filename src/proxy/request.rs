//! A request between its client's input and its client's output. Each client's requests form a list in
//! the order sent. They live in one pool for each worker, and keep their buffers when they are reused.

use std::ops::{Index, IndexMut};

use bytes::Bytes;

use crate::net::buffer::{Output, Pinned};
use crate::placement::KeyHash;
use crate::protocol::link::RequestKind;
use crate::protocol::{Effect, Verb};
use crate::runtime::clock::Moment;

/// No request.
pub const END: u32 = u32::MAX;
/// A pool of up to this many requests is never made smaller.
const ALWAYS_KEPT: usize = 2048;
/// A larger pool is made smaller once it has been mostly unused at this many reviews in a row.
const REVIEWS_BEFORE_SHRINKING: u32 = 40;
/// The unused room that all requests' buffers together may keep.
const MAX_SLACK: usize = 8 << 20;
/// A buffer with less unused room than this is left alone.
const SMALL_SLACK: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stage {
    /// Not yet sent, or known not to have run.
    Held,
    Sent,
    /// Its payload is now its reply.
    Done,
    /// Its client is finished with it. It is free once no link can still answer to its id.
    #[default]
    Over,
}

/// What the proxy adds to a node's reply, or says in its place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Shape {
    /// One key of a `get`.
    Key {
        last: bool,
    },
    Command {
        silent: bool,
    },
    /// A meta command whose `q` a stock server is not told of.
    Quiet,
    /// This is the reply, whatever the node says.
    Fixed(&'static [u8]),
    /// The proxy answers by itself.
    #[default]
    Local,
}

/// What a request must do before, or in place of, simply being sent and answered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Retry {
    #[default]
    Plain,
    /// A write that was refused, or is likely to be. It is not sent until a probe has been accepted.
    MustProbe,
    /// Its probe is in flight under its id. The request itself is still held.
    Probing,
    ProbeAccepted,
    /// It is in flight again, with this many bytes.
    Resent(u32),
    /// A read in flight whose reply must be dropped, as that of an earlier read of its key was.
    MustRefetch,
}

/// What a request counts for in its client's window.
#[derive(Clone, Copy, Default)]
pub struct Reserved {
    pub held: u32,
    /// The likely size of a reply that has yet to come.
    pub expected: u32,
}

#[derive(Default)]
pub struct Request {
    pub next: u32,
    pub client: u32,
    pub stage: Stage,
    pub lane: u32,
    pub hash: KeyHash,
    pub kind: RequestKind,
    pub effect: Effect,
    pub verb: Verb,
    pub shape: Shape,
    pub has_failed: bool,
    pub retry: Retry,
    pub was_refused: bool,
    /// Its value proved too large, and the client's window has yet to make room for its new allowance.
    pub needs_room: bool,
    /// The largest value that a node may answer with, or 0 if its reply has none.
    pub allowance: u32,
    pub reserved: Reserved,
    /// The link that owes it an answer, and where in that link's bytes its frame ends.
    pub link: Option<u32>,
    pub frame_end: u64,
    pub started: Moment,
    pub deadline: Moment,
    pub retry_at: Moment,
    /// The payload is one of these, but for a large write to a stock server: its line, then its value.
    pub small: Vec<u8>,
    pub large: Option<Bytes>,
}

impl Request {
    #[inline]
    pub fn payload(&self) -> &[u8] {
        self.large.as_deref().unwrap_or(&self.small)
    }

    #[inline]
    pub fn size(&self) -> usize {
        self.small.len() + self.large.as_ref().map_or(0, Bytes::len)
    }

    #[inline]
    pub fn clear_payload(&mut self) {
        self.small.clear();
        self.large = None;
    }

    #[inline]
    pub fn push_payload(&self, out: &mut Output) {
        out.push(&self.small);
        if let Some(bytes) = &self.large {
            out.push_shared(bytes.clone());
        }
    }
}

#[derive(Default)]
pub struct Requests {
    all: Vec<Request>,
    free: Vec<u32>,
    sparse_reviews: u32,
}

impl Requests {
    pub fn live(&self) -> usize {
        self.all.len() - self.free.len()
    }

    /// A request with no payload and no link. The caller sets its other fields.
    #[inline]
    pub fn allocate(&mut self) -> u32 {
        self.free.pop().unwrap_or_else(|| {
            self.all.push(Request::default());
            self.all.len() as u32 - 1
        })
    }

    /// Its client is finished with it.
    #[inline]
    pub fn retire(&mut self, id: u32) {
        let request = &mut self[id];
        request.stage = Stage::Over;
        request.clear_payload();
        if request.link.is_none() {
            self.free.push(id);
        }
    }

    /// `link` will not answer to this id again. Returns the request if its client is still waiting for it,
    /// and `Err` if the link owed it nothing.
    #[inline]
    pub fn unlink(&mut self, id: u32, link: u32) -> Result<Option<&mut Request>, ()> {
        let request = self
            .all
            .get_mut(id as usize)
            .filter(|request| request.link == Some(link))
            .ok_or(())?;
        request.link = None;
        if request.stage == Stage::Over {
            self.free.push(id);
        }
        Ok(Some(request).filter(|request| request.stage == Stage::Sent))
    }

    /// `first` and those after it in its client's list.
    pub fn chain(&self, first: u32) -> impl Iterator<Item = &Request> {
        std::iter::successors(self.all.get(first as usize), |request| {
            self.all.get(request.next as usize)
        })
    }

    pub fn any(&self, wanted: impl Fn(&Request) -> bool) -> bool {
        self.all.iter().any(wanted)
    }

    pub fn matching(&self, wanted: impl Fn(&Request) -> bool) -> Vec<u32> {
        (0..)
            .zip(&self.all)
            .filter(|(_, request)| wanted(request))
            .map(|(id, _)| id)
            .collect()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Request> {
        self.all.iter_mut()
    }

    pub fn unpin(&mut self, pinned: &Pinned) {
        self.all
            .iter_mut()
            .filter_map(|request| request.large.as_mut())
            .for_each(|large| pinned.copy_out(large));
    }

    /// Whether further reviews would make the pool smaller.
    pub fn is_oversized(&self) -> bool {
        self.all.len() > ALWAYS_KEPT && self.live() < self.all.len() / 4
    }

    /// Gives up room that is not being used. Returns what it still holds beyond what clients are charged for.
    pub fn review(&mut self) -> usize {
        self.sparse_reviews = if self.is_oversized() {
            self.sparse_reviews + 1
        } else {
            0
        };
        if self.sparse_reviews >= REVIEWS_BEFORE_SHRINKING {
            self.sparse_reviews = 0;
            self.drop_free_tail();
        }
        let mut slack = 0;
        for Request { small, .. } in &mut self.all {
            if slack > MAX_SLACK && small.capacity() - small.len() > SMALL_SLACK {
                small.shrink_to_fit();
            }
            slack += small.capacity() - small.len();
        }
        slack + self.free.len() * size_of::<Request>() + self.free.capacity() * size_of::<u32>()
    }

    /// Also has low ids used first, so that more can go next time.
    fn drop_free_tail(&mut self) {
        self.free.sort_unstable();
        while self
            .free
            .pop_if(|id| *id as usize + 1 == self.all.len())
            .is_some()
        {
            self.all.pop();
        }
        self.free.reverse();
        self.all.shrink_to_fit();
        self.free.shrink_to_fit();
    }
}

impl Index<u32> for Requests {
    type Output = Request;

    #[inline]
    fn index(&self, id: u32) -> &Request {
        &self.all[id as usize]
    }
}

impl IndexMut<u32> for Requests {
    #[inline]
    fn index_mut(&mut self, id: u32) -> &mut Request {
        &mut self.all[id as usize]
    }
}
