//! The flags that secure a proxy's own connections: from its clients, and to stock servers.

use std::path::PathBuf;

use super::security::SecurityError;
use crate::config::{Config, value};
use crate::net::auth::Logins;
use crate::net::tls::{Acceptor, Connector, TlsIdentity};

/// For a proxy's listeners.
#[derive(clap::Args)]
#[command(next_help_heading = "Security")]
pub struct ListenerFlags {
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

impl ListenerFlags {
    /// A flag that is given overrides the config, for every listener. So do the `logins` of
    /// `--auth-file`.
    pub fn apply(&self, config: &mut Config, logins: Option<&Logins>) -> Result<(), SecurityError> {
        let tls = self.acceptor()?;
        let has_unix_socket = config
            .listeners
            .iter()
            .any(|listener| listener.address.port().is_none());
        if self.socket_mode.is_some() && !has_unix_socket {
            return Err(SecurityError::SocketModeWithoutSocket);
        }
        for listener in &mut config.listeners {
            if let Some(tls) = &tls {
                listener.access.tls = Some(tls.clone());
            }
            if let Some(logins) = logins {
                listener.access.logins = Some(logins.clone());
            }
            if let Some(mode) = self.socket_mode {
                listener.socket_mode = Some(mode);
            }
        }
        Ok(())
    }

    fn acceptor(&self) -> Result<Option<Acceptor>, SecurityError> {
        let Some(cert) = self.tls_cert.clone() else {
            return Ok(None);
        };
        let identity = TlsIdentity::new(cert, self.tls_key.clone());
        Ok(Some(Acceptor::load(identity, self.tls_client_ca.clone())?))
    }
}

/// For connections to stock servers.
#[derive(clap::Args)]
#[command(next_help_heading = "Security")]
pub struct ServerTlsFlags {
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

impl ServerTlsFlags {
    pub fn connector(&self) -> Result<Option<Connector>, SecurityError> {
        let Some(ca) = self.server_tls_ca.clone() else {
            return Ok(None);
        };
        let cert = self.server_tls_cert.clone();
        let identity = cert.map(|cert| TlsIdentity::new(cert, self.server_tls_key.clone()));
        Ok(Some(Connector::load(
            ca,
            identity,
            self.server_tls_name.as_deref(),
        )?))
    }

    /// If the flags are given, they override the config for every pool of stock servers.
    pub fn apply(&self, config: &mut Config) -> Result<(), SecurityError> {
        let Some(connector) = self.connector()? else {
            return Ok(());
        };
        let mut pools = config.stock_settings_mut().peekable();
        if pools.peek().is_none() {
            return Err(SecurityError::ServerTlsWithoutServers);
        }
        for servers in pools {
            servers.tls = Some(connector.clone());
        }
        Ok(())
    }
}
