//! Opens listening sockets, with errors that name the flag to change.

use std::fmt;
use std::io::{self, ErrorKind};

use crate::config::ListenerConfig;
use crate::net::{Address, Listener};
use crate::proxy::bind_listener;

pub struct BoundListener {
    pub listener: Listener,
    /// With the port that the system chose, if port 0 was asked for.
    pub address: Address,
}

#[derive(Debug, thiserror::Error)]
pub struct BindError {
    address: Address,
    /// Where the operator sets the address.
    flag: &'static str,
    cause: io::Error,
}

impl fmt::Display for BindError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            address,
            flag,
            cause,
        } = self;
        write!(formatter, "cannot listen on {address}")?;
        match (cause.kind(), address.port()) {
            (ErrorKind::AddrInUse, Some(port)) => {
                write!(
                    formatter,
                    ": port {port} is in use; choose another with {flag}"
                )
            }
            (ErrorKind::AddrInUse, None) => write!(
                formatter,
                ": that path is in use; choose another with {flag}"
            ),
            _ => write!(formatter, " ({flag}): {cause}"),
        }
    }
}

pub async fn bind(address: &Address, flag: &'static str) -> Result<BoundListener, BindError> {
    bind_with_mode(address, None, flag).await
}

pub async fn bind_with_mode(
    address: &Address,
    socket_mode: Option<u32>,
    flag: &'static str,
) -> Result<BoundListener, BindError> {
    finish(
        Listener::bind_with_mode(address, socket_mode).await,
        address,
        flag,
    )
}

pub async fn bind_configured(
    settings: &ListenerConfig,
    flag: &'static str,
) -> Result<BoundListener, BindError> {
    finish(bind_listener(settings).await, &settings.address, flag)
}

fn finish(
    bound: io::Result<Listener>,
    wanted: &Address,
    flag: &'static str,
) -> Result<BoundListener, BindError> {
    let explain = |cause| BindError {
        address: wanted.clone(),
        flag,
        cause,
    };
    let listener = bound.map_err(explain)?;
    let address = listener.address().map_err(explain)?;
    Ok(BoundListener { listener, address })
}
