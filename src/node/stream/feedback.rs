//! What a backup's buckets share with the stream that feeds them, and what goes back up that
//! stream.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::Mutex;

use super::sequence::Sequence;
use crate::placement::KeyHash;

/// Comes before the hash of a key that the backup has read. No confirmation has this number.
const READ_MARKER: u64 = u64::MAX;
/// Further reads go unreported until the next confirmation has taken these.
const MAX_READS: usize = 4096;

#[derive(Default)]
pub struct StreamFeedback {
    stable: AtomicU64,
    reads: Mutex<Vec<KeyHash>>,
}

/// What a backup says to its primary.
#[derive(Debug, PartialEq, Eq)]
pub enum BackupMessage {
    /// It has applied every record up to this one.
    Confirmed(Sequence),
    /// It has answered a read of this key.
    Read(KeyHash),
}

impl StreamFeedback {
    /// The other backups have the changes of every record up to this one.
    #[inline]
    pub fn stable(&self) -> Sequence {
        Sequence::from(self.stable.load(Acquire))
    }

    pub fn set_stable(&self, sequence: Sequence) {
        self.stable.fetch_max(sequence.into(), Release);
    }

    pub fn add_read(&self, hash: KeyHash) {
        let mut reads = self.reads.lock();
        if reads.len() < MAX_READS {
            reads.push(hash);
        }
    }

    /// Appends the reads that have yet to be reported, and then a confirmation.
    pub fn encode(&self, applied: Sequence, out: &mut Vec<u8>) {
        for hash in self.reads.lock().drain(..) {
            out.extend_from_slice(&READ_MARKER.to_le_bytes());
            out.extend_from_slice(&hash.0.to_le_bytes());
        }
        out.extend_from_slice(&u64::from(applied).to_le_bytes());
    }
}

impl BackupMessage {
    /// Takes a message from the front of `bytes`, if a whole one is there.
    pub fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let (first, rest) = bytes.split_first_chunk()?;
        let (message, rest) = match u64::from_le_bytes(*first) {
            READ_MARKER => {
                let (hash, rest) = rest.split_first_chunk()?;
                (Self::Read(KeyHash(u64::from_le_bytes(*hash))), rest)
            }
            count => (Self::Confirmed(count.into()), rest),
        };
        *bytes = rest;
        Some(message)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_read_back_wherever_the_bytes_are_cut() {
        let feedback = StreamFeedback::default();
        feedback.add_read(KeyHash(READ_MARKER));
        let mut bytes = Vec::new();
        feedback.encode(7.into(), &mut bytes);
        feedback.encode(8.into(), &mut bytes);
        let expected = [
            BackupMessage::Read(KeyHash(READ_MARKER)),
            BackupMessage::Confirmed(7.into()),
            BackupMessage::Confirmed(8.into()),
        ];
        for cut in 0..=bytes.len() {
            let mut start = &bytes[..cut];
            let mut read: Vec<_> =
                std::iter::from_fn(|| BackupMessage::decode(&mut start)).collect();
            let mut rest = &bytes[cut - start.len()..];
            read.extend(std::iter::from_fn(|| BackupMessage::decode(&mut rest)));
            assert_eq!(read, expected);
        }
    }
}
