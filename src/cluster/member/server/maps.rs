//! Answers proxies that ask for the map. Each map version is encoded once, however many ask.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::value::RawValue;
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::error::CallRefusal;
use crate::cluster::member::applied::AppliedState;
use crate::cluster::member::lease::Lease;
use crate::cluster::member::local::LocalMember;
use crate::cluster::member::warnings::ActiveWarnings;
use crate::cluster::state::ClusterState;
use crate::cluster::status::item_size_mismatch;
use crate::net::peer::message::{Encoded, encode};
use crate::placement::ClusterId;

/// How long an answer is held for a caller that waits for a newer map.
const LONG_POLL_TIMEOUT: Duration = Duration::from_secs(1);

/// The same JSON as `rpc::MapReply`, around a map that is already encoded.
#[derive(Serialize)]
struct EncodedMapReply<'a> {
    cluster: ClusterId,
    leased: bool,
    max_item: u64,
    map: Option<&'a RawValue>,
}

struct CachedMap {
    cluster: ClusterId,
    version: u64,
    json: Arc<Encoded>,
}

pub struct MapServer {
    local: Arc<LocalMember>,
    applied: Arc<AppliedState>,
    lease: Arc<Lease>,
    warnings: Arc<ActiveWarnings>,
    /// This node's limit on an item's size.
    max_item: u64,
    /// Locked while a map is being encoded, so that other callers wait for the result.
    cache: Mutex<Option<CachedMap>>,
}

impl MapServer {
    pub fn new(
        local: Arc<LocalMember>,
        applied: Arc<AppliedState>,
        lease: Arc<Lease>,
        warnings: Arc<ActiveWarnings>,
        max_item: u64,
    ) -> Self {
        Self {
            local,
            applied,
            lease,
            warnings,
            max_item,
            cache: Mutex::default(),
        }
    }

    /// Warns if the proxy at `seen_at` has another limit on an item's size than this node.
    pub(super) fn compare_item_size(&self, proxy_limit: u64, seen_at: Option<IpAddr>) {
        if proxy_limit == self.max_item {
            return;
        }
        let proxy = match seen_at {
            Some(ip) => format!("A proxy on {}", ip.to_canonical()),
            None => "A proxy".to_owned(),
        };
        let warning = item_size_mismatch(&proxy, proxy_limit, self.max_item);
        self.warnings.raise(warning);
    }

    /// Answers `Call::FetchMap`.
    pub(super) async fn fetch(
        &self,
        have: Option<(ClusterId, u64)>,
        wait: bool,
    ) -> Result<Encoded, CallRefusal> {
        let is_newer = |state: &ClusterState| {
            have.is_none_or(|(cluster, version)| {
                cluster != state.cluster || version < state.version
            })
        };
        if wait {
            let _ = timeout(LONG_POLL_TIMEOUT, self.applied.wait_until(is_newer)).await;
        }
        let Some(state) = self.applied.get() else {
            return Err(CallRefusal::NoMap(self.local.addr().to_owned()));
        };
        let reply = EncodedMapReply {
            cluster: state.cluster,
            leased: self.lease.is_valid(),
            max_item: self.max_item,
            map: None,
        };
        if !is_newer(&state) {
            return Ok(encode(&reply));
        }
        let json = self.encoded_map(&state).await;
        let encode_reply = move |_: &ClusterState| {
            let map = Some(&**json);
            encode(&EncodedMapReply { map, ..reply })
        };
        Ok(state.compute(encode_reply).await)
    }

    /// The map of this state, or of a later one.
    async fn encoded_map(&self, state: &Arc<ClusterState>) -> Arc<Encoded> {
        let mut cache = self.cache.lock().await;
        if let Some(cached) = &*cache
            && cached.cluster == state.cluster
            && cached.version >= state.version
        {
            return cached.json.clone();
        }
        let json = Arc::new(state.compute(|state| encode(&state.map())).await);
        *cache = Some(CachedMap {
            cluster: state.cluster,
            version: state.version,
            json: json.clone(),
        });
        json
    }
}
