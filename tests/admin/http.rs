//! A small HTTP client, which sends exactly the headers that it is given.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use crate::support::process::Process;
use crate::support::{WAIT_TIMEOUT, wait_until};

pub struct Admin(pub String);

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Reply {
    /// The rest of what the connection carries.
    pub fn read(mut stream: TcpStream) -> Self {
        let mut text = String::new();
        stream.read_to_string(&mut text).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        Self {
            status: head[9..12].parse().unwrap(),
            head: head.to_owned(),
            body: body.to_owned(),
        }
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.body);
        serde_json::from_str(&self.body).unwrap()
    }

    #[track_caller]
    pub fn assert_refused(&self, status: u16, reason: &str) {
        let error = serde_json::from_str::<Value>(&self.body).unwrap_or_default()["error"].clone();
        assert!(
            self.status == status && error.as_str().is_some_and(|text| text.contains(reason)),
            "{self:?}"
        );
    }
}

impl Admin {
    pub fn of(process: &Process) -> Self {
        Self(process.address("admin").replace("0.0.0.0", "127.0.0.1"))
    }

    pub fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(&self.0).unwrap();
        stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        stream
    }

    /// `target` is a method and a path.
    pub fn send(&self, target: &str, headers: &[&str], body: &str) -> Reply {
        let mut head = format!(
            "{target} HTTP/1.1\r\nConnection: close\r\nContent-Length: {}\r\n",
            body.len()
        );
        if !headers.iter().any(|header| header.starts_with("Host:")) {
            head += &format!("Host: {}\r\n", self.0);
        }
        let mut stream = self.connect();
        let request = headers
            .iter()
            .fold(head, |head, header| head + header + "\r\n")
            + "\r\n"
            + body;
        stream.write_all(request.as_bytes()).unwrap();
        Reply::read(stream)
    }

    pub fn get(&self, path: &str) -> Reply {
        self.send(&format!("GET {path}"), &[], "")
    }

    pub fn post(&self, verb: &str, body: Value) -> Reply {
        self.send(&format!("POST /api/{verb}"), &[], &body.to_string())
    }

    #[track_caller]
    pub fn once_ready(self) -> Self {
        wait_until("readiness", || self.get("/readyz").status == 200);
        self
    }
}
