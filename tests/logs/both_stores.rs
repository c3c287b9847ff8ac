//! What holds for a log in a mount, whether it is a file or is in NATS.

use std::fs;
use std::sync::{Arc, Mutex, Weak};

use crate::folder::numbered;
use crate::servers::Servers;
use crate::support::mount::Mount;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[derive(Clone, Copy)]
enum Store {
    Local,
    Nats,
}

struct Site {
    mount: Mount,
    nats: Option<(Arc<Servers>, String)>,
}

/// Tests that overlap share a server, and the last of them stops it.
fn shared_server() -> Arc<Servers> {
    static RUNNING: Mutex<Weak<Servers>> = Mutex::new(Weak::new());
    let mut running = RUNNING.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    running.upgrade().unwrap_or_else(|| {
        let servers = Arc::new(Servers::start(1));
        *running = Arc::downgrade(&servers);
        servers
    })
}

impl Store {
    fn empty(self) -> Site {
        let nats = matches!(self, Store::Nats).then(|| (shared_server(), format!("{:x}", fastrand::u64(..))));
        let mut site = Site { mount: Mount::unmounted(&[]), nats };
        site.mount.time_limit = std::time::Duration::from_secs(100);
        site.start();
        site
    }

    fn mounted(self, lines: &str) -> Site {
        let site = self.empty();
        fs::write(site.mnt.join("e.log"), lines).unwrap();
        site
    }
}

impl Site {
    fn start(&mut self) {
        match &self.nats {
            Some((servers, prefix)) => self.mount.start(&["--logs", &servers.url(prefix), "--nats-timeout=60s"]),
            None => self.mount.start(&[]),
        }
    }

    /// `$LOGS` is the store, where the logs are files in it, and otherwise the mount.
    #[track_caller]
    fn sh(&self, script: &str) -> String {
        self.mount.sh(&format!("LOGS={}; {script}", if self.nats.is_some() { "mnt" } else { "store" }))
    }
}

impl std::ops::Deref for Site {
    type Target = Mount;

    fn deref(&self) -> &Mount {
        &self.mount
    }
}

macro_rules! on_both_stores {
    ($($name:ident),* $(,)?) => {
        mod local {
            $(#[test] fn $name() { super::$name(super::Store::Local) })*
        }
        mod nats {
            $(#[test] fn $name() { super::$name(super::Store::Nats) })*
        }
    };
}

on_both_stores!(
    the_commands_in_the_manual_print_what_it_shows,
    clients_are_made_listed_moved_and_forgotten,
    sync_acknowledges_a_whole_read_by_any_tool,
    tools_that_trust_the_size_copy_a_view_whole,
    an_open_client_keeps_its_size_and_lines_while_others_move_on,
    sync_ignores_partial_reads_later_lines_and_other_peoples_reads,
    concurrent_writers_never_interleave_and_a_killed_one_leaves_no_half_line,
    a_writer_may_run_a_program_in_the_middle_of_a_line,
    views_are_read_appended_to_and_acknowledged,
    acknowledged_positions_and_appends_survive_a_killed_daemon,
    only_batches_that_succeed_are_acknowledged,
    utf16_is_not_taken_in,
    a_client_that_is_moved_during_a_batch_skips_nothing,
);

fn the_commands_in_the_manual_print_what_it_shows(store: Store) {
    let (mount, manual) = (store.empty(), fs::read_to_string(format!("{ROOT}/docs/logs.md")).unwrap());
    // Only files are rotated.
    let manual = if mount.nats.is_some() { manual.split("\n## Rotation").next().unwrap() } else { &manual };
    let blocks = manual.split("```console\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let (commands, output): (Vec<&str>, Vec<&str>) =
        blocks.flat_map(str::lines).partition(|line| line.starts_with("$ "));
    assert!(commands.len() > 10);
    let script: Vec<&str> = commands.iter().map(|command| &command[2..]).collect();
    assert_eq!(mount.sh(&script.join("\n")).lines().collect::<Vec<_>>(), output);
}

fn clients_are_made_listed_moved_and_forgotten(store: Store) {
    let mount = store.mounted(&numbered(1..=3));
    mount.sh("cat mnt/e.log.in/peek; touch mnt/e.log.in/a mnt/e.log.pos/b; echo end > mnt/e.log.pos/c");
    assert_eq!(mount.sh("cd mnt/e.log.in; stat -c '%n %s' *; ls ../e.log.pos"), "a 21\nb 21\nc 0\na\nb\nc\n");
    mount.sh(
        "echo +1 > mnt/e.log.pos/a; cp mnt/e.log.pos/a saved; cmp saved $LOGS/e.log.pos/a; echo +1 >> mnt/e.log.pos/a",
    );
    assert_eq!(mount.read("e.log.in/a"), numbered(3..=3));
    assert_eq!(mount.sh("cp saved mnt/e.log.pos/a; cat mnt/e.log.in/a"), numbered(2..=3));
    for bad in ["/bin/echo +9 > mnt/e.log.pos/a", "/bin/echo middle > mnt/e.log.pos/a", "echo x >> mnt/e.log.in/a"] {
        mount.sh_fails(bad);
    }
    assert!(mount.errors().contains("only 2 are unread"), "{}", mount.errors());
    assert_eq!(mount.sh("rm mnt/e.log.pos/a; ls $LOGS/e.log.pos"), "b\nc\n");
    mount.sh_fails("cat mnt/e.log.pos/a");
}

fn sync_acknowledges_a_whole_read_by_any_tool(store: Store) {
    let mount = store.mounted("");
    for lines in [3, 40_000] {
        mount.sh(&format!("seq {lines} >> mnt/e.log"));
        for tool in [
            "cat $f > copy",
            "cat $f | cat > copy",
            "cp $f copy",
            "dd if=$f of=copy status=none",
            "tar -C mnt/e.log.in -cf a.tar a; tar -xOf a.tar > copy",
            "jq . $f > copy",
            "perl -e 'open F, shift; sysread F, $_, -s F; print' $f > copy",
            "/usr/bin/python3 -c 'import shutil, sys; shutil.copyfile(sys.argv[1], \"copy\")' $f",
        ] {
            let script = format!(
                "f=mnt/e.log.in/a; echo begin > mnt/e.log.pos/a; {tool}; cmp copy $LOGS/e.log; sync $f; cat $f"
            );
            assert_eq!(mount.sh(&script), "", "{tool}");
        }
    }
}

fn tools_that_trust_the_size_copy_a_view_whole(store: Store) {
    let mount = store.mounted(&numbered(1..=2000));
    let copy = "/usr/bin/python3 -c 'import shutil, sys; shutil.copyfile(sys.argv[1], \"copy\")'";
    for name in ["e.log.json", "e.log.in/a.yaml"] {
        let copies = format!("cat $f > all; {copy} $f; cmp all copy; tar -c $f | tar -xO | cmp - all");
        assert_eq!(mount.sh(&format!("f=mnt/{name}; {copies}; grep -c line all")), "2000\n");
    }
}

fn an_open_client_keeps_its_size_and_lines_while_others_move_on(store: Store) {
    let mount = store.mounted("1\n2\n");
    let script = "exec 3< mnt/e.log.in/a; echo +1 > mnt/e.log.pos/a; seq 3 5 >> mnt/e.log; exec 4< mnt/e.log.in/a
                  stat -c %s - <&3; stat -c %s - <&4; xargs <&3; xargs <&4";
    assert_eq!(mount.sh(script), "4\n8\n1 2\n2 3 4 5\n");
}

fn sync_ignores_partial_reads_later_lines_and_other_peoples_reads(store: Store) {
    let mount = store.mounted(&numbered(1..=2));
    for read in ["head -n 1 $f", "read -r line < $f", "cat $f; head -c 3 $f", "setsid -w cat $f", ":"] {
        let refusal = mount.sh_fails(&format!("f=mnt/e.log.in/a setsid -w bash -c '{read}; sync $f'"));
        assert!(refusal.contains("Invalid argument"), "{read}: {refusal}");
    }
    assert!(mount.errors().contains("stopped before the end") && mount.errors().contains("has not read"));
    mount.sh("f=mnt/e.log.in/a; cat $f; echo 'line 3' >> mnt/e.log; setsid -w cat $f; sync $f");
    assert_eq!(mount.read("e.log.in/a"), numbered(3..=3));
}

fn concurrent_writers_never_interleave_and_a_killed_one_leaves_no_half_line(store: Store) {
    let mount = store.mounted("");
    mount.sh("for w in a b c d; do
                for i in $(seq 50); do printf $w; printf $w; /bin/echo $w; done >> mnt/e.log &
              done; wait");
    assert_eq!(mount.sh("sort $LOGS/e.log | uniq -c | xargs"), "50 aaa 50 bbb 50 ccc 50 ddd\n");
    mount.try_sh("perl -e 'open F, \">>\", shift; syswrite F, \"whole\\nhalf\"; kill KILL => $$' mnt/e.log");
    assert_eq!(mount.sh("echo next >> mnt/e.log; tail -n 2 $LOGS/e.log"), "whole\nnext\n");
}

fn a_writer_may_run_a_program_in_the_middle_of_a_line(store: Store) {
    let mount = store.empty();
    mount
        .sh("perl -e 'open F, \">>\", shift; syswrite F, 1; system \"true\"; syswrite F, 2; close F or die' mnt/e.log");
    assert_eq!(mount.sh("cat $LOGS/e.log"), "12\n");
}

fn views_are_read_appended_to_and_acknowledged(store: Store) {
    let mount = store.mounted("{\"a\":1}\n");
    mount.sh("jq -n '{a: 2}, {a: 3}' >> mnt/e.log.json; cat mnt/e.log.msgpack > all; cat all >> mnt/e.log.msgpack");
    assert_eq!(
        mount.sh("jq -c 'map(.a)' mnt/e.log.in/a.json; sync mnt/e.log.in/a.json; cat mnt/e.log.in/a"),
        "[1,2,3,1,2,3]\n"
    );
    mount.sh_fails("/bin/echo '[4, oops]' >> mnt/e.log.json");
    assert!(mount.errors().contains("record 2"), "{}", mount.errors());
    assert_eq!(mount.sh("cat store/.persistfs/rejected/*; wc -l < $LOGS/e.log"), "[4, oops]\n6\n");
    assert!(mount.sh_fails("echo 5 > mnt/e.log.json").contains("not permitted"));
    assert!(mount.sh_fails("cat mnt/e.log.toml").contains("No such file"));
}

fn acknowledged_positions_and_appends_survive_a_killed_daemon(store: Store) {
    let mut mount = store.mounted(&numbered(1..=2));
    mount.sh("cat mnt/e.log.in/a; sync mnt/e.log.in/a; printf 'line 3' >> mnt/e.log");
    mount.mount.signal(rustix::process::Signal::KILL);
    mount.start();
    assert_eq!(mount.read("e.log.in/a"), numbered(3..=3));
}

fn only_batches_that_succeed_are_acknowledged(store: Store) {
    let mount = store.mounted(&numbered(1..=5));
    let failed = mount.try_sh("persistfs consume mnt/e.log a --batch 2 -- sh -c '! grep 4 || exit 7'");
    assert_eq!(failed.status.code(), Some(7));
    assert!(String::from_utf8_lossy(&failed.stderr).contains("its 2 lines stay unacknowledged"));
    assert_eq!(mount.sh("cd mnt; persistfs consume e.log a --batch 2 -- xargs"), "line 3 line 4\nline 5\n");
    assert_eq!(mount.sh("persistfs consume mnt/e.log a -- echo ran"), "");
}

fn a_client_that_is_moved_during_a_batch_skips_nothing(store: Store) {
    let mount = store.mounted("1\n2\n3\n4\n5\n");
    let work = "xargs; [ -e moved ] || { touch moved; echo first > mnt/e.log.pos/a; }";
    let script = format!("echo +2 > mnt/e.log.pos/a; persistfs consume mnt/e.log a --batch 2 -- sh -c '{work}' 2>&1");
    let notice = "persistfs: client a was moved during a batch; going on from its new position";
    assert_eq!(mount.sh(&script), format!("3 4\n{notice}\n1 2\n3 4\n5\n"));
}

fn utf16_is_not_taken_in(store: Store) {
    let mount = store.mounted("1\n");
    for encoding in ["UTF-16", "UTF-16LE", "UTF-16BE", "UTF-32"] {
        mount.sh_fails(&format!("printf 'started\\n上海\\n' | iconv -f UTF-8 -t {encoding} | cat >> mnt/e.log"));
        assert!(mount.errors().contains(&format!("e.log: is {} text", &encoding[..6])), "{}", mount.errors());
    }
    mount.sh(r"printf '\xff\xfe\0binary\n' >> mnt/e.log; printf '1\n\xff\xfe\0binary\n' | cmp - mnt/e.log.in/a");
}
