//! The text and the verdict for states that are too brief to catch in a real cluster, or that need
//! release 0.1.0.

use serde_json::{Value, json};

use super::health::{HealthProblem, check};
use super::status_text::describe;
use crate::cluster::status::ClusterStatus;

/// A settled cluster of three nodes, as release 0.1.0 reports it.
fn released() -> Value {
    let node = |addr: &str| {
        json!({
            "addr": addr, "state": "up", "primaries": 4, "backups": 4, "items": 20, "primary_items": 10,
            "bytes": 2048, "memory": 64 << 20, "weight": 1.0, "zone": null, "voter": true, "leader": addr == "a:1",
        })
    };
    json!({
        "settled": true, "quorum": true, "cluster": "c1", "version": 7, "buckets": 12, "backups": 1,
        "unprotected": 0, "moving": {"buckets": 0, "bytes": 0}, "warnings": [],
        "totals": {"copies": 0, "handovers": 0, "splits": 0, "promotions": 0, "emptied": 0},
        "nodes": [node("a:1"), node("b:1"), node("c:1")],
    })
}

fn current() -> Value {
    let mut status = released();
    for node in status["nodes"].as_array_mut().unwrap() {
        node["serving"] = json!(true);
        node["version"] = json!("0.2.0");
    }
    status
}

fn read(json: Value) -> ClusterStatus {
    let mut status: ClusterStatus = serde_json::from_value(json).unwrap();
    status.fill_in_totals();
    status
}

/// One column of the table of nodes, counted from the left or, if negative, from the right.
fn column(status: &ClusterStatus, index: isize) -> Vec<String> {
    let cell = |row: &str| {
        let cells: Vec<&str> = row.split_whitespace().collect();
        cells[index.rem_euclid(cells.len() as isize) as usize].to_owned()
    };
    describe(status).lines().skip(4).map(cell).collect()
}

#[test]
fn a_released_cluster_gets_totals_and_no_invented_figures() {
    let status = read(released());
    assert_eq!(check(&status), Ok(()));
    let totals =
        "30 items, evictions unknown; 96.00 MiB usable; 1 backup of each bucket; lease 1500 ms";
    assert_eq!(describe(&status).lines().nth(1), Some(totals));
    assert_eq!(column(&status, -2), ["-"; 3]);
    assert_eq!(column(&status, -1), ["0.1.0", "-", "-"]);
}

#[test]
fn a_released_node_among_current_ones_is_named_and_its_evictions_are_not_counted() {
    let mut json = current();
    json["nodes"][2]["version"] = Value::Null;
    json["evictions"] = json!(5);
    let status = read(json);
    assert_eq!(column(&status, -1), ["0.2.0", "0.2.0", "0.1.0"]);
    assert!(describe(&status).contains("at least 5 evictions"));
}

#[test]
fn the_items_of_a_primary_that_does_not_answer_are_not_taken_for_none() {
    let mut json = current();
    json["nodes"][2]["memory"] = json!(0);
    json["items"] = json!(20);
    assert!(describe(&read(json)).contains("at least 20 items"));
}

#[test]
fn a_released_node_without_a_quorum_is_refusing() {
    let mut json = released();
    json["quorum"] = json!(false);
    let status = read(json);
    assert_eq!(check(&status), Err(HealthProblem::NoQuorum));
    assert_eq!(column(&status, 1), ["refusing"; 3]);
}

#[test]
fn one_node_that_does_not_serve_degrades_a_settled_cluster() {
    for (field, value, shown) in [
        ("serving", json!(false), "refusing"),
        ("memory", json!(0), "unreachable"),
        ("state", json!("down"), "down"),
    ] {
        let mut json = current();
        json["nodes"][1][field] = value;
        let status = read(json);
        assert_eq!(
            check(&status),
            Err(HealthProblem::Degraded { failed: 1, all: 3 })
        );
        assert_eq!(column(&status, 1), ["up", shown, "up"]);
    }
}

#[test]
fn work_under_way_fails_the_check() {
    for (pointer, value, problem) in [
        ("/settled", json!(false), HealthProblem::Unsettled),
        (
            "/nodes/0/state",
            json!("draining"),
            HealthProblem::Unsettled,
        ),
        (
            "/moving/buckets",
            json!(2),
            HealthProblem::Moving {
                buckets: 2,
                bytes: 0,
            },
        ),
    ] {
        let mut json = current();
        *json.pointer_mut(pointer).unwrap() = value;
        assert_eq!(check(&read(json)), Err(problem));
    }
}

#[test]
fn an_import_is_shown_with_its_servers_and_leaves_the_cluster_healthy() {
    assert!(!describe(&read(current())).contains("import"));
    let mut json = current();
    json["import"] = json!({
        "phase": "copy", "listed": 300, "copied": 299, "expected": 300, "rate": 50,
        "servers": [
            {"addr": "old:1", "state": "copying", "listed": 300, "copied": 299},
            {"addr": "old:2", "state": "on_demand", "listed": 0, "copied": 0},
        ],
    });
    let status = read(json);
    assert_eq!(check(&status), Ok(()));
    let shown = "import: copy phase; 299 of 300 keys (99%), at most 50 a second

OLD SERVER  STATE      LISTED  COPIED
old:1       copying       300     299
old:2       on_demand       0       0";
    assert!(describe(&status).ends_with(shown), "{}", describe(&status));
}
