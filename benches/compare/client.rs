//! A blocking, pipelining client for the measurements in which misses are expected and speed is not
//! at issue.

use std::io::{BufRead, BufReader, Read};

use crate::Result;
use crate::socket::{Address, Stream};
use crate::workload::{END, STORED, push_set};

pub struct Client {
    stream: BufReader<Box<dyn Stream>>,
    unsent: Vec<u8>,
    line: Vec<u8>,
    value: Vec<u8>,
}

/// What the client stores under `key`: the key, over and over.
fn make_value(value: &mut Vec<u8>, key: &str, bytes: usize) {
    value.clear();
    value.extend_from_slice(key.as_bytes());
    while value.len() < bytes {
        value.extend_from_within(..);
    }
    value.truncate(bytes);
}

impl Client {
    pub fn connect(address: &Address) -> Result<Self> {
        let stream = BufReader::with_capacity(64 << 10, address.connect()?);
        Ok(Self {
            stream,
            unsent: Vec::new(),
            line: Vec::new(),
            value: Vec::new(),
        })
    }

    pub fn queue_set(&mut self, key: &str, value_bytes: usize) {
        make_value(&mut self.value, key, value_bytes);
        push_set(&mut self.unsent, key, &self.value);
    }

    /// Queues a command that takes only a key.
    pub fn queue(&mut self, verb: &str, key: &str) {
        for part in [verb, " ", key, "\r\n"] {
            self.unsent.extend_from_slice(part.as_bytes());
        }
    }

    /// Sends what is queued, and reads one line, which must be one of `choices`. Returns which.
    fn expect(&mut self, choices: &[&[u8]]) -> Result<usize> {
        if !self.unsent.is_empty() {
            self.stream.get_mut().write_all(&self.unsent)?;
            self.unsent.clear();
        }
        self.line.clear();
        self.stream.read_until(b'\n', &mut self.line)?;
        let choice = choices.iter().position(|choice| *choice == self.line);
        choice.ok_or_else(|| format!("unexpected reply \"{}\"", self.line.escape_ascii()).into())
    }

    /// Reads the reply to a set: whether there was memory for the item.
    pub fn stored(&mut self) -> Result<bool> {
        Ok(self.expect(&[STORED, b"SERVER_ERROR out of memory storing object\r\n"])? == 0)
    }

    pub fn flush_all(&mut self) -> Result<()> {
        self.queue("flush_all", "0");
        self.expect(&[b"OK\r\n"]).map(drop)
    }

    pub fn deleted(&mut self) -> Result<bool> {
        Ok(self.expect(&[b"DELETED\r\n", b"NOT_FOUND\r\n"])? == 0)
    }

    /// Reads the reply to a get: whether it was a hit, which must have the right value.
    pub fn hit(&mut self, key: &str, value_bytes: usize) -> Result<bool> {
        if self.expect(&[END, format!("VALUE {key} 0 {value_bytes}\r\n").as_bytes()])? == 0 {
            return Ok(false);
        }
        self.line.resize(value_bytes, 0);
        self.stream.read_exact(&mut self.line)?;
        make_value(&mut self.value, key, value_bytes);
        if self.line != self.value {
            return Err(format!("wrong value for {key}").into());
        }
        self.expect(&[b"\r\n"])?;
        self.expect(&[END])?;
        Ok(true)
    }
}
