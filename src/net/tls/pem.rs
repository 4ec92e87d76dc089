//! Reads certificates and keys from PEM files.

use std::path::Path;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_cert::Certificate;
use x509_cert::der::Decode;

use super::error::{KeyFileContents, TlsConfigError};
use crate::net::watched;

/// How a DER file begins.
const SEQUENCE_TAG: u8 = 0x30;

/// Returns at least one certificate.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsConfigError> {
    let contents = watched::read(path)?;
    match CertificateDer::pem_slice_iter(&normalize(&contents)).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ if Certificate::from_der(&contents).is_ok() => {
            Err(TlsConfigError::DerCertificate(path.to_owned()))
        }
        _ => Err(TlsConfigError::NoCertificate(path.to_owned())),
    }
}

pub fn read_private_key(path: &Path) -> Result<PrivateKeyDer<'static>, TlsConfigError> {
    let contents = watched::read(path)?;
    let text = normalize(&contents);
    // The parser's own error is dropped, since it could quote a line of the key.
    if let Ok(key) = PrivateKeyDer::from_pem_slice(&text) {
        return Ok(key);
    }
    let has = |words: &str| memchr::memmem::find(&text, words.as_bytes()).is_some();
    let found = if has("BEGIN ENCRYPTED PRIVATE KEY") || has("Proc-Type: 4,ENCRYPTED") {
        KeyFileContents::EncryptedKey
    } else if contents.first() == Some(&SEQUENCE_TAG) {
        KeyFileContents::Der
    } else if has("BEGIN CERTIFICATE") {
        KeyFileContents::Certificate
    } else {
        KeyFileContents::Unknown
    };
    Err(TlsConfigError::NoPrivateKey {
        path: path.to_owned(),
        found,
    })
}

/// PEM is ASCII. Dropping NULs and all bytes that are not ASCII undoes UTF-16 and removes
/// byte-order marks, even those that `cat` has left in the middle. Indentation, as from a YAML
/// file, is removed too.
fn normalize(contents: &[u8]) -> Vec<u8> {
    let ascii: Vec<u8> = contents
        .iter()
        .copied()
        .filter(|byte| (1..0x80).contains(byte))
        .collect();
    let lines: Vec<_> = ascii
        .split(|byte| b"\r\n".contains(byte))
        .map(<[u8]>::trim_ascii)
        .collect();
    lines.join(&b'\n')
}
