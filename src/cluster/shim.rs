// SHIM: this whole file, for callers whose errors are still text. `mod.rs` is to export
// `admin::AdminClient` and `state::check_weight` in its place.

use std::ops::{Deref, DerefMut};

use super::admin::{self, AdminError, AdminOutcome, Location};
use super::rpc::AdminCommand;
use super::state;
use super::status::{ClusterStatus, MapView};
use crate::hot::HotKeys;
use crate::net::auth::Credentials;

pub fn check_weight(weight: f64) -> Result<f64, &'static str> {
    state::check_weight(weight).map_err(|_| "a weight is a number from 0 to 1000000")
}

impl From<AdminError> for String {
    fn from(error: AdminError) -> Self {
        error.to_string()
    }
}

pub struct TextAdminClient(admin::AdminClient);

impl Deref for TextAdminClient {
    type Target = admin::AdminClient;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for TextAdminClient {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl TextAdminClient {
    pub fn new(addrs: Vec<String>, credentials: Credentials) -> Self {
        Self(admin::AdminClient::new(addrs, credentials))
    }

    pub async fn try_status(&mut self) -> Result<ClusterStatus, AdminError> {
        self.0.status().await
    }

    pub async fn status(&mut self) -> Result<ClusterStatus, String> {
        Ok(self.0.status().await?)
    }

    pub async fn map(&mut self) -> Result<MapView, String> {
        Ok(self.0.map().await?)
    }

    pub async fn locate(&mut self, key: &[u8]) -> Result<Location, String> {
        Ok(self.0.locate(key).await?)
    }

    pub async fn hot(&mut self) -> Result<HotKeys, String> {
        Ok(self.0.hot().await?)
    }

    pub async fn member(&mut self, addr: &str) -> Result<String, String> {
        Ok(self.0.member(addr).await?)
    }

    pub async fn carry_out(
        &mut self,
        command: AdminCommand,
        on_status: impl FnMut(&ClusterStatus),
    ) -> Result<AdminOutcome, String> {
        Ok(self.0.execute(command, on_status).await?)
    }
}
