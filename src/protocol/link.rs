//! Frames on the link from a proxy to a node. Numbers are little-endian; docs/protocol.md has the
//! layout.

use super::limits::{MAX_ITEM, MAX_KEY, MAX_LINE};
use super::request::Fetch;

/// The largest payload: the largest item with its command line.
pub const MAX_PAYLOAD: usize = MAX_ITEM + 2 * MAX_LINE;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed frame")]
pub struct Malformed;

/// What a request's payload is. A variant's position is its number on the wire.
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
    /// A key whose item is to be removed. The reply is empty.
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
    /// Of the payload that follows.
    pub length: u32,
    /// Chosen by the proxy, and repeated in the reply.
    pub id: u32,
    /// The key's hash.
    pub hash: u64,
    /// Which of the proxy's clients asked, since order is kept for each client and key.
    pub client: u32,
    /// The largest value that the proxy will take now. A command that returns no value has 0,
    /// [`RequestHeader::WILL_PROBE`] or [`RequestHeader::PROBE`] here, which older nodes ignore.
    pub allowance: u32,
    pub kind: RequestKind,
    /// A backup may answer this read.
    pub any_copy: bool,
}

/// A variant's position is its number on the wire. `NotMine` and the variants after it are
/// refusals: the request did not run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyStatus {
    /// The payload is ready for the client.
    Done,
    /// As `Done`, but there was no item to act on.
    Missed,
    /// As `Done`, but the item's state stopped the write.
    Declined,
    /// The request ran, but its effect may not survive.
    Unknown,
    /// The node is not the key's primary. The payload is a redirect: `BUCKET VERSION ADDRESS`.
    NotMine,
    /// The bucket is in a handover, the node has no lease, or its backup is too far behind.
    Unavailable,
    /// The value, whose length is the payload, is over the allowance.
    TooBig,
    /// The request would have overtaken a refused request of the same client and key.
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

/// What a node tells a proxy unasked. Its frame has the shape of a reply, with [`Notice::STATUS`]
/// for a status and the notice's kind for an id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// Buckets have failed over, and the node's map of this version has their new primaries.
    Failover { map_version: u64 },
}

impl Notice {
    const STATUS: u8 = 0xFF;
    const FAILOVER: u32 = 0;

    pub fn encode(self, out: &mut Vec<u8>) {
        let (kind, payload) = match self {
            Self::Failover { map_version } => (Self::FAILOVER, map_version.to_le_bytes()),
        };
        out.extend_from_slice(&(payload.len() as u32).to_le_bytes());
        out.extend_from_slice(&kind.to_le_bytes());
        out.push(Self::STATUS);
        out.extend_from_slice(&payload);
    }

    pub fn decode(kind: u32, payload: &[u8]) -> Result<Self, Malformed> {
        match (kind, payload.try_into()) {
            (Self::FAILOVER, Ok(version)) => Ok(Self::Failover {
                map_version: u64::from_le_bytes(version),
            }),
            _ => Err(Malformed),
        }
    }
}

/// The start of a frame that a node sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeFrame {
    Reply(ReplyHeader),
    Notice { length: u32, kind: u32 },
}

impl NodeFrame {
    #[inline]
    pub fn decode(bytes: &[u8; ReplyHeader::SIZE]) -> Result<Self, Malformed> {
        if bytes[8] != Notice::STATUS {
            return ReplyHeader::decode(bytes).map(Self::Reply);
        }
        Ok(Self::Notice {
            length: read_length(bytes)?,
            kind: read_u32(bytes, 4),
        })
    }

    /// Of the payload that follows.
    #[inline]
    pub fn length(self) -> usize {
        match self {
            Self::Reply(ReplyHeader { length, .. }) | Self::Notice { length, .. } => {
                length as usize
            }
        }
    }
}

#[inline]
fn read_u32(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

#[inline]
fn read_length(bytes: &[u8]) -> Result<u32, Malformed> {
    let length = read_u32(bytes, 0);
    if length as usize <= MAX_PAYLOAD {
        Ok(length)
    } else {
        Err(Malformed)
    }
}

impl RequestHeader {
    pub const SIZE: usize = 25;
    /// If this write is refused, the proxy will probe before it sends the write again.
    pub const WILL_PROBE: u32 = 1;
    /// This command changes nothing, and is sent to learn whether a write of its key would be
    /// refused.
    pub const PROBE: u32 = 2;
    /// Shares a byte with the kind.
    const ANY_COPY: u8 = 0x80;

    #[inline]
    pub fn encode(&self) -> [u8; Self::SIZE] {
        let flag = if self.any_copy { Self::ANY_COPY } else { 0 };
        let mut bytes = [self.kind as u8 | flag; Self::SIZE];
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
            length: read_length(bytes)?,
            id: read_u32(bytes, 4),
            hash: u64::from(read_u32(bytes, 8)) | u64::from(read_u32(bytes, 12)) << 32,
            client: read_u32(bytes, 16),
            allowance: read_u32(bytes, 20),
            kind: *[Get, Gets, Gat, Gats, Command, Discard, Seen]
                .get(usize::from(bytes[24] & !Self::ANY_COPY))
                .ok_or(Malformed)?,
            any_copy: bytes[24] & Self::ANY_COPY != 0,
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
            length: read_length(bytes)?,
            id: read_u32(bytes, 4),
            status,
        })
    }
}
