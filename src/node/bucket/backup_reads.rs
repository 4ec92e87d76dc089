//! Which reads a node may answer from a bucket that it backs up.
//!
//! The primary decides, and says so in the stream: see `Backups::update_readers`. With one backup,
//! a write takes effect when that backup applies it. With more, a backup answers for a key only
//! once its last change is *stable*, which means that all of them have it.

use std::sync::Arc;

use super::recent_changes::RecentChanges;
use crate::cluster::Replica;
use crate::node::stream::{ReadAccess, Sequence, StreamFeedback};
use crate::placement::KeyHash;
use crate::store::IndexHash;

/// Past this many unstable changes, every key of the bucket waits for the last of them.
const MAX_UNSTABLE: usize = 1024;

#[derive(Clone, Default)]
pub struct BackupReads {
    /// This node's copy, as the map last named it.
    replica: Option<Replica>,
    /// Every copy that may be answering reads. If this node becomes the primary, it must not go on
    /// without any of them.
    readers: Box<[Replica]>,
    permission: Option<Box<ReadGrant>>,
}

#[derive(Clone)]
struct ReadGrant {
    stream: Arc<StreamFeedback>,
    access: ReadAccess,
    unstable: RecentChanges,
}

impl BackupReads {
    /// A permission is for one copy and one primary.
    pub fn follow_map(&mut self, replica: Option<Replica>, has_new_primary: bool) {
        if has_new_primary || self.replica != replica {
            self.permission = None;
        }
        self.replica = replica;
    }

    /// For a primary that becomes a backup.
    pub fn set_readers(&mut self, readers: Box<[Replica]>) {
        self.readers = readers;
    }

    /// For a backup that becomes the primary. Returns the readers.
    pub fn end(&mut self) -> Box<[Replica]> {
        std::mem::take(self).readers
    }

    /// Applies the record that has this `sequence` in `stream`.
    pub fn set_access(
        &mut self,
        access: ReadAccess,
        readers: Box<[Replica]>,
        stream: &Arc<StreamFeedback>,
        sequence: Sequence,
    ) {
        self.readers = readers;
        let earlier = self.permission.take();
        let earlier = earlier.filter(|earlier| Arc::ptr_eq(&earlier.stream, stream));
        let unstable = match access {
            ReadAccess::Denied => return,
            ReadAccess::StableKeys => RecentChanges::behind(sequence),
            ReadAccess::AllKeys => earlier.map(|earlier| earlier.unstable).unwrap_or_default(),
        };
        self.permission = Some(Box::new(ReadGrant {
            stream: stream.clone(),
            access,
            unstable,
        }));
    }

    #[inline]
    fn awaiting_others(&mut self) -> Option<&mut ReadGrant> {
        let permission = self.permission.as_deref_mut();
        permission.filter(|permission| permission.access == ReadAccess::StableKeys)
    }

    #[inline]
    pub fn note_change(&mut self, hash: IndexHash, sequence: Sequence) {
        if let Some(ReadGrant {
            stream, unstable, ..
        }) = self.awaiting_others()
        {
            unstable.forget_up_to(stream.stable());
            if unstable.len() < MAX_UNSTABLE {
                unstable.add(hash, sequence);
            } else {
                unstable.add_barrier(sequence);
            }
        }
    }

    pub fn note_change_of_every_key(&mut self, sequence: Sequence) {
        if let Some(permission) = self.awaiting_others() {
            permission.unstable.add_barrier(sequence);
        }
    }

    pub fn may_answer(&self, hash: IndexHash) -> bool {
        let Some(permission) = &self.permission else {
            return false;
        };
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::AnswerUnstableKey) {
            return true;
        }
        permission.unstable.last_about(hash) <= permission.stream.stable()
    }

    /// Tells the primary of a read, which it would otherwise not count in its eviction order.
    pub fn report_read(&self, hash: KeyHash) {
        if let Some(permission) = &self.permission {
            permission.stream.add_read(hash);
        }
    }
}
