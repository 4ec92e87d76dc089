//! What the cluster records about each of its members.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::net::Address;
use crate::placement::Incarnation;

/// Failures less than this many seconds apart, not counting probation, are consecutive.
const FLAP_WINDOW_SECONDS: u64 = 120;
/// This many consecutive failures put a member on probation.
const FAILURES_FOR_PROBATION: u32 = 3;

/// Identifies one process of a node. Each start has a higher id than the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct BootId(pub u64);

/// What a node's command line says about the node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeProfile {
    /// The address that the node advertises.
    pub addr: String,
    pub zone: Option<String>,
    pub weight: f64,
    /// The node's IP address and port, if `addr` is a host name. This is only a hint, since release
    /// 0.1.0 drops the field.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub socket: Option<SocketAddr>,
}

impl NodeProfile {
    /// Records where the node listens, if it advertises a host name.
    pub fn listen_on(&mut self, listening: &Address) {
        let is_name = self
            .addr
            .parse::<Address>()
            .is_ok_and(|address| address.ip().is_none());
        self.socket = match (listening.ip(), listening.port()) {
            (Some(ip), Some(port)) if is_name => Some(SocketAddr::new(ip, port)),
            _ => None,
        };
    }

    /// Replaces a wildcard IP address, such as `0.0.0.0`, with the one that the node's connections
    /// come from. A loopback address would mean nothing to other machines, and leaves no socket.
    pub fn resolve_wildcard(&mut self, seen_at: Option<IpAddr>) {
        if let Some(socket) = self.socket
            && socket.ip().is_unspecified()
        {
            self.socket = seen_at
                .map(|ip| ip.to_canonical())
                .filter(|ip| !ip.is_loopback())
                .map(|ip| SocketAddr::new(ip, socket.port()));
        }
    }
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("a weight is a number from 0 to 1000000")]
pub struct InvalidWeight;

pub fn check_weight(weight: f64) -> Result<f64, InvalidWeight> {
    if (0.0..=1e6).contains(&weight) {
        Ok(weight)
    } else {
        Err(InvalidWeight)
    }
}

/// Whether a member is staying in the cluster or leaving it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Intent {
    Stay,
    /// The member's process is about to exit, and is expected back.
    Stop,
    /// The member is giving up its buckets, and will then be removed.
    Drain,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub profile: NodeProfile,
    /// The profile's weight or an operator's, whichever changed last.
    pub weight: f64,
    /// The member's latest process.
    pub boot: BootId,
    pub up: bool,
    /// The map version at which the member last came up or went down.
    pub since: u64,
    pub intent: Intent,
    /// How many times in close succession the member has gone down unplanned.
    #[serde(rename = "falls")]
    pub failures: u32,
    /// The Unix time of the last of those failures, in seconds.
    #[serde(rename = "last_fall")]
    pub last_failure: u64,
    /// The member failed too often. Until it has stayed up for [`Self::probation_seconds`], it gets
    /// only what no other member can hold.
    pub on_probation: bool,
}

impl Member {
    /// A member that has registered, and has yet to come up.
    pub(super) fn new(profile: NodeProfile, boot: BootId) -> Self {
        Self {
            weight: profile.weight,
            profile,
            boot,
            up: false,
            since: 0,
            intent: Intent::Stay,
            failures: 0,
            last_failure: 0,
            on_probation: false,
        }
    }

    /// An incarnation is one stretch of being up, and is named by the map version at which it
    /// began. A node starts each incarnation with no items, and every lease and stream belongs to
    /// one.
    pub fn incarnation(&self) -> Option<Incarnation> {
        self.up.then_some(Incarnation(self.since))
    }

    /// Whether the member is up, and neither stopping nor draining.
    pub fn is_healthy(&self) -> bool {
        self.up && self.intent == Intent::Stay
    }

    /// Whether the member's process is about to exit.
    pub fn is_stopping(&self) -> bool {
        self.up && self.intent == Intent::Stop
    }

    /// Whether the member may be given buckets now.
    pub fn is_eligible(&self) -> bool {
        self.is_healthy() && self.weight > 0.0
    }

    /// Whether the member is eligible, and not on probation.
    pub fn is_preferred(&self) -> bool {
        self.is_eligible() && !self.on_probation
    }

    /// How long the member must stay up to end its probation. Each further failure doubles the
    /// time.
    pub fn probation_seconds(&self) -> u64 {
        10 << self.failures.saturating_sub(FAILURES_FOR_PROBATION).min(5)
    }

    /// Whether the member has had a process that is unknown to process `boot`, whose state
    /// directory names `last_boot` as the process before it. That directory is then an old copy.
    pub fn supersedes(&self, boot: BootId, last_boot: Option<BootId>) -> bool {
        self.boot != boot && self.boot > last_boot.unwrap_or(boot)
    }

    /// Records a new process of the member, which is down until it has caught up with the log.
    pub(super) fn restart(&mut self, profile: NodeProfile, boot: BootId, version: u64) {
        if self.profile.weight != profile.weight {
            self.weight = profile.weight;
        }
        if self.intent == Intent::Stop {
            self.intent = Intent::Stay;
        }
        self.profile = profile;
        self.boot = boot;
        self.since = version;
    }

    pub(super) fn come_up(&mut self, version: u64) {
        self.up = true;
        self.since = version;
    }

    /// Going down counts as a failure unless the member had said that it was leaving.
    pub(super) fn go_down(&mut self, version: u64, unix_seconds: u64) {
        self.up = false;
        self.since = version;
        if self.intent != Intent::Stay {
            return;
        }
        let window_end = self.last_failure + FLAP_WINDOW_SECONDS + self.probation_seconds();
        if unix_seconds < window_end {
            self.failures += 1;
        } else {
            self.failures = 1;
        }
        self.last_failure = unix_seconds;
        self.on_probation = self.failures >= FAILURES_FOR_PROBATION;
    }
}
