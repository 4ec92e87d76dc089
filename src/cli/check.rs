//! `hashmask check`: reads a config file as the proxy would, and says what it means or what is wrong with it.

use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;

use humantime::format_duration;

use super::flags::Reading;
use crate::config::{Backend, Config, Loaded, OnReadError, PoolConfig};

#[derive(clap::Args)]
pub struct Args {
    /// A hashmask TOML file or a twemproxy YAML file
    #[arg(required_unless_present = "config")]
    file: Option<PathBuf>,
    /// The same, as `hashmask proxy` is given it
    #[arg(long, value_name = "FILE", conflicts_with = "file")]
    config: Option<PathBuf>,
    #[command(flatten)]
    reading: Reading,
}

pub fn run(args: Args) -> Result<(), Box<dyn Error>> {
    let path = args.file.or(args.config).ok_or("name the file to check")?;
    let mut loaded = crate::config::load(&path, args.reading.redis())?;
    crate::stock::add_ring_remarks(&mut loaded);
    let Loaded {
        config,
        notes,
        warnings,
        ..
    } = loaded;
    let mut out = io::stdout().lock();
    describe(&config, &mut out)?;
    for note in &notes {
        writeln!(out, "note: {}", note.in_file(&path))?;
    }
    for warning in &warnings {
        writeln!(out, "warning: {}", warning.in_file(&path))?;
    }
    Ok(writeln!(out, "{} is valid", path.display())?)
}

fn describe(config: &Config, out: &mut impl Write) -> io::Result<()> {
    for listener in &config.listeners {
        write!(
            out,
            "listen {} -> {}",
            listener.address, config.pools[listener.pool].name
        )?;
        if let Some(mode) = listener.socket_mode {
            write!(out, ", mode {mode:03o}")?;
        }
        if listener.reuse_port {
            write!(out, ", sharing the port")?;
        }
        if listener.access.tls.is_some() {
            write!(out, ", over TLS")?;
        }
        if listener.access.logins.is_some() {
            write!(out, ", with a login")?;
        }
        if let Some(limit) = listener.max_connections {
            write!(out, ", at most {limit} connections")?;
        }
        writeln!(out)?;
        for route in &listener.routes {
            writeln!(
                out,
                "  prefix {:?} -> {}",
                route.prefix, config.pools[route.pool].name
            )?;
        }
    }
    config
        .pools
        .iter()
        .try_for_each(|pool| describe_pool(pool, out))?;
    let flush = if config.disable_flush_all {
        "disabled"
    } else {
        "allowed"
    };
    writeln!(
        out,
        "items up to {} bytes, {} connections, flush_all {flush}",
        config.max_item_size, config.max_connections
    )?;
    if config.busy_poll.is_zero() {
        writeln!(out, "workers never poll")
    } else {
        writeln!(
            out,
            "workers poll for up to {}",
            format_duration(config.busy_poll)
        )
    }
}

fn describe_pool(pool: &PoolConfig, out: &mut impl Write) -> io::Result<()> {
    let failure = if pool.on_read_error == OnReadError::Miss {
        "a miss"
    } else {
        "an error"
    };
    writeln!(
        out,
        "pool {}: timeout {}, a failed read is {failure}",
        pool.name,
        format_duration(pool.timeout)
    )?;
    let servers = match &pool.backend {
        Backend::Cluster(nodes) => {
            return nodes
                .iter()
                .try_for_each(|node| writeln!(out, "  node {node}"));
        }
        Backend::Servers(servers) => servers,
    };
    let placement = servers.placement();
    write!(
        out,
        "  {} with {}",
        placement.distribution.name(),
        placement.hash.name()
    )?;
    if let Some(tag) = placement.hash_tag {
        write!(out, ", hash tag {}", tag.escape_ascii())?;
    }
    if servers.tls.is_some() {
        write!(out, ", over TLS")?;
    }
    let on = |flag| if flag { "on" } else { "off" };
    writeln!(
        out,
        ", rehash {}, scrub {}",
        on(servers.rehash),
        on(servers.scrub)
    )?;
    for (address, server) in servers.addresses.iter().zip(servers.members()) {
        let name = server
            .name
            .as_ref()
            .map(|name| format!(", named {name}"))
            .unwrap_or_default();
        match server.points.len() {
            0 => writeln!(out, "  server {address}, weight {}{name}", server.weight)?,
            count => writeln!(out, "  server {address}, {count} given points{name}")?,
        }
    }
    Ok(())
}
