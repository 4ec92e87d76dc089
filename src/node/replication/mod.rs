//! Keeps each bucket's backups equal to their primary.
//!
//! | file | side | job |
//! |---|---|---|
//! | `tasks` | primary | opens streams, and runs each bucket's next fill, resync or handover |
//! | `update` | primary | the streams and fences of a new map version |
//! | `fence` | primary | waits until a removed backup answers no more reads |
//! | `fill` | primary | gives a new backup its copy |
//! | `resync` | both | corrects a backup that followed an earlier primary |
//! | `handover` | primary | stops serving a bucket, so that a backup can take it over |
//! | `copy`, `pacer` | primary | the scan that fills and resyncs share, and its rate limit |
//! | `sender` | primary | writes an outbox to its socket |
//! | `liveness` | primary | notices that a backup has fallen silent |
//! | `receiver` | backup | reads a stream, and confirms its records |
//! | `inbox` | backup | which connection of a stream is the newest, and how far it has come |
//! | `apply` | backup | what each record does to a bucket |
//! | `skew` | backup | turns the primary's times into this node's |

mod apply;
mod copy;
mod fence;
mod fill;
mod handover;
mod inbox;
mod liveness;
mod pacer;
mod receiver;
mod resync;
mod sender;
mod skew;
mod tasks;
mod update;

pub use apply::RecordApplier;
pub use copy::Copier;
pub use fence::FenceLifter;
pub use receiver::IncomingStreams;
pub use sender::StreamOpener;
pub use tasks::Replicator;
