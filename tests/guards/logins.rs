//! Clients' logins, at a proxy and at a node.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::fixtures::{Files, await_log, connect, proxy, read_until_closed, settle};
use crate::support::client::Client;
use crate::support::process::Process;
use crate::support::wait_until;

const FAILURE: &str = "CLIENT_ERROR authentication failure";
const UNAUTHENTICATED: &str = "CLIENT_ERROR unauthenticated";

/// Each server, and its address.
fn servers(files: &Files) -> Vec<(Process, String)> {
    let flags = format!(
        "{} --auth-file {}",
        files.secret_flag(),
        files.write("users", "ann:open sesame\nbo:hunter2\n")
    );
    let node = files.node(&flags);
    let address = node.address("node");
    settle(&address, &files.secret_flag(), 1);
    let proxy = proxy(&address, &flags);
    let proxy_address = proxy.address("proxy");
    vec![(node, address), (proxy, proxy_address)]
}

fn packet(opcode: u8, key: &str, value: &str) -> Vec<u8> {
    let key_length = (key.len() as u16).to_be_bytes();
    let length = ((key.len() + value.len()) as u32).to_be_bytes();
    [
        &[0x80, opcode],
        &key_length[..],
        &[0; 4],
        &length,
        b"opaq",
        &[0; 8],
        key.as_bytes(),
        value.as_bytes(),
    ]
    .concat()
}

/// Returns the status and the body.
fn exchange(stream: &mut TcpStream, request: &[u8]) -> (u8, String) {
    let mut header = [0; 24];
    stream.write_all(request).unwrap();
    stream.read_exact(&mut header).unwrap();
    assert_eq!(
        (header[0], header[1], &header[12..16]),
        (0x81, request[1], &b"opaq"[..])
    );
    let mut body = String::new();
    stream
        .take(header[11].into())
        .read_to_string(&mut body)
        .unwrap();
    (header[7], body)
}

#[test]
fn a_text_command_before_the_login_is_refused() {
    let files = Files::new();
    for (server, address) in &servers(&files) {
        let mut client = Client::connect(address);
        for command in [
            "get key",
            "flush_all",
            "stats",
            "mg key v",
            "version",
            "set key",
            "",
        ] {
            assert_eq!(client.ask(command), UNAUTHENTICATED, "{command}");
        }
        assert_eq!(
            client.set("key", "value"),
            "CLIENT_ERROR bad authentication token format"
        );
        assert_eq!(client.set("key", "ann hunter2"), FAILURE);
        client.send("set key 0 0 15\r\nann open sesame\r\nget key\r\n");
        assert_eq!([client.line(), client.line()], ["STORED", "END"]);
        assert_eq!(
            (client.set("mine", "value"), client.get("mine")),
            ("STORED".to_owned(), Some("value".to_owned()))
        );
        await_log(server, "its user or password is wrong");
        assert!(!server.log().contains("hunter2") && !server.log().contains("sesame"));
    }
}

#[test]
fn a_binary_command_before_the_login_is_refused() {
    let files = Files::new();
    let refused = (0x20, "Auth failure.".to_owned());
    for (_, address) in &servers(&files) {
        let mut stream = connect(address);
        assert_eq!(exchange(&mut stream, &packet(0x00, "key", "")), refused);
        assert_eq!(read_until_closed(&mut stream), "");
        let mut stream = connect(address);
        assert_eq!(
            exchange(&mut stream, &packet(0x0B, "", "")),
            (0, "1.6.45".to_owned())
        );
        assert_eq!(
            exchange(&mut stream, &packet(0x20, "", "")),
            (0, "PLAIN".to_owned())
        );
        assert_eq!(
            exchange(&mut stream, &packet(0x21, "PLAIN", "\0bo\0open sesame")),
            refused
        );
        assert_eq!(
            exchange(&mut stream, &packet(0x21, "CRAM-MD5", "\0bo\0hunter2")),
            refused
        );
        assert_eq!(
            exchange(&mut stream, &packet(0x21, "PLAIN", "bo\0bo\0hunter2")),
            (0, "Authenticated".to_owned())
        );
    }
}

#[test]
fn a_client_gets_few_attempts_and_few_bytes_before_its_login() {
    let files = Files::new();
    for (_, address) in &servers(&files) {
        for (request, reply, times) in [
            (
                "set a 0 0 4\r\nbo x\r\n".repeat(3) + "set a 0 0 10\r\nbo hunter2\r\n",
                FAILURE,
                3,
            ),
            ("get key\r\n".repeat(100), UNAUTHENTICATED, 32),
            ("x".repeat(5000), UNAUTHENTICATED, 1),
            ("set a 0 0 1000000\r\n".to_owned(), UNAUTHENTICATED, 1),
        ] {
            let mut stream = connect(address);
            stream.write_all(request.as_bytes()).unwrap();
            assert_eq!(
                read_until_closed(&mut stream),
                format!("{reply}\r\n").repeat(times)
            );
        }
    }
}

#[test]
fn the_file_of_logins_is_reloaded() {
    let files = Files::new();
    let servers = servers(&files);
    files.write("users", "bo:changed\n");
    for (_, address) in &servers {
        wait_until("the new password", || {
            Client::connect(address).set("login", "bo changed") == "STORED"
        });
        assert_eq!(Client::connect(address).set("login", "bo hunter2"), FAILURE);
    }
}

#[test]
fn a_proxy_serves_binary_requests_sent_along_with_the_login() {
    let files = Files::new();
    let servers = servers(&files);
    let mut stream = connect(&servers[1].1);
    let requests = [
        packet(0x21, "PLAIN", "\0bo\0hunter2"),
        packet(0x00, "key", ""),
    ]
    .concat();
    assert_eq!(
        exchange(&mut stream, &requests),
        (0, "Authenticated".to_owned())
    );
    let mut reply = [0; 33];
    stream.read_exact(&mut reply).unwrap();
    assert_eq!((reply[7], &reply[24..]), (1, &b"Not found"[..]));
}
