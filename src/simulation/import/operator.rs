//! The operator of an import, who gives each command through the code behind `hashmask cluster
//! import`.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::sleep;

use super::servers::StockServers;
use crate::cluster::{AdminClient, AdminError, ImportClient};
use crate::simulation::machine::addr;

const RETRY_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ImportStep {
    Start,
    /// With the most keys a second.
    Copy(Option<u32>),
    /// Waits for the end of the copy.
    AwaitCopy,
    Rollback,
    Finish,
}

pub struct ImportOperator {
    admin: AdminClient,
    pool: Rc<StockServers>,
}

impl ImportOperator {
    pub fn new(members: &[usize], pool: &Rc<StockServers>) -> Self {
        let mut addrs: Vec<String> = members.iter().copied().map(addr).collect();
        fastrand::shuffle(&mut addrs);
        Self {
            admin: AdminClient::new(addrs, Default::default()),
            pool: pool.clone(),
        }
    }

    /// Gives the command once, and returns its warnings.
    pub async fn attempt(&mut self, step: ImportStep) -> Result<Vec<String>, AdminError> {
        let mut import = ImportClient(&mut self.admin);
        let outcome = match step {
            ImportStep::Start => import.start(self.pool.source(), |_| {}).await,
            ImportStep::Copy(rate) => import.begin_copy(rate).await,
            ImportStep::AwaitCopy => return import.await_copy(|_| {}).await.map(|_| Vec::new()),
            ImportStep::Rollback => import.rollback().await,
            ImportStep::Finish => import.finish(false).await,
        };
        Ok(outcome?.notes)
    }

    /// Gives the command until it is known to have had its effect. Returns each failure's text.
    pub async fn insist(&mut self, step: ImportStep) -> Vec<String> {
        let mut failures = Vec::new();
        while let Err(error) = self.attempt(step).await {
            tracing::info!(?step, "the command failed: {error}");
            failures.push(error.to_string());
            sleep(RETRY_INTERVAL).await;
            if self.was_taken(step).await {
                break;
            }
        }
        failures
    }

    /// `start` and `finish` are refused a second time, so only the status can tell.
    async fn was_taken(&mut self, step: ImportStep) -> bool {
        let wants_import = match step {
            ImportStep::Start => true,
            ImportStep::Finish => false,
            _ => return false,
        };
        let status = self.admin.status().await;
        status.is_ok_and(|status| status.settled && status.import.is_some() == wants_import)
    }
}
