//! Secrets and certificates in a temporary directory, and ways to see what is on the wire.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::TempDir;

use crate::support::WAIT_TIMEOUT;
pub use crate::support::cluster::settle;
use crate::support::process::Process;

pub const SECRET: &str = "a-secret-of-32-bytes-0123456789a";

pub struct Files(TempDir);

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    /// The file with its certificate.
    pub path: String,
}

impl Files {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn write(&self, name: &str, contents: &str) -> String {
        std::fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }

    pub fn secret_flag(&self) -> String {
        format!(
            "--secret-file {}",
            self.write("secret", &format!("{SECRET}\n"))
        )
    }

    pub fn authority(&self, name: &str) -> Authority {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        Authority {
            path: self.write(name, &issuer.pem()),
            issuer,
        }
    }

    /// One file with a certificate for `host` and its key.
    pub fn certificate(&self, name: &str, authority: &Authority, host: &str) -> String {
        let (cert, key) = authority.sign(host);
        self.write(name, &(cert + &key))
    }

    pub fn node(&self, options: &str) -> Process {
        let state = TempDir::new_in(&self.0).unwrap().keep();
        let listen = if options.contains("--listen") {
            ""
        } else {
            "--listen 127.0.0.1:0"
        };
        Process::start(&format!(
            "node {listen} --threads 1 --state-dir {} {options}",
            state.display()
        ))
    }
}

impl Authority {
    /// A node that takes only TLS, with `options`, stands in for a stock server.
    pub fn server(&self, files: &Files, options: &str) -> Process {
        let cert = files.certificate("server", self, "127.0.0.1");
        let flags = format!("--cluster-tls-ca {} --cluster-tls-cert {cert}", self.path);
        let server = files.node(&format!("{flags} {options}"));
        settle(&server.address("node"), &flags, 1);
        server
    }

    pub fn sign(&self, host: &str) -> (String, String) {
        let key = KeyPair::generate().unwrap();
        let cert = CertificateParams::new([host.to_owned()])
            .unwrap()
            .signed_by(&key, &self.issuer)
            .unwrap();
        (cert.pem(), key.serialize_pem())
    }

    /// A client that trusts this authority, and shows the certificate in the file `identity`.
    #[expect(deprecated, reason = "the only provider in this build is ring")]
    pub fn connect(
        &self,
        address: &str,
        identity: Option<&str>,
    ) -> StreamOwned<ClientConnection, TcpStream> {
        let mut roots = RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        let builder = ClientConfig::builder().with_root_certificates(roots);
        let config = match identity {
            Some(path) => {
                let cert = CertificateDer::from_pem_file(path);
                let key = PrivateKeyDer::from_pem_file(path);
                builder
                    .with_client_auth_cert(vec![cert.unwrap()], key.unwrap())
                    .unwrap()
            }
            None => builder.with_no_client_auth(),
        };
        let session =
            ClientConnection::new(config.into(), "127.0.0.1".try_into().unwrap()).unwrap();
        StreamOwned::new(session, connect(address))
    }
}

pub fn connect(address: &str) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

/// Sends `request`, and reads one line.
pub fn ask(stream: &mut (impl Read + Write), request: &str) -> io::Result<String> {
    stream.write_all(request.as_bytes())?;
    let mut line = Vec::new();
    while !line.ends_with(b"\r\n") {
        line.push(0);
        stream.read_exact(line.last_chunk_mut::<1>().unwrap())?;
    }
    Ok(String::from_utf8_lossy(&line).trim_end().to_owned())
}

/// Waits for the other end to close, and returns what it sent first.
#[track_caller]
pub fn read_until_closed(stream: &mut impl Read) -> String {
    let mut bytes = Vec::new();
    if let Err(error) = stream.read_to_end(&mut bytes) {
        assert!(
            matches!(
                error.kind(),
                ErrorKind::ConnectionReset | ErrorKind::UnexpectedEof
            ),
            "{error}"
        );
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// A relay that records all that passes through it.
pub struct Tap {
    pub address: String,
    /// For each connection, what its caller sent and then what it was sent.
    recorded: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl Tap {
    pub fn to(target: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let tap = Self {
            address: listener.local_addr().unwrap().to_string(),
            recorded: Arc::default(),
        };
        let recorded = tap.recorded.clone();
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(&target) else {
                    continue;
                };
                for (mut from, mut to) in [
                    (near.try_clone().unwrap(), far.try_clone().unwrap()),
                    (far, near),
                ] {
                    to.set_nodelay(true).unwrap();
                    recorded.lock().unwrap().push(Vec::new());
                    let index = recorded.lock().unwrap().len() - 1;
                    let recorded = recorded.clone();
                    std::thread::spawn(move || {
                        let mut buffer = vec![0; 64 << 10];
                        while let Ok(count @ 1..) = from.read(&mut buffer) {
                            recorded.lock().unwrap()[index].extend_from_slice(&buffer[..count]);
                            let _ = to.write_all(&buffer[..count]);
                        }
                        let _ = to.shutdown(Shutdown::Write);
                    });
                }
            }
        });
        tap
    }

    pub fn recorded(&self) -> Vec<Vec<u8>> {
        self.recorded.lock().unwrap().clone()
    }

    pub fn has_seen(&self, text: &str) -> bool {
        self.recorded()
            .iter()
            .any(|bytes| memchr::memmem::find(bytes, text.as_bytes()).is_some())
    }
}

/// A node that others reach only through a tap.
pub fn tapped_node(files: &Files, options: &str) -> (Process, Tap) {
    let address = crate::support::process::reserve_address();
    let tap = Tap::to(address.clone());
    (
        files.node(&format!(
            "--listen {address} --advertise {} {options}",
            tap.address
        )),
        tap,
    )
}

pub fn proxy(cluster: &str, options: &str) -> Process {
    let listen = if options.contains("--listen") {
        ""
    } else {
        "--listen 127.0.0.1:0"
    };
    Process::start(&format!(
        "proxy {listen} --threads 2 --on-read-error error --timeout 20s --cluster {cluster} {options}"
    ))
}

#[track_caller]
pub fn await_log(process: &Process, text: &str) {
    crate::support::wait_until(text, || process.log().contains(text));
}

#[track_caller]
pub fn assert_says(said: impl std::fmt::Display, text: &str) {
    assert!(
        said.to_string().contains(text),
        "expected {text:?} in: {said}"
    );
}

/// The status that `/readyz` answers with.
pub fn readiness(process: &Process) -> String {
    probe(&process.address("admin"))
}

pub fn probe(admin: &str) -> String {
    ask(
        &mut connect(admin),
        &format!("GET /readyz HTTP/1.0\r\nHost: {admin}\r\n\r\n"),
    )
    .unwrap()[9..12]
        .to_owned()
}
