//! What `hashmask cluster status` shows of failures, as text and as an exit code.

use std::process::Stdio;

use serde_json::Value;
use tempfile::NamedTempFile;

use crate::support::client::Client;
use crate::support::cluster::{Cluster, Member};
use crate::support::process::{Process, hashmask, reserve_address};
use crate::support::wait_for;

#[derive(Debug)]
struct Printed {
    code: i32,
    out: String,
    err: String,
}

impl Printed {
    fn headline(&self) -> &str {
        self.out.lines().next().unwrap_or_default()
    }

    fn row(&self, addr: &str) -> Vec<&str> {
        self.out
            .lines()
            .find(|line| line.starts_with(addr))
            .unwrap()
            .split_whitespace()
            .collect()
    }
}

fn status(through: &str, flags: &str) -> Printed {
    let output = hashmask()
        .args(["cluster", "status", "--cluster", through])
        .args(flags.split_whitespace())
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Printed {
        code: output.status.code().unwrap(),
        out: text(output.stdout),
        err: text(output.stderr),
    }
}

#[test]
fn a_dead_node_and_a_lost_quorum_show_in_the_text_and_fail_only_the_check() {
    let mut cluster = Cluster::start(3, "--threads 1 --buckets 16");
    let addrs: Vec<String> = cluster
        .members
        .iter()
        .map(|member| member.addr.clone())
        .collect();
    let healthy = status(&addrs[0], "--wait 60s");
    assert!(
        healthy.code == 0 && healthy.headline().contains(": settled;"),
        "{healthy:?}"
    );

    cluster.members[2].kill();
    assert_eq!(cluster.settle(2)["settled"], true);
    let degraded = status(&addrs[0], "");
    assert!(
        degraded.code == 0 && degraded.headline().contains("DEGRADED, 1 of 3"),
        "{degraded:?}"
    );
    assert!(!degraded.headline().contains("settled"));
    assert_eq!(degraded.row(&addrs[2])[1], "down");
    for (flags, says) in [
        ("--check", "not healthy: DEGRADED"),
        ("--wait 300ms", "after 300ms: DEGRADED"),
    ] {
        let checked = status(&addrs[0], &format!("{flags} --json"));
        assert!(
            checked.code == 1 && checked.err.contains(says),
            "{checked:?}"
        );
        assert_eq!(
            serde_json::from_str::<Value>(&checked.out).unwrap()["quorum"],
            true
        );
    }

    cluster.members[1].kill();
    let lost = wait_for("the lease to run out", || {
        Some(status(&addrs[0], "")).filter(|printed| printed.row(&addrs[0])[1] == "refusing")
    });
    assert!(
        lost.code == 0 && lost.headline().contains("NO QUORUM"),
        "{lost:?}"
    );
    assert_eq!(status(&addrs[0], "--check").code, 1);

    cluster.members[1..].iter_mut().for_each(Member::start);
    let back = status(&addrs[0], "--wait 60s");
    assert!(
        back.code == 0 && addrs.iter().all(|addr| back.row(addr)[1] == "up"),
        "{back:?}"
    );
}

#[test]
fn wait_outlasts_a_node_that_is_not_listening_yet() {
    let addr = reserve_address();
    let absent = status(&addr, "--wait 300ms --json");
    assert!(
        absent.code == 1
            && absent
                .out
                .starts_with(r#"{"error":"no hashmask node answers"#),
        "{absent:?}"
    );

    // The first attempt is made to fail, so that only a later one can succeed.
    let placeholder = std::net::TcpListener::bind(&addr).unwrap();
    let arguments = ["cluster", "status", "--wait", "60s", "--cluster", &addr];
    let mut waiting = hashmask()
        .args(arguments)
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    drop(placeholder.accept().unwrap());
    drop(placeholder);
    let _node = Member::new(addr, "--threads 1");
    assert!(waiting.wait().unwrap().success());
}

#[test]
fn the_text_has_totals_evictions_and_versions() {
    let local = Process::local("--nodes 2 --threads 1 --buckets 16 --memory 8M --timeout 20s");
    let mut client = Client::connect(&local.address("proxy"));
    for index in 0..200 {
        assert_eq!(
            client.set(&format!("key:{index}"), &"x".repeat(100_000)),
            "STORED"
        );
    }
    let node = local.address("node");
    let (json, text) = wait_for("eviction to stop", || {
        let before = status(&node, "--json");
        let text = status(&node, "");
        let after = status(&node, "--json");
        (before.out == after.out)
            .then(|| (serde_json::from_str::<Value>(&after.out).unwrap(), text))
    });
    let items = json["items"].as_u64().unwrap();
    let evictions = json["evictions"].as_u64().unwrap();
    assert!(items > 1 && evictions > 100, "{json}");
    let totals = format!(
        "{items} items, {evictions} evictions; 8.00 MiB usable; 1 backup of each bucket; lease 1500 ms"
    );
    assert_eq!(text.out.lines().nth(1), Some(totals.as_str()));
    for node in json["nodes"].as_array().unwrap() {
        let row = text.row(node["addr"].as_str().unwrap());
        assert_eq!(
            row[row.len() - 2..],
            [&node["evictions"].to_string(), env!("CARGO_PKG_VERSION")]
        );
    }
}

#[test]
fn a_failure_that_nodes_share_is_said_once() {
    let [right, wrong] = [
        "the-right-secret-for-this-test",
        "the-wrong-secret-for-this-test",
    ]
    .map(|secret| {
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, secret).unwrap();
        file
    });
    let local = Process::local(&format!(
        "--threads 1 --buckets 16 --secret-file {}",
        right.path().display()
    ));
    let nodes = local.addresses("node");
    let absent = [reserve_address(), reserve_address()];
    let secret = format!("--secret-file {}", wrong.path().display());
    let denial = format!(
        "cannot use {} (--cluster): its secret is not the one in --secret-file",
        nodes.join(", ")
    );

    // A wrong secret stays wrong, so the command must not wait.
    let denied = status(&nodes.join(","), &format!("{secret} --wait 1h"));
    assert_eq!((denied.code, denied.err), (1, format!("error: {denial}\n")));

    let mixed = status(
        &format!("{},{},{}", absent[0], nodes.join(","), absent[1]),
        &secret,
    )
    .err;
    let silence = format!(
        "no hashmask node answers at {} (--cluster)",
        absent.join(", ")
    );
    assert!(
        mixed.contains(&denial) && mixed.contains(&silence),
        "{mixed}"
    );
}
