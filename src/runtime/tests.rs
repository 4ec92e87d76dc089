//! What the product needs of its workers' scheduler. Most of this is tokio's behaviour, but not its
//! promise.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use tokio::io::AsyncReadExt;
use tokio::sync::{Notify, oneshot};
use tokio::task::yield_now;

use super::{Poller, Task, Workers, clock};

pub const TIMEOUT: Duration = Duration::from_secs(60);

/// Runs `task` on a worker. The receiver gets its result.
pub fn start<T: Send + 'static>(
    workers: &Workers,
    task: impl Future<Output = T> + Send + 'static,
) -> Receiver<T> {
    let (sender, result) = channel();
    workers
        .spawn(async move { drop(sender.send(task.await)) })
        .detach();
    result
}

/// A socket of the current worker, and a blocking socket that is connected to it.
fn socket_pair() -> (tokio::net::UnixStream, UnixStream) {
    let (near, far) = UnixStream::pair().unwrap();
    near.set_nonblocking(true).unwrap();
    (tokio::net::UnixStream::from_std(near).unwrap(), far)
}

fn wake_on_input(socket: &tokio::net::UnixStream, waker: &Waker) {
    let readiness = socket.poll_read_ready(&mut Context::from_waker(waker));
    assert!(readiness.is_pending());
}

#[test]
fn no_token_from_another_thread_is_lost() {
    let (workers, _threads) = Workers::start("test", 2).unwrap();
    let pollers = [Poller::default(), Poller::default()];
    let finished = [0, 1].map(|side| {
        let poller = pollers[side].clone();
        let other_side = pollers[1 - side].waker(());
        start(&workers, async move {
            let mut tokens = Vec::new();
            for _ in 0..10_000 {
                poller.wait(&mut tokens, |()| false).await;
                other_side.wake_by_ref();
            }
        })
    });
    pollers[0].waker(()).wake();
    for side in finished {
        assert_eq!(side.recv_timeout(TIMEOUT), Ok(()));
    }
}

#[test]
fn a_worker_that_always_has_work_sees_new_input_in_its_next_turn() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    let reported = start(&workers, async {
        let poller = Poller::default();
        let (near, mut far) = socket_pair();
        wake_on_input(&near, &poller.waker("input"));
        poller.waker("work").wake();
        far.write_all(&[0]).unwrap();
        let mut tokens = Vec::new();
        poller.wait(&mut tokens, |_| false).await;
        tokens
    });
    assert_eq!(reported.recv_timeout(TIMEOUT).unwrap(), ["input", "work"]);
}

#[test]
fn a_reader_that_always_finds_more_lets_other_tasks_run() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    let same_worker = workers.clone();
    let has_other_run = start(&workers, async move {
        let (mut near, mut far) = socket_pair();
        far.write_all(&[0; 1000]).unwrap();
        near.readable().await.unwrap();
        let other = start(&same_worker, async {});
        for _ in 0..1000 {
            near.read_u8().await.unwrap();
        }
        other.try_recv().is_ok()
    });
    assert_eq!(has_other_run.recv_timeout(TIMEOUT), Ok(true));
}

#[test]
fn a_deadline_is_reported_with_the_input_that_came_before_it() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    let same_worker = workers.clone();
    let reported = start(&workers, async move {
        let poller = Poller::default();
        let (near, mut far) = socket_pair();
        wake_on_input(&near, &poller.waker("input"));
        let timer = poller.waker("timer");
        start(&same_worker, async move {
            far.write_all(&[0]).unwrap();
            timer.wake();
        });
        let mut tokens = Vec::new();
        poller.wait(&mut tokens, |token| *token == "timer").await;
        tokens
    });
    assert_eq!(reported.recv_timeout(TIMEOUT).unwrap(), ["input", "timer"]);
}

#[test]
fn a_deadline_is_reported_with_a_time_before_any_input_that_was_missed() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    let same_worker = workers.clone();
    let outcome = start(&workers, async move {
        let poller = Poller::default();
        let (near, mut far) = socket_pair();
        wake_on_input(&near, &poller.waker("input"));

        // Input arrives and the thread stands still just after the sockets' last poll, as in a
        // paused process.
        let (mut trigger, mut fire_trigger) = socket_pair();
        let sent_at = start(&same_worker, async move {
            trigger.read_u8().await.unwrap();
            far.write_all(&[0]).unwrap();
            let sent_at = clock::now();
            std::thread::sleep(Duration::from_millis(2));
            sent_at
        });
        poller.waker("timer").wake();
        assert_eq!(poller.spin(TIMEOUT).await, None);
        fire_trigger.write_all(&[0]).unwrap();

        let mut tokens = Vec::new();
        let polled_at = poller.wait(&mut tokens, |token| *token == "timer").await;
        (tokens, polled_at.unwrap(), sent_at.try_recv().unwrap())
    });
    let (tokens, polled_at, sent_at) = outcome.recv_timeout(TIMEOUT).unwrap();
    assert_eq!(tokens, ["timer"]);
    assert!(polled_at <= sent_at, "{polled_at:?} {sent_at:?}");
}

#[test]
fn a_task_that_yields_runs_after_a_task_whose_input_has_come() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    let same_worker = workers.clone();
    let has_reader_run = start(&workers, async move {
        let (mut near, mut far) = socket_pair();
        let reader = start(&same_worker, async move { near.read_u8().await.unwrap() });
        yield_now().await;
        far.write_all(&[0]).unwrap();
        yield_now().await;
        reader.try_recv().is_ok()
    });
    assert_eq!(has_reader_run.recv_timeout(TIMEOUT), Ok(true));
}

#[test]
fn a_spin_ends_at_its_limit_or_at_a_token_and_lets_other_tasks_run() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    let poller = Poller::default();
    let limit = Duration::from_millis(1);
    let waker = poller.waker(7);
    let (go, told_to_go) = oneshot::channel();
    start(&workers, async move {
        told_to_go.await.unwrap();
        for _ in 0..10 {
            yield_now().await;
        }
        waker.wake();
    });
    let spins = start(&workers, async move {
        let without_token = poller.spin(limit).await;
        go.send(()).unwrap();
        let until_token = poller.spin(2 * TIMEOUT).await;
        let with_token = poller.spin(2 * TIMEOUT).await;
        (without_token, until_token, with_token)
    });
    let (without_token, until_token, with_token) = spins.recv_timeout(TIMEOUT).unwrap();
    assert!(without_token >= Some(limit), "{without_token:?}");
    assert!(until_token.is_some());
    assert_eq!(with_token, None);
}

#[test]
fn a_spin_polls_the_sockets() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    let spun = start(&workers, async {
        let poller = Poller::default();
        let (near, mut far) = socket_pair();
        wake_on_input(&near, &poller.waker("input"));
        far.write_all(&[0]).unwrap();
        poller.spin(2 * TIMEOUT).await
    });
    assert_eq!(spun.recv_timeout(TIMEOUT), Ok(None));
}

/// Fills the workers with tasks that are always ready: two that wake each other, and one that
/// yields.
pub fn keep_busy(workers: &Workers) {
    let give_up = Instant::now() + 2 * TIMEOUT;
    let signals = std::sync::Arc::new([Notify::new(), Notify::new()]);
    for side in 0..2 {
        let signals = signals.clone();
        start(workers, async move {
            while Instant::now() < give_up {
                signals[1 - side].notify_one();
                signals[side].notified().await;
            }
        });
    }
    start(workers, async move {
        while Instant::now() < give_up {
            yield_now().await;
        }
    });
}

#[test]
fn a_task_that_is_cancelled_while_it_runs_is_not_polled_again() {
    let (workers, _threads) = Workers::start("test", 1).unwrap();
    let (give_handle, own_handle) = oneshot::channel::<Task>();
    let (note, notes) = channel();
    let task = workers.spawn(async move {
        drop(own_handle.await);
        note.send("cancelled").unwrap();
        yield_now().await;
        note.send("polled again").unwrap();
    });
    assert!(give_handle.send(task).is_ok());
    assert_eq!(notes.recv_timeout(TIMEOUT), Ok("cancelled"));
    assert_eq!(
        notes.recv_timeout(TIMEOUT),
        Err(RecvTimeoutError::Disconnected)
    );
}

#[test]
fn a_future_is_dropped_with_its_task_or_its_thread() {
    const DROPPED: Result<(), RecvTimeoutError> = Err(RecvTimeoutError::Disconnected);
    const ALIVE: Result<(), RecvTimeoutError> = Err(RecvTimeoutError::Timeout);
    let (workers, threads) = Workers::start("test", 1).unwrap();
    let spawn_endless = || {
        let (sender, receiver) = channel();
        let task = workers.spawn(async move {
            // The future holds its own waker, so only its scheduler can free it.
            let never = Notify::new();
            sender.send(()).unwrap();
            never.notified().await;
        });
        (task, receiver)
    };
    let (owned_task, owned) = spawn_endless();
    let (detached_task, detached) = spawn_endless();
    assert_eq!(owned.recv_timeout(TIMEOUT), Ok(()));
    assert_eq!(detached.recv_timeout(TIMEOUT), Ok(()));

    detached_task.detach();
    drop(owned_task);
    assert_eq!(owned.recv_timeout(TIMEOUT), DROPPED);
    assert_eq!(detached.recv_timeout(Duration::ZERO), ALIVE);

    drop(threads);
    assert_eq!(detached.recv_timeout(Duration::ZERO), DROPPED);
    let (_late_task, late) = spawn_endless();
    assert_eq!(late.recv_timeout(Duration::ZERO), DROPPED);
}
