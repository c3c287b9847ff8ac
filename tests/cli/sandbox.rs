//! `Sandbox`: a folder with its own mount and process namespaces, `/dev` and `/run`. Whatever a test
//! mounts or starts in it, background daemons included, ends on drop or at the time limit.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::support::mount::{BINARY, Mount};

pub const PROJECT: &str = env!("CARGO_MANIFEST_DIR");
pub const APP: [(&str, &str); 1] = [("app.json", "{\"port\": 1}\n")];

const FUNCTIONS: &str = r#"
    as_nobody() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
    daemon_pid() { persistfs status --json "${1:-mnt}" | jq .pid; }
    eventually() { until "$@"; do sleep 0.02; done; }
    has_ended() { [ ! -e "/proc/$1" ]; }
    is_mounted() { findmnt --mountpoint "$PWD/${1:-mnt}" >/dev/null; }
    # Ends with $n acknowledged as app's port but not in its file, whose lock descriptor 3 holds.
    lock_with_journal_ahead() {
        while :; do
            for _ in {1..50}; do echo $((++n)) > mnt/app/port; done
            exec 3>> store/app.json.lock; flock 3
            [ /dev/fd/3 -ef store/app.json.lock ] && [ $(jq .port store/app.json) != $n ] && break
            exec 3>&-
        done
    }
    # Later writes to this folder stay in the sandbox.
    shadow() {
        mkdir -p "/run/upper$1" "/run/work$1"
        mount -t overlay -o "lowerdir=$1,upperdir=/run/upper$1,workdir=/run/work$1" overlay "$1"
    }
"#;

pub struct Sandbox {
    holder: Child,
    /// Only its folders are used.
    pub files: Mount,
}

impl Sandbox {
    /// With `files` in `store`, and an empty `mnt`.
    pub fn new(files: &[(&str, &str)]) -> Sandbox {
        assert!(rustix::process::geteuid().is_root(), "these tests need root; scripts/test runs them through sudo");
        let files = Mount::unmounted(files);
        let mut holder = Command::new("unshare")
            .args(["--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "bash"])
            .args([&format!("{PROJECT}/tests/cli/sandbox.sh"), BINARY, &files.time_limit.as_secs().to_string()])
            .current_dir(&files.root)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut said = String::new();
        BufReader::new(holder.stdout.take().unwrap()).read_line(&mut said).unwrap();
        let sandbox = Sandbox { holder, files };
        assert_eq!(said, "ready\n", "the sandbox could not be made");
        sandbox
    }

    /// Where a process outside finds this absolute path of the sandbox.
    pub fn outside(&self, path: &str) -> String {
        format!("/proc/{}/root{path}", self.holder.id())
    }

    /// The exit code, stdout and stderr of a bash script. The sandbox's folder is shown as `ROOT`.
    fn run(&self, script: &str) -> (Option<i32>, String, String) {
        let namespaces = Path::new("/proc").join(self.holder.id().to_string()).join("ns");
        let output = (self.files.command("nsenter"))
            .arg(format!("--mount={}", namespaces.join("mnt").display()))
            .arg(format!("--pid={}", namespaces.join("pid_for_children").display()))
            .args(["bash", "-e", "-o", "pipefail", "-c"])
            .arg(format!("cd \"$ROOT\"; PATH=$ROOT/.bin:$PATH; umask 022\n{FUNCTIONS}\n{script}"))
            .env("ROOT", &self.files.root)
            .env("PROJECT", PROJECT)
            .env_remove("RUST_LOG")
            .output()
            .unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).replace(self.files.root.to_str().unwrap(), "ROOT");
        (output.status.code(), text(&output.stdout), text(&output.stderr))
    }

    /// Runs a script that must succeed without a word on stderr, and returns its output.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let (code, stdout, stderr) = self.run(script);
        assert!(code == Some(0) && stderr.is_empty(), "{script}\nexit code {code:?}\n{stdout}{stderr}");
        stdout
    }

    /// Runs a script that must end with this code and say all of `words` on stderr. Returns its output.
    #[track_caller]
    pub fn says(&self, script: &str, expected: i32, words: &[&str]) -> String {
        let (code, stdout, stderr) = self.run(script);
        assert_eq!(code, Some(expected), "{script}\n{stdout}{stderr}");
        assert_has(&stderr, words);
        stdout
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // This closes its standard input, which ends it.
        let was_in_time = self.holder.wait().is_ok_and(|status| status.success());
        assert!(was_in_time || std::thread::panicking(), "the sandbox outlived its time limit");
    }
}

#[track_caller]
pub fn assert_has(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "{word:?} is not in:\n{text}");
    }
}
