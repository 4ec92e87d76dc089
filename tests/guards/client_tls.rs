//! TLS at a proxy's listeners and toward stock servers, by flags and by the config file.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;

use crate::fixtures::{Files, ask, assert_says, await_log, proxy, read_until_closed};
use crate::support::client::{Client, set_request};
use crate::support::process::Process;
use crate::support::wait_until;

#[test]
fn a_client_that_reads_late_gets_every_byte_before_the_close() {
    let files = Files::new();
    let authority = files.authority("ca");
    let local = Process::local(&format!(
        "--nodes 1 --timeout 20s --tls-cert {}",
        files.certificate("cert", &authority, "127.0.0.1")
    ));
    let mut client = authority.connect(&local.address("proxy"), None);
    let value: String = (0..100_000).map(|number| format!("{number:09} ")).collect();
    assert_eq!(
        ask(&mut client, &set_request("key", &value)).unwrap(),
        "STORED"
    );
    client
        .write_all(("get key\r\n".repeat(20) + &"mn\r\n".repeat(20_000) + "quit\r\n").as_bytes())
        .unwrap();
    wait_until("the socket to fill", || {
        local.metric(&["proxy_written_bytes_total"]) > 1e6
    });
    let mut replies = String::new();
    client.read_to_string(&mut replies).unwrap();
    assert!(
        replies
            == format!("VALUE key 0 1000000\r\n{value}\r\nEND\r\n").repeat(20)
                + &"MN\r\n".repeat(20_000)
    );
}

#[test]
fn a_listener_refuses_clear_text_and_a_wrong_certificate_and_then_wants_a_login() {
    let files = Files::new();
    let ours = files.authority("ours");
    let theirs = files.authority("theirs");
    let node = files.node("");
    let good = files.certificate("good", &ours, "127.0.0.1");
    let bad = files.certificate("bad", &theirs, "127.0.0.1");
    let flags = format!(
        "--tls-cert {good} --tls-client-ca {} --auth-file {}",
        ours.path,
        files.write("users", "a:b")
    );
    let proxy = proxy(&node.address("node"), &flags);
    let address = proxy.address("proxy");
    let get = "get key\r\n";
    assert_eq!(
        Client::connect(&address).ask("get key"),
        "CLIENT_ERROR this port needs TLS"
    );
    assert_says(
        ask(&mut ours.connect(&address, None), get).unwrap_err(),
        "CertificateRequired",
    );
    assert_says(
        ask(&mut ours.connect(&address, Some(&bad)), get).unwrap_err(),
        "UnknownCA",
    );
    assert_says(
        ask(&mut theirs.connect(&address, Some(&good)), get).unwrap_err(),
        "UnknownIssuer",
    );
    let mut client = ours.connect(&address, Some(&good));
    assert_eq!(
        ask(&mut client, get).unwrap(),
        "CLIENT_ERROR unauthenticated"
    );
    assert_eq!(
        ask(
            &mut client,
            &(set_request("login", "a b") + get + "quit\r\n")
        )
        .unwrap(),
        "STORED"
    );
    assert_eq!(read_until_closed(&mut client), "END\r\n");
    wait_until("four refusals", || {
        proxy.metric(&["refusals_total", "tls"]) == 4.0
    });

    files.certificate("good", &theirs, "127.0.0.1");
    let client_cert = files.certificate("client", &ours, "client");
    wait_until("the new certificate", || {
        ask(&mut theirs.connect(&address, Some(&client_cert)), get).is_ok()
    });
}

#[test]
fn a_stock_server_is_used_only_if_each_trusts_the_other() {
    let files = Files::new();
    let ours = files.authority("ours");
    let theirs = files.authority("theirs");
    let server = ours.server(&files, "--cluster-tls-mutual");
    let cert = files.certificate("client", &ours, "client");
    let start = |flags: &str| {
        Process::start(&format!(
            "proxy --listen 127.0.0.1:0 --servers {} {flags}",
            server.address("node")
        ))
    };
    for (flags, reason) in [
        (String::new(), "this port needs TLS"),
        (
            format!("--server-tls-ca {}", ours.path),
            "it needs a client certificate",
        ),
        (
            format!("--server-tls-ca {} --server-tls-cert {cert}", theirs.path),
            "its certificate is not trusted",
        ),
    ] {
        let proxy = start(&flags);
        assert_eq!(
            Client::connect(&proxy.address("proxy")).set("key", "value"),
            "SERVER_ERROR unavailable"
        );
        await_log(&proxy, reason);
    }
    let proxy = start(&format!(
        "--timeout 20s --server-tls-ca {} --server-tls-cert {cert}",
        ours.path
    ));
    let mut client = Client::connect(&proxy.address("proxy"));
    let keys = client.fill("key", 50, 300_000);
    assert_eq!((client.count(&keys), client.stat("curr_items")), (50, 50));
    assert_eq!(
        (client.ask("flush_all"), client.count(&keys)),
        ("OK".to_owned(), 0)
    );
}

#[test]
fn a_file_secures_each_listener_separately_and_a_reload_adds_a_login() {
    let files = Files::new();
    let authority = files.authority("ca");
    let server = authority.server(&files, "");
    let ca = &authority.path;
    let cert = files.certificate("cert", &authority, "127.0.0.1");
    let users = files.write("users", "a:b");
    let config = |second: &str| {
        let pool = format!(
            "[pools.main]\nservers = ['{}']\ntimeout = '20s'\ntls-ca = '{ca}'",
            server.address("node")
        );
        let first = format!("[[listeners]]\nlisten = '127.0.0.1:0'\ntls-cert = '{cert}'");
        files.write(
            "config.toml",
            &format!("{pool}\n{first}\n[[listeners]]\nlisten = 'localhost:0'\n{second}"),
        )
    };
    let proxy = Process::start(&format!("proxy --config {}", config("")));
    let [secured, plain] = &proxy.addresses("proxy")[..] else {
        panic!("{}", proxy.log())
    };
    assert_eq!(
        ask(
            &mut authority.connect(secured, None),
            &set_request("key", "value")
        )
        .unwrap(),
        "STORED"
    );
    assert_eq!(Client::connect(plain).get("key").unwrap(), "value");
    config(&format!("auth-file = '{users}'"));
    wait_until("a login to be needed", || {
        Client::connect(plain).ask("mn") == "CLIENT_ERROR unauthenticated"
    });
    for (mistake, reason) in [
        ("auth-file = 'absent'", ":10: auth-file: cannot read absent"),
        ("tls-key = 'key'", ":10: tls-key needs tls-cert"),
    ] {
        config(mistake);
        await_log(&proxy, reason);
        assert_eq!(
            Client::connect(plain).ask("mn"),
            "CLIENT_ERROR unauthenticated"
        );
    }
}

#[test]
fn a_unix_socket_has_the_mode_given_and_can_need_tls() {
    let files = Files::new();
    let node = files.node("");
    let path = files.path("cache.sock");
    let cert = files.certificate("cert", &files.authority("ca"), "localhost");
    for mode in [0o600, 0o666] {
        let _proxy = proxy(
            &node.address("node"),
            &format!("--listen {path} --socket-mode {mode:o} --tls-cert {cert}"),
        );
        assert_eq!(
            std::fs::metadata(&path).unwrap().permissions().mode() & 0o777,
            mode
        );
        let mut client = std::os::unix::net::UnixStream::connect(&path).unwrap();
        assert_eq!(
            ask(&mut client, "mn\r\n").unwrap(),
            "CLIENT_ERROR this port needs TLS"
        );
    }
    assert_says(
        proxy(&node.address("node"), "--socket-mode 600").refusal(),
        "--socket-mode is for a Unix socket",
    );
}
