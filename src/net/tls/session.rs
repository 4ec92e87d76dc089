//! A TLS session over a socket, which behaves to a worker exactly as the bare socket does:
//!
//! - A read is pending only when the socket is, with nothing left to decrypt, so a wake-up always
//!   follows.
//! - The last byte of a write counts as written only once all its ciphertext is with the kernel. So
//!   an empty output buffer means that nothing is held here, and a request whose last byte is
//!   unwritten cannot have been read by the peer, which makes the request safe to retry.
//! - The socket can be taken out and put back, to move it to another runtime.
//!
//! tokio-rustls gives neither of the last two.

use std::io::{self, BufRead, ErrorKind, IoSlice, Write};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::error::TlsError;

/// rustls alone would make a system call for every 4 KiB.
const READ_SIZE: usize = 64 << 10;

pub struct TlsSession<S> {
    socket: S,
    tls: rustls::Connection,
    /// Ciphertext on its way in and out. Neither has a buffer while it is empty.
    unread: BytesMut,
    unsent: BytesMut,
    /// The last write encrypted one byte more than it reported. The caller's next write starts with
    /// that byte, which is reported once `unsent` is empty.
    has_unreported_byte: bool,
}

impl<S> TlsSession<S> {
    pub(in crate::net) fn new(socket: S, tls: rustls::Connection) -> Box<Self> {
        Box::new(Self {
            socket,
            tls,
            unread: BytesMut::new(),
            unsent: BytesMut::new(),
            has_unreported_byte: false,
        })
    }

    pub(in crate::net) fn socket(&self) -> &S {
        &self.socket
    }

    pub(in crate::net) fn map_socket<T>(
        self,
        convert: impl FnOnce(S) -> io::Result<T>,
    ) -> io::Result<Box<TlsSession<T>>> {
        Ok(Box::new(TlsSession {
            socket: convert(self.socket)?,
            tls: self.tls,
            unread: self.unread,
            unsent: self.unsent,
            has_unreported_byte: self.has_unreported_byte,
        }))
    }

    /// Ends a session whose handshake failed. Returns the socket, and the alert that tells the peer
    /// why.
    pub(in crate::net) fn abort(mut self) -> (S, BytesMut) {
        self.queue_ciphertext();
        (self.socket, self.unsent)
    }

    /// The memory that holds ciphertext.
    pub(in crate::net) fn buffered(&self) -> usize {
        self.unread.capacity() + self.unsent.capacity()
    }

    /// A value that the two ends of this session share, and that no other session has.
    pub(in crate::net) fn channel_binding(&self) -> Option<[u8; 32]> {
        self.tls
            .export_keying_material([0; 32], b"EXPORTER-hashmask-secret", None)
            .ok()
    }

    /// Moves rustls's ciphertext to `unsent`, so that nothing that rustls queues later is taken for
    /// part of it.
    fn queue_ciphertext(&mut self) {
        let mut ciphertext = Vec::new();
        while self.tls.wants_write() && self.tls.write_tls(&mut ciphertext).is_ok() {}
        self.unsent.extend_from_slice(&ciphertext);
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> TlsSession<S> {
    pub(in crate::net) fn poll_handshake(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            self.queue_ciphertext();
            ready!(self.poll_send_unsent(context))?;
            if !self.tls.is_handshaking() {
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

    /// Gives rustls more ciphertext. Returns false at the end of the connection.
    fn poll_decrypt(&mut self, context: &mut Context<'_>) -> Poll<io::Result<bool>> {
        if self.unread.is_empty() {
            let mut arrived = BytesMut::with_capacity(READ_SIZE);
            if ready!(pin!(self.socket.read_buf(&mut arrived)).poll(context))? == 0 {
                return Poll::Ready(Ok(false));
            }
            self.unread = arrived;
        }
        let taken = self.tls.read_tls(&mut &self.unread[..])?;
        advance_or_free(&mut self.unread, taken);
        self.tls.process_new_packets().map_err(TlsError::wrap)?;
        Poll::Ready(Ok(taken > 0))
    }

    /// Waits for plaintext and leaves it unread. The result is empty at the end of the connection,
    /// with or without a `close_notify`: many clients just close, and every protocol spoken here
    /// shows when a message is cut short.
    pub(in crate::net) fn poll_plaintext(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<&[u8]>> {
        while self.tls.reader().into_first_chunk().is_err() {
            if !ready!(self.poll_decrypt(context))? {
                return Poll::Ready(Ok(&[]));
            }
        }
        Poll::Ready(self.tls.reader().into_first_chunk())
    }

    fn poll_send_unsent(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.socket).poll_write(context, &self.unsent))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                count => advance_or_free(&mut self.unsent, count),
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Writes rustls's ciphertext straight to the socket, and returns whether the socket took it
    /// all. The rest is queued. An error is not returned, since `poll_send_unsent` will meet it
    /// again.
    fn try_send(&mut self, context: &mut Context<'_>) -> bool {
        while self.tls.wants_write() {
            let mut writer = NonBlockingWriter {
                socket: &mut self.socket,
                context,
            };
            if self.tls.write_tls(&mut writer).is_err() {
                self.queue_ciphertext();
                return false;
            }
        }
        true
    }
}

fn advance_or_free(buffer: &mut BytesMut, count: usize) {
    if count == buffer.len() {
        *buffer = BytesMut::new()
    } else {
        buffer.advance(count)
    }
}

/// Lets rustls, which wants a [`Write`], write to an asynchronous socket.
struct NonBlockingWriter<'a, 'b, S> {
    socket: &'a mut S,
    context: &'a mut Context<'b>,
}

impl<S: AsyncWrite + Unpin> Write for NonBlockingWriter<'_, '_, S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match Pin::new(&mut *self.socket).poll_write_vectored(self.context, slices) {
            Poll::Ready(Ok(0)) => Err(ErrorKind::WriteZero.into()),
            Poll::Ready(written) => written,
            Poll::Pending => Err(ErrorKind::WouldBlock.into()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for TlsSession<S> {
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
        this.tls.reader().consume(count);
        Poll::Ready(Ok(()))
    }
}

/// After a short or pending write, the caller must go on with the bytes that follow those reported
/// as written.
impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for TlsSession<S> {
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
        if !this.has_unreported_byte {
            let count = this.tls.writer().write_vectored(slices)?;
            if this.try_send(context) {
                return Poll::Ready(Ok(count));
            }
            // rustls takes no bytes only when a peer that never reads has provoked a buffer full of
            // alerts.
            this.has_unreported_byte = count > 0;
            if count != 1 {
                return Poll::Ready(Ok(count.saturating_sub(1)));
            }
        }
        ready!(this.poll_send_unsent(context))?;
        this.has_unreported_byte = false;
        Poll::Ready(Ok(1))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// A `close_notify` is sent only if the socket takes it at once.
    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.unsent.is_empty() {
            this.tls.send_close_notify();
            this.try_send(context);
        }
        Pin::new(&mut this.socket).poll_shutdown(context)
    }
}
