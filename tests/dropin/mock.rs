//! A small stock server that records what it is sent, and can be made to misbehave.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Behaviour {
    #[default]
    Normal,
    /// Closes each connection at its next request.
    Dead,
    /// Reads requests and answers none.
    Silent,
    /// Answers probes, and leaves other requests for the test to answer.
    HoldsReplies,
    /// Takes a millisecond over each request.
    Slow,
    /// Closes in the middle of each value.
    CutsValues,
    /// Closes after storing, without a reply.
    CutsWrites,
    /// Answers a get with a key that was not asked for.
    WrongKey,
    /// Says that it is 1.4, and lists its keys as that does.
    OldMemcached,
    /// Says that it is 1.6.12.
    FaultyCas,
    /// Closes the connection at a command that it does not know.
    Twemproxy,
    /// Answers as a hashmask node that has none of the keys.
    OlderNode,
    Stopped,
}

#[derive(Default)]
pub struct MockState {
    pub items: BTreeMap<String, Arc<str>>,
    /// Every command line that it has read, except those of probes.
    pub lines: Vec<String>,
    pub behaviour: Behaviour,
    pub open: usize,
    /// Set to refuse new connections with these bytes, and to serve those that are open.
    pub refusal: Option<&'static str>,
    pub refused: usize,
    /// Its answers to `stats` and its groups, by command line.
    pub stats: BTreeMap<&'static str, String>,
    /// The connections that have sent more than a probe does, for a test to answer by hand.
    pub connections: Vec<Arc<TcpStream>>,
}

pub struct MockServer {
    pub address: String,
    state: Arc<Mutex<MockState>>,
}

impl MockServer {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self {
            address: listener.local_addr().unwrap().to_string(),
            state: Arc::default(),
        };
        let state = mock.state.clone();
        std::thread::spawn(move || {
            let is_running = |_: &TcpStream| state.lock().unwrap().behaviour != Behaviour::Stopped;
            for stream in listener.incoming().flatten().take_while(is_running) {
                let stream = Arc::new(stream);
                let state = state.clone();
                let refusal = state.lock().unwrap().refusal;
                if let Some(refusal) = refusal {
                    let _ = (&*stream).write_all(refusal.as_bytes());
                    state.lock().unwrap().refused += 1;
                    continue;
                }
                std::thread::spawn(move || {
                    state.lock().unwrap().open += 1;
                    let _ = serve(&stream, &state);
                    let _ = stream.shutdown(Shutdown::Both);
                    state.lock().unwrap().open -= 1;
                });
            }
        });
        mock
    }

    pub fn state(&self) -> MutexGuard<'_, MockState> {
        self.state.lock().unwrap()
    }

    pub fn take_lines(&self) -> Vec<String> {
        std::mem::take(&mut self.state().lines)
    }

    pub fn keys(&self) -> Vec<String> {
        self.state().items.keys().cloned().collect()
    }
}

impl Drop for MockServer {
    fn drop(&mut self) {
        if let Ok(mut state) = self.state.lock() {
            state.behaviour = Behaviour::Stopped;
        }
        let _ = TcpStream::connect(&self.address);
    }
}

fn serve(connection: &Arc<TcpStream>, state: &Mutex<MockState>) -> io::Result<()> {
    let mut stream = &**connection;
    stream.set_nodelay(true)?;
    let mut reader = BufReader::new(stream);
    loop {
        let mut line = String::new();
        if reader.read_line(&mut line)? == 0 {
            return Ok(());
        }
        let words: Vec<&str> = line.split_whitespace().collect();
        let mut value = vec![
            0;
            if let ["set", _, _, _, length] = words[..] {
                length.parse::<usize>().unwrap() + 2
            } else {
                0
            }
        ];
        reader.read_exact(&mut value)?;
        let mut state = state.lock().unwrap();
        let is_probe = matches!(words[..], ["version" | "mn"]);
        state.lines.extend((!is_probe).then(|| words.join(" ")));
        if !is_probe
            && !state
                .connections
                .iter()
                .any(|known| Arc::ptr_eq(known, connection))
        {
            state.connections.push(connection.clone());
        }
        let mut blocks = Vec::new();
        let behaviour = state.behaviour;
        let reply = match (behaviour, &words[..]) {
            (Behaviour::Dead | Behaviour::Stopped, _) => return Ok(()),
            (Behaviour::Silent, _) => continue,
            (Behaviour::HoldsReplies, _) if !is_probe => continue,
            (Behaviour::OldMemcached, ["version"]) => "VERSION 1.4.25\r\n".to_owned(),
            (Behaviour::FaultyCas, ["version"]) => "VERSION 1.6.12\r\n".to_owned(),
            (Behaviour::OlderNode, ["version"]) => "VERSION 1.6.45\r\n".to_owned(),
            (Behaviour::OlderNode, ["get", ..]) => {
                "SERVER_ERROR not_mine 000F/0001 7 127.0.0.1:1\r\n".to_owned()
            }
            (_, ["version"]) => "VERSION 1.6.18\r\n".to_owned(),
            (_, ["set", key, ..]) => {
                state.items.insert(
                    key.to_string(),
                    str::from_utf8(&value[..value.len() - 2]).unwrap().into(),
                );
                if behaviour == Behaviour::CutsWrites {
                    return Ok(());
                }
                "STORED\r\n".to_owned()
            }
            (Behaviour::WrongKey, ["get", ..]) => "VALUE unasked 0 1\r\nx\r\nEND\r\n".to_owned(),
            (_, ["get" | "gets", keys @ ..]) => {
                blocks.extend(
                    keys.iter()
                        .filter_map(|key| Some((*key, state.items.get(*key)?.clone()))),
                );
                "END\r\n".to_owned()
            }
            (_, ["delete", key]) => state
                .items
                .remove(*key)
                .map_or("NOT_FOUND\r\n", |_| "DELETED\r\n")
                .to_owned(),
            (_, ["flush_all"]) => {
                state.items.clear();
                "OK\r\n".to_owned()
            }
            (Behaviour::OldMemcached, ["lru_crawler", "metadump", "hash"]) => {
                "BADCLASS invalid class id\r\n".to_owned()
            }
            (_, ["lru_crawler", "metadump", "hash" | "all"]) => {
                let listed = state
                    .items
                    .keys()
                    .map(|key| format!("key={} exp=-1\n", key.replace(':', "%3A")));
                let opening = (behaviour != Behaviour::OldMemcached).then(|| "OK\r\n".to_owned());
                opening
                    .into_iter()
                    .chain(listed)
                    .chain(["END\r\n".to_owned()])
                    .collect()
            }
            (Behaviour::Twemproxy, _) => return Ok(()),
            _ => state
                .stats
                .get(line.trim_end())
                .cloned()
                .unwrap_or_else(|| "ERROR\r\n".to_owned()),
        };
        drop(state);
        if behaviour == Behaviour::Slow {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        for (key, value) in blocks {
            let block = format!("VALUE {key} 0 {}\r\n{value}\r\n", value.len());
            if behaviour == Behaviour::CutsValues {
                return stream.write_all(&block.as_bytes()[..block.len() - 3]);
            }
            stream.write_all(block.as_bytes())?;
        }
        stream.write_all(reply.as_bytes())?;
    }
}
