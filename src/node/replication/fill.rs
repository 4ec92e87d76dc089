//! Gives a new backup its copy of a bucket, while the primary goes on serving.

use tokio::time::sleep;

use super::copy::{Copier, CopyTarget, Interrupted, RETRY_INTERVAL};
use crate::node::bucket::{BucketState, SyncState};
use crate::node::stream::{BackupWait, Confirmation, Record};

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
    target.confirmed(end).await?;
    wait_for_readers_to_stop(target).await;
    Ok(())
}

/// A backup of an older release must not be fit for promotion until the others have heard that they
/// may answer no more reads.
async fn wait_for_readers_to_stop(target: &CopyTarget<'_>) {
    loop {
        let mut wait = BackupWait::default();
        {
            let mut bucket = target.held().lock();
            let backups = bucket.backups_mut();
            if backups.include_older_release() && !backups.readers().is_empty() {
                // A fence may have been sent nothing yet.
                backups.send_barrier(&Record::NOTHING);
                backups.wait_for_all_keys(&mut wait);
            }
        }
        if wait.wait().await == Confirmation::Confirmed {
            return;
        }
        sleep(RETRY_INTERVAL).await;
    }
}
