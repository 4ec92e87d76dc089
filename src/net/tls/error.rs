//! Why TLS settings cannot be loaded, and why a TLS connection failed, in words that say what to
//! do.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use rustls::server::VerifierBuilderError;
use rustls::{AlertDescription, CertificateError};

use super::flaw::{Flaw, USABLE_KEYS};
use crate::net::watched::WatchedFileError;

/// A message names the file at fault, and never quotes a key.
#[derive(Debug, thiserror::Error)]
pub enum TlsConfigError {
    #[error(transparent)]
    File(#[from] WatchedFileError),
    #[error("{} holds no certificate in PEM format", .0.display())]
    NoCertificate(PathBuf),
    #[error(
        "{} is in DER format, and PEM is needed; convert it with `openssl x509 -inform der -in {} -out new.crt`",
        .0.display(),
        shell_quoted(.0)
    )]
    DerCertificate(PathBuf),
    #[error("{} holds no unencrypted private key in PEM format{}", path.display(), found.advice(path))]
    NoPrivateKey {
        path: PathBuf,
        found: KeyFileContents,
    },
    #[error("{} {flaw}", path.display())]
    Flawed { path: PathBuf, flaw: Flaw },
    #[error("cannot use the certificate in {}: {error}", path.display())]
    InvalidCertificate { path: PathBuf, error: rustls::Error },
    #[error("{} is not the key of the certificate in {}", key.display(), cert.display())]
    KeyMismatch { key: PathBuf, cert: PathBuf },
    #[error("{} holds no usable certificate", .0.display())]
    NoAuthority(PathBuf),
    #[error(transparent)]
    Verifier(#[from] VerifierBuilderError),
    #[error("{0:?} is not a name that a certificate can be for")]
    InvalidServerName(String),
}

/// What a file seems to hold in place of a usable private key.
#[derive(Clone, Copy, Debug)]
pub enum KeyFileContents {
    EncryptedKey,
    Der,
    Certificate,
    Unknown,
}

impl KeyFileContents {
    fn advice(self, path: &Path) -> String {
        let command = format!("`openssl pkey -in {} -out new.key`", shell_quoted(path));
        match self {
            Self::EncryptedKey => format!("; remove its passphrase with {command}"),
            Self::Der => format!("; if it is in DER format, convert it with {command}"),
            Self::Certificate => ", only a certificate; give the key's own file as well".to_owned(),
            Self::Unknown => String::new(),
        }
    }
}

fn shell_quoted(path: &Path) -> String {
    format!("'{}'", path.to_string_lossy().replace('\'', r"'\''"))
}

/// A failure of TLS itself, and not of the network under it. In the messages, "it" is the peer.
#[derive(Debug, thiserror::Error)]
pub struct TlsError(rustls::Error);

impl TlsError {
    pub(super) fn wrap(error: rustls::Error) -> io::Error {
        io::Error::other(Self(error))
    }

    /// The failure of TLS that `error` carries, if any.
    pub fn within(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }
}

impl fmt::Display for TlsError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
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
