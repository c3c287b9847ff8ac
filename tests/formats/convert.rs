use crate::layers::Person;
use crate::support::mount::Mount;

/// A folder to run commands in; `convert` needs no mount.
fn folder(files: &[(&str, &str)]) -> Mount {
    let folder = Mount::unmounted(&[]);
    files.iter().for_each(|(name, text)| std::fs::write(folder.root.join(name), text).unwrap());
    folder
}

#[test]
fn data_survives_a_chain_of_formats_and_layers() {
    let text = r#"{"db":{"port":5432,"hosts":["a","é"]},"zip":"007"}"#;
    let output = folder(&[("0.json", text)]).sh(
        "from=0.json
        for to in 1.yaml.gz 2.toml 3.phpser.zst 4.msgpack 5.cbor 6.xml 7.bin 8.dumper 9.storable a.serializer b.bencode; do
            persistfs convert $from $to; from=$to
        done
        persistfs convert $from - --to json",
    );
    assert_eq!(crate::json(&output), crate::json(text));
}

#[test]
fn the_format_comes_from_flag_then_name_then_content() {
    let folder = folder(&[("cache", r#"a:1:{s:1:"k";i:1;}"#), ("misnamed.json", "k: 2\n"), ("notes", "hello\n")]);
    assert_eq!(folder.sh("gzip < cache | persistfs convert - - --to yaml"), "k: 1\n");
    assert_eq!(folder.sh("persistfs convert misnamed.json cache --from yaml; cat cache"), r#"a:1:{s:1:"k";i:2;}"#);
    assert_eq!(folder.sh("persistfs convert cache out.gz --to yaml; gzip -dc out.gz"), "k: 2\n");
    assert!(folder.sh_fails("persistfs convert notes - --to json").contains("give it with --from"));
    assert!(folder.sh_fails("persistfs convert cache -").contains("give it with --to"));
    assert!(folder.sh_fails("persistfs convert misnamed.json out.yaml").contains("misnamed.json: line 1, column 1"));
}

#[test]
fn an_error_names_the_key_and_leaves_the_output_alone() {
    let folder = folder(&[("in.json", r#"{"db": {"port": null}}"#), ("out.toml", "old = 1\n")]);
    assert!(folder.sh_fails("persistfs convert in.json out.toml").contains("out.toml: key db/port"));
    assert_eq!(folder.sh("cat out.toml; ls -A"), "old = 1\nin.json\nmnt\nout.toml\nstore\n");
    assert!(folder.sh("persistfs convert in.json out.ini 2>&1").contains("key db/port: null reads back as string"));
}

#[test]
fn warnings_about_the_input_are_printed() {
    let folder = folder(&[("twice.json", r#"{"k": 1, "k": 2}"#)]);
    let said = folder.sh("persistfs convert twice.json out.yaml 2>&1");
    assert!(said.starts_with("persistfs: twice.json: ") && said.contains("last"), "{said}");
    let said = folder.sh(r"printf 'k: \xe9' | gzip | persistfs convert - out.json --from yaml.gz 2>&1");
    assert!(said.contains("Windows-1252"), "{said}");
    assert_eq!(folder.sh("cat out.yaml; jq -r .k out.json"), "k: 2\né\n");
}

#[test]
fn a_change_of_layers_keeps_the_text() {
    let text = "# why\nk:   1\n";
    let script = "persistfs convert a.yaml b.yml.gz; persistfs convert b.yml.gz c.yaml.zst; zstd -dc c.yaml.zst";
    assert_eq!(folder(&[("a.yaml", text)]).sh(script), text);
}

#[test]
fn output_is_no_more_readable_than_the_input_deserves() {
    let (me, other) = (Person::new(), Person::new());
    let folder = folder(&[("key", &me.identity), ("other", &other.recipient), ("a.json", "{}"), ("old.yaml", "")]);
    let modes = folder.sh("umask 022; chmod 644 a.json; chmod 664 old.yaml; ln -s old.yaml link.yaml
        persistfs convert a.json open.yaml; persistfs convert a.json link.yaml; test -L link.yaml
        stat -c %a open.yaml old.yaml
        persistfs convert a.json a.json.age --identity key --recipients-file other
        persistfs convert a.json.age new.yaml --identity key; persistfs convert a.json.age old.yaml --identity key
        chmod 600 a.json; persistfs convert a.json private.yaml
        stat -c %a new.yaml old.yaml private.yaml");
    assert_eq!(modes, "644\n664\n600\n600\n600\n");
    assert!(folder.sh_fails("persistfs convert a.json a.json.age --identity key").contains("lock out 1"));
    assert!(folder.sh_fails("persistfs convert a.json.age - --to json").contains("--identity"));
}

#[test]
fn objects_come_back_and_moosex_maps_stay_plain() {
    let object = "O:4:\"Cart\":1:{s:8:\"\0*\0total\";d:4.5;}";
    let folder = folder(&[("cart.phpser", object), ("point.json", r#"{"__CLASS__": "Point", "x": 1}"#)]);
    assert_eq!(folder.sh("persistfs convert cart.phpser cart.json; persistfs convert cart.json - --to phpser"), object);
    assert!(folder.sh("persistfs convert cart.json - --to phpser --classes plain").starts_with("a:2:"));
    let class = r#"perl -MStorable -e 'print ref retrieve("point.storable")'"#;
    let plain = folder.sh(&format!("persistfs convert point.json point.storable 2>&1; {class}"));
    assert!(plain.contains("--classes objects") && plain.ends_with("HASH"), "{plain}");
    assert_eq!(folder.sh(&format!("persistfs convert point.json point.storable --classes objects; {class}")), "Point");
}
