//! Flags that keep people out.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;

use crate::config::{Backend, Config, value};
use crate::net::accept::ClientTimeouts;
use crate::net::auth::{Credentials, Logins, Secret};
use crate::net::tls::{Acceptor, Connector, TlsIdentity};
use crate::net::{Address, Security};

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

/// For every process that serves.
#[derive(clap::Args)]
#[command(next_help_heading = "Security")]
pub struct Guarding {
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
    #[arg(value_parser = deadline)]
    login_timeout: Duration,
    /// How long a client has to send the rest of a request; 0s for ever
    #[arg(
        long,
        env = "HASHMASK_READ_TIMEOUT",
        value_name = "DURATION",
        default_value = "60s"
    )]
    #[arg(value_parser = optional_deadline)]
    read_timeout: Duration,
    /// Close a client that does nothing for this long; 0s for never
    #[arg(
        long,
        env = "HASHMASK_IDLE_TIMEOUT",
        value_name = "DURATION",
        default_value = "0s"
    )]
    #[arg(value_parser = optional_deadline)]
    idle_timeout: Duration,
}

/// For a proxy's listeners.
#[derive(clap::Args)]
#[command(next_help_heading = "Security")]
pub struct Listening {
    /// Make clients use TLS, with the certificate chain in this PEM file
    #[arg(long, env = "HASHMASK_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key [default: in the certificate's file]
    #[arg(
        long,
        env = "HASHMASK_TLS_KEY",
        value_name = "FILE",
        requires = "tls_cert"
    )]
    tls_key: Option<PathBuf>,
    /// Refuse clients without a certificate from one of the authorities in this file
    #[arg(
        long,
        env = "HASHMASK_TLS_CLIENT_CA",
        value_name = "FILE",
        requires = "tls_cert"
    )]
    tls_client_ca: Option<PathBuf>,
    /// A Unix socket's permissions, in octal, like 660 [default: by the umask]
    #[arg(long, env = "HASHMASK_SOCKET_MODE", value_name = "MODE", value_parser = value::socket_mode)]
    pub socket_mode: Option<u32>,
}

/// For connections to stock servers.
#[derive(clap::Args)]
#[command(next_help_heading = "Security")]
pub struct ServerTls {
    /// Use TLS to stock servers, trusting the authorities in this PEM file
    #[arg(long, env = "HASHMASK_SERVER_TLS_CA", value_name = "FILE")]
    server_tls_ca: Option<PathBuf>,
    /// The certificate chain to show to them
    #[arg(
        long,
        env = "HASHMASK_SERVER_TLS_CERT",
        value_name = "FILE",
        requires = "server_tls_ca"
    )]
    server_tls_cert: Option<PathBuf>,
    /// Its private key [default: in the certificate's file]
    #[arg(
        long,
        env = "HASHMASK_SERVER_TLS_KEY",
        value_name = "FILE",
        requires = "server_tls_cert"
    )]
    server_tls_key: Option<PathBuf>,
    /// The name that every server's certificate is for [default: the host in its address]
    #[arg(
        long,
        env = "HASHMASK_SERVER_TLS_NAME",
        value_name = "NAME",
        requires = "server_tls_ca"
    )]
    server_tls_name: Option<String>,
}

fn deadline(text: &str) -> Result<Duration, String> {
    let range = Duration::from_millis(100)..=Duration::from_secs(30 * 86_400);
    Some(value::duration(text).map_err(|error| error.to_string())?)
        .filter(|time| range.contains(time))
        .ok_or_else(|| "it must be from 100ms to 30d".to_owned())
}

fn optional_deadline(text: &str) -> Result<Duration, String> {
    if value::duration(text)
        .map_err(|error| error.to_string())?
        .is_zero()
    {
        Ok(Duration::ZERO)
    } else {
        deadline(text)
    }
}

fn identity(cert: &Option<PathBuf>, key: &Option<PathBuf>) -> Option<TlsIdentity> {
    cert.clone().map(|cert| TlsIdentity::new(cert, key.clone()))
}

impl CredentialFlags {
    pub fn load(&self) -> Result<Credentials, String> {
        let secret = self.secret_file.as_ref().map(|path| {
            Secret::read(path)
                .map_err(|reason| format!("cannot use --secret-file {}: {reason}", path.display()))
        });
        let connector = match (&self.cluster_tls_ca, self.identity()) {
            (_, None) if self.cluster_tls_key.is_some() => {
                return Err("--cluster-tls-key needs --cluster-tls-cert".to_owned());
            }
            (None, identity) if identity.is_some() || self.cluster_tls_name.is_some() => {
                return Err("TLS inside the cluster needs --cluster-tls-ca".to_owned());
            }
            (ca, identity) => ca
                .clone()
                .map(|ca| Connector::new(ca, identity, self.cluster_tls_name.as_deref())),
        };
        Ok(Credentials {
            secret: secret.transpose()?,
            tls: connector.transpose()?,
        })
    }

    fn identity(&self) -> Option<TlsIdentity> {
        identity(&self.cluster_tls_cert, &self.cluster_tls_key).map(TlsIdentity::within_cluster)
    }
}

impl Guarding {
    pub fn security(&self) -> Result<Security, String> {
        let ca = &self.credentials.cluster_tls_ca;
        if self.cluster_tls_mutual && ca.is_none() {
            return Err("--cluster-tls-mutual needs --cluster-tls-ca".to_owned());
        }
        let client_ca = ca.clone().filter(|_| self.cluster_tls_mutual);
        Ok(Security {
            acceptor: self
                .credentials
                .identity()
                .map(|identity| Acceptor::new(identity, client_ca))
                .transpose()?,
            logins: self.auth_file.clone().map(Logins::new).transpose()?,
            timeouts: ClientTimeouts {
                login: self.login_timeout,
                read: Some(self.read_timeout).filter(|timeout| !timeout.is_zero()),
                idle: Some(self.idle_timeout).filter(|timeout| !timeout.is_zero()),
            },
            credentials: self.credentials.load()?,
        })
    }

    /// Whether a node may serve at `bound`, the address that its listener reports.
    pub fn check_node(&self, bound: &Address) -> Result<(), String> {
        let credentials = &self.credentials;
        if credentials.cluster_tls_ca.is_some() && credentials.cluster_tls_cert.is_none() {
            Err("a node with --cluster-tls-ca needs a certificate of its own; give --cluster-tls-cert"
                .to_owned())
        } else if credentials.secret_file.is_some() || self.insecure {
            Ok(())
        } else if !bound.ip().is_some_and(|ip| ip.to_canonical().is_loopback()) {
            Err(format!(
                "{bound} is beyond loopback, where anyone could read the cache and take over the cluster; \
                 give every node and proxy a --secret-file, or --insecure to allow that"
            ))
        } else {
            if self.auth_file.is_some() {
                tracing::warn!(
                    "without --secret-file, any program on this machine can get around --auth-file at {bound}"
                );
            }
            Ok(())
        }
    }
}

impl Listening {
    /// A flag that is given counts for every listener, as does `--auth-file`.
    pub fn overrule(&self, config: &mut Config, logins: Option<&Logins>) -> Result<(), String> {
        let identity = identity(&self.tls_cert, &self.tls_key);
        let tls = identity
            .map(|identity| Acceptor::new(identity, self.tls_client_ca.clone()))
            .transpose()?;
        if self.socket_mode.is_some()
            && config
                .listeners
                .iter()
                .all(|listener| listener.address.port().is_some())
        {
            return Err("--socket-mode is for a Unix socket, and no listener is one".to_owned());
        }
        for listener in &mut config.listeners {
            listener.access.tls = tls.clone().or(listener.access.tls.take());
            listener.access.logins = logins.cloned().or(listener.access.logins.take());
            listener.socket_mode = self.socket_mode.or(listener.socket_mode);
        }
        Ok(())
    }
}

impl ServerTls {
    pub fn connector(&self) -> Result<Option<Connector>, String> {
        let (identity, name) = (
            identity(&self.server_tls_cert, &self.server_tls_key),
            self.server_tls_name.as_deref(),
        );
        self.server_tls_ca
            .clone()
            .map(|ca| Connector::new(ca, identity, name))
            .transpose()
    }

    /// The flags count for every pool of stock servers.
    pub fn overrule(&self, config: &mut Config) -> Result<(), String> {
        let Some(connector) = self.connector()? else {
            return Ok(());
        };
        if config
            .pools
            .iter()
            .all(|pool| pool.backend.stock().is_none())
        {
            return Err(
                "--server-tls-ca is for stock servers; for a cluster, give --cluster-tls-ca"
                    .to_owned(),
            );
        }
        for pool in &mut config.pools {
            if let Backend::Servers(servers) = &mut pool.backend {
                servers.tls = Some(connector.clone());
            }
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
        guarding: Guarding,
    }

    #[test]
    fn a_node_beyond_loopback_needs_a_secret_or_leave_to_go_without() {
        let allows = |flags: &str, bound: &str| {
            let flags = Flags::parse_from(["node"].into_iter().chain(flags.split_whitespace()));
            flags.guarding.check_node(&bound.parse().unwrap()).is_ok()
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
