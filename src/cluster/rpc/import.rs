//! The commands and calls of an import. Only a node that lists the feature can read them.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::protocol::MAX_KEY;
use crate::stock::{PoolSource, ServerFacts};

/// What an operator can ask for. The answer is a list of warnings, as text.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ImportCommand {
    /// The caller has had the pool checked, with [`ImportCall::Check`].
    Start(Arc<PoolSource>),
    /// Begins the copy, or changes its rate.
    Copy {
        rate: Option<u32>,
    },
    Rollback,
    Finish {
        force: bool,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ImportCall {
    /// From an operator, to any node: could the cluster import this pool? Answer: [`ImportCheck`].
    Check(Arc<PoolSource>),
    /// Answer: an [`Inspection`] of each server, from where the callee is.
    Inspect(Arc<PoolSource>),
    /// Answer: a `PipelineHealth` for each old server, or none if the callee has no import.
    Health,
    /// Answer: null, once the callee acts on this map version, and the requests that it had passed
    /// on to the old pool have ended.
    Settle { version: u64 },
    /// Has the callee pull those of the keys that it lacks, once it acts on this map version.
    /// Answer: the keys that are still to be pulled, by this or another node. The others are on the
    /// backups, if the old pool had them.
    Pull { version: u64, keys: KeyList },
}

impl ImportCall {
    /// For `Inspect`, `Settle` and `Pull`, which wait for old servers.
    pub const TIMEOUT: Duration = Duration::from_secs(6);
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ImportCheck {
    Passed {
        warnings: Vec<String>,
    },
    /// This server's crawler is at other work. Ask again.
    Busy {
        server: String,
    },
    /// With the cause, and what to do.
    Failed(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Inspection {
    Answered(ServerFacts),
    /// It gives its version, but refuses `stats`, as twemproxy does.
    NoStatistics,
    /// With the reason.
    Failed(String),
}

/// Keys, each after a byte with its length. They travel as base64.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyList(Vec<u8>);

impl KeyList {
    pub fn push(&mut self, key: &[u8]) {
        debug_assert!((1..=MAX_KEY).contains(&key.len()));
        self.0.push(key.len() as u8);
        self.0.extend_from_slice(key);
    }

    pub fn append(&mut self, other: &Self) {
        self.0.extend_from_slice(&other.0);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let (length, after) = rest.split_first()?;
            let (key, after) = after.split_at_checked(usize::from(*length))?;
            rest = after;
            Some(key)
        })
    }
}

impl Serialize for KeyList {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&STANDARD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for KeyList {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let list = Self(STANDARD.decode(text).map_err(de::Error::custom)?);
        let valid = list.iter().filter(|key| (1..=MAX_KEY).contains(&key.len()));
        if valid.map(|key| 1 + key.len()).sum::<usize>() != list.0.len() {
            return Err(de::Error::custom("a list of keys is malformed"));
        }
        Ok(list)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_travel_whole_and_a_malformed_list_is_refused() {
        let mut list = KeyList::default();
        let keys = [&b"a"[..], &[0xFF; MAX_KEY], b"\0 \n"];
        for key in keys {
            list.push(key);
        }
        let json = serde_json::to_string(&list).unwrap();
        let received: KeyList = serde_json::from_str(&json).unwrap();
        assert_eq!(received.iter().collect::<Vec<_>>(), keys);

        let too_long = [251; 252];
        for bytes in [&[2, b'a'][..], &[0], &too_long] {
            let json = format!("{:?}", STANDARD.encode(bytes));
            assert!(serde_json::from_str::<KeyList>(&json).is_err(), "{json}");
        }
    }
}
