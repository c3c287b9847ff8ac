//! `Cluster`: real etcd members on loopback, with their data in a temporary folder, killed on drop.
//! It reads and writes with `etcdctl`, so what it shows does not depend on our own client.
#![allow(dead_code)]

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Output, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

pub use crate::support::port::Port;

struct Member {
    client: Port,
    peer: Port,
    /// Where the other members reach `peer`.
    advertised: String,
    process: Mutex<Option<Child>>,
}

pub struct Cluster {
    members: Vec<Member>,
    server_flags: Vec<String>,
    /// Given to every `etcdctl`, for TLS or a login.
    pub client_flags: Vec<String>,
    folder: tempfile::TempDir,
}

impl Cluster {
    pub fn start(members: usize) -> Cluster {
        Cluster::start_with(members, &[], &[])
    }

    /// Clients are served over TLS if `server_flags` has a `--cert-file`.
    pub fn start_with(members: usize, server_flags: &[&str], client_flags: &[&str]) -> Cluster {
        Cluster::launch(members, server_flags, client_flags, |peer| peer)
    }

    /// The members reach each other at the addresses that `relay` gives for their own.
    pub fn start_behind(members: usize, relay: impl Fn(String) -> String) -> Cluster {
        Cluster::launch(members, &[], &[], relay)
    }

    fn launch(
        members: usize,
        server_flags: &[&str],
        client_flags: &[&str],
        relay: impl Fn(String) -> String,
    ) -> Cluster {
        let member = |_| {
            let peer = Port::reserve();
            Member { client: Port::reserve(), advertised: relay(peer.address()), peer, process: Mutex::new(None) }
        };
        let cluster = Cluster {
            members: (0..members).map(member).collect(),
            server_flags: server_flags.iter().map(|flag| flag.to_string()).collect(),
            client_flags: client_flags.iter().map(|flag| flag.to_string()).collect(),
            folder: tempfile::Builder::new().prefix("persistfs-etcd").tempdir().unwrap(),
        };
        (0..members).for_each(|member| cluster.restart(member));
        cluster.wait_until_ready();
        cluster
    }

    /// The store whose files are the keys `PREFIX/NAME`.
    pub fn url(&self, prefix: &str) -> String {
        self.url_from(0, prefix)
    }

    /// As `url`, with this member listed first.
    pub fn url_from(&self, first: usize, prefix: &str) -> String {
        let count = self.members.len();
        let members: Vec<String> = (0..count).map(|index| self.address((first + index) % count)).collect();
        format!("etcd://{}/{prefix}", members.join(","))
    }

    pub fn address(&self, member: usize) -> String {
        self.members[member].client.address()
    }

    pub fn peer_address(&self, member: usize) -> String {
        self.members[member].advertised.clone()
    }

    #[track_caller]
    pub fn put(&self, key: &str, bytes: impl AsRef<[u8]>) {
        // etcdctl takes an empty value only as an argument.
        let arguments = if bytes.as_ref().is_empty() { &["put", key, ""][..] } else { &["put", key] };
        self.ctl_with_input(arguments, bytes.as_ref());
    }

    #[track_caller]
    pub fn get(&self, key: &str) -> Option<Vec<u8>> {
        self.json(&["get", key])["kvs"].get(0).map(|found| decode(&found["value"]))
    }

    #[track_caller]
    pub fn delete(&self, key: &str) {
        self.ctl(&["del", key]);
    }

    /// The whole keys that begin with `prefix`, in order, without the store's own records.
    pub fn keys(&self, prefix: &str) -> Vec<String> {
        self.all_keys(prefix).into_iter().filter(|key| !key.contains(".persistfs/etcd/")).collect()
    }

    pub fn all_keys(&self, prefix: &str) -> Vec<String> {
        let listed = self.ctl(&["get", "--prefix", "--keys-only", prefix]);
        listed.lines().filter(|line| !line.is_empty()).map(str::to_owned).collect()
    }

    pub fn revision(&self) -> u64 {
        self.json(&["get", "any"])["header"]["revision"].as_u64().unwrap()
    }

    /// Drops all history.
    pub fn compact(&self) {
        self.ctl(&["compact", "--physical", &self.revision().to_string()]);
    }

    /// Waits until a running member says that it leads.
    pub fn leader(&self) -> usize {
        let leads = |&member: &usize| {
            let output = self.run_ctl(&[member], &["endpoint", "status", "-w", "json"], b"");
            serde_json::from_slice::<Value>(&output.stdout).is_ok_and(|all| {
                let status = &all[0]["Status"];
                status["leader"].is_number() && status["leader"] == status["header"]["member_id"]
            })
        };
        self.wait_for("a leader", || self.running().into_iter().find(leads))
    }

    /// Waits until every running member answers a read that needs the quorum.
    pub fn wait_until_ready(&self) {
        for member in self.running() {
            let answers = || {
                TcpStream::connect(self.address(member)).is_ok()
                    && self.run_ctl(&[member], &["get", "any"], b"").status.success()
            };
            self.wait_for("a quorum", || answers().then_some(()));
        }
    }

    pub fn kill(&self, member: usize) {
        if let Some(mut process) = self.members[member].process.lock().unwrap().take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    /// `STOP` makes a member silent with its connections open, and `CONT` ends that.
    pub fn signal(&self, member: usize, signal: Signal) {
        let process = self.members[member].process.lock().unwrap();
        kill_process(Pid::from_child(process.as_ref().unwrap()), signal).unwrap();
    }

    /// Kills a member and removes its data.
    pub fn wipe(&self, member: usize) {
        self.kill(member);
        fs::remove_dir_all(self.folder.path().join(format!("m{member}"))).unwrap();
    }

    /// Replaces the data of a cluster of one with a file that `snapshot save` wrote.
    pub fn restore_only_member(&self, backup: &str) {
        self.wipe(0);
        let peer = format!("http://{}", self.members[0].peer.address());
        let mut restore = clean_command("etcdctl", self.folder.path());
        restore.args(["snapshot", "restore", backup, "--name=m0", "--data-dir=m0"]);
        restore.args([format!("--initial-cluster=m0={peer}"), format!("--initial-advertise-peer-urls={peer}")]);
        let output = restore.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        self.restart(0);
    }

    /// Starts a member on its old ports and data, without waiting for it.
    pub fn restart(&self, member: usize) {
        self.kill(member);
        let peer_url = |member: usize| format!("http://{}", self.peer_address(member));
        let peers: Vec<String> = (0..self.members.len()).map(|index| format!("m{index}={}", peer_url(index))).collect();
        let log = fs::File::create(self.folder.path().join(format!("m{member}.log"))).unwrap();
        let mut etcd = clean_command("etcd", self.folder.path());
        etcd.args(["--name", &format!("m{member}"), "--data-dir", &format!("m{member}")])
            .args(["--listen-client-urls", &self.client_url(member)])
            .args(["--advertise-client-urls", &self.client_url(member)])
            .args(["--listen-peer-urls", &format!("http://{}", self.members[member].peer.address())])
            .args(["--initial-advertise-peer-urls", &peer_url(member)])
            .args(["--initial-cluster", &peers.join(","), "--logger", "zap", "--log-level", "warn"])
            .args(["--heartbeat-interval", "50", "--election-timeout", "500", "--pre-vote"])
            .args(&self.server_flags);
        let process = etcd.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn();
        *self.members[member].process.lock().unwrap() = Some(process.expect("etcd, from the package etcd-server"));
    }

    /// Runs `etcdctl`, which must succeed, and returns its output.
    #[track_caller]
    pub fn ctl(&self, arguments: &[&str]) -> String {
        self.ctl_with_input(arguments, b"")
    }

    #[track_caller]
    pub fn ctl_with_input(&self, arguments: &[&str], input: &[u8]) -> String {
        // An election on a busy machine fails a request now and then.
        let mut output = self.run_ctl(&self.running(), arguments, input);
        for _ in 0..5 {
            if !output.status.success() {
                std::thread::sleep(Duration::from_millis(500));
                output = self.run_ctl(&self.running(), arguments, input);
            }
        }
        assert!(output.status.success(), "etcdctl {arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    #[track_caller]
    fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.ctl(&[arguments, &["-w", "json"]].concat())).unwrap()
    }

    fn run_ctl(&self, members: &[usize], arguments: &[&str], input: &[u8]) -> Output {
        assert!(!members.is_empty(), "no member is running");
        let endpoints: Vec<String> = members.iter().map(|&member| self.client_url(member)).collect();
        let mut etcdctl = clean_command("etcdctl", self.folder.path());
        if self.members.len() == 1 {
            // There is no other member to try, and a command such as `user add` cannot be repeated.
            etcdctl.args(["--dial-timeout=20s", "--command-timeout=20s"]);
        }
        etcdctl.args(["--endpoints", &endpoints.join(",")]).args(&self.client_flags).args(arguments);
        etcdctl.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut process = etcdctl.spawn().expect("etcdctl, from the package etcd-client");
        let _ = process.stdin.take().unwrap().write_all(input);
        process.wait_with_output().unwrap()
    }

    fn client_url(&self, member: usize) -> String {
        let secure = self.server_flags.iter().any(|flag| flag.starts_with("--cert-file"));
        format!("{}://{}", if secure { "https" } else { "http" }, self.address(member))
    }

    fn running(&self) -> Vec<usize> {
        (0..self.members.len()).filter(|&member| self.members[member].process.lock().unwrap().is_some()).collect()
    }

    fn wait_for<T>(&self, what: &str, mut found: impl FnMut() -> Option<T>) -> T {
        let deadline = Instant::now() + Duration::from_secs(90);
        loop {
            if let Some(found) = found() {
                return found;
            }
            let log = |member| fs::read_to_string(self.folder.path().join(format!("m{member}.log"))).unwrap();
            assert!(
                Instant::now() < deadline,
                "etcd never had {what}: {}",
                self.running().into_iter().map(log).collect::<String>()
            );
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        (0..self.members.len()).for_each(|member| self.kill(member));
    }
}

/// Keeps out `ETCD_*`, `ETCDCTL_*` and proxy settings, which could point at another cluster.
fn clean_command(program: &str, folder: &Path) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).current_dir(folder);
    command
}

/// etcdctl leaves out an empty value.
fn decode(field: &Value) -> Vec<u8> {
    STANDARD.decode(field.as_str().unwrap_or_default()).unwrap()
}
