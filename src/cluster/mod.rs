//! Membership, the map, leases and the planner.

pub mod planner;
