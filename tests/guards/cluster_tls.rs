//! TLS inside the cluster.

use crate::fixtures::{Files, ask, assert_says, await_log, proxy, settle, tapped_node};
use crate::support::client::Client;
use crate::support::cluster::verb;
use crate::support::wait_until;

#[test]
fn links_streams_and_calls_are_all_encrypted() {
    let files = Files::new();
    let authority = files.authority("ca");
    let cert = files.certificate("node", &authority, "127.0.0.1");
    let credentials = format!(
        "{} --cluster-tls-ca {} --cluster-tls-cert {cert}",
        files.secret_flag(),
        authority.path
    );
    let flags = format!("{credentials} --cluster-tls-mutual");
    let (_first, tap) = tapped_node(&files, &flags);
    settle(&tap.address, &credentials, 1);
    let proxy = proxy(&tap.address, &credentials);
    let mut client = Client::connect(&proxy.address("proxy"));
    let keys = [
        client.fill("hidden-small", 500, 20),
        client.fill("hidden-large", 30, 900_000),
    ]
    .concat();
    let _second = files.node(&format!("--join {} {flags}", tap.address));
    settle(&tap.address, &credentials, 2);
    let keys = [keys, client.fill("hidden-late", 200, 50_000)].concat();
    assert_eq!(client.count(&keys), keys.len());
    assert!(tap.recorded().iter().map(Vec::len).sum::<usize>() > 50_000_000);
    assert!(
        tap.recorded()
            .iter()
            .all(|bytes| bytes.first().is_none_or(|byte| *byte == 0x16))
    );
    assert!(!tap.has_seen("hidden-") && !tap.has_seen("version"));
}

#[test]
fn a_wrong_certificate_is_refused_at_either_end() {
    let files = Files::new();
    let ours = files.authority("ours");
    let theirs = files.authority("theirs");
    let good = files.certificate("good", &ours, "127.0.0.1");
    let bad = files.certificate("bad", &theirs, "127.0.0.1");
    let trust = format!("--cluster-tls-ca {}", ours.path);
    let distrust = format!("--cluster-tls-ca {}", theirs.path);
    let node = files.node(&format!(
        "{trust} --cluster-tls-cert {good} --cluster-tls-mutual"
    ));
    let address = node.address("node");
    for (flags, caller_says, node_says) in [
        (
            String::new(),
            "it needs TLS; give --cluster-tls-ca",
            "it does not speak TLS",
        ),
        (
            trust.clone(),
            "it needs a client certificate",
            "it showed no client certificate",
        ),
        (
            format!("{trust} --cluster-tls-cert {bad}"),
            "it does not trust the certificate",
            "its certificate is not trusted",
        ),
        (
            format!("{distrust} --cluster-tls-cert {good}"),
            "its certificate is not trusted",
            "it does not trust the certificate",
        ),
        (
            format!("{trust} --cluster-tls-cert {good} --cluster-tls-name other"),
            "not valid for name",
            "BadCertificate",
        ),
    ] {
        assert_says(
            verb(&address, &format!("status {flags}")).unwrap_err(),
            caller_says,
        );
        await_log(&node, node_says);
    }
    let joiner = files.node(&format!(
        "--join {address} {trust} --cluster-tls-cert {bad}"
    ));
    assert_says(joiner.refusal(), "it does not trust the certificate");
    settle(&address, &format!("{trust} --cluster-tls-cert {good}"), 1);
    assert_eq!(
        Client::connect(&address).ask("version"),
        "CLIENT_ERROR this port needs TLS"
    );
    assert!(ask(&mut ours.connect(&address, None), "version\r\n").is_err());
    assert_eq!(
        ask(
            &mut ours.connect(&address, Some(&good)),
            "set key 0 0 1\r\nv\r\n"
        )
        .unwrap(),
        "STORED"
    );
}

#[test]
fn a_caller_with_tls_does_not_fall_back_to_none() {
    let files = Files::new();
    let node = files.node("");
    let authority = files.authority("ca");
    let refusal = verb(
        &node.address("node"),
        &format!("status --cluster-tls-ca {}", authority.path),
    );
    assert_says(refusal.unwrap_err(), "it does not speak TLS");
    await_log(&node, "this node has no --cluster-tls-cert");
}

#[test]
fn one_name_can_stand_for_every_node() {
    let files = Files::new();
    let authority = files.authority("ca");
    let cert = files.certificate("node", &authority, "cache.test");
    let trust = format!("--cluster-tls-ca {}", authority.path);
    let node = files.node(&format!(
        "{trust} --cluster-tls-cert {cert} --cluster-tls-name cache.test"
    ));
    settle(
        &node.address("node"),
        &format!("{trust} --cluster-tls-name cache.test"),
        1,
    );
    assert_says(
        verb(&node.address("node"), &format!("status {trust}")).unwrap_err(),
        "not valid for name",
    );
}

#[test]
fn certificates_are_reloaded_and_a_half_written_pair_is_not() {
    let files = Files::new();
    let old = files.authority("old");
    let new = files.authority("new");
    let (cert, key) = old.sign("127.0.0.1");
    let (new_cert, new_key) = new.sign("127.0.0.1");
    let cert = files.write("cert", &cert);
    let key = files.write("key", &key);
    let node = files.node(&format!(
        "--cluster-tls-ca {} --cluster-tls-cert {cert} --cluster-tls-key {key}",
        old.path
    ));
    let address = node.address("node");
    let version = "version\r\n";
    let mut early = old.connect(&address, None);
    ask(&mut early, version).unwrap();
    files.write("cert", &new_cert);
    await_log(&node, "is not the key of the certificate");
    ask(&mut old.connect(&address, None), version).unwrap();
    files.write("key", &new_key);
    wait_until("the new certificate", || {
        ask(&mut new.connect(&address, None), version).is_ok()
    });
    assert!(ask(&mut old.connect(&address, None), version).is_err());
    assert_eq!(ask(&mut early, version).unwrap(), "VERSION 1.6.45");
}

#[test]
fn unusable_files_and_flags_stop_a_node_with_the_reason() {
    let files = Files::new();
    let authority = files.authority("ca");
    let ca = &authority.path;
    let junk = files.write("junk", "junk");
    let cert = files.certificate("cert", &authority, "a");
    for (flags, reason) in [
        (format!("--cluster-tls-ca {ca}"), "give --cluster-tls-cert"),
        (
            format!("--cluster-tls-cert {cert}"),
            "needs --cluster-tls-ca",
        ),
        ("--cluster-tls-mutual".to_owned(), "needs --cluster-tls-ca"),
        (
            format!("--cluster-tls-ca {junk} --cluster-tls-cert {cert}"),
            "junk holds no certificate",
        ),
        (
            format!("--cluster-tls-ca {ca} --cluster-tls-cert {ca}"),
            "ca holds no unencrypted private key",
        ),
        (
            format!("--cluster-tls-ca {ca} --cluster-tls-cert {ca} --cluster-tls-key {cert}"),
            "is not the key of",
        ),
    ] {
        assert_says(files.node(&flags).refusal(), reason);
    }
}
