//! A request between its client's input and its client's output. Each client's requests form a list in
//! the order sent. They live in one pool for each worker, and keep their buffers when they are reused.

use std::ops::{Index, IndexMut};

use bytes::Bytes;

use crate::net::Output;
use crate::net::clock::Moment;
use crate::placement::KeyHash;
use crate::protocol::link::Kind;
use crate::protocol::{Effect, Verb};

/// No request.
pub const END: u32 = u32::MAX;
/// An idle pool larger than this is given back.
const KEPT_WHEN_IDLE: usize = 2048;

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

#[derive(Default)]
pub struct Request {
    pub next: u32,
    pub client: u32,
    pub stage: Stage,
    pub lane: u32,
    pub hash: KeyHash,
    pub kind: Kind,
    pub effect: Effect,
    pub verb: Verb,
    pub shape: Shape,
    pub has_failed: bool,
    /// Its value proved larger than its allowance, and the client's window has yet to make room for it.
    pub needs_room: bool,
    pub allowance: u32,
    /// What it counts for in its client's window.
    pub reserved: u32,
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
        let request = self.all.get_mut(id as usize).filter(|request| request.link == Some(link)).ok_or(())?;
        request.link = None;
        if request.stage == Stage::Over {
            self.free.push(id);
        }
        Ok(Some(request).filter(|request| request.stage == Stage::Sent))
    }

    /// `first` and those after it in its client's list.
    pub fn chain(&self, first: u32) -> impl Iterator<Item = &Request> {
        std::iter::successors(self.all.get(first as usize), |request| self.all.get(request.next as usize))
    }

    pub fn any(&self, wanted: impl Fn(&Request) -> bool) -> bool {
        self.all.iter().any(wanted)
    }

    pub fn matching(&self, wanted: impl Fn(&Request) -> bool) -> Vec<u32> {
        (0..).zip(&self.all).filter(|(_, request)| wanted(request)).map(|(id, _)| id).collect()
    }

    pub fn shrink(&mut self) {
        if self.live() == 0 && self.all.len() > KEPT_WHEN_IDLE {
            *self = Self::default();
        }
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
