//! Deletes from each stock server its *strays*: the keys that the pool's ring gives to another
//! server.
//!
//! Left in place, strays take up memory, and come back as old values if the ring ever returns them
//! to that server.

mod automatic;
mod pool;
mod survey;

pub use automatic::scrub_after_change;
pub use pool::{DEFAULT_SCRUB_RATE, Scrub, ScrubError};
pub use survey::{KeySurvey, ScrubCounts};
