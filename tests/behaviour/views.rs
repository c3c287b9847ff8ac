//! Views: reading and saving the same data in any format.

use std::io::Read;

use persistfs::format::{Codec, Keyring, registry};

use crate::site::{APP, Store};
use crate::support::eventually;
use crate::support::properties::{map, samples};
use crate::support::values::Kinds;

on_both_stores!(
    views_exist_at_every_depth,
    the_own_view_is_the_file_and_is_stored_verbatim,
    saving_another_view_applies_only_the_difference,
    what_a_view_cannot_show_stays,
    a_view_can_be_redirected_into_itself,
    an_empty_or_broken_save_changes_nothing,
    a_reader_keeps_its_version,
    an_old_reader_leaves_no_stale_size_behind,
    size_and_time_follow_the_data,
    an_unlinked_view_returns_and_a_renamed_one_is_a_copy,
    a_corrupt_file_affects_no_other_and_can_be_repaired,
    saving_any_view_unchanged_changes_no_byte,
);

fn views_exist_at_every_depth(store: Store) {
    let site = store.app(&[]);
    assert_eq!(site.sh("ls mnt"), "app\napp.bin\napp.json\napp.yaml\n");
    assert_eq!(site.read("app/db.json"), "{\n  \"host\": \"localhost\",\n  \"pool\": 5\n}\n");
    assert_eq!(site.read("app/db.toml"), "host = \"localhost\"\npool = 5\n");
    assert_eq!(site.read("app/hosts.yaml"), "- a\n- b\n- c\n");
    site.sh("cp mnt/app/db.bin mnt/copy.bin; echo '[\"a\", \"x\", \"c\"]' > mnt/app/hosts.json");
    assert_eq!(site.json("copy"), site.json("app/db"));
    assert_eq!(site.stored("app.yaml"), APP.replace(" b,", " x,"));
    site.sh("echo 9 > mnt/copy/pool; cp mnt/copy.bin mnt/app/db.bin");
    assert_eq!(site.read("app/db/pool"), "9\n");
    assert!(site.sh_fails("cat mnt/app/port.json").contains("No such file"));
}

fn the_own_view_is_the_file_and_is_stored_verbatim(store: Store) {
    let site = store.app(&[]);
    assert_eq!(site.read("app.yaml"), APP);
    site.sh("printf '{port:   1}  # terse' > mnt/app.yaml; printf '\\n# more\\n' >> mnt/app.yaml");
    assert_eq!((site.stored("app.yaml"), site.list("app")), ("{port:   1}  # terse\n# more\n".into(), "port".into()));
}

fn saving_another_view_applies_only_the_difference(store: Store) {
    let site = store.app(&[]);
    site.sh("jq -S '.db.pool = 6 | del(.name) | .hosts += [\"d\"]' mnt/app.json > new; cp new mnt/app.json");
    assert_eq!(site.stored("app.yaml"), APP.replace('5', "6").replace("name: 'web'\n", "").replace("c]", "c, d]"));
    site.sh("exec 3> mnt/app.json; echo 1 > mnt/app/port; sed s/localhost/db1/ new >&3; exec 3>&-");
    assert_eq!(site.sh("cat mnt/app/port mnt/app/db/host"), "1\ndb1\n");
}

fn what_a_view_cannot_show_stays(store: Store) {
    let (toml, yaml) = ("when = 1979-05-27 # date\nratio = 1.10\nn = 1\n", "none: null # unset\nn: 1\n");
    let site = store.mount(&[("a.toml", toml), ("b.yaml", yaml)], &[]);
    site.sh("jq '.n = 2' mnt/a.json > new; cp new mnt/a.json; sed -i s/1/2/ mnt/b.toml");
    assert_eq!(
        [site.stored("a.toml"), site.stored("b.yaml")],
        [toml.replace("n = 1\n", "n = 2\n"), yaml.replace('1', "2")]
    );
}

fn a_view_can_be_redirected_into_itself(store: Store) {
    let site = store.mount(&[("app.yaml", APP), ("own.json", "{\"a\": 0, \"b\": 0}")], &[]);
    for (shell, port) in [("bash", "1"), ("dash", "2")] {
        site.sh(&format!(
            "{shell} -ec \"jq '.port={port}' mnt/app.json > mnt/app.json; jq -c .a={port} mnt/own.json > mnt/own.json\""
        ));
        assert_eq!(site.stored("app.yaml"), APP.replace("8080", port));
        assert_eq!(site.stored("own.json"), format!("{{\"a\":{port},\"b\":0}}\n"));
    }
    site.sh("cat mnt/app/name | tr a-z A-Z > mnt/app/name; sort -r mnt/app/hosts.yaml > mnt/app/hosts.yaml");
    assert_eq!(site.sh("cd mnt/app; cat name hosts/*"), "WEB\nc\nb\na\n");
}

fn an_empty_or_broken_save_changes_nothing(store: Store) {
    let site = store.app(&[]);
    site.sh_fails("false > mnt/app.yaml");
    eventually("the empty save is reported", || site.errors().contains("app.yaml: the save is empty"));
    for (script, report) in [
        (r#"/bin/echo '{"port": 1, "db": {' > mnt/app.json"#, "app.json: line 2, column 1"),
        (r#"echo '{"port": ]' > mnt/app.json"#, "app.json: line 1, column 10"),
        ("/bin/echo 'a: b: c' > mnt/app.yaml", "app.yaml: line 1, column 5"),
        ("/bin/echo 'pool = ' > mnt/app/db.toml", "app/db.toml: line 1"),
        ("/bin/echo junk > mnt/app.bin", "app.bin"),
        ("/bin/echo 'a: [' > mnt/new.yaml", "new.yaml: line"),
    ] {
        assert!(site.sh_fails(script).contains("Invalid argument"), "{script}");
        assert!(site.errors().lines().last().unwrap().contains(report), "{script}\n{}", site.errors());
    }
    assert_eq!((site.stored("app.yaml"), site.changes("app.yaml")), (APP.into(), 0));
    assert_eq!(site.list(""), "app.json app.bin app.yaml app");
    if store == Store::Local {
        let errors = site.errors();
        let kept = errors.rsplit_once("text kept in ").unwrap().1.trim_end().trim_end_matches(')');
        assert_eq!(std::fs::read_to_string(kept).unwrap(), "a: [\n");
    }
}

fn a_reader_keeps_its_version(store: Store) {
    let long = "x".repeat(300_000);
    let site = store.mount(&[("app.json", &format!(r#"{{"k":"{long}"}}"#))], &[]);
    let names = ["app/k", "app.json", "app.yaml"];
    let (before, readers) =
        (names.map(|name| site.read(name)), names.map(|name| std::fs::File::open(site.mnt.join(name))));
    site.sh("echo short > mnt/app/k");
    assert_eq!(names.map(|name| site.read(name)), ["short\n", r#"{"k":"short"}"#, "k: short\n"]);
    for (reader, before) in readers.into_iter().zip(before) {
        let mut text = String::new();
        reader.unwrap().read_to_string(&mut text).unwrap();
        assert!(text == before, "{} bytes of {}", text.len(), before.len());
    }
}

/// The old reader asks for its size, and leaves, while the next version is being rendered.
fn an_old_reader_leaves_no_stale_size_behind(store: Store) {
    let items = vec!["{\"a\":1}"; 60_000].join(",");
    let site = store.mount(&[("app.json", &format!(r#"{{"items":[{items}]}}"#))], &[]);
    for order in ["{ sleep 0.02; new; } & old", "new & sleep 0.02; old"] {
        let size = site.sh(&format!(
            "exec 3< mnt/app.yaml; echo line >> mnt/app/more
             new() {{ exec 3<&-; stat -c %s mnt/app.yaml; }}; old() {{ stat - <&3 > /dev/null; exec 3<&-; }}
             {order}; wait"
        ));
        assert_eq!(size.trim(), site.read("app.yaml").len().to_string(), "{order}");
    }
}

fn size_and_time_follow_the_data(store: Store) {
    let site = store.app(&[]);
    let stat = |name: &str| site.mnt.join(name).metadata().map(|meta| (meta.len(), meta.modified().unwrap())).unwrap();
    let names = ["app.json", "app.yaml", "app/db.toml", "app/db/pool"];
    let (before, untouched) = (names.map(stat), stat("app/name"));
    site.sh("echo 50 > mnt/app/db/pool");
    for (name, before) in names.into_iter().zip(before) {
        let (size, modified) = stat(name);
        assert!(size == before.0 + 1 && size == site.read(name).len() as u64 && modified > before.1, "{name}");
    }
    assert_eq!(stat("app/name"), untouched);
}

fn an_unlinked_view_returns_and_a_renamed_one_is_a_copy(store: Store) {
    let site = store.app(&[]);
    site.sh("rm mnt/app.json mnt/app/db.yaml; mv mnt/app.yaml mnt/copy.txt");
    assert_eq!([site.stored("app.yaml"), site.stored("copy.txt")], [APP; 2]);
    eventually("the views return", || {
        ["app.json", "app/db.yaml", "app.yaml"].iter().all(|name| site.mnt.join(name).exists())
    });
    site.sh("rm mnt/app.yaml; set -o noclobber; sed s/8080/1/ mnt/copy.txt > mnt/app.yaml");
    assert_eq!(site.stored("app.yaml"), APP.replace("8080", "1"));
}

fn a_corrupt_file_affects_no_other_and_can_be_repaired(store: Store) {
    let site = store.mount(&[("app.yaml", APP), ("bad.json", "{\"a\": 1,, }")], &[]);
    assert!(site.sh("ls -l mnt").contains("bad.json"));
    assert!(site.sh_fails("ls mnt/bad").contains("Input/output error"));
    site.sh_fails("/bin/echo 1 > mnt/bad/a");
    assert!(site.errors().contains("bad.json: line 1, column 9"), "{}", site.errors());
    assert_eq!([site.read("app/port"), site.read("bad.json")], ["8080\n", "{\"a\": 1,, }"]);
    site.sh("sed -i s/,,// mnt/bad.json");
    assert_eq!([site.read("bad/a"), site.stored("bad.json")], ["1\n", "{\"a\": 1 }"]);

    site.put("app.yaml", "port: [\n");
    eventually("the raw bytes show", || site.read("app.yaml") == "port: [\n");
    assert_eq!(site.read("app/port"), "8080\n");
    site.sh_fails("/bin/echo 1 > mnt/app/port");
    assert_eq!(site.stored("app.yaml"), "port: [\n");
}

fn saving_any_view_unchanged_changes_no_byte(store: Store) {
    let mut files = vec![("commented.yaml".to_string(), APP.to_string())];
    for format in ["json", "yaml", "toml"] {
        let kinds = Kinds { classes: false, non_finite: format != "json", ..Kinds::ALL };
        let codec = Codec::parse(format).unwrap();
        for (number, value) in samples(if store == Store::Local { 10 } else { 2 }, map(kinds, 3)).iter().enumerate() {
            let text = codec.encode(&codec.format.approximate(value), &Keyring::default()).unwrap();
            files.push((format!("{format}{number}.{format}"), String::from_utf8(text).unwrap()));
        }
    }
    let site = store.mount(&files.iter().map(|(name, text)| (name.as_str(), text.as_str())).collect::<Vec<_>>(), &[]);
    for (name, text) in &files {
        for format in registry::FORMATS {
            let view = site.mnt.join(name).with_extension(format.name());
            let shown = std::fs::read(&view).unwrap_or_else(|error| panic!("{view:?}: {error}\n{}", site.errors()));
            // Every format has a stand-in for what it cannot hold. Only TOML may have nothing to show, as it
            // leaves out nulls, and an empty save is refused.
            if shown.is_empty() {
                let json: serde_json::Value = site.json(name.split_once('.').unwrap().0).parse().unwrap();
                assert!(
                    format.name() == "toml" && json.as_object().unwrap().values().all(|value| value.is_null()),
                    "{view:?}"
                );
                continue;
            }
            let mut file = std::fs::File::create(&view).unwrap();
            std::io::Write::write_all(&mut file, &shown).unwrap();
            file.sync_all().unwrap_or_else(|error| panic!("{view:?}: {error}\n{}", site.errors()));
            assert_eq!(&site.read(name), text, "{view:?}");
        }
        assert_eq!(site.changes(name), 0, "{name}");
    }
}
