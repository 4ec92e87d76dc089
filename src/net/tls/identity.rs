//! A certificate chain and its private key, and the checks that the two can be used together.

use std::path::PathBuf;

use rustls::pki_types::CertificateDer;
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use x509_cert::der::{Decode, Encode};
use x509_cert::{Certificate, Version};

use super::error::TlsConfigError;
use super::flaw::{Flaw, unusable_key_type};
use super::pem;
use super::provider::provider;

/// PEM files with a certificate chain and its private key. They may be one file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TlsIdentity {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// hashmask cannot verify a version 1 certificate, but can present one to a peer that uses
    /// OpenSSL.
    is_for_hashmask: bool,
}

impl TlsIdentity {
    /// Without a `key`, the key is in the certificate's file.
    pub fn new(cert: PathBuf, key: Option<PathBuf>) -> Self {
        Self {
            key: key.unwrap_or_else(|| cert.clone()),
            cert,
            is_for_hashmask: false,
        }
    }

    /// The same identity, to be presented to other hashmask processes.
    pub fn within_cluster(self) -> Self {
        Self {
            is_for_hashmask: true,
            ..self
        }
    }

    pub(super) fn load(&self) -> Result<CertifiedKey, TlsConfigError> {
        let private_key = pem::read_private_key(&self.key)?;
        let chain = pem::read_certificates(&self.cert)?;
        let key_type = unusable_key_type(private_key.secret_der());
        let Ok(signer) = provider().key_provider.load_private_key(private_key) else {
            return Err(TlsConfigError::Flawed {
                path: self.key.clone(),
                flaw: Flaw::Key(key_type),
            });
        };
        let certified = self.public_key_in(&chain[0])?;
        if signer.public_key().is_some_and(|own| *own != *certified) {
            return Err(TlsConfigError::KeyMismatch {
                key: self.key.clone(),
                cert: self.cert.clone(),
            });
        }
        Ok(CertifiedKey::new(chain, signer))
    }

    fn public_key_in(&self, der: &CertificateDer<'_>) -> Result<Vec<u8>, TlsConfigError> {
        let error = match ParsedCertificate::try_from(der) {
            Ok(parsed) => return Ok(parsed.subject_public_key_info().to_vec()),
            Err(error) => error,
        };
        let path = self.cert.clone();
        let version_1 = Certificate::from_der(der)
            .ok()
            .filter(|certificate| certificate.tbs_certificate().version() == Version::V1);
        match version_1 {
            None => Err(TlsConfigError::InvalidCertificate { path, error }),
            Some(_) if self.is_for_hashmask => Err(TlsConfigError::Flawed {
                path,
                flaw: Flaw::Version1,
            }),
            Some(certificate) => {
                let key = certificate.tbs_certificate().subject_public_key_info();
                Ok(key.to_der().unwrap_or_default())
            }
        }
    }
}
