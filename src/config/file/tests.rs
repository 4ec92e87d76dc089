//! Whole files: what they mean, and what is said when they are wrong.

use std::path::Path;
use std::time::Duration;

use super::error::LineError;
use super::load::parse;
use super::{Loaded, RedisPools, text};
use crate::config::settings::DEFAULT_TIMEOUT;
use crate::config::{Backend, Config, ListenerConfig, OnReadError, PoolConfig, StockConfig};
use crate::placement::ring::HashFunction;

const TOML: &str = include_str!("../../../tests/data/config/hashmask.toml");
const DISCOVERY: &str = include_str!("../../../tests/data/config/discovery.toml");
const YAML: &str = include_str!("../../../tests/data/config/twemproxy.yml");

/// A refusal as it is printed.
#[derive(Debug)]
struct Printed {
    line: Option<usize>,
    text: String,
}

impl From<LineError> for Printed {
    fn from(error: LineError) -> Self {
        Self {
            line: error.line,
            text: error.cause.to_string(),
        }
    }
}

/// Builds the rings too, as every command that loads a file does.
fn load(bytes: impl Into<Vec<u8>>) -> Result<Loaded, Printed> {
    let bytes = text::normalize(bytes.into()).map_err(LineError::from)?;
    let mut loaded = parse(&bytes, Path::new("config"), RedisPools::Refuse)?;
    crate::stock::add_ring_remarks(&mut loaded);
    Ok(loaded)
}

fn stock(pool: &PoolConfig) -> &StockConfig {
    let Backend::Servers(servers) = &pool.backend else {
        panic!("{} is a cluster", pool.name)
    };
    servers
}

/// Each case is a replacement in the file, and the line and the words of the error.
fn assert_refusals(file: &str, cases: &[(&str, &str, usize, &str)]) {
    for &(old, new, line, words) in cases {
        let error = load(file.replacen(old, new, 1)).expect_err(new);
        assert!(
            error.line == Some(line) && error.text.contains(words),
            "{new}: {error:?}"
        );
    }
}

#[test]
fn a_toml_file_gives_every_setting() {
    let Loaded {
        config,
        notes,
        warnings,
        ..
    } = load(TOML).unwrap();
    assert_eq!((notes, warnings), (vec![], vec![]));
    assert_eq!(
        (
            config.max_item_size,
            config.max_connections,
            config.disable_flush_all
        ),
        (2 << 20, 5000, true)
    );
    assert_eq!(config.busy_poll, Duration::ZERO);
    let [socket, tcp] = &config.listeners[..] else {
        panic!()
    };
    assert_eq!(socket.socket_mode, Some(0o660));
    let pools = ["session:1", "session:old:1", "session", ""]
        .map(|key| &config.pools[tcp.pool_for(key.as_bytes())].name);
    assert_eq!(pools, ["sessions", "legacy", "main", "main"]);

    let [legacy, main, sessions] = &config.pools[..] else {
        panic!()
    };
    assert_eq!(
        main.backend,
        Backend::cluster(&["cache-0.cache:11311", "cache-1.cache:11311"]).unwrap()
    );
    assert_eq!(
        (main.timeout, main.on_read_error),
        (Duration::from_millis(250), OnReadError::Miss)
    );
    assert_eq!(
        (sessions.timeout, sessions.on_read_error),
        (DEFAULT_TIMEOUT, OnReadError::Error)
    );
    let legacy = stock(legacy);
    let sessions = stock(sessions);
    assert_eq!(
        [legacy.rehash, legacy.scrub, sessions.rehash, sessions.scrub],
        [true, false, false, true]
    );
    let placement = legacy.placement();
    assert_eq!(
        (placement.hash, placement.virtual_nodes, placement.hash_tag),
        (HashFunction::Sha1, 100, Some(*b"{}"))
    );
    assert_eq!(legacy.members()[1].points, [1 << 30, 3 << 30]);
    let second = &sessions.members()[1];
    assert_eq!((second.weight, second.name.as_deref()), (2, Some("café")));
}

#[test]
fn a_twemproxy_file_means_what_its_toml_twin_does_and_names_the_rest() {
    let twin = r#"
        listeners = [
          { listen = "127.0.0.1:22121", pool = "web", reuse-port = true },
          { listen = "/tmp/local.sock", pool = "local", socket-mode = 0o660 },
        ]
        [pools.local]
        distribution = "modula"
        on-read-error = "error"
        servers = ["/tmp/memcached.sock", "[::1]:11211:3"]
        [pools.web]
        hash = "murmur"
        hash-tag = "{}"
        timeout = "400ms"
        on-read-error = "error"
        rehash = true
        retry-after = "2s"
        failure-limit = 3
        servers = ["127.0.0.1:11212 café", { address = "127.0.0.1:11213", weight = 2, name = "beta" }]
    "#;
    let Loaded { config, notes, .. } = load(YAML).unwrap();
    assert_eq!(config, load(twin).unwrap().config);
    let named: Vec<_> = notes
        .iter()
        .map(|note| (note.line, note.text.split(' ').next().unwrap()))
        .collect();
    let expected = [
        (8, "backlog"),
        (9, "client_connections"),
        (11, "preconnect"),
        (12, "tcpkeepalive"),
        (13, "server_connections"),
        (22, "\"local\""),
        (25, "server_failure_limit"),
    ];
    assert_eq!(named, expected);
}

#[test]
fn flags_give_what_the_shortest_file_does() {
    let file = "[[listeners]]\nlisten = 'localhost:1'\n[pools.default]\nservers = ['a:11211', 'b:11211:2']";
    let flags = |servers: &[&str]| {
        let backend = Backend::Servers(StockConfig::from_list(servers).ok()?);
        Some(Config::single("localhost:1".parse().unwrap(), backend))
    };
    assert_eq!(
        flags(&["a:11211", "b:11211:2"]),
        Some(load(file).unwrap().config)
    );
    assert_ne!(
        flags(&["a:11211", "b:11211:3"]),
        Some(load(file).unwrap().config)
    );
    for servers in [
        &[][..],
        &["a"],
        &["a:0"],
        &["a:1", "a:1"],
        &["a:1:0"],
        &["tcp://a:1"],
    ] {
        assert!(flags(servers).is_none(), "{servers:?}");
    }
}

#[test]
fn a_mistake_in_toml_has_a_line_a_cause_and_what_was_meant() {
    assert_refusals(
        TOML,
        &[
            (
                "max-item-size",
                "max_item_size",
                2,
                "did you mean \"max-item-size\"?",
            ),
            ("\"2M\"", "\"2T\"", 2, "not from 1K to"),
            ("= 5000", "=\u{a0}5000", 3, "U+00A0"),
            ("#", "```toml\n#", 1, "Markdown fence"),
            ("= 5000", "= -1", 3, "whole number"),
            ("poll = 0", "poll = 50", 5, "like 50us"),
            ("poll = 0", "poll = '50ms'", 5, "from 1us to 1ms"),
            (
                "pool = \"main\"",
                "pool = \"mian\"",
                8,
                "did you mean \"main\"?",
            ),
            ("pool = \"main\"", "", 6, "pool is missing"),
            ("\"session:\" =", "\"\" =", 9, "prefix"),
            (
                "/run/hashmask/sessions.sock",
                "127.0.0.1:1",
                13,
                "only a Unix socket",
            ),
            (
                "\"/run/hashmask/sessions.sock\"\nsocket-mode = \"660\"",
                "\"0.0.0.0:11211\"",
                11,
                "listener of line 6",
            ),
            ("timeout", "timout", 18, "did you mean \"timeout\"?"),
            ("\"250ms\"", "250", 18, "a number and a unit"),
            ("\"250ms\"", "\"0s\"", 18, "from 1ms"),
            ("\"250ms\"", "\"250ms", 18, "not valid TOML"),
            (
                "timeout = \"250ms\"",
                "rehash = true",
                18,
                "belongs to a pool of servers",
            ),
            ("timeout = \"250ms\"", "servers = []", 16, "exactly one of"),
            (
                "scrub = true",
                "disable-flush-all = true",
                24,
                "belongs to the top of the file",
            ),
            (
                "10.0.1.1",
                "10.0.0.1",
                20,
                "scrub would delete the keys of the pool \"legacy\"",
            ),
            ("\"sha1\"", "\"crc16\"", 28, "ring takes md5, sha1, murmur3"),
            ("3221225472", "4294967296", 34, "from 0 to 4294967295"),
            ("points =", "name = \"first\", points =", 34, "listed twice"),
        ],
    );
}

#[test]
fn a_mistake_in_yaml_has_a_line_a_cause_and_what_was_meant() {
    assert_refusals(
        YAML,
        &[
            ("redis: false", "redis: true", 10, "redis: refused"),
            (
                "redis: false",
                "redis_auth: hunter2",
                10,
                "redis_auth: refused",
            ),
            ("ketama", "random", 6, "random is refused"),
            ("murmur", "murmer", 4, "did you mean \"murmur\"?"),
            ("\"{}\"", "{}", 5, "in quotes"),
            (
                "auto_eject_hosts",
                "auto_eject_host",
                14,
                "did you mean \"auto_eject_hosts\"?",
            ),
            ("  servers:", "  server:", 17, "did you mean \"servers\"?"),
            ("backlog: 1024", "timeout: 1", 8, "given twice"),
            ("backlog: 1024", "backlog: lots", 8, "whole number"),
            ("local:", "web:", 22, "given twice"),
            ("11213:2 beta", "11213", 19, "HOST:PORT:WEIGHT"),
            ("11213:2", "11213:0", 19, "the weight"),
            ("beta", "café", 19, "listed twice"),
            (
                "  listen: /tmp/local.sock 0660\n",
                "",
                22,
                "listen is missing",
            ),
            (
                "/tmp/local.sock 0660",
                "127.0.0.1:22121",
                23,
                "listener of line 3",
            ),
            ("#", "```yaml\n#", 1, "Markdown fence"),
            ("  backlog", "\tbacklog", 8, "has a tab"),
            ("listen: ", "listen:\u{a0}", 3, "U+00A0"),
            ("redis: false", "redis: True", 10, "redis: refused"),
        ],
    );
}

#[test]
fn settings_without_effect_are_noted() {
    let file = "[[listeners]]\nlisten = 'a:1'\npool = 'a'\n[pools.a]\nservers = [\n'a:1:1',\n'b:1:1000']\n[pools.b]\ncluster = 'a:1'";
    let notes = load(file).unwrap().notes;
    assert_eq!(
        notes.iter().map(|note| note.line).collect::<Vec<_>>(),
        [6, 8],
        "{notes:?}"
    );
}

#[test]
fn an_uneven_ring_is_warned_of_at_its_list_and_in_the_files_order() {
    let file =
        "[[listeners]]\nlisten = 'a:1'\n[pools.a]\nhash = 'crc32'\nservers = [\n'a:1',\n'b:1 c:1']";
    let warnings = load(file).unwrap().warnings;
    let [uneven, comma] = &warnings[..] else {
        panic!("{warnings:?}")
    };
    assert!(
        uneven.line == 5 && uneven.text.contains("spreads keys unevenly"),
        "{uneven:?}"
    );
    assert_eq!(comma.line, 7);
}

#[test]
fn yaml_that_libyaml_accepts_and_yaml_1_2_forbids_is_read() {
    for servers in [
        "[\n  'a:1:1'\n  ]",
        "[\n    'a:1:1'\n]",
        "['a:1:1']# comment",
    ] {
        load(format!("a:\n  listen: a:1\n  servers: {servers}\n")).unwrap();
    }
}

#[test]
fn what_twemproxy_takes_for_an_address_is_read_the_same() {
    let listener = |settings: &str| {
        let file = format!("a:\n  timeout: 1\n  servers: ['a:1:1']\n  listen: {settings}");
        let Loaded {
            mut config, notes, ..
        } = load(file).unwrap();
        let ListenerConfig {
            address,
            socket_mode,
            reuse_port,
            ..
        } = config.listeners.remove(0);
        (address.to_string(), socket_mode, reuse_port, notes.len())
    };
    assert_eq!(
        listener("'*:22121'"),
        ("0.0.0.0:22121".to_owned(), None, false, 0)
    );
    assert_eq!(
        listener("/tmp/a b.sock"),
        ("/tmp/a b.sock".to_owned(), None, false, 0)
    );
    assert_eq!(
        listener("/tmp/a b.sock 0600"),
        ("/tmp/a b.sock".to_owned(), Some(0o600), false, 0)
    );
    assert_eq!(
        listener("/tmp/a.sock\n  reuseport: true"),
        ("/tmp/a.sock".to_owned(), None, false, 1)
    );
}

#[test]
fn a_skipped_redis_pool_may_hold_anything_and_shifts_no_other_pool() {
    let skipping = |file: &str| parse(file.as_bytes(), Path::new("config"), RedisPools::Skip);
    let redis = "middle:\n  redis: true\n  distribution: random\n  sentinels: ['a:1:1']\n";
    assert_eq!(
        skipping(&format!("{YAML}{redis}")).unwrap().config,
        load(YAML).unwrap().config
    );
    assert!(
        skipping(redis)
            .unwrap_err()
            .cause
            .to_string()
            .contains("nothing to serve")
    );
}

#[test]
fn servers_without_a_comma_are_warned_of_or_refused() {
    let file = |servers| {
        load(format!(
            "listeners = [{{ listen = 'a:1' }}]\n[pools.a]\nservers = {servers}"
        ))
    };
    for servers in [
        "'a:1 b:2'",
        "['a:1:2 b:2:3']",
        "['/a.sock /b.sock']",
        "['[::1]:1 [::1]:2']",
    ] {
        let warnings = file(servers).unwrap().warnings;
        assert!(
            warnings[0].line == 3 && warnings[0].text.contains("is one server"),
            "{warnings:?}"
        );
    }
    for servers in [
        "['a:1 first']",
        "['a:1 a/10.0.0.1:1']",
        "[{ address = 'a:1', name = 'b:2' }]",
    ] {
        assert_eq!(file(servers).unwrap().warnings, []);
    }
    for servers in ["'a:1 b:2 c:3'", "['a:1,b:2']", "['a:1;b:2']"] {
        assert!(
            file(servers)
                .unwrap_err()
                .text
                .contains("put a comma between them"),
            "{servers}"
        );
    }
}

#[test]
fn marks_line_endings_and_utf16_change_nothing() {
    for file in [TOML, YAML] {
        let clean = load(file).unwrap();
        for text in [
            format!("\u{feff}{file}"),
            file.replace('\n', "\r\n"),
            file.replace('\n', "\r"),
        ] {
            let utf16 =
                |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
            for bytes in [
                text.clone().into_bytes(),
                utf16(u16::to_le_bytes),
                utf16(u16::to_be_bytes),
            ] {
                let loaded = load(bytes).unwrap();
                assert_eq!(
                    (&loaded.config, &loaded.notes),
                    (&clean.config, &clean.notes)
                );
            }
        }
    }
    assert_eq!(load(*b"# fine\n# caf\xe9\n").unwrap_err().line, Some(2));
    assert!(load(*b"\xff\xfea\0b").unwrap_err().text.contains("UTF-16"));
}

#[test]
fn a_damaged_file_is_refused_on_one_line_or_is_whole() {
    let mut random = fastrand::Rng::with_seed(1);
    for file in [TOML, YAML] {
        for _ in 0..500 {
            let mut bytes = file.as_bytes().to_vec();
            let at = random.usize(..bytes.len());
            match random.u8(..3) {
                0 => bytes.truncate(at),
                1 => bytes[at] = random.choice(*b"\n :-[]{}\"'&*!|0=.#\xff").unwrap(),
                _ => drop(bytes.drain(at..(at + random.usize(..40)).min(bytes.len()))),
            }
            match load(bytes) {
                Ok(Loaded { config, .. }) => {
                    assert!(
                        config
                            .listeners
                            .iter()
                            .all(|one| one.pool < config.pools.len())
                    )
                }
                Err(error) => assert!(!error.text.contains('\n'), "{error:?}"),
            }
        }
    }
    assert!(load(format!("a = {}", "[".repeat(10_000))).is_err());
    assert!(load(format!("a:\n  b: {}", "[".repeat(1000))).is_err());
}

/// A refusal is one line of text, and names a line that the file has.
fn check_any_file(bytes: &[u8]) -> bool {
    match load(bytes) {
        Ok(Loaded { config, .. }) => {
            for listener in &config.listeners {
                assert!(listener.pool_for(b"key") < config.pools.len());
            }
            true
        }
        Err(Printed { line, text }) => {
            let lines = bytes.split(|byte| b"\r\n".contains(byte)).count();
            assert!(
                line.is_none_or(|line| (1..=lines + 1).contains(&line)),
                "line {line:?} of {lines}"
            );
            assert!(
                !text.is_empty() && !text.contains(char::is_control),
                "{text:?}"
            );
            false
        }
    }
}

#[test]
fn a_list_may_name_sources() {
    use crate::placement::ring::Distribution::{Arcus, Ketama, Modulo};
    let config = load(DISCOVERY).unwrap().config;
    let mut read = Vec::new();
    for pool in &config.pools {
        if let Backend::Discovered(pool) = &pool.backend {
            let entries = Vec::from_iter(pool.entries().iter().map(ToString::to_string));
            read.push((pool.stand_in().placement().distribution, entries.join(" ")));
        }
    }
    let expected = [
        (Arcus, "zookeeper+zk-1:2181,zk-2:2181/sessions"),
        (Modulo, "elasticache+web.cfg.example:11211"),
        (
            Ketama,
            "10.0.0.1:11211 dns+small.example:11211 dnssrv+_mc._tcp.large.example:11211:4",
        ),
    ];
    assert_eq!(read, expected.map(|(one, list)| (one, list.to_owned())));
    assert_refusals(
        DISCOVERY,
        &[
            ("small.example:11211", "small.example", 14, "dns+HOST:PORT"),
            ("weight = 4", "name = 'a'", 15, "takes no name"),
            ("/sessions", "/sessions:2", 8, "arcus has no weights"),
            ("\"zookeeper+", "\"dnssrvnoa+a\", \"zookeeper+", 8, "IPv4"),
            ("dnssrvnoa+", "elasticache+a:1\", \"", 19, "for nodes"),
            ("scrub = true", "user = 'ann'", 9, "needs password-file"),
            ("scrub = true", "password-file = 'a'", 9, "needs user"),
            (
                "scrub = true",
                "user = 'a b'\npassword-file = 'a'",
                9,
                "not a user",
            ),
            (
                "scrub = true",
                "user = 'a'\npassword-file = 'no'",
                10,
                "cannot read no",
            ),
        ],
    );
    let yaml = load("a:\n  listen: 127.0.0.1:1\n  servers:\n   - dns+a:1:2").unwrap();
    assert!(matches!(
        yaml.config.pools[0].backend,
        Backend::Discovered(_)
    ));
}

#[test]
fn fuzz_toml_files() {
    crate::fuzz::check(&[TOML, DISCOVERY], check_any_file);
}

#[test]
fn fuzz_twemproxy_files() {
    crate::fuzz::check(&[YAML], check_any_file);
}
