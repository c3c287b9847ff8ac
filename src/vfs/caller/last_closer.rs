//! `LastCloser`: what is kept open of the process that closed a file last. A program that writes one key
//! writes many, and opening and listing its part of `/proc` each time costs as much as looking at it.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;

/// Nobody waits for either lock. A file of a process that has ended gives errors, whoever has its id by then.
#[derive(Default)]
pub struct LastCloser {
    statm: Mutex<Option<(u32, File)>>,
    descriptors: Mutex<Option<Descriptors>>,
}

struct Descriptors {
    pid: u32,
    table: OwnedFd,
    names: Vec<CString>,
}

impl LastCloser {
    pub fn statm(&self, pid: u32) -> Option<String> {
        let read = |file: &File| {
            let mut text = [0; 256];
            file.read_at(&mut text, 0).ok().map(|length| String::from_utf8_lossy(&text[..length]).into_owned())
        };
        let kept = self.statm.try_lock().and_then(|mut kept| kept.take_if(|(own, _)| *own == pid));
        let (text, file) = kept.and_then(|(_, file)| Some((read(&file)?, file))).or_else(|| {
            let file = File::open(format!("/proc/{pid}/statm")).ok()?;
            Some((read(&file)?, file))
        })?;
        self.statm.try_lock().into_iter().zip([file]).for_each(|(mut kept, file)| *kept = Some((pid, file)));
        Some(text)
    }

    /// `names` are all that `table`, the process's `fd` folder, has just listed.
    pub fn keep(&self, pid: u32, table: OwnedFd, names: Vec<CString>) {
        if let Some(mut kept) = self.descriptors.try_lock() {
            *kept = Some(Descriptors { pid, table, names });
        }
    }

    /// Whether the process still has just the descriptors that were kept, and each of them passes.
    /// `passes` must fail for one that is closed.
    pub fn has_only(&self, pid: u32, passes: impl Fn(&OwnedFd, &CStr) -> bool) -> bool {
        let kept = self.descriptors.try_lock();
        kept.as_ref().and_then(|kept| kept.as_ref()).is_some_and(|Descriptors { pid: own, table, names }| {
            // Since Linux 6.2 the size is the number of descriptors. Before, it is 0, which never matches.
            let is_all =
                || rustix::fs::fstat(table).is_ok_and(|table| usize::try_from(table.st_size) == Ok(names.len()));
            *own == pid && !names.is_empty() && is_all() && names.iter().all(|name| passes(table, name))
        })
    }
}
