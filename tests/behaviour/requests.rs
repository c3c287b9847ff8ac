//! How many requests common work costs, which unlike its time does not depend on the machine.

use crate::support::eventually;
use crate::support::mount::{BINARY, Mount};

fn traced_store_of(hashes: usize) -> Mount {
    let mut mount = Mount::unmounted(&[]);
    (0..hashes).for_each(|number| mount.put(&format!("s{number}.json"), "{\"k\": 1}\n"));
    let mut daemon = std::process::Command::new(BINARY);
    daemon.args(["mount", "--foreground"]).args([&mount.store, &mount.mnt]).env("RUST_LOG", "persistfs=debug");
    mount.start_command(daemon);
    mount
}

fn requests_of_warm_listing(mount: &Mount) -> usize {
    let requests = || mount.daemon_log().matches(" by pid ").count();
    mount.sh("ls -l mnt");
    let before = requests();
    mount.sh("ls -l mnt");
    requests() - before
}

#[test]
fn a_long_listing_asks_once_for_each_view_and_shows_changes_at_once() {
    let mount = traced_store_of(50);
    let requests = requests_of_warm_listing(&mount);
    // A stat that is held up between its two steps asks twice.
    assert!((150..250).contains(&requests), "{requests} requests for 150 views");

    let view = mount.mnt.join("s0.json");
    for digits in 2..20 {
        view.metadata().unwrap();
        std::fs::write(mount.mnt.join("s0/k"), "1".repeat(digits)).unwrap();
        assert_eq!(view.metadata().unwrap().len(), 8 + digits as u64);
    }
}

#[test]
fn the_views_of_a_crowded_folder_are_cached_and_follow_every_change() {
    let mount = traced_store_of(300);
    let requests = requests_of_warm_listing(&mount);
    assert!(requests < 30, "{requests} requests for 900 views");

    let size = |name: &str| mount.mnt.join(name).metadata().map(|view| view.len()).ok();
    for digits in 2..20 {
        std::fs::write(mount.mnt.join("s0/k"), "1".repeat(digits)).unwrap();
        assert_eq!([size("s0.json"), size("s0.yaml")], [8, 4].map(|rest| Some(rest + digits as u64)));
    }
    mount.sh("echo 'k: 12345' > mnt/s1.yaml; mv mnt/s2 mnt/moved; mv mnt/s3.json mnt/renamed.json; rm -r mnt/s4");
    assert_eq!([size("s1.json"), size("moved.yaml"), size("renamed.yaml")], [Some(13), Some(5), Some(5)]);
    assert_eq!([size("s2.yaml"), size("s3.yaml"), size("s4.yaml")], [None; 3]);

    // A read does not wait for the store's event, even if only the layout has changed.
    for (text, view, shown) in
        [("{\"k\": 22}\n", "s5.yaml", "k: 22\n"), ("{ \"k\" : 22 }\n", "s5.json", "{ \"k\" : 22 }\n")]
    {
        size(view).unwrap();
        mount.put("s5.json", text);
        assert_eq!(mount.read(view), shown);
    }
    mount.put("s6.json", "{  \"k\": 1  }\n");
    mount.sh("rm store/s7.json; echo 'k: 1 # real' > store/s8.yaml");
    // Two files with one stem are each a directory under their full name.
    eventually("stat follows the store", || {
        [size("s6.json"), size("s7.yaml"), size("s8.yaml.yaml")] == [Some(13), None, Some(12)]
            && mount.mnt.join("s8.yaml").is_dir()
    });
}
