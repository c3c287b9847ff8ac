//! Tags and YAML 1.1 booleans through a mount, as PyYAML then sees the file.

use serde_json::{Value, json};

use crate::support::mount::Mount;

const TEMPLATE: &str = "\
name: !Ref Bucket # the bucket
url: !Join
  - ''
  - [https://, !GetAtt Site.Host, !Port 80, !Blank ]
key: !vault |
  one
  two
become: yes
plain: text
spare: {}
";

/// Shows a value with a tag as a map from that tag to what the tag's program would be given.
const READER: &str = "\
import json, sys, yaml
def tagged(loader, _, node):
    if isinstance(node, yaml.ScalarNode): return {node.tag: loader.construct_scalar(node)}
    build = loader.construct_mapping if isinstance(node, yaml.MappingNode) else loader.construct_sequence
    return {node.tag: build(node, deep=True)}
yaml.SafeLoader.add_multi_constructor('!', tagged)
print(json.dumps(yaml.safe_load(open(sys.argv[1]))))
";

fn mount() -> Mount {
    Mount::new(&[("app.yaml", TEMPLATE), ("other.yaml", "old: x\n"), ("plain.json", "{}\n")], &[])
}

fn by_pyyaml(mount: &Mount, hash: &str) -> Value {
    mount.sh(&format!("sync mnt/{hash}"));
    let output =
        mount.command("/usr/bin/python3").args(["-c", READER, &format!("store/{hash}.yaml")]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn the_attribute_shows_and_sets_a_tag() {
    let mount = mount();
    let shown = mount.sh("cd mnt/app; cat name; getfattr -d -m user.tag name url url/1/1 plain . | grep .");
    let expected = "Bucket\n# file: name\nuser.tag=\"!Ref\"\n# file: url\nuser.tag=\"!Join\"\n\
                    # file: url/1/1\nuser.tag=\"!GetAtt\"\n";
    assert_eq!(shown, expected);
    mount.sh("cd mnt/app; setfattr -n user.tag -v '!secret' plain; setfattr -n user.tag -v '!Sub' name
              setfattr -x user.tag url; setfattr -n user.tag -v '!m' spare; sync .");
    let wanted =
        TEMPLATE.replace("text", "!secret text").replace("!Ref", "!Sub").replace(" !Join", "").replace("{}", "!m {}");
    assert_eq!(mount.stored("app.yaml"), wanted);

    assert!(mount.sh_fails("setfattr -x user.tag mnt/app/become").contains("No such attribute"));
    assert!(mount.sh_fails("setfattr -n user.tag -v 'a b' mnt/app/become").contains("Invalid argument"));
    assert!(mount.errors().contains("that is not a YAML tag"), "{}", mount.errors());
    assert_eq!(mount.stored("app.yaml"), wanted);
}

#[test]
fn moves_and_copies_keep_tags() {
    let mount = mount();
    let before = by_pyyaml(&mount, "app");
    mount.sh("cd mnt; cp -a app/name app/url app/key other/; rsync -aX app/name app/url app/spare/");
    let (other, app) = (by_pyyaml(&mount, "other"), by_pyyaml(&mount, "app"));
    assert_eq!(other, json!({"old": "x", "name": before["name"], "url": before["url"], "key": before["key"]}));
    assert_eq!(app["spare"], json!({"name": before["name"], "url": before["url"]}));

    mount.sh("cd mnt; mv app/name other/old; mv app/url other/moved; mv app/become other/; mv app/key app/plain");
    let (other, app) = (by_pyyaml(&mount, "other"), by_pyyaml(&mount, "app"));
    assert_eq!([&other["old"], &other["moved"], &other["become"]], [&before["name"], &before["url"], &json!(true)]);
    assert_eq!(app["plain"], before["key"]);

    // An editor might have chosen these names.
    mount.sh("cd mnt/other; mv name name~; mv name~ one; mv old old.tmp; mv old.tmp two; cp -a one .one.tmp; mv .one.tmp three");
    let other = by_pyyaml(&mount, "other");
    assert_eq!([&other["one"], &other["two"], &other["three"]], [&before["name"]; 3]);
    mount.sh("cd mnt/other; cp -a one moved/+");
    assert_eq!(by_pyyaml(&mount, "other")["moved"]["!Join"][2], before["name"]);
}

#[test]
fn every_way_of_writing_a_key_keeps_its_tag() {
    let mount = mount();
    for (number, save) in [
        "echo v0 > name",
        "sed -i s/v0/v1/ name",
        "vim -es -u NONE -c s/v1/v2/ -c wq name",
        "echo v3 > new; mv new name",
        "echo v4 > ../../v; cp -a ../../v name",
    ]
    .iter()
    .enumerate()
    {
        mount.sh(&format!("cd mnt/app; {save}; sync ."));
        assert_eq!(mount.stored("app.yaml"), TEMPLATE.replace("Bucket", &format!("v{number}")), "{save}");
    }
}

#[test]
fn a_key_that_is_moved_in_a_view_keeps_its_tag() {
    let mount = mount();
    let before = by_pyyaml(&mount, "app");
    mount.sh("jq '.spare = {id: .name, url} | del(.name, .url)' mnt/app.json > new; cat new > mnt/app.json");
    assert_eq!(by_pyyaml(&mount, "app")["spare"], json!({"id": before["name"], "url": before["url"]}));
    mount.sh("sed 's/^id:/name:/' mnt/app/spare.yaml > new; cat new > mnt/app/spare.yaml");
    assert_eq!(by_pyyaml(&mount, "app")["spare"], json!({"name": before["name"], "url": before["url"]}));
}

#[test]
fn a_hash_without_tags_refuses_a_move_and_reports_a_copy() {
    let mount = mount();
    mount.sh_fails("mv mnt/app/url mnt/plain/");
    assert!(mount.errors().contains("key url: only YAML can hold its tag"), "{}", mount.errors());
    mount.sh("cp -a mnt/app/name mnt/plain/; sync mnt/plain; cp -a mnt/app/name mnt/notes.txt");
    assert!(mount.errors().lines().last().unwrap().contains("only YAML can hold its tag"), "{}", mount.errors());
    assert_eq!(mount.sh("jq -c . store/plain.json"), "{\"name\":\"Bucket\"}\n");
    assert_eq!(mount.stored("app.yaml"), TEMPLATE);
}

#[test]
fn a_boolean_stays_one_for_a_yaml_1_1_reader() {
    for mode in ["auto", "close", "manual"] {
        let text = "a: yes\nb: Off\nc: true\nd: true\ne: 'no'\nf: on\n";
        let mount = Mount::new(&[("app.yaml", text)], &["--commit", mode]);
        mount.sh(
            "cd mnt/app; echo false > a; echo true > b; echo no > c; echo False > d; echo yes > e; sed -i s/on/off/ f",
        );
        let wanted = json!({"a": false, "b": true, "c": false, "d": false, "e": "yes", "f": false});
        assert_eq!(by_pyyaml(&mount, "app"), wanted, "{mode}");
    }
}

#[test]
fn what_is_moved_or_copied_keeps_its_meaning_for_a_yaml_1_1_reader() {
    let text = "src:\n  mode: 0644\n  zip: '0644'\n  at: 12:30\n  many: 1_000\n  days: [2020-01-01, '2020-01-02']\n  become: yes\n  \
        sha: 12e34\n  on: push\n  200: ok\n  'no': text\ndst:\n  x: 1\n";
    let changes = [
        "mv src dst/",
        "mkdir dst/src; mv src/* dst/src/",
        "cp -a src dst/",
        "mkdir dst/src; cp src.yaml dst/src.yaml",
        "sed -i 's/^.src.$/[dst.src]/' ../HASH.toml",
    ];
    let names = ["a.yaml", "b.yaml", "c.yaml", "d.yaml", "e.yaml", "f.yaml"];
    let mount = Mount::new(&names.map(|name| (name, text)), &["--commit", "close"]);
    let read = |name: &str, place: &str| {
        mount.sh(&format!("/usr/bin/python3 -c 'import yaml; print(sorted(map(repr, yaml.safe_load(open(\"store/{name}\")){place}.items())))'"))
    };
    let wanted = read("a.yaml", r#"["src"]"#);
    for (name, change) in names.into_iter().zip(changes) {
        mount.sh(&format!("cd mnt/{}; {}", &name[..1], change.replace("HASH", &name[..1])));
        assert_eq!(read(name, r#"["dst"]["src"]"#), wanted, "{change}");
    }
    mount.sh("cd mnt/f; mv src/many dst/count; mv src/200 src/201; echo yes > dst/answer; echo 0644 > dst/code");
    let added = "  x: 1\n  count: 1_000\n  answer: \"yes\"\n  code: \"0644\"\n";
    assert_eq!(
        mount.stored("f.yaml"),
        text.replace("  many: 1_000\n", "").replace("200", "201").replace("  x: 1\n", added)
    );
}
