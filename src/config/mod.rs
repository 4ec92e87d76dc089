//! Settings as people write them.

pub mod units;
