//! Passes a primary's reports to the node's cluster agent, which has the leader commit them.

use tokio::sync::mpsc;

use crate::cluster::Progress;
use crate::placement::{Bucket, Incarnation};

/// Each report comes with the incarnation of the node that it was made in.
pub type ProgressQueue = mpsc::UnboundedReceiver<(Incarnation, Progress)>;

/// No handover has this number, so a report about it changes nothing.
const NO_HANDOVER: u64 = 0;

#[derive(Clone)]
pub struct ProgressReporter(mpsc::UnboundedSender<(Incarnation, Progress)>);

impl ProgressReporter {
    pub fn channel() -> (Self, ProgressQueue) {
        let (sender, queue) = mpsc::unbounded_channel();
        (Self(sender), queue)
    }

    pub fn report(&self, incarnation: Incarnation, progress: Progress) {
        // The queue is closed only when the node is stopping.
        let _ = self.0.send((incarnation, progress));
    }

    /// Asks for a new map version that changes nothing else.
    ///
    /// A leader of release 0.1.0 knows no such request. But under a leader of any release, every
    /// committed report makes a new version, so this reports a handover that does not exist.
    pub fn request_new_map_version(&self, incarnation: Incarnation) {
        let bucket = Bucket::new(1, 0).expect("the bucket of all keys is valid");
        let no_op = Progress::ReadyForHandover {
            bucket,
            handover: NO_HANDOVER,
        };
        self.report(incarnation, no_op);
    }
}
