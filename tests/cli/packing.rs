//! `unpack` and `pack`: a hash as real files, and back.

use crate::sandbox::Sandbox;

const YAML: &str = "# top\nzip: \"12345\"  # five digits\nratio: 1.10\nnone:\nempty: {}\nby_number: {'0': a}\n\
    list:\n  - a  # first\n  - b  # second\n  - 3  # third\ntext: |\n  two\n  lines\nold: x\n";

fn odd_json() -> String {
    let long = "k".repeat(300);
    let keys = [&long, "..", ".", "", "../out", "/etc/x", "a\\u0000", "x~", ".#unpacking", "%value", ".git", "db.json"];
    let entries: String = keys.iter().map(|key| format!("\"{key}\": {{\"{key}\": \"007\"}}, ")).collect();
    let deep = format!("{}1{}", "{\"twenty-letters-a-key\": ".repeat(300), "}".repeat(300));
    let types = r#"[1.10, "1", "true", "", null, [], {}, {"0": 1}, {"__BASE64__": "YQo="}, "a\n"]"#;
    format!("{{{entries}\"z\": {deep}, \"db\": {types}}}")
}

#[test]
fn unpack_makes_the_files_that_the_mount_shows() {
    let script = "persistfs mount store mnt; persistfs unpack store/app.yaml keys; diff -r keys mnt/app
        types() { (cd $1; getfattr -n user.type . zip ratio none empty list list/2); }; diff <(types keys) <(types mnt/app)
        ls keys | wc -l";
    assert_eq!(Sandbox::new(&[("app.yaml", YAML)]).sh(script), "8\n");
}

#[test]
fn any_key_and_type_comes_back_and_nothing_is_made_outside() {
    let script = "mkdir -p a/b; persistfs unpack store/odd.json a/b/keys; find a -maxdepth 2 | sort
        persistfs pack a/b/keys new.json; cmp <(persistfs get store/odd.json) new.json
        cp store/odd.json before; persistfs pack a/b/keys store/odd.json; cmp before store/odd.json
        echo '\"one\"' | persistfs unpack - single --exact; ls single; persistfs pack single - --exact
        echo '[]' | persistfs unpack - list; persistfs pack list -";
    assert_eq!(Sandbox::new(&[("odd.json", &odd_json())]).sh(script), "a\na/b\na/b/keys\n%value\n\"one\"\n[]\n");
}

#[test]
fn packing_onto_the_original_changes_only_what_differs_with_or_without_attributes() {
    for copy in ["cp -a", "cp -r"] {
        let script = format!(
            "persistfs unpack store/app.yaml first; {copy} first keys; git init -q keys; inode=$(stat -c %i store/app.yaml)
            persistfs pack keys store/app.yaml; [ $inode = $(stat -c %i store/app.yaml) ]
            echo 54321 > keys/zip; cp keys/zip keys/zip~; rm keys/old keys/list/0; echo 4 > keys/list/2; echo 7 > keys/new
            persistfs pack keys store/app.yaml; cat store/app.yaml"
        );
        let expected = YAML.replace("12345", "54321").replace("  - a  # first\n", "").replace("- 3", "- 4");
        assert_eq!(Sandbox::new(&[("app.yaml", YAML)]).sh(&script), expected.replace("old: x", "new: 7"), "{copy}");
    }
}

#[test]
fn a_directory_made_by_hand_is_packed() {
    let script = "mkdir -p keys/{list,map}; for n in {0..10}; do echo $n > keys/list/$n; done; echo x > keys/map/80
        echo 007 > keys/zip; chmod 600 keys/zip; persistfs pack keys new.json; jq -c . new.json; stat -c %a new.json";
    let expected = "{\"list\":[0,1,2,3,4,5,6,7,8,9,10],\"map\":{\"80\":\"x\"},\"zip\":\"007\"}\n600\n";
    assert_eq!(Sandbox::new(&[]).sh(script), expected);
}

#[test]
fn objects_and_dates_keep_their_kind() {
    let files = [("a.phpser", "a:1:{s:1:\"p\";O:5:\"Point\":1:{s:1:\"x\";i:1;}}"), ("b.toml", "day = 2024-02-29\n")];
    let script = "for file in a.phpser b.toml; do
            persistfs unpack store/$file $file.d; persistfs pack $file.d $file; cmp $file store/$file
        done; getfattr --only-values -n user.class a.phpser.d/p";
    assert_eq!(Sandbox::new(&files).sh(script), "Point");
}

#[test]
fn what_cannot_be_a_key_is_refused_and_the_file_stays() {
    let sandbox = Sandbox::new(&[("app.yaml", YAML)]);
    for (spoil, code, words) in [
        ("ln -s ../store/app.yaml keys/link", 5, "keys/link: a link"),
        ("ln -s ../../store keys/empty/link", 5, "keys/empty/link: a link"),
        ("mkfifo keys/pipe", 5, "keys/pipe"),
        ("touch keys/$'\\xff'", 5, "UTF-8"),
        ("rm -r keys", 5, "No such file"),
        ("touch keys/list/last", 1, "key list/last: this is in a list"),
        ("touch keys/a.b keys/a%2Eb", 1, "the same key"),
        ("touch keys/%value", 1, "only file"),
    ] {
        let script =
            format!("rm -rf keys; persistfs unpack store/app.yaml keys; {spoil}; persistfs pack keys store/app.yaml");
        sandbox.says(&script, code, &[words]);
    }
    sandbox.says("persistfs unpack store/app.yaml keys", 1, &["keys: is not empty"]);
    sandbox.says("persistfs pack store store/app.yaml", 1, &["inside the directory"]);
    let too_small = "mkdir small; mount -t tmpfs -o nr_inodes=5 small small; persistfs unpack store/app.yaml small";
    sandbox.says(too_small, 1, &["No space left", "incomplete"]);
    sandbox.says("persistfs pack small store/app.yaml", 5, &["did not finish"]);
    assert_eq!(sandbox.files.stored("app.yaml"), YAML);
}
