//! Whom the admin port refuses, and the limits on its connections.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use tempfile::{NamedTempFile, TempDir};

use crate::http::{Admin, Reply};
use crate::support::client::Client;
use crate::support::process::Process;
use crate::support::wait_until;

const SECRET: &str = "0123456789abcdef-for-this-test";
const SPLIT: &str = r#"{"bucket": "00FF/0001"}"#;
const CALLS: [&str; 7] = [
    "GET /api/process",
    "GET /api/status",
    "GET /api/map",
    "GET /api/locate?key=key",
    "GET /api/hot",
    "GET /api/hot?of=process",
    "POST /api/split",
];

fn local(options: &str) -> Process {
    Process::local(&format!("--nodes 1 --threads 1 {options}"))
}

#[test]
fn with_a_secret_every_call_needs_it() {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("{SECRET}\n")).unwrap();
    let local = local(&format!(
        "--admin 0.0.0.0:0 --log-level debug --secret-file {}",
        file.path().display()
    ));
    let admin = Admin::of(&local).once_ready();
    let right = format!("Authorization: Bearer {SECRET}");
    for call in CALLS {
        admin
            .send(call, &[], SPLIT)
            .assert_refused(401, "Authorization: Bearer");
        admin
            .send(call, &[&right.replace("Bearer", "Digest")], SPLIT)
            .assert_refused(401, "Authorization: Bearer");
        for wrong in [&right[..right.len() - 1], &format!("{right}0")] {
            admin
                .send(call, &[wrong], SPLIT)
                .assert_refused(401, "not the cluster's secret");
        }
    }
    assert_eq!(
        admin.send("GET /api/status", &[&right], "").json()["buckets"],
        256
    );
    for call in CALLS {
        admin.send(call, &[&right], SPLIT).json();
    }
    for path in ["/", "/metrics", "/healthz"] {
        assert_eq!(admin.get(path).status, 200, "{path}");
    }
    assert!(!local.log().contains(SECRET));
}

#[test]
fn beyond_loopback_without_a_secret_a_node_refuses_to_start_and_a_proxy_shows_only_metrics() {
    let state = TempDir::new().unwrap();
    let node = format!(
        "node --listen 127.0.0.1:0 --threads 1 --admin 0.0.0.0:0 --state-dir {}",
        state.path().display()
    );
    for refused in [Process::start(&node), local("--admin 0.0.0.0:0")] {
        let reason = refused.refusal();
        assert!(
            reason.contains("--admin")
                && reason.contains("--secret-file")
                && reason.contains("--insecure")
        );
    }
    let node = Process::start(&format!("{node} --insecure"));
    assert_eq!(
        Admin::of(&node).once_ready().get("/api/status").json()["settled"],
        true
    );

    let cluster = node.address("node");
    let proxy = Process::start(&format!(
        "proxy --listen 127.0.0.1:0 --threads 1 --admin 0.0.0.0:0 --cluster {cluster}"
    ));
    let admin = Admin::of(&proxy).once_ready();
    assert_eq!(
        Client::connect(&proxy.address("proxy")).set("private-key", "value"),
        "STORED"
    );
    for call in CALLS.into_iter().chain(["GET /"]) {
        admin
            .send(call, &[], SPLIT)
            .assert_refused(403, "only /metrics");
    }
    let metrics = admin
        .send("GET /metrics", &["Host: pod.example:12211"], "")
        .body;
    assert!(metrics.contains("hashmask_proxy_requests_total") && !metrics.contains("private-key"));
}

#[test]
fn another_origin_can_neither_change_nor_read_anything() {
    let local = local("");
    let admin = Admin::of(&local).once_ready();
    for (headers, reason) in [
        (&["Origin: http://other.example"][..], "another origin"),
        (&["Origin: http://127.0.0.1:1"], "another origin"),
        (&["Origin: null"], "another origin"),
        (
            &["Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: document"],
            "another origin",
        ),
        (&["Sec-Fetch-Site: same-site"], "another origin"),
        (
            &["Host: rebound.example", "Origin: http://rebound.example"],
            "as localhost",
        ),
        (&["Host: localhost.rebound.example"], "as localhost"),
        (&["Host: 127.0.0.1.rebound.example:80"], "as localhost"),
    ] {
        for call in CALLS
            .into_iter()
            .chain(["GET /metrics", "OPTIONS /api/split"])
        {
            let reply = admin.send(call, headers, SPLIT);
            reply.assert_refused(403, reason);
            assert!(!reply.head.contains("access-control"));
        }
    }
    for own in [
        ["Host: localhost:9000", "Origin: http://localhost:9000"],
        ["Host: [::1]:80", "Sec-Fetch-Site: none"],
    ] {
        assert_eq!(
            admin.send("GET /api/status", &own, "").json()["buckets"],
            256
        );
    }
    let linked = admin.send(
        "GET /",
        &["Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: document"],
        "",
    );
    assert!(
        linked.status == 200 && linked.head.contains("frame-ancestors 'none'"),
        "{linked:?}"
    );
}

fn is_closed(mut stream: &TcpStream) -> bool {
    stream
        .set_read_timeout(Some(Duration::from_millis(20)))
        .unwrap();
    stream.read(&mut [0; 1024]).map_or_else(
        |error| error.kind() != ErrorKind::WouldBlock,
        |count| count == 0,
    )
}

#[test]
fn idle_connections_cannot_block_a_health_probe_and_slow_ones_are_closed() {
    let local = local("");
    let admin = Admin::of(&local);
    let idle: Vec<TcpStream> = (0..200).map(|_| admin.connect()).collect();
    assert_eq!(admin.get("/healthz").status, 200);
    assert!(idle[..200 - 128].iter().all(is_closed));

    let mut trickling = admin.connect();
    let mut stalled = admin.connect();
    trickling
        .write_all(b"GET /healthz HTTP/1.1\r\nEndless: ")
        .unwrap();
    stalled
        .write_all(b"POST /api/split HTTP/1.1\r\nContent-Length: 20\r\n\r\n{")
        .unwrap();
    Reply::read(stalled).assert_refused(408, "did not arrive");
    wait_until("the trickle to be cut off", || {
        trickling.write_all(b"x").is_err() || is_closed(&trickling)
    });
    assert!(idle.iter().all(is_closed));
}

#[test]
fn calls_past_the_limit_are_refused_while_probes_are_answered() {
    let local = local("");
    let admin = Admin::of(&local);
    let mut held = Vec::new();
    wait_until("the limit", || {
        held.push(admin.connect());
        held.last()
            .unwrap()
            .write_all(b"POST /api/split HTTP/1.1\r\nContent-Length: 20\r\n\r\n")
            .unwrap();
        admin.get("/api/process").status == 429
    });
    assert!(held.len() >= 32);
    assert_eq!(admin.get("/healthz").status, 200);
    drop(held);
    wait_until("calls to be taken again", || {
        admin.get("/api/process").status == 200
    });
}
