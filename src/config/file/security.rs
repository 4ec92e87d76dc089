//! The settings for TLS and logins. The files that they name are read here, so that a bad one is an
//! error with a line.

use std::path::PathBuf;

use super::error::{LineError, Mistake};
use super::tree::Section;
use crate::config::value::ValueError;
use crate::net::accept::AccessPolicy;
use crate::net::auth::{Logins, ServerLogin};
use crate::net::tls::{Acceptor, Connector, TlsIdentity};

/// Who may use a listener.
pub fn access_policy(listener: &Section<'_>) -> Result<AccessPolicy, LineError> {
    require_with(listener, "tls-cert", &["tls-key", "tls-client-ca"])?;
    let key = listener.get("tls-key", path)?;
    let client_ca = listener.get("tls-client-ca", path)?;
    let tls = listener.get("tls-cert", |cert| {
        Acceptor::load(TlsIdentity::new(cert.into(), key), client_ca).map_err(ValueError::from)
    })?;
    let logins = listener.get("auth-file", |file| {
        Logins::load(file.into()).map_err(ValueError::from)
    })?;
    Ok(AccessPolicy { tls, logins })
}

/// TLS to a pool's servers.
pub fn connector(pool: &Section<'_>) -> Result<Option<Connector>, LineError> {
    require_with(pool, "tls-ca", &["tls-cert", "tls-name"])?;
    require_with(pool, "tls-cert", &["tls-key"])?;
    let key = pool.get("tls-key", path)?;
    let name = pool.get("tls-name", |name| Ok(name.to_owned()))?;
    let cert = pool.get("tls-cert", path)?;
    let identity = cert.map(|cert| TlsIdentity::new(cert, key));
    pool.get("tls-ca", |ca| {
        Connector::load(ca.into(), identity, name.as_deref()).map_err(ValueError::from)
    })
}

/// The login to a pool's servers.
pub fn server_login(pool: &Section<'_>) -> Result<Option<ServerLogin>, LineError> {
    require_with(pool, "user", &["password-file"])?;
    require_with(pool, "password-file", &["user"])?;
    let user = pool.get("user", |user| {
        ServerLogin::check_user(user)?;
        Ok(user.to_owned())
    })?;
    pool.get("password-file", |file| {
        ServerLogin::load(&user.unwrap_or_default(), file.into()).map_err(ValueError::from)
    })
}

/// Refuses any of `dependents` without `needed`, since ignoring it would silently leave traffic
/// unprotected.
fn require_with(
    section: &Section<'_>,
    needed: &'static str,
    dependents: &[&'static str],
) -> Result<(), LineError> {
    if section.find(needed).is_some() {
        return Ok(());
    }
    for &key in dependents {
        if let Some(element) = section.find(key) {
            return Err(element.error(Mistake::NeedsKey { key, needed }));
        }
    }
    Ok(())
}

fn path(text: &str) -> Result<PathBuf, ValueError> {
    Ok(text.into())
}
