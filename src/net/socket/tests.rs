//! Sockets on worker threads, over TCP and over Unix sockets.

use std::io::{ErrorKind, IoSlice, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::mpsc::channel;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{DetachedSocket, Socket};
use crate::runtime::Workers;
use crate::runtime::tests::{TIMEOUT, keep_busy, start};

/// A TCP connection and a Unix connection. Each has an end for a worker, and a blocking end.
fn pairs() -> [(DetachedSocket, socket2::Socket); 2] {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let tcp_near = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let (tcp_far, _) = listener.accept().unwrap();
    let (unix_near, unix_far) = UnixStream::pair().unwrap();
    let ends: [[OwnedFd; 2]; 2] = [
        [tcp_near.into(), tcp_far.into()],
        [unix_near.into(), unix_far.into()],
    ];
    ends.map(|ends| {
        let [near, far] = ends.map(socket2::Socket::from);
        near.set_nonblocking(true).unwrap();
        far.set_read_timeout(Some(TIMEOUT)).unwrap();
        (DetachedSocket::Plain(near.into()), far)
    })
}

#[test]
fn tasks_that_are_always_ready_do_not_keep_input_waiting() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    keep_busy(&workers);
    for (near, mut far) in pairs() {
        let received = start(&workers, async move {
            let mut socket = near.attach().unwrap();
            let mut received = Vec::new();
            // Each read is short, and begins before there is anything to read.
            for byte in 1..=3 {
                let mut buffer = [0; 9];
                let write = async { far.write_all(&[byte]).unwrap() };
                let (count, ()) = tokio::join!(biased; socket.read(&mut buffer), write);
                received.extend_from_slice(&buffer[..count.unwrap()]);
            }
            received
        });
        assert_eq!(received.recv_timeout(TIMEOUT).unwrap(), [1, 2, 3]);
    }
}

#[test]
fn an_end_that_comes_with_the_last_bytes_is_seen() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    for (near, mut far) in pairs() {
        let received = start(&workers, async move {
            let mut socket = near.attach().unwrap();
            let mut received = Vec::with_capacity(99);
            let write_and_close = async {
                far.write_all(b"last").unwrap();
                far.shutdown(Shutdown::Write).unwrap();
            };
            let read = async {
                assert_eq!(socket.peek().await.unwrap(), Some(b'l'));
                socket.read_to_end(&mut received).await.unwrap();
            };
            tokio::join!(biased; read, write_and_close);
            received
        });
        assert_eq!(received.recv_timeout(TIMEOUT).unwrap(), b"last");
    }
}

#[test]
fn a_blocked_write_goes_on_when_the_peer_reads_and_fails_when_the_peer_closes() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    let sent: Arc<[u8]> = (0..=250).collect::<Vec<u8>>().repeat(64 << 10).into();
    for (near, mut far) in pairs() {
        let bytes = sent.clone();
        let (note_blocked, blocked) = channel();
        let failure = start(&workers, async move {
            let mut socket = near.attach().unwrap();
            socket.write_all(&bytes).await.unwrap();
            loop {
                let slices = [IoSlice::new(&bytes)];
                let mut write = std::pin::pin!(socket.write_vectored(&slices));
                let watched_write = std::future::poll_fn(|context| {
                    let outcome = write.as_mut().poll(context);
                    if outcome.is_pending() {
                        let _ = note_blocked.send(());
                    }
                    outcome
                });
                if let Err(error) = watched_write.await {
                    return error.kind();
                }
            }
        });
        let mut received = vec![0; sent.len()];
        far.read_exact(&mut received).unwrap();
        assert!(received == *sent);
        blocked.recv_timeout(TIMEOUT).unwrap();
        drop(far);
        let kind = failure.recv_timeout(TIMEOUT).unwrap();
        assert!(
            matches!(kind, ErrorKind::BrokenPipe | ErrorKind::ConnectionReset),
            "{kind}"
        );
    }
}

#[tokio::test]
async fn a_socket_that_was_lent_to_a_worker_comes_back_with_what_was_not_read() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    for (near, mut far) in pairs() {
        far.write_all(&[1, 2]).unwrap();
        let read_first = |mut socket: Socket| async move {
            assert_eq!(std::thread::current().name(), Some("test-0"));
            assert_eq!(socket.read_u8().await.unwrap(), 1);
            Some(socket)
        };
        let read_second = async {
            let socket = near.attach().unwrap();
            let mut socket = socket.on_worker(&workers, read_first).await.unwrap();
            socket.read_u8().await.unwrap()
        };
        assert_eq!(tokio::time::timeout(TIMEOUT, read_second).await, Ok(2));
    }
}
