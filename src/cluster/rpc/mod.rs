//! Calls over control connections: what can be asked, the answers, and the client that asks.
//!
//! Nodes, proxies and `hashmask cluster` all use [`ControlClient`]. The side that answers is
//! `member::server`. Every serialized name here is fixed, since releases run side by side.
//!
//! | file | job |
//! |---|---|
//! | `call` | [`Call`], and the answers that have no file of their own |
//! | `lease` | the request for a lease, and the leader's answer |
//! | `import` | the commands and calls of an import |
//! | `listing` | the call for a page of keys |
//! | `raft`, `raft_runtime` | Raft's messages, and the timers that openraft runs on |
//! | `report` | a node's figures, and collecting them from all nodes |
//! | `error` | how a call fails |
//! | `client` | dialling, calling, and reusing connections |
//! | `other_cluster` | the warning that two clusters share addresses |
//! | `addresses` | passing members' IP addresses to the resolver |

pub mod addresses;
mod call;
mod client;
mod error;
mod import;
mod lease;
mod listing;
mod other_cluster;
pub(super) mod raft;
pub(super) mod raft_runtime;
mod report;

pub use call::{AdminCommand, Call, MapReply, NodeInfo, PeerHistory};
pub use client::ControlClient;
pub use error::{CallError, CallFailure, NoAnswer};
pub use import::{ImportCall, ImportCheck, ImportCommand, Inspection, KeyList};
pub use lease::{Grant, LeaseRefusal, LeaseRequest};
pub use listing::{BucketCursor, ListingPage, PageAnswer, PageRequest};
pub use other_cluster::OtherClusterSighting;
pub use report::{BucketLoads, BucketReport, MissingFeature, NodeReport, NodeReports};
