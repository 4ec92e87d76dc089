//! What a bucket needs of the stream to each backup node: the records, the queue that numbers them,
//! and a way to wait until they are confirmed. The tasks that carry a stream over a socket are in
//! `replication`.

mod feedback;
mod outbox;
mod outboxes;
mod record;
mod sequence;
mod stability;
mod wait_for_backups;

pub use feedback::{BackupMessage, StreamFeedback};
pub use outbox::Outbox;
pub use outboxes::{OutboxUpdate, Outboxes, StreamEnding};
pub use record::{ReadAccess, ReceivedRecord, Record, push_clock, push_stable};
pub use sequence::Sequence;
pub use stability::StabilityTracker;
pub use wait_for_backups::{BackupWait, Confirmation, REPLY_TIMEOUT};
