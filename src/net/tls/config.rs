//! The TLS settings of a server and of a client.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::pki_types::ServerName;
use rustls::server::WebPkiClientVerifier;
use rustls::sign::SingleCertAndKey;
use rustls::{
    ClientConfig, ClientConnection, ConfigBuilder, ConfigSide, ServerConfig, ServerConnection,
    WantsVerifier, WantsVersions,
};
use serde::{Deserialize, Serialize};

use super::error::TlsConfigError;
use super::identity::TlsIdentity;
use super::provider::provider;
use super::verifier;
use crate::net::Address;
use crate::net::watched::Watched;

/// The settings of a server's end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Acceptor(Watched<ServerConfig>);

impl Acceptor {
    /// With `client_ca`, each client must present a certificate that one of those authorities
    /// signed.
    pub fn load(identity: TlsIdentity, client_ca: Option<PathBuf>) -> Result<Self, TlsConfigError> {
        let paths = paths(Some(&identity), client_ca.as_ref());
        let load = move || {
            let verifier = match &client_ca {
                Some(path) => verifier::of_clients(path)?,
                None => WebPkiClientVerifier::no_client_auth(),
            };
            let config = with_versions(ServerConfig::builder_with_provider(provider()))
                .with_client_cert_verifier(verifier)
                .with_cert_resolver(cert_resolver(&identity)?);
            Ok(config)
        };
        Watched::new(paths, load).map(Self)
    }

    pub(in crate::net) fn new_connection(&self) -> io::Result<rustls::Connection> {
        let connection = ServerConnection::new(self.0.get()).map_err(io::Error::other)?;
        Ok(connection.into())
    }
}

/// The settings of a client's end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Connector {
    config: Watched<ClientConfig>,
    name: Option<ServerName<'static>>,
    files: Arc<ConnectorFiles>,
}

/// What a [`Connector`] was loaded from, so that another process can load the same.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConnectorFiles {
    ca: PathBuf,
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
    name: Option<String>,
}

impl ConnectorFiles {
    #[must_use]
    pub fn absolute(&self) -> Self {
        // JSON cannot carry a path that is not UTF-8. Its reader is told that there is no such file.
        let absolute = |path: &PathBuf| {
            let path = std::path::absolute(path).unwrap_or_else(|_| path.clone());
            PathBuf::from(path.to_string_lossy().into_owned())
        };
        Self {
            ca: absolute(&self.ca),
            cert: self.cert.as_ref().map(absolute),
            key: self.key.as_ref().map(absolute),
            name: self.name.clone(),
        }
    }

    pub fn load(self) -> Result<Connector, TlsConfigError> {
        let identity = self.cert.map(|cert| TlsIdentity::new(cert, self.key));
        Connector::load(self.ca, identity, self.name.as_deref())
    }
}

impl Connector {
    /// A server's certificate must be signed by an authority in `ca`, and be for `name` or else for
    /// the host that is dialled.
    pub fn load(
        ca: PathBuf,
        identity: Option<TlsIdentity>,
        name: Option<&str>,
    ) -> Result<Self, TlsConfigError> {
        let files = ConnectorFiles {
            ca: ca.clone(),
            cert: identity.as_ref().map(|identity| identity.cert.clone()),
            key: identity.as_ref().map(|identity| identity.key.clone()),
            name: name.map(str::to_owned),
        };
        let name = name.map(server_name).transpose()?;
        let paths = paths(identity.as_ref(), Some(&ca));
        let load = move || -> Result<_, TlsConfigError> {
            let builder = with_versions(ClientConfig::builder_with_provider(provider()))
                .dangerous()
                .with_custom_certificate_verifier(verifier::of_servers(&ca)?);
            let mut config = match &identity {
                Some(identity) => builder.with_client_cert_resolver(cert_resolver(identity)?),
                None => builder.with_no_client_auth(),
            };
            // A memcached that verifies its clients answers an attempt to resume with a fatal
            // alert.
            config.resumption = Resumption::disabled();
            Ok(config)
        };
        Ok(Self {
            config: Watched::new(paths, load)?,
            name,
            files: Arc::new(files),
        })
    }

    pub fn files(&self) -> &ConnectorFiles {
        &self.files
    }

    pub(in crate::net) fn new_connection(&self, address: &str) -> io::Result<rustls::Connection> {
        let name = match (&self.name, address.parse()) {
            (Some(name), _) => Ok(name.clone()),
            (None, Ok(Address::Tcp { host, .. })) => server_name(&host),
            (None, _) => server_name("localhost"),
        };
        let name = name.map_err(io::Error::other)?;
        let connection = ClientConnection::new(self.config.get(), name);
        Ok(connection.map_err(io::Error::other)?.into())
    }
}

/// Allows TLS 1.2 and 1.3.
fn with_versions<Side: ConfigSide>(
    builder: ConfigBuilder<Side, WantsVersions>,
) -> ConfigBuilder<Side, WantsVerifier> {
    builder
        .with_safe_default_protocol_versions()
        .expect("ring supports the default versions")
}

fn cert_resolver(identity: &TlsIdentity) -> Result<Arc<SingleCertAndKey>, TlsConfigError> {
    Ok(Arc::new(identity.load()?.into()))
}

/// The files to watch.
fn paths(identity: Option<&TlsIdentity>, ca: Option<&PathBuf>) -> Vec<PathBuf> {
    identity
        .into_iter()
        .flat_map(|identity| [&identity.cert, &identity.key])
        .chain(ca)
        .cloned()
        .collect()
}

fn server_name(name: &str) -> Result<ServerName<'static>, TlsConfigError> {
    ServerName::try_from(name.to_owned())
        .map_err(|_| TlsConfigError::InvalidServerName(name.to_owned()))
}
