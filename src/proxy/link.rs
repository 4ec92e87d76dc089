//! A worker's links to nodes: one connection to each, shared by all of its clients, opened when first
//! needed and opened again with back-off.

use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::request::{Request, Stage};
use super::worker::Token;
use crate::net::clock::Moment;
use crate::net::handshake::{self, Hello, Purpose, Session};
use crate::net::{self, Buffers, Connection, Poller, Slab, Stream};
use crate::placement::ClusterId;
use crate::protocol::link::{Kind, RequestHeader};

const CONNECT_LIMIT: Duration = Duration::from_secs(1);
const LEAST_BACKOFF: Duration = Duration::from_millis(5);
const MOST_BACKOFF: Duration = Duration::from_millis(250);
/// Requests are held back while this much waits for a node that is not reading.
const MAX_UNWRITTEN: usize = 16 << 20;

enum State {
    Unused,
    Connecting(BoxFuture<'static, Result<Stream, String>>),
    Up(Connection),
    Down { retry_at: Moment },
}

pub struct Link {
    pub addr: String,
    hello: Hello,
    session: Session,
    state: State,
    waker: Waker,
    backoff: Duration,
    /// Since when it has been down, through all attempts to connect.
    pub failing_since: Option<Moment>,
    /// When the node last sent anything.
    pub heard: Moment,
    /// The size of the incomplete frame at the front of the input.
    pub wanted: usize,
    pub refusals: u32,
    pub in_flight: u32,
    /// The map no longer names its node. It goes once it is owed nothing.
    pub is_retired: bool,
    is_dirty: bool,
}

pub struct Links {
    pub all: Slab<Link>,
    /// Those with something to write.
    pub dirty: Vec<u32>,
    poller: Poller<Token>,
}

impl Links {
    pub fn new(poller: Poller<Token>) -> Self {
        Self { all: Slab::default(), dirty: Vec::new(), poller }
    }

    pub fn to(&mut self, addr: &str, cluster: Option<ClusterId>) -> u32 {
        let known = self
            .all
            .iter()
            .find(|(_, link)| link.addr == addr && link.hello.cluster == cluster)
            .map(|(index, _)| index);
        let index = known.unwrap_or_else(|| {
            self.all.insert_with(|index| Link {
                addr: addr.to_owned(),
                hello: Hello::to(cluster, None),
                session: Session { owner: net::random(), ..Session::default() },
                state: State::Unused,
                waker: self.poller.waker(Token::Link(index)),
                backoff: LEAST_BACKOFF,
                failing_since: None,
                heard: Moment::default(),
                wanted: 0,
                refusals: 0,
                in_flight: 0,
                is_retired: false,
                is_dirty: false,
            })
        });
        if let Some(link) = self.all.get_mut(index) {
            link.is_retired = false;
            // News of a node is worth a fresh try, and worth waiting for.
            if matches!(link.state, State::Down { .. }) {
                (link.state, link.failing_since) = (State::Unused, None);
            }
        }
        index
    }

    pub fn keep_only(&mut self, kept: impl Iterator<Item = u32>) {
        self.all.values_mut().for_each(|link| link.is_retired = true);
        kept.for_each(|index| self.all.get_mut(index).into_iter().for_each(|link| link.is_retired = false));
    }

    /// Queues a request's frame, or returns false if the link cannot take it now.
    #[inline]
    pub fn send(&mut self, index: u32, id: u32, request: &mut Request, buffers: &mut Buffers) -> bool {
        let Some(link) = self.all.get_mut(index) else { return false };
        let connection = match &mut link.state {
            State::Up(connection) if connection.output.len() < MAX_UNWRITTEN => connection,
            State::Unused => {
                link.connect();
                return false;
            }
            _ => return false,
        };
        let Request { hash, client, allowance, kind, .. } = *request;
        buffers.equip(&mut connection.output);
        connection.output.push(
            &RequestHeader {
                length: request.payload().len() as u32,
                id,
                hash: hash.0,
                client,
                allowance,
                kind,
            }
            .encode(),
        );
        request.push_payload(&mut connection.output);
        (request.stage, request.link) = (Stage::Sent, Some(index));
        request.frame_end = connection.bytes_written + connection.output.len() as u64;
        link.in_flight += 1;
        if !std::mem::replace(&mut link.is_dirty, true) {
            self.dirty.push(index);
        }
        true
    }
}

impl Link {
    #[inline]
    pub fn connection(&mut self) -> Option<&mut Connection> {
        if let State::Up(connection) = &mut self.state { Some(connection) } else { None }
    }

    pub fn is_up(&self) -> bool {
        matches!(self.state, State::Up(_))
    }

    fn connect(&mut self) {
        self.session.attempt += 1;
        let (addr, hello) = (self.addr.clone(), Hello { session: Some(self.session), ..self.hello });
        let dialing = async move {
            let dialed =
                tokio::time::timeout(CONNECT_LIMIT, handshake::dial(&addr, Purpose::Link, hello)).await;
            dialed.map_err(|_| "no answer in time".to_owned())?.map_err(|error| error.to_string())
        };
        self.state = State::Connecting(dialing.boxed());
        self.waker.wake_by_ref();
    }

    pub fn reconnect_if_due(&mut self, now: Moment) {
        if matches!(self.state, State::Down { retry_at } if retry_at <= now) {
            self.connect();
        }
    }

    /// Carries on connecting. Ready with the reason if that failed.
    pub fn poll_connect(&mut self, now: Moment) -> Poll<Result<(), String>> {
        let State::Connecting(dialing) = &mut self.state else { return Poll::Pending };
        let stream = std::task::ready!(dialing.poll_unpin(&mut Context::from_waker(&self.waker)))?;
        if self.failing_since.take().is_some() {
            tracing::info!(node = self.addr, "connected again");
        }
        (self.state, self.heard, self.wanted, self.refusals) =
            (State::Up(Connection::new(stream, self.waker.clone())), now, 0, 0);
        Poll::Ready(Ok(()))
    }

    /// Tells the node how many of its refusals have been read, which lets it lower its fence.
    pub fn report_refusals(&mut self) {
        let seen = RequestHeader { id: self.refusals, kind: Kind::Seen, ..RequestHeader::default() };
        self.connection().into_iter().for_each(|connection| connection.output.push(&seen.encode()));
    }

    /// Returns false if the connection is broken.
    pub fn write(&mut self, buffers: &mut Buffers) -> bool {
        self.is_dirty = false;
        self.connection().is_none_or(|connection| {
            connection.write(buffers);
            !connection.deaf
        })
    }

    /// Closes the connection, and returns how many bytes had been written to it.
    pub fn go_down(&mut self, reason: &str, now: Moment) -> u64 {
        let written = self.connection().map_or(0, |connection| connection.bytes_written);
        if self.failing_since.is_none() && !self.is_retired && self.backoff < MOST_BACKOFF {
            tracing::warn!(node = self.addr, reason, "lost the link to a node");
        }
        self.failing_since.get_or_insert(now);
        (self.state, self.in_flight) = (State::Down { retry_at: now + self.backoff }, 0);
        self.backoff = MOST_BACKOFF.min(2 * self.backoff);
        written
    }

    #[inline]
    pub fn note_heard(&mut self, now: Moment) {
        (self.heard, self.backoff) = (now, LEAST_BACKOFF);
    }
}
