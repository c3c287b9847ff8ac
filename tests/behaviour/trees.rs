//! Tools that work on whole trees: cp, mv, rm, find, grep and tar.

use crate::site::{APP, Store};

on_both_stores!(
    cp_a_copies_data_exactly,
    find_grep_and_tar_work,
    rm_r_removes_what_was_named,
    adding_a_key_and_removing_it_restores_the_file,
    mv_renames_in_place_and_over_a_key_is_a_write,
    mv_works_between_hashes,
    a_listing_and_a_stat_follow_every_change,
);

const ODD: &str = r#"{"a/b":1,"":{"":[]},".":{},"%2F":"007","db":{"n":"12","t":"true","f":1.10,"e":"","z":null},
    "db.json":"1e3","l":[[],{},[null,"1"],2,3,4,5,6,7,8,9,10,11],"4913":"end\n","tmp":"\n","x~":1,".x.swp":"2","sedentary":3,
    "bytes":{"__BASE64__":"/wA="},"big":123456789012345678901234567890}"#;

fn cp_a_copies_data_exactly(store: Store) {
    let text = ODD.replacen("a/b", &"long/".repeat(80), 1);
    let mut site = store.mount(&[("a.json", &text), ("other.yaml", "")], &[]);
    site.sh("cp -a mnt/a mnt/b; cp -a mnt/a mnt/other/inside; diff -r mnt/a mnt/b");
    site.stop();
    site.start(&[]);
    assert_eq!(site.json("b"), site.json("a"));
    assert_eq!(site.json("other/inside"), site.json("a"));
    assert_eq!((site.stored("a.json"), site.files()), (text, "a.json b.json other.yaml".into()));
}

fn find_grep_and_tar_work(store: Store) {
    let site = store.mount(&[("app.yaml", APP), ("odd.json", ODD)], &[]);
    let found = site.sh("cd mnt/app; find . -type f -printf '%P=%s '");
    assert_eq!(found, "port=5 name=4 db/host=10 db/pool=2 hosts/0=2 hosts/1=2 hosts/2=2 ");
    assert_eq!(site.sh("grep -r local mnt/app"), "mnt/app/db/host:localhost\n");
    site.sh("tar -C mnt -cf all.tar .; mkdir out; tar -C out -xf all.tar; diff -r mnt out
        tar --xattrs -C mnt/odd -cf odd.tar .; mkdir mnt/back; tar --xattrs -C mnt/back -xf odd.tar; sync mnt/back");
    assert_eq!(site.json("back"), site.json("odd"));
}

fn rm_r_removes_what_was_named(store: Store) {
    let many = format!(r#"{{"keep":1,"l":{:?}}}"#, Vec::from_iter(0..150));
    let site = store.mount(&[("app.yaml", APP), ("odd.json", ODD), ("many.json", &many), ("sub/x.yaml", APP)], &[]);
    assert!(site.sh_fails("rmdir mnt/app/db").contains("not empty"));
    site.sh("rm -r mnt/app/db mnt/odd mnt/many/l mnt/sub; sync mnt");
    assert_eq!(site.stored("app.yaml"), "# The service\nport: 8080   # public\nname: 'web'\n\nhosts: [a, b, c]\n");
    assert_eq!((site.stored("many.json"), site.files()), (r#"{"keep":1}"#.into(), "app.yaml many.json".into()));
    site.sh("rm -rf mnt/*");
    assert_eq!((site.files(), site.list("")), ("".into(), "".into()));
}

fn adding_a_key_and_removing_it_restores_the_file(store: Store) {
    let files =
        [("a.yaml", APP), ("b.json", "{\n\t// why\n\t\"db\": {\"x\": 1,},\n}"), ("c.toml", "[db] # why\nx = 1\n")];
    let site = store.mount(&files, &[]);
    for (file, text) in files {
        site.sh(&format!("cd mnt/{}; echo 1 > k; mkdir db/m; echo 2 > db/m/k; sync .", &file[..1]));
        assert_ne!(site.stored(file), text);
        site.sh(&format!("cd mnt/{}; rm -r k db/m; sync .", &file[..1]));
        assert_eq!(site.stored(file), text);
    }
}

fn mv_renames_in_place_and_over_a_key_is_a_write(store: Store) {
    let site = store.app(&[]);
    site.sh("cd mnt/app; cat db/host; mv db database; mv port listen; echo 7 > new; mv new name; sync .");
    assert_eq!(site.stored("app.yaml"), APP.replace("db:", "database:").replace("port", "listen").replace("web", "7"));
    assert_eq!(site.read("app/database/host"), "localhost\n");
    site.sh("cd mnt/app; mv listen database/; mv hosts/0 first");
    let expected =
        r#"{"name":"7","database":{"host":"localhost","pool":5,"listen":8080},"hosts":["b","c"],"first":"a"}"#;
    assert_eq!(site.json("app"), expected);
    assert!(site.sh_fails("mv -T mnt/app/hosts mnt/app/database").contains("not empty"));
}

fn mv_works_between_hashes(store: Store) {
    let site = store.mount(&[("app.yaml", APP), ("other.json", "{}")], &[]);
    site.sh("mv mnt/app/port mnt/app/hosts mnt/other/; mv mnt/app/db mnt/db; mv mnt/app mnt/other/rest; sync mnt");
    assert_eq!(site.files(), "db.json other.json");
    assert_eq!(site.json("other"), r#"{"port":8080,"hosts":["a","b","c"],"rest":{"name":"web"}}"#);
    assert_eq!(site.json("db"), r#"{"host":"localhost","pool":5}"#);
}

fn a_listing_and_a_stat_follow_every_change(store: Store) {
    let site = store.mount(&[("app.json", r#"{"k":1}"#)], &[]);
    let look = || site.sh("cd mnt/app; find . -mindepth 1 \\( -type f -printf '%P=%s ' -o -printf '%P/ ' \\)");
    for (change, expected) in [
        (":", "k=2 "),
        ("echo 100 > app/k", "k=4 "),
        ("rm app/k; mkdir app/k; echo 1 > app/k/x", "k/ k/x=2 "),
        (r#"echo '{"k": "file again", "n": []}' > app.yaml"#, "k=11 n/ "),
        (r#"echo '{"k": {"y": 10}}' > app.json"#, "k/ k/y=3 "),
        (
            r#"ls app/k/; echo '{"k": 1}' > app.json; cat app/k; echo '{"k": {"y": 10}}' > app.json; cat app/k/y"#,
            "k/ k/y=3 ",
        ),
        (r#"echo {} > app.json; mkdir app/k; echo 10 > app/k/y"#, "k/ k/y=3 "),
        ("mv app/k app/j; echo 1 > app/k", "j/ j/y=3 k=2 "),
        ("rm -r app; mkdir app; mkdir app/j", "j/ "),
    ] {
        site.sh(&format!("cd mnt; {change}"));
        assert_eq!([look(), look()], [expected; 2], "{change}");
    }
}
