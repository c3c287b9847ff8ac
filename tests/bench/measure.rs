//! Timing in turns, mounting persistfs or ffs, and the rows of the table.

use std::io::Read;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::support::mount::Mount;

#[derive(Clone, Copy)]
pub enum Amount {
    Seconds(f64),
    Bytes(f64),
}

/// A bound on ours divided by the peer's.
#[derive(Clone, Copy)]
pub enum Target {
    Faster(f64),
    Within(f64),
    UnderBytes(f64),
    None,
}

impl Amount {
    pub fn value(self) -> f64 {
        let (Amount::Seconds(value) | Amount::Bytes(value)) = self;
        value
    }

    pub fn per(self, count: usize) -> Amount {
        Amount::Seconds(self.value() / count as f64)
    }
}

impl std::fmt::Display for Amount {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (number, unit) = match *self {
            Amount::Bytes(bytes) => (bytes / 1e6, "MB"),
            Amount::Seconds(seconds) if seconds < 1e-3 => (seconds * 1e6, "µs"),
            Amount::Seconds(seconds) if seconds < 1.0 => (seconds * 1e3, "ms"),
            Amount::Seconds(seconds) => (seconds, "s"),
        };
        write!(out, "{number:.*} {unit}", usize::from(number < 10.0))
    }
}

pub fn print_heading() {
    println!("| Work | persistfs | Against | Ratio | Target |\n| --- | --- | --- | --- | --- |");
}

pub fn row(work: &str, ours: Amount, peer: &str, theirs: Amount, target: Target) {
    let ratio = ours.value() / theirs.value();
    let (wanted, is_met) = match target {
        Target::Faster(1.0) => ("no slower".into(), ratio <= 1.0),
        Target::Faster(times) => (format!("{times}x faster"), ratio <= 1.0 / times),
        Target::Within(times) => (format!("within {times}x"), ratio <= times),
        Target::UnderBytes(bound) => (format!("under {}", Amount::Bytes(bound)), ours.value() < bound),
        Target::None => (String::new(), true),
    };
    let (less, more) = if matches!(ours, Amount::Bytes(_)) { ("less", "as much") } else { ("faster", "as long") };
    let ratio = if ratio < 1.0 { format!("{:.1}x {less}", 1.0 / ratio) } else { format!("{ratio:.1}x {more}") };
    println!("| {work} | {ours} | {peer}: {theirs} | {ratio} | {wanted}{} |", if is_met { "" } else { ": **missed**" });
}

pub fn time(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

/// Runs the rivals in turns, once unmeasured and then `rounds` times, and gives each one's median.
/// A rival times the part of its work that counts.
pub fn in_turns<const N: usize>(rounds: usize, mut rivals: [&mut dyn FnMut() -> f64; N]) -> [Amount; N] {
    let mut times: [Vec<f64>; N] = std::array::from_fn(|_| Vec::new());
    for _ in 0..=rounds {
        rivals.iter_mut().zip(&mut times).for_each(|(rival, times)| times.push(rival()));
    }
    times.map(|mut times| {
        times[1..].sort_by(f64::total_cmp);
        Amount::Seconds(times[1 + rounds / 2])
    })
}

/// Times a program, which must succeed, with its output thrown away.
pub fn run(folder: &Path, arguments: &[&str]) -> f64 {
    let mut command = Command::new(arguments[0]);
    command.args(&arguments[1..]).current_dir(folder).stdout(Stdio::null());
    time(|| assert!(command.status().unwrap().success(), "{arguments:?}"))
}

pub fn store(files: &[(&str, &str)]) -> Mount {
    let mut mount = Mount::unmounted(files);
    mount.time_limit = Duration::from_secs(900);
    rustix::fs::sync();
    mount
}

pub fn persistfs(files: &[(&str, &str)], flags: &[&str]) -> Mount {
    let mut mount = store(files);
    mount.start(flags);
    mount
}

/// ffs shows the document's keys at the top of its mount.
pub fn ffs(json: &str) -> Mount {
    let mut mount = store(&[("app.json", json)]);
    let mut command = Command::new("ffs");
    command.args(["--no-output", "--mount"]).arg(&mount.mnt).arg(mount.store.join("app.json"));
    mount.start_command(command);
    mount
}

pub fn peak_memory(mount: &Mount) -> Amount {
    let status = std::fs::read_to_string(format!("/proc/{}/status", mount.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    Amount::Bytes(line.trim_end_matches("kB").trim().parse::<f64>().unwrap() * 1024.0)
}

/// Opens, stats, reads and closes a small file.
pub fn read_key(path: &Path) {
    let mut file = std::fs::File::open(path).unwrap();
    let size = file.metadata().unwrap().len();
    assert_eq!(file.read(&mut [0; 256]).unwrap() as u64, size);
}

/// Writes a value that no earlier call wrote, since an unchanged key costs less.
pub fn write_key(path: &Path) -> std::fs::File {
    let mut file = std::fs::File::create(path).unwrap();
    std::io::Write::write_all(&mut file, format!("value-{}\n", fastrand::u32(..)).as_bytes()).unwrap();
    file
}
