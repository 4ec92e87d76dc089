//! memcached's flags. A line is answered with hashmask's, and never run: memcached listens on every interface
//! and is one process, so the operator has choices to make.

use super::{
    Effect, Flag, Given, NO_DAEMON, Sorted, Translation, becomes, host_and_port, needs, option,
    switch,
};
use crate::net::Address;

pub const FLAGS: &[Flag] = &[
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
enum Target {
    Local,
    Node,
    Proxy,
}

pub fn translate(mut sorted: Sorted, command: Option<&str>) -> Translation {
    let has_pool = ["--cluster", "--servers", "--config"]
        .iter()
        .any(|flag| sorted.has_own(flag))
        || sorted.value('c').is_some_and(is_file);
    let (target, mut words) = match command {
        Some("node") => (Target::Node, vec!["node"]),
        Some("proxy") => (Target::Proxy, vec!["proxy"]),
        Some(_) => (Target::Local, vec!["local"]),
        None if has_pool => (Target::Proxy, vec!["proxy"]),
        // With one node, all of --memory holds items, as -m does.
        None if !sorted.has_own("--nodes") && !sorted.has_own("--backups") => (
            Target::Local,
            vec!["local", "--nodes", "1", "--backups", "0"],
        ),
        None => (Target::Local, vec!["local"]),
    };
    if target == Target::Proxy && !has_pool {
        words.extend(["--servers", "HOST:PORT"]);
    }
    // Another port suggests another memcached on this machine, whose node would have the usual port too.
    if command.is_none()
        && target == Target::Local
        && sorted.value('p').is_some_and(|port| port != "11211")
        && !sorted.has_own("--node-port")
    {
        words.extend(["--node-port", "0"]);
    }
    sorted.given = sorted.given.into_iter().flat_map(split_extended).collect();
    Translation::new("memcached", &words, &sorted, |given| {
        effect(given, &sorted, target)
    })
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
fn split_extended(given: Given) -> Vec<Given> {
    if given.short != 'o' {
        return vec![given];
    }
    let setting = |value: &str| Given {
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

fn differs(advice: &str) -> Effect {
    Effect::Differs(advice.to_owned())
}

fn effect(given: &Given, sorted: &Sorted, target: Target) -> Effect {
    let value = given.value.as_str();
    match (given.short, target) {
        ('s' | 'a' | 'F' | 'Z', Target::Node) => {
            differs("this is for the proxy that clients connect to")
        }
        ('m', Target::Proxy) => {
            differs("a proxy stores nothing: give --memory to each `hashmask node`")
        }
        ('p' | 'l', _) if sorted.value('s').is_some() && target != Target::Node => {
            Effect::Needless("the socket takes the port's place, as in memcached")
        }
        ('l', _) if value.contains(',') => differs(
            "--listen takes one address: for several, give a proxy a --config file with [[listeners]]",
        ),
        ('p' | 'l', _) => becomes("--listen", listen_address(sorted)),
        ('s', _) if value.contains('/') => becomes("--listen", value),
        ('s', _) => becomes("--listen", format!("./{value}")),
        ('a', _) => becomes("--socket-mode", value),
        ('U', _) if value == "0" => Effect::Needless("there is no UDP"),
        ('U', _) => differs("there is no UDP: clients must use TCP"),
        ('m', _) if value.parse::<u64>().is_ok() => becomes("--memory", format!("{value}M")),
        ('m', _) => becomes("--memory", value),
        ('c', Target::Proxy) if is_file(value) => becomes("--config", value),
        ('c', _) if is_file(value) => differs("a config file is for `hashmask proxy --config`"),
        ('c', _) => becomes("--max-connections", value),
        ('t', _) => becomes("--threads", value),
        ('I', _) => becomes("--max-item-size", value),
        ('v', _) => becomes("--log-level", "debug"),
        ('P', _) => becomes("--pid-file", value),
        ('Y', _) => becomes("--auth-file", value),
        // A command that is pasted as it is must not be less guarded than the one that was typed.
        ('S', _) if sorted.value('Y').is_some() || sorted.has_own("--auth-file") => {
            Effect::Needless("--auth-file turns SASL PLAIN on too")
        }
        ('S', _) => needs(
            "give --auth-file, with USER:PASSWORD lines, for SASL PLAIN",
            &["--auth-file", "FILE"],
        ),
        ('Z', _)
            if sorted.has_own("--tls-cert")
                || sorted
                    .given
                    .iter()
                    .any(|given| given.value.starts_with("ssl_chain_cert=")) =>
        {
            Effect::Needless("--tls-cert and --tls-key turn TLS on")
        }
        ('Z', _) => needs(
            "--tls-cert and --tls-key turn TLS on",
            &["--tls-cert", "FILE", "--tls-key", "FILE"],
        ),
        ('F', _) => Effect::Becomes(vec!["--disable-flush-all".to_owned()]),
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
        ('C', _) => Effect::Needless("CAS is always on"),
        ('X' | 'W', _) => Effect::Needless("clients cannot list or watch keys"),
        ('f' | 'n' | 'L', _) => Effect::Needless("memory needs no tuning beyond --memory"),
        ('B', _) => Effect::Needless("each connection may speak either protocol"),
        ('D', _) => {
            Effect::Needless("there are no statistics by prefix; see `hashmask cluster hot`")
        }
        ('i', _) => Effect::Needless("hashmask is under the MIT or the Apache 2.0 licence"),
        _ => Effect::Needless("hashmask tunes its own connections"),
    }
}

/// Loopback unless a host is given, as everywhere in hashmask.
fn listen_address(sorted: &Sorted) -> String {
    let host = sorted
        .value('l')
        .and_then(|hosts| hosts.split(',').next())
        .unwrap_or("127.0.0.1");
    match host.parse::<Address>() {
        Ok(_) => host.to_owned(),
        Err(_) => host_and_port(host, sorted.value('p').unwrap_or("11211")),
    }
}

fn extended(setting: &str, target: Target) -> Effect {
    match setting.split_once('=').unwrap_or((setting, "")) {
        ("idle_timeout", seconds) => becomes("--idle-timeout", format!("{seconds}s")),
        (name, _) if name.starts_with("ssl_") && target == Target::Node => differs(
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
        _ => Effect::Needless("hashmask has no such setting"),
    }
}
