//! Frames on the link from a proxy to a node. Numbers are little-endian; docs/protocol.md has the layout.

use super::{Fetch, MAX_ITEM, MAX_KEY, MAX_LINE};

/// The largest payload: the largest item with its command line.
pub const MAX_PAYLOAD: usize = MAX_ITEM + 2 * MAX_LINE;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed frame")]
pub struct Malformed;

/// What a request's payload is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RequestKind {
    /// A key. The reply is a `VALUE` block, or nothing on a miss.
    #[default]
    Get,
    Gets,
    /// A four-byte expiry and a key.
    Gat,
    Gats,
    /// A text or meta request for one key, as the client sent it.
    Command,
    /// A key whose item is to go. The reply is empty.
    Discard,
    /// No payload and no reply: the proxy has seen as many refusals on this link as `id` says.
    Seen,
}

impl RequestKind {
    /// Appends the payload for one key of a `get` and returns its kind.
    #[inline]
    pub fn write_fetch(fetch: Fetch, key: &[u8], out: &mut Vec<u8>) -> Self {
        if let Some(expiry) = fetch.touch {
            out.extend_from_slice(&expiry.to_le_bytes());
        }
        out.extend_from_slice(key);
        match (fetch.touch, fetch.with_cas) {
            (None, false) => Self::Get,
            (None, true) => Self::Gets,
            (Some(_), false) => Self::Gat,
            (Some(_), true) => Self::Gats,
        }
    }

    /// The reverse of [`RequestKind::write_fetch`].
    #[inline]
    pub fn read_fetch(self, payload: &[u8]) -> Result<(Fetch, &[u8]), Malformed> {
        let (touch, key) = match self {
            Self::Gat | Self::Gats => {
                let (expiry, key) = payload.split_first_chunk().ok_or(Malformed)?;
                (Some(i32::from_le_bytes(*expiry)), key)
            }
            _ => (None, payload),
        };
        let fetch = Fetch {
            with_cas: matches!(self, Self::Gets | Self::Gats),
            touch,
        };
        if key.len() <= MAX_KEY {
            Ok((fetch, key))
        } else {
            Err(Malformed)
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RequestHeader {
    pub length: u32,
    pub id: u32,
    pub hash: u64,
    /// Which of the proxy's clients asked, since order is kept for each client and key.
    pub client: u32,
    /// The largest value that the proxy has room for. A command that returns no value has 0,
    /// [`RequestHeader::WILL_PROBE`] or [`RequestHeader::PROBE`] here, which older nodes ignore.
    pub allowance: u32,
    pub kind: RequestKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyStatus {
    /// The payload is ready for the client.
    Done,
    /// As `Done`, but there was no item to act on.
    Missed,
    /// As `Done`, but the item's state stopped the write.
    Declined,
    /// The request ran, but it may not survive.
    Unknown,
    /// The payload is `BUCKET VERSION ADDRESS`. From here on, the request did not run.
    NotMine,
    /// The bucket is changing hands, the node has no lease, or its backup is too far behind.
    Unavailable,
    /// The value, whose length is the payload, is over the allowance.
    TooBig,
    /// It would have overtaken a refused request of the same client and key.
    Behind,
}

impl ReplyStatus {
    pub fn is_refusal(self) -> bool {
        self as u8 >= Self::NotMine as u8
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplyHeader {
    pub length: u32,
    pub id: u32,
    pub status: ReplyStatus,
}

#[inline]
fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

#[inline]
fn length(bytes: &[u8]) -> Result<u32, Malformed> {
    Some(word(bytes, 0))
        .filter(|&length| length as usize <= MAX_PAYLOAD)
        .ok_or(Malformed)
}

impl RequestHeader {
    pub const SIZE: usize = 25;
    /// If this write is refused, the proxy will probe before it sends the write again.
    pub const WILL_PROBE: u32 = 1;
    /// This command changes nothing, and is sent to learn whether a write of its key would be refused.
    pub const PROBE: u32 = 2;

    #[inline]
    pub fn encode(&self) -> [u8; Self::SIZE] {
        let mut bytes = [self.kind as u8; Self::SIZE];
        bytes[0..4].copy_from_slice(&self.length.to_le_bytes());
        bytes[4..8].copy_from_slice(&self.id.to_le_bytes());
        bytes[8..16].copy_from_slice(&self.hash.to_le_bytes());
        bytes[16..20].copy_from_slice(&self.client.to_le_bytes());
        bytes[20..24].copy_from_slice(&self.allowance.to_le_bytes());
        bytes
    }

    #[inline]
    pub fn decode(bytes: &[u8; Self::SIZE]) -> Result<Self, Malformed> {
        use RequestKind::*;
        Ok(Self {
            length: length(bytes)?,
            id: word(bytes, 4),
            hash: u64::from(word(bytes, 8)) | u64::from(word(bytes, 12)) << 32,
            client: word(bytes, 16),
            allowance: word(bytes, 20),
            kind: *[Get, Gets, Gat, Gats, Command, Discard, Seen]
                .get(usize::from(bytes[24]))
                .ok_or(Malformed)?,
        })
    }
}

impl ReplyHeader {
    pub const SIZE: usize = 9;

    #[inline]
    pub fn encode(&self) -> [u8; Self::SIZE] {
        let mut bytes = [self.status as u8; Self::SIZE];
        bytes[0..4].copy_from_slice(&self.length.to_le_bytes());
        bytes[4..8].copy_from_slice(&self.id.to_le_bytes());
        bytes
    }

    #[inline]
    pub fn decode(bytes: &[u8; Self::SIZE]) -> Result<Self, Malformed> {
        use ReplyStatus::*;
        let statuses = [
            Done,
            Missed,
            Declined,
            Unknown,
            NotMine,
            Unavailable,
            TooBig,
            Behind,
        ];
        let status = *statuses.get(usize::from(bytes[8])).ok_or(Malformed)?;
        Ok(Self {
            length: length(bytes)?,
            id: word(bytes, 4),
            status,
        })
    }
}
