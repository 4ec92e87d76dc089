//! The length of a cluster's leases, where an operator has chosen it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::cluster::timing::DEFAULT_LEASE;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeaseSetting {
    pub millis: u64,
    /// The map version at which it was set, or 0 if the cluster was founded with it.
    pub since: u64,
    /// An earlier and longer setting, until every lease that was granted under it has run out.
    pub earlier_millis: Option<u64>,
}

impl Default for LeaseSetting {
    fn default() -> Self {
        Self {
            millis: DEFAULT_LEASE.as_millis() as u64,
            since: 0,
            earlier_millis: None,
        }
    }
}

impl LeaseSetting {
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }

    /// Of a lease that is granted now.
    pub fn duration(self) -> Duration {
        Duration::from_millis(self.millis)
    }

    /// Of any lease that a member may hold now.
    pub fn longest(self) -> Duration {
        Duration::from_millis(self.earlier_millis.unwrap_or(self.millis))
    }

    #[must_use]
    pub(super) fn changed_to(self, millis: u64, version: u64) -> Self {
        let longest = self.earlier_millis.unwrap_or(self.millis);
        Self {
            millis,
            since: version,
            earlier_millis: (longest > millis).then_some(longest),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_lease_is_remembered_through_several_changes() {
        let longest = |setting: LeaseSetting| setting.longest().as_millis();
        let shorter = LeaseSetting::default().changed_to(500, 7);
        assert_eq!(longest(shorter), 1500);
        assert_eq!(longest(shorter.changed_to(300, 8)), 1500);
        assert_eq!(longest(shorter.changed_to(1000, 8)), 1500);
        assert_eq!(longest(shorter.changed_to(2000, 8)), 2000);
    }
}
