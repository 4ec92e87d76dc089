//! Opens a process's admin port.

use std::net::Ipv4Addr;
use std::sync::Arc;

use super::flags::Serving;
use super::process::bind;
use super::say;
use crate::admin;
use crate::net::scrape::Measured;
use crate::net::{self, Address, Listener, Task};

const ADMIN_OFFSET: u16 = 1000;

/// The admin port, bound before anything starts so that a clash is found early.
pub struct Admin(Option<(Listener, Address)>);

impl Admin {
    /// A process that listens on a Unix socket has no admin port unless it is given one.
    pub async fn bind(serving: &Serving, listen: &Address) -> Result<Self, String> {
        let host =
            listen.ip().filter(|ip| ip.is_loopback()).unwrap_or(Ipv4Addr::LOCALHOST.into()).to_string();
        let beside = |port: u16| if port == 0 { 0 } else { port.checked_add(ADMIN_OFFSET).unwrap_or(0) };
        match serving.admin.clone().or(listen.port().map(|port| Address::Tcp { host, port: beside(port) })) {
            Some(address) => Ok(Self(Some(bind(&address, "--admin").await?))),
            None => Ok(Self(None)),
        }
    }

    pub fn serve(self, sources: Vec<Arc<dyn Measured>>) -> Option<Task> {
        let (listener, address) = self.0?;
        say(format_args!("admin listening on http://{address}"));
        Some(net::spawn(admin::serve(listener, sources)))
    }
}
