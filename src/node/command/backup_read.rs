//! Whether a read that a proxy has sent to a backup can be answered there. If it can, it runs as it
//! would on the primary.

use std::time::Duration;

use super::key_action::KeyAction;
use crate::node::bucket::{BucketState, Role, Storage};
use crate::placement::KeyHash;
use crate::protocol::{Effect, Operation};
use crate::runtime::clock::Moment;
use crate::store::{EvictionState, IndexHash, StatusBits};

/// Only the primary knows just when an item expires or a flush is due, so a backup declines from
/// this long before.
const DEADLINE_MARGIN: Duration = Duration::from_secs(1);

/// A read that changes nothing, and asks for nothing that only the primary knows.
#[derive(Clone, Copy)]
pub struct BackupRead {
    /// Whether the read counts as a use of the item.
    is_use: bool,
}

impl BackupRead {
    /// `None` for a request that only a primary can run.
    pub fn of(action: KeyAction<'_>) -> Option<Self> {
        match action {
            KeyAction::Fetch(_, fetch) if fetch.effect() == Effect::Read => {
                Some(Self { is_use: true })
            }
            KeyAction::Command(command) => match &command.operation {
                Operation::MetaGet(meta) if !b"TNREhl".iter().any(|flag| meta.has(*flag)) => {
                    Some(Self {
                        is_use: !meta.has(b'u'),
                    })
                }
                _ => None,
            },
            KeyAction::Fetch(..) | KeyAction::Discard(_) => None,
        }
    }

    /// Returns the key's hash in the bucket's table, if the bucket's answer is the primary's.
    pub fn prepare(
        self,
        bucket: &mut BucketState,
        storage: &Storage,
        key_hash: KeyHash,
        key: &[u8],
        now: Moment,
    ) -> Option<IndexHash> {
        let hash = storage.index_hash(key_hash);
        let soon = now + DEADLINE_MARGIN;
        if !matches!(bucket.role(), Role::Backup(_))
            || !bucket.import().is_off()
            || !bucket.backup_reads().may_answer(hash)
            || bucket.flushes_by(soon)
        {
            return None;
        }
        bucket.items().adopt(hash, key);
        let may_lack_items = bucket.may_lack_items();
        let Some(item) = bucket.table().get(hash, key) else {
            return (!may_lack_items).then_some(hash);
        };
        // The first read of a stale item wins the right to recache it.
        if item.is_expired(soon.seconds()) || item.status().has(StatusBits::STALE) {
            return None;
        }
        if self.is_use && EvictionState::of(&item).counts_more_hits() {
            bucket.backup_reads().report_read(key_hash);
        }
        Some(hash)
    }
}
