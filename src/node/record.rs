//! What a primary streams to a backup: results, never commands. docs/protocol.md has the layout.

use bytes::{Buf, Bytes};

use crate::net::Output;
use crate::net::clock::Moment;
use crate::placement::Bucket;
use crate::protocol::MAX_KEY;
use crate::protocol::link::{MAX_PAYLOAD, Malformed};
use crate::store::{Attributes, Item, Marks, NEVER};

#[derive(Clone)]
pub enum Record {
    Put(Item),
    /// The item's attributes, without its value.
    Update(Item),
    Remove(Item),
    /// Empties the bucket, and cancels a delayed flush. Every copy begins with it.
    Clear(Bucket),
    FlushAt(Bucket, Moment),
    /// Every item that is not put again between these two is to go.
    Doubt(Bucket),
    Purge(Bucket),
    /// What follows needs this map version.
    Version(u64),
}

/// A record as it arrives, with times still on the primary's clock.
#[derive(Debug, PartialEq)]
pub enum Received<'a> {
    /// The primary's time when it wrote what follows, which turns deadlines into time remaining. It
    /// is not numbered, and is not sent again.
    Clock(Moment),
    Put {
        key: &'a [u8],
        attributes: Attributes,
        flags: u32,
        value: &'a [u8],
    },
    Update {
        key: &'a [u8],
        attributes: Attributes,
    },
    Remove {
        key: &'a [u8],
    },
    Clear(Bucket),
    FlushAt(Bucket, Moment),
    Doubt(Bucket),
    Purge(Bucket),
    Version(u64),
}

/// A length, then a tag.
const HEADER: usize = 5;
const ATTRIBUTES: usize = 17;

fn header(out: &mut Output, tag: u8, length: usize) {
    out.push(&(length as u32).to_le_bytes());
    out.push(&[tag]);
}

fn numbers(out: &mut Output, tag: u8, numbers: &[u64]) {
    header(out, tag, 8 * numbers.len());
    numbers.iter().for_each(|number| out.push(&number.to_le_bytes()));
}

fn pack(bucket: Bucket) -> u64 {
    u64::from(bucket.modulus()) << 32 | u64::from(bucket.value())
}

fn keyed(out: &mut Output, tag: u8, item: &Item, more: usize) {
    header(out, tag, 1 + item.key().len() + more);
    out.push(&[item.key().len() as u8]);
    out.push(item.key());
    if more > 0 {
        let Attributes { cas, expires, accessed, marks } = item.attributes();
        out.push(&cas.to_le_bytes());
        out.push(&expires.to_le_bytes());
        out.push(&accessed.to_le_bytes());
        out.push(&[marks.with(Marks::DOUBTED, false).0]);
    }
}

/// Appends an item's value, by reference if it is large.
#[inline]
pub fn push_value(out: &mut Output, item: &Item) {
    match item.value() {
        value if value.len() < Output::LARGE => out.push(value),
        _ => out.push_shared(Bytes::from_owner(item.clone())),
    }
}

pub fn push_clock(out: &mut Output, now: Moment) {
    numbers(out, 0, &[now.0]);
}

impl Record {
    /// Roughly the memory that it keeps alive until it is confirmed.
    #[inline]
    pub fn weight(&self) -> usize {
        size_of::<Self>() + if let Self::Put(item) | Self::Remove(item) = self { item.cost() } else { 0 }
    }

    pub fn encode(&self, out: &mut Output) {
        match self {
            Self::Put(item) => {
                keyed(out, 1, item, ATTRIBUTES + 4 + item.value().len());
                out.push(&item.flags().to_le_bytes());
                push_value(out, item);
            }
            Self::Update(item) => keyed(out, 2, item, ATTRIBUTES),
            Self::Remove(item) => keyed(out, 3, item, 0),
            Self::Clear(bucket) => numbers(out, 4, &[pack(*bucket)]),
            Self::FlushAt(bucket, due) => numbers(out, 5, &[pack(*bucket), due.0]),
            Self::Doubt(bucket) => numbers(out, 6, &[pack(*bucket)]),
            Self::Purge(bucket) => numbers(out, 7, &[pack(*bucket)]),
            Self::Version(version) => numbers(out, 8, &[*version]),
        }
    }
}

impl<'a> Received<'a> {
    /// The size of the record at the front of `bytes`, as far as that is known, and the record if it is all there.
    pub fn decode(bytes: &'a [u8]) -> Result<(usize, Option<Self>), Malformed> {
        let Some(&[a, b, c, d, tag]) = bytes.first_chunk() else { return Ok((HEADER, None)) };
        let size = HEADER
            + Some(u32::from_le_bytes([a, b, c, d]) as usize)
                .filter(|length| *length <= MAX_PAYLOAD)
                .ok_or(Malformed)?;
        match bytes.get(HEADER..size) {
            Some(body) => Ok((size, Some(Self::body(tag, body).ok_or(Malformed)?))),
            None => Ok((size, None)),
        }
    }

    /// Empty if it has none.
    pub fn key(&self) -> &'a [u8] {
        match *self {
            Self::Put { key, .. } | Self::Update { key, .. } | Self::Remove { key } => key,
            _ => &[],
        }
    }

    fn body(tag: u8, mut body: &'a [u8]) -> Option<Self> {
        let body = &mut body;
        let bucket = |body: &mut &[u8]| {
            body.try_get_u64_le().ok().and_then(|packed| Bucket::new((packed >> 32) as u32, packed as u32))
        };
        let key = |body: &mut &'a [u8]| {
            let length = usize::from(body.try_get_u8().ok()?);
            body.split_off(..length).filter(|key| key.len() <= MAX_KEY)
        };
        let attributes = |body: &mut &[u8]| {
            (body.len() >= ATTRIBUTES).then(|| Attributes {
                cas: body.get_u64_le(),
                expires: body.get_u32_le(),
                accessed: body.get_u32_le(),
                marks: Marks(body.get_u8()),
            })
        };
        Some(match tag {
            0 => Self::Clock(Moment(body.try_get_u64_le().ok()?)),
            1 => Self::Put {
                key: key(body)?,
                attributes: attributes(body)?,
                flags: body.try_get_u32_le().ok()?,
                value: body,
            },
            2 => Self::Update { key: key(body)?, attributes: attributes(body)? },
            3 => Self::Remove { key: key(body)? },
            4 => Self::Clear(bucket(body)?),
            5 => Self::FlushAt(bucket(body)?, Moment(body.try_get_u64_le().ok()?)),
            6 => Self::Doubt(bucket(body)?),
            7 => Self::Purge(bucket(body)?),
            8 => Self::Version(body.try_get_u64_le().ok()?),
            _ => return None,
        })
    }
}

/// How far this node's clock is ahead of a primary's, in microseconds.
#[derive(Clone, Copy, Default)]
pub struct Skew(i64);

impl Skew {
    pub fn between(theirs: Moment, ours: Moment) -> Self {
        Self(ours.0.wrapping_sub(theirs.0) as i64)
    }

    pub fn moment(self, theirs: Moment) -> Moment {
        if theirs == Moment::NEVER { theirs } else { Moment(theirs.0.saturating_add_signed(self.0)) }
    }

    /// Rounds to the nearest second, so that between clocks that agree a lifetime does not change at all.
    pub fn attributes(self, theirs: Attributes) -> Attributes {
        let seconds = self.0.saturating_add(500_000).div_euclid(1_000_000);
        let shift = |time: u32| (i64::from(time) + seconds).clamp(1, u32::MAX.into()) as u32;
        let expires = if theirs.expires == NEVER { NEVER } else { shift(theirs.expires) };
        Attributes { expires, accessed: shift(theirs.accessed), ..theirs }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::placement::KeyHash;
    use crate::store::{Memory, Mixer};

    #[test]
    fn a_put_reads_back_and_no_prefix_or_damage_panics() {
        let attributes = Attributes { cas: 5, expires: 6, accessed: 7, marks: Marks::STALE };
        let mut out = Output::default();
        Record::Put(Item::new(
            &Memory::new(0),
            Mixer([0, 0]).mix(KeyHash(0)),
            b"key",
            9,
            [b"val", b"ue"],
            attributes,
        ))
        .encode(&mut out);
        let bytes = out.tail().clone();
        let put = Received::Put { key: b"key", attributes, flags: 9, value: b"value" };
        assert_eq!(Received::decode(&bytes), Ok((bytes.len(), Some(put))));
        for at in 0..bytes.len() {
            assert_eq!(Received::decode(&bytes[..at]).unwrap().1, None);
            for byte in [0, 2, 5, 255] {
                let mut damaged = bytes.clone();
                damaged[at] = byte;
                let _ = Received::decode(&damaged);
            }
        }
    }

    #[test]
    fn lifetimes_travel_as_time_remaining() {
        let theirs = Attributes { expires: 1060, accessed: 990, ..Attributes::default() };
        let shifted = |ours: u64| Skew::between(Moment(1_000_900_000), Moment(ours)).attributes(theirs);
        assert_eq!(shifted(1_001_100_000), theirs);
        assert_eq!((shifted(400_900_000).expires, shifted(400_900_000).accessed), (460, 390));
        assert_eq!(
            Skew::between(Moment(0), Moment(5_000_000)).attributes(Attributes::default()).expires,
            NEVER
        );
    }
}
