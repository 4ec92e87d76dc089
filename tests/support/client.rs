//! A blocking memcached text client.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use super::WAIT_TIMEOUT;

pub struct Client(pub BufReader<TcpStream>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Value {
    pub key: String,
    pub flags: u32,
    pub cas: u64,
    pub data: String,
}

pub fn set_request(key: &str, data: &str) -> String {
    format!("set {key} 0 0 {}\r\n{data}\r\n", data.len())
}

impl Client {
    pub fn connect(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        stream.set_write_timeout(Some(WAIT_TIMEOUT)).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// Empty at the end of the connection.
    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        line.trim_end_matches("\r\n").to_owned()
    }

    /// Sends one line, and returns one.
    pub fn ask(&mut self, request: &str) -> String {
        self.send(format!("{request}\r\n"));
        self.line()
    }

    /// Reads the reply to a `get`. An error is the line that ended it.
    pub fn values(&mut self) -> Result<Vec<Value>, String> {
        let mut values = Vec::new();
        loop {
            let line = self.line();
            let ["VALUE", key, flags, length, ref cas @ ..] =
                line.split(' ').collect::<Vec<_>>()[..]
            else {
                return if line == "END" { Ok(values) } else { Err(line) };
            };
            let mut data = vec![0; length.parse::<usize>().unwrap() + 2];
            self.0.read_exact(&mut data).unwrap();
            let data = String::from_utf8(data)
                .unwrap()
                .strip_suffix("\r\n")
                .unwrap()
                .to_owned();
            values.push(Value {
                key: key.to_owned(),
                flags: flags.parse().unwrap(),
                cas: cas.first().map_or(0, |cas| cas.parse().unwrap()),
                data,
            });
        }
    }

    pub fn gets(&mut self, keys: &[String]) -> Result<Vec<Value>, String> {
        self.send(format!("gets {}\r\n", keys.join(" ")));
        self.values()
    }

    #[track_caller]
    pub fn get(&mut self, key: &str) -> Option<String> {
        self.gets(&[key.to_owned()])
            .unwrap()
            .pop()
            .map(|value| value.data)
    }

    pub fn set(&mut self, key: &str, data: &str) -> String {
        self.send(set_request(key, data));
        self.line()
    }

    /// Stores `count` items of `size` bytes, and returns their keys.
    #[track_caller]
    pub fn fill(&mut self, prefix: &str, count: usize, size: usize) -> Vec<String> {
        let keys: Vec<String> = (0..count)
            .map(|number| format!("{prefix}:{number}"))
            .collect();
        self.store(&keys, size);
        keys
    }

    /// Stores each key as its own value, padded with spaces to `size` bytes.
    #[track_caller]
    pub fn store(&mut self, keys: &[String], size: usize) {
        let set = |key: &String| {
            set_request(
                key,
                &(key.clone() + &" ".repeat(size.saturating_sub(key.len()))),
            )
        };
        for batch in keys.chunks(200) {
            self.send(batch.iter().map(set).collect::<String>());
            for _ in batch {
                assert_eq!(self.line(), "STORED");
            }
        }
    }

    /// How many of the items that `fill` stored are there.
    #[track_caller]
    pub fn count(&mut self, keys: &[String]) -> usize {
        let values = self.gets(keys).unwrap();
        values
            .iter()
            .inspect(|value| assert_eq!(value.data.trim_end(), value.key))
            .count()
    }

    pub fn stat(&mut self, name: &str) -> u64 {
        self.send("stats\r\n");
        self.read_stat(name)
    }

    /// Reads the reply to a `stats`, and returns one figure of it.
    pub fn read_stat(&mut self, name: &str) -> u64 {
        let lines: Vec<String> = std::iter::repeat_with(|| self.line())
            .take_while(|line| line.starts_with("STAT"))
            .collect();
        lines
            .iter()
            .find_map(|line| line.strip_prefix(&format!("STAT {name} ")))
            .unwrap()
            .parse()
            .unwrap()
    }
}
