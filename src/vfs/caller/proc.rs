//! `Proc`: what `/proc` says about processes.
//!
//! A descriptor is matched by `statx` with `AT_STATX_DONT_SYNC`, which sends us no request and sees
//! through bind mounts. All inodes of a name show the same `st_ino`, so each carries its own number
//! in the nanoseconds of its access time, a field that has no other use on a `noatime` mount.

use std::ffi::{CStr, CString, OsStr};
use std::fs::File;
use std::io::Read;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, RawDir, StatxFlags};
use rustix::io::Errno;

use super::last_closer::LastCloser;
use super::processes::{Caller, Fate, Holding, Moment, Processes};

const PF_EXITING: u64 = 0x4;
const PF_FORKNOEXEC: u64 = 0x40;
const PF_DUMPCORE: u64 = 0x200;
const PF_SIGNALED: u64 = 0x400;
/// Positions in `/proc/PID/stat`, counted from the field after the program's name.
const STATE_FIELD: usize = 0;
const PARENT_FIELD: usize = 1;
const SESSION_FIELD: usize = 3;
const FLAGS_FIELD: usize = 6;
const CHILD_FAULTS_FIELD: usize = 8;
const START_FIELD: usize = 19;
const IGNORED_SIGNALS_FIELD: usize = 30;
const EXIT_CODE_FIELD: usize = 49;
/// `USER_HZ`, the unit of a start time.
const TICK: Duration = Duration::from_millis(10);
/// The usual soft limit. Looking through more would make a close slow.
const MAX_DESCRIPTORS: usize = 1024;
const MAX_PROCESSES: u32 = 4096;
/// How far to look for a file's name among a process's descriptors and arguments.
const MAX_NAMED_DESCRIPTORS: usize = 32;
const MAX_ARGUMENT_BYTES: u64 = 16 << 10;
/// Too short for process ids to come round again.
const WRAP_TIME: Duration = Duration::from_secs(1);

pub struct Proc {
    /// False if `/proc` belongs to another pid namespace, whose numbers mean other processes.
    is_ours: bool,
    last_pid: Option<File>,
    device: OnceLock<(u32, u32)>,
    last_closer: LastCloser,
}

/// These files are small and come whole with the first read.
fn read_small(pid: u32, file: &str) -> Option<String> {
    let file = rustix::fs::open(format!("/proc/{pid}/{file}"), OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).ok()?;
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let (bytes, _) = rustix::io::read(file, &mut buffer).ok()?;
    Some(String::from_utf8_lossy(bytes).into_owned())
}

/// A field that is a letter is given as its code.
fn stat_fields<const N: usize>(pid: u32, wanted: [usize; N]) -> Option<[u64; N]> {
    let stat = read_small(pid, "stat")?;
    let fields: Vec<&str> = stat.rsplit_once(')')?.1.split_ascii_whitespace().collect();
    let number = |field: &&str| field.parse().ok().or_else(|| field.bytes().next().map(u64::from));
    Some(wanted.map(|index| fields.get(index).and_then(number).unwrap_or(0)))
}

fn labelled_number(text: &str, label: &str, radix: u32) -> Option<u128> {
    u128::from_str_radix(text.lines().find_map(|line| line.strip_prefix(label))?.trim(), radix).ok()
}

/// Unlike `/proc`, this also sees what `hidepid` hides.
fn is_gone(pid: u32) -> bool {
    let pid = i32::try_from(pid).ok().and_then(rustix::process::Pid::from_raw);
    pid.is_some_and(|pid| rustix::process::test_kill_process(pid) == Err(Errno::SRCH))
}

impl Proc {
    /// Lives as long as the program, so that a `Caller` can be copied freely.
    pub fn start() -> &'static Self {
        let own = std::process::id().to_string();
        Box::leak(Box::new(Self {
            is_ours: std::fs::read_link("/proc/self").is_ok_and(|link| link == Path::new(&own)),
            last_pid: File::open("/proc/sys/kernel/ns_last_pid").ok(),
            device: OnceLock::new(),
            last_closer: LastCloser::default(),
        }))
    }

    /// Learns which device the new mount is. Until then no descriptor can be told.
    pub fn attach(&self, mount_point: &Path) {
        if let Ok(top) = rustix::fs::statx(CWD, mount_point, AtFlags::STATX_DONT_SYNC, StatxFlags::empty()) {
            let _ = self.device.set((top.stx_dev_major, top.stx_dev_minor));
        }
    }

    pub fn caller(&'static self, pid: u32, uid: u32, gid: u32) -> Caller {
        Caller { pid: if self.is_ours { pid } else { 0 }, uid, gid, processes: self }
    }

    pub fn daemon(&'static self) -> Caller {
        self.caller(std::process::id(), rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw())
    }

    pub fn is_in_mount(&self, file: &OwnedFd) -> bool {
        let found = rustix::fs::statx(file, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::empty());
        found.is_ok_and(|found| self.device.get() == Some(&(found.stx_dev_major, found.stx_dev_minor)))
    }

    /// The nanoseconds that the access time of `inode` must show.
    pub fn mark_of(inode: u64) -> u32 {
        (inode % 1_000_000_000) as u32
    }

    fn last_pid(&self) -> Option<u32> {
        let mut digits = [0; 16];
        let length = self.last_pid.as_ref()?.read_at(&mut digits, 0).ok()?;
        std::str::from_utf8(&digits[..length]).ok()?.trim_end().parse().ok()
    }

    fn listed_since(then: Moment) -> Option<Vec<u32>> {
        // If the first process is hidden from us, any other may be.
        read_small(1, "statm")?;
        let names = std::fs::read_dir("/proc").ok()?.flatten();
        let mut pids: Vec<u32> = names.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
        if pids.len() > MAX_PROCESSES as usize {
            return None;
        }
        let first_tick = (then.since_boot.saturating_sub(TICK).as_millis() / TICK.as_millis()) as u64;
        pids.retain(|pid| stat_fields(*pid, [START_FIELD]).is_none_or(|[tick]| tick >= first_tick));
        Some(pids)
    }

    fn is_on(&self, table: &OwnedFd, descriptor: &CStr, inode: u64) -> rustix::io::Result<Option<bool>> {
        let file = rustix::fs::statx(table, descriptor, AtFlags::STATX_DONT_SYNC, StatxFlags::ATIME)?;
        let is_marked = file.stx_atime.tv_nsec == Self::mark_of(inode);
        Ok(self.device.get().map(|device| *device == (file.stx_dev_major, file.stx_dev_minor) && is_marked))
    }

    /// `None` if the descriptor cannot be inspected.
    fn leads_to(&self, table: &OwnedFd, descriptor: &CStr, inode: u64) -> Option<bool> {
        match self.is_on(table, descriptor, inode) {
            Ok(is_on) => is_on,
            // With a link that can be read, it was some other filesystem that refused.
            Err(_) => matches!(rustix::fs::readlinkat(table, descriptor, Vec::new()), Ok(_) | Err(Errno::NOENT))
                .then_some(false),
        }
    }

    /// `None` if not every descriptor could be inspected. `UntilExec` is any that an exec would close.
    fn search(&self, pid: u32, inode: u64) -> Option<Holding> {
        if self.last_closer.has_only(pid, |table, descriptor| self.is_on(table, descriptor, inode) == Ok(Some(false))) {
            return Some(Holding::No);
        }
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let (table, mut names) = (rustix::fs::open(format!("/proc/{pid}/fd"), flags, Mode::empty()).ok()?, Vec::new());
        let holding = self.search_table(pid, &table, inode, &mut names)?;
        if holding == Holding::No {
            self.last_closer.keep(pid, table, names);
        }
        Some(holding)
    }

    fn search_table(&self, pid: u32, table: &OwnedFd, inode: u64, names: &mut Vec<CString>) -> Option<Holding> {
        // Since Linux 6.2 the size is the number of descriptors.
        if rustix::fs::fstat(table).is_ok_and(|table| table.st_size > MAX_DESCRIPTORS as _) {
            return None;
        }
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let (mut entries, mut holding) = (RawDir::new(table, &mut buffer), Holding::Ended);
        while let Some(entry) = entries.next() {
            let entry = entry.ok()?;
            let descriptor = entry.file_name();
            if descriptor.to_bytes().starts_with(b".") {
                continue;
            }
            names.push(descriptor.to_owned());
            if names.len() > MAX_DESCRIPTORS {
                return None;
            }
            holding = if holding == Holding::Ended { Holding::No } else { holding };
            if !self.leads_to(table, descriptor, inode)? {
                continue;
            }
            let Some(info) = read_small(pid, &format!("fdinfo/{}", descriptor.to_string_lossy())) else { continue };
            match labelled_number(&info, "flags:", 8)? as i32 {
                flags if flags & libc::O_ACCMODE == libc::O_RDONLY => {}
                flags if flags & libc::O_CLOEXEC == 0 => return Some(Holding::Yes),
                _ => holding = Holding::UntilExec { is_running: false },
            }
        }
        Some(holding)
    }
}

impl Processes for Proc {
    fn now(&self) -> Moment {
        let since_boot = rustix::time::clock_gettime(rustix::time::ClockId::Boottime).try_into().unwrap_or_default();
        Moment { last_pid: self.last_pid(), since_boot, instant: Instant::now() }
    }

    fn started_since(&self, then: Moment) -> Option<Vec<u32>> {
        let is_own_thread = |pid: &u32| Path::new(&format!("/proc/self/task/{pid}")).exists();
        match then.last_pid.zip(self.last_pid()).filter(|_| then.instant.elapsed() < WRAP_TIME) {
            Some((then, now)) if now.wrapping_sub(then) <= MAX_PROCESSES => {
                Some((then + 1..=now).filter(|pid| !is_gone(*pid) && !is_own_thread(pid)).collect())
            }
            _ => Self::listed_since(then),
        }
    }

    fn holding(&self, pid: u32, inode: u64) -> Holding {
        let mut found = self.search(pid, inode);
        if matches!(found, Some(Holding::UntilExec { .. })) {
            match stat_fields(pid, [STATE_FIELD, FLAGS_FIELD]) {
                Some([state, flags]) if flags & PF_FORKNOEXEC != 0 => {
                    return Holding::UntilExec { is_running: b"RD".contains(&(state as u8)) };
                }
                // It may have got through its exec just now.
                _ => found = self.search(pid, inode),
            }
        }
        match found {
            Some(Holding::UntilExec { .. }) => Holding::Yes,
            Some(holding) => holding,
            // An exiting process's descriptors are root's to list, but it writes no more.
            None => match stat_fields(pid, [FLAGS_FIELD]) {
                Some([flags]) if flags & PF_EXITING != 0 => Holding::Ended,
                None if is_gone(pid) => Holding::Ended,
                _ => Holding::Unknown,
            },
        }
    }

    fn has_open(&self, pid: u32, inode: u64) -> bool {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let Ok(table) = &rustix::fs::open(format!("/proc/{pid}/fd"), flags, Mode::empty()) else { return false };
        let mut entries =
            rustix::fs::Dir::read_from(table).into_iter().flatten().map_while(Result::ok).take(MAX_DESCRIPTORS);
        entries.any(|entry| self.leads_to(table, entry.file_name(), inode) == Some(true))
    }

    /// The other threads of a process that exits normally carry `PF_SIGNALED` too.
    fn fate(&self, pid: u32) -> Fate {
        let Some([flags, code]) = stat_fields(pid, [FLAGS_FIELD, EXIT_CODE_FIELD]) else {
            return if is_gone(pid) { Fate::NotKilled } else { Fate::Unknown };
        };
        // Java, shells and others catch a signal only to exit with 128 and its number.
        let tells_of = |signal: i32| code == (128 + signal as u64) << 8;
        if [libc::SIGHUP, libc::SIGINT, libc::SIGKILL, libc::SIGTERM].into_iter().any(tells_of) {
            return Fate::Killed;
        }
        if flags & PF_SIGNALED == 0 {
            return Fate::NotKilled;
        }
        // The exit code shows as 0 to those who may not follow the process's links.
        if code != 0 || rustix::fs::readlink(format!("/proc/{pid}/cwd"), Vec::new()) != Err(Errno::ACCESS) {
            return if code & 0x7F != 0 { Fate::Killed } else { Fate::NotKilled };
        }
        // A fatal signal stays pending, unless it is one that dumps core.
        let status = read_small(pid, "status").unwrap_or_default();
        let mask = |label: &str| labelled_number(&status, label, 16).unwrap_or(0);
        let fatal = (mask("SigPnd:") | mask("ShdPnd:")) & !(mask("SigBlk:") | mask("SigIgn:") | mask("SigCgt:"));
        if fatal != 0 || flags & PF_DUMPCORE != 0 { Fate::Killed } else { Fate::Unknown }
    }

    /// It then has a new address space, but no program in it yet.
    fn is_in_exec(&self, pid: u32) -> bool {
        let pages = self.last_closer.statm(pid).unwrap_or_default();
        let fields: Vec<&str> = pages.split(' ').collect();
        matches!(fields[..], [total, _, _, "0", ..] if total != "0")
    }

    fn lineage(&self, mut pid: u32) -> Vec<u32> {
        let mut lineage = Vec::new();
        while let Some(status) = read_small(pid, "status").filter(|_| lineage.len() < MAX_PROCESSES as usize) {
            let number = |label: &str| labelled_number(&status, label, 10).unwrap_or(0) as u32;
            lineage.push(number("Tgid:"));
            pid = number("PPid:");
        }
        lineage
    }

    fn parent(&self, pid: u32) -> Option<u32> {
        stat_fields(pid, [PARENT_FIELD]).and_then(|[parent]| parent.try_into().ok()).filter(|parent| *parent != 0)
    }

    /// Waiting for a child adds its page faults to the parent's count. With SIGCHLD ignored, nobody waits.
    fn trace_of_children(&self, pid: u32) -> Option<u64> {
        let [faults, ignored] = stat_fields(pid, [CHILD_FAULTS_FIELD, IGNORED_SIGNALS_FIELD])?;
        (ignored & (1 << (libc::SIGCHLD - 1)) == 0).then_some(faults)
    }

    fn program(&self, pid: u32) -> String {
        read_small(pid, "comm").unwrap_or_default().trim_end().to_owned()
    }

    fn was_given_name(&self, pid: u32, name: &OsStr) -> bool {
        let mut arguments = Vec::new();
        let read = |file: File| file.take(MAX_ARGUMENT_BYTES).read_to_end(&mut arguments);
        let is_it = |argument: &[u8]| argument.rsplit(|byte| *byte == b'/').next() == Some(name.as_encoded_bytes());
        File::open(format!("/proc/{pid}/cmdline")).and_then(read).is_ok()
            && arguments.split(|byte| *byte == 0).skip(1).any(is_it)
    }

    fn has_namesake_open(&self, pid: u32, name: &OsStr) -> bool {
        let descriptors = std::fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        let mut files = descriptors.take(MAX_NAMED_DESCRIPTORS).flat_map(|entry| entry.path().read_link());
        files.any(|file| file.file_name() == Some(name))
    }

    fn groups(&self, pid: u32) -> Vec<u32> {
        let status = read_small(pid, "status").unwrap_or_default();
        // A list that was cut short could end in a part of a number.
        let listed = status.split_inclusive('\n').find_map(|line| line.strip_prefix("Groups:")?.strip_suffix('\n'));
        listed.unwrap_or_default().split_ascii_whitespace().filter_map(|group| group.parse().ok()).collect()
    }

    fn session(&self, pid: u32) -> Option<i32> {
        stat_fields(pid, [SESSION_FIELD]).and_then(|[session]| session.try_into().ok())
    }
}
