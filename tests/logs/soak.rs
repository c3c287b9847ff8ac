//! Four writers (one outside the mount) and three clients, while the log is rotated and the consumers are
//! killed at random. `SOAK_SECONDS` sets the length and `SOAK_SEED` the seed.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};

use crate::folder::{MODES, setting, succeed};
use crate::rotators::{OLD, ROTATORS, Rotator};
use crate::support::eventually;
use crate::support::mount::{BINARY, Mount};

const WRITERS: usize = 4;
const OUTSIDE_WRITER: usize = 3;
/// Each batch goes to a new file, which `mv` gives its name only when it is whole.
const WORK: &str = "cat > $0.part && if [ -s $0.part ]; then mv $0.part $0/$(date +%s%N); fi";

fn pause(random: &mut fastrand::Rng, most_milliseconds: u64) {
    std::thread::sleep(Duration::from_micros(random.u64(..most_milliseconds * 1000)));
}

struct Soak {
    mount: Mount,
    /// Taken in turns.
    rotators: Vec<Rotator>,
    longest_pause: u64,
    is_over: AtomicBool,
    /// Odd while a `copytruncate` runs without the log's lock, and so may destroy the outside writer's lines.
    hazard: AtomicUsize,
    /// Keeps the outside writer from adding to a file that is compressed and removed behind its back.
    compressing: Mutex<()>,
}

impl Soak {
    /// Returns, for each line written, whether `copytruncate` could have destroyed it.
    fn write(&self, writer: usize, mut random: fastrand::Rng) -> Vec<bool> {
        let open = || File::options().append(true).create(true).open(self.mount.mnt.join("e.log"));
        let (mut at_risk, mut file) = (Vec::new(), open().unwrap());
        while !self.is_over.load(SeqCst) {
            let line = format!("{writer} {} {} .\n", at_risk.len(), "x".repeat(random.usize(..300)));
            let hazard = self.hazard.load(SeqCst);
            let (start, rest) = line.as_bytes().split_at(random.usize(..line.len()));
            if writer.is_multiple_of(2) {
                file = open().unwrap();
            }
            if writer == OUTSIDE_WRITER {
                self.write_outside(&line);
            } else {
                file.write_all(start).and_then(|()| file.write_all(rest)).unwrap();
            }
            at_risk.push(writer == OUTSIDE_WRITER && (hazard % 2 == 1 || self.hazard.load(SeqCst) != hazard));
            pause(&mut random, 8);
        }
        at_risk
    }

    /// As Flux::Log does, but it leaves making the file to logrotate.
    fn write_outside(&self, line: &str) {
        let _turn = self.compressing.lock().unwrap();
        let mut file = None;
        eventually("the log is there", || {
            file = File::options().append(true).open(self.mount.store.join("e.log")).ok();
            file.is_some()
        });
        let mut file = file.unwrap();
        file.lock().and_then(|()| file.write_all(line.as_bytes())).and_then(|()| file.unlock()).unwrap();
    }

    fn rotate(&self, mut random: fastrand::Rng) -> usize {
        let log = self.mount.store.join("e.log");
        let mut round = 0;
        while !self.is_over.load(SeqCst) || round < self.rotators.len().max(3) {
            let rotator = self.rotators[round % self.rotators.len()];
            // logrotate overwrites a plain `.1` when it goes on to compress, so a delayed one is dealt with first.
            if round > 0 && self.rotators.len() > 1 && round % self.rotators.len() == 0 {
                self.mount.sh("cd store; mv e.log.1 e.log-$(date +%s%N)");
            }
            let truncates = rotator.does(&["copytruncate", "cp "]);
            let is_unlocked = rotator.does(&["copytruncate"]) && random.bool();
            let mut command = rotator.command(&self.mount.store, &self.mount.root, round + 1);
            if truncates && !is_unlocked {
                // Not locked from here: a child's exec closes our writers' files, and waits for their writes.
                let unlocked = std::mem::replace(&mut command, Command::new("flock"));
                command.arg(&log).arg(unlocked.get_program()).args(unlocked.get_args()).current_dir(&self.mount.store);
            }
            self.hazard.fetch_add(is_unlocked.into(), SeqCst);
            let turn = rotator.does(&["compress", "gzip", "savelog"]).then(|| self.compressing.lock().unwrap());
            succeed(&mut command);
            drop(turn);
            self.hazard.fetch_add(is_unlocked.into(), SeqCst);
            round += 1;
            pause(&mut random, self.longest_pause);
        }
        round
    }

    fn consumer(&self, client: &str, follows: bool) -> Command {
        let mut command = Command::new(if client == "script" { "bash" } else { BINARY });
        if client == "script" {
            let once = "sh -c \"$1\" script < mnt/e.log.in/script; sync mnt/e.log.in/script";
            let script = if follows { format!("while :; do {once}; sleep 0.05; done") } else { once.to_owned() };
            command.args(["-ec", &script, "bash", WORK]);
        } else {
            // Small batches fall far behind the writers in a long run, so the last catch-up takes larger ones.
            let small = if follows { "37" } else { "499" };
            command.args(["consume", "mnt/e.log", client, "--batch", if client == "small" { small } else { "9999" }]);
            command.args(follows.then_some("--follow")).args(["--", "sh", "-c", WORK, client]);
        }
        command.current_dir(&self.mount.root).process_group(0);
        command
    }

    /// Returns the time of each kill, as batches are named.
    fn consume(&self, client: &str, mut random: fastrand::Rng) -> Vec<u128> {
        let mut kills = Vec::new();
        while !self.is_over.load(SeqCst) {
            let mut child = self.consumer(client, true).spawn().unwrap();
            pause(&mut random, 600);
            assert!(child.try_wait().unwrap().is_none(), "{client} ended: {}", self.mount.errors());
            kill_process_group(Pid::from_child(&child), Signal::KILL).unwrap();
            child.wait().unwrap();
            kills.push(std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos());
            // Now and then a client stays away for several rotations.
            let most = if random.u8(..5) == 0 { 1500 } else { 50 };
            std::thread::sleep(Duration::from_millis(20));
            pause(&mut random, most);
        }
        kills
    }

    /// The client's lines, less the repeats that a kill accounts for: the last batch before it, again.
    /// Only that batch's end is repeated if a `sync` that was killed earlier took effect meanwhile.
    fn received(&self, client: &str, kills: &[u128]) -> Vec<String> {
        let folder = self.mount.root.join(client);
        let names = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let mut times: Vec<u128> = names.map(|name| name.parse().unwrap()).collect();
        times.sort();
        let (mut lines, mut last_start, mut last_time) = (Vec::<String>::new(), 0, 0);
        for time in times {
            let batch = fs::read_to_string(folder.join(time.to_string())).unwrap();
            let was_killed = kills.iter().any(|kill| (last_time..time).contains(kill));
            let repeated_from = lines[last_start..].iter().position(|line| batch.lines().next() == Some(line));
            if let Some(from) = repeated_from.filter(|_| was_killed) {
                lines.truncate(last_start + from);
            }
            (last_start, last_time) = (lines.len(), time);
            lines.extend(batch.lines().map(String::from));
        }
        lines
    }
}

#[test]
fn every_client_gets_every_line_in_order() {
    let modes = [1, 4, 3, 5, 8, 6, 7, 9, 10].map(|index| Rotator::Logrotate(MODES[index]));
    soak("logrotate", modes.to_vec(), setting("SOAK_SECONDS", 6));
}

/// A long run shares its time among all of them, and a short one takes three.
#[test]
fn and_so_under_other_loggers() {
    // Only times order those names, and a writer that is late for a rotation makes a client refuse them.
    let mut rotators: Vec<_> = ROTATORS.iter().filter(|(name, _)| !name.contains("backwards")).collect();
    fastrand::Rng::with_seed(setting("SOAK_SEED", 1)).shuffle(&mut rotators);
    let seconds = setting("SOAK_SECONDS", 6);
    rotators.truncate(seconds as usize / 2);
    for (name, rotator) in &rotators {
        soak(name, vec![*rotator], seconds / rotators.len() as u64);
    }
}

fn soak(name: &str, rotators: Vec<Rotator>, seconds: u64) {
    print!("{name}: ");
    let seed = setting("SOAK_SEED", 1);
    let mut mount = Mount::unmounted(&[("e.log", "")]);
    mount.time_limit = Duration::from_secs(90 + 2 * seconds);
    rotators[0].run(&mount.store, 0);
    mount.start(&["--olddir", OLD]);
    let clients = ["small", "large", "script"];
    clients.iter().for_each(|client| _ = mount.sh(&format!("mkdir {client}; touch mnt/e.log.in/{client}")));
    let longest_pause = 500.max(seconds * 8);
    let soak = &Soak {
        mount,
        rotators,
        longest_pause,
        is_over: false.into(),
        hazard: 0.into(),
        compressing: Mutex::default(),
    };
    let mut random = fastrand::Rng::with_seed(seed);

    let (at_risk, kills, rotations) = std::thread::scope(|scope| {
        let writers = [0, 1, 2, 3]
            .map(|writer| (writer, random.fork()))
            .map(|(writer, own)| scope.spawn(move || soak.write(writer, own)));
        let consumers = clients
            .map(|client| (client, random.fork()))
            .map(|(client, own)| scope.spawn(move || soak.consume(client, own)));
        let rotator = scope.spawn(move || soak.rotate(random));
        let end = Instant::now() + Duration::from_secs(seconds);
        while Instant::now() < end && !consumers.iter().any(|consumer| consumer.is_finished()) {
            std::thread::sleep(Duration::from_millis(50));
        }
        soak.is_over.store(true, SeqCst);
        (writers.map(|one| one.join().unwrap()), consumers.map(|one| one.join().unwrap()), rotator.join().unwrap())
    });

    // Read with the compressors themselves, to know what `copytruncate` has left.
    let stored = soak.mount.sh("cd store; for file in $(find . -type f ! -path '*.pos/*' ! -path './.*'); do
           case $file in *.gz) gzip -dc $file;; *.zst) zstd -dc $file;; *.xz) xz -dc $file;; *) cat $file;; esac | awk 1
         done");
    let key = |line: &str| {
        let mut fields = line.strip_suffix(" .")?.split(' ').map(|field| field.parse::<usize>().ok());
        Some((fields.next()??, fields.next()??))
    };
    let kept: HashSet<(usize, usize)> = stored.lines().filter_map(key).collect();
    assert_eq!(kept.len(), stored.lines().filter_map(key).count(), "a line was stored twice");
    for (writer, at_risk) in at_risk.iter().enumerate() {
        let lost = (0..at_risk.len()).find(|&number| !at_risk[number] && !kept.contains(&(writer, number)));
        assert_eq!(lost, None, "a line of writer {writer} is lost");
    }

    for (client, kills) in clients.iter().zip(&kills) {
        succeed(&mut soak.consumer(client, false));
        let received = soak.received(client, kills);
        for writer in 0..WRITERS {
            let numbers: Vec<usize> = received
                .iter()
                .filter_map(|line| key(line))
                .filter(|(by, _)| *by == writer)
                .map(|(_, number)| number)
                .collect();
            let disorder = numbers.windows(2).find(|pair| pair[0] >= pair[1]);
            assert_eq!(disorder, None, "{client} got lines of writer {writer} twice or out of order");
        }
        assert_eq!(received.len(), stored.lines().count(), "{client}");
        assert!(received.iter().map(String::as_str).collect::<HashSet<_>>() == stored.lines().collect(), "{client}");
    }
    let (written, killed) = (at_risk.iter().map(Vec::len).sum::<usize>(), kills.iter().map(Vec::len).sum::<usize>());
    println!(
        "{written} lines, {} destroyed by copytruncate, {rotations} rotations, {killed} kills",
        written - kept.len()
    );
}
