use crate::layers::Person;
use crate::support::mount::Mount;

const APP: &str = "# settings\ndb:\n  port: 5432  # usual\n  none: null\nhosts: [a, b]\nquote: it's $(here)\n";

#[test]
fn php_and_the_shell_read_and_write_views_of_a_yaml_hash() {
    let mount = Mount::new(&[("app.yaml", APP)], &[]);
    mount.sh(r#"php -r '$app = unserialize(file_get_contents("mnt/app.phpser"));
        $app["db"]["port"] += 1000; file_put_contents("mnt/app.phpser", serialize($app));'"#);
    assert_eq!(mount.stored("app.yaml"), APP.replace("5432", "6432"));
    assert_eq!(mount.sh(r#"dash -c '. mnt/app.env; echo "$db_port $hosts_1 $quote"'"#), "6432 b it's $(here)\n");
    let mut port = 6432;
    for view in ["env", "ini", "xml"] {
        mount.sh(&format!("sed -i s/{port}/{}/ mnt/app.{view}", port + 1));
        port += 1;
        assert_eq!(mount.stored("app.yaml"), APP.replace("5432", &port.to_string()), "{view}");
    }
    mount.sh("for view in phpser msgpack cbor bencode xml ini env json.gz; do cp mnt/app.$view copy; cp copy mnt/app.$view; done");
    assert_eq!(mount.stored("app.yaml"), APP.replace("5432", &port.to_string()));
}

#[test]
fn a_php_file_edited_as_yaml_loads_in_php() {
    let mount = Mount::new(&[("session", include_str!("../samples/legacy/cart.phpser"))], &[]);
    assert_eq!(mount.read("session/cart/id:Cart:private"), "7\n");
    let loaded = mount.sh(
        r#"sed -i 's/4\.5/9.25/; 1i first: [1, 2]' mnt/session.yaml
        echo milk > mnt/session/again/items/2
        php -r 'class Cart { public $items; protected $total; private $id; function sum() { return $this->total + $this->id; } }
            $v = unserialize(file_get_contents("store/session"));
            echo json_encode([$v["first"], $v["cart"]->sum(), $v["cart"]->items[2], $v["cart"] === $v["again"]]);'"#,
    );
    assert_eq!(loaded, r#"[[1,2],16.25,"milk",true]"#);
}

#[test]
fn nested_keys_can_be_made_in_a_new_hash() {
    for name in ["msgpack", "cbor", "bencode", "xml", "ini"] {
        let mount = Mount::new(&[], &["--format", name]);
        let read = mount.sh(&format!(
            "mkdir mnt/app mnt/app/db; echo me > mnt/app/db/user; mv mnt/app/db/user mnt/app/db/owner; sync mnt/app
            persistfs convert store/app.{name} - --to yaml"
        ));
        assert_eq!(read, "db:\n  owner: me\n", "{name}");
    }
}

#[test]
fn an_empty_toml_hash_is_an_empty_file_and_empty_views_can_be_saved() {
    let mount = Mount::new(&[("other.json", "{}")], &["--format", "toml"]);
    mount.sh("mkdir mnt/app; for view in app other; do cp mnt/$view.toml copy; cp copy mnt/$view.toml; done");
    assert_eq!([mount.stored("app.toml"), mount.stored("other.json"), mount.errors()], ["", "{}", ""]);
    assert_eq!(mount.sh("echo 1 > mnt/app/a; sync mnt/app; cat store/app.toml"), "a = 1\n");
    mount.sh_fails("cp copy mnt/app.toml");
}

#[test]
fn a_flat_file_stays_a_hash_without_its_last_key() {
    for (name, line) in [("ini", "a = 1\n"), ("env", "a=1\n")] {
        let mut mount = Mount::new(&[], &["--format", name]);
        let add = format!("echo 1 > mnt/app/a; sync mnt/app; cat store/app.{name}");
        assert_eq!(mount.sh(&format!("mkdir mnt/app; {add}; rm mnt/app/a")), line);
        mount.stop();
        mount.start(&[]);
        assert_eq!(mount.sh(&add), line);
    }
}

#[test]
fn a_hash_in_any_format_can_be_removed() {
    let mut mount = Mount::unmounted(&[]);
    mount.sh(r#"for name in json yaml toml bin dumper storable serializer phpser msgpack cbor bencode xml ini env; do
            echo '{"c": {"k": "1"}}' | persistfs convert - store/$name.$name 2> /dev/null
        done"#);
    mount.start(&[]);
    mount.sh("rm -r mnt/xml/c; mkdir mnt/xml/d; echo 2 > mnt/xml/d/k; sync mnt/xml");
    assert!(mount.stored("xml.xml").ends_with("?>\n<d>\n  <k>2</k>\n</d>\n"), "{}", mount.stored("xml.xml"));
    assert_eq!(mount.sh("ls -d mnt/*/ | wc -l; for hash in mnt/*/; do rm -r $hash; done; ls store"), "14\n");
}

#[test]
fn unsuitable_files_pass_through_and_suitable_ones_keep_their_text() {
    let unsuitable = [("page.xml", "<p>a <b>b</b></p>\n"), ("my.ini", "[s]\nskip-this\n"), ("run.env", "A=$(date)\n")];
    let suitable =
        [("a.xml", "<c><!-- why --><k>1</k></c>"), ("b.ini", "[c]\nk = 1 ; why\n"), ("c.env", "export k=1 # why\n")];
    let mount = Mount::new(&[unsuitable, suitable].concat(), &[]);
    mount.sh("echo 2 | tee mnt/a/c/k mnt/b/c/k mnt/c/k; sync mnt/a mnt/b mnt/c");
    for (name, text) in suitable {
        assert_eq!(mount.stored(name), text.replace('1', "2"));
    }
    for (name, text) in unsuitable {
        assert_eq!(mount.read(name), text);
        mount.sh(&format!("test ! -e mnt/{}; echo more >> mnt/{name}", name.split('.').next().unwrap()));
        assert_eq!(mount.stored(name), format!("{text}more\n"));
    }
}

#[test]
fn a_compressed_hash_keeps_its_text_and_a_bomb_harms_nothing() {
    let mut mount = Mount::unmounted(&[]);
    mount.sh(r#"echo '{ "k":1 }' | gzip > store/app.json.gz
        head -c 1M /dev/zero | gzip > part; cat $(printf 'part %.0s' {1..2000}) > store/bomb.json.gz"#);
    mount.start(&[]);
    assert!(mount.sh_fails("cat mnt/bomb/k").contains("bomb"));
    assert!(mount.errors().contains("larger than the limit"), "{}", mount.errors());
    assert_eq!(mount.sh("echo 2 > mnt/app/k; gzip -dc store/app.json.gz; cat mnt/app.json"), "{ \"k\":2 }\n".repeat(2));
}

#[test]
fn an_encrypted_hash_leaves_no_plaintext() {
    let me = Person::new();
    let mut mount = Mount::unmounted(&[]);
    let key = mount.root.join("key");
    std::fs::write(&key, &me.identity).unwrap();
    mount.sh(&format!("echo 'token: PLAIN-0' | age -a -r {} > store/vault.yaml.age", me.recipient));
    mount.start(&["--identity", key.to_str().unwrap()]);
    // Checked after every step, since a journal or a temporary file would not last.
    mount.sh(r#"clean() { if grep -rl PLAIN store daemon.log mnt/.persistfs/errors >&2; then exit 1; fi; }
        echo PLAIN-1 > mnt/vault/token; clean
        sed -i s/PLAIN-1/PLAIN-2/ mnt/vault.yaml; clean
        sed -i s/PLAIN-2/PLAIN-3/ mnt/vault.json; clean
        for view in json yaml toml xml ini env phpser; do
            if /bin/echo '{"token": "PLAIN-bad' > mnt/vault.$view 2> /dev/null; then exit 1; fi; clean
        done
        cp mnt/vault.yaml mnt/.vault.yaml.swp; cp mnt/vault.yaml mnt/vault.yaml~; clean
        for n in {1..400}; do echo PLAIN-$n > mnt/vault/k$n; ((n % 100)) || clean; done"#);
    mount.stop();
    let stored = mount.sh("age -d -i key store/vault.yaml.age");
    assert!(stored.starts_with("token: PLAIN-3\n") && stored.ends_with("k400: PLAIN-400\n"), "{stored}");
    assert_eq!(mount.sh("grep -rl PLAIN store daemon.log || head -c 14 store/vault.yaml.age"), "-----BEGIN AGE");
}

#[test]
fn an_encrypted_hash_needs_its_identity_and_all_its_recipients() {
    let (me, other) = (Person::new(), Person::new());
    let mut mount = Mount::unmounted(&[]);
    let key = mount.root.join("key").display().to_string();
    std::fs::write(&key, &me.identity).unwrap();
    std::fs::write(mount.root.join("other"), &other.identity).unwrap();
    mount.sh(&format!(
        "echo 'k: 1' | age -r {} -r {} | tee before > store/vault.yaml.age",
        me.recipient, other.recipient
    ));

    mount.start(&[]);
    assert!(mount.sh_fails("cat mnt/vault/k").contains("Permission denied"));
    mount.stop();

    mount.start(&["--identity", &key]);
    mount.sh_fails("/bin/echo 2 > mnt/vault/k");
    assert!(mount.errors().contains("--recipient"), "{}", mount.errors());
    assert_eq!(mount.sh("cmp before store/vault.yaml.age; cat mnt/vault/k"), "1\n");
    mount.stop();

    mount.start(&["--identity", &key, "--recipient", &other.recipient]);
    assert_eq!(mount.sh("echo 2 > mnt/vault/k; age -d -i other store/vault.yaml.age"), "k: 2\n");
}

#[test]
fn convert_writes_to_views_and_makes_hashes() {
    let mount = Mount::new(&[("app.yaml", APP)], &[]);
    mount.sh(r#"echo '{"port": 1, "none": null}' | persistfs convert - mnt/app/db.cbor
        persistfs convert mnt/app.msgpack mnt/copy.json"#);
    assert_eq!(mount.stored("app.yaml"), APP.replace("5432", "1"));
    assert_eq!(mount.sh("cat mnt/copy/db/port; ls -A store"), "1\napp.yaml\ncopy.json\n");
}
