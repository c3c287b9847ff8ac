//! Writers and consumers on two mounts, while the leaders of three servers are killed. scripts/soak
//! sets `SOAK_SECONDS` for a long run.

use std::fs::{self, File};
use std::time::{Duration, Instant};

use super::mounts::end;
use crate::servers::Servers;
use crate::support::mount::Mount;

/// Appends numbered lines in bursts, and prints the last number of each burst that was acknowledged.
const WRITER: &str = r#"$| = 1; until (-e "stop") {
    open F, ">>", "mnt/e.log" or die "open: $!";
    syswrite F, "$ARGV[0] " . ++$n . "\n" or die "write: $!" for 0 .. rand 50;
    close F or die "close: $!";
    print "$n\n"; select undef, undef, undef, 0.03 }"#;

fn text(mount: &Mount, name: &str) -> String {
    fs::read_to_string(mount.root.join(name)).unwrap_or_default()
}

#[test]
fn every_acknowledged_line_reaches_every_client_in_order_while_leaders_are_killed() {
    let seconds = std::env::var("SOAK_SECONDS").map_or(0, |text| text.parse().unwrap());
    let servers = Servers::start(3);
    let mount = |timeout: &str| {
        let mut mount = Mount::unmounted(&[("app.json", "{}")]);
        mount.time_limit += Duration::from_secs(seconds);
        mount.start(&["--logs", &servers.url("p"), "--nats-timeout", timeout]);
        mount
    };
    let mounts = [mount("40s"), mount("40s")];
    mounts.iter().for_each(|mount| _ = mount.sh("touch mnt/e.log"));
    let [writers, consumers] = [true, false].map(|writes| {
        [0, 1].map(|who| {
            let (mount, name) = (&mounts[who], who.to_string());
            match writes {
                true => mount
                    .command("perl")
                    .args(["-e", WRITER, &name])
                    .stdout(File::create(mount.root.join("acknowledged")).unwrap())
                    .spawn(),
                false => mount
                    .command("persistfs")
                    .args(["consume", "mnt/e.log", &name, "-f", "--", "sh", "-c", "cat >> got"])
                    .spawn(),
            }
            .unwrap()
        })
    });
    let make_progress = || {
        for (mount, name) in mounts.iter().flat_map(|mount| [(mount, "acknowledged"), (mount, "got")]) {
            for _ in 0..2 {
                let length = || fs::metadata(mount.root.join(name)).map_or(0, |file| file.len());
                let before = length();
                servers.wait_for(&format!("more in {name}"), || (length() > before).then_some(()));
            }
        }
    };
    let (streams, started) = ([servers.stream_of("p.logs.e.log"), "KV_persistfs_p".into()], Instant::now());
    for round in (0..).take_while(|round| *round < 2 || started.elapsed().as_secs() < seconds) {
        make_progress();
        let leader = servers.leader(&streams[round % 2]);
        servers.kill(leader);
        make_progress();
        servers.restart(leader);
    }
    mounts.iter().for_each(|mount| fs::write(mount.root.join("stop"), "").unwrap());
    writers.into_iter().for_each(|mut writer| assert!(writer.wait().unwrap().success()));

    let all = mounts[0].read("e.log.in/new");
    for (who, mount) in mounts.iter().enumerate() {
        let last: u64 = text(mount, "acknowledged").lines().last().unwrap().parse().unwrap();
        let own = all.lines().filter_map(|line| line.strip_prefix(&format!("{who} "))?.parse::<u64>().ok());
        assert!(own.eq(1..=last), "writer {who}");
        servers.wait_for("all lines consumed", || (text(mount, "got").len() >= all.len()).then_some(()));
        assert!(text(mount, "got") == all, "consumer {who}");
    }
    consumers.into_iter().for_each(end);
    println!("{} lines", all.lines().count());
    lose_the_quorum(&servers, &mount("5s"));
}

fn lose_the_quorum(servers: &Servers, mount: &Mount) {
    mount.sh("echo before >> mnt/e.log");
    (0..2).for_each(|server| servers.kill(server));
    assert!(mount.sh_fails("echo during >> mnt/e.log").contains("Input/output error"));
    let errors = mount.errors();
    assert!(errors.contains("unknown whether") || errors.contains("nothing was written"), "{errors}");
    assert_eq!(mount.sh("/bin/echo 1 > mnt/app/a; cat mnt/app/a"), "1\n");
    let is_well = || mount.try_sh("persistfs status mnt").status.success();
    servers.wait_for("its trouble shown", || (!is_well()).then_some(()));
    (0..2).for_each(|server| servers.restart(server));
    servers.wait_for("a write again", || mount.try_sh("echo after >> mnt/e.log").status.success().then_some(()));
    servers.wait_for("its trouble ended", || is_well().then_some(()));
    assert_eq!(mount.sh("tail -n 1 mnt/e.log"), "after\n");
    assert!(errors.contains("unknown whether") || !mount.read("e.log").contains("during"));
}
