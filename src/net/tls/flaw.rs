//! What can be wrong with a certificate or a key, in words that say how to make a good one.

use std::fmt;

use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::oid::db::{rfc5912, rfc8410};

const NEW_CERTIFICATE: &str = "make a new one with `openssl req -x509 -noenc -newkey ec -pkeyopt \
    ec_paramgen_curve:P-256 -days 365 -subj /CN=localhost -addext subjectAltName=DNS:localhost,IP:127.0.0.1 \
    -addext basicConstraints=CA:FALSE -keyout new.key -out new.crt`, with your own names, and add \
    `-CA ca.crt -CAkey ca.key` to have an authority sign it";
const NEW_AUTHORITY: &str = "make a new authority with `openssl req -x509 -noenc -newkey ec -pkeyopt \
    ec_paramgen_curve:P-256 -days 3650 -subj /CN=ca -keyout ca.key -out ca.crt`, and have it sign the \
    certificates again";
pub const USABLE_KEYS: &str = "P-256, P-384, Ed25519, or RSA of 2048 to 4096 bits";

const SECP256K1: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.10");
const UNUSABLE_KEYS: [(ObjectIdentifier, &str); 6] = [
    (rfc5912::SECP_521_R_1, "P-521"),
    (rfc5912::SECP_224_R_1, "P-224"),
    (SECP256K1, "secp256k1"),
    (rfc8410::ID_ED_448, "Ed448"),
    (rfc5912::ID_DSA, "DSA"),
    (rfc5912::ID_RSASSA_PSS, "RSA-PSS"),
];

/// A message follows the name of the certificate or file that has the flaw.
#[derive(Debug, thiserror::Error)]
pub enum Flaw {
    Version1,
    /// The key is of a type that cannot be used, which is named if it is known.
    Key(Option<&'static str>),
    /// No authority in a file has a usable key. This names the type of the first.
    AuthorityKey(&'static str),
    Signature,
    MarkedAsAuthority,
    /// With the name that the certificate had to be for.
    NoAlternativeName(String),
}

impl fmt::Display for Flaw {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Version1 => write!(
                formatter,
                "is X.509 version 1, and only version 3 can be verified"
            )?,
            Self::Key(Some(kind)) => write!(
                formatter,
                "has a key of type {kind}, and needs {USABLE_KEYS}"
            )?,
            Self::Key(None) => write!(formatter, "has a key that is not {USABLE_KEYS}")?,
            Self::AuthorityKey(kind) => {
                return write!(
                    formatter,
                    "has a key of type {kind}, and needs {USABLE_KEYS}; {NEW_AUTHORITY}"
                );
            }
            Self::Signature => write!(
                formatter,
                "is signed in a way that cannot be verified: with SHA-1, or by a key that is not {USABLE_KEYS}"
            )?,
            Self::MarkedAsAuthority => write!(
                formatter,
                "is marked as an authority (CA:TRUE), and is not itself in the file of trusted authorities"
            )?,
            Self::NoAlternativeName(name) => write!(
                formatter,
                "has no subject alternative name, and needs one for {name}"
            )?,
        }
        write!(formatter, "; {NEW_CERTIFICATE}")
    }
}

/// The type of a private or public key, if *ring* cannot use it. The type's identifier is in the
/// key's encoding.
pub fn unusable_key_type(der: &[u8]) -> Option<&'static str> {
    const OID_TAG: u8 = 6;
    let is_there = |oid: &ObjectIdentifier| {
        let encoded = [&[OID_TAG, oid.as_bytes().len() as u8], oid.as_bytes()].concat();
        memchr::memmem::find(der, &encoded).is_some()
    };
    UNUSABLE_KEYS
        .iter()
        .find(|(oid, _)| is_there(oid))
        .map(|(_, kind)| *kind)
}
