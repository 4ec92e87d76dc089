//! Opens a process's admin port, and decides who may use it.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::flags::Serving;
use super::process::{Process, bind};
use super::say;
use crate::admin::{self, Access, Guard, Role, Running, Subject};
use crate::metrics::Measured;
use crate::net::{Address, Listener};

const ADMIN_OFFSET: u16 = 1000;

/// The admin port, bound before anything starts so that a clash is found early.
pub struct Admin {
    port: Option<(Listener, Address, Guard)>,
    role: Role,
    credentials: crate::net::auth::Credentials,
    stopping: Arc<AtomicBool>,
}

impl Admin {
    /// A process that listens on a Unix socket has no admin port unless it is given one.
    pub async fn bind(
        role: Role,
        process: &Process,
        serving: &Serving,
        listen: &Address,
    ) -> Result<Self, String> {
        Self::bind_beside(role, process, serving, listen, false).await
    }

    /// Processes that share the port `listen` cannot share an admin port, or their metrics would mix. All but
    /// the first get any free one.
    pub async fn bind_beside(
        role: Role,
        process: &Process,
        serving: &Serving,
        listen: &Address,
        is_shared: bool,
    ) -> Result<Self, String> {
        let mut admin = Self {
            port: None,
            role,
            credentials: process.security.credentials.clone(),
            stopping: process.stopping.clone(),
        };
        let host = listen
            .ip()
            .filter(|ip| ip.is_loopback())
            .unwrap_or(Ipv4Addr::LOCALHOST.into())
            .to_string();
        let beside = |port: u16| {
            if port == 0 {
                0
            } else {
                port.checked_add(ADMIN_OFFSET).unwrap_or(0)
            }
        };
        let default = listen.port().map(|port| Address::Tcp {
            host: host.clone(),
            port: beside(port),
        });
        let Some(wanted) = serving.admin.clone().or(default) else {
            return Ok(admin);
        };
        let (listener, address) = match bind(&wanted, "--admin").await {
            Err(reason) if is_shared && serving.admin.is_none() => {
                tracing::warn!("{reason}; using any free port for now");
                bind(&Address::Tcp { host, port: 0 }, "--admin").await?
            }
            bound => bound?,
        };
        let is_loopback = address
            .ip()
            .is_some_and(|ip| ip.to_canonical().is_loopback());
        let access = match &process.security.credentials.secret {
            Some(secret) => Access::Bearer(secret.clone().into()),
            None if is_loopback || serving.guarding.insecure => Access::Anyone,
            None if role == Role::Proxy => {
                tracing::info!(
                    "with no --secret-file, --admin {wanted} serves only metrics and health"
                );
                Access::Nobody
            }
            None => {
                return Err(format!(
                    "--admin {wanted} is beyond loopback, where anyone could change the cluster; \
                     give --secret-file, or --insecure to allow that"
                ));
            }
        };
        let loopback_name = match wanted {
            Address::Tcp { host, .. } if is_loopback => Some(host),
            _ => None,
        };
        admin.port = Some((
            listener,
            address,
            Guard {
                access,
                loopback_name,
            },
        ));
        Ok(admin)
    }

    pub fn serve(self, main: Arc<dyn Measured>, others: Vec<Arc<dyn Measured>>) -> Option<Running> {
        let (listener, address, guard) = self.port?;
        say(format_args!("admin listening on http://{address}"));
        Some(admin::serve(
            listener,
            guard,
            Subject {
                role: self.role,
                main,
                others,
                stopping: self.stopping,
                credentials: self.credentials,
            },
        ))
    }
}
