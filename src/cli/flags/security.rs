//! The flags for the cluster's secret, TLS inside the cluster, logins, and how long a client may
//! take.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;

use super::parsers;
use crate::net::accept::ClientTimeouts;
use crate::net::auth::{
    Credentials, LoginFileError, Logins, Secret, SecretError, ServerLoginError,
};
use crate::net::tls::{Acceptor, Connector, TlsConfigError, TlsIdentity};
use crate::net::{Address, Security};

/// Why the security flags cannot be used as given.
#[derive(Debug, thiserror::Error)]
pub enum SecurityError {
    #[error("cannot use --secret-file {}: {cause}", path.display())]
    SecretFile { path: PathBuf, cause: SecretError },
    #[error(transparent)]
    Tls(#[from] TlsConfigError),
    #[error(transparent)]
    Logins(#[from] LoginFileError),
    #[error("--cluster-tls-key needs --cluster-tls-cert")]
    KeyWithoutCertificate,
    #[error("TLS inside the cluster needs --cluster-tls-ca")]
    TlsWithoutAuthority,
    #[error("--cluster-tls-mutual needs --cluster-tls-ca")]
    MutualWithoutAuthority,
    #[error("a node with --cluster-tls-ca needs a certificate of its own; give --cluster-tls-cert")]
    NodeWithoutCertificate,
    #[error(
        "{0} is beyond loopback, where anyone could read the cache and take over the cluster; \
         give every node and proxy a --secret-file, or --insecure to allow that"
    )]
    UnprotectedNode(Address),
    #[error("--socket-mode is for a Unix socket, and no listener is one")]
    SocketModeWithoutSocket,
    #[error("--server-tls-ca is for stock servers; for a cluster, give --cluster-tls-ca")]
    ServerTlsWithoutServers,
    #[error(transparent)]
    ServerLogin(#[from] ServerLoginError),
    #[error("--server-user is for stock servers; for a cluster, give --secret-file")]
    ServerLoginWithoutServers,
}

/// For everything that connects to nodes.
#[derive(clap::Args)]
#[command(next_help_heading = "Security")]
pub struct CredentialFlags {
    /// A file with the secret that nodes, proxies and administrators share
    #[arg(long, global = true, env = "HASHMASK_SECRET_FILE", value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// Use TLS inside the cluster, trusting the authorities in this PEM file
    #[arg(
        long,
        global = true,
        env = "HASHMASK_CLUSTER_TLS_CA",
        value_name = "FILE"
    )]
    cluster_tls_ca: Option<PathBuf>,
    /// The certificate chain to show inside the cluster. A node needs one
    #[arg(
        long,
        global = true,
        env = "HASHMASK_CLUSTER_TLS_CERT",
        value_name = "FILE"
    )]
    cluster_tls_cert: Option<PathBuf>,
    /// Its private key [default: in the certificate's file]
    #[arg(
        long,
        global = true,
        env = "HASHMASK_CLUSTER_TLS_KEY",
        value_name = "FILE"
    )]
    cluster_tls_key: Option<PathBuf>,
    /// The name that every node's certificate is for [default: the host in its address]
    #[arg(
        long,
        global = true,
        env = "HASHMASK_CLUSTER_TLS_NAME",
        value_name = "NAME"
    )]
    cluster_tls_name: Option<String>,
}

impl CredentialFlags {
    /// Reads the files that the flags name.
    pub fn load(&self) -> Result<Credentials, SecurityError> {
        let has_certificate = self.cluster_tls_cert.is_some();
        if self.cluster_tls_key.is_some() && !has_certificate {
            return Err(SecurityError::KeyWithoutCertificate);
        }
        if self.cluster_tls_ca.is_none() && (has_certificate || self.cluster_tls_name.is_some()) {
            return Err(SecurityError::TlsWithoutAuthority);
        }
        Ok(Credentials {
            secret: self.secret()?,
            tls: self.connector()?,
        })
    }

    fn secret(&self) -> Result<Option<Secret>, SecurityError> {
        let Some(path) = &self.secret_file else {
            return Ok(None);
        };
        let secret = Secret::read(path).map_err(|cause| SecurityError::SecretFile {
            path: path.clone(),
            cause,
        })?;
        Ok(Some(secret))
    }

    fn connector(&self) -> Result<Option<Connector>, SecurityError> {
        let Some(ca) = self.cluster_tls_ca.clone() else {
            return Ok(None);
        };
        Ok(Some(Connector::load(
            ca,
            self.identity(),
            self.cluster_tls_name.as_deref(),
        )?))
    }

    fn identity(&self) -> Option<TlsIdentity> {
        let cert = self.cluster_tls_cert.clone()?;
        Some(TlsIdentity::new(cert, self.cluster_tls_key.clone()).within_cluster())
    }
}

/// For every process that serves.
#[derive(clap::Args)]
#[command(next_help_heading = "Security")]
pub struct SecurityFlags {
    #[command(flatten)]
    credentials: CredentialFlags,
    /// Make a node refuse callers without a certificate from --cluster-tls-ca
    #[arg(long, env = "HASHMASK_CLUSTER_TLS_MUTUAL", value_parser = BoolishValueParser::new())]
    cluster_tls_mutual: bool,
    /// Allow a node or an admin port beyond loopback without a secret
    #[arg(long, env = "HASHMASK_INSECURE", value_parser = BoolishValueParser::new())]
    pub insecure: bool,
    /// Make memcached clients log in, as one of this file's USER:PASSWORD lines
    #[arg(long, env = "HASHMASK_AUTH_FILE", value_name = "FILE")]
    auth_file: Option<PathBuf>,
    /// How long a caller has for TLS, the secret and its login
    #[arg(
        long,
        env = "HASHMASK_LOGIN_TIMEOUT",
        value_name = "DURATION",
        default_value = "10s"
    )]
    #[arg(value_parser = parsers::client_timeout)]
    login_timeout: Duration,
    /// How long a client has to send the rest of a request; 0s for ever
    #[arg(
        long,
        env = "HASHMASK_READ_TIMEOUT",
        value_name = "DURATION",
        default_value = "60s"
    )]
    #[arg(value_parser = parsers::optional_client_timeout)]
    read_timeout: Duration,
    /// Close a client that does nothing for this long; 0s for never
    #[arg(
        long,
        env = "HASHMASK_IDLE_TIMEOUT",
        value_name = "DURATION",
        default_value = "0s"
    )]
    #[arg(value_parser = parsers::optional_client_timeout)]
    idle_timeout: Duration,
}

impl SecurityFlags {
    /// Reads the files that the flags name.
    pub fn load(&self) -> Result<Security, SecurityError> {
        let unless_zero = |timeout: Duration| (!timeout.is_zero()).then_some(timeout);
        Ok(Security {
            acceptor: self.acceptor()?,
            logins: self.auth_file.clone().map(Logins::load).transpose()?,
            credentials: self.credentials.load()?,
            timeouts: ClientTimeouts {
                login: self.login_timeout,
                read: unless_zero(self.read_timeout),
                idle: unless_zero(self.idle_timeout),
            },
        })
    }

    /// TLS on a node's port.
    fn acceptor(&self) -> Result<Option<Acceptor>, SecurityError> {
        let client_ca = match &self.credentials.cluster_tls_ca {
            _ if !self.cluster_tls_mutual => None,
            Some(ca) => Some(ca.clone()),
            None => return Err(SecurityError::MutualWithoutAuthority),
        };
        let Some(identity) = self.credentials.identity() else {
            return Ok(None);
        };
        Ok(Some(Acceptor::load(identity, client_ca)?))
    }

    /// Whether a node may serve at `bound`, the address that its listener reports.
    pub fn check_node(&self, bound: &Address) -> Result<(), SecurityError> {
        let credentials = &self.credentials;
        if credentials.cluster_tls_ca.is_some() && credentials.cluster_tls_cert.is_none() {
            return Err(SecurityError::NodeWithoutCertificate);
        }
        if credentials.secret_file.is_some() || self.insecure {
            return Ok(());
        }
        if !bound.ip().is_some_and(|ip| ip.to_canonical().is_loopback()) {
            return Err(SecurityError::UnprotectedNode(bound.clone()));
        }
        if self.auth_file.is_some() {
            tracing::warn!(
                "without --secret-file, any program on this machine can get around --auth-file at {bound}"
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        security: SecurityFlags,
    }

    #[test]
    fn a_node_beyond_loopback_needs_a_secret_or_the_insecure_flag() {
        let allows = |flags: &str, bound: &str| {
            let flags = Flags::parse_from(["node"].into_iter().chain(flags.split_whitespace()));
            flags.security.check_node(&bound.parse().unwrap()).is_ok()
        };
        for bound in [
            "127.0.0.1:1",
            "127.8.0.1:1",
            "[::1]:1",
            "[::ffff:127.0.0.1]:1",
        ] {
            assert!(allows("", bound), "{bound}");
        }
        for bound in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1"] {
            assert!(!allows("", bound), "{bound}");
            assert!(
                allows("--insecure", bound) && allows("--secret-file secret", bound),
                "{bound}"
            );
        }
    }
}
