//! Key files: their text, types and names.

use std::os::unix::fs::FileExt;

use crate::site::{APP, Store};

on_both_stores!(
    a_key_reads_as_its_text_and_a_newline,
    a_key_keeps_its_type_and_a_new_one_is_inferred,
    the_type_attribute_shows_and_changes_the_type,
    exact_adds_and_drops_no_newline,
    bytes_are_kept_exactly,
    append_truncate_and_writes_in_the_middle_work,
    odd_keys_have_reversible_names,
    list_items_keep_their_numbers_until_a_reload,
    a_scalar_an_empty_file_and_many_documents_are_hashes,
    links_and_devices_are_refused,
    a_value_that_the_format_cannot_hold_is_refused,
    writing_under_an_alias_changes_that_place_only,
);

fn a_key_reads_as_its_text_and_a_newline(store: Store) {
    let text =
        r#"{"z": 1.10, "big": 123456789012345678901234567890, "a": "two\nlines", "none": null, "e": "", "on": true}"#;
    let site = store.mount(&[("app.json", text)], &[]);
    assert_eq!(site.list("app"), "z big a none e on");
    assert_eq!(
        site.sh("cd mnt/app; cat z big a none e on"),
        "1.10\n123456789012345678901234567890\ntwo\nlines\n\ntrue\n"
    );
    assert_eq!(site.sh("cd mnt/app; stat -c %s z none e"), "5\n0\n1\n");
    assert!(site.sh_fails("cat mnt/app/missing").contains("No such file"));
    assert!(site.sh_fails("cat mnt/app/z/below").contains("Not a directory"));
}

fn a_key_keeps_its_type_and_a_new_one_is_inferred(store: Store) {
    let site = store.mount(&[("app.json", r#"{"zip":"1","name":"x","n":1,"f":1.5,"b":true,"w":1,"none":null}"#)], &[]);
    site.sh("cd mnt/app; echo 007 > zip; echo true > name; echo -2 > n; echo 1.10 > f; echo false > b; echo many > w
        echo 5 > none; mkdir new; cd new; touch null
        for text in 12 1.5 true 007 1.10 no 1e3 null ''; do echo $text > k$text; done");
    let new = r#"{"null":null,"k12":12,"k1.5":1.5,"ktrue":true,"k007":"007","k1.10":"1.10","kno":"no","k1e3":"1e3","knull":"null","k":""}"#;
    let old = r#""zip":"007","name":"true","n":-2,"f":1.10,"b":false,"w":"many","none":5"#;
    assert_eq!(site.json("app"), format!(r#"{{{old},"new":{new}}}"#));
}

fn the_type_attribute_shows_and_changes_the_type(store: Store) {
    let site = store.app(&[]);
    let types = "cd mnt/app; for key in port name db hosts; do getfattr --only-values -n user.type $key; echo; done";
    assert_eq!(site.sh(types), "integer\nstring\nmap\nlist\n");
    site.sh("cd mnt/app; setfattr -n user.type -v string port; mkdir l; setfattr -n user.type -v list l; echo x > l/0");
    assert_eq!(site.sh("jq -c '[.port, .l]' mnt/app.json"), "[\"8080\",[\"x\"]]\n");
    let before = site.stored("app.yaml");
    for (kind, key) in [("integer", "name"), ("list", "db"), ("map", "port"), ("colour", "port")] {
        assert!(site.sh_fails(&format!("setfattr -n user.type -v {kind} mnt/app/{key}")).contains("Invalid argument"));
        assert!(site.errors().lines().last().unwrap().contains("app"), "{}", site.errors());
    }
    assert_eq!(site.stored("app.yaml"), before);
}

fn exact_adds_and_drops_no_newline(store: Store) {
    let site = store.mount(&[("app.json", r#"{"a":"x","b":"y","n":1}"#)], &["--exact"]);
    assert_eq!(site.sh("cd mnt/app; cat a n; echo z > a; : > b; printf 2 > n"), "x1");
    assert_eq!(site.stored("app.json"), r#"{"a":"z\n","b":"","n":2}"#);
}

fn bytes_are_kept_exactly(store: Store) {
    let mut site = store.mount(&[("a.json", "{}"), ("b.yaml", ""), ("c.toml", "")], &[]);
    site.sh(r"printf '\xff\x00\xfe\n' > blob; for hash in a b c; do cp blob mnt/$hash/k; done");
    site.stop();
    site.start(&[]);
    site.sh("for hash in a b c; do cmp blob mnt/$hash/k; done");
    assert_eq!(site.json("b"), r#"{"k":{"__BASE64__":"/wD+Cg=="}}"#);
}

fn append_truncate_and_writes_in_the_middle_work(store: Store) {
    let site = store.mount(&[("app.json", r#"{"a":"one","b":"abcdef","c":"abcdef","d":"abcdef"}"#)], &[]);
    site.sh("cd mnt/app; echo two >> a; truncate -s 2 b; perl -e 'truncate q(d), 3 or die $!'; echo first >> e");
    let file = std::fs::File::options().read(true).write(true).open(site.mnt.join("app/c")).unwrap();
    file.write_all_at(b"XY", 1).unwrap();
    let mut own = [0; 7];
    file.read_exact_at(&mut own, 0).unwrap();
    assert_eq!((&own, site.read("app/c").as_str()), (b"aXYdef\n", "abcdef\n"));
    file.sync_all().unwrap();
    assert_eq!(site.stored("app.json"), r#"{"a":"one\ntwo","b":"ab","c":"aXYdef","d":"abc","e":"first"}"#);
}

fn odd_keys_have_reversible_names(store: Store) {
    let long = "é".repeat(200);
    let text =
        format!(r#"{{"a/b":1,"\u0000":2,".":3,"..":4,"":5,"%2F":6,"50%":7,"db":{{}},"db.json":8,"x~":9,"{long}":10}}"#);
    let site = store.mount(&[("app.json", &text)], &[]);
    let listed = site.list("app");
    let (names, shortened) = listed.rsplit_once(' ').unwrap();
    assert_eq!(names, "a%2Fb %00 %2E %2E%2E %empty %252F 50% db db%2Ejson x%7E");
    assert_eq!(site.read(&format!("app/{shortened}")), "10\n");
    assert_eq!(site.read("app/db.json"), "{}\n");
    site.sh("cd mnt/app; for name in *; do [ -d $name ] || echo 0 > $name; done; echo 1 > ..%2F..%2Fup; sync .");
    assert_eq!(site.sh("jq -c '[length, .[\"../../up\"], ([.[] | numbers] | add)]' mnt/app.json"), "[12,1,1]\n");
    assert!(site.sh_fails(r"touch mnt/app/$'\xff'").contains("Invalid argument"));
    assert_eq!(site.files(), "app.json");
}

fn list_items_keep_their_numbers_until_a_reload(store: Store) {
    let mut site = store.mount(&[("app.json", r#"{"l":["a","b","c","d"]}"#)], &[]);
    site.sh("cd mnt/app/l; rm 1 2; echo z > 20; echo y > 10");
    assert_eq!(site.list("app/l"), "0 3 10 20");
    assert_eq!(site.stored("app.json"), r#"{"l":["a","d","y","z"]}"#);
    site.sh("cd mnt/app/l; mv 20 1; echo D > 3");
    for name in ["x", "01", "-1"] {
        assert!(site.sh_fails(&format!("touch mnt/app/l/{name}")).contains("Invalid argument"));
    }
    site.stop();
    site.start(&[]);
    assert_eq!(site.sh("cd mnt/app/l; grep . *"), "0:a\n1:z\n2:D\n3:y\n");
}

fn a_scalar_an_empty_file_and_many_documents_are_hashes(store: Store) {
    let site = store.mount(&[("one.json", "42\n"), ("none.yaml", ""), ("many.yaml", "a: 1\n---\na: 2\n")], &[]);
    assert_eq!([site.list("one"), site.list("none"), site.list("many")], ["%value", "", "0 1"]);
    site.sh("cd mnt; echo 43 > one/%value; echo 1 > none/k; echo 3 > many/1/a");
    assert_eq!(
        ["one.json", "none.yaml", "many.yaml"].map(|file| site.stored(file)),
        ["43\n", "k: 1\n", "a: 1\n---\na: 3\n"]
    );
}

fn links_and_devices_are_refused(store: Store) {
    let site = store.app(&[]);
    for command in ["ln -s port link", "ln port link", "mkfifo pipe"] {
        assert!(site.sh_fails(&format!("cd mnt/app; {command}")).contains("not permitted"), "{command}");
    }
    assert_eq!(site.stored("app.yaml"), APP);
}

fn a_value_that_the_format_cannot_hold_is_refused(store: Store) {
    let site = store.mount(&[("app.toml", "a = 1\n")], &[]);
    assert!(site.sh_fails("cp /dev/null mnt/app/b").contains("Invalid argument"));
    assert!(site.errors().contains("app.toml: key b"), "{}", site.errors());
    assert_eq!((site.list("app"), site.stored("app.toml")), ("a".into(), "a = 1\n".into()));
}

fn writing_under_an_alias_changes_that_place_only(store: Store) {
    let site = store.mount(&[("app.yaml", "base: &base\n  x: 1\n  z: 1\none:\n  <<: *base\ntwo: *base\n")], &[]);
    let show = "cd mnt/app; cat {base,one,two}/{x,z} | xargs";
    assert_eq!(site.sh(show), "1 1 1 1 1 1\n");
    site.sh("echo 2 > mnt/app/base/x");
    assert_eq!(site.sh(show), "2 1 2 1 2 1\n");
    site.sh("echo 3 > mnt/app/one/z");
    assert_eq!(site.sh(show), "2 1 2 3 2 1\n");
    assert_eq!(site.stored("app.yaml"), "base: &base\n  x: 2\n  z: 1\none:\n  <<: *base\n  z: 3\ntwo: *base\n");
}
