//! The choice between a cluster and stock servers.

/// A part that has one implementation for a cluster, and another for stock servers. It is an enum
/// and not a trait object, so that calls for each request are static and can be inlined.
pub enum PoolKind<C, S> {
    Cluster(C),
    Stock(S),
}

/// Evaluates `$call` with `$part` bound to whichever implementation `$kind` holds.
macro_rules! dispatch {
    ($kind:expr, $part:ident => $call:expr) => {
        match $kind {
            PoolKind::Cluster($part) => $call,
            PoolKind::Stock($part) => $call,
        }
    };
}

pub(super) use dispatch;
