//! Mount options, as `mount -t fuse.persistfs` and fstab pass them: `-o ro,commit=close`. They are
//! rewritten as flags before parsing, so every flag is an option and neither is defined twice.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use clap::CommandFactory;

/// Options that are `mount`'s own business, that hold anyway, or that mean nothing here.
#[rustfmt::skip]
const IGNORED: &[&str] = &[
    "", "rw", "defaults", "auto", "noauto", "user", "nouser", "users", "owner", "group", "nofail", "_netdev", "comment", "dev", "nodev",
    "suid", "nosuid", "exec", "atime", "noatime", "relatime", "norelatime", "strictatime", "diratime", "nodiratime", "lazytime",
    "nolazytime", "async", "dirsync", "default_permissions", "nonempty", "silent", "loud", "subtype", "fsname",
];

/// Accepts `persistfs STORE MNT -o ...` too, which is how `mount` calls a helper.
pub fn expand(mut arguments: Vec<OsString>) -> Vec<OsString> {
    let command = super::Command::command();
    let is_command = |word: &OsString| word == "help" || command.find_subcommand(word).is_some();
    let is_helper = arguments.first().is_some_and(|program| program.as_bytes().ends_with(b"mount.fuse.persistfs"));
    if is_helper
        || (arguments.len() > 3 && !is_command(&arguments[1]) && arguments[3..].iter().any(|word| word == "-o"))
    {
        // `mount` may pass on its own -n, -s and -v.
        arguments.retain(|word| !["-n", "-s", "-v"].iter().any(|flag| word == flag));
        arguments.insert(1, "mount".into());
    }
    if arguments.get(1).is_none_or(|word| word != "mount") {
        return arguments;
    }
    let mut expanded = Vec::new();
    let mut words = arguments.into_iter();
    while let Some(word) = words.next() {
        match word.as_bytes() {
            b"--" => expanded.extend([word].into_iter().chain(words.by_ref())),
            b"-o" | b"--options" if words.len() > 0 => {
                expanded.extend(words.next().iter().flat_map(|list| as_flags(list.as_bytes())))
            }
            [b'-', b'o', list @ ..] if !list.is_empty() => expanded.extend(as_flags(list)),
            other => match other.strip_prefix(b"--options=") {
                Some(list) => expanded.extend(as_flags(list)),
                None => expanded.push(word),
            },
        }
    }
    expanded
}

fn as_flags(list: &[u8]) -> Vec<OsString> {
    let as_flag = |option: &[u8]| {
        let (name, value) = option.split_at(option.iter().position(|byte| *byte == b'=').unwrap_or(option.len()));
        let mut flag = OsString::from(match &*String::from_utf8_lossy(name) {
            "ro" => "--read-only".to_owned(),
            "sync" => "--commit=close".to_owned(),
            name if IGNORED.contains(&name) || name.starts_with("x-") || name.starts_with("X-") => return None,
            name => format!("--{}", name.replace('_', "-")),
        });
        flag.push(OsStr::from_bytes(value));
        Some(flag)
    };
    list.split(|byte| *byte == b',').filter_map(as_flag).collect()
}
