//! The buckets that a node holds.
//!
//! Locks are taken in this order: the layout's ([`SharedLayout`]), a bucket's ([`HeldBucket`]),
//! then a split parent's table, an outbox or the garbage.
//!
//! | file | job |
//! |---|---|
//! | `shared_layout`, `layout` | the buckets that the node holds under one map version, for all threads |
//! | `state`, `role` | one bucket behind its lock, and what the node is to it |
//! | `generation` | whether a bucket has changed under a request that waited for an old server |
//! | `backups` | a primary's backups, and the records that each is sent |
//! | `backup_reads` | which reads a backup may answer |
//! | `recent_changes` | the last record about each key |
//! | `entry`, `expiry` | one request's access to one key |
//! | `scan`, `split` | going through a table in slices; moving a split bucket's items to its children |
//! | `storage`, `prefetch` | what all tables share; loading several requests' items at once |

mod backup_reads;
mod backups;
mod entry;
mod expiry;
mod generation;
mod layout;
mod prefetch;
mod recent_changes;
mod role;
mod scan;
mod shared_layout;
mod split;
mod state;
mod storage;

pub use backups::{BackupStreams, ItemChange, SyncState};
pub use entry::{KeyEntry, Peeked};
pub use expiry::{MAX_RELATIVE_EXPIRY, correction_in_seconds, expiry_time};
pub use generation::Generation;
pub use layout::{Census, KeyShares, Layout};
pub use prefetch::{PREFETCH_GROUP, prefetch};
pub use role::Role;
pub use scan::{SliceSize, SlicedScan};
pub use shared_layout::SharedLayout;
pub use split::Splitter;
pub use state::{BucketState, HeldBucket, ReplicationTask};
pub use storage::Storage;
