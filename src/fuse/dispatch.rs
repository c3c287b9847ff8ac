//! `Dispatcher`: what happens around every request: its turn, its thread, its caller and its line in the log.

use std::ffi::{OsStr, OsString};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fuser::{INodeNo, Request};

use super::arrivals::Arrivals;
use super::listeners::Listeners;
use super::poker::Poker;
use crate::error::Result;
use crate::vfs::{Caller, Poke, Proc, Vfs};

const NOBODY: u32 = 65534;

pub struct Dispatcher {
    pub vfs: Arc<Vfs>,
    pub listeners: Arc<Listeners>,
    pub arrivals: Arc<Arrivals>,
    pub poker: Arc<Poker>,
    pub proc: &'static Proc,
}

/// A request that is about to be answered.
pub struct Call<'a> {
    dispatcher: &'a Dispatcher,
    caller: Caller,
    number: u64,
    what: (&'static str, u64, Option<OsString>),
    follows_releases: bool,
}

impl Dispatcher {
    pub fn call(&self, request: &Request, operation: &'static str, inode: INodeNo) -> Call<'_> {
        // Ids are missing only on idmapped mounts, which we do not ask for.
        let caller = self.proc.caller(request.pid(), request.uid().unwrap_or(NOBODY), request.gid().unwrap_or(NOBODY));
        let (number, what) = (request.unique().0, (operation, inode.0, None));
        Call { dispatcher: self, caller, number, what, follows_releases: false }
    }

    /// The poke that this request belongs to, if it is our own. It must then change nothing.
    pub fn poke(&self, request: &Request) -> Option<Poke> {
        self.poker.poke_of(request.pid())
    }

    /// For a request that does not concern the filesystem.
    pub fn note(&self, request: &Request) {
        self.arrivals.note(request.unique().0);
    }
}

impl Call<'_> {
    pub fn named(mut self, name: &OsStr) -> Self {
        self.what.2 = log::log_enabled!(log::Level::Debug).then(|| name.to_owned());
        self
    }

    /// For a request that depends on which files are open, and so must see every earlier RELEASE.
    pub fn after_releases(self) -> Self {
        Self { follows_releases: true, ..self }
    }

    /// For a request that has been dealt with on the spot.
    pub fn done(self) {
        self.dispatcher.arrivals.note(self.number);
        self.dispatcher.listeners.run_quick(|| trace(&self.dispatcher.vfs, self.what, self.caller, None));
    }

    /// A reply that is dropped unanswered, as by a panic, reaches the caller as EIO.
    pub fn answer<R: Send + 'static, T>(
        self,
        reply: R,
        send: impl FnOnce(R, Result<T>) + Send + 'static,
        work: impl FnOnce(&Vfs, Caller, &mut R) -> Result<T> + Send + 'static,
    ) {
        let Self { dispatcher, caller, number, what, follows_releases } = self;
        let (vfs, arrivals) = (dispatcher.vfs.clone(), dispatcher.arrivals.clone());
        arrivals.note(number);
        let answer = move || {
            if follows_releases || vfs.expects_release() {
                arrivals.wait_for_earlier(number);
            }
            let (mut reply, _requester) = (reply, caller.requester().enter());
            let outcome = work(&vfs, caller, &mut reply);
            trace(&vfs, what, caller, outcome.as_ref().err().map(|error| error.errno()));
            send(reply, outcome);
        };
        dispatcher.listeners.run(caller.pid, move || drop(catch_unwind(AssertUnwindSafe(answer))));
    }
}

/// Gives the errno and not the cause, which may quote a value.
fn trace(vfs: &Vfs, (operation, inode, name): (&str, u64, Option<OsString>), caller: Caller, errno: Option<i32>) {
    if log::log_enabled!(log::Level::Debug) {
        let path = vfs.path_for_log(inode).map(|path| name.map_or(path.clone(), |name| path.join(name)));
        let path = path.map(|path| format!(" {path:?}")).unwrap_or_default();
        let result = errno.map_or("ok".into(), |errno| std::io::Error::from_raw_os_error(errno).to_string());
        log::debug!("{operation} inode {inode}{path} by pid {} uid {}: {result}", caller.pid, caller.uid);
    }
}
