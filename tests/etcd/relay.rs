//! `Network`: relays on loopback between the test's own mounts and members, which drop what a
//! partition would drop.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

/// Holds the addresses of the relays that are cut off.
#[derive(Default)]
pub struct Network(Arc<Mutex<Vec<String>>>);

impl Network {
    /// An address that leads to `target`.
    pub fn relay(&self, target: String) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, cut_off) = (listener.local_addr().unwrap().to_string(), Arc::downgrade(&self.0));
        let own = address.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let (target, own, cut_off) = (target.clone(), own.clone(), cut_off.clone());
                std::thread::spawn(move || serve(client, &target, &own, &cut_off));
            }
        });
        address
    }

    /// Stops all traffic through these relays, and what the members behind them send through others.
    pub fn cut_off(&self, relays: &[String]) {
        *self.0.lock().unwrap() = relays.to_vec();
    }
}

fn serve(mut client: TcpStream, target: &str, own: &str, cut_off: &Weak<Mutex<Vec<String>>>) -> std::io::Result<()> {
    let mut first = vec![0; 4096];
    let count = client.read(&mut first)?;
    // A member names its own address in the head of each request to a peer.
    let head = String::from_utf8_lossy(&first[..count]).into_owned();
    let is_cut = |relay: &String| relay == own || head.contains(&format!("http://{relay}\r"));
    // Like a real partition, this delays what it does not lose.
    let await_healing = || {
        while cut_off.upgrade().is_some_and(|relays| relays.lock().unwrap().iter().any(is_cut)) {
            std::thread::sleep(Duration::from_millis(20));
        }
    };
    await_healing();
    let mut server = TcpStream::connect(target)?;
    server.set_nodelay(true).and(client.set_nodelay(true)).and(server.write_all(&first[..count]))?;
    let pass = |mut from: &TcpStream, mut to: &TcpStream| {
        let mut buffer = [0; 16 << 10];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            await_healing();
            if to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    };
    std::thread::scope(|scope| {
        scope.spawn(|| pass(&client, &server));
        pass(&server, &client);
    });
    Ok(())
}
