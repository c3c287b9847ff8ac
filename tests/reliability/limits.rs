//! Input past a limit is refused by a daemon with capped memory, which goes on serving.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use crate::common::*;
use crate::support::mount::{BINARY, Mount};

/// Address space that is only reserved does not count towards this cap, but threads' stacks do.
const MEMORY_CAP: &str = "--data=1610612736";
const TOO_LARGE: u64 = (256 << 20) + 1;

fn capped(files: &[(&str, &str)]) -> Mount {
    let mut mount = unmounted(files);
    mount.put("app.json", r#"{"k":1}"#);
    let mut command = std::process::Command::new("prlimit");
    command.args([MEMORY_CAP, BINARY, "mount", "--foreground"]).args([&mount.store, &mount.mnt]);
    mount.start_command(command);
    mount
}

/// The file is refused where it lies, by name and with the limit, and other hashes still work.
#[track_caller]
fn assert_refused(mount: &Mount, file: &str, limit: &str) {
    let stem = file.split('.').next().unwrap();
    let hash = mount.mnt.join(stem);
    crate::support::eventually("the file shows", || names(&mount.mnt).unwrap().contains(&stem.into()));
    assert!(names(&hash).is_err() && write(hash.join("k"), "1").is_err(), "{file}");
    assert!(mount.errors().lines().any(|line| line.contains(file) && line.contains(limit)), "{}", mount.errors());
    write(mount.mnt.join("app/k"), file).unwrap();
    assert_eq!(parsed(mount.store.join("app.json"))["k"], file);
}

fn nested(open: &str, close: &str, depth: usize) -> String {
    format!("{}1{}", open.repeat(depth), close.repeat(depth))
}

#[test]
fn a_file_or_a_write_past_the_size_limit_is_refused() {
    let mount = capped(&[]);
    File::create(mount.store.join("huge.json")).unwrap().set_len(64 << 30).unwrap();
    assert_refused(&mount, "huge.json", "256 MiB");
    let before = mount.stored("app.json");
    for name in ["app/k", "app.yaml"] {
        let file = File::options().write(true).open(mount.mnt.join(name)).unwrap();
        assert_eq!(errno(file.set_len(1 << 40)), libc::EFBIG);
        assert_eq!(errno(file.write_all_at(b"x", TOO_LARGE - 1)), libc::EFBIG);
    }
    assert_eq!(mount.stored("app.json"), before);
}

#[test]
fn a_small_file_that_decompresses_past_the_limit_is_refused() {
    let mount = capped(&[]);
    // Each is 8 GiB: 512 members of 16 MiB.
    for (tool, file) in [("gzip", "g.json.gz"), ("zstd", "z.json.zst")] {
        mount.sh(&format!(
            "head -c 16M /dev/zero | {tool} > part; cat $(printf 'part %.0s' {{1..512}}) > whole; mv whole store/{file}"
        ));
        assert_refused(&mount, file, "256 MiB");
    }
}

#[test]
fn depth_500_works_and_nesting_past_the_limit_is_refused() {
    let mount = capped(&[("fine.json", &nested(r#"{"a":"#, "}", 500))]);
    write(mount.mnt.join("fine").join("a/".repeat(499) + "a"), "2").unwrap();
    assert_eq!(mount.stored("fine.json"), nested(r#"{"a":"#, "}", 500).replace('1', "2"));
    assert!(mount.read("fine.yaml").ends_with("a: 2\n"));
    let mut deepest = mount.mnt.join("fine").join("a/".repeat(499));
    let refused = (501..600).find(|_| {
        deepest.push("b");
        fs::create_dir(&deepest).is_err()
    });
    assert_eq!(refused, Some(513));
    for (file, text) in [
        ("j.json", nested("[", "]", 1_000_000)),
        ("y.yaml", "- ".repeat(100_000) + "1"),
        ("t.toml", format!("a = {}", nested("[", "]", 100_000))),
    ] {
        mount.put(file, &text);
        assert_refused(&mount, file, "limit");
        assert!(write(mount.mnt.join(format!("app{}", &file[1..])), text).is_err(), "{file}");
    }
}

#[test]
fn aliases_that_expand_past_the_limit_are_refused() {
    let level = |n: usize| format!("l{}: &l{0} [{}]\n", n + 1, vec![format!("*l{n}"); 9].join(", "));
    let laughs = "l0: &l0 lol\n".to_owned() + &(0..30).map(level).collect::<String>();
    let mount = capped(&[("laughs.yaml", &laughs)]);
    assert_refused(&mount, "laughs.yaml", "expand past the limit");
    let mut view = File::create(mount.mnt.join("app.yaml")).unwrap();
    view.write_all(laughs.as_bytes()).unwrap();
    assert_eq!(errno(close(view)), libc::EFBIG);
}
