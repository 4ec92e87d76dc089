//! Writes a detection as a proxy's TOML file.

use std::fmt;

use serde_json::Value;

use super::verdict::Detection;
use crate::config::{StockConfig, value};
use crate::net::Address;
use crate::placement::ring::{DEFAULT_VIRTUAL_NODES, Server};

const USUAL_PORT: u16 = 11211;

pub struct DetectedConfig<'a> {
    /// The pool that was sampled, for how its servers are reached.
    pub pool: &'a StockConfig,
    pub detection: &'a Detection,
}

impl fmt::Display for DetectedConfig<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Detection {
            placement,
            remarks,
            warnings,
            ..
        } = self.detection;
        comment(out, &self.detection.to_string())?;
        for remark in remarks {
            comment(out, remark)?;
        }
        for warning in warnings {
            comment(out, &format!("Warning: {warning}"))?;
        }
        writeln!(out, "\n[[listeners]]")?;
        setting(out, "listen", &format!("127.0.0.1:{}", self.free_port()))?;
        writeln!(out, "\n[pools.main]")?;
        setting(out, "distribution", placement.distribution.name())?;
        setting(out, "hash", placement.hash.name())?;
        if let Some(tag) = placement.hash_tag {
            setting(out, "hash-tag", &String::from_utf8_lossy(&tag))?;
        }
        if placement.virtual_nodes != DEFAULT_VIRTUAL_NODES {
            writeln!(out, "virtual-nodes = {}", placement.virtual_nodes)?;
        }
        self.write_access(out)?;
        if self.pool.discovered_from.is_some() && self.sources().is_none() {
            comment(
                out,
                "A lookup would not give this order or these names, so the list is fixed.",
            )?;
        }
        writeln!(out, "servers = [")?;
        for entry in self.entries() {
            writeln!(out, "  {entry},")?;
        }
        write!(out, "]")
    }
}

impl DetectedConfig<'_> {
    /// memcached's own, unless a server on this machine has it.
    fn free_port(&self) -> u16 {
        let is_taken = |port: u16| {
            self.pool.addresses.iter().any(|address| {
                let is_localhost =
                    matches!(address, Address::Tcp { host, .. } if host == "localhost");
                let is_here = is_localhost || address.ip().is_some_and(|ip| ip.is_loopback());
                is_here && address.port() == Some(port)
            })
        };
        let mut ports = USUAL_PORT..=u16::MAX;
        ports.find(|&port| !is_taken(port)).unwrap_or(USUAL_PORT)
    }

    fn write_access(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tls = self.pool.tls.as_ref().map(|tls| tls.files().absolute());
        // The stored form has the names of the settings, after `tls-`.
        if let Ok(Value::Object(files)) = serde_json::to_value(tls) {
            for (name, file) in files {
                if let Value::String(file) = file {
                    setting(out, &format!("tls-{name}"), &file)?;
                }
            }
        }
        if let Some(login) = &self.pool.login {
            let file = login.password_file();
            let file = std::path::absolute(file).unwrap_or_else(|_| file.to_owned());
            setting(out, "user", login.user())?;
            setting(out, "password-file", &file.to_string_lossy())?;
        }
        Ok(())
    }

    /// The list as it was written, if some of it is looked up, and that would give the same servers.
    fn sources(&self) -> Option<&[String]> {
        let found = self
            .detection
            .servers
            .iter()
            .map(|(at, server)| (at, server));
        let is_unchanged = found.eq(self.pool.addresses.iter().zip(self.pool.members()));
        // For Java's distributions, a source may give addresses where it would give others names.
        let are_hosts_alike = !self.pool.placement().distribution.has_java_labels()
            || self.detection.placement.distribution.has_java_labels();
        let sources = self.pool.discovered_from.as_deref();
        sources.filter(|_| is_unchanged && are_hosts_alike)
    }

    fn entries(&self) -> Vec<String> {
        if let Some(sources) = self.sources() {
            return sources.iter().map(|source| quoted(source)).collect();
        }
        let servers = self.detection.servers.iter();
        servers
            .map(|(address, server)| self.entry(address, server))
            .collect()
    }

    /// Text where that reads back as the same server, and else a table.
    fn entry(&self, address: &Address, server: &Server) -> String {
        let address = address.to_string();
        let distribution = self.detection.placement.distribution;
        let label = distribution.label(server);
        // What was hashed for a server need not be the address that it was reached at.
        let has_own_label = value::unweighted_server(&address)
            .is_ok_and(|(_, read)| distribution.label(&read) == label);
        let name = (server.name.is_some() || !has_own_label).then_some(label);
        let is_plain = name.is_none() && server.weight == 1 && server.points.is_empty();
        if is_plain && value::server(&address).is_ok_and(|(_, read)| read == *server) {
            return quoted(&address);
        }
        let mut fields = vec![format!("address = {}", quoted(&address))];
        if server.weight != 1 {
            fields.push(format!("weight = {}", server.weight));
        }
        fields.extend(name.map(|name| format!("name = {}", quoted(&name))));
        if !server.points.is_empty() {
            fields.push(format!("points = {:?}", server.points));
        }
        format!("{{ {} }}", fields.join(", "))
    }
}

fn setting(out: &mut fmt::Formatter<'_>, key: &str, text: &str) -> fmt::Result {
    writeln!(out, "{key} = {}", quoted(text))
}

/// A socket's path could have a line feed, which would end the comment.
fn comment(out: &mut fmt::Formatter<'_>, text: &str) -> fmt::Result {
    writeln!(out, "# {}", text.replace(char::is_control, "?"))
}

/// JSON's strings are TOML's too, but for the one control character that JSON leaves bare.
fn quoted(text: &str) -> String {
    Value::from(text).to_string().replace('\x7f', "\\u007f")
}
