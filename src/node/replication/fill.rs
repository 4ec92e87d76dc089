//! Gives a new backup its copy of a bucket, while the primary goes on serving.

use super::copy::{Copier, CopyTarget, Interrupted};
use crate::node::bucket::{BucketState, SyncState};
use crate::node::stream::Record;

/// On success the backup has confirmed the whole bucket, and replies wait for it.
pub async fn fill(copier: &Copier, target: &CopyTarget<'_>) -> Result<(), Interrupted> {
    let _permit = target.outbox().copy_permit().await;
    let bucket = target.held().id();

    // The new backup is sent no changes until it has shown that it answers.
    let clear = target.send(|_| Record::Clear(bucket), SyncState::AwaitingFill)?;
    target.confirmed(clear).await?;

    target.send(BucketState::flush_at_record, SyncState::Filling)?;
    copier.copy_items(target).await?;

    // The same record again, as a marker that follows every item.
    let end = target.send(BucketState::flush_at_record, SyncState::InSync)?;
    target.confirmed(end).await
}
