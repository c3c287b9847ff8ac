//! Logs on real NATS servers: the store by itself, and then under mounts.

mod access;
mod failover;
mod lost_replies;
mod mounts;
mod proxy;
mod streams;

use std::path::Path;
use std::time::Duration;

use persistfs::error::{ErrorKind, Result};
use persistfs::format::Keyring;
use persistfs::logs::Log;
use persistfs::logs::nats::{NatsLogs, NatsOptions};
use persistfs::logs::store::LogStore;

fn with_timeout(seconds: u64) -> NatsOptions {
    NatsOptions { timeout: Some(Duration::from_secs(seconds)), ..NatsOptions::default() }
}

fn try_connect(url: &str, options: &NatsOptions) -> Result<NatsLogs> {
    NatsLogs::connect(url, options, 0o644, false)
}

fn log_in(logs: &NatsLogs, path: &str) -> Log {
    Log::new(logs.log(Path::new(path)), Keyring::default())
}

/// `e.log`, as a new mount has it.
fn open(url: &str) -> Log {
    log_in(&try_connect(url, &with_timeout(60)).unwrap(), "e.log")
}

fn try_append(log: &Log, text: impl AsRef<[u8]>) -> Result<()> {
    let mut appender = log.appender(None)?;
    appender.write(text.as_ref())?;
    appender.finish()
}

#[track_caller]
fn append(log: &Log, text: impl AsRef<[u8]>) {
    try_append(log, text).unwrap();
}

fn try_unread(log: &Log, client: &str) -> Result<String> {
    let (mut reader, mut text) = (log.read_client(client, None, 1)?, Vec::new());
    while let bytes @ [_, ..] = reader.read_at(text.len() as u64, 100_000)? {
        text.extend_from_slice(bytes);
    }
    Ok(String::from_utf8(text).unwrap())
}

#[track_caller]
fn unread(log: &Log, client: &str) -> String {
    let text = try_unread(log, client).unwrap();
    assert_eq!(log.lag(client).unwrap(), text.len() as u64);
    text
}

#[track_caller]
fn order(log: &Log, client: &str, command: &str) {
    log.move_client(client, command.as_bytes(), None).unwrap();
}

#[track_caller]
fn fails<T>(outcome: Result<T>, kind: ErrorKind, words: &str) -> String {
    let Err(error) = outcome else { panic!("should fail with: {words}") };
    assert!(error.kind() == kind && error.to_string().contains(words), "{:?}: {error}", error.kind());
    error.to_string()
}
