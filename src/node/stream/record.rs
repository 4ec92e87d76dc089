//! The records that a primary streams to a backup. They carry results, never commands.
//! docs/protocol.md has their layout.

use bytes::Buf;

use super::sequence::Sequence;
use crate::cluster::Replica;
use crate::net::buffer::Output;
use crate::net::peer::features::{Feature, Features};
use crate::node::value::push_value;
use crate::placement::{Bucket, NodeId};
use crate::protocol::MAX_KEY;
use crate::protocol::link::{MAX_PAYLOAD, Malformed};
use crate::runtime::clock::Moment;
use crate::store::{Attributes, EvictionState, Item, StatusBits};

/// The body's length, then a tag.
const HEADER_SIZE: usize = 5;
const ATTRIBUTES_SIZE: usize = 17;
/// Shares a byte with the bits of an [`EvictionState`].
const WAS_SPARED: u8 = 8;

mod tag {
    pub const CLOCK: u8 = 0;
    pub const PUT: u8 = 1;
    pub const UPDATE: u8 = 2;
    pub const REMOVE: u8 = 3;
    pub const CLEAR: u8 = 4;
    pub const FLUSH_AT: u8 = 5;
    pub const RESYNC_BEGIN: u8 = 6;
    pub const RESYNC_END: u8 = 7;
    pub const MAP_VERSION: u8 = 8;
    pub const PUT_WITH_EVICTION_STATE: u8 = 9;
    pub const EVICTION: u8 = 10;
    pub const READERS: u8 = 11;
    pub const STABLE: u8 = 12;
}

/// Which reads of a bucket a backup may answer. A variant's position is its number on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadAccess {
    Denied,
    /// Replies wait for no other backup.
    AllKeys,
    /// Those of keys whose last change the other backups have too.
    StableKeys,
}

/// A record that is yet to be sent.
///
/// It is encoded later, outside the bucket's lock, so it has its own copy of what can change in an
/// item. Only a put uses its item's value.
#[derive(Clone)]
pub enum Record {
    Put(Item, Attributes, EvictionState),
    Update(Item, Attributes),
    Remove(Item),
    /// The item's place in the eviction order. No reply waits for this record.
    Eviction {
        item: Item,
        eviction: EvictionState,
        was_spared: bool,
    },
    /// Empties the bucket, and cancels a delayed flush. Every fill begins with this record.
    Clear(Bucket),
    /// When a delayed flush is due.
    FlushAt(Bucket, Moment),
    /// The backup drops every item that is not put again before the next `ResyncEnd`.
    ResyncBegin(Bucket),
    ResyncEnd(Bucket),
    /// The records that follow need this map version.
    MapVersion(u64),
    /// This backup's access, and every copy of the bucket that may be answering reads.
    Readers(Bucket, ReadAccess, Box<[Replica]>),
}

/// A [`Record`] as it arrives, with its times still on the primary's clock.
#[derive(Debug, PartialEq)]
pub enum ReceivedRecord<'a> {
    /// The primary's time when it wrote the records that follow, which turns their deadlines into
    /// time remaining. This record has no number, and is never sent again.
    Clock(Moment),
    Put {
        key: &'a [u8],
        attributes: Attributes,
        /// `None` from a primary of a release that sends no eviction state.
        eviction: Option<EvictionState>,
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
    Eviction {
        key: &'a [u8],
        eviction: EvictionState,
        was_spared: bool,
    },
    Clear(Bucket),
    FlushAt(Bucket, Moment),
    ResyncBegin(Bucket),
    ResyncEnd(Bucket),
    MapVersion(u64),
    Readers(Bucket, ReadAccess, Box<[Replica]>),
    /// The other backups have the changes of every record up to this one. This record has no number.
    Stable(Sequence),
}

impl Record {
    /// Takes up a number in a stream, and does nothing.
    pub const NOTHING: Self = Self::MapVersion(0);

    /// A put of the item as it is now.
    #[inline]
    pub fn put(item: Item) -> Self {
        let attributes = item.attributes();
        let eviction = EvictionState::of(&item);
        Self::Put(item, attributes, eviction)
    }

    /// Roughly the memory that the record keeps alive until it is confirmed.
    #[inline]
    pub fn weight(&self) -> usize {
        match self {
            Self::Put(item, ..)
            | Self::Update(item, _)
            | Self::Remove(item)
            | Self::Eviction { item, .. } => size_of::<Self>() + item.cost(),
            _ => size_of::<Self>(),
        }
    }

    /// Encodes the record for a backup that listed `features`.
    pub fn encode(&self, features: Features, out: &mut Output) {
        let takes_eviction_state = features.has(Feature::EvictionState);
        match self {
            Self::Put(item, attributes, eviction) => {
                let (tag, eviction) = if takes_eviction_state {
                    (tag::PUT_WITH_EVICTION_STATE, &[eviction.bits()][..])
                } else {
                    (tag::PUT, &[][..])
                };
                let flags = item.flags().to_le_bytes();
                let rest = ATTRIBUTES_SIZE + eviction.len() + flags.len() + item.value().len();
                push_header_and_key(out, tag, item.key(), rest);
                push_attributes(out, attributes);
                out.push(eviction);
                out.push(&flags);
                push_value(out, item);
            }
            Self::Update(item, attributes) => {
                push_header_and_key(out, tag::UPDATE, item.key(), ATTRIBUTES_SIZE);
                push_attributes(out, attributes);
            }
            Self::Remove(item) => push_header_and_key(out, tag::REMOVE, item.key(), 0),
            Self::Eviction {
                item,
                eviction,
                was_spared,
            } if takes_eviction_state => {
                push_header_and_key(out, tag::EVICTION, item.key(), 1);
                out.push(&[eviction.bits() | if *was_spared { WAS_SPARED } else { 0 }]);
            }
            Self::Readers(bucket, access, readers) if features.has(Feature::BackupReads) => {
                let mut numbers = vec![pack(*bucket), *access as u64];
                numbers.extend(readers.iter().flat_map(|copy| [copy.node.0, copy.since]));
                push_numbers(out, tag::READERS, &numbers);
            }
            // The record got its number before the backup's features were known, so a record that
            // does nothing takes its place.
            Self::Eviction { .. } | Self::Readers(..) => Self::NOTHING.encode(features, out),
            Self::Clear(bucket) => push_numbers(out, tag::CLEAR, &[pack(*bucket)]),
            Self::FlushAt(bucket, due) => push_numbers(out, tag::FLUSH_AT, &[pack(*bucket), due.0]),
            Self::ResyncBegin(bucket) => push_numbers(out, tag::RESYNC_BEGIN, &[pack(*bucket)]),
            Self::ResyncEnd(bucket) => push_numbers(out, tag::RESYNC_END, &[pack(*bucket)]),
            Self::MapVersion(version) => push_numbers(out, tag::MAP_VERSION, &[*version]),
        }
    }
}

/// Appends a [`ReceivedRecord::Clock`].
pub fn push_clock(out: &mut Output, now: Moment) {
    push_numbers(out, tag::CLOCK, &[now.0]);
}

/// Appends a [`ReceivedRecord::Stable`].
pub fn push_stable(out: &mut Output, sequence: Sequence) {
    push_numbers(out, tag::STABLE, &[sequence.into()]);
}

fn push_header(out: &mut Output, tag: u8, length: usize) {
    out.push(&(length as u32).to_le_bytes());
    out.push(&[tag]);
}

/// Appends a whole record whose body is these numbers.
fn push_numbers(out: &mut Output, tag: u8, numbers: &[u64]) {
    push_header(out, tag, size_of_val(numbers));
    for number in numbers {
        out.push(&number.to_le_bytes());
    }
}

/// `rest` is how many bytes of the record follow the key.
fn push_header_and_key(out: &mut Output, tag: u8, key: &[u8], rest: usize) {
    push_header(out, tag, 1 + key.len() + rest);
    out.push(&[key.len() as u8]);
    out.push(key);
}

fn push_attributes(out: &mut Output, attributes: &Attributes) {
    out.push(&attributes.cas.to_le_bytes());
    out.push(&attributes.expires.to_le_bytes());
    out.push(&attributes.accessed.to_le_bytes());
    // This bit is left over if the node was promoted while it was being resynced.
    let status = attributes.status.with(StatusBits::AWAITS_RESYNC, false);
    out.push(&[status.bits()]);
}

fn pack(bucket: Bucket) -> u64 {
    u64::from(bucket.modulus()) << 32 | u64::from(bucket.value())
}

impl<'a> ReceivedRecord<'a> {
    /// Returns the size of the record at the front of `bytes`, as far as that is known, and the
    /// record if it is all there.
    pub fn decode(bytes: &'a [u8]) -> Result<(usize, Option<Self>), Malformed> {
        let Some(&[length @ .., tag]) = bytes.first_chunk::<HEADER_SIZE>() else {
            return Ok((HEADER_SIZE, None));
        };
        let length = u32::from_le_bytes(length) as usize;
        if length > MAX_PAYLOAD {
            return Err(Malformed);
        }
        let size = HEADER_SIZE + length;
        let Some(body) = bytes.get(HEADER_SIZE..size) else {
            return Ok((size, None));
        };
        let record = Self::decode_body(tag, RecordBody(body)).ok_or(Malformed)?;
        Ok((size, Some(record)))
    }

    fn decode_body(tag: u8, mut body: RecordBody<'a>) -> Option<Self> {
        Some(match tag {
            tag::CLOCK => Self::Clock(Moment(body.u64()?)),
            tag::PUT | tag::PUT_WITH_EVICTION_STATE => Self::Put {
                key: body.key()?,
                attributes: body.attributes()?,
                eviction: match tag {
                    tag::PUT => None,
                    _ => Some(EvictionState::from_bits(body.u8()?)),
                },
                flags: body.u32()?,
                value: body.0,
            },
            tag::UPDATE => Self::Update {
                key: body.key()?,
                attributes: body.attributes()?,
            },
            tag::REMOVE => Self::Remove { key: body.key()? },
            tag::EVICTION => {
                let key = body.key()?;
                let bits = body.u8()?;
                Self::Eviction {
                    key,
                    eviction: EvictionState::from_bits(bits),
                    was_spared: bits & WAS_SPARED != 0,
                }
            }
            tag::CLEAR => Self::Clear(body.bucket()?),
            tag::FLUSH_AT => Self::FlushAt(body.bucket()?, Moment(body.u64()?)),
            tag::RESYNC_BEGIN => Self::ResyncBegin(body.bucket()?),
            tag::RESYNC_END => Self::ResyncEnd(body.bucket()?),
            tag::MAP_VERSION => Self::MapVersion(body.u64()?),
            tag::READERS => Self::Readers(body.bucket()?, body.access()?, body.replicas()?),
            tag::STABLE => Self::Stable(body.u64()?.into()),
            _ => return None,
        })
    }

    /// Empty if the record is not about one key.
    pub fn key(&self) -> &'a [u8] {
        match *self {
            Self::Put { key, .. }
            | Self::Update { key, .. }
            | Self::Remove { key }
            | Self::Eviction { key, .. } => key,
            _ => &[],
        }
    }
}

/// The unread part of a record. Each method reads one field, or gives `None` if it is malformed.
struct RecordBody<'a>(&'a [u8]);

impl<'a> RecordBody<'a> {
    fn u8(&mut self) -> Option<u8> {
        self.0.try_get_u8().ok()
    }

    fn u32(&mut self) -> Option<u32> {
        self.0.try_get_u32_le().ok()
    }

    fn u64(&mut self) -> Option<u64> {
        self.0.try_get_u64_le().ok()
    }

    fn key(&mut self) -> Option<&'a [u8]> {
        let length = usize::from(self.u8()?);
        self.0
            .split_off(..length)
            .filter(|key| key.len() <= MAX_KEY)
    }

    fn attributes(&mut self) -> Option<Attributes> {
        Some(Attributes {
            cas: self.u64()?,
            expires: self.u32()?,
            accessed: self.u32()?,
            status: StatusBits::from_bits(self.u8()?),
        })
    }

    fn access(&mut self) -> Option<ReadAccess> {
        use ReadAccess::*;
        let index = usize::try_from(self.u64()?).ok()?;
        [Denied, AllKeys, StableKeys].get(index).copied()
    }

    /// Reads the rest of the record.
    fn replicas(&mut self) -> Option<Box<[Replica]>> {
        let mut replicas = Vec::new();
        while !self.0.is_empty() {
            let node = NodeId(self.u64()?);
            let since = self.u64()?;
            replicas.push(Replica { node, since });
        }
        Some(replicas.into())
    }

    fn bucket(&mut self) -> Option<Bucket> {
        let packed = self.u64()?;
        Bucket::new((packed >> 32) as u32, packed as u32)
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
            status: StatusBits::STALE,
        };
        let mut out = Output::default();
        let eviction = EvictionState::from_bits(5);
        Record::Put(item(attributes), attributes, eviction).encode(Features::KNOWN, &mut out);
        let bytes = out.tail().clone();
        let put = ReceivedRecord::Put {
            key: b"key",
            attributes,
            eviction: Some(eviction),
            flags: 9,
            value: b"value",
        };
        assert_eq!(ReceivedRecord::decode(&bytes), Ok((bytes.len(), Some(put))));
        for at in 0..bytes.len() {
            assert_eq!(ReceivedRecord::decode(&bytes[..at]).unwrap().1, None);
            for byte in [0, 2, 5, 255] {
                let mut damaged = bytes.clone();
                damaged[at] = byte;
                let _ = ReceivedRecord::decode(&damaged);
            }
        }
    }

    #[test]
    fn a_backup_without_the_feature_is_sent_no_eviction_state_and_as_many_records() {
        let item = item(Attributes::default());
        let eviction = EvictionState::from_bits(6);
        let sent = |record: Record, features| {
            let mut out = Output::default();
            record.encode(features, &mut out);
            out.tail().clone()
        };
        let put = sent(Record::put(item.clone()), Features::default());
        assert!(matches!(
            ReceivedRecord::decode(&put),
            Ok((_, Some(ReceivedRecord::Put { eviction: None, .. })))
        ));
        assert_eq!(put[4], 1);
        let record = Record::Eviction {
            item,
            eviction,
            was_spared: true,
        };
        let (old, new) = (
            sent(record.clone(), Features::default()),
            sent(record, Features::KNOWN),
        );
        assert_eq!(
            ReceivedRecord::decode(&old),
            Ok((old.len(), Some(ReceivedRecord::MapVersion(0))))
        );
        let received = ReceivedRecord::Eviction {
            key: b"key",
            eviction,
            was_spared: true,
        };
        assert_eq!(
            ReceivedRecord::decode(&new),
            Ok((new.len(), Some(received)))
        );
    }

    #[test]
    fn fuzz_stream_records() {
        let (item, bucket) = (item(Attributes::default()), Bucket::new(256, 9).unwrap());
        let records = [
            Record::put(item.clone()),
            Record::Update(item.clone(), Attributes::default()),
            Record::Remove(item.clone()),
            Record::Eviction {
                item,
                eviction: EvictionState::default(),
                was_spared: true,
            },
            Record::Clear(bucket),
            Record::FlushAt(bucket, Moment(5)),
            Record::ResyncEnd(bucket),
            Record::MapVersion(7),
            Record::Readers(
                bucket,
                ReadAccess::StableKeys,
                [Replica {
                    node: NodeId(3),
                    since: 4,
                }]
                .into(),
            ),
        ];
        let mut samples = Vec::new();
        for features in [Features::default(), Features::KNOWN] {
            for record in &records {
                let mut out = Output::default();
                record.encode(features, &mut out);
                samples.push(out.tail().clone());
            }
        }
        crate::fuzz::check(&samples, |input| match ReceivedRecord::decode(input) {
            Ok((size, Some(record))) => {
                assert!(record.key().len() <= MAX_KEY);
                assert_eq!(ReceivedRecord::decode(&input[..size - 1]).unwrap().1, None);
                assert_eq!(
                    ReceivedRecord::decode(&input[..size]),
                    Ok((size, Some(record)))
                );
                true
            }
            Ok((size, None)) => {
                assert!((input.len() + 1..=HEADER_SIZE + MAX_PAYLOAD).contains(&size));
                false
            }
            Err(Malformed) => false,
        });
    }
}
