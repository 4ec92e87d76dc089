//! What a worker gives a connection for its turn, and what the connection asks for afterwards.

use std::sync::Arc;
use std::time::Duration;

use crate::metrics::Traffic;
use crate::net::buffer::{Account, Buffers};
use crate::node::command::CommandRunner;
use crate::node::import::Importer;
use crate::node::stream::BackupWait;

/// Names a connection within its worker. The id of a closed connection is used again.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConnectionId(u32);

impl ConnectionId {
    #[inline]
    pub fn from_index(index: usize) -> Self {
        debug_assert!(u32::try_from(index).is_ok());
        Self(index as u32)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A connection borrows several of these at once, which is why they are fields.
pub struct TurnContext<'a> {
    pub runner: &'a CommandRunner,
    pub importer: &'a Arc<Importer>,
    pub traffic: &'a Traffic,
    pub buffers: Buffers,
    pub account: Account<ConnectionId>,
    /// Collects what one request on a link must wait for. It is empty between requests.
    pub request_wait: BackupWait,
}

/// When a connection needs its next turn.
pub enum NextTurn {
    WhenWoken,
    /// When it is woken, and also at the worker's next tick, which then comes within this time.
    Within(Duration),
    /// The connection is to be closed.
    Never,
}

impl NextTurn {
    /// For a request that is to be tried again.
    pub const TO_RETRY: Self = Self::Within(Duration::from_millis(5));
    /// For a wait that something else should end, and that only needs a limit. Each tick costs a
    /// wake-up.
    pub const TO_CHECK_TIMEOUT: Self = Self::Within(Duration::from_millis(100));
}
