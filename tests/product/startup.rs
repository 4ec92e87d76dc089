//! Starting, listening and stopping.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixStream;

use rustix::process::Signal;

use crate::support::client::Client;
use crate::support::cluster::{Member, verb};
use crate::support::process::{Process, hashmask, reserve_address};
use crate::support::wait_until;

#[test]
fn a_port_in_use_is_named_with_its_flag() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let port = taken.local_addr().unwrap().port();
    for (arguments, flag) in [
        (
            format!("local --node-port 0 --listen {address}"),
            "--listen",
        ),
        (
            format!("local --listen 127.0.0.1:0 --node-port {port}"),
            "--node-port",
        ),
        (format!("node --listen {address}"), "--listen"),
        (
            format!("proxy --cluster {address} --listen 127.0.0.1:0 --admin {address}"),
            "--admin",
        ),
    ] {
        let said = Process::start(&arguments).refusal();
        assert!(
            said.contains(&format!("port {port} is in use")) && said.contains(flag),
            "{said}"
        );
    }
}

#[test]
fn bad_values_are_refused_with_their_flag() {
    for (option, reason) in [
        ("--memory 64", "--memory"),
        ("--memory lots", "not a size"),
        ("--timeout 5", "not a duration"),
        ("--backups 3", "--backups"),
    ] {
        let said = Process::local(option).refusal();
        assert!(said.contains(reason), "{said}");
    }
}

#[test]
fn a_variable_is_named_when_it_stands_for_the_flag_at_fault() {
    for (variable, value, arguments, is_at_fault) in [
        ("HASHMASK_MEMORY", "lots", "node", true),
        (
            "HASHMASK_CLUSTER",
            "127.0.0.1:1",
            "proxy --servers 127.0.0.1:2",
            true,
        ),
        ("HASHMASK_MEMORY", "1G", "node --memory=lots", false),
        ("HASHMASK_MEMORY", "1G", "node --backups 3", false),
    ] {
        let output = hashmask()
            .args(arguments.split(' '))
            .env(variable, value)
            .output()
            .unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert_eq!(
            (output.status.code(), said.contains(variable)),
            (Some(2), is_at_fault),
            "{said}"
        );
    }
}

#[test]
fn another_port_given_for_a_nodes_is_named_as_the_likely_cause() {
    let local = Process::local("--nodes 1");
    let directory = tempfile::tempdir().unwrap();
    let said = verb(&local.address("admin"), "status").unwrap_err();
    assert!(
        said.contains("speaks HTTP") && said.contains("admin port is not a node's"),
        "{said}"
    );
    let proxy = local.address("proxy");
    let directory = directory.path().display();
    for command in [
        format!("node --state-dir {directory} --join"),
        "proxy --cluster".to_owned(),
    ] {
        let process = Process::start(&format!("{command} {proxy} --listen 127.0.0.1:0"));
        wait_until("a warning", || process.log().contains("a proxy's port"));
    }
}

#[test]
fn a_socket_in_a_missing_directory_is_refused_with_that_directory() {
    let directory = tempfile::tempdir().unwrap();
    let missing = directory.path().join("missing").display().to_string();
    for flags in ["--listen", "--listen 127.0.0.1:0 --takeover"] {
        let said = Process::start(&format!(
            "proxy --cluster 127.0.0.1:1 {flags} {missing}/socket"
        ))
        .refusal();
        assert!(
            said.contains(&format!("there is no directory {missing}")),
            "{said}"
        );
    }
}

#[test]
fn both_signals_end_a_process_cleanly_and_remove_its_socket() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("cache.sock");
    for signal in [Signal::KILL, Signal::INT, Signal::TERM] {
        let mut local = Process::start(&format!(
            "local --nodes 1 --node-port 0 --listen {}",
            path.display()
        ));
        let mut stream = UnixStream::connect(&path).unwrap();
        let mut reply = String::new();
        stream
            .write_all(b"set k 0 0 1\r\nx\r\nget k\r\nquit\r\n")
            .unwrap();
        stream.read_to_string(&mut reply).unwrap();
        assert_eq!(reply, "STORED\r\nVALUE k 0 1\r\nx\r\nEND\r\n");
        drop(stream);
        local.signal(signal);
        assert_eq!(
            (local.wait().success(), path.exists()),
            (signal != Signal::KILL, signal == Signal::KILL)
        );
    }
}

#[test]
fn ipv6_works_for_clients_and_for_nodes() {
    if TcpListener::bind("[::1]:0").is_err() {
        let said = Process::start("local --node-port 0 --listen [::1]:0").refusal();
        return assert!(said.contains("[::1]:0 (--listen)"), "{said}");
    }
    let mut node = Member::new("[::1]:0".to_owned(), "");
    let proxy = Process::start(&format!(
        "proxy --listen [::1]:0 --timeout 20s --cluster {}",
        node.process().address("node")
    ));
    assert_eq!(
        Client::connect(&proxy.address("proxy")).set("k", "x"),
        "STORED"
    );
}

#[test]
fn a_proxy_answers_while_its_nodes_are_down_and_serves_once_they_are_up() {
    let address = reserve_address();
    let start = |options: &str| {
        Process::start(&format!(
            "proxy --listen 127.0.0.1:0 --timeout 200ms --cluster {address} {options}"
        ))
    };
    let lenient = start("");
    let strict = start("--on-read-error error");
    let mut client = Client::connect(&lenient.address("proxy"));
    assert_eq!(client.ask("version"), "VERSION 1.6.45");
    assert_eq!(client.get("k"), None);
    assert_eq!(client.ask("mg k v O7 k"), "EN O7 kk");
    assert_eq!(client.set("k", "x"), "SERVER_ERROR unavailable");
    assert_eq!(client.ask("flush_all"), "SERVER_ERROR unavailable");
    assert_eq!(
        Client::connect(&strict.address("proxy")).ask("get k"),
        "SERVER_ERROR unavailable"
    );
    assert_eq!(lenient.metric(&["proxy_failed_reads_total"]), 2.0);
    let _node = Member::new(address, "");
    wait_until("a write to succeed", || client.set("k", "x") == "STORED");
}

#[test]
fn metrics_count_what_clients_did() {
    let local = Process::local("");
    let mut client = Client::connect(&local.address("proxy"));
    let keys = client.fill("k", 5, 0);
    assert_eq!(
        (
            client.count(&keys[..3]),
            client.get("absent"),
            client.ask("nonsense")
        ),
        (3, None, "ERROR".to_owned())
    );
    for role in ["proxy_requests_total", "node_requests_total"] {
        let count = |command: &str, outcome: &str| {
            local.metric(&[
                role,
                &format!("command=\"{command}\""),
                &format!("outcome=\"{outcome}\""),
            ])
        };
        assert_eq!(
            [
                count("set", "hit"),
                count("get", "hit"),
                count("get", "miss"),
                count("get", "error")
            ],
            [5.0, 3.0, 1.0, 0.0]
        );
    }
    assert_eq!(local.metric(&["proxy_invalid_requests_total"]), 1.0);
    assert_eq!(local.metric(&["proxy_request_duration_seconds_count"]), 7.0);
}
