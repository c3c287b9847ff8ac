//! `persistfs history` and `persistfs undo`, which ask a running daemon through its mount, and the
//! flags that make a mount keep a history.

use std::ffi::CStr;
use std::path::{Path, PathBuf};

use super::mount_table::{self, Mounted};
use super::print;
use super::status::table;
use crate::error::{Error, ErrorKind, InFile, Result};
use crate::hash::{Change, History, HistoryEntry};
use crate::requester::Author;
use crate::store::archive::Retention;
use crate::vfs::{HistoryAnswer, UNDO_ATTRIBUTE, history_file};

pub const HISTORY_EXAMPLES: &str = "\
Examples:
  persistfs history /mnt/app/config
  persistfs history /mnt/app/config --diff

The mount must have been made with --history.";
pub const UNDO_EXAMPLES: &str = "\
Examples:
  persistfs undo /mnt/app/config
  persistfs undo /mnt/app/config --to 12

An undo is a version like any other, so a second undo takes it back.";
const SHOWN_KEYS: usize = 6;
const SIZE_UNITS: [(char, u32); 3] = [('k', 10), ('m', 20), ('g', 30)];

#[derive(clap::Args)]
#[command(next_help_heading = "History")]
pub struct RetentionArgs {
    /// Keep this many earlier versions of each hash, for `persistfs history` and `persistfs undo`
    #[arg(long, value_name = "N", default_value = "0")]
    history: usize,
    /// The most that all versions may take together in a local store
    #[arg(long, value_name = "SIZE", default_value = "256M", value_parser = parse_size)]
    history_size: u64,
}

#[derive(clap::Args)]
pub struct HistoryArgs {
    /// The hash's directory, or anything in it; also that of a hash that was removed
    #[arg(value_name = "MNT/HASH")]
    hash: PathBuf,
    /// Also show the lines that each version changed
    #[arg(long)]
    diff: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct UndoArgs {
    /// The hash's directory, or anything in it; also that of a hash that was removed
    #[arg(value_name = "MNT/HASH")]
    hash: PathBuf,
    /// The version to restore, as `persistfs history` numbers it [default: the one before]
    #[arg(long, value_name = "VERSION")]
    to: Option<u64>,
}

fn parse_size(text: &str) -> std::result::Result<u64, &'static str> {
    let text = text.to_ascii_lowercase();
    let text = text.strip_suffix("ib").or(text.strip_suffix('b')).unwrap_or(&text);
    let with_unit = SIZE_UNITS.iter().find_map(|(unit, shift)| Some((text.strip_suffix(*unit)?, *shift)));
    let (digits, shift) = with_unit.unwrap_or((text, 0));
    digits
        .parse::<u64>()
        .ok()
        .and_then(|count| count.checked_mul(1 << shift))
        .ok_or("give a size such as 500K, 64M or 2G")
}

impl RetentionArgs {
    pub(super) fn retention(&self) -> Retention {
        Retention { versions: self.history, bytes: self.history_size }
    }
}

/// The mount that `hash` is in, and the daemon's file that tells its history.
fn locate(hash: &Path, with_diffs: bool) -> Result<(Mounted, PathBuf)> {
    let (mounted, resolved) = (mount_table::ours(hash)?, mount_table::resolve(hash)?);
    let file = mounted.point.join(history_file(resolved.strip_prefix(&mounted.point).unwrap_or(&resolved), with_diffs));
    Ok((mounted, file))
}

fn ask(hash: &Path, file: &Path) -> Result<History> {
    let advice = "give a mount whose daemon is running, and is this version of persistfs";
    let text = std::fs::read(file).in_file(hash).map_err(|error| error.with_advice(advice))?;
    let answer: HistoryAnswer =
        serde_json::from_slice(&text).map_err(|error| Error::invalid(error.to_string()).with_advice(advice))?;
    answer.map_err(|refusal| Error::new(ErrorKind::Unavailable, refusal))
}

pub fn history(args: &HistoryArgs) -> Result<()> {
    let history = ask(&args.hash, &locate(&args.hash, args.diff)?.1)?;
    let text = match (args.json, args.diff) {
        (true, _) => to_json(&history)?,
        (false, true) => history.versions.iter().map(with_diff).collect::<Vec<String>>().join("\n"),
        (false, false) => table(["VERSION", "TIME", "WHO", "KEYS"], history.versions.iter().map(row)),
    };
    print(text.as_bytes())
}

pub fn undo(args: &UndoArgs) -> Result<()> {
    let (mounted, file) = locate(&args.hash, false)?;
    let version = args.to.map(|number| number.to_string()).unwrap_or_default();
    match rustix::fs::setxattr(&file, UNDO_ATTRIBUTE, version.as_bytes(), rustix::fs::XattrFlags::empty()) {
        Ok(()) => Ok(()),
        Err(rustix::io::Errno::ROFS) => {
            Err(Error::new(ErrorKind::ReadOnly, "the mount is read-only").in_file(&args.hash))
        }
        Err(errno) => {
            ask(&args.hash, &file)?;
            let explained = mounted.last_report().map(|reason| Error::new(ErrorKind::Os(errno.raw_os_error()), reason));
            Err(explained.unwrap_or_else(|| Error::from(errno).in_file(&args.hash)))
        }
    }
}

/// As the daemon gave it, with the users' names and "outside" spelled out.
fn to_json(history: &History) -> Result<String> {
    let unfit = |error: serde_json::Error| Error::invalid(error.to_string());
    let mut json = serde_json::to_value(history).map_err(unfit)?;
    for (index, entry) in history.versions.iter().enumerate() {
        let shown = &mut json["versions"][index];
        shown["writers"] = std::mem::replace(&mut shown["who"], who(entry).into());
        for (index, author) in entry.who.iter().enumerate() {
            shown["writers"][index]["user"] = user_name(author.uid).into();
        }
    }
    Ok(serde_json::to_string_pretty(&json).map_err(unfit)? + "\n")
}

fn with_diff(entry: &HistoryEntry) -> String {
    let is_harmful = |character: char| character.is_control() && !matches!(character, '\n' | '\r' | '\t');
    format!("version {}\n{}", row(entry).join("  "), entry.diff.as_deref().unwrap_or_default()).replace(is_harmful, "?")
}

fn row(entry: &HistoryEntry) -> [String; 4] {
    let (shown, more) = entry.keys.split_at(entry.keys.len().min(SHOWN_KEYS));
    let keys = match (entry.change, &entry.error) {
        (_, Some(error)) => format!("(cannot be read: {error})"),
        (Change::Oldest, _) => "(the oldest version kept)".to_owned(),
        (Change::Created, _) => "(created)".to_owned(),
        (Change::Removed, _) => "(removed)".to_owned(),
        _ if shown.is_empty() => "(no key changed)".to_owned(),
        _ if more.is_empty() => shown.join(", "),
        _ => format!("{} and {} more", shown.join(", "), more.len()),
    };
    [entry.version.to_string(), entry.time.clone().unwrap_or_else(|| "-".into()), who(entry), keys]
}

fn who(entry: &HistoryEntry) -> String {
    let describe = |author: &Author| match &author.program {
        Some(program) => format!("{} ({program})", user_name(author.uid)),
        None => user_name(author.uid),
    };
    let mut names: Vec<String> = entry.who.iter().map(describe).collect();
    names.dedup();
    if names.is_empty() { "outside".to_owned() } else { names.join(", ") }
}

/// The number itself if this machine has no name for it.
fn user_name(uid: u32) -> String {
    let (mut entry, mut strings, mut found) =
        (std::mem::MaybeUninit::uninit(), vec![0; 16 << 10], std::ptr::null_mut());
    // SAFETY: all pointers are to live buffers of the sizes given. `found` is null, or points to
    // `entry`, whose name is then a C string in `strings`.
    let name = unsafe {
        libc::getpwuid_r(uid, entry.as_mut_ptr(), strings.as_mut_ptr(), strings.len(), &raw mut found);
        found.as_ref().map(|entry| CStr::from_ptr(entry.pw_name).to_string_lossy().into_owned())
    };
    name.unwrap_or_else(|| uid.to_string())
}
