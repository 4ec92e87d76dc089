//! The timers that the leader and the members must agree on, or that many loops share.

use std::time::Duration;

/// How long a lease lasts, counted from when the member asked for it.
pub const LEASE_DURATION: Duration = Duration::from_millis(1500);
/// How often a member asks for a new lease.
pub const RENEWAL_INTERVAL: Duration = Duration::from_millis(200);
/// The pause before a failed call or commit is tried again.
pub const RETRY_INTERVAL: Duration = Duration::from_millis(50);
