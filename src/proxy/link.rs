//! A worker's links to nodes and stock servers: one connection to each, shared by all of its clients, opened when first
//! needed and opened again with back-off.

use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::fold::Fold;
use super::request::{Request, Retry, Stage};
use super::worker::Token;
use crate::net::auth::Credentials;
use crate::net::buffer::{Buffers, Output};
use crate::net::peer::handshake;
use crate::net::peer::handshake::{ConnectionKind, Hello, Session};
use crate::net::{Connection, Slab, Socket};
use crate::placement::ClusterId;
use crate::protocol::link::{RequestHeader, RequestKind};
use crate::runtime::Poller;
use crate::runtime::clock::Moment;
use crate::stock::health::{Connected, Health, MonitoredServer};
use crate::{net, runtime};

const CONNECT_LIMIT: Duration = Duration::from_secs(1);
const MIN_BACKOFF: Duration = Duration::from_millis(5);
const MAX_BACKOFF: Duration = Duration::from_millis(250);
/// Requests are held back while this much waits for a node that is not reading.
const MAX_UNWRITTEN: usize = 16 << 20;
/// A link is busy, as against slow or silent, while it moves this much within each timeout.
pub const BUSY_BYTES: usize = 64 << 10;

// The large variant is the one in use, and a box would cost each request a pointer to follow.
#[expect(clippy::large_enum_variant)]
enum State {
    Unused,
    /// It yields the stream, and for a stock server what is known of the connection.
    Connecting(BoxFuture<'static, Result<(Socket, Option<Connected>), String>>),
    Up(Connection),
    Down {
        retry_at: Moment,
    },
}

pub struct Link {
    credentials: Credentials,
    pub addr: String,
    /// Where the map said that the node is, if `addr` is a name.
    socket: Option<SocketAddr>,
    /// Set if the other end is a stock server.
    pub fold: Option<Box<Fold>>,
    hello: Hello,
    session: Session,
    state: State,
    waker: Waker,
    backoff: Duration,
    /// Since when it has been down, through all attempts to connect.
    pub failing_since: Option<Moment>,
    /// When the node last sent anything.
    pub heard: Moment,
    /// When it last finished moving [`BUSY_BYTES`], and how much it has moved since.
    pub busy_at: Moment,
    moved: usize,
    /// Where in its bytes the latest frame ends that a node has answered.
    pub answered_until: u64,
    /// The bytes of refused writes that are in flight again.
    pub resent: usize,
    /// Its node has lately refused a write. Until this time, large ones are probed for before they are first sent.
    pub probes_until: Moment,
    /// The size of the incomplete frame at the front of the input.
    pub wanted: usize,
    pub refusals: u32,
    pub in_flight: u32,
    /// No pool names its node or server now. It goes once it is owed nothing.
    pub is_retired: bool,
    is_dirty: bool,
}

pub struct Links {
    credentials: Credentials,
    pub all: Slab<Link>,
    /// Those with something to write.
    pub dirty: Vec<u32>,
    /// Those to stock servers whose write waits for a reply, or for the next tick.
    pub gathering: Vec<u32>,
    poller: Poller<Token>,
}

impl Links {
    pub fn new(poller: Poller<Token>, credentials: Credentials) -> Self {
        Self {
            credentials,
            all: Slab::default(),
            dirty: Vec::new(),
            gathering: Vec::new(),
            poller,
        }
    }

    /// A node that is now at another `socket` gets another link, since the old one may never notice that it has gone.
    pub fn to(
        &mut self,
        addr: &str,
        socket: Option<SocketAddr>,
        cluster: Option<ClusterId>,
    ) -> u32 {
        let is_known = |link: &Link| {
            link.fold.is_none()
                && link.addr == addr
                && link.socket == socket
                && link.hello.cluster == cluster
        };
        let index = self
            .find(is_known)
            .unwrap_or_else(|| self.add(addr.to_owned(), cluster, None));
        if let Some(link) = self.all.get_mut(index) {
            (link.is_retired, link.socket) = (false, socket);
            // News of a node is worth a fresh try, and worth waiting for.
            if link.failing_since.take().is_some() {
                link.state = State::Unused;
            }
        }
        index
    }

    pub fn for_server(&mut self, server: &Arc<MonitoredServer>, health: Health) -> u32 {
        let is_known = |fold: &Fold| {
            Arc::ptr_eq(&fold.server, server)
                && fold.health.address_generation == health.address_generation
        };
        let index = self
            .find(|link| link.fold.as_deref().is_some_and(is_known))
            .unwrap_or_else(|| {
                self.add(
                    server.address.to_string(),
                    None,
                    Some(Box::new(Fold::new(server.clone(), health))),
                )
            });
        if let Some(Link {
            fold: Some(fold),
            state,
            failing_since,
            ..
        }) = self.all.get_mut(index)
            && std::mem::replace(&mut fold.health, health) != health
            && !matches!(state, State::Up(_))
        {
            (*state, *failing_since) = (State::Unused, None);
        }
        index
    }

    fn find(&self, wanted: impl Fn(&Link) -> bool) -> Option<u32> {
        self.all
            .iter()
            .find(|(_, link)| wanted(link))
            .map(|(index, _)| index)
    }

    fn add(&mut self, addr: String, cluster: Option<ClusterId>, fold: Option<Box<Fold>>) -> u32 {
        self.all.insert_with(|index| Link {
            credentials: self.credentials.clone(),
            addr,
            socket: None,
            fold,
            hello: Hello::to(cluster, None),
            session: Session {
                owner: runtime::random(),
                ..Session::default()
            },
            state: State::Unused,
            waker: self.poller.waker(Token::Link(index)),
            backoff: MIN_BACKOFF,
            failing_since: None,
            heard: Moment::default(),
            busy_at: Moment::default(),
            moved: 0,
            answered_until: 0,
            resent: 0,
            probes_until: Moment::default(),
            wanted: 0,
            refusals: 0,
            in_flight: 0,
            is_retired: false,
            is_dirty: false,
        })
    }

    pub fn keep_only(&mut self, kept: impl Iterator<Item = u32>) {
        self.all
            .values_mut()
            .for_each(|link| link.is_retired = true);
        kept.for_each(|index| {
            self.all
                .get_mut(index)
                .into_iter()
                .for_each(|link| link.is_retired = false)
        });
    }

    /// Stops at a link that is broken, and returns it.
    #[inline]
    pub fn write_dirty(
        &mut self,
        may_gather: bool,
        now: Moment,
        buffers: &mut Buffers,
    ) -> Option<u32> {
        while let Some(index) = self.dirty.pop() {
            let Some(link) = self.all.get_mut(index) else {
                continue;
            };
            let is_small = link
                .connection()
                .is_some_and(|connection| connection.output.len() < Output::LARGE);
            if may_gather && is_small && link.fold.as_ref().is_some_and(|fold| fold.can_gather()) {
                if !self.gathering.contains(&index) {
                    self.gathering.push(index);
                }
            } else if !link.write(now, buffers) {
                return Some(index);
            }
        }
        None
    }

    /// Queues a request's frame, or returns false if the link cannot take it now.
    #[inline]
    pub fn send(
        &mut self,
        index: u32,
        id: u32,
        request: &mut Request,
        buffers: &mut Buffers,
    ) -> bool {
        let frame_end = self.queue(index, buffers, |fold, output| {
            if let Some(fold) = fold {
                return fold.push(id, request, output);
            }
            let Request {
                hash,
                client,
                allowance,
                kind,
                ..
            } = *request;
            let allowance = allowance.max(RequestHeader::WILL_PROBE);
            let header = RequestHeader {
                length: request.size() as u32,
                id,
                hash: hash.0,
                client,
                allowance,
                kind,
            };
            output.push(&header.encode());
            request.push_payload(output);
            output.len()
        });
        let Some(frame_end) = frame_end else {
            return false;
        };
        (request.stage, request.link, request.frame_end) = (Stage::Sent, Some(index), frame_end);
        true
    }

    /// Queues `command` under the id of a request that stays held, or returns false if the link cannot take it now.
    pub fn send_probe(
        &mut self,
        index: u32,
        id: u32,
        request: &mut Request,
        command: &[u8],
        buffers: &mut Buffers,
    ) -> bool {
        let header = RequestHeader {
            length: command.len() as u32,
            id,
            hash: request.hash.0,
            client: request.client,
            allowance: RequestHeader::PROBE,
            kind: RequestKind::Command,
        };
        let frame_end = self.queue(index, buffers, |_, output| {
            output.push(&header.encode());
            output.push(command);
            output.len()
        });
        let Some(frame_end) = frame_end else {
            return false;
        };
        (request.retry, request.link, request.frame_end) = (Retry::Probing, Some(index), frame_end);
        true
    }

    /// If the link can take a request, has `push` append it and say how far the output must be written for it to have
    /// run. Returns that place in all of the link's bytes.
    #[inline]
    fn queue(
        &mut self,
        index: u32,
        buffers: &mut Buffers,
        push: impl FnOnce(Option<&mut Fold>, &mut Output) -> usize,
    ) -> Option<u64> {
        let link = self.all.get_mut(index).filter(|link| !link.is_shunned())?;
        let connection = match &mut link.state {
            State::Up(connection) if connection.output.len() < MAX_UNWRITTEN => connection,
            State::Unused => {
                link.connect();
                return None;
            }
            _ => return None,
        };
        buffers.equip(&mut connection.output);
        let end = push(link.fold.as_deref_mut(), &mut connection.output);
        link.in_flight += 1;
        if !std::mem::replace(&mut link.is_dirty, true) {
            self.dirty.push(index);
        }
        Some(connection.bytes_written + end as u64)
    }
}

impl Link {
    #[inline]
    pub fn connection(&mut self) -> Option<&mut Connection> {
        if let State::Up(connection) = &mut self.state {
            Some(connection)
        } else {
            None
        }
    }

    pub fn is_up(&self) -> bool {
        matches!(self.state, State::Up(_))
    }

    /// Whether so much waits to be written that it takes no more requests.
    pub fn is_full(&self) -> bool {
        matches!(&self.state, State::Up(connection) if connection.output.len() >= MAX_UNWRITTEN)
    }

    /// What it holds, apart from values that their requests hold too. It first gives up room that it has no use for.
    pub fn memory(&mut self) -> usize {
        self.fold.iter_mut().for_each(|fold| fold.shrink());
        let buffers = self.connection().map_or(0, |connection| {
            connection.buffered() - connection.output.shared_bytes()
        });
        buffers + self.fold.as_ref().map_or(0, |fold| fold.memory())
    }

    /// Its server is marked down, and is left to the probe.
    #[inline]
    pub fn is_shunned(&self) -> bool {
        self.fold.as_ref().is_some_and(|fold| fold.health.is_down)
    }

    fn connect(&mut self) {
        self.session.attempt += 1;
        let (addr, hello) = (
            self.addr.clone(),
            Hello {
                session: Some(self.session),
                ..self.hello
            },
        );
        let server = self.fold.as_ref().map(|fold| fold.server.clone());
        let credentials = self.credentials.clone();
        let dialing = async move {
            if let Some(server) = server {
                let (stream, connected) =
                    server.connect().await.map_err(|error| error.to_string())?;
                return Ok((stream, Some(connected)));
            }
            if let Ok(address) = addr.parse() {
                net::resolver::ready(&address)
                    .await
                    .map_err(|error| error.to_string())?;
            }
            let dialed = tokio::time::timeout(
                CONNECT_LIMIT,
                handshake::dial(&credentials, &addr, ConnectionKind::Link, hello),
            )
            .await;
            let (stream, _) = dialed
                .map_err(|_| "no answer in time")?
                .map_err(|error| error.to_string())?;
            Ok((stream, None))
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
        let State::Connecting(dialing) = &mut self.state else {
            return Poll::Pending;
        };
        let (stream, connected) =
            std::task::ready!(dialing.poll_unpin(&mut Context::from_waker(&self.waker)))?;
        if let Some(fold) = &mut self.fold {
            fold.connected = connected;
        }
        if self.failing_since.take().is_some() {
            tracing::info!(to = self.addr, "connected again");
        }
        (self.state, self.heard, self.wanted, self.refusals) = (
            State::Up(Connection::new(stream, self.waker.clone())),
            now,
            0,
            0,
        );
        Poll::Ready(Ok(()))
    }

    /// Tells the node how many of its refusals have been read, which lets it lower its fence.
    pub fn report_refusals(&mut self) {
        let seen = RequestHeader {
            id: self.refusals,
            kind: RequestKind::Seen,
            ..RequestHeader::default()
        };
        self.connection()
            .into_iter()
            .for_each(|connection| connection.output.push(&seen.encode()));
    }

    /// Returns false if the connection is broken.
    fn write(&mut self, now: Moment, buffers: &mut Buffers) -> bool {
        self.is_dirty = false;
        let State::Up(connection) = &mut self.state else {
            return true;
        };
        if let Some(fold) = &mut self.fold {
            fold.end_batch(&mut connection.output);
        }
        let written = connection.write(buffers);
        let is_sound = !connection.deaf;
        // A socket with room takes bytes whether or not the other end reads them.
        if !connection.output.is_empty() {
            self.note_moved(written, now);
        }
        is_sound
    }

    /// Closes the connection, and returns how many bytes had been written to it.
    pub fn go_down(&mut self, reason: &str, now: Moment) -> u64 {
        let written = self
            .connection()
            .map_or(0, |connection| connection.bytes_written);
        (self.answered_until, self.resent) = (0, 0);
        let was_up = self.is_up();
        let was_idle = was_up && self.in_flight == 0;
        if let Some(fold) = &mut self.fold {
            fold.reset();
            // memcached can be set to close idle connections, which is no failure.
            if was_idle || fold.health.is_down {
                (self.state, self.in_flight) = (State::Unused, 0);
                return written;
            }
            // The server has already been told of a failure to connect.
            if was_up {
                fold.server.note_broken_connection(reason);
            }
        }
        if self.failing_since.is_none() && !self.is_retired && self.backoff < MAX_BACKOFF {
            tracing::warn!(to = self.addr, reason, "lost a link");
        }
        self.failing_since.get_or_insert(now);
        (self.state, self.in_flight) = (
            State::Down {
                retry_at: now + self.backoff,
            },
            0,
        );
        self.backoff = MAX_BACKOFF.min(2 * self.backoff);
        written
    }

    #[inline]
    pub fn note_heard(&mut self, bytes: usize, now: Moment) {
        (self.heard, self.backoff) = (now, MIN_BACKOFF);
        self.note_moved(bytes, now);
    }

    #[inline]
    fn note_moved(&mut self, bytes: usize, now: Moment) {
        self.moved += bytes;
        if self.moved >= BUSY_BYTES {
            (self.busy_at, self.moved) = (now, 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn news_of_a_node_ends_its_failure_even_while_an_old_attempt_hangs() {
        let mut links = Links::new(Poller::default(), Credentials::default());
        let index = links.to("127.0.0.1:1", None, None);
        let link = links.all.get_mut(index).unwrap();
        link.go_down("gone", Moment(0));
        link.reconnect_if_due(Moment::NEVER);
        assert!(matches!(link.state, State::Connecting(_)) && link.failing_since.is_some());
        assert_eq!(links.to("127.0.0.1:1", None, None), index);
        let link = links.all.get(index).unwrap();
        assert!(matches!(link.state, State::Unused) && link.failing_since.is_none());
    }
}
