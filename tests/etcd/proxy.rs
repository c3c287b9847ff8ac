//! `Proxy` stands on loopback between a store and one member of the test's own cluster, and loses
//! requests, replies or watch lines as a rule tells it to.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use crate::cluster::Cluster;

#[derive(Clone)]
pub struct Request {
    member: String,
    bytes: Vec<u8>,
}

impl Request {
    pub fn is(&self, path: &str) -> bool {
        self.bytes.starts_with(format!("POST /v3/{path} ").as_bytes())
    }

    /// For a page of the prefix, the most keys that it may hold.
    pub fn page_limit(&self) -> Option<u64> {
        let body = self.bytes.rsplit(|&byte| byte == b'\n').next()?;
        serde_json::from_slice::<serde_json::Value>(body).ok()?["limit"].as_u64()
    }

    fn send(&self) -> io::Result<TcpStream> {
        let mut member = TcpStream::connect(&self.member)?;
        member.write_all(&self.bytes)?;
        Ok(member)
    }

    /// Lets etcd carry the request out, and keeps the reply from the store.
    pub fn deliver(&self) {
        let mut reply = String::new();
        self.send().unwrap().read_to_string(&mut reply).unwrap();
        assert!(reply.starts_with("HTTP/1.1 200"), "{reply}");
    }
}

pub enum Verdict {
    Pass,
    HangUp,
    /// Keeps the connection open and says nothing.
    Ignore,
    Answer(String),
}

type Rule = Box<dyn FnMut(&Request) -> Verdict + Send>;

struct Shared {
    rule: Mutex<Rule>,
    /// Connections made before this last changed pass nothing on.
    era: AtomicUsize,
    closed: AtomicBool,
    watches: Mutex<Vec<TcpStream>>,
    watched: Mutex<Vec<u8>>,
}

pub struct Proxy {
    address: String,
    shared: Arc<Shared>,
}

impl Proxy {
    pub fn start(cluster: &Cluster) -> Proxy {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let rule: Rule = Box::new(|_| Verdict::Pass);
        let shared = Arc::new(Shared {
            rule: Mutex::new(rule),
            era: 0.into(),
            closed: false.into(),
            watches: Mutex::default(),
            watched: Mutex::default(),
        });
        let proxy = Proxy { address: listener.local_addr().unwrap().to_string(), shared: Arc::clone(&shared) };
        let member = cluster.address(0);
        std::thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !shared.closed.load(SeqCst)) {
                let (shared, member) = (Arc::clone(&shared), member.clone());
                std::thread::spawn(move || serve(client, member, &shared));
            }
        });
        proxy
    }

    pub fn url(&self, prefix: &str) -> String {
        format!("etcd://{}/{prefix}", self.address)
    }

    pub fn rule(&self, rule: impl FnMut(&Request) -> Verdict + Send + 'static) {
        *self.shared.rule.lock().unwrap() = Box::new(rule);
    }

    pub fn heal(&self) {
        self.rule(|_| Verdict::Pass);
    }

    /// Gives the next transaction to `handle`, and passes everything else.
    pub fn on_next_commit(&self, handle: impl FnOnce(&Request) -> Verdict + Send + 'static) {
        let mut handle = Some(handle);
        self.rule(move |request| handle.take_if(|_| request.is("kv/txn")).map_or(Verdict::Pass, |once| once(request)));
    }

    /// From now on no commit is answered. The first is kept, and delivered too if `lands`.
    pub fn lose_commits(&self, lands: bool) -> Arc<Mutex<Option<Request>>> {
        let kept = Arc::new(Mutex::new(None));
        let first = Arc::clone(&kept);
        self.rule(move |request| {
            if !request.is("kv/txn") {
                return Verdict::Pass;
            }
            first.lock().unwrap().get_or_insert_with(|| {
                lands.then(|| request.deliver());
                request.clone()
            });
            Verdict::HangUp
        });
        kept
    }

    /// Open watches go quiet without closing, as behind a firewall that forgot them.
    pub fn silence_open_watches(&self) {
        self.shared.era.fetch_add(1, SeqCst);
    }

    pub fn break_open_watches(&self) {
        self.shared.watches.lock().unwrap().drain(..).for_each(|watch| _ = watch.shutdown(Shutdown::Both));
    }

    /// All that watches have passed on.
    pub fn watched(&self) -> String {
        String::from_utf8_lossy(&self.shared.watched.lock().unwrap()).into_owned()
    }

    /// Nothing passes any more, until `heal`.
    pub fn cut(&self) {
        self.rule(|_| Verdict::HangUp);
        self.break_open_watches();
    }

    /// Keeps the store's mirror from learning anything but what its transactions tell it.
    pub fn stop_watches(&self) {
        self.rule(|request| if request.is("kv/txn") { Verdict::Pass } else { Verdict::HangUp });
        self.silence_open_watches();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.closed.store(true, SeqCst);
        let _ = TcpStream::connect(&self.address);
    }
}

/// One request per connection, so that a reply ends where its connection does.
fn serve(mut client: TcpStream, member: String, shared: &Shared) -> io::Result<()> {
    let mut reader = BufReader::new(client.try_clone()?);
    let (mut bytes, mut length) = (Vec::new(), 0);
    for line in reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()) {
        length = line.strip_prefix("content-length: ").map_or(length, |digits| digits.parse().unwrap());
        write!(bytes, "{line}\r\n")?;
    }
    bytes.extend(b"connection: close\r\n\r\n");
    reader.take(length).read_to_end(&mut bytes)?;
    let (request, era) = (Request { member, bytes }, shared.era.load(SeqCst));
    let verdict = shared.rule.lock().unwrap()(&request);
    match verdict {
        Verdict::HangUp => Ok(()),
        Verdict::Ignore => client.read_to_end(&mut Vec::new()).map(drop),
        Verdict::Answer(reply) => client.write_all(reply.as_bytes()),
        Verdict::Pass => {
            let (mut reply, mut buffer) = (request.send()?, [0; 16 << 10]);
            if !request.is("watch") {
                return io::copy(&mut reply, &mut client).map(drop);
            }
            shared.watches.lock().unwrap().push(reply.try_clone()?);
            while let count @ 1.. = reply.read(&mut buffer)? {
                if era == shared.era.load(SeqCst) {
                    client.write_all(&buffer[..count])?;
                    shared.watched.lock().unwrap().extend(&buffer[..count]);
                }
            }
            Ok(())
        }
    }
}
