//! Closes clients that are past a deadline, and all of them when the proxy is finishing.

use std::time::Duration;

use super::client::Client;
use super::request::END;
use super::worker::Worker;
use crate::net::accept::ClientActivity;
use crate::runtime::clock::Moment;

/// How long a finishing proxy goes on taking requests from a client that is busy, or has only just connected.
pub const GRACE: Duration = Duration::from_secs(1);
/// A client that is silent for this long has no request on its way.
const QUIET: Duration = Duration::from_millis(100);

impl Client {
    fn has_part(&self) -> bool {
        let is_skipping = self
            .binary
            .as_ref()
            .is_some_and(|binary| binary.translator.is_skipping());
        self.is_starved
            && (is_skipping
                || !self.parser.is_at_line()
                || !self.connection.input.bytes().is_empty())
    }

    fn doing(&self) -> ClientActivity {
        let is_owed = self.first != END || self.errand.is_some() || self.connection.is_paused();
        ClientActivity::of(is_owed, self.has_part(), &self.connection)
    }
}

impl Worker {
    /// An overdue client is owed nothing, so it has no requests to let go of.
    pub fn close_overdue(&mut self) {
        let looked = self.core.looked;
        self.clients.retain(|client| {
            !client.idle_timer.is_overdue(
                &client.connection,
                client.doing(),
                looked,
                &self.core.shared.admission.timeouts,
            )
        });
    }

    /// A client is closed only between requests, and after all that it has sent is answered.
    pub fn see_off(&mut self, since: Moment) {
        let core = &mut self.core;
        self.clients.retain(|client| {
            if client.is_closing
                || !client.is_starved
                || client.has_part()
                || client.connection.is_paused()
            {
                return true;
            }
            let quiet =
                client
                    .idle_timer
                    .quiet_for(&client.connection, client.doing(), core.looked);
            let is_new = client.connection.bytes_read == 0;
            if quiet >= if is_new { GRACE } else { QUIET } && client.connection.output.is_empty() {
                return false;
            }
            if core.now - since >= GRACE && client.has_read && !is_new {
                client.is_closing = true;
                client.mark_dirty(&mut core.dirty);
            }
            true
        });
    }
}
