//! Connections to the endpoint under test, over loopback TCP or a Unix socket.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Interest, Poll, Token};

/// A server that says nothing for this long has failed the run.
pub const REPLY_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

pub trait Stream: Read + Write + AsRawFd {}
impl Stream for TcpStream {}
impl Stream for UnixStream {}

impl Address {
    pub fn connect(&self) -> io::Result<Box<dyn Stream>> {
        self.open(false)
    }

    /// A non-blocking connection, for which `poll` reports readiness under `token`.
    pub fn connect_polled(&self, poll: &Poll, token: usize) -> io::Result<Box<dyn Stream>> {
        let stream = self.open(true)?;
        watch(poll, &*stream, token, Interest::READABLE, false)?;
        Ok(stream)
    }

    fn open(&self, nonblocking: bool) -> io::Result<Box<dyn Stream>> {
        Ok(match self {
            Self::Tcp(address) => {
                let stream = TcpStream::connect(address)?;
                stream.set_nodelay(true)?;
                stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
                stream.set_write_timeout(Some(REPLY_TIMEOUT))?;
                stream.set_nonblocking(nonblocking)?;
                Box::new(stream)
            }
            Self::Unix(path) => {
                let stream = UnixStream::connect(path)?;
                stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
                stream.set_write_timeout(Some(REPLY_TIMEOUT))?;
                stream.set_nonblocking(nonblocking)?;
                Box::new(stream)
            }
        })
    }
}

pub fn watch(
    poll: &Poll,
    stream: &dyn Stream,
    token: usize,
    interest: Interest,
    again: bool,
) -> io::Result<()> {
    let registry = poll.registry();
    let source = &mut SourceFd(&stream.as_raw_fd());
    if again {
        registry.reregister(source, Token(token), interest)
    } else {
        registry.register(source, Token(token), interest)
    }
}

/// `None` where a non-blocking call would have blocked.
pub fn ready<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}
