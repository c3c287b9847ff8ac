//! Files that are renamed, replaced or listed while they are in use.

use crate::stage::{Setting, Stage, python};
use crate::support::eventually;
use crate::support::mount::Mount;

#[test]
fn a_file_that_is_renamed_before_its_close_takes_effect_whole_at_the_close() {
    for setting in [Setting::Plain, Setting::Container] {
        let stage = Stage::new(setting, &[], &[]);
        for (temporary, target) in [
            ("app.yaml.new", "app.yaml"),
            ("app.yaml.tmp", "app.yaml"),
            ("next.yaml", "app.yaml"),
            ("app/db.tmp", "app/db.yaml"),
            ("app/k.new", "app/k"),
            ("app/spare", "app/k"),
            ("fresh.tmp", "fresh.yaml"),
        ] {
            stage.run("printf 'k: old\\nspare: junk\\ndb: {x: 1}\\n' > $M/app.yaml; sync $M");
            let count = stage.run(&format!(
                r#"cd $M; perl -e 'my $old = `cat {target} 2> /dev/null`; open my $f, ">", "{temporary}" or die;
                    print $f "key$_: some value\n" for 1 .. 1000; rename "{temporary}", "{target}" or die $!;
                    `cat {target} 2> /dev/null` eq $old and not `grep -rs --exclude-dir=rejected key1 $ENV{{STORE}}` or die "a part of {temporary} shows";
                    chmod 0644, "{target}" or die $!;
                    close $f or die $!'
                test ! -e {temporary}; grep -c 'some value' {target}"#
            ));
            assert_eq!(count, "1000\n", "{setting:?}: {temporary}");
        }
        assert_eq!(stage.sh("ls store; cat mnt/.persistfs/errors"), "app.yaml\nfresh.yaml\n");
    }
}

#[test]
fn a_writer_that_is_killed_after_its_rename_changes_nothing() {
    let mount = Mount::new(&[("app.yaml", "k: old\nspare: junk\n")], &[]);
    for (temporary, target) in [("app.yaml.new", "app.yaml"), ("app/tmp", "app/k"), ("app/spare", "app/k")] {
        let writer = format!(
            r#"open my $f, ">", "{temporary}"; syswrite $f, "a: 1\n"; rename "{temporary}", "{target}" or exit; kill 9, $$"#
        );
        mount.sh_fails(&format!("cd mnt; perl -e '{writer}'; true"));
        eventually("all is as it was", || mount.sh("ls mnt/app") == "k\nspare\n");
    }
    assert_eq!(mount.sh("sync mnt mnt/app; ls store; cat store/app.yaml"), "app.yaml\nk: old\nspare: junk\n");
}

#[test]
fn a_file_that_is_synced_renamed_and_written_on_is_never_written_in_place() {
    let mount = Mount::new(&[], &[]);
    mount.sh(&python(
        r#"
    file = os.open("mnt/new.tmp", os.O_WRONLY | os.O_CREAT)
    os.write(file, b"a: 1\n"); os.fsync(file); os.rename("mnt/new.tmp", "mnt/new.yaml"); os.write(file, b"b: [")
    assert open("store/new.yaml").read() == "a: 1\n"
    os.write(file, b"2]\n"); os.close(file)"#,
    ));
    assert_eq!(mount.stored("new.yaml"), "a: 1\nb: [2]\n");
}

#[test]
fn an_open_key_follows_its_directory() {
    let mount = Mount::new(&[("app.json", r#"{"db":{"old":1}}"#), ("sub/b.json", "{}")], &[]);
    mount
        .sh("cd mnt; exec 3> app/db/new 4> app/db/old 5> sub/c.json; mv app/db app/base; mv app renamed; mv sub folder
        echo 2 >&3; echo 3 >&4; echo [] >&5; exec 3>&- 4>&- 5>&-");
    assert_eq!(mount.stored("renamed.json") + &mount.stored("folder/c.json"), "{\"base\":{\"old\":3,\"new\":2}}[]\n");
}

#[test]
fn a_listing_in_pieces_skips_no_key_while_others_come_and_go() {
    let keys: Vec<String> = (0..3000).map(|n| format!("\"k{n}\":0")).collect();
    let mount = Mount::new(&[("app.json", &format!("{{{}}}", keys.join(",")))], &["--commit", "manual"]);
    mount.sh(&python(
        r#"
    for is_cached in False, True:
        before = set(os.listdir("mnt/app")) if is_cached else {f"k{n}" for n in range(3000)}
        seen, removed = [], set()
        for entry in os.scandir("mnt/app"):
            seen.append(entry.name)
            if len(seen) % 4 == 0 and len(seen) < 1100:
                os.unlink("mnt/app/" + entry.name); removed.add(entry.name)
            if len(seen) % 32 == 0:
                os.listdir("mnt/app")
            if len(seen) == 500:
                names = os.listdir("mnt/app")
                with open("mnt/app.json", "w") as view: json.dump(dict.fromkeys(reversed(names), 0), view)
                os.listdir("mnt/app")
        assert sorted(seen) == sorted(before), (len(seen), len(before))"#,
    ));
}

#[test]
fn an_ordinary_file_that_is_replaced_in_the_store_is_never_missing_and_keeps_its_readers() {
    for flags in [&[][..], &["--read-only"]] {
        let mount = Mount::new(&[("notes.txt", &"0".repeat(300_000))], flags);
        mount.sh(&python(
            r#"
    first = open("mnt/notes.txt")
    if (replacer := os.fork()) == 0:
        for n in range(1, 600):
            with open("store/next", "w") as file: file.write(str(n % 10) * (1000 + n % 10))
            os.rename("store/next", "store/notes.txt")
        os._exit(0)
    while os.waitpid(replacer, os.WNOHANG)[0] == 0:
        os.stat("mnt/notes.txt")
        text = open("mnt/notes.txt").read()
        assert text in (text[0] * (1000 + int(text[0])), "0" * 300000), (text[:20], len(text))
    assert first.read() == "0" * 300000"#,
        ));
    }
}

#[test]
fn mounting_inside_a_hash_is_refused_and_leaves_nothing() {
    let mount = Mount::new(&[("app.json", r#"{"db":{}}"#)], &[]);
    for point in ["mnt/app/db", "mnt/app/new/deeper", "mnt/app", "mnt/new"] {
        let said = mount.sh_fails(&format!("mkdir -p other; timeout 20 persistfs mount other {point}"));
        assert!(said.contains("directory of a hash"), "{point}: {said}");
    }
    assert_eq!(mount.sh("ls store; cat store/app.json"), "app.json\n{\"db\":{}}");
}

#[test]
fn a_rename_that_waits_for_a_lock_holds_up_no_other_hash_and_can_be_interrupted() {
    let mount = Mount::new(&[("app.json", "{}"), ("other.json", "{}")], &["--lock-timeout", "200s"]);
    let said = mount.sh("exec 9> store/app.json.lock; flock 9; echo '[1]' > mnt/one.tmp; echo '[2]' > mnt/two.tmp
         mv mnt/one.tmp mnt/app.json 9>&- & first=$!
         mv mnt/two.tmp mnt/app.json 9>&- & second=$!
         sleep 0.5; timeout 60 sed -i 's/{}/[3]/' mnt/other.json; timeout 60 cat mnt/other.json mnt/app.json
         kill $second; wait $second || echo ' ended'; exec 9>&-; wait $first; cat store/app.json");
    assert_eq!(said, "[3]{} ended\n[1]\n");
}
