//! Passes the deletes that a proxy has yet to replay to the proxy that takes over from it.
//!
//! They follow the takeover on the same connection, as JSON, one on each line. An empty line ends
//! each batch. The new proxy accepts no client before it has the first batch, and more follow for
//! as long as the old one finishes its requests.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::time::{sleep, timeout};

use crate::proxy::{ListedDelete, PendingDeletes};
use crate::runtime::clock;

const BATCH_INTERVAL: Duration = Duration::from_millis(5);
/// For the first batch and for the last. Neither proxy waits longer than this for the other.
pub const BATCH_TIMEOUT: Duration = Duration::from_secs(2);

pub struct DeleteSender {
    successor: UnixStream,
    list: Arc<PendingDeletes>,
    position: u64,
}

impl DeleteSender {
    pub fn new(successor: UnixStream, list: Arc<PendingDeletes>) -> Self {
        Self {
            successor,
            list,
            position: 0,
        }
    }

    /// Runs `drain`, and passes on every delete that is listed until that ends. A successor of
    /// release 0.1.0 has closed the connection, and gets none.
    pub async fn run_during(mut self, drain: impl Future<Output = ()>) {
        let (drained, mut is_drained) = tokio::sync::watch::channel(false);
        let drain = async {
            drain.await;
            drained.send_replace(true);
        };
        let mut drain_ended = is_drained.clone();
        let send = async {
            loop {
                let is_last = *is_drained.borrow_and_update();
                self.send_batch().await?;
                if is_last {
                    return io::Result::Ok(());
                }
                let _ = timeout(BATCH_INTERVAL, is_drained.changed()).await;
            }
        };
        let give_up = async {
            let _ = drain_ended.wait_for(|is_drained| *is_drained).await;
            sleep(BATCH_TIMEOUT).await;
        };
        let send_in_time = async {
            tokio::select! {
                sent = send => sent.is_ok(),
                () = give_up => false,
            }
        };
        let ((), is_sent) = tokio::join!(drain, send_in_time);
        if !is_sent && !self.list.is_empty() {
            let count = self.list.len();
            tracing::warn!(
                count,
                "the new proxy did not take the deletes that wait to be replayed"
            );
        }
    }

    async fn send_batch(&mut self) -> io::Result<()> {
        let mut lines = Vec::new();
        for delete in self.list.listed_since(&mut self.position, clock::now()) {
            serde_json::to_writer(&mut lines, &delete)?;
            lines.push(b'\n');
        }
        lines.push(b'\n');
        self.successor.write_all(&lines).await
    }
}

pub struct DeleteReceiver {
    predecessor: BufReader<UnixStream>,
    list: Arc<PendingDeletes>,
    /// The start of a line, if a wait for its end was given up.
    line: Vec<u8>,
}

impl DeleteReceiver {
    pub fn new(predecessor: UnixStream, list: Arc<PendingDeletes>) -> Self {
        Self {
            predecessor: BufReader::new(predecessor),
            list,
            line: Vec::new(),
        }
    }

    /// Returns whether more may follow. A predecessor of release 0.1.0 just closes the connection.
    pub async fn receive_batch(&mut self) -> bool {
        loop {
            let read = self.predecessor.read_until(b'\n', &mut self.line).await;
            if read.is_err() || self.line == b"\n" {
                self.line.clear();
                return read.is_ok();
            }
            let Ok(delete) = serde_json::from_slice::<ListedDelete>(&self.line) else {
                return false;
            };
            self.line.clear();
            let time_left = Duration::from_millis(delete.millis_left);
            self.list
                .add(&delete.pool, &delete.key, time_left, clock::now());
        }
    }
}
