//! Huge logs and lines through a mount. Costs are counted in bytes, never timed.

use persistfs::logs::MAX_LINE_BYTES;

use crate::support::mount::Mount;

/// A figure from one of the daemon's files in `/proc`.
fn figure(mount: &Mount, file: &str, label: &str) -> u64 {
    let text = std::fs::read_to_string(format!("/proc/{}/{file}", mount.pid())).unwrap();
    let value = text.lines().find_map(|line| line.strip_prefix(label)).unwrap();
    value.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn nothing_near_the_end_of_a_huge_log_scans_it() {
    let mount = Mount::new(&[], &[]);
    mount.sh("printf x > store/e.log; truncate -s 2G store/e.log; printf '\\n1\\n' >> store/e.log");
    for (script, expected) in [
        ("echo end > mnt/e.log.pos/a; stat -c %s mnt/e.log.in/{a,new}", "0\n2147483651\n"),
        ("seq 2 4 >> mnt/e.log; cat mnt/e.log.in/a", "2\n3\n4\n"),
        ("echo +1 > mnt/e.log.pos/a; jq -c . mnt/e.log.in/a.json", "[3,4]\n"),
        ("tail -n 1 mnt/e.log; head -c 1 mnt/e.log.in/new | wc -c", "4\n1\n"),
        ("mv store/e.log{,.1}; echo 5 > store/e.log; persistfs consume mnt/e.log a -- cat", "3\n4\n5\n"),
    ] {
        let before = figure(&mount, "io", "rchar:");
        assert_eq!(mount.sh(script), expected);
        let read = figure(&mount, "io", "rchar:") - before;
        assert!((1..2 << 20).contains(&read), "{script}: read {read} bytes");
    }
}

#[test]
fn a_client_far_behind_does_not_decompress_its_later_files_for_each_batch() {
    let mount = Mount::new(&[("e.log", "")], &[]);
    mount.sh("for n in $(seq 40); do shuf -i 1-999999999 -n 9000 | gzip -1 > store/e.log.$n.gz; done");
    let batch = "head -n 5 mnt/e.log.in/a; echo +5 > mnt/e.log.pos/a";
    mount.sh(&format!("echo first > mnt/e.log.pos/a; {batch}"));
    let before = figure(&mount, "io", "rchar:");
    assert_eq!(mount.sh(batch), mount.sh("zcat store/e.log.40.gz | sed -n 6,10p"));
    let read = figure(&mount, "io", "rchar:") - before;
    assert!(read < mount.sh("cat store/*.gz | wc -c").trim().parse().unwrap(), "read {read} bytes");
}

#[test]
fn a_whole_read_takes_each_byte_from_the_store_about_once() {
    let mount = Mount::new(&[], &[]);
    let size = 32 << 20;
    mount.put("e.log", format!("{}\n", "x".repeat(1023)).repeat(size >> 10));
    // Its size is measured first, once.
    mount.sh("stat mnt/e.log.json");
    for script in ["cmp mnt/e.log store/e.log", "cat mnt/e.log.in/a | cmp - store/e.log", "wc -l mnt/e.log.json"] {
        let before = figure(&mount, "io", "rchar:");
        mount.sh(script);
        let read = (figure(&mount, "io", "rchar:") - before) as usize;
        assert!((size..size * 3 / 2).contains(&read), "{script}: read {read} bytes");
    }
}

#[test]
fn a_large_view_has_its_true_size_and_only_new_lines_are_measured() {
    let mount = Mount::new(&[], &[]);
    mount.put("e.log", format!("{}\n", "x".repeat(1023)).repeat(5 << 10));
    for view in ["e.log.json", "e.log.in/a.msgpack"] {
        let copies =
            format!("f=mnt/{view}; cat $f > all; tar -c $f | tar -xO | cmp - all; rsync $f copy; cmp copy all");
        mount.sh(&copies);
        let before = figure(&mount, "io", "rchar:");
        mount.sh(&format!("echo '[1, 2]' >> mnt/e.log.json; stat mnt/{view}"));
        let read = figure(&mount, "io", "rchar:") - before;
        assert!(read < 2 << 20, "{view}: read {read} bytes");
        mount.sh(&copies);
    }
}

#[test]
fn a_line_at_the_limit_passes_and_a_longer_one_is_refused_with_the_reason() {
    let mount = Mount::new(&[], &[]);
    let line = |length: usize| format!("perl -e 'print \"x\" x {length}, \"\\n\"' | cat");
    mount.sh(&format!("{} >> mnt/e.log; cmp mnt/e.log.in/a store/e.log; sync mnt/e.log.in/a", line(MAX_LINE_BYTES)));
    assert!(mount.sh_fails(&format!("{} >> mnt/e.log", line(MAX_LINE_BYTES + 1))).contains("File too large"));
    assert!(mount.errors().contains("a line is longer than the limit of 16 MiB"), "{}", mount.errors());
    assert_eq!(mount.sh("echo 1 >> mnt/e.log; cat mnt/e.log.in/a"), "1\n");

    mount.sh(&format!("{} >> store/e.log", line(MAX_LINE_BYTES + 1)));
    for name in ["e.log.in/a", "e.log.in/a.json"] {
        assert!(mount.sh_fails(&format!("cat mnt/{name} > /dev/null")).contains("File too large"), "{name}");
    }
    assert!(mount.errors().contains("line 2 of this read is longer"), "{}", mount.errors());
    mount.sh_fails("sync mnt/e.log.in/a");
}
