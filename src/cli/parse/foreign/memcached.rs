//! memcached's flags. A line that has them is answered with hashmask's equivalent, and is never
//! run.

use super::getopt::{ForeignFlag, ForeignLine, GivenFlag, option, switch};
use super::translation::{
    FlagEffect, ForeignProgram, NO_DAEMON, TranslatedLine, becomes, differs, host_and_port, needs,
};
use crate::net::Address;

pub const FLAGS: &[ForeignFlag] = &[
    option('p', "port"),
    option('l', "listen"),
    option('s', "unix-socket"),
    option('a', "unix-mask"),
    option('U', "udp-port"),
    option('m', "memory-limit"),
    option('c', "conn-limit"),
    option('t', "threads"),
    option('I', "max-item-size"),
    switch('v', "verbose"),
    option('P', "pidfile"),
    option('Y', "auth-file"),
    switch('S', "enable-sasl"),
    switch('Z', "enable-ssl"),
    switch('F', "disable-flush-all"),
    option('o', "extended"),
    switch('d', "daemon"),
    option('u', "user"),
    switch('r', "enable-coredumps"),
    switch('k', "lock-memory"),
    switch('L', "enable-largepages"),
    switch('M', "disable-evictions"),
    switch('C', "disable-cas"),
    switch('A', "enable-shutdown"),
    switch('X', "disable-dumping"),
    switch('W', "disable-watch"),
    option('f', "slab-growth-factor"),
    option('n', "slab-min-size"),
    option('R', "max-reqs-per-event"),
    option('b', "listen-backlog"),
    option('B', "protocol"),
    option('e', "memory-file"),
    option('N', "napi-ids"),
    option('D', ""),
    switch('i', "license"),
];

/// How the names of the settings after `-o` begin, once a `no_` is dropped.
const EXTENDED_PREFIXES: &[&str] = &[
    "modern",
    "ssl_",
    "ext_",
    "lru_",
    "slab_",
    "hash",
    "maxconns_fast",
    "idle_timeout",
    "track_sizes",
    "proxy_",
];

/// The hashmask subcommand that the flags are for.
#[derive(Clone, Copy, PartialEq)]
enum TargetCommand {
    Local,
    Node,
    Proxy,
}

pub fn translate(mut line: ForeignLine, subcommand: Option<&str>) -> TranslatedLine {
    let target = match subcommand {
        Some("node") => TargetCommand::Node,
        Some("proxy") => TargetCommand::Proxy,
        None if has_pool(&line) => TargetCommand::Proxy,
        _ => TargetCommand::Local,
    };
    let opening = match target {
        TargetCommand::Node => vec!["node"],
        TargetCommand::Proxy if has_pool(&line) => vec!["proxy"],
        TargetCommand::Proxy => vec!["proxy", "--servers", "HOST:PORT"],
        TargetCommand::Local if subcommand.is_some() => vec!["local"],
        TargetCommand::Local => local_like_memcached(&line),
    };
    line.given = line.given.into_iter().flat_map(split_extended).collect();
    TranslatedLine::new(ForeignProgram::Memcached, &opening, &line, |given| {
        effect(given, &line, target)
    })
}

/// Whether the line says what a proxy should have behind it.
fn has_pool(line: &ForeignLine) -> bool {
    let pool_flags = ["--cluster", "--servers", "--config"];
    pool_flags.iter().any(|flag| line.has_own(flag)) || line.value('c').is_some_and(is_file)
}

/// `hashmask local`, with the flags that make it most like one memcached.
fn local_like_memcached(line: &ForeignLine) -> Vec<&'static str> {
    let mut words = vec!["local"];
    // With one node, all of --memory holds items, as all of -m does.
    if !line.has_own("--nodes") && !line.has_own("--backups") {
        words.extend(["--nodes", "1", "--backups", "0"]);
    }
    // Another port suggests another memcached on this machine, whose node would have the usual port
    // too.
    if line.value('p').is_some_and(|port| port != "11211") && !line.has_own("--node-port") {
        words.extend(["--node-port", "0"]);
    }
    words
}

/// Whether the value of `-o` is memcached's settings, rather than the name of twemproxy's log file.
pub fn is_extended_option(value: &str) -> bool {
    let name = value.split([',', '=']).next().unwrap_or_default();
    let is_known = EXTENDED_PREFIXES
        .iter()
        .any(|prefix| name.trim_start_matches("no_").starts_with(prefix));
    is_known && !name.contains(['.', '/'])
}

/// `-o a,b` is `-o a -o b`.
fn split_extended(given: GivenFlag) -> Vec<GivenFlag> {
    if given.short != 'o' {
        return vec![given];
    }
    let setting = |value: &str| GivenFlag {
        short: 'o',
        spelling: "-o".to_owned(),
        value: value.to_owned(),
        ..given
    };
    given.value.split(',').map(setting).collect()
}

/// Whether the value of `-c` is twemproxy's file, in a line that mixes the two programs' flags.
fn is_file(value: &str) -> bool {
    value.contains(['.', '/'])
}

fn effect(given: &GivenFlag, line: &ForeignLine, target: TargetCommand) -> FlagEffect {
    let value = given.value.as_str();
    match (given.short, target) {
        ('s' | 'a' | 'F' | 'X' | 'Z', TargetCommand::Node) => {
            differs("this is for the proxy that clients connect to")
        }
        ('m', TargetCommand::Proxy) => {
            differs("a proxy stores nothing: give --memory to each `hashmask node`")
        }
        ('p' | 'l', _) if line.value('s').is_some() && target != TargetCommand::Node => {
            FlagEffect::Needless("the socket takes the port's place, as in memcached")
        }
        ('l', _) if value.contains(',') => differs(
            "--listen takes one address: for several, give a proxy a --config file with [[listeners]]",
        ),
        ('p' | 'l', _) => becomes("--listen", listen_address(line)),
        ('s', _) if value.contains('/') => becomes("--listen", value),
        ('s', _) => becomes("--listen", format!("./{value}")),
        ('a', _) => becomes("--socket-mode", value),
        ('U', _) if value == "0" => FlagEffect::Needless("there is no UDP"),
        ('U', _) => differs("there is no UDP: clients must use TCP"),
        ('m', _) if value.parse::<u64>().is_ok() => becomes("--memory", format!("{value}M")),
        ('m', _) => becomes("--memory", value),
        ('c', TargetCommand::Proxy) if is_file(value) => becomes("--config", value),
        ('c', _) if is_file(value) => differs("a config file is for `hashmask proxy --config`"),
        ('c', _) => becomes("--max-connections", value),
        ('t', _) => becomes("--threads", value),
        ('I', _) => becomes("--max-item-size", value),
        ('v', _) => becomes("--log-level", "debug"),
        ('P', _) => becomes("--pid-file", value),
        ('Y', _) => becomes("--auth-file", value),
        // A command that is pasted as it is must not be less secure than the one that was typed.
        ('S', _) if line.value('Y').is_some() || line.has_own("--auth-file") => {
            FlagEffect::Needless("--auth-file turns SASL PLAIN on too")
        }
        ('S', _) => needs(
            "give --auth-file, with USER:PASSWORD lines, for SASL PLAIN",
            &["--auth-file", "FILE"],
        ),
        ('Z', _)
            if line.has_own("--tls-cert")
                || line
                    .given
                    .iter()
                    .any(|given| given.value.starts_with("ssl_chain_cert=")) =>
        {
            FlagEffect::Needless("--tls-cert and --tls-key turn TLS on")
        }
        ('Z', _) => needs(
            "--tls-cert and --tls-key turn TLS on",
            &["--tls-cert", "FILE", "--tls-key", "FILE"],
        ),
        ('F', _) => FlagEffect::Becomes(vec!["--disable-flush-all".to_owned()]),
        ('X', _) => FlagEffect::Becomes(vec!["--disable-dump".to_owned()]),
        ('o', _) => extended(value, target),
        ('d', _) => differs(NO_DAEMON),
        ('u', _) => differs("start hashmask as that user, with systemd's User= or `runuser -u`"),
        ('r', _) => differs("raise the limit before starting, with `ulimit -c unlimited`"),
        ('k', _) => {
            differs("memory is not locked: keep it out of swap with systemd's MemorySwapMax=0")
        }
        ('M', _) => differs("a full node always evicts: give it enough --memory"),
        ('e', _) => differs(
            "items are never kept in a file: in a cluster, they outlive a restart on other nodes",
        ),
        ('A', _) => differs("there is no shutdown command: send SIGTERM"),
        ('C', _) => FlagEffect::Needless("CAS is always on"),
        ('W', _) => FlagEffect::Needless("clients cannot watch keys"),
        ('f' | 'n' | 'L', _) => FlagEffect::Needless("memory needs no tuning beyond --memory"),
        ('B', _) => FlagEffect::Needless("each connection may speak either protocol"),
        ('D', _) => {
            FlagEffect::Needless("there are no statistics by prefix; see `hashmask cluster hot`")
        }
        ('i', _) => FlagEffect::Needless("hashmask is under the MIT or the Apache 2.0 licence"),
        _ => FlagEffect::Needless("hashmask tunes its own connections"),
    }
}

/// Loopback unless a host is given, as everywhere in hashmask.
fn listen_address(line: &ForeignLine) -> String {
    let host = line
        .value('l')
        .and_then(|hosts| hosts.split(',').next())
        .unwrap_or("127.0.0.1");
    match host.parse::<Address>() {
        Ok(_) => host.to_owned(),
        Err(_) => host_and_port(host, line.value('p').unwrap_or("11211")),
    }
}

fn extended(setting: &str, target: TargetCommand) -> FlagEffect {
    match setting.split_once('=').unwrap_or((setting, "")) {
        ("idle_timeout", seconds) => becomes("--idle-timeout", format!("{seconds}s")),
        (name, _) if name.starts_with("ssl_") && target == TargetCommand::Node => differs(
            "a node's TLS is set by --cluster-tls-ca, --cluster-tls-cert and --cluster-tls-key",
        ),
        ("ssl_chain_cert", path) => becomes("--tls-cert", path),
        ("ssl_key", path) => becomes("--tls-key", path),
        ("ssl_ca_cert" | "ssl_verify_mode", _) => differs(
            "--tls-client-ca FILE refuses clients without a certificate from those authorities",
        ),
        (name, _) if name.starts_with("ext_") => differs("items are kept only in memory"),
        (name, _) if name.starts_with("proxy_") => {
            differs("routes go in the file of `hashmask proxy --config`")
        }
        _ => FlagEffect::Needless("hashmask has no such setting"),
    }
}
