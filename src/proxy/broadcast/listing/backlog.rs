//! The chunks of one stock server's listing that the client has yet to take.
//!
//! A server must never wait for a slow client. Its crawler holds locks while it waits, and in
//! memcached 1.6.18 one of them is an item lock, which stops every thread that needs it. So the proxy
//! reads on, and keeps what does not fit in memory in a file. The file has no name, so a crash
//! leaves nothing behind.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::runtime::offload;

const MAX_IN_MEMORY: usize = 2 << 20;
const MIN_FREE_SPACE: u64 = 64 << 20;
/// For all of a process's files together, which may be on a file system in memory.
const MAX_IN_FILES: u64 = 2 << 30;

static IN_FILES: AtomicU64 = AtomicU64::new(0);

#[derive(Debug, thiserror::Error)]
#[error(
    "the client reads slowly, and the rest cannot be kept in {} (TMPDIR): {error}",
    directory.display()
)]
pub struct BacklogError {
    directory: PathBuf,
    error: io::Error,
}

enum KeptChunk {
    InMemory(Vec<u8>),
    InFile {
        file: Arc<File>,
        offset: u64,
        length: usize,
    },
}

pub struct ChunkBacklog {
    directory: PathBuf,
    /// Oldest first.
    chunks: VecDeque<KeptChunk>,
    in_memory: usize,
    /// Made for the first chunk that needs it.
    file: Option<Arc<File>>,
    /// Counted in [`IN_FILES`].
    file_length: u64,
    max_in_files: u64,
}

impl ChunkBacklog {
    pub fn new(directory: PathBuf) -> Self {
        Self {
            directory,
            chunks: VecDeque::new(),
            in_memory: 0,
            file: None,
            file_length: 0,
            max_in_files: MAX_IN_FILES,
        }
    }

    pub async fn push(&mut self, chunk: Vec<u8>) -> Result<(), BacklogError> {
        if chunk.is_empty() {
            return Ok(());
        }
        if self.in_memory + chunk.capacity() <= MAX_IN_MEMORY {
            self.in_memory += chunk.capacity();
            self.chunks.push_back(KeptChunk::InMemory(chunk));
            return Ok(());
        }
        let (offset, length) = (self.file_length, chunk.len());
        self.file_length += length as u64;
        if IN_FILES.fetch_add(length as u64, Relaxed) + length as u64 > self.max_in_files {
            let reason = format!("listings may keep {} MiB there", self.max_in_files >> 20);
            return Err(self.error(io::Error::new(io::ErrorKind::QuotaExceeded, reason)));
        }
        let (file, directory) = (self.file.clone(), self.directory.clone());
        let written = offload::run(move || {
            let file = match file {
                Some(file) => file,
                None => Arc::new(tempfile::tempfile_in(directory)?),
            };
            check_free_space(&file)?;
            file.write_all_at(&chunk, offset).map(|()| file)
        });
        let file = written.await.map_err(|error| self.error(error))?;
        self.file = Some(file.clone());
        self.chunks.push_back(KeptChunk::InFile {
            file,
            offset,
            length,
        });
        Ok(())
    }

    pub async fn pop(&mut self) -> Result<Option<Vec<u8>>, BacklogError> {
        match self.chunks.pop_front() {
            None => Ok(None),
            Some(KeptChunk::InMemory(chunk)) => {
                self.in_memory -= chunk.capacity();
                Ok(Some(chunk))
            }
            Some(KeptChunk::InFile {
                file,
                offset,
                length,
            }) => {
                let read = offload::run(move || {
                    let mut chunk = vec![0; length];
                    file.read_exact_at(&mut chunk, offset).map(|()| Some(chunk))
                });
                read.await.map_err(|error| self.error(error))
            }
        }
    }

    fn error(&self, error: io::Error) -> BacklogError {
        let directory = self.directory.clone();
        BacklogError { directory, error }
    }
}

impl Drop for ChunkBacklog {
    /// Closing a large file frees its blocks, which takes too long for a worker.
    fn drop(&mut self) {
        self.chunks.clear();
        IN_FILES.fetch_sub(self.file_length, Relaxed);
        if let Some(file) = self.file.take() {
            offload::discard(file);
        }
    }
}

fn check_free_space(file: &File) -> io::Result<()> {
    let disk = rustix::fs::fstatvfs(file)?;
    if disk.f_bavail.saturating_mul(disk.f_frsize) >= MIN_FREE_SPACE {
        return Ok(());
    }
    let reason = format!("under {} MiB are free there", MIN_FREE_SPACE >> 20);
    Err(io::Error::new(io::ErrorKind::StorageFull, reason))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chunk(number: u8) -> Vec<u8> {
        vec![number; (200 << 10) + usize::from(number)]
    }

    #[tokio::test]
    async fn chunks_keep_their_order_between_memory_and_the_file() {
        let directory = tempfile::tempdir().unwrap();
        let mut backlog = ChunkBacklog::new(directory.path().into());
        let mut popped = Vec::new();
        for number in 0..60 {
            backlog.push(chunk(number)).await.unwrap();
            assert!(backlog.in_memory <= MAX_IN_MEMORY);
            if number % 3 == 0 {
                popped.extend(backlog.pop().await.unwrap());
            }
        }
        assert!(backlog.file_length > 0 && backlog.in_memory > 0);
        assert_eq!(directory.path().read_dir().unwrap().count(), 0);
        while let Some(chunk) = backlog.pop().await.unwrap() {
            popped.push(chunk);
        }
        assert!(popped.into_iter().eq((0..60).map(chunk)));
    }

    #[tokio::test]
    async fn the_files_have_a_limit_and_a_dropped_one_gives_its_share_back() {
        let directory = tempfile::tempdir().unwrap();
        for _ in 0..2 {
            let mut backlog = ChunkBacklog::new(directory.path().into());
            // The other tests here hold under 16 MiB meanwhile.
            backlog.max_in_files = 32 << 20;
            let mut kept = 0;
            let error = loop {
                match backlog.push(vec![0; 1 << 20]).await {
                    Ok(()) => kept += 1,
                    Err(error) => break error.to_string(),
                }
            };
            assert!((18..=34).contains(&kept), "{kept}");
            assert!(error.ends_with("listings may keep 32 MiB there"), "{error}");
        }
    }

    #[tokio::test]
    async fn a_directory_is_needed_only_for_a_long_backlog_and_is_named_if_unusable() {
        let mut backlog = ChunkBacklog::new("/no/such/directory".into());
        for number in 0..10 {
            backlog.push(chunk(number)).await.unwrap();
        }
        let error = backlog.push(chunk(10)).await.unwrap_err();
        assert!(error.to_string().contains("/no/such/directory"));
    }
}
