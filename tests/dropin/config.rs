//! What a config file and the flags beside it promise.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use crate::mock::{Behaviour, MockServer};
use crate::support::client::Client;
use crate::support::process::{Process, hashmask};
use crate::{ConfiguredProxy, SingleNode, pool_of};

#[test]
fn prefixes_lead_to_pools_of_either_kind() {
    let node = SingleNode::start();
    let [short, long] = [(); 2].map(|()| MockServer::start());
    let proxy = ConfiguredProxy::start(&format!(
        "[[listeners]]\nlisten = '127.0.0.1:0'\npool = 'main'\nroutes = {{ 's' = 'short', 'session:' = 'long' }}\n\
         [pools.main]\ncluster = ['{}']\ntimeout = '30s'\n\
         [pools.short]\nservers = ['{}']\ntimeout = '30s'\n\
         [pools.long]\nservers = ['{}']\ntimeout = '30s'\n",
        node.address, short.address, long.address
    ));
    let mut client = proxy.client();
    let keys = ["session", "user", "s"]
        .map(|prefix| client.fill(prefix, 1, 10))
        .concat();
    assert_eq!(
        (long.keys(), short.keys()),
        (keys[..1].to_vec(), keys[2..].to_vec())
    );
    assert_eq!(Client::connect(&node.address).count(&keys), 1);
    assert_eq!(
        client
            .gets(&keys)
            .unwrap()
            .into_iter()
            .map(|value| value.key)
            .collect::<Vec<_>>(),
        keys
    );
    assert_eq!(client.ask("flush_all"), "OK");
    assert_eq!(client.count(&keys), 0);
}

#[test]
fn a_twemproxy_file_serves_as_it_is() {
    let [one, other] = [(); 2].map(|()| MockServer::start());
    let directory = tempfile::TempDir::new().unwrap();
    let socket = directory.path().join("cache.sock");
    let proxy = ConfiguredProxy::start(&format!(
        "alpha:\n  listen: 127.0.0.1:0\n  preconnect: true\n  timeout: 30000\n  servers:\n   - {}:1\n\
         beta:\n  listen: {} 0640\n  timeout: 30000\n  servers:\n   - {}:1 named\n",
        one.address,
        socket.display(),
        other.address
    ));
    let tcp = proxy
        .process
        .addresses("proxy")
        .into_iter()
        .find(|address| address.contains(':'))
        .unwrap();
    let mut client = Client::connect(&tcp);
    assert_eq!(client.set("a", "x"), "STORED");
    assert_eq!(
        socket.metadata().unwrap().permissions().mode() & 0o777,
        0o640
    );
    let mut stream = UnixStream::connect(&socket).unwrap();
    let mut replies = String::new();
    stream
        .write_all(b"flush_all\r\nset b 0 0 0\r\n\r\nquit\r\n")
        .unwrap();
    stream.read_to_string(&mut replies).unwrap();
    assert_eq!(
        (replies.as_str(), one.keys(), other.keys()),
        ("OK\r\nSTORED\r\n", vec!["a".into()], vec!["b".into()])
    );
    crate::support::wait_until("a note in the log", || {
        proxy.process.log().contains("preconnect")
    });
}

#[test]
fn a_listener_has_a_limit_of_its_own() {
    let mock = MockServer::start();
    let file = pool_of(&[&mock.address], "").replace("[pools", "max-connections = 1\n[pools");
    let proxy = ConfiguredProxy::start(&file);
    let mut client = proxy.client();
    assert_eq!(client.set("a", "x"), "STORED");
    assert_eq!(proxy.client().line(), "ERROR Too many open connections");
}

#[test]
fn flush_all_can_be_refused_by_the_file_or_by_a_flag() {
    let mock = MockServer::start();
    let by_file = ConfiguredProxy::start(&format!(
        "disable-flush-all = true\n{}",
        pool_of(&[&mock.address], "")
    ));
    let by_flag = Process::local("--nodes 1 --disable-flush-all --timeout 30s");
    for mut client in [by_file.client(), Client::connect(&by_flag.address("proxy"))] {
        assert_eq!(client.set("key", "x"), "STORED");
        client.send("flush_all noreply\r\n");
        assert_eq!(
            client.ask("flush_all"),
            "CLIENT_ERROR flush_all not allowed"
        );
        assert_eq!(client.get("key").unwrap(), "x");
    }
}

#[test]
fn check_and_the_proxy_refuse_a_bad_file_in_the_same_words() {
    let proxy = ConfiguredProxy::over(&["127.0.0.1:1"], "timout = '1s'");
    let check = hashmask().arg("check").arg(&proxy.path).output().unwrap();
    assert!(!check.status.success());
    for said in [
        String::from_utf8(check.stderr).unwrap(),
        proxy.process.refusal(),
    ] {
        assert!(
            said.contains("config:8: \"timout\"") && said.contains("did you mean \"timeout\""),
            "{said}"
        );
    }
}

#[test]
fn flags_overrule_the_file() {
    let mock = MockServer::start();
    let file = tempfile::NamedTempFile::new().unwrap();
    // This address is in use, so the proxy starts only if `--listen` replaces it.
    std::fs::write(
        &file,
        pool_of(&[&mock.address], "").replace("127.0.0.1:0", &mock.address),
    )
    .unwrap();
    let flags = "--listen 127.0.0.1:0 --max-item-size 2M --max-connections 7 --on-read-error miss";
    let proxy = Process::start(&format!("proxy --config {} {flags}", file.path().display()));
    let mut client = Client::connect(&proxy.address("proxy"));
    assert_eq!(client.set("key", &"v".repeat(2_000_000)), "STORED");
    assert_eq!(client.stat("max_connections"), 7);
    mock.state().behaviour = Behaviour::Dead;
    assert_eq!(client.get("key"), None);
}

#[test]
fn flags_that_would_be_ignored_are_refused() {
    for flags in [
        "--config x --servers 127.0.0.1:1",
        "--cluster 127.0.0.1:1 --servers 127.0.0.1:1",
    ] {
        let said = Process::start(&format!("proxy --listen 127.0.0.1:0 {flags}")).refusal();
        assert!(said.contains("cannot be used with"), "{said}");
    }
}

#[test]
fn settings_for_backup_reads_say_when_they_have_no_effect() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let stock = "servers = ['127.0.0.1:1']";
    let cluster = "cluster = ['127.0.0.1:1']";
    for (setting, pool, remark) in [
        ("zone = 'a'", stock, Some("stock servers have no backups")),
        ("hedge-after = '5s'", cluster, Some("not under the timeout")),
        ("replay-deletes = '5M'", stock, Some("is in months")),
        ("zone = 'a'\nhedge-after = '5ms'", cluster, None),
        ("replay-deletes = '5m'", stock, None),
    ] {
        let listener = "[[listeners]]\nlisten = '127.0.0.1:0'";
        std::fs::write(
            &file,
            format!("{setting}\n{listener}\n[pools.main]\n{pool}"),
        )
        .unwrap();
        let output = hashmask().arg("check").arg(file.path()).output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        match remark {
            Some(remark) => assert!(said.contains(remark), "{said}"),
            None => assert!(output.status.success() && !said.contains("note:"), "{said}"),
        }
    }
}
