//! How many requests common work costs, which unlike its time does not depend on the machine.

use crate::support::mount::{BINARY, Mount};

#[test]
fn a_long_listing_asks_once_for_each_view_and_shows_changes_at_once() {
    let mut mount = Mount::unmounted(&[]);
    (0..50).for_each(|number| mount.put(&format!("s{number}.json"), "{\"k\": 1}\n"));
    let mut daemon = std::process::Command::new(BINARY);
    daemon.args(["mount", "--foreground"]).args([&mount.store, &mount.mnt]).env("RUST_LOG", "persistfs=debug");
    mount.start_command(daemon);
    let requests = || mount.daemon_log().matches(" by pid ").count();
    mount.sh("ls -l mnt");
    let before = requests();
    mount.sh("ls -l mnt");
    // A stat that is held up between its two steps asks twice.
    assert!((150..250).contains(&(requests() - before)), "{} requests for 150 views", requests() - before);

    let view = mount.mnt.join("s0.json");
    for digits in 2..20 {
        view.metadata().unwrap();
        std::fs::write(mount.mnt.join("s0/k"), "1".repeat(digits)).unwrap();
        assert_eq!(view.metadata().unwrap().len(), 8 + digits as u64);
    }
}
