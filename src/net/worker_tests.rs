use std::io::{self, IoSlice, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::yield_now;

use super::buffer::Buffers;
use super::{Connection, DetachedSocket, Socket};
use crate::runtime::{Poller, Task, Workers, clock};

const PATIENCE: Duration = Duration::from_secs(60);

fn start<T: Send + 'static>(
    workers: &Workers,
    task: impl Future<Output = T> + Send + 'static,
) -> Receiver<T> {
    let (done, outcome) = channel();
    workers
        .spawn(async move { drop(done.send(task.await)) })
        .detach();
    outcome
}

/// An end for a worker and a blocking end, of a TCP connection and of a Unix one.
fn pairs() -> [(DetachedSocket, socket2::Socket); 2] {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (near, unix) = (
        TcpStream::connect(listener.local_addr().unwrap()).unwrap(),
        UnixStream::pair().unwrap(),
    );
    let ends: [(OwnedFd, OwnedFd); 2] = [
        (near.into(), listener.accept().unwrap().0.into()),
        (unix.0.into(), unix.1.into()),
    ];
    ends.map(|(near, far)| {
        let (near, far) = (socket2::Socket::from(near), socket2::Socket::from(far));
        near.set_nonblocking(true).unwrap();
        far.set_read_timeout(Some(PATIENCE)).unwrap();
        (DetachedSocket::Plain(near.into()), far)
    })
}

#[test]
fn no_wake_between_threads_is_lost() {
    let (workers, _threads) = Workers::start("test", 2).unwrap();
    let ((ask, mut asked), (answer, mut answered)) = (mpsc::channel(1), mpsc::channel(1));
    start(&workers, async move {
        while let Some(number) = asked.recv().await {
            answer.send(number + 1).await.unwrap();
        }
    });
    let counted = start(&workers, async move {
        let mut number = 0u32;
        for round in 0..10_000 {
            ask.send(number).await.unwrap();
            if round % 1000 == 0 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            number = answered.recv().await.unwrap();
        }
        number
    });
    assert_eq!(counted.recv_timeout(PATIENCE), Ok(10_000));
}

#[test]
fn tasks_that_never_rest_do_not_keep_input_waiting() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    let (bells, give_up) = (
        Arc::new([Notify::new(), Notify::new()]),
        Instant::now() + 2 * PATIENCE,
    );
    for side in 0..2 {
        let bells = bells.clone();
        start(&workers, async move {
            while Instant::now() < give_up {
                bells[1 - side].notify_one();
                bells[side].notified().await;
            }
        });
    }
    start(&workers, async move {
        while Instant::now() < give_up {
            yield_now().await;
        }
    });
    for (near, mut far) in pairs() {
        let heard = start(&workers, async move {
            let (mut stream, mut room, mut heard) = (near.attach().unwrap(), [0; 9], Vec::new());
            // Each read is short, and begins before there is anything to read.
            for byte in 1..=3 {
                let (count, ()) = tokio::join!(biased; stream.read(&mut room), async { far.write_all(&[byte]).unwrap() });
                heard.extend_from_slice(&room[..count.unwrap()]);
            }
            heard
        });
        assert_eq!(heard.recv_timeout(PATIENCE).unwrap(), [1, 2, 3]);
    }
}

#[test]
fn a_reader_that_always_finds_more_lets_others_run() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    let ([_, (near, mut far)], others) = (pairs(), workers.clone());
    far.write_all(&[0; 1000]).unwrap();
    let has_other_run = start(&workers, async move {
        let (mut stream, other) = (near.attach().unwrap(), start(&others, async {}));
        for _ in 0..1000 {
            stream.read_u8().await.unwrap();
        }
        other.try_recv().is_ok()
    });
    assert_eq!(has_other_run.recv_timeout(PATIENCE), Ok(true));
}

#[test]
fn a_deadline_is_reported_with_the_input_that_came_before_it() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    let ([_, (near, mut far)], others) = (pairs(), workers.clone());
    let reported = start(&workers, async move {
        let (poller, mut tokens) = (Poller::default(), Vec::new());
        let mut connection = Connection::new(near.attach().unwrap(), poller.waker("input"));
        assert_eq!(connection.read(&mut Buffers::default(), 0), 0);
        let alarm = poller.waker("timer");
        start(&others, async move {
            far.write_all(&[0]).unwrap();
            alarm.wake();
        });
        poller.wait(&mut tokens, |token| *token == "timer").await;
        tokens
    });
    assert_eq!(reported.recv_timeout(PATIENCE).unwrap(), ["input", "timer"]);
}

#[test]
fn a_deadline_comes_with_a_time_before_any_input_that_it_lacks() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    let ([(near, mut far), (cue, mut give_cue)], others) = (pairs(), workers.clone());
    let times = start(&workers, async move {
        let (poller, mut tokens, (send, sent)) =
            (Poller::default(), Vec::new(), oneshot::channel());
        let mut connection = Connection::new(near.attach().unwrap(), poller.waker("input"));
        assert_eq!(connection.read(&mut Buffers::default(), 0), 0);
        // The thread stands still just after it has looked at the sockets, as when the process is paused.
        start(&others, async move {
            cue.attach().unwrap().read_u8().await.unwrap();
            far.write_all(&[0]).unwrap();
            send.send(clock::now()).unwrap();
            std::thread::sleep(Duration::from_millis(2));
        });
        poller.waker("timer").wake();
        assert_eq!(poller.spin(PATIENCE).await, None);
        give_cue.write_all(&[0]).unwrap();
        let looked = poller.wait(&mut tokens, |token| *token == "timer").await;
        (tokens, looked.unwrap(), sent.await.unwrap())
    });
    let (tokens, looked, sent) = times.recv_timeout(PATIENCE).unwrap();
    assert!(
        tokens == ["timer"] && looked <= sent,
        "{tokens:?} {looked:?} {sent:?}"
    );
}

#[test]
fn a_task_that_is_cancelled_while_it_runs_is_not_polled_again() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    let ((give, given), (note, notes)) = (oneshot::channel::<Task>(), channel());
    let task = workers.spawn(async move {
        drop(given.await);
        note.send("cancelled").unwrap();
        yield_now().await;
        note.send("polled again").unwrap();
    });
    assert!(give.send(task).is_ok());
    assert_eq!(notes.recv_timeout(PATIENCE), Ok("cancelled"));
    assert_eq!(
        notes.recv_timeout(PATIENCE),
        Err(RecvTimeoutError::Disconnected)
    );
}

#[test]
fn a_task_that_yields_goes_after_one_whose_input_has_come() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    let ([_, (near, mut far)], (note, notes)) = (pairs(), channel());
    let other = note.clone();
    start(&workers, async move {
        near.attach().unwrap().read_u8().await.unwrap();
        note.send("request").unwrap();
    });
    start(&workers, async move {
        far.write_all(&[0]).unwrap();
        yield_now().await;
        other.send("chore").unwrap();
    });
    assert_eq!(
        [(); 2].map(|()| notes.recv_timeout(PATIENCE).unwrap()),
        ["request", "chore"]
    );
}

#[test]
fn a_future_is_dropped_with_its_task_or_its_thread() {
    let (workers, threads) = Workers::start("test", 1).unwrap();
    let waiting = || {
        let (held, watched) = channel();
        let task = workers.spawn(async move {
            // It holds its own waker, so only its executor can free it.
            let bell = Notify::new();
            held.send(()).unwrap();
            bell.notified().await;
        });
        (task, watched)
    };
    let ((owned, first), (detached, second)) = (waiting(), waiting());
    assert_eq!(
        [first.recv_timeout(PATIENCE), second.recv_timeout(PATIENCE)],
        [Ok(()); 2]
    );
    detached.detach();
    drop(owned);
    assert_eq!(
        first.recv_timeout(PATIENCE),
        Err(RecvTimeoutError::Disconnected)
    );
    assert_eq!(
        second.recv_timeout(Duration::ZERO),
        Err(RecvTimeoutError::Timeout)
    );
    drop(threads);
    let (_late, third) = waiting();
    for watched in [second, third] {
        assert_eq!(
            watched.recv_timeout(Duration::ZERO),
            Err(RecvTimeoutError::Disconnected)
        );
    }
}

#[test]
fn an_end_that_comes_with_the_last_bytes_is_seen() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    for (near, mut far) in pairs() {
        let read = start(&workers, async move {
            let (mut stream, mut bytes) = (near.attach().unwrap(), Vec::with_capacity(99));
            let part = async {
                far.write_all(b"last").unwrap();
                far.shutdown(Shutdown::Write).unwrap();
            };
            let read = async {
                assert_eq!(stream.peek().await.unwrap(), Some(b'l'));
                stream.read_to_end(&mut bytes).await.unwrap();
            };
            tokio::join!(biased; read, part);
            bytes
        });
        assert_eq!(read.recv_timeout(PATIENCE).unwrap(), b"last");
    }
}

#[test]
fn a_blocked_write_goes_on_when_the_peer_reads_and_fails_when_it_goes() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    let sent: Arc<[u8]> = (0..=250).collect::<Vec<u8>>().repeat(64 << 10).into();
    for (near, mut far) in pairs() {
        let (bytes, (block, blocked)) = (sent.clone(), channel());
        let failed = start(&workers, async move {
            let mut stream = near.attach().unwrap();
            stream.write_all(&bytes).await.unwrap();
            loop {
                let slices = [IoSlice::new(&bytes)];
                let mut write = std::pin::pin!(stream.write_vectored(&slices));
                let noting = std::future::poll_fn(|context| {
                    let outcome = write.as_mut().poll(context);
                    let _ = outcome.is_pending().then(|| block.send(()));
                    outcome
                });
                if let Err(error) = noting.await {
                    return error.kind();
                }
            }
        });
        let mut received = vec![0; sent.len()];
        far.read_exact(&mut received).unwrap();
        assert!(received == *sent);
        blocked.recv_timeout(PATIENCE).unwrap();
        drop(far);
        let kind = failed.recv_timeout(PATIENCE).unwrap();
        assert!(
            matches!(
                kind,
                io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset
            ),
            "{kind}"
        );
    }
}

#[test]
fn a_spin_ends_at_its_limit_or_at_a_token_and_lets_other_tasks_run() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    let (poller, limit, (go, gone)) = (
        Poller::default(),
        Duration::from_millis(1),
        oneshot::channel(),
    );
    let bell = poller.waker(7);
    start(&workers, async move {
        gone.await.unwrap();
        for _ in 0..10 {
            yield_now().await;
        }
        bell.wake();
    });
    let spins = start(&workers, async move {
        let in_vain = poller.spin(limit).await;
        go.send(()).unwrap();
        (
            in_vain,
            poller.spin(2 * PATIENCE).await,
            poller.spin(2 * PATIENCE).await,
        )
    });
    let (in_vain, rung, needless) = spins.recv_timeout(PATIENCE).unwrap();
    assert!(
        in_vain >= Some(limit) && rung.is_some() && needless.is_none(),
        "{in_vain:?} {rung:?} {needless:?}"
    );
}

#[tokio::test]
async fn a_stream_that_was_lent_comes_back_with_what_was_not_read() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    for (near, mut far) in pairs() {
        far.write_all(&[1, 2]).unwrap();
        let take_one = |mut stream: Socket| async move {
            (std::thread::current().name() == Some("test-0") && stream.read_u8().await.ok()? == 1)
                .then_some(stream)
        };
        let rest = async {
            near.attach()
                .unwrap()
                .on_worker(&workers, take_one)
                .await?
                .read_u8()
                .await
                .ok()
        };
        assert_eq!(tokio::time::timeout(PATIENCE, rest).await, Ok(Some(2)));
    }
}
