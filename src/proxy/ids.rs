//! The ids by which the parts of a proxy refer to each other.

/// Defines an id that is an index into one of a worker's tables. Such an id means nothing to
/// another worker, and is given out again once its entry has been removed.
macro_rules! table_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(u32);

        impl $name {
            #[inline]
            pub fn new(index: usize) -> Self {
                Self(index as u32)
            }

            #[inline]
            pub fn index(self) -> usize {
                self.0 as usize
            }
        }

        impl From<$name> for u32 {
            #[inline]
            fn from(id: $name) -> Self {
                id.0
            }
        }
    };
}

table_id! {
    /// A client connection. Frames carry this id, because a node keeps order for each client and
    /// key.
    ClientId
}
table_id! {
    /// A request. This id never leaves the proxy.
    RequestId
}
table_id! {
    /// One sending of a request. This is the id in a frame and in the frame's reply.
    AttemptId
}
table_id! {
    /// A link to a node or to a stock server.
    LinkId
}
table_id! {
    /// A pool, as one worker has it.
    PoolId
}

/// A listener. It keeps its id across reloads for as long as its address stays in the config, and
/// the id is never given out again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ListenerId(u64);

impl ListenerId {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// One listing of a key under `--replay-deletes`. A key whose write fails again is listed anew, since a delete that is
/// already on its way may run before that write's time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeleteTicket(pub u32);
