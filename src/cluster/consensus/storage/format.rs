//! The journal's format: a header line, and then one checksummed JSON record a line.
//! docs/protocol.md describes it.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::Path;

use openraft::{EntryPayload, LogId, Vote};
use serde::{Deserialize, Serialize};

use super::error::DiskError;
use crate::cluster::rpc::raft::{JournalPosition, RaftEntry, StateSnapshot, are_large};
use crate::cluster::state::BootId;
use crate::placement::{ClusterId, NodeId};
use crate::runtime::offload;

const FIRST_FORMAT: u32 = 1;
/// For a cluster that has used an import, or set its lease. Release 0.1.0 would drop those from a
/// snapshot unnoticed, so it must not open such a journal.
const FORMAT_WITH_FEATURES: u32 = 2;
const HEADER_PREFIX: &str = "hashmask-state ";

/// Whose state directory this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub node: NodeId,
    pub cluster: ClusterId,
    /// The last process that used the directory.
    pub boot: BootId,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JournalRecord {
    Identity(Identity),
    Vote(Vote<NodeId>),
    Entry(RaftEntry),
    /// Entries from this index on are void.
    Truncate(u64),
    /// Entries up to and including this one are in the snapshot.
    Purge(LogId<NodeId>),
    Snapshot(StateSnapshot),
    /// Entries up to and including this one are committed, and perhaps more.
    Committed(LogId<NodeId>),
}

/// What a journal's records add up to.
#[derive(Clone, Default)]
pub struct JournalContents {
    pub identity: Option<Identity>,
    pub vote: Option<Vote<NodeId>>,
    pub entries: BTreeMap<u64, RaftEntry>,
    pub purged: Option<LogId<NodeId>>,
    pub snapshot: Option<StateSnapshot>,
    pub committed: Option<LogId<NodeId>>,
}

impl JournalContents {
    pub fn add(&mut self, record: JournalRecord) {
        match record {
            JournalRecord::Identity(identity) => self.identity = Some(identity),
            JournalRecord::Vote(vote) => self.vote = Some(vote),
            JournalRecord::Entry(entry) => {
                self.entries.insert(entry.log_id.index, entry);
            }
            JournalRecord::Truncate(index) => {
                self.entries.split_off(&index);
            }
            JournalRecord::Purge(last) => self.purge(last),
            JournalRecord::Committed(last) => self.committed = self.committed.max(Some(last)),
            JournalRecord::Snapshot(snapshot) => {
                // A snapshot built here can be finished after a newer one from the leader.
                if self.last_in_snapshot() <= snapshot.meta.last_log_id {
                    self.snapshot = Some(snapshot);
                }
            }
        }
    }

    fn purge(&mut self, last: LogId<NodeId>) {
        let mut purged = std::mem::take(&mut self.entries);
        self.entries = purged.split_off(&last.index.saturating_add(1));
        self.purged = Some(last);
        if are_large(purged.values()) {
            offload::discard(purged);
        }
    }

    /// The fewest records that add up to these contents.
    pub fn into_records(self) -> Vec<JournalRecord> {
        let singles = [
            self.identity.map(JournalRecord::Identity),
            self.vote.map(JournalRecord::Vote),
            self.snapshot.map(JournalRecord::Snapshot),
            self.purged.map(JournalRecord::Purge),
            self.committed.map(JournalRecord::Committed),
        ];
        let entries = self.entries.into_values().map(JournalRecord::Entry);
        singles.into_iter().flatten().chain(entries).collect()
    }

    pub fn last_in_snapshot(&self) -> Option<LogId<NodeId>> {
        self.snapshot.as_ref()?.meta.last_log_id
    }

    pub fn last_log_id(&self) -> Option<LogId<NodeId>> {
        let last_entry = self.entries.last_key_value();
        last_entry.map(|(_, entry)| entry.log_id).or(self.purged)
    }

    pub fn position(&self) -> JournalPosition {
        let end = self.last_log_id().max(self.last_in_snapshot());
        JournalPosition::new(self.vote.unwrap_or_default(), end)
    }
}

/// The first line of a journal with these contents. It names the oldest format that can hold them.
pub fn header(contents: &JournalContents) -> String {
    let snapshot = contents.snapshot.as_ref();
    let has_features = contents.entries.values().any(uses_feature)
        || snapshot.is_some_and(|snapshot| !snapshot.state.features.is_empty());
    if has_features {
        header_with_features()
    } else {
        format!("{HEADER_PREFIX}{FIRST_FORMAT}\n")
    }
}

/// It differs from the first format's in one byte, so it can be written over that.
pub fn header_with_features() -> String {
    format!("{HEADER_PREFIX}{FORMAT_WITH_FEATURES}\n")
}

pub fn uses_feature(entry: &RaftEntry) -> bool {
    matches!(&entry.payload, EntryPayload::Normal(proposal) if proposal.change.uses_feature())
}

pub fn encode(records: &[JournalRecord]) -> io::Result<Vec<u8>> {
    let mut lines = Vec::new();
    for record in records {
        let json = serde_json::to_string(record)?;
        writeln!(lines, "{:08x} {json}", crc32fast::hash(json.as_bytes()))?;
    }
    Ok(lines)
}

/// Reads a whole journal. `path` is only for errors.
///
/// A last line without its line feed was never fsynced, so nothing depends on it, and it is
/// dropped. The header and the identity are never appended, so they cannot be torn in that way.
pub fn decode(path: &Path, bytes: &[u8]) -> Result<JournalContents, DiskError> {
    let mut lines = bytes.split_inclusive(|&byte| byte == b'\n');
    match lines.next().and_then(decode_header) {
        Some(FIRST_FORMAT | FORMAT_WITH_FEATURES) => {}
        Some(found) => {
            return Err(DiskError::Format {
                path: path.into(),
                found,
                supported: FORMAT_WITH_FEATURES,
            });
        }
        None => return Err(DiskError::Corrupt(path.into(), 1)),
    }
    let mut contents = JournalContents::default();
    for (line, number) in lines.zip(2..) {
        match decode_record(line) {
            Some(record) => contents.add(record),
            None if !line.ends_with(b"\n") && contents.identity.is_some() => {
                tracing::warn!(?path, "dropped a torn last record");
            }
            None => return Err(DiskError::Corrupt(path.into(), number)),
        }
    }
    Ok(contents)
}

/// The text of a complete line, without its line feed.
fn line_text(line: &[u8]) -> Option<&str> {
    str::from_utf8(line).ok()?.strip_suffix('\n')
}

/// The version of the journal's format.
fn decode_header(line: &[u8]) -> Option<u32> {
    line_text(line)?.strip_prefix(HEADER_PREFIX)?.parse().ok()
}

fn decode_record(line: &[u8]) -> Option<JournalRecord> {
    let (checksum, json) = line_text(line)?.split_once(' ')?;
    if u32::from_str_radix(checksum, 16).ok()? != crc32fast::hash(json.as_bytes()) {
        return None;
    }
    serde_json::from_str(json).ok()
}
