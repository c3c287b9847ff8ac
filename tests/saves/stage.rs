//! `Stage`: a mount whose daemon can see more or less of the programs that use it.

use std::ops::{Deref, DerefMut};
use std::process::Command;
use std::time::Duration;

use crate::support::mount::{BINARY, Mount};

const DAEMON_USER: &str =
    "setpriv --reuid 65534 --regid 65534 --clear-groups --inh-caps +sys_admin --ambient-caps +sys_admin";
const OTHER_USER: &str = "setpriv --reuid 1234 --regid 1234 --clear-groups";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setting {
    Plain,
    /// Programs reach the mount through a bind mount.
    Bound,
    /// The daemon is not root, and programs are another user's.
    OtherUser,
    /// The same, and `/proc` hides them from the daemon.
    Hidden,
    /// The daemon has a pid namespace of its own.
    Container,
}

impl Setting {
    pub const ALL: [Self; 5] = [Self::Plain, Self::Bound, Self::OtherUser, Self::Hidden, Self::Container];

    /// Whether the daemon can tell that a writer was killed.
    pub fn shows_deaths(self) -> bool {
        !matches!(self, Self::Hidden | Self::Container)
    }
}

pub struct Stage {
    mount: Mount,
    setting: Setting,
}

impl Stage {
    pub fn new(setting: Setting, files: &[(&str, &str)], flags: &[&str]) -> Self {
        Self::lasting(Duration::ZERO, setting, files, flags)
    }

    /// With this much added to its time limit.
    pub fn lasting(time: Duration, setting: Setting, files: &[(&str, &str)], flags: &[&str]) -> Self {
        let mut stage = Self { mount: Mount::unmounted(files), setting };
        stage.time_limit += time;
        // A mount that is made in another namespace reaches ours only below a shared one. The daemon
        // also gets a device and a program that any user may open.
        stage.sh(&format!(
            "mount --bind . $PWD; mount --make-shared $PWD; cd $PWD; mkdir view work; chmod 777 work
             chmod -R a+rwX store; ln {BINARY} daemon 2> /dev/null || cp {BINARY} daemon"
        ));
        let hide = if setting == Setting::Hidden { "mount -t proc -o hidepid=2 proc /proc" } else { "true" };
        let as_user = format!(
            "mount --make-rprivate /proc; mount --make-rprivate /dev; {hide}
             mkdir dev; mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
             chown -R 65534:65534 store mnt; exec {DAEMON_USER} \"$@\""
        );
        let wrapper: &[&str] = match setting {
            Setting::Plain | Setting::Bound => &["env"],
            Setting::OtherUser | Setting::Hidden => {
                &["unshare", "-m", "--propagation=unchanged", "sh", "-ec", &as_user, "-"]
            }
            Setting::Container => &["unshare", "-pfm", "--kill-child", "--propagation=unchanged", "--mount-proc"],
        };
        let mut daemon = Command::new(wrapper[0]);
        daemon.args(&wrapper[1..]).current_dir(&stage.root).arg(stage.root.join("daemon"));
        daemon.args(["mount", "--foreground", "--allow-other"]).args([&stage.store, &stage.mnt]).args(flags);
        stage.start_command(daemon);
        if setting == Setting::Bound {
            stage.sh("mount --bind mnt view");
        }
        stage
    }

    /// Runs a bash script as a program of this setting, in a folder of its own. `$M` is the mount.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let user = if matches!(self.setting, Setting::OtherUser | Setting::Hidden) { OTHER_USER } else { "" };
        let way = if self.setting == Setting::Bound { "view" } else { "mnt" };
        let file = tempfile::NamedTempFile::new_in(&self.root).unwrap().into_temp_path();
        std::fs::write(&file, script).unwrap();
        let file = file.display();
        self.sh(&format!(
            "chmod 644 {file}; export M=$PWD/{way} PATH=/usr/bin:/bin; cd work; {user} bash -e -o pipefail {file}"
        ))
    }

    /// The texts among the refused saves whose names start like this.
    pub fn kept(&self, prefix: &str) -> Vec<String> {
        let files = std::fs::read_dir(self.store.join(".persistfs/rejected")).into_iter().flatten().flatten();
        let wanted = files.filter(|file| file.file_name().to_string_lossy().starts_with(prefix));
        wanted.map(|file| std::fs::read_to_string(file.path()).unwrap()).collect()
    }
}

impl Deref for Stage {
    type Target = Mount;

    fn deref(&self) -> &Mount {
        &self.mount
    }
}

impl DerefMut for Stage {
    fn deref_mut(&mut self) -> &mut Mount {
        &mut self.mount
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.root).status();
    }
}

/// A shell command that runs Python code.
pub fn python(code: &str) -> String {
    let head = "import fcntl, json, mmap, os, signal, subprocess, sys, time";
    format!("/usr/bin/python3 - <<'PYTHON'\n{head}\nif True:\n{code}\nPYTHON")
}
