//! What `/proc` says about a caller. Only links are read, never followed: a `stat` of one of our
//! own files would come back to us as a request.

use std::fs::File;
use std::mem::MaybeUninit;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use rustix::fs::{Mode, OFlags, RawDir};

const PF_EXITING: u64 = 0x4;
const PF_SIGNALED: u64 = 0x400;
/// Positions in `/proc/PID/stat`, counted from the field after the program's name.
const PARENT_FIELD: usize = 1;
const SESSION_FIELD: usize = 3;
const FLAGS_FIELD: usize = 6;
const EXIT_CODE_FIELD: usize = 49;

/// These files are small and come whole with the first read.
fn read_small(path: String) -> Option<String> {
    let file = rustix::fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).ok()?;
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let (bytes, _) = rustix::io::read(file, &mut buffer).ok()?;
    Some(String::from_utf8_lossy(bytes).into_owned())
}

fn stat_fields<const N: usize>(pid: u32, wanted: [usize; N]) -> Option<[u64; N]> {
    let stat = read_small(format!("/proc/{pid}/stat"))?;
    let fields: Vec<&str> = stat.rsplit_once(')')?.1.split_ascii_whitespace().collect();
    Some(wanted.map(|index| fields.get(index).and_then(|field| field.parse().ok()).unwrap_or(0)))
}

fn labelled_number(text: &str, label: &str, radix: u32) -> Option<u64> {
    u64::from_str_radix(text.lines().find_map(|line| line.strip_prefix(label))?.trim(), radix).ok()
}

pub fn program(pid: u32) -> String {
    read_small(format!("/proc/{pid}/comm")).unwrap_or_default().trim_end().to_owned()
}

pub fn groups(pid: u32) -> Vec<u32> {
    let status = read_small(format!("/proc/{pid}/status")).unwrap_or_default();
    // A list that was cut short could end in a part of a number.
    let listed = status.split_inclusive('\n').find_map(|line| line.strip_prefix("Groups:")?.strip_suffix('\n'));
    listed.unwrap_or_default().split_ascii_whitespace().filter_map(|group| group.parse().ok()).collect()
}

pub fn session(pid: u32) -> Option<i32> {
    stat_fields(pid, [SESSION_FIELD]).and_then(|[session]| session.try_into().ok())
}

/// Whether the process is inside `execve`, with a new address space but no program in it yet. Ask
/// this first: most of its `/proc` is locked then, until it has closed its close-on-exec files.
pub fn is_in_exec(pid: u32) -> bool {
    let pages = read_small(format!("/proc/{pid}/statm")).unwrap_or_default();
    let fields: Vec<&str> = pages.split(' ').collect();
    matches!(fields[..], [total, _, _, "0", ..] if total != "0")
}

/// Whether the thread is on its way out because of a signal. The other threads of a process that
/// exits normally carry the same flag, so the exit code decides.
pub fn is_dying_of_signal(pid: u32) -> bool {
    stat_fields(pid, [FLAGS_FIELD, EXIT_CODE_FIELD])
        .is_some_and(|[flags, code]| flags & PF_SIGNALED != 0 && code & 0x7F != 0)
}

/// Whether `pid` is a thread of the same process as `ancestor`, or of one of its descendants.
pub fn descends_from(pid: u32, ancestor: u32) -> bool {
    let process_of = |pid: u32| labelled_number(&read_small(format!("/proc/{pid}/status"))?, "Tgid:", 10);
    let parent_of = |pid: &u64| stat_fields(u32::try_from(*pid).ok()?, [PARENT_FIELD]).map(|[parent]| parent);
    pid == ancestor
        || process_of(ancestor)
            .is_some_and(|ancestor| std::iter::successors(process_of(pid), parent_of).any(|pid| pid == ancestor))
}

/// The id that was last given to a process or thread, where the kernel tells.
pub fn latest_pid() -> Option<u32> {
    static COUNTER: LazyLock<Option<File>> = LazyLock::new(|| File::open("/proc/sys/kernel/ns_last_pid").ok());
    let mut digits = [0; 16];
    let length = COUNTER.as_ref()?.read_at(&mut digits, 0).ok()?;
    std::str::from_utf8(&digits[..length]).ok()?.trim_end().parse().ok()
}

/// The processes that this thread started.
pub fn children(pid: u32) -> Vec<u32> {
    let listed = read_small(format!("/proc/{pid}/task/{pid}/children")).unwrap_or_default();
    listed.split_ascii_whitespace().filter_map(|child| child.parse().ok()).collect()
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holding {
    Yes,
    No,
    /// It has no descriptors at all: it is exiting or gone.
    Ended,
    Unknown,
}

/// Whether the process has a descriptor for writing on a file with one of these names and inodes.
pub fn holds(pid: u32, names: &[&[u8]], inodes: &[u64]) -> Holding {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let Ok(folder) = rustix::fs::open(format!("/proc/{pid}/fd"), flags, Mode::empty()) else {
        // An exiting process's descriptors are root's to list.
        let has_ended = pid != 0 && stat_fields(pid, [FLAGS_FIELD]).is_none_or(|[flags]| flags & PF_EXITING != 0);
        return if has_ended { Holding::Ended } else { Holding::Unknown };
    };
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut entries = RawDir::new(&folder, &mut buffer);
    let mut holding = Holding::Ended;
    while let Some(Ok(entry)) = entries.next() {
        let descriptor = entry.file_name();
        if descriptor.to_bytes().starts_with(b".") {
            continue;
        }
        holding = Holding::No;
        let mut link = [MaybeUninit::uninit(); libc::PATH_MAX as usize];
        let name = match rustix::fs::readlinkat_raw(&folder, descriptor, &mut link) {
            Ok((link, _)) => link.rsplit(|byte| *byte == b'/').next(),
            Err(rustix::io::Errno::NOENT) => continue,
            Err(rustix::io::Errno::NAMETOOLONG) => None,
            Err(_) => return Holding::Unknown,
        };
        let has_name = |name: &[u8]| {
            names.iter().any(|own| name.strip_prefix(*own).is_some_and(|rest| matches!(rest, b"" | b" (deleted)")))
        };
        if name.is_none_or(has_name) && is_written(pid, &descriptor.to_string_lossy(), inodes) {
            return Holding::Yes;
        }
    }
    holding
}

fn is_written(pid: u32, descriptor: &str, inodes: &[u64]) -> bool {
    let Some(info) = read_small(format!("/proc/{pid}/fdinfo/{descriptor}")) else { return false };
    labelled_number(&info, "flags:", 8).is_none_or(|flags| flags & libc::O_ACCMODE as u64 != 0)
        && labelled_number(&info, "ino:", 10).is_none_or(|inode| inodes.contains(&inode))
}
