//! Keeps a server's listed keys, in bounded memory, and gives them back part by part.
//!
//! Each part has a buffer. A full buffer goes to the end of one file, as a block that points to the
//! part's previous block. The file has no name, so a crash leaves nothing behind. The methods
//! block.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::cluster::rpc::KeyList;
use crate::placement::KeyHash;

/// Checkpoints count these, so this can never change.
pub const PARTS: usize = 256;
const BLOCK_SIZE: usize = 8 << 10;
/// The offset of the part's previous block, plus one, or 0; and the length of this block's records.
const BLOCK_HEADER: usize = 8 + 4;
/// The key's length, and the base 2 logarithm of its item's size.
const RECORD_HEADER: usize = 2;
/// The state directory's journal must never find the disk full.
const MIN_FREE_SPACE: u64 = 64 << 20;
const BLOCKS_PER_SPACE_CHECK: u64 = 256;

#[derive(Debug, thiserror::Error)]
#[error("the leader cannot keep the list of keys in {}: {error}", directory.display())]
pub struct SpoolError {
    directory: PathBuf,
    error: io::Error,
}

/// Buckets go by a hash's low bits, so each part has keys of every bucket.
pub fn part_of(hash: KeyHash) -> usize {
    (hash.0 >> (u64::BITS - PARTS.ilog2())) as usize
}

#[derive(Default)]
struct SpoolPart {
    /// Records. Those from `taken` on have yet to be given back.
    buffer: Vec<u8>,
    taken: usize,
    last_block: Option<u64>,
}

/// How much [`Spool::take`] may return. It returns at least one key.
#[derive(Clone, Copy)]
pub struct BatchLimit {
    pub keys: usize,
    /// Of the keys' items, roughly.
    pub bytes: u64,
}

pub struct SpooledBatch {
    pub keys: KeyList,
    pub count: u64,
    /// The parts before this one have no keys left.
    pub next_part: usize,
    /// How many of the keys are of `next_part`.
    pub of_next_part: u64,
}

pub struct Spool {
    directory: PathBuf,
    /// Made for the first block.
    file: Option<File>,
    blocks: u64,
    parts: Vec<SpoolPart>,
    next_part: usize,
}

impl Spool {
    pub fn new(directory: PathBuf) -> Self {
        Self {
            directory,
            file: None,
            blocks: 0,
            parts: (0..PARTS).map(|_| SpoolPart::default()).collect(),
            next_part: 0,
        }
    }

    /// Must not follow [`Self::take`].
    pub fn push(&mut self, part: usize, key: &[u8], item_size: u64) -> Result<(), SpoolError> {
        debug_assert!(self.next_part == 0 && self.parts[part].taken == 0);
        if BLOCK_HEADER + self.parts[part].buffer.len() + RECORD_HEADER + key.len() > BLOCK_SIZE {
            self.write_block(part).map_err(|error| self.error(error))?;
        }
        let buffer = &mut self.parts[part].buffer;
        buffer.extend([key.len() as u8, item_size.max(1).ilog2() as u8]);
        buffer.extend_from_slice(key);
        Ok(())
    }

    /// The next keys, or none if all have been taken.
    pub fn take(&mut self, limit: BatchLimit) -> Result<SpooledBatch, SpoolError> {
        let mut keys = KeyList::default();
        let mut count = 0;
        let mut of_next_part = 0;
        let mut bytes: u64 = 0;
        while let Some(part) = self.parts.get_mut(self.next_part) {
            if let Some(([length, size], rest)) = part.buffer[part.taken..].split_first_chunk() {
                if count > 0 && (count >= limit.keys || bytes >= limit.bytes) {
                    break;
                }
                let length = usize::from(*length);
                let Some(key) = rest.get(..length) else {
                    return Err(self.error(io::ErrorKind::InvalidData.into()));
                };
                keys.push(key);
                bytes = bytes.saturating_add(2_u64.saturating_pow(u32::from(*size) + 1));
                part.taken += RECORD_HEADER + length;
                count += 1;
                of_next_part += 1;
            } else if let Some(offset) = part.last_block {
                self.read_block(offset).map_err(|error| self.error(error))?;
            } else {
                *part = SpoolPart::default();
                self.next_part += 1;
                of_next_part = 0;
            }
        }
        Ok(SpooledBatch {
            keys,
            count: count as u64,
            next_part: self.next_part,
            of_next_part,
        })
    }

    fn write_block(&mut self, part: usize) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile_in(&self.directory)?),
        };
        if self.blocks.is_multiple_of(BLOCKS_PER_SPACE_CHECK) {
            let disk = rustix::fs::fstatvfs(&*file)?;
            if disk.f_bavail.saturating_mul(disk.f_frsize) < MIN_FREE_SPACE {
                let reason = format!("under {} MiB of the disk is free", MIN_FREE_SPACE >> 20);
                return Err(io::Error::new(io::ErrorKind::StorageFull, reason));
            }
        }
        let part = &mut self.parts[part];
        let mut block = Vec::with_capacity(BLOCK_SIZE);
        block.extend(part.last_block.map_or(0, |last| last + 1).to_le_bytes());
        block.extend((part.buffer.len() as u32).to_le_bytes());
        block.append(&mut part.buffer);
        block.resize(BLOCK_SIZE, 0);
        let offset = self.blocks * BLOCK_SIZE as u64;
        file.write_all_at(&block, offset)?;
        part.last_block = Some(offset);
        self.blocks += 1;
        Ok(())
    }

    /// Makes a block the buffer of the part that is being taken.
    fn read_block(&mut self, offset: u64) -> io::Result<()> {
        let file = self.file.as_ref().expect("a block was written to it");
        let mut block = [0; BLOCK_SIZE];
        file.read_exact_at(&mut block, offset)?;
        let (previous, rest) = block.split_first_chunk().expect("a block has a header");
        let (length, rest) = rest.split_first_chunk().expect("a block has a header");
        let records = rest.get(..u32::from_le_bytes(*length) as usize);
        self.parts[self.next_part] = SpoolPart {
            buffer: records.ok_or(io::ErrorKind::InvalidData)?.to_vec(),
            taken: 0,
            last_block: u64::from_le_bytes(*previous).checked_sub(1),
        };
        Ok(())
    }

    fn error(&self, error: io::Error) -> SpoolError {
        let directory = self.directory.clone();
        SpoolError { directory, error }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: BatchLimit = BatchLimit {
        keys: 700,
        bytes: 1 << 20,
    };

    #[test]
    fn every_key_comes_back_once_and_part_by_part() {
        let directory = tempfile::tempdir().unwrap();
        let mut spool = Spool::new(directory.path().into());
        let key = |number: usize| format!("{number:0width$}", width = 1 + number % 250);
        let mut keys: Vec<_> = (0..40_000).map(|n| key(n).into_bytes()).collect();
        for key in &keys {
            spool.push(part_of(KeyHash::of(key)), key, 100).unwrap();
        }
        assert!(spool.blocks > PARTS as u64);
        assert!(
            spool
                .parts
                .iter()
                .all(|part| part.buffer.len() < BLOCK_SIZE)
        );
        assert_eq!(directory.path().read_dir().unwrap().count(), 0);

        let mut taken = Vec::new();
        let mut first_part = 0;
        while first_part < PARTS {
            let batch = spool.take(LIMIT).unwrap();
            let parts: Vec<_> = batch.keys.iter().map(KeyHash::of).map(part_of).collect();
            assert!(parts.is_sorted() && parts[0] >= first_part && parts.len() <= LIMIT.keys);
            let of_next_part = parts.iter().filter(|part| **part >= batch.next_part);
            assert_eq!(of_next_part.count() as u64, batch.of_next_part);
            assert_eq!(parts.len() as u64, batch.count);
            taken.extend(batch.keys.iter().map(<[u8]>::to_vec));
            first_part = batch.next_part;
        }
        taken.sort();
        keys.sort();
        assert_eq!(taken, keys);
    }

    #[test]
    fn large_items_make_short_batches() {
        let mut spool = Spool::new(PathBuf::new());
        for key in [b"a", b"b", b"c"] {
            spool.push(0, key, 900_000).unwrap();
        }
        assert_eq!(spool.take(LIMIT).unwrap().count, 1);
    }

    #[test]
    fn a_directory_that_cannot_be_used_is_named() {
        let mut spool = Spool::new("/no/such/directory".into());
        let error = (0..100).find_map(|_| spool.push(0, &[b'k'; 200], 1).err());
        assert!(error.unwrap().to_string().contains("/no/such/directory"));
    }
}
