//! The cluster's secret.

use std::io::{Read, Write};
use std::net::TcpListener;

use crate::fixtures::{
    Files, SECRET, Tap, assert_says, await_log, connect, proxy, read_until_closed, settle,
    tapped_node,
};
use crate::support::client::Client;
use crate::support::cluster::verb;
use crate::support::process::Process;

fn wrong_flag(files: &Files) -> String {
    format!(
        "--secret-file {}",
        files.write("wrong", &SECRET.to_uppercase())
    )
}

fn frame(json: &str) -> Vec<u8> {
    [&(json.len() as u32).to_le_bytes(), json.as_bytes()].concat()
}

#[test]
fn a_cluster_works_without_sending_or_logging_its_secret() {
    let files = Files::new();
    let flags = format!("{} --log-level debug", files.secret_flag());
    let (first, tap) = tapped_node(&files, &flags);
    let second = files.node(&format!("--join {} {flags}", tap.address));
    settle(&tap.address, &files.secret_flag(), 2);
    let proxy = proxy(&tap.address, &flags);
    let mut client = Client::connect(&proxy.address("proxy"));
    let keys = client.fill("visible", 100, 20);
    assert_eq!(client.count(&keys), 100);
    let purposes: Vec<u8> = tap
        .recorded()
        .iter()
        .step_by(2)
        .filter_map(|sent| sent.first().copied())
        .collect();
    assert!(
        [0xF5, 0xF6, 0xF7]
            .iter()
            .all(|purpose| purposes.contains(purpose)),
        "{purposes:02X?}"
    );
    assert!(tap.has_seen("visible:") && !tap.has_seen(SECRET));
    assert!(
        [first, second, proxy]
            .iter()
            .all(|process| !process.log().contains(SECRET))
    );
}

#[test]
fn no_secret_and_a_wrong_one_are_refused_and_both_ends_say_why() {
    let files = Files::new();
    let node = files.node(&files.secret_flag());
    let address = node.address("node");
    for (flag, caller_says, node_says) in [
        (
            String::new(),
            "it needs the cluster's secret; give --secret-file",
            "it has no secret",
        ),
        (
            wrong_flag(&files),
            "its secret is not the one in --secret-file",
            "its secret is wrong",
        ),
    ] {
        assert_says(
            verb(&address, &format!("status {flag}")).unwrap_err(),
            caller_says,
        );
        await_log(&node, node_says);
        assert_says(
            files.node(&format!("--join {address} {flag}")).refusal(),
            caller_says,
        );
    }
    for flag in [String::new(), wrong_flag(&files)] {
        let proxy = Process::start(&format!(
            "proxy --listen 127.0.0.1:0 --timeout 100ms --cluster {address} {flag}"
        ));
        await_log(&proxy, "--secret-file");
        assert_eq!(
            Client::connect(&proxy.address("proxy")).set("key", "value"),
            "SERVER_ERROR unavailable"
        );
    }
    assert!(node.metric(&["refusals_total", "secret"]) >= 6.0);
    settle(&address, &files.secret_flag(), 1);
}

#[test]
fn every_kind_of_connection_needs_the_secret() {
    let files = Files::new();
    let node = files.node(&files.secret_flag());
    let hello = frame(r#"{"version":1,"session":{"owner":1,"tenure":1,"opened":1,"attempt":1}}"#);
    for purpose in [0xF5, 0xF6, 0xF7] {
        let mut stream = connect(&node.address("node"));
        stream
            .write_all(&[&[purpose], &hello[..]].concat())
            .unwrap();
        assert_says(read_until_closed(&mut stream), "secret_needed");
    }
    for request in [
        &b"get key\r\n"[..],
        b"flush_all\r\n",
        b"set any 0 0 3\r\na b\r\n",
        &[0x80; 24],
    ] {
        let mut stream = connect(&node.address("node"));
        stream.write_all(request).unwrap();
        assert_eq!(
            read_until_closed(&mut stream),
            "CLIENT_ERROR unauthenticated\r\n"
        );
    }
}

#[test]
fn a_recorded_handshake_cannot_be_replayed() {
    let files = Files::new();
    let node = files.node(&files.secret_flag());
    settle(&node.address("node"), &files.secret_flag(), 1);
    let tap = Tap::to(node.address("node"));
    verb(&tap.address, &format!("map {}", files.secret_flag())).unwrap();
    let mut stream = connect(&node.address("node"));
    stream.write_all(&tap.recorded()[0]).unwrap();
    assert_says(read_until_closed(&mut stream), "wrong_secret");

    let impostor = TcpListener::bind("127.0.0.1:0").unwrap();
    let answers = tap.recorded().remove(1);
    let address = impostor.local_addr().unwrap().to_string();
    let replay = std::thread::spawn(move || {
        let mut stream = impostor.accept().unwrap().0;
        stream.write_all(&answers).unwrap();
        let _ = stream.read_to_end(&mut Vec::new());
    });
    assert_says(
        verb(&address, &format!("map {}", files.secret_flag())).unwrap_err(),
        "did not prove that it knows the secret",
    );
    replay.join().unwrap();
}

#[test]
fn a_caller_with_a_secret_does_not_trust_a_node_without() {
    let files = Files::new();
    let node = files.node("");
    let joiner = files.node(&format!(
        "--join {} {}",
        node.address("node"),
        files.secret_flag()
    ));
    assert_says(
        joiner.refusal(),
        "it has no secret, but --secret-file was given here",
    );
    await_log(&node, "this node has no --secret-file");
}

#[test]
fn a_node_does_not_start_without_a_usable_secret() {
    let files = Files::new();
    assert_says(
        files
            .node("--listen 0.0.0.0:0 --advertise 127.0.0.1:1")
            .refusal(),
        "--secret-file, or --insecure",
    );
    assert_says(
        files
            .node(&format!("--secret-file {}", files.write("empty", "\n")))
            .refusal(),
        "it is empty",
    );
    assert_says(
        files
            .node(&format!("--secret-file {}", files.path("absent")))
            .refusal(),
        "No such file",
    );
}
