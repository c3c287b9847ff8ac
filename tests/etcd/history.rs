//! Writers, lockers and readers on three mounts, while members are stopped, killed and partitioned.
//! Their recorded history is checked afterwards. scripts/soak sets `SOAK_SECONDS` for a long run.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::process::Child;
use std::time::{Instant, SystemTime};

use rustix::process::Signal;

use crate::cluster::Cluster;
use crate::relay::Network;
use crate::support::eventually;
use crate::support::mount::Mount;
use crate::*;

const ROLES: [&str; 3] = ["writer", "locker", "reader"];
const FAULTS: usize = 4;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap())
}

/// What follows `outcome` on each line that a worker has printed.
fn recorded(mount: &Mount, role: &str, outcome: &str) -> Vec<String> {
    let history = fs::read_to_string(mount.root.join(role)).unwrap();
    history.lines().filter_map(|line| Some(line.strip_prefix(outcome)?.trim().to_owned())).collect()
}

/// Waits until each of these mounts has had another write and another count acknowledged.
#[track_caller]
fn make_progress<'m>(mounts: impl IntoIterator<Item = &'m Mount>) {
    let done = |mount: &Mount| [recorded(mount, "writer", "line").len(), recorded(mount, "locker", "count").len()];
    for (mount, before) in mounts.into_iter().map(|mount| (mount, done(mount))).collect::<Vec<_>>() {
        (0..2).for_each(|kind| eventually("a mount goes on", || done(mount)[kind] > before[kind]));
    }
}

#[test]
fn no_acknowledged_write_is_lost_no_lock_is_shared_and_no_file_goes_back() {
    let (seed, seconds) = (setting("SOAK_SEED").unwrap_or(18), setting("SOAK_SECONDS").unwrap_or(0));
    let (mut random, network) = (fastrand::Rng::with_seed(seed), Network::default());
    let cluster = Cluster::start_behind(3, |peer| network.relay(peer));
    [("keys.json", "{}"), ("counter.json", "{\"n\": 0}"), ("notes.txt", "start\n")]
        .iter()
        .for_each(|(name, text)| cluster.put(&format!("state/{name}"), text));
    let routes = [0, 1, 2].map(|first| [0, 1, 2].map(|next| network.relay(cluster.address((first + next) % 3))));
    let mounts = routes.each_ref().map(|route| {
        let mut mount = Mount::unmounted(&[]);
        mount.time_limit += Duration::from_secs(seconds);
        mount.start_on(&format!("etcd://{}/state", route.join(",")), &["--etcd-timeout=2s"]);
        mount
    });
    let start = |(name, mount): (usize, &Mount), role: &str| {
        let mut perl = mount.command("perl");
        perl.args([concat!(env!("CARGO_MANIFEST_DIR"), "/tests/etcd/history.pl"), role, &format!("m{name}")]);
        perl.stdout(File::create(mount.root.join(role)).unwrap()).spawn().unwrap()
    };
    let workers: Vec<Child> =
        mounts.iter().enumerate().flat_map(|mount| ROLES.map(|role| start(mount, role))).collect();

    let (started, mut faults) = (Instant::now(), 0);
    while faults < FAULTS || started.elapsed().as_secs() < seconds {
        make_progress(&mounts);
        check_counts_are_unique(&mounts);
        let member = if faults < FAULTS || random.bool() { cluster.leader() } else { random.usize(..3) };
        let victim = random.usize(..3);
        let fault = if faults < FAULTS { faults } else { random.usize(..=FAULTS + 1) };
        println!(
            "{}: fault {fault}, member {member}, mount {victim}",
            humantime::format_rfc3339_millis(SystemTime::now())
        );
        match fault {
            0 => {
                cluster.kill(member);
                make_progress(&mounts);
                cluster.restart(member);
                cluster.wait_until_ready();
            }
            1 => {
                cluster.signal(member, Signal::STOP);
                make_progress(&mounts);
                cluster.signal(member, Signal::CONT);
            }
            2 => {
                network.cut_off(&[cluster.peer_address(member)]);
                make_progress(&mounts);
            }
            // The others can count again only once a lock that this mount held has expired.
            3 => {
                eventually("the mount has the lock", || {
                    let counts = recorded(&mounts[victim], "locker", "count").len();
                    std::thread::sleep(Duration::from_millis(20));
                    recorded(&mounts[victim], "locker", "count").len() > counts
                });
                network.cut_off(&routes[victim]);
                make_progress([&mounts[(victim + 1) % 3], &mounts[(victim + 2) % 3]]);
            }
            4 => {
                network.cut_off(&[member, (member + 1) % 3].map(|member| cluster.peer_address(member)));
                std::thread::sleep(Duration::from_millis(random.u64(500..6000)));
            }
            _ => cluster.compact(),
        }
        network.cut_off(&[]);
        faults += 1;
    }
    make_progress(&mounts);
    mounts.iter().for_each(|mount| fs::write(mount.root.join("stop"), "").unwrap());
    workers.into_iter().for_each(|mut worker| assert!(worker.wait().unwrap().success()));
    println!("seed {seed}: {faults} faults");
    check(&cluster, &mounts);
}

fn check_counts_are_unique(mounts: &[Mount]) {
    let mut counted = HashSet::new();
    let mut counts = mounts.iter().flat_map(|mount| recorded(mount, "locker", "count"));
    if let Some(count) = counts.find(|count| !counted.insert(count.clone())) {
        let story = |mount: &Mount| {
            mount.sh("tail -n 6 locker; grep counter mnt/.persistfs/errors | tail -n 6 || :; cut -d ' ' -f 2 reader | uniq | tail -n 20 | xargs")
        };
        panic!("two holders committed {count}:\n{}", mounts.iter().map(story).collect::<Vec<_>>().join("\n"));
    }
}

fn check(cluster: &Cluster, mounts: &[Mount]) {
    let stored = |name: &str| String::from_utf8(cluster.get(&format!("state/{name}")).unwrap()).unwrap();
    let numbers = |name: &str| serde_json::from_str::<BTreeMap<String, usize>>(&stored(name)).unwrap();
    let all = |role, outcome| mounts.iter().flat_map(|mount| recorded(mount, role, outcome)).collect::<Vec<_>>();
    let (keys, notes, counter) = (numbers("keys.json"), stored("notes.txt"), numbers("counter.json")["n"]);

    let lost: Vec<_> = all("writer", "key").into_iter().filter(|key| !keys.contains_key(key)).collect();
    assert!(lost.is_empty(), "acknowledged keys are lost: {lost:?}");
    assert_eq!(notes.lines().collect::<HashSet<_>>().len(), notes.lines().count(), "a line is there twice");
    for mount in mounts {
        let mut rest = notes.lines();
        let missing = recorded(mount, "writer", "line").into_iter().find(|line| !rest.any(|stored| stored == line));
        assert_eq!(missing, None, "an acknowledged line is lost or out of order");
    }

    let (counts, doubts) = (all("locker", "count"), all("locker", "doubt"));
    check_counts_are_unique(mounts);
    assert!((counts.len()..=counts.len() + doubts.len()).contains(&counter), "{counter} after {} counts", counts.len());

    for mount in mounts {
        for column in 0..2 {
            let seen = recorded(mount, "reader", "saw");
            let seen: Vec<usize> =
                seen.iter().map(|line| line.split(' ').nth(column).unwrap().parse().unwrap()).collect();
            assert_eq!(seen.windows(2).find(|pair| pair[0] > pair[1]), None, "a file went back");
            assert!(seen.first() < seen.last());
        }
    }
    let failed = doubts.len() + all("writer", "doubt").len();
    println!(
        "acknowledged: {} keys, {} lines, {} counts; failed: {failed}",
        all("writer", "key").len(),
        all("writer", "line").len(),
        counts.len()
    );
}
