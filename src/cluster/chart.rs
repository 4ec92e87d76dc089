//! Answers proxies that ask for the map. Each version is encoded once, however many ask.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::value::RawValue;
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::agent::Agent;
use super::state::ClusterState;
use crate::net::peer::message::{Encoded, encode};
use crate::placement::ClusterId;
use crate::runtime::clock;

const CHART_WAIT: Duration = Duration::from_secs(1);

/// Reads as a `call::MapReply`.
#[derive(Serialize)]
struct EncodedChart<'a> {
    cluster: ClusterId,
    leased: bool,
    max_item: u64,
    map: Option<&'a RawValue>,
}

struct EncodedMap {
    cluster: ClusterId,
    version: u64,
    text: Arc<Encoded>,
}

#[derive(Default)]
pub(super) struct MapCache(Mutex<Option<EncodedMap>>);

impl MapCache {
    /// The map of this state, or of a later one.
    async fn get(&self, state: &Arc<ClusterState>) -> Arc<Encoded> {
        let mut cached = self.0.lock().await;
        if let Some(map) = cached
            .as_ref()
            .filter(|map| map.cluster == state.cluster && map.version >= state.version)
        {
            return map.text.clone();
        }
        let text = Arc::new(state.compute(|state| encode(&state.map())).await);
        *cached = Some(EncodedMap {
            cluster: state.cluster,
            version: state.version,
            text: text.clone(),
        });
        text
    }
}

impl Agent {
    pub(super) async fn chart(
        &self,
        have: Option<(ClusterId, u64)>,
        wait: bool,
    ) -> Result<Encoded, String> {
        let is_news = |state: &ClusterState| {
            have.is_none_or(|(cluster, version)| {
                cluster != state.cluster || version < state.version
            })
        };
        if wait {
            let _ = timeout(CHART_WAIT, self.until(is_news)).await;
        }
        let state = self
            .state()
            .ok_or_else(|| format!("{} has no map yet", self.addr()))?;
        let (cluster, leased) = (state.cluster, self.lease.covers(clock::now()));
        let max_item = self.host.limits().max_item;
        if !is_news(&state) {
            return Ok(encode(&EncodedChart {
                cluster,
                leased,
                max_item,
                map: None,
            }));
        }
        let map = self.maps.get(&state).await;
        Ok(state
            .compute(move |_| {
                encode(&EncodedChart {
                    cluster,
                    leased,
                    max_item,
                    map: Some(&map),
                })
            })
            .await)
    }
}
