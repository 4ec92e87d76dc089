//! A TLS session over a socket, which behaves to a worker exactly as the bare socket does:
//!
//! - A read is pending only when the socket is, with nothing left to decrypt, so a wake-up always follows.
//! - The last byte of a write counts as written only once all its ciphertext is with the kernel. So an empty
//!   [`Output`](crate::net::buffer::Output) means that nothing is held here, and a request whose last byte is unwritten
//!   cannot have been read by the peer, which is what makes it safe to retry.
//! - The socket can be taken out and put back, to move to another runtime.
//!
//! tokio-rustls gives neither of the last two.

use std::future::poll_fn;
use std::io::{self, BufRead, ErrorKind, IoSlice, Write};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::Failure;
use crate::net::Socket;

/// rustls alone would make a system call for every 4 KiB.
const READ_SIZE: usize = 64 << 10;

pub struct Secured<S> {
    pub(in crate::net) socket: S,
    session: rustls::Connection,
    /// Ciphertext on its way in and out. Neither has a buffer while it is empty.
    unread: BytesMut,
    unsent: BytesMut,
    /// The first byte of the next write is in `unsent` already.
    owes_a_byte: bool,
}

/// Lets rustls write to a socket that is polled.
struct Polled<'a, 'b>(&'a mut Socket, &'a mut Context<'b>);

impl Write for Polled<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match Pin::new(&mut *self.0).poll_write_vectored(self.1, slices) {
            Poll::Ready(Ok(0)) => Err(ErrorKind::WriteZero.into()),
            Poll::Ready(written) => written,
            Poll::Pending => Err(ErrorKind::WouldBlock.into()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<S> Secured<S> {
    pub(in crate::net) fn move_socket<T>(
        self,
        to: impl FnOnce(S) -> io::Result<T>,
    ) -> io::Result<Box<Secured<T>>> {
        let Self {
            socket,
            session,
            unread,
            unsent,
            owes_a_byte,
        } = self;
        Ok(Box::new(Secured {
            socket: to(socket)?,
            session,
            unread,
            unsent,
            owes_a_byte,
        }))
    }

    pub(in crate::net) fn buffered(&self) -> usize {
        self.unread.capacity() + self.unsent.capacity()
    }

    /// A value that the two ends of this session share, and no other session has.
    pub(in crate::net) fn binding(&self) -> Option<[u8; 32]> {
        self.session
            .export_keying_material([0; 32], b"EXPORTER-hashmask-secret", None)
            .ok()
    }
}

impl Secured<Socket> {
    pub(super) async fn open(socket: Socket, session: rustls::Connection) -> io::Result<Socket> {
        let (unread, unsent) = Default::default();
        let mut secured = Box::new(Self {
            socket,
            session,
            unread,
            unsent,
            owes_a_byte: false,
        });
        let Err(error) = poll_fn(|context| secured.poll_handshake(context)).await else {
            return Ok(Socket::Secured(secured));
        };
        if Failure::within(&error).is_some() {
            // The alert tells the peer why.
            secured.set_aside();
            secured.socket.refuse(&secured.unsent).await;
        }
        Err(error)
    }

    fn poll_handshake(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            self.set_aside();
            ready!(self.poll_unsent(context))?;
            if !self.session.is_handshaking() {
                return Poll::Ready(Ok(()));
            }
            if !ready!(self.poll_decrypt(context))? {
                return Poll::Ready(Err(io::Error::new(
                    ErrorKind::UnexpectedEof,
                    "it closed during the TLS handshake",
                )));
            }
        }
    }

    /// Gives the session more ciphertext. False at the end of the connection.
    fn poll_decrypt(&mut self, context: &mut Context<'_>) -> Poll<io::Result<bool>> {
        if self.unread.is_empty() {
            let mut arrived = BytesMut::with_capacity(READ_SIZE);
            if ready!(pin!(self.socket.read_buf(&mut arrived)).poll(context))? == 0 {
                return Poll::Ready(Ok(false));
            }
            self.unread = arrived;
        }
        let taken = self.session.read_tls(&mut &self.unread[..])?;
        discard(&mut self.unread, taken);
        self.session
            .process_new_packets()
            .map_err(|error| io::Error::other(Failure(error)))?;
        Poll::Ready(Ok(taken > 0))
    }

    /// Waits for plaintext and leaves it unread. It is empty at the end of the connection, announced or not:
    /// many clients just close, and every protocol spoken here shows when a message is cut short.
    pub(in crate::net) fn poll_plaintext(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<&[u8]>> {
        while self.session.reader().into_first_chunk().is_err() {
            if !ready!(self.poll_decrypt(context))? {
                return Poll::Ready(Ok(&[]));
            }
        }
        Poll::Ready(self.session.reader().into_first_chunk())
    }

    /// Moves the session's ciphertext to `unsent`, so that nothing that it queues later is taken for part of it.
    fn set_aside(&mut self) {
        let mut ciphertext = Vec::new();
        while self.session.wants_write() && self.session.write_tls(&mut ciphertext).is_ok() {}
        self.unsent.extend_from_slice(&ciphertext);
    }

    fn poll_unsent(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.socket).poll_write(context, &self.unsent))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                count => discard(&mut self.unsent, count),
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Says whether the socket took all of the session's ciphertext. A failure shows again in `poll_unsent`.
    fn send(&mut self, context: &mut Context<'_>) -> bool {
        while self.session.wants_write() {
            if self
                .session
                .write_tls(&mut Polled(&mut self.socket, context))
                .is_err()
            {
                self.set_aside();
                return false;
            }
        }
        true
    }
}

fn discard(buffer: &mut BytesMut, count: usize) {
    if count == buffer.len() {
        *buffer = BytesMut::new()
    } else {
        buffer.advance(count)
    }
}

impl AsyncRead for Secured<Socket> {
    #[inline(never)]
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let plaintext = ready!(this.poll_plaintext(context))?;
        let count = plaintext.len().min(buffer.remaining());
        buffer.put_slice(&plaintext[..count]);
        this.session.reader().consume(count);
        Poll::Ready(Ok(()))
    }
}

/// After a short or pending write, the caller must go on with the bytes that follow those counted.
impl AsyncWrite for Secured<Socket> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    #[inline(never)]
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if slices.iter().all(|slice| slice.is_empty()) {
            return Poll::Ready(Ok(0));
        }
        if !this.owes_a_byte {
            let count = this.session.writer().write_vectored(slices)?;
            if this.send(context) {
                return Poll::Ready(Ok(count));
            }
            // None is taken only when a peer that never reads has provoked a buffer full of alerts.
            this.owes_a_byte = count > 0;
            if count != 1 {
                return Poll::Ready(Ok(count.saturating_sub(1)));
            }
        }
        ready!(this.poll_unsent(context))?;
        this.owes_a_byte = false;
        Poll::Ready(Ok(1))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// The notice of closing is sent if the socket takes it at once.
    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.unsent.is_empty() {
            this.session.send_close_notify();
            this.send(context);
        }
        Pin::new(&mut this.socket).poll_shutdown(context)
    }
}
