//! A node stores items. It serves the buckets that it is the primary of, streams their changes to
//! backups, and fills, hands over and splits buckets as the map says.
//!
//! # The life of a write
//!
//! ```text
//! primary: a worker's turn              primary: a task per backup     backup: a task per primary
//!
//! IncomingLink::serve       reads frames
//!  text::run
//!   Evictor::make_space
//!   Batch::with_entry       locks the bucket, or refuses
//!    KeyEntry::put          changes the item
//!    KeyEntry::finish       makes one record of all the changes
//!     Backups::send_change
//!      Outbox::push ------------------> StreamSender::write_records --> StreamReceiver::receive
//!    Backups::wait_for_key  notes what the reply needs                   RecordApplier::apply
//!  DeferredReplies::defer   holds the reply                                       |
//!         :                             StreamSender::read_confirmations <----- confirm
//! IncomingLink::write_output <- wakes -- Outbox::confirm
//!  DeferredReplies::release
//!   BackupWait::poll        lets the reply go
//! ```
//!
//! **A write waits for its backup in `stream/wait_for_backups.rs`.**
//!
//! # Files
//!
//! Imports point down this list.
//!
//! | file | job |
//! |---|---|
//! | `server` | builds the parts below, and starts their tasks |
//! | `local_node`, `metrics` | the node as its cluster agent and its admin port see it |
//! | `worker` | one thread's loop over its connections |
//! | `connection/` | accepting, links from proxies, and plain memcached clients |
//! | `stats` | memcached's `stats` |
//! | `import/` | the steps that requests take during an import from stock memcached |
//! | `command/` | what text and meta commands do, and `flush_all` |
//! | `reconcile` | brings the buckets in line with a new map version |
//! | `maintenance` | the periodic task |
//! | `replication/` | both ends of a stream; fill, resync and handover |
//! | `memory/` | eviction, compaction, and the sweep for expired items |
//! | `bucket/` | a bucket's role, items and backups; the layout of a map version; splits |
//! | `stream/` | the records that buckets queue for backups, and the wait for their confirmation |
//! | `old_pool` | the connections to the servers that are being imported |
//! | `background`, `counters`, `progress`, `tokens`, `value` | small parts that the others share |

mod background;
mod bucket;
mod command;
mod connection;
mod counters;
mod import;
#[cfg(test)]
mod inspect;
mod local_node;
mod maintenance;
mod memory;
mod metrics;
mod old_pool;
mod progress;
mod reconcile;
mod replication;
mod server;
mod stats;
mod stream;
mod tokens;
mod value;
mod worker;

pub use server::{Node, Settings};
