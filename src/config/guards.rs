//! The settings for TLS and logins. Their files are read here, so that a bad one is an error with a line.

use std::path::PathBuf;

use super::Remark;
use super::tree::Section;
use crate::net::accept::AccessPolicy;
use crate::net::auth::Logins;
use crate::net::tls::{Acceptor, Connector, TlsIdentity};

fn path(text: &str) -> Result<PathBuf, String> {
    Ok(text.into())
}

/// A stray setting would otherwise leave traffic in clear without a word.
fn need(section: &Section<'_>, needed: &str, by: &[&str]) -> Result<(), Remark> {
    match by.iter().find_map(|key| Some((key, section.find(key)?))) {
        Some((key, node)) if section.find(needed).is_none() => {
            Err(node.remark(format!("{key} needs {needed}")))
        }
        _ => Ok(()),
    }
}

pub fn gate(listener: &Section<'_>) -> Result<AccessPolicy, Remark> {
    need(listener, "tls-cert", &["tls-key", "tls-client-ca"])?;
    let (key, client_ca) = (
        listener.get("tls-key", path)?,
        listener.get("tls-client-ca", path)?,
    );
    Ok(AccessPolicy {
        tls: listener.get("tls-cert", |cert| {
            Acceptor::new(TlsIdentity::new(cert.into(), key), client_ca)
        })?,
        logins: listener.get("auth-file", |file| Logins::new(file.into()))?,
    })
}

pub fn connector(pool: &Section<'_>) -> Result<Option<Connector>, Remark> {
    need(pool, "tls-ca", &["tls-cert", "tls-name"])?;
    need(pool, "tls-cert", &["tls-key"])?;
    let (key, name) = (
        pool.get("tls-key", path)?,
        pool.get("tls-name", |name| Ok(name.to_owned()))?,
    );
    let identity = pool.get("tls-cert", |cert| Ok(TlsIdentity::new(cert.into(), key)))?;
    pool.get("tls-ca", |ca| {
        Connector::new(ca.into(), identity, name.as_deref())
    })
}
