//! What openraft runs on: tokio, with one timeout changed.

use std::time::Duration;

use openraft::{AsyncRuntime, TokioRuntime};

/// A follower that heard from a leader within this time votes for no one. openraft cannot change it
/// while it runs, so it suits the shortest lease. The pre-vote is what protects a healthy leader.
pub const LEADER_STICKINESS_MS: u64 = 60;
/// openraft needs this to be under the stickiness, and would give up on a vote after as long.
pub const ELECTION_TIMEOUT_MIN_MS: u64 = LEADER_STICKINESS_MS - 1;
/// How long it waits instead. A vote takes a round trip and a write to the voter's disk.
pub const VOTE_TIMEOUT: Duration = Duration::from_millis(300);

#[derive(Debug, Default, PartialEq, Eq)]
pub struct RaftRuntime;

impl AsyncRuntime for RaftRuntime {
    type JoinError = tokio::task::JoinError;
    type JoinHandle<T: Send + 'static> = tokio::task::JoinHandle<T>;
    type Sleep = tokio::time::Sleep;
    type Instant = tokio::time::Instant;
    type TimeoutError = tokio::time::error::Elapsed;
    type Timeout<R, T: Future<Output = R> + Send> = tokio::time::Timeout<T>;
    type ThreadLocalRng = <TokioRuntime as AsyncRuntime>::ThreadLocalRng;
    type OneshotSender<T: Send> = <TokioRuntime as AsyncRuntime>::OneshotSender<T>;
    type OneshotReceiverError = tokio::sync::oneshot::error::RecvError;
    type OneshotReceiver<T: Send> = tokio::sync::oneshot::Receiver<T>;

    fn spawn<T: Future<Output: Send + 'static> + Send + 'static>(
        future: T,
    ) -> Self::JoinHandle<T::Output> {
        #[cfg(test)]
        let future = crate::simulation::pausable(future);
        tokio::spawn(future)
    }

    fn sleep(duration: Duration) -> Self::Sleep {
        TokioRuntime::sleep(duration)
    }

    fn sleep_until(deadline: Self::Instant) -> Self::Sleep {
        TokioRuntime::sleep_until(deadline)
    }

    fn timeout<R, F: Future<Output = R> + Send>(
        duration: Duration,
        future: F,
    ) -> Self::Timeout<R, F> {
        let is_for_vote = duration == Duration::from_millis(ELECTION_TIMEOUT_MIN_MS);
        #[cfg(test)]
        let is_for_vote = is_for_vote
            && !crate::simulation::has_fault(crate::simulation::PlantedFault::DropSlowVotes);
        TokioRuntime::timeout(if is_for_vote { VOTE_TIMEOUT } else { duration }, future)
    }

    fn timeout_at<R, F: Future<Output = R> + Send>(
        deadline: Self::Instant,
        future: F,
    ) -> Self::Timeout<R, F> {
        TokioRuntime::timeout_at(deadline, future)
    }

    fn is_panic(error: &Self::JoinError) -> bool {
        error.is_panic()
    }

    fn thread_rng() -> Self::ThreadLocalRng {
        TokioRuntime::thread_rng()
    }

    fn oneshot<T: Send>() -> (Self::OneshotSender<T>, Self::OneshotReceiver<T>) {
        TokioRuntime::oneshot()
    }
}
