//! Certificates and keys as people make and save them: each works, or the refusal says how to make
//! a good one.

use rcgen::{BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair};

use crate::fixtures::{Files, assert_says, await_log, proxy, settle};
use crate::support::client::Client;
use crate::support::process::{Process, hashmask};

const P521: &str = include_str!("../data/tls/p521.pem");
const RSA_1024: &str = include_str!("../data/tls/rsa1024.pem");
const VERSION_1: &str = include_str!("../data/tls/version1.pem");
const COMMAND: &str = "`openssl req -x509";

/// A certificate and its key as `openssl req -x509` makes them: self-signed, and marked as an
/// authority.
fn self_signed(change: impl FnOnce(&mut CertificateParams)) -> String {
    let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    change(&mut params);
    let key = KeyPair::generate().unwrap();
    params.self_signed(&key).unwrap().pem() + &key.serialize_pem()
}

/// A proxy with TLS for its clients, which answers `version` as a stock server would.
fn server(flags: &str) -> Process {
    // With no cluster behind it, the proxy answers a scrub's `stats` only after its timeout.
    Process::start(&format!(
        "proxy --listen 127.0.0.1:0 --threads 2 --timeout 50ms --cluster 127.0.0.1:1 --disable-dump {flags}"
    ))
}

/// Has a scrub connect to `server`, and returns why that failed, if it did.
fn handshake(server: &Process, flags: &str) -> Result<(), String> {
    let address = server.address("proxy");
    let output = hashmask()
        .args(["scrub", "--dry-run", "--servers", &address])
        .args(flags.split(' '))
        .output()
        .unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    // This proxy refuses to list keys, which it can say only after a handshake.
    if said.contains("it answered \"ERROR metadump not allowed") {
        Ok(())
    } else {
        Err(said)
    }
}

#[test]
fn one_self_signed_certificate_can_secure_a_whole_cluster() {
    let files = Files::new();
    let cert = files.write("cert", &self_signed(|_| {}));
    let flags = format!("--cluster-tls-ca {cert} --cluster-tls-cert {cert}");
    let first = files.node(&format!("{flags} --cluster-tls-mutual"));
    let address = first.address("node");
    let _second = files.node(&format!("{flags} --cluster-tls-mutual --join {address}"));
    settle(&address, &flags, 2);
    let proxy = proxy(&address, &flags);
    assert_eq!(
        Client::connect(&proxy.address("proxy")).set("key", "value"),
        "STORED"
    );
}

#[test]
fn a_self_signed_server_certificate_must_be_trusted_and_valid_for_its_use() {
    type Change = fn(&mut CertificateParams);
    fn common_name_only(params: &mut CertificateParams) {
        params.subject_alt_names.clear();
        params.distinguished_name.push(DnType::CommonName, "cache");
    }
    let cases: [(Change, &str, Option<&str>); 7] = [
        (|_| {}, "127.0.0.1", None),
        (|_| {}, "other", Some("not valid for name \"other\"")),
        (common_name_only, "cache", None),
        (
            common_name_only,
            "other",
            Some("no subject alternative name, and needs one for other"),
        ),
        (
            |params| params.not_after = rcgen::date_time_ymd(2001, 1, 1),
            "127.0.0.1",
            Some("expired"),
        ),
        (
            |params| params.not_before = rcgen::date_time_ymd(3000, 1, 1),
            "127.0.0.1",
            Some("not valid yet"),
        ),
        (
            |params| params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth],
            "127.0.0.1",
            Some("Purpose"),
        ),
    ];
    let files = Files::new();
    for (change, name, refusal) in cases {
        let cert = files.write("cert", &self_signed(change));
        let server = server(&format!("--tls-cert {cert}"));
        match (
            handshake(
                &server,
                &format!("--server-tls-ca {cert} --server-tls-name {name}"),
            ),
            refusal,
        ) {
            (outcome, None) => outcome.unwrap(),
            (outcome, Some(reason)) => assert_says(outcome.unwrap_err(), reason),
        }
    }
    let [shown, twin] = ["shown", "twin"].map(|name| files.write(name, &self_signed(|_| {})));
    let said = handshake(
        &server(&format!("--tls-cert {shown}")),
        &format!("--server-tls-ca {twin}"),
    )
    .unwrap_err();
    assert_says(&said, "is not itself in the file of trusted authorities");
    assert_says(&said, COMMAND);
}

#[test]
fn a_self_signed_client_certificate_must_be_trusted_and_valid_for_its_use() {
    let files = Files::new();
    let for_servers = self_signed(|params| {
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth]
    });
    let good = self_signed(|_| {});
    let trusted = files.write("trusted", &format!("{good}{for_servers}{VERSION_1}"));
    let own = files.write("own", &good);
    let server = server(&format!("--tls-cert {own} --tls-client-ca {trusted}"));
    let showing = |pem: &str| {
        handshake(
            &server,
            &format!(
                "--server-tls-ca {own} --server-tls-cert {}",
                files.write("client", pem)
            ),
        )
    };
    showing(&good).unwrap();
    for (pem, reason) in [
        (&*self_signed(|_| {}), "(CA:TRUE)"),
        (&for_servers, "Purpose"),
        (VERSION_1, "is X.509 version 1"),
    ] {
        showing(pem).unwrap_err();
        await_log(&server, reason);
    }
}

#[test]
fn version_1_is_shown_to_clients_but_cannot_be_verified_or_used_in_a_cluster() {
    let files = Files::new();
    let cert = files.write("cert", VERSION_1);
    let verifying = handshake(
        &server(&format!("--tls-cert {cert}")),
        &format!("--server-tls-ca {cert}"),
    );
    let in_cluster = files
        .node(&format!(
            "--cluster-tls-ca {cert} --cluster-tls-cert {cert}"
        ))
        .refusal();
    for said in [verifying.unwrap_err(), in_cluster] {
        assert_says(&said, "is X.509 version 1");
        assert_says(&said, COMMAND);
    }
    let other = files.write("other", &self_signed(|_| {}));
    assert_says(
        server(&format!("--tls-cert {cert} --tls-key {other}")).refusal(),
        "is not the key of",
    );
}

#[test]
fn every_flag_and_setting_names_an_unusable_key() {
    let files = Files::new();
    let good = files.write("good", &self_signed(|_| {}));
    let bad = files.write("bad", P521);
    let file = |name: &str, listener: &str, pool: &str| {
        let text = format!(
            "[[listeners]]\nlisten = '127.0.0.1:0'\n{listener}\n[pools.a]\nservers = '127.0.0.1:1'\n{pool}"
        );
        format!("--config {}", files.write(name, &text))
    };
    let stock = "--listen 127.0.0.1:0 --servers 127.0.0.1:1";
    for flags in [
        format!("{stock} --tls-cert {bad}"),
        format!("{stock} --tls-cert {good} --tls-client-ca {bad}"),
        format!("{stock} --server-tls-ca {bad}"),
        format!("{stock} --server-tls-ca {good} --server-tls-cert {bad}"),
        format!("{stock} --cluster-tls-ca {bad}"),
        format!("{stock} --cluster-tls-ca {good} --cluster-tls-cert {bad}"),
        file("1.toml", &format!("tls-cert = '{bad}'"), ""),
        file(
            "2.toml",
            &format!("tls-cert = '{good}'\ntls-client-ca = '{bad}'"),
            "",
        ),
        file("3.toml", "", &format!("tls-ca = '{bad}'")),
        file(
            "4.toml",
            "",
            &format!("tls-ca = '{good}'\ntls-cert = '{bad}'"),
        ),
    ] {
        let said = Process::start(&format!("proxy {flags}")).refusal();
        assert_says(&said, &format!("{bad} has a key of type P-521"));
        assert_says(&said, COMMAND);
    }
    let short = files.write("short", RSA_1024);
    assert_says(
        server(&format!("--tls-cert {short}")).refusal(),
        "RSA of 2048 to 4096 bits",
    );
    // A bundle may hold such an authority beside others.
    let bundle = files.write(
        "bundle",
        &(P521.to_owned() + &std::fs::read_to_string(&good).unwrap()),
    );
    handshake(
        &server(&format!("--tls-cert {good}")),
        &format!("--server-tls-ca {bundle}"),
    )
    .unwrap();
}

#[test]
fn files_work_however_an_editor_saved_them() {
    let files = Files::new();
    let pem = self_signed(|_| {});
    let marked = pem.replace("-----BEGIN", "\u{feff}-----BEGIN");
    let utf16 = marked
        .replace('\n', "\r\n")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for bytes in [
        marked.into_bytes(),
        utf16,
        pem.replace('\n', "\n    ").into_bytes(),
    ] {
        let path = files.path("saved");
        std::fs::write(&path, bytes).unwrap();
        let server = server(&format!(
            "--tls-cert {path} --tls-key {path} --tls-client-ca {path}"
        ));
        handshake(
            &server,
            &format!("--server-tls-ca {path} --server-tls-cert {path}"),
        )
        .unwrap();
    }
    let server = server(&format!(
        "--auth-file {}",
        files.write("users", "\u{feff}ann:secret\r\n")
    ));
    assert_eq!(
        Client::connect(&server.address("proxy")).set("login", "ann secret"),
        "STORED"
    );
}
