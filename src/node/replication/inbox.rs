//! What a backup remembers of each primary's stream from one connection to the next: which
//! connection is the newest, and how many records it has applied.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use super::skew::SkewEstimate;
use crate::net::peer::handshake::{Refusal, Session};
use crate::node::bucket::Layout;
use crate::node::stream::{Sequence, StreamFeedback};
use crate::placement::NodeId;

/// One for each primary.
#[derive(Default)]
pub struct Inboxes(Mutex<BTreeMap<NodeId, Arc<Inbox>>>);

#[derive(Default)]
pub struct Inbox {
    /// Held while records are applied, so that a displaced connection applies no more.
    position: Mutex<StreamPosition>,
    displaced: Notify,
}

#[derive(Default)]
pub struct StreamPosition {
    /// That of the newest connection.
    session: Session,
    applied: Sequence,
    /// The last map version that the stream named.
    map_version: u64,
    skew: SkewEstimate,
    feedback: Arc<StreamFeedback>,
}

impl Inboxes {
    /// Makes `session` the newest connection from its primary, and displaces the one before. This
    /// blocks while that connection is applying records.
    pub fn admit(&self, layout: &Layout, session: Session) -> Result<Arc<Inbox>, Refusal> {
        let mut inboxes = self.0.lock();
        if !may_follow(layout, session) {
            let reason = "the stream is from before one of its ends last came up";
            return Err(Refusal::Other(reason.to_owned()));
        }
        inboxes.retain(|primary, _| {
            let state = layout.state();
            state.is_some_and(|state| state.members.contains_key(primary))
        });
        let inbox = inboxes.entry(NodeId(session.owner)).or_default();
        let mut position = inbox.position.lock();
        position.switch_to(session)?;
        inbox.displaced.notify_waiters();
        Ok(inbox.clone())
    }
}

impl Inbox {
    pub fn lock(&self) -> MutexGuard<'_, StreamPosition> {
        self.position.lock()
    }

    /// Waits until a newer connection is admitted.
    pub async fn displaced(&self) {
        self.displaced.notified().await;
    }
}

impl StreamPosition {
    fn switch_to(&mut self, new: Session) -> Result<(), Refusal> {
        let old = self.session;
        if (new.opened, new.attempt) <= (old.opened, old.attempt) {
            let reason = "a newer stream has taken its place";
            return Err(Refusal::Other(reason.to_owned()));
        }
        // A primary that has restarted has set its clock anew.
        if new.incarnation != old.incarnation {
            self.skew = SkewEstimate::default();
        }
        // A new stream numbers its records from the start.
        if new.opened != old.opened {
            self.applied = Sequence::default();
            self.map_version = new.opened;
            self.feedback = Arc::default();
        }
        self.session = new;
        Ok(())
    }

    /// Whether the connection of `session` may apply and confirm records.
    pub fn is_open_to(&self, session: Session, layout: &Layout) -> bool {
        self.session == session && may_follow(layout, session)
    }

    pub fn applied(&self) -> Sequence {
        self.applied
    }

    pub fn feedback(&self) -> &Arc<StreamFeedback> {
        &self.feedback
    }

    pub fn count_applied(&mut self) {
        self.applied = self.applied.plus(1);
    }

    pub fn map_version(&self) -> u64 {
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::KeepItemsAfterRollback) {
            return u64::MAX;
        }
        self.map_version
    }

    /// A record that does nothing names version 0.
    pub fn note_map_version(&mut self, version: u64) {
        self.map_version = self.map_version.max(version);
    }

    pub fn skew(&mut self) -> &mut SkewEstimate {
        &mut self.skew
    }
}

/// Whether both ends are still in the incarnations that the stream was opened in. A primary that
/// has been declared down must get no confirmation, since its backup may be serving already.
fn may_follow(layout: &Layout, session: Session) -> bool {
    let (Some(state), Some(own_incarnation)) = (layout.state(), layout.incarnation()) else {
        return false;
    };
    // A map that is older than the stream cannot tell. The stream's first record then makes this
    // node wait for a newer map.
    let is_primary_up = state.version < session.opened
        || state.incarnation(NodeId(session.owner)) == Some(session.incarnation);
    own_incarnation.0 <= session.opened && is_primary_up
}
