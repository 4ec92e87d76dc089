//! `hashmask check`: reads a config file as the proxy would, and says what it means or what is
//! wrong with it.

use std::io::{self, Write};
use std::path::PathBuf;

use humantime::format_duration;

use crate::cli::flags::ConfigFileFlags;
use crate::cli::output::CommandResult;
use crate::config::{
    self, Backend, Config, ListenerConfig, OnReadError, PoolConfig, ServerEntry, StockConfig,
};
use crate::net::Address;
use crate::placement::ring::Server;
use crate::stock::{self, discovery};

#[derive(clap::Args)]
pub struct Args {
    /// A hashmask TOML file or a twemproxy YAML file
    #[arg(required_unless_present = "config")]
    file: Option<PathBuf>,
    /// The same, as `hashmask proxy` is given it
    #[arg(long, value_name = "FILE", conflicts_with = "file")]
    config: Option<PathBuf>,
    /// Look up the servers of dns+, elasticache+ and the like, and fail if that fails
    #[arg(long)]
    resolve: bool,
    #[command(flatten)]
    config_file: ConfigFileFlags,
}

pub fn run(args: Args) -> CommandResult {
    let path = args
        .file
        .or(args.config)
        .expect("clap requires one of the two");
    let mut loaded = config::load(&path, args.config_file.redis_pools())?;
    stock::add_ring_remarks(&mut loaded);
    if args.resolve {
        let backends = loaded.config.pools.iter_mut().map(|pool| &mut pool.backend);
        for result in discovery::resolve_blocking(backends.collect()) {
            result?;
        }
    }
    let mut out = io::stdout().lock();
    describe(&loaded.config, &mut out)?;
    for note in &loaded.notes {
        writeln!(out, "note: {}", note.in_file(&path))?;
    }
    if let Some(note) = loaded.config.unused_read_setting() {
        writeln!(out, "note: {note}")?;
    }
    for warning in &loaded.warnings {
        writeln!(out, "warning: {}", warning.in_file(&path))?;
    }
    writeln!(out, "{} is valid", path.display())?;
    Ok(())
}

fn describe(config: &Config, out: &mut impl Write) -> io::Result<()> {
    for listener in &config.listeners {
        describe_listener(listener, &config.pools, out)?;
    }
    for pool in &config.pools {
        describe_pool(pool, out)?;
    }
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
    if config.disable_dump {
        writeln!(out, "key listing disabled")?;
    }
    if let Some(address) = &config.discovery_address {
        writeln!(
            out,
            "ElastiCache's auto discovery is answered with {address}"
        )?;
    }
    if let Some(zone) = &config.zone {
        writeln!(
            out,
            "reads from a cluster go first to a copy in the zone {zone:?}"
        )?;
    }
    if !config.replay_deletes.is_zero() {
        let time = format_duration(config.replay_deletes);
        writeln!(out, "failed deletes are replayed for up to {time}")?;
    }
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

fn describe_listener(
    listener: &ListenerConfig,
    pools: &[PoolConfig],
    out: &mut impl Write,
) -> io::Result<()> {
    write!(
        out,
        "listen {} -> {}",
        listener.address, pools[listener.pool].name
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
            route.prefix, pools[route.pool].name
        )?;
    }
    Ok(())
}

fn describe_pool(pool: &PoolConfig, out: &mut impl Write) -> io::Result<()> {
    let failure = match pool.on_read_error {
        OnReadError::Miss => "a miss",
        OnReadError::Error => "an error",
    };
    let timeout = format_duration(pool.timeout);
    writeln!(
        out,
        "pool {}: timeout {timeout}, a failed read is {failure}",
        pool.name
    )?;
    match &pool.backend {
        Backend::Cluster(nodes) => {
            for node in nodes {
                writeln!(out, "  node {node}")?;
            }
            Ok(())
        }
        Backend::Servers(servers) => {
            describe_stock_settings(servers, out)?;
            let mut members = servers.addresses.iter().zip(servers.members());
            members.try_for_each(|(address, server)| describe_server(address, server, out))
        }
        Backend::Discovered(pool) => {
            describe_stock_settings(pool.stand_in(), out)?;
            pool.entries().iter().try_for_each(|entry| match entry {
                ServerEntry::Fixed(address, server) => describe_server(address, server, out),
                ServerEntry::Source(source, weight) => {
                    writeln!(out, "  servers from {source}, weight {weight} each")
                }
            })
        }
    }
}

fn describe_stock_settings(servers: &StockConfig, out: &mut impl Write) -> io::Result<()> {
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
    if let Some(login) = &servers.login {
        write!(out, ", logging in as {}", login.user())?;
    }
    let on_or_off = |flag| if flag { "on" } else { "off" };
    writeln!(
        out,
        ", rehash {}, scrub {}",
        on_or_off(servers.rehash),
        on_or_off(servers.scrub)
    )
}

fn describe_server(address: &Address, server: &Server, out: &mut impl Write) -> io::Result<()> {
    let hashed = Address::Tcp {
        host: server.host.clone(),
        port: server.port.unwrap_or_default(),
    };
    let name = match &server.name {
        Some(name) => format!(", named {name}"),
        None if address.ip() != hashed.ip() => format!(", placed as {hashed}"),
        None => String::new(),
    };
    match server.points.len() {
        0 => writeln!(out, "  server {address}, weight {}{name}", server.weight),
        count => writeln!(out, "  server {address}, {count} given points{name}"),
    }
}
