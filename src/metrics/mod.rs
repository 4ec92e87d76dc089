//! Counters that workers keep, and the Prometheus page that is made from them.

mod counters;
mod listeners;
mod measured;
pub mod process;
mod scrape;

pub use counters::{Counter, Latency, Traffic, hot_keys};
pub use listeners::{LISTENERS, Rejection, measure_rejections};
pub use measured::{Measured, Readiness};
pub use scrape::{Labels, Scrape};
