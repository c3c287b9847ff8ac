//! A `Fence` is what a transaction requires of the locks on its files: that no other mount holds
//! one, and that those which this mount holds have not expired.

use bytes::Bytes;
use serde_json::Value;

use super::wire::{KeyValue, Span};
use crate::error::{Error, ErrorKind, Result};

pub(super) struct Fence {
    /// Where the holders of a file, or of all files in a folder, have their keys.
    pub holders: Span,
    /// The value of this mount's keys.
    pub name: Bytes,
    /// For each file that this mount has locked, its oldest key. While that lives, nobody came between.
    pub own: Vec<Vec<u8>>,
}

impl Fence {
    pub fn conditions(&self) -> Vec<Value> {
        if self.own.is_empty() {
            return vec![self.holders.written_at(0)];
        }
        let own = self.own.iter().map(|key| Span::key(key));
        own.chain([self.holders.clone()]).map(|span| span.holds_only(&self.name)).collect()
    }

    /// The holder, among `keys`, that a transaction would have to wait for.
    pub fn obstacle<'k>(&self, mut keys: impl Iterator<Item = &'k KeyValue>) -> Option<&'k KeyValue> {
        keys.find(|found| self.holders.contains(&found.key) && (self.own.is_empty() || found.value != self.name))
    }

    /// Says which condition fails, given what the cluster has in `holders`.
    pub fn check(&self, found: &[KeyValue]) -> Result<()> {
        if !self.own.iter().all(|key| found.iter().any(|found| found.key == *key && found.value == self.name)) {
            return Err(Error::new(
                ErrorKind::Os(libc::ENOLCK),
                "the lock that a program took through this mount has expired in etcd, so others may have changed \
                 the file, and nothing was written; let go of the lock, take it again and read the file anew",
            ));
        }
        self.obstacle(found.iter()).map_or(Ok(()), |holder| Err(held_by(holder)))
    }
}

pub(super) fn held_by(holder: &KeyValue) -> Error {
    let name = String::from_utf8_lossy(&holder.value);
    let machine = name.split(' ').next().unwrap_or_default().escape_debug();
    Error::new(ErrorKind::Locked, format!("a program on {machine} holds its lock; try again, or raise --lock-timeout"))
}
