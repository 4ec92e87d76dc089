//! The buckets that a node holds.
//!
//! Locks are taken in this order: the layout's ([`SharedLayout`]), a bucket's ([`HeldBucket`]),
//! then a split parent's table, an outbox or the garbage.

mod backups;
mod entry;
mod expiry;
mod layout;
mod prefetch;
mod role;
mod scan;
mod shared_layout;
mod split;
mod state;
mod storage;

pub use backups::{ItemChange, SyncState};
pub use entry::{KeyEntry, Peeked};
pub use expiry::expiry_time;
pub use layout::{Census, KeyShares, Layout};
pub use prefetch::{PREFETCH_GROUP, prefetch};
pub use role::Role;
pub use scan::{SliceSize, SlicedScan};
pub use shared_layout::SharedLayout;
pub use split::Splitter;
pub use state::{BucketState, HeldBucket, ReplicationTask};
pub use storage::Storage;
