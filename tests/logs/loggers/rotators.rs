//! Other loggers' ways to rotate `e.log`, for the tests of each and for the soak.

use std::path::Path;
use std::process::Command;

use crate::folder::{logrotate, succeed};

/// The folder for `--olddir`.
pub const OLD: &str = "old";

#[derive(Clone, Copy, Debug)]
pub enum Rotator {
    /// With these directives.
    Logrotate(&'static str),
    /// A script, for loggers that no small package has. `$n` counts from 1, `day FORMAT` gives a date that
    /// crosses a year's end, and `to NAME` renames the log and makes a new one.
    Script(&'static str),
}

use Rotator::{Logrotate, Script};

const PYTHON: &str = "/usr/bin/python3 -Sc 'from logging.handlers import RotatingFileHandler as Handler
Handler(\"e.log\", backupCount=9999, delay=True).doRollover()'";

pub const ROTATORS: &[(&str, Rotator)] = &[
    ("rising", Script("to e.log.$n")),
    ("rising, compressed", Script("to e.log.$n; gzip e.log.$n")),
    ("rising, copied", Script("cp e.log e.log.$n; : > e.log")),
    ("padded", Script("to e.log.$(printf %05d $n)")),
    ("log4j2", Script("to e-$n.log; gzip < e-$n.log > e-$n.log.gz; rm e-$n.log")),
    ("log4j2, dated", Script("to e-$(day %m-%d-%Y)-1.log")),
    ("day first", Script("to e.log-$(day %d-%m-%Y)")),
    ("day first, compact", Script("f=e.log-$(day %d%m%Y); to $f; gzip $f")),
    ("month first", Script("f=e.log.$(day %m-%d-%Y); to $f; gzip $f")),
    ("short year", Script("to e.log.$(day %d.%m.%y)")),
    ("month names", Script("f=e.log.$(day %d-%b-%Y); to $f; gzip $f")),
    ("names that run backwards", Script("to e.log-$((20269999 - n * 7 % 10007))")),
    ("lumberjack", Script("to e-$(day %Y-%m-%dT03-04-05.000).log")),
    ("lumberjack, compressed", Script("f=e-$(day %Y-%m-%dT03-04-05.000).log; to $f; gzip < $f > $f.gz; rm $f")),
    ("logback", Script("to e.2026-01-02.$((n + 7)).log")),
    ("Python", Script(PYTHON)),
    ("savelog", Script("savelog -q -c 300 -p e.log")),
    ("extension", Logrotate("create\nextension .log")),
    ("extension, compressed", Logrotate("nocreate\nextension .log\ncompress")),
    ("extension, dated", Logrotate("create\nextension .log\ndateext\ndateformat DATE\ncompress\ndelaycompress")),
    ("extension, copied", Logrotate("copytruncate\nextension .log")),
    ("extension, copied and compressed", Logrotate("copytruncate\nextension .log\ncompress")),
    ("olddir", Logrotate("create\nolddir old\ncreateolddir\ncompress")),
    ("olddir, copied", Logrotate("copytruncate\nolddir old\ncreateolddir")),
    ("olddir and extension, copied", Logrotate("copytruncate\nolddir old\ncreateolddir\nextension .log\ncompress")),
    ("symlink", Script("link e.log.$(day %Y%m%d)")),
    ("symlink, other name", Script("link web1_$(day %d-%m-%Y).txt")),
    ("symlink, dated folders", Script("link $(day logs/%Y/%m/%d)/access.log")),
];

const FUNCTIONS: &str = r#"
    day() { LC_ALL=C date -ud "2025-12-28 $n days" "+$1"; }
    to() { mv e.log "$1"; : >> e.log; }
    link() { mkdir -p "$(dirname "$1")"; : >> "$1"; ln -s "$1" new; mv -T new e.log; }"#;

impl Rotator {
    /// Round 0 only sets up a log that is a link.
    pub fn command(self, store: &Path, scratch: &Path, round: usize) -> Command {
        match self {
            Logrotate(directives) if round > 0 => logrotate(&store.join("e.log"), scratch, directives, round),
            Script(script) if round > 0 || script.starts_with("link") => {
                let mut command = Command::new("bash");
                command.args(["-ec", &format!("{FUNCTIONS}\nn={round}; {script}")]).current_dir(store);
                command
            }
            _ => Command::new("true"),
        }
    }

    #[track_caller]
    pub fn run(self, store: &Path, round: usize) {
        succeed(&mut self.command(store, store.parent().unwrap(), round));
    }

    /// Whether its directives or script have any of these words.
    pub fn does(self, words: &[&str]) -> bool {
        let (Logrotate(text) | Script(text)) = self;
        words.iter().any(|word| text.contains(word))
    }
}
