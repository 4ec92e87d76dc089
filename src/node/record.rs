//! What a primary streams to a backup: results, never commands. docs/protocol.md has the layout.

use bytes::{Buf, Bytes};

use crate::net::buffer::Output;
use crate::net::peer::features::{Feature, Features};
use crate::placement::Bucket;
use crate::protocol::MAX_KEY;
use crate::protocol::link::{MAX_PAYLOAD, Malformed};
use crate::runtime::clock::Moment;
use crate::store::{Attributes, EvictionState, Item, Marks};

/// A record has its own copy of what can change in an item, since it is encoded later, outside the bucket's lock.
/// Only a put uses its item's value.
#[derive(Clone)]
pub enum Record {
    Put(Item, Attributes, EvictionState),
    Update(Item, Attributes),
    Remove(Item),
    /// The item's place in the eviction order, which nothing waits for.
    Standing {
        item: Item,
        standing: EvictionState,
        was_spared: bool,
    },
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
        /// `None` from a primary without that feature.
        standing: Option<EvictionState>,
        flags: u32,
        value: &'a [u8],
    },
    Standing {
        key: &'a [u8],
        standing: EvictionState,
        was_spared: bool,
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
/// Beside the bits of a standing.
const SPARED: u8 = 8;

fn header(out: &mut Output, tag: u8, length: usize) {
    out.push(&(length as u32).to_le_bytes());
    out.push(&[tag]);
}

fn numbers(out: &mut Output, tag: u8, numbers: &[u64]) {
    header(out, tag, 8 * numbers.len());
    numbers
        .iter()
        .for_each(|number| out.push(&number.to_le_bytes()));
}

fn pack(bucket: Bucket) -> u64 {
    u64::from(bucket.modulus()) << 32 | u64::from(bucket.value())
}

fn keyed(out: &mut Output, tag: u8, item: &Item, more: usize) {
    header(out, tag, 1 + item.key().len() + more);
    out.push(&[item.key().len() as u8]);
    out.push(item.key());
}

fn push_attributes(
    out: &mut Output,
    &Attributes {
        cas,
        expires,
        accessed,
        marks,
    }: &Attributes,
) {
    out.push(&cas.to_le_bytes());
    out.push(&expires.to_le_bytes());
    out.push(&accessed.to_le_bytes());
    out.push(&[marks.with(Marks::DOUBTED, false).0]);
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
    /// The item as it is now.
    #[inline]
    pub fn put(item: Item) -> Self {
        let (attributes, standing) = (item.attributes(), EvictionState::of(&item));
        Self::Put(item, attributes, standing)
    }

    /// Roughly the memory that it keeps alive until it is confirmed.
    #[inline]
    pub fn weight(&self) -> usize {
        match self {
            Self::Put(item, ..)
            | Self::Update(item, _)
            | Self::Remove(item)
            | Self::Standing { item, .. } => size_of::<Self>() + item.cost(),
            _ => size_of::<Self>(),
        }
    }

    /// For a backup that listed `features`.
    pub fn encode(&self, features: Features, out: &mut Output) {
        let takes_standing = features.has(Feature::EvictionState);
        match self {
            Self::Put(item, attributes, standing) => {
                let (tag, standing) = if takes_standing {
                    (9, &[standing.bits()][..])
                } else {
                    (1, &[][..])
                };
                keyed(
                    out,
                    tag,
                    item,
                    ATTRIBUTES + standing.len() + 4 + item.value().len(),
                );
                push_attributes(out, attributes);
                out.push(standing);
                out.push(&item.flags().to_le_bytes());
                push_value(out, item);
            }
            Self::Update(item, attributes) => {
                keyed(out, 2, item, ATTRIBUTES);
                push_attributes(out, attributes);
            }
            Self::Standing {
                item,
                standing,
                was_spared,
            } if takes_standing => {
                keyed(out, 10, item, 1);
                out.push(&[standing.bits() | if *was_spared { SPARED } else { 0 }]);
            }
            // It was numbered before the backup's features were known, so a record that does nothing takes its place.
            Self::Standing { .. } => Self::Version(0).encode(features, out),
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
        let Some(&[a, b, c, d, tag]) = bytes.first_chunk() else {
            return Ok((HEADER, None));
        };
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
            Self::Put { key, .. }
            | Self::Update { key, .. }
            | Self::Remove { key }
            | Self::Standing { key, .. } => key,
            _ => &[],
        }
    }

    fn body(tag: u8, mut body: &'a [u8]) -> Option<Self> {
        let body = &mut body;
        let bucket = |body: &mut &[u8]| {
            body.try_get_u64_le()
                .ok()
                .and_then(|packed| Bucket::new((packed >> 32) as u32, packed as u32))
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
            1 | 9 => Self::Put {
                key: key(body)?,
                attributes: attributes(body)?,
                standing: if tag == 9 {
                    Some(EvictionState::from_bits(body.try_get_u8().ok()?))
                } else {
                    None
                },
                flags: body.try_get_u32_le().ok()?,
                value: body,
            },
            2 => Self::Update {
                key: key(body)?,
                attributes: attributes(body)?,
            },
            3 => Self::Remove { key: key(body)? },
            4 => Self::Clear(bucket(body)?),
            5 => Self::FlushAt(bucket(body)?, Moment(body.try_get_u64_le().ok()?)),
            6 => Self::Doubt(bucket(body)?),
            7 => Self::Purge(bucket(body)?),
            8 => Self::Version(body.try_get_u64_le().ok()?),
            10 => {
                let (key, byte) = (key(body)?, body.try_get_u8().ok()?);
                Self::Standing {
                    key,
                    standing: EvictionState::from_bits(byte),
                    was_spared: byte & SPARED != 0,
                }
            }
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::placement::KeyHash;
    use crate::store::{Memory, Mixer};

    fn item(attributes: Attributes) -> Item {
        Item::new(
            &Memory::new(0),
            Mixer([0, 0]).mix(KeyHash(0)),
            b"key",
            9,
            [b"val", b"ue"],
            attributes,
        )
    }

    #[test]
    fn a_put_reads_back_and_no_prefix_or_damage_panics() {
        let attributes = Attributes {
            cas: 5,
            expires: 6,
            accessed: 7,
            marks: Marks::STALE,
        };
        let mut out = Output::default();
        let standing = EvictionState::from_bits(5);
        Record::Put(item(attributes), attributes, standing).encode(Features::KNOWN, &mut out);
        let bytes = out.tail().clone();
        let put = Received::Put {
            key: b"key",
            attributes,
            standing: Some(standing),
            flags: 9,
            value: b"value",
        };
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
    fn a_backup_without_the_feature_is_sent_no_standing_and_as_many_records() {
        let item = item(Attributes::default());
        let standing = EvictionState::from_bits(6);
        let sent = |record: Record, features| {
            let mut out = Output::default();
            record.encode(features, &mut out);
            out.tail().clone()
        };
        let put = sent(Record::put(item.clone()), Features::default());
        assert!(matches!(
            Received::decode(&put),
            Ok((_, Some(Received::Put { standing: None, .. })))
        ));
        assert_eq!(put[4], 1);
        let record = Record::Standing {
            item,
            standing,
            was_spared: true,
        };
        let (old, new) = (
            sent(record.clone(), Features::default()),
            sent(record, Features::KNOWN),
        );
        assert_eq!(
            Received::decode(&old),
            Ok((old.len(), Some(Received::Version(0))))
        );
        let received = Received::Standing {
            key: b"key",
            standing,
            was_spared: true,
        };
        assert_eq!(Received::decode(&new), Ok((new.len(), Some(received))));
    }

    #[test]
    fn fuzz_stream_records() {
        let (item, bucket) = (item(Attributes::default()), Bucket::new(256, 9).unwrap());
        let records = [
            Record::put(item.clone()),
            Record::Update(item.clone(), Attributes::default()),
            Record::Remove(item.clone()),
            Record::Standing {
                item,
                standing: EvictionState::default(),
                was_spared: true,
            },
            Record::Clear(bucket),
            Record::FlushAt(bucket, Moment(5)),
            Record::Purge(bucket),
            Record::Version(7),
        ];
        let mut samples = Vec::new();
        for features in [Features::default(), Features::KNOWN] {
            for record in &records {
                let mut out = Output::default();
                record.encode(features, &mut out);
                samples.push(out.tail().clone());
            }
        }
        crate::fuzz::check(&samples, |input| match Received::decode(input) {
            Ok((size, Some(record))) => {
                assert!(record.key().len() <= MAX_KEY);
                assert_eq!(Received::decode(&input[..size - 1]).unwrap().1, None);
                assert_eq!(Received::decode(&input[..size]), Ok((size, Some(record))));
                true
            }
            Ok((size, None)) => {
                assert!((input.len() + 1..=HEADER + MAX_PAYLOAD).contains(&size));
                false
            }
            Err(Malformed) => false,
        });
    }
}
