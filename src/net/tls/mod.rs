//! TLS: the two ends' certificates, which are read again when their files change.

mod files;
mod flaw;
mod session;
#[cfg(test)]
mod tests;
mod verifier;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::ServerName;
use rustls::server::WebPkiClientVerifier;
use rustls::sign::SingleCertAndKey;
use rustls::{
    AlertDescription, CertificateError, ClientConfig, ClientConnection, ConfigBuilder, ConfigSide,
    ServerConfig, ServerConnection, WantsVerifier, WantsVersions,
};

pub use self::files::TlsIdentity;
use self::flaw::{Flaw, USABLE_KEYS};
pub use self::session::Secured;
use super::watched::Watched;
use super::{Address, Socket};

/// The first byte of every TLS connection.
pub const FIRST_BYTE: u8 = 0x16;

/// The server's end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Acceptor(Watched<ServerConfig>);

/// The client's end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Connector {
    config: Watched<ClientConfig>,
    name: Option<ServerName<'static>>,
}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but it builds with only a C compiler"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// TLS 1.2 and 1.3.
fn versions<Side: ConfigSide>(
    builder: ConfigBuilder<Side, WantsVersions>,
) -> ConfigBuilder<Side, WantsVerifier> {
    builder
        .with_safe_default_protocol_versions()
        .expect("ring supports the default versions")
}

fn presenting(identity: &TlsIdentity) -> Result<Arc<SingleCertAndKey>, String> {
    Ok(Arc::new(identity.load()?.into()))
}

fn paths(identity: Option<&TlsIdentity>, ca: Option<&PathBuf>) -> Vec<PathBuf> {
    identity
        .into_iter()
        .flat_map(|identity| [&identity.cert, &identity.key])
        .chain(ca)
        .cloned()
        .collect()
}

impl Acceptor {
    /// With `client_ca`, each client must show a certificate that one of those authorities signed.
    pub fn new(identity: TlsIdentity, client_ca: Option<PathBuf>) -> Result<Self, String> {
        let paths = paths(Some(&identity), client_ca.as_ref());
        let make = move || {
            let verifier = match &client_ca {
                Some(path) => verifier::of_clients(path)?,
                None => WebPkiClientVerifier::no_client_auth(),
            };
            let builder = versions(ServerConfig::builder_with_provider(provider()))
                .with_client_cert_verifier(verifier);
            Ok(builder.with_cert_resolver(presenting(&identity)?))
        };
        Watched::new(paths, make).map(Self)
    }

    /// The caller bounds the time.
    pub async fn accept(&self, stream: Socket) -> io::Result<Socket> {
        let session = ServerConnection::new(self.0.get()).map_err(io::Error::other)?;
        Secured::open(stream, session.into()).await
    }
}

impl Connector {
    /// A server's certificate must be signed by one of `ca`, and be for `name` or else for the host dialled.
    pub fn new(
        ca: PathBuf,
        identity: Option<TlsIdentity>,
        name: Option<&str>,
    ) -> Result<Self, String> {
        let name = name.map(server_name).transpose()?;
        let paths = paths(identity.as_ref(), Some(&ca));
        let make = move || {
            let builder = versions(ClientConfig::builder_with_provider(provider()))
                .dangerous()
                .with_custom_certificate_verifier(verifier::of_servers(&ca)?);
            let mut config = match &identity {
                Some(identity) => builder.with_client_cert_resolver(presenting(identity)?),
                None => builder.with_no_client_auth(),
            };
            // A memcached that verifies its clients answers an attempt to resume with a fatal alert.
            config.resumption = Resumption::disabled();
            Ok(config)
        };
        Ok(Self {
            config: Watched::new(paths, make)?,
            name,
        })
    }

    /// The caller bounds the time.
    pub async fn connect(&self, address: &str) -> io::Result<Socket> {
        self.secure(address, Socket::connect(address).await?).await
    }

    /// Starts TLS on a connection that was made to `address`.
    pub async fn secure(&self, address: &str, stream: Socket) -> io::Result<Socket> {
        let name = match (&self.name, address.parse()) {
            (Some(name), _) => Ok(name.clone()),
            (None, Ok(Address::Tcp { host, .. })) => server_name(&host),
            (None, _) => server_name("localhost"),
        };
        let session = ClientConnection::new(self.config.get(), name.map_err(io::Error::other)?);
        Secured::open(stream, session.map_err(io::Error::other)?.into()).await
    }
}

fn server_name(name: &str) -> Result<ServerName<'static>, String> {
    ServerName::try_from(name.to_owned())
        .map_err(|_| format!("{name:?} is not a name that a certificate can be for"))
}

/// TLS itself failed, as against the network under it.
#[derive(Debug, thiserror::Error)]
pub struct Failure(rustls::Error);

impl Failure {
    pub fn within(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        use AlertDescription::{
            BadCertificate, CertificateExpired, CertificateRequired, CertificateUnknown,
            DecryptError, HandshakeFailure, UnknownCA, UnsupportedCertificate,
        };
        use rustls::Error::{
            AlertReceived, InvalidCertificate, InvalidMessage, NoCertificatesPresented,
        };
        match &self.0 {
            InvalidMessage(rustls::InvalidMessage::InvalidContentType) => {
                write!(formatter, "it does not speak TLS")
            }
            InvalidCertificate(CertificateError::Other(other))
                if let Some(flaw) = other.0.downcast_ref::<Flaw>() =>
            {
                write!(formatter, "its certificate is not trusted: it {flaw}")
            }
            InvalidCertificate(reason) => {
                write!(formatter, "its certificate is not trusted: {reason}")
            }
            NoCertificatesPresented => write!(
                formatter,
                "it showed no client certificate (a client holds back one whose key is not {USABLE_KEYS})"
            ),
            AlertReceived(HandshakeFailure) => write!(
                formatter,
                "it gave up the TLS handshake: it may need a client certificate, or its own certificate {}",
                Flaw::Key(None)
            ),
            AlertReceived(CertificateRequired) => {
                write!(formatter, "it needs a client certificate")
            }
            AlertReceived(
                alert @ (BadCertificate
                | CertificateExpired
                | CertificateUnknown
                | DecryptError
                | UnknownCA
                | UnsupportedCertificate),
            ) => write!(
                formatter,
                "it does not trust the certificate it was shown ({alert:?})"
            ),
            error => write!(formatter, "TLS failed: {error}"),
        }
    }
}
