//! `Proxy` stands on loopback between a store and the test's own server. It counts what the server
//! sends, and breaks the connection at a chosen request.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use crate::servers::Servers;

#[derive(Default)]
struct Shared {
    /// Once the store has sent this, the server's next answer is lost with the connection.
    trigger: Mutex<Option<&'static str>>,
    stays_cut: AtomicBool,
    is_cut: AtomicBool,
    is_closed: AtomicBool,
    connections: Mutex<Vec<TcpStream>>,
    received: AtomicUsize,
}

pub struct Proxy {
    address: String,
    shared: Arc<Shared>,
}

impl Proxy {
    pub fn start(servers: &Servers) -> Proxy {
        let (listener, shared) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(Shared::default()));
        let (proxy, server) =
            (Proxy { address: listener.local_addr().unwrap().to_string(), shared: shared.clone() }, servers.address(0));
        std::thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !shared.is_closed.load(SeqCst)) {
                if let Ok(server) =
                    TcpStream::connect(&server).and_then(|server| server.set_nodelay(true).map(|()| server))
                    && !shared.is_cut.load(SeqCst)
                {
                    let shared = shared.clone();
                    std::thread::spawn(move || serve(client, server, &shared));
                }
            }
        });
        proxy
    }

    pub fn url(&self, prefix: &str) -> String {
        format!("nats://{}/{prefix}", self.address)
    }

    pub fn lose_answer_to(&self, request: &'static str, stays_cut: bool) {
        self.shared.stays_cut.store(stays_cut, SeqCst);
        *self.shared.trigger.lock().unwrap() = Some(request);
    }

    pub fn has_lost_it(&self) -> bool {
        self.shared.trigger.lock().unwrap().is_none()
    }

    pub fn cut(&self) {
        self.shared.is_cut.store(true, SeqCst);
        self.shared.connections.lock().unwrap().drain(..).for_each(|client| _ = client.shutdown(Shutdown::Both));
    }

    pub fn heal(&self) {
        self.shared.is_cut.store(false, SeqCst);
    }

    /// The bytes that the server has sent.
    pub fn received(&self) -> usize {
        self.shared.received.load(SeqCst)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, SeqCst);
        self.cut();
        let _ = TcpStream::connect(&self.address);
    }
}

fn serve(client: TcpStream, server: TcpStream, shared: &Shared) -> io::Result<()> {
    client.set_nodelay(true)?;
    shared.connections.lock().unwrap().push(client.try_clone()?);
    let is_armed = AtomicBool::new(false);
    let has = |bytes: &[u8], words: &str| memchr::memmem::find(bytes, words.as_bytes()).is_some();
    let pass = |mut from: &TcpStream, mut to: &TcpStream, goes_on: &dyn Fn(&[u8]) -> bool| {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            if !goes_on(&buffer[..count]) || to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            pass(&client, &server, &|bytes| {
                is_armed.fetch_or(shared.trigger.lock().unwrap().take_if(|words| has(bytes, words)).is_some(), SeqCst);
                true
            })
        });
        pass(&server, &client, &|bytes| {
            shared.received.fetch_add(bytes.len(), SeqCst);
            let is_lost = is_armed.load(SeqCst) && has(bytes, "\"seq\":");
            shared.is_cut.fetch_or(is_lost && shared.stays_cut.load(SeqCst), SeqCst);
            !is_lost
        });
    });
    Ok(())
}
