//! Which names are logs and clients.

use crate::error::{Error, Result};

pub const POSITIONS_SUFFIX: &str = ".pos";
/// After a client's name, this names the lock of its consumer.
pub const LOCK_SUFFIX: &str = ".lock";

pub fn is_log_name(name: &str) -> bool {
    name.rsplit_once('.')
        .is_some_and(|(stem, extension)| !stem.is_empty() && matches!(extension, "log" | "jsonl" | "ndjson"))
}

pub fn is_client_name(name: &str) -> bool {
    (1..=200).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}

pub fn check_client_name(client: &str) -> Result<()> {
    if is_client_name(client) {
        return Ok(());
    }
    Err(Error::invalid("a client's name is up to 200 letters, digits, _ and -"))
}
