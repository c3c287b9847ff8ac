//! `Port`: an address on loopback for a server of the test's own.

use std::net::{TcpListener, TcpStream};

/// A loopback port that stays ours even while nothing listens on it: the kernel hands out no port
/// that a connection is bound to, yet lets a server that asks for it listen there.
pub struct Port {
    pub number: u16,
    _connection: (TcpStream, TcpStream),
}

impl Port {
    pub fn reserve() -> Port {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        Port {
            number: address.port(),
            _connection: (TcpStream::connect(address).unwrap(), listener.accept().unwrap().0),
        }
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.number)
    }
}
