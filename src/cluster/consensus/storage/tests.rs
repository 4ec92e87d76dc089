//! The journal across restarts, crashes and damage.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use openraft::{LogId, Vote};

use super::format::{JournalRecord, decode, encode, header};
use super::journal::JOURNAL_FILE;
use super::{DiskError, Identity, StateDir};
use crate::cluster::rpc::raft::{RaftEntry, StateSnapshot};
use crate::cluster::state::{BootId, ClusterState};
use crate::placement::{ClusterId, NodeId};

const IDENTITY: Identity = Identity {
    node: NodeId(7),
    cluster: ClusterId(9),
    boot: BootId(1),
};

async fn journal_with_two_votes() -> (tempfile::TempDir, Vec<u8>) {
    let directory = tempfile::tempdir().unwrap();
    let disk = StateDir::open(directory.path(), false).unwrap();
    disk.set_identity(IDENTITY).await.unwrap();
    disk.append_records(vec![
        JournalRecord::Vote(Vote::new(1, NodeId(7))),
        JournalRecord::Vote(Vote::new(2, NodeId(7))),
    ])
    .await
    .unwrap();
    assert!(matches!(
        StateDir::open(directory.path(), true),
        Err(DiskError::InUse(_))
    ));
    let bytes = fs::read(directory.path().join(JOURNAL_FILE)).unwrap();
    (directory, bytes)
}

fn reopen(
    directory: &tempfile::TempDir,
    bytes: &[u8],
    can_rejoin: bool,
) -> Result<StateDir, DiskError> {
    fs::write(directory.path().join(JOURNAL_FILE), bytes).unwrap();
    StateDir::open(directory.path(), can_rejoin)
}

#[tokio::test]
async fn a_torn_last_record_is_dropped() {
    let (directory, bytes) = journal_with_two_votes().await;
    assert_eq!(
        reopen(&directory, &bytes, false).unwrap().contents().vote,
        Some(Vote::new(2, NodeId(7)))
    );
    for cut in 1..40 {
        let disk = reopen(&directory, &bytes[..bytes.len() - cut], false).unwrap();
        assert_eq!(
            (disk.identity(), disk.contents().vote),
            (Some(IDENTITY), Some(Vote::new(1, NodeId(7))))
        );
    }
}

#[tokio::test]
async fn a_changed_byte_is_an_error_unless_the_node_can_rejoin() {
    let (directory, bytes) = journal_with_two_votes().await;
    for at in (0..bytes.len() - 1).step_by(7) {
        let mut damaged = bytes.clone();
        damaged[at] ^= 0x80;
        assert!(
            matches!(
                reopen(&directory, &damaged, false),
                Err(DiskError::Corrupt(..))
            ),
            "byte {at}"
        );
        assert_eq!(reopen(&directory, &damaged, true).unwrap().identity(), None);
        assert_eq!(
            fs::read(directory.path().join("journal.corrupt")).unwrap(),
            damaged
        );
    }
}

#[tokio::test]
async fn records_appended_while_a_snapshot_is_written_are_kept() {
    let (directory, _) = journal_with_two_votes().await;
    let disk = StateDir::open(directory.path(), false).unwrap();
    let state = Arc::new(ClusterState::new(IDENTITY.cluster, 65_536, 1));
    let mut saving = std::pin::pin!(disk.save_snapshot(StateSnapshot {
        meta: Default::default(),
        state
    }));
    let mut count = 0;
    while futures_util::FutureExt::now_or_never(&mut saving)
        .map(Result::unwrap)
        .is_none()
    {
        let log_id = LogId::new(Vote::new(2, NodeId(7)).leader_id, count);
        let entry = RaftEntry {
            log_id,
            payload: openraft::EntryPayload::Blank,
        };
        disk.append_records(vec![JournalRecord::Entry(entry)])
            .await
            .unwrap();
        count += 1;
    }
    let path = directory.path().join(JOURNAL_FILE);
    let contents = decode(&path, &fs::read(&path).unwrap()).unwrap();
    assert!(count > 0 && contents.entries.keys().copied().eq(0..count));
    assert_eq!(contents.snapshot.unwrap().state.buckets.len(), 65_536);
}

#[test]
fn a_newer_format_is_named_and_left_alone() {
    let directory = tempfile::tempdir().unwrap();
    assert!(matches!(
        reopen(&directory, b"hashmask-state 3\n", true),
        Err(DiskError::Format { found: 3, .. })
    ));
    assert_eq!(
        fs::read(directory.path().join(JOURNAL_FILE)).unwrap(),
        b"hashmask-state 3\n"
    );
}

/// Each checksum is computed after the mutation, or no mutated record would get past its checksum.
#[test]
fn fuzz_journal() {
    let journal = include_str!("../../../../tests/data/journal-format-1");
    let records = journal
        .lines()
        .skip(1)
        .map(|line| line.split_once(' ').unwrap().1);
    let purge = r#"{"purge":{"leader_id":{"term":1,"node_id":7},"index":5}}"#;
    let furthest = purge.replace(":5}", &format!(":{}}}", u64::MAX));
    let samples: Vec<&str> = records.chain([purge, &furthest]).collect();
    crate::fuzz::check(&samples, |json| {
        let header = header(&Default::default());
        let _ = decode(Path::new("journal"), &[header.as_bytes(), json].concat());
        let start = format!("{header}{:08x} ", crc32fast::hash(json));
        let Ok(contents) = decode(
            Path::new("journal"),
            &[start.as_bytes(), json, b"\n"].concat(),
        ) else {
            return false;
        };
        let rewritten = encode(&contents.into_records()).unwrap();
        let again = decode(
            Path::new("journal"),
            &[header.as_bytes(), &rewritten].concat(),
        )
        .unwrap();
        assert_eq!(encode(&again.into_records()).unwrap(), rewritten);
        true
    });
}
