//! A wait for a hash's lock ends in time, ends on a signal, and holds up nothing else.

use std::process::{Child, Command};
use std::time::{Duration, Instant};

use persistfs::requester::Requester;
use persistfs::value::Value;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

use super::{hashes, open, queued, set};
use crate::common::*;

/// A stopped process, in which a signal stays pending as it does in a caller that waits for us.
struct Stopped(Child);

impl Stopped {
    fn new() -> Self {
        let stopped = Self(Command::new("sleep").arg("300").spawn().unwrap());
        stopped.signal(Signal::STOP);
        waitid(WaitId::Pid(Pid::from_child(&stopped.0)), WaitIdOptions::STOPPED).unwrap();
        stopped
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }
}

impl Drop for Stopped {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn a_signal_ends_the_wait_of_the_first_writer_and_of_one_behind_it() {
    let mount = unmounted(&[("app.json", "{}")]);
    let hashes = hashes(&mount, Duration::from_secs(200));
    let (hash, callers) = (&open(&hashes, "app.json"), [(); 3].map(|()| Stopped::new()));
    std::thread::scope(|scope| {
        let lock = OutsideLock::take(&mount.store.join("app.json"));
        let [first, second, third] = [0, 1, 2].map(|number| {
            let requester = Requester { pid: callers[number].0.id(), uid: 0, gid: 0 };
            queued(scope, move || {
                let _scope = requester.enter();
                set(hash, &format!("w{number}"), Value::Bool(true))
            })
        });
        callers[1].signal(Signal::INT);
        assert_eq!(second.join().unwrap(), Err(libc::EINTR));
        callers[0].signal(Signal::INT);
        assert_eq!(first.join().unwrap(), Err(libc::EINTR));
        drop(lock);
        assert_eq!(third.join().unwrap(), Ok(()));
    });
    assert_eq!(parsed(mount.store.join("app.json")), serde_json::json!({"w2": true}));
}

#[test]
fn each_writer_in_a_queue_has_its_own_timeout() {
    let (mount, timeout) = (unmounted(&[("app.json", "{}")]), Duration::from_millis(500));
    let hashes = hashes(&mount, timeout);
    let (hash, _lock) = (open(&hashes, "app.json"), OutsideLock::take(&mount.store.join("app.json")));
    let wait = || {
        let started = Instant::now();
        assert_eq!(set(&hash, "k", Value::Null), Err(libc::EAGAIN));
        // If the waits added up, the last would be forty times the timeout.
        assert!((timeout..timeout * 20).contains(&started.elapsed()), "{:?}", started.elapsed());
    };
    std::thread::scope(|scope| (0..40).for_each(|_| drop(scope.spawn(wait))));
}

#[test]
fn a_folder_is_renamed_while_a_hash_in_it_waits_and_the_change_follows() {
    let mount = unmounted(&[("old/app.json", "{}"), ("old/other.json", "{}")]);
    let hashes = hashes(&mount, Duration::from_secs(200));
    let (hash, other) = (open(&hashes, "old/app.json"), open(&hashes, "old/other.json"));
    std::thread::scope(|scope| {
        let _lock = OutsideLock::take(&mount.store.join("old/app.json"));
        let waiting = queued(scope, || set(&hash, "k", Value::Null).unwrap());
        hashes.rename_folder("old".as_ref(), "new".as_ref()).unwrap();
        set(&other, "k", Value::Null).unwrap();
        assert!(!waiting.is_finished());
    });
    assert_eq!(parsed(mount.store.join("new/app.json")), serde_json::json!({"k": null}));
}
