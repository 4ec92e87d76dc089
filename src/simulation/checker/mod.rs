//! Decides whether one correct memcached server could have given the replies that clients saw.
//!
//! [`history`] has porcupine search each key's requests for an order that [`model`] accepts. The
//! model needs to know when an item may expire and when a delayed flush may act, which [`timing`]
//! works out from the [`transitions`] of the key's bucket. [`copies`] compares the nodes' own data.
//! [`import`] has what little more an import allows.

mod copies;
mod history;
mod import;
mod model;
mod tests;
mod timing;
mod transitions;

pub use copies::{BucketCopy, compare_copies};
pub use history::{ClientHistory, Conditions, ObservedLoss};
pub use import::ImportTimeline;
pub use model::{Exchange, KeyReply};
pub use timing::TimeRange;
pub use transitions::{NodeSample, TransitionKind, TransitionLog};
