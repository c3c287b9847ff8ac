//! Mount options, as `mount -t fuse.persistfs` and fstab pass them: `-o ro,commit=close`. They are
//! rewritten as flags before parsing, so every flag is an option and neither is defined twice.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use clap::CommandFactory;
use clap::error::ErrorKind;

/// Options that are `mount`'s own business, that hold anyway, or that mean nothing here.
#[rustfmt::skip]
const IGNORED: &[&str] = &[
    "", "defaults", "auto", "noauto", "user", "nouser", "users", "owner", "group", "nofail", "_netdev", "comment",
    "dev", "nodev", "suid", "nosuid", "atime", "noatime", "relatime", "norelatime", "strictatime", "nostrictatime",
    "diratime", "nodiratime", "lazytime", "nolazytime", "iversion", "noiversion", "nomand", "async",
    "default_permissions", "nonempty", "silent", "loud", "subtype", "fsname",
];

/// Accepts `persistfs STORE MNT -o ...` too, which is how `mount` calls a helper.
pub fn expand(mut arguments: Vec<OsString>) -> Result<Vec<OsString>, clap::Error> {
    let command = super::Command::command();
    let is_command = |word: &OsString| word == "help" || command.find_subcommand(word).is_some();
    let is_helper = arguments.first().is_some_and(|program| program.as_bytes().ends_with(b"mount.fuse.persistfs"))
        || (arguments.len() > 3 && !is_command(&arguments[1]) && arguments[3..].iter().any(|word| word == "-o"));
    if is_helper {
        arguments.insert(1, "mount".into());
    }
    let Some(mount) = command.find_subcommand("mount").filter(|_| arguments.get(1).is_some_and(|word| word == "mount"))
    else {
        return Ok(arguments);
    };
    let mut flags = Flags { mount, words: Vec::new(), is_sloppy: false };
    let mut words = arguments.into_iter();
    while let Some(word) = words.next() {
        match word.as_bytes() {
            b"--" => flags.words.extend([word].into_iter().chain(words.by_ref())),
            // `mount` passes these flags of its own on, ahead of the options.
            b"-n" | b"-v" if is_helper => {}
            b"-s" if is_helper => flags.is_sloppy = true,
            b"-f" if is_helper => flags.words.push("--fake".into()),
            b"-o" | b"--options" if words.len() > 0 => flags.add_list(words.next().unwrap_or_default().as_bytes())?,
            [b'-', b'o', list @ ..] if !list.is_empty() => flags.add_list(list)?,
            other => match other.strip_prefix(b"--options=") {
                Some(list) => flags.add_list(list)?,
                None => flags.words.push(word),
            },
        }
    }
    Ok(flags.words)
}

struct Flags<'a> {
    mount: &'a clap::Command,
    words: Vec<OsString>,
    /// Whether unknown options are dropped instead of refused.
    is_sloppy: bool,
}

impl Flags<'_> {
    /// As with `mount`, a comma between double quotes is part of a value.
    fn add_list(&mut self, list: &[u8]) -> Result<(), clap::Error> {
        let mut is_quoted = false;
        let mut options = list.split(|byte| {
            is_quoted ^= *byte == b'"';
            *byte == b',' && !is_quoted
        });
        options.try_for_each(|option| self.add(option))
    }

    fn add(&mut self, option: &[u8]) -> Result<(), clap::Error> {
        let mut parts = option.splitn(2, |byte| *byte == b'=');
        let (name, value) = (String::from_utf8_lossy(parts.next().unwrap_or_default()), parts.next());
        let long = name.replace('_', "-");
        let refuse = |cause: String| Err(clap::Error::raw(ErrorKind::UnknownArgument, cause + "\n"));
        match (&*name, value) {
            ("ro", None) => self.words.push("--read-only".into()),
            ("rw", None) => self.words.retain(|word| word != "--read-only"),
            ("exec", None) => self.words.retain(|word| word != "--noexec"),
            ("sync" | "dirsync", None) => self.words.push("--commit=close".into()),
            ("remount", _) => return refuse("a mount's options cannot be changed; unmount, then mount again".into()),
            _ if self.mount.get_arguments().any(|flag| flag.get_long() == Some(&long) && long != "options") => {
                let mut flag = OsString::from(format!("--{long}"));
                if let Some(value) = value {
                    let unquoted = value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
                    flag.extend([OsStr::new("="), OsStr::from_bytes(unquoted.unwrap_or(value))]);
                }
                self.words.push(flag);
            }
            _ if self.is_sloppy || IGNORED.contains(&&*name) || name.starts_with("x-") || name.starts_with("X-") => {}
            _ => return refuse(format!("'{name}' is not a mount option; `persistfs mount --help` lists them")),
        }
        Ok(())
    }
}
