//! Replies captured from memcached, replayed against the proxy and against a lone node.

use std::io::{Read, Write};
use std::net::Shutdown;

use serde_json::Value;

use crate::support::client::Client;
use crate::support::cluster::Cluster;
use crate::support::process::Process;
use crate::support::wait_until;

const RECORDINGS: [&str; 2] = [
    include_str!("../data/wire-cases.json"),
    include_str!("../data/memcached-1.6.45.json"),
];

/// Latin-1 strings, and `[text, count]` pairs that repeat one.
fn bytes(parts: &Value) -> Vec<u8> {
    let latin1 = |text: &Value| {
        text.as_str()
            .unwrap()
            .chars()
            .map(|letter| letter as u8)
            .collect::<Vec<u8>>()
    };
    let part = |part: &Value| {
        if part.is_string() {
            latin1(part)
        } else {
            latin1(&part[0]).repeat(part[1].as_u64().unwrap() as usize)
        }
    };
    parts.as_array().unwrap().iter().flat_map(part).collect()
}

fn replay(address: &str, piece: usize) {
    for recording in RECORDINGS {
        for case in serde_json::from_str::<Value>(recording).unwrap()["cases"]
            .as_array()
            .unwrap()
        {
            let mut client = Client::connect(address);
            assert_eq!(client.ask("flush_all"), "OK");
            let mut writer = client.0.get_ref().try_clone().unwrap();
            let closes = case["closes"] == true;
            let mut reply = Vec::new();
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    for piece in bytes(&case["send"]).chunks(piece) {
                        writer.write_all(piece).unwrap();
                    }
                    if !closes {
                        writer
                            .write_all(b"mn\r\n")
                            .and_then(|()| writer.shutdown(Shutdown::Write))
                            .unwrap();
                    }
                });
                client.0.read_to_end(&mut reply).unwrap();
            });
            let expected = [
                &bytes(&case["reply"])[..],
                if closes { b"" } else { b"MN\r\n" },
            ]
            .concat();
            assert_eq!(
                reply.escape_ascii().to_string(),
                expected.escape_ascii().to_string(),
                "{}",
                case["name"]
            );
        }
    }
}

/// Runs a check through a proxy over three nodes, and against one node.
pub fn on_proxy_and_node(options: &str, check: impl Fn(&Process, &str)) {
    let local = Process::local(options);
    check(&local, &local.address("proxy"));
    drop(local);
    let mut lone = Cluster::start(1, options);
    let address = lone.running();
    check(lone.members[0].process(), &address);
}

#[test]
fn recorded_cases_sent_whole() {
    on_proxy_and_node("", |_, address| replay(address, usize::MAX));
}

#[test]
fn recorded_cases_sent_a_byte_at_a_time() {
    on_proxy_and_node("", |_, address| replay(address, 1));
}

#[test]
fn silent_writes_just_before_a_close_still_happen() {
    on_proxy_and_node("", |_, address| {
        let keys: Vec<String> = (0..3000)
            .map(|number| format!("closing:{number}"))
            .collect();
        let mut leaving = Client::connect(address);
        leaving.send(
            keys.iter()
                .map(|key| format!("set {key} 0 0 {} noreply\r\n{key}\r\n", key.len()))
                .collect::<String>(),
        );
        drop(leaving);
        let mut client = Client::connect(address);
        wait_until("every write", || client.count(&keys) == keys.len());
    });
}

#[test]
fn a_delayed_flush_takes_what_is_written_until_it_is_due() {
    on_proxy_and_node("", |_, address| {
        let mut client = Client::connect(address);
        let keys = client.fill("early", 100, 0);
        assert_eq!(client.ask("flush_all 1000"), "OK");
        assert_eq!(client.count(&keys), 100);
        assert_eq!(client.ask("flush_all 1"), "OK");
        wait_until("the flush", || client.count(&keys) == 0);
        client.fill("early", 100, 0);
        assert_eq!(client.count(&keys), 100);
    });
}

#[test]
fn a_flush_is_ordered_within_a_pipeline() {
    on_proxy_and_node("", |_, address| {
        let mut client = Client::connect(address);
        let round = |number: usize| {
            format!(
                "set a{number} 0 0 1 noreply\r\nx\r\nflush_all noreply\r\nset b{number} 0 0 1 noreply\r\nx\r\nget a{number} b{number}\r\n"
            )
        };
        client.send((0..30).map(round).collect::<String>());
        for number in 0..30 {
            assert_eq!(
                client
                    .values()
                    .unwrap()
                    .into_iter()
                    .map(|value| value.key)
                    .collect::<Vec<_>>(),
                [format!("b{number}")]
            );
        }
    });
}

#[test]
fn harmful_commands_are_refused_and_the_connection_stays_open() {
    on_proxy_and_node("", |_, address| {
        let mut client = Client::connect(address);
        for command in [
            "shutdown",
            "watch fetchers",
            "slabs reassign 1 2",
            "lru_crawler crawl all",
            "cache_memlimit 8",
        ] {
            assert!(client.ask(command).starts_with("CLIENT_ERROR"), "{command}");
        }
        assert_eq!(client.ask("version"), "VERSION 1.6.45");
    });
}
