//! Decides whether to trust a peer's certificate.
//!
//! rustls decides, with one addition. `openssl req -x509` marks a certificate as an authority,
//! which rustls refuses from a peer. Such a certificate is accepted here if it is itself in the
//! file of trusted authorities, since whoever holds its key could sign any other certificate. Its
//! dates, purposes and names are still checked.

use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, RootCertStore,
    SignatureScheme,
};
use x509_cert::der::oid::db::rfc5280::{ID_KP_CLIENT_AUTH, ID_KP_SERVER_AUTH};
use x509_cert::der::oid::{AssociatedOid, ObjectIdentifier};
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, NameConstraints, SubjectAltName};
use x509_cert::{Certificate, TbsCertificate, Version};

use super::error::TlsConfigError;
use super::flaw::{Flaw, unusable_key_type};
use super::pem;
use super::provider::provider;

/// `V` is rustls's verifier, of servers or of clients.
#[derive(Debug)]
pub struct Verifier<V: ?Sized> {
    trusted: Vec<CertificateDer<'static>>,
    standard: Arc<V>,
}

pub fn of_servers(path: &Path) -> Result<Arc<dyn ServerCertVerifier>, TlsConfigError> {
    let trusted = pem::read_certificates(path)?;
    let roots = root_store(&trusted, path)?;
    let standard = WebPkiServerVerifier::builder_with_provider(roots, provider()).build()?;
    Ok(Arc::new(Verifier { trusted, standard }))
}

pub fn of_clients(path: &Path) -> Result<Arc<dyn ClientCertVerifier>, TlsConfigError> {
    let trusted = pem::read_certificates(path)?;
    let roots = root_store(&trusted, path)?;
    let standard = WebPkiClientVerifier::builder_with_provider(roots, provider()).build()?;
    Ok(Arc::new(Verifier { trusted, standard }))
}

/// Fails unless at least one of the authorities, which came from `path`, is usable.
fn root_store(
    authorities: &[CertificateDer<'static>],
    path: &Path,
) -> Result<Arc<RootCertStore>, TlsConfigError> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(authorities.iter().cloned());
    let unusable_types: Vec<_> = store
        .roots
        .iter()
        .filter_map(|root| unusable_key_type(&root.subject_public_key_info))
        .collect();
    if unusable_types.len() < store.roots.len() {
        return Ok(Arc::new(store));
    }
    let path = path.to_owned();
    Err(match unusable_types.first() {
        Some(key_type) => TlsConfigError::Flawed {
            path,
            flaw: Flaw::AuthorityKey(key_type),
        },
        None => TlsConfigError::NoAuthority(path),
    })
}

/// What a peer's certificate has to be valid for.
enum PeerRole<'a> {
    Server(&'a ServerName<'a>),
    Client,
}

impl<V: ?Sized> Verifier<V> {
    /// A second look at a certificate that rustls has refused: accepts it, or explains the refusal.
    fn reconsider(
        &self,
        der: &CertificateDer<'_>,
        role: PeerRole<'_>,
        now: UnixTime,
        refusal: Error,
    ) -> Result<(), Error> {
        let Ok(certificate) = Certificate::from_der(der) else {
            return Err(refusal);
        };
        let fields = certificate.tbs_certificate();
        let is_trusted = self.trusted.iter().any(|trusted| trusted == der);
        if is_trusted && is_authority(fields) && !has_extension::<NameConstraints>(fields) {
            return check_trusted(der, fields, role, now);
        }
        Err(explain(fields, role, &refusal).map_or(refusal, Error::from))
    }
}

fn is_authority(fields: &TbsCertificate) -> bool {
    matches!(fields.get_extension::<BasicConstraints>(), Ok(Some((_, constraints))) if constraints.ca)
}

fn has_extension<T: AssociatedOid>(fields: &TbsCertificate) -> bool {
    fields
        .extensions()
        .into_iter()
        .flatten()
        .any(|extension| extension.extn_id == T::OID)
}

/// Checks a certificate that is itself a trusted authority.
fn check_trusted(
    der: &CertificateDer<'_>,
    fields: &TbsCertificate,
    role: PeerRole<'_>,
    time: UnixTime,
) -> Result<(), Error> {
    // This refuses a critical extension that is not understood.
    let parsed = ParsedCertificate::try_from(der)?;
    let not_before = UnixTime::since_unix_epoch(fields.validity().not_before.to_unix_duration());
    let not_after = UnixTime::since_unix_epoch(fields.validity().not_after.to_unix_duration());
    if time < not_before {
        return Err(CertificateError::NotValidYetContext { time, not_before }.into());
    }
    if time > not_after {
        return Err(CertificateError::ExpiredContext { time, not_after }.into());
    }
    let allows = |usage: ObjectIdentifier| match fields.get_extension::<ExtendedKeyUsage>() {
        Ok(Some((_, usages))) => usages.0.contains(&usage),
        Ok(None) => true,
        Err(_) => false,
    };
    match role {
        PeerRole::Client if allows(ID_KP_CLIENT_AUTH) => Ok(()),
        PeerRole::Server(name) if allows(ID_KP_SERVER_AUTH) => check_name(&parsed, fields, name),
        _ => Err(CertificateError::InvalidPurpose.into()),
    }
}

/// As in OpenSSL, the common name counts when there is no alternative name.
fn check_name(
    parsed: &ParsedCertificate<'_>,
    fields: &TbsCertificate,
    name: &ServerName<'_>,
) -> Result<(), Error> {
    if has_extension::<SubjectAltName>(fields) {
        return verify_server_name(parsed, name);
    }
    match fields.subject().common_name() {
        Ok(Some(common)) if common.value().eq_ignore_ascii_case(&name.to_str()) => Ok(()),
        _ => Err(Flaw::NoAlternativeName(name.to_str().into_owned()).into()),
    }
}

/// The flaw behind a refusal, or `None` where rustls's own words will do.
fn explain(fields: &TbsCertificate, role: PeerRole<'_>, refusal: &Error) -> Option<Flaw> {
    use CertificateError::{NotValidForNameContext, Other};
    use CertificateError::{
        UnsupportedSignatureAlgorithmContext, UnsupportedSignatureAlgorithmForPublicKeyContext,
    };
    let Error::InvalidCertificate(reason) = refusal else {
        return None;
    };
    if fields.version() == Version::V1 {
        return Some(Flaw::Version1);
    }
    if let Some(kind) =
        unusable_key_type(&fields.subject_public_key_info().algorithm.to_der().ok()?)
    {
        return Some(Flaw::Key(Some(kind)));
    }
    match (reason, role) {
        (Other(_), _) if is_authority(fields) => Some(Flaw::MarkedAsAuthority),
        (
            UnsupportedSignatureAlgorithmContext { .. }
            | UnsupportedSignatureAlgorithmForPublicKeyContext { .. },
            _,
        ) => Some(Flaw::Signature),
        (NotValidForNameContext { .. }, PeerRole::Server(name))
            if !has_extension::<SubjectAltName>(fields) =>
        {
            Some(Flaw::NoAlternativeName(name.to_str().into_owned()))
        }
        _ => None,
    }
}

impl From<Flaw> for Error {
    fn from(flaw: Flaw) -> Self {
        CertificateError::Other(OtherError(Arc::new(flaw))).into()
    }
}

/// The peer's proof that it holds the certificate's key is left wholly to rustls.
macro_rules! standard_signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.standard
                .verify_tls12_signature(message, certificate, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.standard
                .verify_tls13_signature(message, certificate, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.standard.supported_verify_schemes()
        }
    };
}

impl ServerCertVerifier for Verifier<WebPkiServerVerifier> {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.standard
            .verify_server_cert(certificate, intermediates, name, ocsp_response, now)
            .or_else(|refusal| {
                self.reconsider(certificate, PeerRole::Server(name), now, refusal)
                    .map(|()| ServerCertVerified::assertion())
            })
    }

    standard_signature_checks!();
}

impl ClientCertVerifier for Verifier<dyn ClientCertVerifier> {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.standard.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.standard
            .verify_client_cert(certificate, intermediates, now)
            .or_else(|refusal| {
                self.reconsider(certificate, PeerRole::Client, now, refusal)
                    .map(|()| ClientCertVerified::assertion())
            })
    }

    standard_signature_checks!();
}
