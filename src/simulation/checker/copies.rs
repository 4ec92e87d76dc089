//! Compares each bucket's backups with its primary.

use std::collections::BTreeMap;
use std::fmt::Debug;

use crate::placement::Bucket;
use crate::simulation::failure::{Checked, RunFailure};

/// What one node holds of one bucket.
pub struct BucketCopy<Item> {
    pub is_primary: bool,
    /// The node has evicted from its backups by itself, so as a backup it may lack items.
    pub may_lack_items: bool,
    pub items: BTreeMap<Vec<u8>, Item>,
}

/// The bucket must have one primary and `backups` backups, and no backup may have an item that
/// differs from the primary's or that the primary lacks.
pub fn compare_copies<Item: Debug + PartialEq>(
    bucket: Bucket,
    copies: &[BucketCopy<Item>],
    backups: usize,
) -> Checked {
    let primaries: Vec<_> = copies.iter().filter(|copy| copy.is_primary).collect();
    if let [primary] = primaries[..]
        && copies.len() == 1 + backups
        && copies.iter().all(|copy| copy.follows(primary))
    {
        return Ok(());
    }
    let copies = copies.iter().map(BucketCopy::describe).collect();
    Err(RunFailure::CopiesDiffer { bucket, copies })
}

impl<Item: Debug + PartialEq> BucketCopy<Item> {
    fn describe(&self) -> String {
        let mut text = String::from(if self.is_primary {
            "\n  primary:"
        } else {
            "\n  backup:"
        });
        for (key, item) in &self.items {
            let key = String::from_utf8_lossy(key);
            text += &format!(" {} = {item:?}", key.trim_end_matches('_'));
        }
        text
    }

    fn follows(&self, primary: &Self) -> bool {
        let is_subset = self
            .items
            .iter()
            .all(|(key, item)| primary.items.get(key) == Some(item));
        is_subset && (self.may_lack_items || self.items.len() == primary.items.len())
    }
}
