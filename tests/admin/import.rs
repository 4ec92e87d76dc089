//! How the command and the API refuse the steps of an import. tests/operations has the steps
//! themselves, since they need memcached.

use serde_json::{Value, json};

use crate::http::Admin;
use crate::support::process::{Process, hashmask, reserve_address};

#[test]
fn the_api_explains_a_mistaken_step_and_reads_no_path() {
    let local = Process::local("--nodes 1 --threads 1");
    let admin = Admin::of(&local).once_ready();
    let [node, closed] = [local.address("node"), reserve_address()];
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().to_str().unwrap();
    let version = admin.get("/api/status").json()["version"].clone();
    for (body, status, reason) in [
        (json!({}), 400, "missing field `servers`"),
        (json!({"config": path}), 400, "unknown field `config`"),
        (
            json!({"servers": [closed], "server_tls_ca": path}),
            400,
            "unknown field",
        ),
        (json!({"servers": [closed, path]}), 400, "HOST:PORT"),
        (json!({"servers": []}), 400, "servers"),
        (
            json!({"servers": [closed], "hash": "sha1"}),
            400,
            "not sha1",
        ),
        (json!({"servers": [closed]}), 409, "cannot reach"),
        (json!({"servers": [node]}), 409, "is a hashmask node"),
    ] {
        admin
            .post("import/start", body)
            .assert_refused(status, reason);
    }
    for (step, body, status, reason) in [
        ("copy", json!({"rate": 0}), 400, "nonzero"),
        ("copy?rate=5", json!({}), 400, "not in the query"),
        ("finish", json!({"forced": true}), 400, "unknown field"),
        ("copy", json!({}), 409, "there is no import"),
        ("rollback", json!({}), 409, "there is no import"),
        ("finish", json!({"force": true}), 409, "there is no import"),
    ] {
        let path = format!("import/{step}");
        admin.post(&path, body).assert_refused(status, reason);
    }
    admin
        .get("/api/import/rollback")
        .assert_refused(405, "use POST");
    let status = admin.get("/api/status").json();
    assert_eq!(status["version"], version);
    assert_eq!(status.get("import"), Some(&Value::Null));
    assert_eq!(local.metric(&["cluster_import_"]), 0.0);
}

#[test]
fn the_old_pool_is_the_one_on_the_command_line_whatever_a_proxys_variables_say() {
    let local = Process::local("--nodes 1 --threads 1");
    Admin::of(&local).once_ready();
    let [typed, inherited] = [reserve_address(), reserve_address()];
    let start = |flags: &[&str]| {
        hashmask()
            .args(["cluster", "import", "start", "--json"])
            .args(flags)
            .env("HASHMASK_CLUSTER", local.address("node"))
            .env("HASHMASK_SERVERS", &inherited)
            .env("HASHMASK_CONFIG", "absent.toml")
            .output()
            .unwrap()
    };
    assert_eq!(start(&[]).status.code(), Some(2));
    let refused = start(&["--servers", &typed]);
    assert_eq!(refused.status.code(), Some(1));
    let json: Value = serde_json::from_slice(&refused.stdout).unwrap();
    let reason = format!("cannot reach the old server {typed}");
    assert!(json["error"].as_str().unwrap().contains(&reason), "{json}");
}
