//! Reads certificates and keys from PEM files. An error names the file, and never quotes a key.

use std::path::{Path, PathBuf};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use x509_cert::der::{Decode, Encode};
use x509_cert::{Certificate, Version};

use super::flaw::{Flaw, unusable_kind};
use super::provider;
use crate::net::watched;

/// How a DER file begins.
const SEQUENCE_TAG: u8 = 0x30;

/// PEM files with a certificate chain and its private key. They may be one file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TlsIdentity {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// hashmask cannot verify a version 1 certificate, but can show one to a peer that does, as OpenSSL's do.
    is_for_hashmask: bool,
}

impl TlsIdentity {
    /// Without a file of its own, the key is in the certificate's.
    pub fn new(cert: PathBuf, key: Option<PathBuf>) -> Self {
        Self {
            key: key.unwrap_or_else(|| cert.clone()),
            cert,
            is_for_hashmask: false,
        }
    }

    /// For showing to other hashmask processes.
    pub fn within_cluster(self) -> Self {
        Self {
            is_for_hashmask: true,
            ..self
        }
    }

    pub(super) fn load(&self) -> Result<CertifiedKey, String> {
        let (cert, key) = (self.cert.display(), self.key.display());
        let private = private_key(&self.key)?;
        let chain = certificates(&self.cert)?;
        let kind = unusable_kind(private.secret_der());
        let signer = (provider().key_provider.load_private_key(private))
            .map_err(|_| format!("{key} {}", Flaw::Key(kind)))?;
        let public = match (
            ParsedCertificate::try_from(&chain[0]),
            Certificate::from_der(&chain[0]),
        ) {
            (Ok(parsed), _) => parsed.subject_public_key_info().to_vec(),
            (Err(_), Ok(old)) if old.tbs_certificate().version() == Version::V1 => {
                if self.is_for_hashmask {
                    return Err(format!("{cert} {}", Flaw::Version1));
                }
                old.tbs_certificate()
                    .subject_public_key_info()
                    .to_der()
                    .unwrap_or_default()
            }
            (Err(error), _) => {
                return Err(format!("cannot use the certificate in {cert}: {error}"));
            }
        };
        if signer.public_key().is_some_and(|own| *own != *public) {
            return Err(format!("{key} is not the key of the certificate in {cert}"));
        }
        Ok(CertifiedKey::new(chain, signer))
    }
}

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let (contents, name) = (watched::read(path)?, path.display());
    match CertificateDer::pem_slice_iter(&plain_text(&contents)).collect::<Result<Vec<_>, _>>() {
        Ok(all) if !all.is_empty() => Ok(all),
        _ if Certificate::from_der(&contents).is_ok() => Err(format!(
            "{name} is in DER format, and PEM is needed; convert it with `openssl x509 -inform der -in {} -out new.crt`",
            quoted(path)
        )),
        _ => Err(format!("{name} holds no certificate in PEM format")),
    }
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    let (contents, name) = (watched::read(path)?, path.display());
    let text = plain_text(&contents);
    let has = |words: &str| memchr::memmem::find(&text, words.as_bytes()).is_some();
    let command = format!("`openssl pkey -in {} -out new.key`", quoted(path));
    // The parser's own error could quote a line of the key.
    PrivateKeyDer::from_pem_slice(&text).map_err(|_| {
        let advice = if has("BEGIN ENCRYPTED PRIVATE KEY") || has("Proc-Type: 4,ENCRYPTED") {
            format!("; remove its passphrase with {command}")
        } else if contents.first() == Some(&SEQUENCE_TAG) {
            format!("; if it is in DER format, convert it with {command}")
        } else if has("BEGIN CERTIFICATE") {
            ", only a certificate; give the key's own file as well".to_owned()
        } else {
            String::new()
        };
        format!("{name} holds no unencrypted private key in PEM format{advice}")
    })
}

/// PEM is ASCII. Dropping every other byte, and NUL, undoes UTF-16 and removes byte-order marks, even those
/// that `cat` has left in the middle. Indentation, as from a YAML file, goes too.
fn plain_text(contents: &[u8]) -> Vec<u8> {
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

/// As a word of a shell's command.
fn quoted(path: &Path) -> String {
    format!("'{}'", path.to_string_lossy().replace('\'', r"'\''"))
}
