//! What a bucket needs of the stream to each backup node: the records, the queue that numbers them,
//! and a way to wait until they are confirmed. The tasks that carry a stream over a socket are in
//! `replication`.

mod outbox;
mod outboxes;
mod record;
mod wait_for_backups;

pub use outbox::{Outbox, Sequence};
pub use outboxes::{Outboxes, StreamEnding};
pub use record::{ReceivedRecord, Record, push_clock};
pub use wait_for_backups::{BackupWait, Confirmation, REPLY_TIMEOUT};
