//! Hot keys, the process's own metrics, and logs.

use std::collections::BTreeSet;

use serde_json::Value;
use tempfile::TempDir;

use crate::http::Admin;
use crate::support::client::Client;
use crate::support::cluster::verb;
use crate::support::process::{Process, hashmask, reserve_address};
use crate::support::wait_until;

#[test]
fn the_hottest_key_comes_first_and_is_harmless_text() {
    let local = Process::local("--threads 2");
    let admin = Admin::of(&local).once_ready();
    let node = local.address("node");
    let mut client = Client::connect(&local.address("proxy"));
    for round in 0..1000 {
        // The key is ESC [ 2 J and a byte that is not UTF-8.
        client.send(format!(
            "mg G1sySv8= b\r\nmg G1sySv8= b\r\nget cold:{round}\r\n"
        ));
        assert_eq!(
            [client.line(), client.line(), client.line()].map(|line| line[..2].to_owned()),
            ["EN"; 3]
        );
    }
    let shown = r"\x1b[2J\xff";
    let primary = admin.get("/api/locate?key=%1b%5b2J%ff").json()["primary"].clone();
    let top = verb(&node, "hot --top 1").unwrap()["keys"].clone();
    assert_eq!(top.as_array().unwrap().len(), 1);
    assert!(top[0]["key"] == shown && top[0]["node"] == primary, "{top}");
    for path in ["/api/hot", "/api/hot?of=process"] {
        let keys = admin.get(path).json()["keys"].clone();
        assert!(
            keys[0]["key"] == shown && keys.as_array().unwrap().len() <= 100,
            "{keys}"
        );
    }
    let table = hashmask()
        .args(["cluster", "hot", "--cluster", &node])
        .output()
        .unwrap()
        .stdout;
    assert!(
        String::from_utf8(table)
            .unwrap()
            .lines()
            .nth(1)
            .unwrap()
            .ends_with(shown)
    );
    assert!(!admin.get("/metrics").body.contains("cold:"));
}

#[test]
fn time_spent_polling_is_shown_and_a_reload_or_a_flag_stops_it() {
    let local = Process::local("--nodes 1 --threads 1");
    let file = tempfile::NamedTempFile::new().unwrap();
    let rest = format!(
        "[[listeners]]\nlisten = '127.0.0.1:0'\n[pools.main]\ncluster = ['{}']",
        local.address("node")
    );
    std::fs::write(&file, &rest).unwrap();
    let [by_file, by_flag] = ["", "--busy-poll 0"].map(|flag| {
        Process::start(&format!(
            "proxy --threads 1 --timeout 30s --config {} {flag}",
            file.path().display()
        ))
    });
    let polled_after_gets = |proxy: &Process| {
        Admin::of(proxy).once_ready();
        let mut client = Client::connect(&proxy.address("proxy"));
        for _ in 0..200 {
            assert_eq!(client.get("key"), None);
        }
        proxy.metric(&["hashmask_proxy_busy_poll_seconds_total "])
    };
    wait_until("a poll", || polled_after_gets(&by_file) > 0.0);
    assert_eq!(polled_after_gets(&by_flag), 0.0);
    std::fs::write(&file, format!("busy-poll = 0\n{rest}")).unwrap();
    wait_until("the reload", || {
        by_file.log().contains("reloaded the config")
    });
    assert_eq!(polled_after_gets(&by_file), polled_after_gets(&by_file));
}

#[test]
fn a_node_has_every_series_before_it_has_joined() {
    let state = TempDir::new().unwrap();
    let founder_state = TempDir::new().unwrap();
    let founder = reserve_address();
    let start = |options: String, state: &TempDir| {
        Process::start(&format!(
            "node --threads 1 {options} --state-dir {}",
            state.path().display()
        ))
    };
    let node = start(format!("--listen 127.0.0.1:0 --join {founder}"), &state);
    let series = || -> BTreeSet<String> {
        let page = Admin::of(&node).get("/metrics").body;
        page.lines()
            .filter_map(|line| {
                Some(
                    line.strip_prefix("hashmask_")?
                        .rsplit_once(' ')?
                        .0
                        .to_owned(),
                )
            })
            .collect()
    };
    let before = series();
    let cpu = node.metric(&["process_cpu_seconds_total"]);
    let _founder = start(format!("--listen {founder}"), &founder_state);
    Admin::of(&node).once_ready();
    assert_eq!(series(), before);
    assert_eq!(node.metric(&["cluster_nodes", "up"]), 2.0);
    assert!(node.metric(&["process_cpu_seconds_total"]) > cpu);
    if cfg!(target_os = "linux") {
        let ratio = node.metric(&["process_resident_memory_bytes"]) / node.resident_bytes() as f64;
        assert!((0.5..2.0).contains(&ratio), "{ratio}");
    }
}

#[test]
fn json_logs_are_json_to_the_last_line() {
    let local = Process::local("--nodes 1 --threads 1 --log-format json");
    wait_until("a line", || local.log().contains("serving under a lease"));
    let lines = |log: String| -> Vec<Value> {
        log.lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    };
    assert!(
        lines(local.log())
            .iter()
            .any(|line| line["level"] == "info" && line["node"] == local.address("node"))
    );
    let clash = Process::local(&format!(
        "--threads 1 --log-format json --admin {}",
        local.address("admin")
    ));
    let last = lines(clash.refusal()).pop().unwrap();
    assert!(
        last["level"] == "error" && last["message"].as_str().unwrap().contains("--admin"),
        "{last}"
    );
}
