//! A worker thread's sockets, and its wait for any of them to be ready.
//!
//! Events are edge-triggered, so a socket is taken to be readable until a read empties it. Room to write is
//! asked about only while there is none: a Unix socket would otherwise report each read by its peer.

use std::cell::OnceCell;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Registry, Token};
use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendAncillaryBuffer, SendFlags, recv, send, sendmsg};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::net::Slab;

const EVENTS: usize = 1024;
/// After this many reads that did not empty a socket, its reader yields. A peer could otherwise keep a thread
/// for as long as it keeps sending.
const LONGEST_STREAK: u8 = 64;
const ALARM: Token = Token(usize::MAX);

thread_local! {
    static CURRENT: OnceCell<Arc<Sources>> = const { OnceCell::new() };
}

pub struct Reactor {
    poll: mio::Poll,
    events: Events,
    sources: Arc<Sources>,
}

struct Sources {
    registry: Registry,
    /// Held through each system call, so that no event falls between the call and the note of its result.
    all: Mutex<Slab<Source>>,
}

struct Source {
    fd: RawFd,
    reading: Half,
    writing: Half,
    /// The end of the stream comes after a short read, and has no event of its own if it came with the data.
    may_have_ended: bool,
    streak: u8,
}

#[derive(Default)]
struct Half {
    is_blocked: bool,
    waker: Option<Waker>,
}

impl Half {
    #[inline]
    fn wait<T>(&mut self, context: &Context<'_>) -> Poll<T> {
        self.is_blocked = true;
        self.waker
            .get_or_insert_with(|| context.waker().clone())
            .clone_from(context.waker());
        Poll::Pending
    }

    /// Whether it was blocked.
    #[inline]
    fn unblock(&mut self) -> bool {
        let was_blocked = std::mem::take(&mut self.is_blocked);
        self.waker
            .iter()
            .filter(|_| was_blocked)
            .for_each(Waker::wake_by_ref);
        was_blocked
    }
}

impl Reactor {
    /// Also returns what ends a wait from another thread.
    pub fn new() -> io::Result<(Self, mio::Waker)> {
        let poll = mio::Poll::new()?;
        let alarm = mio::Waker::new(poll.registry(), ALARM)?;
        let sources = Arc::new(Sources {
            registry: poll.registry().try_clone()?,
            all: Mutex::default(),
        });
        Ok((
            Self {
                poll,
                events: Events::with_capacity(EVENTS),
                sources,
            },
            alarm,
        ))
    }

    /// Makes this the reactor of the sockets that are attached on this thread.
    pub fn enter(&self) {
        CURRENT.with(|current| _ = current.set(self.sources.clone()));
    }

    /// Collects events. An interrupted wait is repeated: a process that was stopped must see what has
    /// arrived since, before it sees its timers.
    #[inline]
    pub fn wait(&mut self, may_sleep: bool) {
        while let Err(error) = self
            .poll
            .poll(&mut self.events, (!may_sleep).then_some(Duration::ZERO))
        {
            assert!(
                error.kind() == io::ErrorKind::Interrupted,
                "cannot wait for sockets: {error}"
            );
        }
    }

    /// Wakes those that wait for the collected events.
    #[inline]
    pub fn announce(&self) {
        let mut all = self.sources.all.lock();
        for event in self.events.iter().filter(|event| event.token() != ALARM) {
            let Some(source) = all.get_mut(event.token().0 as u32) else {
                continue;
            };
            let is_broken = event.is_error() || event.is_write_closed();
            source.may_have_ended |= is_broken || event.is_read_closed();
            if event.is_readable() || source.may_have_ended {
                source.reading.unblock();
            }
            if (event.is_writable() || is_broken) && source.writing.unblock() {
                // A failure only leaves events that nothing waits for.
                let _ = self
                    .sources
                    .watch(source.fd, event.token(), Interest::READABLE);
            }
        }
    }
}

impl Sources {
    #[cold]
    fn watch(&self, fd: RawFd, token: Token, interest: Interest) -> io::Result<()> {
        self.registry
            .reregister(&mut SourceFd(&fd), token, interest)
    }
}

struct Registration {
    sources: Arc<Sources>,
    index: u32,
}

impl Drop for Registration {
    fn drop(&mut self) {
        let source = self.sources.all.lock().remove(self.index);
        source
            .into_iter()
            .for_each(|source| _ = self.sources.registry.deregister(&mut SourceFd(&source.fd)));
    }
}

/// A non-blocking socket of a worker thread.
pub struct Polled {
    /// First, so that it is dropped while the socket is still open.
    registration: Registration,
    socket: OwnedFd,
}

impl Polled {
    /// Whether this thread has a reactor.
    pub fn is_possible() -> bool {
        CURRENT.with(|current| current.get().is_some())
    }

    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        let sources = CURRENT
            .with(|current| current.get().cloned())
            .ok_or(io::ErrorKind::Unsupported)?;
        let (fd, (reading, writing)) = (socket.as_raw_fd(), Default::default());
        let index = sources.all.lock().insert_with(|_| Source {
            fd,
            reading,
            writing,
            may_have_ended: false,
            streak: 0,
        });
        let registration = Registration { sources, index };
        registration.sources.registry.register(
            &mut SourceFd(&fd),
            Token(index as usize),
            Interest::READABLE,
        )?;
        Ok(Self {
            registration,
            socket,
        })
    }

    pub fn into_socket(self) -> OwnedFd {
        self.socket
    }

    pub fn poll_peek(&self, context: &Context<'_>, byte: &mut [u8; 1]) -> Poll<io::Result<usize>> {
        self.poll_receive(context, &mut [MaybeUninit::uninit()], RecvFlags::PEEK)
            .map_ok(|seen| {
                byte[..seen.len()].copy_from_slice(seen);
                seen.len()
            })
    }

    #[inline]
    fn with_source<T>(&self, work: impl FnOnce(&mut Source) -> T) -> T {
        let Registration { sources, index } = &self.registration;
        work(
            sources
                .all
                .lock()
                .get_mut(*index)
                .expect("only its registration removes a source"),
        )
    }

    #[inline]
    fn poll_receive<'a>(
        &self,
        context: &Context<'_>,
        room: &'a mut [MaybeUninit<u8>],
        flags: RecvFlags,
    ) -> Poll<io::Result<&'a [u8]>> {
        self.with_source(|source| {
            let streak = std::mem::take(&mut source.streak);
            if source.reading.is_blocked {
                return source.reading.wait(context);
            } else if streak == LONGEST_STREAK {
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            match recv(&self.socket, room, flags) {
                Err(Errno::AGAIN) => source.reading.wait(context),
                Err(error) => Poll::Ready(Err(error.into())),
                Ok(((received, unused), _)) => {
                    source.streak = streak + 1;
                    source.reading.is_blocked =
                        !(received.is_empty() || unused.is_empty() || source.may_have_ended);
                    Poll::Ready(Ok(&*received))
                }
            }
        })
    }

    #[inline]
    fn poll_send(
        &self,
        context: &Context<'_>,
        call: impl FnOnce(&OwnedFd) -> Result<usize, Errno>,
    ) -> Poll<io::Result<usize>> {
        self.with_source(|source| {
            if !source.writing.is_blocked {
                match call(&self.socket) {
                    Err(Errno::AGAIN) => {}
                    outcome => return Poll::Ready(Ok(outcome?)),
                }
                let Registration { sources, index } = &self.registration;
                sources.watch(
                    source.fd,
                    Token(*index as usize),
                    Interest::READABLE | Interest::WRITABLE,
                )?;
            }
            source.writing.wait(context)
        })
    }
}

impl AsFd for Polled {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsyncRead for Polled {
    #[inline]
    #[allow(unsafe_code)]
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // SAFETY: the kernel only writes bytes to it, so none that were initialised cease to be.
        let room = unsafe { buffer.unfilled_mut() };
        let count = ready!(self.poll_receive(context, room, RecvFlags::empty()))?.len();
        // SAFETY: the kernel has written this many, from the start of the unfilled part.
        unsafe { buffer.assume_init(count) };
        buffer.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Polled {
    #[inline]
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_send(context, |socket| send(socket, bytes, SendFlags::empty()))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let control = &mut SendAncillaryBuffer::default();
        self.poll_send(context, |socket| {
            sendmsg(socket, slices, control, SendFlags::empty())
        })
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(SockRef::from(&self.socket).shutdown(Shutdown::Write))
    }
}
