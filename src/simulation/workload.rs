//! The keys that clients use, and the requests that they draw for them.

use crate::placement::KeyHash;

pub const CLIENTS: usize = 4;
pub const KEYS: usize = 48;
/// Half of the requests go to this many keys. The other keys rest long enough for a lost write to
/// be noticed.
const HOT_KEYS: usize = 6;
/// Where items can be lost, the keys from this one on are never overwritten or deleted, so that
/// their items last until they are evicted, expire or are flushed.
const FIRST_LONG_LIVED_KEY: usize = KEYS / 2;
/// Values must be short numbers for `incr`, so it is the keys that fill memory for eviction.
pub const PADDED_KEY_LENGTH: usize = 240;
/// For lifetimes and for the delays of flushes. This outlasts a failover.
const MAX_SECONDS: u32 = 5;

/// A reason for which a correct cache forgets an item that no client has just removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LossCause {
    Eviction,
    Expiry,
    DelayedFlush,
    /// A rollback, or a flush of the old pool. No workload lists it.
    Import,
}

/// The causes of loss that a run brings about.
#[derive(Clone, Copy, Debug)]
pub struct Workload(pub &'static [LossCause]);

/// Lifetimes and delays are in seconds, with 0 for none.
#[derive(Clone, Debug)]
pub enum KeyRequest {
    Get,
    Set {
        value: String,
        lifetime: u32,
    },
    Add {
        value: String,
        lifetime: u32,
    },
    Cas {
        value: String,
        lifetime: u32,
        token: u64,
    },
    Touch {
        lifetime: u32,
    },
    Incr,
    Append(String),
    Delete,
    Flush {
        delay: u32,
    },
}

impl LossCause {
    pub const ALL: [Self; 3] = [Self::Eviction, Self::Expiry, Self::DelayedFlush];
}

impl Workload {
    pub const LOSSLESS: Self = Self(&[]);

    pub fn has(self, cause: LossCause) -> bool {
        self.0.contains(&cause)
    }

    pub fn is_lossless(self) -> bool {
        self.0.is_empty()
    }

    pub fn key_name(self, key: usize) -> String {
        let name = format!("k{key}");
        if self.has(LossCause::Eviction) {
            format!("{name:_<PADDED_KEY_LENGTH$}")
        } else {
            name
        }
    }

    pub fn key_hash(self, key: usize) -> KeyHash {
        KeyHash::of(self.key_name(key).as_bytes())
    }

    pub fn draw_key(self) -> usize {
        fastrand::usize(..if fastrand::bool() { HOT_KEYS } else { KEYS })
    }

    /// `token` is the last CAS token that the client has read for the key.
    pub fn draw_request(self, key: usize, token: u64) -> KeyRequest {
        // Frequent flushes would leave few items to be lost in other ways.
        let requests_per_flush = if self.is_lossless() { 1000 } else { 4000 };
        match fastrand::u32(..requests_per_flush) {
            0 => return KeyRequest::Flush { delay: 0 },
            1 | 2 if self.has(LossCause::DelayedFlush) => return KeyRequest::draw_delayed_flush(),
            _ => {}
        }
        let value = fastrand::u32(1..1_000_000).to_string();
        let expires = self.has(LossCause::Expiry);
        let lifetime = if expires {
            fastrand::u32(..=MAX_SECONDS)
        } else {
            0
        };
        let is_long_lived = !self.is_lossless() && key >= FIRST_LONG_LIVED_KEY;
        match fastrand::u32(..100) {
            0..4 if expires => KeyRequest::Touch { lifetime },
            0..45 => KeyRequest::Get,
            45..57 => KeyRequest::Incr,
            57..64 => KeyRequest::Append(fastrand::digit(10).to_string()),
            64..72 => KeyRequest::Add { value, lifetime },
            _ if is_long_lived => KeyRequest::Add { value, lifetime },
            72..85 => KeyRequest::Set { value, lifetime },
            85..95 => KeyRequest::Cas {
                value,
                lifetime,
                token,
            },
            _ => KeyRequest::Delete,
        }
    }
}

impl KeyRequest {
    pub fn draw_delayed_flush() -> Self {
        let delay = fastrand::u32(1..=MAX_SECONDS);
        Self::Flush { delay }
    }

    pub fn is_key_write(&self) -> bool {
        !matches!(self, Self::Get | Self::Flush { .. })
    }

    /// The lifetime that the request gives its item, or 0 if it gives none.
    pub fn lifetime(&self) -> u32 {
        match self {
            Self::Set { lifetime, .. }
            | Self::Add { lifetime, .. }
            | Self::Cas { lifetime, .. }
            | Self::Touch { lifetime } => *lifetime,
            _ => 0,
        }
    }

    /// The request in the text protocol.
    pub fn encode(&self, key: &str) -> String {
        let lifetime = self.lifetime();
        let store = |verb: &str, value: &str, token: &str| {
            format!(
                "{verb} {key} 0 {lifetime} {}{token}\r\n{value}\r\n",
                value.len()
            )
        };
        match self {
            Self::Get => format!("gets {key}\r\n"),
            Self::Set { value, .. } => store("set", value, ""),
            Self::Add { value, .. } => store("add", value, ""),
            Self::Cas { value, token, .. } => store("cas", value, &format!(" {token}")),
            Self::Append(value) => store("append", value, ""),
            Self::Touch { .. } => format!("touch {key} {lifetime}\r\n"),
            Self::Incr => format!("incr {key} 1\r\n"),
            Self::Delete => format!("delete {key}\r\n"),
            Self::Flush { delay: 0 } => "flush_all\r\n".to_owned(),
            Self::Flush { delay } => format!("flush_all {delay}\r\n"),
        }
    }
}
