//! hashmask: a memcached-compatible proxy and the cache cluster behind it.
//!
//! The product is the `hashmask` binary; the library's only stable item is `run`.

mod cluster;
mod placement;

/// What this repository's tests and benchmarks reach into. Not a stable interface.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub mod cluster {
        pub use crate::cluster::*;
    }
    pub mod placement {
        pub use crate::placement::*;
    }
}
