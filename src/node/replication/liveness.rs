//! Notices that a primary has lost touch with a backup. Writes are then refused before they run, so
//! that they are safe to send again, and reads of their keys need not wait.

use std::time::Duration;

use crate::node::stream::Outbox;
use crate::runtime::clock::{self, Moment};

/// How long a backup may confirm nothing, beyond the time that a handshake with it takes.
const MAX_SILENCE: Duration = Duration::from_millis(25);

#[derive(Default)]
pub struct BackupLiveness {
    contact: BackupContact,
    /// Stands in for the round trip.
    quickest_handshake: Option<Duration>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum BackupContact {
    /// There is nothing to confirm.
    #[default]
    Idle,
    AwaitsConfirmation,
    /// The connection has broken, and no new one has been answered.
    Broken,
}

impl BackupLiveness {
    pub fn is_broken(&self) -> bool {
        self.contact == BackupContact::Broken
    }

    pub fn note_handshake(&mut self, took: Duration) {
        let quickest = self.quickest_handshake.get_or_insert(took);
        *quickest = took.min(*quickest);
    }

    pub fn note_broken(&mut self, outbox: &Outbox) {
        self.contact = BackupContact::Broken;
        outbox.set_out_of_touch_from(Moment::default());
    }

    /// The backup has shown that it takes records.
    pub fn note_answer(&mut self, outbox: &Outbox) {
        self.contact = BackupContact::Idle;
        outbox.set_out_of_touch_from(Moment::NEVER);
    }

    /// There are records to confirm.
    pub fn expect_answer(&mut self, outbox: &Outbox) {
        if self.contact == BackupContact::Idle {
            self.contact = BackupContact::AwaitsConfirmation;
            let patience = MAX_SILENCE + self.quickest_handshake.unwrap_or_default();
            outbox.set_out_of_touch_from(clock::now() + patience);
        }
    }
}
