//! Keeps the routes current: it holds a long poll open to one node, which is how changes are pushed, and
//! asks others whenever a worker has reason to doubt the map.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::routes::Atlas;
use crate::cluster::call::{Call, MapReply};
use crate::cluster::{CallError, ControlClient, item_size_mismatch};
use crate::net::auth::Credentials;
use crate::net::peer::handshake::Hello;
use crate::placement::Map;
use crate::runtime;
use crate::runtime::clock;
use crate::runtime::clock::Moment;

const POLL_LIMIT: Duration = Duration::from_millis(2500);
const ASK_LIMIT: Duration = Duration::from_millis(500);
const ASKED_AT_ONCE: usize = 3;
const LARGE_MAP: usize = 1024;
const BETWEEN_RELOADS: Duration = Duration::from_millis(20);
const AFTER_FAILURE: Duration = Duration::from_millis(100);
/// How long a cluster that may still exist must be without a quorum before another is followed.
const LOYALTY: Duration = Duration::from_secs(4);

pub struct Watcher {
    atlas: Arc<Atlas>,
    seeds: Vec<String>,
    peers: ControlClient,
    /// When a node of the followed cluster last had a lease.
    alive_at: Mutex<Moment>,
    /// This proxy's limit on an item, and that of the node that last answered.
    item_limits: Mutex<Option<(u64, u64)>>,
    publishing: Arc<tokio::sync::Mutex<()>>,
}

impl Watcher {
    pub fn new(atlas: Arc<Atlas>, seeds: Vec<String>, credentials: Credentials) -> Self {
        Self {
            atlas,
            seeds,
            peers: ControlClient::new(credentials),
            alive_at: Mutex::default(),
            item_limits: Mutex::default(),
            publishing: Arc::default(),
        }
    }

    pub async fn run(self) {
        tokio::select! {
            biased;
            never = self.poll() => match never {},
            never = self.reload() => match never {},
        }
    }

    /// The members, so that the proxy outlives the addresses it was given; and those, in case the cluster is replaced.
    fn known(&self) -> Vec<String> {
        let mut known = self.atlas.routes.load().nodes.clone();
        let others: Vec<String> = self
            .seeds
            .iter()
            .filter(|seed| !known.contains(seed))
            .cloned()
            .collect();
        known.extend(others);
        known
    }

    /// A large map's table is built on another thread, since under `hashmask local` this one renews leases.
    async fn publish(&self, map: Map) {
        let (turn, atlas) = (
            self.publishing.clone().lock_owned().await,
            self.atlas.clone(),
        );
        let is_large = map.buckets.len() > LARGE_MAP;
        let build = move || {
            atlas.publish(map);
            drop(turn);
        };
        runtime::offload::run_if(is_large, build).await;
    }

    /// Takes in the answer if it is from the followed cluster, and otherwise returns it.
    async fn ask(&self, addr: &str, wait: bool) -> Result<Answer, CallError> {
        let have = self.atlas.routes.load_full();
        let max_item = self.atlas.herald.max_item().map(|limit| limit as u64);
        let call = Call::FetchMap {
            have: have.cluster.map(|cluster| (cluster, have.version)),
            wait,
            max_item,
        };
        let chart: MapReply = self
            .peers
            .call(
                addr,
                Hello::to(None, None),
                &call,
                if wait || have.cluster.is_none() {
                    POLL_LIMIT
                } else {
                    ASK_LIMIT
                },
            )
            .await?;
        if self
            .atlas
            .routes
            .load()
            .cluster
            .is_some_and(|cluster| cluster != chart.cluster)
        {
            return Ok(Answer::Foreign(chart));
        }
        if let Some((own, nodes)) = max_item.zip(chart.max_item)
            && self.item_limits.lock().replace((own, nodes)) != Some((own, nodes))
            && own != nodes
        {
            tracing::warn!("{}", item_size_mismatch("This proxy", own, nodes));
        }
        if chart.leased {
            *self.alive_at.lock() = clock::now();
        }
        if let Some(map) = chart.map {
            self.publish(map).await;
        }
        Ok(Answer::Own {
            leased: chart.leased,
        })
    }

    async fn poll(&self) -> Infallible {
        let (mut turn, mut failures) = (0, 0);
        loop {
            let known = self.known();
            let Some(addr) = known.get(turn % known.len().max(1)) else {
                return std::future::pending().await;
            };
            let asked = clock::now();
            match self.ask(addr, true).await {
                Ok(Answer::Own { leased: true }) => {
                    // Stay with this node if the list has changed around it.
                    (turn, failures) = (
                        self.known()
                            .iter()
                            .position(|other| other == addr)
                            .unwrap_or(turn),
                        0,
                    );
                    sleep(Duration::from_millis(2).saturating_sub(asked.elapsed())).await;
                    continue;
                }
                Ok(Answer::Own { .. }) => {}
                Ok(Answer::Foreign(chart)) => self.consider_leaving(addr, chart).await,
                Err(error) => {
                    failures += 1;
                    if failures == known.len() {
                        tracing::warn!(last = addr, error = %error.with_hint(), "no node gives a map; still trying");
                    }
                }
            }
            turn += 1;
            sleep(AFTER_FAILURE / known.len() as u32).await;
        }
    }

    async fn reload(&self) -> Infallible {
        loop {
            let doubt = self.atlas.next_doubt().await;
            let is_settled = match &doubt.newer {
                Some((version, addr)) => {
                    self.ask(addr, false).await.is_ok()
                        && self.atlas.routes.load().version >= *version
                }
                None => false,
            };
            if !is_settled {
                let mut known = self.known();
                let start = runtime::random() as usize % known.len().max(1);
                known.rotate_left(start);
                known.truncate(ASKED_AT_ONCE);
                for (addr, answer) in known
                    .iter()
                    .zip(join_all(known.iter().map(|addr| self.ask(addr, false))).await)
                {
                    if let Ok(Answer::Foreign(chart)) = answer {
                        self.consider_leaving(addr, chart).await;
                    }
                }
            }
            sleep(BETWEEN_RELOADS).await;
        }
    }

    /// Follows another cluster that has turned up at a known address, but only once the old one is plainly
    /// gone or has been without a quorum for longer than an election takes.
    async fn consider_leaving(&self, addr: &str, other: MapReply) {
        let Some(map) = other.map.filter(|_| other.leased) else {
            return;
        };
        let known = self.known();
        let answers = join_all(known.iter().map(|addr| self.ask(addr, false))).await;
        let is_gone = |answer: &Result<Answer, CallError>| {
            matches!(answer, Ok(Answer::Foreign(_)) | Err(CallError::Absent(_)))
        };
        if answers.iter().all(is_gone) || self.alive_at.lock().elapsed() > LOYALTY {
            *self.alive_at.lock() = clock::now();
            self.publish(map).await;
        } else {
            self.peers.note_stranger(format!(
                "{addr} belongs to a second cluster, {}; this proxy stays with the first",
                other.cluster
            ));
        }
    }
}

enum Answer {
    Own { leased: bool },
    Foreign(MapReply),
}
