//! Chooses a process's admin port, binds it, and decides who may use it.

use std::net::Ipv4Addr;
use std::sync::Arc;

use super::bind::{BindError, BoundListener, bind};
use super::lifecycle::Process;
use crate::admin::{AdminAccess, AdminGuard, AdminPort, ObservedProcess, ProcessRole};
use crate::cli::flags::ProcessFlags;
use crate::cli::output::print;
use crate::metrics::Measured;
use crate::net::Address;
use crate::net::auth::Secret;

/// The default admin port is this far above the main port.
const ADMIN_PORT_OFFSET: u16 = 1000;

#[derive(Debug, thiserror::Error)]
pub enum AdminPortError {
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(
        "--admin {0} is beyond loopback, where anyone could change the cluster; \
         give --secret-file, or --insecure to allow that"
    )]
    Unprotected(Address),
}

/// The address that the process serves clients on, from which the default admin port follows.
#[derive(Clone, Copy)]
pub enum MainPort<'a> {
    Exclusive(&'a Address),
    /// Other processes may listen there too. They cannot share an admin port, or their metrics
    /// would mix, so all but the first get any free port.
    Shared(&'a Address),
}

/// An admin port that is bound but not yet served. It is bound early, so that a clash stops the
/// start.
pub struct AdminListener {
    bound: BoundListener,
    guard: AdminGuard,
    role: ProcessRole,
}

impl AdminListener {
    /// `None` if the process listens on a Unix socket and has no `--admin`.
    pub async fn bind(
        role: ProcessRole,
        process: &Process,
        flags: &ProcessFlags,
        main_port: MainPort<'_>,
    ) -> Result<Option<Self>, AdminPortError> {
        let (MainPort::Exclusive(main) | MainPort::Shared(main)) = main_port;
        let Some(wanted) = flags.admin.clone().or_else(|| default_address(main)) else {
            return Ok(None);
        };
        let may_use_any_port = matches!(main_port, MainPort::Shared(_)) && flags.admin.is_none();
        let bound = match bind(&wanted, "--admin").await {
            Err(error) if may_use_any_port => {
                tracing::warn!("{error}; using any free port for now");
                bind(&on_loopback(main, 0), "--admin").await?
            }
            bound => bound?,
        };
        let is_loopback = bound
            .address
            .ip()
            .is_some_and(|ip| ip.to_canonical().is_loopback());
        let secret = process.security().credentials.secret.as_ref();
        let access = access(
            role,
            secret,
            is_loopback || flags.security.insecure,
            &wanted,
        )?;
        let loopback_name = match wanted {
            Address::Tcp { host, .. } if is_loopback => Some(host),
            _ => None,
        };
        let guard = AdminGuard::new(access, loopback_name);
        Ok(Some(Self { bound, guard, role }))
    }

    /// `service` and `local_nodes` are as in [`ObservedProcess`].
    pub fn serve(
        self,
        process: &Process,
        service: Arc<dyn Measured>,
        local_nodes: Vec<Arc<dyn Measured>>,
    ) -> AdminPort {
        print(format_args!(
            "admin listening on http://{}",
            self.bound.address
        ));
        let observed = ObservedProcess {
            role: self.role,
            service,
            local_nodes,
            stopping: process.stopping_flag(),
            credentials: process.security().credentials.clone(),
        };
        AdminPort::serve(self.bound.listener, self.guard, observed)
    }
}

/// Any free port if the main port was one, or if the sum would overflow.
fn default_address(main: &Address) -> Option<Address> {
    let port = match main.port()? {
        0 => 0,
        port => port.checked_add(ADMIN_PORT_OFFSET).unwrap_or(0),
    };
    Some(on_loopback(main, port))
}

/// At the main port's own IP address if that is a loopback address, and else at 127.0.0.1.
fn on_loopback(main: &Address, port: u16) -> Address {
    let ip = main.ip().filter(|ip| ip.is_loopback());
    Address::Tcp {
        host: ip.unwrap_or(Ipv4Addr::LOCALHOST.into()).to_string(),
        port,
    }
}

fn access(
    role: ProcessRole,
    secret: Option<&Secret>,
    may_be_open: bool,
    address: &Address,
) -> Result<AdminAccess, AdminPortError> {
    match secret {
        Some(secret) => Ok(AdminAccess::Bearer(Box::new(secret.clone()))),
        None if may_be_open => Ok(AdminAccess::Anyone),
        None if role == ProcessRole::Proxy => {
            tracing::info!(
                "with no --secret-file, --admin {address} serves only metrics and health"
            );
            Ok(AdminAccess::Nobody)
        }
        None => Err(AdminPortError::Unprotected(address.clone())),
    }
}
