//! fsync, `O_SYNC`, appends, and writers that overwrite a file without emptying it.

use crate::stage::python;
use crate::support::mount::Mount;

#[test]
fn an_append_after_an_fsync_keeps_what_others_appended() {
    let mount = Mount::new(&[("app.json", r#"{"k":"start"}"#), ("list.yaml", "- 0\n")], &[]);
    mount.sh(&python(
        r#"
    for name, prefix in ("mnt/app/k", ""), ("mnt/list.yaml", "- "):
        own = os.open(name, os.O_WRONLY | os.O_APPEND)
        os.write(own, f"{prefix}A1\n".encode()); os.fsync(own)
        subprocess.run(["sh", "-c", f"echo '{prefix}B # theirs' >> {name}"], check=True)
        os.write(own, f"{prefix}A".encode()); os.fsync(own); os.write(own, b"2\n"); os.close(own)"#,
    ));
    assert_eq!(mount.read("app/k"), "start\nA1\nB # theirs\nA2\n");
    assert_eq!(mount.stored("list.yaml"), "- 0\n- A1\n- B # theirs\n- A2\n");
}

#[test]
fn a_write_with_o_sync_is_in_the_file_when_it_returns() {
    for mode in ["auto", "manual"] {
        let mount = Mount::new(&[("app.json", r#"{"k":0}"#)], &["--commit", mode]);
        mount.sh(&python(
            r#"
    stored = lambda: json.load(open("store/app.json"))
    for n, flag in enumerate([os.O_SYNC, os.O_DSYNC], 1):
        key = os.open("mnt/app/k", os.O_WRONLY | os.O_TRUNC | flag)
        os.write(key, b"%d" % n)
        assert stored() == {"k": n}
        os.close(key)
    view = os.open("mnt/app.json", os.O_WRONLY | os.O_TRUNC | os.O_SYNC)
    os.write(view, b'{"k": ')
    assert stored() == {"k": 2}
    os.write(view, b'3}')
    assert stored() == {"k": 3}"#,
        ));
    }
}

#[test]
fn a_mapping_of_a_file_that_is_open_for_appending_is_written_in_place() {
    let mount = Mount::new(&[("notes.txt", "hello\n")], &[]);
    mount.sh(&python(
        r#"
    file = os.open("mnt/notes.txt", os.O_RDWR | os.O_APPEND)
    with mmap.mmap(file, 0) as pages:
        pages[:1] = b"J"; pages.flush()
    os.write(file, b"more\n")"#,
    ));
    assert_eq!(mount.stored("notes.txt"), "Jello\nmore\n");
}

#[test]
fn an_fsync_that_failed_fails_again() {
    let mount = Mount::new(&[("app.yaml", "k: 1\n")], &[]);
    let said = mount.sh(&python(
        r#"
    view = os.open("mnt/app.yaml", os.O_WRONLY | os.O_TRUNC)
    os.write(view, b"k: [")
    for call in os.fsync, os.fsync, os.close:
        try: call(view)
        except OSError as error: print(error.strerror)"#,
    ));
    assert_eq!((said.as_str(), mount.stored("app.yaml").as_str()), (&*"Invalid argument\n".repeat(3), "k: 1\n"));
}

#[test]
fn an_fsync_before_the_truncation_never_commits_the_old_tail() {
    let yaml = "a: 1\nb: 2\nc: 3\n";
    let mount = Mount::new(&[("app.yaml", yaml), ("key.json", r#"{"k":"123456"}"#)], &["--commit", "manual"]);
    mount.sh(&python(
        r#"
    for name, text, file, expected in [
        ("app.yaml", "a: 9\n", "app.yaml", "a: 9\n"),
        ("app.json", '{"a": 8}', "app.yaml", "a: 8\n"),
        ("key/k", "77\n", "key.json", '{"k":"77"}'),
    ]:
        stored = lambda: open("store/" + file).read()
        before, own = stored(), open("mnt/" + name, "r+")
        own.write(text); own.flush(); os.fsync(own.fileno())
        assert stored() in (before, expected), stored()
        own.truncate()
        assert stored() == expected, stored()
        own.close()"#,
    ));
    assert_eq!(mount.errors(), "");
}

#[test]
fn a_patch_in_place_keeps_the_rest() {
    let mount = Mount::new(&[("app.yaml", "a: 1\nb: word\n")], &[]);
    mount.sh("printf c | dd of=mnt/app/b conv=notrunc,fsync status=none; printf z | dd of=mnt/app.yaml conv=notrunc status=none");
    assert_eq!(mount.stored("app.yaml"), "z: 1\nb: cord\n");
}

#[test]
fn the_old_tail_may_be_the_writers_own_unsaved_text() {
    let mount = Mount::new(&[("app.yaml", "a: 1\n")], &[]);
    mount.sh(&python(
        r#"
    with open("mnt/app.yaml", "w") as own:
        own.write("a: 2\nb: 2\n"); own.seek(0); own.write("a: 3\n"); own.flush(); os.fsync(own.fileno())
        assert "b" not in open("store/app.yaml").read()
        own.truncate()"#,
    ));
    assert_eq!(mount.stored("app.yaml"), "a: 3\n");
}
