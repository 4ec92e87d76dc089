//! Abandons an old server that has stopped answering.
//!
//! That gives up all of the server's items, so it takes more than half of the nodes to agree. One
//! node that is cut off from the old pool only gets a warning in the status.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::sleep;

use super::live::LiveImport;
use super::members::collect_health;
use crate::cluster::consensus::Consensus;
use crate::cluster::rpc::ControlClient;
use crate::cluster::state::{Change, Import, ImportChange};

const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// Long enough for a server to be restarted, or to get over a pause.
const ABANDON_TIMEOUT: Duration = Duration::from_secs(3);

pub async fn monitor(
    consensus: &Consensus,
    client: &ControlClient,
    live: &LiveImport,
) -> Infallible {
    loop {
        sleep(CHECK_INTERVAL).await;
        let state = consensus.state();
        let is_this_round = |import: &&Import| import.round == live.round();
        let Some(import) = state.import.as_ref().filter(is_this_round) else {
            continue;
        };
        let nodes = collect_health(client, &state).await;
        for server in (0..import.servers.len()).filter(|server| !import.is_abandoned(*server)) {
            let mut failing = Vec::new();
            for (node, health) in &nodes {
                if let Some((duration, reason)) = &health[server].failure
                    && *duration >= ABANDON_TIMEOUT
                {
                    failing.push((state.addr(*node).to_owned(), reason.clone()));
                }
            }
            if failing.len() * 2 <= state.up_members().count() {
                live.update(server, |live| live.unreachable_from = failing);
                continue;
            }
            tracing::warn!(
                server = import.source.addr(server),
                reason = failing[0].1,
                "an old server has stopped answering; the import abandons it"
            );
            let round = live.round();
            let abandon = ImportChange::Abandon { round, server };
            let _ = consensus.commit(Change::Import(abandon)).await;
        }
    }
}
