//! Membership, the map, leases and the planner.
