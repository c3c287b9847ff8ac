//! `flock` and `fcntl` on keys, views and ordinary files.

use crate::stage::{Setting, Stage, python};
use crate::support::mount::Mount;

const COUNTER: [(&str, &str); 1] = [("c.yaml", "n: 0 # counted\n")];

const PHP: &str = r#"php -r 'for ($i = 0; $i < 50; $i++) {
    $f = fopen(getenv("M") . "/c.json", "r+"); flock($f, LOCK_EX) or exit(1);
    $data = json_decode(stream_get_contents($f), true); $data["n"]++;
    ftruncate($f, 0); rewind($f); fwrite($f, json_encode($data)); fflush($f); flock($f, LOCK_UN); fclose($f); }'"#;

fn python_counter(name: &str) -> String {
    format!(
        r#"/usr/bin/python3 -c 'if True:
    import fcntl, os, re
    for _ in range(50):
        with open(os.environ["M"] + "/{name}", "r+") as file:
            fcntl.lockf(file, fcntl.LOCK_EX)
            text = re.sub(r"\d+", lambda number: str(int(number[0]) + 1), file.read())
            file.seek(0); file.truncate(); file.write(text)'"#
    )
}

fn counts_to_150(setting: Setting, programs: [&str; 3]) {
    let stage = Stage::new(setting, &COUNTER, &[]);
    let [one, two, three] = programs;
    stage.run(&format!("{one} & a=$!\n{two} & b=$!\n{three}\nwait $a; wait $b; sync $M"));
    assert_eq!(stage.stored("c.yaml") + &stage.errors(), "n: 150 # counted\n", "{setting:?}");
}

#[test]
fn php_counts_under_flock() {
    [Setting::Plain, Setting::Container].into_iter().for_each(|setting| counts_to_150(setting, [PHP; 3]));
}

#[test]
fn python_counts_under_lockf_in_a_view_and_in_a_key() {
    for (setting, name) in [(Setting::Plain, "c.json"), (Setting::Plain, "c/n"), (Setting::Container, "c/n")] {
        counts_to_150(setting, [&python_counter(name); 3].map(String::as_str));
    }
}

#[test]
fn a_lock_covers_every_format_and_both_sorts() {
    counts_to_150(Setting::Plain, [PHP, &python_counter("c.yaml"), &python_counter("c.toml")]);
}

#[test]
fn shared_and_non_blocking_locks() {
    let mount = Mount::new(&[("app.json", r#"{"a":1,"b":2}"#), ("notes.txt", "")], &[]);
    for (one, other) in
        [("mnt/app/a", "mnt/app/a"), ("mnt/app.json", "mnt/app.yaml"), ("mnt/notes.txt", "store/notes.txt")]
    {
        let outcomes = mount.sh(&format!(
            "for outer in -s -x; do for inner in -s -x; do
                flock -o $outer {one} flock -n $inner {other} echo -n 'got ' || echo -n 'busy '
             done; done; flock -o {other} flock -n {one} true || flock -n {one} flock -n mnt/app/b echo free"
        ));
        assert_eq!(outcomes, "got busy busy busy free\n", "{one}");
    }
}

#[test]
fn byte_ranges_exclude_only_where_they_overlap() {
    let mount = Mount::new(&[("app.json", r#"{"k":"0123456789"}"#), ("notes.txt", "0123456789")], &[]);
    mount.sh(&python(
        r#"
    def is_free(name, start):
        code = f"import fcntl; fcntl.lockf(open('{name}', 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB, 1, {start})"
        return subprocess.run([sys.executable, "-Sc", code], capture_output=True).returncode == 0
    for own, other in ("mnt/app/k", "mnt/app/k"), ("mnt/notes.txt", "store/notes.txt"), ("store/notes.txt", "mnt/notes.txt"):
        with open(own, "r+") as file:
            fcntl.lockf(file, fcntl.LOCK_EX); fcntl.lockf(file, fcntl.LOCK_UN, 2, 4)
            assert [is_free(other, start) for start in (3, 4, 6)] == [False, True, False], own
        assert is_free(other, 3), own
    with open("mnt/notes.txt", "r+") as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        assert not is_free("store/notes.txt", 0)
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)"#,
    ));
}

#[test]
fn a_lock_brings_a_reader_up_to_date() {
    let mount = Mount::new(&[("app.json", r#"{"k":"old"}"#)], &[]);
    for name in ["app/k", "app.json"] {
        let seen = mount.sh(&format!(
            "echo old > mnt/app/k; cat mnt/{name} > /dev/null; exec 3< mnt/{name}; echo much newer > mnt/app/k; flock -s 3; cat <&3"
        ));
        assert_eq!(seen, mount.read(name));
    }
}

#[test]
fn a_killed_holder_frees_the_lock_and_a_waiter_can_be_killed() {
    let mount = Mount::new(&COUNTER, &[]);
    mount.sh_fails(r#"perl -e 'open my $f, "+<", "mnt/c/n"; flock $f, 2; syswrite $f, "9"; kill 9, $$'; true"#);
    assert_eq!(mount.sh("flock -n mnt/c/n cat mnt/c/n"), "0\n");
    assert_eq!(mount.sh("flock -o mnt/c/n timeout 0.3 flock mnt/c/n true || echo $?"), "124\n");
}

#[test]
fn sqlite_can_be_used_from_both_sides() {
    for journal in ["delete", "wal"] {
        let mount = Mount::new(&[], &[]);
        let said = mount.sh(&format!(
            r#"sqlite3 store/data.db 'pragma journal_mode = {journal}; create table t (n); insert into t values (0)' > /dev/null
            add() {{ for _ in {{1..20}}; do
                until sqlite3 -cmd '.timeout 20000' $1/data.db 'update t set n = n + 1' 2>> busy; do :; done
            done; }}
            add mnt & add mnt & add store; wait; grep -v -e locked -e locking busy || true
            for side in mnt store; do sqlite3 $side/data.db 'pragma integrity_check; select n from t'; done"#
        ));
        assert_eq!(said, "ok\n60\nok\n60\n", "{journal}");
    }
}

#[test]
fn a_lock_shows_what_another_has_saved_since_both_made_the_file() {
    let mount = Mount::new(&COUNTER, &[]);
    mount.sh(&python(
        r#"
    for name in "mnt/c/new", "mnt/new.json":
        make = lambda: os.fdopen(os.open(name, os.O_RDWR | os.O_CREAT), "r+")
        early = [make(), make(), make()]
        for count, file in enumerate(early):
            fcntl.flock(file, fcntl.LOCK_EX)
            assert json.loads(file.read() or "[0]") == [count], name
            if count:
                assert subprocess.run(["flock", "-n", name, "true"]).returncode == 1, name
            file.seek(0); file.truncate(); file.write(f"[{count + 1}]"); file.close()
        assert json.load(open(name)) == [3]"#,
    ));
}

#[test]
fn an_open_that_only_empties_or_makes_a_key_does_not_undo_a_later_save() {
    let mount = Mount::new(&COUNTER, &[]);
    mount.sh("(flock 9; echo 5 > mnt/c/n) 9> mnt/c/n; exec 3<> mnt/c/new; echo 6 > mnt/c/new; exec 3>&-");
    assert_eq!(mount.sh("sync mnt/c; cat store/c.yaml"), "n: 5 # counted\nnew: 6\n");
    assert_eq!(mount.sh("exec 3> mnt/c/n; echo 7 > mnt/c/n; echo 8 >&3; exec 3>&-; cat mnt/c/n"), "8\n");
}
