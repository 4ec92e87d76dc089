//! What a process needs to connect to a cluster's nodes.

use super::secret::Secret;
use crate::net::tls::Connector;

/// The default is for a cluster with neither a secret nor TLS.
#[derive(Clone, Debug, Default)]
pub struct Credentials {
    pub secret: Option<Secret>,
    pub tls: Option<Connector>,
}
