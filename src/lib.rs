//! hashmask: a memcached-compatible proxy and the cache cluster behind it.
//!
//! The product is the `hashmask` binary; the library's only stable item is [`run`].

// Imports point down this list only.
mod cli;

mod admin;

mod proxy;

mod node;

mod cluster;

mod stock;

mod config;

mod net;

mod metrics;

mod runtime;

mod hot;

mod store;

mod placement;

mod protocol;

#[cfg(test)]
mod fuzz;
#[cfg(test)]
mod simulation;

pub use cli::run;

/// What this repository's tests and benchmarks reach into. Not a stable interface.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    macro_rules! open {
        ($($name:ident),*) => {$(
            pub mod $name {
                pub use crate::$name::*;
            }
        )*};
    }

    open!(
        cluster, metrics, net, node, placement, protocol, proxy, runtime, store
    );
}
