//! `Servers`: real NATS servers on loopback, with their data in a temporary folder, killed on drop.
//! It speaks the text protocol itself, so what it shows does not depend on our own client.
#![allow(dead_code)]

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::support::port::Port;

struct Server {
    client: Port,
    route: Port,
    process: Mutex<Option<Child>>,
}

pub struct Servers {
    servers: Vec<Server>,
    settings: String,
    folder: tempfile::TempDir,
}

impl Servers {
    pub fn start(count: usize) -> Servers {
        let servers = Servers::start_with(count, "");
        servers.wait_until_ready();
        servers
    }

    pub fn wait_until_ready(&self) {
        self.wait_for("a leader", || self.api("STREAM.NAMES", json!({})).ok().filter(|names| names["error"].is_null()));
    }

    /// `settings` are added to each server's configuration. It waits only for them to listen.
    pub fn start_with(count: usize, settings: &str) -> Servers {
        let server = |_| Server { client: Port::reserve(), route: Port::reserve(), process: Mutex::new(None) };
        let folder = tempfile::Builder::new().prefix("persistfs-nats").tempdir().unwrap();
        let servers = Servers { servers: (0..count).map(server).collect(), settings: settings.into(), folder };
        (0..count).for_each(|server| servers.restart(server));
        (0..count).for_each(|server| {
            servers.wait_for("a port", || TcpStream::connect(servers.address(server)).ok().map(drop))
        });
        servers
    }

    pub fn url(&self, prefix: &str) -> String {
        let addresses: Vec<String> = (0..self.servers.len()).map(|server| self.address(server)).collect();
        format!("nats://{}/{prefix}", addresses.join(","))
    }

    pub fn address(&self, server: usize) -> String {
        self.servers[server].client.address()
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn pid(&self, server: usize) -> u32 {
        self.servers[server].process.lock().unwrap().as_ref().unwrap().id()
    }

    pub fn kill(&self, server: usize) {
        if let Some(mut process) = self.servers[server].process.lock().unwrap().take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    pub fn signal(&self, server: usize, signal: Signal) {
        kill_process(Pid::from_raw(self.pid(server) as i32).unwrap(), signal).unwrap();
    }

    /// Starts a server on its old ports and data, without waiting for it.
    pub fn restart(&self, server: usize) {
        self.kill(server);
        let mut config = format!(
            "server_name: s{server}\nlisten: {}\njetstream {{ store_dir: s{server}, sync_interval: always }}\n{}\n",
            self.address(server),
            self.settings
        );
        if self.servers.len() > 1 {
            let routes: Vec<String> =
                self.servers.iter().map(|peer| format!("nats://{}", peer.route.address())).collect();
            config += &format!(
                "cluster {{ name: test, listen: {}, routes: {routes:?} }}\n",
                self.servers[server].route.address()
            );
        }
        fs::write(self.folder().join(format!("s{server}.conf")), config).unwrap();
        let log = fs::File::create(self.folder().join(format!("s{server}.log"))).unwrap();
        let mut command = Command::new("nats-server");
        command.args(["-c", &format!("s{server}.conf")]).current_dir(self.folder());
        let process = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn();
        *self.servers[server].process.lock().unwrap() =
            Some(process.expect("nats-server, which scripts/test installs"));
    }

    /// The stream that listens to `subject`.
    pub fn stream_of(&self, subject: &str) -> String {
        let named =
            || Some(self.api("STREAM.NAMES", json!({"subject": subject})).ok()?["streams"][0].as_str()?.to_owned());
        self.wait_for(subject, named)
    }

    pub fn leader(&self, stream: &str) -> usize {
        self.wait_for("a leader", || {
            let info = self.api(&format!("STREAM.INFO.{stream}"), json!({})).ok()?;
            info["cluster"]["leader"].as_str()?.strip_prefix('s')?.parse().ok()
        })
    }

    /// A request that must succeed.
    #[track_caller]
    pub fn call(&self, verb: &str, body: Value) -> Value {
        let answer = self.wait_for(verb, || self.api(verb, body.clone()).ok());
        assert!(answer["error"].is_null(), "{answer}");
        answer
    }

    /// Stores a message as another program would.
    #[track_caller]
    pub fn publish(&self, subject: &str, headers: &str, payload: &[u8]) {
        let answer = self.request(subject, headers, payload).unwrap();
        assert!(answer["seq"].as_u64() > Some(0), "{answer}");
    }

    pub fn api(&self, verb: &str, body: Value) -> io::Result<Value> {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        self.request(&format!("$JS.API.{verb}"), "", body.as_bytes())
    }

    fn request(&self, subject: &str, headers: &str, payload: &[u8]) -> io::Result<Value> {
        let running = (0..self.servers.len()).filter(|&server| self.servers[server].process.lock().unwrap().is_some());
        let mut connection = TcpStream::connect(self.address(fastrand::choice(running.collect::<Vec<_>>()).unwrap()))?;
        connection.set_read_timeout(Some(Duration::from_secs(if self.servers.len() == 1 { 30 } else { 2 })))?;
        let inbox = format!("_INBOX.{}", fastrand::u64(..));
        let mut request = format!(
            "CONNECT {}\r\nSUB {inbox} 1\r\n",
            json!({"verbose": false, "headers": true, "no_responders": true})
        );
        request += &match headers {
            "" => format!("PUB {subject} {inbox} {}\r\n", payload.len()),
            _ => format!("HPUB {subject} {inbox} {} {}\r\n{headers}", headers.len(), headers.len() + payload.len()),
        };
        connection.write_all(&[request.as_bytes(), payload, b"\r\n"].concat())?;
        let mut answers = BufReader::new(connection);
        let head = answers
            .by_ref()
            .lines()
            .find(|line| line.as_ref().map_or(true, |line| line.split(' ').next().unwrap().ends_with("MSG")));
        let mut body = vec![0; head.ok_or(io::ErrorKind::UnexpectedEof)??.rsplit(' ').next().unwrap().parse().unwrap()];
        answers.read_exact(&mut body)?;
        Ok(serde_json::from_slice(&body)?)
    }

    #[track_caller]
    pub fn wait_for<T>(&self, what: &str, mut found: impl FnMut() -> Option<T>) -> T {
        let deadline = Instant::now() + Duration::from_secs(90);
        loop {
            if let Some(found) = found() {
                return found;
            }
            let log = || fs::read_to_string(self.folder().join("s0.log")).unwrap();
            assert!(Instant::now() < deadline, "NATS never had {what}: {}", log());
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        (0..self.servers.len()).for_each(|server| self.kill(server));
    }
}
