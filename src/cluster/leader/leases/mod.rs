//! Grants leases, and declares a member down once its lease has certainly run out.
//!
//! A lease is granted only after a quorum has confirmed this leader since the request came. So a
//! new leader learns from its voters when its predecessors' leases end: see
//! `consensus/old_leases.rs`.
//!
//! A grant need not wait for the leader's own commits to be applied. A member loses a bucket that
//! it has not handed over only by going down, and its lease is marked as expired before that is
//! proposed.
//!
//! | file | job |
//! |---|---|
//! | `table` | what the leader has seen of each member, and the rules for renewal and expiry |
//! | `granter` | answers a request for a lease, which may register the member or bring it up |
//! | `failure_detector` | commits that a member is down, or that its probation is over |

mod failure_detector;
mod granter;
mod table;

pub use failure_detector::FailureDetector;
pub use granter::LeaseGranter;
pub use table::LeaseTable;
