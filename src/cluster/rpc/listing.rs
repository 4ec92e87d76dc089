//! The call that gets one page of a listing of keys. Only a node that lists the feature can read it.
//!
//! A node keeps nothing between pages, so the call can be repeated, on the same node or another.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::import::KeyList;
use crate::placement::Bucket;
use crate::protocol::listing::ListingFormat;
use crate::store::HashCursor;

#[derive(Serialize, Deserialize)]
pub struct PageRequest {
    pub format: ListingFormat,
    pub buckets: Vec<BucketCursor>,
}

/// The keys of a bucket that have yet to be listed.
#[derive(Clone, Serialize, Deserialize)]
pub struct BucketCursor {
    pub bucket: Bucket,
    pub cursor: HashCursor,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PageAnswer {
    Page(ListingPage),
    /// The old pool of an import may have items that the cluster lacks.
    Importing,
    /// A failover could undo what the page would have shown. Ask again.
    Unconfirmed,
}

/// A bucket that was asked for, and is in neither list, has been listed to its end.
#[derive(Default, Serialize, Deserialize)]
pub struct ListingPage {
    pub keys: KeyList,
    /// One for each key.
    #[serde(serialize_with = "to_base64", deserialize_with = "from_base64")]
    pub lines: Vec<u8>,
    /// The page had no room for the rest of these.
    pub unfinished: Vec<BucketCursor>,
    /// The callee does not serve these just now.
    pub refused: Vec<BucketCursor>,
}

impl ListingPage {
    /// Each key, with its line.
    pub fn entries(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let lines = self.lines.split_inclusive(|byte| *byte == b'\n');
        self.keys.iter().zip(lines)
    }
}

fn to_base64<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&STANDARD.encode(bytes))
}

fn from_base64<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    let text = String::deserialize(deserializer)?;
    STANDARD.decode(text).map_err(de::Error::custom)
}
