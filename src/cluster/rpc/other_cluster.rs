//! Warns that two clusters share addresses, as when a node lost its state directory and founded a
//! cluster of its own.

use std::fmt;
use std::time::Duration;

use parking_lot::Mutex;

use crate::placement::ClusterId;
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// How long the warning lasts after the last sighting.
const WARNING_LIFETIME: Duration = Duration::from_secs(20);

/// How a node came across another cluster.
pub enum OtherClusterSighting<'a> {
    /// A call to a member's address reached a node of the other cluster.
    AtMemberAddress { addr: &'a str, other: ClusterId },
    /// An address on the `--join` list belongs to the other cluster.
    AtJoinAddress { addr: &'a str, other: ClusterId },
    /// The other cluster called this node, at `addr`, as one of its own members.
    CalledUs { addr: &'a str, other: ClusterId },
}

impl fmt::Display for OtherClusterSighting<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtMemberAddress { addr, other } => write!(
                out,
                "{addr}, a member's address, now belongs to a second cluster, {other}"
            ),
            Self::AtJoinAddress { addr, other } => {
                write!(out, "{addr} (--join) belongs to a second cluster, {other}")
            }
            Self::CalledUs { addr, other } => write!(
                out,
                "a second cluster, {other}, takes {addr} for one of its members"
            ),
        }
    }
}

/// The time and text of the latest warning.
#[derive(Default)]
pub struct OtherClusterWarning(Mutex<Option<(Moment, String)>>);

impl OtherClusterWarning {
    /// `sighting` says where the other cluster was met. The warning is logged unless an earlier one
    /// is still current.
    pub fn raise(&self, sighting: impl fmt::Display) {
        let warning = format!(
            "Two clusters share addresses: {sighting}. Stop the nodes of the one that you do not \
             want, delete their state directories, and start them with --join."
        );
        if self.current().is_none() {
            tracing::warn!("{warning}");
        }
        *self.0.lock() = Some((clock::now(), warning));
    }

    pub fn current(&self) -> Option<String> {
        self.0
            .lock()
            .as_ref()
            .filter(|(raised, _)| raised.elapsed() < WARNING_LIFETIME)
            .map(|(_, warning)| warning.clone())
    }
}
