//! TLS: the two ends' certificates, which are read again when their files change.

mod session;
#[cfg(test)]
mod tests;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{
    AlertDescription, ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection,
};
use rustls::{ConfigBuilder, ConfigSide, WantsVerifier, WantsVersions};

pub use self::session::Secured;
use super::watched::{self, Watched};
use super::{Address, Stream};

/// The first byte of every TLS connection.
pub const FIRST_BYTE: u8 = 0x16;

/// PEM files with a certificate chain and its private key. They may be one file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub cert: PathBuf,
    pub key: PathBuf,
}

/// The server's end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Acceptor(Watched<ServerConfig>);

/// The client's end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Connector {
    config: Watched<ClientConfig>,
    name: Option<ServerName<'static>>,
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but it builds with only a C compiler")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// TLS 1.2 and 1.3.
fn versions<Side: ConfigSide>(
    builder: ConfigBuilder<Side, WantsVersions>,
) -> ConfigBuilder<Side, WantsVerifier> {
    builder.with_safe_default_protocol_versions().expect("ring supports the default versions")
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(&watched::read(path)?).collect::<Result<Vec<_>, _>>() {
        Ok(all) if !all.is_empty() => Ok(all),
        _ => Err(format!("{} holds no certificate in PEM format", path.display())),
    }
}

fn authorities(path: &Path) -> Result<Arc<RootCertStore>, String> {
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(certificates(path)?) {
        (0, _) => Err(format!("{} holds no usable certificate", path.display())),
        _ => Ok(Arc::new(roots)),
    }
}

impl Identity {
    /// Without a file of its own, the key is in the certificate's.
    pub fn new(cert: PathBuf, key: Option<PathBuf>) -> Self {
        Self { key: key.unwrap_or_else(|| cert.clone()), cert }
    }

    fn present<T>(
        &self,
        finish: impl FnOnce(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) -> Result<T, rustls::Error>,
    ) -> Result<T, String> {
        let (cert, key) = (self.cert.display(), self.key.display());
        // The parser's own error could quote a line of the key.
        let private = PrivateKeyDer::from_pem_slice(&watched::read(&self.key)?)
            .map_err(|_| format!("{key} holds no unencrypted private key in PEM format"))?;
        finish(certificates(&self.cert)?, private).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                format!("{key} is not the key of the certificate in {cert}")
            }
            error => format!("cannot use {cert} with {key}: {error}"),
        })
    }
}

fn paths(identity: Option<&Identity>, ca: Option<&PathBuf>) -> Vec<PathBuf> {
    identity.into_iter().flat_map(|identity| [&identity.cert, &identity.key]).chain(ca).cloned().collect()
}

impl Acceptor {
    /// With `client_ca`, each client must show a certificate that one of those authorities signed.
    pub fn new(identity: Identity, client_ca: Option<PathBuf>) -> Result<Self, String> {
        let paths = paths(Some(&identity), client_ca.as_ref());
        let make = move || {
            let verifier = match &client_ca {
                Some(path) => WebPkiClientVerifier::builder_with_provider(authorities(path)?, provider())
                    .build()
                    .map_err(|error| error.to_string())?,
                None => WebPkiClientVerifier::no_client_auth(),
            };
            let builder =
                versions(ServerConfig::builder_with_provider(provider())).with_client_cert_verifier(verifier);
            identity.present(|chain, key| builder.with_single_cert(chain, key))
        };
        Watched::new(paths, make).map(Self)
    }

    /// The caller bounds the time.
    pub async fn accept(&self, stream: Stream) -> io::Result<Stream> {
        let session = ServerConnection::new(self.0.get()).map_err(io::Error::other)?;
        Secured::open(stream, session.into()).await
    }
}

impl Connector {
    /// A server's certificate must be signed by one of `ca`, and be for `name` or else for the host dialled.
    pub fn new(ca: PathBuf, identity: Option<Identity>, name: Option<&str>) -> Result<Self, String> {
        let name = name.map(server_name).transpose()?;
        let paths = paths(identity.as_ref(), Some(&ca));
        let make = move || {
            let builder = versions(ClientConfig::builder_with_provider(provider()))
                .with_root_certificates(authorities(&ca)?);
            let mut config = match &identity {
                Some(identity) => identity.present(|chain, key| builder.with_client_auth_cert(chain, key))?,
                None => builder.with_no_client_auth(),
            };
            // A memcached that verifies its clients answers an attempt to resume with a fatal alert.
            config.resumption = Resumption::disabled();
            Ok(config)
        };
        Ok(Self { config: Watched::new(paths, make)?, name })
    }

    /// The caller bounds the time.
    pub async fn connect(&self, address: &str) -> io::Result<Stream> {
        let name = match (&self.name, address.parse()) {
            (Some(name), _) => Ok(name.clone()),
            (None, Ok(Address::Tcp { host, .. })) => server_name(&host),
            (None, _) => server_name("localhost"),
        };
        let session = ClientConnection::new(self.config.get(), name.map_err(io::Error::other)?);
        Secured::open(Stream::connect(address).await?, session.map_err(io::Error::other)?.into()).await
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
        use AlertDescription::{BadCertificate, CertificateExpired, CertificateRequired, CertificateUnknown};
        use AlertDescription::{DecryptError, UnknownCA, UnsupportedCertificate};
        use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage, NoCertificatesPresented};
        match &self.0 {
            InvalidMessage(rustls::InvalidMessage::InvalidContentType) => {
                write!(formatter, "it does not speak TLS")
            }
            InvalidCertificate(reason) => write!(formatter, "its certificate is not trusted: {reason}"),
            NoCertificatesPresented => write!(formatter, "it showed no client certificate"),
            AlertReceived(CertificateRequired) => write!(formatter, "it needs a client certificate"),
            AlertReceived(
                alert @ (BadCertificate
                | CertificateExpired
                | CertificateUnknown
                | DecryptError
                | UnknownCA
                | UnsupportedCertificate),
            ) => write!(formatter, "it does not trust the certificate it was shown ({alert:?})"),
            error => write!(formatter, "TLS failed: {error}"),
        }
    }
}
